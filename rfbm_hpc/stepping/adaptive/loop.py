"""The adaptive loop, for every shape and hard rule.

At step n it takes the longest block that starts there, holds no sample, and either cannot touch a
wall or, above tolerance 0, may be projected. Nothing but the step and the position decides that, so
the loop can be cut anywhere. Numba drops the code for an argument that is None.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, inlined, kernel, trailing_zeros
from rfbm_hpc.model.walls import ALIVE, WallRules
from rfbm_hpc.noise.splitting import TOP
from rfbm_hpc.noise.tree import CHUNK, NoiseTree, find_node
from rfbm_hpc.stepping.adaptive.blocks import Blocks, Projection, projected
from rfbm_hpc.stepping.adaptive.position import (
    Motion,
    Position,
    after_block,
    anchored,
    loaded,
    point_of,
    save,
)
from rfbm_hpc.stepping.adaptive.schedule import END, Levels, Schedule, first_above, levels_at
from rfbm_hpc.stepping.adaptive.single import single_steps
from rfbm_hpc.stepping.method import Paths

U64 = np.uint64
STEP, MOVES = range(2)  # in a clock
IN_A_ROW = 4  # taking 2^this of the shortest blocks costs less than trying longer ones


class Particle(NamedTuple):
    at: Position
    x: Point
    step: int
    from_walls: float  # at least
    from_focus: float


@inlined
def _from_points(points: np.ndarray | None, x: Point) -> float:
    least = math.inf
    if points is not None:
        for row in range(len(points)):
            square = 0.0
            for axis in range(len(x)):
                square += ((x[axis] - points[row, 0, axis]) * points[row, 1, axis]) ** 2
            least = min(least, math.sqrt(square))
    return least


@inlined
def _longest_projected(
    shape: Shape, projection: Projection | None, levels: Levels, now: Particle, level: int
) -> tuple[int, int]:
    """The highest level, up to this one, at which a block may be projected, or 0. Then the level
    up to which a row of such blocks is like a row of single steps.
    """
    if projection is None:
        return 0, 0
    sample = min(
        levels.limit - now.step, (1 << levels.floor) - (now.step & (1 << levels.floor) - 1)
    )
    most_steps, longest = sample * projection.per_step_to_go, projection.of_focus * now.from_focus
    smooth = projection.tolerance * shape.convex_within(now.x)
    level = min(level, levels.wall_floor)
    while level > 0:
        stride = projection.stride[U64(level)]
        if stride <= smooth and ((1 << level) <= most_steps or stride <= longest):
            break
        level -= 1
    alike = smooth == now.from_focus == math.inf and level <= projection.highest_in_a_row
    at_the_end = (sample - (1 << min(level + IN_A_ROW, TOP))) * projection.per_step_to_go
    return level, level + IN_A_ROW if alike and (1 << level) <= at_the_end else 0


@inlined
def _take_block(
    shape: Shape,
    motion: Motion,
    blocks: Blocks,
    projection: Projection | None,
    points: np.ndarray | None,
    tree: NoiseTree,
    levels: Levels,
    now: Particle,
    level: int,
) -> tuple[Particle, int, int]:
    """The particle after the longest block, and 0. Or as it was, with the number and the level
    of the blocks to take in a row, as single steps.
    """
    coarse, row = _longest_projected(shape, projection, levels, now, level)
    lowest = max(row, motion.finest) if coarse > motion.finest else motion.finest + IN_A_ROW
    while level > lowest:
        margin, resolved = blocks.margin[U64(level)], blocks.resolved[U64(level)]
        room = margin + resolved * (level > levels.wall_floor)
        if now.from_walls > room or level <= coarse:
            at = after_block(now.at, tree.sums[find_node(tree, level, now.step >> level) :], level)
            y = point_of(at, motion)
            there, off, chord = shape.clearance(y), _from_points(points, y), minus(y, now.x)
            clear = min(now.from_walls, there)  # of the chord
            if shape.convex_within(y) < math.inf:
                clear = (now.from_walls + there - math.sqrt(dot(chord, chord))) / 2
            fits = clear > room or level <= coarse
            if points is not None and level > levels.point_floor:
                fits &= now.from_focus + off - math.sqrt(dot(chord, chord)) > 2 * (
                    margin + resolved
                )
            if fits:
                if projection is not None and clear <= 0:
                    end = projected(shape, now.x, y)
                    if end != y:
                        at, y = anchored(end), end
                        there, off = shape.clearance(y), _from_points(points, y)
                return Particle(at, y, now.step + (1 << level), there, off), 0, 0
        level -= 1
    unit = max(coarse, min(level, motion.finest))
    return now, 1 << (min(level, levels.floor + unit) - unit), unit


@inlined
def _add_sample(paths: Paths, count: int, x: Point, ahead: int, weight: int) -> int:
    for axis in range(len(x)):
        paths.path[0, axis, U64(count)] = x[axis]
    paths.ahead[U64(count)], paths.weight[U64(count)] = ahead, weight
    return count + 1


@inlined
def _weight(shape: Shape, blocks: Blocks, levels: Levels, now: Particle) -> int:
    """2^s if the step is a multiple of that, where s is the level of sampling here; else 0."""
    zeros = trailing_zeros(now.step)
    if zeros < levels.floor:
        return 0
    level = min(zeros + 1, levels.cap)
    while level > levels.point_floor and now.from_focus < blocks.resolved[U64(level)]:
        level -= 1
    if level > levels.wall_floor and now.from_walls < blocks.resolved[U64(level)]:
        depth = shape.depth(now.x) + blocks.depth_error
        while level > levels.wall_floor and depth < blocks.resolved[U64(level)]:
            level -= 1
    return (1 << level) * (level <= zeros)


@kernel
def walk_blocks(
    shape: Shape,
    walls: WallRules,
    motion: Motion,
    blocks: Blocks,
    projection: Projection | None,
    tree: NoiseTree,
    paths: Paths,
    points: np.ndarray | None,
    blocks_taken: np.ndarray,
    schedule: Schedule,
    sums: np.ndarray,
    clock: np.ndarray,
    until: int,
    budget: int,
) -> int:
    """Walk towards a step, for at most `budget` blocks or rows of them, and return the particle's fate."""
    at, began = loaded(sums, clock[MOVES], motion.shift), clock[STEP]
    x = point_of(at, motion)
    now = Particle(at, x, began, shape.clearance(x), _from_points(points, x))
    samples, most, fate, taken = 0, len(paths.ahead) - CHUNK, ALIVE, 0
    path = paths.path[0]
    row, stop = first_above(schedule.stretches[:, END], began), first_above(schedule.stops, began)
    while now.step < until and taken < budget and samples <= most and fate == ALIVE:
        row += schedule.stretches[row, END] == now.step
        stop += schedule.stops[stop] == now.step
        levels = levels_at(schedule.stretches[row], now.step, min(until, schedule.stops[stop]))
        while now.step < levels.limit and taken < budget and samples <= most and fate == ALIVE:
            level, taken = min(trailing_zeros(now.step), levels.cap, TOP), taken + 1
            while (levels.limit - now.step) >> level == 0:
                level -= 1
            now, count, unit = _take_block(
                shape, motion, blocks, projection, points, tree, levels, now, level
            )
            if count:
                n = now.step
                if levels.cap == 0:  # each is a sample
                    count = min(CHUNK - (n & CHUNK - 1), levels.limit - n)
                nodes = tree.sums[find_node(tree, unit, n >> unit) :]
                as_steps = Motion(motion.sigma, motion.shift, max(unit, motion.finest))
                at, x, count, fate = single_steps(
                    shape,
                    walls,
                    blocks.projects,
                    as_steps,
                    nodes,
                    path,
                    samples,
                    now.at,
                    now.x,
                    count,
                )
                if levels.cap == 0:
                    for k in range(count):
                        paths.ahead[U64(samples + k)] = n + k + 1 - began
                        paths.weight[U64(samples + k)] = 1
                    samples += count
                n += count << unit
                blocks_taken[0] += count - 1
                now = Particle(at, x, n, shape.clearance(x), _from_points(points, x))
            if fate == ALIVE and levels.cap:
                weight = _weight(shape, blocks, levels, now)
                if weight or now.step == levels.limit:
                    samples = _add_sample(paths, samples, now.x, now.step - began, weight)
    if fate != ALIVE:
        _add_sample(paths, samples, now.x, now.step + 1 - began, 0)
    blocks_taken[0] += taken
    save(now.at, sums)
    clock[STEP], clock[MOVES], paths.alive[0] = now.step, now.at.moves, samples
    for axis in range(len(x)):
        paths.position[0, axis] = now.x[axis] if fate == ALIVE else np.nan
    return fate
