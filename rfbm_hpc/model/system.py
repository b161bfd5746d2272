"""The physical system of a run, and the lengths and times that follow from it.

Nothing here depends on the number of particles or of steps, so a run length can be chosen from
these scales. All of them are predictions from the deck's numbers, and none needs a walk.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.periodic import LONGEST_STEP, wrapped
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.vectors import minus
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.langevin import DynamicsTable, LangevinScales
from rfbm_hpc.model.resetting import Resets, ResetTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.step_rule import Model
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable

MODELS: dict[str, type[Model]] = {model.table_name: model for model in (DynamicsTable, ResetTable)}

_HARMLESS_SHARE = 0.01  # so much of a window may lie before the stationary state
_MOST_PERIODS = 1e11  # So far from the origin, a double still resolves 1/45,000 of a period.
# A free walk that has spread over this share of a period is even in the cell to within 1%.
_EVEN_AFTER = math.sqrt(math.log(200) / 2) / math.pi


def step_length(noise: NoiseTable) -> float:
    """Return the root mean square of one step of the noise along one axis."""
    return noise.step_size / (math.sqrt(12) if noise.distribution == "uniform" else 1)


def late_alpha(noise: NoiseTable) -> float:
    """Return the exponent of a free walk's mean square long after the tempering time."""
    if noise.tempering is None:
        return noise.alpha
    return max(noise.alpha - (noise.tempering.mu or math.inf), 1.0)


def spread(noise: NoiseTable, steps: float) -> float:
    """Return the root mean square distance that a free walk covers along one axis.

    This is exact for Gaussian noise without tempering, and otherwise right up to a factor.
    """
    early = min(steps, max(noise.correlation.time, 1))
    late = (steps / early) ** (late_alpha(noise) / 2) if steps > early else 1.0
    return step_length(noise) * early ** (noise.alpha / 2) * late


def steps_to_spread(noise: NoiseTable, length: float) -> float:
    """Return the number of steps in which a free walk covers `length`. This inverts `spread`."""
    memory = max(noise.correlation.time, 1)
    if length > (reached := spread(noise, memory)):
        return memory * _power(length / reached, 2 / late_alpha(noise))
    return _power(length / step_length(noise), 2 / noise.alpha)


def _power(base: float, exponent: float) -> float:
    """Return base^exponent, or infinity where an α near 0 or 2 makes that overflow."""
    with np.errstate(over="ignore"):
        return float(np.float64(base) ** exponent)


