"""The generator of noise that begins afresh at given steps.

Between two such steps lies a piece. Within a piece the noise has its full correlation, and different
pieces are independent. A short piece is the beginning of a circulant trajectory, and a long one is cut
from a stream. Each of those has a seed of its own, which follows from the run's seed, the particle
and the step. So any window can be made on its own, whatever the length of the run.
"""

import hashlib
from collections.abc import Callable

import numpy as np

from rfbm_hpc.jit import U64, kernel
from rfbm_hpc.noise.circulant import Circulant
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.stream import Stream

# renewals(particle, first, stop) returns the steps after which that particle's noise begins afresh, in
# order: from the last one up to `first`, which may be 0, to the first one from `stop` on.
Renewals = Callable[[int, int, int], np.ndarray]

# The lengths of the circulant trajectories. A piece is cut from the shortest that is long enough.
_LENGTHS = 2 ** np.arange(2, 15)
_POINTS_AT_ONCE = 2**12  # So many points repay a call from Python, and waste little if unused.


@kernel
def _place(made: np.ndarray, begins: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
    """Copy the beginning of made[i, 0] to out[begins[i]:ends[i]], as far as that lies within `out`."""
    for piece in range(len(begins)):
        values, begin = made[piece, 0], begins[piece]
        for n in range(max(begin, 0), min(ends[piece], out.size)):
            out[U64(n)] = values[U64(n - begin)]


class Pieces:
    """The generator that makes the pieces of one particle's noise, a window at a time."""

    group, length = 1, Stream.length

    def __init__(
        self, correlation: Correlation, seed: int, steps: int, version: int, renewals: Renewals
    ) -> None:
        self._seed, self._steps, self._renewals = seed, steps, renewals
        self._circulants = [Circulant(correlation, seed, int(n), _POINTS_AT_ONCE) for n in _LENGTHS]
        self._made = [aligned((one.group, 1, one.length), np.float32) for one in self._circulants]
        self._stream = Stream(correlation, seed, version)
        self._streamed = aligned((1, 1, self.length), np.float32)
        # The rest loads the kernels that the first window may happen not to need.
        self._stream.fill(self._streamed, 0, 0, 0)
        none = np.zeros(0, np.int64)
        _place(self._streamed, none, none, self._streamed[0, 0])

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        """Fill out[0] with one window of the noise of the particle `group`.

        The call for axis 0 fills all axes, and the calls for the others do nothing.
        """
        if axis:
            return
        first = window * self.length
        edges = self._renewals(group, first, min(first + self.length, self._steps)) - first
        begins, ends = edges[:-1], edges[1:]
        kinds = _LENGTHS.searchsorted(ends - begins)
        # A piece that reaches into another window is made alone, so that both windows get the same one.
        alone = (begins < 0) | (ends > self.length) | (kinds == len(_LENGTHS))
        batches = [np.array([piece]) for piece in np.flatnonzero(alone)]
        for kind in np.flatnonzero(np.bincount(kinds[~alone])):
            batches.append(np.flatnonzero((kinds == kind) & ~alone))
        for batch in batches:
            seed = self._seed_of(group, first + int(begins[batch[0]]))
            if (kind := kinds[batch[0]]) < len(_LENGTHS):
                self._fill_short(out[0], kind, seed, begins[batch], ends[batch])
            else:
                self._fill_long(out[0], window, seed, begins[batch[0]], ends[batch[0]])

    def _seed_of(self, particle: int, step: int) -> int:
        """Return the seed of the batch of pieces whose first one begins after this step."""
        digest = hashlib.blake2b(f"{self._seed} {particle} {step}".encode(), digest_size=8).digest()
        return int.from_bytes(digest) >> 1

    def _fill_short(
        self, out: np.ndarray, kind: int, seed: int, begins: np.ndarray, ends: np.ndarray
    ) -> None:
        """Fill some pieces of `out` from circulant trajectories of the length `_LENGTHS[kind]`."""
        circulant, made = self._circulants[kind], self._made[kind]
        circulant.seed = seed
        for number, at in enumerate(range(0, len(begins), circulant.group)):
            some = slice(at, at + circulant.group)
            for axis, values in enumerate(out):  # Each axis is drawn as if it were another group.
                circulant.fill(made, number * len(out) + axis, 0, 0)
                _place(made, begins[some], ends[some], values)

    def _fill_long(self, out: np.ndarray, window: int, seed: int, begin: int, end: int) -> None:
        """Fill one piece of `out` from the same window of the stream that has this seed."""
        if self._streamed.shape[1] != len(out):
            self._streamed = aligned((1, *out.shape), np.float32)
        self._stream.seed, inside = seed, slice(max(begin, 0), end)
        for axis in range(len(out)):
            self._stream.fill(self._streamed, 0, axis, window)
        out[:, inside] = self._streamed[0, :, inside]
