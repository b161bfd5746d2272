"""Counting for the adaptive walk, where one sample may stand for many steps.

2^32 particles of 2^62 steps need 94 bits, so a count is kept as two digits, low + high·2^40. The
low digit is carried at once, so that the digits of 2^23 ranks or runs can be added as they are.
"""

import numpy as np

from rfbm_hpc.jit import U64, Point, inlined, kernel
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSELECTED, UNSURE
from rfbm_hpc.measures.counting import ALL, IN_NO_BIN, SELECTED, VECTOR_BLOCK, Binner, sample_of
from rfbm_hpc.measures.plan import Rows, Segment, batch_of
from rfbm_hpc.stepping.method import GONE, Paths, samples_before

DIGITS, _BITS = 2, 40


@inlined
def _add(digits: np.ndarray, amount: int) -> None:
    """Add to a count, and carry into its high digit."""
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
    likely: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, row, bin_of(x_n)] += w_n for each sample n of the buffer's one particle.

    If `walk_chooses`, w_n is the number of steps that the walk lets the sample stand for.
    Otherwise it is 1 at the multiples of `rows.every`, and 0 elsewhere. `likely` is work space.
    """
    batch, path = batch_of(segment, 0, len(cells)), paths.path[0]
    every, is_gone, in_vectors = rows.every, paths.alive[0] == GONE, binner.vectorizes()
    for time in range(first, stop):
        after = max(rows.start[time], segment.step)
        last = min(rows.stop[time], segment.step + segment.steps)
        counts, counters = cells[batch, time], samples[batch, time]
        total, outside, unselected = 0, 0, 0
        begin = samples_before(paths, 0, after + 1 - segment.step)
        end = samples_before(paths, 0, last + 1 - segment.step)
        for block in range(begin, end, VECTOR_BLOCK):
            size = min(VECTOR_BLOCK, end - block)
            if in_vectors:
                for n in range(size):
                    likely[U64(n)] = binner.likely_bin_of(sample_of(path, block + n, x), np.False_)
            for n in range(size):
                weight = paths.weight[U64(block + n)]
                if not walk_chooses:
                    weight = int((segment.step + paths.ahead[U64(block + n)]) % every == 0)
                total += weight
                found = likely[U64(n)] if in_vectors else UNSURE
                if found == UNSURE:
                    found = binner.bin_of(sample_of(path, block + n, x)) if weight else UNSELECTED
                if found >= 0:
                    _add(counts[U64(found)], weight)
                elif found == OUTSIDE:
                    outside += weight
                else:
                    unselected += weight
        # An absorbed particle still counts here: densities are per particle that started.
        _add(counters[ALL], last // every - after // every if is_gone else total)
        _add(counters[SELECTED], total - unselected)
        _add(counters[IN_NO_BIN], outside)
