"""Pairs of steps n and n + lag within a window, and the little of a path's past that they need.

n runs over the multiples of a stride, a power of two near lag/16. So it is enough to remember, for
each k, the last 16 steps that are odd multiples of 2^k. That serves every lag, also those that only
a longer run will have.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.jit import inlined, jitted, trailing_zeros
from rfbm_hpc.measures.base import Batches, Measure, Plan, Rows, Scene
from rfbm_hpc.measures.timing import Window, window_steps
from rfbm_hpc.schema import MAX_FIXED_STEPS, list_of, whole_number
from rfbm_hpc.stepping.method import State

# Pairs of steps n and n + lag within a window, and the little of a path's past that they need.

MOST_LAGS = 1000
_KEPT = 16


def _lags(value: Any) -> tuple[int, ...]:
    lags = sorted(set(list_of(whole_number, value)))
    if not 1 <= lags[0] <= lags[-1] <= MAX_FIXED_STEPS or len(lags) > MOST_LAGS:
        raise ValueError(f"must be at most {MOST_LAGS} numbers of steps, each from 1 to 2^40")
    return tuple(lags)


def stride_shifts(lags: np.ndarray) -> np.ndarray:
    """The strides are 2 to these powers."""
    return np.array([max((lag // _KEPT).bit_length() - 1, 0) for lag in lags.tolist()], np.int64)


class Lags(NamedTuple):
    lags: np.ndarray
    shifts: np.ndarray
    first: int  # step of the window
    last: int


@inlined
def pairs_ending(lags: Lags, which: Any, after: int, last: int) -> tuple[Any, Any]:
    """The range of n/stride for which after < n + lag ≤ last. It may run backwards."""
    lag, shift = lags.lags[which], lags.shifts[which]
    low = np.maximum(after + 1 - lag, lags.first)
    return -(-low >> shift), ((last - lag) >> shift) + 1


class Walk(NamedTuple):
    """One axis of one particle."""

    past: np.ndarray  # level × slot × (a position, and the step that led to it)
    path: np.ndarray  # of the steps after `step`
    step: int
    first: int  # step of the window; the move that led to it counts as 0


@inlined
def _slot(n: int) -> tuple[int, int]:
    level = trailing_zeros(n) + 1 if n else 0
    return level, (n >> level) & (_KEPT - 1)


@inlined
def position_at(walk: Walk, n: int) -> float:
    if n > walk.step:
        return float(walk.path[np.uint64(n - walk.step - 1)])
    level, slot = _slot(n)
    return float(walk.past[level, slot, 0])


@inlined
def move_to(walk: Walk, n: int) -> float:
    if n > walk.step:
        return position_at(walk, n) - position_at(walk, n - 1) if n > walk.first else 0.0
    level, slot = _slot(n)
    return float(walk.past[level, slot, 1])


@jitted
def remember(walk: Walk, last: int) -> None:
    """Take in the path up to a step."""
    low = max(walk.step + 1, walk.first)
    if low > last:
        return
    first_move = move_to(walk, low)  # it needs a slot that may be overwritten below
    if low == 0:
        walk.past[0, 0, 0] = walk.path[0]
    for level in range(1, len(walk.past)):
        half = 1 << (level - 1)
        newest = (last - half) >> level
        for index in range(max(-((half - low) >> level), newest + 1 - _KEPT), newest + 1):
            n, kept = (index << level) + half, walk.past[level, index & (_KEPT - 1)]
            at = np.uint64(n - walk.step - 1)
            kept[0] = walk.path[at]
            kept[1] = first_move if n == low else walk.path[at] - walk.path[at - np.uint64(1)]


@dataclass
class LagPlan(Plan):
    lags: Lags

    @property
    def has_step_axis(self) -> bool:
        return False

    @property
    def split_dims(self) -> tuple[str, ...]:
        return ("step", "lag")

    @property
    def pairs(self) -> np.ndarray:
        """At each lag, of a particle that is never absorbed."""
        low, high = pairs_ending(self.lags, slice(None), -1, self.lags.last)
        return np.asarray(high - low)

    def new_past(self, particles: int, axes: int) -> State:
        return {"past": np.zeros((particles, axes, self.lags.last.bit_length() + 1, _KEPT, 2))}

    def scales(self) -> dict[str, np.ndarray]:
        return {"lag": self.lags.lags}

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {"stride": (("lag",), 1 << self.lags.shifts)}

    def attributes(self) -> dict[str, Any]:
        return {"window": [max(self.lags.first - 1, 0), self.lags.last]}


class OverLags(Measure):
    lags: Annotated[tuple[int, ...], BeforeValidator(_lags)] | None = None
    window: Window = ("0%", "100%")
    batches: Batches | None = None

    def plan_parts(self, scene: Scene, factor: int) -> tuple[Rows, int, tuple[float, ...], Lags]:
        """The fields of a LagPlan. The default lags are the powers of `factor` that have a pair."""
        if scene.adaptive:
            raise BadKeyError(
                "kind", "needs pairs of steps all along the walk; remove it, or remove [adaptive]"
            )
        start, last = window_steps(self.window, scene.steps)
        first = start + 1 if start else 0
        asked = np.array(self.lags or [n for k in range(41) if (n := factor**k) <= MAX_FIXED_STEPS])
        low, high = pairs_ending(Lags(asked, stride_shifts(asked), first, 0), slice(None), -1, last)
        if high[0] <= low[0] or (self.lags and (high <= low).any()):
            raise BadKeyError(
                "lags",
                f"steps {first} to {last} hold no pair at lag {asked[high <= low][0]}; use "
                f"shorter lags, or a longer window",
            )
        lags = Lags(asked[high > low], stride_shifts(asked[high > low]), first, last)
        rows = Rows(np.array([first - 1]), np.array([last]))
        return rows, self.batches or scene.batches, scene.domain.origin, lags


# What Gaussian, untempered FBM gives without walls or forces, along one axis and with σ = 1.

_SUMMED = 512  # terms; the rest of a series is integrated


def is_plain(scene: Scene) -> bool:
    noise = scene.noise
    return noise.distribution == "gaussian" and not (noise.tempering or scene.dynamics)


def correlation(alpha: float, apart: np.ndarray) -> np.ndarray:
    """Of two moves over the same lag that begin this many lags apart."""
    near, far = np.minimum(apart, 1e3), np.maximum(apart, 1e3)  # far off, the closed form cancels
    closed = ((near + 1) ** alpha - 2 * near**alpha + np.abs(near - 1) ** alpha) / 2
    return np.where(apart < 1e3, closed, alpha * (alpha - 1) / 2 * far ** (alpha - 2))


def ergodicity_breaking(alpha: float, lag: int, stride: int, pairs: int) -> float:
    """Twice the mean squared correlation of the moves, by Isserlis' theorem."""

    def terms(k: np.ndarray) -> np.ndarray:
        return (1 - k / pairs) * correlation(alpha, k * stride / lag) ** 2

    total = terms(np.arange(1.0, min(pairs, _SUMMED))).sum()
    if pairs > _SUMMED:
        k = np.geomspace(_SUMMED - 0.5, pairs - 0.5, _SUMMED)
        total += np.trapezoid(terms(k) * k, np.log(k))
    return float(2 * (1 + 2 * total) / pairs)


def normal_density(edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The mean in each bin, for each standard deviation."""
    scaled = edges / widths[:, None]
    tail = np.vectorize(math.erfc)(np.abs(scaled) / math.sqrt(2)) / 2
    return (np.diff(scaled > 0, axis=1) - np.diff(np.where(scaled > 0, tail, -tail))) / np.diff(
        edges
    )
