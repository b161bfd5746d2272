"""A polygon's compiled geometry."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import first_exit
from rfbm_hpc.geometry.shapes.polygon_edges import (
    AX,
    AY,
    BX,
    BY,
    INVERSE_SQUARE,
    TURN_A,
    TURN_B,
    closest_edge,
    encloses,
    first_crossing,
    relative,
)
from rfbm_hpc.geometry.vectors import minus, moved
from rfbm_hpc.jit import Point, jitted


class PolygonShape(NamedTuple):
    """Trees of all edges, of the outer wall's and of the holes'. Without holes they are the same."""

    edges: np.ndarray
    outer: np.ndarray
    inner: np.ndarray
    walls: int

    def contains(self, x: Point) -> bool:
        return encloses(self.edges, x)

    def wall_count(self) -> int:
        return self.walls

    def distance(self, x: Point, wall: int) -> float:
        return _from_wall(self.inner if wall else self.outer, x)[0]

    def depth(self, x: Point) -> float:
        return _from_wall(self.edges, x)[0]

    def normal(self, x: Point, wall: int) -> Point:
        return _from_wall(self.inner if wall else self.outer, x)[1]

    def nearest(self, y: Point) -> Point:
        return nearest_inside(self.edges, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return first_crossing(self.edges, x, direction, after, math.inf)

    def leaves(self, x: Point, y: Point) -> float:
        step = minus(y, x)
        clear = first_crossing(self.edges, x, step, 0.0, 1.0) > 1 and self.contains(y)
        # A step from wall to wall crosses none, and may still pass outside.
        return math.inf if clear and self.contains(moved(x, step, 0.5)) else first_exit(self, x, y)


@jitted
def _from_wall(tree: np.ndarray, x: Point) -> tuple[float, Point]:
    """The signed distance from the nearest edge, and the direction in which it grows."""
    row = closest_edge(tree, x)
    dx, dy, ex, ey = relative(tree, row, x)
    share = (dx * ex + dy * ey) * tree[row, INVERSE_SQUARE]
    if 0 < share < 1:
        scale = math.sqrt(tree[row, INVERSE_SQUARE])
        return (ex * dy - ey * dx) * scale, (-ey * scale, ex * scale)
    end, turn = (AX, TURN_A) if share <= 0 else (BX, TURN_B)
    dx, dy, nx, ny = (
        x[0] - tree[row, end],
        x[1] - tree[row, end + 1],
        tree[row, turn],
        tree[row, turn + 1],
    )
    distance = math.copysign(math.sqrt(dx * dx + dy * dy), dx * nx + dy * ny)
    if distance == 0:
        length = max(math.sqrt(nx * nx + ny * ny), 1e-300)
        return 0.0, (nx / length, ny / length)
    return distance, (dx / distance, dy / distance)


@jitted
def nearest_inside(tree: np.ndarray, y: Point) -> Point:
    if encloses(tree, y):
        return y
    row = closest_edge(tree, y)
    ax, ay, bx, by = tree[row, AX], tree[row, AY], tree[row, BX], tree[row, BY]
    dx, dy, ex, ey = relative(tree, row, y)
    share = (dx * ex + dy * ey) * tree[row, INVERSE_SQUARE]
    if 0 < share < 1:
        # Along an axis nothing is rounded, so that a rectangle is the box to the last bit.
        foot = (y[0] if ey == 0 else ax + share * ex, y[1] if ex == 0 else ay + share * ey)
        largest = max(abs(ax), abs(ay), abs(bx), abs(by))
        nudge = 2.0**-53 * largest * math.sqrt(tree[row, INVERSE_SQUARE])
        for attempt in range(8):
            point = (foot[0] - nudge * ey * attempt**2, foot[1] + nudge * ex * attempt**2)
            if encloses(tree, point):
                return point
    return (ax, ay) if share < 0.5 else (bx, by)
