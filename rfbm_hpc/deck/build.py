"""Makes a case from a deck's tables, checking them against each other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rfbm_hpc.deck.case import TABLES, Case, DeckError, RunTable, Source
from rfbm_hpc.deck.choices import Choices, left_open, with_values
from rfbm_hpc.deck.exponent import build_exponent_case
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Label, blaming
from rfbm_hpc.geometry.shapes.mask.reading import ontology_alone
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import Measure, Scene
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.step_rule import Model
from rfbm_hpc.model.system import MODELS, System
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import MAX_FIXED_STEPS, Table, spelling
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable

_CLASSES: dict[str, type[Table]] = {
    "noise": NoiseTable,
    "wall": WallTable,
    "force": ForceTable,
    "adaptive": AdaptiveTable,
    "interaction": InteractionTable,
    **MODELS,
}


def build_case(
    tables: Tables,
    inputs: Inputs,
    choices: Choices | None = None,
    domain: Domain | None = None,
    **identity: Any,
) -> Case:
    """Make a case from its tables. This reads the files that they name, and compiles little.

    Parameters
    ----------
    tables : dict
        The tables of one case, after the sweep and any overrides have been applied.
    inputs : Inputs
        Supplies the files.
    choices : mapping, optional
        Values for keys that the tables leave to the program; see `deck/choices.py`.
    domain : Domain, optional
        The tables' domain, if its files have been read already.
    **identity
        The `name` and `values` of a case in a deck that has several.

    Raises
    ------
    DeckError
        With all that is wrong, as far as one mistake does not hide another.
    """
    source = Source(tables, inputs, dict(choices or {}))
    of_measures = {key: value for key, value in source.choices.items() if key[0] == "measure"}
    tables = with_values(tables, {k: v for k, v in source.choices.items() if k not in of_measures})
    problems = Problems(tables)
    problems.known(tables, TABLES)
    if "exponent" in tables:
        return build_exponent_case(source, problems, **identity)
    run = problems.valid(RunTable, tables.get("run", {}), "run")
    system = _system(tables, inputs, problems, domain)
    system = _with_interaction(tables, run, system, problems)
    adaptive = _adaptive(tables, run, system, problems)
    named, scene = tables.get("measure", {}), None
    if run and system:
        noise = system.noise.model_copy(update={"method": "tree"}) if adaptive else system.noise
        system = replace(system, noise=noise.resolved(run.steps))
        for key, reason in system.periodic_conflicts(run.steps):
            problems.add(key, reason)
        scene = Scene(system, run.particles, run.steps, run.batches, "adaptive" in tables)
        named = default_measures(system) if named == {} else named
    chosen = left_open(source.tables, named if isinstance(named, dict) else ())
    named = with_values({"measure": named}, of_measures)["measure"] if of_measures else named
    measures, plans = measure_tables(problems, named), {}
    for name, measure in measures.items():
        with problems.within("measure", name):
            if scene:
                measures[name] = measure.resolved(scene)
                plans[name] = measures[name].plan(scene, inputs)
                measures[name].check_target(scene)
    if problems.lines:
        raise DeckError(*problems.lines)
    assert run and system
    files = dict(inputs.digests)
    return Case(
        system,
        run,
        measures,
        plans,
        files,
        adaptive=adaptive,
        chosen=chosen,
        decoded=inputs.decoded,
        source=source,
        **identity,
    )


def with_choices(case: Case, choices: Choices) -> Case:
    """Return the case built again, with these values for keys that its deck leaves open."""
    if not choices:
        return case
    assert case.source
    tables, inputs, earlier = case.source
    domain = None if any(key[0] == "domain" for key in choices) else case.domain
    choices = {**earlier, **choices}
    return build_case(tables, inputs, choices, domain, name=case.name, values=case.values)


def build_system(tables: Tables, inputs: Inputs, problems: Problems) -> System | None:
    """Return the system of a case's tables, which needs no [run], and note their mistakes."""
    return _with_interaction(tables, None, _system(tables, inputs, problems, None), problems)


