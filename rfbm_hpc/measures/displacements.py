"""The density of x_(n+lag) − x_n along one axis, over all pairs of all particles."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import inlined, jitted, kernel
from rfbm_hpc.measures.base import Field, Plan, Scene, Segment, Slab, View
from rfbm_hpc.measures.bins import BinKeys, BinTable, bin_table, find_bin, lengths, spaced_edges
from rfbm_hpc.measures.lags import (
    LagPlan,
    Lags,
    OverLags,
    Walk,
    is_plain,
    normal_density,
    pairs_ending,
    position_at,
    remember,
)
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES, axis_number
from rfbm_hpc.stepping.method import Paths, State

U64, _ONE = np.uint64, np.uint32(1)
_DROPPED, _CROWDED = U64(46), 4  # leaves 64 steps an octave; the most edges in one of them
_REACH = 6  # standard deviations of a free walk
_LINEAR_UP_TO = 100  # the longest lag over the shortest


class Cells(NamedTuple):
    """Cell 0 is below the bins, and the last is above them.

    A double's leading bits give its cell or a near one, on either side of 0 and at any scale.
    """

    upper: np.ndarray  # each cell's edge
    by_bits: np.ndarray  # empty if the bins are too narrow for that
    table: BinTable


def _cells(edges: np.ndarray) -> Cells:
    upper = np.append(edges[:-1], [np.nextafter(edges[-1], np.inf), np.inf])
    if np.unique(edges.view(U64) >> _DROPPED, return_counts=True)[1].max() > _CROWDED:
        return Cells(upper, np.empty(0, np.uint32), bin_table(edges))
    leading = np.arange(2**64 >> int(_DROPPED), dtype=U64) << _DROPPED
    with np.errstate(invalid="ignore"):
        lowest = np.minimum(leading.view(float), (leading | (1 << int(_DROPPED)) - 1).view(float))
    by_bits = upper[:-1].searchsorted(lowest, "right").astype(np.uint32)
    return Cells(upper, by_bits, bin_table(edges[[0, -1]]))


@inlined
def _cell_by_bits(cells: Cells, value: float) -> np.uint64:
    found = U64(cells.by_bits[np.float64(value).view(U64) >> _DROPPED])
    found += U64(value >= cells.upper[found])  # without a branch, which would often be a surprise
    while value >= cells.upper[found]:
        found += U64(1)
    return found


@inlined
def _cell_of(cells: Cells, value: float) -> np.uint64:
    if cells.by_bits.size:
        return _cell_by_bits(cells, value)
    return U64(
        len(cells.upper) - 1 if value >= cells.upper[-2] else find_bin(cells.table, value) + 1
    )


@jitted
def _count_pairs(
    counts: np.ndarray,
    bins: Cells,
    walk: Walk,
    lag: int,
    shift: int,
    low: int,
    high: int,
) -> None:
    within = min(max((walk.step >> shift) + 1, low), high)  # from here on both ends are in the path
    within = within if bins.by_bits.size else high
    for index in range(low, within):
        away = position_at(walk, (index << shift) + lag) - position_at(walk, index << shift)
        counts[_cell_of(bins, away)] += _ONE
    # Each is counted three pairs late, for the reason given in counting.py.
    at, oldest, older, old = U64((within << shift) - walk.step - 1), U64(0), U64(0), U64(0)
    for _ in range(within, high):
        found = _cell_by_bits(bins, walk.path[at + U64(lag)] - walk.path[at])
        counts[oldest] += _ONE
        oldest, older, old, at = older, old, found, at + U64(1 << shift)
    for found in (oldest, older, old):
        counts[found] += _ONE
    counts[0] -= np.uint32(3)


@kernel
def _count_displacements(
    lags: Lags,
    axis: int,
    bins: Cells,
    cells: np.ndarray,
    past: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    for row in range(segment.first_row, segment.stop_row):
        batch, last = (segment.particle + row) % len(cells), segment.step + paths.alive[row]
        walk = Walk(past[row, 0], paths.path[row, axis], segment.step, lags.first)
        for which, lag in enumerate(lags.lags):
            low, high = pairs_ending(lags, which, segment.step, min(last, lags.last))
            if high > low:
                counts, shift = cells[batch, 0, which], lags.shifts[which]
                _count_pairs(counts, bins, walk, lag, shift, low, high)
                samples[batch, 0] += high - low
        remember(walk, min(last, lags.last))


@dataclass
class DisplacementsPlan(LagPlan):
    axis: int
    edges: np.ndarray
    noise: NoiseTable
    plain: bool  # so the free walk's values are known

    counts_events = True
    sums_name = "batch_cells"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {"lag": len(self.lags.lags), "cell": len(self.edges) + 1}

    def new_state(self, particles: int) -> State:
        return self.new_past(particles, axes=1)

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return _count_displacements, self.lags, self.axis, _cells(self.edges), cells

    def scales(self) -> dict[str, np.ndarray]:
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        return {**super().scales(), "displacement": centres, "edges": self.edges}

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        if not self.plain:
            return super().labels()
        widths = self.noise.step_size * self.lags.lags ** (self.noise.alpha / 2)
        free = normal_density(self.edges, widths)
        return {**super().labels(), "density_free": (("lag", "displacement"), free)}

    def fields(self) -> dict[str, Field]:
        dims = ("step", "lag", "displacement")
        estimates = ("probability", "probability_error", "density", "density_error")
        return {
            self.sums_name: Field(tuple(self.dims), np.int64),
            "pairs": Field(dims[:2], np.int64),
            "counts": Field(dims, np.int64),
            **dict.fromkeys(estimates, Field(dims)),
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        counts, pairs = sums[..., 1:-1], sums.sum(axis=-1)
        probability, error = ratio(counts, pairs)
        return {
            self.sums_name: sums,
            "pairs": pairs.sum(axis=0),
            "counts": counts.sum(axis=0),
            "probability": probability,
            "probability_error": error,
            "density": probability / np.diff(self.edges),
            "density_error": error / np.diff(self.edges),
        }


class Displacements(OverLags, BinKeys):
    axis: Annotated[int, BeforeValidator(axis_number)] = 0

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
        """Log bins lie on both sides of 0. They do not depend on the run's length."""
        if self.edges is not None:
            return np.array(self.edges)
        narrow = self.lags and not scene.dynamics and self.lags[-1] <= _LINEAR_UP_TO * self.lags[0]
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
        noise, width = scene.noise, float(np.ptp(scene.domain.bounds[self.axis]))
        lag = self.lags[-1] if self.lags and not scene.dynamics else math.inf
        alpha = noise.alpha if is_plain(scene) else max(noise.alpha, 1)
        speed = abs((scene.force.drift or scene.domain.origin)[self.axis]) * noise.dt
        free = _REACH * scene.sigma * lag ** (alpha / 2) + (speed and speed * lag)
        return float(min(width + 2 * scene.overshoot, free))

    def view(self, domain: Domain) -> View:
        x = AXIS_NAMES[self.axis]
        words = rf"displacement ${{{x}}}_{{n + \Delta}} - {{{x}}}_n$"
        return View(quantities={"density": "probability density $P$"}, words=words)
