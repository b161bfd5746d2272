"""Looks at a finished stage of a run, and decides whether it needs more steps or more particles.

A run has stages if a measurement has a target error, or if the program chose its steps. Each stage
is an ordinary run, which the next one extends if it can. The decision rests on the stored sums
alone, so the stages are the same on any number of ranks and after any interruption.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.fitting.fits import fit_measurement
from rfbm_hpc.analysis.fitting.ranges import Bias, outer_length
from rfbm_hpc.analysis.measurement import Measurement, measurements
from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.choices import Choices
from rfbm_hpc.deck.sizing import (
    BUDGET,
    DEFAULT_SHARE,
    DEFAULT_TARGET,
    PARTICLES,
    STEPS,
    cost_of_a_particle,
)
from rfbm_hpc.schema import MAX_FIXED_STEPS, MAX_PARTICLES, MAX_STEPS, share
from rfbm_hpc.store.stored import Stored

# An error from 32 batches is itself uncertain by 13%. Aiming below the target keeps a run from
# creeping up to it, and stopping at just the stage whose error happens to look small.
_SAFETY = 1.25
_MOST_GROWTH, _BLIND_GROWTH = 8, 4  # of the particles in one stage, with and without an error
_NOISY = 0.15  # the relative error from which a map is remarked on
# The first of these that a measurement has is its main estimate.
_MAIN_ESTIMATES = (
    "mean_time_so_far",
    "probability",
    "displacement_square",
    "survival",
    "square",
    "mean",
)


class Verdict(NamedTuple):
    """What a stage's result asks for."""

    choices: Choices  # the particles or steps of the next stage; empty if the run is finished
    news: list[str]
    warnings: list[str]
    remaining: float = 0.0  # the work that seems to be left, as a multiple of the work so far


class _Precision(NamedTuple):
    """How good a measurement is, against its target. The error is NaN if there is none yet."""

    name: str
    error: float
    target: float
    text: str
    warning: str = ""

    @property
    def needed(self) -> float:
        """The particles that the target needs, as a multiple of those so far."""
        return (self.error / self.target) ** 2 if math.isfinite(self.error) else math.inf


def judge(path: Path, case: Case) -> Verdict:
    """Return the verdict on the result at `path`, in which all the case's particles have finished."""
    with Stored(path) as stored:
        items, warnings = measurements(stored), []
        lifetime = _lifetime(items, case)
        if STEPS in case.chosen and (reason := _why_too_short(stored, items, case)):
            limit = MAX_STEPS if case.adaptive else MAX_FIXED_STEPS
            cost = 2 * case.run.particles * cost_of_a_particle(case, lifetime)
            if 2 * case.run.steps <= limit and cost <= BUDGET:
                return Verdict(
                    {STEPS: 2 * case.run.steps}, [f"{reason}; doubling the steps"], [], 1
                )
            warnings.append(
                f"{reason}, and a longer run is beyond what the program spends by its own choice; "
                f"set run.steps = {2 * case.run.steps} or more to go on"
            )
        found = [_precision(items[name], aim, case) for name, aim in case.targets.items()]
        worst = max(found, key=lambda one: one.needed, default=None)
        if worst and worst.needed > 1:
            return _with_more_particles(case, worst, lifetime, warnings)
        warnings += [f"{one.name}: {one.warning}" for one in found if one.warning]
        news = [f"{one.name}: {one.text}" for one in found if one.text]
        return Verdict({}, [*news, *(_noisy_maps(items, case) if found else ())], warnings)


def _noisy_maps(items: dict[str, Measurement], case: Case) -> Iterator[str]:
    """Yield a line for each map that is far from good, since the targets were for something else."""
    for name, item in items.items():
        is_map = item.view.form == "map" and name not in case.targets
        if is_map and (error := _relative_error(item)) > _NOISY:
            yield (
                f"{name}: its bins are good only to ± {error:.0%}; for a smooth map, go on with "
                f"--set measure.{name}.target_error=10%"
            )


def _with_more_particles(
    case: Case, worst: _Precision, lifetime: float | None, warnings: list[str]
) -> Verdict:
    """Return the verdict when `worst` misses its target: more particles, or a warning at the cap."""
    run, unit = case.run, case.run.batches * case.system.group
    affordable = int(min(BUDGET / cost_of_a_particle(case, lifetime), MAX_PARTICLES))
    most = run.most_particles or affordable // unit * unit
    known = math.isfinite(worst.needed)
    growth = min(_SAFETY * worst.needed, _MOST_GROWTH) if known else _BLIND_GROWTH
    if run.particles >= most:
        cap = "run.particles" if run.most_particles else "one core-hour"
        more = f"about {run.particles * worst.needed:.2g}" if known else "more"
        warning = (
            f"the target is not met: {worst.name} has {worst.text}, and the {run.particles:,} "
            f"particles are all that {cap} allows. It needs {more}; set run.particles to go on"
        )
        return Verdict({}, [], [*warnings, warning])
    particles = min(math.ceil(run.particles * growth / unit) * unit, most)
    news = f"{worst.name} holds the run up, as it has {worst.text}; going on to {particles:,} particles"
    in_all = min(max(_SAFETY * worst.needed, growth) if known else growth, most / run.particles)
    return Verdict({PARTICLES: particles}, [news], [], in_all - 1)


