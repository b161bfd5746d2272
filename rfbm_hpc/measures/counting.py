"""The kernels that count the samples of a path into any kind of bins.

A histogram supplies a `Binner`, which says where one point belongs. Besides the bins, the kernels
keep a few counters for each batch and row, which `COUNTER_NAMES` lists.
"""

import math
from typing import Protocol

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot
from rfbm_hpc.jit import Point, compiled, inlined, kernel, put, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSELECTED, UNSURE
from rfbm_hpc.measures.plan import Rows, Segment, batch_of
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.stepping.method import Paths

COUNTER_NAMES = (
    "all",  # every sample, including those that absorbed particles would have given
    "selected",  # those of particles that are still there, and not beside a cut or a slab
    "outside",  # those selected that fell in no bin
    "tested",  # with soft walls, the samples tested against the domain, with their weights
    "outside_domain",  # those tested that lay beyond a wall
    "unclassified",  # those that a release without these counters took
)
ALL, SELECTED, IN_NO_BIN, TESTED, BEYOND_WALL, UNCLASSIFIED = range(len(COUNTER_NAMES))

Missed = tuple[int, int]  # how many samples were outside the bins, and how many were not selected

VECTOR_BLOCK = 256  # samples whose bins are found together, in vector instructions
_SCALAR_BLOCK = 128  # samples that are binned one by one before the next attempt to skip some
_FEWEST_SKIPPED, _FEWEST_SKIPPED_IN_VECTORS = 12, 128  # Skipping fewer samples does not pay.
_FEW_BINS = 128  # If a block spans fewer, it is quicker to count each bin than each sample.
_ALL_TESTED, _THINNING = 1024, 16  # See `count_beyond_walls`.


class Binner(Protocol):
    """The compiled bins of a histogram: a NamedTuple with these methods.

    Only `bin_of` is required. The others let `count_samples` get the same counts more quickly.
    """

    @compiled
    def bin_of(self, x: Point) -> int:
        """Return the flat index of the bin that holds x.

        It is UNSELECTED if the measurement ignores x, as it does beside a cut or a slab, and
        OUTSIDE if x is selected but lies in no bin.
        """

    @compiled
    def same_bin_radius(self, x: Point) -> float:
        """Return a radius around x within which `bin_of` does not change. It may be too small."""
        return 0.0

    @compiled
    def vectorizes(self) -> bool:
        """Return whether `count_block` is quicker than binning the samples one by one.

        The default `count_block` is quicker if `likely_bin_of` has no branches and is seldom unsure.
        The adaptive walk's `count_weighted` then calls `likely_bin_of` too.
        """
        return False

    @compiled
    def has_even_bins(self) -> bool:
        """Return whether `likely_bin_of` is known to need no logarithm."""
        return False

    @compiled
    def likely_bin_of(self, x: Point, even: np.bool_) -> np.int32:
        """Return what `bin_of` would, or UNSURE. `even` may be true only if it `has_even_bins`."""
        return np.int32(UNSURE)

    @compiled
    def count_block(
        self,
        x: Point,
        path: np.ndarray,
        first: int,
        found: np.ndarray,
        counts: np.ndarray,
        missed: Missed,
    ) -> Missed:
        """Count VECTOR_BLOCK samples from path[:, first] on, and return `missed` with theirs added.

        `found` is work space. This method is called only if the binner `vectorizes`.
        """
        return _count_in_vectors(self, x, path, first, found, counts, missed)


def new_scratch() -> np.ndarray:
    """Return the work space that `count_samples` and `count_weighted` need."""
    return aligned((2 * VECTOR_BLOCK,), np.int32)


@inlined
def sample_of(path: np.ndarray, n: int, x: Point) -> Point:
    """Return path[:, n] as a point of the same type as x."""
    for axis in range(len(x)):
        x = put(x, axis, path[axis, np.uint64(n)])
    return x


@inlined
def add_to_bin(counts: np.ndarray, found: int, amount: int, missed: Missed) -> Missed:
    """Add `amount` samples to the bin `found`, and return the totals `missed`.

    If `found` is OUTSIDE or UNSELECTED, the samples go to that total instead. UNSURE is ignored.
    """
    if found >= 0:
        counts[np.uint64(found)] += np.uint32(amount)
        return missed
    return missed[0] + amount * (found == OUTSIDE), missed[1] + amount * (found == UNSELECTED)


@traced
def _keep_lowest_bytes(found: Memory) -> None:
    found.store(VECTOR_BLOCK, found.load(0, VECTOR_BLOCK).astype(np.uint8))


