"""Boxes, whose sides may be at infinity: free space, the half-line, the interval and the box.

For the walk, the two faces of a periodic axis are at infinity too.
"""

import functools
import itertools
import math
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.geometry.domain import Aim, Domain, Place
from rfbm_hpc.geometry.vectors import ball_shells, scaled
from rfbm_hpc.geometry.volumes import AxisEdges
from rfbm_hpc.jit import Point, put
from rfbm_hpc.schema import AXIS_NAMES, MAX_DIMENSIONS, Positive, count, list_of, positive

_NODES_PER_AXIS = 2**12  # in the tables of `box_shells`
_RADII_PER_TABLE = 8  # the ratio of the largest radius in one such table to the smallest


class BoxShape(NamedTuple):
    """The points between `low` and `high`. Axis a has its low wall 2a and its high wall 2a + 1."""

    low: Point
    high: Point

    def contains(self, x: Point) -> bool:
        for axis in range(len(x)):  # noqa: SIM110
            if not self.low[axis] <= x[axis] <= self.high[axis]:
                return False
        return True

    def quick_to_test(self) -> bool:
        return True

    def wall_count(self) -> int:
        return 2 * len(self.low)

    def distance(self, x: Point, wall: int) -> float:
        found = 0.0
        for axis in range(len(x)):  # Indexing by the wall would keep a loop from being vectorised.
            along = self.high[axis] - x[axis] if wall & 1 else x[axis] - self.low[axis]
            found = along if axis == wall >> 1 else found
        return found

    def normal(self, x: Point, wall: int) -> Point:
        return put(scaled(x, 0.0), wall >> 1, -1.0 if wall & 1 else 1.0)

    def convex_within(self, x: Point) -> float:
        return math.inf

    def nearest(self, y: Point) -> Point:
        for axis in range(len(y)):
            y = put(y, axis, min(max(y[axis], self.low[axis]), self.high[axis]))
        return y

    def inset(self, y: Point, depth: float) -> Point:
        for axis in range(len(y)):
            low, high = self.low[axis], self.high[axis]
            shift = min(depth, (high - low) / 4)
            y = put(y, axis, min(max(y[axis], low + shift), high - shift))
        return y

    def depth(self, x: Point) -> float:
        least = math.inf
        for axis in range(len(x)):
            least = min(least, x[axis] - self.low[axis], self.high[axis] - x[axis])
        return least

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        first = math.inf
        for axis in range(len(x)):
            if direction[axis] != 0:
                for side in (self.low[axis], self.high[axis]):
                    t = (side - x[axis]) / direction[axis]
                    if after < t < first:
                        first = t
        return first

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
            if not low <= value <= high:  # The step is longer than the box.
                length = high - low
                value = high - abs((value - low) % (2 * length) - length)
            y = put(y, axis, value)
        return self.nearest(y)


