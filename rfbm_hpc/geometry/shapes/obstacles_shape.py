"""The compiled geometry of a shape with obstacles. Their wall comes after the shape's own."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape, first_exit
from rfbm_hpc.geometry.shapes.obstacles_search import (
    AT_WALL,
    CROWDED,
    Balls,
    ball_of,
    cell_of,
    covering,
    covers,
    nearest_ball,
)
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.geometry.vectors_round import sphere_crossing
from rfbm_hpc.jit import Point, inlined, jitted, put

_MOST_TURNS = 12  # in the search of a crevice


class ObstructedShape(NamedTuple):
    bare: Shape
    balls: Balls

    def contains(self, x: Point) -> bool:
        # Few cells have flags, and the rest is free of branches that are hard to guess.
        balls, cell = self.balls, cell_of(self.balls, x)
        if covers(balls, balls.cells[cell, 0], x) | covers(balls, balls.cells[cell, 1], x):
            return False
        return not balls.cells[cell, 2] or _in_flagged_cell(self, x, balls.cells[cell, 2])

    def quick_to_test(self) -> bool:
        return True

    def wall_count(self) -> int:
        return self.bare.wall_count() + 1

    def distance(self, x: Point, wall: int) -> float:
        if wall < self.bare.wall_count():
            return self.bare.distance(x, wall)
        return nearest_ball(self.balls, x)[1]

    def normal(self, x: Point, wall: int) -> Point:
        if wall < self.bare.wall_count():
            return self.bare.normal(x, wall)
        return _unit(minus(x, ball_of(self.balls, nearest_ball(self.balls, x)[0], x)[0]))

    def depth(self, x: Point) -> float:
        return min(self.bare.depth(x), nearest_ball(self.balls, x)[1])

    def clearance(self, x: Point) -> float:
        return min(self.bare.clearance(x), nearest_ball(self.balls, x)[1])

    def steady_within(self, x: Point, change: float) -> float:
        return self.bare.steady_within(x, change)

    def wall_at(self, x: Point) -> int:
        on_ball = abs(nearest_ball(self.balls, x)[1]) < abs(self.bare.depth(x))
        return self.bare.wall_count() if on_ball else self.bare.wall_at(x)

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        own = _ball_crossing(self.balls, x, direction, after)
        return min(own, self.bare.crossing(x, direction, after))

    def leaves(self, x: Point, y: Point) -> float:
        return min(first_exit(self, x, y), self.bare.leaves(x, y))  # the second finds slits


@jitted
def _in_flagged_cell(shape: ObstructedShape, x: Point, flags: int) -> bool:
    if flags & AT_WALL and not shape.bare.contains(x):
        return False
    return not (flags & CROWDED and covering(shape.balls, x))


@inlined
def _unit(vector: Point) -> Point:
    length = math.sqrt(dot(vector, vector))
    return scaled(vector, 1 / length) if length > 1e-150 else put(scaled(vector, 0.0), 0, 1.0)


@jitted
def _ball_crossing(balls: Balls, x: Point, direction: Point, after: float) -> float:
    """The next crossing of a ball of the present cell, or else of the cell's border."""
    border = math.inf
    for axis in range(len(x)):
        if direction[axis] != 0:
            ahead, last = math.copysign(1.0, direction[axis]), balls.last[axis]
            along = (x[axis] + after * direction[axis] - balls.low[axis]) * balls.per_length
            plane = min(max(np.floor(along + 0.5), 1.0), last)
            while 1 <= plane <= last:
                t = (balls.low[axis] + plane / balls.per_length - x[axis]) / direction[axis]
                if t > after:
                    border = min(border, t)
                    break
                plane += ahead
    if border == math.inf:
        return border
    cell = cell_of(balls, moved(x, direction, (after + border) / 2))
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        centre, radius = ball_of(balls, ball, x)
        border = min(border, sphere_crossing(radius, minus(x, centre), direction, after))
    return border


@jitted
def _nearest(shape: ObstructedShape, y: Point) -> Point:
    """It lies on the ball that is in the way. Each other wall that covers the best point so far is
    a plane that cuts that ball, and the next point is the best on the cut.
    """
    bare, balls = shape.bare, shape.balls
    start = bare.nearest(y)
    ball = covering(balls, start)
    if not ball:
        return start
    centre, radius = ball_of(balls, ball, y)
    hair, aim = 2.0**-48 * (radius + math.sqrt(dot(centre, centre))), minus(y, centre)
    point = moved(centre, _unit(aim), radius + hair)
    new, new_at = scaled(y, 0.0), 0.0  # the plane new·(p − centre) = new_at
    old, old_at = new, 0.0
    for _ in range(_MOST_TURNS):
        other = covering(balls, point)
        if other:
            to_other, its_radius = ball_of(balls, other, y)
            to_other = minus(centre, to_other)
            apart, normal = math.sqrt(dot(to_other, to_other)), _unit(to_other)
            at = ((its_radius + 4 * hair) ** 2 - (radius + hair) ** 2 - apart**2) / (2 * apart)
        elif not bare.contains(point):
            foot = bare.nearest(point)
            normal = bare.normal(point, bare.wall_at(foot))
            at = dot(normal, minus(foot, centre)) + hair
        else:
            return point
        if len(y) == 3 and abs(dot(normal, new)) < 0.999:
            old, old_at = new, new_at
        new, new_at, hair = normal, at, 2 * hair
        across = moved(old, new, -dot(old, new))
        middle, free = scaled(new, new_at), moved(aim, new, -dot(aim, new))
        square = dot(across, across)
        if square > 1e-6:
            middle = moved(middle, across, (old_at - dot(old, middle)) / square)
            free = moved(free, across, -dot(free, across) / square)
        rest = (radius + hair) ** 2 - dot(middle, middle)
        if not rest >= 0:
            break
        point = moved(moved(centre, middle, 1.0), _unit(free), math.sqrt(rest))
    return _nearest_along_rays(shape, start)


@jitted
def _nearest_along_rays(shape: ObstructedShape, y: Point) -> Point:
    """For a point that is buried in a heap of balls: the shortest way out along axes and diagonals."""
    found, least = y, math.inf
    for ray in range(3 ** len(y)):
        direction = y
        for axis in range(len(y)):
            direction = put(direction, axis, ray // 3**axis % 3 - 1.0)
        direction, start = _unit(direction), 0.0
        while start < least:
            stop = shape.crossing(y, direction, start)
            point = moved(y, direction, start + 1e-6 * (stop - start))
            if stop < math.inf and shape.contains(point):
                found, least = point, start
            start = stop
    return found
