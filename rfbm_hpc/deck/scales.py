"""TRANSITION: use case.system."""

from rfbm_hpc.deck.case import Case
from rfbm_hpc.model.system import late_alpha as late_alpha
from rfbm_hpc.model.system import spread as spread
from rfbm_hpc.model.system import step_length as step_length
from rfbm_hpc.model.system import steps_to_spread as steps_to_spread


def inner_length(case: Case) -> float:
    return case.system.inner_length


def first_lawful_step(case: Case) -> float:
    return case.system.first_scaling_step


def steps_to_cover(case: Case, length: float) -> float:
    return case.system.steps_to_cover(length)


def force_length(case: Case) -> float:
    return case.system.force_length


def settling_steps(case: Case) -> float | None:
    return case.system.crossover_steps


def settled_step(case: Case) -> float | None:
    return case.system.stationary_step


def too_early(case: Case, first: float, last: float) -> str | None:
    return case.system.too_early(first, last)


def tolerance(case: Case) -> float:
    return case.adaptive.tolerance if case.adaptive else 0.0
