"""The lengths and times of a case, as its deck alone predicts them."""

import math

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.noise.table import NoiseTable

_HARMLESS_SHARE = 0.01  # of a window, such as a mask's, which starts at step 0


def step_length(noise: NoiseTable) -> float:
    """The root mean square of one step."""
    return noise.step_size / (math.sqrt(12) if noise.distribution == "uniform" else 1)


def late_alpha(noise: NoiseTable) -> float:
    """The exponent of the mean square long after the tempering time."""
    if noise.tempering is None:
        return noise.alpha
    return max(noise.alpha - (noise.tempering.mu or math.inf), 1.0)


def spread(noise: NoiseTable, steps: float) -> float:
    """How far a free walk gets along one axis: exact if plain and Gaussian, else up to a factor."""
    early = min(steps, max(noise.correlation.time, 1))
    late = (steps / early) ** (late_alpha(noise) / 2) if steps > early else 1.0
    return step_length(noise) * early ** (noise.alpha / 2) * late


def steps_to_spread(noise: NoiseTable, length: float) -> float:
    """The inverse of `spread`."""
    memory = max(noise.correlation.time, 1)
    if length > (reached := spread(noise, memory)):
        return memory * _power(length / reached, 2 / late_alpha(noise))
    return _power(length / step_length(noise), 2 / noise.alpha)


def _power(base: float, exponent: float) -> float:
    """Infinite on overflow, which an α near 0 or 2 brings about."""
    with np.errstate(over="ignore"):
        return float(np.float64(base) ** exponent)


def force_length(case: Case) -> float:
    """The length beyond which the drift or the potential outweighs the noise; inf without them."""
    noise, sigma = case.noise, step_length(case.noise)
    length = case.force.extent(noise.alpha, sigma, noise.dt) or math.inf
    if shift := math.hypot(*case.force.drift or ()) * noise.dt:
        # shift·n = σ·n^(α/2)
        length = min(length, sigma * _power(sigma / shift, noise.alpha / (2 - noise.alpha)))
    return length


def settling_steps(case: Case) -> float | None:
    """The crossover time as the deck alone predicts it; None if the density never settles."""
    if case.wall.absorbs:
        return None
    noise = case.noise
    # The root mean square of a uniform density along the longest axis.
    length = float(np.ptp(case.domain.bounds, axis=1).max()) / math.sqrt(12)
    held = case.force.extent(noise.alpha, step_length(noise), noise.dt) is not None
    walled = np.isfinite(case.domain.bounds[:, 0]) & np.less(case.force.drift or 0, 0)
    if held or (math.isinf(length) and walled.all()):
        length = min(length, force_length(case))
    return None if math.isinf(length) else max(steps_to_spread(noise, length), 1.0)


def settled_step(case: Case) -> float | None:
    """The step from which on the density is stationary: three crossover times, or more.

    Near α = 2 a walk is almost straight, and forgets its start only as it strays from that line,
    which is slower by a factor of √(2^(2−α) − 1). At 1.4 such times κ has settled to 0.01.
    """
    if (crossover := settling_steps(case)) is None:
        return None
    noise = case.noise
    alpha = noise.alpha if crossover < noise.correlation.time else late_alpha(noise)
    return crossover * max(3, 1.4 * (2 ** (2 - alpha) - 1) ** (-1 / alpha))


def too_early(case: Case, first: float, last: float) -> str | None:
    """A warning, if the density is still on its way to a stationary one between these steps."""
    settled = settled_step(case)
    if settled is None or settled - first <= _HARMLESS_SHARE * (last - first):
        return None
    return (
        f"not stationary yet: sampling starts at step {first:,.0f}, and the density takes about "
        f"{settled:.2g} to settle; start after that, or use a smaller domain"
    )


def tolerance(case: Case) -> float:
    return case.adaptive.tolerance if case.adaptive else 0.0
