"""The adaptive walk of one run: its schedule, its cost, and the stepper that calls the loop."""

import functools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.jit import bound
from rfbm_hpc.model.partial_absorption import number_particles
from rfbm_hpc.model.walls import check_fate
from rfbm_hpc.noise.tree import CHUNK, Tree
from rfbm_hpc.stepping.adaptive import schedule
from rfbm_hpc.stepping.adaptive.blocks import Projection, block_lengths, projection_of
from rfbm_hpc.stepping.adaptive.loop import IN_A_ROW, STEP, BlockWalk, walk_blocks
from rfbm_hpc.stepping.adaptive.position import FreeStep
from rfbm_hpc.stepping.adaptive.schedule import CAP, END, EVERY, NEVER, Demand, Focus, Schedule
from rfbm_hpc.stepping.method import Method, State, Stepper, new_paths

# Numbers of samples in one crossover time. Where all bins shrink towards points, few samples are
# needed far from those, and under rule 3 these are most of the cost.
_FEWEST, _FEWEST_FAR_FROM_POINTS, _MOST_NEAR_FOCUS = 64, 8, 512
_BLOCKS_AT_ONCE, _SAMPLES_AT_ONCE = 2**14, 2**14
_SAMPLED, _GUIDE = range(2)  # the two walks of a particle; see AdaptiveStepper


