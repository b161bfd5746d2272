"""The noise of a run, a window at a time, whichever generator makes it."""

import math

import numpy as np

from rfbm_hpc.jit import kernel
from rfbm_hpc.noise.circulant import Circulant, embedding_size
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.stream import Stream
from rfbm_hpc.noise.table import NoiseTable


@kernel
def _to_binary(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = math.copysign(1.0, values[i])


@kernel
def _to_uniform(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = 0.5 * math.erf(values[i] * math.sqrt(0.5))


_DISTRIBUTIONS = {"binary": _to_binary, "uniform": _to_uniform}


def memory_needed(table: NoiseTable, steps: int, dimensions: int) -> int:
    """Bytes at the peak, beyond the few megabytes that any source needs."""
    if table.resolved(steps).method == "stream":
        return 0
    return 48 * embedding_size(steps) + 8 * steps * dimensions


class NoiseSource:
    """Holds one window of one group of particles, in units of σ: `values[particle, axis, step]`."""

    def __init__(self, table: NoiseTable, seed: int, steps: int, dimensions: int) -> None:
        self._generator = (
            Stream(table.correlation, seed)
            if table.resolved(steps).method == "stream"
            else Circulant(table.correlation, seed, steps)
        )
        self.group, self.length = self._generator.group, self._generator.length
        self.values = aligned((self.group, dimensions, self.length), np.float32)
        self._distribute = _DISTRIBUTIONS.get(table.distribution)
        self._held = (-1, -1)

    def load(self, particle: int, step: int) -> tuple[int, int]:
        """Make the window with the noise that follows `step` steps; return where in it that is."""
        (group, row), (window, offset) = divmod(particle, self.group), divmod(step, self.length)
        if (group, window) != self._held:
            for axis in range(self.values.shape[1]):
                self._generator.fill(self.values, group, axis, window)
            if self._distribute:
                self._distribute(self.values.reshape(-1))
            self._held = (group, window)
        return row, offset
