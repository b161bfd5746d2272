"""What each rule does with a step."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Shape
from rfbm_hpc.geometry.shape import MOST_REFLECTIONS
from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of
from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.model.walls_rules import (
    ABSORBING,
    ELASTIC,
    INELASTIC,
    LOGISTIC,
    RULES,
    SOFT,
    STUCK,
    Rule,
)

ALIVE, ABSORBED, THROWN_BY_WALL, THROWN_BY_FORCE = range(4)
FARTHEST = 1e45  # no drift or noise within the deck's limits gets here; an unstable force does
# Beyond its reach a wall does not act, and a push above the strongest means that the explicit step
# has blown up.
_RULE, _TESTS_PATH, _AMPLITUDE, _DECAY, _REACH, _STRONGEST = range(6)


class WallRule(NamedTuple):
    """Rules are numbers and not types: few steps meet a wall, and one compilation serves all."""

    table: np.ndarray  # a row for each wall and then each patch, or one row for all walls
    patches: np.ndarray  # a row of the centre and the radius
    whole_path: bool  # some wall tests it
    afar: bool  # some wall acts on steps that do not cross it
    refuses: bool  # all that any wall does is to refuse a step
    reach: float  # the longest


def numbers_of(wall: Rule, sigma: float) -> list[float]:
    """Its row of `WallRule.table`."""
    amplitude, decay, path = wall.amplitude or 0.0, wall.decay or 0.0, wall.test == "path"
    strongest = 1e6 * (sigma + amplitude)
    return [RULES.index(wall.rule), path, amplitude, decay, wall.reach(sigma), strongest]


@inlined
def free_room(shape: Shape, walls: WallRule, x: Point) -> float:
    """No wall acts within this of x. The margins make sure that the full test would agree."""
    room = 0.99 * (min(shape.clearance(x), FARTHEST) - max(walls.reach, 0.0))
    return room - 1e-9 * math.sqrt(dot(x, x))


@inlined
def _row(walls: WallRule, wall: int) -> int:
    return min(wall, len(walls.table) - len(walls.patches) - 1)


@inlined
def _patch_or(wall: int, walls: WallRule, met: Point) -> int:
    """The row of the first patch that holds this point of a wall, or else the wall's."""
    for patch in range(len(walls.patches)):
        away = minus(met, row_of(walls.patches, patch, met))
        if dot(away, away) <= walls.patches[patch, len(met)] ** 2:
            return len(walls.table) - len(walls.patches) + patch
    return _row(walls, wall)


@inlined
def _row_at(shape: Shape, walls: WallRule, met: Point) -> int:
    return _patch_or(shape.wall_at(met), walls, met) if len(walls.table) > 1 else 0


@jitted
def rule_at(shape: Shape, walls: WallRule, met: Point) -> int:
    """The rule at a point of the boundary."""
    return int(walls.table[_row_at(shape, walls, met), _RULE])


@jitted
def absorber_at(shape: Shape, walls: WallRule, met: Point) -> int:
    """The number of the wall or patch that absorbed a particle at this point."""
    found = shape.wall_at(met)
    row = _patch_or(found, walls, met)
    if walls.table[row, _RULE] == ABSORBING:
        return row if len(walls.table) > 1 else found
    least = math.inf  # it is in a corner with a soft wall
    for wall in range(shape.wall_count()):
        distance = abs(shape.distance(met, wall))
        if walls.table[_row(walls, wall), _RULE] == ABSORBING and distance < least:
            found, least = wall, distance
    return found


@jitted
def pushed_by_walls(shape: Shape, walls: WallRule, x: Point, total: Point) -> tuple[Point, int]:
    """The total plus the soft walls' pushes at x, and the particle's fate."""
    table = walls.table
    for wall in range(shape.wall_count()):
        row = _row(walls, wall)
        distance = shape.distance(x, wall) if table[row, _RULE] == SOFT else math.inf
        if distance <= table[row, _REACH]:
            normal = shape.normal(x, wall)
            if _patch_or(wall, walls, moved(x, normal, -distance)) == row:
                push = table[row, _AMPLITUDE] * math.exp(-table[row, _DECAY] * distance)
                if not push <= table[row, _STRONGEST]:
                    return x, THROWN_BY_WALL
                total = moved(total, normal, push)
    return total, ALIVE


