"""The fits of whole results."""

from collections.abc import Iterable
from pathlib import Path

from rfbm_hpc.analysis.fitting.fits import Examined, FitRange, examine
from rfbm_hpc.analysis.fitting.limit import extrapolated
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.measurement import Measurement, measurements
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored, opened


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
