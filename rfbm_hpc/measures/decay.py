"""The measurement of the exponent solver: how fast populations lose weight, and the exponent.

It keeps exact sums of the populations' log weights, for each setup of step, size and wall shift.
The exponent comes from the five setups of a `Design`, which also give its systematic error.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Measure, Scene, View
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Rows, Segment, Slab
from rfbm_hpc.measures.sums import DIGITS, add_exactly, to_float
from rfbm_hpc.noise.overshoot import overshoot, overshoot_error
from rfbm_hpc.noise.scaled_steps import increment_size
from rfbm_hpc.stepping.method import Paths
from rfbm_hpc.stepping.populations import COUNTED, LEVELS, SETTLING, SHIFTS, SIZES, Setup, Tip

FEWEST_POPULATIONS = 12  # of one setup, for an error
SOURCES = ("step", "size", "start", "shift")  # of the systematic error
# Each setup sums 1, the log weights while settling and while counted, and the latter's square.
_TERMS = ("populations", "settling", "counted", "counted_squared")


def order(tip: Tip) -> float:
    """Return the power of δ in the bias that the wall shift leaves."""
    return min(tip.alpha, 1.0)


def level_spacing(tip: Tip) -> int:
    """Return how many halvings of δ lower that bias about threefold."""
    return max(round(1.5 / order(tip)), 2)


class Design(NamedTuple):
    """The setups that one estimate rests on.

    The fine and the middle step are extrapolated to δ = 0, and the coarse one checks that. Two more
    setups at the coarse step show the effects of the populations' size and of the wall shift.
    """

    fine: Setup
    middle: Setup
    coarse: Setup
    smaller: Setup
    less_shifted: Setup

    @classmethod
    def at(cls, tip: Tip, level: int, replicas: int) -> "Design":
        """Return the design with this finest level and this size of populations."""
        fine, middle, coarse = (Setup(level - n * level_spacing(tip), replicas) for n in range(3))
        smaller = coarse._replace(replicas=SIZES[SIZES.index(replicas) - 1])
        return cls(fine, middle, coarse, smaller, coarse._replace(shift=SHIFTS[1]))


class Estimate(NamedTuple):
    """The exponent in the limit δ → 0.

    Attributes
    ----------
    exponent, error
        The estimate and its standard error.
    systematics
        By each of SOURCES, how large a bias from it may be.
    noise
        The standard errors of the parts "step" and "size", which are measured differences.
    design
        The setups behind it.
    """

    exponent: float
    error: float
    systematics: dict[str, float]
    noise: dict[str, float]
    design: Design

    @property
    def systematic(self) -> float:
        return math.hypot(*self.systematics.values())

    @property
    def total_error(self) -> float:
        return math.hypot(self.error, self.systematic)


class Rates:
    """The exponents that the finished populations give. Each array has the axes level × size × shift.

    Attributes
    ----------
    populations
        How many have finished.
    exponent
        The exponent at that step, size and shift, or NaN.
    scatter
        The standard deviation of the exponent from one population.
    unsettled
        By how much the exponent while settling differs from the counted one.
    """

    def __init__(self, tip: Tip, cells: np.ndarray) -> None:
        self.tip = tip
        count, settling, counted, squared = np.moveaxis(to_float(cells[0, 0]), -1, 0)
        self.populations, time = count.astype(np.int64), tip.duration(COUNTED)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = counted / count
            variance = np.where(count > 1, (squared - counted * mean).clip(0) / (count - 1), np.nan)
            settling_rate = -settling / count / tip.duration(SETTLING)
        # The mean of the weight is unbiased, but that of its log is lower by half the variance.
        # That correction has a scatter of its own.
        self.exponent = tip.exponent(-(mean + variance / 2) / time)
        self.scatter = tip.per_rate * np.sqrt(variance + variance**2 / 2) / time
        self.unsettled = tip.per_rate * (settling_rate + mean / time)

    def scatters(self, design: Design) -> np.ndarray:
        """Return the scatter of each setup of a design.

        The fine setup has the fewest populations, which could agree by chance. So its scatter is
        taken to be at least that of the middle one.
        """
        found = np.array([self.scatter[setup.cell] for setup in design])
        found[0] = found[:2].max()
        return found

    def best_design(self) -> Design | None:
        """Return the design with the largest populations and finest step that has enough of them."""
        finest = reversed(LEVELS[2 * level_spacing(self.tip) :])
        for replicas, level in itertools.product(SIZES[:0:-1], finest):
            design = Design.at(self.tip, level, replicas)
            if all(self.populations[setup.cell] >= FEWEST_POPULATIONS for setup in design):
                return design
        return None

    def estimate(self) -> Estimate | None:
        """Return the exponent at δ = 0 with its errors, or None if too few populations are done."""
        if (design := self.best_design()) is None:
            return None
        tip, places = self.tip, tuple(np.transpose([setup.cell for setup in design]))
        fine, middle, coarse, smaller, less_shifted = self.exponent[places].tolist()
        errors = self.scatters(design) / np.sqrt(self.populations[places])
        beyond = extrapolation_factor(tip)

        def limit(finer: float, coarser: float) -> float:
            return finer + beyond * (finer - coarser)

        # The whole correction counts as an error. It could be small by accident, where the bias
        # turns round. The limit from the two coarser steps then disagrees, and a bias of 1.5 times
        # the order is allowed for.
        disagreement = limit(fine, middle) - limit(middle, coarse)
        step = max(beyond * abs(fine - middle), abs(disagreement) / ((1 + 1 / beyond) ** 1.5 - 1))
        # A wrong shift has an effect in proportion to the size of a step.
        sizes = [increment_size(tip.hurst, 2.0**-setup.level) for setup in design[:3]]
        per_share = (coarse - less_shifted) / (1 - SHIFTS[1] / 100) * limit(*sizes[:2]) / sizes[2]
        # What remains of the start falls by a factor of e² or more during the settling.
        left = tip.duration(SETTLING) / tip.duration(COUNTED) / math.expm1(2)
        systematics = {
            "step": step,
            "size": abs(coarse - smaller) / 2,
            "start": left * abs(limit(*self.unsettled[places][:2].tolist())),
            "shift": abs(per_share) * overshoot_error(tip.alpha) / overshoot(tip.alpha),
        }
        noise = {"step": beyond * math.hypot(*errors[:2]), "size": math.hypot(*errors[2:4]) / 2}
        error = math.hypot((1 + beyond) * errors[0], beyond * errors[1])
        return Estimate(limit(fine, middle), error, systematics, noise, design)


def extrapolation_factor(tip: Tip) -> float:
    """Return b, for which the limit δ → 0 is fine + b·(fine − middle)."""
    return 1 / (2 ** (order(tip) * level_spacing(tip)) - 1)


@kernel
def _add_population(
    cells: np.ndarray, samples: np.ndarray, paths: Paths, segment: Segment, first: int, stop: int
) -> None:
    """Add the `_TERMS` of a finished population to the cell of its setup.

    The extras hold its two log weights, and then the indices of its level, size and shift.
    """
    extras = paths.extras[0, :, 0]
    cell = cells[0, 0, int(extras[2]), int(extras[3]), int(extras[4])]
    for term, value in enumerate((1.0, extras[0], extras[1], extras[1] * extras[1])):
        add_exactly(cell[term], value)
    samples[0, 0] += 1


@dataclass
class DecayPlan(Plan):
    """Its one row samples the last round. Each population is independent, so it needs no batches."""

    tip: Tip

    @property
    def layout(self) -> Layout:
        axes = {"delta": LEVELS, "replicas": SIZES, "shift": SHIFTS, "term": _TERMS}
        dims = self._dims(**{name: len(values) for name, values in axes.items()}, digit=DIGITS)
        deltas, shares = 2.0 ** -np.array(LEVELS), np.array(SHIFTS) / 100
        scales = {"delta": deltas, "replicas": np.array(SIZES), "shift": shares}
        by_setup = ("step", "delta", "replicas", "shift")
        numbers = ["exponent", "exponent_error", "systematic"]
        numbers += [f"systematic_{source}" for source in SOURCES]
        fields = {
            "batch_sums": Field(tuple(dims), np.int64),
            "populations": Field(by_setup, np.int64),
            "by_setup": Field(by_setup),
            "by_setup_error": Field(by_setup),
            **dict.fromkeys(numbers, Field(("step",))),
        }
        return Layout(dims, fields, "batch_sums", scales, has_step_axis=False)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return [Adder(_add_population, (cells, samples), self.rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        rates = Rates(self.tip, sums)
        values: dict[str, Any] = dict.fromkeys(self.layout.fields, math.nan)
        values |= {"batch_sums": sums, "populations": rates.populations, "by_setup": rates.exponent}
        values["by_setup_error"] = rates.scatter / np.sqrt(rates.populations.clip(1))
        if found := rates.estimate():
            values |= {"exponent": found.exponent, "exponent_error": found.error}
            values |= {f"systematic_{name}": size for name, size in found.systematics.items()}
            values["systematic"] = found.systematic
        return {name: np.asarray(value) for name, value in values.items()}


class Decay(Measure):
    """The exponent solver's measurement, which the program adds to a deck with [exponent]."""

    def view(self, domain: Domain) -> View:
        return View(form="exponent")

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        last_round = Rows(np.array([scene.steps - 1]), np.array([scene.steps]))
        return DecayPlan(last_round, 1, scene.domain.origin, Tip.of(scene.system))
