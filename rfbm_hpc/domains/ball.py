"""The disk."""

import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.domains.base import Domain
from rfbm_hpc.domains.vectors import dot, minus, scaled
from rfbm_hpc.jit import Point
from rfbm_hpc.schema import Positive


class BallShape(NamedTuple):
    radius: float

    def contains(self, x: Point) -> bool:
        return dot(x, x) <= self.radius * self.radius

    def wall_count(self) -> int:
        return 1

    def distance(self, x: Point, wall: int) -> float:
        return self.radius - math.sqrt(dot(x, x))

    def normal(self, x: Point, wall: int) -> Point:
        return scaled(x, -1 / max(math.sqrt(dot(x, x)), 1e-300))  # zero at the centre

    def nearest(self, y: Point) -> Point:
        if not self.contains(y):
            y = scaled(y, self.radius / math.sqrt(dot(y, y)))
        return y if self.contains(y) else scaled(y, 1 - 2.0**-50)

    def leaves(self, x: Point, y: Point) -> float:
        if self.contains(y):
            return math.inf
        step = minus(y, x)
        a, b, room = dot(step, step), dot(x, step), self.radius * self.radius - dot(x, x)
        return min((math.sqrt(b * b + a * room) - b) / a, 1.0)


class Disk(Domain):
    radius: Positive

    def geometry(self) -> Any:
        return BallShape(self.radius)

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer",)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-self.radius, self.radius]] * 2)

    @property
    def size(self) -> float:
        return self.radius

    @property
    def farthest(self) -> float:
        return self.radius

    @property
    def volume(self) -> float:
        return math.pi * self.radius**2

    def deepest(self, wall: int | None) -> float:
        return self.radius

    def outline(self) -> list[np.ndarray]:
        angle = np.linspace(0, 2 * np.pi, 721)
        return [self.radius * np.column_stack([np.cos(angle), np.sin(angle)])]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("grid", "radial", "wall_distance")}
