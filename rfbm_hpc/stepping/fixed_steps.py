"""What a single step is, and the stretch of noise and path that a particle walks."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.model.forces import Force

U64 = np.uint64


class Track(NamedTuple):
    """Step n adds sigma·noise[:, offset + n] and the force, and ends at path[:, n]."""

    force: Force
    sigma: float
    noise: np.ndarray
    offset: np.uint64
    path: np.ndarray
    step: int  # those taken before


@inlined
def trial_point(track: Track, x: Point, n: np.uint64) -> Point:
    trial = x
    for axis in range(len(x)):
        trial = put(trial, axis, x[axis] + track.sigma * track.noise[axis, track.offset + n])
    return track.force.pushed(x, trial, track.step + int(np.int64(n)))


@inlined
def stored(track: Track, x: Point, n: np.uint64) -> tuple[Point, np.uint64]:
    """End step n at x."""
    for axis in range(len(x)):
        track.path[axis, n] = x[axis]
    return x, n + U64(1)


@inlined
def longest_step(track: Track, steps: np.uint64) -> float:
    square = 0.0
    for axis in range(len(track.noise)):
        # Floats of one sign are ordered like their bits, and those vectorise.
        largest = np.uint32(0)
        for n in range(steps):
            bits = np.float32(track.noise[axis, track.offset + U64(n)]).view(np.uint32)
            largest = max(largest, np.uint32(bits & np.uint32(0x7FFFFFFF)))
        square += np.float64(np.uint32(largest).view(np.float32)) ** 2
    return track.sigma * math.sqrt(square) + track.force.longest_push()
