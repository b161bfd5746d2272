"""The mean of a formula against time, over the particles that have not been absorbed.

The populations of the logistic rule are such means too.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, kernel
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.counting import sample_of
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import UNDEFINED, WIDTH, add_term, mean_of, totals
from rfbm_hpc.measures.timing import OverTime
from rfbm_hpc.model.formulas import Formulas, formula_text, parse_formulas, values_of
from rfbm_hpc.stepping.method import Paths, sample_at


@kernel
def _add_values(
    formula: Formulas,
    x: Point,
    dt: float,
    times: np.ndarray,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[batch, t] += f(x_t, t·dt) for each particle that is still there at step t."""
    for row in range(segment.first_row, segment.stop_row):
        batch = batch_of(segment, row, len(cells))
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

    @property
    def layout(self) -> Layout:
        dims = self._dims(digit=WIDTH)
        fields = {
            "batch_digits": Field(tuple(dims), np.int64),
            "batch_sum_mean": Field(("batch", "step")),
            "mean": Field(("step",)),
            "mean_error": Field(("step",)),
            "undefined": Field(("step",), np.int64),
        }
        return Layout(dims, fields, "batch_digits")

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        arguments = self.formula, self.zero_point, self.dt, self.rows.stop, cells, samples
        return [Adder(_add_values, arguments, self.rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        mean, error = mean_of(sums)
        return {
            "batch_digits": sums,
            "batch_sum_mean": totals(sums),
            "mean": mean,
            "mean_error": error,
            "undefined": sums[..., UNDEFINED].sum(axis=0),
        }


class Average(OverTime):
    """The mean of a formula of the position and the time, against time."""

    formula: Annotated[str, BeforeValidator(formula_text)]
    """The quantity to average, as a formula of the coordinates and the time, such as "x^4"."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        formula = parse_formulas([self.formula], scene.domain.ndim)
        return AveragePlan(*self.plan_parts(scene), formula, scene.noise.dt)

    def view(self, domain: Domain) -> View:
        words = " ".join(self.formula.split())
        words = words if len(words) <= 40 else f"{words[:39]}…"
        law = Law(symbol="slope", sums="batch_sum_mean", on_request=True)
        return View(quantities={"mean": f"mean of {words}"}, law=law)


class Population(OverTime):
    """⟨ρ⟩ against time, where the logistic rule makes ρ = e^−x a population.

    Without drift ⟨ρ⟩ ∝ t^−(1−α/2) (Wada, Small and Vojta, arXiv:1805.02583).
    """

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
    """⟨ln ρ⟩ against time under the logistic rule. Without drift −⟨ln ρ⟩ ∝ t^(α/2)."""

    formula: ClassVar[str] = "-x"

    def view(self, domain: Domain) -> View:
        law = Law(symbol="slope", sums="batch_sum_mean", of_alpha=(0.5, 0))
        return View(quantities={"mean": r"$-\langle \ln \rho \rangle$"}, law=law, sign=-1)