def _exits(items: dict[str, Measurement]) -> Measurement | None:
    return next((item for item in items.values() if item.table["kind"] == "exits"), None)


def _lifetime(items: dict[str, Measurement], case: Case) -> float | None:
    """Return the mean number of steps that a particle takes, if `exits` has measured it."""
    if (exits := _exits(items)) is None:
        return None
    surviving, exit_time = float(exits["survivors"]), np.nan_to_num(exits["mean_time_so_far"])
    return surviving * case.run.steps + (1 - surviving) * float(exit_time) / case.noise.dt


def _why_too_short(stored: Stored, items: dict[str, Measurement], case: Case) -> str | None:
    """Return the reason why the walks need more steps, or None if they are long enough."""
    if case.wall.absorbs:
        if case.keeps_end_positions:
            left = int(np.isfinite(stored.file["restart/positions"][:, 0]).sum())
        else:
            exits = _exits(items)
            left = round(float(exits["survivors"]) * case.run.particles) if exits else 0
        return f"{left:,} of the particles have not left yet" if left else None
    for item in items.values():
        if stationary.is_too_early(item) and (transient := stationary.transient(item)):
            return f"{item.name} is not stationary yet: {transient.reason}"
    return None


def _precision(item: Measurement, aim: float | str, case: Case) -> _Precision:
    """Compare a measurement with its target, which is a percentage or the error of an exponent."""
    if (part := share(aim)) is not None:
        error, target = _relative_error(item), float(part)
        text = f"± {error:.2%} for a target of {aim}" if math.isfinite(error) else "no error yet"
        return _Precision(item.name, error, target, text)
    detailed = fit_measurement(item)
    assert detailed
    fit, target = detailed.fit, float(aim)
    # A withheld exponent has an error all the same, and more particles do not always release it.
    error, (low, high) = float(np.linalg.norm(detailed.parts)), fit.range
    too_few = any(warning.startswith("too few particles") for warning in fit.warnings)
    if math.isnan(fit.exponent) and (not 3 * low <= high or (fit.withheld and not too_few)):
        reason = f"there is no exponent to aim at: {fit.withheld or fit.warnings[0]}"
        if aim == DEFAULT_TARGET and not case.run.most_particles:
            return _precision(item, DEFAULT_SHARE, case)._replace(warning=reason)
        return _Precision(item.name, 0.0, target, "", reason)
    if too_few or math.isnan(error):
        return _Precision(item.name, math.nan, target, "too few samples for an error")
    warning = ""
    if fit.systematic > target:
        warning = (
            f"the systematic error, {fit.systematic:.2g}, exceeds the target, and more particles "
            f"will hardly lower it; {_cure(case, detailed.biases)}"
        )
    text = f"{fit.symbol} = {fit.exponent:.4f} ± {error:.4f} for a target of {target:g}"
    return _Precision(item.name, error, target, text, warning)


def _cure(case: Case, biases: list[Bias]) -> str:
    """Return the advice that lowers the largest of a fit's systematic errors."""
    *of_range, of_tolerance = (bias.error for bias in biases)
    if of_tolerance > max(of_range):
        return "lower adaptive.tolerance"
    cure = outer_length(case, case.run.steps if math.isinf(case.domain.size) else math.inf)[1]
    return f"{cure}, or ask `rfbm-hpc exponent` for the limit of an infinite domain"


def _relative_error(item: Measurement) -> float:
    """Return the relative error of a measurement's main estimate.

    Of a curve it is that of the last point. Of a histogram it is the root mean square over the bins,
    each weighted by its share of the samples.
    """
    name = next(name for name in _MAIN_ESTIMATES if name in item.group)
    values, errors = np.abs(item.latest(name)), item.latest(f"{name}_error")
    seen = values > 0
    if not seen.any():
        return math.nan
    if name == "probability":
        return math.sqrt((errors[seen] ** 2 / values[seen]).sum() / values[seen].sum())
    return float(errors[seen][-1] / values[seen][-1])
