"""Langevin dynamics: the deck's [dynamics] table, its step, and its lengths and times.

With u = (v + v')/2, and g the friction's kernel, one step is

    m(v' − v) = ξ + F·dt − Σ g_k·u_(n−k),   x' = x + u·dt.

It is taken as half a flight, the change of velocity, and half a flight, and the walls act on
the flights. Without a force each of the three keeps an even density and Maxwell's velocities
exactly, whatever dt is. The term k = 0 is solved for, so no friction is too strong.

A particle bounces like a billiard ball, where its path meets a hard wall. Mirroring only the
end of a step in a curved wall would take away angular momentum at every bounce.

A bounce makes the move differ from u·dt. Above α = 1 the friction holds a particle to where
it has been, so it must remember the move that was really made. Below α = 1 that would heat
the particle by about dt^α at each bounce, so it remembers u·dt.

The friction with memory depends on every earlier move, but costs a constant time and memory. For
k ≥ 1 the noise's covariance is an integral over decaying exponentials,

    C_k = α(α − 1) / (2Γ(2 − α)) · ∫ s^(1−α) ((1 − e^−s) / s)² e^(−s(k − 1)) ds.

The trapezoid rule makes that a short sum, and the past under one exponential is one running sum.
The rule is the same for every length of run, so that a run can be made longer. It uses the C
library's functions, since NumPy's round differently on some processors.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of, scaled
from rfbm_hpc.jit import Point, inlined, jitted, kernel, put, traced
from rfbm_hpc.jit.lanes import Memory
from rfbm_hpc.model.forces import ForceTable, Potential
from rfbm_hpc.model.step_rule import CarriedState, Environment, Model, OpenSpace, is_open
from rfbm_hpc.model.walls import (
    ABSORBED,
    ABSORBING,
    ALIVE,
    FARTHEST,
    SOFT,
    THROWN_BY_FORCE,
    WallRules,
    WallTable,
    hard_wall_met,
    pushed_by_walls,
    rule_at,
)
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import VELOCITY, stream_number
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.noise.white import new_scratch, normals
from rfbm_hpc.schema import MAX_DIMENSIONS, MAX_FIXED_STEPS, Positive, keyword, positive, spelling

MOST_BOUNCES = 32  # in half a step
_JUST_BEYOND = 2.0**-20  # of a step
RUNNING_SUMS = 64  # for each particle and axis
_LANES = 16  # So many running sums are updated as one vector.
# The nodes of the trapezoid rule are _SPACING apart, and are numbered from _SLOWEST to _FASTEST.
# Those below _FIRST_NODE do not decay within any run, and so share one running sum.
_SPACING, _FIRST_NODE = 0.53, -4
_SLOWEST, _FASTEST = -90, 80


class FrictionKernel(NamedTuple):
    """The coefficients g_k of the friction on the move that was made k steps ago.

    They are `now`, `last` and `before` for k = 0, 1 and 2, and Σ weights·(1 − losses)^(k − 3) from
    there on. Without memory the arrays are empty.

    The first lags are kept apart so that a step need not wait for the sums of the one before.
    """

    now: float
    last: float
    before: float
    weights: np.ndarray
    losses: np.ndarray  # Storing 1 − loss instead would round the slow decays to 1.

    def scaled(self, factor: float) -> "FrictionKernel":
        weights, losses = aligned((2, self.weights.size), np.float64)
        weights[:], losses[:] = factor * self.weights, self.losses
        return FrictionKernel(
            factor * self.now, factor * self.last, factor * self.before, weights, losses
        )


def ordinary_kernel(now: float) -> FrictionKernel:
    """Return the kernel of an ordinary friction, which acts only on the present move."""
    return FrictionKernel(now, 0.0, 0.0, np.empty(0), np.empty(0))


def _mean_decay(rate: float) -> float:
    """Return the mean of e^(−rate·t) over one step."""
    return -math.expm1(-rate) / rate if rate else 1.0


@functools.lru_cache(maxsize=8)
def memory_kernel(correlation: Correlation) -> FrictionKernel:
    """Return the kernel ½C₀, C₁, C₂, ... of noise with unit variance. Tempering must be exponential."""
    alpha, damping = correlation.alpha, 1 / correlation.time
    if alpha == 1:
        return ordinary_kernel(0.5)
    front = alpha * (alpha - 1) / (2 * math.gamma(2 - alpha)) * _SPACING
    rates, shares, totals = [], [], []  # each node's part of C₁, and of the sum over all lags
    for node in range(_SLOWEST, _FASTEST):
        # s = exp(t − e^−t) / steps, so that few nodes go to rates that no run can tell from zero.
        t = node * _SPACING
        log_rate = t - math.exp(-t) - math.log(MAX_FIXED_STEPS)
        rate = math.exp(log_rate)
        weight = front * (1 + math.exp(-t)) * _mean_decay(rate)
        rates.append(rate)
        shares.append(weight * _mean_decay(rate) * math.exp((2 - alpha) * log_rate))
        totals.append(weight * math.exp(max(1 - alpha, 0) * log_rate))
    beyond = shares[-1] / math.expm1(alpha * _SPACING)  # a geometric series
    # Below α = 1 the lags cancel ½C₀. What an error left over would be ordinary friction, of either
    # sign, and would outweigh the true one in the end. So ½C₀ comes from the same rule.
    now = -math.fsum([*totals, beyond]) if alpha < 1 else 0.5

    def lag(k: int) -> list[float]:
        decays = (math.exp(-rate * (k - 1) - damping * k) for rate in rates)
        return [share * decay for share, decay in zip(shares, decays, strict=True)]

    slow = _FIRST_NODE - _SLOWEST
    kept = slice(slow, slow + RUNNING_SUMS - 1)
    return FrictionKernel(
        now,
        math.fsum([*lag(1), beyond * math.exp(-damping)]),
        math.fsum(lag(2)),
        np.array([math.fsum(lag(3)[:slow]), *lag(3)[kept]]),
        np.array([-math.expm1(-rate - damping) for rate in (0.0, *rates[kept])]),
    )


@traced
def _add_to_sums(weights: Memory, losses: Memory, sums: Memory, scratch: Memory) -> None:
    """s ← (1 − loss)·s + move, for each running sum s.

    `scratch[0]` brings the move in, and takes out Σ weight·s, of the sums before this update.
    """
    move, total = scratch.spread(0, _LANES), None
    for first in range(0, RUNNING_SUMS, _LANES):
        old, weight = sums.load(first, _LANES), weights.load(first, _LANES)
        total = old * weight if total is None else old.fma(weight, total)
        sums.store(first, old - old.fma(losses.load(first, _LANES), move * -1))
    assert total is not None
    while (half := len(total) // 2) > 0:
        total = total.pick(total, range(half)) + total.pick(total, range(half, 2 * half))
    scratch.store(0, total)


@inlined
def remember_move(
    kernel: FrictionKernel, sums: np.ndarray, scratch: np.ndarray, move: float, pending: float
) -> tuple[float, float]:
    """Add a move to the memory, and return the friction that the past exerts on the next two steps.

    The first value is all of it for the next step. The second is the part that is known so far
    for the step after that, and must be passed back as `pending`. `scratch` is scratch space.
    """
    scratch[0] = move
    _add_to_sums(kernel.weights, kernel.losses, sums, scratch)
    return pending + kernel.last * move, scratch[0] + kernel.before * move


@inlined
def _mirrored(vector: Point, normal: Point) -> Point:
    return moved(vector, normal, -2 * dot(vector, normal))


@inlined
def _normal(shape: Shape, met: Point, step: Point) -> Point:
    """Return the normal of the face that was hit. A mask's own `normal` is of a smoothed wall."""
    beyond = moved(met, step, _JUST_BEYOND)
    back = minus(shape.nearest(beyond), beyond)
    length = math.sqrt(dot(back, back))
    return scaled(back, 1 / length) if length > 0 else shape.normal(met, shape.wall_at(met))


