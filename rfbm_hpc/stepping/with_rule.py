"""The loop that takes every step of a model with a rule of its own; see `model/step_rule.py`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import U64, Point, bound, kernel, put
from rfbm_hpc.model.partial_absorption import begin_step
from rfbm_hpc.model.step_rule import Environment, Model, OpenSpace, StepRule, is_open
from rfbm_hpc.model.walls import ABSORBED, ALIVE, free_room
from rfbm_hpc.stepping.fixed import EveryStep
from rfbm_hpc.stepping.method import Method, Paths, State, Stepper


@kernel
def walk_with_rule(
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
    """(x, state) ← rule.take_step(x, state, σ·ξ), for each particle and step.

    The arguments from `sigma` on, and the value returned, are those of `fixed.walk`.
    """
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
            begin_step(environment.walls.chances, row, step + int(np.int64(n)))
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
                radius = max(free_room(environment.shape, environment.walls, x), 0.0)
                space = OpenSpace(x, radius**2)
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
def _record_starts(
    rule: StepRule, zero_point: Point, extras: np.ndarray, first: int, stop: int
) -> None:
    for row in range(first, stop):
        rule.record_quantities(rule.load_state(row, zero_point), extras[row], U64(0))


@dataclass(frozen=True)
class RuleMethod(Method):
    """The method that steps a Model."""

    model: Model

    def new_state(self, particles: int) -> State:
        return self.model.new_state(self.noise, particles, self.domain.ndim)

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _RuleStepper(self, seed, noise_version, window)


class _RuleStepper(EveryStep):
    def __init__(self, method: RuleMethod, seed: int, noise_version: int, window: int) -> None:
        model, domain = method.model, method.domain
        quantities, renewals = len(model.quantities), model.renewals(method.noise, seed)
        super().__init__(method, seed, noise_version, window, quantities, renewals=renewals)
        self._model = model
        rule, walls, force = model.compiled(
            method.noise, method.wall, method.force, self.state, seed
        )
        self._walls = walls
        self._walk = self._bound(walk_with_rule, rule, Environment(domain.geometry(), walls, force))
        self._record = bound(_record_starts, rule, domain.origin, self.paths.extras, later=(0, 0))
        self.begin(0, slice(0, 0))  # This loads its kernels.

    def _kernel_for(self, particles: int) -> Callable[..., int]:
        return self._walk

    def begin(self, base: int, rows: slice) -> None:
        state = {name: values[rows] for name, values in self.state.items()}
        self._model.begin(state, self._seed, base + rows.start, self.paths.origin[rows])
        self._record(rows.start, rows.stop)
