"""Makes a case from a deck's tables, checking them against each other."""

from typing import Any

from rfbm_hpc.deck.case import TABLES, Case, DeckError, RunTable
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import Measure, Scene
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.langevin import DynamicsTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import (
    MAX_FIXED_STEPS,
    spelling,
)
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable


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
        wall = _walls_of(domain, wall, problems, given=bool(tables.get("wall")))
        with problems.within("force"):
            if force:
                force.check(domain.ndim)
        with problems.within("start"):
            start = start and start.resolved(domain, inputs)
    scene = None
    if run and noise and domain and wall and force:
        point, reach = (start.point, start.reach) if start else (None, None)
        for key, reason in dynamics.conflicts(noise, wall) if dynamics else ():
            problems.add(key, reason)
        if adaptive:
            for key, reason in adaptive.conflicts(domain, noise, wall, force, reach, dynamics):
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


def _walls_of(
    domain: Domain, wall: WallTable | None, problems: Problems, given: bool
) -> WallTable | None:
    if given and not domain.walls:
        problems.add(("wall",), "free space has no walls; remove the table, or choose a shape")
    elif table := wall:
        with problems.within("wall"):
            wall = None
            wall = table.resolved(domain)
    if wall and domain.walls and wall.logistic and (domain.shape != "half_line" or wall.patch):
        cure = "remove the patch" if domain.shape == "half_line" else "use that"
        problems.add(("wall", "rule"), f'needs shape = "half_line", where x is −ln ρ; {cure}')
    return wall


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
