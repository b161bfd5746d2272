"""The signed distance from a mask's walls.

It is stored at the pixels' corners, where it is exact, and interpolated between them. In a pixel
that touches a wall it comes from the neighbours instead, so a wall is sharp even where tissue or a
gap is one pixel wide.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from rfbm_hpc.domains.mask_cells import HOLE, OUTSIDE, cell_of, in_image, index_of
from rfbm_hpc.domains.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted, put

if TYPE_CHECKING:
    from rfbm_hpc.domains.mask_shape import MaskShape

NEAREST = -1  # in place of a wall's number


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
        along = np.floor(x[axis] * shape.per_length[axis] + 0.5)
        along = min(along, shape.counts[axis]) if along > 0 else 0.0
        corner = put(corner, axis, along)
        square += (x[axis] - along * shape.pixel[axis]) ** 2
    return corner_distance(shape, index_of(shape, corner), NEAREST), math.sqrt(square)


@inlined
def _place(shape: "MaskShape", x: Point) -> tuple[int, Point]:
    """The flat index of the pixel, and the share of each of its sides that is below x."""
    cell = cell_of(shape, x)
    for axis in range(len(x)):
        x = put(x, axis, x[axis] * shape.per_length[axis] - cell[axis])
    return index_of(shape, cell), x


@inlined
def _interpolated(shape: "MaskShape", index: int, share: Point, wall: int) -> tuple[float, bool]:
    """Also whether the pixel touches the wall."""
    total, least = 0.0, math.inf
    for corner in range(1 << len(share)):
        at, weight = index, 1.0
        for axis in range(len(share)):
            at += shape.strides[axis] * (corner >> axis & 1)
            weight *= share[axis] if corner >> axis & 1 else 1 - share[axis]
        value = corner_distance(shape, at, wall)
        total += weight * value
        least = min(least, abs(value))
    return total, least == 0


@inlined
def _across_wall(shape: "MaskShape", index: int, share: Point, wall: int) -> tuple[float, int]:
    """The signed distance of the nearest neighbour on the wall's other side, and its number.

    The digits of that number in base 3 say where it is along each axis: below, level or above.
    """
    bits = OUTSIDE | HOLE if wall == NEAREST else 1 << wall
    beyond = shape.codes[np.uint64(index)] & bits != 0
    best, chosen = math.inf, 0
    for neighbour in range(9 if len(share) == 2 else 27):
        at, square, digits = index, 0.0, neighbour
        for axis in range(len(share)):
            side, digits = digits % 3 - 1, digits // 3
            at += side * shape.strides[axis]
            if side:
                square += ((share[axis] if side < 0 else 1 - share[axis]) * shape.pixel[axis]) ** 2
        better = ((shape.codes[np.uint64(at)] & bits != 0) != beyond) & (square < best)
        best, chosen = (square if better else best), (neighbour if better else chosen)
    return math.copysign(math.sqrt(best), -1.0 if beyond else 1.0), chosen


@inlined
def _merged(shape: "MaskShape", exact: float, smooth: float) -> float:
    """Pixels that are not neighbours may be nearer, but no nearer than a pixel's shortest side."""
    return math.copysign(min(abs(exact), max(abs(smooth), shape.finest)), exact)


@jitted
def _distance_at_wall(
    shape: "MaskShape", index: int, share: Point, wall: int, smooth: float
) -> float:
    return _merged(shape, _across_wall(shape, index, share, wall)[0], smooth)


@inlined
def signed_distance(shape: "MaskShape", x: Point, wall: int) -> float:
    if not in_image(shape, x):
        return distance_and_normal(shape, x, wall)[0]
    index, share = _place(shape, x)
    smooth, touches = _interpolated(shape, index, share, wall)
    return _distance_at_wall(shape, index, share, wall, smooth) if touches else smooth


@inlined
def _unit(vector: Point) -> Point:
    return scaled(vector, 1 / max(math.sqrt(dot(vector, vector)), 1e-300))


@jitted
def distance_and_normal(shape: "MaskShape", x: Point, wall: int) -> tuple[float, Point]:
    held = x  # within the margin
    for axis in range(len(x)):
        low, high = -0.999 * shape.pixel[axis], (shape.counts[axis] + 0.999) * shape.pixel[axis]
        held = put(held, axis, min(x[axis], high) if x[axis] > low else low)
    index, share = _place(shape, held)
    distance, touches = _interpolated(shape, index, share, wall)
    normal, exact, digits = x, math.inf, 0
    if touches:
        exact, digits = _across_wall(shape, index, share, wall)
        distance = _merged(shape, exact, distance)
    for axis in range(len(x)):
        if distance == exact:
            side, digits = digits % 3 - 1, digits // 3
            gap = (share[axis] if side < 0 else 1 - share[axis]) * shape.pixel[axis]
            slope = -side * math.copysign(gap + 1e-30 * shape.finest, exact)
        else:
            above = _interpolated(shape, index, put(share, axis, 1.0), wall)[0]
            below = _interpolated(shape, index, put(share, axis, 0.0), wall)[0]
            slope = (above - below) * shape.per_length[axis]
        normal = put(normal, axis, slope)
    normal = _unit(normal)
    if held == x:
        return distance, normal
    # Beyond the margin, the wall's nearest point is taken to be that of the margin's edge.
    away = minus(x, moved(held, normal, -distance))
    sign = math.copysign(1.0, distance)
    return sign * math.sqrt(dot(away, away)), scaled(_unit(away), sign)
