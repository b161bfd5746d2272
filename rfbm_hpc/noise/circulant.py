"""Whole short trajectories, by exact circulant embedding (Davies and Harte, Biometrika 74, 95).

The noise is the Fourier transform of white noise times the square root of the spectrum of
the embedded covariance. The real and imaginary parts of one complex transform are
independent, so it serves the particles 2p and 2p + 1. Particles are made in groups of a fixed
size, because FFTW rounds differently for another number of rows.
"""

import numpy as np

from rfbm_hpc.errors import RfbmError
from rfbm_hpc.jit import U64, bound, fma, kernel
from rfbm_hpc.noise import fftw, philox
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.white import new_scratch, normals

_POINTS_PER_GROUP = 2**15
_DRAWN_AT_ONCE = 2048  # so many normal numbers stay in the first-level cache until they are scaled
# FFTW is twice as fast per point while a transform fits the first-level cache. A somewhat longer
# one is made as four interleaved pieces, joined for only the half of the output that is used.
_FOUR_PIECES = range(2**12 + 1, 2**14 + 1)


def embedding_size(steps: int) -> int:
    """Return the smallest size that holds every lag twice and that FFTW is quick at."""
    needed = max(2 * (steps - 1), 8)
    return min(base << (-(-needed // base) - 1).bit_length() for base in (8, 20, 24))


def eigenvalues(correlation: Correlation, size: int) -> np.ndarray:
    """Return the eigenvalues of the circulant matrix of this size that embeds the covariance."""
    lags = correlation.covariance(size // 2 + 1)
    values = np.fft.hfft(lags, size)
    # None is negative in exact arithmetic, so anything beyond rounding is a fault.
    if values.min() < -1e-13 * size:
        raise RfbmError(f"the circulant embedding of {correlation} failed; use the stream method")
    return np.maximum(values, 0)


@kernel
def _draw(
    bins: np.ndarray, amplitude: np.ndarray, scratch: np.ndarray, seed: int, group: int, stream: int
) -> None:
    """bins[pair, k] = amplitude[k]·(white noise), for each pair of particles in a group."""
    for row in range(len(bins)):
        for first in range(0, amplitude.size, _DRAWN_AT_ONCE):
            values, scale = bins[row, first : first + _DRAWN_AT_ONCE], amplitude[first:]
            normals(values, first // 4, seed, group * len(bins) + row, stream, scratch)
            for k in range(values.size):
                values[U64(k)] *= scale[U64(k)]


@kernel
def _unpack(samples: np.ndarray, out: np.ndarray, axis: int) -> None:
    """Copy the real part of each row to an even particle, and its imaginary part to the next."""
    for row in range(samples.shape[0]):
        values, even, odd = samples[row], out[2 * row, axis], out[2 * row + 1, axis]
        for n in range(even.size):
            even[U64(n)], odd[U64(n)] = values[U64(2 * n)], values[U64(2 * n + 1)]


@kernel
def _join(samples: np.ndarray, twiddles: np.ndarray, out: np.ndarray, axis: int) -> None:
    """Join four short transforms into a long one, and copy it to the particles as `_unpack` does.

    x[n] = Σ_p w^(pn)·piece_p[n mod length], which is summed by Horner's rule. `twiddles` holds w^n.
    """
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
    """The generator that makes all the noise of a group of particles as one window.

    A group's transforms have about `points` points together. The attribute `seed` may be changed.
    """

    def __init__(
        self, correlation: Correlation, seed: int, steps: int, points: int = _POINTS_PER_GROUP
    ) -> None:
        self.seed, size = seed, embedding_size(steps)
        pairs, pieces = max(points // size, 1), 4 if size in _FOUR_PIECES else 1
        self.group, self.length = 2 * pairs, steps
        amplitude = fftw.aligned((size, 2), np.float32)
        amplitude.T[:] = (
            np.sqrt(eigenvalues(correlation, size) / size).reshape(-1, pieces).T.ravel()
        )
        bins, samples = (fftw.aligned((pairs * pieces, size // pieces)) for _ in range(2))
        self._transform = fftw.plan(bins, samples)
        bins, samples = (array.reshape(pairs, size).view(np.float32) for array in (bins, samples))
        self._draw = bound(_draw, bins, amplitude.ravel(), new_scratch(), later=(0, 0, 0))
        out_and_axis = np.empty((1, 1, 1), np.float32), 0
        if pieces == 1:
            self._unpack = bound(_unpack, samples, later=out_and_axis)
        else:
            angle = -2 * np.pi * np.arange(steps) / size
            twiddles = np.array([np.cos(angle), np.sin(angle)], np.float32)
            self._unpack = bound(_join, samples, twiddles, later=out_and_axis)

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        """Fill out[:, axis], of shape (particles of a group, steps). There is only window 0."""
        self._draw(self.seed, group, philox.stream_number(philox.CIRCULANT, axis))
        self._transform()
        self._unpack(out, axis)
