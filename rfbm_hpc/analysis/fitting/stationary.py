"""Whether a run has reached its stationary state, and the plateau of the mean square if it has.

A walk starts far from its stationary state, and what is left of that start is the *transient*. It
is judged in two ways: from the settling time that the deck predicts, and from the measured mean
square. The prediction needs no data, but can be far too short, for instance in a shallow well.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import resetting
from rfbm_hpc.analysis.fitting.power_law import FEWEST_BATCHES, Series, jackknife
from rfbm_hpc.analysis.measurement import Measurement, time_series
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.model.formulas import parse_formulas

# A transient moves κ by about 0.01^(t/T) at time t, where T is the predicted settling time. That
# describes intervals at α = 0.8 to 1.7, from t = T/8 on, to within the errors of 1500 particles.
_LEFT_WHEN_SETTLED = 0.01
_LARGE = 0.1  # A transient above this is no small correction, however large the error is.
_VISIBLE, _CERTAIN = 2.5, 4  # A change of this many standard errors is visible, or certain.
_STEEPEST_PLATEAU = 0.2  # The data must rule out this relative rise in a doubling of the time.


class Transient(NamedTuple):
    """How much a window of steps is biased because the walk has not yet become stationary.

    Attributes
    ----------
    size
        Roughly how far it moves an exponent, or a relative density.
    reason
        The words that tell a user how it is known.
    steps_needed
        The length of a run whose second half is free of it.
    """

    size: float
    reason: str
    steps_needed: float

    def matters(self, error: float) -> bool:
        """Return whether it can move an estimate by more than this error, which may be NaN."""
        return not self.size <= np.minimum(error, _LARGE)

    @property
    def advice(self) -> str:
        # Two digits are shown, and they are rounded up.
        steps = min(self.steps_needed, 1e300)
        unit = 10.0 ** math.floor(math.log10(steps) - 1)
        steps = math.ceil(steps / unit) * unit
        shown = f"{steps:,.0f}" if steps < 1e15 else f"{steps:.2g}"
        return f"the run needs at least {shown} steps"


def transient(item: Measurement) -> Transient | None:
    """Return the transient in the last window of a histogram, or None if there is no sign of one."""
    first, last = item.window(item.last_row)
    settled = item.case.system.stationary_step
    if settled is None:
        settled = _arrival_step(item.case)
    if item.case.wall.absorbs:
        # Before the particles arrive, a window gains almost no samples near the wall, and after it
        # they have the power law. So only a window that ends too early is biased.
        first = max(first, last // 2)
    found = [_predicted(settled, first, last)]
    if may_settle(item.case) and not item.case.system.spreads_through_cells:
        found.append(_measured(item, max(first, settled), last))
    return max(filter(None, found), default=None)


def is_too_early(item: Measurement) -> bool:
    """Return whether a histogram's default window holds a transient of over 1% of the density.

    A window from step 0, as in a mask, is meant to hold the whole of each fibre, and so is never
    too early.
    """
    if "window" not in item.group.attrs or item.has_chosen_window or not item.window(0)[0]:
        return False
    found = may_settle(item.case) and transient(item)
    return bool(found and found.matters(0.01))


def may_settle(case: Case) -> bool:
    """Return whether a stationary state exists, or a formula or an interaction may give one."""
    if (resets := case.system.resets) and not resets.random:
        return False  # The density repeats itself instead.
    if case.system.interacts:
        return math.isfinite(case.domain.volume) and not case.wall.absorbs
    if case.force.formula and not case.wall.absorbs:
        return parse_formulas(case.force.formula, case.domain.ndim).timeless
    return case.system.crossover_steps is not None


def _arrival_step(case: Case) -> float:
    """Return the step by which a free walk has spread from its start to the nearest wall.

    This takes the place of the settling time on a half-line and between absorbing walls. They have
    no stationary state, but the density at a wall has its power law only after that time.
    """
    start, forced = case.start.position, case.force.varies or any(case.force.drift or ())
    if start is None or forced or not case.domain.has_walls:
        return 0.0
    depth = with_defaults(case.domain.geometry()).depth(start)
    return case.system.steps_to_cover(max(depth, 0))


def _predicted(settled: float, first: float, last: float) -> Transient | None:
    """Return the mean of the predicted transient over a window, if over 1% of it is too early."""
    if settled - first <= 0.01 * (last - first):
        return None
    steps = np.linspace(first, last, 257)
    return Transient(
        size=float(np.mean(_LEFT_WHEN_SETTLED ** (steps / settled))),
        reason=f"sampling starts at step {first:,.0f}, and the density takes about "
        f"{settled:.2g} to settle",
        steps_needed=2 * settled,
    )


def _measured(item: Measurement, first: float, last: float) -> Transient | None:
    """Return the change of the mean square between the halves of a window, if it is certain."""
    dt = item.case.noise.dt
    for moments in (other for other in item.others() if other.view.form == "spread"):
        squares = time_series(moments, "batch_sum_mean_square").within(first * dt, last * dt)
        if len(squares) < 2 or squares.batches < FEWEST_BATCHES:
            continue
        rise, error = _rise(squares, 0, len(squares) // 2)
        if abs(rise) > _CERTAIN * error:
            # The origin may be far from the particles, so the change is held against the variance.
            level, centre = _level(squares)[0], moments["mean"][moments.last_row]
            variance = max(level - centre @ centre, abs(rise) * level)
            reason = (
                f"the mean square changes by {math.expm1(rise):+.1%} ± {error:.1%} after step "
                f"{first:,.0f}"
            )
            return Transient(abs(rise) * level / variance, reason, 4 * last)
    return None


def plateau(item: Measurement) -> tuple[dict[str, Any], list[str]]:
    """Find the stationary mean square of a `moments` measurement.

    Returns
    -------
    fields
        The fields of a `Fit` that describe the plateau. There are none if the run has not shown
        that it has reached one.
    warnings
        Why there is no plateau although one is expected, and the steps that it needs.
    """
    case, dt = item.case, item.case.noise.dt
    if not may_settle(case) or case.system.spreads_through_cells:
        return {}, []
    last = item.window(item.last_row)[1]
    crossover, settled = case.system.crossover_steps or 0, case.system.stationary_step or 0
    squares = time_series(item, "batch_sum_mean_square").within(0, math.inf)
    needed = 4 * max(settled, crossover, last)
    if last < 2 * crossover:
        reason = f"the crossover takes about {crossover:.2g} steps, the run {last:,}"
        return _no_plateau(Transient(1, reason, needed))
    if squares.batches < 2:
        return {}, ["no plateau: it is found from the errors, and they need several batches"]
    start = _plateau_start(squares, min(max(3 * crossover, settled), last / 2) * dt)
    if start is None:
        if case.force.formula and math.isinf(case.domain.size):
            return {}, []  # Nothing says that this force confines the walk.
        reason = f"the mean square has not been seen to level off by step {last // 2:,}"
        return _no_plateau(Transient(1, reason, needed))
    level, error = _level(squares.within(start, math.inf))
    if (early := _predicted(settled, start / dt, last)) and early.matters(error / level):
        return _no_plateau(early._replace(steps_needed=needed))
    # The distance from the start relaxes slowly even where the density is stationary throughout.
    late = max(start, min(8 * crossover, last / 2) * dt)
    displacements = time_series(item, "batch_sum_displacement_square").within(late, math.inf)
    per_axis = math.sqrt(_level(displacements)[0] / case.domain.ndim)
    fields = {
        "plateau": level,
        "plateau_error": error,
        "plateau_start": start,
        "plateau_theory": resetting.plateau(case),
        "crossover_time": case.system.steps_to_cover(per_axis) * dt,
    }
    if math.isfinite(size := case.domain.size) and not case.domain.arbitrary_origin:
        fields.update(scaled_plateau=level / size**2, scaled_plateau_error=error / size**2)
    return fields, []


def _no_plateau(cause: Transient) -> tuple[dict[str, Any], list[str]]:
    return {}, [f"no plateau: {cause.reason}; {cause.advice}"]


def _plateau_start(squares: Series, earliest: float) -> float | None:
    """Return the first time from which the mean square is level, or None if it never is.

    A time t is judged by three means: A over t/4 to t/2, B over t/2 to t, and P from t to the end.
    It will do if they agree, and the times from t/4 on show no trend. It also does if the rise from
    B to P is so much smaller than that from A to B that all further rises, in a geometric series,
    stay within the errors. The search goes backwards from the middle of the run to `earliest`.

    Large errors can hide any rise, so the data must also rule out a steep one.
    """
    times, start, proven = squares.low, None, False
    latest = min(max(int(times.searchsorted(times[-1] / 2 * (1 - 1e-9))), 2), len(times) - 1)
    for at in range(latest, 1, -1):
        if times[at] < earliest * (1 - 1e-9) and at < latest:
            break
        # Where the times are sparse, A and B each get one of them.
        middle = max(min(int(times.searchsorted(times[at] / 2)), at - 1), 1)
        begin = min(int(times.searchsorted(times[at] / 4)), middle - 1)
        half = (begin + len(times)) // 2
        before, before_error = np.abs(_rise(squares, begin, middle, at))
        after, after_error = np.abs(_rise(squares, middle, at))
        trend, trend_error = np.abs(_rise(squares, begin, half))
        level, error = _level(squares.within(times[at], math.inf))
        agree = (
            before <= _VISIBLE * before_error
            and after <= _VISIBLE * after_error
            and trend <= _VISIBLE * trend_error
        )
        rise = after + after_error
        dies_out = (
            before > max(_CERTAIN * before_error, 2 * rise)
            and rise**2 / (before - rise) <= 2 * error / level
            and rise + after_error < _STEEPEST_PLATEAU
        )
        if agree or dies_out:
            start = float(times[at])
            doublings = np.log2(times[half:]).mean() - np.log2(times[begin:half]).mean()
            proven |= dies_out or trend + 2 * trend_error < _STEEPEST_PLATEAU * doublings
        elif start is not None or after > _CERTAIN * after_error:
            break
    return start if proven else None


def _level(series: Series) -> tuple[float, float]:
    """Return the mean over the times of a series, and its standard error."""
    return jackknife(lambda means: float(means.mean()), series.sums, series.samples)


def _rise(series: Series, first: int, split: int, stop: int | None = None) -> tuple[float, float]:
    """Return ln(later mean / earlier mean) and its error. The arguments are indices of times."""
    return jackknife(
        lambda means: float(np.log(means[split:stop].mean() / means[first:split].mean())),
        series.sums,
        series.samples,
    )
