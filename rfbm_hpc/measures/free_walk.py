"""Exact values for Gaussian, untempered FBM without walls or forces, on one axis and with σ = 1.

The measurements against the lag store them beside their estimates, as the datasets `NAME_free`.
"""

import math

import numpy as np

from rfbm_hpc.measures.base import Scene

_SUMMED = 512  # So many terms of a series are summed, and the rest is integrated.


def is_plain(scene: Scene) -> bool:
    """Return whether the run's noise is the one that these formulas describe."""
    noise = scene.noise
    return noise.distribution == "gaussian" and not (noise.tempering or scene.system.has_own_rule)


def correlation(alpha: float, apart: np.ndarray) -> np.ndarray:
    """Return the correlation of two moves over the same lag that begin `apart` lags apart."""
    near, far = np.minimum(apart, 1e3), np.maximum(apart, 1e3)  # The closed form cancels far off.
    closed = ((near + 1) ** alpha - 2 * near**alpha + np.abs(near - 1) ** alpha) / 2
    return np.where(apart < 1e3, closed, alpha * (alpha - 1) / 2 * far ** (alpha - 2))


def ergodicity_breaking(alpha: float, lag: int, stride: int, pairs: int) -> float:
    """Return ⟨δ⁴⟩/⟨δ²⟩² − 1 for a time average δ² over this many pairs, `stride` steps apart.

    By Isserlis' theorem it is twice the mean squared correlation between the moves.
    """

    def terms(k: np.ndarray) -> np.ndarray:
        return (1 - k / pairs) * correlation(alpha, k * stride / lag) ** 2

    total = terms(np.arange(1.0, min(pairs, _SUMMED))).sum()
    if pairs > _SUMMED:
        k = np.geomspace(_SUMMED - 0.5, pairs - 0.5, _SUMMED)
        total += np.trapezoid(terms(k) * k, np.log(k))
    return float(2 * (1 + 2 * total) / pairs)


def normal_density(edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return a centred Gaussian's mean density in each bin, with a row for each of `widths`."""
    scaled = edges / widths[:, None]
    tail = np.vectorize(math.erfc)(np.abs(scaled) / math.sqrt(2)) / 2
    return (np.diff(scaled > 0, axis=1) - np.diff(np.where(scaled > 0, tail, -tail))) / np.diff(
        edges
    )
