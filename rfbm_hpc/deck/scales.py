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


def inner_length(case: Case) -> float:
    """The distance within which single steps, the inertia or a population's limit show."""
    if case.sizes:
        return case.sizes.step * max(case.sizes.flight, 1)
    return max(step_length(case.noise), 1.0 * case.wall.logistic)


def first_lawful_step(case: Case) -> float:
    """Before it, the inertia or a population's limit bends any power law in time."""
    if case.sizes:
        return case.sizes.inertia_forgotten
    return steps_to_spread(case.noise, 10.0) if case.wall.logistic else 0.0


def steps_to_cover(case: Case, length: float) -> float:
    """`steps_to_spread`, for particles that may have inertia."""
    return max(steps_to_spread(case.walk, length), length / case.sizes.step if case.sizes else 0)


def _extent(case: Case) -> float | None:
    if case.sizes:
        return case.sizes.extent(case.force)
    return case.force.extent(case.noise.alpha, step_length(case.noise), case.noise.dt)


def force_length(case: Case) -> float:
    """The length beyond which the drift or the potential outweighs the noise; inf without them."""
    noise, sigma, length = case.walk, step_length(case.walk), _extent(case) or math.inf
    if not (drift := math.hypot(*case.force.drift or ())):
        return length
    climbed = case.sizes.energy / drift if case.sizes else 0.0
    if case.thermal:
        return min(length, climbed)
    shift = drift * noise.dt / ((case.dynamics and case.dynamics.gamma) or 1)
    # shift·n = σ·n^(α/2)
    return min(length, max(sigma * _power(sigma / shift, noise.alpha / (2 - noise.alpha)), climbed))


def _settled_length(case: Case) -> float:
    # The root mean square of a uniform density along the longest axis.
    length = float(np.ptp(case.domain.bounds, axis=1).max()) / math.sqrt(12)
    walled = np.isfinite(case.domain.bounds[:, 0]) & np.less(case.force.drift or 0, 0)
    if _extent(case) is not None or (math.isinf(length) and walled.all()):
        return min(length, force_length(case))
    return length


def settling_steps(case: Case) -> float | None:
    """The crossover time as the deck alone predicts it; None if the density never settles.

    Nothing is predicted of a force that is a formula.
    """
    if case.wall.absorbs or case.force.formula or math.isinf(length := _settled_length(case)):
        return None
    return max(steps_to_cover(case, length), 1.0)


def settled_step(case: Case) -> float | None:
    """The step from which on the density is stationary: three crossover times, or more.

    Near α = 2 a walk is almost straight, and forgets its start only as it strays from that line,
    which is slower by a factor of √(2^(2−α) − 1). At 1.4 such times κ has settled to 0.01.
    """
    if (crossover := settling_steps(case)) is None:
        return None
    noise, sizes = case.noise, case.sizes
    if sizes and sizes.thermal:
        forced = case.force.potential or case.force.formula or any(case.force.drift or ())
        if case.start.uniform and not (forced or case.wall.soft):
            return 0.0  # it begins in equilibrium
        centred = case.start.point == tuple(case.domain.bounds.clip(-1e30, 1e30).mean(axis=1))
        centred = centred and not any(case.force.drift or ())
        slowest = sizes.start_forgotten(_settled_length(case), 0.1 if centred else 0.02)
        # Only friction changes the energy that a start in a potential gives.
        return max(3 * crossover, slowest, 3 * sizes.flight if forced else 0)
    alpha = noise.alpha if crossover < noise.correlation.time else late_alpha(noise)
    settled = crossover * max(3, 1.4 * (2 ** (2 - alpha) - 1) ** (-1 / alpha))
    return max(settled, 3 * sizes.flight) if sizes else settled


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
