"""The loop that counts a path's samples into any kind of bins."""

import math
from typing import Protocol

import numpy as np

from rfbm_hpc.geometry.vectors import dot
from rfbm_hpc.jit import Point, compiled, inlined, kernel, put
from rfbm_hpc.measures.base import Rows, Segment
from rfbm_hpc.stepping.paths import Paths

_FEWEST_SKIPPED, _NEAR_SAMPLES = 12, 128


class Binner(Protocol):
    @compiled
    def bin_of(self, x: Point) -> int:
        """The flat index of the bin that holds x, or −1."""

    @compiled
    def leeway(self, x: Point) -> float:
        """A radius around x within which `bin_of` is sure to stay the same. It may be too small."""
        return 0.0


@inlined
def sample_of(path: np.ndarray, n: int, x: Point) -> Point:
    for axis in range(len(x)):
        x = put(x, axis, path[axis, np.uint64(n)])
    return x


@inlined
def _add(counts: np.ndarray, found: int, amount: int) -> None:
    if found >= 0:
        counts[np.uint64(found)] += np.uint32(amount)


@inlined
def _count_stretch(
    binner: Binner,
    x: Point,
    path: np.ndarray,
    n: int,
    end: int,
    every: int,
    stride: float,
    counts: np.ndarray,
) -> None:
    """Count path[:, n:end:every]. No sample is more than `stride` from the one before."""
    while n < end:
        x = sample_of(path, n, x)
        sure = (0.99 * binner.leeway(x) - 1e-9 * math.sqrt(dot(x, x))) / stride
        if sure >= _FEWEST_SKIPPED:  # so many more are in the same bin, and need no look
            taken = 1 + int(min(sure, float((end - 1 - n) // every)))
            _add(counts, binner.bin_of(x), taken)
            n += taken * every
            continue
        until = min(n + _NEAR_SAMPLES * every, end)
        # A sample is counted two steps late. Where a load may not pass a store whose address is
        # still unknown, as in many virtual machines, each would else wait for the one before.
        older, old = -1, -1
        while n < until:
            found = binner.bin_of(sample_of(path, n, x))
            _add(counts, older, 1)
            older, old, n = old, found, n + every
        _add(counts, older, 1)
        _add(counts, old, 1)


@kernel
def count_samples(
    binner: Binner,
    x: Point,
    rows: Rows,
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    every = rows.every
    for row in range(segment.first_row, segment.stop_row):
        batch, path = (segment.particle + row) % len(cells), paths.path[row]
        for time in range(first, stop):
            after = max(rows.start[time], segment.step)
            last = min(rows.stop[time], segment.step + segment.steps)
            # An absorbed particle still counts here: densities are per particle that started.
            samples[batch, time] += last // every - after // every
            n = (after // every + 1) * every - segment.step - 1
            end = min(last - segment.step, paths.alive[row])
            stride = paths.longest[row] * every
            _count_stretch(binner, x, path, n, end, every, stride, cells[batch, time])
