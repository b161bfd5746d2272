"""White Gaussian noise in single precision, from Philox by a Box-Muller transform with no branch.

Counter n gives the normal numbers 4n to 4n + 3. The random words and the normal numbers are
made in separate loops, because together they would not fit the registers.
"""

import numpy as np

from rfbm_hpc.jit import U64, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Lanes, Memory, Scalar
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import philox

F32, U32 = np.float32, np.uint32
_ONE, _ROOT_HALF = 0x3F800000, 0x3F3504F3  # the bits of 1 and of √½ in single precision
_CHUNK = 512  # counters per pass, so that the scratch stays in the first-level cache
_COUNTERS, _PAIRS = 32, 32  # the vector widths of the two loops

# Least-squares fits on Chebyshev nodes, good to single precision.
_LOG = (
    0.9999997,
    -0.6666792,
    0.5000427,
    -0.3992412,
    0.33125994,
    -0.29821277,
    0.2870551,
    -0.17616148,
)
_SIN = (1.5707964, -0.6459638, 0.07968992, -0.0046741506, 0.00015167512)
_COS = (0.99999994, -1.2336982, 0.2536507, -0.02081057, 0.00085816253)


def new_scratch() -> np.ndarray:
    """Return the scratch of `normals`: rows for the words of radii and angles, and for a last part."""
    return aligned((3, 2 * _CHUNK + 80), U32)


def _radius(words: Lanes) -> Lanes:
    """Return √(−2 ln u) for u = (word + ½)/2^32, which is at most 6.76."""
    # Split u into 2^exponent·(1 + s), with 1 + s between √½ and √2.
    bits = words.to_float(signed=False).fma(2.0**-32, 2.0**-33).view(U32) + (_ONE - _ROOT_HALF)
    exponent = ((bits >> 23) - 127).to_float(signed=True)
    s = ((bits & 0x7FFFFF) + _ROOT_HALF).view(F32) - 1
    q, c = s * s, _LOG
    low = q.fma(s.fma(c[3], c[2]), s.fma(c[1], c[0]))
    high = q.fma(s.fma(c[7], c[6]), s.fma(c[5], c[4]))
    of_mantissa = q.fma((q * q).fma(high, low), s * -2)
    return abs(exponent.fma(-1.3862943611198906, of_mantissa)).sqrt()


def _quartic(q: Lanes, c: tuple[float, ...]) -> Lanes:
    return q.fma(q.fma(q.fma(q.fma(c[4], c[3]), c[2]), c[1]), c[0])


def _direction(words: Lanes) -> tuple[Lanes, Lanes]:
    """Return the cosine and sine of an angle that is uniform on the circle.

    The angle is π·word/2^32 for the signed word, and the lowest bit is the sign of the cosine.
    """
    x = words.to_float(signed=True) * 2.0**-31
    sin, cos = x * _quartic(x * x, _SIN), _quartic(x * x, _COS)
    return (cos.view(U32) ^ (words << 31)).view(F32), sin


def _words(counter: tuple[Lanes, ...], seed: Scalar) -> tuple[Lanes, Lanes]:
    """Return two random words for radii and two for angles from each counter."""
    width = len(counter[0])
    a, b, c, d = (word.view(U32) for word in philox(counter, seed.spread(width)))
    lower_halves = [2 * (lane + side) for lane in range(width) for side in (0, width)]
    return a.pick(c, lower_halves), b.pick(d, lower_halves)


def _normals(radius_words: Lanes, angle_words: Lanes) -> Lanes:
    radius, (cos, sin) = _radius(radius_words), _direction(angle_words)
    in_turn = (lane + side for lane in range(len(radius)) for side in (0, len(radius)))
    return (radius * cos).pick(radius * sin, in_turn)


def normal_lanes(
    first: Scalar, counters: int, particle: Scalar, stream: Scalar, seed: Scalar
) -> Lanes:
    """Return the 4·counters normal numbers from the counter `first` on, as a vector for traced code."""
    index = first.spread(counters, 1)
    counter = index, index >> 32, particle.spread(counters), stream.spread(counters)
    return _normals(*_words(counter, seed))


@traced
def _make_words(
    radius_words: Memory,
    angle_words: Memory,
    at: Scalar,
    low: Scalar,
    high: Scalar,
    particle: Scalar,
    stream: Scalar,
    seed: Scalar,
) -> None:
    counter = low.spread(_COUNTERS, 1), *(n.spread(_COUNTERS) for n in (high, particle, stream))
    for memory, words in zip((radius_words, angle_words), _words(counter, seed), strict=True):
        memory.store(at, words)


@traced
def _make_normals(
    radius_words: Memory, angle_words: Memory, at: Scalar, out: Memory, to: Scalar
) -> None:
    out.store(to, _normals(radius_words.load(at, _PAIRS), angle_words.load(at, _PAIRS)))


@jitted
def normals(
    out: np.ndarray, first: int, seed: int, particle: int, stream: int, scratch: np.ndarray
) -> None:
    """Fill an array with standard normal numbers. Only kernels can call this.

    Parameters
    ----------
    out
        In single precision, with a size that is a multiple of 4.
    first
        The index of the first counter. Each counter gives four numbers.
    seed, particle, stream
        The key and the rest of the counter; see `philox`.
    scratch
        From `new_scratch`.
    """
    radius_words, angle_words, spare = scratch[0], scratch[1], scratch[2]
    done = 0
    while done < out.size:
        index = first + done // 4
        # A pass keeps one high word, which saves most of the first two rounds.
        pairs = 2 * min(_CHUNK, (out.size - done) // 4, 2**32 - (index & 0xFFFFFFFF))
        for at in range(0, pairs, 2 * _COUNTERS):
            _make_words(
                radius_words, angle_words, at, index + at // 2, index >> 32, particle, stream, seed
            )
        whole = pairs - pairs % _PAIRS
        for at in range(0, whole, _PAIRS):
            _make_normals(radius_words, angle_words, at, out, done + 2 * at)
        if whole < pairs:
            _make_normals(radius_words, angle_words, whole, spare, 0)
            for i in range(2 * (pairs - whole)):
                out[U64(done + 2 * whole + i)] = U32(spare[U64(i)]).view(F32)
        done += 2 * pairs


@kernel
def fill_normal(
    out: np.ndarray, first: int, seed: int, particle: int, stream: int, scratch: np.ndarray
) -> None:
    """The same as `normals`, for callers in Python."""
    normals(out, first, seed, particle, stream, scratch)
