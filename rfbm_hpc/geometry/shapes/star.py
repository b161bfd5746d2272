"""The star: a polygon whose symmetry leaves only one edge to look at."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.geometry.shapes.ball import check_inner_radius
from rfbm_hpc.geometry.shapes.polygon import MOST_VERTICES, PolygonalDomain
from rfbm_hpc.geometry.shapes.polygon_edges import encloses, first_crossing, nearest_inside
from rfbm_hpc.geometry.vectors import cos_sin, dot, moved, row_of, scaled
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.schema import Positive, count

_MOST_FOLDED = 32  # With more points, the polygon's tree finds the nearest edge sooner.


class StarShape(NamedTuple):
    """A star whose symmetry folds each point to where its nearest tip is on +x, and y ≥ 0."""

    edges: np.ndarray  # the polygon's tree
    tips: np.ndarray  # the unit vectors towards the tips
    radius: float
    flank: Point  # the unit vector from the folded tip to its notch
    length: float  # the length of an edge

    def contains(self, x: Point) -> bool:
        height = _folded(self, x)[1]
        # Within rounding of the wall the polygon decides, as it does for `nearest`.
        return height > 0 if abs(height) > 1e-12 * self.radius else encloses(self.edges, x)

    def distance(self, x: Point, wall: int) -> float:
        beyond, height, _, _ = _folded(self, x)
        return math.copysign(math.sqrt(beyond * beyond + height * height), height)

    def normal(self, x: Point, wall: int) -> Point:
        beyond, height, first, second = _folded(self, x)
        (fx, fy), slant = self.flank, math.copysign(1.0, height) * beyond
        size = abs(height) if slant else 1.0
        normal = moved(scaled(first, slant * fx - size * fy), second, slant * fy + size * fx)
        return scaled(normal, 1 / math.sqrt(dot(normal, normal)))

    def nearest(self, y: Point) -> Point:
        return nearest_inside(self.edges, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return first_crossing(self.edges, x, direction, after, math.inf)


@inlined
def _folded(star: StarShape, x: Point) -> tuple[float, float, Point, Point]:
    """Return x's place relative to its nearest edge, and the two folded axes.

    The place is how far x lies beyond either end of the edge, and how far inside the edge's line.
    """
    tip, along = x, -math.inf
    for row in range(len(star.tips)):
        other = row_of(star.tips, row, x)
        tip, along = (other, dot(other, x)) if dot(other, x) > along else (tip, along)
    across, (fx, fy) = tip[0] * x[1] - tip[1] * x[0], star.flank
    down = (along - star.radius) * fx + abs(across) * fy
    beyond, side = down - min(max(down, 0.0), star.length), math.copysign(1.0, across)
    return (
        beyond,
        abs(across) * fx - (along - star.radius) * fy,
        tip,
        (-side * tip[1], side * tip[0]),
    )


class Star(PolygonalDomain):
    """A regular star about the origin, with one tip on +y."""

    points: Annotated[int, count(2, MOST_VERTICES // 2)] = 5
    """The number of tips."""
    radius: Positive
    """The distance of the tips from the centre."""
    inner_radius: Positive
    """The distance from the centre of the notches between the tips."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_inner_radius(self.inner_radius, self.radius)
        return self

    def make_rings(self) -> list[np.ndarray]:
        turns = range(1 - self.points, self.points + 1)  # in half points, from +y
        cos, sin = np.array([cos_sin(180 * turn / self.points) for turn in turns]).T
        radii = np.where(np.array(turns) % 2, self.inner_radius, self.radius)
        return [np.column_stack([-sin * radii, cos * radii])]

    def geometry(self) -> Any:
        if self.points > _MOST_FOLDED:
            return super().geometry()
        cos, sin = cos_sin(180 / self.points)
        flank = (self.inner_radius * cos - self.radius, self.inner_radius * sin)
        length, tips = math.hypot(*flank), self.rings[0][(self.points - 1) % 2 :: 2] / self.radius
        along = (flank[0] / length, flank[1] / length)
        return StarShape(super().geometry().edges, tips, self.radius, along, length)

    @property
    def size(self) -> float:
        return self.radius

    def largest_depth(self, wall: int | None) -> float:
        return self.geometry().distance(self.origin, 0)
