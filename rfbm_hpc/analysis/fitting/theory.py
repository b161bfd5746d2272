"""What is known or conjectured, for comparison with a run.

This covers the exponents of fits, the spread of walkers that avoid their trails, the times of exits,
and densities that have a closed form. Each function returns None where its formula does not apply.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from rfbm_hpc.analysis.fitting import resetting
from rfbm_hpc.analysis.fitting.normal_exits import OVERSHOOT, NormalExits
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Law
from rfbm_hpc.model.formulas import parse_formulas, values_of
from rfbm_hpc.model.system import late_alpha, steps_to_spread
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES

_FORGOTTEN_AFTER = 10  # After this many tempering times, a walk has its late exponent.


def kappa(alpha: float, absorbing: bool = False) -> float:
    """Return the conjectured exponent κ of the density at a smooth wall, P ∝ distance^κ."""
    return 2 / alpha - (1 if absorbing else 2)


def harmonic_mean_square(alpha: float, sigma: float, strength: float) -> float:
    """Return the stationary ⟨x²⟩ of one axis under a weak force of −strength·x per step."""
    return 0.5 * sigma**2 * strength**-alpha * math.gamma(alpha + 1)


def alpha_between(noise: NoiseTable, first: float, last: float) -> float | None:
    """Return the exponent of a free walk's mean square between two steps, unless it changes there."""
    if noise.alpha < 1 and noise.distribution != "gaussian":
        return None  # The correlations no longer cancel, so the walk crosses over to α = 1.
    if last <= noise.correlation.time or noise.alpha == 1:
        return noise.alpha
    return late_alpha(noise) if first >= _FORGOTTEN_AFTER * noise.correlation.time else None


def last_free_step(case: Case, first: float = 0.0) -> float:
    """Return the step after which the far walls, a force or the resets end any power law in time.

    The law begins at the step `first`. In a periodic domain the walls no longer end a law that begins
    after the walk has met them many times.
    """
    walls = case.domain.wall_spacing if first < case.system.step_past_walls else math.inf
    length = min(walls, case.system.force_length, case.system.reset_length)
    return steps_to_spread(case.system.equivalent_noise, length / 5)


# Where a default fit begins, the weaker of noise and trail may still change the slope by this much.
_TOLERATED = 0.03
_LARGE_GROUP = 16  # A group of at least this many walkers follows the mean field.


class TrailGrowth(NamedTuple):
    """The two laws of the mean square of walkers that avoid their trails in free space.

    At step n the noise alone gives `by_noise`·n^α, and the trail alone `by_trail`·n^`trail_exponent`,
    where that exponent is 4/(d + 2). The larger power wins in the end.
    """

    by_noise: float
    alpha: float
    by_trail: float
    trail_exponent: float

    @property
    def exponent(self) -> float:
        return max(self.alpha, self.trail_exponent)

    @property
    def gap(self) -> float:
        return abs(self.alpha - self.trail_exponent)

    def step_with_ratio(self, ratio: float) -> float:
        """Return the step at which the law with the smaller power is `ratio` times the other."""
        sign = 1 if self.alpha < self.trail_exponent else -1
        at_step_1 = (self.by_noise / self.by_trail) ** sign
        return math.exp(np.clip(math.log(at_step_1 / ratio) / max(self.gap, 1e-9), -300, 300))

    @property
    def first_scaling_step(self) -> float:
        """The step from which the slope of the sum of both laws is near the larger power."""
        if self.gap <= _TOLERATED:
            return 0.0
        return self.step_with_ratio(_TOLERATED / (self.gap - _TOLERATED))


