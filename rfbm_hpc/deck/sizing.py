"""Chooses the steps, the particles and the method of a run whose deck leaves them to the program.

The choices follow from the deck's numbers alone, never from a timing, so they are the same on every
machine. They are only the first stage of the run: `engine/stages.py` then looks at the result, and
adds particles or steps until it is good enough.
"""

import contextlib
import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from rfbm_hpc.deck.build import build_case, build_system, default_measures, proofread, with_choices
from rfbm_hpc.deck.case import Case, DeckError, RunTable
from rfbm_hpc.deck.choices import Choices, is_left_open, value_at, with_values
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.histogram import Histogram
from rfbm_hpc.measures.trail import Trail
from rfbm_hpc.model.system import System
from rfbm_hpc.schema import MAX_FIXED_STEPS, MAX_PARTICLES, MAX_STEPS, count, spelling

SECONDS_PER_STEP = 7e-9  # of one axis of a plain step, which is the unit of cost here
BUDGET = 3600 / SECONDS_PER_STEP  # what the program may spend by its own choice
DEFAULT_TARGET, DEFAULT_SHARE = 0.02, "2%"

STEPS, PARTICLES, ADAPTIVE = ("run", "steps"), ("run", "particles"), ("adaptive",)
_FEWEST_STEPS = 2**14
_STARTING_A_STREAM = 4e4  # the cost of a particle's first window of noise
_CLEARLY_FASTER = 5


def _steps(value: Any) -> int | str:
    if isinstance(value, str) and (spelling(value) == "auto" or _crossovers(value)):
        return value
    try:
        return int(count(1, MAX_STEPS).func(value))  # type: ignore[call-arg]
    except ValueError as error:
        raise ValueError(f'{error}; or "auto", or a length such as "40 crossovers"') from None


def _crossovers(value: Any) -> float | None:
    pattern = r"\s*(\d{1,15}(?:\.\d{0,15})?(?:e\+?\d{1,2})?)\s*crossovers?(?: times?)?\s*"
    match = re.fullmatch(pattern, value, re.IGNORECASE) if isinstance(value, str) else None
    return float(match[1]) if match else None


class RunKeys(RunTable):
    """The [run] table as a deck may give it."""

    particles: Annotated[int, count(1, MAX_PARTICLES)] | None = None  # type: ignore[assignment]
    """The number of independent walks, or with a `target_error` the most that may be used. Without
    either, the run aims at ± 0.02 in its exponent, or at 2% if it has none."""

    steps: Annotated[int | str, BeforeValidator(_steps)] = "auto"  # type: ignore[assignment]
    """The steps in each walk: a number, or crossover times as in `"40 crossovers"`. With `"auto"`
    the run is long enough for the stationary state, or for all particles to be absorbed."""


def sized_case(tables: Tables, inputs: Inputs, choices: Choices, **identity: Any) -> Case:
    """Build a case as `build_case` does, and choose what its [run] leaves open.

    Raises
    ------
    DeckError
        If the deck is wrong, or if no run length can be chosen for it within the budget.
    """
    problems = Problems(tables)
    given = problems.valid(RunKeys, tables.get("run", {}), "run")
    if "exponent" in tables:
        return build_case(tables, inputs, choices, **identity)
    proofread(tables, inputs, problems)
    if given and not _is_open(given, tables):
        return _with_windows(build_case(tables, inputs, choices, **identity))
    system = build_system(tables, inputs, problems)
    if problems.lines or not (given and system):
        try:  # The other tables may have mistakes of their own.
            stand_in = {
                "steps": given.steps if given else None,
                "particles": system and system.group,
            }
            stand_in = {k: v if isinstance(v, int) else 2**30 for k, v in stand_in.items()}
            build_case(
                {**tables, "run": stand_in}, inputs, domain=system.domain if system else None
            )
        except DeckError as error:
            problems.lines += error.lines
        raise DeckError(*dict.fromkeys(problems.lines))
    tables, choices = _with_targets(tables, given), dict(choices)
    if targets := _targets_of_defaults(tables, system):
        tables, choices = with_values(tables, {("measure",): None}), choices | targets
    if _has_target(tables) or targets or not given.particles:
        choices[PARTICLES] = min(2 * given.batches * system.group, given.particles or MAX_PARTICLES)
    if crossovers := _crossovers(given.steps):
        tables = with_values(tables, {STEPS: _so_many_crossovers(crossovers, system, problems)})
    elif isinstance(given.steps, str):
        choices[STEPS] = _enough_steps(system, problems)
    if problems.lines:
        raise DeckError(*problems.lines)
    case = _fastest(tables, inputs, choices, system, identity)
    if not given.particles and not case.targets:
        name, target = _default_target(case)
        case = with_choices(case, {("measure", name, "target_error"): target})
    if STEPS in choices and not given.particles:
        _check_budget(case)
    return _with_windows(case)


