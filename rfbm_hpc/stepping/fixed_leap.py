"""Many free steps at once, ending on the very bits that taking them one by one would.

Between two powers of two the doubles are evenly spaced. There a step moves every x by the same
number of places, unless it ends halfway between two. Whole numbers add up in any order, so the
processor can use its vectors and need not wait for each sum.
"""

import math

import numpy as np

from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.stepping.fixed_steps import U64, Track

_EXPONENT = U64(0x7FF << 52)


@inlined
def _evenly_spaced_within(x: Point) -> float:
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
    track: Track, x: Point, n: np.uint64, until: np.uint64, longest: float, fewest: np.uint64
) -> tuple[Point, np.uint64, np.uint64]:
    """Leap towards a step, if that is exact. Also return up to where to go on one by one."""
    count = U64(min(float(until - n), max(_evenly_spaced_within(x), 0.0) / max(longest, 1e-300)))
    end, exact = x, U64(count >= fewest)
    for axis in range(len(x)):
        if exact:
            at, apart = _leap_along(
                track.sigma, x[axis], track.noise[axis], track.offset + n, count
            )
            end, exact = put(end, axis, at), exact & apart
    return (end, n + count, n + count) if exact else (x, n, min(until, n + max(count, fewest)))
