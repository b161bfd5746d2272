"""⟨x⟩, ⟨|x|²⟩ and ⟨|x − x₀|²⟩ against time, over the particles that are still there.

The means of what a dynamics hands over beside the position go with them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Field, Law, Plan, Scene, Segment, Slab, View
from rfbm_hpc.measures.sums import DIGITS, add, ratio, to_float
from rfbm_hpc.measures.timing import OverTime
from rfbm_hpc.stepping.method import Paths, sample_at


@kernel
def _add_moments(
    times: np.ndarray,
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    dimensions = paths.path.shape[1]
    for row in range(segment.first_row, segment.stop_row):
        batch = (segment.particle + row) % len(cells)
        for time in range(first, stop):
            at = sample_at(paths, row, times[time] - segment.step)
            if at < 0:
                break
            sums, square, displacement = cells[batch, time], 0.0, 0.0
            for axis in range(dimensions):
                x = paths.path[row, axis, at]
                square += x * x
                displacement += (x - paths.origin[row, axis]) ** 2
                add(sums[axis], x)
            add(sums[dimensions], square)
            add(sums[dimensions + 1], displacement)
            for quantity in range(paths.extras.shape[1]):
                add(sums[dimensions + 2 + quantity], paths.extras[row, quantity, at])
            samples[batch, time] += 1


@dataclass
class MomentsPlan(Plan):
    numbers: tuple[str, ...]  # the names of the sums that follow those of the axes
    sums_name = "batch_digits"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {"quantity": len(self.zero_point) + len(self.numbers), "digit": DIGITS}

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return _add_moments, self.rows.stop, cells

    def scales(self) -> dict[str, np.ndarray]:
        return {"axis": np.arange(len(self.zero_point))}

    def fields(self) -> dict[str, Field]:
        fields = {self.sums_name: Field(tuple(self.dims), np.int64)}
        for name in ("mean", *self.numbers):
            dims = ("step", "axis") if name == "mean" else ("step",)
            fields[name] = fields[f"{name}_error"] = Field(dims)
            fields[f"batch_sum_{name}"] = Field(("batch", *dims))
        return fields

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        totals, values = to_float(sums), {self.sums_name: sums}
        axes = len(self.zero_point)
        parts = {name: totals[..., at] for at, name in enumerate(self.numbers, axes)}
        parts["mean"] = totals[..., :axes]
        for name, part in parts.items():
            values[name], values[f"{name}_error"] = ratio(part, samples)
            values[f"batch_sum_{name}"] = part
        return values


class Moments(OverTime):
    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        numbers = ("mean_square", "displacement_square", *scene.quantities)
        return MomentsPlan(*self.plan_parts(scene), numbers)

    def view(self, domain: Domain) -> View:
        law = Law(symbol="alpha", sums="batch_sum_displacement_square", of_alpha=(1, 0))
        return View(form="spread", law=law)
