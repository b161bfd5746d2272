"""Counts of weighted samples, which are exact and cannot overflow.

2^32 particles of 2^62 steps need 94 bits. A count is two digits, low + high·2^40, and the low one
is carried at once, so that the digits of 2^23 ranks or runs can be added as they are.
"""

import numpy as np

from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.measures.base import Rows, Segment
from rfbm_hpc.measures.counting import Binner, sample_of
from rfbm_hpc.stepping.method import GONE, Paths

DIGITS, _BITS = 2, 40


@inlined
def _add(digits: np.ndarray, amount: int) -> None:
    low = digits[0] + amount
    digits[0] = low & (1 << _BITS) - 1
    if low >> _BITS:
        digits[1] += low >> _BITS


def carried(digits: np.ndarray) -> np.ndarray:
    """The one way to write each count, however it was added up."""
    carry, low = np.divmod(digits[..., 0], 1 << _BITS)
    return np.stack([low, digits[..., 1] + carry], axis=-1)


def to_float(digits: np.ndarray) -> np.ndarray:
    digits = carried(digits)
    return digits[..., 0] + digits[..., 1] * 2.0**_BITS


@kernel
def count_weighted(
    binner: Binner,
    x: Point,
    rows: Rows,
    chosen: bool,
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    """If the walk has not `chosen` the samples, they are the multiples of `rows.every`."""
    batch, path, every, count = (
        segment.particle % len(cells),
        paths.path[0],
        rows.every,
        paths.alive[0],
    )
    for time in range(first, stop):
        after = max(rows.start[time], segment.step)
        last = min(rows.stop[time], segment.step + segment.steps)
        counts, total = cells[batch, time], 0
        for n in range(count):
            step = segment.step + paths.ahead[n]
            if after < step <= last:
                weight = paths.weight[n] if chosen else int(step % every == 0)
                total += weight
                found = binner.bin_of(sample_of(path, n, x)) if weight else -1
                if found >= 0:
                    _add(counts[np.uint64(found)], weight)
        # An absorbed particle still counts here: densities are per particle that started.
        _add(samples[batch, time], last // every - after // every if count == GONE else total)
