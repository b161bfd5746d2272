"""Four short walks on a line at once, with the same bits as `loop.walk` gives.

A short walk spends much of its time at a wall, where the processor cannot guess which steps are
refused. Choosing without a branch makes each step wait for the one before, so four take turns. That
also hides the time that a force takes. In more dimensions it gains nothing.
"""

import numpy as np

from rfbm_hpc.jit import Point, inlined, kernel
from rfbm_hpc.physics.forces import Force
from rfbm_hpc.physics.walls import ALIVE, FARTHEST, THROWN_BY_FORCE, WallRule
from rfbm_hpc.shapes.box import BoxShape
from rfbm_hpc.stepping.fixed.steps import U64, Paths, longest_step, trial_point

ABREAST = 4


@inlined
def _step(
    line: BoxShape, force: Force, sigma: float, x: float, noise: np.ndarray, n: np.uint64
) -> float:
    (trial,) = trial_point(force, sigma, (x,), noise, n)
    # Equal only inside. Two comparisons would be compiled into branches.
    return trial if max(trial, line.low[0]) == min(trial, line.high[0]) else x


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
    steps: int,
    unseen: int,
) -> int:
    """Like `loop.walk`, for inelastic walls."""
    x, path, last = paths.position[:, 0], paths.path, stop_row - 1
    for i in range(first_row, stop_row, ABREAST):
        # Where there are fewer than four, the last is walked more than once.
        j, k, m = U64(min(i + 1, last)), U64(min(i + 2, last)), U64(min(i + 3, last))
        a, b, c, d = x[i], x[j], x[k], x[m]
        for n in range(steps):
            at, to = U64(offset + n), U64(n)
            a = path[i, 0, to] = _step(line, force, sigma, a, noise[i], at)
            b = path[j, 0, to] = _step(line, force, sigma, b, noise[j], at)
            c = path[k, 0, to] = _step(line, force, sigma, c, noise[k], at)
            d = path[m, 0, to] = _step(line, force, sigma, d, noise[m], at)
        x[i], x[j], x[k], x[m] = a, b, c, d
    for row in range(first_row, stop_row):
        if not abs(x[row]) < FARTHEST:
            return THROWN_BY_FORCE
        paths.alive[row] = steps
        paths.longest[row] = longest_step(force, sigma, noise[row], U64(offset), U64(steps))
    return ALIVE