def _is_open(given: RunKeys, tables: Tables) -> bool:
    """Return whether the deck leaves its steps or its particles to the program."""
    return isinstance(given.steps, str) or not given.particles or _has_target(tables)


def _has_target(tables: Tables) -> bool:
    named = tables.get("measure")
    measures = named.values() if isinstance(named, dict) else ()
    return any(value_at(table, ("target_error",)) is not None for table in measures)


def _with_targets(tables: Tables, given: RunKeys) -> Tables:
    """Return the tables with `run.particles` moved to `most_particles`, if there is a target."""
    if not (given.particles and _has_target(tables)):
        return tables
    most = min(given.particles, given.most_particles or MAX_PARTICLES)
    return with_values(tables, {PARTICLES: None, ("run", "most_particles"): most})


def _targets_of_defaults(tables: Tables, system: System) -> dict[KeyPath, Any]:
    """Return the targets, if the deck's measurements only give targets to default ones.

    Naming a measurement otherwise replaces all the defaults, and a tighter target must not do that.
    """
    named, defaults = tables.get("measure"), default_measures(system)
    if not isinstance(named, dict) or not all(
        name in defaults and isinstance(table, dict) and table.keys() == {"target_error"}
        for name, table in named.items()
    ):
        return {}
    return {("measure", name, "target_error"): named[name]["target_error"] for name in named}


def _so_many_crossovers(crossovers: float, system: System, problems: Problems) -> int:
    crossover = system.crossover_steps or system.leaving_steps
    if crossover is None:
        problems.add(STEPS, f"this system has no crossover time: {_why_endless(system)}")
    elif crossovers * crossover > MAX_STEPS:
        problems.add(
            STEPS, f"are {crossovers * crossover:.2g} steps, and {MAX_STEPS:.2g} is the most"
        )
    else:
        # The digits beyond the sixth may differ between platforms.
        return max(round(float(f"{crossovers * crossover:.6g}")), 1)
    return 1


def _enough_steps(system: System, problems: Problems) -> int:
    """Return the steps that the system needs, as a power of two, so that the run can be doubled."""
    if (settled := system.stationary_step) is not None:
        # The default window is the second half, and a plateau must be seen to be level before it.
        steps = 6 * max(settled, system.crossover_steps or 0) * (2 if system.has_bottlenecks else 1)
        if system.resets and not system.resets.random:
            # The density repeats itself, and the odd part of an interval must not count in a window.
            steps = max(steps, 4 * system.resets.interval, 256 * settled)
    elif (leaving := system.leaving_steps) is not None:
        steps = 64 * leaving  # Steps after the last particle has gone cost nothing.
    else:
        problems.add(STEPS, f'is needed, such as "2^20": {_why_endless(system)}')
        return 1
    if steps > MAX_STEPS:
        cure = (
            "use fewer resets" if system.resets and system.wall.absorbs else "use a smaller domain"
        )
        problems.add(STEPS, f"the run would need {steps:.2g}; {cure}, or larger steps")
        return 1
    return max(2 ** math.ceil(math.log2(steps)), _FEWEST_STEPS)


def _why_endless(system: System) -> str:
    if system.force.formula or system.interacts:
        return "nothing is predicted of a formula, or of an interaction"
    if system.wall.absorbs:
        return "the mean time to leave an unbounded domain is infinite"
    return "the walk spreads for ever, and has no stationary state"


def _fastest(
    tables: Tables, inputs: Inputs, choices: Choices, system: System, identity: dict[str, Any]
) -> Case:
    """Build the case. If the program chose its steps, use the adaptive walk where it is much faster."""
    if STEPS not in choices:
        return build_case(tables, inputs, choices, system.domain, **identity)
    method = ("noise", "method")
    is_open = "adaptive" not in tables and is_left_open(tables, method)
    if is_open and adaptive_gain(system) >= _CLEARLY_FASTER:
        with contextlib.suppress(DeckError):  # Some force, wall or measurement needs every step.
            adaptive = {**choices, method: None, ADAPTIVE: {"tolerance": 0.0}}
            return build_case(tables, inputs, adaptive, system.domain, **identity)
    if choices[STEPS] > MAX_FIXED_STEPS and "adaptive" not in tables:
        raise DeckError(
            f"run.steps: the run would need {choices[STEPS]:.2g} steps, and without [adaptive] "
            f"{MAX_FIXED_STEPS:.2g} is the most; use a smaller domain, or larger steps"
        )
    # The run may have to be made longer, which circulant noise does not allow.
    choices = {**choices, method: "stream"} if is_open else choices
    return build_case(tables, inputs, choices, system.domain, **identity)


