"""The compiled geometry of a mask: the union of its tissue pixels, each with its border.

A pixel's `cell` is its index along each axis, held as a point. Its `index` is its place in the flat
arrays, which have a margin around the image.

The signed distance from the walls is stored at the pixels' corners, where it is exact, and
interpolated between them. In a pixel that touches a wall it comes from the neighbouring pixels
instead, so a wall is sharp even where tissue or a gap is one pixel wide.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import first_exit
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted, put

# A pixel's code has bit w set if it is beyond wall w, and bit w + TOUCHING if it touches that wall.
# Its four highest bits belong to `barriers.py`.
TISSUE, OUTSIDE, HOLE = 0, 1, 2
BEYOND = OUTSIDE | HOLE
TOUCHING = 2
MARGIN = 2  # pixels of outside around the image, so that no neighbour needs a test of its index
_ROUNDING = 2.0**-50


@inlined
def in_pixels(shape: "MaskShape", coordinate: float, axis: int) -> float:
    """Return a coordinate in pixels from the image's corner."""
    return (coordinate - shape.low[axis]) * shape.per_length[axis]


@inlined
def _corner_in_pixels(shape: "MaskShape", axis: int) -> float:
    """Return how many pixels the image is from the origin. Far away, rounding is coarser."""
    return abs(shape.low[axis]) * shape.per_length[axis]


@inlined
def in_image(shape: "MaskShape", x: Point) -> bool:
    within = True
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        within &= (along >= 0) & (along < shape.counts[axis])
    return within


@inlined
def cell_of(shape: "MaskShape", x: Point) -> Point:
    for axis in range(len(x)):
        x = put(x, axis, np.floor(in_pixels(shape, x[axis], axis)))
    return x


@inlined
def index_of(shape: "MaskShape", cell: Point) -> int:
    index = shape.first
    for axis in range(len(cell)):
        index += int(cell[axis]) * shape.strides[axis]
    return index


@inlined
def index_at(shape: "MaskShape", x: Point) -> int:
    """Return the flat index of the pixel that holds x, which must be in the image."""
    index = shape.first
    for axis in range(len(x)):
        index += int(in_pixels(shape, x[axis], axis)) * shape.strides[axis]
    return index


@inlined
def is_tissue(shape: "MaskShape", x: Point) -> bool:
    """Return whether x's pixel is tissue. That is quick, but may be false for a point on a wall."""
    return in_image(shape, x) and not shape.codes[np.uint64(index_at(shape, x))] & BEYOND


@inlined
def between_pixels(shape: "MaskShape", x: Point) -> bool:
    """Return whether x may be on a pixel's border. Only such rare points need `cell_at_wall`."""
    found = False
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        found |= abs(along - np.rint(along)) <= 4 * _ROUNDING * (
            along + _corner_in_pixels(shape, axis)
        )
    return found


@inlined
def to_pixel_border(shape: "MaskShape", x: Point) -> float:
    """Return the distance from x to the border of its pixel, or 0 beyond the image."""
    least = np.inf if in_image(shape, x) else 0.0
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        least = min(least, abs(along - np.rint(along)) * shape.pixel[axis])
    return least


@jitted
def cell_at_wall(shape: "MaskShape", x: Point) -> Point:
    """Return a tissue pixel whose border holds x but for rounding, or a cell that begins with −1."""
    for corner in range(1 << len(x)):
        near = x
        for axis in range(len(x)):
            low, nudge = shape.low[axis], _ROUNDING if corner >> axis & 1 else -_ROUNDING
            near = put(near, axis, low + ((x[axis] - low) * (1 + nudge) + nudge * abs(low)))
        if is_tissue(shape, near):
            return cell_of(shape, near)
    return put(x, 0, -1.0)


@inlined
def into_pixel(shape: "MaskShape", x: Point, cell: Point) -> Point:
    """Return the point nearest to x that no rounding can take out of this pixel."""
    for axis in range(len(x)):
        inset = 2.0**-32 + 16 * _ROUNDING * (cell[axis] + _corner_in_pixels(shape, axis))
        low = shape.low[axis] + (cell[axis] + inset) * shape.pixel[axis]
        high = shape.low[axis] + (cell[axis] + 1 - inset) * shape.pixel[axis]
        x = put(x, axis, min(max(x[axis], low), high))
    return x