class BoxDomain(Domain):
    """What all boxes share. Everything follows from their `bounds`."""

    flat_walls: ClassVar[bool] = True
    _periodic_axes: tuple[int, ...] = ()

    def geometry(self) -> Any:
        low, high = self.unwrapped_bounds.T.tolist()
        return BoxShape(tuple(low), tuple(high))

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        return self._periodic_axes

    def made_periodic(self, axes: tuple[int, ...]) -> "BoxDomain":
        copy = self.model_copy()
        copy._periodic_axes = axes
        return copy

    @property
    def cell(self) -> Domain:
        return self.made_periodic(()) if self.periodic_axes else self

    def holds(self, point: Point) -> bool:
        """Return whether a deck's point lies in the box, and so in the cell if that repeats."""
        low, high = self.bounds.T
        return bool(((low <= point) & (point <= high)).all())

    @property
    def sides(self) -> np.ndarray:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def volume(self) -> float:
        return float(self.sides.prod())

    def largest_depth(self, wall: int | None) -> float:
        widths = np.ptp(self.unwrapped_bounds, axis=1)
        return float(widths.min() / 2 if wall is None else widths[wall // 2])

    def area_per_volume(self, wall: int) -> float:
        return 1 / self.largest_depth(wall)

    @property
    def walls(self) -> tuple[str, ...]:
        return tuple(f"{x}_{end}" for x in AXIS_NAMES[: self.ndim] for end in ("low", "high"))

    @property
    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product(*self.bounds)))

    def outline(self) -> list[np.ndarray]:
        if self.ndim == 1:
            return [np.array([[end]]) for end in self.bounds[0] if math.isfinite(end)]
        if not self.walls:
            return []
        corners, bits = self.corners, [1 << axis for axis in range(self.ndim)]
        if self.ndim == 2:
            return [corners[[0, 2, 3, 1, 0]]]
        return [corners[[i, i | bit]] for i in range(len(corners)) for bit in bits if not i & bit]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        walls = self.real_walls
        names = {f"wall_distance_{w}": {"kind": "wall_distance", "wall": w} for w in walls}
        grid = {"kind": "grid", "axes": [0, 1]} if self.ndim > 3 else {"kind": "grid"}
        if self.periodic_axes:  # The corners of the cell are not those of walls.
            return {"grid": grid, **names}
        corner = {"cut": {"kind": "cut"}} if self.ndim > 1 else {}
        edge = {"cut_edge": {"kind": "cut", "axes": [0, 1]}} if self.ndim == 3 else {}
        return {"grid": grid, **names, **corner, **edge}

    def default_aim(self, origin: Point | None) -> Aim:
        if math.isinf(self.volume):
            return super().default_aim(origin)
        origin = origin or tuple(self.bounds[:, 0].tolist())
        inwards = tuple((self.bounds.mean(axis=1) - origin).tolist())
        return Aim(origin, inwards) if any(inwards) else super().default_aim(origin)

    def place(self, point: Point) -> Place:
        return Place(walls=int((np.array(point) == self.unwrapped_bounds.T).sum()) or None)

    def projected(self, axes: tuple[int, ...]) -> tuple[Domain, float]:
        dropped = np.delete(self.sides, axes)
        part = _Projection(shape=self.shape, limits=self.bounds[list(axes)].tolist())
        periodic = tuple(at for at, axis in enumerate(axes) if axis in self.periodic_axes)
        return part.made_periodic(periodic), float(dropped[np.isfinite(dropped)].prod())

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> np.ndarray:
        widths = [
            np.diff(edges if soft else np.clip(edges, *self.bounds[axis]))
            for axis, edges in {**kept, **slab}.items()
        ]
        _, dropped_volume = self.projected((*kept, *slab))
        volumes = dropped_volume * functools.reduce(np.multiply.outer, widths)
        return np.reshape(volumes, [len(edges) - 1 for edges in kept.values()])

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray | None:
        return box_shells(self.sides / 2, edges) if self.ndim > 2 and self.walls else None

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        if wall is not None:
            widths = np.diff(edges if soft else np.minimum(edges, self.largest_depth(wall)))
            return widths * self.projected((wall // 2,))[1]
        edges = np.minimum(edges, self.largest_depth(None))
        if self.ndim == 1:
            return np.diff(edges) * len(self.walls)
        # A layer is the difference of two boxes. It is taken one axis at a time, so nothing cancels.
        sides, along = np.delete(self.sides, self.periodic_axes), self.sides[[*self.periodic_axes]]
        outer, inner = (sides - 2 * ends[:, np.newaxis] for ends in (edges[:-1], edges[1:]))
        faces = (inner[:, :a].prod(1) * outer[:, a + 1 :].prod(1) for a in range(len(sides)))
        return 2 * np.diff(edges) * sum(faces) * along.prod()


class _Projection(BoxDomain):
    """A box's projection on some of its axes."""

    limits: list[list[float]]

    @property
    def bounds(self) -> np.ndarray:
        return np.array(self.limits)

    @property
    def walls(self) -> tuple[str, ...]:
        return super().walls if np.isfinite(self.limits).any() else ()


class Free(BoxDomain):
    """All of space, without walls."""

    dimensions: Annotated[int, count(1, MAX_DIMENSIONS)] = 1
    """The number of dimensions, up to 8."""

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-math.inf, math.inf]] * self.dimensions)

    @property
    def walls(self) -> tuple[str, ...]:
        return ()

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {"radial": {"kind": "radial"}}


