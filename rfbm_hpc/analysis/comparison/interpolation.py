"""The density between the cases of a sweep, as a polynomial in the swept keys for each cell."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

_DEGREE = 3
_FEWEST_NEIGHBOURS = 5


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
