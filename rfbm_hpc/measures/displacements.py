"""The density of x_(n+lag) − x_n along one axis, over all pairs of all particles."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import inlined, kernel
from rfbm_hpc.measures import free_walk
from rfbm_hpc.measures.base import Field, Plan, Scene, Segment, Slab
from rfbm_hpc.measures.bins import BinKeys, BinTable, bin_table, find_bin, lengths, spaced_edges
from rfbm_hpc.measures.estimates import ratio
from rfbm_hpc.measures.lags import (
    LagPlan,
    Lags,
    OverLags,
    Walk,
    pairs_ending,
    position_at,
    remember,
)
from rfbm_hpc.measures.view import View
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import AXIS_NAMES, axis_number
from rfbm_hpc.stepping.method import State
from rfbm_hpc.stepping.paths import Paths

_SIZE = np.int64(2**63 - 1)  # the bits of a double without its sign
_REACH = 6  # standard deviations of a free walk
_LINEAR_UP_TO = 100  # the longest lag over the shortest


@inlined
def _cell_of(table: BinTable, middle: int, value: float) -> np.uint64:
    """0 is outside the bins. With a `middle` bin the table is of sizes, and mirrored about that."""
    if not middle:
        return np.uint64(find_bin(table, value) + 1)
    bits = np.float64(value + 0.0).view(np.int64)
    sign = bits >> 63  # a negative edge belongs to the bin above it, so its size is lowered a hair
    found = find_bin(table, float(np.int64((bits & _SIZE) + sign).view(np.float64)))
    return np.uint64(0 if found < 0 else middle + 1 + ((found ^ sign) - sign))


@kernel
def _count_displacements(
    lags: Lags,
    axis: int,
    table: BinTable,
    middle: int,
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
            counts, shift = cells[batch, 0, which], lags.shifts[which]
            for index in range(low, high):
                away = position_at(walk, (index << shift) + lag) - position_at(walk, index << shift)
                counts[_cell_of(table, middle, away)] += np.uint32(1)
            samples[batch, 0] += max(high - low, 0)
        remember(walk, min(last, lags.last))


@dataclass
class DisplacementsPlan(LagPlan):
    axis: int
    edges: np.ndarray
    mirrored: bool
    noise: NoiseTable

    counts_events = True
    sums_name = "batch_cells"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {"lag": len(self.lags.lags), "cell": len(self.edges)}

    def new_state(self, particles: int) -> State:
        return self.new_past(particles, axes=1)

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        middle = len(self.edges) // 2 - 1 if self.mirrored else 0
        table = bin_table(np.append(0, self.edges[middle + 1 :]) if middle else self.edges)
        return _count_displacements, self.lags, self.axis, table, middle, cells

    def scales(self) -> dict[str, np.ndarray]:
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        return {**super().scales(), "displacement": centres, "edges": self.edges}

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        if not free_walk.is_plain(self.noise):
            return super().labels()
        widths = self.noise.step_size * self.lags.lags ** (self.noise.alpha / 2)
        free = free_walk.normal_density(self.edges, widths)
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
        counts, pairs = sums[..., 1:], sums.sum(axis=-1)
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
        parts = self.plan_parts(scene, factor=32)
        plan = DisplacementsPlan(*parts, self.axis, *self._edges(scene), scene.noise)
        if int(plan.pairs.sum()) * scene.particles >= 2**63:
            raise BadKeyError("window", "has more pairs than can be counted (2^63); shorten it")
        return plan

    def _edges(self, scene: Scene) -> tuple[np.ndarray, bool]:
        """And whether they are log bins on both sides of 0. They do not depend on the run's length."""
        if self.edges is not None:
            return np.array(self.edges), False
        narrow = self.lags and self.lags[-1] <= _LINEAR_UP_TO * self.lags[0]
        spacing = self.spacing or ("linear" if self.range or narrow else "log")
        if self.range is not None:
            low, high = lengths("range", self.range, scene.domain.size)
        elif math.isinf(high := self._reach(scene)) and spacing == "linear":
            raise BadKeyError("range", "is needed for linear bins, unless lags are given")
        else:
            high = min(high, 1e12 * scene.sigma)
            low = -high if spacing == "linear" else min(scene.sigma / 10, high / 100)
        edges = spaced_edges(low, high, self.bins, spacing)
        return (np.append(-edges[:0:-1], edges[1:]), True) if spacing == "log" else (edges, False)

    def _reach(self, scene: Scene) -> float:
        noise, width = scene.noise, float(np.ptp(scene.domain.bounds[self.axis]))
        lag = self.lags[-1] if self.lags else math.inf
        alpha = noise.alpha if free_walk.is_plain(noise) else max(noise.alpha, 1)
        speed = abs((scene.force.drift or scene.domain.origin)[self.axis]) * noise.dt
        free = _REACH * scene.sigma * lag ** (alpha / 2) + (speed and speed * lag)
        return float(min(width + 2 * scene.overshoot, free))

    def view(self, domain: Domain) -> View:
        x = AXIS_NAMES[self.axis]
        words = rf"displacement ${{{x}}}_{{n + \Delta}} - {{{x}}}_n$"
        return View(quantities={"density": "probability density $P$"}, words=words)
