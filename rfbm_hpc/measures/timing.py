"""The deck keys that say when a measurement samples, and the rows of steps that follow."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Batches, Measure, Scene
from rfbm_hpc.measures.bins import FitRange
from rfbm_hpc.measures.plan import Rows
from rfbm_hpc.schema import MAX_STEPS, count, list_of, share, whole_number


def _step_or_share(value: Any) -> int | str:
    if (part := share(value)) is not None:
        if not 0 <= part <= 1:
            raise ValueError('must hold shares from "0%" to "100%"')
        return str(value)
    try:
        step = whole_number(value)
    except ValueError:
        raise ValueError('must hold whole step numbers, or shares such as "80%"') from None
    if not 0 <= step <= MAX_STEPS:
        raise ValueError(f"must hold steps from 0 to {MAX_STEPS:,}")
    return step


def _window(value: Any) -> tuple[int | str, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError('must be a first and a last step, such as [1000, 2000] or ["50%", "100%"]')
    return list_of(_step_or_share, value)


StepOrShare = Annotated[int | str, BeforeValidator(_step_or_share)]
Times = Annotated[tuple[int | str, ...], BeforeValidator(lambda v: list_of(_step_or_share, v))]
Window = Annotated[tuple[int | str, ...], BeforeValidator(_window)]
Every = Annotated[int, count(1, MAX_STEPS)]


def step_number(value: int | str, whole: int) -> int:
    """Return a step that is given as a number, or as a share such as "80%" of `whole`."""
    part = share(value)
    return int(value) if part is None else math.floor(part * whole)


def window_steps(window: tuple[int | str, ...], steps: int) -> tuple[int, int]:
    """Return the two ends of a window as step numbers, in a run of this many steps."""
    start, stop = (step_number(end, steps) for end in window)
    if not start < stop <= steps:
        raise BadKeyError(
            "window", f"is steps {start} to {stop}; it must rise, and end by run.steps = {steps}"
        )
    return start, stop


def chosen_times(times: tuple[int | str, ...] | None, steps: int) -> np.ndarray:
    """Return the given times as rising steps. The default is round(2^(k/4)) and the last step."""
    if times is None:
        ladder = [round(2 ** (k / 4)) for k in range(4 * steps.bit_length())]
        return np.array(sorted({steps, *(step for step in ladder if step < steps)}))
    chosen = np.array(sorted({step_number(time, steps) for time in times}))
    if chosen[-1] > steps:
        raise BadKeyError("times", f"goes beyond run.steps = {steps}")
    return chosen


def instants(times: np.ndarray) -> Rows:
    """Return rows that each sample one of these steps."""
    return Rows(times - 1, times)


def snapshots(times: np.ndarray, average: int | str, every: int) -> Rows:
    """Return rows that each sample the `average` steps up to one of these times."""
    widths = np.array([max(step_number(average, time), 1) for time in times.tolist()])
    # The start is a sample only of a snapshot at step 0.
    return Rows(np.maximum(times - widths, np.minimum(times - 1, 0)), times, every)


class OverTime(Measure):
    """The keys that the measurements against time share."""

    times: Times | None = None
    """The steps at which to measure, as numbers or as shares of the run such as "80%". By default
    they are round(2^(k/4)) for k = 0, 1, ..., and the last step.
    """
    batches: Batches | None = None
    """The number of independent groups of particles that give the errors. By default it is
    `run.batches`.
    """
    fit_range: FitRange | None = None
    """The steps between which `fit` fits the power law. By default `fit` chooses them."""

    def plan_parts(self, scene: Scene) -> tuple[Rows, int, Point]:
        """Return the `rows`, `batches` and `zero_point` of the plan."""
        rows = instants(chosen_times(self.times, scene.steps))
        return rows, self.batches or scene.batches, scene.domain.origin
