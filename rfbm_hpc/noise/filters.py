"""The design of the filters of the streaming generator.

Level l filters white noise into one band of frequencies, at 1/RATIO^l of the sampling rate,
and adds the interpolated output of the level above. Where two bands overlap their powers add
up to 1, so together they have the spectrum of the noise. All that lies below the last band
is one Gaussian constant.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.table import NOISE_VERSION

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
