"""A case, which is one run of a deck: all its tables, and what follows from them together."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np

from rfbm_hpc.deck.choices import Choices
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.errors import InputError
from rfbm_hpc.inputs import Decoded, Inputs
from rfbm_hpc.measures.base import Batches, Measure
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.model.system import MODELS, OfSystem
from rfbm_hpc.noise.table import NOISE_VERSION
from rfbm_hpc.schema import MAX_PARTICLES, MAX_STEPS, Duration, Seed, Table, Text, count
from rfbm_hpc.stepping.adaptive.method import AdaptiveMethod
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable
from rfbm_hpc.stepping.fixed import FixedMethod
from rfbm_hpc.stepping.interacting import InteractingMethod
from rfbm_hpc.stepping.method import Method, State
from rfbm_hpc.stepping.with_rule import RuleMethod

TABLES = (
    "run",
    "noise",
    "domain",
    "wall",
    "force",
    "start",
    "adaptive",
    *MODELS,
    "interaction",
    "exponent",
    "measure",
    "sweep",
    "case",
)
_STORED_TABLES = TABLES[: TABLES.index("exponent")]
MOST_END_POSITIONS = 10**7
# The bytes that measurements, or a method's records, may keep of finished particles.
MOST_REMEMBERED = 2**28


class RunTable(Table):
    """The size of the run, and where and when it is saved."""

    particles: Annotated[int, count(1, MAX_PARTICLES)]
    """The number of walks."""
    steps: Annotated[int, count(1, MAX_STEPS)]
    """The number of steps in each walk."""
    most_particles: Annotated[int, count(1, MAX_PARTICLES)] | None = None
    """Leave this out. A result records here the cap that `particles` gave to its targets."""
    seed: Seed = 1
    """The seed of all random numbers. Runs with different seeds share no noise, and can be merged."""
    batches: Batches = 32
    """The number of independent groups of particles, from whose scatter the errors come."""
    output: Text | None = None
    """The result file, or for a deck with cases their folder. By default it is named after the deck."""
    walltime: Duration | None = None
    """The run stops with a checkpoint before this much time has passed. Under SLURM it also stops
    before the job ends.
    """
    checkpoint_every: Duration = "15m"
    """The time between checkpoints."""


class DeckError(InputError):
    """The mistakes in a deck, one to a line."""

    def __init__(self, *lines: str) -> None:
        super().__init__(*lines)
        self.lines = lines

    def __str__(self) -> str:
        return "\n".join(self.lines)


class Source(NamedTuple):
    """The tables of one case as the user gave them, its files, and the program's choices."""

    tables: Tables
    inputs: Inputs
    choices: Choices


