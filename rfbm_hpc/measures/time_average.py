"""Each particle's time-averaged mean square δ², its scatter, and the correlation of steps.

A particle keeps its own sums, as doubles. Their terms are added in the order of the steps, so their
bits do not depend on where the walk is cut into segments. When the window ends, the particle's
averages join the exact sums over all particles.
"""

from dataclasses import dataclass, replace

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import U64, inlined, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Memory, Scalar
from rfbm_hpc.measures.base import Scene, View
from rfbm_hpc.measures.lags import (
    History,
    LagPlan,
    Lags,
    OverLags,
    correlation,
    ergodicity_breaking,
    is_plain,
    move_to,
    pairs_ending,
    position_at,
    remember,
)
from rfbm_hpc.measures.plan import Adder, Datasets, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import TERMS, WIDTH, add_term, mean_of, totals
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.stepping.method import Paths, State

# At stride 1, pair n is added to partial sum n mod 8, so that eight pairs fit one vector.
_LANES = 8
_AT_ONCE = 4 * _LANES
_SQUARE, _FOURTH, _PRODUCT = range(3)  # the sums of δ², of δ⁴ and of the products of two steps
_ESTIMATES = {
    "square": r"time-averaged mean square $\langle \delta^2 \rangle$",
    "ergodicity_breaking": "ergodicity breaking",
    "step_correlation": "step correlation, per axis",
}


@traced
def _add_block(sums: Memory, path: Memory, early: Scalar, late: Scalar) -> None:
    """Add `_AT_ONCE` consecutive pairs, beginning with path[early + 1] and path[late + 1]."""
    squares, products = sums.load(0, _LANES), sums.load(_LANES, _LANES)
    for at in range(0, _AT_ONCE, _LANES):
        a, b, c, d = (path.load(end + (at + k), _LANES) for end in (early, late) for k in (0, 1))
        squares += (d - b) * (d - b)
        products += (b - a) * (d - c)
    sums.store(0, squares)
    sums.store(_LANES, products)


@inlined
def _add_singly(
    sums: np.ndarray, history: History, lag: int, shift: int, low: int, high: int
) -> None:
    """Add pairs as `_add_pairs` does, but one by one, so that they may reach into the past."""
    for index in range(low, high):
        n, lane = index << shift, 0 if shift else index % _LANES
        away = position_at(history, n + lag) - position_at(history, n)
        sums[0, lane] += away * away
        sums[1, lane] += move_to(history, n) * move_to(history, n + lag)


@jitted
def _add_pairs(
    sums: np.ndarray, history: History, lag: int, shift: int, low: int, high: int
) -> None:
    """Add the pairs n = index·stride for low ≤ index < high to a particle's sums.

    sums[0] += (x_(n+lag) − x_n)², and sums[1] += (x_n − x_(n−1))·(x_(n+lag) − x_(n+lag−1)).
    """
    # From this pair on, both ends and the steps to them are in the path.
    index = (max(history.step + 1, history.first) >> shift) + 1
    index = max(index, low) if shift else -(-max(index, low) // _LANES) * _LANES
    _add_singly(sums, history, lag, shift, low, min(index, high))
    path, at = history.path, U64((index << shift) - history.step - 2)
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
    _add_singly(sums, history, lag, shift, index, high)


@jitted
def _conclude(lags: Lags, unit: float, sums: np.ndarray, last: int, cells: np.ndarray) -> None:
    """Add to the cells the time averages of a particle that was there up to step `last`."""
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
        # No move in the window leads to its first step, so a pair that begins there has no product.
        low += low << lags.shifts[which] == lags.first
        if high > low:
            add_term(cells[which, _PRODUCT], product / ((high - low) * axes))


@kernel
def _add_time_averages(
    lags: Lags,
    unit: float,
    cells: np.ndarray,
    samples: np.ndarray,
    past: np.ndarray,
    sums: np.ndarray,
    seen: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """δ²(lag) = the mean of |x_(n+lag) − x_n|² over a particle's pairs, in units of `unit` = σ².

    `past`, `sums` and `seen`, the last step with a sample, are the particles' state.
    """
    step = segment.step
    for row in range(segment.first_row, segment.stop_row):
        if step < lags.first:  # A run that was made longer may have had an earlier window.
            sums[row], seen[row] = 0.0, 0
        if paths.alive[row] > 0:
            last = seen[row] = min(step + paths.alive[row], lags.last)
            for axis in range(past.shape[1]):
                history = History(past[row, axis], paths.path[row, axis], step, lags.first)
                for which, lag in enumerate(lags.lags):
                    low, high = pairs_ending(lags, which, step, last)
                    if high > low:
                        _add_pairs(
                            sums[row, which, axis], history, lag, lags.shifts[which], low, high
                        )
                remember(history, last)
        if step + segment.steps >= lags.last:
            batch = batch_of(segment, row, len(cells))
            _conclude(lags, unit, sums[row], seen[row], cells[batch, 0])
            samples[batch, 0] += 1


def _breaking(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ⟨δ⁴⟩/⟨δ²⟩² − 1 and its jackknife error, from leaving out each batch in turn."""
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
    plain: bool  # The noise is plain FBM, so the values of a free walk are known.

    @property
    def layout(self) -> Layout:
        dims, by_lag = self._dims(lag=len(self.lags.lags), quantity=3, digit=WIDTH), ("step", "lag")
        fields = {
            "batch_digits": Field(tuple(dims), np.int64),
            "particles": Field(by_lag, np.int64),
            **{name + part: Field(by_lag) for name in _ESTIMATES for part in ("", "_error")},
        }
        return replace(self._layout(dims, fields, "batch_digits"), concludes=True)

    def new_state(self, particles: int) -> State:
        axes = len(self.zero_point)
        return {
            **self.new_past(particles, axes),
            "sums": np.zeros((particles, len(self.lags.lags), axes, 2, _LANES)),
            "seen": np.zeros(particles, np.int64),
        }

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        arguments = self.lags, self.noise.step_size**2, cells, samples
        return [Adder(_add_time_averages, arguments, self.rows)]

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        datasets = super().small_datasets(samples)
        if not self.plain:
            return datasets
        alpha, unit, lags = self.noise.alpha, self.noise.step_size**2, self.lags.lags
        breaking = np.vectorize(ergodicity_breaking)(alpha, lags, 1 << self.lags.shifts, self.pairs)
        return {
            **datasets,
            "square_free": (("lag",), len(self.zero_point) * unit * lags**alpha),
            "ergodicity_breaking_free": (("lag",), breaking / len(self.zero_point)),
            "step_correlation_free": (("lag",), unit * correlation(alpha, lags)),
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        values = {
            "batch_digits": sums,
            "particles": sums[..., _SQUARE, TERMS].sum(axis=0),
        }
        for name, part in (("square", _SQUARE), ("step_correlation", _PRODUCT)):
            scaled = np.multiply(mean_of(sums[..., part, :]), self.noise.step_size**2)
            values[name], values[f"{name}_error"] = scaled
        values["ergodicity_breaking"], values["ergodicity_breaking_error"] = _breaking(sums)
        return values


class TimeAverage(OverLags):
    """The time-averaged mean square, ergodicity breaking and step correlation, against the lag."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        return TimeAveragePlan(*self.plan_parts(scene, factor=2), scene.noise, is_plain(scene))

    def view(self, domain: Domain) -> View:
        return View(quantities=_ESTIMATES, words=r"lag $\Delta$  [steps]")
