"""Each particle's time-averaged mean square δ², its scatter, and the correlation of steps.

A particle's sums are doubles. Each gets its terms in the order of the steps, so its bits do not
depend on where the walk is cut. They join the exact sums over particles when the window ends.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import inlined, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.measures.base import Field, Plan, Scene, Segment, Slab, View
from rfbm_hpc.measures.lags import (
    LagPlan,
    Lags,
    OverLags,
    Walk,
    correlation,
    ergodicity_breaking,
    is_plain,
    move_to,
    pairs_ending,
    position_at,
    remember,
)
from rfbm_hpc.measures.sums import TERMS, WIDTH, add_term, mean_of, totals
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.stepping.method import Paths, State

U64 = np.uint64
_LANES = 8  # at stride 1, pair n goes to sum n mod 8: squares first, then products of steps
_AT_ONCE = 4 * _LANES
_SQUARE, _FOURTH, _PRODUCT = range(3)
_ESTIMATES = {
    "square": r"time-averaged mean square $\langle \delta^2 \rangle$",
    "ergodicity_breaking": "ergodicity breaking",
    "step_correlation": "step correlation, per axis",
}


@traced
def _add_block(sums: Memory, path: Memory, early: Scalar, late: Scalar) -> None:
    """Consecutive pairs, the first of which is path[early + 1] and path[late + 1]."""
    squares, products = sums.load(0, _LANES), sums.load(_LANES, _LANES)
    for at in range(0, _AT_ONCE, _LANES):
        a, b, c, d = (path.load(end + (at + k), _LANES) for end in (early, late) for k in (0, 1))
        squares += (d - b) * (d - b)
        products += (b - a) * (d - c)
    sums.store(0, squares)
    sums.store(_LANES, products)


@inlined
def _add_singly(sums: np.ndarray, walk: Walk, lag: int, shift: int, low: int, high: int) -> None:
    for index in range(low, high):
        n, lane = index << shift, 0 if shift else index % _LANES
        away = position_at(walk, n + lag) - position_at(walk, n)
        sums[0, lane] += away * away
        sums[1, lane] += move_to(walk, n) * move_to(walk, n + lag)


@jitted
def _add_pairs(sums: np.ndarray, walk: Walk, lag: int, shift: int, low: int, high: int) -> None:
    # From this pair on, both ends and the steps to them are in the path.
    index = (max(walk.step + 1, walk.first) >> shift) + 1
    index = max(index, low) if shift else -(-max(index, low) // _LANES) * _LANES
    _add_singly(sums, walk, lag, shift, low, min(index, high))
    path, at = walk.path, U64((index << shift) - walk.step - 2)
    if shift:
        square, product, one = sums[0, 0], sums[1, 0], U64(1)
        for _ in range(index, high):
            late = at + U64(lag)
            away = path[late + one] - path[at + one]
            square += away * away
            product += (path[at + one] - path[at]) * (path[late + one] - path[late])
            at += U64(1 << shift)
        sums[0, 0], sums[1, 0] = square, product
        return
    while index + _AT_ONCE <= high:
        _add_block(sums, path, at, at + U64(lag))
        index, at = index + _AT_ONCE, at + U64(_AT_ONCE)
    _add_singly(sums, walk, lag, shift, index, high)


@jitted
def _conclude(lags: Lags, unit: float, sums: np.ndarray, last: int, cells: np.ndarray) -> None:
    """Add the averages of a particle that was there up to step `last`."""
    for which in range(len(lags.lags)):
        low, high = pairs_ending(lags, which, -1, last)
        square, product, axes = 0.0, 0.0, sums.shape[1]
        for axis in range(axes):
            for lane in range(_LANES):
                square += sums[which, axis, 0, lane] / unit
                product += sums[which, axis, 1, lane] / unit
        if high > low:
            add_term(cells[which, _SQUARE], square / (high - low))
            add_term(cells[which, _FOURTH], (square / (high - low)) ** 2)
        low += low << lags.shifts[which] == lags.first  # no step of the window leads there
        if high > low:
            add_term(cells[which, _PRODUCT], product / ((high - low) * axes))


@kernel
def _add_time_averages(
    lags: Lags,
    unit: float,
    cells: np.ndarray,
    past: np.ndarray,
    sums: np.ndarray,
    seen: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    step = segment.step
    for row in range(segment.first_row, segment.stop_row):
        if step < lags.first:  # a run that was made longer may have had an earlier window
            sums[row], seen[row] = 0.0, 0
        if paths.alive[row] > 0:
            last = seen[row] = min(step + paths.alive[row], lags.last)
            for axis in range(past.shape[1]):
                walk = Walk(past[row, axis], paths.path[row, axis], step, lags.first)
                for which, lag in enumerate(lags.lags):
                    low, high = pairs_ending(lags, which, step, last)
                    if high > low:
                        _add_pairs(sums[row, which, axis], walk, lag, lags.shifts[which], low, high)
                remember(walk, last)
        if step + segment.steps >= lags.last:
            batch = (segment.particle + row) % len(cells)
            _conclude(lags, unit, sums[row], seen[row], cells[batch, 0])
            samples[batch, 0] += 1


def _breaking(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """⟨δ⁴⟩/⟨δ²⟩² − 1, and its error from leaving out each batch in turn."""
    squares, fourths = (totals(cells[..., part, :]) for part in (_SQUARE, _FOURTH))
    parts = np.stack([cells[..., _SQUARE, TERMS], squares, fourths], axis=1)
    whole, used = sum(parts[1:], parts[0]), np.count_nonzero(parts[:, 0], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        value, *others = (n * b / a**2 - 1 for n, a, b in (whole, *(whole - parts)))
        shifts = [other - value for other in others]  # 0 for an empty batch
        scatter = sum(shift**2 for shift in shifts) - sum(shifts) ** 2 / used
        error = np.sqrt(scatter * (used - 1) / used)
    return np.where(whole[0] > 1, value, np.nan), np.where(used > 2, error, np.nan)


@dataclass
class TimeAveragePlan(LagPlan):
    noise: NoiseTable
    plain: bool  # so the free walk's values are known
    sums_name = "batch_digits"
    concludes = True

    @property
    def cell_dims(self) -> dict[str, int]:
        return {"lag": len(self.lags.lags), "quantity": 3, "digit": WIDTH}

    def new_state(self, particles: int) -> State:
        axes = len(self.zero_point)
        return {
            **self.new_past(particles, axes),
            "sums": np.zeros((particles, len(self.lags.lags), axes, 2, _LANES)),
            "seen": np.zeros(particles, np.int64),
        }

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return _add_time_averages, self.lags, self.noise.step_size**2, cells

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        if not self.plain:
            return super().labels()
        alpha, unit, lags = self.noise.alpha, self.noise.step_size**2, self.lags.lags
        breaking = np.vectorize(ergodicity_breaking)(alpha, lags, 1 << self.lags.shifts, self.pairs)
        return {
            **super().labels(),
            "square_free": (("lag",), len(self.zero_point) * unit * lags**alpha),
            "ergodicity_breaking_free": (("lag",), breaking / len(self.zero_point)),
            "step_correlation_free": (("lag",), unit * correlation(alpha, lags)),
        }

    def fields(self) -> dict[str, Field]:
        by_lag = ("step", "lag")
        return {
            self.sums_name: Field(tuple(self.dims), np.int64),
            "particles": Field(by_lag, np.int64),
            **{name + part: Field(by_lag) for name in _ESTIMATES for part in ("", "_error")},
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        values = {
            self.sums_name: sums,
            "particles": sums[..., _SQUARE, TERMS].sum(axis=0),
        }
        for name, part in (("square", _SQUARE), ("step_correlation", _PRODUCT)):
            scaled = np.multiply(mean_of(sums[..., part, :]), self.noise.step_size**2)
            values[name], values[f"{name}_error"] = scaled
        values["ergodicity_breaking"], values["ergodicity_breaking_error"] = _breaking(sums)
        return values


class TimeAverage(OverLags):
    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        return TimeAveragePlan(*self.plan_parts(scene, factor=2), scene.noise, is_plain(scene))

    def view(self, domain: Domain) -> View:
        return View(quantities=_ESTIMATES, words=r"lag $\Delta$  [steps]")
