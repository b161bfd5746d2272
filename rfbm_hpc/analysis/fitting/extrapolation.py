"""Takes the exponents of a sweep to the limit of infinite size and zero tolerance.

Cases that differ only in size or in tolerance form a set. Within it, the exponents are regressed on
the sizes of their corrections (see `ranges`), and the intercept is the limit.
"""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import FEWEST_BATCHES, Series
from rfbm_hpc.analysis.fitting.ranges import Bias
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.deck.sweep import leaves
from rfbm_hpc.errors import InputError

# The cases of a set may differ in how long and how finely the system is observed, and in the size
# of a step. These are the paths of those tables and keys.
_SAMPLING_KEYS = "window times average every batches edges bins range spacing fit_range"
_MAY_DIFFER = {("run",), ("adaptive",), ("noise", "method"), ("noise", "sigma")}
_MAY_DIFFER |= {("measure", key) for key in _SAMPLING_KEYS.split()}
_OTHER_POWERS = (0.75, 1.5)  # The systematic error covers these powers of a correction.
_LEAST_CHANGE = 1.1  # A correction must change by this factor to be extrapolated.


class DetailedFit(NamedTuple):
    """A fit, with what is needed to combine it with others and to draw its local slopes.

    Attributes
    ----------
    fit
        What users receive.
    series
        All the data, also outside the fitted range.
    parts
        Each batch's part of the statistical error, of shape (batch,).
    biases
        The parts of the systematic error.
    settings, size
        The stored deck, and the length or radius of its domain.
    """

    fit: Fit
    series: Series
    parts: np.ndarray
    biases: list[Bias]
    settings: dict[str, Any]
    size: float


def extrapolated(fits: Sequence[DetailedFit]) -> list[Fit]:
    """Return one `Fit` in the limit for each measurement and each set of cases."""
    sets: list[list[DetailedFit]] = []
    for one in fits:
        if (found := next((s for s in sets if _alike(s[0], one)), None)) is None:
            sets.append(found := [])
        found.append(one)
    if not any(_columns([one for one in members if one.biases])[0] for members in sets):
        raise InputError(
            "--extrapolate needs fits of cases that differ only in the domain's size, or in "
            "adaptive.tolerance; sweep one of those"
        )
    shared = [_shared([_physics(one) for one in members]) for members in sets]
    common = _shared(shared)
    return [
        _limit(members, {key: value for key, value in own.items() if key not in common})
        for members, own in zip(sets, shared, strict=True)
    ]


