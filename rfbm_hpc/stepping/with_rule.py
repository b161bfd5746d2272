"""Takes every step of a dynamics, which the noise drives instead of moving the particle itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import Point, bound, kernel, put
from rfbm_hpc.model.langevin import DynamicsTable
from rfbm_hpc.model.step_rule import Environment, OpenSpace, StepRule, is_open
from rfbm_hpc.model.walls import ABSORBED, ALIVE, free_room
from rfbm_hpc.stepping.fixed import U64, EveryStep
from rfbm_hpc.stepping.method import Method, Paths, State, Stepper


@kernel
def drive(
    rule: StepRule,
    environment: Environment,
    sigma: float,
    zero_point: Point,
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
        x = row_of(paths.position, row, zero_point)
        paths.alive[row] = 0
        if np.isnan(x[0]):
            continue
        carried, space = rule.load_state(row, zero_point), OpenSpace(x, 0.0)
        own, path, extras = noise[row], paths.path[row], paths.extras[row]
        n, fate, longest, kick = U64(0), ALIVE, 0.0, zero_point
        while n < U64(steps):
            for axis in range(len(x)):
                kick = put(kick, axis, sigma * own[axis, U64(offset) + n])
            end, carried, fate = rule.take_step(
                environment, space, row, x, carried, kick, step + int(np.int64(n))
            )
            for axis in range(len(x)):
                path[axis, n] = end[axis]
            if fate != ALIVE:
                break
            away, x = minus(end, x), end
            longest = max(longest, dot(away, away))
            if not is_open(space, x):
                space = OpenSpace(
                    x, max(free_room(environment.shape, environment.walls, x), 0.0) ** 2
                )
            rule.record_quantities(carried, extras, n)
            n += U64(1)
        if fate > ABSORBED:
            return fate
        rule.store_state(row, carried)
        paths.alive[row], paths.longest[row] = n, math.sqrt(longest)
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE


@kernel
def _hand_over_starts(
    rule: StepRule, zero_point: Point, extras: np.ndarray, first: int, stop: int
) -> None:
    for row in range(first, stop):
        rule.record_quantities(rule.load_state(row, zero_point), extras[row], U64(0))


@dataclass(frozen=True)
class RuleMethod(Method):
    model: DynamicsTable

    def new_state(self, particles: int) -> State:
        return self.model.new_state(self.noise, particles, self.domain.ndim)

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _RuleStepper(self, seed, noise_version, window)


class _RuleStepper(EveryStep):
    def __init__(self, method: RuleMethod, seed: int, noise_version: int, window: int) -> None:
        dynamics, domain, noise = method.model, method.domain, method.noise
        super().__init__(method, seed, noise_version, window, len(dynamics.quantities))
        self._dynamics, self._seed = dynamics, seed
        rule, walls, force = dynamics.compiled(noise, method.wall, method.force, self.state)
        environment, zero_point = Environment(domain.geometry(), walls, force), domain.origin
        self._drive = self._bound(drive, rule, environment)
        self._hand_over = bound(
            _hand_over_starts, rule, zero_point, self.paths.extras, later=(0, 0)
        )
        self.begin(0, slice(0, 0))  # to load its kernels

    def _kernel_for(self, particles: int) -> Callable[..., int]:
        return self._drive

    def begin(self, base: int, rows: slice) -> None:
        state = {name: values[rows] for name, values in self.state.items()}
        self._dynamics.begin(state, self._seed, base + rows.start)
        self._hand_over(rows.start, rows.stop)