@jitted
def off_wall(shape: "MaskShape", x: Point) -> Point:
    """Return x, moved slightly into the adjoining tissue pixel if it is on a wall."""
    cell = cell_of(shape, x) if is_tissue(shape, x) else cell_at_wall(shape, x)
    return into_pixel(shape, x, cell) if cell[0] >= 0 else x


NEAREST = -1  # in place of a wall's number
# Adding _NEVER[1] rules out a candidate for a minimum, without a branch that is hard to predict.
_NEVER = np.array([0.0, np.inf])


@inlined
def corner_distance(shape: "MaskShape", index: int, wall: int) -> float:
    """Return the distance from a wall at a pixel's lowest corner.

    For NEAREST it is the lesser of two. To avoid a branch, a single wall's is read twice.
    """
    first, second = index + shape.inner * (wall == 1), index + shape.inner * (wall != 0)
    return float(min(shape.distances[np.uint64(first)], shape.distances[np.uint64(second)]))


@inlined
def nearest_corner(shape: "MaskShape", x: Point) -> tuple[int, float]:
    """Return the index of the pixel corner that is nearest to x, and how far that corner is from x."""
    corner, square = x, 0.0
    for axis in range(len(x)):
        along = np.floor(in_pixels(shape, x[axis], axis) + 0.5)
        along = min(along, shape.counts[axis]) if along > 0 else 0.0
        corner = put(corner, axis, along)
        square += (x[axis] - shape.low[axis] - along * shape.pixel[axis]) ** 2
    return index_of(shape, corner), math.sqrt(square)


@inlined
def _shares(shape: "MaskShape", x: Point) -> Point:
    """Return where x is within its pixel, from 0 to 1 along each axis."""
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        x = put(x, axis, along - np.floor(along))
    return x


@inlined
def _interpolated(shape: "MaskShape", index: int, share: Point, wall: int) -> float:
    """d = d₀ + Σ w_c·(d_c − d₀), over the pixel's corners c with multilinear weights w_c.

    Summing differences makes it exactly level between equal corners.
    """
    total = lowest = corner_distance(shape, index, wall)
    for corner in range(1, 1 << len(share)):
        at, weight = index, 1.0
        for axis in range(len(share)):
            at += shape.strides[axis] * (corner >> axis & 1)
            weight *= share[axis] if corner >> axis & 1 else 1 - share[axis]
        total += weight * (corner_distance(shape, at, wall) - lowest)
    return total


@inlined
def _bits(wall: int) -> int:
    """Return the bits of a pixel's code that say whether it is beyond this wall."""
    return BEYOND if wall == NEAREST else 1 << wall


@inlined
def _gaps(shape: "MaskShape", share: Point, axis: int) -> tuple[float, float, float]:
    """Return the square distances along an axis to the pixels below, level with and above this one."""
    return (share[axis] * shape.pixel[axis]) ** 2, 0.0, ((1 - share[axis]) * shape.pixel[axis]) ** 2


@inlined
def _across_wall(
    shape: "MaskShape", index: int, share: Point, bits: int, beyond: bool
) -> tuple[float, int]:
    """Return the distance to the nearest neighbour on the wall's other side, and its number.

    That number's digits in base 3 say where it is along each axis: below, level or above. The loops
    have fixed lengths, so that the compiler unrolls them.
    """
    last, volume = len(share) - 1, len(share) == 3
    along_x, along_y, along_z = (
        _gaps(shape, share, 0),
        _gaps(shape, share, 1),
        _gaps(shape, share, last),
    )
    best, chosen = math.inf, 0
    for k in range(3 if volume else 1):
        for j in range(3):
            row = index + (j - 1) * shape.strides[1] + (k - 1) * volume
            for i in range(3):
                code = shape.codes[np.uint64(row + (i - 1) * shape.strides[0])]
                square = along_x[i] + along_y[j] + (along_z[k] if volume else 0.0)
                square += _NEVER[np.uint64((code & bits != 0) == beyond)]
                chosen = i + 3 * j + 9 * k if square < best else chosen
                best = min(best, square)
    return math.sqrt(best), chosen


