"""The fit of one stored measurement, with its errors and warnings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import ranges
from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.fitting import ranges
from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.power_law import PowerLaw
from rfbm_hpc.analysis.fitting.power_law import Series
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.measurement import distance_series
from rfbm_hpc.analysis.measurement import time_series
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.fitting.extrapolation import FEWEST_BATCHES
from rfbm_hpc.analysis.fitting.extrapolation import Examined
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.base import Law
from rfbm_hpc.measures.bins import lengths, parse_fit_range
from rfbm_hpc.measures.timing import step_number

from collections.abc import Iterable
from pathlib import Path

from rfbm_hpc.analysis.fitting.extrapolation import extrapolated
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored, opened

FitRange = Sequence[float | str]
_FEWEST_POINTS = 2
_NARROWEST = 3  # high / low


def examine(item: Measurement, fit_range: FitRange | None = None) -> Examined | None:
    """None for a measurement that has no power law to fit.

    The range is the one given, else the deck's, else the default. Of snapshots the last is fitted.
    """
    stored, case, law = item.stored, item.case, item.view.law
    asked = item.table.get("fit_range") if fit_range is None else _parsed(fit_range)
    if not law or (law.on_request and not asked) or (law.of_losses and not case.wall.absorbs):
        return None
    (first, last), against = item.window(item.last_row), "distance" if law.place else "time"
    if law.place:
        series = distance_series(item, law)
        given = asked and lengths("range", asked, case.domain.size)
        low, high, cure = (
            (given[0], given[1], "") if given else ranges.distance_range(case, law, last)
        )
        expected = theory.density_exponent(case, law.place, low, high, item.table.get("wall"))
        warnings = stationary.unsettled(item, first, last)
    else:
        series = time_series(item, law.sums)
        given = [step_number(e, case.run.steps) if isinstance(e, str) else e for e in asked or ()]
        begin, end, cure = (given[0], given[1], "") if given else ranges.step_range(case, law, last)
        low, high = begin * case.noise.dt, end * case.noise.dt
        reached = min(end, last)
        expected = theory.time_exponent(case, law, begin, reached)
        warnings = _time_warnings(item, law, reached)
    extra, more = stationary.plateau(item) if item.view.form == "spread" else ({}, [])
    warnings += more
    if fit_range is not None and not 0 <= low < high:
        raise InputError(
            f"the range of {item.name} is {low:g} to {high:g}; it must rise from 0 or more"
        )
    chosen = series.within(low, high)
    model = PowerLaw(chosen) if len(chosen) >= _FEWEST_POINTS else None
    exponent, parts, amplitude = (
        model.fitted() if model else (math.nan, np.full(1, np.nan), math.nan)
    )
    error, found = float(np.linalg.norm(parts)), math.isfinite(exponent)
    biases = ranges.biases(case, law, last, series, model) if model and found else []
    if not asked and high < _NARROWEST * low:
        span = f"runs only from {low:.3g} to {high:.3g}" if low < high else "is empty"
        warnings.append(f"no room for a fit: the default range {span}; {cure}")
    else:
        warnings += _data_warnings(chosen, against, low, high, error)
    warnings += stored.doubts
    if case.force.formula and not asked:
        warnings.append("the default range does not allow for force.formula; give a range")
    if stored.state != "complete":
        warnings.append(f"the run is only {stored.fraction:.0%} done")
    fit = Fit(
        file=str(stored.path),
        case=case.name,
        measure=item.name,
        kind=item.table["kind"],
        symbol=law.symbol,
        against=against,
        exponent=exponent,
        error=error,
        range=(low, high),
        theory=expected,
        amplitude=amplitude,
        range_shift=_range_shift(series, low, high, exponent),
        points=len(chosen),
        warnings=tuple(warnings),
        systematic=math.hypot(*(bias.error for bias in biases)) if biases else math.nan,
        values=item.swept,
        **extra,
    )
    return Examined(fit, series, parts, biases, stored.settings, case.domain.size)


def _parsed(fit_range: FitRange) -> tuple[float | str, ...]:
    try:
        return parse_fit_range(fit_range.tolist() if hasattr(fit_range, "tolist") else fit_range)
    except ValueError as error:
        raise InputError(f"the range {fit_range!r} {error}") from None


def _range_shift(series: Series, low: float, high: float, exponent: float) -> float:
    moved = ((low / 2, high), (low * 2, high), (low, high / 2), (low, high * 2))
    parts = (series.within(*ends) for ends in moved)
    shifts = [abs(PowerLaw(p).slope() - exponent) for p in parts if len(p) >= _FEWEST_POINTS]
    return max(filter(math.isfinite, shifts), default=math.nan)


def _time_warnings(item: Measurement, law: Law, last: float) -> list[str]:
    found, samples = [], item["samples"][item["step"] <= last]
    if last > (free := theory.last_free_step(item.case)):
        then = "falls exponentially" if law.of_losses else "leaves it"
        found.append(
            f"no power law: from about step {free:.2g} the far walls or the force are felt, and the "
            f"curve {then}; end the range before that"
        )
    if (
        item.case.wall.absorbs
        and item.stored.state == "complete"
        and (samples < item.case.run.particles).any()
    ):
        found.append("is over the survivors alone, who are no fair sample of the walks")
    return found


def _data_warnings(
    chosen: Series, against: str, low: float, high: float, error: float
) -> list[str]:
    what = "times" if against == "time" else "bins"
    if len(chosen) < _FEWEST_POINTS:
        return [
            f"fewer than two {what} with samples lie in {low:.3g} to {high:.3g}; widen the range"
        ]
    batches = int(chosen.samples.any(axis=1).sum())
    reached = np.count_nonzero(chosen.sums, axis=0)
    if (reached < batches / 2).any() or (batches > 1 and math.isnan(error)):
        return [
            f"too few particles reach the {what}: the emptiest has counts from {reached.min()} of "
            f"{batches} batches; run more particles, or move the range"
        ]
    if batches < FEWEST_BATCHES:
        return [f"an error needs {FEWEST_BATCHES} batches of particles, and there are {batches}"]
    return []



def fit_files(
    paths: Iterable[Path | Stored],
    measure: str | None = None,
    fit_range: FitRange | None = None,
    extrapolate: bool = False,
) -> list[Fit]:
    """Every fit of these results, or of one measurement in each that has it.

    A range given for all measurements is one of distances, unless a result has none to fit.
    """
    fits: list[Examined | None] = []
    names: dict[str, None] = {}
    for path in paths:
        with opened(path) as stored:
            names.update(dict.fromkeys(items := measurements(stored)))
            if measure is None:
                fits += _fit_all(items, fit_range)
            elif measure in items:
                fits.append(examine(items[measure], fit_range))
    if measure is not None and measure not in names:
        raise InputError(f"there is no measurement {measure!r}; choose from {', '.join(names)}")
    if measure is not None and not any(fits):
        raise InputError(
            f"{measure} has no power law to fit; see it with `plot`, or `export --format csv`. A "
            f"profile that ends at a wall has one, if a range is given"
        )
    found = [one for one in fits if one]
    return extrapolated(found) if extrapolate else [one.fit for one in found]


def _fit_all(items: dict[str, Measurement], fit_range: FitRange | None) -> list[Examined]:
    fits = {name: fit for name, item in items.items() if (fit := examine(item))}
    if fit_range is not None:
        for name in [name for name, one in fits.items() if one.fit.against == "distance"] or fits:
            fits[name] = examine(items[name], fit_range) or fits[name]
    return list(fits.values())
