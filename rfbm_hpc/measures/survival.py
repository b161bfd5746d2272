"""The share of particles that have not been absorbed, against time."""

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.measures.timing import OverTime
from rfbm_hpc.stepping.method import Paths, sample_at


@kernel
def _count_survivors(
    times: np.ndarray,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, t] += 1 for each particle that is still there at step t."""
    for row in range(segment.first_row, segment.stop_row):
        batch = batch_of(segment, row, len(cells))
        for time in range(first, stop):
            cells[batch, time] += sample_at(paths, row, times[time] - segment.step) >= 0
            samples[batch, time] += 1


class SurvivalPlan(Plan):
    @property
    def layout(self) -> Layout:
        fields = {
            "batch_counts": Field(("batch", "step"), np.int64),
            "survival": Field(("step",)),
            "survival_error": Field(("step",)),
        }
        return Layout(self._dims(), fields, sums_name="batch_counts")

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return [Adder(_count_survivors, (self.rows.stop, cells, samples), self.rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        survival, error = ratio(sums, samples)
        return {"batch_counts": sums, "survival": survival, "survival_error": error}


class Survival(OverTime):
    """The share of particles that have not been absorbed, against time."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        return SurvivalPlan(*self.plan_parts(scene))

    def view(self, domain: Domain) -> View:
        law = Law(symbol="slope", of_alpha=(0.5, -1), of_losses=True)
        return View(quantities={"survival": "survival probability $S$"}, law=law)