def _system(
    tables: Tables, inputs: Inputs, problems: Problems, domain: Domain | None
) -> System | None:
    """Return the system, or None if mistakes in its tables leave too little to go on with."""
    noise = problems.valid(NoiseTable, tables.get("noise", {}), "noise")
    shape = problems.chosen(SHAPES, "shape", tables.get("domain", {}), "domain")
    model, rules = _model(tables, problems), tables.get("wall", {})
    for name in (name for name in MODELS if name in tables and isinstance(rules, dict)):
        rules = {"rule": MODELS[name].default_rule, **rules}
    wall = problems.valid(WallTable, rules, "wall")
    force = problems.valid(ForceTable, tables.get("force", {}), "force")
    start = problems.valid(StartTable, tables.get("start", {}), "start")
    if shape and not domain:
        # Without a valid [noise] the domain is still worth checking.
        domain = _domain(shape, wall, noise or NoiseTable(alpha=1, sigma=1), inputs, problems)
    if not domain:
        return None
    if wall and not (wall.only_soft or "test" in rules or domain.convex):
        wall = problems.valid(WallTable, {**rules, "test": "path"}, "wall")
    wall = _walls_of(domain, wall, problems, bool(tables.get("wall")), model)
    with problems.within("force"):
        if force:
            force.check(domain.ndim)
    with problems.within("start"):
        start = start and start.resolved(domain, inputs)
    if not (noise and wall and force):
        return None
    for key, reason in model.conflicts(noise, wall) if model else ():
        problems.add(key, reason)
    if model and model.acts and model.renewals(noise, 0):
        if noise.method not in ("auto", "stream"):
            reason = f"[{model.table_name}] begins the noise afresh, so that is made piece by piece"
            problems.add(("noise", "method"), f"cannot be chosen: {reason}; remove the key")
        noise = noise.model_copy(update={"method": "stream"})
    force = force.repeating(domain.periods)
    return System(domain, noise, wall, force, start or StartTable(), model)


def _model(tables: Tables, problems: Problems) -> Model | None:
    """Return the deck's model, if it has a valid one, and note the tables that cannot go with it."""
    model, earlier = None, dict[str, str]()
    for name in (name for name in MODELS if name in tables):
        model = problems.valid(MODELS[name], tables[name], name)
        for other, reason in (earlier | MODELS[name].excluded_tables).items():
            if other in tables:
                problems.add((other,), f"cannot go with [{name}], because {reason}; remove one")
        earlier[name] = "a deck has only one model"
    return model


def _domain(
    shape: Domain, wall: WallTable | None, noise: NoiseTable, inputs: Inputs, problems: Problems
) -> Domain | None:
    """Return the shape with its files read, its periodic axes and its obstacles."""
    bare = axes = None
    with problems.within("domain"):
        bare = shape.loaded(inputs, noise)
    with problems.within("wall"):
        axes = wall.periodic_axes(bare) if wall and bare else ()
    with problems.within("domain"):
        if bare and axes is not None:
            return with_obstacles(bare.made_periodic(axes))
    return None