def adaptive_gain(system: System) -> float:
    """Return about how many times faster the exact adaptive walk is than the fixed one.

    In a crossover time of N steps it takes about N^(α/2) steps along the walls. Their cost in fixed
    steps was measured on intervals: 125 each at α = 0.8, and 2.7 at α = 1.6.
    """
    steps, alpha = system.crossover_steps or system.leaving_steps or 1.0, system.noise.alpha
    if system.wall.only_absorbs or not system.domain.has_walls:
        # No particle stays at a wall, so the samples are the cost.
        return max(steps / 2**15, 1.0)
    if system.wall.probabilities:  # The wait to be absorbed is spent in many crossover times.
        steps = system.steps_to_cover(min(system.domain.largest_depth(None), system.force_length))
    each = max(125 * (2.7 / 125) ** (alpha / 0.8 - 1), 2.7)
    return max(min(steps, 1e100) ** (1 - alpha / 2) / each, 1.0)


def cost_of_a_particle(case: Case, lifetime: float | None = None) -> float:
    """Return about what one particle costs, in steps of plain FBM along one axis.

    `lifetime` is the mean number of steps before a particle is absorbed, if it has been measured.
    """
    steps = min(lifetime or case.system.leaving_steps or math.inf, case.run.steps)
    if case.adaptive:
        steps /= adaptive_gain(case.system)
    start = _STARTING_A_STREAM if case.noise.method != "circulant" else 0
    per_step = 4 if case.system.has_own_rule or case.system.interacts else 1
    return (steps * per_step + start) * case.domain.ndim


def _check_budget(case: Case) -> None:
    if (cost := case.run.particles * cost_of_a_particle(case)) > BUDGET:
        raise DeckError(
            f"run.steps: the fewest particles that give errors would take about {cost / BUDGET:.2g} "
            f"core-hours, and the program spends only one by its own choice. To run them, write "
            f'steps = "2^{case.run.steps.bit_length() - 1}" and particles = {case.run.particles} in '
            f"[run]{', with an empty [adaptive] table' * bool(case.adaptive)}; or use a smaller domain"
        )


def _default_target(case: Case) -> tuple[str, float | str]:
    """Return the measurement that answers the likeliest question, and its target."""
    exits = [name for name, table in case.measures.items() if table.kind == "exits"]
    if exits and case.system.leaving_steps:
        return exits[0], DEFAULT_SHARE
    laws = {name: table.view(case.domain).law for name, table in case.measures.items()}
    fitted = {
        name: law for name, law in laws.items() if law and case.measures[name].has_exponent(case)
    }
    kinds = {name: table.kind for name, table in case.measures.items()}

    def rank(name: str) -> tuple[bool, ...]:
        """Prefer the decay of survival, then the exponent at a tip, and then that at a wall."""
        law = fitted[name]
        is_tip = bool(law.place and law.place.half_angle)
        return law.of_losses, is_tip, is_tip and kinds[name] == "radial", bool(law.place)

    if fitted and not (case.system.resets or (case.force.varies and not case.domain.has_walls)):
        return max(fitted, key=rank), DEFAULT_TARGET
    if averaged := [name for name in kinds if kinds[name] != "trajectories"]:
        return max(averaged, key=lambda name: kinds[name] != "moments"), DEFAULT_SHARE
    raise DeckError("run.particles: is needed, because no measurement has an error to aim at")


def _with_windows(case: Case) -> Case:
    """Return the case with default windows that begin while there are still particles to sample."""
    if (leaving := case.system.leaving_steps) is None:
        return case
    first = 2 ** math.floor(math.log2(max(min(leaving, MAX_STEPS) / 4, 1)))
    if leaving > case.run.steps / 2:
        return case
    late = [
        name
        for name, table in case.measures.items()
        if isinstance(table, Histogram)
        and not isinstance(table, Trail)
        and not table.given("window", "times")
        and case.plans[name].rows.start[0] > first
    ]
    return with_choices(case, {("measure", name, "window"): [first, "100%"] for name in late})


def is_staged(case: Case) -> bool:
    """Return whether the case's result must be looked at before it counts as complete."""
    return bool(case.targets) or STEPS in case.chosen


def explained_choices(case: Case) -> list[str]:
    """Return a sentence for each thing that the program chose about the size of this run."""
    system, steps, lines = case.system, case.run.steps, []
    if STEPS in case.chosen and (crossover := system.crossover_steps):
        lines.append(
            f"{steps:,} steps, or {steps / crossover:.2g} crossover times, so that the second half "
            f"of the run is stationary; they are doubled if the result shows that it is not"
        )
    elif STEPS in case.chosen:
        lines.append(f"up to {steps:,} steps, and more if any particle is still there by then")
    if ADAPTIVE in case.chosen and case.adaptive:
        gain = float(f"{adaptive_gain(system):.1g}")
        lines.append(f"the adaptive walk, which is exact and here about {gain:,.0f} times faster")
    if case.targets:
        most = case.run.most_particles
        aims = " and ".join(f"{name} is good to ± {aim}" for name, aim in case.targets.items())
        lines.append(
            f"to add particles until {aims}, up to {f'{most:,}' if most else 'one core-hour'}"
        )
    return lines
