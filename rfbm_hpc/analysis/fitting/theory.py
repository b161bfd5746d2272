"""What is known or conjectured: the exponents to expect."""

import math
from typing import NamedTuple, cast

import numpy as np

from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Law
from rfbm_hpc.model.formulas import parse_formulas, values_of
from rfbm_hpc.model.system import late_alpha, steps_to_spread
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES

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
    return steps_to_spread(
        case.system.equivalent_noise, min(case.domain.size, case.system.force_length) / 5
    )


def time_exponent(case: Case, law: Law, first: float, last: float) -> float | None:
    """The slope expected against time, between two steps."""
    alpha = alpha_between(case.system.equivalent_noise, first, last)
    if case.dynamics and min(first, last) < case.system.first_scaling_step * (1 - 1e-9):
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
    noise, absorbing = case.system.equivalent_noise, case.wall.of(wall).absorbs
    if case.system.thermal and not case.wall.absorbs:
        return 0.0  # equilibrium
    if case.force.formula:  # nothing tells from what distance on it outweighs the noise
        return None
    if case.dynamics and near < case.system.inner_length:
        return None
    if absorbing and (case.wall.patch or not case.wall.of(wall).only_absorbs):
        return None  # walls of both kinds have a part in it
    alpha = alpha_between(noise, steps_to_spread(noise, near), steps_to_spread(noise, far))
    if alpha == 1 and not absorbing:
        return 0.0  # normal diffusion fills every shape evenly
    return None if alpha is None or place.walls is None else place.walls * kappa(alpha, absorbing)


_OVERSHOOT = (
    0.5826  # −ζ(1/2)/√(2π): Gaussian steps pass a wall, as if it were so many σ further out
)
_TERMS = 2000


def _is_plain(case: Case) -> bool:
    """Untempered Gaussian steps on a line, from one point, and nothing else."""
    noise, force = case.noise, case.force
    extras = noise.tempering or case.dynamics or force.model_dump(exclude_none=True)
    from_point = case.start.position is not None and not case.start.given("spread")
    return case.domain.ndim == 1 and noise.distribution == "gaussian" and from_point and not extras


def time_density_slope(case: Case) -> float | None:
    """On a half-line the survival falls as t^(α/2 − 1)."""
    return case.noise.alpha / 2 - 2 if _is_plain(case) and math.isinf(case.domain.size) else None


def normal_survival(case: Case, steps: np.ndarray) -> np.ndarray | None:
    """Normal diffusion on an interval: walls × steps, the share that is yet to leave by each."""
    wall, sigma, length = case.wall, case.noise.step_size, case.domain.size
    known = case.noise.alpha == 1 and wall.only_absorbs and not wall.patch
    if not (known and _is_plain(case) and case.start.position and 10 * sigma <= length < math.inf):
        return None
    length, n = length + 2 * _OVERSHOOT * sigma, np.arange(1, _TERMS)
    far = 0.5 + np.array([[1], [-1]]) * case.start.position[0] / length  # from each wall
    decays = np.exp(-np.outer((n * math.pi * sigma / length) ** 2 / 2, steps))
    return np.where(steps > 0, (2 / math.pi / n * np.sin(n * math.pi * far)) @ decays, 1 - far)


_WALLS_UNSEEN = 2.5  # standard deviations
_CONFINED = 10  # how far the energy must rise towards an open end, over K
_SMALL_STIFFNESS = 0.1  # per step; the harmonic formula is the limit of a small one


class Form(NamedTuple):
    name: str
    density: np.ndarray


def harmonic_variance(case: Case) -> float | None:
    """The stationary variance along one axis, if the walk is one in a plain harmonic potential."""
    potential, noise = case.force.potential, case.noise
    if potential is None or potential.power != 2 or case.domain.has_walls or case.force.drift:
        return None
    if case.force.formula:
        return None
    if case.system.langevin_scales:
        return (
            case.system.langevin_scales.energy / potential.stiffness
            if case.system.langevin_scales.equilibrates
            else None
        )
    strength = potential.stiffness * noise.dt
    if noise.tempering or noise.distribution != "gaussian" or strength > _SMALL_STIFFNESS:
        return None
    return harmonic_mean_square(noise.alpha, noise.step_size, strength)


