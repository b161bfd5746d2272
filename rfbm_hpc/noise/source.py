"""The noise of a run, a window at a time, whichever generator makes it."""

import functools
import math
from collections.abc import Callable

import numpy as np

from rfbm_hpc.jit import kernel
from rfbm_hpc.noise.circulant import Circulant, embedding_size
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.pieces import Pieces, Renewals
from rfbm_hpc.noise.stream import LEVELS, Stream, window_length
from rfbm_hpc.noise.table import NOISE_VERSION, NoiseTable
from rfbm_hpc.noise.tree import TreeSteps

_PER_SIGMA, _TABLE_END = 2048, 6.0  # the spacing and the end of the table of Φ


@kernel
def _to_binary(values: np.ndarray) -> None:
    for i in range(values.size):
        values[i] = math.copysign(1.0, values[i])


@kernel
def _look_up(values: np.ndarray, table: np.ndarray) -> None:
    """Replace each value by linear interpolation in the table of an odd function."""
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
    """Replace each value x by Φ(x) − ½, where Φ is the normal distribution function.

    The table is right to 10^−8, which is below the rounding, and is much quicker than erf.
    """
    _look_up(values, _normal_table())


_DISTRIBUTIONS = {"binary": _to_binary, "uniform": _to_uniform}


def memory_needed(table: NoiseTable, steps: int, dimensions: int) -> int:
    """Return the bytes that a source needs at its peak, beyond the few megabytes that all need."""
    if table.resolved(steps).method != "circulant":
        return 0
    return 48 * embedding_size(steps) + 8 * steps * dimensions


def memory_per_particle(table: NoiseTable, steps: int, dimensions: int) -> int:
    """Return the bytes that `NoiseSource.of_particles` needs for each particle."""
    method = table.resolved(steps).method
    # A stream keeps up to two windows of each coarse level.
    streamed = Stream.length + 2 * sum(map(window_length, range(1, LEVELS)))
    return 4 * dimensions * {"stream": streamed, "tree": TreeSteps.length}.get(method, steps)


class NoiseSource:
    """Holds one window of steps of the noise of one group of particles.

    Parameters
    ----------
    table
        The deck's [noise] table, which chooses the generator.
    seed, steps, dimensions
        The seed, the length and the number of axes of the run.
    version
        The version of the noise that the run began with.
    streams
        The size of a group for the streaming generator, which makes particles one by one. The
        other generators fix their own.
    renewals
        If it is given, the noise begins afresh at these steps; see `noise/pieces.py`.

    Attributes
    ----------
    values
        The noise in units of σ, of shape (group, dimensions, length).
    group, length
        The number of particles in a group, and of steps in a window.
    """

    def __init__(
        self,
        table: NoiseTable,
        seed: int,
        steps: int,
        dimensions: int,
        version: int = NOISE_VERSION,
        streams: int = 1,
        renewals: Renewals | None = None,
    ) -> None:
        generators: dict[str, Callable[[], Stream | Circulant | TreeSteps | Pieces]] = {
            "stream": lambda: Stream(table.correlation, seed, version, streams),
            "circulant": lambda: Circulant(table.correlation, seed, steps),
            "tree": lambda: TreeSteps(table.alpha, seed, dimensions),
        }
        method = table.resolved(steps).method
        if renewals:
            generators[method] = lambda: Pieces(table.correlation, seed, steps, version, renewals)
        self._generator = generators[method]()
        self.group = streams if method == "stream" else self._generator.group
        self.length = self._generator.length
        self.values = aligned((self.group, dimensions, self.length), np.float32)
        self._distribute = _DISTRIBUTIONS.get(table.distribution)
        self._parts = np.split(self.values, self.group // self._generator.group)
        self._held = [(-1, -1)] * len(self._parts)
        self._gathered, self._gathered_for = self.values, (-1, -1, -1)

    def load(self, particle: int, step: int, particles: int = 1) -> tuple[int, int]:
        """Make the window that holds the noise after `step` steps.

        Parameters
        ----------
        particle, particles
            The first particle that is needed, and how many are. They must be in one group.
        step
            The number of steps that they have taken.

        Returns
        -------
        tuple of int
            The row of the first particle in `values`, and the place of the next step in it.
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

    def of_particles(self, first: int, count: int, step: int) -> np.ndarray:
        """Return the noise from `step` to the end of its window, as particle × axis × step.

        The `count` particles from `first` on need not be those of one of the source's groups.
        """
        window, offset = divmod(step, self.length)
        if self._gathered_for != (first, count, window):
            self._gathered_for = first, count, window
            if first % self.group + count <= self.group:
                row = self.load(first, step, count)[0]
                self._gathered = self.values[row : row + count]
            else:
                self._gathered = np.empty((count, *self.values.shape[1:]), np.float32)
                for row, values in enumerate(self._gathered):
                    values[:] = self.values[self.load(first + row, step)[0]]
        return self._gathered[:, :, offset:]
