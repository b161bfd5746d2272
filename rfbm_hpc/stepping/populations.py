"""The exponent solver as a method of stepping, whose "particles" are populations of replicas.

The chance that a walk ends within ε of a tip is ε^(κ+d), in d dimensions. Seen from its end at the
time T, in the logarithmic time u = −ln(T − t) and the scaled position Z = X/(T − t)^H, such a walk
stays near the tip for a long stretch of u. The chance of that falls as e^(−λu), with λ = H·(κ + d).
Between absorbing walls, with u = ln t and Z = X/t^H, the chance to survive falls as e^(−λu) with
λ = θ. A population measures λ as the rate at which its weight falls.

To the engine a population is one particle, and a round that ends with a resampling is one step.
So checkpoints, dealing between ranks and merging need to know nothing of the solver.
"""

import bisect
import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.wedge import Wedge
from rfbm_hpc.geometry.vectors import cos_sin
from rfbm_hpc.jit import bound
from rfbm_hpc.model.system import System
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.overshoot import overshoot
from rfbm_hpc.noise.scaled_steps import MOST_SUMS, increment_size, step_filter
from rfbm_hpc.noise.white import new_scratch
from rfbm_hpc.stepping import replicas as kernel
from rfbm_hpc.stepping.method import Method, State, Stepper, new_paths

LEVELS = range(3, 19)  # a level l has the step δ = 2^−l
SIZES = (64, 256, 1024, 4096)  # the replicas in a population
SHIFTS = (100, 80)  # per cent of the wall shift. The second shows how much the shift matters.
# A population first forgets its start, then settles, and only then are its rounds counted.
SETTLING, COUNTED = 1, 2

_RELAXATION_TIMES = 2  # for forgetting, and as many again for settling
_LEAST_COUNTED_TIME = 32
_ABSORBED = 40.0  # by which the log of a replica's weight falls
_STEPS_IN_A_STRETCH = 2**18  # of single replicas: about a millisecond
_MOST_ROUNDS_IN_A_STRETCH = 256


class Setup(NamedTuple):
    """How one population is run: one each of LEVELS, SIZES and SHIFTS."""

    level: int
    replicas: int
    shift: int = SHIFTS[0]

    @property
    def cell(self) -> tuple[int, int, int]:
        """Its place in arrays with the axes level × size × shift."""
        return LEVELS.index(self.level), SIZES.index(self.replicas), SHIFTS.index(self.shift)

    @property
    def cost(self) -> int:
        """The steps that its replicas take in one unit of u."""
        return self.replicas << self.level


# The populations of a run, in the order of their numbers: so many with each setup in turn.
Schedule = tuple[tuple[Setup, int], ...]