def form_of(item: Measurement, row: int, x: np.ndarray) -> Form | None:
    """For one window or snapshot of a histogram, at the points x of its axis."""
    case, along, limited = item.case, item.view.along, item.table.get("slab")
    if along not in ("axis", "radius") or limited or case.noise.distribution != "gaussian":
        return None
    first, last = item.window(row)
    if first < 0:
        return None
    if (free := _free(item, np.linspace(first + 1, last, 65), x)) is not None:
        return Form("free Gaussian", free)
    if case.force.formula and along == "axis" and row == item.last_row and not case.wall.absorbs:
        return _boltzmann(case, x)
    if (settling := case.system.crossover_steps) is None or last < settling:
        return None
    if (variance := harmonic_variance(case)) is not None:
        dimensions = 1 if along == "axis" else case.domain.ndim
        return Form("stationary Gaussian", _gaussian(x, 0.0, variance, dimensions))
    return _boltzmann(case, x) if along == "axis" else None


def _gaussian(x: np.ndarray, mean: object, variance: object, dimensions: int) -> np.ndarray:
    mean, variance = np.asarray(mean), np.asarray(variance)
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / (2 * np.pi * variance) ** (dimensions / 2)


def _free(item: Measurement, steps: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """Averaged over the steps, while few particles can have met a wall."""
    case, noise, domain = item.case, item.case.noise, item.case.domain
    if case.start.position is None or case.force.varies or noise.tempering:
        return None
    drift = np.array(case.force.drift or domain.origin) * noise.dt
    means = np.array(case.start.position) + np.outer(steps, drift)
    variances = noise.step_size**2 * steps[:, None] ** noise.alpha
    if case.system.langevin_scales:
        squares = case.system.langevin_scales.free_mean_square(steps)
        if squares is None or drift.any():
            return None
        variances = squares[:, None]
    variances = variances + (case.start.spread or 0) ** 2
    if domain.has_walls:
        if domain.ndim > 1:
            return None
        room = np.minimum(means - domain.bounds[:, 0], domain.bounds[:, 1] - means)
        if (room < _WALLS_UNSEEN * np.sqrt(variances)).any():
            return None
    if item.view.along == "axis":
        axis = AXIS_NAMES.index(item.axes[0])
        return _gaussian(x, means[:, [axis]], variances, 1).mean(axis=0)
    return None if means.any() else _gaussian(x, 0.0, variances, domain.ndim).mean(axis=0)


def _boltzmann(case: Case, x: np.ndarray) -> Form | None:
    """exp(−U/K), with σ² = 2K·dt^α. It holds at α = 1, and is what other α are compared with.

    A dynamics that comes to equilibrium has its temperature for K, at any α.
    """
    potential, drift, noise = case.force.potential, (case.force.drift or (0.0,))[0], case.noise
    forced = case.force.varies or (drift and noise.alpha == 1)
    applies = case.system.langevin_scales.equilibrates if case.system.langevin_scales else forced
    if case.domain.ndim > 1 or case.wall.soft or not applies:
        return None
    diffusion = noise.step_size**2 / (2 * noise.dt**noise.alpha)
    diffusion = case.system.langevin_scales.energy if case.system.langevin_scales else diffusion

    def energy(x: np.ndarray) -> np.ndarray:
        held = potential.stiffness * abs(x) ** potential.power / potential.power if potential else 0
        return (held - drift * x - np.interp(x, everywhere, work)) / diffusion

    # Normalised over the domain, of which the bins may cover only a part.
    length = 0 if case.force.formula else case.system.force_length
    reach = min(30 * max(length, np.abs(x).max() / 10), case.domain.farthest)
    if not math.isfinite(reach):
        return None
    low, high = case.domain.bounds[0]
    everywhere = np.linspace(max(low, -reach), min(high, reach), 20001)
    if np.isnan(work := _work(case, everywhere)).any():
        return None
    with np.errstate(over="ignore"):
        energies = energy(everywhere)
        total = np.trapezoid(np.exp(energies.min() - energies), everywhere)
        density = np.exp(energies.min() - energy(x)) / total
    open_ends = energies[[0, -1]][np.isinf([low, high])]
    if case.force.formula and (open_ends < energies.min() + _CONFINED).any():
        return None
    return Form("Boltzmann", np.where((low <= x) & (x <= high), density, np.nan))


def _work(case: Case, x: np.ndarray) -> np.ndarray:
    """That of the force's formula up to each x; NaN if it depends on the time or has no value."""
    formulas, middles = parse_formulas(case.force.formula or ["0"], 1), (x[:-1] + x[1:]) / 2
    (force,) = values_of(formulas, cast(Point, (middles,)), 0.0)
    work = np.append(0, np.cumsum(force * np.diff(x)))
    return work if formulas.timeless and np.isfinite(work).all() else np.full_like(x, np.nan)
