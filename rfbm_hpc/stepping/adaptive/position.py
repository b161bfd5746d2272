"""A position that does not depend on which blocks led to it.

It is where a wall last put the particle, plus the noise and the drift since then. The tree's nodes
add up exactly, and so does this sum of them, in two doubles. So rounding never accumulates.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.noise.tree import node

_EXACT_BELOW = 2.0**32  # nodes are multiples of 2^−20, so sums are exact up to twice this


class Motion(NamedTuple):
    sigma: float
    shift: Point  # the drift of one step
    finest: int  # the level that is taken for single steps: 0, but in rows and trials of the cost


class Position(NamedTuple):
    anchor: Point
    high: Point  # the noise since then is high + low, in units of σ
    low: Point
    moves: int  # and this many steps have drifted


@inlined
def anchored(x: Point) -> Position:
    zero = x
    for axis in range(len(x)):
        zero = put(zero, axis, 0.0)
    return Position(x, zero, zero, 0)


@inlined
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Knuth's: the rounded sum, and exactly what the rounding lost."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


@inlined
def _added(at: Position, axis: int, value: float) -> Position:
    high, small = at.high, at.low[axis] + value
    if not abs(small) < _EXACT_BELOW:
        large, lost = _two_sum(high[axis], value)
        large, small = _two_sum(large, at.low[axis] + lost)
        high = put(high, axis, large)
    return Position(at.anchor, high, put(at.low, axis, small), at.moves)


@inlined
def after_block(at: Position, nodes: np.ndarray, level: int) -> Position:
    for axis in range(len(at.low)):
        at = _added(at, axis, node(nodes, 0, axis))
    return Position(at.anchor, at.high, at.low, at.moves + (1 << level))


@inlined
def tidied(at: Position) -> Position:
    """The same, with room in `low` for a chunk of `after_step`."""
    for axis in range(len(at.low)):
        at = _added(at, axis, 0.0)
    return at


@inlined
def after_step(at: Position, nodes: np.ndarray, n: int, motion: Motion) -> Position:
    low = at.low
    for axis in range(len(low)):
        low = put(low, axis, low[axis] + node(nodes, n, axis))
    return Position(at.anchor, at.high, low, at.moves + (1 << motion.finest))


@inlined
def point_of(at: Position, motion: Motion) -> Point:
    x = at.anchor
    for axis in range(len(x)):
        moved = motion.sigma * (at.high[axis] + at.low[axis]) + motion.shift[axis] * at.moves
        x = put(x, axis, x[axis] + moved)
    return x


@inlined
def loaded(sums: np.ndarray, moves: int, zero_point: Point) -> Position:
    return Position(
        row_of(sums, 0, zero_point), row_of(sums, 1, zero_point), row_of(sums, 2, zero_point), moves
    )


@inlined
def save(at: Position, sums: np.ndarray) -> None:
    for axis in range(len(at.anchor)):
        sums[0, axis], sums[1, axis], sums[2, axis] = at.anchor[axis], at.high[axis], at.low[axis]
