"""Drives the adaptive loop for one particle at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rfbm_hpc.jit import bound
from rfbm_hpc.model.walls import check_fate
from rfbm_hpc.noise.tree import CHUNK, Tree
from rfbm_hpc.schema import MAX_PARTICLES
from rfbm_hpc.stepping.adaptive.blocks import blocks_of, projection_of
from rfbm_hpc.stepping.adaptive.loop import STEP, walk_blocks
from rfbm_hpc.stepping.adaptive.position import Motion
from rfbm_hpc.stepping.adaptive.schedule import Schedule
from rfbm_hpc.stepping.method import Stepper, new_paths

if TYPE_CHECKING:
    from rfbm_hpc.stepping.adaptive.method import AdaptiveMethod

_BLOCKS_AT_ONCE, _SAMPLES_AT_ONCE = 2**14, 2**14


class AdaptiveStepper(Stepper):
    """Above tolerance 0 a path depends a little on where it is sampled. So a second walk that sees
    no window, the spine, goes ahead to each time of the moments and to steps/2^k for each k, and the
    particle goes on from there. Doubling the steps then gives the bits of a run that was so long.
    """

    def __init__(self, method: "AdaptiveMethod", seed: int, window: int) -> None:
        self._method, domain, noise = method, method.domain, method.noise
        self._tree = Tree(noise.alpha, seed, domain.ndim)
        self._budget = min(window, _BLOCKS_AT_ONCE)
        self._tree.grow_for(0)
        samples = CHUNK + min(window, _SAMPLES_AT_ONCE)
        self.paths = new_paths(1, domain.ndim, samples, every_step=False)
        self.state = method.new_state(1)
        self._limits = sorted({0, *(demand.particles for demand in method.demands)})
        self._schedules = [method.schedule(limit - 1) for limit in self._limits]
        times = [d.stop for d in method.demands if d.instants and d.particles == MAX_PARTICLES]
        halves = [method.steps >> k for k in range(method.steps.bit_length())]
        self._joints = np.unique(np.concatenate([halves, *times])).tolist()
        self.blocks_taken = np.zeros(1, np.int64)  # of any length, for benchmarks
        self.stop_refining_at(0)

    def stop_refining_at(self, finest: int) -> None:
        """Above 0 the walk is a cheaper likeness of itself, for trials of the cost."""
        method, domain, noise = self._method, self._method.domain, self._method.noise
        blocks = blocks_of(domain, noise.alpha, noise.step_size, method.wall.projects)
        motion = Motion(noise.step_size, method.shift, finest)
        walls = method.wall.compiled(noise.step_size)
        foci = [demand.focus for demand in method.demands if demand.focus]
        points = sorted({(focus.point, focus.kept) for focus in foci if focus.point})

        def walk(acts_at_distance: bool) -> Callable[..., int]:
            return bound(
                walk_blocks,
                domain.geometry(),
                walls,
                motion,
                blocks,
                projection_of(
                    motion, noise.alpha, method.tolerance, acts_at_distance, walls.whole_path
                )
                if method.tolerance
                else None,
                self._tree.compiled,
                self.paths,
                np.array(points, float) if points else None,
                self.blocks_taken,
                later=(
                    self._schedules[0],
                    self.state["sums"][0, 0],
                    self.state["clock"][0, 0],
                    0,
                    0,
                ),
            )

        self._walks = (
            walk(bool(foci) and all(focus.point for focus in foci)),
            walk(acts_at_distance=False),
        )

    def begin(self, base: int, rows: slice) -> None:
        self.state["sums"][0, :, 0] = self.paths.origin[0]

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        self._tree.grow_for(base)
        sums, clock, paths = self.state["sums"][0], self.state["clock"][0], self.paths
        # The first limit above this particle; one past them all is sampled like the spine.
        own = self._schedules[bisect_right(self._limits, base) % len(self._limits)]
        if len(sums) == 1:
            return self._go(0, own, self._method.steps) - step
        until = self._joints[bisect_left(self._joints, max(step + 1, clock[1, STEP]))]
        here = paths.position[0].copy()
        if self._go(1, self._schedules[0], until) < until:
            paths.position[0], paths.alive[0] = here, 0
            return 0
        there = paths.position[0].copy()
        if (reached := self._go(0, own, until)) == until:
            sums[0], clock[0] = sums[1], clock[1]
            paths.position[0] = paths.path[0, :, paths.alive[0] - 1] = there
        return reached - step

    def _go(self, walk: int, plan: Schedule, until: int) -> int:
        sums, clock = self.state["sums"][0, walk], self.state["clock"][0, walk]
        fate = self._walks[walk](plan, sums, clock, until, self._budget)
        check_fate(fate, self._method.wall, self._method.force)
        return int(clock[STEP])
