"""At which steps the adaptive walk samples, from what the measurements ask for.

A histogram that leaves the choice to the walk gets the position at step n with weight 2^s,
if n is a multiple of 2^s. The level of sampling s depends only on the step and on the
distance from a focus, never on what comes next. So each level samples its part of the domain
evenly in time, and the histogram is not biased.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.schema import MAX_PARTICLES

# The columns of a stretch of steps, which ends at the step END. The level of sampling in it is at most
# CAP, and falls to WALL_FLOOR near the walls and to POINT_FLOOR near a point. The columns from EVERY
# on hold the spacings that measurements ask for, or 0.
END, CAP, WALL_FLOOR, POINT_FLOOR, EVERY = range(5)
NEVER = 63  # as a level: no step is a multiple of 2^63
# The fewest samples in a window, and also in the time elapsed, since the density may still change.
_PER_WINDOW = 1024


class Focus(NamedTuple):
    """What the bins of a histogram shrink towards: a point, or the walls if `point` is None."""

    nearest: float  # the first edge of its bins above 0
    point: Point | None = None
    kept: Point | None = None  # 1 for each axis that the distance from the point counts, else 0
    resolution: float = 0.0  # the least size of a bin, as a share of its distance from the point


class Demand(NamedTuple):
    """The samples that a measurement needs: for its row r, steps n with start[r] < n ≤ stop[r]."""

    start: np.ndarray
    stop: np.ndarray
    every: int | None  # None leaves the choice to the walk
    particles: int = MAX_PARTICLES  # only the first so many particles are sampled
    bins: int = 1  # a particle gives each row at least so many samples
    focus: Focus | None = None

    @property
    def instants(self) -> bool:
        """Whether each row is one step."""
        return self.every == 1 and bool((self.stop - self.start == 1).all())

    @property
    def at_joints(self) -> bool:
        """Whether these are single steps of all particles, which the stepper's guide walks to."""
        return self.instants and self.particles == MAX_PARTICLES


class Schedule(NamedTuple):
    """Where one particle is sampled, from step 0 to the end of the run."""

    stretches: np.ndarray  # a row for each stretch of steps, with the columns above
    stops: np.ndarray  # the single steps that are asked for, in order


class Levels(NamedTuple):
    """The levels of sampling from one step up to the next step at which a block must end."""

    limit: int  # that step
    cap: int
    wall_floor: int
    point_floor: int
    floor: int  # the lowest of the three levels, but at most 62, so that 1 << floor is valid


@inlined
def levels_at(stretch: np.ndarray, step: int, limit: int) -> Levels:
    """Return the levels that hold after `step`, in a stretch and up to `limit` at most."""
    limit = min(limit, stretch[END])
    for every in stretch[EVERY:]:
        if every:
            limit = min(limit, step - step % every + every)
    cap, walls, points = stretch[CAP], stretch[WALL_FLOOR], stretch[POINT_FLOOR]
    return Levels(limit, cap, walls, points, min(cap, walls, points, NEVER - 1))


@inlined
def first_above(values: np.ndarray, step: int) -> int:
    """Return the index of the first of the sorted values that is above `step`, or the last index."""
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if values[middle] > step else (middle + 1, high)
    return low


def stretches(
    demands: Sequence[Demand],
    steps: int,
    farthest_apart: float,
    floor_of: Callable[[Focus, int], int],
) -> np.ndarray:
    """Cut a run into stretches of steps, in each of which the sampling is the same.

    Parameters
    ----------
    demands
        What the measurements need.
    steps
        The length of the run.
    farthest_apart
        The most steps between two samples of a histogram.
    floor_of
        Gives the finest level of sampling near a focus, for a window that ends at a given step.

    Returns
    -------
    numpy.ndarray
        Whole numbers, with a row for each stretch and the columns END, CAP and so on.
    """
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
            apart = min((stop - start) / max(_PER_WINDOW, demand.bins), farthest_apart)
            # Sampling each step costs no more than every second or fourth.
            rows[:, CAP] = rows[:, CAP].clip(
                max=0 if demand.every or apart < 8 else level_below(apart)
            )
            if focus := demand.focus:
                column = WALL_FLOOR if focus.point is None else POINT_FLOOR
                rows[:, column] = rows[:, column].clip(max=floor_of(focus, stop))
    return np.array(
        [
            (end, cap, *row[WALL_FLOOR:])
            for start, row in zip(ends.tolist(), table.tolist(), strict=False)
            for end, cap in _aligned(start, row[END], row[CAP])
        ]
    )


def level_below(steps: float) -> int:
    """Return the highest level whose blocks have at most so many steps, or 0."""
    return max(math.frexp(steps)[1] - 1, 0)


def _aligned(step: int, stop: int, cap: int) -> Iterator[tuple[int, int]]:
    """Cut a stretch into pieces, and yield the end and the cap of each.

    Each piece holds a whole number of its longest samples, so that no level gets extra time.
    """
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
