"""What every shape provides: a deck table, and compiled geometry for the kernels."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np

from rfbm_hpc.domains.vectors import minus, moved, row_of
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, compiled, kernel
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Table

MOST_REFLECTIONS = 8


class Shape(Protocol):
    """Compiled geometry: a NamedTuple with these methods. Those with a body here are optional."""

    @compiled
    def contains(self, x: Point) -> bool:
        """Points on a wall are inside."""

    @compiled
    def wall_count(self) -> int: ...

    @compiled
    def distance(self, x: Point, wall: int) -> float:
        """From one wall; positive on the domain's side of it."""

    @compiled
    def normal(self, x: Point, wall: int) -> Point:
        """The unit vector along which `distance` grows."""

    @compiled
    def nearest(self, y: Point) -> Point:
        """The point of the domain nearest to y. It passes `contains` in spite of rounding."""

    @compiled
    def leaves(self, x: Point, y: Point) -> float:
        """The share of the way from x (inside) to y at which the segment first leaves, or inf."""

    @compiled
    def depth(self, x: Point) -> float:
        """The signed distance from the nearest wall."""
        least = math.inf
        for wall in range(self.wall_count()):
            least = min(least, self.distance(x, wall))
        return least

    @compiled
    def clearance(self, x: Point) -> float:
        """A radius around x that is sure to hold no wall and nothing outside. It may be too small."""
        return self.depth(x)

    @compiled
    def exit_point(self, x: Point, y: Point) -> Point:
        """Where the segment first leaves, a hair early so that it stays on x's side of a slit."""
        point = moved(x, minus(y, x), min(self.leaves(x, y), 1.0) * (1 - 1e-9))
        return point if self.contains(point) and self.leaves(x, point) > 1 else x

    @compiled
    def reflect(self, x: Point, y: Point, whole_path: bool) -> Point:
        """The elastic rule for a step from x that ends, or with `whole_path` passes, outside."""
        for _ in range(MOST_REFLECTIONS):
            mirror = self.exit_point(x, y) if whole_path else self.nearest(y)
            y = moved(y, minus(mirror, y), 2.0)
            if self.contains(y) and not (whole_path and self.leaves(x, y) <= 1):
                return y
        return x


@kernel
def _mark_inside(shape: Shape, points: np.ndarray, like: Point, inside: np.ndarray) -> None:
    for row in range(len(points)):
        inside[row] = shape.contains(row_of(points, row, like))


class Domain(Table, ABC):
    """A [domain] table."""

    shape: str
    starts_uniformly: ClassVar[bool] = False
    default_window: ClassVar[tuple[str, str]] = ("50%", "100%")

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> "Domain":
        """This domain with its files read. Nothing else is called before this."""
        return self

    @abstractmethod
    def geometry(self) -> Any:
        """The Shape."""

    @property
    @abstractmethod
    def walls(self) -> tuple[str, ...]:
        """The names, in the order of the geometry's wall numbers."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The bounding box: a row of low and high for each axis, infinite where it is open."""

    @property
    @abstractmethod
    def size(self) -> float:
        """The length or radius that a share such as "10%" refers to; inf if there is none."""

    @property
    @abstractmethod
    def volume(self) -> float: ...

    @abstractmethod
    def deepest(self, wall: int | None) -> float:
        """The largest distance inside from this wall, or the nearest; a close upper bound will do."""

    @abstractmethod
    def outline(self) -> list[np.ndarray]:
        """Lines to draw the walls with, each an array of points × axes."""

    @abstractmethod
    def default_measures(self) -> dict[str, dict[str, Any]]:
        """The densities that suit the shape, as [measure] tables."""

    @property
    def ndim(self) -> int:
        return len(self.bounds)

    @property
    def origin(self) -> Point:
        return (0.0,) * self.ndim

    @property
    def farthest(self) -> float:
        """The largest |x| inside."""
        return math.hypot(*np.abs(self.bounds).max(axis=1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        inside = np.empty(len(points), bool)
        _mark_inside(self.geometry(), np.array(points, float, order="C"), self.origin, inside)
        return inside

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        """Map rows of ndim + 1 numbers in [0, 1) evenly over a region that covers the domain.

        Points that fall outside are drawn again, so the region should not be much larger.
        """
        low, high = self.bounds.T
        return low + uniform[:, : self.ndim] * (high - low)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        """What the user should know about steps of this size in this shape."""
        return []
