"""A position that does not depend on which blocks led to it.

    x = anchor + σ·(the sum of the noise since then) + drift·(the number of steps since then)

The anchor is where a wall last put the particle. The nodes of the noise tree add up exactly, and so
does this sum of them, which is held in two doubles. Rounding errors therefore never accumulate.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.noise.tree import node

_EXACT_BELOW = 2.0**32  # nodes are multiples of 2^−20, so sums are exact up to twice this


class FreeStep(NamedTuple):
    """One step far from any wall: it adds σ times the noise, and the drift."""

    sigma: float
    drift: Point


class Position(NamedTuple):
    """The terms of the module's equation."""

    anchor: Point
    high: Point  # the sum of the noise is high + low, in units of σ
    low: Point
    steps: int  # taken since the anchor was set


@inlined
def anchored(x: Point) -> Position:
    """Return the position of a particle that has just been put at x."""
    zero = x
    for axis in range(len(x)):
        zero = put(zero, axis, 0.0)
    return Position(x, zero, zero, 0)


@inlined
def point_of(at: Position, free: FreeStep) -> Point:
    """Return the coordinates of a position."""
    x = at.anchor
    for axis in range(len(x)):
        moved = free.sigma * (at.high[axis] + at.low[axis]) + free.drift[axis] * at.steps
        x = put(x, axis, x[axis] + moved)
    return x


@inlined
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum, and exactly what the rounding lost, by Knuth's method."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


@inlined
def _added(at: Position, axis: int, value: float) -> Position:
    """Add noise to `low`, and carry into `high` when `low` would no longer be exact."""
    high, small = at.high, at.low[axis] + value
    if not abs(small) < _EXACT_BELOW:
        large, lost = _two_sum(high[axis], value)
        large, small = _two_sum(large, at.low[axis] + lost)
        high = put(high, axis, large)
    return Position(at.anchor, high, put(at.low, axis, small), at.steps)


@inlined
def after_block(at: Position, nodes: np.ndarray, level: int) -> Position:
    """Return the position after a block of any level, whose noise is the first of `nodes`."""
    for axis in range(len(at.low)):
        at = _added(at, axis, node(nodes, 0, axis))
    return Position(at.anchor, at.high, at.low, at.steps + (1 << level))


@inlined
def carried(at: Position) -> Position:
    """Return the same position, with room in `low` for a row of calls of `after_short_block`."""
    for axis in range(len(at.low)):
        at = _added(at, axis, 0.0)
    return at


@inlined
def after_short_block(at: Position, nodes: np.ndarray, n: int, level: int) -> Position:
    """Return the position after node n, which is so small that `low` needs no carry."""
    low = at.low
    for axis in range(len(low)):
        low = put(low, axis, low[axis] + node(nodes, n, axis))
    return Position(at.anchor, at.high, low, at.steps + (1 << level))


@inlined
def loaded(sums: np.ndarray, steps: int, zero_point: Point) -> Position:
    """Return the position that `save` wrote. `zero_point` only gives the number of axes."""
    return Position(
        row_of(sums, 0, zero_point), row_of(sums, 1, zero_point), row_of(sums, 2, zero_point), steps
    )


@inlined
def save(at: Position, sums: np.ndarray) -> None:
    """Write the anchor and the two parts of the sum into `sums`, of shape (3, axes)."""
    for axis in range(len(at.anchor)):
        sums[0, axis], sums[1, axis], sums[2, axis] = at.anchor[axis], at.high[axis], at.low[axis]
