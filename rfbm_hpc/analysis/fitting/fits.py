"""Fits the power law of each stored measurement, and decides whether the exponent can be trusted.

An exponent that the defaults would give wrongly is *withheld*: it is NaN, and the fit's `withheld`
says why. If the user chose the range or the window that is at fault, the exponent is given, with
the same reason as a warning.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import ranges, stationary, theory
from rfbm_hpc.analysis.fitting.extrapolation import DetailedFit, extrapolated
from rfbm_hpc.analysis.fitting.power_law import FEWEST_BATCHES, PowerLaw, Series
from rfbm_hpc.analysis.fitting.record import Fit, Fits
from rfbm_hpc.analysis.fitting.solved import solved_fit
from rfbm_hpc.analysis.measurement import Measurement, distance_series, measurements, time_series
from rfbm_hpc.analysis.sweeps import order_of_value
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.base import Law
from rfbm_hpc.measures.bins import lengths, parse_fit_range
from rfbm_hpc.measures.timing import step_number
from rfbm_hpc.store.result import load_measure
from rfbm_hpc.store.stored import Stored, opened

FitRange = Sequence[float | str]
_FEWEST_POINTS = 2
_NARROWEST = 3  # the least ratio of the ends of a useful range
_FEW_BATCHES = f"an error needs {FEWEST_BATCHES} batches of particles, and there are {{}}"


class _Doubt(NamedTuple):
    """A warning about a fit, and whether the exponent is withheld because of it."""

    text: str
    withholds: bool = False


def fit_files(
    paths: Iterable[Path | Stored],
    measure: str | None = None,
    fit_range: FitRange | None = None,
    extrapolate: bool = False,
) -> Fits:
    """Fit the power laws of some results, and summarise their exits.

    The cases of a sweep come in order of value. Within a result, the fit that answers its main
    question comes first.

    Parameters
    ----------
    paths
        Result files, or results that are open already.
    measure
        The name of the only measurement to fit. By default all that have a power law are fitted.
    fit_range
        The low and high end of the range. Without `measure` it holds distances and applies to the
        densities. In a result that has no density to fit, it holds steps.
    extrapolate
        Whether to return the limits over sizes and tolerances instead of the single fits.
    """
    fits: list[DetailedFit | None] = []
    solved: list[Fit] = []  # The solver's exponents have no range, and are at the limit already.
    exits: list[Fit] = []
    leading: set[tuple[str, str]] = set()
    files: list[str] = []
    names: dict[str, None] = {}
    for path in paths:
        with opened(path) as stored:
            names.update(dict.fromkeys(items := measurements(stored)))
            chosen = [item for name, item in items.items() if measure in (None, name)]
            exits += [_exits(item) for item in chosen if item.view.form == "exits"]
            leading |= {(str(stored.path), item.name) for item in chosen if _is_main_answer(item)}
            files.append(str(stored.path))
            if "exponent" in stored.settings:
                if fit_range is not None:
                    raise InputError(
                        f"{stored.path} is of the exponent solver, so it takes no range"
                    )
                solved += map(solved_fit, chosen)
            elif measure is None:
                fits += _fit_all(items, fit_range)
            elif measure in items:
                fits.append(fit_measurement(items[measure], fit_range))
    if measure is not None and measure not in names:
        raise InputError(f"there is no measurement {measure!r}; choose from {', '.join(names)}")
    if measure is not None and not (solved or exits or any(fits)):
        raise InputError(
            f"{measure} has no power law to fit; see it with `plot`, or `export --format csv`. A "
            f"profile that ends at a wall has one, if a range is given"
        )
    found = [one for one in fits if one]
    if extrapolate and (found or not solved):
        return _in_order_of_value(extrapolated(found) + solved)
    every = [one.fit for one in found] + solved + exits
    every.sort(key=lambda fit: (files.index(fit.file), (fit.file, fit.measure) not in leading))
    return _in_order_of_value(every)


def _in_order_of_value(fits: list[Fit]) -> Fits:
    return Fits(fits[at] for at in order_of_value([(Path(fit.file), fit.values) for fit in fits]))


def _is_main_answer(item: Measurement) -> bool:
    """Return whether this is the radial density at a tip, or the exits from a finite domain."""
    place = item.view.law and item.view.law.place
    at_tip = bool(place and place.half_angle) and item.view.along == "radius"
    return at_tip or (item.view.form == "exits" and math.isfinite(item.case.domain.size))


def _exits(item: Measurement) -> Fit:
    """Return the shares and mean times of `exits`, as a fit that has no exponent."""
    data, stored = load_measure(item.stored, item.name), item.stored
    times = [f"mean_time{part}{end}" for part in ("", "_so_far") for end in ("", "_error")]
    totals: Any = {name: float(data[name]) for name in (*times, "survivors", "survivors_error")}
    walls = {
        str(wall): {name: float(data[name][at]) for name in ("share", "share_error")}
        | {name: float(data[f"wall_{name}"][at]) for name in times}
        for at, wall in enumerate(data["wall"].values)
        if data["share"][at] > 0
    }
    withheld = ""
    if math.isnan(totals["mean_time"]):
        withheld = (
            f"{100 * totals['survivors']:.3g}% of the particles have not left, so the mean time is "
            f"only a lower bound; run more steps, if all can leave"
        )
    batches = np.count_nonzero(item["batch_samples"])
    few = _FEW_BATCHES.format(batches) if batches < FEWEST_BATCHES else ""
    return Fit(
        file=str(stored.path),
        case=item.case.name,
        measure=item.name,
        kind=item.table["kind"],
        symbol="",
        against="time",
        exponent=math.nan,
        error=math.nan,
        range=(math.nan, math.nan),
        theory=None,
        amplitude=math.nan,
        range_shift=math.nan,
        points=0,
        warnings=tuple(filter(None, [withheld, few, *_run_warnings(stored)])),
        withheld=withheld,
        values=item.swept,
        walls=walls,
        mean_time_theory=theory.normal_mean_time(item.case),
        **totals,
    )


def _run_warnings(stored: Stored) -> Iterator[str]:
    """Yield the warnings that apply to every fit of a result."""
    yield from stored.doubts
    if stored.state != "complete":
        yield f"the run is only {stored.fraction:.0%} done"


def _fit_all(items: dict[str, Measurement], fit_range: FitRange | None) -> list[DetailedFit]:
    """Fit every power law of a result.

    A user's range applies to the densities. Only if there are none does it apply to the other fits.
    """
    fits = {name: fit for name, item in items.items() if (fit := fit_measurement(item))}
    if fit_range is not None:
        for name in [name for name, one in fits.items() if one.fit.against == "distance"] or fits:
            fits[name] = fit_measurement(items[name], fit_range) or fits[name]
    return list(fits.values())


def fit_measurement(item: Measurement, fit_range: FitRange | None = None) -> DetailedFit | None:
    """Fit one measurement, or return None if it has no power law.

    Parameters
    ----------
    item
        The measurement. Of snapshots, the last one that has samples is fitted.
    fit_range
        Distances or steps. By default it is the deck's `fit_range`, or else that of `ranges`.
    """
    case, law = item.case, item.view.law
    asked = item.table.get("fit_range") if fit_range is None else _parsed(fit_range)
    if not law or (law.on_request and not asked) or (law.of_losses and not case.wall.absorbs):
        return None
    last = item.window(item.last_row)[1]
    series, span, expected = (_against_distance if law.place else _against_time)(item, law, asked)
    low, high = span.low, span.high
    if fit_range is not None and not 0 <= low < high:
        raise InputError(
            f"the range of {item.name} is {low:g} to {high:g}; it must rise from 0 or more"
        )
    chosen = series.within(low, high)
    exponent, parts, amplitude, biases = math.nan, np.full(1, np.nan), math.nan, []
    if len(chosen) >= _FEWEST_POINTS:
        exponent, parts, amplitude = (model := PowerLaw(chosen)).fitted()
        biases = ranges.biases(case, law, last, series, model) if math.isfinite(exponent) else []
    plateau, no_plateau = stationary.plateau(item) if item.view.form == "spread" else ({}, [])
    fit = Fit(
        file=str(item.stored.path),
        case=case.name,
        measure=item.name,
        kind=item.table["kind"],
        symbol=law.symbol,
        against="distance" if law.place else "time",
        exponent=exponent,
        error=float(np.linalg.norm(parts)),
        range=(low, high),
        theory=expected,
        amplitude=amplitude,
        range_shift=_range_shift(series, low, high, exponent),
        points=len(chosen),
        warnings=(),
        systematic=math.hypot(*(bias.error for bias in biases)) if biases else math.nan,
        values=item.swept,
        **plateau,
    )
    doubts = [
        *(_density_doubts(item, fit) if law.place else _time_doubts(item, law, fit, not asked)),
        *map(_Doubt, no_plateau),
        *_range_doubts(item, fit, chosen, span.cure, not asked),
        *map(_Doubt, _run_warnings(item.stored)),
    ]
    fit = dataclasses.replace(fit, warnings=tuple(doubt.text for doubt in doubts))
    reasons = [doubt.text for doubt in doubts if doubt.withholds]
    if reasons and math.isfinite(exponent):
        fit = fit.withholding(reasons[0])
    return DetailedFit(fit, series, parts, biases, item.stored.settings, case.domain.size)


def _parsed(fit_range: FitRange) -> tuple[float | str, ...]:
    try:
        return parse_fit_range(fit_range.tolist() if hasattr(fit_range, "tolist") else fit_range)
    except ValueError as error:
        raise InputError(f"the range {fit_range!r} {error}") from None


def _against_distance(
    item: Measurement, law: Law, asked: FitRange | None
) -> tuple[Series, ranges.Span, float | None]:
    """Return the density, the range of distances to fit, and the exponent that theory expects."""
    assert law.place
    case = item.case
    if asked:
        low, high = lengths("range", tuple(asked), case.domain.size)
        span = ranges.Span(low, high, "")
    else:
        span = ranges.distance_range(case, law, item.window(item.last_row)[1])
    expected = theory.density_exponent(case, law.place, span.low, span.high, item.table.get("wall"))
    return distance_series(item, law), span, expected


def _against_time(
    item: Measurement, law: Law, asked: FitRange | None
) -> tuple[Series, ranges.Span, float | None]:
    """Return the curve, the range of times to fit, and the exponent that theory expects."""
    case, last = item.case, item.window(item.last_row)[1]
    if asked:
        begin, end = (step_number(e, case.run.steps) if isinstance(e, str) else e for e in asked)
        cure = ""
    else:
        begin, end, cure = ranges.step_range(case, law, last)
    span = ranges.Span(begin * case.noise.dt, end * case.noise.dt, cure)
    return time_series(item, law.sums), span, theory.time_exponent(case, law, begin, min(end, last))


def _range_shift(series: Series, low: float, high: float, exponent: float) -> float:
    """Return the most that the exponent moves if one end of the range is halved or doubled."""
    moved = ((low / 2, high), (low * 2, high), (low, high / 2), (low, high * 2))
    parts = (series.within(*ends) for ends in moved)
    shifts = [abs(PowerLaw(p).slope() - exponent) for p in parts if len(p) >= _FEWEST_POINTS]
    return max(filter(math.isfinite, shifts), default=math.nan)


def _density_doubts(item: Measurement, fit: Fit) -> Iterator[_Doubt]:
    # The transient swells the systematic error too, so it is held against the statistical one.
    if transient := stationary.transient(item):
        first, last = item.window(item.last_row)
        cure = transient.advice
        if 2 * first + 1 < last and not item.case.wall.absorbs:
            cure += ', with window = ["50%", "100%"]'
        yield _Doubt(
            f"not stationary yet: {transient.reason}; {cure}, or a smaller domain",
            transient.matters(fit.error) and not item.has_chosen_window,
        )


def _time_doubts(item: Measurement, law: Law, fit: Fit, by_default: bool) -> Iterator[_Doubt]:
    case = item.case
    last = min(fit.range[1] / case.noise.dt * (1 + 1e-9), item.window(item.last_row)[1])
    if last > (free := theory.last_free_step(case, fit.range[0] / case.noise.dt)):
        then = "falls exponentially" if law.of_losses else "leaves it"
        felt = "the resets" if case.system.resets else "the far walls or the force"
        yield _Doubt(
            f"no power law: from about step {free:.2g} {felt} are felt, and the "
            f"curve {then}; end the range before that",
            by_default,
        )
    if case.wall.absorbs and not law.of_losses:
        yield from _survivor_doubts(item, fit, last, by_default)


def _survivor_doubts(
    item: Measurement, fit: Fit, last_step: float, by_default: bool
) -> Iterator[_Doubt]:
    """Yield a warning if particles were absorbed within the range, since survivors bias a mean."""
    steps, samples = (item[key][item["step"] <= last_step] for key in ("step", "samples"))
    complete = item.stored.state == "complete"
    # An unfinished run has not begun all its particles. Those that are still on their way cannot be
    # told from the absorbed ones.
    begun = item.case.run.particles if complete else samples.max(initial=0)
    if not samples.size or samples[-1] == begun:
        return
    lost = 1 - samples[-1] / begun
    # Removing a share of the walks changes a mean by up to about that share, and so a slope by
    # that share over the width of the range in ln t.
    width = math.log(max(steps[-1] * item.case.noise.dt / max(fit.range[0], 1e-300), math.e))
    withholds = by_default and not lost / width <= fit.combined_error
    fate = "were absorbed by" if complete else "were absorbed, or have not yet reached"
    advice = "; give a range to fit them anyway" if withholds else ""
    yield _Doubt(
        f"is over the survivors alone, who are no fair sample of the walks: {lost:.1%} {fate} the "
        f"end of the range{advice}",
        withholds,
    )


def _range_doubts(
    item: Measurement, fit: Fit, chosen: Series, cure: str, by_default: bool
) -> Iterator[_Doubt]:
    (low, high), what = fit.range, "times" if fit.against == "time" else "bins"
    reached = np.count_nonzero(chosen.sums, axis=0)
    if by_default and high < _NARROWEST * low:
        # The systematic error covers a narrow range, as long as it can be estimated.
        span = f"runs only from {low:.3g} to {high:.3g}" if low < high else "is empty"
        text = f"no room for a fit: the default range {span}; {cure}"
        yield _Doubt(text, math.isnan(fit.systematic))
    elif len(chosen) < _FEWEST_POINTS:
        yield _Doubt(
            f"fewer than two {what} with samples lie in {low:.3g} to {high:.3g}; widen the range"
        )
    elif (reached < chosen.batches / 2).any() or (chosen.batches > 1 and math.isnan(fit.error)):
        # The errors then come out too small in just those runs that were lucky.
        yield _Doubt(
            f"too few particles reach the {what}: the emptiest has counts from {reached.min()} of "
            f"{chosen.batches} batches; run more particles, or give a range",
            by_default,
        )
    elif chosen.batches < FEWEST_BATCHES:
        yield _Doubt(_FEW_BATCHES.format(chosen.batches))
    if not by_default:
        return
    if item.case.force.formula:
        yield _Doubt("the default range does not allow for force.formula; give a range", True)
    if item.case.system.interacts and fit.theory is None:
        yield _Doubt("no power law is known here with [interaction]; give a range", True)
    if item.case.system.resets and fit.against == "distance":
        yield _Doubt("no power law is known here with [reset]; give a range", True)
