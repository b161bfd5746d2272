"""One run: all its tables, checked against each other."""

import functools
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import Batches, Measure, Plan, Scene
from rfbm_hpc.noise.table import NOISE_VERSION, NoiseTable
from rfbm_hpc.physics.dynamics.sizes import Sizes
from rfbm_hpc.physics.dynamics.table import DynamicsTable
from rfbm_hpc.physics.forces import ForceTable
from rfbm_hpc.physics.start import StartTable
from rfbm_hpc.physics.walls.table import WallTable
from rfbm_hpc.schema import (
    MAX_FIXED_STEPS,
    MAX_PARTICLES,
    MAX_STEPS,
    Duration,
    Table,
    Text,
    count,
    spelling,
)
from rfbm_hpc.shapes import SHAPES
from rfbm_hpc.shapes.obstacles.table import with_obstacles
from rfbm_hpc.stepping.adaptive.method import AdaptiveMethod
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable
from rfbm_hpc.stepping.fixed.driven import DrivenMethod
from rfbm_hpc.stepping.fixed.method import FixedMethod
from rfbm_hpc.stepping.method import Method, State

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
    seed: Annotated[int, count(0, 2**63 - 1)] = 1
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
            return DrivenMethod(*system, self.dynamics)
        if self.adaptive is None:
            return FixedMethod(*system)
        demands = tuple(plan.demand() for plan in self.plans.values())
        return AdaptiveMethod(*system, self.adaptive.tolerance, demands)

    @property
    def sizes(self) -> Sizes | None:
        """Those of its dynamics, if it has one."""
        return Sizes(self.dynamics, self.noise) if self.dynamics else None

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


def build_case(tables: dict[str, Any], inputs: Inputs, **identity: Any) -> Case:
    """Raises a DeckError with all that is wrong, as far as one mistake does not hide another."""
    problems = Problems(tables)
    problems.known(tables, TABLES)
    run = problems.valid(RunTable, tables.get("run", {}), "run")
    noise = problems.valid(NoiseTable, tables.get("noise", {}), "noise")
    shape = problems.chosen(SHAPES, "shape", tables.get("domain", {}), "domain")
    dynamics, rules = None, tables.get("wall", {})
    if "dynamics" in tables:
        dynamics = problems.valid(DynamicsTable, tables["dynamics"], "dynamics")
        rules = {"rule": DynamicsTable.default_rule, **rules} if isinstance(rules, dict) else rules
    wall = problems.valid(WallTable, rules, "wall")
    force = problems.valid(ForceTable, tables.get("force", {}), "force")
    start = problems.valid(StartTable, tables.get("start", {}), "start")
    adaptive = None
    if "adaptive" in tables:
        adaptive = problems.valid(AdaptiveTable, tables["adaptive"], "adaptive")
    elif run and run.steps > MAX_FIXED_STEPS:
        problems.add(
            ("run", "steps"), f"must be from 1 to {MAX_FIXED_STEPS:,}; [adaptive] takes more"
        )
    named, domain = tables.get("measure", {}), None
    if shape:
        with problems.within("domain"):
            # Without a valid [noise] the domain is still worth checking.
            domain = with_obstacles(shape.loaded(inputs, noise or NoiseTable(alpha=1, sigma=1)))
    if domain:
        if tables.get("wall") and not domain.walls:
            problems.add(("wall",), "free space has no walls; remove the table, or choose a shape")
        elif given := wall:
            with problems.within("wall"):
                wall = None
                wall = given.resolved(domain)
        if wall and domain.walls and wall.logistic and (domain.shape != "half_line" or wall.patch):
            cure = "remove the patch" if domain.shape == "half_line" else "use that"
            problems.add(("wall", "rule"), f'needs shape = "half_line", where x is −ln ρ; {cure}')
        with problems.within("force"):
            if force:
                force.check(domain.ndim)
        with problems.within("start"):
            start = start and start.resolved(domain, inputs)
    scene = None
    if run and noise and domain and wall and force:
        point, reach = (start.point, start.reach) if start else (None, None)
        for key, reason in dynamics.obstacles(noise, wall) if dynamics else ():
            problems.add(key, reason)
        if adaptive:
            for key, reason in adaptive.obstacles(domain, noise, wall, force, reach, dynamics):
                problems.add(key, reason)
            noise = noise.model_copy(update={"method": "tree"})
        noise = noise.resolved(run.steps)
        scene = Scene(
            domain,
            noise,
            wall,
            force,
            run.particles,
            run.steps,
            run.batches,
            point,
            "adaptive" in tables,
            dynamics,
            listed_starts=bool(start and start.given("positions", "box")),
        )
        named = _default_measures(scene) if named == {} else named
    measures, plans = _measures(problems, named), {}
    for name, measure in measures.items():
        with problems.within("measure", name):
            if scene:
                measures[name] = measure.resolved(scene)
                plans[name] = measures[name].plan(scene, inputs)
    if problems.lines:
        raise DeckError(*problems.lines)
    assert run and scene and start
    tables_of_scene = scene.noise, scene.domain, scene.wall, scene.force
    return Case(
        run,
        *tables_of_scene,
        start,
        measures,
        plans,
        dict(inputs.digests),
        adaptive=adaptive,
        optional=() if tables.get("measure") else ("exits",),
        dynamics=dynamics,
        **identity,
    )


def _default_measures(scene: Scene) -> dict[str, Any]:
    measures = {"moments": {"kind": "moments"}, **scene.domain.default_measures()}
    if scene.cloud and scene.domain.ndim <= 2:
        measures.setdefault("grid", {"kind": "grid"})
    if scene.wall.absorbs:
        measures |= {kind: {"kind": kind} for kind in ("survival", "exits")}
    if scene.wall.logistic:
        measures |= {kind: {"kind": kind} for kind in ("population", "log_population")}
    return measures


def _measures(problems: Problems, named: Any) -> dict[str, Measure]:
    measures = {}
    for name, table in named.items() if problems.is_table(named, "measure") else ():
        if not name.isprintable() or "/" in name or not name.strip(". ") or len(name) > 100:
            problems.add(("measure", name), "a name needs 1 to 100 printable characters, and no /")
        elif not isinstance(table, dict):
            problems.add(
                ("measure", name), "must be in a table with a name, such as [measure.density]"
            )
        else:
            kind = {"kind": name} if spelling(name) in KINDS else {}
            if measure := problems.chosen(KINDS, "kind", {**kind, **table}, "measure", name):
                measures[name] = measure
    return measures
