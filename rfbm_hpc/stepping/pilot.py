"""The walks of the pilot: a few hundred short paths, held in memory and looked at before a run.

The pilot has its own seed and size, so what it finds depends neither on the run's seed nor on its
particles or ranks. `deck/pilot.py` draws the conclusions.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import moved, row_of, scaled
from rfbm_hpc.jit import Point, kernel
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.partial_absorption import number_particles
from rfbm_hpc.model.resetting import ResetTable
from rfbm_hpc.model.step_rule import CarriedState, Environment, OpenSpace, is_open
from rfbm_hpc.model.system import System, spread, step_length
from rfbm_hpc.model.walls import ALIVE, meet_walls
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.stepping.interacting import GroupWalk
from rfbm_hpc.stepping.method import Paths, new_paths
from rfbm_hpc.stepping.with_rule import walk_with_rule

SEED = 2**63 - 25
LONGEST = 2048  # steps
_AT_A_TIME = 32  # particles


class HeldForceRule(NamedTuple):
    """x' = x + ξ + F·dt/hold, where F is evaluated only at every `hold`-th step.

    With hold = 1 this is the step of plain FBM. With more, the force acts as it would in steps that
    are `hold` times longer, while the walls still see the short ones.
    """

    hold: int
    starts: np.ndarray  # row × axis
    returns: np.ndarray  # row × step: whether the step ends with a return to the start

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
        shape, walls, force = environment
        if step % self.hold == 0:
            carried = scaled(force.pushed(x, scaled(x, 0.0), step // self.hold), 1 / self.hold)
        trial = moved(moved(x, noise, 1.0), carried, 1.0)
        end, fate = (trial, ALIVE) if is_open(space, trial) else meet_walls(shape, walls, x, trial)
        if fate == ALIVE and self.returns[row, step]:
            end = row_of(self.starts, row, x)
        return end, carried, fate


class PilotPaths(NamedTuple):
    """What a pilot walk leaves. Positions are NaN once a particle is absorbed or the walk blew up."""

    positions: np.ndarray  # particle × (1 + step) × axis, from the start
    extras: np.ndarray  # particle × step × quantity, such as the square of the velocity
    fate: int  # ALIVE, or the first blow-up


def with_time_step(system: System, factor: float) -> System:
    """Return the same physical system with a time step that is `factor` times as long."""
    noise = system.noise
    growth = spread(noise, factor) / step_length(noise)
    changes = {"dt": noise.dt * factor, "sigma": noise.step_size * growth}
    # A particle with a mass bounces off a wall equally often at any time step.
    wall = system.wall if system.dynamics else system.wall.with_longer_steps(growth)
    return replace(system, noise=noise.model_copy(update=changes), wall=wall)


def pilot_noise(system: System, particles: int, steps: int) -> np.ndarray:
    """Return the system's noise in units of σ, as particle × axis × step."""
    table = system.noise.model_copy(update={"method": "circulant"})
    source = NoiseSource(table, SEED, steps, system.domain.ndim)
    noise = np.empty((particles, system.domain.ndim, steps), np.float32)
    for first in range(0, particles, source.group):
        source.load(first, 0)
        noise[first : first + source.group] = source.values[: particles - first, :, :steps]
    return noise


