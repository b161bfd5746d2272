"""The lengths and times of Langevin dynamics, and what a time step must be short against."""

import math
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.model.forces import ForceTable, Potential
from rfbm_hpc.model.langevin_table import DynamicsTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable

_RARE = 14  # an energy of so many temperatures is hardly ever reached


def _power(base: float, exponent: float) -> float:
    return math.exp(min(max(exponent * math.log(base), -600), 600))


@dataclass(frozen=True)
class Sizes:
    dynamics: DynamicsTable
    noise: NoiseTable

    @property
    def thermal(self) -> bool:
        """Whether the stationary state is Boltzmann's, at the deck's temperature."""
        return self.dynamics.gamma is None

    @property
    def equilibrates(self) -> bool:
        """White noise also ends in Boltzmann's state without memory, at a temperature of its own."""
        return self.thermal or (self.noise.alpha == 1 and self.noise.distribution == "gaussian")

    @property
    def step(self) -> float:
        """The root mean square of one step along an axis."""
        return self.dynamics.speed(self.noise) * self.noise.dt

    @property
    def energy(self) -> float:
        """m⟨v²⟩ of one axis, which with memory is the temperature."""
        return self.dynamics.mass * self.dynamics.speed(self.noise) ** 2

    @property
    def flight(self) -> float:
        """The steps in which the friction takes a particle's velocity."""
        noise, dynamics = self.noise, self.dynamics
        if dynamics.gamma is not None:
            return dynamics.mass / (dynamics.gamma * noise.dt)
        rate = noise.step_size**2 * math.gamma(noise.alpha + 1) / (2 * dynamics.mass * self.energy)
        return _power(rate, -1 / noise.alpha)

    @property
    def inertia_forgotten(self) -> float:
        """The step from which a free mean square is within a few per cent of its power law.

        The correction falls as t^−α, and with memory near α = 2 the velocity rings for long.
        """
        alpha = self.noise.alpha
        ringing = -5 / math.cos(math.pi / alpha) if self.thermal and alpha > 1 else 0
        return max(self.flight, 1) * max(_power(50, 1 / min(alpha, 1)), ringing)

    def start_forgotten(self, length: float, share: float) -> float:
        """With memory a start is remembered as a spring of stiffness C_n/(T·dt²), whose energy at
        this distance falls only as a power of time. Return the step at which it is this share of T.
        """
        alpha, noise = self.noise.alpha, self.noise
        first = (
            alpha * abs(alpha - 1) / 2 * (noise.step_size * length / (self.energy * noise.dt)) ** 2
        )
        return (
            min(_power(first / share, 1 / (2 - alpha)), 5 * noise.correlation.time)
            if first
            else 0.0
        )

    @property
    def late_walk(self) -> NoiseTable:
        """The fractional Brownian motion that spreads like this, once the mass no longer matters."""
        noise, gamma = self.noise, self.dynamics.gamma
        if gamma is not None:
            return noise.model_copy(update={"sigma": noise.step_size / gamma})
        factor = math.sqrt(math.gamma(1 + noise.alpha) * math.gamma(3 - noise.alpha))
        sigma = 2 * self.dynamics.temperature * noise.dt / (noise.step_size * factor)
        return noise.model_copy(update={"given_alpha": 2 - noise.alpha, "sigma": sigma})

    def climb(self, potential: Potential, energies: float = 1) -> float:
        """How far from the origin the potential is so many times `energy`."""
        power = potential.power
        return _power(power * energies * self.energy / potential.stiffness, 1 / power)

    def extent(self, force: ForceTable) -> float | None:
        """Like `ForceTable.extent`. Any potential confines a particle in equilibrium."""
        if force.potential is None or force.formula:
            return None
        thermal, gamma = self.climb(force.potential, 1 / force.potential.power), self.dynamics.gamma
        if gamma is None:
            return thermal
        damped = force.extent(self.noise.alpha, self.noise.step_size / gamma, self.noise.dt / gamma)
        return damped and max(damped, thermal)

    def cloud(self, force: ForceTable) -> float | None:
        """A radius that a potential keeps nearly all particles within."""
        if force.potential is None or (extent := self.extent(force)) is None:
            return None
        rare = self.climb(force.potential, _RARE + 2 / force.potential.power)
        return min(rare if self.thermal else max(rare, 4 * extent), 1e30)

    def overshoot(self, wall: WallTable) -> float:
        """How far outside soft walls particles are found. Their energy is their force over decay."""
        if not (decay := min(wall.decays, default=0)):
            return 0.0
        energy = self.energy
        if not self.thermal:  # the noise itself can press a particle into the wall
            energy = max(energy, self.noise.step_size / self.noise.dt / decay)
        return max(-wall.range_of(_RARE * energy * decay), 0) + 6 * self.step

    def free_mean_square(self, steps: np.ndarray) -> np.ndarray | None:
        """Of a free particle's displacement along one axis, for a short dt, where it is known.

        With memory it is 2(T/m)·t²·E_(α,3)(−c·t^α), from the Mittag-Leffler function.
        """
        if not self.thermal or self.noise.tempering:
            return None
        alpha, steps = self.noise.alpha, np.asarray(steps, float)
        return 2 * (self.step * steps) ** 2 * _mittag_leffler(alpha, (steps / self.flight) ** alpha)


def _mittag_leffler(alpha: float, z: np.ndarray) -> np.ndarray:
    """E_(α,3)(−z): its Laplace transform, inverted on the parabola s = μ(1 + iu)².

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
