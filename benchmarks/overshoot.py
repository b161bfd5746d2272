"""Measure the constant β of the wall shift, and print the numbers of rfbm_hpc/noise/overshoot.py.

    python benchmarks/overshoot.py

It takes about a minute, and uses no exponent and no part of the package. The paths are periodic,
with the spectrum of fractional Brownian motion, so their maximum never lies at an end. The mean
maximum over n points of a period of length 1 is M − β(n)·n^(−α/2), where M is that of the continuous
path. Differences between n and 2n on the same paths remove M, and a fit takes β(n) to n = ∞.
"""

import math

import numpy as np
from scipy import fft
from scipy.special import zeta

ALPHAS = (0.3, 0.4, 0.5, 0.6, 0.75, 0.9, 1.1, 1.3, 1.5, 1.7, 1.85, 1.99)  # 1 is left for the tests
FEWEST_POINTS = 16
DEGREE = 3


def gains(alpha, points, paths, seed):
    """How much the maximum grows as n doubles from 16 to `points`: a row for each batch of paths."""
    frequency = np.arange(1, points // 2 + 1) / points
    scale = math.gamma(1 + alpha) * math.sin(math.pi * alpha / 2) / math.tau ** (1 + alpha)
    spectrum = scale * (zeta(1 + alpha, frequency) + zeta(1 + alpha, 1 - frequency))
    spectrum[-1] *= 2  # the highest frequency has no imaginary part
    amplitude = np.float32(np.sqrt(np.append(0, spectrum) * points / 2))
    random = np.random.Generator(np.random.SFC64([seed, points, round(1000 * alpha)]))
    batch, rows = 2**17 // points, []
    for _ in range(paths // batch):
        white = random.standard_normal((batch, points + 2), np.float32).view(np.complex64)
        high = low = fft.irfft(white * amplitude).T
        maxima = []
        # Each halving doubles n. Row j then holds the extremes of the points that start at j.
        while (half := len(high) // 2) > 0:
            high, low = np.maximum(high[:half], high[half:]), np.minimum(low[:half], low[half:])
            if half <= points // FEWEST_POINTS:
                maxima.append((high - low).mean(dtype=float) / 2)
        rows.append(np.diff(maxima))
    return np.array(rows) * points ** (-alpha / 2)


def terms(alpha, n, other_form):
    """The terms of β(n): its limit and two corrections, of which the second is only a guess.

    Above α = 1 the first comes from the variance of the slope that a periodic path lacks.
    """
    if alpha <= 1:
        return np.array([n**0, n**-alpha, n ** (-alpha * (1.5 if other_form else 2))])
    return np.array([n**0, 1 / (n ** (2 - alpha) - 1), n ** (-1 if other_form else -2)])


def limit(alpha, samples, other_form):
    """β and its statistical error, by generalised least squares."""
    design, data = [], []
    for rows in samples:
        n = FEWEST_POINTS * 2.0 ** np.arange(rows.shape[1] + 1)
        root = np.linalg.cholesky(np.cov(rows.T) / len(rows))
        expected = -np.diff(terms(alpha, n, other_form) * n ** (-alpha / 2))
        design.append(np.linalg.solve(root, expected.T))
        data.append(np.linalg.solve(root, rows.mean(axis=0)))
    weights = np.linalg.pinv(np.vstack(design))[0]
    return weights @ np.concatenate(data), np.linalg.norm(weights)


def measure(alpha, sizes, seed=0):
    """β, its statistical error, and how far the other form of the corrections moves it."""
    samples = [gains(alpha, points, paths, seed) for points, paths in sizes.items()]
    beta, error = limit(alpha, samples, other_form=False)
    return beta, error, abs(limit(alpha, samples, other_form=True)[0] - beta)


def main():
    sizes = {2**8: 2**18, 2**11: 2**17}
    alpha = np.array(ALPHAS)
    beta, error, form = np.transpose(
        [measure(a, sizes | {2**14: 2**15} if a < 0.45 else sizes) for a in ALPHAS]
    )
    unit = np.sqrt((2**-alpha - 0.25) / alpha)
    polynomial = np.polyfit(np.log(alpha), beta / unit, DEGREE, w=unit / error)
    residual = np.polyval(polynomial, np.log(alpha)) * unit - beta
    for row in zip(alpha, beta, error, form, residual, strict=True):
        print("α = {:.2f}: β = {:.5f} ± {:.5f} ± {:.5f}, residual {:+.5f}".format(*row))
    print("_POLYNOMIAL =", tuple(polynomial.round(5).tolist()))
    relative = np.sqrt(error**2 + form**2 + residual**2) / beta
    print("_RELATIVE_ERROR =", dict(zip(ALPHAS, relative.round(4).tolist(), strict=True)))


if __name__ == "__main__":
    main()