@traced
def _add_matches(found: Memory, wanted: Scalar, counts: Memory) -> None:
    """Count the samples of one bin. The bins differ by under 256, so one byte tells them apart."""
    lowest = found.load(VECTOR_BLOCK, VECTOR_BLOCK // 4).view(np.uint8)
    matches = lowest.count_equal(wanted.spread(VECTOR_BLOCK).astype(np.uint8))
    counts.store(wanted, counts.load(wanted, 1) + matches)


@inlined
def _find_likely_bins(
    binner: Binner, x: Point, path: np.ndarray, first: int, found: np.ndarray, even: np.bool_
) -> tuple[np.int32, np.int32]:
    """Fill `found` with the likely bins of one block of samples, and return the lowest and highest."""
    low, high = np.int32(2**31 - 1), np.int32(-1)
    for n in range(VECTOR_BLOCK):
        found[n] = likely = binner.likely_bin_of(sample_of(path, first + n, x), even)
        low, high = min(low, likely), max(high, likely)
    return low, high


@inlined
def _count_in_vectors(
    binner: Binner,
    x: Point,
    path: np.ndarray,
    first: int,
    found: np.ndarray,
    counts: np.ndarray,
    missed: Missed,
) -> Missed:
    """Count one block of samples.

    Neighbouring samples often share a bin. Added one at a time, each would have to wait for the
    addition before it, so a block within a few bins is counted bin by bin instead.
    """
    # The loop is compiled twice, because a single copy would take logarithms for even bins too.
    if binner.has_even_bins():
        low, high = _find_likely_bins(binner, x, path, first, found, np.True_)
    else:
        low, high = _find_likely_bins(binner, x, path, first, found, np.False_)
    if low >= 0 and high - low < _FEW_BINS:
        _keep_lowest_bytes(found)
        for wanted in range(low, high + 1):
            _add_matches(found, wanted, counts)
        return missed
    for n in range(VECTOR_BLOCK):
        exact = binner.bin_of(sample_of(path, first + n, x)) if found[n] == UNSURE else found[n]
        missed = add_to_bin(counts, exact, 1, missed)
    return missed


@inlined
def _count_stretch(
    binner: Binner,
    x: Point,
    path: np.ndarray,
    n: int,
    end: int,
    every: int,
    stride: float,
    scratch: np.ndarray,
    counts: np.ndarray,
) -> Missed:
    """Count path[:, n:end:every], and return how many were outside and how many unselected.

    No sample is further than `stride` from the one before it. So from a point that is far from the
    edges of its bin, a known number of samples are in the same bin and need not be looked at.
    """
    in_vectors = every == 1 and binner.vectorizes()
    fewest = _FEWEST_SKIPPED_IN_VECTORS if in_vectors else _FEWEST_SKIPPED
    missed = 0, 0
    while n < end:
        x = sample_of(path, n, x)
        in_same_bin = (0.99 * binner.same_bin_radius(x) - 1e-9 * math.sqrt(dot(x, x))) / stride
        if in_same_bin >= fewest:
            taken = 1 + int(min(in_same_bin, float((end - 1 - n) // every)))
            missed = add_to_bin(counts, binner.bin_of(x), taken, missed)
            n += taken * every
            continue
        if in_vectors and n + VECTOR_BLOCK <= end:
            missed = binner.count_block(x, path, n, scratch, counts, missed)
            n += VECTOR_BLOCK
            continue
        until = min(n + _SCALAR_BLOCK * every, end)
        # Each sample is added two iterations late. In many virtual machines a load may not pass a
        # store whose address is still unknown, and each sample would wait for the one before.
        older, old = UNSURE, UNSURE
        while n < until:
            found = binner.bin_of(sample_of(path, n, x))
            missed = add_to_bin(counts, older, 1, missed)
            older, old, n = old, found, n + every
        missed = add_to_bin(counts, old, 1, add_to_bin(counts, older, 1, missed))
    return missed


@kernel
def count_samples(
    binner: Binner,
    x: Point,
    rows: Rows,
    cells: np.ndarray,
    samples: np.ndarray,
    scratch: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, row, bin_of(x_n)] += 1 for each step n that the row samples.

    `samples` has the shape (batch, row, counter).
    """
    every = rows.every
    for row in range(segment.first_row, segment.stop_row):
        batch, path = batch_of(segment, row, len(cells)), paths.path[row]
        for time in range(first, stop):
            after = max(rows.start[time], segment.step)
            last = min(rows.stop[time], segment.step + segment.steps)
            # An absorbed particle still counts here: densities are per particle that started.
            samples[batch, time, ALL] += last // every - after // every
            n = (after // every + 1) * every - segment.step - 1
            end = min(last - segment.step, paths.alive[row])
            if n < end:
                stride, counts = paths.longest[row] * every, cells[batch, time]
                missed = _count_stretch(binner, x, path, n, end, every, stride, scratch, counts)
                samples[batch, time, SELECTED] += (end - 1 - n) // every + 1 - missed[1]
                samples[batch, time, IN_NO_BIN] += missed[0]


@kernel
def count_beyond_walls(
    shape: Shape,
    x: Point,
    rows: Rows,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """Count the samples that soft walls have let out of the domain.

    A test costs about as much as a step. So after a row's first 1024 samples only every 16th is
    tested, and it stands for 16.
    """
    every = rows.every
    for row in range(segment.first_row, segment.stop_row):
        batch, path = batch_of(segment, row, len(samples)), paths.path[row]
        for time in range(first, stop):
            # The row's sample k, counted from 0, is the step (k + offset)·every.
            offset = rows.start[time] // every + 1
            last = min(rows.stop[time], segment.step + paths.alive[row]) // every - offset
            k, tested, beyond = max(segment.step // every + 1 - offset, 0), 0, 0
            k += -k % _THINNING if k > _ALL_TESTED else 0
            while k <= last:
                weight = 1 if k < _ALL_TESTED else _THINNING
                x = sample_of(path, (k + offset) * every - segment.step - 1, x)
                tested, beyond = tested + weight, beyond + weight * (not shape.contains(x))
                k += weight
            samples[batch, time, TESTED] += tested
            samples[batch, time, BEYOND_WALL] += beyond
