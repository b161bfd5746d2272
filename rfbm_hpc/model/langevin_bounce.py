"""A particle with a velocity at hard walls: a billiard ball, mirrored where its path meets them.

Mirroring only the end of a step in a curved wall would take angular momentum at every bounce.
"""

import math

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.model.walls_meeting import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    THROWN_BY_FORCE,
    WallRule,
    hard_wall_met,
    rule_at,
)
from rfbm_hpc.model.walls_rules import ABSORBING, SOFT

MOST_BOUNCES = 32
_JUST_BEYOND = 2.0**-20  # of a step


@inlined
def _mirrored(vector: Point, normal: Point) -> Point:
    return moved(vector, normal, -2 * dot(vector, normal))


@inlined
def _normal(shape: Shape, met: Point, step: Point) -> Point:
    """Of the face that was hit. A mask's own `normal` is that of a smoothed wall."""
    beyond = moved(met, step, _JUST_BEYOND)
    back = minus(shape.nearest(beyond), beyond)
    length = math.sqrt(dot(back, back))
    return scaled(back, 1 / length) if length > 0 else shape.normal(met, shape.wall_at(met))


@inlined
def _unhindered(shape: Shape, walls: WallRule, x: Point, end: Point) -> bool:
    if walls.afar and len(walls.table) == 1:  # all are soft
        return True
    return shape.contains(end) and not (walls.whole_path and shape.leaves(x, end) <= 1)


@inlined
def flown(
    shape: Shape, walls: WallRule, start: Point, end: Point, velocity: Point
) -> tuple[Point, Point, int]:
    """The end, the velocity and the fate after a straight flight that may meet hard walls."""
    if not dot(end, end) < FARTHEST * FARTHEST:
        return start, velocity, THROWN_BY_FORCE
    if _unhindered(shape, walls, start, end):
        return end, velocity, ALIVE
    return _bounced(shape, walls, start, end, velocity)


@jitted
def _bounced(
    shape: Shape, walls: WallRule, start: Point, end: Point, velocity: Point
) -> tuple[Point, Point, int]:
    x, turned = start, velocity
    for _ in range(MOST_BOUNCES):
        step, met, normal, rule = minus(end, x), x, x, SOFT
        if not walls.afar or shape.contains(x):
            met, inside = moved(x, step, min(shape.leaves(x, end), 1.0)), shape.exit_point(x, end)
            rule, normal = rule_at(shape, walls, inside), _normal(shape, met, step)
            x = x if rule == SOFT else inside
        if rule == SOFT:  # it is out through a soft wall, where the hard ones go on
            met, rule = hard_wall_met(shape, walls, x, end)
            back = minus(met, end)
            if rule == SOFT or not dot(back, back) > 0:
                return end, turned, ALIVE
            x, normal = met, scaled(back, 1 / math.sqrt(dot(back, back)))
        if rule == ABSORBING:
            return x, turned, ABSORBED
        end, turned = moved(met, _mirrored(minus(end, met), normal), 1.0), _mirrored(turned, normal)
        if _unhindered(shape, walls, x, end):
            return end, turned, ALIVE
    # Deep in a corner. Turning back on the spot keeps the energy and an even density.
    return start, scaled(velocity, -1.0), ALIVE
