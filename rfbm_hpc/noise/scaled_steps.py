"""The steps of fractional Brownian motion on an even grid of logarithmic time.

With H = α/2, the scaled walk Y(u) = e^(−Hu)·B(e^u) is stationary. So are its scaled steps

    ξ_k = e^(Hδ)·Y((k+1)δ) − Y(kδ),

and their memory decays exponentially. They are made from white noise w by a few running sums:

    ξ_k = first·w_k + Σ_m weights_m·s_m,    and then    s_m ← (1 − losses_m)·s_m + w_k.

The filter is causal and has a causal inverse, so the sums know no more than the past steps tell.
That matters when a walk is cloned: its copies must be free to part.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

SUMS_AT_ONCE, MOST_SUMS = 4, 16
_RATE_RATIO = 3.0  # at most, between the decay rates of neighbouring sums
_EXACT_ALIASES = 4


class StepFilter(NamedTuple):
    """The coefficients in the module's equation."""

    first: float
    weights: np.ndarray
    losses: np.ndarray


def increment_size(hurst: float, delta: float) -> float:
    """Return the standard deviation of Y(u + δ) − Y(u)."""
    return math.sqrt(
        (2 * math.sinh(delta / 2)) ** (2 * hurst) - 4 * math.sinh(hurst * delta / 2) ** 2
    )


def _step_spectrum(hurst: float, delta: float, angles: np.ndarray) -> np.ndarray:
    """Return the exact power of ξ at frequencies from 0 to π radians per step."""
    from scipy.special import loggamma, zeta

    aliases = 2 * np.pi * np.arange(-_EXACT_ALIASES, _EXACT_ALIASES + 1)
    omega = (angles[:, None] + aliases) / delta
    ratio = np.exp(2 * (loggamma(1 - hurst + 1j * omega) - loggamma(0.5 + 1j * omega)).real)
    near = (ratio / (hurst**2 + omega**2)).sum(axis=1)
    # The further aliases follow the power law of FBM, whose sum is Hurwitz's zeta function.
    turns, power = angles / (2 * np.pi), 1 + 2 * hurst
    far = sum(zeta(power, _EXACT_ALIASES + 1 + side * turns) for side in (-1, 1))
    of_walk = (near + far * (delta / (2 * np.pi)) ** power) / delta
    of_walk *= math.gamma(power) * math.sin(math.pi * hurst)
    return of_walk * np.abs(math.exp(hurst * delta) - np.exp(1j * angles)) ** 2


@functools.cache
def step_filter(hurst: float, delta: float) -> StepFilter:
    """Fit the filter to the spectrum of the steps.

    Parameters
    ----------
    hurst
        H, between 0 and 1.
    delta
        The step δ in logarithmic time, at most 1/8.

    Returns
    -------
    StepFilter
        Its number of sums is a multiple of `SUMS_AT_ONCE`. It gives the variance of every
        increment of Y to 0.1%.
    """
    # The steps' covariance is a sum of exponentials with the rates 1 − H, 2 − H, 3 − H, ...
    slow, fast = 2 - hurst, 4 / delta
    needed = 2 + math.log(fast / slow) / math.log(_RATE_RATIO)
    count = min(SUMS_AT_ONCE * math.ceil(needed / SUMS_AT_ONCE), MOST_SUMS)
    losses = -np.expm1(-delta * np.r_[1 - hurst, np.geomspace(slow, fast, count - 1)])
    angles = np.r_[np.geomspace(losses[0] / 30, 1, 120), np.linspace(1.1, np.pi, 20)]
    basis = np.c_[np.ones(len(angles)), losses / (np.expm1(1j * angles)[:, None] + losses)]
    basis /= np.sqrt(_step_spectrum(hurst, delta, angles))[:, None]
    # Newton's iteration for |response|² = 1. Begun with white noise, it finds the factor that has
    # a causal inverse (Wilson's method).
    fitted = np.r_[delta**hurst, np.zeros(count)]
    for _ in range(25):
        response = basis @ fitted
        slopes = 2 * (response.conj()[:, None] * basis).real
        fitted = np.linalg.lstsq(slopes, 1 + np.abs(response) ** 2, rcond=None)[0]
    return StepFilter(float(fitted[0]), fitted[1:] * losses, losses)