def trail_growth(case: Case, law: Law | None = None) -> TrailGrowth | None:
    """Return the laws of a mean square displacement, if the case is one for which they hold.

    It must spread from one point in free space, with a lasting trail and no other force. If a `law`
    is given, it must be that of the mean square displacement.
    """
    table, noise, d = case.interaction, case.noise, case.domain.ndim
    if not (table and case.system.interacts):
        return None
    if law and law.sums != "batch_sum_displacement_square":
        return None
    others = table.memory or case.domain.walls or case.force.model_dump(exclude_none=True)
    if others or noise.tempering or noise.distribution != "gaussian" or case.start.point is None:
        return None
    share = d * (d + 2) / 2 * (1 / (d + 4) + (2 - d) / (d + 2) ** 2)  # ⟨r²⟩/R²: 7/15 and 2/3
    by_trail = share * table.front(d, noise.dt) ** 2
    return TrailGrowth(d * noise.step_size**2, noise.alpha, by_trail, 4 / (d + 2))


def mean_field(case: Case) -> TrailGrowth | None:
    """Return the laws of the mean square if the mean-field theory holds at late times, else None.

    That needs a large group in one or two dimensions, whose trail spreads it faster than its noise.
    """
    laws = trail_growth(case)
    if not (laws and case.interaction and case.interaction.group >= _LARGE_GROUP):
        return None
    return laws if case.domain.ndim < 3 and laws.alpha < laws.trail_exponent else None


def time_exponent(case: Case, law: Law, first: float, last: float) -> float | None:
    """Return the expected slope of a law against time, between two steps."""
    if case.system.interacts:
        laws = trail_growth(case, law)
        return laws.exponent if laws else None
    alpha = alpha_between(case.system.equivalent_noise, first, last)
    if case.dynamics and min(first, last) < case.system.first_scaling_step * (1 - 1e-9):
        return None
    if case.force.formula:
        return None
    lengths = map(case.system.absorption_length, case.wall.probabilities)
    if law.of_losses and first < case.system.steps_to_cover(max(lengths, default=0.0)):
        return None  # A partly absorbing wall still reflects most particles.
    if alpha is None or law.of_alpha is None or last > last_free_step(case):
        return None
    if case.wall.absorbs and not (law.of_losses and math.isinf(case.domain.size)):
        return None
    return law.of_alpha[0] * alpha + law.of_alpha[1]


def density_exponent(
    case: Case, place: Place, near: float, far: float, wall: str | None = None
) -> float | None:
    """Return the expected κ at a place, between two distances from it.

    `wall` names the wall, where the walls have different rules. Each of several walls that meet at
    right angles gives a factor of distance^κ.
    """
    noise, absorbing = case.system.equivalent_noise, case.wall.of(wall).absorbs
    if case.system.thermal and not case.wall.absorbs:
        return 0.0  # The density is flat in equilibrium.
    if case.force.formula or case.system.interacts:  # The distance over which they act is unknown.
        return None
    if case.system.resets:  # The density has a cusp at each start.
        return None
    if case.dynamics and near < case.system.inner_length:
        return None
    if absorbing and (case.wall.patch or not case.wall.of(wall).absorbs_everywhere):
        return None  # Absorbing and reflecting walls both shape this density.
    if absorbing:
        # A wall that absorbs only partly reflects on small scales, and absorbs on large ones.
        walls = case.wall.of(wall).by_wall
        lengths = [case.system.absorption_length(one.probability or 1) for one in walls]
        if far > min(lengths) and near < max(lengths):
            return None
        absorbing = near >= max(lengths)
    alpha = alpha_between(noise, steps_to_spread(noise, near), steps_to_spread(noise, far))
    if alpha == 1 and not absorbing:
        return 0.0  # Normal diffusion fills every shape evenly.
    return None if alpha is None or place.walls is None else place.walls * kappa(alpha, absorbing)


_FEW_STEPS = 3  # The overshoot holds for a start which is at least so many times σ from the wall.


