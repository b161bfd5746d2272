"""The density of x_(n+lag) − x_n along one axis, over all pairs of all particles."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import U64, inlined, jitted, kernel
from rfbm_hpc.measures.base import Scene, View
from rfbm_hpc.measures.bin_search import BinTable, bin_table, find_bin
from rfbm_hpc.measures.bins import BinKeys, centres_of, lengths, remark_on_outside, spaced_edges
from rfbm_hpc.measures.lags import (
    History,
    LagPlan,
    Lags,
    OverLags,
    is_plain,
    normal_density,
    pairs_ending,
    position_at,
    remember,
)
from rfbm_hpc.measures.plan import Adder, Datasets, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES, axis_number
from rfbm_hpc.stepping.method import Paths, State

_ONE = np.uint32(1)
_DROPPED_BITS = U64(46)  # Dropping so many bits of a double leaves 64 steps in each octave.
_MOST_EDGES = 4  # With more edges in one such step, the ordinary search is used.
_DEVIATIONS = 6  # The default range spans so many standard deviations of a free walk.
_LINEAR_UP_TO = 100  # Bins are linear if the longest lag is at most so many times the shortest.


class CellTable(NamedTuple):
    """The bins, with a first cell for the values below them and a last for those above.

    The leading bits of a double (its sign, its exponent and six more) index a table of first guesses.
    The true cell is the guess or one of the next few, on either side of 0 and at any scale.
    """

    upper: np.ndarray  # the upper edge of each cell
    by_bits: np.ndarray  # the first guess, by leading bits; empty if the bins are too narrow for it
    table: BinTable


def _cell_table(edges: np.ndarray) -> CellTable:
    upper = np.append(edges[:-1], [np.nextafter(edges[-1], np.inf), np.inf])
    if np.unique(edges.view(U64) >> _DROPPED_BITS, return_counts=True)[1].max() > _MOST_EDGES:
        return CellTable(upper, np.empty(0, np.uint32), bin_table(edges))
    leading = np.arange(2**64 >> int(_DROPPED_BITS), dtype=U64) << _DROPPED_BITS
    with np.errstate(invalid="ignore"):
        lowest = np.minimum(
            leading.view(float), (leading | (1 << int(_DROPPED_BITS)) - 1).view(float)
        )
    by_bits = upper[:-1].searchsorted(lowest, "right").astype(np.uint32)
    return CellTable(upper, by_bits, bin_table(edges[[0, -1]]))


@inlined
def _cell_by_bits(cells: CellTable, value: float) -> np.uint64:
    found = U64(cells.by_bits[np.float64(value).view(U64) >> _DROPPED_BITS])
    found += U64(value >= cells.upper[found])  # A branch here would often be mispredicted.
    while value >= cells.upper[found]:
        found += U64(1)
    return found


@inlined
def _cell_of(cells: CellTable, value: float) -> np.uint64:
    if cells.by_bits.size:
        return _cell_by_bits(cells, value)
    return U64(
        len(cells.upper) - 1 if value >= cells.upper[-2] else find_bin(cells.table, value) + 1
    )


@jitted
def _count_pairs(
    counts: np.ndarray,
    bins: CellTable,
    history: History,
    lag: int,
    shift: int,
    low: int,
    high: int,
) -> None:
    """counts[cell of x_(n+lag) − x_n] += 1 for n = index·2^shift with low ≤ index < high."""
    # From this pair on, both ends are in the buffer.
    within = min(max((history.step >> shift) + 1, low), high)
    within = within if bins.by_bits.size else high
    for index in range(low, within):
        away = position_at(history, (index << shift) + lag) - position_at(history, index << shift)
        counts[_cell_of(bins, away)] += _ONE
    # Each pair is added three iterations late, for the reason given in `counting._count_stretch`.
    at, oldest, older, old = U64((within << shift) - history.step - 1), U64(0), U64(0), U64(0)
    for _ in range(within, high):
        found = _cell_by_bits(bins, history.path[at + U64(lag)] - history.path[at])
        counts[oldest] += _ONE
        oldest, older, old, at = older, old, found, at + U64(1 << shift)
    for found in (oldest, older, old):
        counts[found] += _ONE
    counts[0] -= np.uint32(3)  # The three delayed cells began as cell 0, which no pair had.


@kernel
def _count_displacements(
    lags: Lags,
    axis: int,
    bins: CellTable,
    cells: np.ndarray,
    samples: np.ndarray,
    past: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, 0, lag, cell of x_(n+lag) − x_n] += 1 for each pair that ends in the segment."""
    for row in range(segment.first_row, segment.stop_row):
        batch, last = batch_of(segment, row, len(cells)), segment.step + paths.alive[row]
        history = History(past[row, 0], paths.path[row, axis], segment.step, lags.first)
        for which, lag in enumerate(lags.lags):
            low, high = pairs_ending(lags, which, segment.step, min(last, lags.last))
            if high > low:
                counts, shift = cells[batch, 0, which], lags.shifts[which]
                _count_pairs(counts, bins, history, lag, shift, low, high)
                samples[batch, 0] += high - low
        remember(history, min(last, lags.last))


