"""The signed distance from a mask's walls.

It is stored at the pixels' corners, where it is exact, and interpolated between them. In a pixel
that touches a wall it comes from the neighbours instead, so a wall is sharp even where tissue or a
gap is one pixel wide.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from rfbm_hpc.geometry.shapes.mask.shape_cells import (
    BEYOND,
    TOUCHING,
    cell_of,
    in_image,
    in_pixels,
    index_at,
    index_of,
)
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted, put

if TYPE_CHECKING:
    from rfbm_hpc.geometry.shapes.mask.shape import MaskShape

NEAREST = -1  # in place of a wall's number
_NEVER = np.array(
    [0.0, np.inf]
)  # added to a candidate, in place of a branch that is hard to predict


@inlined
def corner_distance(shape: "MaskShape", index: int, wall: int) -> float:
    """Without a branch: for a single wall, the same distance is read twice."""
    first, second = index + shape.inner * (wall == 1), index + shape.inner * (wall != 0)
    return float(min(shape.distances[np.uint64(first)], shape.distances[np.uint64(second)]))


@inlined
def at_nearest_corner(shape: "MaskShape", x: Point) -> tuple[float, float]:
    """The depth at the image's pixel corner that is nearest to x, and how far that is from x."""
    corner, square = x, 0.0
    for axis in range(len(x)):
        along = np.floor(in_pixels(shape, x[axis], axis) + 0.5)
        along = min(along, shape.counts[axis]) if along > 0 else 0.0
        corner = put(corner, axis, along)
        square += (x[axis] - shape.low[axis] - along * shape.pixel[axis]) ** 2
    return corner_distance(shape, index_of(shape, corner), NEAREST), math.sqrt(square)


@inlined
def _shares(shape: "MaskShape", x: Point) -> Point:
    """Of each side of the pixel, the share that is below x."""
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        x = put(x, axis, along - np.floor(along))
    return x


@inlined
def _interpolated(shape: "MaskShape", index: int, share: Point, wall: int) -> float:
    """From differences, so that it is exactly level between equal corners."""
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
    return BEYOND if wall == NEAREST else 1 << wall


@inlined
def _gaps(shape: "MaskShape", share: Point, axis: int) -> tuple[float, float, float]:
    """Squared, to the pixels below, level and above."""
    return (share[axis] * shape.pixel[axis]) ** 2, 0.0, ((1 - share[axis]) * shape.pixel[axis]) ** 2


@inlined
def _across_wall(
    shape: "MaskShape", index: int, share: Point, bits: int, beyond: bool
) -> tuple[float, int]:
    """The distance of the nearest neighbour on the wall's other side, and that neighbour's number.

    Its digits in base 3 say where it is along each axis: below, level or above. The loops unroll.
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
    """The usual cases, quickly."""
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
