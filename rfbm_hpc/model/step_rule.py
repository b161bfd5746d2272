"""The rule of one step: the place where a model other than plain FBM plugs in.

A model has two halves. Its `Model` is the deck table, which runs in Python. That builds a
`StepRule`, which is compiled into the loop of `stepping/with_rule.py`. The loop, the checkpoints and
the measurements carry the model's state without knowing what it means. `model/resetting.py` is a
short example, and `MODELS` in `model/system.py` lists them all. Plain FBM has a loop of its own,
`stepping/fixed.py`, which skips most tests of the walls.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved
from rfbm_hpc.jit import Point, compiled, inlined
from rfbm_hpc.model.forces import Force, ForceTable
from rfbm_hpc.model.walls import ALIVE, WallRules, WallTable, meet_walls
from rfbm_hpc.noise.pieces import Renewals
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Table

# What a particle carries from one step to the next. A number or a tuple stays in registers.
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


@inlined
def plain_step(
    environment: Environment, space: OpenSpace, x: Point, noise: Point, step: int
) -> tuple[Point, int]:
    """Return x' = walls(x, x + noise + F(x)·dt) and the fate, for a rule that builds on plain FBM."""
    trial = environment.force.pushed(x, moved(x, noise, 1.0), step)
    if is_open(space, trial):
        return trial, ALIVE
    return meet_walls(environment.shape, environment.walls, x, trial)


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


class Model(Table, ABC):
    """The deck table of a model. Its fields are the table's keys.

    Attributes
    ----------
    table_name, summary
        The name of the table in a deck, and what `rfbm-hpc keys` says about it.
    excluded_tables
        The tables that cannot go with this one, each with the reason. A deck has only one model.
    default_rule
        The rule of the walls if the deck names none.
    quantities
        The names of what `StepRule.record_quantities` records, in its order.
    """

    table_name: ClassVar[str]
    summary: ClassVar[str]
    excluded_tables: ClassVar[dict[str, str]] = {}
    default_rule: ClassVar[str] = "inelastic"
    quantities: ClassVar[tuple[str, ...]] = ()

    @property
    def acts(self) -> bool:
        """Whether the model does anything with these keys. If not, the run is one of plain FBM."""
        return True

    def conflicts(
        self, noise: NoiseTable, wall: WallTable
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield the path of each key that does not suit the model, with the reason and the cure."""
        yield from ()

    def new_state(self, noise: NoiseTable, particles: int, axes: int) -> dict[str, np.ndarray]:
        """Return named arrays of zeros, each with a row for each particle. Checkpoints keep them."""
        return {}

    def begin(
        self, state: dict[str, np.ndarray], seed: int, first: int, starts: np.ndarray
    ) -> None:
        """Set the initial state of some particles.

        Parameters
        ----------
        state : dict of ndarray
            Their rows of the arrays of `new_state`, which hold zeros.
        seed, first : int
            The run's seed, and the number of the first particle. Random numbers must follow from
            these alone, so that they are the same on any rank.
        starts : ndarray, shape (particles, axes)
            Where the particles are.
        """

    @abstractmethod
    def compiled(
        self,
        noise: NoiseTable,
        wall: WallTable,
        force: ForceTable,
        state: dict[str, np.ndarray],
        seed: int,
    ) -> tuple[Any, WallRules, Any]:
        """Return the StepRule, which works on this state, and the compiled walls and force."""

    def renewals(self, noise: NoiseTable, seed: int) -> Renewals | None:
        """Return the steps at which each particle's noise begins afresh, or None if it never does."""
        return None
