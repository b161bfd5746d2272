"""A polygon's compiled geometry, and the search tree over its edges that makes it fast.

The edges have the domain on their left. Each node of the tree bounds a run of edges by a capsule,
which is a segment and a radius. Along a smooth wall that radius falls with the square of the run's
length. So a query opens only a few nodes on each level even far from the wall, where a tree of
boxes would open √n.

The tree is one array. Row 0 holds the number of leaves, row n has the children 2n and 2n + 1, and
the edges follow the leaves. A node and an edge both begin with a segment from a to b.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import first_exit
from rfbm_hpc.geometry.vectors import minus, moved
from rfbm_hpc.jit import Point, inlined, jitted

# Every row begins with a, b and 1/|b − a|².
AX, AY, BX, BY, INVERSE_SQUARE = range(5)
# A node goes on with the radius of its capsule, and the range of rows that hold its edges.
_RADIUS, _FIRST, _STOP = range(5, 8)
# An edge goes on with a vector for each end: the sum of the unit normals that meet there.
TURN_A, TURN_B = 5, 7
_EDGES_PER_LEAF = 10


def build_tree(rings: list[np.ndarray]) -> np.ndarray:
    """Return the tree over these rings, each of which has the shape (vertex, 2)."""
    a, before, after = np.vstack(rings), *neighbours(rings)
    along = a[after] - a
    normal = along[:, ::-1] * [-1, 1] / np.hypot(*along.T)[:, np.newaxis]
    edges = np.column_stack(
        [_segments(a, a[after]), normal + normal[before], normal + normal[after]]
    )
    leaves = 1 << ((len(a) - 1) // _EDGES_PER_LEAF).bit_length()
    per_leaf = -(-len(a) // leaves)
    ends = edges[np.minimum(np.arange(leaves * per_leaf), len(a) - 1), :4]
    nodes, slack = np.zeros((2 * leaves, edges.shape[1])), 1e-14 * np.abs(a).max()
    for count in (1 << level for level in range(leaves.bit_length())):
        x, y = (ends[:, axis::2].reshape(count, -1) for axis in (0, 1))
        farthest = np.arange(count), np.zeros(count, int)
        for _ in range(2):  # Find the two ends of the run's extent, which suits thin spikes too.
            start = np.column_stack([x[farthest], y[farthest]])
            dx, dy = x - start[:, :1], y - start[:, 1:]
            farthest = np.arange(count), (dx * dx + dy * dy).argmax(axis=1)
        level = nodes[count : 2 * count]
        level[:, :_RADIUS] = _segments(start, np.column_stack([x[farthest], y[farthest]]))
        ex, ey = dx[farthest][:, np.newaxis], dy[farthest][:, np.newaxis]
        share = np.clip((dx * ex + dy * ey) * level[:, [INVERSE_SQUARE]], 0, 1)
        radius = np.sqrt(((dx - share * ex) ** 2 + (dy - share * ey) ** 2).max(axis=1)) + slack
        rows = len(nodes) + np.minimum(np.arange(count + 1) * (len(ends) // count), len(a))
        level[:, _RADIUS] = np.where(np.diff(rows) > 0, radius, -np.inf)
        level[:, _FIRST], level[:, _STOP] = rows[:-1], rows[1:]
    nodes[0, 0] = leaves
    return np.vstack([nodes, edges])


def neighbours(rings: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the edge before each edge in its ring, and of the edge after it."""
    stops = np.cumsum([len(ring) for ring in rings])
    firsts, before, after = (
        np.append(0, stops[:-1]),
        np.arange(stops[-1]) - 1,
        np.arange(stops[-1]) + 1,
    )
    before[firsts], after[stops - 1] = stops - 1, firsts
    return before, after


