"""Finding balls among many: a grid gives those at a point, and a tree gives the nearest."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.quadrature import repeats
from rfbm_hpc.geometry.vectors import (
    dot,
    minus,
    row_of,
)
from rfbm_hpc.jit import Point, inlined, jitted, trailing_zeros

# The flags of a cell: more than two balls touch it; a wall of the shape itself may cross it.
CROWDED, AT_WALL = 1, 2
_CELLS_PER_BALL, _FEWEST_CELLS, _MOST_CELLS = 32, 2**12, 2**21
_PAIRS_AT_ONCE = 2**18


class Balls(NamedTuple):
    """Balls, indexed by a grid and by a tree. `index_balls` makes it.

    The grid's outermost cells reach to infinity, and no ball touches them.

    Attributes
    ----------
    tree
        Rows of a centre and a radius. Ball n encloses the balls 2n and 2n + 1. The second half of
        the rows are the obstacles, some of them twice. Ball 0 has no size, and stands for none.
    cells
        For each cell, the first two balls that touch it, and its flags.
    members, starts
        The balls that touch cell c are members[starts[c] : starts[c + 1]].
    low
        The lowest corner of the grid.
    last
        The number of the last cell along each axis.
    per_length
        The number of cells per unit of length.
    """

    tree: np.ndarray
    cells: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    low: Point
    last: Point
    per_length: float


def tree_of(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return `Balls.tree` for balls with these centres, of the shape (ball, axis), and radii."""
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


def index_balls(bare: Domain, centres: np.ndarray, radii: np.ndarray) -> Balls:
    """Return the index of these balls, which lie in the domain `bare`."""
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
    """Return the numbers of each cell and ball that touch, as two rows. Lengths are in cells."""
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
        along = along if along > 0 else 0.0  # This also catches NaN.
        cell = cell * (int(last) + 1) + int(along if along < last else last)
    return np.uint64(cell)


@inlined
def ball_of(balls: Balls, number: int, zero_point: Point) -> tuple[Point, float]:
    """Return the centre and the radius of a ball."""
    return row_of(balls.tree, number, zero_point), balls.tree[np.uint64(number), len(zero_point)]


@inlined
def covers(balls: Balls, number: int, x: Point) -> bool:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return dot(away, away) < radius * radius


@inlined
def distance_from_ball(balls: Balls, number: int, x: Point) -> float:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return math.sqrt(dot(away, away)) - radius


@jitted
def covering(balls: Balls, x: Point) -> int:
    """Return the number of the ball that x is deepest in, or 0 if it is in none."""
    cell, found, least = cell_of(balls, x), 0, math.inf
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        if covers(balls, ball, x) and distance_from_ball(balls, ball, x) < least:
            found, least = ball, distance_from_ball(balls, ball, x)
    return found


@jitted
def nearest_ball(balls: Balls, x: Point) -> tuple[int, float]:
    """Return the number of the ball nearest to x, and the signed distance from it."""
    cell, found, least, leaves = cell_of(balls, x), 0, math.inf, len(balls.tree) >> 1
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        distance = distance_from_ball(balls, ball, x)
        if distance < least:
            found, least = ball, distance
    to_border = 0.5  # The other balls lie beyond the cell's border.
    for axis in range(len(x)):
        to_border = min(
            to_border, 0.5 - abs((x[axis] - balls.low[axis]) * balls.per_length % 1 - 0.5)
        )
    if least * balls.per_length <= to_border:
        return found, least
    if not found:  # A good first guess spares most of the search.
        found = 1
        while found < leaves:
            found = 2 * found + (
                distance_from_ball(balls, 2 * found + 1, x)
                < distance_from_ball(balls, 2 * found, x)
            )
        least = distance_from_ball(balls, found, x)
    node = 1
    while True:
        centre, radius = ball_of(balls, node, x)
        away = minus(x, centre)
        if dot(away, away) < (least + radius) ** 2:
            if node < leaves:
                node *= 2
                continue
            found, least = node, distance_from_ball(balls, node, x)
        node = (node + 1) >> trailing_zeros(node + 1)
        if node == 1:
            return found, least