@dataclass(frozen=True)
class Case(OfSystem):
    """One run of a deck: a system, how long and how often it is walked, and what is measured.

    Attributes
    ----------
    system : System
        What is simulated.
    run : RunTable
        The numbers of particles and steps, and the seed.
    measures, plans : dict
        By name, each measurement's table, and that table worked out for this run.
    files : dict
        The SHA-256 of each file that was read, by its name in the deck.
    name, values
        In a deck with several cases, this one's name and the values that set it apart.
    chosen : frozenset
        The keys that the deck leaves to the program; see `deck/choices.py`.
    time_step_bias : float or None
        By what share the time step moves the results, if the pilot has looked.
    decoded : Decoded
        What its files were found to hold.
    source : Source or None
        What the case was built from. Only the rank that built it has this.
    """

    run: RunTable
    measures: dict[str, Measure]
    plans: dict[str, Plan]
    files: dict[str, str]
    name: str | None = None
    values: dict[str, Any] = field(default_factory=dict)
    noise_version: int = NOISE_VERSION
    adaptive: AdaptiveTable | None = None
    chosen: frozenset[KeyPath] = frozenset()
    time_step_bias: float | None = None
    decoded: Decoded = field(default_factory=Decoded, compare=False, repr=False)
    source: Source | None = field(default=None, compare=False, repr=False)

    grows: ClassVar[bool] = False  # whether `grown` must be asked before the run counts as complete

    def grown(self, sums: Mapping[str, np.ndarray]) -> tuple[Self, str] | None:
        """Return the case with more particles and a line that says why, or None if it has enough.

        Parameters
        ----------
        sums : mapping
            By name, each measurement's sums over all the particles, which have all finished.
        """
        return None

    @property
    def targets(self) -> dict[str, float | str]:
        """The `target_error` of each measurement that has one, by name."""
        aims = {name: table.target_error for name, table in self.measures.items()}
        return {name: aim for name, aim in aims.items() if aim is not None}

    @property
    def summary(self) -> str:
        """What is simulated, in a few words."""
        effort = f"{self.run.particles:,} particles × {self.run.steps:,} steps"
        return f"{effort}, α = {self.noise.alpha:g}, {self.domain.shape}"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "source": None}

    def datasets(self) -> dict[str, np.ndarray]:
        """Return what a result keeps of the domain and of the decoded files, by path."""
        return {**self.domain.datasets(), **self.decoded.arrays}

    def without(self, names: list[str]) -> "Case":
        """Return the case without these measurements."""
        measures = {name: table for name, table in self.measures.items() if name not in names}
        return replace(self, measures=measures, plans={name: self.plans[name] for name in measures})

    def on_noise_version(self, version: int) -> "Case":
        """Return the case with the noise generator that a stored run began with."""
        return replace(self, noise_version=version)

    @property
    def method(self) -> Method:
        """The method of stepping that the deck's tables select."""
        if self.system.model and self.system.has_own_rule:
            return RuleMethod(self.system, self.run.steps, self.system.model)
        if self.interaction and self.system.interacts:
            return InteractingMethod(self.system, self.run.steps, self.interaction)
        if self.adaptive is None:
            return FixedMethod(self.system, self.run.steps)
        demands = tuple(plan.demand() for plan in self.plans.values())
        return AdaptiveMethod(
            self.system, self.run.steps, self.adaptive.tolerance, demands, self.adaptive.wall_shift
        )

    def new_state(self, particles: int) -> State:
        """Return zeros for all that is kept of so many particles, by the names that checkpoints use."""
        of_plans = [plan.new_state(particles) for plan in self.plans.values()]
        positions = np.zeros((particles, self.domain.ndim))
        return self.named_state(positions, self.method.new_state(particles), of_plans)

    def named_state(self, positions: np.ndarray, of_method: State, of_plans: list[State]) -> State:
        """Join the positions, the method's state and each measurement's into one set of named arrays."""
        owners = zip(
            ["walk", *(f"measure/{n}" for n in self.plans)], [of_method, *of_plans], strict=True
        )
        named = {f"{owner}/{key}": part for owner, state in owners for key, part in state.items()}
        return {"positions": positions, **named}

    @functools.cached_property
    def keeps_end_positions(self) -> bool:
        """Whether the particles' final state is kept, so that the finished run can be made longer."""
        each = sum(a.nbytes for plan in self.plans.values() for a in plan.new_state(1).values())
        each += self.method.record_bytes // self.method.together
        few = self.run.particles <= min(MOST_END_POSITIONS, MOST_REMEMBERED // max(each, 1))
        return self.noise.method != "circulant" and few

    @property
    def total_steps(self) -> int:
        return self.run.particles * self.run.steps

    @property
    def settings(self) -> dict[str, Any]:
        """The deck of this case alone, with every default spelt out."""
        names = [name for name in _STORED_TABLES if name != "wall" or self.domain.walls]
        models = {self.system.model.table_name: self.system.model} if self.system.model else {}
        tables = {
            name: models.get(name) if name in MODELS else getattr(self, name) for name in names
        }
        settings = {name: _dumped(table) for name, table in tables.items() if table}
        return {
            **settings,
            "measure": {name: _dumped(table) for name, table in self.measures.items()},
        }


def _dumped(table: Table) -> dict[str, Any]:
    return table.model_dump(mode="json", exclude_none=True, by_alias=True)
