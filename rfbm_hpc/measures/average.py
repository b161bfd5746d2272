"""The mean of a formula against time, over the particles that are still there."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, kernel
from rfbm_hpc.measures.base import Field, Law, Plan, Scene, Segment, Slab, View
from rfbm_hpc.measures.counting import sample_of
from rfbm_hpc.measures.sums import UNDEFINED, WIDTH, add_term, mean_of, totals
from rfbm_hpc.measures.timing import OverTime
from rfbm_hpc.model.formulas import Formulas, formula_text, parse_formulas, values_of
from rfbm_hpc.stepping.method import Paths, sample_at

# The mean of a formula against time, over the particles that are still there.


@kernel
def _add_values(
    formula: Formulas,
    x: Point,
    dt: float,
    times: np.ndarray,
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
    samples: np.ndarray,
) -> None:
    for row in range(segment.first_row, segment.stop_row):
        batch = (segment.particle + row) % len(cells)
        for time in range(first, stop):
            at = sample_at(paths, row, times[time] - segment.step)
            if at < 0:
                break
            (value,) = values_of(formula, sample_of(paths.path[row], at, x), times[time] * dt)
            add_term(cells[batch, time], value)
            samples[batch, time] += 1


@dataclass
class AveragePlan(Plan):
    formula: Formulas
    dt: float
    sums_name = "batch_digits"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {"digit": WIDTH}

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return _add_values, self.formula, self.zero_point, self.dt, self.rows.stop, cells

    def fields(self) -> dict[str, Field]:
        return {
            self.sums_name: Field(tuple(self.dims), np.int64),
            "batch_sum_mean": Field(("batch", "step")),
            "mean": Field(("step",)),
            "mean_error": Field(("step",)),
            "undefined": Field(("step",), np.int64),
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        mean, error = mean_of(sums)
        return {
            self.sums_name: sums,
            "batch_sum_mean": totals(sums),
            "mean": mean,
            "mean_error": error,
            "undefined": sums[..., UNDEFINED].sum(axis=0),
        }


class Average(OverTime):
    formula: Annotated[str, BeforeValidator(formula_text)]

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        formula = parse_formulas([self.formula], scene.domain.ndim)
        return AveragePlan(*self.plan_parts(scene), formula, scene.noise.dt)

    def view(self, domain: Domain) -> View:
        words = " ".join(self.formula.split())
        words = words if len(words) <= 40 else f"{words[:39]}…"
        law = Law(symbol="slope", sums="batch_sum_mean", on_request=True)
        return View(quantities={"mean": f"mean of {words}"}, law=law)


# ⟨ρ⟩ and ⟨ln ρ⟩ against time, where the logistic rule makes ρ = e^−x a population.
#
# Without drift ⟨ρ⟩ ∝ t^−(1−α/2) and −⟨ln ρ⟩ ∝ t^(α/2) (Wada, Small and Vojta, arXiv:1805.02583).


class Population(OverTime):
    formula: ClassVar[str] = "exp(-x)"

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        if not scene.wall.logistic:
            raise BadKeyError("kind", 'needs wall.rule = "logistic"; set that, or use "average"')
        average = Average(kind="average", formula=self.formula, **self.model_dump(exclude={"kind"}))
        return average.plan(scene, inputs)

    def view(self, domain: Domain) -> View:
        law = Law(symbol="slope", sums="batch_sum_mean", of_alpha=(0.5, -1))
        return View(quantities={"mean": r"population $\langle \rho \rangle$"}, law=law)


class LogPopulation(Population):
    formula: ClassVar[str] = "-x"

    def view(self, domain: Domain) -> View:
        law = Law(symbol="slope", sums="batch_sum_mean", of_alpha=(0.5, 0))
        return View(quantities={"mean": r"$-\langle \ln \rho \rangle$"}, law=law, sign=-1)
