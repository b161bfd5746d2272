"""What a dynamics gives the stepping, which carries its state from step to step without a look."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, compiled, inlined
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.walls import WallRules

CarriedState = Any  # a tuple, so that it stays in registers


class Environment(NamedTuple):
    shape: Shape
    walls: WallRules
    force: Force


class OpenSpace(NamedTuple):
    """A ball in which no wall acts. It spares tests, and must not change what a step does."""

    centre: Point
    square: float  # of the radius


@inlined
def is_open(space: OpenSpace, x: Point) -> bool:
    away = minus(x, space.centre)
    return dot(away, away) < space.square


class StepRule(Protocol):
    """A compiled dynamics: a NamedTuple with these methods, which holds its particles' state."""

    @compiled
    def load_state(self, row: int, zero_point: Point) -> CarriedState:
        """What a particle carries."""

    @compiled
    def store_state(self, row: int, carried: CarriedState) -> None:
        """The inverse of `load_state`."""

    @compiled
    def take_step(
        self,
        environment: Environment,
        space: OpenSpace,
        row: int,
        x: Point,
        carried: CarriedState,
        noise: Point,
        step: int,
    ) -> tuple[Point, CarriedState, int]:
        """Where a step from x ends, what is carried on, and the fate. x is in `space`."""

    @compiled
    def record_quantities(
        self, carried: CarriedState, extras: np.ndarray, sample: np.uint64
    ) -> None:
        """Set beside[:, sample], the quantities that are measured with the position."""
