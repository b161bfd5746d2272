"""The exits from an interval at α = 1, for ends that absorb at once, partly or not at all.

Many steps away from a wall, the walk obeys the diffusion equation, with the condition u = ℓ·∂u/∂x
at the wall. The length ℓ follows from the single steps at one wall, which is Milne's problem. It is
0.5826σ for a wall that absorbs at once. For an inelastic or elastic wall that absorbs with a small
probability p it is σ·√(π/2)/p, so that the mean time between two such walls is L·√(2π)/(2σp).

All lengths here are in units of σ, and all times in steps.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.model.walls import Rule

# Gaussian steps overshoot a wall, as if it stood −ζ(1/2)/√(2π) times σ further out.
OVERSHOOT = 0.5826
_TERMS = 2000  # The series for the survival has this many modes.
_DEEPEST, _NODES = 12.0, 96  # Single steps are felt to this depth, which gets this many nodes.
_NEVER = 1e30  # the length ℓ of a wall that does not absorb


class _End(NamedTuple):
    """One wall. The chance to escape from the distance x is in proportion to x + ℓ + layer(x)."""

    length: float  # ℓ
    distances: np.ndarray
    layer: np.ndarray


@functools.cache
def _solved_end(probability: float, otherwise: str) -> _End:
    """Solve u(x) = ⟨u(x after one step)⟩ on a half-line, by Gauss's quadrature."""
    from scipy.special import ndtr

    if not probability:
        return _End(_NEVER, np.zeros(1), np.zeros(1))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    x, weights = np.append(0, (nodes + 1) * _DEEPEST / 2), np.append(0, weights * _DEEPEST / 2)

    def normal(z: np.ndarray) -> np.ndarray:
        return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    meets = ndtr(-x)
    overshoot = normal(x) - x * meets
    # Where the steps that meet the wall end, if they are not absorbed, and the mean of that place.
    ends, mean = {
        "inelastic": (np.diag(meets), x * meets),
        "elastic": (normal(x[:, np.newaxis] + x) * weights, overshoot),
        "stuck": (np.outer(meets, x == 0), 0.0),
    }[otherwise]
    matrix = np.eye(len(x)) - normal(x[:, np.newaxis] - x) * weights - (1 - probability) * ends
    matrix[:, -1] = meets  # The layer is 0 at the last node, and p·ℓ is the unknown in its place.
    *layer, length = np.linalg.solve(matrix, overshoot + (1 - probability) * mean)
    return _End(length / probability, x, np.append(layer, 0))


class NormalExits:
    """The exits of a walk with independent Gaussian steps.

    Parameters
    ----------
    length, start
        The length of the interval, and the distance of the start from its left end.
    left, right
        The hard rules of the two ends, of which at least one absorbs.
    """

    def __init__(self, length: float, start: float, left: Rule, right: Rule) -> None:
        # Each end has its length ℓ, a shift of its wall, and its boundary layer at the start.
        self._ells, shifts, layers = np.zeros((3, 2))
        for side, (wall, distance) in enumerate(((left, start), (right, length - start))):
            probability = (wall.probability or 1.0) * (wall.rule == "absorbing")
            # This rule applies to the steps that the wall does not absorb, if there are any.
            hard = (wall.otherwise or "stuck") if probability else wall.rule
            end = _solved_end(probability, hard)
            # Particles gather on a stuck wall, as many as if the interval were longer.
            shifts[side] = min(OVERSHOOT * (hard == "stuck"), end.length)
            self._ells[side] = end.length - shifts[side]
            layers[side] = np.interp(distance, end.distances, end.layer)
        self._length = length + shifts.sum()
        start += shifts[0] + layers[0] - layers[1]
        self._from_ends = np.array([start, self._length - start])

    @property
    def shares(self) -> np.ndarray:
        """The shares that leave by the left and the right end."""
        return (self._from_ends + self._ells)[::-1] / (self._length + self._ells.sum())

    @property
    def mean_steps(self) -> float:
        """The mean number of steps until a particle leaves."""
        length, (near, far), (left, right) = self._length, self._from_ends, self._ells
        waiting = length * (left * far + right * near + 2 * left * right)
        return float(near * far + waiting / (length + left + right))

    def yet_to_leave(self, steps: np.ndarray) -> np.ndarray:
        """Return the share that has yet to leave by each end, with the shape (end, step).

        It is a series in the modes cos(kx − θ), where tan θ = 1/(kℓ) at the end from which x counts.
        """
        length, ells, order = self._length, self._ells[:, np.newaxis], np.arange(_TERMS)
        low, high = order * math.pi / length, (order + 1) * math.pi / length
        for _ in range(80):  # bisection of kL = nπ + θ_left + θ_right
            k = (low + high) / 2
            angles = np.arctan2(1, k * ells)
            above = k * length - order * math.pi > angles.sum(axis=0)
            low, high = np.where(above, low, k), np.where(above, k, high)
        norms = length / 2 + np.sin(2 * angles).sum(axis=0) / (4 * k)
        sizes = np.sin(angles) / (k * norms) * np.cos(np.outer(self._from_ends, k) - angles)
        series = sizes @ np.exp(-np.outer(k * k / 2, steps))
        return np.where(steps > 0, series, self.shares[:, np.newaxis])
