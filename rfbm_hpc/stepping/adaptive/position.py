"""A position that does not depend on which blocks led to it.

It is where a wall last put the particle, plus the noise and the drift since then. The tree's nodes
add up exactly, and so does this sum of them, in two doubles. So rounding never accumulates.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import row_of, scaled
from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.noise.tree import NoiseTree, node

_EXACT_BELOW = 2.0**32  # nodes are multiples of 2^−20


class Position(NamedTuple):
    anchor: Point
    high: Point  # the noise since then is high + low, in units of σ
    low: Point
    moves: int  # and this many steps have drifted


@inlined
def anchored(x: Point) -> Position:
    return Position(x, scaled(x, 0.0), scaled(x, 0.0), 0)


@inlined
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Knuth's: the rounded sum, and exactly what the rounding lost."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


@inlined
def after_node(at: Position, tree: NoiseTree, place: int, level: int) -> Position:
    high, low = at.high, at.low
    for axis in range(len(low)):
        value = node(tree, place, axis)
        small = low[axis] + value
        if not abs(small) < _EXACT_BELOW:
            large, lost = _two_sum(high[axis], value)
            large, small = _two_sum(large, low[axis] + lost)
            high = put(high, axis, large)
        low = put(low, axis, small)
    return Position(at.anchor, high, low, at.moves + (1 << level))


@inlined
def point_of(at: Position, sigma: float, shift: Point) -> Point:
    x = at.anchor
    for axis in range(len(x)):
        x = put(
            x, axis, x[axis] + (sigma * (at.high[axis] + at.low[axis]) + shift[axis] * at.moves)
        )
    return x


@inlined
def loaded(sums: np.ndarray, moves: int, like: Point) -> Position:
    return Position(row_of(sums, 0, like), row_of(sums, 1, like), row_of(sums, 2, like), moves)


@inlined
def save(at: Position, sums: np.ndarray) -> None:
    for axis in range(len(at.anchor)):
        sums[0, axis], sums[1, axis], sums[2, axis] = at.anchor[axis], at.high[axis], at.low[axis]
