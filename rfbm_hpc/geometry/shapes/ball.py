"""The round shapes: the disk, the sphere and the ring."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Domain, Place
from rfbm_hpc.geometry.vectors import arc, ball_shells, dot, minus, scaled, sphere_crossing
from rfbm_hpc.jit import Point, put
from rfbm_hpc.schema import Positive


class BallShape(NamedTuple):
    """The points within `radius` of the origin, in any dimension."""

    radius: float

    def contains(self, x: Point) -> bool:
        return dot(x, x) <= self.radius * self.radius

    def quick_to_test(self) -> bool:
        return True

    def distance(self, x: Point, wall: int) -> float:
        return self.radius - math.sqrt(dot(x, x))

    def normal(self, x: Point, wall: int) -> Point:
        return scaled(x, -1 / max(math.sqrt(dot(x, x)), 1e-300))  # It is zero at the centre.

    def convex_within(self, x: Point) -> float:
        return math.inf

    def nearest(self, y: Point) -> Point:
        if not self.contains(y):
            y = scaled(y, self.radius / math.sqrt(dot(y, y)))
        return y if self.contains(y) else scaled(y, 1 - 2.0**-50)

    def inset(self, y: Point, depth: float) -> Point:
        return BallShape(self.radius - min(depth, self.radius / 2)).nearest(y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return sphere_crossing(self.radius, x, direction, after)

    def leaves(self, x: Point, y: Point) -> float:
        if self.contains(y):
            return math.inf
        step = minus(y, x)
        a, b, slack = dot(step, step), dot(x, step), self.radius * self.radius - dot(x, x)
        return min((math.sqrt(b * b + a * slack) - b) / a, 1.0)


class Ball(Domain):
    """What the disk and the sphere share."""

    radius: Positive
    """The radius. The centre, or the tip of a sector or cone, is at the origin."""
    axes: ClassVar[int]

    def geometry(self) -> Any:
        return BallShape(self.radius)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-self.radius, self.radius]] * self.axes)

    @property
    def size(self) -> float:
        return self.radius

    @property
    def farthest(self) -> float:
        return self.radius

    @property
    def volume(self) -> float:
        return float(self.shell_volumes(np.array([0, self.radius]))[0])

    @property
    def corners(self) -> np.ndarray:
        return self.radius * np.vstack([np.eye(self.axes), -np.eye(self.axes)])

    def place(self, point: Point) -> Place:
        return Place(walls=1 if math.isclose(math.hypot(*point), self.radius) else None)

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray:
        return ball_shells(self.axes, np.minimum(edges, self.radius))

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        return ball_shells(self.axes, -edges, self.radius)


class Disk(Ball):
    """A disk about the origin."""

    axes = 2

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("grid", "radial", "wall_distance")}


class Sphere(Ball):
    """The inside of a sphere about the origin."""

    axes = 3

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("radial", "wall_distance")}


_OUTER, _INNER = 0, 1


class RingShape(NamedTuple):
    """The points between the radii `inner` and `radius`."""

    radius: float
    inner: float

    def contains(self, x: Point) -> bool:
        return self.inner * self.inner <= dot(x, x) <= self.radius * self.radius

    def quick_to_test(self) -> bool:
        return True

    def wall_count(self) -> int:
        return 2

    def distance(self, x: Point, wall: int) -> float:
        r = math.sqrt(dot(x, x))
        return self.radius - r if wall == _OUTER else r - self.inner

    def normal(self, x: Point, wall: int) -> Point:
        return scaled(x, (-1 if wall == _OUTER else 1) / max(math.sqrt(dot(x, x)), 1e-300))

    def convex_within(self, x: Point) -> float:
        return math.sqrt(dot(x, x))

    def nearest(self, y: Point) -> Point:
        if self.contains(y):
            return y
        r = math.sqrt(dot(y, y))
        if r < 1e-100:
            return put(scaled(y, 0.0), 0, self.inner)
        if r > (self.radius + self.inner) / 2:
            return scaled(y, self.radius / r * (1 - 2.0**-50))
        return scaled(y, self.inner / r * (1 + 2.0**-50))

    def inset(self, y: Point, depth: float) -> Point:
        shift = min(depth, (self.radius - self.inner) / 4)
        return RingShape(self.radius - shift, self.inner + shift).nearest(y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return min(
            sphere_crossing(self.radius, x, direction, after),
            sphere_crossing(self.inner, x, direction, after),
        )


def check_inner_radius(inner_radius: float, radius: float) -> None:
    if not inner_radius < radius * (1 - 1e-12):
        raise BadKeyError("inner_radius", f"must be smaller than radius, which is {radius:g}")


class Ring(Disk):
    """A disk with a round hole at its centre."""

    inner_radius: Positive
    """The radius of the hole, whose wall is called `inner`."""
    starts_uniformly = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_inner_radius(self.inner_radius, self.radius)
        return self

    def geometry(self) -> Any:
        return RingShape(self.radius, self.inner_radius)

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer", "inner")

    @property
    def corners(self) -> np.ndarray:
        return np.vstack([super().corners, super().corners * self.inner_radius / self.radius])

    def largest_depth(self, wall: int | None) -> float:
        return (self.radius - self.inner_radius) / (2 if wall is None else 1)

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray:
        return ball_shells(2, np.clip(edges, self.inner_radius, self.radius))

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        if wall is None or not soft:
            edges = np.minimum(edges, self.largest_depth(wall))
        both = ball_shells(2, -edges, self.radius), ball_shells(2, edges, self.inner_radius)
        return both[_OUTER] + both[_INNER] if wall is None else both[wall]

    def uniform_points(self, uniform: np.ndarray) -> np.ndarray:
        hole = self.inner_radius**2
        r, angle = np.sqrt(hole + uniform[:, 0] * (self.radius**2 - hole)), math.tau * uniform[:, 1]
        return np.column_stack([r * np.cos(angle), r * np.sin(angle)])

    def outline(self) -> list[np.ndarray]:
        return [arc(self.radius), arc(self.inner_radius)]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        walls = {f"wall_distance_{w}": {"kind": "wall_distance", "wall": w} for w in self.walls}
        return {"grid": {"kind": "grid"}, "radial": {"kind": "radial"}, **walls}

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        if tests_end_points and 2 * self.inner_radius < JUMPED_BELOW * sigma:
            return [f"steps of sigma = {sigma:g} will jump the ring's hole. {PATH_TEST_CURE}"]
        return []
