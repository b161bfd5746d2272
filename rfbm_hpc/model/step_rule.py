"""The rule of one step: the place where a model other than plain FBM plugs in.

A model has two halves. Its `Model` is the deck table, which runs in Python. That builds a
`StepRule`, which is compiled into the loop of `stepping/with_rule.py`. The loop, the checkpoints and
the measurements carry the model's state without knowing what it means. Langevin dynamics is one
such model. Plain FBM has a loop of its own, `stepping/fixed.py`, which skips most tests of the walls.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, compiled, inlined
from rfbm_hpc.model.forces import Force, ForceTable
from rfbm_hpc.model.walls import WallRules, WallTable
from rfbm_hpc.noise.table import NoiseTable

# What a particle carries from one step to the next. It is a tuple, so that it stays in registers.
CarriedState = Any


class Environment(NamedTuple):
    """The compiled shape, wall rules and force, among which a particle moves."""

    shape: Shape
    walls: WallRules
    force: Force


class OpenSpace(NamedTuple):
    """A ball in which no wall acts. It spares tests, and must not change what a step does."""

    centre: Point
    radius_squared: float


@inlined
def is_open(space: OpenSpace, x: Point) -> bool:
    """Return whether x lies in the ball, so that no wall needs to be tested."""
    away = minus(x, space.centre)
    return dot(away, away) < space.radius_squared


class StepRule(Protocol):
    """A compiled model: a NamedTuple with these methods, which holds its particles' state arrays."""

    @compiled
    def load_state(self, row: int, zero_point: Point) -> CarriedState:
        """Return what the particle in this row of the state arrays carries.

        By default it carries nothing. `zero_point` is a point of zeros, one for each axis.
        """
        return zero_point

    @compiled
    def store_state(self, row: int, carried: CarriedState) -> None:
        """Write what a particle carries back into the state arrays."""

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
        """Take one step of one particle.

        Parameters
        ----------
        environment : Environment
            The shape, the wall rules and the force.
        space : OpenSpace
            A ball in which no wall acts. It holds x, unless it is empty.
        row : int
            The particle's row in the state arrays.
        x, noise : tuple of float, one for each axis
            The position before the step, and this step's noise, which includes the factor σ.
        carried : tuple
            What `load_state` or the step before returned.
        step : int
            The number of steps taken before this one.

        Returns
        -------
        tuple
            The new position, what is carried on, and the fate: `ALIVE`, `ABSORBED`, or one of the
            `THROWN` values of `model/walls.py` if the step blew up.
        """

    @compiled
    def record_quantities(
        self, carried: CarriedState, extras: np.ndarray, sample: np.uint64
    ) -> None:
        """Set `extras[:, sample]` to the model's `quantities`, which `moments` then averages."""


class Model(Protocol):
    """The deck table of a model."""

    quantities: ClassVar[tuple[str, ...]]
    """The names of what `StepRule.record_quantities` records, in its order."""

    def new_state(self, noise: NoiseTable, particles: int, axes: int) -> dict[str, np.ndarray]:
        """Return named arrays of zeros, each with a row for each particle. Checkpoints keep them."""

    def begin(self, state: dict[str, np.ndarray], seed: int, first: int) -> None:
        """Set the initial state of the particles from number `first` on, from the seed alone."""

    def compiled(
        self, noise: NoiseTable, wall: WallTable, force: ForceTable, state: dict[str, np.ndarray]
    ) -> tuple[Any, WallRules, Any]:
        """Return the StepRule, which works on this state, and the compiled walls and force."""