@inlined
def signed_distance(shape: "MaskShape", x: Point, wall: int) -> float:
    """Return the distance from a wall, which is negative beyond it.

    The usual cases are done here, and the rest by the slower `distance_and_normal`.
    """
    if in_image(shape, x):
        index, share, bits = index_at(shape, x), _shares(shape, x), _bits(wall)
        code = shape.codes[np.uint64(index)]
        if not code >> TOUCHING & bits:
            return _interpolated(shape, index, share, wall)
        if not code & bits:
            exact = _across_wall(shape, index, share, bits, False)[0]
            if exact <= shape.finest:
                return exact
    return distance_and_normal(shape, x, wall)[0]


@inlined
def _unit(vector: Point) -> Point:
    return scaled(vector, 1 / max(math.sqrt(dot(vector, vector)), 1e-300))


@jitted
def distance_and_normal(shape: "MaskShape", x: Point, wall: int) -> tuple[float, Point]:
    """Return the signed distance from a wall and the direction in which it grows, at any point."""
    held = x  # within the margin
    for axis in range(len(x)):
        low = shape.low[axis] - 0.999 * shape.pixel[axis]
        high = shape.low[axis] + (shape.counts[axis] + 0.999) * shape.pixel[axis]
        held = put(held, axis, min(x[axis], high) if x[axis] > low else low)
    index, share, bits = index_of(shape, cell_of(shape, held)), _shares(shape, held), _bits(wall)
    code, distance = shape.codes[np.uint64(index)], _interpolated(shape, index, share, wall)
    normal, exact, digits = x, math.inf, 0
    if code >> TOUCHING & bits:
        exact, digits = _across_wall(shape, index, share, bits, code & bits != 0)
        exact *= -1.0 if code & bits else 1.0
        # Pixels that are not neighbours may be nearer, but no nearer than a pixel's shortest side.
        distance = math.copysign(min(abs(exact), max(abs(distance), shape.finest)), exact)
    for axis in range(len(x)):
        if distance == exact:
            side, digits = digits % 3 - 1, digits // 3
            gap = (share[axis] if side < 0 else 1 - share[axis]) * shape.pixel[axis]
            slope = -side * math.copysign(gap + 1e-30 * shape.finest, exact)
        else:
            above = _interpolated(shape, index, put(share, axis, 1.0), wall)
            below = _interpolated(shape, index, put(share, axis, 0.0), wall)
            slope = (above - below) * shape.per_length[axis]
        normal = put(normal, axis, slope)
    normal = _unit(normal)
    if held == x:
        return distance, normal
    # Beyond the margin. The holes are far from here, so the margin's nearest one will do.
    away = minus(x, moved(held, normal, -distance) if wall == 1 else shape.nearest(x))
    sign = math.copysign(1.0, distance)
    return sign * math.sqrt(dot(away, away)), scaled(_unit(away), sign)