@dataclass(frozen=True)
class Tip:
    """The place whose exponent is wanted, and the lengths of the solver's rounds and runs there.

    Attributes
    ----------
    alpha
        The exponent of the free walk's mean square displacement.
    axes, half_angle
        The dimension of the infinite cone, and its half angle in degrees. A wall has 1 and 90.
    absorbing
        Whether the exponent is θ of survival, or else κ of the density.
    copies
        The number of walls in a box's corner. Their axes are independent, so their exponents add.
    """

    alpha: float
    axes: int
    half_angle: float
    absorbing: bool = False
    copies: int = 1

    @classmethod
    def of(cls, system: System) -> "Tip":
        """Return the tip of a sector or cone, or else the corner of a half line or box."""
        domain, alpha, absorbing = system.domain, system.noise.alpha, system.wall.absorbs
        if isinstance(domain, Wedge):
            return cls(alpha, domain.ndim, domain.half, absorbing)
        return cls(alpha, 1, 90.0, absorbing, domain.ndim)

    def __str__(self) -> str:
        walls = "a wall" if self.copies == 1 else f"a corner of {self.copies} walls"
        sector, cone = f"a sector of {2 * self.half_angle:g}°", "a cone of half angle"
        place = (walls, sector, f"{cone} {self.half_angle:g}°")[self.axes - 1]
        return place + ", absorbing" * self.absorbing

    @property
    def hurst(self) -> float:
        return self.alpha / 2

    @property
    def symbol(self) -> str:
        return "theta" if self.absorbing else "kappa"

    @property
    def per_rate(self) -> float:
        """The change of the exponent for a unit change of λ."""
        return self.copies / (1 if self.absorbing else self.hurst)

    def exponent(self, rate: np.ndarray) -> np.ndarray:
        """Return the exponent for which a population's weight falls at this rate λ."""
        return self.per_rate * rate - (0 if self.absorbing else self.copies * self.axes)

    @property
    def rough_survival_exponent(self) -> float:
        """A guess at θ, which sets the guide and the rounds, and so only the variance."""
        angle, hurst = math.radians(self.half_angle), self.hurst
        of_brownian_motion = max(2.4 / angle - 0.5, 0.2) if self.axes == 3 else math.pi / 2 / angle
        narrowness = max(of_brownian_motion / 3, 1) ** ((1 - 2 * hurst) / (1 + 2 * hurst))
        return (1 - hurst) * of_brownian_motion * narrowness

    @property
    def round_level(self) -> int:
        """The level l for which a round lasts 2^−l in u. Most replicas survive so short a round."""
        if not self.absorbing:
            return 2
        return max(math.ceil(math.log2(1.5 * self.rough_survival_exponent)), 3)

    @functools.cached_property
    def phases(self) -> tuple[int, int, int]:
        """The rounds after which a population has forgotten its start, has settled, and ends."""
        forgetting = math.ceil(_RELAXATION_TIMES / min(self.hurst, 1 - self.hurst))
        first, counted = forgetting << self.round_level, max(4 * forgetting, _LEAST_COUNTED_TIME)
        return first, 2 * first, 2 * first + (counted << self.round_level)

    @property
    def rounds(self) -> int:
        return self.phases[COUNTED]

    def duration(self, phase: int) -> float:
        """Return how long SETTLING or COUNTED lasts, in u."""
        return (self.phases[phase] - self.phases[phase - 1]) / 2**self.round_level


def wall_shift(alpha: float, delta: float) -> float:
    """Return how far the walls are moved in, for a step δ and in scaled coordinates."""
    return overshoot(alpha) * increment_size(alpha / 2, delta)


def kernel_constants(tip: Tip, setup: Setup) -> tuple[np.ndarray, int]:
    """Return the constants of `replicas.walk_population`, and the number of its running sums."""
    hurst, delta = tip.hurst, 2.0**-setup.level
    first, weights, losses = step_filter(hurst, delta)
    constants = np.zeros(kernel.CONSTANTS, np.float32)
    growth = math.expm1((-1 if tip.absorbing else 1) * hurst * delta)
    if tip.absorbing:
        # The forecast is the sum of all future positions, up to a factor. A steady drift along the
        # axis keeps the replicas as far from the tip as survivors typically are.
        first, weights = first * (1 + growth), weights * (1 + growth)
        ahead = weights / ((1 + growth) * losses)
        response = first + ahead.sum()
        drift = math.sqrt(2 * delta * tip.rough_survival_exponent / (1 + 2 * hurst))
        constants[[kernel.TILT, kernel.PENALTY]] = drift / response, _ABSORBED
    else:
        # The forecast is where a free walk would end, on average. The score is the log of that
        # end's Gaussian density at the tip, made a little wider so that no weight is very large.
        ahead = weights / (growth + losses)
        response = first + ahead.sum()
        variance = response**2 / math.expm1(2 * hurst * delta)
        constants[kernel.PULL] = 1 / (variance * (1 + 0.1 / math.sqrt(hurst)) ** 2)
    constants[[kernel.GROWTH, kernel.FIRST, kernel.RESPONSE]] = growth, first, response
    constants[[kernel.COS, kernel.SIN, kernel.IN_PLANE]] = *cos_sin(tip.half_angle), tip.axes == 2
    constants[kernel.SHIFT] = wall_shift(tip.alpha, delta) * setup.shift / 100
    for place, values in (kernel.WEIGHTS, weights), (kernel.LOSSES, losses), (kernel.AHEAD, ahead):
        constants[place : place + len(values)] = values
    return constants, len(weights)