def _segments(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.column_stack([a, b, 1 / np.maximum(((b - a) ** 2).sum(axis=1), 1e-300)])


@inlined
def leaf_count(tree: np.ndarray) -> int:
    return int(tree[0, 0])


@inlined
def edges_of(tree: np.ndarray, node: int) -> range:
    """Return the rows that hold the edges below a node."""
    return range(int(tree[node, _FIRST]), int(tree[node, _STOP]))


@inlined
def relative(tree: np.ndarray, row: int, x: Point) -> tuple[float, float, float, float]:
    """Return the components of x − a and of b − a, for the segment in this row."""
    at = np.uint64(row)
    ax, ay = tree[at, AX], tree[at, AY]
    return x[0] - ax, x[1] - ay, tree[at, BX] - ax, tree[at, BY] - ay


@inlined
def _square_distance(tree: np.ndarray, row: int, x: Point) -> float:
    dx, dy, ex, ey = relative(tree, row, x)
    share = min(max((dx * ex + dy * ey) * tree[np.uint64(row), INVERSE_SQUARE], 0.0), 1.0)
    dx, dy = dx - share * ex, dy - share * ey
    return dx * dx + dy * dy


@inlined
def _skip(node: int) -> int:
    """Return the next node that is not below this one, or the root if there is none."""
    while node & 1:
        node >>= 1
    return node + 1


@jitted
def next_leaf(tree: np.ndarray, node: int, trail: int, x: Point, within: float) -> tuple[int, int]:
    """Return the next leaf that may come `within` a distance of x, and the new trail.

    Near leaves come first. A search begins with node = trail = 0, and has ended when it returns the
    node 0. The trail has a bit for each level, which is set while the other child is still to be
    visited.
    """
    leaves, descend = leaf_count(tree), node == 0
    node = max(node, 1)
    while True:
        if not descend:
            if trail == 0:
                return 0, 0
            while not trail & 1:
                node, trail = node >> 1, trail >> 1
            node, trail = node ^ 1, trail ^ 1
            descend = math.sqrt(_square_distance(tree, node, x)) - tree[node, _RADIUS] < within
        elif node >= leaves:
            return node, trail
        else:
            left = math.sqrt(_square_distance(tree, 2 * node, x)) - tree[2 * node, _RADIUS]
            right = math.sqrt(_square_distance(tree, 2 * node + 1, x)) - tree[2 * node + 1, _RADIUS]
            descend = min(left, right) < within
            if descend:
                node, trail = 2 * node + (right < left), 2 * trail + (max(left, right) < within)


@jitted
def closest_edge(tree: np.ndarray, x: Point) -> int:
    """Return the row of the edge nearest to x."""
    node, trail = (1, 0) if leaf_count(tree) == 1 else next_leaf(tree, 0, 0, x, math.inf)
    least, found = math.inf, len(tree) - 1
    while node:
        for row in edges_of(tree, node):
            square = _square_distance(tree, row, x)
            found, least = (row, square) if square < least else (found, least)
        node, trail = next_leaf(tree, node, trail, x, math.sqrt(least)) if trail else (0, 0)
    return found


@jitted
def encloses(tree: np.ndarray, x: Point) -> bool:
    """Return whether x is on an edge, or an odd number of edges cross the ray from x towards +x."""
    node, odd = 1, False
    while True:
        low, high = min(tree[node, AY], tree[node, BY]), max(tree[node, AY], tree[node, BY])
        gap = max(low - x[1], x[1] - high, x[0] - max(tree[node, AX], tree[node, BX]))
        if gap <= tree[node, _RADIUS]:
            if node < leaf_count(tree):
                node *= 2
                continue
            for row in edges_of(tree, node):
                ay, by = tree[np.uint64(row), AY], tree[np.uint64(row), BY]
                if min(ay, by) <= x[1] <= max(ay, by):
                    dx, dy, ex, ey = relative(tree, row, x)
                    left = ex * dy - ey * dx
                    if left == 0 and min(ex, 0.0) <= dx <= max(ex, 0.0):
                        return True
                    odd ^= (ay > x[1]) != (by > x[1]) and (left > 0) == (ey > 0)
        node = _skip(node)
        if node == 1:
            return odd


@inlined
def _along_and_left(
    tree: np.ndarray, row: int, end: int, x: Point, direction: Point
) -> tuple[float, float]:
    """Return how far along the line a segment's end is, and how far left, times |direction|."""
    dx, dy = tree[np.uint64(row), end] - x[0], tree[np.uint64(row), end + 1] - x[1]
    return direction[0] * dx + direction[1] * dy, direction[0] * dy - direction[1] * dx


@jitted
def first_crossing(
    tree: np.ndarray, x: Point, direction: Point, after: float, stop: float
) -> float:
    """Return the least t between `after` and `stop` with x + t·direction on an edge, or infinity."""
    square = direction[0] * direction[0] + direction[1] * direction[1]
    node, first, speed = 1, stop, math.sqrt(square)
    while True:
        along_a, left_a = _along_and_left(tree, node, AX, x, direction)
        along_b, left_b = _along_and_left(tree, node, BX, x, direction)
        behind, ahead = (
            after * square - max(along_a, along_b),
            min(along_a, along_b) - first * square,
        )
        gap = max(min(left_a, left_b), -max(left_a, left_b), behind, ahead)
        if gap < tree[node, _RADIUS] * speed:
            if node < leaf_count(tree):
                node *= 2
                continue
            for row in edges_of(tree, node):
                along_a, left_a = _along_and_left(tree, row, AX, x, direction)
                along_b, left_b = _along_and_left(tree, row, BX, x, direction)
                if min(left_a, left_b) <= 0 <= max(left_a, left_b) and left_a != left_b:
                    t = (along_a + (along_b - along_a) * (left_a / (left_a - left_b))) / square
                    if after < t < first:
                        first = t
        node = _skip(node)
        if node == 1:
            return first if first < stop else math.inf


class PolygonShape(NamedTuple):
    """The trees of all edges, of the outer wall and of the holes. Without holes all are the same."""

    edges: np.ndarray
    outer: np.ndarray
    inner: np.ndarray
    walls: int

    def contains(self, x: Point) -> bool:
        return encloses(self.edges, x)

    def wall_count(self) -> int:
        return self.walls

    def distance(self, x: Point, wall: int) -> float:
        return _from_wall(self.inner if wall else self.outer, x)[0]

    def depth(self, x: Point) -> float:
        return _from_wall(self.edges, x)[0]

    def normal(self, x: Point, wall: int) -> Point:
        return _from_wall(self.inner if wall else self.outer, x)[1]

    def nearest(self, y: Point) -> Point:
        return nearest_inside(self.edges, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return first_crossing(self.edges, x, direction, after, math.inf)

    def leaves(self, x: Point, y: Point) -> float:
        step = minus(y, x)
        clear = first_crossing(self.edges, x, step, 0.0, 1.0) > 1 and self.contains(y)
        # A step from wall to wall crosses none, and may still pass outside.
        return math.inf if clear and self.contains(moved(x, step, 0.5)) else first_exit(self, x, y)


@jitted
def _from_wall(tree: np.ndarray, x: Point) -> tuple[float, Point]:
    """Return the signed distance from the nearest edge, and the direction in which it grows."""
    row = closest_edge(tree, x)
    dx, dy, ex, ey = relative(tree, row, x)
    share = (dx * ex + dy * ey) * tree[row, INVERSE_SQUARE]
    if 0 < share < 1:
        scale = math.sqrt(tree[row, INVERSE_SQUARE])
        return (ex * dy - ey * dx) * scale, (-ey * scale, ex * scale)
    end, turn = (AX, TURN_A) if share <= 0 else (BX, TURN_B)
    dx, dy, nx, ny = (
        x[0] - tree[row, end],
        x[1] - tree[row, end + 1],
        tree[row, turn],
        tree[row, turn + 1],
    )
    distance = math.copysign(math.sqrt(dx * dx + dy * dy), dx * nx + dy * ny)
    if distance == 0:
        length = max(math.sqrt(nx * nx + ny * ny), 1e-300)
        return 0.0, (nx / length, ny / length)
    return distance, (dx / distance, dy / distance)


@jitted
def nearest_inside(tree: np.ndarray, y: Point) -> Point:
    """Return the point of the polygon nearest to y, which passes `encloses` in spite of rounding."""
    if encloses(tree, y):
        return y
    row = closest_edge(tree, y)
    ax, ay, bx, by = tree[row, AX], tree[row, AY], tree[row, BX], tree[row, BY]
    dx, dy, ex, ey = relative(tree, row, y)
    share = (dx * ex + dy * ey) * tree[row, INVERSE_SQUARE]
    if 0 < share < 1:
        # Along an axis nothing is rounded, so that a rectangle is the box to the last bit.
        foot = (y[0] if ey == 0 else ax + share * ex, y[1] if ex == 0 else ay + share * ey)
        largest = max(abs(ax), abs(ay), abs(bx), abs(by))
        nudge = 2.0**-53 * largest * math.sqrt(tree[row, INVERSE_SQUARE])
        for attempt in range(8):
            point = (foot[0] - nudge * ey * attempt**2, foot[1] + nudge * ex * attempt**2)
            if encloses(tree, point):
                return point
    return (ax, ay) if share < 0.5 else (bx, by)