def _shared(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the items on which all rows agree."""
    return {key: value for key, value in rows[0].items() if all(r.get(key) == value for r in rows)}


def _physics(one: DetailedFit) -> dict[str, Any]:
    """Return the physical settings of a fit, which tell apart the sets that come from several decks."""
    return {".".join(path): value for path, value in _keys(one).items() if path[0] != "measure"}


def _alike(first: DetailedFit, second: DetailedFit) -> bool:
    """Return whether two fits belong to one set.

    Their domains must have the same shape, but may differ in size. The start and a cut may either be
    the same, or be scaled with the domain.
    """
    ours, theirs = (_keys(one) for one in (first, second))
    if first.fit.measure != second.fit.measure or ours.keys() != theirs.keys():
        return False
    scale = second.size / first.size if math.isfinite(first.size * second.size) else 1.0
    for path, value in ours.items():
        is_length = path[0] in ("domain", "start", "measure") and not path[-1].endswith("angle")
        a, b = _reals(value), _reals(theirs[path])
        if is_length and a and len(a) == len(b):
            if np.allclose(np.multiply(a, scale), b, rtol=1e-6, atol=0):
                continue
            if path[0] == "domain":
                return False
        if value != theirs[path]:
            return False
    return True


def _keys(one: DetailedFit) -> dict[tuple[str, ...], Any]:
    """Return the settings that must agree within a set, by their path in the deck."""
    tables = {**one.settings, "measure": one.settings["measure"][one.fit.measure]}
    return {
        path: value
        for path, value in leaves(tables)
        if _MAY_DIFFER.isdisjoint((path[:1], path[:2]))
    }


def _reals(value: Any) -> list[float]:
    """Return the floats in a setting, which may be a nested list."""
    if isinstance(value, list):
        return [real for part in value for real in _reals(part)]
    return [value] if isinstance(value, float) else []


def _columns(members: list[DetailedFit]) -> tuple[list[np.ndarray], list[int]]:
    """Return the columns of the regression, and the indices of the biases that the set does not vary.

    There is a column for the size and one for the tolerance, if that correction varies.
    """
    if len(members) < 2:
        return [], []
    terms = np.array([[bias.term for bias in one.biases] for one in members])
    varies = terms.max(axis=0) > _LEAST_CHANGE * terms.min(axis=0)
    # The biases come from the inner length, the outer length and the tolerance, in that order.
    of_size, of_tolerance = terms[:, :2] @ varies[:2], terms[:, 2] * varies[2]
    columns = [column / column.max() for column in (of_size, of_tolerance) if column.any()]
    return columns, list(np.flatnonzero(~varies))


def _weights(columns: list[np.ndarray], errors: np.ndarray) -> np.ndarray | None:
    """Return each exponent's weight in the regression's intercept, or None if that is not fixed."""
    design = np.column_stack([np.ones_like(errors), *columns]) / errors[:, None]
    if np.linalg.matrix_rank(design, 1e-6 * np.abs(design).max()) < design.shape[1]:
        return None
    return np.asarray(np.linalg.pinv(design)[0] / errors)


def _limit(members: list[DetailedFit], physics: dict[str, Any]) -> Fit:
    """Return the limit of one set. `physics` holds the settings that tell it from the other sets."""
    fits = [one.fit for one in members]
    usable = [one for one in members if 0 < one.fit.error < math.inf]
    values = _shared([fit.values for fit in fits]) or physics
    names = [(fit.case or "").split(",") for fit in fits]
    warnings = [f"in {fit.case or fit.file}, {line}" for fit in fits for line in fit.warnings]
    exponent = error = systematic = math.nan
    columns, unvaried = _columns(usable)
    errors = np.array([one.fit.error for one in usable])
    if not columns or (weights := _weights(columns, errors)) is None:
        warnings.append(
            "too few sizes or tolerances have a fit; it takes two, and three if both vary"
        )
    else:
        exponents = np.array([one.fit.exponent for one in usable])
        exponent, (error, groups) = float(weights @ exponents), _error(usable, weights)
        others = [
            _weights([column**power for column in columns], errors) for power in _OTHER_POWERS
        ]
        for column in columns:  # Also leave out the cases furthest from the limit.
            others.append(_weights(columns, np.where(column < 1, errors, 1e9)))
        choice = max(abs(other @ exponents - exponent) for other in others if other is not None)
        best = usable[int(weights.argmax())]
        systematic = math.hypot(choice, *(best.biases[place].error for place in unvaried))
        if groups < FEWEST_BATCHES:
            warnings.append("the cases have too few batches in common; give them one run.batches")
    return Fit(
        file=os.path.commonpath([os.path.relpath(fit.file) for fit in fits]) or ".",
        case=",".join(part for part in names[0] if all(part in name for name in names)) or None,
        exponent=exponent,
        error=error,
        systematic=systematic,
        range=(min(fit.range[0] for fit in fits), max(fit.range[1] for fit in fits)),
        theory=next((fit.theory for fit in fits if fit.theory is not None), None),
        amplitude=math.nan,
        range_shift=math.nan,
        points=len(usable),
        warnings=tuple(warnings),
        values=values,
        **{key: getattr(fits[0], key) for key in ("measure", "kind", "symbol", "against")},
    )


def _error(members: list[DetailedFit], weights: np.ndarray) -> tuple[float, int]:
    """Return the limit's statistical error, and the number of groups of batches that it comes from.

    A particle has the same noise in every case with one seed, so the jackknife leaves it out of all
    cases at once.
    """
    groups = math.gcd(*(len(one.parts) for one in members))
    parts = np.array([one.parts.reshape(-1, groups).sum(axis=0) for one in members])
    return float(np.linalg.norm(weights @ parts)) if groups > 1 else math.nan, groups