@inlined
def _unhindered(shape: Shape, walls: WallRules, x: Point, end: Point) -> bool:
    """Return whether the flight from x to `end` surely meets no hard wall."""
    if walls.acts_at_distance and len(walls.table) == 1:  # all are soft
        return True
    return shape.contains(end) and not (walls.whole_path and shape.leaves(x, end) <= 1)


@inlined
def flown(
    shape: Shape, walls: WallRules, start: Point, end: Point, velocity: Point
) -> tuple[Point, Point, int]:
    """Return the end, the velocity and the fate after a straight flight that may meet hard walls."""
    if not dot(end, end) < FARTHEST * FARTHEST:
        return start, velocity, THROWN_BY_FORCE
    turned, fate = velocity, ALIVE
    if not _unhindered(shape, walls, start, end):
        end, turned, fate = _bounced(shape, walls, start, end, velocity)
    if shape.barred(start, end):  # Turning back on the spot keeps the energy and an even density.
        return start, scaled(velocity, -1.0), ALIVE
    return end, turned, fate


@jitted
def _bounced(
    shape: Shape, walls: WallRules, start: Point, end: Point, velocity: Point
) -> tuple[Point, Point, int]:
    """Follow a flight from bounce to bounce, and return its end, its velocity and its fate."""
    x, turned = start, velocity
    for _ in range(MOST_BOUNCES):
        step, met, normal, rule = minus(end, x), x, x, SOFT
        if not walls.acts_at_distance or shape.contains(x):
            met, inside = moved(x, step, min(shape.leaves(x, end), 1.0)), shape.exit_point(x, end)
            rule, normal = rule_at(shape, walls, inside), _normal(shape, met, step)
            x = x if rule == SOFT else inside
        if rule == SOFT:  # The particle has passed a soft wall, but hard ones go on beyond it.
            met, rule = hard_wall_met(shape, walls, x, end)
            back = minus(met, end)
            if rule == SOFT or not dot(back, back) > 0:
                return end, turned, ALIVE
            x, normal = met, scaled(back, 1 / math.sqrt(dot(back, back)))
        if rule == ABSORBING:
            return x, turned, ABSORBED
        end, turned = moved(met, _mirrored(minus(end, met), normal), 1.0), _mirrored(turned, normal)
        if _unhindered(shape, walls, x, end):
            return end, turned, ALIVE
    # Deep in a corner. Turning back on the spot keeps the energy and an even density.
    return start, scaled(velocity, -1.0), ALIVE


