"""One run: all its tables, and what follows from them together."""

import functools
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.measures.base import Batches, Measure, Plan
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.langevin import DynamicsTable, LangevinScales
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NOISE_VERSION, NoiseTable
from rfbm_hpc.schema import (
    MAX_PARTICLES,
    MAX_STEPS,
    Duration,
    Seed,
    Table,
    Text,
    count,
)
from rfbm_hpc.stepping.adaptive.method import AdaptiveMethod
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable
from rfbm_hpc.stepping.fixed import FixedMethod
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
    "dynamics",
    "measure",
    "sweep",
    "case",
)
MOST_END_POSITIONS = 10**7
MOST_REMEMBERED = 2**28  # bytes that measurements keep of finished particles


class RunTable(Table):
    particles: Annotated[int, count(1, MAX_PARTICLES)]
    steps: Annotated[int, count(1, MAX_STEPS)]
    seed: Seed = 1
    batches: Batches = 32
    output: Text | None = None
    walltime: Duration | None = None
    checkpoint_every: Duration = "15m"


class DeckError(InputError):
    def __init__(self, *lines: str) -> None:
        super().__init__(*lines)
        self.lines = lines

    def __str__(self) -> str:
        return "\n".join(self.lines)


@dataclass(frozen=True)
class Case:
    run: RunTable
    noise: NoiseTable
    domain: Domain
    wall: WallTable
    force: ForceTable
    start: StartTable
    measures: dict[str, Measure]
    plans: dict[str, Plan]
    files: dict[str, str]  # the SHA-256 of each file read, by its name in the deck
    name: str | None = None
    values: dict[str, Any] = field(default_factory=dict)  # what sets it apart from the other cases
    noise_version: int = NOISE_VERSION
    adaptive: AdaptiveTable | None = None
    dynamics: DynamicsTable | None = None
    # Defaults that a release lacked. A run that it began goes on without them.
    optional: tuple[str, ...] = ()

    def without(self, names: list[str]) -> "Case":
        measures = {name: table for name, table in self.measures.items() if name not in names}
        return replace(self, measures=measures, plans={name: self.plans[name] for name in measures})

    def as_begun(self, settings: dict[str, Any]) -> "Case":
        return self.without([name for name in self.optional if name not in settings["measure"]])

    def on_noise_version(self, version: int) -> "Case":
        return replace(self, noise_version=version)

    @property
    def method(self) -> Method:
        system = self.domain, self.noise, self.wall, self.force, self.run.steps
        if self.dynamics:
            return RuleMethod(*system, self.dynamics)
        if self.adaptive is None:
            return FixedMethod(*system)
        demands = tuple(plan.demand() for plan in self.plans.values())
        return AdaptiveMethod(*system, self.adaptive.tolerance, demands)

    @property
    def sizes(self) -> LangevinScales | None:
        """Those of its dynamics, if it has one."""
        return LangevinScales(self.dynamics, self.noise) if self.dynamics else None

    @property
    def walk(self) -> NoiseTable:
        """The fractional Brownian motion that spreads as its particles do, in the long run."""
        return self.sizes.late_walk if self.sizes else self.noise

    @property
    def thermal(self) -> bool:
        """Whether a friction balances the noise, so that the stationary state is Boltzmann's."""
        return bool(self.sizes and self.sizes.thermal)

    def new_state(self, particles: int) -> State:
        """All that is kept of each particle, as zeros."""
        of_plans = [plan.new_state(particles) for plan in self.plans.values()]
        positions = np.zeros((particles, self.domain.ndim))
        return self.named_state(positions, self.method.new_state(particles), of_plans)

    def named_state(self, positions: np.ndarray, of_method: State, of_plans: list[State]) -> State:
        owners = zip(
            ["walk", *(f"measure/{n}" for n in self.plans)], [of_method, *of_plans], strict=True
        )
        named = {f"{owner}/{key}": part for owner, state in owners for key, part in state.items()}
        return {"positions": positions, **named}

    @functools.cached_property
    def keeps_end_positions(self) -> bool:
        """With them, and the rest of the state, a finished run can be made longer."""
        each = sum(a.nbytes for plan in self.plans.values() for a in plan.new_state(1).values())
        few = self.run.particles <= min(MOST_END_POSITIONS, MOST_REMEMBERED // max(each, 1))
        return self.noise.method != "circulant" and few

    @property
    def total_steps(self) -> int:
        return self.run.particles * self.run.steps

    @property
    def settings(self) -> dict[str, Any]:
        """The deck of this case alone, with every default spelt out."""
        names = [name for name in TABLES[:8] if name != "wall" or self.domain.walls]
        settings = {name: _dumped(getattr(self, name)) for name in names if getattr(self, name)}
        return {
            **settings,
            "measure": {name: _dumped(table) for name, table in self.measures.items()},
        }


def _dumped(table: Table) -> dict[str, Any]:
    return table.model_dump(mode="json", exclude_none=True, by_alias=True)
