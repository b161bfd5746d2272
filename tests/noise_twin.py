"""Slow plain versions of the generators, in double precision."""

import numpy as np

from rfbm_hpc.noise.stream import (
    BLOCK,
    COARSE,
    LEVELS,
    PAD,
    RATIO,
    VALID,
    window_length,
    window_start,
)


def philox(index, particle, stream, seed):
    index = np.asarray(index).astype(np.uint64)
    low = 0xFFFFFFFF
    c = [index & low, index >> 32, np.full_like(index, particle), np.full_like(index, stream)]
    k0, k1 = seed & low, seed >> 32
    for _ in range(10):
        a, b = c[0] * 0xD2511F53, c[2] * 0xCD9E8D57
        c = [(b >> 32) ^ c[1] ^ k0, b & low, (a >> 32) ^ c[3] ^ k1, a & low]
        k0, k1 = (k0 + 0x9E3779B9) & low, (k1 + 0xBB67AE85) & low
    return c


def complex_normals(index, particle, stream, seed):
    """Normals 2·index and 2·index + 1, as real and imaginary part."""
    words = philox(index // 2, particle, stream, seed)
    radius, angle = (np.where(index % 2, words[k + 2], words[k]) for k in (0, 1))
    uniform = (radius.astype(np.float32).astype(float) + 0.5).astype(np.float32).astype(
        float
    ) / 2**32
    turn = np.pi * angle.astype(np.uint32).view(np.int32) / 2**32
    return np.sqrt(-2 * np.log(uniform)) * np.exp(1j * np.where(angle & 1, np.pi - turn, turn))


def stream(bank, seed, particle, axis, first, count, level=0):
    if level == LEVELS:
        normal = complex_normals(np.zeros(1, int), particle, 1 << 16 | axis << 8, seed).real
        return np.full(count, np.sqrt(bank.rest) * normal)
    starts = np.arange(first // VALID * VALID, first + count, VALID)
    low, span = int(starts[0]), len(starts) * VALID + 2 * PAD
    coarse = stream(bank, seed, particle, axis, (low - PAD) // RATIO, span // RATIO, level + 1)
    stuffed = np.zeros(span)
    stuffed[::RATIO] = RATIO * coarse
    lane = window_length(level) // 2
    window, at = np.divmod(low - 2 * PAD + np.arange(span) - window_start(level, 0), 2 * lane)
    pairs = complex_normals(window * lane + at % lane, particle, axis << 8 | level, seed)
    white, blocks = np.where(at < lane, pairs.real, pairs.imag), []
    for start in starts - low:
        part = slice(start, start + BLOCK)
        bins = (
            np.fft.fft(white[part]) * bank.gains[level]
            + np.fft.fft(stuffed[part]) * bank.interpolator
        )
        blocks.append(np.fft.ifft(bins).real[PAD:-PAD])
    return np.concatenate(blocks)[first - low :][:count]


def variance_of_sum(bank, first, count):
    """The variance of a sum of consecutive samples of the stream, with no sampling error.

    It is the squared norm of the sum's weights carried back through the chain onto the white noise.
    """
    weights, total = np.ones(count), 0.0
    for level in range(LEVELS):
        start = first // VALID * VALID  # every window starts on a multiple of VALID
        lead = first - start
        blocks = np.pad(weights, (lead, -(lead + weights.size) % VALID)).reshape(-1, VALID)
        bins = np.fft.fft(np.pad(blocks, ((0, 0), (PAD, PAD))))
        folded = (bins * bank.interpolator).reshape(-1, RATIO, COARSE).sum(axis=1)
        total += np.sum(_overlap_add(np.fft.ifft(bins * bank.gains[level]).real, VALID) ** 2)
        weights = _overlap_add(np.fft.ifft(folded).real, VALID // RATIO)
        first = (start - PAD) // RATIO
    return float(total + bank.rest * weights.sum() ** 2)


def _overlap_add(blocks, hop):
    overlap = blocks.shape[1] - hop
    rows = np.zeros((len(blocks) + 1, hop))
    rows[:-1] = blocks[:, :hop]
    rows[1:, :overlap] += blocks[:, hop:]
    return rows.ravel()[: len(blocks) * hop + overlap]