class LangevinState(NamedTuple):
    """What a Langevin particle carries from step to step."""

    velocity: Point
    drag: Point  # the past's friction on the next step
    pending: Point  # the part of the friction on the step after that which is known so far


class Langevin(NamedTuple):
    """The StepRule of Langevin dynamics. The equation is at the top of this file."""

    dt: float
    kept: float  # 2m / (2m + g₀)
    gain: float  # 1 / (2m + g₀)
    per_slip: float  # 1 / dt if the friction remembers the move really made, or else 0
    friction: FrictionKernel
    velocities: np.ndarray  # row × axis
    drags: np.ndarray  # row × 2 × axis
    sums: np.ndarray  # row × axis × sum
    scratch: np.ndarray

    def load_state(self, row: int, zero_point: Point) -> CarriedState:
        drags, velocity = self.drags[row], row_of(self.velocities, row, zero_point)
        return LangevinState(velocity, row_of(drags, 0, zero_point), row_of(drags, 1, zero_point))

    def store_state(self, row: int, carried: CarriedState) -> None:
        for axis in range(len(carried.velocity)):
            self.velocities[row, axis] = carried.velocity[axis]
            self.drags[row, 0, axis] = carried.drag[axis]
            self.drags[row, 1, axis] = carried.pending[axis]

    def take_step(
        self,
        environment: Environment,
        space: OpenSpace,
        row: int,
        x: Point,
        carried: CarriedState,
        noise: Point,
        step: int,
    ) -> tuple[Point, CarriedState, int]:
        (shape, walls, force), (velocity, drag, pending) = environment, carried
        middle, slip = moved(x, velocity, self.dt / 2), scaled(x, 0.0)
        near = not is_open(space, middle)
        if near:
            middle, velocity, fate = flown(shape, walls, x, middle, velocity)
            slip = minus(middle, moved(x, velocity, self.dt / 2))
            if fate == ALIVE and walls.acts_at_distance:
                push, fate = pushed_by_walls(shape, walls, middle, scaled(x, 0.0))
                noise = moved(noise, push, self.dt)
            if fate != ALIVE:
                return middle, carried, fate
        kick = minus(force.pushed(middle, noise, step + 0.5), drag)
        mean = moved(scaled(velocity, self.kept), kick, self.gain)
        velocity = minus(scaled(mean, 2.0), velocity)
        end, fate = moved(middle, velocity, self.dt / 2), ALIVE
        if not dot(velocity, velocity) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        elif near or not is_open(space, end):
            unhindered = end
            end, velocity, fate = flown(shape, walls, middle, end, velocity)
            mean = moved(mean, moved(slip, minus(end, unhindered), 1.0), self.per_slip)
        if self.friction.weights.size:
            for axis in range(len(x)):
                sums, move = self.sums[np.uint64(row), axis], mean[axis]
                soon, later = remember_move(self.friction, sums, self.scratch, move, pending[axis])
                drag, pending = put(drag, axis, soon), put(pending, axis, later)
        return end, LangevinState(velocity, drag, pending), fate

    def record_quantities(
        self, carried: CarriedState, extras: np.ndarray, sample: np.uint64
    ) -> None:
        extras[0, sample] = dot(carried.velocity, carried.velocity)


