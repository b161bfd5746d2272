"""What Gaussian, untempered FBM gives without walls or forces, along one axis and with σ = 1."""

import math

import numpy as np

from rfbm_hpc.measures.base import Scene

_SUMMED = 512  # terms; the rest of a series is integrated


def is_plain(scene: Scene) -> bool:
    noise = scene.noise
    return noise.distribution == "gaussian" and not (noise.tempering or scene.dynamics)


def correlation(alpha: float, apart: np.ndarray) -> np.ndarray:
    """Of two moves over the same lag that begin this many lags apart."""
    near, far = np.minimum(apart, 1e3), np.maximum(apart, 1e3)  # far off, the closed form cancels
    closed = ((near + 1) ** alpha - 2 * near**alpha + np.abs(near - 1) ** alpha) / 2
    return np.where(apart < 1e3, closed, alpha * (alpha - 1) / 2 * far ** (alpha - 2))


def ergodicity_breaking(alpha: float, lag: int, stride: int, pairs: int) -> float:
    """Twice the mean squared correlation of the moves, by Isserlis' theorem."""

    def terms(k: np.ndarray) -> np.ndarray:
        return (1 - k / pairs) * correlation(alpha, k * stride / lag) ** 2

    total = terms(np.arange(1.0, min(pairs, _SUMMED))).sum()
    if pairs > _SUMMED:
        k = np.geomspace(_SUMMED - 0.5, pairs - 0.5, _SUMMED)
        total += np.trapezoid(terms(k) * k, np.log(k))
    return float(2 * (1 + 2 * total) / pairs)


def normal_density(edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The mean in each bin, for each standard deviation."""
    scaled = edges / widths[:, None]
    tail = np.vectorize(math.erfc)(np.abs(scaled) / math.sqrt(2)) / 2
    return (np.diff(scaled > 0, axis=1) - np.diff(np.where(scaled > 0, tail, -tail))) / np.diff(
        edges
    )
