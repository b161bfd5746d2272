"""The area of a polygon within the bins of a grid, a cut and a wall distance.

Cells and fans are exact sums over the edges. Layers are integrated along the normals of the walls.
The general methods do not serve a polygon with many vertices: chords take time as the square of
their number, and a lattice of distances misses a rough wall's layers by a few per cent. Clipping
and buffering with shapely is about ten times slower, and the tests use it as the check.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.quadrature import repeats
from rfbm_hpc.geometry.ray_volumes import RayBundles
from rfbm_hpc.geometry.shape import Lines
from rfbm_hpc.geometry.shapes.polygon_edges import (
    INVERSE_SQUARE,
    build_tree,
    edges_of,
    leaf_count,
    neighbours,
    next_leaf,
    relative,
)
from rfbm_hpc.geometry.vectors import moved
from rfbm_hpc.jit import Point, jitted, kernel

_PIECES_AT_ONCE = 2**20


def cell_areas(a: np.ndarray, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the polygon's area in each cell of the grid with the lines x and y.

    The edges run from a to b, each with the shape (edge, 2), and have the domain on their left.
    They are cut at the lines. By Green's theorem each piece then adds the area between itself and
    the floor of its cell, and a strip of its own width to every cell below. Its direction gives
    the sign.
    """
    x, y = (np.concatenate([[-np.inf], lines, [np.inf]]) for lines in (x, y))
    under, widths = np.zeros((2, len(x) - 1, len(y) - 1))
    cuts = np.sum(
        [
            np.abs(lines.searchsorted(a[:, axis]) - lines.searchsorted(b[:, axis]))
            for axis, lines in enumerate((x, y))
        ]
    )
    for part in np.array_split(np.arange(len(a)), cuts // _PIECES_AT_ONCE + 1):
        start, stop, column, _ = _cut_at_lines(a[part], b[part], x, 0)
        start, stop, row, segment = _cut_at_lines(start, stop, y, 1)
        width, height = (start - stop)[:, 0], (start + stop)[:, 1] / 2 - y[np.maximum(row, 1)]
        np.add.at(under, (column[segment], row), width * height)
        np.add.at(widths, (column[segment], row), width)
    above = widths[1:-1, :1:-1].cumsum(axis=1)[:, ::-1]
    areas = under[1:-1, 1:-1] + above * np.diff(y[1:-1])
    # Less is rounding. It grows with the coordinates, since the cuts are rounded like them.
    noise = 1e-14 * np.abs(a).max() * np.add.outer(np.diff(x[1:-1]), np.diff(y[1:-1]))
    return np.where(areas > noise, areas, 0)


def _cut_at_lines(
    a: np.ndarray, b: np.ndarray, lines: np.ndarray, axis: int
) -> tuple[np.ndarray, ...]:
    """Cut the segments from a to b at lines across one axis.

    Return each piece's two ends, the number of the line before it, and the number of its segment.
    """
    low, high = np.sort([a[:, axis], b[:, axis]], axis=0)
    first = np.asarray(lines.searchsorted(low, "right")) - 1
    segment, rank = repeats(np.maximum(lines.searchsorted(high) - first, 1))
    a, b, cell = a[segment], b[segment], first[segment] + rank
    slope = (b - a) / np.where(high > low, high - low, 1)[segment, np.newaxis]
    slope *= np.sign(slope[:, [axis]])
    ends = []
    for end in (a, b):
        along = np.clip(end[:, axis], lines[cell], lines[cell + 1])
        point = a + slope * (along - a[:, axis])[:, np.newaxis]
        point[:, axis] = along
        ends.append(np.where((along == end[:, axis])[:, np.newaxis], end, point))
    return *ends, cell, segment


def fan_areas(a: np.ndarray, b: np.ndarray, bundles: RayBundles) -> np.ndarray:
    """Return the polygon's area in each bundle, between two radii and two angles around a point.

    It is the signed sum over the triangles that the edges make with that point. The edges run from
    a to b, each with the shape (edge, 2), and have the domain on their left.
    """
    a, b = ((ends - bundles.origin) @ bundles.frame.T for ends in (a, b))
    if np.linalg.det(bundles.frame) < 0:
        a, b = b, a
    if math.isfinite(width := bundles.half_width):
        # Edges beside the strip are pressed onto its sides.
        cut = _cut_at_lines(a, b, np.array([-np.inf, -width, width, np.inf]), 1)
        a, b = (ends.clip([-np.inf, -width], [np.inf, width]) for ends in cut[:2])
    edges = a[:, 0] + 1j * a[:, 1], b[:, 0] + 1j * b[:, 1]

    @functools.lru_cache(1)
    def fan(low: float, high: float) -> _Triangles:
        halves = (low, (low + high) / 2), ((low + high) / 2, high)  # Each is convex.
        parts = (_left_of(*_left_of(*edges, start), stop + math.pi) for start, stop in halves)
        return _Triangles(*map(np.concatenate, zip(*parts, strict=True)))

    areas = np.zeros(len(bundles.near))
    for i in np.flatnonzero(bundles.far > bundles.near):
        low, high, far = bundles.low[i, 0], bundles.high[i, 0], bundles.far[i]
        area = fan(low, high).within(far) - fan(low, high).within(bundles.near[i])
        rounding = 1e-13 * far * (far + math.hypot(*bundles.origin))
        areas[i] = area if area > rounding else 0
    return areas


def _left_of(a: np.ndarray, b: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the parts of the edges, as complex numbers, left of the line through 0 at `angle`."""
    first, second = ((ends * np.exp(-1j * angle)).imag for ends in (a, b))
    kept = (first > 0) | (second > 0)
    a, b, first, second = a[kept], b[kept], first[kept], second[kept]
    met = a + (b - a) * (first / np.where(first == second, 1, first - second))
    return np.where(first > 0, a, met), np.where(second > 0, b, met)


class _Triangles:
    """The triangles that edges make with the origin.

    Each is kept as the distance of its edge's line, and the edge's two ends along that line.
    """

    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        back = (b - a).conj() / np.maximum(np.abs(b - a), 1e-300)
        self._height, self._ends = -(a * back).imag, np.array([(a * back).real, (b * back).real])
        self._angle = self._subtended(self._ends)

    def _subtended(self, ends: np.ndarray) -> np.ndarray:
        return np.arctan2(self._height * (ends[1] - ends[0]), self._height**2 + ends[0] * ends[1])

    def within(self, radius: float) -> float:
        """Return the signed area of all the triangles within this distance of the origin."""
        reach = np.sqrt(np.maximum(radius * radius - self._height**2, 0))
        inner = self._ends.clip(-reach, reach)
        beyond = self._angle - self._subtended(inner)
        return float((self._height * (inner[1] - inner[0]) + radius * radius * beyond).sum() / 2)


Chords = Callable[[Lines], tuple[np.ndarray, np.ndarray, np.ndarray]]

_NORMALS = 2**16  # before any refinement; each edge and each fan has at least two
_REFINEMENTS = 24
_GOLDEN = (math.sqrt(5) - 1) / 2


class WallPieces(NamedTuple):
    """The pieces of a wall from which normals start: its edges, and a fan at each re-entrant vertex.

    Along an edge the foot of the normal moves from `start` by `shift`. In a fan the foot stays, and
    the normal turns from `angle` by `turn`.
    """

    start: np.ndarray
    shift: np.ndarray
    angle: np.ndarray
    turn: np.ndarray
    edges: np.ndarray  # the numbers of the two edges that the foot is on

    def normals(self, piece: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the foot and the direction of the normal at each `share` of the way along `piece`."""
        angle = self.angle[piece] + share * self.turn[piece]
        feet = self.start[piece] + share[:, np.newaxis] * self.shift[piece]
        return feet, np.column_stack([np.cos(angle), np.sin(angle)])

    def widths(self, distance: float) -> np.ndarray:
        """Return how wide the normals of each piece are spread at this distance from the wall."""
        return np.hypot(*self.shift.T) + np.abs(self.turn) * distance


def wall_pieces(rings: list[np.ndarray]) -> WallPieces:
    """Return the pieces whose normals point to the left of the rings' edges."""
    a, (before, after) = np.vstack(rings), neighbours(rings)
    shift = a[after] - a
    angle, edge = np.arctan2(shift[:, 0], -shift[:, 1]), np.arange(len(a))
    turn = (angle - angle[before] + math.pi) % math.tau - math.pi
    fans = np.flatnonzero(turn < -1e-14)
    return WallPieces(
        np.vstack([a, a[fans]]),
        np.vstack([shift, 0 * shift[fans]]),
        np.append(angle, angle[before[fans]]),
        np.append(0 * turn, turn[fans]),
        np.column_stack([np.append(edge, fans), np.append(edge, before[fans])]),
    )


def _divided(widths: np.ndarray, total: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut the pieces into about `total` even parts. Return each part's piece, and its two ends."""
    counts = np.maximum(total * widths / widths.sum(), 2).astype(int)
    piece, rank = repeats(counts)
    return piece, rank / counts[piece], (rank + 1) / counts[piece]


def layer_areas(rings: list[np.ndarray], edges: np.ndarray, clip: Chords | None) -> np.ndarray:
    """Return the area to the left of the rings between each two distances, none of them negative.

    Every point lies on the normal from its nearest point of the wall. A normal is the shortest way
    to the wall until the circle that touches the wall at its foot meets another edge. The layers
    are integrated along the normals up to there, so a thin layer is as accurate as a thick one. If
    `clip` is given, only the stretches of the normals that it returns count.
    """
    longest, areas = float(edges[-1]), np.zeros(len(edges) - 1)
    if longest <= edges[0]:
        return areas
    tree, pieces = build_tree(rings), wall_pieces(rings)

    def reach(piece: np.ndarray, share: np.ndarray) -> np.ndarray:
        lengths = np.full(len(piece), longest)
        _shorten(tree, *pieces.normals(piece, share), pieces.edges[piece], lengths)
        return lengths

    piece, low, high = _refined(pieces, reach, longest)
    share = low + (high - low) * ((np.arange(len(piece)) + 0.5) * _GOLDEN % 1)
    lengths, weights = reach(piece, share), (high - low) * pieces.widths(1.0)[piece]
    if clip:
        line, enters, leaves = clip(Lines(*pieces.normals(piece, share), 0 * lengths, lengths))
        piece, lengths = np.tile(piece[line], 2), np.append(leaves, enters)
        weights = np.append(weights[line], -weights[line])
    for power, chosen in ((1, pieces.turn[piece] == 0), (2, pieces.turn[piece] != 0)):
        ends, weight = np.clip(lengths[chosen], edges[0], longest), weights[chosen]
        last = np.minimum(np.searchsorted(edges, ends, side="right") - 1, len(areas) - 1)
        passing = np.bincount(last, weight, len(edges))[:0:-1].cumsum()[::-1]
        ending = np.bincount(last, weight * (ends**power - edges[last] ** power), len(areas))
        areas += (passing * np.diff(edges**power) + ending) / power
    return np.maximum(areas, 0)


def _refined(
    pieces: WallPieces, reach: Callable[[np.ndarray, np.ndarray], np.ndarray], longest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return parts of the pieces, as `_divided` does, finest where the normals' length varies most."""
    piece, low, high = _divided(pieces.widths(longest / 4), _NORMALS)
    # Avoid the middle of an edge: its normal ends where all edges of a regular polygon tie.
    low, high = low**1.1, high**1.1
    ends = high == 1
    first = reach(piece, np.maximum(low, 1e-6))
    second = np.roll(first, -1)
    second[ends] = reach(piece[ends], high[ends] - 1e-6)
    length, turn, count = pieces.widths(0.0), np.abs(pieces.turn), len(piece) // 16
    for _ in range(_REFINEMENTS):
        longer = np.maximum(np.maximum(first, second), 1e-300)
        # On a rough wall the deep layers belong to a few narrow fans, which hide between normals
        # of equal length. So long normals are doubted even if they agree.
        change = (np.abs(second - first) / longer + 0.1) * np.sqrt(longer)
        uncertainty = (high - low) * (length[piece] + turn[piece] * longer) * change
        worst = np.flatnonzero(uncertainty > np.partition(uncertainty, -count)[-count])
        middle = (low[worst] + high[worst]) / 2
        found = reach(piece[worst], middle)
        piece, low, first = (
            np.append(piece, piece[worst]),
            np.append(low, middle),
            np.append(first, found),
        )
        high, second = np.append(high, high[worst]), np.append(second, second[worst])
        high[worst], second[worst] = middle, found
    order = np.argsort(piece + low, kind="stable")
    return piece[order], low[order], high[order]


@jitted
def _touching(tree: np.ndarray, row: int, foot: Point, normal: Point, radius: float) -> float:
    """Return the radius, lowered until the circle about foot + radius·normal clears this edge."""
    dx, dy, ex, ey = relative(tree, row, foot)
    for x, y in ((-dx, -dy), (ex - dx, ey - dy)):
        twice_height = 2 * (x * normal[0] + y * normal[1])
        if x * x + y * y < radius * twice_height:
            radius = (x * x + y * y) / twice_height
    left = ex * dy - ey * dx
    scale = math.copysign(math.sqrt(tree[row, INVERSE_SQUARE]), left)
    # From the foot to the point of contact with the edge's line, per radius.
    x, y = normal[0] + ey * scale, normal[1] - ex * scale
    if 2 * left * scale < radius * (x * x + y * y):
        tangent = 2 * left * scale / (x * x + y * y)
        if 0 < ((dx + tangent * x) * ex + (dy + tangent * y) * ey) * tree[row, INVERSE_SQUARE] < 1:
            return tangent
    return radius


@kernel
def _shorten(
    tree: np.ndarray, feet: np.ndarray, normals: np.ndarray, own: np.ndarray, lengths: np.ndarray
) -> None:
    """Lower lengths[i] to where normal i stops being the shortest way to the wall.

    own[i] holds the two edges that its foot is on.
    """
    first = 2 * leaf_count(tree)
    for i in range(len(feet)):
        foot, normal, radius = (feet[i, 0], feet[i, 1]), (normals[i, 0], normals[i, 1]), lengths[i]
        one, other = first + own[i, 0], first + own[i, 1]
        for row in range(max(one - 2, first), min(one + 2, len(tree))):  # Neighbours first.
            if row != one and row != other:
                radius = _touching(tree, row, foot, normal, radius)
        node = trail = 0
        while True:  # Each circle lies within the one before, so what was ruled out stays so.
            node, trail = next_leaf(tree, node, trail, moved(foot, normal, radius), radius)
            if not node:
                break
            for row in edges_of(tree, node):
                if row != one and row != other:
                    radius = _touching(tree, row, foot, normal, radius)
        lengths[i] = radius
