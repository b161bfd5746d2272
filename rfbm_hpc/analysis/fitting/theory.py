"""What is known or conjectured: the lengths and times of a case, and the exponents to expect."""

import math

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.place import Place
from rfbm_hpc.measures.view import Law
from rfbm_hpc.noise.table import NoiseTable

_FORGOTTEN_AFTER = 10  # tempering times


def kappa(alpha: float, absorbing: bool = False) -> float:
    """The conjectured exponent of the density at a smooth wall."""
    return 2 / alpha - (1 if absorbing else 2)


def harmonic_mean_square(alpha: float, sigma: float, strength: float) -> float:
    """The stationary ⟨x²⟩ of one axis under the force −strength·x per step, for a small strength."""
    return 0.5 * sigma**2 * strength**-alpha * math.gamma(alpha + 1)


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
    if case.wall.rule == "absorbing":
        return None
    noise = case.noise
    # The root mean square of a uniform density along the longest axis.
    length = float(np.ptp(case.domain.bounds, axis=1).max()) / math.sqrt(12)
    held = case.force.extent(noise.alpha, step_length(noise), noise.dt) is not None
    walled = np.isfinite(case.domain.bounds[:, 0]) & np.less(case.force.drift or 0, 0)
    if held or (math.isinf(length) and walled.all()):
        length = min(length, force_length(case))
    return None if math.isinf(length) else max(steps_to_spread(noise, length), 1.0)


def alpha_between(noise: NoiseTable, first: float, last: float) -> float | None:
    """The exponent of a free walk's mean square between two steps; None across a crossover."""
    if noise.alpha < 1 and noise.distribution != "gaussian":
        return None  # the correlations no longer cancel, so the walk drifts over to α = 1
    if last <= noise.correlation.time or noise.alpha == 1:
        return noise.alpha
    return late_alpha(noise) if first >= _FORGOTTEN_AFTER * noise.correlation.time else None


def time_exponent(case: Case, law: Law, first: float, last: float) -> float | None:
    """The slope expected against time, between two steps."""
    alpha = alpha_between(case.noise, first, last)
    if alpha is None or spread(case.noise, first) > min(case.domain.size, force_length(case)):
        return None
    if law.of_alpha is None or (law.of_losses and math.isfinite(case.domain.size)):
        return None
    return law.of_alpha[0] * alpha + law.of_alpha[1]


def density_exponent(case: Case, place: Place, near: float, far: float) -> float | None:
    """The κ expected between two distances. Walls at right angles each give a factor d^κ."""
    noise, absorbing = case.noise, case.wall.rule == "absorbing"
    alpha = alpha_between(noise, steps_to_spread(noise, near), steps_to_spread(noise, far))
    if alpha == 1 and not absorbing:
        return 0.0  # normal diffusion fills every shape evenly
    return None if alpha is None or place.walls is None else place.walls * kappa(alpha, absorbing)