@dataclass(frozen=True)
class System:
    """What is simulated: where the particles are, what moves them, and where they start.

    Attributes
    ----------
    domain, noise, wall, force, start
        The deck's tables of these names, with their defaults filled in.
    model
        The deck's table from among the `MODELS`, or None for plain FBM.
    interaction
        The deck's [interaction] table, or None.
    """

    domain: Domain
    noise: NoiseTable
    wall: WallTable
    force: ForceTable
    start: StartTable
    model: Model | None = None
    interaction: InteractionTable | None = None

    @property
    def has_own_rule(self) -> bool:
        """Whether a model takes the steps, so that the formulas of plain FBM do not hold."""
        return bool(self.model and self.model.acts)

    @property
    def dynamics(self) -> DynamicsTable | None:
        """The deck's [dynamics] table, or None if the noise moves the particle directly."""
        return self.model if isinstance(self.model, DynamicsTable) else None

    @property
    def resets(self) -> Resets | None:
        """The times at which the particles return to their starts, or None if they never do."""
        if isinstance(self.model, ResetTable) and self.model.acts:
            return self.model.in_steps(self.noise.dt)
        return None

    @property
    def reset_length(self) -> float:
        """How far a free walk spreads between two resets, or infinity if there are none."""
        return spread(self.noise, self.resets.interval) if self.resets else math.inf

    @property
    def _drift_per_step(self) -> float:
        return math.hypot(*self.force.drift or ()) * self.noise.dt

    @property
    def interacts(self) -> bool:
        """Whether the particles feel each other's trails."""
        return bool(self.interaction and self.interaction.strength)

    @property
    def group(self) -> int:
        """The number of particles that make one independent sample."""
        return self.interaction.group if self.interaction else 1

    @property
    def langevin_scales(self) -> LangevinScales | None:
        """The time and length scales of the Langevin equation, or None for plain FBM."""
        return LangevinScales(self.dynamics, self.noise) if self.dynamics else None

    @property
    def thermal(self) -> bool:
        """Whether a friction balances the noise, so that the stationary state is Boltzmann's."""
        return bool(self.langevin_scales and self.langevin_scales.thermal)

    @property
    def equivalent_noise(self) -> NoiseTable:
        """The noise of the plain FBM that, at long times, spreads as these particles do."""
        return self.langevin_scales.late_walk if self.langevin_scales else self.noise

    @property
    def step_size(self) -> float:
        """The size of one step along an axis, which for plain FBM is σ."""
        return self.langevin_scales.step if self.langevin_scales else self.noise.step_size

    @property
    def soft_wall_depth(self) -> float:
        """How far outside the nominal walls particles are found. It is 0 for hard walls."""
        if self.langevin_scales:
            return self.langevin_scales.overshoot(self.wall)
        return self.wall.overshoot(self.step_size)

    @property
    def cloud_radius(self) -> float | None:
        """The radius within which a potential or the resets keep nearly all particles, if they do."""
        if not self.resets:
            return self._potential_cloud
        free = partial(spread, self.noise)
        around = self.resets.cloud(free, self._drift_per_step, self.domain.ndim)
        radius = math.hypot(*self.start.reach) + min(around, self._potential_cloud or math.inf)
        # Only three digits are kept, because the later ones may differ between platforms.
        return min(float(f"{radius + self.reset_length / 2:.3g}"), 1e30)

    @property
    def _potential_cloud(self) -> float | None:
        """The radius within which the potential alone keeps nearly all particles, or None."""
        if self.langevin_scales:
            return self.langevin_scales.cloud(self.force)
        extent = self.force.extent(self.noise.alpha, self.step_size, self.noise.dt)
        return None if extent is None else min(4 * max(extent, self.step_size), 1e30)

    @property
    def inner_length(self) -> float:
        """The distance below which single steps, inertia or a population's limit bend a power law."""
        if scales := self.langevin_scales:
            return scales.step * max(scales.flight, 1)
        return max(step_length(self.noise), 1.0 * self.wall.logistic)

    @property
    def first_scaling_step(self) -> float:
        """The step before which inertia or a population's limit bends any power law in time."""
        if self.langevin_scales:
            return self.langevin_scales.inertia_forgotten
        return steps_to_spread(self.noise, 10.0) if self.wall.logistic else 0.0

    def steps_to_cover(self, length: float) -> float:
        """Return the number of steps in which a particle covers `length`, allowing for inertia."""
        ballistic = length / self.step_size if self.dynamics else 0
        return max(steps_to_spread(self.equivalent_noise, length), ballistic)

    @property
    def _potential_length(self) -> float | None:
        """The width of the cloud that the potential holds, or None if it holds none."""
        if self.langevin_scales:
            return self.langevin_scales.extent(self.force)
        return self.force.extent(self.noise.alpha, step_length(self.noise), self.noise.dt)

    @property
    def force_length(self) -> float:
        """The length beyond which the drift or the potential outweighs the noise, or infinity."""
        noise, length = self.equivalent_noise, self._potential_length or math.inf
        if not (drift := math.hypot(*self.force.drift or ())):
            return length
        climbed = self.langevin_scales.energy / drift if self.langevin_scales else 0.0
        if self.thermal:
            return min(length, climbed)
        sigma = step_length(noise)
        shift = drift * noise.dt / ((self.dynamics and self.dynamics.gamma) or 1)
        # The drift catches up with the noise at the step n where shift·n = σ·n^(α/2).
        balance = sigma * _power(sigma / shift, noise.alpha / (2 - noise.alpha))
        return min(length, max(balance, climbed))

    @property
    def _stationary_width(self) -> float:
        """About the standard deviation of the stationary density, or infinity if there is none."""
        # This is the root mean square of a uniform density along the longest axis.
        width = float(np.ptp(self.domain.bounds, axis=1).max()) / math.sqrt(12)
        walled = np.isfinite(self.domain.bounds[:, 0]) & np.less(self.force.drift or 0, 0)
        if self._potential_length is not None or (math.isinf(width) and walled.all()):
            return min(width, self.force_length)
        return width

    @property
    def crossover_steps(self) -> float | None:
        """The steps in which a free walk spreads over the width of the stationary state.

        It is None if the density never settles, and for a formula or an interaction, of which nothing
        is predicted. Where `has_bottlenecks`, it is only a lower bound.
        """
        if self.wall.absorbs or self.force.formula or self.interacts:
            return None
        confined = self._steps_to_fill
        if self.resets and self.domain.periodic_axes:  # Only the resets hold the unwrapped walk.
            return self.resets.interval
        return min(confined or math.inf, self.resets.interval) if self.resets else confined

    @property
    def spreads_through_cells(self) -> bool:
        """Whether the unwrapped mean square goes on growing after the wrapped density has settled."""
        return bool(self.domain.periodic_axes) and not self.resets

    @property
    def step_past_walls(self) -> float:
        """The step from which a walk through periodic cells has met their walls many times, or infinity.

        Its mean square then follows a second power law, which is that of the channel or the medium.
        """
        domain = self.domain
        if not (self.spreads_through_cells and domain.has_walls) or self.wall.absorbs:
            return math.inf
        radii = domain.obstacles.radius if domain.obstacles else ()
        return self.steps_to_cover(max([domain.wall_spacing, *(2 * radius for radius in radii)]))

    @property
    def _steps_to_fill(self) -> float | None:
        """The steps in which a free walk covers the stationary width, or None if that is infinite."""
        width = self._stationary_width
        return None if math.isinf(width) else max(self.steps_to_cover(width), 1.0)

    @property
    def leaving_steps(self) -> float | None:
        """The scale of the steps that a particle takes to be absorbed, or None if it is infinite.

        If every wall absorbs, this is the time to reach one from deep inside. Otherwise it is the
        time to cross the domain, and a narrow way out can make the true time far longer. Walls that
        absorb only partly add their `waiting_steps`. Resets make it finite in any domain.
        """
        if not self.wall.absorbs or self.force.formula:
            return None
        steps, resets = self._steps_to_leave_without_resets, self.resets
        if not resets or (steps and steps - self.waiting_steps < resets.interval):
            return steps
        free = partial(spread, self.noise)
        # A walker may be reset before a partly absorbing wall takes it, and must then come again.
        chances = (wall.probability or 1 for wall in self.wall.by_wall if wall.rule == "absorbing")
        visits = 1 + self.absorption_length(max(chances)) / self.reset_length
        return visits * resets.steps_to_reach(
            self._distance_to_absorber, free, self._drift_per_step
        )

    @property
    def _distance_to_absorber(self) -> float:
        """The distance from the start to the nearest absorbing wall or patch, or 0 if unknown."""
        domain, start = self.domain, self.start.position
        if start is None:
            return domain.largest_depth(None) if self.start.uniform and domain.convex else 0.0
        shape, walls = with_defaults(domain.geometry()), enumerate(domain.walls)
        ways = [shape.distance(start, wall) for wall, name in walls if self.wall.of(name).absorbs]
        pores = (patch for patch in self.wall.patch or () if patch.acting.rule == "absorbing")
        for pore in pores:
            ways.append(
                math.hypot(*wrapped(domain.periods, minus(start, pore.ball[0]))) - pore.ball[1]
            )
        return float(min(ways))

    @property
    def _steps_to_leave_without_resets(self) -> float | None:
        if math.isinf(width := self._stationary_width):
            return None
        domain, waiting = self.domain, self.waiting_steps
        if self.wall.absorbs_everywhere and math.isfinite(domain.farthest):
            return max(self.steps_to_cover(domain.largest_depth(None)) + waiting, 1.0)
        if domain.periodic_axes and not (self.wall.patch or domain.obstacles):
            across = np.delete(np.ptp(domain.bounds, axis=1), domain.periodic_axes)
            width = min(width, float(across.max()) / math.sqrt(12))
        steps = self.steps_to_cover(width * math.sqrt(12))
        if self.start.position and (drift := math.hypot(*self.force.drift or ())):
            steps = max(steps, math.hypot(*self.start.position) / (drift * self.noise.dt))
        return max(steps + waiting, 1.0)

    @property
    def waiting_steps(self) -> float:
        """About how many steps a particle stays longer because the walls absorb only partly.

        At α = 1 a share σ·A/(V·√(2π)) of the steps meets walls of the area A around the volume V.
        For other α the density at the distance σ from a wall differs by a factor of (σ/w)^(2/α − 2),
        where w is the depth of the domain, or of the layer that a force holds at the wall.
        """
        if not self.wall.probabilities:
            return 0.0
        step, depth = self.step_size, self.domain.largest_depth(None)
        held = max(self.force_length, step) if self.force_length < depth else math.inf
        if not (uptake := self.wall.uptake(self.domain, least_area=1 / held)):
            return math.inf
        depth = max(min(depth, held), step)
        ratio = step / depth  # Its square may underflow, so it is multiplied in twice.
        thinning = 1.0 if self.dynamics else self.steps_to_cover(depth) * ratio * ratio
        return math.sqrt(2 * math.pi) / (step * uptake) * thinning if uptake < math.inf else 0.0

    def absorption_length(self, probability: float) -> float:
        """Return the length below which a partly absorbing wall reflects, and above which it absorbs."""
        return self.inner_length * math.sqrt(math.pi / 2) * (1 - probability) / probability

    def periodic_conflicts(self, steps: int) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield each key with which a walk of so many steps cannot be followed through the cells."""
        drift, noise = self.force.drift or self.domain.origin, self.equivalent_noise
        for axis in self.domain.periodic_axes:
            period, shift = float(np.ptp(self.domain.bounds[axis])), abs(drift[axis]) * noise.dt
            if self.domain.obstacles and 10 * self.step_size + shift > LONGEST_STEP * period:
                yield ("domain",), "is far smaller than a step; make it larger, or lower noise.dt"
            elif not self.resets and spread(noise, steps) + shift * steps > _MOST_PERIODS * period:
                yield (
                    ("run", "steps"),
                    f"take the walk over {_MOST_PERIODS:g} periods away, where positions are too "
                    f"coarse to be wrapped; use fewer, or a larger domain",
                )

    @property
    def has_bottlenecks(self) -> bool:
        """Whether the domain may have narrow passages, which no formula for its times can know of."""
        return not self.domain.convex

    @property
    def stationary_step(self) -> float | None:
        """The step from which the density is stationary, or None as for `crossover_steps`.

        This is three crossover times, or more. Near α = 2 a walk is almost straight, and forgets
        its start only as it strays from that line, which is slower by a factor of √(2^(2−α) − 1).
        After 1.4 such times, κ has settled to within 0.01.
        """
        if (crossover := self.crossover_steps) is None:
            return None
        if self.resets and crossover == self.resets.interval:
            return self.resets.settled
        noise, scales, drifts = self.noise, self.langevin_scales, any(self.force.drift or ())
        if scales and scales.thermal:
            forced = self.force.varies or drifts
            if self.start.uniform and not (forced or self.wall.soft):
                return 0.0  # the particles start in equilibrium
            middle = tuple(self.domain.bounds.clip(-1e30, 1e30).mean(axis=1))
            centred = self.start.point == middle and not drifts
            slowest = scales.start_forgotten(self._stationary_width, 0.1 if centred else 0.02)
            # Only friction changes the energy that a particle gets from its start in a potential.
            return max(3 * crossover, slowest, 3 * scales.flight if forced else 0)
        alpha = noise.alpha if crossover < noise.correlation.time else late_alpha(noise)
        settled = crossover * max(3, 1.4 * (2 ** (2 - alpha) - 1) ** (-1 / alpha))
        if self.domain.periodic_axes and self._potential_length is None:
            period = np.ptp(self.domain.bounds, axis=1)[[*self.domain.periodic_axes]].max()
            even = self.steps_to_cover(_EVEN_AFTER * float(period))
            settled = max(even, settled if self.domain.has_walls else 3 * crossover)
        return max(settled, 3 * scales.flight) if scales else settled

    def too_early(self, first: float, last: float) -> str | None:
        """Return a warning if the density is still on its way to the stationary state in a window.

        Parameters
        ----------
        first, last : float
            The window holds the steps after `first`, up to `last`.
        """
        settled = self.stationary_step
        if settled is None or settled - first <= _HARMLESS_SHARE * (last - first):
            return None
        return (
            f"not stationary yet: sampling starts at step {first:,.0f}, and the density takes about "
            f"{settled:.2g} to settle; start after that, or use a smaller domain"
        )

    def why_unconfined(self) -> str | None:
        """Return the reason why the potential does not hold the walk, or None if it does."""
        potential, bounds = self.force.potential, self.domain.bounds
        held = self.resets or math.isfinite(self.domain.volume)
        if potential is None or self.force.formula or held:
            return None
        alpha, drift = late_alpha(self.noise), np.array(self.force.drift or self.domain.origin)
        escapes = np.isinf(np.where(drift > 0, bounds[:, 1], bounds[:, 0]))
        far_pull = math.inf if potential.power > 1 else potential.stiffness * (potential.power == 1)
        if drift[escapes].any() and math.hypot(*drift[escapes]) >= far_pull:
            return "the drift outweighs it far away. Raise the power above 1"
        if not drift[~escapes].any() and potential.order(alpha) <= 1e-12 and not self.thermal:
            return f"this noise needs a power above {2 - 2 / alpha:.3g}"
        return None


@dataclass(frozen=True)
class OfSystem:
    """The base of whatever belongs to one system, so that `x.domain` is `x.system.domain`."""

    system: System

    @property
    def domain(self) -> Domain:
        return self.system.domain

    @property
    def noise(self) -> NoiseTable:
        return self.system.noise

    @property
    def wall(self) -> WallTable:
        return self.system.wall

    @property
    def force(self) -> ForceTable:
        return self.system.force

    @property
    def start(self) -> StartTable:
        return self.system.start

    @property
    def dynamics(self) -> DynamicsTable | None:
        return self.system.dynamics

    @property
    def interaction(self) -> InteractionTable | None:
        return self.system.interaction
