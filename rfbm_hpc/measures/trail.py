"""The trail of interacting walkers on a Cartesian grid, averaged over the groups.

    C(x, n) = (dt/N) Σ_j Σ_(1≤m≤n) e^(−(n−m)·dt/τ)·δ(x − x_j(m))

This is a histogram of all steps so far, in which old ones count for less, and it is measured from the
samples like any other. It is thus averaged over each bin, whereas the walkers feel it smoothed by
their kernel.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, kernel
from rfbm_hpc.measures.base import Scene, View
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSELECTED
from rfbm_hpc.measures.counting import ALL, IN_NO_BIN, SELECTED, Binner, sample_of
from rfbm_hpc.measures.grid import Grid
from rfbm_hpc.measures.histogram import HistogramPlan
from rfbm_hpc.measures.plan import Adder, Layout, Plan, Rows, Segment, Slab, batch_of
from rfbm_hpc.stepping.method import Paths

_FRESH = 2**16  # What the newest sample of a fading trail counts for. Older ones are rounded.


@kernel
def _count_fading(
    binner: Binner,
    x: Point,
    rows: Rows,
    fading: float,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, row, bin_of(x_m)] += round(_FRESH·e^(−(n − m)·fading)), for a row that ends at n."""
    for time in range(first, stop):
        now, last = rows.stop[time], segment.step + segment.steps
        for step in range(max(rows.start[time], segment.step, 0) + 1, min(now, last) + 1):
            weight, n = round(_FRESH * math.exp((step - now) * fading)), step - segment.step - 1
            for row in range(segment.first_row, segment.stop_row):
                batch = batch_of(segment, row, len(cells))
                samples[batch, time, ALL] += weight
                if n < paths.alive[row]:
                    found = binner.bin_of(sample_of(paths.path[row], n, x))
                    samples[batch, time, SELECTED] += weight * (found != UNSELECTED)
                    samples[batch, time, IN_NO_BIN] += weight * (found == OUTSIDE)
                    if found >= 0:
                        cells[batch, time, found] += weight


@dataclass(kw_only=True)
class TrailPlan(HistogramPlan):
    """A histogram whose `density` is C. Its `probability` is each bin's share of the trail."""

    fading: float  # dt/τ
    laid: np.ndarray  # for each row, the integral of C if no walker is absorbed

    @property
    def layout(self) -> Layout:
        return replace(super().layout, counts_events=not self.fading)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        if not self.fading:
            return super().adders(cells, samples)
        sums = (a.reshape(self.batches, len(self.rows.stop), -1) for a in (cells, samples))
        arguments = self.bins.binner(), self.zero_point, self.rows, self.fading, *sums
        return [Adder(_count_fading, arguments, self.rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        values = super().estimate(sums, samples, slab)
        laid = self.laid[slab["step"]].reshape(-1, *[1] * len(self.bins.centres))
        return values | {key: values[key] * laid for key in values if key.startswith("density")}


class Trail(Grid):
    """The trail C of `[interaction]` on a grid, at the end of the run or at `times`."""

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        for key in self.given("window", "average"):
            raise BadKeyError(
                key, "does not apply, since a trail holds all steps so far; use times"
            )
        if (self.every or 1) > 1:
            raise BadKeyError("every", "does not apply, since a trail is laid at every step")
        return self

    def view(self, domain: Domain) -> View:
        label = {"density": "trail $C$: time per walker"}
        return super().view(domain).model_copy(update={"law": None, "quantities": label})

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        if (table := scene.interaction) is None or scene.adaptive:
            raise BadKeyError("kind", 'needs [interaction], without [adaptive]; or else use "grid"')
        plain = super().plan(scene, inputs)
        ends, dt = plain.rows.stop, scene.noise.dt
        if not ends[0]:
            raise BadKeyError("times", "must begin at step 1, where the first trail is laid")
        starts, fading = np.zeros_like(ends), dt / (table.memory or math.inf)
        laid = table.laid_per_walker(ends.astype(float), dt)
        if fading:
            # A row begins where the weights round to 0, even if that is before step 0. A longer run
            # then sees another start, and does not go on adding to counts that have other weights.
            starts = ends - int(min(math.log(2 * _FRESH) / fading + 1, 2**61))
            if _FRESH * scene.particles * laid[-1] / dt >= 2**63:
                raise BadKeyError(
                    "kind", "has more samples than can be counted; use fewer particles"
                )
        plain = replace(plain, rows=Rows(starts, ends))
        return TrailPlan(**vars(plain), fading=fading, laid=laid)
