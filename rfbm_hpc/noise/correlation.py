"""The covariance and the power spectrum of fractional Gaussian noise of unit variance."""

import functools
import math
from dataclasses import dataclass

import numpy as np

# So many terms of either series of the polylogarithm are summed. Each is at most half the one before.
_TERMS = 64


@dataclass(frozen=True)
class Correlation:
    """The correlation C_n = (|n + 1|^α − 2|n|^α + |n − 1|^α)/2 of steps n apart, maybe tempered.

    Attributes
    ----------
    alpha
        The exponent of the mean square displacement.
    time
        The tempering time in steps, or inf. C_n is multiplied by exp(−n/time).
    mu
        If it is given, C_n is multiplied by (1 + n/time)^−mu instead.
    """

    alpha: float
    time: float = math.inf  # in steps
    mu: float | None = None

    def covariance(self, count: int) -> np.ndarray:
        """Return the covariance at the lags from 0 to count − 1."""
        alpha, lag = self.alpha, np.arange(count, dtype=float)
        near, far = lag[:16], lag[16:]
        closed = 0.5 * ((near + 1) ** alpha - 2 * near**alpha + np.abs(near - 1) ** alpha)
        # The closed form cancels at large lags. Its binomial series in 1/n² does not.
        binomials = np.cumprod(
            [(alpha - k + 2) * (alpha - k + 1) / (k * k - k) for k in range(2, 16, 2)]
        )
        series = np.polyval(binomials[::-1], far**-2) * far ** (alpha - 2)
        plain = np.concatenate([closed, series])
        if self.mu is None:
            return plain * np.exp(-lag / self.time)
        return plain * np.exp(-self.mu * np.log1p(lag / self.time))

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Return the power spectrum, for frequencies above 0 and up to ½ cycle per step."""
        return sum(
            weight * _damped_spectrum(self.alpha, rate, frequency)
            for rate, weight in self._exponentials()
        ) + np.zeros_like(frequency)

    def variance_below(self, frequency: np.ndarray) -> np.ndarray:
        """Return the power between −frequency and frequency, for frequencies below 10^−14."""
        total, power = np.zeros_like(frequency), 2 - self.alpha
        for rate, weight in self._exponentials():
            if rate > 1e-8:  # the spectrum is flat down there
                total += weight * 2 * frequency * _damped_spectrum(self.alpha, rate, frequency)
            else:  # the leading term of the spectrum is all that is left, and integrates exactly
                integral = ((rate + 2j * np.pi * frequency) ** power).imag / (np.pi * power)
                total += weight * math.gamma(1 + self.alpha) * integral
        return total

    def _exponentials(self) -> list[tuple[float, float]]:
        """Write the tempering as a sum of weight·exp(−rate·n), and return the pairs (rate, weight)."""
        if self.mu is None:
            return [(1 / self.time, 1.0)]
        # (1 + x)^−μ is the mean of exp(−g·x) over a gamma distribution: a trapezoid rule in ln g.
        mu = self.mu
        spacing = min(0.3, 0.5 / math.sqrt(mu))
        lowest = math.log(1e-26 * min(self.time, 1e20))  # slower rates act as zero at any frequency
        log_g = np.arange(math.log(2 * mu + 50), lowest, -spacing)
        weights = spacing * np.exp(mu * log_g - np.exp(log_g) - math.lgamma(mu))
        rest = weights[-1] / math.expm1(mu * spacing)
        pairs = [*zip(np.exp(log_g) / self.time, weights, strict=True), (0.0, rest)]
        return [(rate, weight) for rate, weight in pairs if weight > 1e-40]


def _damped_spectrum(alpha: float, rate: float, frequency: np.ndarray) -> np.ndarray:
    """Return the spectrum of C_n·exp(−rate·n).

    C_n is half the second difference of |n|^α. So with u = rate + 2πi·frequency and the
    polylogarithm Li, the spectrum is Re[(2 sinh(u/2))²·Li_−α(e^−u)].
    """
    u = rate + 2j * np.pi * frequency
    if rate > 1:
        z = np.exp(-u)
        return ((1 - z) ** 2 * np.polyval(np.arange(_TERMS, 0, -1.0) ** alpha, z)).real
    terms = min(_TERMS, math.ceil(40 / math.log(2 * np.pi / np.abs(u).max())))
    regular = np.polyval(_zeta_series(alpha)[terms::-1], -u)
    polylogarithm = math.gamma(1 + alpha) * u ** (-1 - alpha) + regular
    return ((2 * np.sinh(u / 2)) ** 2 * polylogarithm).real


@functools.lru_cache(maxsize=8)
def _zeta_series(alpha: float) -> np.ndarray:
    from scipy.special import factorial, zeta

    order = np.arange(_TERMS)
    return zeta(-alpha - order) / factorial(order)
