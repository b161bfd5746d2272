"""What every method of stepping provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import inlined
from rfbm_hpc.model.system import OfSystem

# What a method of stepping hands to the measurements: samples, with their steps and weights.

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
    extras: np.ndarray  # row × quantity × sample: what a dynamics hands over with the position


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


# What every method of stepping provides.

# By name, arrays with a row for each particle. Checkpoints and redealing carry them unseen.
State = dict[str, np.ndarray]


@dataclass(frozen=True)
class Method(OfSystem, ABC):
    """A method, worked out for one run. It is small, pickles, and compiles nothing."""

    steps: int

    def new_state(self, particles: int) -> State:
        """What it keeps of each particle besides the position."""
        return {}

    def effort(self, step: int) -> float:
        """About the share of a particle's cost that is spent by this step."""
        return step / self.steps

    @abstractmethod
    def stepper(self, seed: int, noise_version: int, window: int) -> "Stepper":
        """Load the kernels. No stretch has more than `window` samples."""


class Stepper(ABC):
    """Walks one group of particles at a time. Row 0 is particle `base`, a multiple of the group."""

    paths: Paths
    state: State

    def begin(self, base: int, rows: slice) -> None:  # noqa: B027
        """Set the state of particles that are at their origins."""

    @abstractmethod
    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        """Walk a stretch, in about a millisecond at most, and return its number of steps.

        Nothing looks at the next `unseen` steps, so their samples may be left out.
        """