class MaskShape(NamedTuple):
    """The mask as kernels see it. Its methods are those of `Shape`."""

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

    def may_leave(self, x: Point, y: Point) -> bool:
        """A step to an adjacent pixel stays inside if the box of pixels around it is all tissue."""
        start, end = cell_of(self, x), cell_of(self, y)
        for axis in range(len(x)):
            if abs(end[axis] - start[axis]) > 1:
                return True
        codes = 0
        for corner in range(1 << len(x)):
            cell = start
            for axis in range(len(x)):
                cell = put(cell, axis, end[axis] if corner >> axis & 1 else start[axis])
            codes |= self.codes[np.uint64(index_of(self, cell))]
        return bool(codes & BEYOND)

    def leaves(self, x: Point, y: Point) -> float:
        return _last_pixel(self, x, y)[0] if _within_pixel(self, x) else first_exit(self, x, y)

    def exit_point(self, x: Point, y: Point) -> Point:
        """Return where the segment first leaves the tissue, but clear of the wall.

        Stuck particles creep ever closer to a wall. They must stay off it by more than rounding,
        because at a corner where two pieces of tissue touch they would belong to both.
        """
        point = moved(x, minus(y, x), min(self.leaves(x, y), 1.0) * (1 - 1e-9))
        if between_pixels(self, point) and _within_pixel(self, x):
            return into_pixel(self, point, _last_pixel(self, x, y)[1])
        return point if self.contains(point) and self.leaves(x, point) > 1 else x

    def wall_count(self) -> int:
        return 2 if self.inner else 1

    def distance(self, x: Point, wall: int) -> float:
        return signed_distance(self, x, wall)

    def depth(self, x: Point) -> float:
        return signed_distance(self, x, NEAREST)

    def normal(self, x: Point, wall: int) -> Point:
        return distance_and_normal(self, x, wall)[1]

    def steady_within(self, x: Point, change: float) -> float:
        """Distances may jump at the border of a pixel that touches a wall.

        Elsewhere their slope along each axis is at most 1.
        """
        untouched = self.clearance(x) - math.sqrt(dot(self.pixel, self.pixel))
        return min(change / math.sqrt(len(x)), max(to_pixel_border(self, x), untouched))

    def clearance(self, x: Point) -> float:
        index, away = nearest_corner(self, x)
        return corner_distance(self, index, NEAREST) * (1 - 1e-6) - away

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def off_wall(self, x: Point, nudge: float) -> Point:
        return off_wall(self, x) if between_pixels(self, x) else x

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return _next_plane(self, x, direction, after)


@inlined
def _within_pixel(shape: MaskShape, x: Point) -> bool:
    return is_tissue(shape, x) and not between_pixels(shape, x)


@jitted
def _last_pixel(shape: MaskShape, x: Point, y: Point) -> tuple[float, Point]:
    """Follow the segment from x, which is within a pixel of tissue, from pixel to pixel.

    Return the share of the way at which it leaves the tissue, or inf, and the last pixel before
    that. It passes only through faces, so it cannot slip between pixels that meet at a corner.
    """
    cell, step = cell_of(shape, x), minus(y, x)
    while True:
        least, share, ahead, blocked = math.inf, math.inf, cell, False
        for axis in range(len(x)):
            if step[axis] != 0:
                plane = cell[axis] + (step[axis] > 0)
                t = (shape.low[axis] + plane * shape.pixel[axis] - x[axis]) / step[axis]
                beside = put(cell, axis, cell[axis] + math.copysign(1.0, step[axis]))
                is_wall = bool(shape.codes[np.uint64(index_of(shape, beside))] & BEYOND)
                # A segment that grazes a corner passes it on the side that is open.
                if t + 1e-13 * is_wall < least:
                    least, share, ahead, blocked = t + 1e-13 * is_wall, t, beside, is_wall
        if not share < 1 - 1e-13:
            return math.inf if shape.contains(y) else 1.0, cell
        if blocked:
            return share, cell
        cell = ahead


@inlined
def _span(shape: MaskShape, y: Point, axis: int, reach: float) -> tuple[int, int]:
    """Return the first pixel within reach of y along an axis, and how many there are."""
    last = shape.counts[axis] - 1
    low = min(max(np.floor(in_pixels(shape, y[axis] - reach, axis)), 0.0), last)
    high = min(max(np.floor(in_pixels(shape, y[axis] + reach, axis)), 0.0), last)
    return int(low), int(high - low) + 1


@inlined
def _gap(shape: MaskShape, y: Point, cell: Point, axis: int) -> float:
    """Return the distance along one axis from y to a pixel."""
    low = shape.low[axis] + cell[axis] * shape.pixel[axis]
    return max(low - y[axis], y[axis] - low - shape.pixel[axis], 0.0)


@jitted
def _nearest(shape: MaskShape, y: Point) -> Point:
    """Return the point of the tissue that is nearest to y.

    It searches a ball that is sure to hold tissue, line by line along the last axis.
    """
    if shape.contains(y):
        return y
    corner, away = nearest_corner(shape, y)
    depth = corner_distance(shape, corner, NEAREST)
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
    """Return the least t > `after` at which x + t·direction is on a plane between the pixels."""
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
