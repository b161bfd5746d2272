"""What a method of stepping provides, and the samples that it hands to the measurements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import inlined
from rfbm_hpc.model.system import OfSystem

GONE = -1  # `Paths.alive` has this for a particle that was absorbed before the stretch began.


class Paths(NamedTuple):
    """The latest stretch of the walk of a group of particles, each of which has a row.

    The place and the step at which a particle was absorbed are stored after its last sample,
    as if they were one more.

    Attributes
    ----------
    origin : ndarray, shape (rows, axes)
        Where each particle started.
    position : ndarray, shape (rows, axes)
        Where it is now, or NaN once it has been absorbed.
    path : ndarray, shape (rows, axes, samples)
        Its samples in this stretch.
    alive : ndarray of int, shape (rows,)
        How many samples it has.
    longest : ndarray, shape (rows,)
        A bound on the length of its steps.
    ahead : ndarray of int, shape (samples,)
        How many steps into the stretch each sample lies. It is empty if every step is a sample.
    weight : ndarray of int, shape (samples,)
        How many steps each sample stands for, or 0 if a measurement asked for that very step.
        It is empty if every step is a sample.
    extras : ndarray, shape (rows, quantities, samples)
        What a model records beside the position, such as the square of the velocity.
    """

    origin: np.ndarray
    position: np.ndarray
    path: np.ndarray
    alive: np.ndarray
    longest: np.ndarray
    ahead: np.ndarray
    weight: np.ndarray
    extras: np.ndarray


def new_paths(
    rows: int, dimensions: int, samples: int, every_step: bool, quantities: int = 0
) -> Paths:
    """Return empty buffers for so many particles, axes, samples and quantities of a model."""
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
def samples_before(paths: Paths, row: int, ahead: int) -> int:
    """Return how many samples lie fewer than `ahead` steps into the stretch, by `paths.ahead`."""
    low, high = 0, paths.alive[row]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if paths.ahead[middle] < ahead else (low, middle)
    return low


@inlined
def sample_at(paths: Paths, row: int, ahead: int) -> int:
    """Return the index of the sample that lies so many steps into the stretch.

    It is −1 if the particle had been absorbed by then.
    """
    index = samples_before(paths, row, ahead) if paths.ahead.size else ahead - 1
    return index if index < paths.alive[row] else -1


# Named arrays with a row for each particle. Checkpoints keep them, and they move with their
# particles between ranks, without any of that code knowing what they mean. An array of objects
# holds a record for each particle: a flat array of doubles, which may have any length.
State = dict[str, np.ndarray]


def new_records(particles: int) -> np.ndarray:
    """Return a part of a State that holds an empty record for each particle."""
    records = np.empty(particles, object)
    records.fill(np.zeros(0))
    return records


@dataclass(frozen=True)
class Method(OfSystem, ABC):
    """A way of stepping a system for so many steps.

    A method is small, can be sent to other ranks, and compiles nothing until it is asked for
    its Stepper.
    """

    steps: int

    @property
    def together(self) -> int:
        """How many consecutive particles act on each other.

        They take each step together, stay on one rank, and count as one sample for the errors.
        """
        return 1

    @property
    def record_bytes(self) -> int:
        """About how large the records in the state of those particles are at the end of the run."""
        return 0

    def memory_parts(self) -> dict[str, int]:
        """Return any large needs of its Stepper in bytes, by "key: how to need less" of each."""
        return {}

    def new_state(self, particles: int) -> State:
        """Return zeros for what the method keeps of each particle besides its position."""
        return {}

    def effort(self, step: int) -> float:
        """Return roughly which share of the cost of a particle's walk has been spent by this step."""
        return step / self.steps

    @abstractmethod
    def stepper(self, seed: int, noise_version: int, window: int) -> "Stepper":
        """Load the kernels, and return a Stepper whose stretches have at most `window` samples."""


class Stepper(ABC):
    """Walks one group of particles at a time, in buffers of a fixed size.

    Attributes
    ----------
    paths : Paths
        The positions and the latest samples. Row r holds particle `base` + r, where `base` is a
        multiple of the number of rows.
    state : dict of ndarray
        The arrays of `Method.new_state`, with the same rows.
    """

    paths: Paths
    state: State

    def begin(self, base: int, rows: slice) -> None:  # noqa: B027
        """Set the initial state of the particles in these rows, which are at their starts."""

    def resume(self) -> None:  # noqa: B027
        """Take up particles whose positions and state have just been loaded."""

    def saved_state(self) -> State:
        """Return the present state, for a stepper that works on it in another form."""
        return self.state

    @abstractmethod
    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        """Walk one stretch, which takes about a millisecond at most, and return its number of steps.

        Parameters
        ----------
        base : int
            The number of the particle in row 0.
        rows : slice
            The rows to walk.
        step : int
            The number of steps that they have taken.
        unseen : int
            No measurement looks at the next so many steps, so their samples may be left out.
        """
