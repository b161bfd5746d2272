"""The ellipse, with its semi-axes along x and y."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.vectors import moved, scaled, sphere_crossing
from rfbm_hpc.jit import Point, jitted
from rfbm_hpc.schema import list_of, positive


class EllipseShape(NamedTuple):
    """The points with (x/a)² + (y/b)² ≤ 1. `Shape` describes the methods."""

    a: float
    b: float

    def contains(self, x: Point) -> bool:
        return (x[0] / self.a) ** 2 + (x[1] / self.b) ** 2 <= 1

    def distance(self, x: Point, wall: int) -> float:
        return math.copysign(_from_wall(self.a, self.b, x)[0], 1.0 if self.contains(x) else -1.0)

    def normal(self, x: Point, wall: int) -> Point:
        return _from_wall(self.a, self.b, x)[1]

    def convex_within(self, x: Point) -> float:
        return math.inf

    def inset(self, y: Point, depth: float) -> Point:
        # Within the least radius of curvature, b²/a, no two normals cross.
        short, long = min(self.a, self.b), max(self.a, self.b)
        depth = min(depth, short / 2, short * short / long)
        if self.contains(scaled(y, short / (short - depth))):
            return y  # this quick test spares most points the search for the wall
        distance, normal = _from_wall(self.a, self.b, y)
        distance = abs(distance) if self.contains(y) else -abs(distance)
        shape: Any = self  # Kernels give it the default methods of `Shape`.
        return y if distance >= depth else shape.nearest(moved(y, normal, depth - distance))

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        along = (direction[0] / self.a, direction[1] / self.b)
        return sphere_crossing(1.0, (x[0] / self.a, x[1] / self.b), along, after)


@jitted
def _from_wall(a: float, b: float, x: Point) -> tuple[float, Point]:
    """Return the distance from the wall, whose sign is not reliable, and the inward normal.

    The nearest point of the wall is (a·p, b·q), where p and q depend on a parameter s > 0 that
    must make p² + q² = 1. 1/|(p, q)| is concave in s, so Newton's steps rise to the root and stop.
    """
    m = min(a, b)
    u, v = a * max(abs(x[0]), 1e-100 * m), b * max(abs(x[1]), 1e-100 * m)  # Keep off the axes.
    c, d = (a - m) * (a + m), (b - m) * (b + m)
    s, p, q, better = 0.0, 1.0, 1.0, max(u - c, v - d)
    while better > s:
        s, p, q = better, u / (better + c), v / (better + d)
        square = p * p + q * q
        better = s + (math.sqrt(square) - 1) * square / (p * p / (s + c) + q * q / (s + d))
    nx, ny = math.copysign(p / a, -x[0]), math.copysign(q / b, -x[1])
    length = math.sqrt(nx * nx + ny * ny)
    return (m * m - s) * length, (nx / length, ny / length)


def _parse_semi_axes(value: Any) -> tuple[float, ...]:
    if len(semi_axes := list_of(positive, value)) != 2:
        raise ValueError("must be two lengths, along x and y, such as [20, 10]")
    return semi_axes


class Ellipse(Domain):
    """The ellipse (x/a)² + (y/b)² ≤ 1."""

    semi_axes: Annotated[tuple[float, ...], BeforeValidator(_parse_semi_axes)]
    """The semi-axes [a, b], along x and y."""

    def geometry(self) -> Any:
        return EllipseShape(*self.semi_axes)

    @property
    def bounds(self) -> np.ndarray:
        return np.outer(self.semi_axes, [-1, 1])

    @property
    def corners(self) -> np.ndarray:
        return np.vstack([np.diag(ends) for ends in self.bounds.T])
