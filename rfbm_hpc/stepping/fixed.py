"""The loop for every shape, rule and force, and its ways of taking a run of steps.

All ways end on the same bits. Each test leaves its loop: written as if/else it would become a
select, and every step would wait for the test of the one before, which is three times slower.
"""

import math

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.walls_meeting import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    THROWN_BY_FORCE,
    WallRule,
    free_room,
    meet_walls,
)
from rfbm_hpc.stepping.fixed_leap import leap
from rfbm_hpc.stepping.fixed_steps import U64, Track, longest_step, stored, trial_point
from rfbm_hpc.stepping.method_paths import Paths

_BLIND_STEPS = 64  # the fewest that are worth taking without any test
# Steps taken with the full test before looking for open space again.
_NEAR_STEPS, _QUICK_NEAR_STEPS = 32, 256


@inlined
def _blindly(track: Track, x: Point, n: np.uint64, until: np.uint64) -> tuple[Point, np.uint64]:
    """Steps that are too few to reach a wall."""
    while n < until:
        x, n = stored(track, trial_point(track, x, n), n)
    return x, n


@inlined
def _in_ball(
    track: Track, x: Point, n: np.uint64, until: np.uint64, radius: float
) -> tuple[Point, np.uint64]:
    """Steps until one would leave an empty ball, which cost the same in every shape."""
    centre = x
    while n < until:
        trial = trial_point(track, x, n)
        away = minus(trial, centre)
        if not dot(away, away) < radius * radius:
            break
        x, n = stored(track, trial, n)
    return x, n


@inlined
def _near_walls(
    shape: Shape, walls: WallRule, track: Track, x: Point, n: np.uint64, until: np.uint64
) -> tuple[Point, np.uint64, int, float]:
    """Steps with the full test. Also the fate, and the square of the longest that a wall changed."""
    end_point_decides, trial, bounced = not walls.afar and not walls.whole_path, x, 0.0
    while n < until:
        while n < until:
            trial = trial_point(track, x, n)
            if not (end_point_decides and shape.contains(trial)):
                break
            x, n = stored(track, trial, n)
        if n < until:
            failed = track.force.may_fail() and not dot(trial, trial) < FARTHEST * FARTHEST
            if failed or not (end_point_decides and walls.refuses):
                trial, fate = meet_walls(shape, walls, x, trial)
                if fate != ALIVE:
                    return stored(track, trial, n)[0], n, fate, bounced
                away, x = minus(trial, x), trial
                bounced = max(bounced, dot(away, away))
            x, n = stored(track, x, n)
    return x, n, ALIVE, bounced


@inlined
def _walk_one(
    shape: Shape, walls: WallRule, track: Track, x: Point, steps: np.uint64, unseen: np.uint64
) -> tuple[Point, np.uint64, int, float]:
    quick = not walls.afar and not walls.whole_path and shape.quick_to_test()
    n, fate, longest, bounced = U64(0), ALIVE, longest_step(track, steps), 0.0
    while n < steps and fate == ALIVE:
        room = free_room(shape, walls, x)
        count = _QUICK_NEAR_STEPS if quick else _NEAR_STEPS
        if room > _BLIND_STEPS * longest:
            until = n + U64(min(room / longest, float(steps - n)))
            if n + U64(_BLIND_STEPS) <= unseen and track.force.longest_push() == 0:
                x, n, until = leap(track, x, n, min(until, unseen), longest, U64(_BLIND_STEPS))
            x, n = _blindly(track, x, n, until)
            continue
        if room > 8 * track.sigma and not quick:
            (x, n), count = _in_ball(track, x, n, steps, room), 1
        x, n, fate, square = _near_walls(shape, walls, track, x, n, min(n + U64(count), steps))
        bounced = max(bounced, square)
    return x, n, fate, max(longest, math.sqrt(bounced))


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
    step: int,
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
        track = Track(force, sigma, noise[row], U64(offset), paths.path[row], step)
        x, taken, fate, paths.longest[row] = _walk_one(
            shape, walls, track, x, U64(steps), U64(unseen)
        )
        if fate == ALIVE and not dot(x, x) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        if fate > ABSORBED:
            return fate
        paths.alive[row] = taken
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE
