"""What the measurements against the lag share: pairs of steps, and a path's remembered past.

A lag takes the pairs of steps n and n + lag in the window for which n is a multiple of its stride,
a power of two near lag/16. So a particle need not keep its whole path. For each level k it keeps the
last 16 steps that are odd multiples of 2^k. These serve every lag, including those that only a
longer run will have.

The exact values of a free walk are here too. They hold for Gaussian, untempered FBM on one axis with
σ = 1, and are stored beside the estimates as the datasets `NAME_free`.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.jit import inlined, jitted, trailing_zeros
from rfbm_hpc.measures.base import Batches, Measure, Scene
from rfbm_hpc.measures.plan import Datasets, Field, Layout, Plan, Rows
from rfbm_hpc.measures.timing import Window, window_steps
from rfbm_hpc.schema import MAX_FIXED_STEPS, list_of, whole_number
from rfbm_hpc.stepping.method import State

MOST_LAGS = 1000
_KEPT = 16  # the positions that are remembered on each level
_SUMMED = 512  # So many terms of a series are summed, and the rest is integrated.


def _lags(value: Any) -> tuple[int, ...]:
    lags = sorted(set(list_of(whole_number, value)))
    if not 1 <= lags[0] <= lags[-1] <= MAX_FIXED_STEPS or len(lags) > MOST_LAGS:
        raise ValueError(f"must be at most {MOST_LAGS} numbers of steps, each from 1 to 2^40")
    return tuple(lags)


def stride_shifts(lags: np.ndarray) -> np.ndarray:
    """Return log₂ of each lag's stride."""
    return np.array([max((lag // _KEPT).bit_length() - 1, 0) for lag in lags.tolist()], np.int64)


class Lags(NamedTuple):
    """The lags of a measurement and its window, for the kernels."""

    lags: np.ndarray
    shifts: np.ndarray  # The stride of each lag is 2 to this power.
    first: int  # the first step of the window
    last: int  # the last step of the window


@inlined
def pairs_ending(lags: Lags, which: Any, after: int, last: int) -> tuple[Any, Any]:
    """Return the range of n/stride for the pairs of lag number `which` with after < n + lag ≤ last.

    If there are none, the second number may be below the first.
    """
    lag, shift = lags.lags[which], lags.shifts[which]
    low = np.maximum(after + 1 - lag, lags.first)
    return -(-low >> shift), ((last - lag) >> shift) + 1


class History(NamedTuple):
    """One axis of one particle's path: what is remembered of its past, and the present buffer."""

    past: np.ndarray  # (level, slot, 2): an earlier position, and the move that led to it
    path: np.ndarray  # the positions after `step`
    step: int
    first: int  # the window's first step. The move that led to it counts as 0.


@inlined
def _slot(n: int) -> tuple[int, int]:
    """Return the level and the slot in which step n is remembered."""
    level = trailing_zeros(n) + 1 if n else 0
    return level, (n >> level) & (_KEPT - 1)


@inlined
def position_at(history: History, n: int) -> float:
    """Return x_n, from the buffer or from the remembered past."""
    if n > history.step:
        return float(history.path[np.uint64(n - history.step - 1)])
    level, slot = _slot(n)
    return float(history.past[level, slot, 0])


@inlined
def move_to(history: History, n: int) -> float:
    """Return x_n − x_(n−1), from the buffer or from the remembered past."""
    if n > history.step:
        return position_at(history, n) - position_at(history, n - 1) if n > history.first else 0.0
    level, slot = _slot(n)
    return float(history.past[level, slot, 1])


@jitted
def remember(history: History, last: int) -> None:
    """Copy what later pairs will need from the buffer, up to step `last`, into the past."""
    low = max(history.step + 1, history.first)
    if low > last:
        return
    first_move = move_to(history, low)  # This needs a slot that may be overwritten below.
    if low == 0:
        history.past[0, 0, 0] = history.path[0]
    for level in range(1, len(history.past)):
        half = 1 << (level - 1)
        newest = (last - half) >> level
        for index in range(max(-((half - low) >> level), newest + 1 - _KEPT), newest + 1):
            n, kept = (index << level) + half, history.past[level, index & (_KEPT - 1)]
            at = np.uint64(n - history.step - 1)
            kept[0] = history.path[at]
            kept[1] = first_move if n == low else history.path[at] - history.path[at - np.uint64(1)]


@dataclass
class LagPlan(Plan):
    """A plan with one window, whose datasets are by lag."""

    lags: Lags

    @property
    def pairs(self) -> np.ndarray:
        """The number of pairs at each lag for a particle that is never absorbed."""
        low, high = pairs_ending(self.lags, slice(None), -1, self.lags.last)
        return np.asarray(high - low)

    def new_past(self, particles: int, axes: int) -> State:
        """Return the zeroed `History.past` of each particle and axis."""
        return {"past": np.zeros((particles, axes, self.lags.last.bit_length() + 1, _KEPT, 2))}

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        return {**super().small_datasets(samples), "stride": (("lag",), 1 << self.lags.shifts)}

    def _layout(
        self, dims: dict[str, int], fields: dict[str, Field], sums_name: str, **scales: np.ndarray
    ) -> Layout:
        """Return a layout with these cells and fields, and with what all plans by lag share."""
        return Layout(
            dims,
            fields,
            sums_name,
            scales={"lag": self.lags.lags, **scales},
            attributes={"window": [max(self.lags.first - 1, 0), self.lags.last]},
            has_step_axis=False,
            split_dim="lag",
        )


class OverLags(Measure):
    """The keys that the measurements against the lag share."""

    lags: Annotated[tuple[int, ...], BeforeValidator(_lags)] | None = None
    """Up to 1000 lags, in steps. By default they are the powers of 2 that fit the window, or the
    powers of 64 for `displacements`.
    """
    window: Window = ("0%", "100%")
    """[a, b] uses the positions after the steps n with a < n ≤ b, and with a = 0 the start too. Give
    step numbers, or shares of the run.
    """
    batches: Batches | None = None
    """The number of independent groups of particles that give the errors. By default it is
    `run.batches`.
    """

    def plan_parts(self, scene: Scene, factor: int) -> tuple[Rows, int, tuple[float, ...], Lags]:
        """Return the fields of a `LagPlan`. The default lags are the powers of `factor` that fit."""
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


def is_plain(scene: Scene) -> bool:
    """Return whether the run's noise is the one that these formulas describe."""
    noise = scene.noise
    return noise.distribution == "gaussian" and not (noise.tempering or scene.system.has_own_rule)


def correlation(alpha: float, apart: np.ndarray) -> np.ndarray:
    """Return the correlation of two moves over the same lag that begin `apart` lags apart."""
    near, far = np.minimum(apart, 1e3), np.maximum(apart, 1e3)  # The closed form cancels far off.
    closed = ((near + 1) ** alpha - 2 * near**alpha + np.abs(near - 1) ** alpha) / 2
    return np.where(apart < 1e3, closed, alpha * (alpha - 1) / 2 * far ** (alpha - 2))


def ergodicity_breaking(alpha: float, lag: int, stride: int, pairs: int) -> float:
    """Return ⟨δ⁴⟩/⟨δ²⟩² − 1 for a time average δ² over this many pairs, `stride` steps apart.

    By Isserlis' theorem it is twice the mean squared correlation between the moves.
    """

    def terms(k: np.ndarray) -> np.ndarray:
        return (1 - k / pairs) * correlation(alpha, k * stride / lag) ** 2

    total = terms(np.arange(1.0, min(pairs, _SUMMED))).sum()
    if pairs > _SUMMED:
        k = np.geomspace(_SUMMED - 0.5, pairs - 0.5, _SUMMED)
        total += np.trapezoid(terms(k) * k, np.log(k))
    return float(2 * (1 + 2 * total) / pairs)


def normal_density(edges: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return a centred Gaussian's mean density in each bin, with a row for each of `widths`."""
    scaled = edges / widths[:, None]
    tail = np.vectorize(math.erfc)(np.abs(scaled) / math.sqrt(2)) / 2
    return (np.diff(scaled > 0, axis=1) - np.diff(np.where(scaled > 0, tail, -tail))) / np.diff(
        edges
    )
