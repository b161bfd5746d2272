"""White Gaussian noise in single precision: Philox words through a branch-free Box-Muller.

Counter n gives normals 4n to 4n+3. The work is split into three short loops because the processor
overlaps the iterations of a short loop, but not of a long one.
"""

import numpy as np

from rfbm_hpc.jit import fma, inlined, jitted, kernel
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import HALF, LOW, U64, counter, one_round

F32, I32, U32 = np.float32, np.int32, np.uint32
_ONE, _ROOT_HALF = 0x3F800000, 0x3F3504F3  # their bits
CHUNK = 512  # counters per pass, so that the scratch stays in the first-level cache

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

Polynomial = tuple[np.float32, ...]
Scratch = tuple[np.ndarray, ...]


def new_scratch() -> Scratch:
    """Radius and angle words, each seen as pairs and singly; the radii; the coefficients.

    Coefficients that are data stay in registers. As constants they are loaded in every iteration.
    """
    radius_words, angle_words, radii = aligned((3, CHUNK + 40), U64)
    singles = radius_words.view(U32), angle_words.view(I32), radii.view(F32)
    return radius_words, angle_words, *singles, np.array(_LOG + _SIN + _COS, F32)


@inlined
def _radius(word: np.uint32, c: Polynomial) -> np.float32:
    """√(−2 ln u) for u = (word + ½) / 2^32, so at most 6.76."""
    # Split u into 2^exponent·(1 + s), with 1 + s between √½ and √2. All of this is unsigned, or
    # Numba would widen it to 64 bits and halve the vectors.
    bits = U32(F32(fma(F32(word), F32(2.0**-32), F32(2.0**-33))).view(U32) + U32(_ONE - _ROOT_HALF))
    exponent = F32(I32(bits >> U32(23))) - F32(127)
    s = U32((bits & U32(0x7FFFFF)) + U32(_ROOT_HALF)).view(F32) - F32(1)
    q = s * s
    low = fma(q, fma(s, c[3], c[2]), fma(s, c[1], c[0]))
    high = fma(q, fma(s, c[7], c[6]), fma(s, c[5], c[4]))
    of_mantissa = fma(q, fma(q * q, high, low), F32(-2) * s)
    return np.sqrt(abs(fma(exponent, F32(-1.3862943611198906), of_mantissa)))


@inlined
def _quartic(q: np.float32, c: Polynomial) -> np.float32:
    return fma(q, fma(q, fma(q, fma(q, c[4], c[3]), c[2]), c[1]), c[0])


@inlined
def _direction(
    word: np.int32, of_sin: Polynomial, of_cos: Polynomial
) -> tuple[np.float32, np.float32]:
    """Cosine and sine of π·word / 2^32, with the lowest bit as the cosine's sign: no bias."""
    x = F32(word) * F32(2.0**-31)
    sin, cos = x * _quartic(x * x, of_sin), _quartic(x * x, of_cos)
    return U32(F32(cos).view(U32) ^ U32(U32(word) << U32(31))).view(F32), sin


@jitted
def normals(
    out: np.ndarray, first: int, seed: int, particle: int, stream: int, scratch: Scratch
) -> None:
    """Fill `out`, whose size is a multiple of 8, from counters first, first + 1, ..."""
    radius_pairs, angle_pairs, radius_words, angle_words, radii, c = scratch
    for done in range(0, out.size // 4, CHUNK):
        half = min(CHUNK, out.size // 4 - done) // 2
        for i in range(half):  # two counters at once hide the latency of the multiplications
            a = counter(first + done + i, particle, stream)
            b = counter(first + done + half + i, particle, stream)
            for number in range(10):
                a, b = one_round(a, seed, number), one_round(b, seed, number)
            radius_pairs[U64(i)] = (a[0] & LOW) | (a[2] << HALF)
            angle_pairs[U64(i)] = (a[1] & LOW) | (a[3] << HALF)
            radius_pairs[U64(half + i)] = (b[0] & LOW) | (b[2] << HALF)
            angle_pairs[U64(half + i)] = (b[1] & LOW) | (b[3] << HALF)
        of_log = (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7])
        for i in range(4 * half):
            radii[U64(i)] = _radius(radius_words[U64(i)], of_log)
        of_sin, of_cos = (c[8], c[9], c[10], c[11], c[12]), (c[13], c[14], c[15], c[16], c[17])
        part = out[4 * done :]
        for i in range(4 * half):
            cos, sin = _direction(angle_words[U64(i)], of_sin, of_cos)
            radius = radii[U64(i)]
            part[U64(2 * i)], part[U64(2 * i + 1)] = radius * cos, radius * sin


@kernel
def fill_normal(
    out: np.ndarray, first: int, seed: int, particle: int, stream: int, scratch: Scratch
) -> None:
    normals(out, first, seed, particle, stream, scratch)
