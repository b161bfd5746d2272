"""The adaptive walk of one run: its schedule, its state, and what its steps will cost."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.jit import Point
from rfbm_hpc.stepping.adaptive import schedule
from rfbm_hpc.stepping.adaptive.loop import IN_A_ROW
from rfbm_hpc.stepping.adaptive.schedule import CAP, END, EVERY, NEVER, Demand, Focus, Schedule
from rfbm_hpc.stepping.adaptive.stepper import AdaptiveStepper
from rfbm_hpc.stepping.method import Method, State, Stepper

_FEWEST_NEAR, _MOST_NEAR = 64, 512  # samples near a focus in one crossover time


@dataclass(frozen=True)
class AdaptiveMethod(Method):
    tolerance: float
    demands: tuple[Demand, ...]

    def new_state(self, particles: int) -> State:
        walks = 2 if self.tolerance else 1  # the second is the spine
        return {
            "sums": np.zeros((particles, walks, 3, self.domain.ndim)),
            "clock": np.zeros((particles, walks, 2), np.int64),
        }

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return AdaptiveStepper(self, seed, window)

    @property
    def shift(self) -> Point:
        return tuple(
            velocity * self.noise.dt for velocity in self.force.drift or self.domain.origin
        )

    @property
    def crossover(self) -> float:
        """The steps in which the walk spreads over the domain, or the drift outruns it; or inf."""
        sigma, alpha, speed = self.noise.step_size, self.noise.alpha, math.hypot(*self.shift)
        power = (
            math.log2(np.ptp(self.domain.bounds, axis=1).max() / math.sqrt(12) / sigma) * 2 / alpha
        )
        ahead = self.domain.bounds[np.arange(self.domain.ndim), np.greater(self.shift, 0) * 1]
        if speed and np.isfinite(ahead).all():  # it ends at a wall
            power = min(power, math.log2(sigma / speed) / (1 - alpha / 2))
        return 2.0 ** max(power, 0) if power < 100 else math.inf

    @property
    def follows_walls(self) -> bool:
        """Whether it takes every step along a wall, which is then most of its cost."""
        return not self.tolerance and bool(self.domain.walls) and not self.wall.only_absorbs

    def schedule(self, particle: int) -> Schedule:
        """With no particle, −1, it samples nothing."""
        demands = [demand for demand in self.demands if 0 <= particle < demand.particles]
        stops = [demand.stop for demand in demands if demand.instants]
        return Schedule(
            schedule.stretches(demands, self.steps, self.crossover, self._floor),
            np.unique(np.concatenate([[self.steps], *stops])),
        )

    def _floor(self, focus: Focus, steps: float) -> int:
        """The finest level of sampling, at which the bins where a fit begins get about one sample in
        so many steps. A poor guess here makes errors or costs larger, but biases nothing.
        """
        if not self.tolerance and focus.point:
            return 0
        hurst, sigma = self.noise.alpha / 2, self.noise.step_size
        rarity = self._rarity(focus)
        room = hurst * math.log2(max(steps, 1))  # all of these are logarithms
        samples = rarity * min(
            0.75 * room, max(room - math.log2(min(focus.nearest / sigma, 1e30)), 0)
        )
        if (near_share := 1 - rarity * hurst) > 0:
            samples = min(samples, math.log2(_MOST_NEAR) / near_share)
        level = schedule.level_below(steps / 2 ** min(max(samples, math.log2(_FEWEST_NEAR)), 64))
        # At tolerance 0 the steps near a wall are taken anyway.
        return level if self.tolerance else min(level, IN_A_ROW)

    def _rarity(self, focus: Focus) -> float:
        """About the power of r that the time spent within r of the focus goes as."""
        kappa = 2 / self.noise.alpha - 2
        if focus.point is None or focus.kept is None:
            return 1 + kappa
        place, dimensions = self.domain.place(focus.point), sum(focus.kept)
        walls = (90 / place.half_angle) ** (dimensions / 2) if place.half_angle else 0.0
        return max(dimensions + kappa * (place.walls or walls), 0.0)

    @functools.cached_property
    def _efforts(self) -> tuple[np.ndarray, np.ndarray]:
        """Steps, and a model of the blocks taken up to each."""
        plan, hurst = (
            self.schedule(max(d.particles for d in self.demands) - 1),
            self.noise.alpha / 2,
        )
        ends = np.append(0, plan.stretches[:, END])
        spacings = np.column_stack([2.0 ** plan.stretches[:, CAP], plan.stretches[:, EVERY:]])
        rates = (1 / np.where((spacings > 0) & (spacings < 2.0**NEVER), spacings, np.inf)).sum(
            axis=1
        )
        steps = np.union1d(np.geomspace(1, self.steps, 200), ends)
        samples = np.interp(steps, ends, np.append(0, np.cumsum(rates * np.diff(ends))))
        effort = samples + 100 * np.log2(1 + steps)
        if self.follows_walls:
            # A wall pushes back by about the free walk's spread in each crossover time.
            early = np.minimum(steps, self.crossover)
            effort += 10 * early**hurst * steps / np.maximum(early, 1)
        return steps, effort / effort[-1]

    def effort(self, step: int) -> float:
        return float(np.interp(step, *self._efforts))
