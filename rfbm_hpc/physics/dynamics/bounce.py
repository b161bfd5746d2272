"""A particle with a velocity at hard walls: a billiard ball, mirrored where its path meets them.

Mirroring only the end of a step in a curved wall would take angular momentum at every bounce.
"""

import math

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.physics.rules import ABSORBING
from rfbm_hpc.physics.walls import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    THROWN_BY_FORCE,
    WallRule,
    rule_at,
)

MOST_BOUNCES = 32
_JUST_BEYOND = 2.0**-10  # of a step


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


@jitted
def flown(
    shape: Shape, walls: WallRule, start: Point, end: Point, velocity: Point
) -> tuple[Point, Point, int]:
    """The end, the velocity and the fate after a straight flight that may meet hard walls."""
    if not dot(end, end) < FARTHEST * FARTHEST:
        return start, velocity, THROWN_BY_FORCE
    x, turned = start, velocity
    for _ in range(MOST_BOUNCES):
        if walls.afar or (
            shape.contains(end) and not (walls.whole_path and shape.leaves(x, end) <= 1)
        ):
            return end, turned, ALIVE
        step = minus(end, x)
        met, x = moved(x, step, min(shape.leaves(x, end), 1.0)), shape.exit_point(x, end)
        if rule_at(shape, walls, x) == ABSORBING:
            return x, turned, ABSORBED
        normal = _normal(shape, met, step)
        end, turned = moved(met, _mirrored(minus(end, met), normal), 1.0), _mirrored(turned, normal)
    # Deep in a corner. Turning back on the spot keeps the energy and an even density.
    return start, scaled(velocity, -1.0), ALIVE