def pilot_walk(
    system: System,
    starts: np.ndarray,
    noise: np.ndarray,
    factor: float = 1.0,
    hold: int = 1,
    every: int = 1,
) -> PilotPaths:
    """Walk particles with the given noise, and keep their paths.

    Parameters
    ----------
    system : System
        The system, with the deck's time step.
    starts : ndarray, shape (particles, axes)
    noise : ndarray of float32, shape (particles, axes, steps)
        The noise in units of the σ that goes with the time step of this walk.
    factor : float
        The walk's time step over the deck's.
    hold : int
        In plain FBM, the force is evaluated only at every so many steps.
    every : int
        Only every so many steps are kept.
    """
    if system.interacts:
        return _walk_groups(system, starts, noise, factor, hold, every)
    particles, axes, steps = noise.shape
    returns = _reset_flags(system, particles, steps, factor)
    system = with_time_step(system, factor)
    quantities = len(system.dynamics.quantities) if system.dynamics else 0
    positions = np.full((particles, 1 + steps // every, axes), np.nan)
    extras = np.full((particles, steps // every, quantities), np.nan)
    positions[:, 0], kept = starts, slice(every - 1, None, every)
    for first in range(0, particles, _AT_A_TIME):
        rows, count = slice(first, first + _AT_A_TIME), min(_AT_A_TIME, particles - first)
        rule: Any = HeldForceRule(hold, np.array(starts[rows], order="C"), returns[rows])
        if model := system.dynamics:
            state = model.new_state(system.noise, count, axes)
            model.begin(state, SEED, first, starts[rows])
            rule, walls, force = model.compiled(
                system.noise, system.wall, system.force, state, SEED
            )
        else:  # A soft wall's push is given per step, so it is scaled with the step.
            walls = system.wall.compiled(system.noise.step_size, factor)
            force = system.force.compiled(axes, system.noise.dt * hold)
        number_particles(walls.chances, SEED, first)
        paths = new_paths(count, axes, steps, True, quantities)
        paths.position[:], paths.path[:], paths.extras[:] = starts[rows], np.nan, np.nan
        environment = Environment(system.domain.geometry(), walls, force)
        scales = system.noise.step_size, system.domain.origin
        fate = walk_with_rule(
            rule, environment, *scales, noise[rows], paths, 0, count, 0, 0, steps, 0
        )
        _drop_exit_points(paths)
        positions[rows, 1:] = paths.path[:, :, kept].swapaxes(1, 2)
        extras[rows] = paths.extras[:, :, kept].swapaxes(1, 2)
        if fate != ALIVE:
            return PilotPaths(positions, extras, fate)
    return PilotPaths(positions, extras, ALIVE)


def _drop_exit_points(paths: Paths) -> None:
    """Replace the points where particles were absorbed, which follow their last samples, by NaN."""
    for row in np.flatnonzero(np.isnan(paths.position[:, 0])):
        paths.path[row, :, paths.alive[row]] = np.nan


def _reset_flags(system: System, particles: int, steps: int, factor: float) -> np.ndarray:
    """Return whether each step of a pilot walk ends in a reset, as particle × step.

    A walk with shorter steps than the deck's is still reset only at the deck's steps, because those
    times belong to the model and are no error of the time step. The pilot's noise never begins
    afresh, since that changes no density between reflecting walls.
    """
    returns, parts = np.zeros((particles, steps), bool), max(round(1 / factor), 1)
    if system.resets and isinstance(system.model, ResetTable):
        listed = system.model.in_steps(system.noise.dt * max(factor, 1)).listed(SEED)
        for particle in range(particles):
            ends = listed(particle, 0, steps // parts + 1)[1:-1] * parts
            returns[particle, ends - 1] = True
    return returns


def _walk_groups(
    system: System, starts: np.ndarray, noise: np.ndarray, factor: float, hold: int, every: int
) -> PilotPaths:
    """Do `pilot_walk` for interacting particles. A group is no larger than the whole pilot.

    A smaller group has a rougher trail, and so needs a shorter time step than the deck's own.
    """
    table, (particles, axes, steps) = system.interaction, noise.shape
    assert table
    at_walls = with_time_step(system, factor)
    sigma = at_walls.noise.step_size
    system = replace(with_time_step(system, factor * hold), wall=at_walls.wall)
    if factor > 1:
        # Steps longer than the deck's keep the mean push only if the trail is as coarse as they are.
        dt, memory = system.noise.dt, table.memory or math.inf
        table = table.model_copy(update={"strength": table.strength * min(memory / dt, 1)})
        width = max(table.width, system.noise.step_size, table.front(axes, dt))
        system = replace(system, interaction=table.model_copy(update={"width": width}))
    # Groups of a power of two divide the pilot's particles evenly.
    size = min(1 << table.group.bit_length() - 1, particles)
    paths, kept = new_paths(size, axes, steps // hold, True), every // hold
    walk = GroupWalk(system, paths, steps // hold, hold, sigma)
    positions, fate = np.full((particles, 1 + steps // every, axes), np.nan), ALIVE
    positions[:, 0] = starts
    for first in range(0, particles, size):
        rows = slice(first, first + size)
        paths.position[:], paths.path[:] = starts[rows], np.nan
        walk.start()
        number_particles(walk.walls.chances, SEED, first)
        if (fate := walk.walk(noise[rows], 0, steps // hold)) != ALIVE:
            break
        _drop_exit_points(paths)
        positions[rows, 1:] = paths.path[:, :, kept - 1 :: kept].swapaxes(1, 2)
    return PilotPaths(positions, np.zeros((particles, steps // every, 0)), fate)


def pushes_at(system: System, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return F(x, n·dt)·dt for points x, of shape (points, axes), each at its own step n."""
    pushes = np.empty(points.shape)
    force = system.force.compiled(system.domain.ndim, system.noise.dt)
    _find_pushes(force, np.ascontiguousarray(points), steps, system.domain.origin, pushes)
    return pushes


@kernel
def _find_pushes(
    force: Force, points: np.ndarray, steps: np.ndarray, zero_point: Point, pushes: np.ndarray
) -> None:
    for row in range(len(points)):
        push = force.pushed(row_of(points, row, zero_point), zero_point, steps[row])
        for axis in range(len(push)):
            pushes[row, axis] = push[axis]
