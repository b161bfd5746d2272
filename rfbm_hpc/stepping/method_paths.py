"""What a method of stepping hands to the measurements: samples, with their steps and weights."""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import inlined

GONE = -1  # in `alive`: absorbed before the stretch began


class Paths(NamedTuple):
    """The last stretch of the walk of a group of particles. The first five go by a particle's row.

    Where and when a particle was absorbed is stored after its last sample, like one more.
    """

    origin: np.ndarray  # row × axis: where it started
    position: np.ndarray  # row × axis: where it is now; NaN once absorbed
    path: np.ndarray  # row × axis × sample
    alive: np.ndarray  # how many samples it has
    longest: np.ndarray  # no step moved it farther
    # Both are empty if every step is a sample of weight 1.
    ahead: np.ndarray  # how many steps into the stretch each sample is
    weight: np.ndarray  # how many steps it stands for; 0 if it was asked for by its step
    beside: np.ndarray  # row × quantity × sample: what a dynamics hands over with the position


def new_paths(
    rows: int, dimensions: int, samples: int, every_step: bool, quantities: int = 0
) -> Paths:
    return Paths(
        np.zeros((rows, dimensions)),
        np.zeros((rows, dimensions)),
        np.zeros((rows, dimensions, samples)),
        np.zeros(rows, np.int64),
        np.zeros(rows),
        np.zeros(0 if every_step else samples, np.int64),
        np.zeros(0 if every_step else samples, np.int64),
        np.zeros((rows, quantities, samples)),
    )


@inlined
def sample_at(paths: Paths, row: int, ahead: int) -> int:
    """The sample of a step that was asked for, or −1 if the particle was absorbed by then."""
    low, high = ahead - 1, paths.alive[row]
    if paths.ahead.size:
        low = 0
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if paths.ahead[middle] < ahead else (low, middle)
    return low if low < paths.alive[row] else -1
