"""What is known of walkers that are reset.

The steps of FBM are stationary. So in free space a walker of age k is spread like a free one after k
steps, whether its noise was forgotten or kept. The age is the number of steps since the last reset, and
each result here is an average over the ages. A function returns None where its formula does not apply.
"""

import math

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.model.resetting import Resets

_LEAST_INTERVAL = 10  # With fewer steps between resets, the walk is too far from a diffusion.


def _free_resets(case: Case) -> Resets | None:
    """Return the resets if the walk is Gaussian FBM in free space, with no force but a drift."""
    plain = case.noise.distribution == "gaussian" and not case.noise.tempering
    free = not (case.domain.has_walls or case.force.varies)
    return case.system.resets if plain and free else None


def _drift(case: Case) -> np.ndarray:
    return np.array(case.force.drift or case.domain.origin) * case.noise.dt


def mean_square(
    case: Case, first: float, last: float, about: np.ndarray | float = 0.0
) -> float | None:
    """Return ⟨|x − x₀ − about|²⟩, averaged over the steps n with first < n ≤ last.

    Without a drift it tends to σ²·Σ_k r(1 − r)^k·k^α per axis, and for a small r to σ²·Γ(1 + α)/r^α.
    """
    if not (resets := _free_resets(case)):
        return None
    ages, shares = resets.ages(first, last)
    spread = case.domain.ndim * case.noise.step_size**2 * ages**case.noise.alpha
    return float(shares @ (spread + ((np.outer(ages, _drift(case)) - about) ** 2).sum(axis=1)))


def plateau(case: Case) -> float | None:
    """Return the stationary ⟨|x|²⟩ under random resets."""
    resets, start = case.system.resets, case.start.position
    if not (resets and resets.random) or start is None:
        return None
    late = min(100 * resets.interval, 2.0**50)
    square = mean_square(case, late, 2 * late, -np.array(start))
    return square and square + case.domain.ndim * (case.start.spread or 0) ** 2


def gaussians(case: Case, first: int, last: int) -> tuple[np.ndarray, ...] | None:
    """Return the Gaussians that add up to the density over the steps n with first < n ≤ last.

    If the start is a single point, walkers of age 0 lie exactly on it and are left out.

    Returns
    -------
    shares, means, variances : ndarray
        With a row for each age. The means have a column for each axis.
    """
    if not (resets := _free_resets(case)) or case.start.position is None or last < 1:
        return None
    ages, shares = resets.ages(first, last)
    means = np.array(case.start.position) + np.outer(ages, _drift(case))
    variances = case.noise.step_size**2 * ages**case.noise.alpha + (case.start.spread or 0) ** 2
    kept = (shares > 0) & (variances > 0)
    return shares[kept], means[kept], variances[kept, np.newaxis]


def normal_mean_steps(resets: Resets, near: float, far: float) -> float | None:
    """Return the mean number of steps until a walk with α = 1 is absorbed.

    In the continuum, with one wall at the distance L and random resets, it is (e^(L·√(r/K)) − 1)/r.

    Parameters
    ----------
    resets
        When the walker is put back at its start.
    near, far
        The distances from the start to two absorbing walls, in units of σ. `far` may be infinite.
    """
    if resets.interval < _LEAST_INTERVAL:
        return None
    if resets.random:
        # The mean of (1 − r)^T, over the exit steps T without resets, is 1/ratio.
        decay = math.sqrt(-2 * resets.log_stay)
        if decay * near > 300:
            return None
        ratio = math.exp(decay * near) * (1 + math.exp(-decay * (far + near)))
        ratio /= 1 + math.exp(-decay * (far - near))
        return (ratio - 1) * (resets.interval - 1)
    depth = near / math.sqrt(2 * resets.interval)
    if math.isfinite(far) or depth > 20:
        return None
    # The survival erf(L/√(2n)) is integrated over one interval, and divided by the chance to leave in it.
    leaving = math.erfc(depth)
    lost = (1 + 2 * depth**2) * leaving - 2 * depth * math.exp(-(depth**2)) / math.sqrt(math.pi)
    return resets.interval * (1 - lost) / leaving + 0.5
