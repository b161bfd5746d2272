"""Arithmetic on points, which are tuples so that kernels keep them in registers."""

import math

import numpy as np

from rfbm_hpc.jit import Point, inlined, jitted, put

# Arithmetic on points, which are tuples so that kernels keep them in registers.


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
def row_of(points: np.ndarray, row: int, zero_point: Point) -> Point:
    """points[row], as a point with as many axes as `zero_point`."""
    for axis in range(len(zero_point)):
        zero_point = put(zero_point, axis, points[np.uint64(row), axis])
    return zero_point


# Formulas that the round shapes and the round bins share.


@jitted
def sphere_crossing(radius: float, x: Point, direction: Point, after: float) -> float:
    """The least t > after with |x + t·direction| = radius, or inf."""
    speed = dot(direction, direction)
    if speed == 0:
        return math.inf
    middle = -dot(x, direction) / speed
    closest = moved(x, direction, middle)
    room = radius * radius - dot(closest, closest)
    if room < 0:
        return math.inf
    half = math.sqrt(room / speed)
    if middle - half > after:
        return middle - half
    return middle + half if middle + half > after else math.inf


def cos_sin(degrees: float) -> tuple[float, float]:
    """For −180° to 180°; exact at multiples of 90°, and equal in size at odd multiples of 45°."""
    size = abs(degrees)
    sine = math.sin(math.radians(min(size, 180 - size)))
    return math.sin(math.radians(90 - size)), math.copysign(sine, degrees)


def unit_ball(dimensions: int) -> float:
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)


def ball_shells(dimensions: int, radii: np.ndarray, beyond: float = 0.0) -> np.ndarray:
    """The volume between each two radii, which may rise or fall. Negative ones count as 0.

    They are counted from `beyond`, so that a thin layer at a large radius keeps its width.
    """
    radii = np.maximum(radii, -beyond)
    a, b = beyond + radii[:-1], beyond + radii[1:]
    powers = sum(a**k * b ** (dimensions - 1 - k) for k in range(dimensions))
    return unit_ball(dimensions) * np.abs(np.diff(radii)) * powers


def arc(radius: float, half_angle: float = 180) -> np.ndarray:
    """Points of a circle about the origin, within an angle of +x."""
    angle = np.radians(np.linspace(-half_angle, half_angle, 721))
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])