@dataclass
class DisplacementsPlan(LagPlan):
    axis: int
    edges: np.ndarray
    noise: NoiseTable
    plain: bool  # The noise is plain FBM, so the values of a free walk are known.

    @property
    def layout(self) -> Layout:
        dims = self._dims(lag=len(self.lags.lags), cell=len(self.edges) + 1)
        by_lag, by_bin = ("step", "lag"), ("step", "lag", "displacement")
        estimates = ("probability", "probability_error", "density", "density_error")
        fields = {
            "batch_cells": Field(tuple(dims), np.int64),
            "pairs": Field(by_lag, np.int64),
            "counts": Field(by_bin, np.int64),
            **dict.fromkeys(estimates, Field(by_bin)),
            **dict.fromkeys(("outside", "outside_error"), Field(by_lag)),
        }
        centres = centres_of(self.edges)
        layout = self._layout(dims, fields, "batch_cells", displacement=centres, edges=self.edges)
        return replace(layout, counts_events=True)

    def new_state(self, particles: int) -> State:
        return self.new_past(particles, axes=1)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        arguments = self.lags, self.axis, _cell_table(self.edges), cells, samples
        return [Adder(_count_displacements, arguments, self.rows)]

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        datasets = super().small_datasets(samples)
        if not self.plain:
            return datasets
        widths = self.noise.step_size * self.lags.lags ** (self.noise.alpha / 2)
        free = normal_density(self.edges, widths)
        return {**datasets, "density_free": (("lag", "displacement"), free)}

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        counts, pairs = sums[..., 1:-1], sums.sum(axis=-1)
        probability, error = ratio(counts, pairs)
        outside, outside_error = ratio(sums[..., 0] + sums[..., -1], pairs)
        return {
            "batch_cells": sums,
            "pairs": pairs.sum(axis=0),
            "counts": counts.sum(axis=0),
            "probability": probability,
            "probability_error": error,
            "density": probability / np.diff(self.edges),
            "density_error": error / np.diff(self.edges),
            "outside": outside,
            "outside_error": outside_error,
        }


class Displacements(OverLags, BinKeys):
    """The density of x_(n+lag) − x_n along one axis, for each lag."""

    axis: Annotated[int, BeforeValidator(axis_number)] = 0
    """The axis along which the displacements are taken, by name or by its number from 0."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        if self.axis >= scene.domain.ndim:
            raise BadKeyError(
                "axis", f"must be one of {', '.join(AXIS_NAMES[: scene.domain.ndim])}"
            )
        parts = self.plan_parts(scene, factor=64)
        plan = DisplacementsPlan(
            *parts, self.axis, self._edges(scene), scene.noise, is_plain(scene)
        )
        if int(plan.pairs.sum()) * scene.particles >= 2**63:
            raise BadKeyError("window", "has more pairs than can be counted (2^63); shorten it")
        return plan

    def _edges(self, scene: Scene) -> np.ndarray:
        """Return the edges, which do not depend on the run's length. Log bins are mirrored about 0."""
        if self.edges is not None:
            return np.array(self.edges)
        narrow = (
            self.lags
            and not scene.system.has_own_rule
            and self.lags[-1] <= _LINEAR_UP_TO * self.lags[0]
        )
        spacing = self.spacing or ("linear" if self.range or narrow else "log")
        if self.range is not None:
            low, high = lengths("range", self.range, scene.domain.size)
        elif math.isinf(high := self._reach(scene)) and spacing == "linear":
            raise BadKeyError(
                "range", "is needed for linear bins, as nothing else bounds the displacements"
            )
        else:
            high = min(high, 1e12 * scene.sigma)
            low = -high if spacing == "linear" else min(scene.sigma / 10, high / 100)
        edges = spaced_edges(low, high, self.bins, spacing)
        return np.append(-edges[:0:-1], edges[1:]) if spacing == "log" else edges

    def _reach(self, scene: Scene) -> float:
        """Return how large a displacement is expected to get, or infinity if nothing bounds it."""
        noise, width = scene.noise, float(np.ptp(scene.domain.unwrapped_bounds[self.axis]))
        lag = self.lags[-1] if self.lags and not scene.system.has_own_rule else math.inf
        alpha = noise.alpha if is_plain(scene) else max(noise.alpha, 1)
        speed = abs((scene.force.drift or scene.domain.origin)[self.axis]) * noise.dt
        free = _DEVIATIONS * scene.sigma * lag ** (alpha / 2) + (speed and speed * lag)
        return float(min(width + 2 * scene.overshoot, free))

    def remarks(self, datasets: Any) -> list[str]:
        return remark_on_outside(datasets)

    def view(self, domain: Domain) -> View:
        x = AXIS_NAMES[self.axis]
        words = rf"displacement ${{{x}}}_{{n + \Delta}} - {{{x}}}_n$"
        return View(quantities={"density": "probability density $P$"}, words=words)
