"""Fits a power law to sums that are kept by batch, with errors from a jackknife over the batches.

One particle visits many bins, so the errors of the bins are correlated. Batches hold different
particles and are independent. The whole fit is therefore repeated without each batch in turn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

FEWEST_BATCHES = 8  # for an error that can be trusted
_STEEPEST = 20.0  # No exponent is sought beyond ± this.
_SLACK = 1 + 1e-9  # so that rounding does not drop a bin that ends on the range


def jackknife(
    estimate: Callable[[np.ndarray], float], sums: np.ndarray, samples: np.ndarray
) -> tuple[float, float]:
    """Return an estimate and its standard error. The arguments are those of `error_parts`."""
    value, parts = error_parts(estimate, sums, samples)
    return value, float(np.linalg.norm(parts))


def error_parts(
    estimate: Callable[[np.ndarray], float], sums: np.ndarray, samples: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return an estimate, and each batch's signed part of its standard error.

    Empty batches are ignored, and the others may differ in size (Busing's delete-m jackknife).

    Parameters
    ----------
    estimate
        A function of the means Σ sums / Σ samples, which have shape (point,).
    sums, samples
        Arrays of shape (batch, point).

    Returns
    -------
    value
        The estimate from all batches.
    parts
        An array of shape (batch,), whose norm is the standard error. The parts of a sum of estimates
        are the sums of their parts, so correlations between the estimates are kept.
    """
    used, parts = samples.any(axis=1), np.zeros(len(samples))
    sums, samples = sums[used].astype(float), samples[used].astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = estimate(sums.sum(axis=0) / samples.sum(axis=0))
        if len(sums) < 2:
            return value, parts + math.nan
        others = (sums.sum(axis=0) - sums) / (samples.sum(axis=0) - samples)
        moves = value - np.array([estimate(means) for means in others])
    share = samples.sum(axis=1) / samples.sum()
    pseudo = (1 / share - 1) * moves
    parts[used] = (pseudo - share @ pseudo) / np.sqrt((1 / share - 1) * len(share))
    return value, parts


def jackknife_error(others: np.ndarray, fewest: int = 2) -> float:
    """Return the standard error from the estimates that each leave out one of some equal groups.

    It is NaN if there are fewer than `fewest` of them, or if any is not finite.
    """
    sound = len(others) >= fewest and np.isfinite(others).all()
    return math.sqrt((len(others) - 1) * others.var()) if sound else math.nan


@dataclass(frozen=True)
class Series:
    """The means Σ sums / Σ samples, in bins or at points.

    Attributes
    ----------
    low, high
        The ends of each bin, of shape (bin,). They are equal for points, such as times.
    sums, samples
        Arrays of shape (batch, bin).
    volume
        The volume of each bin, which turns its mean into a density; None for points.
    """

    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray
    samples: np.ndarray
    volume: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.low)

    @property
    def batches(self) -> int:
        """The number of batches that have samples."""
        return int(self.samples.any(axis=1).sum())

    def within(self, low: float, high: float) -> Self:
        """Return the bins that lie wholly in a range, are above zero and have samples."""
        return self._kept((self.low * _SLACK >= low) & (self.high <= high * _SLACK))

    def centred_in(self, low: float, high: float) -> Self:
        """Return the bins whose geometric centre lies in a range, are above zero and have samples."""
        middle = np.sqrt(np.maximum(self.low, 0) * self.high.clip(0))
        return self._kept((middle * _SLACK >= low) & (middle <= high * _SLACK))

    def _kept(self, keep: np.ndarray) -> Self:
        keep = keep & (self.low > 0) & self.samples.any(axis=0)
        if (volume := self.volume) is not None:
            keep &= volume > 0
            volume = volume[keep]
        return type(self)(
            self.low[keep], self.high[keep], self.sums[:, keep], self.samples[:, keep], volume
        )