@dataclass(frozen=True)
class PopulationMethod(Method):
    """Runs the populations of a schedule."""

    schedule: Schedule

    @functools.cached_property
    def tip(self) -> Tip:
        return Tip.of(self.system)

    def new_state(self, particles: int) -> State:
        """Return zeros with room for the most replicas, which a later stage may need."""
        numbers = SIZES[-1] * (kernel.SUMS + self.tip.axes * MOST_SUMS)
        return {
            "replicas": np.zeros((particles, numbers), np.float32),
            "log_weights": np.zeros((particles, len(self.tip.phases))),
        }

    def stepper(self, seed: int, noise_version: int, window: int) -> "PopulationStepper":
        return PopulationStepper(self, seed)


class PopulationStepper(Stepper):
    """Walks one population at a time.

    Its only sample is at the last round. The extras of that sample are the logs of the weight that
    the population kept while settling and while counted, and then the cell of its setup.
    """

    def __init__(self, method: PopulationMethod, seed: int) -> None:
        self._tip, self._seed, self._schedule = method.tip, seed, method.schedule
        self._stops = list(itertools.accumulate(count for _, count in method.schedule))
        self._constants = functools.cache(functools.partial(kernel_constants, method.tip))
        self.paths = new_paths(1, method.domain.ndim, 1, every_step=False, quantities=5)
        self.state = method.new_state(1)
        replicas = self.state["replicas"]
        self.state["replicas"] = aligned(replicas.shape, np.float32)
        self._white = aligned((kernel.STEPS_AT_ONCE * 3 * kernel.WIDTH,), np.float32)
        self._scratch, self._copies = new_scratch(), np.zeros(SIZES[-1])
        self._logs = np.zeros(_MOST_ROUNDS_IN_A_STRETCH)
        self._walk = bound(kernel.walk_population, later=self._arguments(0, 0, 1))

    def _setup(self, population: int) -> Setup:
        return self._schedule[bisect.bisect_right(self._stops, population)][0]

    def _blocks(self, setup: Setup) -> np.ndarray:
        rows = kernel.SUMS + self._tip.axes * self._constants(setup)[1]
        used = self.state["replicas"][0, : setup.replicas * rows]
        return used.reshape(-1, rows, kernel.WIDTH)

    def _arguments(self, population: int, first_round: int, rounds: int) -> tuple[object, ...]:
        """Return the arguments of `walk_population` for some rounds of a population."""
        tip, setup = self._tip, self._setup(population)
        steps = 1 << (setup.level - tip.round_level)
        legs = 1 if tip.absorbing else min(steps, 4)
        walk = self._blocks(setup), self._constants(setup)[0], tip.axes, legs, steps // legs
        room = self._logs[:rounds], self._white, self._scratch, self._copies[: setup.replicas]
        return *walk, self._seed, population, first_round, *room

    def begin(self, base: int, rows: slice) -> None:
        """Start the replicas on the axis, clear of the walls, with no memory."""
        setup = self._setup(base)
        cos, sin, shift = self._constants(setup)[0][[kernel.COS, kernel.SIN, kernel.SHIFT]]
        clear = (shift + 0.5 * sin**0.5) / sin if cos > 0 else shift + 0.5
        self._blocks(setup)[:, kernel.POSITION] = clear

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        tip, setup, log_weights = self._tip, self._setup(base), self.state["log_weights"][0]
        phase = bisect.bisect_right(tip.phases, step)
        affordable = max((_STEPS_IN_A_STRETCH << tip.round_level) // setup.cost, 1)
        rounds = min(affordable, _MOST_ROUNDS_IN_A_STRETCH, tip.phases[phase] - step)
        self._walk(*self._arguments(base, step, rounds))
        log_weights[phase] += math.fsum(self._logs[:rounds])
        self.paths.extras[0, :, 0] = log_weights[SETTLING], log_weights[COUNTED], *setup.cell
        self.paths.ahead[0] = rounds
        return rounds
