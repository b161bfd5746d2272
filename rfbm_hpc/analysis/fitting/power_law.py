"""Fits a power law to sums kept by batch, with a jackknife over the batches."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

FEWEST_BATCHES = 8  # for an error that can be trusted
_STEEPEST = 20.0
_SLACK = 1 + 1e-9  # so that rounding does not drop a bin that ends on the range


def jackknife(
    estimate: Callable[[np.ndarray], float], sums: np.ndarray, samples: np.ndarray
) -> tuple[float, float]:
    """A function of Σ sums / Σ samples, both batch × point, and its standard error."""
    value, parts = error_parts(estimate, sums, samples)
    return value, float(np.linalg.norm(parts))


def error_parts(
    estimate: Callable[[np.ndarray], float], sums: np.ndarray, samples: np.ndarray
) -> tuple[float, np.ndarray]:
    """Likewise, with each batch's signed part of the error. The parts of a sum of estimates add up.

    Empty batches are ignored, and the others may differ in size (Busing's delete-m jackknife).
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
    """From the estimates without each of some equal groups."""
    sound = len(others) >= fewest and np.isfinite(others).all()
    return math.sqrt((len(others) - 1) * others.var()) if sound else math.nan


@dataclass(frozen=True)
class Series:
    """Values Σ sums / Σ samples, in bins from `low` to `high`; or at points, where those are equal."""

    low: np.ndarray
    high: np.ndarray
    sums: np.ndarray  # batch × bin
    samples: np.ndarray  # batch × bin
    volume: np.ndarray | None = None  # of each bin, which turns its value into a density

    def __len__(self) -> int:
        return len(self.low)

    @property
    def batches(self) -> int:
        """The number of batches that have samples."""
        return int(self.samples.any(axis=1).sum())

    def within(self, low: float, high: float) -> Self:
        """The bins that lie wholly in the range and have a value."""
        return self._kept((self.low * _SLACK >= low) & (self.high <= high * _SLACK))

    def touching(self, low: float, high: float) -> Self:
        """Likewise those whose middle lies in it."""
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
    """amplitude·x^exponent, averaged over each bin. Equal stretches of ln x weigh the same.

    The fit asks that data / model have mean 1 and no trend in ln x. Unlike least squares on
    logarithms that is linear in the data, so noisy and empty bins do not bias it.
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
        """Data over model, up to a common factor."""
        # Over a bin of width w in ln x, x^(p − 1) integrates to low^p·w·exprel(p·w).
        model = np.exp(exponent * self._lows) * exprel((exponent + self.dimensions) * self._width)
        return means * self._scale / model

    def _trend(self, exponent: float, means: np.ndarray) -> float:
        ratios = self._ratios(means, exponent)
        return float(self._levers @ ratios / (self._weights @ ratios))

    def exponent(self, means: np.ndarray) -> float:
        """NaN if the data do not fix it."""
        trend = partial(self._trend, means=means)
        if np.count_nonzero(means) < 2 or not trend(-_STEEPEST) > 0 > trend(_STEEPEST):
            return math.nan
        return float(brentq(trend, -_STEEPEST, _STEEPEST, maxiter=500))

    @property
    def _means(self) -> np.ndarray:
        return self.series.sums.sum(axis=0, dtype=float) / self.series.samples.sum(
            axis=0, dtype=float
        )

    def slope(self) -> float:
        return self.exponent(self._means)

    def fitted(self) -> tuple[float, np.ndarray, float]:
        """The exponent, the parts of its error and the amplitude."""
        exponent, parts = error_parts(self.exponent, self.series.sums, self.series.samples)
        level = self._weights @ self._ratios(self._means, exponent)
        return exponent, parts, float(level * np.exp(-exponent * self._centre))

    def roughly(self) -> tuple[float, np.ndarray]:
        """The exponent and the parts of its error, with one Newton step for each batch left out."""
        slope = self.slope()
        _, parts = error_parts(partial(self._trend, slope), self.series.sums, self.series.samples)
        return slope, parts * 1e-4 / self._trend(slope - 1e-4, self._means)


def local_slopes(series: Series, per_decade: int) -> np.ndarray:
    """Rows of x, the slope and its error, in stretches that do not overlap."""
    rest, rows = series.within(0, math.inf), []
    while len(rest) >= 2:
        ends = np.unique(rest.high)
        part = rest.within(0, max(rest.low.min() * 10 ** (1.01 / per_decade), *ends[:2]))
        slope, parts = PowerLaw(part).roughly()
        rows.append((math.sqrt(part.low.min() * part.high.max()), slope, np.linalg.norm(parts)))
        rest = rest.within(part.high.max() / _SLACK, math.inf)
    return np.array(rows).reshape(-1, 3)


def _dimensions(series: Series, volume: np.ndarray) -> int:
    """The d for which the volume within x grows most nearly as x^d: 1 at a wall, more in a tip."""
    low, high = series.low / series.high.max(), series.high / series.high.max()
    return min(range(1, 9), key=lambda d: np.ptp(np.log(volume / (high**d - low**d))))
