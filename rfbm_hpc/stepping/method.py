"""What every method of stepping provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.stepping.method_paths import Paths

# By name, arrays with a row for each particle. Checkpoints and redealing carry them unseen.
State = dict[str, np.ndarray]


@dataclass(frozen=True)
class Method(ABC):
    """A method, worked out for one run. It is small, pickles, and compiles nothing."""

    domain: Domain
    noise: NoiseTable
    wall: WallTable
    force: ForceTable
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