def _with_interaction(
    tables: Tables, run: RunTable | None, system: System | None, problems: Problems
) -> System | None:
    if "interaction" not in tables:
        return system
    table = problems.valid(InteractionTable, tables["interaction"], "interaction")
    for name, reason in InteractionTable.excluded_tables.items():
        if name in tables:
            problems.add((name,), f"cannot go with [interaction], because {reason}; remove one")
    if table and run and run.particles % table.group:
        enough = -(-run.particles // table.group) * table.group
        message = f"must be a multiple of interaction.group = {table.group}, such as {enough}"
        problems.add(("run", "particles"), message)
    if not (table and system):
        return system
    for key, reason in table.conflicts(system.domain, system.wall, system.start, system.noise):
        problems.add(key, reason)
    return replace(system, interaction=table)


def _adaptive(
    tables: Tables, run: RunTable | None, system: System | None, problems: Problems
) -> AdaptiveTable | None:
    if "adaptive" not in tables:
        if run and run.steps > MAX_FIXED_STEPS:
            message = f"must be from 1 to {MAX_FIXED_STEPS:,}; [adaptive] takes more"
            problems.add(("run", "steps"), message)
        return None
    adaptive = problems.valid(AdaptiveTable, tables["adaptive"], "adaptive")
    if adaptive and system:
        parts = system.domain, system.noise, system.wall, system.force
        for key, reason in adaptive.conflicts(*parts, system.start.reach, system.dynamics):
            problems.add(key, reason)
    return adaptive


def _walls_of(
    domain: Domain,
    wall: WallTable | None,
    problems: Problems,
    given: bool,
    model: Model | None,
) -> WallTable | None:
    """Return the table with a rule for each wall of the domain, or None if it does not fit them."""
    if given and not domain.walls:
        problems.add(("wall",), "free space has no walls; remove the table, or choose a shape")
    elif table := wall:
        with problems.within("wall"):
            wall = None  # It stays so if the next line raises.
            wall = table.resolved(domain, (model or Model).default_rule)
    if wall and domain.walls and wall.logistic and (domain.shape != "half_line" or wall.patch):
        cure = "remove the patch" if domain.shape == "half_line" else "use that"
        problems.add(("wall", "rule"), f'needs shape = "half_line", where x is −ln ρ; {cure}')
    return wall


def default_measures(system: System) -> dict[str, Any]:
    """Return the measurements of a deck that names none, as [measure] tables by name."""
    measures = {"moments": {"kind": "moments"}, **system.domain.default_measures()}
    if system.cloud_radius and system.domain.ndim <= 2:
        measures.setdefault("grid", {"kind": "grid"})
    if system.wall.absorbs:
        measures |= {kind: {"kind": kind} for kind in ("survival", "exits")}
    if system.wall.logistic:
        measures |= {kind: {"kind": kind} for kind in ("population", "log_population")}
    return measures


def measure_tables(problems: Problems, named: Any) -> dict[str, Measure]:
    """Return the valid tables of a deck's [measure] by name, and note the mistakes of the others."""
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


def proofread(tables: Tables, inputs: Inputs, problems: Problems) -> None:
    """Raise a DeckError if a mask's deck has mistakes that show without its image.

    `problems` already holds the mistakes in [run]. Building the case would find the same, but only
    after the slow decoding of the image.
    """
    mask = Problems(tables).chosen(SHAPES, "shape", tables.get("domain", {}), "domain")
    if not isinstance(mask, Mask):
        return
    problems.known(tables, TABLES)
    for name, model in _CLASSES.items():
        if name in tables:
            problems.valid(model, tables[name], name)
    start = problems.valid(StartTable, tables.get("start", {}), "start")
    if isinstance(named := tables.get("measure", {}), dict):
        # A table with only a target may be that of a default measurement, and then needs no kind.
        only_target = [
            n for n, t in named.items() if isinstance(t, dict) and [*t] == ["target_error"]
        ]
        named = {name: table for name, table in named.items() if name not in only_target}
    measures, ontology = measure_tables(problems, named), None
    with problems.within("domain"):
        ontology = ontology_alone(mask, inputs)
    for (*path, key), labels in _labels(mask, start, measures):
        with problems.within(*path), blaming(key):
            for label in labels:
                if ontology:
                    ontology.id_of(label)
    if problems.lines:
        raise DeckError(*problems.lines)


def _labels(
    mask: Mask, start: StartTable | None, measures: dict[str, Measure]
) -> Iterator[tuple[KeyPath, tuple[Label, ...]]]:
    """Yield each key that may name structures, with the structures that it names."""
    yield ("domain", "labels"), mask.labels or ()
    yield ("domain", "exclude_labels"), mask.exclude_labels or ()
    yield ("domain", "barriers"), sum(mask.barriers or (), ())
    yield ("start", "region"), start.labels if start else ()
    for name, measure in measures.items():
        yield ("measure", name, "labels"), getattr(measure, "labels", None) or ()
