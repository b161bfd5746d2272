"""A deck with an [exponent] table, which asks for the exponent of an infinite wedge or cone.

Such a deck gives α, the place and the error. The solver chooses everything else, so the keys of an
ordinary walk are refused.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.deck.case import Case, DeckError, RunTable, Source
from rfbm_hpc.deck.choices import with_values
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.deck.sweep import Tables
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.measures.base import Scene
from rfbm_hpc.measures.decay import Decay, Rates
from rfbm_hpc.measures.solver_stages import first_level, first_stage, next_stage
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import MODELS, System
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import MAX_DIMENSIONS, Table, count, keyword, number, spelling
from rfbm_hpc.stepping.populations import (
    LEVELS,
    SHIFTS,
    SIZES,
    PopulationMethod,
    Schedule,
    Setup,
    Tip,
)

MEASUREMENT = "exponent"  # the name of the solver's only measurement
LEAST_ALPHA, MOST_ALPHA, LEAST_ERROR = 0.3, 1.95, 1e-4

_PLACES = {"half_line": None, "sector": "opening_angle", "cone": "half_angle", "box": "dimensions"}
_CHOSEN = ("exponent", "populations")
_RUN_KEYS = ("seed", "output", "walltime", "checkpoint_every")
_NO_SCALE = "an exponent belongs to the infinite domain, which has no size and no units"


def _error(value: Any) -> float:
    if not LEAST_ERROR <= number(value) <= 1:
        raise ValueError(f"must be from {LEAST_ERROR:g} to 1")
    return float(value)


def _populations(value: Any) -> tuple[tuple[int, ...], ...]:
    allowed = LEVELS, SIZES, SHIFTS, range(1, 2**24)

    def valid(row: Any) -> bool:
        whole = isinstance(row, list | tuple) and [*map(type, row)] == [int] * len(allowed)
        return whole and all(item in among for item, among in zip(row, allowed, strict=True))

    if not (isinstance(value, list | tuple) and value and all(map(valid, value))):
        raise ValueError("is the solver's own record of what it has run; remove it")
    return tuple(map(tuple, value))


class ExponentTable(Table):
    """Asks for an exponent in the exact limit, at a wall, a corner or a tip that has no size."""

    error: Annotated[float, BeforeValidator(_error)] = 0.01
    """The bound on the statistical and systematic errors together, from 0.0001 to 1. If you lower
    it later, the run goes on from what it has."""

    populations: Annotated[tuple[tuple[int, ...], ...], BeforeValidator(_populations)] | None = None
    """Leave this out. The solver records here what it has run, as rows of −log₂ of the step, the
    replicas in a population, the per cent of the wall shift, and the number of populations."""


class _Corner(Table):
    dimensions: Annotated[int, count(1, MAX_DIMENSIONS)]


class _Rule(Table):
    rule: Annotated[str, keyword("stuck", "absorbing")] = "stuck"


@dataclass(frozen=True, kw_only=True)
class ExponentCase(Case):
    """A run of the exponent solver. Its particles are populations, and its steps are rounds."""

    error: float
    schedule: Schedule

    grows = True
    keeps_end_positions = False

    @property
    def tip(self) -> Tip:
        return Tip.of(self.system)

    @property
    def method(self) -> PopulationMethod:
        return PopulationMethod(self.system, self.run.steps, self.schedule)

    @property
    def summary(self) -> str:
        return f"{self.tip.symbol} to within {self.error:g}, α = {self.noise.alpha:g}, {self.tip}"

    def grown(self, sums: Mapping[str, np.ndarray]) -> tuple[Self, str] | None:
        rates = Rates(self.tip, sums[MEASUREMENT])
        if not (stage := next_stage(rates, self.error)):
            return None
        added, finest = sum(n for _, n in stage), max(setup.level for setup, _ in stage)
        run = self.run.model_copy(update={"particles": self.run.particles + added})
        news = f"adding {added:,} populations, with steps down to 2^-{finest}"
        if found := rates.estimate():
            news = f"so far {found.exponent:.4f} ± {found.total_error:.4f}; {news}"
        return replace(self, run=run, schedule=self.schedule + stage), news

    @property
    def settings(self) -> dict[str, Any]:
        key = _PLACES[self.domain.shape]
        value = self.domain.ndim if key == "dimensions" else key and getattr(self.domain, key)
        rows = [[*setup, populations] for setup, populations in self.schedule]
        return {
            "run": self.run.model_dump(mode="json", exclude_none=True, exclude={"batches"}),
            "noise": {"alpha": self.noise.alpha},
            "domain": {"shape": self.domain.shape, **({key: value} if key else {})},
            "wall": {"rule": self.wall.rule},
            "exponent": {"error": self.error, "populations": rows},
            "measure": {MEASUREMENT: {"kind": MEASUREMENT}},
        }


def build_exponent_case(source: Source, problems: Problems, **identity: Any) -> ExponentCase:
    """Make the case of a deck that has an [exponent] table.

    Parameters
    ----------
    source : Source
        The tables of one case, or the settings of a stored run. Of its choices only the
        populations apply.
    problems : Problems
        Collects what is wrong with them.
    **identity
        As in `Case`.

    Raises
    ------
    DeckError
        With all that is wrong.
    """
    tables = with_values(source.tables, {k: v for k, v in source.choices.items() if k == _CHOSEN})
    table = problems.valid(ExponentTable, tables["exponent"], "exponent")
    # The settings of a stored run also spell out what followed from its populations.
    stored = bool(table and table.populations)
    others = "force", "start", "adaptive", *MODELS, "interaction"
    for name in (*others, *(() if stored else ("measure",))):
        if name in tables:
            problems.add((name,), "cannot go with [exponent], which solves plain FBM; remove one")
    reason = "the solver chooses its own run from exponent.error"
    derived = ("particles", "steps") if stored else ()
    run_keys = _only(tables, "run", (*_RUN_KEYS, *derived), RunTable, reason, problems)
    run = problems.valid(RunTable, {**run_keys, "particles": 1, "steps": 1}, "run")
    system = _system(tables, problems)
    if problems.lines:
        raise DeckError(*problems.lines)
    assert table and run and system
    tip = Tip.of(system)
    recorded = tuple((Setup(*row[:3]), row[3]) for row in table.populations or ())
    schedule = recorded or first_stage(tip)
    if min(setup.level for setup, _ in schedule) < tip.round_level:
        raise DeckError("exponent.populations: are not those of this tip; remove them")
    run = run.model_copy(update={"particles": sum(n for _, n in schedule), "steps": tip.rounds})
    measure = Decay(kind=MEASUREMENT)
    plan = measure.plan(Scene(system, run.particles, run.steps, 1, False), source.inputs)
    return ExponentCase(
        system,
        run,
        {MEASUREMENT: measure},
        {MEASUREMENT: plan},
        {},
        chosen=frozenset({_CHOSEN}),
        source=source,
        error=table.error,
        schedule=schedule,
        **identity,
    )


def _only(
    tables: Tables,
    name: str,
    allowed: tuple[str, ...],
    ordinary: type[Table],
    reason: str,
    problems: Problems,
) -> dict[str, Any]:
    """Return the allowed keys of a table, and refuse the other keys of `ordinary` with this `reason`."""
    table = tables.get(name, {})
    if not problems.is_table(table, name):
        return {}
    refused = [key for key in table if key in ordinary.deck_keys() and key not in allowed]
    for key in refused:
        problems.add((name, key), f"cannot go with [exponent]: {reason}; remove it")
    return problems.known({k: v for k, v in table.items() if k not in refused}, allowed, name)


def _system(tables: Tables, problems: Problems) -> System | None:
    reason = "the solver makes its own Gaussian noise, without tempering and without units"
    keys = _only(tables, "noise", ("alpha", "hurst", "gamma"), NoiseTable, reason, problems)
    noise = problems.valid(NoiseTable, keys, "noise")
    if noise and not LEAST_ALPHA <= noise.alpha <= MOST_ALPHA:
        message = f"the exponent solver takes α from {LEAST_ALPHA} to {MOST_ALPHA}"
        problems.add(("noise", next(iter(keys))), message)
    reason = "all walls have one rule, and its path test is always on"
    rule = problems.valid(
        _Rule, _only(tables, "wall", ("rule",), WallTable, reason, problems), "wall"
    )
    domain = _domain(tables, problems)
    if problems.lines or not (noise and rule and domain):
        return None
    noise = NoiseTable(alpha=noise.alpha, method="stream")
    start = StartTable(position=domain.origin)
    system = System(domain, noise, WallTable(**rule.model_dump()), ForceTable(), start)
    tip, angle = Tip.of(system), ("domain", _PLACES[domain.shape] or "shape")
    if tip.axes == 3 and tip.half_angle == 180:
        problems.add(
            angle, "the side of this cone is a line, which is no wall; use a smaller angle"
        )
    elif first_level(tip) > LEVELS[-1]:
        message = f"this tip is too sharp for the solver's finest step at α = {noise.alpha:g}"
        problems.add(angle, f"{message}; use a blunter one")
    return system


def _domain(tables: Tables, problems: Problems) -> Domain | None:
    """Return the shape with a size of 1, which nothing reads."""
    table = tables.get("domain", {})
    if not problems.is_table(table, "domain"):
        return None
    if (shape := spelling(str(table.get("shape", "")))) not in _PLACES:
        choices = ", ".join(f'"{name}"' for name in _PLACES)
        problems.add(("domain", "shape"), f"with [exponent], it must be one of {choices}")
        return None
    allowed = tuple(filter(None, ("shape", _PLACES[shape])))
    keys = _only(tables, "domain", allowed, SHAPES[shape], _NO_SCALE, problems) | {"shape": shape}
    if shape == "box":
        corner = problems.valid(_Corner, {k: keys[k] for k in keys if k != "shape"}, "domain")
        keys = {"shape": shape, "lengths": [1.0] * (corner.dimensions if corner else 1)}
    elif shape != "half_line":
        keys["radius"] = 1.0
    return problems.valid(SHAPES[shape], keys, "domain")