def _is_plain(case: Case, with_resets: bool = False) -> bool:
    """Return whether the case is untempered Gaussian FBM on a line, from one point, with no force."""
    noise, force = case.noise, case.force
    extras: object = noise.tempering or force.model_dump(exclude_none=True)
    extras = extras or case.system.interacts or (case.system.has_own_rule and not with_resets)
    from_point = case.start.position is not None and not case.start.given("spread")
    return case.domain.ndim == 1 and noise.distribution == "gaussian" and from_point and not extras


def time_density_slope(case: Case) -> float | None:
    """Return the slope of the density of exit times on a half-line.

    The survival falls as t^(α/2 − 1) there, and the density is its derivative.
    """
    return case.noise.alpha / 2 - 2 if _is_plain(case) and math.isinf(case.domain.size) else None


def _normal_exits(case: Case) -> NormalExits | None:
    """Return the exits in theory, if the case is normal diffusion on an interval with hard ends."""
    wall, sigma, length = case.wall, case.noise.step_size, case.domain.size
    known = case.noise.alpha == 1 and wall.absorbs and not (wall.patch or wall.soft)
    if not (known and _is_plain(case) and case.start.position and 10 * sigma <= length < math.inf):
        return None
    left, right = (wall.of(name).acting for name in case.domain.walls)
    return NormalExits(length / sigma, (length / 2 + case.start.position[0]) / sigma, left, right)


def normal_survival(case: Case, steps: np.ndarray) -> np.ndarray | None:
    """Return the share of the particles that has yet to leave by each wall of an interval, at α = 1.

    The result has shape (wall, step).
    """
    return exits.yet_to_leave(steps) if (exits := _normal_exits(case)) else None


def normal_mean_time(case: Case) -> float | None:
    """Return the mean time to leave an interval at α = 1.

    With resets it is known on a half-line too.
    """
    if resets := case.system.resets:
        known = case.noise.alpha == 1 and case.wall.only_absorbs and not case.wall.patch
        if not (known and _is_plain(case, with_resets=True) and case.start.position):
            return None
        distances = np.abs(case.domain.bounds[0] - case.start.position[0]) / case.noise.step_size
        near, far = (np.sort(distances) + OVERSHOOT).tolist()
        steps = resetting.normal_mean_steps(resets, near, far) if near >= _FEW_STEPS else None
        return steps and steps * case.noise.dt
    return exits.mean_steps * case.noise.dt if (exits := _normal_exits(case)) else None


_WALLS_UNSEEN = 2.5  # A walk is free while the walls are this many standard deviations away.
_CONFINED = 10  # The energy must rise by this many K towards an open end.
_NO_CURRENT = 1e-3  # Less work than this around a period, in units of K, drives no visible current.
_SMALL_STIFFNESS = 0.1  # The harmonic formula holds up to this stiffness per step.


class ClosedForm(NamedTuple):
    """A density from theory, with its name for a legend."""

    name: str
    density: np.ndarray


def harmonic_variance(case: Case) -> float | None:
    """Return the stationary variance along one axis, if the only force is a harmonic potential."""
    potential, noise = case.force.potential, case.noise
    if potential is None or potential.power != 2 or case.domain.walls or case.force.drift:
        return None
    if case.force.formula or case.system.interacts or case.system.resets:
        return None
    if scales := case.system.langevin_scales:
        return scales.energy / potential.stiffness if scales.equilibrates else None
    strength = potential.stiffness * noise.dt
    if noise.tempering or noise.distribution != "gaussian" or strength > _SMALL_STIFFNESS:
        return None
    return harmonic_mean_square(noise.alpha, noise.step_size, strength)


