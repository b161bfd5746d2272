"""The disk and the sphere."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.domain_place import Place
from rfbm_hpc.geometry.vectors import dot, minus, scaled
from rfbm_hpc.geometry.vectors_round import ball_shells, sphere_crossing
from rfbm_hpc.jit import Point
from rfbm_hpc.schema import Positive


class BallShape(NamedTuple):
    radius: float

    def contains(self, x: Point) -> bool:
        return dot(x, x) <= self.radius * self.radius

    def quick_to_test(self) -> bool:
        return True

    def distance(self, x: Point, wall: int) -> float:
        return self.radius - math.sqrt(dot(x, x))

    def normal(self, x: Point, wall: int) -> Point:
        return scaled(x, -1 / max(math.sqrt(dot(x, x)), 1e-300))  # zero at the centre

    def convex_within(self, x: Point) -> float:
        return math.inf

    def nearest(self, y: Point) -> Point:
        if not self.contains(y):
            y = scaled(y, self.radius / math.sqrt(dot(y, y)))
        return y if self.contains(y) else scaled(y, 1 - 2.0**-50)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return sphere_crossing(self.radius, x, direction, after)

    def leaves(self, x: Point, y: Point) -> float:
        if self.contains(y):
            return math.inf
        step = minus(y, x)
        a, b, room = dot(step, step), dot(x, step), self.radius * self.radius - dot(x, x)
        return min((math.sqrt(b * b + a * room) - b) / a, 1.0)


class Ball(Domain):
    radius: Positive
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
    axes = 2

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("grid", "radial", "wall_distance")}


class Sphere(Ball):
    axes = 3

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("radial", "wall_distance")}
