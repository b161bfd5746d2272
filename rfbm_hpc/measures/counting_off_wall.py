"""A sample that is both on a wall and on the edge of a bin counts on the domain's side of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rfbm_hpc.geometry.shape import MOST_HAIRS, Shape, with_defaults
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.base import Scene
from rfbm_hpc.measures.counting import Binner


class OffWallBinner(NamedTuple):
    bins: Binner
    shape: Shape
    finest: float

    def bin_of(self, x: Point) -> int:
        hair = _hair(self.finest, x)
        clear = self.shape.quick_to_test() and self.shape.clearance(x) > hair
        if not (clear or self.bins.leeway(x) > hair):
            x = self.shape.off_wall(x, hair)
        return self.bins.bin_of(x)

    def leeway(self, x: Point) -> float:
        return self.bins.leeway(x) - MOST_HAIRS * _hair(self.finest, x)


@inlined
def _hair(finest: float, x: Point) -> float:
    """A length well above the rounding of positions and edges near x."""
    largest = 0.0
    for axis in range(len(x)):
        largest = max(largest, abs(x[axis]))
    return finest + 2.0**-46 * largest


def off_walls(scene: Scene, make: Callable[[], Any]) -> Any:
    """The binner that `make` gives, wrapped only if this run can put samples where it matters."""
    bins, shape, start = make(), scene.domain.bare.geometry(), scene.start
    if scene.wall.only_soft or not scene.domain.walls:
        return bins
    finest = 2.0**-30 * min(scene.sigma, scene.domain.size)
    needed = scene.wall.sticks or scene.noise.distribution == "binary" or scene.listed_starts
    if start and not needed:  # a particle stays at its start until a step is accepted
        moved = with_defaults(shape).off_wall(start, _hair(finest, start))
        needed = bins.bin_of(moved) != bins.bin_of(start)
    return OffWallBinner(bins, shape, finest) if needed else bins
