"""The one stepping loop, for every shape, rule and force."""

import math

import numpy as np

from rfbm_hpc.geometry.domain import Shape
from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.physics.forces import Force
from rfbm_hpc.physics.walls import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    INELASTIC,
    SOFT,
    THROWN_BY_FORCE,
    WallRule,
    meet_walls,
)
from rfbm_hpc.stepping.fixed.leap import evenly_spaced_within, leap
from rfbm_hpc.stepping.fixed.steps import U64, Paths, longest_step, store, trial_point

_BLIND_STEPS = 64  # the fewest that are worth taking without any test
# Steps taken with the full test before looking for open space again.
_NEAR_STEPS, _QUICK_NEAR_STEPS = 32, 256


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
    unseen: np.uint64,
    path: np.ndarray,
) -> tuple[Point, np.uint64, int, float]:
    """Each test leaves its inner loop. Written as if/else it would become a select, and every step
    would wait for the test of the one before, which is three times slower.
    """
    n, one, trial = U64(0), U64(1), x
    end_point_decides = walls.rule != SOFT and not walls.whole_path
    quick = end_point_decides and shape.quick_to_test()
    longest, bounced = longest_step(force, sigma, noise, offset, steps), 0.0
    while n < steps:
        # In a ball that no wall acts in, a step costs the same in every shape. The margins make
        # sure that the full test would agree, so the path does not depend on where the ball is.
        room = 0.99 * (min(shape.clearance(x), FARTHEST) - max(walls.reach, 0.0))
        room -= 1e-9 * math.sqrt(dot(x, x))
        if room > _BLIND_STEPS * longest:  # too far for that many steps to leave it
            until = n + U64(min(room / longest, float(steps - n)))
            if n + U64(_BLIND_STEPS) <= unseen and force.longest_push() == 0:
                even = max(min(room, evenly_spaced_within(x)), 0.0)
                count = U64(min(float(unseen - n), even / max(longest, 1e-300)))
                if count >= _BLIND_STEPS:
                    end, exact = leap(sigma, x, noise, offset + n, count)
                    if exact:
                        x, n = end, n + count
                        continue
                until = min(until, n + max(count, U64(_BLIND_STEPS)))
            while n < until:
                x = trial_point(force, sigma, x, noise, offset + n)
                store(path, n, x)
                n += one
        elif room > 8 * sigma and not quick:
            centre = x
            while n < steps:
                trial = trial_point(force, sigma, x, noise, offset + n)
                away = minus(trial, centre)
                if not dot(away, away) < room * room:
                    break
                x = trial
                store(path, n, x)
                n += one
            until = min(n + one, steps)
        else:
            until = min(n + U64(_QUICK_NEAR_STEPS if quick else _NEAR_STEPS), steps)
        while n < until:
            while n < until:
                trial = trial_point(force, sigma, x, noise, offset + n)
                if not (end_point_decides and shape.contains(trial)):
                    break
                x = trial
                store(path, n, x)
                n += one
            if n < until:
                if not (end_point_decides and walls.rule == INELASTIC):
                    trial, fate = meet_walls(shape, walls, x, trial)
                    if fate != ALIVE:
                        return x, n, fate, max(longest, math.sqrt(bounced))
                    away, x = minus(trial, x), trial
                    bounced = max(bounced, dot(away, away))
                store(path, n, x)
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
    unseen: int,
) -> int:
    """Take `steps` steps with noise[row, axis, offset:]. Return ALIVE, or what blew up.

    Nothing looks at the path of the first `unseen` of them, so it may have gaps.
    """
    for row in range(first_row, stop_row):
        x = row_of(paths.position, row, like)
        paths.alive[row] = 0
        if np.isnan(x[0]):
            continue
        x, taken, fate, paths.longest[row] = _walk_one(
            shape,
            walls,
            force,
            sigma,
            x,
            noise[row],
            U64(offset),
            U64(steps),
            U64(unseen),
            paths.path[row],
        )
        if fate == ALIVE and not dot(x, x) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        if fate > ABSORBED:
            return fate
        paths.alive[row] = taken
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE
