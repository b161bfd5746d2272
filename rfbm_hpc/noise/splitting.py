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


def one_level_up(split: Split, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Carry the rows of weights on pairs of children onto their parents, padded by the reach.

    Also return the variance that this level's white noise adds to each row, for unit parents.
    """
    reach, even, odd = len(split.guess), weights[:, ::2], weights[:, 1::2]

    def spread(taps: np.ndarray) -> np.ndarray:
        size = even.shape[1] + len(taps) - 1
        return np.fft.irfft(np.fft.rfft(even - odd, size) * np.fft.rfft(taps, size), size)

    guess, fresh = (taps.astype(float) for taps in split)
    parents = spread(np.concatenate([-guess[::-1], [0], guess]))
    parents[:, reach:-reach] += (even + odd) / 2
    return parents, (spread(np.concatenate([fresh[:0:-1], fresh])) ** 2).sum(axis=1)


def variances(alpha: float, weights: np.ndarray, levels: int = TOP) -> np.ndarray:
    """Of each row's weighted sum of the first steps, with no sampling error."""
    split, first, total = design(alpha), 0, np.zeros(len(weights))
    for level in range(1, levels + 1):
        lead = first % 2
        weights = np.pad(weights, ((0, 0), (lead, (lead + weights.shape[1]) % 2)))
        weights, added = one_level_up(split, weights)
        first, total = first // 2 - len(split.guess), total + added * 2.0 ** (alpha * level)
    lags = np.arange(weights.shape[1])
    exact = Correlation(alpha).covariance(lags.size)[np.abs(lags[:, None] - lags)]
    return total + ((weights @ exact) * weights).sum(axis=1) * 2.0 ** (alpha * levels)


@functools.lru_cache(maxsize=8)
def variance_bound(alpha: float) -> float:
    """No sum of n steps has a variance further than this share from n^α.

    A sum that starts and ends on a coarse level is a short sum of that level, so short sums at
    every offset stand for all. A quarter is added for those between, and two digits are kept.
    """
    counts = np.unique(np.geomspace(1, 512, 40).round())
    first, count = (part.reshape(-1, 1) for part in np.meshgrid(np.arange(8), counts))
    steps = np.arange(520)
    found = variances(alpha, 1.0 * ((first <= steps) & (steps < first + count)), levels=16)
    return float(f"{max(1.25 * np.abs(found / count[:, 0] ** alpha - 1).max(), 1e-6):.1e}")
