"""Arithmetic on points, which are tuples so that kernels keep them in registers."""

import numpy as np

from rfbm_hpc.jit import Point, inlined, put


@inlined
def dot(a: Point, b: Point) -> float:
    total = a[0] * b[0]
    for axis in range(1, len(a)):
        total += a[axis] * b[axis]
    return total


@inlined
def scaled(a: Point, factor: float) -> Point:
    for axis in range(len(a)):
        a = put(a, axis, a[axis] * factor)
    return a


@inlined
def moved(a: Point, direction: Point, amount: float) -> Point:
    """a + amount·direction"""
    for axis in range(len(a)):
        a = put(a, axis, a[axis] + amount * direction[axis])
    return a


@inlined
def minus(a: Point, b: Point) -> Point:
    for axis in range(len(a)):
        a = put(a, axis, a[axis] - b[axis])
    return a


@inlined
def row_of(points: np.ndarray, row: int, like: Point) -> Point:
    """points[row], as a point with as many axes as `like`."""
    for axis in range(len(like)):
        like = put(like, axis, points[np.uint64(row), axis])
    return like