@jitted
def _hard_wall_passed(shape: Shape, walls: WallRule, y: Point) -> tuple[Point, int, int]:
    """Where soft walls let particles out: y's foot on the hard wall that it is farthest beyond,
    that wall's row or −1, and how many walls of any kind it is beyond.
    """
    met, found, least, passed = y, -1, 0.0, 0
    for wall in range(shape.wall_count()):
        distance = shape.distance(y, wall)
        passed += distance < 0
        if distance < least:
            past_rounding = 2.0**-48 * math.sqrt(dot(y, y)) - distance * (1 + 2.0**-48)
            foot = moved(y, shape.normal(y, wall), past_rounding)
            row = _patch_or(wall, walls, foot)
            if walls.table[row, _RULE] != SOFT:
                met, found, least = foot, row, distance
    return met, found, passed


@jitted
def _wall_met(shape: Shape, walls: WallRule, x: Point, y: Point) -> tuple[Point, int]:
    """The point at which a hard wall stops the step, and that wall's row; or −1."""
    inside = shape.contains(y)
    if walls.whole_path and (not walls.afar or shape.contains(x)):  # noqa: SIM102
        if not inside or shape.leaves(x, y) <= 1:
            met = shape.exit_point(x, y)
            row = _row_at(shape, walls, met)
            if walls.table[row, _TESTS_PATH]:
                return met, row
    if inside:
        return y, -1
    row = -1
    if walls.afar:
        met, row, passed = _hard_wall_passed(shape, walls, y)
        if row < 0 or passed > 1:  # else the nearest point is on that wall, and exact in a mask
            return met, row
    met = shape.nearest(y)
    return met, row if walls.afar else _row_at(shape, walls, met)


@jitted
def hard_wall_met(shape: Shape, walls: WallRule, x: Point, y: Point) -> tuple[Point, int]:
    """The point at which a hard wall stops the step, and the rule there; SOFT if none does."""
    met, row = _wall_met(shape, walls, x, y)
    return met, SOFT if row < 0 else int(walls.table[row, _RULE])


@jitted
def meet_walls(shape: Shape, walls: WallRule, x: Point, trial: Point) -> tuple[Point, int]:
    """Where the step from x to the trial point ends, and the particle's fate."""
    if not dot(trial, trial) < FARTHEST * FARTHEST:
        return x, THROWN_BY_FORCE
    rule, alike = walls.table[0, _RULE], len(walls.table) == 1
    if rule == LOGISTIC:  # ln(1 + e^y), in a form that cannot overflow
        return put(x, 0, max(trial[0], 0.0) + math.log1p(math.exp(-abs(trial[0])))), ALIVE
    if walls.afar:
        trial, fate = pushed_by_walls(shape, walls, x, trial)
        if alike or fate != ALIVE:
            return trial, fate
    if alike and rule in (INELASTIC, ELASTIC):  # it does not matter where the wall is met
        if shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1):
            return trial, ALIVE
        return shape.reflect(x, trial, walls.whole_path) if rule == ELASTIC else x, ALIVE
    for _ in range(MOST_REFLECTIONS + 1):
        met, row = _wall_met(shape, walls, x, trial)
        if row < 0:
            return trial, ALIVE
        rule = walls.table[row, _RULE]
        if rule == ABSORBING or (rule == STUCK and not walls.afar):
            return met, ALIVE if rule == STUCK else ABSORBED
        if rule == INELASTIC:
            break
        trial = met if rule == STUCK else moved(trial, minus(met, trial), 2.0)
    return x, ALIVE
