"""Binners that several histograms share: for samples on a wall, periodic cells and pixels.

A sample that lies both on a wall and on the edge of a bin must count on the domain's side of that
edge. Otherwise it could fall into a bin that has no volume.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.periodic import Periods, to_border, wrapped
from rfbm_hpc.geometry.shape import MOST_NUDGES, Shape, with_defaults
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.shape import (
    MaskShape,
    between_pixels,
    in_image,
    in_pixels,
    off_wall,
    to_pixel_border,
)
from rfbm_hpc.jit import Point, inlined, prefetch
from rfbm_hpc.measures.base import Scene
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSURE
from rfbm_hpc.measures.counting import VECTOR_BLOCK, Binner, Missed, add_to_bin, sample_of


class OffWallBinner(NamedTuple):
    """Wraps a binner, and first nudges a sample that lies on a wall into the domain."""

    bins: Binner
    shape: Shape
    smallest_nudge: float

    def bin_of(self, x: Point) -> int:
        nudge = _nudge(self.smallest_nudge, x)
        clear = self.shape.quick_to_test() and self.shape.clearance(x) > nudge
        if not (clear or self.bins.same_bin_radius(x) > nudge):
            x = self.shape.off_wall(x, nudge)
        return self.bins.bin_of(x)

    def same_bin_radius(self, x: Point) -> float:
        return self.bins.same_bin_radius(x) - MOST_NUDGES * _nudge(self.smallest_nudge, x)


@inlined
def _nudge(smallest: float, x: Point) -> float:
    """Return a tiny length that is still well above the rounding of positions and edges near x."""
    largest = 0.0
    for axis in range(len(x)):
        largest = max(largest, abs(x[axis]))
    return smallest + 2.0**-46 * largest


def off_walls(scene: Scene, make: Callable[[], Any]) -> Any:
    """Return the binner `make()`, in an `OffWallBinner` if this run can put samples on a wall."""
    bins, shape, start = make(), scene.domain.bare.cell.geometry(), scene.start.point
    if scene.wall.only_soft or not scene.domain.walls:
        return bins
    smallest = 2.0**-30 * min(scene.sigma, scene.domain.size)
    may_start_on_wall = bool(scene.start.given("positions", "box"))
    needed = scene.wall.sticks or scene.noise.distribution == "binary" or may_start_on_wall
    if start and not needed:  # A particle stays at its start until a step is accepted.
        moved = with_defaults(shape).off_wall(start, _nudge(smallest, start))
        needed = bins.bin_of(moved) != bins.bin_of(start)
    return OffWallBinner(bins, shape, smallest) if needed else bins


class WrappingBinner(NamedTuple):
    """Hands a binner the wrapped position of each sample."""

    bins: Binner
    periods: Periods

    def bin_of(self, x: Point) -> int:
        return self.bins.bin_of(wrapped(self.periods, x))

    def same_bin_radius(self, x: Point) -> float:
        x = wrapped(self.periods, x)
        return min(self.bins.same_bin_radius(x), to_border(self.periods, x))

    def vectorizes(self) -> bool:
        return self.bins.vectorizes()

    def has_even_bins(self) -> bool:
        return self.bins.has_even_bins()

    def likely_bin_of(self, x: Point, even: np.bool_) -> np.int32:
        return self.bins.likely_bin_of(wrapped(self.periods, x), even)


def wrapping(periods: Periods, make: Callable[[], Any]) -> WrappingBinner:
    """Return the binner `make()` in a `WrappingBinner`."""
    return WrappingBinner(make(), periods)


@inlined
def pixel_number(shape: MaskShape, x: Point) -> int:
    """Return the flat index of x's pixel in the image, or OUTSIDE.

    A sample on a wall counts in the adjoining pixel of tissue.
    """
    if between_pixels(shape, x):
        x = off_wall(shape, x)
    if not in_image(shape, x):
        return OUTSIDE
    number = 0
    for axis in range(len(x)):
        number = number * int(shape.counts[axis]) + int(in_pixels(shape, x[axis], axis))
    return number


@inlined
def pixels_fit_32_bits(shape: MaskShape) -> bool:
    """Return whether every `pixel_number` fits the 32-bit integers of `locate_block`."""
    return len(shape.codes) < 2**31


@inlined
def locate_block(
    shape: MaskShape, x: Point, path: np.ndarray, first: int, found: np.ndarray
) -> None:
    """Fill `found` with the `pixel_number` of a block of samples, or UNSURE on a border or beyond.

    A volume is far larger than the processor's cache. With all the numbers known, the processor
    can fetch many pixels at once, where it would otherwise wait for one after another.
    """
    for n in range(VECTOR_BLOCK):
        x = sample_of(path, first + n, x)
        number, sure = 0.0, in_image(shape, x) & (not between_pixels(shape, x))
        for axis in range(len(x)):
            number = number * shape.counts[axis] + np.floor(in_pixels(shape, x[axis], axis))
        found[n] = np.int32(number if sure else float(UNSURE))


class PixelBinner(NamedTuple):
    """The bins are the mask's own pixels, so no edges need to be searched."""

    shape: MaskShape

    def bin_of(self, x: Point) -> int:
        return pixel_number(self.shape, x)

    def same_bin_radius(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)

    def vectorizes(self) -> bool:
        return pixels_fit_32_bits(self.shape)

    def count_block(
        self,
        x: Point,
        path: np.ndarray,
        first: int,
        found: np.ndarray,
        counts: np.ndarray,
        missed: Missed,
    ) -> Missed:
        locate_block(self.shape, x, path, first, found)
        for n in range(VECTOR_BLOCK):
            prefetch(counts, max(found[n], 0))
        for n in range(VECTOR_BLOCK):
            pixel = found[n] if found[n] != UNSURE else self.bin_of(sample_of(path, first + n, x))
            missed = add_to_bin(counts, pixel, 1, missed)
        return missed


def pixel_binner(mask: Mask) -> PixelBinner:
    return PixelBinner(mask.bare.geometry())


def are_pixels(mask: Mask, kept: dict[int, np.ndarray]) -> bool:
    """Return whether a grid with these edges, by axis, is that of the mask's pixels."""
    return len(kept) == mask.ndim and all(
        np.array_equal(edges, mask.pixels.edges(axis)) for axis, edges in kept.items()
    )
