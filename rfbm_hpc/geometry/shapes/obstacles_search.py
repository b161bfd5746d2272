"""Finds balls among many: a grid for those at a point, and a tree for the nearest."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.geometry.volumes import repeats
from rfbm_hpc.jit import Point, inlined, jitted, trailing_zeros

CROWDED, AT_WALL = 1, 2  # more than two balls touch a cell; it is not wholly in the bare shape
_CELLS_PER_BALL, _FEWEST_CELLS, _MOST_CELLS = 32, 2**12, 2**21
_PAIRS_AT_ONCE = 2**18


class Balls(NamedTuple):
    """The grid's outermost cells reach to infinity, and no ball touches them."""

    # Rows of a centre and a radius. Ball n encloses 2n and 2n + 1, and the second half are the
    # obstacles, some of them twice. Ball 0 has no size.
    tree: np.ndarray
    cells: np.ndarray  # a row of its first two balls, or 0, and its flags
    members: np.ndarray  # of all cells, end to end
    starts: np.ndarray  # where each cell's begin
    low: Point
    last: Point  # the last cell along each axis
    per_length: float


def tree_of(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    leaves, ndim = 1 << (len(radii) - 1).bit_length(), centres.shape[1]
    balls = np.column_stack([centres, radii])[np.arange(leaves) * len(radii) // leaves]
    levels = [np.zeros((1, ndim + 1))]
    for level in range(leaves.bit_length() - 1):
        groups = balls.reshape(1 << level, -1, ndim + 1)
        points, sizes = groups[..., :-1], groups[..., -1]
        low, high = points.min(axis=1), points.max(axis=1)
        middle = (low + high) / 2
        reach = (np.linalg.norm(points - middle[:, None], axis=2) + sizes).max(axis=1)
        levels.append(np.column_stack([middle, reach * (1 + 1e-12)]))
        along = np.take_along_axis(points, (high - low).argmax(axis=1)[:, None, None], 2)
        balls = np.take_along_axis(groups, along.argsort(axis=1, kind="stable"), 1)
    return np.vstack([*levels, balls.reshape(leaves, -1)])


def indexed(bare: Domain, centres: np.ndarray, radii: np.ndarray) -> Balls:
    tree, ndim = tree_of(centres, radii), bare.ndim
    leaves = tree[len(tree) // 2 :]
    numbers = len(leaves) + np.unique(leaves, axis=0, return_index=True)[1]
    centres, radii = tree[numbers, :-1], tree[numbers, -1:]
    low, high = (centres - radii).min(axis=0), (centres + radii).max(axis=0)
    wanted = np.clip(_CELLS_PER_BALL * len(radii), _FEWEST_CELLS, _MOST_CELLS)
    side = float(
        max(((high - low).prod() / wanted) ** (1 / ndim), 1e-9 * np.abs([low, high]).max())
    )
    while (counts := np.ceil((high - low) / side).astype(int) + 3).prod() > 2 * wanted:
        side *= 1.1
    low = low - 1.5 * side
    cell, ball = _touching((centres - low) / side, radii / side + 1e-4, counts)
    members = numbers[ball[cell.argsort(kind="stable")]].astype(np.int32)
    sizes = np.bincount(cell, minlength=counts.prod())
    starts, cells = np.append(0, sizes.cumsum()), np.zeros((len(sizes), 3), np.int32)
    for place in range(2):
        cells[sizes > place, place] = members[starts[:-1][sizes > place] + place]
    for first in range(0, len(cells), _PAIRS_AT_ONCE):
        part = np.arange(first, min(first + _PAIRS_AT_ONCE, len(cells)))
        index = np.column_stack(np.unravel_index(part, counts))
        depths = bare.depths(low + (index + 0.5) * side) - bare.depth_error
        clear = (depths > 0.51 * side * math.sqrt(ndim)) & (index % (counts - 1)).all(axis=1)
        cells[part, 2] = CROWDED * (sizes[part] > 2) + AT_WALL * ~clear
    last = tuple((counts - 1.0).tolist())
    return Balls(tree, cells, members, starts, tuple(low.tolist()), last, 1 / side)


def _touching(centres: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each cell and ball that touch. Lengths are in cells."""
    first = np.floor(centres - radii).astype(int)
    spans = np.floor(centres + radii).astype(int) - first + 1
    boxes, pairs = spans.prod(axis=1), []
    breaks = np.flatnonzero(np.diff(boxes.cumsum() // _PAIRS_AT_ONCE)) + 1
    for part in np.split(np.arange(len(boxes)), breaks):
        ball, rest = repeats(boxes[part])
        ball, cell, square = part[ball], np.zeros(len(ball), int), np.zeros(len(ball))
        for axis, count in enumerate(counts):
            rest, index = np.divmod(rest, spans[ball, axis])
            index += first[ball, axis]
            square += np.maximum(np.abs(index + 0.5 - centres[ball, axis]) - 0.5, 0) ** 2
            cell = cell * count + index
        pairs.append(np.array([cell, ball], np.int32)[:, square <= radii[ball, 0] ** 2])
    return np.hstack(pairs)


@inlined
def cell_of(balls: Balls, x: Point) -> np.uint64:
    cell = 0
    for axis in range(len(x)):
        along, last = (x[axis] - balls.low[axis]) * balls.per_length, balls.last[axis]
        along = along if along > 0 else 0.0  # NaN too
        cell = cell * (int(last) + 1) + int(along if along < last else last)
    return np.uint64(cell)


@inlined
def ball_of(balls: Balls, number: int, like: Point) -> tuple[Point, float]:
    return row_of(balls.tree, number, like), balls.tree[np.uint64(number), len(like)]


@inlined
def covers(balls: Balls, number: int, x: Point) -> bool:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return dot(away, away) < radius * radius


@inlined
def gap(balls: Balls, number: int, x: Point) -> float:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return math.sqrt(dot(away, away)) - radius


@jitted
def covering(balls: Balls, x: Point) -> int:
    """The ball that x is deepest in, or 0."""
    cell, found, least = cell_of(balls, x), 0, math.inf
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        if covers(balls, ball, x) and gap(balls, ball, x) < least:
            found, least = ball, gap(balls, ball, x)
    return found


@jitted
def nearest_ball(balls: Balls, x: Point) -> tuple[int, float]:
    """Its number, and the signed distance from it."""
    cell, found, least, leaves = cell_of(balls, x), 0, math.inf, len(balls.tree) >> 1
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        distance = gap(balls, ball, x)
        if distance < least:
            found, least = ball, distance
    room = 0.5  # to the cell's border, beyond which the other balls are
    for axis in range(len(x)):
        room = min(room, 0.5 - abs((x[axis] - balls.low[axis]) * balls.per_length % 1 - 0.5))
    if least * balls.per_length <= room:
        return found, least
    if not found:  # a good guess spares most of the search
        found = 1
        while found < leaves:
            found = 2 * found + (gap(balls, 2 * found + 1, x) < gap(balls, 2 * found, x))
        least = gap(balls, found, x)
    node = 1
    while True:
        centre, radius = ball_of(balls, node, x)
        away = minus(x, centre)
        if dot(away, away) < (least + radius) ** 2:
            if node < leaves:
                node *= 2
                continue
            found, least = node, gap(balls, node, x)
        node = (node + 1) >> trailing_zeros(node + 1)
        if node == 1:
            return found, least
