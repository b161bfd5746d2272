"""Periodic space: one cell, repeated without end along some axes.

A walk is never folded back. Its position is *unwrapped*, and moves through the repeated cells.
Whatever belongs to the cell, such as an obstacle, a patch, a force or a bin, is looked up at the
*wrapped* position, which is the same point in the cell around the origin.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape, first_exit, projected_inside
from rfbm_hpc.geometry.vectors import minus, moved
from rfbm_hpc.jit import Point, inlined, jitted, put

LONGEST_STEP = 1000  # in periods; the path test follows a step through at most so many cells
_LATTICE_POINTS = 2**16  # at which `images_of` looks for the largest gap
_MOST_DRAWN = 2**21  # the most points that a repeated outline may have


class Periods(NamedTuple):
    """The period of each axis and its inverse. Both are 0 for an axis that is not periodic."""

    lengths: Point
    inverses: Point


@inlined
def wrapped(periods: Periods | None, x: Point) -> Point:
    """Return x moved by whole periods L into [−L/2, L/2). Without periods it is x itself."""
    if periods is None:
        return x
    for axis in range(len(x)):
        length = periods.lengths[axis]
        value = x[axis] - length * np.floor(x[axis] * periods.inverses[axis] + 0.5)
        value += length if value < -length / 2 else 0.0  # The product above was rounded.
        x = put(x, axis, value - (length if value >= length / 2 else 0.0))
    return x


@inlined
def to_border(periods: Periods, x: Point) -> float:
    """Return the distance of a wrapped point from the nearest periodic face of the cell."""
    least = math.inf
    for axis in range(len(x)):
        if periods.lengths[axis]:
            least = min(least, periods.lengths[axis] / 2 - abs(x[axis]))
    return least


class PeriodicShape(NamedTuple):
    """A shape that repeats. `cell` is asked only about wrapped points, and must be right for those."""

    cell: Shape
    periods: Periods

    def contains(self, x: Point) -> bool:
        return self.cell.contains(wrapped(self.periods, x))

    def quick_to_test(self) -> bool:
        return self.cell.quick_to_test()

    def wall_count(self) -> int:
        return self.cell.wall_count()

    def distance(self, x: Point, wall: int) -> float:
        return self.cell.distance(wrapped(self.periods, x), wall)

    def normal(self, x: Point, wall: int) -> Point:
        return self.cell.normal(wrapped(self.periods, x), wall)

    def depth(self, x: Point) -> float:
        return self.cell.depth(wrapped(self.periods, x))

    def wall_at(self, x: Point) -> int:
        return self.cell.wall_at(wrapped(self.periods, x))

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return _crossing(self, x, direction, after)

    def leaves(self, x: Point, y: Point) -> float:
        return _leaves(self, x, y)


@jitted
def _nearest(shape: PeriodicShape, y: Point) -> Point:
    within = wrapped(shape.periods, y)
    # Far from the origin the sum is rounded, which can put it back into an obstacle.
    return projected_inside(shape, moved(shape.cell.nearest(within), minus(y, within), 1.0))


@jitted
def _crossing(shape: PeriodicShape, x: Point, direction: Point, after: float) -> float:
    """Return the next t at which the line may cross a wall of its present cell, or leaves the cell."""
    (lengths, inverses), border = shape.periods, math.inf
    for axis in range(len(x)):
        if lengths[axis] and direction[axis]:
            face = np.floor((x[axis] + after * direction[axis]) * inverses[axis]) + 0.5
            for further in range(2):
                ahead = face + math.copysign(further, direction[axis])
                t = (ahead * lengths[axis] - x[axis]) / direction[axis]
                border = t if after < t < border else border
    middle = moved(x, direction, (after + border) / 2) if border < math.inf else x
    for axis in range(len(x)):
        x = put(x, axis, x[axis] - lengths[axis] * np.floor(middle[axis] * inverses[axis] + 0.5))
    return min(border, shape.cell.crossing(x, direction, after))


@jitted
def _leaves(shape: PeriodicShape, x: Point, y: Point) -> float:
    start = wrapped(shape.periods, x)
    end = minus(y, minus(x, start))
    if to_border(shape.periods, end) >= 0:
        return shape.cell.leaves(start, end)
    for axis in range(len(x)):
        if not abs(end[axis]) * shape.periods.inverses[axis] < LONGEST_STEP:
            return 0.0  # Only a force that has blown up takes such a step.
    return first_exit(shape, start, end)


class Images(NamedTuple):
    """The repeated obstacles that can be the nearest one to some point of the cell."""

    centres: np.ndarray
    radii: np.ndarray
    largest_gap: float  # a close upper bound on the distance of a point from the nearest obstacle


def wrapped_points(periods: Periods, points: np.ndarray) -> np.ndarray:
    """Return points, with the shape (point, axis), moved by whole periods into the cell."""
    return points - np.floor(points * periods.inverses + 0.5) * periods.lengths


def images_of(
    periods: Periods, bounds: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> Images:
    """Return the periodic images of some balls, as far as they matter within the cell.

    The balls have their centres in the cell, whose `bounds` have the shape (axis, 2). The largest gap
    between them is found on a lattice of trial points.
    """
    from scipy.spatial import KDTree

    lengths, sides = np.array(periods.lengths), np.ptp(bounds, axis=1)
    shifts = np.array([*itertools.product(*([-one, 0, one] if one else [0] for one in lengths))])
    centres = (centres + shifts[:, np.newaxis]).reshape(-1, len(lengths))
    radii = np.tile(radii, len(shifts))
    beyond = np.where(lengths > 0, np.abs(centres) - lengths / 2, 0)
    # The nearest image of a ball is never more than half a period away along an axis.
    kept = (beyond <= lengths / 2 * (1 + 1e-9)).all(axis=1)
    counts = np.ceil(sides * (_LATTICE_POINTS / sides.prod()) ** (1 / len(sides))).clip(max=2**10)
    lattice = np.indices(counts.astype(int)).reshape(len(sides), -1).T
    farthest = KDTree(centres[kept]).query(bounds[:, 0] + (lattice + 0.5) * sides / counts)[0].max()
    half_diagonal = np.linalg.norm(sides / counts) / 2
    gap = max(farthest - radii.min(), 0) + half_diagonal
    unit = 10.0 ** (math.floor(math.log10(gap)) - 1)  # Two digits are the same on all platforms.
    gap = math.ceil(gap / unit) * unit
    kept &= beyond.max(axis=1) <= gap + radii + radii.max()
    return Images(centres[kept], radii[kept], gap)


def repeated_outline(
    periods: Periods, outline: list[np.ndarray], extent: np.ndarray
) -> list[np.ndarray]:
    """Return the walls of the cells that a view shows, without the periodic faces.

    `outline` is that of the cell, and the view's `extent` has the shape (axis, 2). If the cells are
    too many to be told apart, `outline` is returned unchanged.
    """
    lengths = np.array(periods.lengths)
    first, last = np.floor(extent.T * periods.inverses + 0.5)
    if (last - first + 1).prod() * sum(map(len, outline)) > _MOST_DRAWN:
        return outline
    walls = []
    for line in outline:
        middles = np.abs(line[:-1] + line[1:]) / 2
        on_face = np.isclose(middles, lengths / 2, rtol=1e-8, atol=0) & (lengths > 0)
        walls += np.split(line, np.flatnonzero(on_face.any(axis=1)) + 1)
    cells = itertools.product(*map(np.arange, first, last + 1))
    return [wall + lengths * cell for cell in cells for wall in walls if len(wall) > 1]
