"""Boxes, whose sides may be at infinity: free space, the half-line and the interval."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from rfbm_hpc.domains.base import Domain
from rfbm_hpc.domains.vectors import scaled
from rfbm_hpc.jit import Point, put
from rfbm_hpc.schema import MAX_DIMENSIONS, Positive, count


class BoxShape(NamedTuple):
    """Wall 2a is the low side of axis a, and wall 2a + 1 its high side."""

    low: Point
    high: Point

    def contains(self, x: Point) -> bool:
        for axis in range(len(x)):  # noqa: SIM110
            if not self.low[axis] <= x[axis] <= self.high[axis]:
                return False
        return True

    def wall_count(self) -> int:
        return 2 * len(self.low)

    def distance(self, x: Point, wall: int) -> float:
        axis = wall >> 1
        return self.high[axis] - x[axis] if wall & 1 else x[axis] - self.low[axis]

    def normal(self, x: Point, wall: int) -> Point:
        return put(scaled(x, 0.0), wall >> 1, -1.0 if wall & 1 else 1.0)

    def nearest(self, y: Point) -> Point:
        for axis in range(len(y)):
            y = put(y, axis, min(max(y[axis], self.low[axis]), self.high[axis]))
        return y

    def leaves(self, x: Point, y: Point) -> float:
        share, edge = math.inf, self.nearest(y)
        for axis in range(len(x)):
            if edge[axis] != y[axis]:
                share = min(share, (edge[axis] - x[axis]) / (y[axis] - x[axis]))
        return share

    def reflect(self, x: Point, y: Point, whole_path: bool) -> Point:
        for axis in range(len(y)):
            low, high, value = self.low[axis], self.high[axis], y[axis]
            if value < low:
                value = 2 * low - value
            elif value > high:
                value = 2 * high - value
            if not low <= value <= high:  # the step is longer than the box
                length = high - low
                value = high - abs((value - low) % (2 * length) - length)
            y = put(y, axis, value)
        return self.nearest(y)


class BoxDomain(Domain):
    """What follows from the bounds alone."""

    def geometry(self) -> Any:
        low, high = self.bounds.T.tolist()
        return BoxShape(tuple(low), tuple(high))

    @property
    def sides(self) -> np.ndarray:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def size(self) -> float:
        return float(self.sides.min())

    @property
    def volume(self) -> float:
        return float(self.sides.prod())

    def deepest(self, wall: int | None) -> float:
        return self.size / 2 if wall is None else float(self.sides[wall // 2])

    def outline(self) -> list[np.ndarray]:
        return [np.array([[end]]) for end in self.bounds[0] if math.isfinite(end)]


class Free(BoxDomain):
    dimensions: Annotated[int, count(1, MAX_DIMENSIONS)] = 1

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-math.inf, math.inf]] * self.dimensions)

    @property
    def walls(self) -> tuple[str, ...]:
        return ()

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {"radial": {"kind": "radial"}}


class HalfLine(BoxDomain):
    @property
    def bounds(self) -> np.ndarray:
        return np.array([[0.0, math.inf]])

    @property
    def walls(self) -> tuple[str, ...]:
        return ("left",)

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {"wall_distance": {"kind": "wall_distance"}}


class Interval(BoxDomain):
    length: Positive

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-self.length / 2, self.length / 2]])

    @property
    def walls(self) -> tuple[str, ...]:
        return ("left", "right")

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {kind: {"kind": kind} for kind in ("grid", "wall_distance")}
