"""⟨ρ⟩ and ⟨ln ρ⟩ against time, where the logistic rule makes ρ = e^−x a population.

Without drift ⟨ρ⟩ ∝ t^−(1−α/2) and −⟨ln ρ⟩ ∝ t^(α/2) (Wada, Small and Vojta, arXiv:1805.02583).
"""

from typing import ClassVar

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.average import Average
from rfbm_hpc.measures.base import Plan, Scene
from rfbm_hpc.measures.base_view import Law, View
from rfbm_hpc.measures.timing_keys import OverTime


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