class HalfLine(BoxDomain):
    """The half-line x ≥ 0, with the wall `left`."""

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[0.0, math.inf]])

    @property
    def walls(self) -> tuple[str, ...]:
        return ("left",)

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {"wall_distance": {"kind": "wall_distance"}}


class Interval(BoxDomain):
    """An interval centred on the origin, with the walls `left` and `right`."""

    length: Positive
    """The length L of the interval |x| ≤ L/2."""

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[-self.length / 2, self.length / 2]])

    @property
    def walls(self) -> tuple[str, ...]:
        return ("left", "right")

    def default_measures(self) -> dict[str, dict[str, Any]]:
        kinds = ("grid", "wall_distance") if self.has_walls else ("grid",)
        return {kind: {"kind": kind} for kind in kinds}


def _parse_lengths(value: Any) -> tuple[float, ...]:
    lengths = list_of(positive, value)
    if len(lengths) > MAX_DIMENSIONS:
        raise ValueError(f"must have one length for each dimension, at most {MAX_DIMENSIONS}")
    return lengths


class Box(BoxDomain):
    """A box centred on the origin, with the walls `x_low`, `x_high`, `y_low` and so on."""

    lengths: Annotated[tuple[float, ...], BeforeValidator(_parse_lengths)]
    """The length of the box along each axis, for up to 8 axes."""

    @property
    def bounds(self) -> np.ndarray:
        return np.outer(self.lengths, [-0.5, 0.5])


def box_shells(half_sides: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the volume of a centred box between each two radii, in any dimension.

    |x|² is a sum of independent squares, so its distribution is a convolution. That is done
    directly: an FFT's rounding would swamp the corners, which hold 10^−16 of a box in eight
    dimensions.
    """
    inscribed, top = half_sides.min(), float(np.linalg.norm(half_sides))
    volumes = ball_shells(len(half_sides), np.minimum(edges, inscribed))
    top = min(top, edges[-1])
    while top > max(inscribed, edges[0]):
        bottom = max(top / _RADII_PER_TABLE, inscribed)
        volumes += _tabulated(np.minimum(half_sides, top), np.clip(edges, bottom, top))
        top = bottom
    return volumes


def _tabulated(half_sides: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the volumes between these radii, from one table of the distribution of |x|²."""
    nodes = _NODES_PER_AXIS * len(half_sides)
    step = (half_sides**2).sum() / nodes
    masses = functools.reduce(np.convolve, (_squares(half, step) for half in half_sides))
    ends, where = np.arange(len(masses) + 1) - 0.5, radii**2 / step
    where[where > nodes * (1 - 1e-12)] = ends[-1]  # Include what is smeared past the corner.
    below = np.interp(where, ends, np.append(0, masses.cumsum()))
    above = np.interp(where, ends, np.append(masses[::-1].cumsum()[::-1], 0))
    return np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))


def _squares(half: float, step: float) -> np.ndarray:
    """Return the distribution of x² over [−half, half], on the multiples of `step`.

    Each stretch of x is shared between its two neighbouring multiples so as to keep its mean.
    """
    cells = np.arange(np.ceil(half * half / step))
    low, high = np.sqrt(cells * step), np.minimum(np.sqrt((cells + 1) * step), half)
    length, upper_share = 2 * (high - low), (low**2 + low * high + high**2) / (3 * step) - cells
    return np.append(length * (1 - upper_share), 0) + np.append(0, length * upper_share)
