"""The streaming generator, which makes any window of any particle's noise in constant memory.

Level l filters white noise into one band of frequencies, at 1/RATIO^l of the sampling rate,
and adds the interpolated output of the level above. Where two bands overlap their powers add
up to 1, so together they have the spectrum of the noise. All that lies below the last band
is one Gaussian constant.

The filters are applied to blocks of white noise by overlap-save, and the coarser level is
interpolated in the same spectrum. All filters are real, so one complex transform carries
two blocks. The first half of a window lies in the real parts and its second half in the
imaginary parts, which halves the cost. Drawing the finest level in the frequency domain would
save another transform, but its blocks would not join exactly.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.polynomial import Chebyshev

from rfbm_hpc.jit import U64, bound, kernel
from rfbm_hpc.noise import fftw, philox
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.table import NOISE_VERSION
from rfbm_hpc.noise.white import fill_normal, new_scratch, normals

RATIO, LEVELS = 16, 12  # each level is sampled RATIO times more coarsely than the one below
BLOCK, PAD = 2048, 192  # a block's transform fits the first-level cache; PAD is lost at each end
VALID, COARSE = BLOCK - 2 * PAD, BLOCK // RATIO  # a block's output, and its input from above
CROSSOVER = 0.36  # where a level's band ends, in its own cycles per sample


class FilterBank(NamedTuple):
    """The filters that turn white noise into stream noise with a given correlation."""

    gains: np.ndarray  # (levels, BLOCK): the filter of each band, by frequency in FFT order
    interpolator: np.ndarray  # (BLOCK,): the filter that interpolates the level above
    rest: float  # the variance of the constant that stands for all lower frequencies


def blocks_per_lane(level: int) -> int:
    """Return half the number of blocks in a window of this level.

    A window has two lanes of blocks, the real and the imaginary part of a complex transform.
    Long windows spread the cost of Python calls, and short ones make a new particle cheap.
    """
    return (8, 4, 1)[min(level, 2)]


def window_length(level: int) -> int:
    """Return the number of samples in a window of this level."""
    return 2 * blocks_per_lane(level) * VALID


def window_start(level: int, window: int) -> int:
    """Return the first sample of a window.

    Coarse windows straddle zero, so that a new particle needs only one of each level.
    """
    return window * window_length(level) - (window_length(level) // 2 if level else 0)


def _interpolated(function: Callable[[np.ndarray], np.ndarray], points: int) -> Chebyshev:
    """Return the Chebyshev interpolant of a function on [−1, 1].

    NumPy's own goes through BLAS, which rounds differently on each kind of processor.
    """
    angles = [math.pi * (k + 0.5) / points for k in range(points)]
    cosines = np.array([[math.cos(n * angle) for angle in angles] for n in range(points)])
    terms = np.array([math.fsum(row) for row in cosines * function(cosines[1])])
    return Chebyshev(terms * np.where(np.arange(points), 2, 1) / points)


@functools.cache
def _step(width: float, version: int) -> Chebyshev:
    """Return a smooth rise from 0 to 1 on [−1, 1], for a band of frequencies of this width.

    It is the integral of a Kaiser window, which has the least response beyond PAD samples.
    """
    beta = 0.97 * np.pi * width * PAD / RATIO
    if version == 1:
        window = Chebyshev.interpolate(lambda x: np.i0(beta * np.sqrt(1 - x * x)), 60)
    else:  # I₀ by its series, since NumPy's exp depends on the processor too
        series = [1 / math.factorial(k) ** 2 for k in range(40, -1, -1)]
        window = _interpolated(lambda x: np.polyval(series, beta * beta / 4 * (1 - x * x)), 61)
    rise = window.integ(lbnd=-1)
    return rise / rise(1)


def _ramp(frequency: np.ndarray, low: float, high: float, version: int) -> np.ndarray:
    """Return a gain that rises smoothly from 0 at the frequency `low` to 1 at `high`."""
    x = (2 * frequency - low - high) / (high - low)
    inside = np.clip(_step(high - low, version)(np.clip(x, -1, 1)), 0, 1)
    return np.where(np.abs(x) < 1, inside, x > 0)


@functools.lru_cache(maxsize=8)
def design(correlation: Correlation, version: int = NOISE_VERSION) -> FilterBank:
    """Return the filters for this correlation, as that version of the noise designs them."""
    frequency = np.fft.rfftfreq(BLOCK)[1:]
    highpass = _ramp(RATIO * frequency, 0, CROSSOVER, version)
    lowpass = np.sqrt(1 - _ramp(frequency, 0, CROSSOVER, version) ** 2)
    gains = np.zeros((LEVELS, BLOCK // 2 + 1))
    for level in range(LEVELS):
        stride = float(RATIO) ** level
        power = np.maximum(correlation.spectrum(frequency / stride), 0) / stride
        gains[level, 1:] = np.sqrt(power) * highpass * (lowpass if level else 1)
    interpolator = 1 - _ramp(RATIO * np.abs(np.fft.fftfreq(BLOCK)), 1 / 3, 2 / 3, version)
    rest = max(_rest(correlation, version), 0.0)
    return FilterBank(np.hstack([gains, gains[:, -2:0:-1]]), interpolator, rest)


def _rest(correlation: Correlation, version: int) -> float:
    """Return the power below the last band, by integrating its low-pass filter by parts."""
    step = _step(CROSSOVER, version)

    def below(x: np.ndarray) -> np.ndarray:
        return correlation.variance_below((x + 1) / 2 * CROSSOVER / float(RATIO) ** LEVELS)

    if version == 1:
        x, weights = np.polynomial.legendre.leggauss(200)
        return float(np.sum(weights * below(x) * (step * step).deriv()(x)))
    return float(
        _interpolated(lambda x: below(x) * 2 * step(x) * step.deriv()(x), 200).integ(lbnd=-1)(1)
    )


_Kept = dict[tuple[int, int], dict[int, np.ndarray]]  # by axis and level, then by window


@kernel
def _draw(
    white: np.ndarray, scratch: np.ndarray, seed: int, window: int, particle: int, stream: int
) -> None:
    """Fill the two lanes of a window with white noise, and lead each in with what precedes it."""
    lane = white.size // 2 - 2 * PAD
    normals(white, (window * lane - 2 * PAD) // 2, seed, particle, stream, scratch)
    # Each lane is led in by what comes before it in time: the real lane by the end of the previous
    # window's imaginary lane, and the imaginary lane by the end of this window's real lane.
    for i in range(2 * PAD):
        white[U64(2 * i)] = white[U64(2 * i + 1)]
        white[U64(2 * i + 1)] = white[U64(2 * (lane + i))]


@kernel
def _deal(coarse: np.ndarray, samples: np.ndarray) -> None:
    """Copy the samples of the level above into the overlapping blocks of both lanes."""
    blocks, hop = coarse.shape[0], VALID // RATIO
    for block in range(blocks):
        for i in range(COARSE):
            coarse[block, U64(2 * i)] = samples[U64(block * hop + i)]
            coarse[block, U64(2 * i + 1)] = samples[U64((blocks + block) * hop + i)]


@kernel
def _filter(
    bins: np.ndarray, coarse_bins: np.ndarray, interpolator: np.ndarray, gain: np.ndarray
) -> None:
    """bins[k] ← gain[k]·bins[k] + interpolator[k]·coarse_bins[k mod COARSE], for each block."""
    for block in range(bins.shape[0]):
        row, coarse_row = bins[block], coarse_bins[block]
        for k in range(2 * BLOCK):
            row[U64(k)] *= gain[U64(k)]
        for first in (0, 2 * (BLOCK - COARSE)):  # positive, then negative frequencies
            for k in range(2 * COARSE):
                row[U64(first + k)] += interpolator[U64(first + k)] * coarse_row[U64(k)]


@kernel
def _unpack(blocks: np.ndarray, out: np.ndarray) -> None:
    """Copy the valid middle of each block to the window: first the real lane, then the other."""
    count = blocks.shape[0]
    for block in range(count):
        row = blocks[block, 2 * PAD :]
        early, late = out[block * VALID :], out[(count + block) * VALID :]
        for i in range(VALID):
            early[U64(i)], late[U64(i)] = row[U64(2 * i)], row[U64(2 * i + 1)]


class _Workspace:
    """The buffers, transforms and kernels for windows of one size.

    The kernels see a complex array as pairs of real numbers.
    """

    def __init__(self, blocks: int, interpolator: np.ndarray) -> None:
        samples, bins = fftw.aligned((blocks, BLOCK)), fftw.aligned((blocks, BLOCK))
        coarse, coarse_bins = fftw.aligned((blocks, COARSE)), fftw.aligned((blocks, COARSE))
        white = samples.reshape(-1)[: blocks * VALID + 2 * PAD]
        overlapping = as_strided(white, (blocks, BLOCK), (VALID * white.itemsize, white.itemsize))
        self.forward = fftw.plan(overlapping, bins)
        self.forward_coarse = fftw.plan(coarse, coarse_bins)
        self.inverse = fftw.plan(bins, samples, "BACKWARD")
        white, samples, bins, coarse, coarse_bins = (
            array.view(np.float32) for array in (white, samples, bins, coarse, coarse_bins)
        )
        vector = (np.empty(1, np.float32),)
        self.deal = bound(_deal, coarse, later=vector)
        self.draw = bound(_draw, white, new_scratch(), later=(0, 0, 0, 0))
        self.filter = bound(_filter, bins, coarse_bins, interpolator, later=vector)
        self.unpack = bound(_unpack, samples, later=vector)


class Stream:
    """The generator that makes the noise of one particle a window at a time.

    It keeps the coarse windows that the next window will need. It does so for `particles`
    consecutive particles, which may then take turns without losing any. The attribute `seed` may be
    changed.
    """

    group = 1
    length = window_length(0)

    def __init__(
        self, correlation: Correlation, seed: int, version: int, particles: int = 1
    ) -> None:
        bank = design(correlation, version)
        gains = fftw.aligned((LEVELS, 2 * BLOCK), np.float32)
        gains[:] = np.repeat(bank.gains / BLOCK, 2, axis=1)
        self._gains = list(gains)
        interpolator = fftw.aligned((2 * BLOCK,), np.float32)
        interpolator[:] = np.repeat(bank.interpolator / COARSE, 2)
        self._constant_scale, self.seed = math.sqrt(bank.rest), seed
        sizes = [blocks_per_lane(level) for level in range(LEVELS)]
        by_size = {size: _Workspace(size, interpolator) for size in set(sizes)}
        self._workspaces = [by_size[size] for size in sizes]
        self._starts = [window_start(level, 0) for level in range(LEVELS)]
        self._lengths = [window_length(level) for level in range(LEVELS)]
        self._scratch = new_scratch()
        self._particle = -1
        self._kept: _Kept = {}
        # For each particle that takes turns, this has its seed, its number and its kept windows.
        self._turns: list[tuple[int, int, _Kept]] = [(seed, -1, {})] * particles

    def fill(self, out: np.ndarray, group: int, axis: int, window: int) -> None:
        """Fill out[0, axis] with one window of the noise of the particle `group`."""
        turn = group % len(self._turns)
        if self._turns[turn][:2] != (self.seed, group):
            self._turns[turn] = self.seed, group, {}
        _, self._particle, self._kept = self._turns[turn]
        self._make(out[0, axis], axis, 0, window)

    def _make(self, out: np.ndarray, axis: int, level: int, window: int) -> None:
        """Fill `out` with one window of a level, which includes all levels above it."""
        first = (self._starts[level] + window * out.size - PAD) // RATIO
        coarse = self._read(axis, level + 1, first, (out.size + 2 * PAD) // RATIO)
        space = self._workspaces[level]
        space.deal(coarse)
        space.forward_coarse()
        stream = philox.stream_number(philox.CASCADE, axis, level)
        space.draw(self.seed, window, self._particle, stream)
        space.forward()
        space.filter(self._gains[level])
        space.inverse()
        space.unpack(out)

    def _read(self, axis: int, level: int, first: int, count: int) -> np.ndarray:
        """Return `count` samples of a coarse level, and make those of its windows that are not kept."""
        if level == LEVELS:
            normal, stream = np.empty(8, np.float32), philox.stream_number(philox.CONSTANT, axis)
            fill_normal(normal, 0, self.seed, self._particle, stream, self._scratch)
            return np.full(count, self._constant_scale * float(normal[0]), np.float32)
        kept, length = self._kept.setdefault((axis, level), {}), self._lengths[level]
        window, at = divmod(first - self._starts[level], length)
        if window not in kept:
            for stale in [other for other in kept if abs(other - window) > 1]:
                del kept[stale]
            kept[window] = np.empty(length, np.float32)
            self._make(kept[window], axis, level, window)
        part = kept[window][at : at + count]
        if part.size == count:
            return part
        return np.concatenate([part, self._read(axis, level, first + part.size, count - part.size)])
