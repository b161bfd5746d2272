"""A particle with a velocity at hard walls: a billiard ball, mirrored where its path meets them.

Mirroring only the end of a step in a curved wall would take angular momentum at every bounce.
"""

import math

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved, scaled
from rfbm_hpc.jit import Point, inlined, jitted
from rfbm_hpc.physics.walls import ABSORBED, ABSORBING, ALIVE, WallRule, rule_at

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
def bounced(
    shape: Shape, walls: WallRule, start: Point, end: Point, velocity: Point, pull: Point
) -> tuple[Point, Point, int]:
    """The end, the velocity and the fate after a step that leaves the domain.

    `pull` is the part of the velocity that a force added in this step. What it added after a bounce
    is not mirrored, or each bounce against the force would gain energy.
    """
    x, turned, share = start, velocity, min(shape.leaves(start, end), 1.0)
    for _ in range(MOST_BOUNCES):
        step = minus(end, x)
        met, inside = moved(x, step, share), shape.exit_point(x, end)
        if rule_at(shape, walls, inside) == ABSORBING:
            return inside, turned, ABSORBED
        normal, pull = _normal(shape, met, step), scaled(pull, 1 - share)
        turned = moved(_mirrored(minus(turned, pull), normal), pull, 1.0)
        x, end = inside, moved(met, _mirrored(minus(end, met), normal), 1.0)
        share = shape.leaves(x, end)
        if share > 1 and shape.contains(end):
            return end, turned, ALIVE
        share = min(share, 1.0)
    # Deep in a corner. Turning back on the spot keeps the energy and an even density.
    return start, scaled(velocity, -1.0), ALIVE
