"""A row of single steps, or of the shortest blocks, which is where most of the time goes."""

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.model.walls import ALIVE, WallRules, meet_walls
from rfbm_hpc.stepping.adaptive.position import (
    Motion,
    Position,
    after_step,
    anchored,
    point_of,
    tidied,
)

U64 = np.uint64


@inlined
def _keep(path: np.ndarray, sample: int, x: Point) -> None:
    for axis in range(len(x)):
        path[axis, U64(sample)] = x[axis]


@jitted
def _common_steps(
    shape: Shape,
    motion: Motion,
    nodes: np.ndarray,
    path: np.ndarray,
    first: int,
    at: Position,
    x: Point,
    done: int,
    count: int,
    refuses: bool,
    projects: bool,
) -> tuple[Position, Point, int]:
    """Steps until one needs `meet_walls`. Without that call in it, this loop keeps its registers."""
    for n in range(done, count):
        ahead = after_step(at, nodes, n, motion)
        y = point_of(ahead, motion)
        if shape.contains(y):
            at, x = ahead, y
        elif projects:
            x = shape.nearest(y)
            at = anchored(x)
        elif not refuses:
            return at, x, n
        _keep(path, first + n, x)
    return at, x, count


@inlined
def single_steps(
    shape: Shape,
    walls: WallRules,
    projects: bool,
    motion: Motion,
    nodes: np.ndarray,
    path: np.ndarray,
    first: int,
    at: Position,
    x: Point,
    count: int,
) -> tuple[Position, Point, int, int]:
    """Write the path from `first` on. Also return the number of steps survived, and the fate."""
    at, n = tidied(at), 0
    while n < count:
        if not walls.whole_path:
            at, x, n = _common_steps(
                shape, motion, nodes, path, first, at, x, n, count, walls.refuses, projects
            )
        if n < count:
            ahead = after_step(at, nodes, n, motion)
            y = point_of(ahead, motion)
            end, fate = meet_walls(shape, walls, x, y)
            if fate != ALIVE:
                return at, end, n, fate
            at, x = ahead if end == y else at if end == x else anchored(end), end
            _keep(path, first + n, x)
            n += 1
    return at, x, n, ALIVE
