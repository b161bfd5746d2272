"""What a single step is, and the buffers that steps are written to."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.physics.forces import Force

U64 = np.uint64


class Paths(NamedTuple):
    """The buffers of a group of particles. Each is indexed by the particle's row."""

    origin: np.ndarray  # row × axis: where it started
    position: np.ndarray  # row × axis: where it is now; NaN once absorbed
    path: np.ndarray  # row × axis × step: where it was after each step of the last call
    alive: np.ndarray  # how many of those steps it survived
    longest: np.ndarray  # none of those steps moved it farther


@inlined
def trial_point(force: Force, sigma: float, x: Point, noise: np.ndarray, n: np.uint64) -> Point:
    trial = x
    for axis in range(len(x)):
        trial = put(trial, axis, x[axis] + sigma * noise[axis, n])
    return force.pushed(x, trial)


@inlined
def store(path: np.ndarray, n: np.uint64, x: Point) -> None:
    for axis in range(len(x)):
        path[axis, n] = x[axis]


@inlined
def longest_step(
    force: Force, sigma: float, noise: np.ndarray, offset: np.uint64, steps: np.uint64
) -> float:
    square = 0.0
    for axis in range(len(noise)):
        # Floats of one sign are ordered like their bits, and those vectorise.
        largest = np.uint32(0)
        for n in range(steps):
            bits = np.float32(noise[axis, offset + U64(n)]).view(np.uint32)
            largest = max(largest, np.uint32(bits & np.uint32(0x7FFFFFFF)))
        square += np.float64(np.uint32(largest).view(np.float32)) ** 2
    return sigma * math.sqrt(square) + force.longest_push()
