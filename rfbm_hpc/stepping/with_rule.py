"""Takes every step of a dynamics, which the noise drives instead of moving the particle itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import Point, bound, kernel, put
from rfbm_hpc.model.langevin import DynamicsTable
from rfbm_hpc.model.step_rule import Motion, OpenSpace, Surroundings, is_open
from rfbm_hpc.model.walls import ABSORBED, ALIVE, free_room
from rfbm_hpc.stepping.fixed import U64, EveryStep
from rfbm_hpc.stepping.method import Method, Paths, State, Stepper


@kernel
def drive(
    motion: Motion,
    around: Surroundings,
    sigma: float,
    like: Point,
    noise: np.ndarray,
    paths: Paths,
    first_row: int,
    stop_row: int,
    offset: int,
    step: int,
    steps: int,
    unseen: int,
) -> int:
    """Like `loop.walk`."""
    for row in range(first_row, stop_row):
        x = row_of(paths.position, row, like)
        paths.alive[row] = 0
        if np.isnan(x[0]):
            continue
        carried, space = motion.picked_up(row, like), OpenSpace(x, 0.0)
        own, path, beside = noise[row], paths.path[row], paths.beside[row]
        n, fate, longest, kick = U64(0), ALIVE, 0.0, like
        while n < U64(steps):
            for axis in range(len(x)):
                kick = put(kick, axis, sigma * own[axis, U64(offset) + n])
            end, carried, fate = motion.stepped(
                around, space, row, x, carried, kick, step + int(np.int64(n))
            )
            for axis in range(len(x)):
                path[axis, n] = end[axis]
            if fate != ALIVE:
                break
            away, x = minus(end, x), end
            longest = max(longest, dot(away, away))
            if not is_open(space, x):
                space = OpenSpace(x, max(free_room(around.shape, around.walls, x), 0.0) ** 2)
            motion.hand_over(carried, beside, n)
            n += U64(1)
        if fate > ABSORBED:
            return fate
        motion.put_down(row, carried)
        paths.alive[row], paths.longest[row] = n, math.sqrt(longest)
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE


@kernel
def _hand_over_starts(
    motion: Motion, like: Point, beside: np.ndarray, first: int, stop: int
) -> None:
    for row in range(first, stop):
        motion.hand_over(motion.picked_up(row, like), beside[row], U64(0))


@dataclass(frozen=True)
class DrivenMethod(Method):
    dynamics: DynamicsTable

    def new_state(self, particles: int) -> State:
        return self.dynamics.new_state(self.noise, particles, self.domain.ndim)

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _DrivenStepper(self, seed, noise_version, window)


class _DrivenStepper(EveryStep):
    def __init__(self, method: DrivenMethod, seed: int, noise_version: int, window: int) -> None:
        dynamics, domain, noise = method.dynamics, method.domain, method.noise
        super().__init__(method, seed, noise_version, window, len(dynamics.quantities))
        self._dynamics, self._seed = dynamics, seed
        motion, walls, force = dynamics.compiled(noise, method.wall, method.force, self.state)
        around, like = Surroundings(domain.geometry(), walls, force), domain.origin
        self._drive = self._bound(drive, motion, around)
        self._hand_over = bound(_hand_over_starts, motion, like, self.paths.beside, later=(0, 0))
        self.begin(0, slice(0, 0))  # to load its kernels

    def _kernel_for(self, particles: int) -> Callable[..., int]:
        return self._drive

    def begin(self, base: int, rows: slice) -> None:
        state = {name: values[rows] for name, values in self.state.items()}
        self._dynamics.begin(state, self._seed, base + rows.start)
        self._hand_over(rows.start, rows.stop)
