"""What a dynamics gives the stepping, which carries its state from step to step without a look."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, compiled, inlined
from rfbm_hpc.physics.forces import Force
from rfbm_hpc.physics.walls import WallRule

Carried = Any  # a tuple, so that it stays in registers


class Surroundings(NamedTuple):
    shape: Shape
    walls: WallRule
    force: Force


class OpenSpace(NamedTuple):
    """A ball in which no wall acts. It spares tests, and must not change what a step does."""

    centre: Point
    square: float  # of the radius


@inlined
def is_open(space: OpenSpace, x: Point) -> bool:
    away = minus(x, space.centre)
    return dot(away, away) < space.square


class Motion(Protocol):
    """A compiled dynamics: a NamedTuple with these methods, which holds its particles' state."""

    @compiled
    def picked_up(self, row: int, like: Point) -> Carried:
        """What a particle carries."""

    @compiled
    def put_down(self, row: int, carried: Carried) -> None:
        """The inverse of `picked_up`."""

    @compiled
    def tried(
        self,
        around: Surroundings,
        space: OpenSpace,
        x: Point,
        carried: Carried,
        noise: Point,
        step: int,
    ) -> tuple[Point, Carried, int]:
        """A step that ignores hard walls, and the particle's fate."""

    @compiled
    def at_walls(
        self, around: Surroundings, x: Point, trial: Point, carried: Carried
    ) -> tuple[Point, Carried, int]:
        """What they make of it. This is skipped in open space."""

    @compiled
    def completed(self, row: int, carried: Carried) -> Carried:
        """Get ready for the next step."""

    @compiled
    def hand_over(self, carried: Carried, beside: np.ndarray, sample: np.uint64) -> None:
        """Set beside[:, sample], the quantities that are measured with the position."""