def closed_form(item: Measurement, row: int, x: np.ndarray) -> ClosedForm | None:
    """Return the Gaussian or Boltzmann density that a histogram can be compared with.

    Parameters
    ----------
    item
        A histogram along an axis or the radius.
    row
        The index of its snapshot, or 0 for its window.
    x
        The points of that axis at which the density is wanted.
    """
    case, along, slab = item.case, item.view.along, item.table.get("slab")
    if along not in ("axis", "radius") or slab or case.noise.distribution != "gaussian":
        return None
    first, last = item.window(row)
    if item.view.quantities or case.system.interacts:
        return _driven_by_trail(item, first, last, x)
    if first < 0:
        return None
    if case.system.resets:
        return _reset_density(item, first, last, x)
    if (free := _free_density(item, np.linspace(first + 1, last, 65), x)) is not None:
        return ClosedForm(f"{'wrapped' if case.domain.periodic_axes else 'free'} Gaussian", free)
    if case.force.formula and along == "axis" and row == item.last_row and not case.wall.absorbs:
        return _boltzmann(case, x)
    if (settling := case.system.crossover_steps) is None or last < settling:
        return None
    if (variance := harmonic_variance(case)) is not None:
        dimensions = 1 if along == "axis" else case.domain.ndim
        return ClosedForm("stationary Gaussian", _gaussian(x, 0.0, variance, dimensions))
    return _boltzmann(case, x) if along == "axis" else None


def _driven_by_trail(item: Measurement, first: int, last: int, x: np.ndarray) -> ClosedForm | None:
    """Return the density or the trail of a large group, once its trail outweighs its noise."""
    case, laws, d = item.case, mean_field(item.case), item.case.domain.ndim
    if not (laws and case.interaction and case.start.point and last > laws.step_with_ratio(1)):
        return None
    # The formulas hold against the distance from the start.
    is_from_start = d == 1 if item.view.along == "axis" else not any(case.start.point)
    if not is_from_start:
        return None
    radii, time = x - case.start.point[0], last * case.noise.dt
    if item.view.quantities:
        return ClosedForm("mean field", case.interaction.trail(d, time, radii))
    times = np.linspace(first + 1, last, 257)[:, np.newaxis] * case.noise.dt
    return ClosedForm("mean field", case.interaction.density(d, times, radii).mean(axis=0))


def _reset_density(item: Measurement, first: int, last: int, x: np.ndarray) -> ClosedForm | None:
    """Return the density of free walkers that are reset, which is a Gaussian for each age."""
    if (parts := resetting.gaussians(item.case, first, last)) is None or not parts[0].size:
        return None
    shares, means, variances = parts
    each = _gaussians_in(item, x, means, variances)
    return None if each is None else ClosedForm("free, with resets", shares @ each)


def _gaussian(x: np.ndarray, mean: object, variance: object, dimensions: int) -> np.ndarray:
    mean, variance = np.asarray(mean), np.asarray(variance)
    return np.exp(-((x - mean) ** 2) / (2 * variance)) / (2 * np.pi * variance) ** (dimensions / 2)