class PowerLaw:
    """The model amplitude·x^exponent, averaged over each bin of a series.

    The fit asks that data / model have mean 1 and no trend in ln x, where equal stretches of ln x
    weigh the same. Unlike least squares on logarithms, that condition is linear in the data, so noisy
    and empty bins do not bias it.
    """

    def __init__(self, series: Series) -> None:
        self.series = series
        logs = np.log(series.low * series.high) / 2
        self._width = np.log(series.high / series.low)
        weights = np.gradient(logs) if series.volume is None else self._width
        self._weights = weights / weights.sum()
        self._centre = float(self._weights @ logs)
        self._lows = np.log(series.low) - self._centre
        self._levers = self._weights * (logs - self._centre)
        self.dimensions = 1 if series.volume is None else _dimensions(series, series.volume)
        volume = 1.0 if series.volume is None else series.volume
        self._scale = exprel(self.dimensions * self._width) / volume

    def _ratios(self, means: np.ndarray, exponent: float) -> np.ndarray:
        """Return data / model in each bin, up to a common factor."""
        # Over a bin of width w in ln x, x^(p − 1) integrates to low^p·w·exprel(p·w).
        model = np.exp(exponent * self._lows) * exprel((exponent + self.dimensions) * self._width)
        return means * self._scale / model

    def _trend(self, exponent: float, means: np.ndarray) -> float:
        """Return the trend of data / model in ln x, which is zero at the fitted exponent."""
        ratios = self._ratios(means, exponent)
        return float(self._levers @ ratios / (self._weights @ ratios))

    def exponent(self, means: np.ndarray) -> float:
        """Return the exponent that fits these means of the bins, or NaN if they do not fix one."""
        trend = partial(self._trend, means=means)
        if np.count_nonzero(means) < 2 or not trend(-_STEEPEST) > 0 > trend(_STEEPEST):
            return math.nan
        return float(brentq(trend, -_STEEPEST, _STEEPEST, maxiter=500))

    @property
    def _means(self) -> np.ndarray:
        sums, samples = self.series.sums, self.series.samples
        return sums.sum(axis=0, dtype=float) / samples.sum(axis=0, dtype=float)

    def slope(self) -> float:
        """Return the exponent that fits all batches together."""
        return self.exponent(self._means)

    def fitted(self) -> tuple[float, np.ndarray, float]:
        """Return the exponent, each batch's part of its error, and the amplitude."""
        exponent, parts = error_parts(self.exponent, self.series.sums, self.series.samples)
        level = self._weights @ self._ratios(self._means, exponent)
        return exponent, parts, float(level * np.exp(-exponent * self._centre))

    def quickly_fitted(self) -> tuple[float, np.ndarray]:
        """Return the exponent and each batch's part of its error, with one Newton step for each part."""
        slope = self.slope()
        _, parts = error_parts(partial(self._trend, slope), self.series.sums, self.series.samples)
        return slope, parts * 1e-4 / self._trend(slope - 1e-4, self._means)


def local_slopes(series: Series, per_decade: int) -> np.ndarray:
    """Fit a slope to each of some stretches of a series that do not overlap.

    Parameters
    ----------
    series
        The data.
    per_decade
        The number of stretches in a decade of x, where the bins are fine enough.

    Returns
    -------
    numpy.ndarray
        Shape (stretch, 3): the stretch's geometric centre, the slope and its standard error.
    """
    rest, rows = series.within(0, math.inf), []
    while len(rest) >= 2:
        ends = np.unique(rest.high)
        part = rest.within(0, max(rest.low.min() * 10 ** (1.01 / per_decade), *ends[:2]))
        slope, parts = PowerLaw(part).quickly_fitted()
        rows.append((math.sqrt(part.low.min() * part.high.max()), slope, np.linalg.norm(parts)))
        rest = rest.within(part.high.max() / _SLACK, math.inf)
    return np.array(rows).reshape(-1, 3)


def _dimensions(series: Series, volume: np.ndarray) -> int:
    """Return the d for which the volume within x grows most nearly as x^d.

    It is 1 at a flat wall, and larger in a tip.
    """
    low, high = series.low / series.high.max(), series.high / series.high.max()
    return min(range(1, 9), key=lambda d: np.ptp(np.log(volume / (high**d - low**d))))
