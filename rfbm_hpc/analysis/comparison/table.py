"""How a table of values by structure depends on a density: value = b·density.

The factor b is fitted. The variance of a value is the sum of three parts: its own error, the
simulation's, and a scatter in proportion to its size. That scatter is the least that brings χ² down to
the degrees of freedom. It stands for all errors if the table gives none.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from rfbm_hpc.analysis.comparison.density import EVERY, LEFT_OUT
from rfbm_hpc.analysis.comparison.least_squares import Error, Fit, Model

_SMALLEST_SIZE = 0.1  # of the typical value; even a structure without fibres has some scatter
_LEAST_SCATTER = 1e-4


class TableModel(Model):
    """The model of a table. Its densities are in units of their mean over the structures.

    Parameters
    ----------
    values, errors
        Each structure's value and its error. An error is NaN where there is none.
    block
        The number of each structure's group of neighbours.

    Attributes
    ----------
    scatter
        The relative scatter that was found last.
    chance
        The probability of so large a χ² without that scatter.
    """

    passes = 3

    def __init__(self, values: np.ndarray, errors: np.ndarray, block: np.ndarray) -> None:
        self._scale = np.abs(values).mean()
        self._values, self._errors = values / self._scale, np.nan_to_num(errors) / self._scale
        self._smallest = _SMALLEST_SIZE * np.median(np.abs(self._values[values != 0]))
        self.block, self.even = block, np.ones((3, len(values)))
        self.bounds = self.even_bounds = np.array([[0.0], [100.0]])
        self._weights, self.observed = np.ones(len(values)), self._values
        self.scatter, self.chance, self._freedom = 0.0, 1.0, math.inf

    def predict(self, parameters: np.ndarray, densities: np.ndarray) -> np.ndarray:
        return np.asarray(parameters[0] * self._weights * densities)

    def first_guess(self, density: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        column = self._weights * density[0]
        return np.clip([column @ self.observed / (column @ column)], *self.bounds)

    def fitted(self, fit: Fit) -> np.ndarray:
        """Return the values that a fit predicts."""
        return np.asarray(self._scale * (self._values - fit.residuals[0] / self._weights))

    def learn_scatter(self, fit: Fit) -> None:
        predicted = fit.predicted(EVERY) / self._weights
        known, left_out = self._errors**2, predicted[LEFT_OUT]
        if len(left_out):
            known = known + (len(left_out) - 1) * left_out.var(axis=0)
        squares, sizes = (self._values - predicted[0]) ** 2, predicted[0] ** 2 + self._smallest**2
        freedom = max(len(squares) - len(fit.point), 1)

        def surplus(scatter: float) -> float:
            return float((squares / (known + scatter**2 * sizes)).sum() - freedom)

        most = 2 * math.sqrt((squares / sizes).sum() / freedom)
        needed = surplus(_LEAST_SCATTER) > 0
        self.scatter = brentq(surplus, _LEAST_SCATTER, most) if needed else 0.0
        self.chance = float(chdtrc(freedom, surplus(_LEAST_SCATTER) + freedom))
        variances = known + max(self.scatter, _LEAST_SCATTER) ** 2 * sizes
        self._weights = variances**-0.5
        self.observed = self._values * self._weights
        # Only the share of the variances that the table does not state is uncertain.
        estimated = np.mean(1 - self._errors**2 / variances)
        self._freedom = freedom / max(estimated, 1e-3) ** 2

    def error_of_sum(self, weights: np.ndarray, terms: np.ndarray) -> Error:
        """Return the error for independent values, or that from groups of neighbours if it is larger."""
        independent = Error(float(np.linalg.norm(weights)), self._freedom)
        grouped = super().error_of_sum(weights, terms)
        if grouped.size <= independent.size:
            return independent
        surplus = math.sqrt(grouped.size**2 - independent.size**2)
        return Error.together(independent, Error(surplus, grouped.freedom))
