"""Counting for the adaptive walk, where one sample may stand for many steps.

2^32 particles of 2^62 steps need 94 bits, so a count is kept as two digits, low + high·2^40. The
low digit is carried at once, so that the digits of 2^23 ranks or runs can be added as they are.
"""

import numpy as np

from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSELECTED
from rfbm_hpc.measures.counting import ALL, IN_NO_BIN, SELECTED, Binner, sample_of
from rfbm_hpc.measures.plan import Rows, Segment, batch_of
from rfbm_hpc.stepping.method import GONE, Paths

DIGITS, _BITS = 2, 40


@inlined
def _add(digits: np.ndarray, amount: int) -> None:
    low = digits[0] + amount
    digits[0] = low & (1 << _BITS) - 1
    if low >> _BITS:
        digits[1] += low >> _BITS


def carried(digits: np.ndarray) -> np.ndarray:
    """Return the digits with all carries done, so that equal counts are stored alike."""
    carry, low = np.divmod(digits[..., 0], 1 << _BITS)
    return np.stack([low, digits[..., 1] + carry], axis=-1)


def to_float(digits: np.ndarray) -> np.ndarray:
    """Return the counts whose digits are along the last axis."""
    digits = carried(digits)
    return digits[..., 0] + digits[..., 1] * 2.0**_BITS


@kernel
def count_weighted(
    binner: Binner,
    x: Point,
    rows: Rows,
    walk_chooses: bool,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, row, bin_of(x_n)] += w_n for each sample n of the buffer's one particle.

    If `walk_chooses`, w_n is the number of steps that the walk lets the sample stand for.
    Otherwise it is 1 at the multiples of `rows.every`, and 0 elsewhere.
    """
    batch, path = batch_of(segment, 0, len(cells)), paths.path[0]
    every, count = rows.every, paths.alive[0]
    for time in range(first, stop):
        after = max(rows.start[time], segment.step)
        last = min(rows.stop[time], segment.step + segment.steps)
        counts, counters = cells[batch, time], samples[batch, time]
        total, outside, unselected = 0, 0, 0
        for n in range(count):
            step = segment.step + paths.ahead[n]
            if after < step <= last:
                weight = paths.weight[n] if walk_chooses else int(step % every == 0)
                total += weight
                found = binner.bin_of(sample_of(path, n, x)) if weight else UNSELECTED
                if found >= 0:
                    _add(counts[np.uint64(found)], weight)
                elif found == OUTSIDE:
                    outside += weight
                else:
                    unselected += weight
        # An absorbed particle still counts here: densities are per particle that started.
        _add(counters[ALL], last // every - after // every if count == GONE else total)
        _add(counters[SELECTED], total - unselected)
        _add(counters[IN_NO_BIN], outside)
