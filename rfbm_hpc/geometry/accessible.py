"""The room that particles have where some walls are soft: all that the hard ones leave."""

from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import AxisEdges, Domain, Shape
from rfbm_hpc.geometry.volumes import cell_volumes
from rfbm_hpc.jit import Point


class RoomShape(NamedTuple):
    """Only what volumes need."""

    whole: Shape
    hard: np.ndarray  # the numbers of those walls

    def wall_count(self) -> int:
        return len(self.hard)

    def distance(self, x: Point, wall: int) -> float:
        return self.whole.distance(x, self.hard[wall])

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return self.whole.crossing(x, direction, after)


class Room(Domain):
    whole: Any
    hard: tuple[int, ...]
    margin: float  # how far beyond a soft wall particles get

    def geometry(self) -> Any:
        return RoomShape(self.whole.geometry(), np.array(self.hard, np.int64))

    @property
    def bounds(self) -> np.ndarray:
        whole = self.whole
        margins = np.full(whole.bounds.size, self.margin)
        margins[[wall for wall in self.hard if whole.flat_walls and wall < margins.size]] = 0
        return whole.bounds + margins.reshape(-1, 2) * [-1, 1]

    @property
    def corners(self) -> np.ndarray | None:
        corners = self.whole.corners
        return None if corners is None else np.vstack([corners, self.bounds.T])

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        """As with soft walls alone, an axis that a grid drops spans the nominal domain."""
        whole = self.whole
        if whole.flat_walls and whole is whole.bare:
            kept, slab = (
                {axis: np.clip(edges, *self.bounds[axis]) for axis, edges in limits.items()}
                for limits in (kept, slab)
            )
            return whole.grid_volumes(kept, slab, True)
        return cell_volumes(whole, kept, slab, False) if len({*kept, *slab}) < self.ndim else None

    def projected(self, axes: tuple[int, ...]) -> tuple[Domain, float] | None:
        if axes == tuple(range(self.ndim)):
            return self, 1.0
        part, behind = self.whole.projected(axes)  # only of a box
        hard = tuple(2 * axes.index(w // 2) + w % 2 for w in self.hard if w // 2 in axes)
        return Room(shape=self.shape, whole=part, hard=hard, margin=self.margin), behind
