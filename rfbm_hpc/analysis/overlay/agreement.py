"""How well a density agrees with an amount of stain.

Neighbouring pixels are not independent, so there is no p-value. Errors come from leaving out each of
a few large blocks of tissue, and hold if the mismatch is correlated over less than a block.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from rfbm_hpc.analysis.fitting.power_law import jackknife_error

BLOCKS = 16
_TRIALS = 60


def blocks(cells: np.ndarray) -> np.ndarray:
    """The block of each of these points: compact, and of nearly equal counts."""
    block = np.zeros(len(cells), np.int64)
    for _ in range(BLOCKS.bit_length() - 1):
        for number in range(block.max(), -1, -1):
            if (members := np.flatnonzero(block == number)).size:
                own = cells[members]
                along = own[:, np.ptp(own, axis=0).argmax()]
                block[members] = 2 * number + (along > np.median(along))
    return np.unique(block, return_inverse=True)[1]


def with_error(values: np.ndarray) -> tuple[float, float]:
    """From the value over all blocks, followed by those without each."""
    return float(values[0]), jackknife_error(values[1:], fewest=4)


class Correlation:
    """Of `stain` with any function of `level`. Pixels of one level and block are summed first."""

    def __init__(self, level: np.ndarray, stain: np.ndarray, block: np.ndarray) -> None:
        self._levels, which = np.unique(level, return_inverse=True)
        count, stain = block.max() + 1, stain - stain.mean()
        pairs, pair = np.unique(which * count + block, return_inverse=True)
        self._which, self._block = np.divmod(pairs, count)
        self._pixels, self._stain = np.bincount(pair), np.bincount(pair, stain)
        self._n, self._y = self._sums(self._pixels), self._sums(self._stain)
        self._yy = self._sums(np.bincount(pair, stain**2))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        each = np.bincount(self._block, values)
        return np.asarray(each.sum() - np.append(0, each))

    def of(self, function: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """Over all blocks, and then without each."""
        x = function(self._levels)[self._which]
        x = x - np.average(x, weights=self._pixels)
        n, y, sx = self._n, self._y, self._sums(x * self._pixels)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (self._sums(x * x * self._pixels) - sx**2 / n) * (self._yy - y**2 / n)
            return np.asarray(
                ((self._sums(x * self._stain) - sx * y / n) / np.sqrt(spread)).clip(-1, 1)
            )

    def saturation(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The β for which a + b·exp(−β·level) fits the stain best, the correlation then, and whether
        that β is at an end of those that the levels can tell apart.
        """

        def at(log_beta: float) -> np.ndarray:
            return np.nan_to_num(self.of(lambda p: -np.expm1(-math.exp(log_beta) * p)), nan=-1)

        levels = self._levels[self._levels > 0]
        trials = np.linspace(math.log(0.01 / levels[-1]), math.log(10 / levels[0]), _TRIALS)
        best = np.array([at(trial) for trial in trials]).argmax(axis=0)
        found = [
            minimize_scalar(
                lambda log_beta, part=part: -at(log_beta)[part],
                bounds=(trials[max(near - 1, 0)], trials[min(near + 1, _TRIALS - 1)]),
                method="bounded",
                options={"xatol": 1e-4},
            )
            for part, near in enumerate(best)
        ]
        betas, values = np.array([(math.exp(one.x), -one.fun) for one in found]).T
        return betas, values, best[0] in (0, _TRIALS - 1)
