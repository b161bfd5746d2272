"""The adaptive loop, for every shape and hard rule.

At step n it takes the longest block that starts there, holds no sample, and either cannot touch a
wall or, above tolerance 0, may be projected. Nothing but the step and the position decides that, so
the loop can be cut anywhere.
"""

import math

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, inlined, kernel, trailing_zeros
from rfbm_hpc.noise.splitting import TOP
from rfbm_hpc.noise.tree import NoiseTree, find_node
from rfbm_hpc.physics.walls import ALIVE, WallRule, meet_walls
from rfbm_hpc.stepping.adaptive.blocks import Blocks, projected
from rfbm_hpc.stepping.adaptive.position import (
    Position,
    after_node,
    anchored,
    loaded,
    point_of,
    save,
)
from rfbm_hpc.stepping.adaptive.schedule import (
    CAP,
    END,
    EVERY,
    NEVER,
    POINT_FLOOR,
    WALL_FLOOR,
    Schedule,
)
from rfbm_hpc.stepping.paths import Paths

U64 = np.uint64
STEP, MOVES, BLOCKS = range(3)  # in a clock
_IN_A_ROW = 2  # up to this level, single steps cost less than trying a block


@inlined
def _from_points(schedule: Schedule, x: Point) -> float:
    least, points = math.inf, schedule.points
    for row in range(len(points)):
        square = 0.0
        for axis in range(len(x)):
            square += ((x[axis] - points[row, 0, axis]) * points[row, 1, axis]) ** 2
        least = min(least, math.sqrt(square))
    return least


@inlined
def _first_above(values: np.ndarray, step: int) -> int:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if values[middle] > step else (middle + 1, high)
    return low


@inlined
def _single_steps(
    shape: Shape,
    walls: WallRule,
    blocks: Blocks,
    tree: NoiseTree,
    at: Position,
    x: Point,
    n: int,
    level: int,
    count: int,
) -> tuple[Position, Point, int, int]:
    place = find_node(tree, level, n >> level)
    for k in range(count):
        ahead = after_node(at, tree, place + k, level)
        y = point_of(ahead, blocks.sigma, blocks.shift)
        if walls.whole_path or not shape.contains(y):
            end, fate = meet_walls(shape, walls, x, y)
            if fate != ALIVE:
                return at, x, n + (k << level), fate
            if end != y:
                ahead, y = at if end == x else anchored(end), end
        at, x = ahead, y
    return at, x, n + (count << level), ALIVE


@inlined
def _sampled_level(blocks: Blocks, distance: float, floor: int, level: int) -> int:
    """The level at this distance from a focus, as far as it is below the one given."""
    while level > floor and distance < blocks.resolved[U64(level)]:
        level -= 1
    return level


@kernel
def walk_blocks(
    shape: Shape,
    walls: WallRule,
    blocks: Blocks,
    tree: NoiseTree,
    schedule: Schedule,
    paths: Paths,
    sums: np.ndarray,
    clock: np.ndarray,
    until: int,
    budget: int,
) -> int:
    """Walk towards a step, for at most `budget` blocks, and return the particle's fate."""
    at, began = loaded(sums, clock[MOVES], blocks.shift), clock[STEP]
    x, n, samples, fate, taken = point_of(at, blocks.sigma, blocks.shift), began, 0, ALIVE, 0
    here, off = shape.clearance(x), _from_points(schedule, x)
    finest, tolerance = blocks.finest, blocks.tolerance
    row, stop = _first_above(schedule.stretches[:, END], n), _first_above(schedule.stops, n)
    while n < until and taken < budget and samples < len(paths.ahead) and fate == ALIVE:
        row += schedule.stretches[row, END] == n
        stop += schedule.stops[stop] == n
        stretch = schedule.stretches[row]
        cap, wall_floor, point_floor = stretch[CAP], stretch[WALL_FLOOR], stretch[POINT_FLOOR]
        floor, limit = (
            min(cap, wall_floor, point_floor),
            min(until, stretch[END], schedule.stops[stop]),
        )
        for every in stretch[EVERY:]:
            if every:
                limit = min(limit, n - n % every + every)
        while n < limit and taken < budget and samples < len(paths.ahead):
            level, taken = min(trailing_zeros(n), cap, TOP), taken + 1
            while (limit - n) >> level == 0:
                level -= 1
            coarse = 0.0  # the longest stride that may be projected for being far from the points
            leads = 0.0  # the most steps that may be, for being far from the next sample
            if tolerance:
                sample = limit if floor == NEVER else min(limit, ((n >> floor) + 1) << floor)
                leads = (sample - n) / blocks.lead
                coarse = tolerance * off if schedule.coarse_afar else 0.0
            while level > finest + _IN_A_ROW or (tolerance and level > finest):
                margin, resolved = blocks.margin[U64(level)], blocks.resolved[U64(level)]
                room = margin + (resolved if level > wall_floor else 0.0)
                may_project = (
                    tolerance > 0
                    and level <= wall_floor
                    and ((1 << level) <= leads or blocks.stride[U64(level)] <= coarse)
                    and blocks.stride[U64(level)] <= tolerance * shape.convex_within(x)
                )
                if here > room or may_project:
                    ahead = after_node(at, tree, find_node(tree, level, n >> level), level)
                    y = point_of(ahead, blocks.sigma, blocks.shift)
                    there, chord, fits = shape.clearance(y), minus(y, x), True
                    if level > point_floor:
                        nearest = (
                            off + _from_points(schedule, y) - math.sqrt(dot(chord, chord))
                        ) / 2
                        fits = nearest > margin + resolved
                    if shape.convex_within(x) == math.inf:
                        clear = min(here, there)
                    else:
                        clear = (here + there - math.sqrt(dot(chord, chord))) / 2
                    if fits and (clear > room or may_project):
                        end = y if clear > 0 else projected(shape, x, y)
                        if end != y:
                            ahead, y, there = anchored(end), end, shape.clearance(end)
                        at, x, here, n = ahead, y, there, n + (1 << level)
                        break
                level -= 1
            else:
                unit = min(level, finest)
                count = 1 << (min(level, max(floor, unit)) - unit)
                at, x, n, fate = _single_steps(shape, walls, blocks, tree, at, x, n, unit, count)
                if fate != ALIVE:
                    break
                here = shape.clearance(x)
            off, zeros, weight = _from_points(schedule, x), trailing_zeros(n), 0
            if zeros >= floor:
                level = _sampled_level(blocks, off, point_floor, min(zeros + 1, cap))
                if level > wall_floor and here < blocks.resolved[U64(level)]:
                    depth = shape.depth(x) + schedule.depth_error
                    level = _sampled_level(blocks, depth, wall_floor, level)
                weight = (1 << level) * (level <= zeros)
            if weight or n == limit:
                for axis in range(len(x)):
                    paths.path[0, axis, U64(samples)] = x[axis]
                paths.ahead[U64(samples)], paths.weight[U64(samples)] = n - began, weight
                samples += 1
    save(at, sums)
    clock[STEP], clock[MOVES], clock[BLOCKS], paths.alive[0] = n, at.moves, taken, samples
    for axis in range(len(x)):
        paths.position[0, axis] = x[axis] if fate == ALIVE else np.nan
    return fate
