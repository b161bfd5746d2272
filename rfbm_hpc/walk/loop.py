"""The one stepping loop, for every shape, rule and force."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.domains.base import Shape
from rfbm_hpc.domains.vectors import dot, minus, row_of
from rfbm_hpc.jit import Point, inlined, kernel, put
from rfbm_hpc.walk.forces import Force
from rfbm_hpc.walk.walls import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    INELASTIC,
    SOFT,
    THROWN_BY_FORCE,
    WallRule,
    meet_walls,
)

U64 = np.uint64
_BLIND_STEPS = 64  # the fewest that are worth taking without any test
_NEAR_STEPS = 32  # steps taken with the full test before looking for open space again


class Paths(NamedTuple):
    """The buffers of a group of particles. Each is indexed by the particle's row."""

    origin: np.ndarray  # row × axis: where it started
    position: np.ndarray  # row × axis: where it is now; NaN once absorbed
    path: np.ndarray  # row × axis × step: where it was after each step of the last call
    alive: np.ndarray  # how many of those steps it survived
    longest: np.ndarray  # none of those steps moved it farther


@inlined
def _trial(force: Force, sigma: float, x: Point, noise: np.ndarray, n: np.uint64) -> Point:
    trial = x
    for axis in range(len(x)):
        trial = put(trial, axis, x[axis] + sigma * noise[axis, n])
    return force.pushed(x, trial)


@inlined
def _store(path: np.ndarray, n: np.uint64, x: Point) -> None:
    for axis in range(len(x)):
        path[axis, n] = x[axis]


@inlined
def _longest_step(
    force: Force, sigma: float, noise: np.ndarray, offset: np.uint64, steps: np.uint64
) -> float:
    square = 0.0
    for axis in range(len(noise)):
        largest = np.uint32(
            0
        )  # floats of one sign are ordered like their bits, and those vectorise
        for n in range(steps):
            bits = np.float32(noise[axis, offset + U64(n)]).view(np.uint32)
            largest = max(largest, np.uint32(bits & np.uint32(0x7FFFFFFF)))
        square += np.float64(np.uint32(largest).view(np.float32)) ** 2
    return sigma * math.sqrt(square) + force.longest_push()


@inlined
def _walk_one(
    shape: Shape,
    walls: WallRule,
    force: Force,
    sigma: float,
    x: Point,
    noise: np.ndarray,
    offset: np.uint64,
    steps: np.uint64,
    path: np.ndarray,
) -> tuple[Point, np.uint64, int, float]:
    """Each test leaves its inner loop. Written as if/else it would become a select, and every step
    would wait for the test of the one before, which is three times slower.
    """
    n, one, trial = U64(0), U64(1), x
    end_point_decides = walls.rule != SOFT and not walls.whole_path
    longest, bounced = _longest_step(force, sigma, noise, offset, steps), 0.0
    while n < steps:
        # In a ball that no wall acts in, a step costs the same in every shape. The margins make
        # sure that the full test would agree, so the path does not depend on where the ball is.
        room = 0.99 * (min(shape.clearance(x), FARTHEST) - max(walls.reach, 0.0))
        room -= 1e-9 * math.sqrt(dot(x, x))
        if room > _BLIND_STEPS * longest:  # too far for that many steps to leave it
            until = n + U64(min(room / longest, float(steps - n)))
            while n < until:
                x = _trial(force, sigma, x, noise, offset + n)
                _store(path, n, x)
                n += one
        elif room > 8 * sigma:
            centre = x
            while n < steps:
                trial = _trial(force, sigma, x, noise, offset + n)
                away = minus(trial, centre)
                if not dot(away, away) < room * room:
                    break
                x = trial
                _store(path, n, x)
                n += one
            until = min(n + one, steps)
        else:
            until = min(n + U64(_NEAR_STEPS), steps)
        while n < until:
            while n < until:
                trial = _trial(force, sigma, x, noise, offset + n)
                if not (end_point_decides and shape.contains(trial)):
                    break
                x = trial
                _store(path, n, x)
                n += one
            if n < until:
                if not (end_point_decides and walls.rule == INELASTIC):
                    trial, fate = meet_walls(shape, walls, x, trial)
                    if fate != ALIVE:
                        return x, n, fate, max(longest, math.sqrt(bounced))
                    away, x = minus(trial, x), trial
                    bounced = max(bounced, dot(away, away))
                _store(path, n, x)
                n += one
    return x, n, ALIVE, max(longest, math.sqrt(bounced))


@kernel
def walk(
    shape: Shape,
    walls: WallRule,
    force: Force,
    sigma: float,
    like: Point,
    noise: np.ndarray,
    paths: Paths,
    first_row: int,
    stop_row: int,
    offset: int,
    steps: int,
) -> int:
    """Take `steps` steps with noise[row, axis, offset:]. Return ALIVE, or what blew up."""
    for row in range(first_row, stop_row):
        x = row_of(paths.position, row, like)
        paths.alive[row] = 0
        if np.isnan(x[0]):
            continue
        x, taken, fate, paths.longest[row] = _walk_one(
            shape, walls, force, sigma, x, noise[row], U64(offset), U64(steps), paths.path[row]
        )
        if fate == ALIVE and not dot(x, x) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        if fate > ABSORBED:
            return fate
        paths.alive[row] = taken
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE
