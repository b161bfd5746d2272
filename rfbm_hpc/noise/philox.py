"""The random number generator Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11).

It has no state: it turns a key and a counter into random bits. The key is the seed. The
counter is (low word of an index, its high word, particle, stream). Every use of random
numbers has its own streams, and all those purposes are numbered here.
"""

from typing import Any

import numpy as np

from rfbm_hpc.jit import U64, inlined, kernel

CASCADE, CONSTANT, CIRCULANT, START, TREE, VELOCITY, REPLICAS, RESAMPLING = range(8)
RESET, ABSORPTION = range(8, 10)

LOW, HALF = U64(0xFFFFFFFF), U64(32)
# A 32-bit word in a uint64, or a vector of them. Its upper half is ignored and never cleared.
Word = Any


@inlined
def stream_number(purpose: int, axis: int, level: int = 0) -> int:
    """Return the last word of the counter for one purpose, axis and level."""
    return purpose << 16 | axis << 8 | level


@inlined
def philox(counter: tuple[Word, ...], seed: Word) -> tuple[Word, ...]:
    """Return four random words for the four words of a counter."""
    a, b, c, d = counter
    key0, key1 = seed, seed >> HALF
    for _ in range(10):
        first, second = (a & LOW) * U64(0xD2511F53), (c & LOW) * U64(0xCD9E8D57)
        a, b, c, d = (second >> HALF) ^ (b ^ key0), second, (first >> HALF) ^ (d ^ key1), first
        key0, key1 = key0 + U64(0x9E3779B9), key1 + U64(0xBB67AE85)
    return a, b, c, d


@inlined
def uniform_from(words: tuple[Word, ...]) -> float:
    """Return a double in [0, 1) that is made of 53 bits of the first two random words."""
    return float((((words[0] << HALF) | (words[1] & LOW)) >> U64(11)) * 2.0**-53)


@kernel
def fill_uniform(out: np.ndarray, seed: int, particles: np.ndarray, attempt: int) -> None:
    """Fill out[row, axis] with doubles in [0, 1), for one attempt at the starts of these particles."""
    for row in range(out.shape[0]):
        for axis in range(out.shape[1]):
            stream = U64(stream_number(START, axis, 0))
            words = philox((U64(attempt), U64(0), U64(particles[row]), stream), U64(seed))
            out[row, axis] = uniform_from(words)