@dataclass(frozen=True)
class AdaptiveMethod(Method):
    """The adaptive walk, worked out for one run.

    Attributes
    ----------
    tolerance, wall_shift
        As in the deck's [adaptive] table.
    demands
        The samples that each measurement needs.
    """

    tolerance: float
    demands: tuple[Demand, ...]
    wall_shift: bool = True

    def new_state(self, particles: int) -> State:
        walks = 2 if self.tolerance else 1
        return {
            "sums": np.zeros((particles, walks, 3, self.domain.ndim)),
            "clock": np.zeros((particles, walks, 2), np.int64),
        }

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return AdaptiveStepper(self, seed, window)

    @property
    def free_step(self) -> FreeStep:
        velocity = self.force.drift or self.domain.origin
        return FreeStep(self.noise.step_size, tuple(v * self.noise.dt for v in velocity))

    @property
    def crossover(self) -> float:
        """The steps in which the walk spreads over the domain, or the drift outruns it; or inf."""
        (sigma, drift), alpha, bounds = self.free_step, self.noise.alpha, self.domain.bounds
        power = math.log2(np.ptp(bounds, axis=1).max() / math.sqrt(12) / sigma) * 2 / alpha
        ahead = bounds[np.arange(self.domain.ndim), np.greater(drift, 0) * 1]
        if any(drift) and np.isfinite(ahead).all():  # the drift leads to a wall
            power = min(power, math.log2(sigma / math.hypot(*drift)) / (1 - alpha / 2))
        return 2.0 ** max(power, 0) if power < 100 else math.inf

    @property
    def follows_walls(self) -> bool:
        """Whether the walk takes every step along a wall, which is then most of its cost."""
        return not self.tolerance and self.domain.has_walls and not self.wall.only_absorbs

    def projection(self, sampled: bool) -> Projection | None:
        """Return the numbers of rules 2 and 3, for the sampled walk or its guide; None if exact."""
        if not self.tolerance:
            return None
        tolerance = self.tolerance * self._sharpness()
        whole_path = self.wall.compiled(self.noise.step_size).whole_path
        rules = projection_of(
            self.free_step, self.noise.alpha, tolerance, self.wall_shift, whole_path
        )
        if not (sampled and self._only_points):
            return rules
        if not self.wall_shift:
            return rules._replace(per_distance=tolerance)
        # Under rule 3 a sample may be the end of a block, which is never within the wall shift of a
        # wall. So blocks must fit the bins. Where that would take blocks below the square of the
        # tolerance, as on a grid, the walk is refined before the samples far from the point instead.
        share = self._resolution / self.tolerance
        return rules._replace(
            per_distance=tolerance * min(max(share, self.tolerance), 1.0),
            refines_far_samples=share < self.tolerance,
        )

    @property
    def _only_points(self) -> bool:
        """Whether some bins shrink towards a point, and none towards the walls."""
        foci = [demand.focus for demand in self.demands if demand.focus]
        return bool(foci) and all(focus.point for focus in foci)

    @property
    def _resolution(self) -> float:
        """The least size of any bin, as a share of its distance from a focus; 0 if one has none."""
        sampled = [demand for demand in self.demands if not demand.at_joints]
        return min((d.focus.resolution if d.focus else 0.0 for d in sampled), default=0.0)

    def _sharpness(self) -> float:
        """Return the factor by which a narrow tip, or a thin needle, lowers the tolerance.

        The wall shift moves a tip by 1/sin(half angle) times as much as it moves a wall. A cone near
        180° leaves out a needle, which the shift must not make much thicker.
        """
        half_angle = self.domain.place(self.domain.origin).half_angle or 90
        if self.domain.ndim > 2 and half_angle < 180:
            half_angle = min(half_angle, 180 - half_angle)
        if not self.wall_shift or half_angle >= 45:
            return 1.0
        return math.sqrt(2) * math.sin(math.radians(half_angle))

    def schedule(self, particle: int) -> Schedule:
        """Return where this particle is sampled. For the number −1, nothing is sampled."""
        demands = [demand for demand in self.demands if 0 <= particle < demand.particles]
        stops = [demand.stop for demand in demands if demand.instants]
        sparse = self.tolerance and self.wall_shift and self._resolution
        apart = self.crossover / (_FEWEST_FAR_FROM_POINTS if sparse else _FEWEST)
        return Schedule(
            schedule.stretches(demands, self.steps, apart, self._floor),
            np.unique(np.concatenate([[self.steps], *stops])),
        )

    def _floor(self, focus: Focus, last_step: int) -> int:
        """Return the finest level of sampling near a focus, for a window with this last step.

        At that level the bins where a fit begins get about one sample in the time over which the
        density keeps its shape. A poor guess makes the errors or the cost larger, but biases nothing.
        """
        if not self.tolerance and focus.point:
            return 0
        hurst, sigma = self.noise.alpha / 2, self.noise.step_size
        occupation, steps = self._occupation_exponent(focus), min(last_step, self.crossover)
        # These are logarithms to base 2: of the spread in so many steps, and of the samples wanted.
        spread = hurst * math.log2(max(steps, 1))
        samples = occupation * min(
            0.75 * spread, max(spread - math.log2(min(focus.nearest / sigma, 1e30)), 0)
        )
        if (near_share := 1 - occupation * hurst) > 0:
            samples = min(samples, math.log2(_MOST_NEAR_FOCUS) / near_share)
        level = schedule.level_below(steps / 2 ** min(max(samples, math.log2(_FEWEST)), 64))
        # At tolerance 0 the steps near a wall are taken anyway.
        return level if self.tolerance else min(level, IN_A_ROW)

    def _occupation_exponent(self, focus: Focus) -> float:
        """Return a rough m, where the time spent within r of the focus grows as r^m."""
        kappa = 2 / self.noise.alpha - 2
        if focus.point is None or focus.kept is None:
            return 1 + kappa
        place, dimensions = self.domain.place(focus.point), sum(focus.kept)
        walls = (90 / place.half_angle) ** (dimensions / 2) if place.half_angle else 0.0
        return max(dimensions + kappa * (place.walls or walls), 0.0)

    def effort(self, step: int) -> float:
        return float(np.interp(step, *self._efforts))

    @functools.cached_property
    def _efforts(self) -> tuple[np.ndarray, np.ndarray]:
        """Some steps, and a model of the share of all blocks that is taken up to each."""
        stretches = self.schedule(max(d.particles for d in self.demands) - 1).stretches
        ends = np.append(0, stretches[:, END])
        spacings = np.column_stack([2.0 ** stretches[:, CAP], stretches[:, EVERY:]])
        spacings = np.where((spacings > 0) & (spacings < 2.0**NEVER), spacings, np.inf)
        rates = (1 / spacings).sum(axis=1)
        steps = np.union1d(np.geomspace(1, self.steps, 200), ends)
        samples = np.interp(steps, ends, np.append(0, np.cumsum(rates * np.diff(ends))))
        effort = samples + 100 * np.log2(1 + steps)
        if self.follows_walls:
            # In each crossover time a wall pushes back by about the spread of the free walk.
            early = np.minimum(steps, self.crossover)
            effort += 10 * early ** (self.noise.alpha / 2) * steps / np.maximum(early, 1)
        return steps, effort / effort[-1]


