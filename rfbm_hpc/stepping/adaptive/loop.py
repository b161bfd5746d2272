"""The compiled adaptive walk of one particle, for every shape and every hard wall rule.

At step n the walk takes the longest block that starts there, holds no sample, and meets one of the
rules in `blocks`. Only the step and the position decide that, so the loop can be cut anywhere.
Choosing a block costs more than taking it. So the shortest ones, which are the most frequent, are
taken in rows without any choice.

Numba drops the code that depends on an argument that is None. That is why `projection` and `points`
are handed to helpers as arguments of their own, although `walk` holds them.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import U64, Point, inlined, jitted, kernel, trailing_zeros
from rfbm_hpc.model.partial_absorption import begin_step
from rfbm_hpc.model.walls import ALIVE, WallRules, meet_walls
from rfbm_hpc.noise.splitting import TOP
from rfbm_hpc.noise.tree import CHUNK, NoiseTree, find_node
from rfbm_hpc.stepping.adaptive.blocks import BlockLengths, Projection, projected
from rfbm_hpc.stepping.adaptive.position import (
    FreeStep,
    Position,
    after_block,
    after_short_block,
    anchored,
    carried,
    loaded,
    point_of,
    save,
)
from rfbm_hpc.stepping.adaptive.schedule import END, Levels, Schedule, first_above, levels_at
from rfbm_hpc.stepping.method import Paths

STEP, SINCE_ANCHOR = range(2)  # the entries of a particle's clock
IN_A_ROW = 4  # taking 2^this of the shortest blocks costs less than trying longer ones


class BlockWalk(NamedTuple):
    """All that is the same for every particle and every step of a run."""

    shape: Shape
    walls: WallRules
    all_stuck: bool  # whether every wall has the stuck rule, and there is no barrier
    free: FreeStep
    lengths: BlockLengths
    projection: Projection | None  # None at tolerance 0
    points: np.ndarray | None  # (focus, 2, axes): each point, and 1 for the axes that count, else 0
    finest: int  # the level that stands for single steps: 0, except in trials of the cost
    budget: int  # the most blocks, or rows of them, in one call
    blocks_taken: np.ndarray  # one counter, for benchmarks


class Particle(NamedTuple):
    """The walk between two blocks."""

    at: Position
    x: Point  # the coordinates of `at`
    step: int
    from_walls: float  # a lower bound on the distance
    from_points: float  # the distance from the nearest point that is a focus, or inf


class BlockRow(NamedTuple):
    """Consecutive blocks of one level, which lie in one chunk of the noise tree."""

    nodes: np.ndarray  # their noise
    level: int
    blocks: int
    path: np.ndarray  # (axes, samples): where their ends are written


@kernel
def walk_blocks(
    walk: BlockWalk,
    tree: NoiseTree,
    paths: Paths,
    schedule: Schedule,
    sums: np.ndarray,
    clock: np.ndarray,
    until: int,
) -> int:
    """Repeat x ← walls(x + σ·(sum of 2^level steps of noise) + drift·2^level), and record samples.

    The walk ends at the step `until`, or earlier if its budget is spent, the buffer of samples is
    full or the particle is absorbed.

    Parameters
    ----------
    walk
        The system and the rules for blocks.
    tree
        The noise of this particle.
    paths
        Receives the samples, their steps and weights, and the last position, in row 0.
    schedule
        Where to sample.
    sums, clock
        The state of the particle, which is read and updated: its position, of shape (3, axes), and
        its step and the steps since its anchor.
    until
        The step to walk to.

    Returns
    -------
    int
        The fate of the particle, such as ALIVE.
    """
    at, began = loaded(sums, clock[SINCE_ANCHOR], walk.free.drift), clock[STEP]
    now = _particle(walk, at, point_of(at, walk.free), began)
    samples, most, fate, taken, budget = 0, len(paths.ahead) - CHUNK, ALIVE, 0, walk.budget
    path = paths.path[0]
    stretch = first_above(schedule.stretches[:, END], began)
    stop = first_above(schedule.stops, began)
    while now.step < until and taken < budget and samples <= most and fate == ALIVE:
        stretch += schedule.stretches[stretch, END] == now.step
        stop += schedule.stops[stop] == now.step
        levels = levels_at(schedule.stretches[stretch], now.step, min(until, schedule.stops[stop]))
        while now.step < levels.limit and taken < budget and samples <= most and fate == ALIVE:
            taken += 1
            now, count, level = _take_block(walk, walk.projection, tree, levels, now)
            if count:
                n = now.step
                if levels.cap == 0:  # every step is a sample
                    count = min(CHUNK - (n & CHUNK - 1), levels.limit - n)
                nodes = tree.sums[find_node(tree, level, n >> level) :]
                row = BlockRow(nodes, max(level, walk.finest), count, path)
                at, x, count, fate = _take_row(walk, walk.projection, row, samples, now)
                if levels.cap == 0:
                    for k in range(count):
                        paths.ahead[U64(samples + k)] = n + k + 1 - began
                        paths.weight[U64(samples + k)] = 1
                    samples += count
                walk.blocks_taken[0] += count - 1
                now = _particle(walk, at, x, n + (count << level))
            if fate == ALIVE and levels.cap:
                weight = _weight(walk.shape, walk.lengths, levels, now)
                if weight or now.step == levels.limit:
                    samples = _add_sample(paths, samples, now.x, now.step - began, weight)
    if fate != ALIVE:
        _add_sample(paths, samples, now.x, now.step + 1 - began, 0)
    walk.blocks_taken[0] += taken
    save(now.at, sums)
    clock[STEP], clock[SINCE_ANCHOR], paths.alive[0] = now.step, now.at.steps, samples
    for axis in range(len(now.x)):
        paths.position[0, axis] = now.x[axis] if fate == ALIVE else np.nan
    return fate


@inlined
def _particle(walk: BlockWalk, at: Position, x: Point, step: int) -> Particle:
    return Particle(at, x, step, walk.shape.clearance(x), _from_points(walk.points, x))


@inlined
def _from_points(points: np.ndarray | None, x: Point) -> float:
    """Return the distance from x to the nearest focus that is a point, or inf if there is none."""
    least = math.inf
    if points is not None:
        for row in range(len(points)):
            square = 0.0
            for axis in range(len(x)):
                square += ((x[axis] - points[row, 0, axis]) * points[row, 1, axis]) ** 2
            least = min(least, math.sqrt(square))
    return least


# Choosing a block


@inlined
def _take_block(
    walk: BlockWalk, projection: Projection | None, tree: NoiseTree, levels: Levels, now: Particle
) -> tuple[Particle, int, int]:
    """Try ever shorter blocks, and take the first that the rules allow.

    Return the particle after that block, 0 and 0. If only the shortest blocks are allowed, return
    the particle as it was, and the number and the level of the blocks to take in a row.
    """
    shape, level = walk.shape, min(trailing_zeros(now.step), levels.cap, TOP)
    while (levels.limit - now.step) >> level == 0:
        level -= 1
    projectable, row_level = _longest_projected(shape, projection, levels, now, level)
    lowest = max(row_level, walk.finest) if projectable > walk.finest else walk.finest + IN_A_ROW
    while level > lowest:
        margin, resolved = walk.lengths.margin[U64(level)], walk.lengths.resolved[U64(level)]
        # A block must also keep out of the layer in which it would skip samples.
        room = margin + resolved * (level > levels.wall_floor)
        if now.from_walls > room or level <= projectable:
            at = after_block(now.at, tree.sums[find_node(tree, level, now.step >> level) :], level)
            end = _particle(walk, at, point_of(at, walk.free), now.step + (1 << level))
            chord = minus(end.x, now.x)
            clear = min(now.from_walls, end.from_walls)  # a bound for the whole chord
            if shape.convex_within(end.x) < math.inf:
                clear = (now.from_walls + end.from_walls - math.sqrt(dot(chord, chord))) / 2
            allowed = clear > room or level <= projectable
            if walk.points is not None and level > levels.point_floor:
                twice_clear = now.from_points + end.from_points - math.sqrt(dot(chord, chord))
                allowed &= twice_clear > 2 * (margin + resolved)
            if allowed:
                if projection is not None:
                    y, shift = end.x, projection.wall_shift[U64(level)]
                    # Where rows of blocks may be taken, one block must end to the bit as in a row.
                    in_rows = (
                        shift > 0 and shape.convex_within(now.x) == now.from_points == math.inf
                    )
                    if clear <= 0 and not in_rows:
                        y = projected(shape, now.x, y)
                    if shift > 0 and clear < shift:
                        y = shape.inset(y, shift)
                    if y != end.x:
                        end = _particle(walk, anchored(y), y, end.step)
                return end, 0, 0
        level -= 1
    unit = min(level, max(projectable, walk.finest))
    return now, 1 << (min(level, levels.floor + unit) - unit), unit


@inlined
def _longest_projected(
    shape: Shape, projection: Projection | None, levels: Levels, now: Particle, level: int
) -> tuple[int, int]:
    """Return the highest level, up to `level`, that rule 2 or 3 allows, or 0.

    Also return the level of a whole row of such blocks, if the same level would be chosen for each
    block of that row, or else 0.
    """
    if projection is None:
        return 0, 0
    to_go = _steps_to_sample(levels, now.step, levels.floor)
    most_steps = to_go * projection.per_step_to_go
    if projection.refines_far_samples:
        to_far_sample = _steps_to_sample(levels, now.step, min(levels.cap, TOP))
        while level > 0 and (1 << level) > to_far_sample * projection.per_step_to_go:
            level -= 1
    longest = projection.per_distance * now.from_points
    smooth = projection.tolerance * shape.convex_within(now.x)
    level = min(level, levels.wall_floor)
    while level > 0:
        stride = projection.stride[U64(level)]
        if stride <= smooth and ((1 << level) <= most_steps or stride <= longest):
            break
        level -= 1
    alike = smooth == now.from_points == math.inf and level <= projection.highest_in_a_row
    at_the_end = (to_go - (1 << min(level + IN_A_ROW, TOP))) * projection.per_step_to_go
    return level, level + IN_A_ROW if alike and (1 << level) <= at_the_end else 0


@inlined
def _steps_to_sample(levels: Levels, step: int, level: int) -> int:
    """Return the steps up to the next multiple of 2^level, or up to the limit if that is nearer."""
    return min(levels.limit - step, (1 << level) - (step & (1 << level) - 1))


# Rows of single steps or of the shortest blocks, where most of the time goes


@inlined
def _take_row(
    walk: BlockWalk, projection: Projection | None, row: BlockRow, first: int, now: Particle
) -> tuple[Position, Point, int, int]:
    """Take a row, and write the ends of single steps into its path from the sample `first` on.

    Return the position, its coordinates, the number of blocks survived, and the particle's fate.
    """
    shape, walls, at, x, n = walk.shape, walk.walls, carried(now.at), now.x, 0
    if projection is not None and projection.wall_shift[U64(row.level)] > 0:
        at, x = _shifted_blocks(shape, walk.free, row, at, projection.wall_shift[U64(row.level)])
        return at, x, row.blocks, ALIVE
    while n < row.blocks:
        if not walls.whole_path:
            simple = walk.all_stuck, walls.refuses
            at, x, n = _simple_steps(shape, walk.free, simple, row, first, at, x, n)
        if n < row.blocks:
            ahead = after_short_block(at, row.nodes, n, row.level)
            y = point_of(ahead, walk.free)
            begin_step(walls.chances, 0, now.step + n)
            end, fate = meet_walls(shape, walls, x, y)
            if fate != ALIVE:
                return at, end, n, fate
            at, x = ahead if end == y else at if end == x else anchored(end), end
            _write_point(row.path, first + n, x)
            n += 1
    return at, x, n, ALIVE


@jitted
def _simple_steps(
    shape: Shape,
    free: FreeStep,
    simple: tuple[bool, bool],
    row: BlockRow,
    first: int,
    at: Position,
    x: Point,
    done: int,
) -> tuple[Position, Point, int]:
    """Go on with a row until a step needs `meet_walls`, and return how many of it are then done.

    `simple` says whether all walls are stuck, and whether all refuse a step. Without a call of
    `meet_walls` in it, this loop keeps its variables in registers.
    """
    all_stuck, all_refuse = simple
    for n in range(done, row.blocks):
        ahead = after_short_block(at, row.nodes, n, row.level)
        y = point_of(ahead, free)
        if shape.contains(y) and not shape.barred(x, y):
            at, x = ahead, y
        elif all_stuck:
            x = shape.nearest(y)
            at = anchored(x)
        elif not all_refuse:
            return at, x, n
        _write_point(row.path, first + n, x)
    return at, x, row.blocks


@jitted
def _shifted_blocks(
    shape: Shape, free: FreeStep, row: BlockRow, at: Position, shift: float
) -> tuple[Position, Point]:
    """Take a row of blocks in a convex domain whose walls are moved inwards by `shift`."""
    x = at.anchor
    for n in range(row.blocks):
        at = after_short_block(at, row.nodes, n, row.level)
        y = point_of(at, free)
        x = shape.inset(y, shift)
        if x != y:
            at = anchored(x)
    return at, x


# Samples


@inlined
def _weight(shape: Shape, lengths: BlockLengths, levels: Levels, now: Particle) -> int:
    """Return 2^s if the step is a multiple of that, where s is the level of sampling here; else 0."""
    zeros = trailing_zeros(now.step)
    if zeros < levels.floor:
        return 0
    level = min(zeros + 1, levels.cap)
    while level > levels.point_floor and now.from_points < lengths.resolved[U64(level)]:
        level -= 1
    if level > levels.wall_floor and now.from_walls < lengths.resolved[U64(level)]:
        depth = shape.depth(now.x) + lengths.depth_error
        while level > levels.wall_floor and depth < lengths.resolved[U64(level)]:
            level -= 1
    return (1 << level) * (level <= zeros)


@inlined
def _add_sample(paths: Paths, count: int, x: Point, ahead: int, weight: int) -> int:
    """Store a sample after the `count` that there are, and return their new number."""
    _write_point(paths.path[0], count, x)
    paths.ahead[U64(count)], paths.weight[U64(count)] = ahead, weight
    return count + 1


@inlined
def _write_point(path: np.ndarray, sample: int, x: Point) -> None:
    for axis in range(len(x)):
        path[axis, U64(sample)] = x[axis]