def _free_density(item: Measurement, steps: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """Return a free walk's Gaussian, averaged over the steps, while few particles have met a wall."""
    case, noise, domain = item.case, item.case.noise, item.case.domain
    if case.start.position is None or case.force.varies or noise.tempering:
        return None
    drift = np.array(case.force.drift or domain.origin) * noise.dt
    means = np.array(case.start.position) + np.outer(steps, drift)
    variances = noise.step_size**2 * steps[:, None] ** noise.alpha
    if scales := case.system.langevin_scales:
        squares = scales.free_mean_square(steps)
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
    each = _gaussians_in(item, x, means, variances)
    return None if each is None else each.mean(axis=0)


def _gaussians_in(
    item: Measurement, x: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> np.ndarray | None:
    """Return a row for each Gaussian, as a histogram along an axis or the radius would show it.

    Along a periodic axis its images add up. Against the radius it must be centred on the origin.
    """
    if item.view.along == "radius":
        domain = item.case.domain
        centred = not (means.any() or domain.periodic_axes)
        return _gaussian(x, 0.0, variances, domain.ndim) if centred else None
    axis, periods = AXIS_NAMES.index(item.axes[0]), item.case.domain.periods
    means = means[:, [axis]]
    if not (period := periods and periods.lengths[axis]):
        return _gaussian(x, means, variances, 1)
    means = means - period * np.round(means / period)
    variances = np.minimum(variances, period**2)  # A wider Gaussian is just as flat, to 10^−8.
    images = sum(_gaussian(x, means + n * period, variances, 1) for n in range(-7, 8))
    return np.where(np.abs(x) <= period / 2, images, np.nan)


def _boltzmann(case: Case, x: np.ndarray) -> ClosedForm | None:
    """Return the density exp(−U/K), where σ² = 2K·dt^α.

    For FBM it holds only at α = 1, and other α are compared with it. Langevin dynamics that comes to
    equilibrium obeys it at any α, with the temperature for K.

    If the force does work around a periodic interval, a steady current flows. Without a mass the
    density is then in proportion to exp(−U(x)/K)·∫ exp(U(y)/K) dy, from x to x + L.
    """
    potential, drift, noise = case.force.potential, (case.force.drift or (0.0,))[0], case.noise
    forced = case.force.varies or (drift and noise.alpha == 1)
    scales = case.system.langevin_scales
    applies = scales.equilibrates if scales else forced
    if case.domain.ndim > 1 or case.wall.soft or not applies:
        return None
    diffusion = scales.energy if scales else noise.step_size**2 / (2 * noise.dt**noise.alpha)

    # The density is normalised over the whole domain, of which the bins may cover only a part.
    length = 0 if case.force.formula else case.system.force_length
    reach = min(30 * max(length, np.abs(x).max() / 10), case.domain.farthest)
    if not math.isfinite(reach):
        return None
    low, high = case.domain.bounds[0]
    reach = high if case.domain.periodic_axes else reach
    everywhere = np.linspace(max(low, -reach), min(high, reach), 20001)
    if np.isnan(work := _work(case, everywhere)).any():
        return None

    def energy(x: np.ndarray) -> np.ndarray:
        well = potential.stiffness * abs(x) ** potential.power / potential.power if potential else 0
        return (well - drift * x - np.interp(x, everywhere, work)) / diffusion

    with np.errstate(over="ignore"):
        energies = energy(everywhere)
        total = np.trapezoid(np.exp(energies.min() - energies), everywhere)
        density = np.exp(energies.min() - energy(x)) / total
    if case.domain.periodic_axes and abs(energies[-1] - energies[0]) > _NO_CURRENT:
        flowing = np.interp(x, everywhere, _with_current(everywhere, energies), np.nan, np.nan)
        return None if scales else ClosedForm("steady current", flowing)
    open_ends = energies[[0, -1]][np.isinf([low, high])]
    if case.force.formula and (open_ends < energies.min() + _CONFINED).any():
        return None
    return ClosedForm("Boltzmann", np.where((low <= x) & (x <= high), density, np.nan))


def _with_current(x: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return the density of `_boltzmann` with a current, at even points that span one period."""
    twice = np.append(energies[:-1], energies + energies[-1] - energies[0])
    pieces = np.logaddexp(twice[:-1], twice[1:]).reshape(2, -1)
    to_end = np.append(np.logaddexp.accumulate(pieces[0, ::-1])[::-1], -np.inf)
    beyond = np.append(-np.inf, np.logaddexp.accumulate(pieces[1]))
    logs = np.logaddexp(to_end, beyond) - energies
    return (density := np.exp(logs - logs.max())) / np.trapezoid(density, x)


def _work(case: Case, x: np.ndarray) -> np.ndarray:
    """Return the work of the force's formula from x[0] to each x.

    It is NaN if the formula depends on the time, or has no value somewhere.
    """
    formulas, middles = parse_formulas(case.force.formula or ["0"], 1), (x[:-1] + x[1:]) / 2
    (force,) = values_of(formulas, cast(Point, (middles,)), 0.0)
    work = np.append(0, np.cumsum(force * np.diff(x)))
    return work if formulas.timeless and np.isfinite(work).all() else np.full_like(x, np.nan)
