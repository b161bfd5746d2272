"""Whole short trajectories by exact circulant embedding (Davies and Harte, Biometrika 74, 95).

The real and imaginary parts of one complex transform are independent, so it serves particles 2p
and 2p + 1. Particles are made in groups of a fixed size, because FFTW rounds differently for
another number of rows.
"""

import numpy as np

from rfbm_hpc.errors import RfbmError
from rfbm_hpc.jit import fma, kernel
from rfbm_hpc.noise import fftw, philox
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.philox import U64
from rfbm_hpc.noise.white import Scratch, new_scratch, normals

_POINTS_PER_GROUP = 2**15
# FFTW is twice as fast per point while a transform fits the first-level cache. A somewhat longer
# one is made as four interleaved pieces, joined for only the half of the output that is used.
_FOUR_PIECES = range(2**12 + 1, 2**14 + 1)


def embedding_size(steps: int) -> int:
    """The smallest size that holds every lag twice and that FFTW is quick at."""
    needed = max(2 * (steps - 1), 8)
    return min(base << (-(-needed // base) - 1).bit_length() for base in (8, 20, 24))


def eigenvalues(correlation: Correlation, size: int) -> np.ndarray:
    lags = correlation.covariance(size // 2 + 1)
    values = np.fft.hfft(lags, size)
    # None is negative in exact arithmetic, so anything beyond rounding is a fault.
    if values.min() < -1e-13 * size:
        raise RfbmError(f"the circulant embedding of {correlation} failed; use the stream method")
    return np.maximum(values, 0)


@kernel
def _draw(
    bins: np.ndarray, amplitude: np.ndarray, seed: int, pair: int, stream: int, scratch: Scratch
) -> None:
    for row in range(bins.shape[0]):
        values = bins[row]
        normals(values, 0, seed, pair + row, stream, scratch)
        for k in range(values.size):
            values[U64(k)] *= amplitude[U64(k)]


@kernel
def _unpack(samples: np.ndarray, out: np.ndarray, axis: int) -> None:
    for row in range(samples.shape[0]):
        values, even, odd = samples[row], out[2 * row, axis], out[2 * row + 1, axis]
        for n in range(even.size):
            even[U64(n)], odd[U64(n)] = values[U64(2 * n)], values[U64(2 * n + 1)]


@kernel
def _join(samples: np.ndarray, twiddles: np.ndarray, out: np.ndarray, axis: int) -> None:
    """x[n] = Σ_p w^(pn)·piece_p[n mod length], by Horner's rule in w^n."""
    length = samples.shape[1] // 8
    for row in range(samples.shape[0]):
        values = samples[row]
        for first in range(0, out.shape[2], length):
            even, odd = out[2 * row, axis, first:], out[2 * row + 1, axis, first:]
            cos, sin = twiddles[0, first:], twiddles[1, first:]
            for n in range(min(length, even.size)):
                c, s = cos[U64(n)], sin[U64(n)]
                real, imag = values[U64(6 * length + 2 * n)], values[U64(6 * length + 2 * n + 1)]
                for piece in range(3):
                    at = 2 * ((2 - piece) * length + n)
                    real, imag = (
                        fma(c, real, fma(-s, imag, values[U64(at)])),
                        fma(c, imag, fma(s, real, values[U64(at + 1)])),
                    )
                even[U64(n)], odd[U64(n)] = real, imag


class Circulant:
    """Makes the whole noise of a group of particles as one window."""

    def __init__(self, correlation: Correlation, seed: int, steps: int) -> None:
        size = embedding_size(steps)
        pairs, pieces = max(_POINTS_PER_GROUP // size, 1), 4 if size in _FOUR_PIECES else 1
        self.group, self.length, self._seed = 2 * pairs, steps, seed
        amplitude = np.sqrt(eigenvalues(correlation, size) / size).astype(np.float32)
        self._amplitude = np.repeat(amplitude.reshape(-1, pieces).T.ravel(), 2)
        self._twiddles = None
        if pieces > 1:
            angle = -2 * np.pi * np.arange(steps) / size
            self._twiddles = np.array([np.cos(angle), np.sin(angle)], np.float32)
        bins, samples = (fftw.aligned((pairs * pieces, size // pieces)) for _ in range(2))
        self._transform = fftw.plan(bins, samples)
        self._bins, self._samples = (
            a.reshape(pairs, size).view(np.float32) for a in (bins, samples)
        )
        self._scratch = new_scratch()

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        stream = philox.stream_number(philox.CIRCULANT, axis)
        _draw(
            self._bins, self._amplitude, self._seed, group * len(self._bins), stream, self._scratch
        )
        self._transform()
        if self._twiddles is None:
            _unpack(self._samples, out, axis)
        else:
            _join(self._samples, self._twiddles, out, axis)
