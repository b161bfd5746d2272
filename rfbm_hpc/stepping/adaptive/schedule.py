"""When the adaptive walk samples, from what the measurements ask for.

A histogram that leaves the choice to the walk gets the position at step n with weight 2^s, if n is
a multiple of 2^s. The level s depends only on the step and on the distance from a focus, never on
what comes next. So each level samples its part of the domain evenly in time.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.schema import MAX_PARTICLES

# The columns of a stretch. Its level is at most CAP, and near a focus falls to that one's floor.
END, CAP, WALL_FLOOR, POINT_FLOOR, EVERY = range(5)
NEVER = 63  # as a level: no step is a multiple of 2^63
_PER_WINDOW = 1024  # samples at least, and as many in the time elapsed: the density may change
_PER_CROSSOVER = 64


class Focus(NamedTuple):
    """What a histogram's bins shrink towards: the walls, or a point in the axes that are kept."""

    nearest: float  # the first edge above 0
    point: Point | None = None
    kept: Point | None = None  # 1 or 0 for each axis


class Demand(NamedTuple):
    """Samples among the steps n with start[r] < n ≤ stop[r]."""

    start: np.ndarray
    stop: np.ndarray
    every: int | None  # None leaves the choice to the walk
    particles: int = MAX_PARTICLES  # of only so many, the first
    bins: int = 1
    focus: Focus | None = None

    @property
    def instants(self) -> bool:
        return self.every == 1 and bool((self.stop - self.start == 1).all())


class Schedule(NamedTuple):
    stretches: np.ndarray  # a row for each; those from EVERY on are spacings asked for, or 0
    stops: np.ndarray  # single steps that are asked for


class Levels(NamedTuple):
    """What holds from one step up to the next that must be met."""

    limit: int
    cap: int
    wall_floor: int
    point_floor: int
    floor: int  # the lowest of the three; at most 62, so that it can be a shift


@inlined
def levels_at(stretch: np.ndarray, step: int, limit: int) -> Levels:
    limit = min(limit, stretch[END])
    for every in stretch[EVERY:]:
        if every:
            limit = min(limit, step - step % every + every)
    cap, walls, points = stretch[CAP], stretch[WALL_FLOOR], stretch[POINT_FLOOR]
    return Levels(limit, cap, walls, points, min(cap, walls, points, NEVER - 1))


@inlined
def first_above(values: np.ndarray, step: int) -> int:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if values[middle] > step else (middle + 1, high)
    return low


def stretches(
    demands: Sequence[Demand], steps: int, crossover: float, floor_of: Callable[[Focus, float], int]
) -> np.ndarray:
    """`floor_of` is given the number of steps over which the density keeps its shape."""
    windows = [demand for demand in demands if not demand.instants]
    spacings = sorted({demand.every for demand in windows if demand.every} - {1})
    ends = np.unique(
        np.concatenate(
            [[0, steps], *(d.start.clip(0) for d in windows), *(d.stop for d in windows)]
        )
    )
    table = np.zeros((len(ends) - 1, EVERY + len(spacings)), np.int64)
    table[:, END], table[:, CAP:EVERY] = ends[1:], NEVER
    for demand in windows:
        for start, stop in zip(demand.start.tolist(), demand.stop.tolist(), strict=True):
            rows = table[ends.searchsorted(start) : ends.searchsorted(stop)]
            if demand.every in spacings:
                rows[:, EVERY + spacings.index(demand.every)] = demand.every
                continue
            apart = min((stop - start) / max(_PER_WINDOW, demand.bins), crossover / _PER_CROSSOVER)
            # Sampling each step costs no more than every second or fourth.
            rows[:, CAP] = rows[:, CAP].clip(
                max=0 if demand.every or apart < 8 else level_below(apart)
            )
            if focus := demand.focus:
                column = WALL_FLOOR if focus.point is None else POINT_FLOOR
                rows[:, column] = rows[:, column].clip(max=floor_of(focus, min(stop, crossover)))
    return np.array(
        [
            (end, cap, *row[WALL_FLOOR:])
            for start, row in zip(ends.tolist(), table.tolist(), strict=False)
            for end, cap in _aligned(start, row[END], row[CAP])
        ]
    )


def level_below(steps: float) -> int:
    return max(math.frexp(steps)[1] - 1, 0)


def _aligned(step: int, stop: int, cap: int) -> Iterator[tuple[int, int]]:
    """Pieces that hold a whole number of their longest samples, so that no level gets extra time."""
    if cap == NEVER:
        yield stop, cap
        return
    while step < stop:
        usual = min(cap, max(step.bit_length() - _PER_WINDOW.bit_length(), 0))
        level = min(usual, (stop - step).bit_length() - 1)
        if step % (1 << level):
            level = (step & -step).bit_length() - 1
            step += 1 << level
        else:
            octave = stop if usual == cap else max(1 << step.bit_length(), 2 * _PER_WINDOW)
            step = min(octave, stop) >> level << level
        yield step, level
