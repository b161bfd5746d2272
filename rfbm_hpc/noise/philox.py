"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11), and the table of all its uses.

The key is the seed. The counter is (index low, index high, particle, stream).
"""

import numpy as np

from rfbm_hpc.jit import inlined, kernel

CASCADE, CONSTANT, CIRCULANT, START = range(4)

U64 = np.uint64
LOW, HALF = U64(0xFFFFFFFF), U64(32)
# 32-bit words in 64-bit lanes, whose upper halves hold rubbish: that vectorises without shuffles.
Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


def stream_number(purpose: int, axis: int, level: int = 0) -> int:
    return purpose << 16 | axis << 8 | level


@inlined
def counter(index: int, particle: int, stream: int) -> Words:
    return U64(index), U64(index) >> HALF, U64(particle), U64(stream)


@inlined
def one_round(words: Words, seed: int, number: int) -> Words:
    key0 = U64(seed) + U64(number) * U64(0x9E3779B9)
    key1 = (U64(seed) >> HALF) + U64(number) * U64(0xBB67AE85)
    a, b = (words[0] & LOW) * U64(0xD2511F53), (words[2] & LOW) * U64(0xCD9E8D57)
    return (b >> HALF) ^ (words[1] ^ key0), b, (a >> HALF) ^ (words[3] ^ key1), a


@kernel
def fill_uniform(out: np.ndarray, seed: int, particles: np.ndarray, attempt: int) -> None:
    """Doubles in [0, 1) for the start of each particle: out[particle, axis]."""
    for row in range(out.shape[0]):
        for axis in range(out.shape[1]):
            words = counter(attempt, particles[row], START << 16 | axis << 8)
            for number in range(10):
                words = one_round(words, seed, number)
            out[row, axis] = (((words[0] << HALF) | (words[1] & LOW)) >> U64(11)) * 2.0**-53
