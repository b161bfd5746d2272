"""Four walks on a line at once, with the same bits as `loop.walk` gives.

A short or narrowly confined walk is often at a wall, where the processor cannot guess which steps are
refused. Choosing without a branch makes each step wait for the one before, so four take turns. That
also hides the time that a force takes. In more dimensions it gains nothing.
"""

import numpy as np

from rfbm_hpc.geometry.shapes.box import BoxShape
from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.walls_meeting import ALIVE, FARTHEST, THROWN_BY_FORCE, WallRule
from rfbm_hpc.stepping.fixed_steps import U64, Track, longest_step, trial_point
from rfbm_hpc.stepping.method import Method
from rfbm_hpc.stepping.method_paths import Paths

ABREAST = 4
_CROWDED = 0.05  # the share of the time within a step of a wall, from which this is quicker


def seldom_free(method: Method) -> bool:
    """Whether a long walk on a line gains from going abreast, which cannot leap."""
    width = max(method.domain.size / method.noise.step_size, 1)
    return method.force.varies or width ** (1 - 2 / method.noise.alpha) > _CROWDED


@inlined
def _step(line: BoxShape, track: Track, x: float, n: np.uint64) -> float:
    (trial,) = trial_point(track, (x,), n)
    if track.force.may_fail() and not abs(trial) < FARTHEST:
        return np.nan
    # Equal only inside. Two comparisons would be compiled into branches.
    x = track.path[0, n] = trial if max(trial, line.low[0]) == min(trial, line.high[0]) else x
    return x


@kernel
def walk_abreast(
    line: BoxShape,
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
    """Like `loop.walk`, for inelastic walls."""
    x, last = paths.position[:, 0], stop_row - 1

    def track(row: int) -> Track:
        return Track(force, sigma, noise[row], U64(offset), paths.path[row], step)

    for i in range(first_row, stop_row, ABREAST):
        # Where there are fewer than four, the last is walked more than once.
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        first, second, third, fourth = track(i), track(j), track(k), track(m)
        a, b, c, d = x[i], x[j], x[k], x[m]
        for n in range(steps):
            a, b = _step(line, first, a, U64(n)), _step(line, second, b, U64(n))
            c, d = _step(line, third, c, U64(n)), _step(line, fourth, d, U64(n))
        x[i], x[j], x[k], x[m] = a, b, c, d
    for row in range(first_row, stop_row):
        if not abs(x[row]) < FARTHEST:
            return THROWN_BY_FORCE
        paths.alive[row] = steps
        paths.longest[row] = longest_step(track(row), U64(steps))
    return ALIVE
