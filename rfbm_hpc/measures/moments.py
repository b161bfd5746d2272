"""The moments of the position against time, over the particles that have not been absorbed.

Where a step rule hands over more than the position, such as the squared velocity of Langevin
dynamics, the means of those quantities are measured too.
"""

from dataclasses import dataclass

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import DIGITS, add_exactly, ratio, to_float
from rfbm_hpc.measures.timing import OverTime
from rfbm_hpc.stepping.method import Paths, sample_at


@kernel
def _add_moments(
    times: np.ndarray,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, t] += (x_t, |x_t|², |x_t − x_0|², the extra quantities), as exact sums."""
    dimensions = paths.path.shape[1]
    for row in range(segment.first_row, segment.stop_row):
        batch = batch_of(segment, row, len(cells))
        for time in range(first, stop):
            at = sample_at(paths, row, times[time] - segment.step)
            if at < 0:
                break
            sums, square, displacement = cells[batch, time], 0.0, 0.0
            for axis in range(dimensions):
                x = paths.path[row, axis, at]
                square += x * x
                displacement += (x - paths.origin[row, axis]) ** 2
                add_exactly(sums[axis], x)
            add_exactly(sums[dimensions], square)
            add_exactly(sums[dimensions + 1], displacement)
            for quantity in range(paths.extras.shape[1]):
                add_exactly(sums[dimensions + 2 + quantity], paths.extras[row, quantity, at])
            samples[batch, time] += 1


@dataclass
class MomentsPlan(Plan):
    numbers: tuple[str, ...]  # the names of the sums that follow those of the axes

    @property
    def layout(self) -> Layout:
        axes = len(self.zero_point)
        dims = self._dims(quantity=axes + len(self.numbers), digit=DIGITS)
        fields = {"batch_digits": Field(tuple(dims), np.int64)}
        for name in ("mean", *self.numbers):
            along = ("step", "axis") if name == "mean" else ("step",)
            fields[name] = fields[f"{name}_error"] = Field(along)
            fields[f"batch_sum_{name}"] = Field(("batch", *along))
        return Layout(dims, fields, "batch_digits", scales={"axis": np.arange(axes)})

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return [Adder(_add_moments, (self.rows.stop, cells, samples), self.rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        totals, values = to_float(sums), {"batch_digits": sums}
        axes = len(self.zero_point)
        parts = {name: totals[..., at] for at, name in enumerate(self.numbers, axes)}
        parts["mean"] = totals[..., :axes]
        for name, part in parts.items():
            values[name], values[f"{name}_error"] = ratio(part, samples)
            values[f"batch_sum_{name}"] = part
        return values


class Moments(OverTime):
    """⟨x⟩, ⟨|x|²⟩ and ⟨|x − x₀|²⟩ against time."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        numbers = ("mean_square", "displacement_square", *scene.quantities)
        return MomentsPlan(*self.plan_parts(scene), numbers)

    def view(self, domain: Domain) -> View:
        law = Law(symbol="alpha", sums="batch_sum_displacement_square", of_alpha=(1, 0))
        return View(form="spread", law=law)
