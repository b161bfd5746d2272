"""Ranks the cases of a sweep against data, and finds each key's best value with an interval.

Numeric keys are fitted together, with the density interpolated between the cases. That is done for
each combination of the other keys, such as the wall's rule. An interval covers those of all the
combinations that the data do not rule out.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rfbm_hpc.analysis.comparison.density import LEFT_OUT
from rfbm_hpc.analysis.comparison.least_squares import Fit, Model, fit_case, fit_null

_DEGREE = 3  # of the polynomial in each key that interpolates between the cases
_FEWEST_NEIGHBOURS = 5
_NOT_INTERPOLATED = ("run.seed", "run.particles", "run.batches")  # They change only the noise.
# A fit beats the null model if its gain in S exceeds this share of the gain's 95% margin, which is
# about 1.5 errors. A parameter that is z errors away from the null model's gains z/2 errors in S, so
# this demands z = 3. The usual z = 2 is too little, since the fit can choose among many cases.
_MARGIN_AGAINST_NULL = 0.75


@dataclass(frozen=True)
class Scale:
    """The values of a numeric key, in order, and whether they are interpolated in their logarithm."""

    values: tuple[float, ...]
    is_log: bool

    @classmethod
    def of(cls, column: Sequence[float]) -> Self:
        """Choose the logarithm if the values span a factor of four, and it spaces them more evenly."""
        values = np.unique(np.array(column, float))
        if not (len(values) > 2 and 0 < 4 * values[0] <= values[-1]):
            return cls(tuple(values.tolist()), False)
        plain, log = (
            gaps.max() / gaps.min() for gaps in (np.diff(values), np.diff(np.log(values)))
        )
        return cls(tuple(values.tolist()), bool(log < plain))

    def coordinate(self, value: float) -> float:
        return math.log(value) if self.is_log else float(value)

    def value(self, coordinate: float) -> float:
        return math.exp(coordinate) if self.is_log else float(coordinate)


def neighbours(places: np.ndarray, centre: int) -> np.ndarray:
    """Return the numbers of the cases around one, given the coordinates of all by (case, key).

    Along each key, the neighbours take up the nearer half of its values, but at least five values.
    """
    near = np.ones(len(places), bool)
    for column in places.T:
        values = np.unique(column)
        count = min(max(_FEWEST_NEIGHBOURS, math.ceil(len(values) / 2)), len(values))
        first = np.clip(values.searchsorted(column[centre]) - count // 2, 0, len(values) - count)
        near &= np.isin(column, values[first : first + count])
    return np.flatnonzero(near)


class Polynomial:
    """A family of densities, fitted to cases by least squares. Call it as a `Family`.

    Where there are more cases than terms, the fit averages their noise.

    Parameters
    ----------
    places
        The coordinates of the cases, of shape (case, key).
    densities
        The versions of each case's density.
    degrees
        The degree in each key. By default it is 3, or less if the cases are too few for that.
    """

    def __init__(
        self, places: np.ndarray, densities: list[np.ndarray], degrees: list[int] | None = None
    ) -> None:
        self._places, self._densities = places, densities
        low, high = places.min(axis=0), places.max(axis=0)
        self.bounds = np.array([low, np.where(high > low, high, low + 1)])
        self.degrees = degrees or [min(len(set(column)) - 1, _DEGREE) for column in places.T]
        while not self._is_determined(self.degrees):  # Some combinations of the keys were not run.
            self.degrees[np.argmax(self.degrees)] -= 1
        self._solver = np.linalg.pinv(self._terms(places, self.degrees))
        self._last: tuple[object, np.ndarray] | None = None

    def _terms(self, places: np.ndarray, degrees: list[int]) -> np.ndarray:
        """Return the monomials at these places, by (place, term), with each key scaled to [−1, 1]."""
        scaled = (2 * places - self.bounds.sum(axis=0)) / np.ptp(self.bounds, axis=0)
        powers = np.array(list(itertools.product(*(range(degree + 1) for degree in degrees))))
        return np.asarray((scaled[:, np.newaxis] ** powers).prod(axis=2))

    def _is_determined(self, degrees: list[int]) -> bool:
        """Return whether the cases determine all coefficients of a polynomial of these degrees."""
        count = math.prod(degree + 1 for degree in degrees)
        enough = count <= len(self._places)
        return enough and np.linalg.matrix_rank(self._terms(self._places, degrees)) == count

    def __call__(self, keys: tuple[float, ...], which: slice) -> np.ndarray:
        if not (self._last and self._last[0] == (keys, which)):
            weights = self._terms(np.array([keys]), self.degrees)[0] @ self._solver
            found = np.zeros(self._densities[0][which].shape)
            for weight, density in zip(weights, self._densities, strict=True):
                found += np.multiply(weight, density[which], dtype=float)
            self._last = (keys, which), found
        return self._last[1]

    def rivals(self, keys: tuple[float, ...]) -> list["Polynomial"]:
        """Return another polynomial for each key, to estimate the error of interpolating at `keys`.

        The rival has one degree more in that key. If the cases are too few for that, the rival is
        fitted without the key's farthest value, which usually leaves it one degree less.
        """
        found = []
        for key, column in enumerate(self._places.T):
            more = [degree + (at == key) for at, degree in enumerate(self.degrees)]
            if self._is_determined(more):
                found.append(Polynomial(self._places, self._densities, more))
            elif len(set(column)) > 2:
                kept = np.flatnonzero(column != column[np.abs(column - keys[key]).argmax()])
                found.append(Polynomial(self._places[kept], [self._densities[i] for i in kept]))
        return found


class Candidate(NamedTuple):
    """The best fit among the cases that agree in all keys that are not interpolated."""

    cases: list[int]
    fit: Fit


@dataclass
class Ranking:
    """What the data say about a sweep.

    Attributes
    ----------
    null, fits
        The fit of an even density, and of each case.
    order
        The numbers of the cases, with the best first.
    overall
        The best fit, which may lie between the cases.
    beats_null
        Whether that is significantly better than `null`.
    scales
        The keys that were interpolated.
    best
        For each key, what `Comparison.best` holds.
    """

    null: Fit
    fits: list[Fit]
    order: list[int]
    overall: Fit
    beats_null: bool
    scales: dict[str, Scale]
    best: dict[str, dict[str, Any]]


def rank(
    model: Model, densities: list[np.ndarray], columns: dict[str, list[Any]], free: list[str]
) -> Ranking:
    """Fit each case of a sweep, and then the values of its keys.

    Parameters
    ----------
    model
        The data, and how they depend on a density.
    densities
        The versions of each case's density.
    columns
        Each swept key's value in each case.
    free
        The keys that vary independently. The other keys change only together with those.
    """
    scales = {key: Scale.of(columns[key]) for key in free if _is_numeric(key, columns[key])}
    places = np.array([[s.coordinate(v) for v in columns[k]] for k, s in scales.items()])
    places = places.reshape(len(scales), len(densities)).T
    combinations = defaultdict(list)
    for case in range(len(densities)):
        combinations[tuple(columns[key][case] for key in free if key not in scales)].append(case)

    overall = fit_case(model, densities[len(densities) // 2], None)
    for _ in range(model.passes):
        model.learn_scatter(overall)
        null = fit_null(model, overall.parameters)
        fits = [fit_case(model, density, null, overall.parameters) for density in densities]
        candidates = [_candidate(own, fits, densities, places) for own in combinations.values()]
        candidates.sort(key=lambda candidate: candidate.fit.squares)
        overall = candidates[0].fit

    beats_null = _is_worse(null, overall, _MARGIN_AGAINST_NULL)
    plausible = [one for one in candidates if not _is_worse(one.fit, overall, 1)]
    order = sorted(range(len(fits)), key=lambda case: fits[case].squares)
    best, obstacle = {}, _obstacle(overall, beats_null, len(densities[0][LEFT_OUT]) > 0)
    for key, column in columns.items():
        if len(set(column)) < 2:
            found = _verdict("undecided", "the sweep has only one value of it")
        elif key in scales:
            index = list(scales).index(key)
            ends = [end for one in plausible for end in _points_to_cover(one, index, fits, places)]
            found = _verdict_on_number(scales[key], overall.keys[index], min(ends), max(ends))
        elif key in free:
            found = _verdict_on_choice(
                list(dict.fromkeys(column[one.cases[0]] for one in plausible))
            )
        else:
            reason = f"it only goes along with {' and '.join(free)}; sweep it on its own"
            found = _verdict("undecided", reason)
        if obstacle and found["verdict"] == "edge":  # A wider sweep may still do better.
            found = _verdict("edge", f"{obstacle}. Also, {found['reason']}")
        elif obstacle:
            found = _verdict("undecided", obstacle)
        best[key] = found
    return Ranking(null, fits, order, overall, beats_null, scales, best)


def _is_numeric(key: str, column: list[Any]) -> bool:
    numbers = all(type(value) in (int, float) and math.isfinite(value) for value in column)
    return numbers and key not in _NOT_INTERPOLATED and len(set(column)) > 1


def _is_worse(fit: Fit, best: Fit, share_of_margin: float) -> bool:
    """Return whether `fit` matches the data significantly worse than `best` does.

    The difference between their sums of squares must exceed `share_of_margin` times the half width
    of that difference's 95% interval.
    """
    excess, error = fit.excess_over(best)
    return excess > share_of_margin * error.margin + best.model.negligible


def _candidate(
    cases: list[int], fits: list[Fit], densities: list[np.ndarray], places: np.ndarray
) -> Candidate:
    """Fit the numeric keys among some cases, starting from the best of them."""
    first = min(cases, key=lambda case: fits[case].squares)
    if not places.shape[1]:
        return Candidate(cases, fits[first])
    near = [cases[i] for i in neighbours(places[cases], cases.index(first))]
    family = Polynomial(places[near], [densities[case] for case in near])
    start = np.append(places[first], fits[first].parameters)
    bounds = np.hstack([family.bounds, fits[first].bounds])
    fit = Fit(fits[first].model, family, start, bounds, fits[first].null)
    return Candidate(cases, fit.minimised())


def _points_to_cover(
    candidate: Candidate, index: int, fits: list[Fit], places: np.ndarray
) -> list[float]:
    """Return coordinates that the interval of the numeric key with this index must cover."""
    fit, family = candidate.fit, candidate.fit.family
    assert isinstance(family, Polynomial)
    if not family.degrees[index]:
        return [-math.inf, math.inf]
    *ends, squares = fit.interval(index, family.rivals(fit.keys))
    # S may have another minimum, far from the first.
    return [
        *ends,
        *(places[case, index] for case in candidate.cases if fits[case].squares < squares),
    ]


def _obstacle(overall: Fit, beats_null: bool, has_batches: bool) -> str | None:
    """Return the reason why no key can be fitted, if there is one."""
    if not has_batches:
        return (
            "the runs have one batch, so their noise is unknown; set the measurement's batches = 8"
        )
    if not beats_null:
        return "no case fits clearly better than an even density, so the data cannot choose"
    if overall.is_too_noisy:
        return "the runs are too noisy to tell the cases apart; run more particles, or use larger cells"
    return None


def _verdict(verdict: str, reason: str | None, **known: Any) -> dict[str, Any]:
    """Return one key's entry in `Comparison.best`."""
    return {"value": None, "low": None, "high": None, **known, "verdict": verdict, "reason": reason}


