"""Friction that remembers every move, in constant time and memory.

For k ≥ 1 the noise's covariance is an integral over decaying exponentials,

    C_k = α(α − 1) / (2Γ(2 − α)) · ∫ s^(1−α) ((1 − e^−s) / s)² e^(−s(k − 1)) ds.

The trapezoid rule makes that a short sum, and the past under one exponential is one running sum.
The rule is the same for every length of run, so that a run can be made longer. It uses the C
library's functions, since NumPy's round differently on some processors.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import inlined, traced
from rfbm_hpc.jit.lanes import Memory
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.schema import MAX_FIXED_STEPS

SUMS = 64
_WIDTH = 16
_SPACING, _FIRST_NODE = 0.53, -4  # of the nodes that get a sum; slower ones never decay
_SLOWEST, _FASTEST = -90, 80


class Kernel(NamedTuple):
    """The friction on the move k steps ago: `now`, `last` and `before` for k = 0, 1 and 2, and
    Σ weights·(1 − losses)^(k − 3) from there on. Without memory the arrays are empty.

    The first lags are kept apart so that a step need not wait for the sums of the one before.
    """

    now: float
    last: float
    before: float
    weights: np.ndarray
    losses: np.ndarray  # 1 − loss would round off the slow ones

    def scaled(self, factor: float) -> "Kernel":
        weights, losses = aligned((2, self.weights.size), np.float64)
        weights[:], losses[:] = factor * self.weights, self.losses
        return Kernel(factor * self.now, factor * self.last, factor * self.before, weights, losses)


def forgetful(now: float) -> Kernel:
    """Return the kernel of an ordinary friction, which acts only on the present move."""
    return Kernel(now, 0.0, 0.0, np.empty(0), np.empty(0))


def _mean_decay(rate: float) -> float:
    return -math.expm1(-rate) / rate if rate else 1.0


@functools.lru_cache(maxsize=8)
def kernel_of(correlation: Correlation) -> Kernel:
    """Return the kernel ½C₀, C₁, C₂, ... of noise with unit variance. Tempering must be exponential."""
    alpha, damping = correlation.alpha, 1 / correlation.time
    if alpha == 1:
        return forgetful(0.5)
    front = alpha * (alpha - 1) / (2 * math.gamma(2 - alpha)) * _SPACING
    rates, shares, totals = [], [], []  # each node's part of C₁, and of the sum over all lags
    for node in range(_SLOWEST, _FASTEST):
        # s = exp(t − e^−t) / steps, so that few nodes go to rates that no run can tell from zero.
        t = node * _SPACING
        log_rate = t - math.exp(-t) - math.log(MAX_FIXED_STEPS)
        rate = math.exp(log_rate)
        weight = front * (1 + math.exp(-t)) * _mean_decay(rate)
        rates.append(rate)
        shares.append(weight * _mean_decay(rate) * math.exp((2 - alpha) * log_rate))
        totals.append(weight * math.exp(max(1 - alpha, 0) * log_rate))
    beyond = shares[-1] / math.expm1(alpha * _SPACING)  # a geometric series
    # Below α = 1 the lags cancel ½C₀. What an error left over would be ordinary friction, of either
    # sign, and would outweigh the true one in the end. So ½C₀ comes from the same rule.
    now = -math.fsum([*totals, beyond]) if alpha < 1 else 0.5

    def lag(k: int) -> list[float]:
        decays = (math.exp(-rate * (k - 1) - damping * k) for rate in rates)
        return [share * decay for share, decay in zip(shares, decays, strict=True)]

    slow = _FIRST_NODE - _SLOWEST
    kept = slice(slow, slow + SUMS - 1)
    return Kernel(
        now,
        math.fsum([*lag(1), beyond * math.exp(-damping)]),
        math.fsum(lag(2)),
        np.array([math.fsum(lag(3)[:slow]), *lag(3)[kept]]),
        np.array([-math.expm1(-rate - damping) for rate in (0.0, *rates[kept])]),
    )


@traced
def _add_to_sums(weights: Memory, losses: Memory, sums: Memory, hand: Memory) -> None:
    """s ← (1 − loss)·s + move, for each running sum s.

    `hand[0]` brings the move in, and takes out Σ weight·s, of the sums before this update.
    """
    move, total = hand.spread(0, _WIDTH), None
    for first in range(0, SUMS, _WIDTH):
        old, weight = sums.load(first, _WIDTH), weights.load(first, _WIDTH)
        total = old * weight if total is None else old.fma(weight, total)
        sums.store(first, old - old.fma(losses.load(first, _WIDTH), move * -1))
    assert total is not None
    while (half := len(total) // 2) > 0:
        total = total.pick(total, range(half)) + total.pick(total, range(half, 2 * half))
    hand.store(0, total)


@inlined
def remembered(
    kernel: Kernel, sums: np.ndarray, hand: np.ndarray, move: float, pending: float
) -> tuple[float, float]:
    """Add a move to the memory, and return the friction that the past exerts on the next two steps.

    The first value is all of it for the next step. The second is the part that is known so far
    for the step after that, and must be passed back as `pending`. `hand` is scratch space.
    """
    hand[0] = move
    _add_to_sums(kernel.weights, kernel.losses, sums, hand)
    return pending + kernel.last * move, hand[0] + kernel.before * move