@kernel
def draw_velocities(
    velocities: np.ndarray,
    speed: float,
    seed: int,
    first: int,
    stream: int,
    drawn: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Draw velocities from Maxwell's distribution, for the particles from number `first` on."""
    for row in range(len(velocities)):
        normals(drawn, 0, seed, first + row, stream, scratch)
        for axis in range(velocities.shape[1]):
            velocities[row, axis] = speed * drawn[axis]


_RULES = ("elastic", "soft", "absorbing")
_OR_ORDINARY_FRICTION = "or give dynamics.friction as a number"


def _friction(value: Any) -> str | float:
    if isinstance(value, str) and spelling(value) == "memory":
        return "memory"
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError('must be "memory", or a positive number without quotes')
    return positive(value)


class DynamicsTable(Model):
    """The deck's [dynamics] table."""

    kind: Annotated[str, keyword("langevin")]
    """The equation of motion. With `langevin` the noise is a random force on a particle with a
    mass and a friction.
    """
    mass: Positive = 1.0
    """The particle's mass m."""
    temperature: Positive = 1.0
    """The temperature T, as an energy. It sets the initial velocities and the friction with memory."""
    friction: Annotated[str | float, BeforeValidator(_friction)] = "memory"
    """`memory` is the friction that the fluctuation-dissipation theorem pairs with the noise, and
    leads to Boltzmann's state. A number γ gives the ordinary friction −γv, which does not.
    """

    table_name: ClassVar[str] = "dynamics"
    summary: ClassVar[str] = "Gives the particles a mass and a friction."
    default_rule: ClassVar[str] = "elastic"
    quantities: ClassVar[tuple[str, ...]] = ("velocity_square",)  # in `record_quantities`'s order

    @property
    def gamma(self) -> float | None:
        """The coefficient of an ordinary friction, or None for friction with memory."""
        return None if isinstance(self.friction, str) else self.friction

    def conflicts(
        self, noise: NoiseTable, wall: WallTable
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield each key of the deck that cannot go with Langevin dynamics, with the reason."""
        if other := [rule for rule in wall.rules if rule not in _RULES]:
            yield (
                ("wall",),
                f'the rule "{other[0]}" does not say what becomes of a velocity; with [dynamics] '
                f'use "elastic", "soft" or "absorbing"',
            )
        if self.gamma is None and noise.distribution != "gaussian":
            yield (
                ("noise", "distribution"),
                f"friction with memory balances only Gaussian noise; use that, {_OR_ORDINARY_FRICTION}",
            )
        if self.gamma is None and noise.correlation.mu is not None and noise.alpha != 1:
            yield (
                ("noise", "tempering", "form"),
                f'friction with memory has running sums only for "exponential"; use that, '
                f"{_OR_ORDINARY_FRICTION}",
            )

    def kernel(self, noise: NoiseTable) -> FrictionKernel:
        """Return the friction's kernel g, for this noise and its time step."""
        if self.gamma is not None:
            return ordinary_kernel(self.gamma * noise.dt)
        return memory_kernel(noise.correlation).scaled(noise.step_size**2 / self.temperature)

    def new_state(self, noise: NoiseTable, particles: int, axes: int) -> dict[str, np.ndarray]:
        state = {"velocity": np.zeros((particles, axes)), "drag": np.zeros((particles, 2, axes))}
        if self.gamma is None and noise.alpha != 1:
            state["sums"] = aligned((particles, axes, RUNNING_SUMS), np.float64)
        return state

    def begin(
        self, state: dict[str, np.ndarray], seed: int, first: int, starts: np.ndarray
    ) -> None:
        """Give the particles from number `first` on their initial velocities."""
        drawn, stream = np.empty(MAX_DIMENSIONS, np.float32), stream_number(VELOCITY, 0)
        speed = math.sqrt(self.temperature / self.mass)
        draw_velocities(state["velocity"], speed, seed, first, stream, drawn, new_scratch())

    def compiled(
        self,
        noise: NoiseTable,
        wall: WallTable,
        force: ForceTable,
        state: dict[str, np.ndarray],
        seed: int,
    ) -> tuple[Langevin, WallRules, Any]:
        """Return the StepRule, which works on this state, and the compiled walls and force."""
        friction, dt, axes = self.kernel(noise), noise.dt, state["velocity"].shape[1]
        gain, sums = 1 / (2 * self.mass + friction.now), state.get("sums", np.empty((0, 0, 0)))
        arrays = state["velocity"], state["drag"], sums, np.zeros(1)
        return (
            Langevin(dt, 2 * self.mass * gain, gain, (noise.alpha > 1) / dt, friction, *arrays),
            wall.compiled(self.mass * self.speed(noise) / dt),
            force.compiled(axes, dt, mobility=dt / self.mass),
        )

    def speed(self, noise: NoiseTable) -> float:
        """Return the stationary root mean square of a free velocity along one axis, for a short dt.

        With ordinary friction the velocity obeys the equation of a walk in a harmonic well, so this
        is the width of that walk.
        """
        if self.gamma is None:
            return math.sqrt(self.temperature / self.mass)
        loss = min(self.gamma * noise.dt / self.mass, 1)
        return (
            noise.step_size
            / self.mass
            * math.sqrt(math.gamma(noise.alpha + 1) / 2 / loss**noise.alpha)
        )


_RARE_ENERGY = 14  # an energy of so many temperatures is hardly ever reached


def _bounded_power(base: float, exponent: float) -> float:
    """Return base^exponent, kept between e^−600 and e^600 so that it cannot overflow."""
    return math.exp(min(max(exponent * math.log(base), -600), 600))


@dataclass(frozen=True)
class LangevinScales:
    """The lengths and times of Langevin dynamics with a given noise. Times are in steps."""

    dynamics: DynamicsTable
    noise: NoiseTable

    @property
    def thermal(self) -> bool:
        """Whether the stationary state is Boltzmann's, at the deck's temperature."""
        return self.dynamics.gamma is None

    @property
    def equilibrates(self) -> bool:
        """Whether the stationary state is Boltzmann's at any temperature.

        White noise with ordinary friction also ends in that state, at a temperature of its own.
        """
        return self.thermal or (self.noise.alpha == 1 and self.noise.distribution == "gaussian")

    @property
    def step(self) -> float:
        """The root mean square of one step along an axis."""
        return self.dynamics.speed(self.noise) * self.noise.dt

    @property
    def energy(self) -> float:
        """m⟨v²⟩ along one axis. With friction that has memory, this is the temperature."""
        return self.dynamics.mass * self.dynamics.speed(self.noise) ** 2

    @property
    def flight(self) -> float:
        """The number of steps in which the friction takes a particle's velocity away."""
        noise, dynamics = self.noise, self.dynamics
        if dynamics.gamma is not None:
            return dynamics.mass / (dynamics.gamma * noise.dt)
        rate = noise.step_size**2 * math.gamma(noise.alpha + 1) / (2 * dynamics.mass * self.energy)
        return _bounded_power(rate, -1 / noise.alpha)

    @property
    def inertia_forgotten(self) -> float:
        """The step from which a free mean square is within a few per cent of its power law.

        The correction falls as t^−α, and with memory near α = 2 the velocity rings for long.
        """
        alpha = self.noise.alpha
        ringing = -5 / math.cos(math.pi / alpha) if self.thermal and alpha > 1 else 0
        return max(self.flight, 1) * max(_bounded_power(50, 1 / min(alpha, 1)), ringing)

    def start_forgotten(self, length: float, share: float) -> float:
        """Return the step by which friction with memory has let go of a particle's start.

        The memory acts as a spring of stiffness C_n/(T·dt²) that ties the particle to its start,
        and weakens only as a power of time. At the step returned, its energy at the distance
        `length` has fallen to this `share` of T.
        """
        alpha, noise = self.noise.alpha, self.noise
        stretch = min(noise.step_size * length / (self.energy * noise.dt), 1e150)
        if not (first := alpha * abs(alpha - 1) / 2 * stretch**2):  # that share at step 1
            return 0.0
        return min(_bounded_power(first / share, 1 / (2 - alpha)), 5 * noise.correlation.time)

    @property
    def late_walk(self) -> NoiseTable:
        """The noise of the plain FBM that spreads like these particles once their mass is irrelevant."""
        noise, gamma = self.noise, self.dynamics.gamma
        if gamma is not None:
            return noise.model_copy(update={"sigma": noise.step_size / gamma})
        factor = math.sqrt(math.gamma(1 + noise.alpha) * math.gamma(3 - noise.alpha))
        sigma = 2 * self.dynamics.temperature * noise.dt / (noise.step_size * factor)
        return noise.model_copy(update={"given_alpha": 2 - noise.alpha, "sigma": sigma})

    def climb(self, potential: Potential, energies: float = 1) -> float:
        """Return the distance from the origin at which the potential is so many times `energy`."""
        power = potential.power
        return _bounded_power(power * energies * self.energy / potential.stiffness, 1 / power)

    def extent(self, force: ForceTable) -> float | None:
        """Return the width of the cloud that the potential holds. In equilibrium any potential holds one."""
        if force.potential is None or force.formula:
            return None
        thermal, gamma = self.climb(force.potential, 1 / force.potential.power), self.dynamics.gamma
        if gamma is None:
            return thermal
        damped = force.extent(self.noise.alpha, self.noise.step_size / gamma, self.noise.dt / gamma)
        return damped and max(damped, thermal)

    def cloud(self, force: ForceTable) -> float | None:
        """Return a radius within which the potential keeps nearly all particles, if there is one."""
        if force.potential is None or (extent := self.extent(force)) is None:
            return None
        rare = self.climb(force.potential, _RARE_ENERGY + 2 / force.potential.power)
        return min(rare if self.thermal else max(rare, 4 * extent), 1e30)

    def overshoot(self, wall: WallTable) -> float:
        """Return how far outside soft walls particles are found.

        A soft wall's potential energy is its force divided by its decay constant.
        """
        if not (decay := min(wall.decays, default=0)):
            return 0.0
        energy = self.energy
        if not self.thermal:  # the noise itself can press a particle into the wall
            energy = max(energy, self.noise.step_size / self.noise.dt / decay)
        return max(-wall.range_of(_RARE_ENERGY * energy * decay), 0) + 6 * self.step

    def free_mean_square(self, steps: np.ndarray) -> np.ndarray | None:
        """Return a free particle's mean square displacement along one axis, or None if it is unknown.

        With memory and a short dt it is 2(T/m)·t²·E_(α,3)(−c·t^α), where E is the Mittag-Leffler
        function.
        """
        if not self.thermal or self.noise.tempering:
            return None
        alpha, steps = self.noise.alpha, np.asarray(steps, float)
        return 2 * (self.step * steps) ** 2 * _mittag_leffler(alpha, (steps / self.flight) ** alpha)


def _mittag_leffler(alpha: float, z: np.ndarray) -> np.ndarray:
    """Return E_(α,3)(−z), by inverting its Laplace transform on the parabola s = μ(1 + iu)².

    Above α = 1 the transform has two poles. The parabola keeps clear of them, and if it passes on
    their left, their residues are added.
    """
    pole = z ** (1 / alpha) * np.exp(1j * math.pi / alpha) if alpha > 1 else 0j * z
    passed = np.sqrt(pole).real ** 2 > 2
    mu, root = np.where(passed, 1.0, 4.0)[..., None], 1 + 1j * np.arange(-140, 141) / 20
    s = mu * root**2
    along = (np.exp(s) * s ** (alpha - 3) / (s**alpha + z[..., None]) * mu * root).sum(axis=-1)
    pole = np.where(passed, pole, 1)
    return along.real / (20 * math.pi) + passed * 2 * (np.exp(pole) / pole**2).real / alpha
