"""The noise of a run, a window at a time, whichever generator makes it."""

import functools
import math
from collections.abc import Callable

import numpy as np

from rfbm_hpc.jit import kernel
from rfbm_hpc.noise.circulant import Circulant, embedding_size
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.stream import Stream
from rfbm_hpc.noise.table import NOISE_VERSION, NoiseTable
from rfbm_hpc.noise.tree_steps import TreeSteps

_PER_SIGMA, _TABLE_END = 2048, 6.0


@kernel
def _to_binary(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = math.copysign(1.0, values[i])


@kernel
def _look_up(values: np.ndarray, table: np.ndarray) -> None:
    for i in range(values.size):
        place = min(abs(float(values[i])), _TABLE_END) * _PER_SIGMA
        below = np.uint32(np.int32(place))
        low, high = table[below], table[below + np.uint32(1)]
        values[i] = math.copysign(low + (place - below) * (high - low), values[i])


@functools.cache
def _normal_table() -> np.ndarray:
    places = range(int(_TABLE_END) * _PER_SIGMA + 2)
    return np.array([0.5 * math.erf(place / _PER_SIGMA * math.sqrt(0.5)) for place in places])


def _to_uniform(values: np.ndarray) -> None:
    """Φ − ½ from a table: within 10^−8, below the rounding, and several times quicker than erf."""
    _look_up(values, _normal_table())


_DISTRIBUTIONS = {"binary": _to_binary, "uniform": _to_uniform}


def memory_needed(table: NoiseTable, steps: int, dimensions: int) -> int:
    """Bytes at the peak, beyond the few megabytes that any source needs."""
    if table.resolved(steps).method != "circulant":
        return 0
    return 48 * embedding_size(steps) + 8 * steps * dimensions


class NoiseSource:
    """Holds one window of one group of particles, in units of σ: `values[particle, axis, step]`.

    The stream makes its particles one by one, so a group of them has as many as are asked for.
    """

    def __init__(
        self,
        table: NoiseTable,
        seed: int,
        steps: int,
        dimensions: int,
        version: int = NOISE_VERSION,
        streams: int = 1,
    ) -> None:
        generators: dict[str, Callable[[], Stream | Circulant | TreeSteps]] = {
            "stream": lambda: Stream(table.correlation, seed, version, streams),
            "circulant": lambda: Circulant(table.correlation, seed, steps),
            "tree": lambda: TreeSteps(table.alpha, seed, dimensions),
        }
        method = table.resolved(steps).method
        self._generator = generators[method]()
        self.group = streams if method == "stream" else self._generator.group
        self.length = self._generator.length
        self.values = aligned((self.group, dimensions, self.length), np.float32)
        self._distribute = _DISTRIBUTIONS.get(table.distribution)
        self._parts = np.split(self.values, self.group // self._generator.group)
        self._held = [(-1, -1)] * len(self._parts)

    def load(self, particle: int, step: int, particles: int = 1) -> tuple[int, int]:
        """Make the window with the noise that follows `step` steps, for these particles of one
        group. Return the row of the first, and where in the window that step is.
        """
        each, (window, offset) = self._generator.group, divmod(step, self.length)
        for made in range(particle // each, (particle + particles - 1) // each + 1):
            part = made % len(self._parts)
            if self._held[part] != (made, window):
                values = self._parts[part]
                for axis in range(values.shape[1]):
                    self._generator.fill(values, made, axis, window)
                if self._distribute:
                    self._distribute(values.reshape(-1))
                self._held[part] = made, window
        return particle % self.group, offset
