"""The region that particles can reach when some walls are hard and others soft.

Only the hard walls bound it, so only they clip the volumes of bins.
"""

from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.volumes import AxisEdges, cell_volumes
from rfbm_hpc.jit import Point


class AccessibleShape(NamedTuple):
    """A shape with only its hard walls. It has just the methods that volumes need."""

    whole: Shape
    hard: np.ndarray  # the numbers of the hard walls

    def wall_count(self) -> int:
        return len(self.hard)

    def distance(self, x: Point, wall: int) -> float:
        return self.whole.distance(x, self.hard[wall])

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return self.whole.crossing(x, direction, after)


class AccessibleRegion(Domain):
    """A domain with only its hard walls. Its bounds reach `margin` beyond the soft ones."""

    whole: Any  # the domain as the deck gives it
    hard: tuple[int, ...]  # the numbers of its hard walls
    margin: float  # how far beyond a soft wall particles get

    def geometry(self) -> Any:
        return AccessibleShape(self.whole.geometry(), np.array(self.hard, np.int64))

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
        """Return the volumes of a grid's cells, or None to have them integrated.

        Along an axis that the grid drops, a cell spans the domain as drawn, without the margin.
        That is the convention when all walls are soft, too.
        """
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
        part, dropped_volume = self.whole.projected(axes)  # Only a box has projections.
        hard = tuple(2 * axes.index(w // 2) + w % 2 for w in self.hard if w // 2 in axes)
        return AccessibleRegion(
            shape=self.shape, whole=part, hard=hard, margin=self.margin
        ), dropped_volume
