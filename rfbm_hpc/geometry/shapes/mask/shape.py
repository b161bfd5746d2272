"""The compiled geometry of a mask: the union of its tissue pixels, each with its border."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.mask.shape_cells import (
    BEYOND,
    between_pixels,
    cell_at_wall,
    in_pixels,
    index_of,
    into_pixel,
    is_tissue,
    off_wall,
    to_pixel_border,
)
from rfbm_hpc.geometry.shapes.mask.shape_distance import (
    NEAREST,
    at_nearest_corner,
    corner_distance,
    distance_and_normal,
    signed_distance,
)
from rfbm_hpc.geometry.vectors import dot
from rfbm_hpc.jit import Point, inlined, jitted, put


class MaskShape(NamedTuple):
    codes: np.ndarray  # flat, with the margin
    distances: np.ndarray  # from each pixel's lowest corner to the outer wall, then to the inner
    inner: int  # where the inner wall's distances begin; 0 if there are no holes
    first: int  # the flat index of the image's first pixel
    strides: tuple[int, ...]
    counts: Point
    low: Point  # the corner of the first pixel
    pixel: Point
    per_length: Point
    finest: float  # the shortest side of a pixel

    def contains(self, x: Point) -> bool:
        return is_tissue(self, x) or (between_pixels(self, x) and cell_at_wall(self, x)[0] >= 0)

    def wall_count(self) -> int:
        return 2 if self.inner else 1

    def distance(self, x: Point, wall: int) -> float:
        return signed_distance(self, x, wall)

    def depth(self, x: Point) -> float:
        return signed_distance(self, x, NEAREST)

    def normal(self, x: Point, wall: int) -> Point:
        return distance_and_normal(self, x, wall)[1]

    def steady_within(self, x: Point, change: float) -> float:
        """Distances may jump at the border of a pixel that touches a wall. Elsewhere their slope
        along each axis is at most 1.
        """
        untouched = self.clearance(x) - math.sqrt(dot(self.pixel, self.pixel))
        return min(change / math.sqrt(len(x)), max(to_pixel_border(self, x), untouched))

    def clearance(self, x: Point) -> float:
        depth, away = at_nearest_corner(self, x)
        return depth * (1 - 1e-6) - away

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def off_wall(self, x: Point, hair: float) -> Point:
        return off_wall(self, x) if between_pixels(self, x) else x

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return _next_plane(self, x, direction, after)


@inlined
def _span(shape: MaskShape, y: Point, axis: int, reach: float) -> tuple[int, int]:
    """The first pixel within reach of y along an axis, and how many there are."""
    last = shape.counts[axis] - 1
    low = min(max(np.floor(in_pixels(shape, y[axis] - reach, axis)), 0.0), last)
    high = min(max(np.floor(in_pixels(shape, y[axis] + reach, axis)), 0.0), last)
    return int(low), int(high - low) + 1


@inlined
def _gap(shape: MaskShape, y: Point, cell: Point, axis: int) -> float:
    low = shape.low[axis] + cell[axis] * shape.pixel[axis]
    return max(low - y[axis], y[axis] - low - shape.pixel[axis], 0.0)


@jitted
def _nearest(shape: MaskShape, y: Point) -> Point:
    """Searches the ball that is sure to hold tissue, line by line along the last axis."""
    if shape.contains(y):
        return y
    depth, away = at_nearest_corner(shape, y)
    reach = (away + max(-depth, 0.0) + 1e-3 * shape.finest) * (1 + 1e-6)
    last, lines = len(y) - 1, 1
    for axis in range(last):
        lines *= _span(shape, y, axis, reach)[1]
    best, chosen, cell = reach * reach, y, y
    for line in range(lines):
        rest, square = line, 0.0
        for axis in range(last):
            low, count = _span(shape, y, axis, reach)
            cell, rest = put(cell, axis, float(low + rest % count)), rest // count
            square += _gap(shape, y, cell, axis) ** 2
        if square >= best:
            continue
        along, count = _span(shape, y, last, math.sqrt(best - square))
        stop = along + count
        while along < stop:
            cell = put(cell, last, float(along))
            index = index_of(shape, cell)
            if not shape.codes[np.uint64(index)] & BEYOND:
                total = square + _gap(shape, y, cell, last) ** 2
                if total < best:
                    best, chosen = total, cell
            along += max(
                int(-corner_distance(shape, index, NEAREST) * shape.per_length[last] * 0.999), 1
            )
    return into_pixel(shape, y, chosen)


@jitted
def _next_plane(shape: MaskShape, x: Point, direction: Point, after: float) -> float:
    """Where a line next meets a plane between the image's pixels."""
    least = math.inf
    for axis in range(len(x)):
        if direction[axis] == 0:
            continue
        ahead, count = math.copysign(1.0, direction[axis]), shape.counts[axis]
        plane = np.floor(in_pixels(shape, x[axis] + after * direction[axis], axis) + 0.5)
        plane = min(max(plane, 0.0), count)
        while 0 <= plane <= count:
            t = (shape.low[axis] + plane * shape.pixel[axis] - x[axis]) / direction[axis]
            if t > after:
                least = min(least, t)
                break
            plane += ahead
    return least
