"""The keys that the measurements against time share."""

from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Batches, Measure, Rows, Scene
from rfbm_hpc.measures.bins import FitRange
from rfbm_hpc.measures.timing import Times, chosen_times, instants


class OverTime(Measure):
    times: Times | None = None
    batches: Batches | None = None
    fit_range: FitRange | None = None

    def plan_parts(self, scene: Scene) -> tuple[Rows, int, Point]:
        """The first fields of a Plan."""
        rows = instants(chosen_times(self.times, scene.steps))
        return rows, self.batches or scene.batches, scene.domain.origin
