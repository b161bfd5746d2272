"""How the tree splits a sum of steps in two, and the exact variance of what that makes.

A sum X splits into X/2 + D and X/2 − D, with D_i = Σ g_k·(X_(i+k) − X_(i−k)) + Σ h_k·w_(i+k). The
first term is the least-squares guess from the neighbours, and h shapes white noise w into what is
left. By self-similarity one g and one h serve all levels. Their design uses no BLAS, whose rounding
depends on the processor.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.noise.correlation import Correlation

TOP = 62  # the level whose sums are exact fGn; it does not depend on the length of the run
LEAST_ALPHA = 0.3  # below, the guess needs more neighbours than a chunk of the tree has
HALO = 8  # h has this many taps on each side
TAPS_AT_ONCE = 8
_KEPT = 512  # weights, in the variance of a long sum
_SPAN = 128  # lags of the residual's covariance that shape h


class Split(NamedTuple):
    """For parents of unit variance, in single precision."""

    guess: np.ndarray  # g_1 to g_reach
    fresh: np.ndarray  # h_0 to h_HALO; it is even


def _reach(alpha: float) -> int:
    return 32 if alpha < 0.7 else 16 if alpha < 1.4 else 8


def _covariance(alpha: float, count: int) -> np.ndarray:
    """With the C library's pow: NumPy's rounds differently on processors with AVX-512."""
    powers = np.array([math.pow(abs(lag), alpha) for lag in range(-1, count + 1)])
    return (powers[2:] - 2 * powers[1:-1] + powers[:-2]) / 2


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination of a positive definite system."""
    rows = np.column_stack([matrix, right])
    for k in range(len(rows)):
        pivot = rows[k] / rows[k, k]
        rows -= np.multiply.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, -1]


@functools.lru_cache(maxsize=8)
def design(alpha: float) -> Split:
    reach = _reach(alpha)
    children = _covariance(alpha, 2 * (_SPAN + 2 * reach) + 2) * 2.0**-alpha

    def of_parents(lag: np.ndarray, same: float, up: float, down: float) -> Any:
        return sum(w * children[np.abs(2 * lag + k)] for w, k in ((same, 0), (up, 1), (down, -1)))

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
    """Of the steps after `first` up to `stop`, with no sampling error.

    It is the squared norm of the sum's weights, carried up through all levels onto the white noise.
    Far from both ends the weights are 1, and most of those are left out.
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
    """No sum of n steps has a variance further than this share from n^α.

    Each level at which an end of the sum splits a node adds to the error. The worst are long sums
    whose ends lie at thirds, which split one at every level. A few per cent are added.
    """
    thirds = [k * 2**50 // 3 for k in range(12)]
    worst = max(
        abs(variance_of_sum(alpha, first, stop) / (stop - first) ** alpha - 1)
        for k, first in enumerate(thirds[:3])
        for stop in thirds[k + 1 : k + 9]
    )
    return float(f"{max(1.03 * worst, 1e-6):.2e}")
