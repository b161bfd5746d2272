"""Which populations the exponent solver runs next, until its error is small enough.

Each stage follows from the exact sums of the stages before it, and from nothing else. A run
therefore takes the same stages on any number of ranks, and after any interruption.
"""

import math

import numpy as np

from rfbm_hpc.geometry.vectors import cos_sin
from rfbm_hpc.measures.decay import (
    FEWEST_POPULATIONS,
    Design,
    Estimate,
    Rates,
    extrapolation_factor,
    level_spacing,
    order,
)
from rfbm_hpc.stepping.populations import LEVELS, SIZES, Schedule, Tip

# The shares of the wanted error that its parts may take. They add in quadrature.
_FOR_THE_STEP, _FOR_THE_SIZE, _LEAST_FOR_STATISTICS = 0.72, 0.4, 0.55
_MOST_GROWTH = 6  # of the number of populations in one stage
_MOST_HALVINGS = 3  # of the step in one stage


def first_level(tip: Tip) -> int:
    """Return the finest level of the first design. It is beyond LEVELS if the tip is too sharp.

    The middle step must resolve a narrow opening, or a thin spike. Steps that are all too coarse
    could agree with each other, and be wrong.
    """
    cos, sin = cos_sin(tip.half_angle)
    width = 2 * sin ** order(tip) if cos > 0 or tip.axes == 3 else 1
    coarse = max(LEVELS[0], tip.round_level)
    middle = max(coarse + level_spacing(tip), math.ceil(-math.log2(width) / tip.hurst))
    return middle + level_spacing(tip)


def first_stage(tip: Tip) -> Schedule:
    """Return the fewest populations that give an exponent with its errors."""
    design = Design.at(tip, first_level(tip), SIZES[1])
    return tuple((setup, FEWEST_POPULATIONS) for setup in design)


def least_cost(tip: Tip, scatter: float, wanted: float) -> float:
    """Return about the sum of `Setup.cost` over a run that keeps its first design.

    `scatter` is the standard deviation of the exponent from one population.
    """
    design = Design.at(tip, first_level(tip), SIZES[1])
    counts = _counts(tip, design, np.full(len(design), scatter), wanted, systematic=wanted / 2)
    return float(np.maximum(counts, FEWEST_POPULATIONS) @ [setup.cost for setup in design])


def next_stage(rates: Rates, wanted: float) -> Schedule:
    """Return the populations to add.

    Parameters
    ----------
    rates
        Of all the populations so far.
    wanted
        The bound on the statistical and systematic errors together.

    Returns
    -------
    Schedule
        It is empty if the bound is met, or if no finer step or larger population is left to try.
    """
    if (found := rates.estimate()) is None:
        return _missing(rates, first_stage(rates.tip))
    if found.total_error <= wanted:
        return ()
    # A part of the systematic error that may be mere noise is first measured better.
    design = _refined(rates.tip, found, wanted, benefit_of_doubt=1)
    if design == found.design:
        if more := _missing(rates, _allotted(rates, found, wanted)):
            return more
        design = _refined(rates.tip, found, wanted, benefit_of_doubt=0)
    return _missing(rates, tuple((setup, FEWEST_POPULATIONS) for setup in design))


def _refined(tip: Tip, found: Estimate, wanted: float, benefit_of_doubt: float) -> Design:
    """Return the design with a finer step or larger populations, where their bias is too large.

    Each bias is first lowered by `benefit_of_doubt` times its own standard error.
    """
    level, replicas = found.design.fine.level, found.design.fine.replicas
    step, size = (
        max(found.systematics[name] - benefit_of_doubt * found.noise[name], 0)
        for name in ("step", "size")
    )

    def after(halvings: int) -> float:
        shift = found.systematics["shift"] * 2 ** (-tip.hurst * halvings)
        return math.hypot(step * 2 ** (-order(tip) * halvings), shift)

    enough = (n for n in range(_MOST_HALVINGS) if after(n) <= _FOR_THE_STEP * wanted)
    level = min(level + next(enough, _MOST_HALVINGS), LEVELS[-1])
    if size > _FOR_THE_SIZE * max(wanted, after(level - found.design.fine.level)):
        replicas = SIZES[min(SIZES.index(replicas) + 1, len(SIZES) - 1)]
    return Design.at(tip, level, replicas)


def _allotted(rates: Rates, found: Estimate, wanted: float) -> Schedule:
    """Return how many populations each setup of the design is to have after the next stage."""
    design = found.design
    if design.fine.level == LEVELS[-1]:  # statistics cannot make up for a step that is too coarse
        wanted = max(wanted, found.systematics["step"], found.systematics["shift"])
    counts = _counts(rates.tip, design, rates.scatters(design), wanted, found.systematic)
    return tuple(
        (setup, int(min(count, _MOST_GROWTH * rates.populations[setup.cell])))
        for setup, count in zip(design, counts, strict=True)
    )


def _counts(
    tip: Tip, design: Design, scatters: np.ndarray, wanted: float, systematic: float
) -> np.ndarray:
    """Return the numbers of populations that meet the statistical error at the least cost."""
    room, beyond = math.sqrt(max(wanted**2 - systematic**2, 0)), extrapolation_factor(tip)
    error = 0.9 * max(room, _LEAST_FOR_STATISTICS * wanted)
    root_costs = np.sqrt([setup.cost for setup in design[:2]])
    parts = scatters[:2] * (1 + beyond, beyond)
    of_limit = parts / root_costs * (parts * root_costs).sum() / error**2
    of_checks = (scatters[2:4] / (wanted / 4)) ** 2
    return np.ceil([*of_limit, *of_checks, FEWEST_POPULATIONS])


def _missing(rates: Rates, totals: Schedule) -> Schedule:
    """Return the populations that are still to run before each setup has its total."""
    lacking = ((setup, total - int(rates.populations[setup.cell])) for setup, total in totals)
    return tuple((setup, count) for setup, count in lacking if count > 0)