class AdaptiveStepper(Stepper):
    """Calls the adaptive loop for one particle at a time.

    Above tolerance 0 a path depends a little on where it is sampled. So each particle has a second
    walk, its guide, which takes no samples. The guide goes ahead to the next joint, which is a time
    of the moments or steps/2^k for some k. The sampled walk follows, and at the joint takes over the
    position of the guide. A run whose steps are doubled then has the bits of one that was so long
    from the start.
    """

    def __init__(self, method: AdaptiveMethod, seed: int, window: int) -> None:
        self._method, axes = method, method.domain.ndim
        self._tree = Tree(method.noise.alpha, seed, axes)
        self._tree.start_particle(0)
        self._seed, self._walls = seed, method.wall.compiled(method.noise.step_size).trimmed()
        self._budget = min(window, _BLOCKS_AT_ONCE)
        self.paths = new_paths(1, axes, CHUNK + min(window, _SAMPLES_AT_ONCE), every_step=False)
        self.state = method.new_state(1)
        # A measurement may ask for the first particles only, so the schedule changes at its limit.
        self._limits = sorted({0, *(demand.particles for demand in method.demands)})
        self._schedules = [method.schedule(limit - 1) for limit in self._limits]
        times = [demand.stop for demand in method.demands if demand.at_joints]
        halves = [method.steps >> k for k in range(method.steps.bit_length())]
        self._joints = np.unique(np.concatenate([halves, *times])).tolist()
        self.blocks_taken = np.zeros(1, np.int64)  # of any length, for benchmarks
        self.stop_refining_at(0)

    def stop_refining_at(self, finest: int) -> None:
        """Treat blocks of this level as single steps, which makes a trial of the cost cheap."""
        self._walks = [self._bound_loop(walk, finest) for walk in (_SAMPLED, _GUIDE)]

    def _bound_loop(self, walk: int, finest: int) -> Callable[..., int]:
        method, sigma = self._method, self._method.noise.step_size
        foci = [demand.focus for demand in method.demands if demand.focus]
        points = sorted({(focus.point, focus.kept) for focus in foci if focus.point})
        constants = BlockWalk(
            shape=method.domain.geometry(),
            walls=self._walls,
            all_stuck=method.wall.projects and not method.domain.has_barriers,
            free=method.free_step,
            lengths=block_lengths(method.domain, method.noise.alpha, sigma),
            projection=method.projection(sampled=walk == _SAMPLED),
            points=np.array(points, float) if points else None,
            finest=finest,
            budget=self._budget,
            blocks_taken=self.blocks_taken,
        )
        later = self._schedules[0], self.state["sums"][0, 0], self.state["clock"][0, 0], 0
        return bound(walk_blocks, constants, self._tree.compiled, self.paths, later=later)

    def begin(self, base: int, rows: slice) -> None:
        self.state["sums"][0, :, 0] = self.paths.origin[0]

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        self._tree.start_particle(base)
        number_particles(self._walls.chances, self._seed, base)
        sums, clock, paths = self.state["sums"][0], self.state["clock"][0], self.paths
        # This particle has the schedule of the first limit above it. Past all, it is not sampled.
        own = self._schedules[bisect_right(self._limits, base) % len(self._limits)]
        if len(sums) == 1:
            return self._walk(_SAMPLED, own, self._method.steps) - step
        joint = self._joints[bisect_left(self._joints, max(step + 1, clock[_GUIDE, STEP]))]
        here = paths.position[0].copy()
        if self._walk(_GUIDE, self._schedules[0], joint) < joint:
            paths.position[0], paths.alive[0] = here, 0
            return 0
        there = paths.position[0].copy()
        if (reached := self._walk(_SAMPLED, own, joint)) == joint:
            sums[_SAMPLED], clock[_SAMPLED] = sums[_GUIDE], clock[_GUIDE]
            paths.position[0] = paths.path[0, :, paths.alive[0] - 1] = there
        return reached - step

    def _walk(self, walk: int, plan: Schedule, until: int) -> int:
        """Take one of the two walks towards a step, and return the step that it reached."""
        sums, clock = self.state["sums"][0, walk], self.state["clock"][0, walk]
        fate = self._walks[walk](plan, sums, clock, until)
        check_fate(fate, self._method.wall, self._method.force)
        return int(clock[STEP])
