"""Many free steps at once, ending on the very bits that taking them one by one would.

Between two powers of two the doubles are evenly spaced. There a step moves every x by the same
number of places, unless it ends halfway between two. Whole numbers add up in any order, so the
processor can use its vectors and need not wait for each sum.
"""

import math

import numpy as np

from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.stepping.fixed.steps import U64

_EXPONENT = U64(0x7FF << 52)


@inlined
def evenly_spaced_within(x: Point) -> float:
    """How far x can move before a coordinate meets a power of two."""
    least = math.inf
    for axis in range(len(x)):
        size, below = abs(x[axis]), U64(np.float64(x[axis]).view(U64) & _EXPONENT).view(np.float64)
        least = min(least, size - below - 1e-9 * size, 2 * below - size - 1e-9 * size)
    return least


@jitted
def _leap_along(
    sigma: float, here: float, noise: np.ndarray, first: np.uint64, steps: np.uint64
) -> tuple[float, np.uint64]:
    start = np.float64(here).view(U64)
    beside, total, apart = U64(start + U64(1)).view(np.float64), U64(0), ~U64(0)
    for n in range(steps):
        step = sigma * noise[first + U64(n)]
        end = np.float64(here + step).view(U64)
        total += end
        # Neighbours stay neighbours, one of them odd, unless a tie rounds both to even.
        apart &= end ^ np.float64(beside + step).view(U64)
    return float(U64(start + total - steps * start).view(np.float64)), apart


@inlined
def leap(
    sigma: float, x: Point, noise: np.ndarray, first: np.uint64, steps: np.uint64
) -> tuple[Point, bool]:
    """The end of steps that stay evenly spaced, and whether it is exact."""
    exact = U64(1)
    for axis in range(len(x)):
        end, apart = _leap_along(sigma, x[axis], noise[axis], first, steps)
        x, exact = put(x, axis, end), exact & apart
    return x, bool(exact)
