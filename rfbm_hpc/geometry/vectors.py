"""Arithmetic on points, and the formulas of circles and spheres that shapes and bins share.

A point is a tuple, so that kernels keep it in registers.
"""

import math

import numpy as np

from rfbm_hpc.jit import Point, inlined, jitted, put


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
    """Return a + amount·direction."""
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
    """Return points[row] as a point with as many axes as `zero_point`."""
    for axis in range(len(zero_point)):
        zero_point = put(zero_point, axis, points[np.uint64(row), axis])
    return zero_point


@jitted
def sphere_crossing(radius: float, x: Point, direction: Point, after: float) -> float:
    """Return the least t > after with |x + t·direction| = radius, or infinity."""
    speed = dot(direction, direction)
    if speed == 0:
        return math.inf
    middle = -dot(x, direction) / speed
    closest = moved(x, direction, middle)
    half_chord_squared = radius * radius - dot(closest, closest)
    if half_chord_squared < 0:
        return math.inf
    half = math.sqrt(half_chord_squared / speed)
    if middle - half > after:
        return middle - half
    return middle + half if middle + half > after else math.inf


def cos_sin(degrees: float) -> tuple[float, float]:
    """Return the cosine and the sine of an angle from −180° to 180°.

    They are exact at multiples of 90°, and equal in size at odd multiples of 45°.
    """
    size = abs(degrees)
    sine = math.sin(math.radians(min(size, 180 - size)))
    return math.sin(math.radians(90 - size)), math.copysign(sine, degrees)


def unit_ball(dimensions: int) -> float:
    """Return the volume of the ball of radius 1."""
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)


def ball_shells(dimensions: int, radii: np.ndarray, beyond: float = 0.0) -> np.ndarray:
    """Return the volume between each two radii `beyond + radii`, which may rise or fall.

    A negative radius counts as 0. Giving the large part of the radii as `beyond` keeps a thin
    layer from losing its width to rounding.
    """
    radii = np.maximum(radii, -beyond)
    a, b = beyond + radii[:-1], beyond + radii[1:]
    powers = sum(a**k * b ** (dimensions - 1 - k) for k in range(dimensions))
    return unit_ball(dimensions) * np.abs(np.diff(radii)) * powers


def arc(radius: float, half_angle: float = 180) -> np.ndarray:
    """Return points, with the shape (point, 2), on a circle within `half_angle` degrees of +x."""
    angle = np.radians(np.linspace(-half_angle, half_angle, 721))
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])
