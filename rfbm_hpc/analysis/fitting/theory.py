"""What is known or conjectured: the exponents to expect."""

import math

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.scales import (
    first_lawful_step,
    force_length,
    inner_length,
    late_alpha,
    steps_to_spread,
)
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.measures.base import Law
from rfbm_hpc.noise.table import NoiseTable

_FORGOTTEN_AFTER = 10  # tempering times


def kappa(alpha: float, absorbing: bool = False) -> float:
    """The conjectured exponent of the density at a smooth wall."""
    return 2 / alpha - (1 if absorbing else 2)


def harmonic_mean_square(alpha: float, sigma: float, strength: float) -> float:
    """The stationary ⟨x²⟩ of one axis under the force −strength·x per step, for a small strength."""
    return 0.5 * sigma**2 * strength**-alpha * math.gamma(alpha + 1)


def alpha_between(noise: NoiseTable, first: float, last: float) -> float | None:
    """The exponent of a free walk's mean square between two steps; None across a crossover."""
    if noise.alpha < 1 and noise.distribution != "gaussian":
        return None  # the correlations no longer cancel, so the walk drifts over to α = 1
    if last <= noise.correlation.time or noise.alpha == 1:
        return noise.alpha
    return late_alpha(noise) if first >= _FORGOTTEN_AFTER * noise.correlation.time else None


def last_free_step(case: Case) -> float:
    """After it the far walls or a force end any power law in time."""
    return steps_to_spread(case.walk, min(case.domain.size, force_length(case)) / 5)


def time_exponent(case: Case, law: Law, first: float, last: float) -> float | None:
    """The slope expected against time, between two steps."""
    alpha = alpha_between(case.walk, first, last)
    if case.dynamics and min(first, last) < first_lawful_step(case) * (1 - 1e-9):
        return None
    if case.force.formula:
        return None
    if alpha is None or law.of_alpha is None or last > last_free_step(case):
        return None
    if case.wall.absorbs and not (law.of_losses and math.isinf(case.domain.size)):
        return None
    return law.of_alpha[0] * alpha + law.of_alpha[1]


def density_exponent(
    case: Case, place: Place, near: float, far: float, wall: str | None = None
) -> float | None:
    """The κ expected between two distances. Walls at right angles each give a factor d^κ."""
    noise, absorbing = case.walk, case.wall.of(wall).absorbs
    if case.thermal and not case.wall.absorbs:
        return 0.0  # equilibrium
    if case.force.formula:  # nothing tells from what distance on it outweighs the noise
        return None
    if case.dynamics and near < inner_length(case):
        return None
    if absorbing and (case.wall.patch or not case.wall.of(wall).only_absorbs):
        return None  # walls of both kinds have a part in it
    alpha = alpha_between(noise, steps_to_spread(noise, near), steps_to_spread(noise, far))
    if alpha == 1 and not absorbing:
        return 0.0  # normal diffusion fills every shape evenly
    return None if alpha is None or place.walls is None else place.walls * kappa(alpha, absorbing)