def _verdict_on_choice(plausible: list[Any]) -> dict[str, Any]:
    """Return the verdict on a key that is not interpolated, from its values that are not ruled out."""
    if len(plausible) == 1:
        return _verdict("found", None, value=plausible[0], plausible=plausible)
    reason = f"the data cannot tell {', '.join(map(str, plausible))} apart"
    return _verdict("undecided", reason, plausible=plausible)


def _verdict_on_number(scale: Scale, found: float, low: float, high: float) -> dict[str, Any]:
    """Return the verdict on a numeric key, from the coordinates of its best value and its interval."""
    swept = [scale.coordinate(value) for value in scale.values]
    first, last = swept[0], swept[-1]
    if low <= first and last <= high:
        span = f"{scale.values[0]:g} to {scale.values[-1]:g}"
        return _verdict("undecided", f"the data cannot tell the cases from {span} apart")
    if len(swept) == 2:
        better = scale.values[1 if last - found < found - first else 0]
        reason = (
            f"{better:g} is the better of two values, so it is at the edge of the sweep; add more"
        )
        return _verdict("edge", reason)
    if min(found - first, last - found) < 1e-9 * (last - first):
        side, end = ("below", 0) if found - first < last - found else ("above", -1)
        bound = {"high": scale.value(high)} if side == "below" else {"low": scale.value(low)}
        reason = (
            f"the best fit is at the edge of the sweep; add values {side} {scale.values[end]:g}"
        )
        return _verdict("edge", reason, **bound)
    # The sweep says little about values that lie more than one of its steps beyond it.
    ends = {"low": low} if low >= 2 * first - swept[1] else {}
    ends |= {"high": high} if high <= 2 * last - swept[-2] else {}
    known = {name: scale.value(at) for name, at in {"value": found, **ends}.items()}
    if first < low and high < last:
        return _verdict("found", None, **known)
    side = f"below {scale.values[0]:g}" if low <= first else f"above {scale.values[-1]:g}"
    return _verdict(
        "found", f"its interval reaches the edge of the sweep; add values {side}", **known
    )
