"""How the tree splits a sum of steps in two, and the exact variance of the noise that results.

The sum X_i splits into X_i/2 + D_i and X_i/2 − D_i, with

    D_i = Σ_k g_k·(X_(i+k) − X_(i−k)) + Σ_k h_k·w_(i+k).

The first term is the least-squares guess from the neighbours. The second gives white noise w
the covariance of what that guess leaves. The noise is self-similar, so one g and one h serve
all levels. Their design uses no BLAS, whose rounding depends on the processor.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.noise.correlation import Correlation

TOP = 62  # the highest level, whose noise is exact; it does not depend on the length of the run
LEAST_ALPHA = 0.3  # below this, the guess needs more neighbours than a chunk of the tree has
HALO = 8  # h has this many taps on each side
TAPS_AT_ONCE = 8  # the kernel applies g in groups of so many taps
_KEPT = 512  # how many weights the variance of a long sum keeps, around its two ends
_SPAN = 128  # how many lags of the covariance of what the guess leaves go into h


class Split(NamedTuple):
    """The filters g and h for parents of unit variance, in single precision."""

    guess: np.ndarray  # g_1 to g_reach
    fresh: np.ndarray  # h_0 to h_HALO; it is even


def _reach(alpha: float) -> int:
    """Return how many neighbours on each side the guess uses."""
    return 32 if alpha < 0.7 else 16 if alpha < 1.4 else 8


def _covariance(alpha: float, count: int) -> np.ndarray:
    """Return the covariance of steps, with the C library's pow: NumPy's depends on the processor."""
    powers = np.array([math.pow(abs(lag), alpha) for lag in range(-1, count + 1)])
    return (powers[2:] - 2 * powers[1:-1] + powers[:-2]) / 2


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a positive definite system by Gauss-Jordan elimination."""
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):
        pivot = rows[k] / rows[k, k]
        rows -= np.multiply.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, -1]


@functools.lru_cache(maxsize=8)
def design(alpha: float) -> Split:
    """Return the filters that split sums of noise with this α."""
    reach = _reach(alpha)
    children = _covariance(alpha, 2 * (_SPAN + 2 * reach) + 2) * 2.0**-alpha

    def of_parents(lag: np.ndarray, same: float, up: float, down: float) -> Any:
        return sum(w * children[np.abs(2 * lag + k)] for w, k in ((same, 0), (up, 1), (down, -1)))

    # The covariances of X with X, of D with X, and of D with D, by the lag between parents.
    xx = functools.partial(of_parents, same=2, up=1, down=1)
    dx = functools.partial(of_parents, same=0, up=0.5, down=-0.5)
    dd = functools.partial(of_parents, same=0.5, up=-0.25, down=-0.25)
    k = np.arange(1, reach + 1)
    guess = _solved(xx(k[:, None] - k) - xx(k[:, None] + k), dx(k))
    taps, lags = [*zip(k, guess, strict=True), *zip(-k, -guess, strict=True)], np.arange(_SPAN + 1)
    left = dd(lags)
    for i, g in taps:
        left += g * (
            sum(other * xx(lags + j - i) for j, other in taps) - dx(i + lags) - dx(i - lags)
        )
    fresh = np.fft.irfft(np.sqrt(np.fft.hfft(left)[: _SPAN + 1]))[: HALO + 1]
    return Split(guess.astype(np.float32), fresh.astype(np.float32))


def variance_of_sum(alpha: float, first: int, stop: int) -> float:
    """Return the exact variance of the tree's sum over the steps n with first < n ≤ stop.

    The sum is linear in the white noise. Its weights are carried up through all levels, and
    their squares are added. Far from both ends the weights are 1, and most of those are left out.
    """
    guess, fresh = (taps.astype(float) for taps in design(alpha))
    odd_taps, even_taps = np.r_[-guess[::-1], 0, guess], np.r_[fresh[:0:-1], fresh]
    weights, total, reach = np.ones(min(stop - first, _KEPT)), 0.0, len(guess)
    for level in range(1, TOP + 1):
        hidden = stop - first - len(weights)
        more = min(hidden, hidden % 2 + _KEPT * (len(weights) < _KEPT))
        weights = np.insert(weights, len(weights) // 2, np.ones(more))
        left, right = np.pad(weights, (first % 2, stop % 2)).reshape(-1, 2).T
        total += np.sum(np.convolve(left - right, even_taps) ** 2) * 2.0 ** (alpha * level)
        weights = np.convolve(left - right, odd_taps) + np.pad((left + right) / 2, reach)
        first, stop = first // 2 - reach, -(-stop // 2) + reach
    lags = np.arange(weights.size)
    exact = Correlation(alpha).covariance(lags.size)[np.abs(lags[:, None] - lags)]
    return float(total + weights @ exact @ weights * 2.0 ** (alpha * TOP))


@functools.lru_cache(maxsize=8)
def variance_bound(alpha: float) -> float:
    """Return the largest share by which the variance of a sum of n steps differs from n^α.

    Each level at which an end of the sum splits a node adds to the error. The worst are long
    sums whose ends lie at thirds, since those split a node at every level. Three per cent are
    added to the worst that is found.
    """
    thirds = [k * 2**50 // 3 for k in range(12)]
    worst = max(
        abs(variance_of_sum(alpha, first, stop) / (stop - first) ** alpha - 1)
        for k, first in enumerate(thirds[:3])
        for stop in thirds[k + 1 : k + 9]
    )
    return float(f"{max(1.03 * worst, 1e-6):.2e}")
