"""What is known of walkers that avoid their trails, which is only how they spread in free space.

The noise alone gives ⟨r²⟩ ∝ t^α, and the trail alone t^(4/(d+2)). The larger power wins in the end.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.measures.base import Law

_TOLERATED = (
    0.03  # by so much the weaker of the two may change the slope where a default fit begins
)
_LARGE_GROUP = 16


class Growth(NamedTuple):
    """The two laws of the mean square: `by_noise`·n^α and `by_trail`·n^`trail_exponent`, at step n."""

    by_noise: float
    alpha: float
    by_trail: float
    trail_exponent: float

    @property
    def exponent(self) -> float:
        return max(self.alpha, self.trail_exponent)

    @property
    def gap(self) -> float:
        return abs(self.alpha - self.trail_exponent)

    def step_with_ratio(self, ratio: float) -> float:
        """Return the step at which the law with the smaller power is `ratio` times the other."""
        at_first = (self.by_noise / self.by_trail) ** (
            1 if self.alpha < self.trail_exponent else -1
        )
        return math.exp(np.clip(math.log(at_first / ratio) / max(self.gap, 1e-9), -300, 300))

    @property
    def first_scaling_step(self) -> float:
        """The step from which the slope of the sum of both laws is near the larger power."""
        if self.gap <= _TOLERATED:
            return 0.0
        return self.step_with_ratio(_TOLERATED / (self.gap - _TOLERATED))


def growth(case: Case, law: Law | None = None) -> Growth | None:
    """Return the laws of a mean square displacement, if the case is one for which they hold.

    It must spread from one point in free space, with a lasting trail and no other force. If a `law`
    is given, it must be that of the mean square displacement.
    """
    table, noise, d = case.interaction, case.noise, case.domain.ndim
    if not (table and case.system.interacts) or (
        law and law.sums != "batch_sum_displacement_square"
    ):
        return None
    others = table.memory or case.domain.walls or case.force.model_dump(exclude_none=True)
    if others or noise.tempering or noise.distribution != "gaussian" or case.start.point is None:
        return None
    share = d * (d + 2) / 2 * (1 / (d + 4) + (2 - d) / (d + 2) ** 2)  # ⟨r²⟩/R²: 7/15 and 2/3
    by_trail = share * table.front(d, noise.dt) ** 2
    return Growth(d * noise.step_size**2, noise.alpha, by_trail, 4 / (d + 2))


def mean_field(case: Case) -> Growth | None:
    """Return `growth` if the density of `InteractionTable.density` is what the case tends to."""
    laws = growth(case)
    large = case.interaction and case.interaction.group >= _LARGE_GROUP
    return (
        laws
        if laws and large and case.domain.ndim < 3 and laws.alpha < laws.trail_exponent
        else None
    )
