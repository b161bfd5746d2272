"""The loop that counts a path's samples into any kind of bins."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.shape import MOST_HAIRS, Shape, with_defaults
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.shape import (
    MaskShape,
    between_pixels,
    in_image,
    in_pixels,
    off_wall,
    to_pixel_border,
)
from rfbm_hpc.geometry.vectors import dot
from rfbm_hpc.jit import Point, compiled, inlined, kernel, put, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.measures.base import Rows, Scene, Segment
from rfbm_hpc.measures.bins import UNSURE
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.stepping.method import Paths

# The loop that counts a path's samples into any kind of bins.

_NEAR_SAMPLES, _IN_VECTORS = 128, 256
_FEWEST_SKIPPED, _FEWEST_REGULAR_SKIPPED = 12, 128
_FEW_BINS = 128  # among so many samples, it is quicker to count each bin than each sample


class Binner(Protocol):
    @compiled
    def bin_of(self, x: Point) -> int:
        """The flat index of the bin that holds x, or −1."""

    @compiled
    def leeway(self, x: Point) -> float:
        """A radius around x within which `bin_of` is sure to stay the same. It may be too small."""
        return 0.0

    @compiled
    def regular(self) -> bool:
        """Whether `likely_bin_of` is seldom unsure, and runs in vectors."""
        return False

    @compiled
    def likely_bin_of(self, x: Point) -> np.int32:
        """What `bin_of` gives, or UNSURE."""
        return np.int32(UNSURE)


def new_scratch() -> np.ndarray:
    return aligned((2 * _IN_VECTORS,), np.int32)


@inlined
def sample_of(path: np.ndarray, n: int, x: Point) -> Point:
    for axis in range(len(x)):
        x = put(x, axis, path[axis, np.uint64(n)])
    return x


@inlined
def _add(counts: np.ndarray, found: int, amount: int) -> None:
    if found >= 0:
        counts[np.uint64(found)] += np.uint32(amount)


@traced
def _keep_lowest_bytes(found: Memory) -> None:
    found.store(_IN_VECTORS, found.load(0, _IN_VECTORS).astype(np.uint8))


@traced
def _add_matches(found: Memory, wanted: Scalar, counts: Memory) -> None:
    """The bins found differ by less than 256, so their lowest bytes tell them apart."""
    lowest = found.load(_IN_VECTORS, _IN_VECTORS // 4).view(np.uint8)
    matches = lowest.count_equal(wanted.spread(_IN_VECTORS).astype(np.uint8))
    counts.store(wanted, counts.load(wanted, 1) + matches)


@inlined
def _count_in_vectors(
    binner: Binner, x: Point, path: np.ndarray, first: int, found: np.ndarray, counts: np.ndarray
) -> None:
    """_IN_VECTORS of them. Adding one at a time, each would wait for the last in its bin."""
    low, high = np.int32(2**31 - 1), np.int32(-1)
    for n in range(_IN_VECTORS):
        found[n] = likely = binner.likely_bin_of(sample_of(path, first + n, x))
        low, high = min(low, likely), max(high, likely)
    if low >= 0 and high - low < _FEW_BINS:
        _keep_lowest_bytes(found)
        for wanted in range(low, high + 1):
            _add_matches(found, wanted, counts)
        return
    for n in range(_IN_VECTORS):
        unsure = found[n] == UNSURE
        _add(counts, binner.bin_of(sample_of(path, first + n, x)) if unsure else found[n], 1)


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
) -> None:
    """Count path[:, n:end:every]. No sample is more than `stride` from the one before."""
    regular = every == 1 and binner.regular()
    fewest = _FEWEST_REGULAR_SKIPPED if regular else _FEWEST_SKIPPED
    while n < end:
        x = sample_of(path, n, x)
        sure = (0.99 * binner.leeway(x) - 1e-9 * math.sqrt(dot(x, x))) / stride
        if sure >= fewest:  # so many more are in the same bin, and need no look
            taken = 1 + int(min(sure, float((end - 1 - n) // every)))
            _add(counts, binner.bin_of(x), taken)
            n += taken * every
            continue
        if regular and n + _IN_VECTORS <= end:
            _count_in_vectors(binner, x, path, n, scratch, counts)
            n += _IN_VECTORS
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
    scratch: np.ndarray,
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
            _count_stretch(binner, x, path, n, end, every, stride, scratch, cells[batch, time])


# A sample that is both on a wall and on the edge of a bin counts on the domain's side of it.


class OffWallBinner(NamedTuple):
    bins: Binner
    shape: Shape
    finest: float

    def bin_of(self, x: Point) -> int:
        hair = _hair(self.finest, x)
        clear = self.shape.quick_to_test() and self.shape.clearance(x) > hair
        if not (clear or self.bins.leeway(x) > hair):
            x = self.shape.off_wall(x, hair)
        return self.bins.bin_of(x)

    def leeway(self, x: Point) -> float:
        return self.bins.leeway(x) - MOST_HAIRS * _hair(self.finest, x)


@inlined
def _hair(finest: float, x: Point) -> float:
    """A length well above the rounding of positions and edges near x."""
    largest = 0.0
    for axis in range(len(x)):
        largest = max(largest, abs(x[axis]))
    return finest + 2.0**-46 * largest


def off_walls(scene: Scene, make: Callable[[], Any]) -> Any:
    """The binner that `make` gives, wrapped only if this run can put samples where it matters."""
    bins, shape, start = make(), scene.domain.bare.geometry(), scene.start.point
    if scene.wall.only_soft or not scene.domain.walls:
        return bins
    finest = 2.0**-30 * min(scene.sigma, scene.domain.size)
    needed = (
        scene.wall.sticks
        or scene.noise.distribution == "binary"
        or bool(scene.start.given("positions", "box"))
    )
    if start and not needed:  # a particle stays at its start until a step is accepted
        moved = with_defaults(shape).off_wall(start, _hair(finest, start))
        needed = bins.bin_of(moved) != bins.bin_of(start)
    return OffWallBinner(bins, shape, finest) if needed else bins


# Binning by a mask's own pixels. A sample on a wall counts in the adjoining tissue pixel.


@inlined
def pixel_number(shape: MaskShape, x: Point) -> int:
    """The flat index in the image, without a margin; −1 beyond it."""
    if between_pixels(shape, x):
        x = off_wall(shape, x)
    if not in_image(shape, x):
        return -1
    number = 0
    for axis in range(len(x)):
        number = number * int(shape.counts[axis]) + int(in_pixels(shape, x[axis], axis))
    return number


class PixelBinner(NamedTuple):
    shape: MaskShape

    def bin_of(self, x: Point) -> int:
        return pixel_number(self.shape, x)

    def leeway(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)


def pixel_binner(mask: Mask) -> PixelBinner:
    return PixelBinner(mask.bare.geometry())


def are_pixels(mask: Mask, kept: dict[int, np.ndarray]) -> bool:
    """Whether a grid with these edges is the mask's own, where there is nothing to look up."""
    return len(kept) == mask.ndim and all(
        np.array_equal(edges, mask.pixels.edges(axis)) for axis, edges in kept.items()
    )
