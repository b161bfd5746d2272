"""Resetting: the deck's [reset] table, its step, and its lengths and times.

A walker takes the step of plain FBM, in which it may be absorbed. Then it returns to its own start,
with the probability r or at fixed intervals. So a walker that is reset at step n is at its start at
step n. Its *age* is the number of steps since then.

The steps of the resets depend only on the seed and the particle, and never on the walk. So the generator
of the noise can look them up too, if the noise is to begin afresh at each reset.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import U64, Point, jitted, kernel
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.step_rule import CarriedState, Environment, Model, OpenSpace, plain_step
from rfbm_hpc.model.walls import ALIVE, WallRules, WallTable
from rfbm_hpc.noise.philox import HALF, RESET, philox, stream_number, uniform_from
from rfbm_hpc.noise.pieces import Renewals
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import MAX_FIXED_STEPS, Positive, keyword, number

_NEVER = 2 * MAX_FIXED_STEPS  # a step that no run reaches
_RESETS_IN_A_BLOCK = 16


class ResetTimes(NamedTuple):
    """When the walkers are reset, as kernels see it.

    The wait for a random reset is drawn anew at the beginning of each block of steps. That changes no
    statistics, since the wait has no memory, and the resets of a late block need no earlier ones.
    """

    block: int  # steps
    log_stay: float  # ln(1 − r), or 0 if the resets come at the ends of the blocks
    seed: int


@jitted
def next_reset(schedule: ResetTimes, particle: int, step: int) -> int:
    """Return the first reset after a step, which must be that of a reset or the end of a block."""
    while step < _NEVER:
        end = (step // schedule.block + 1) * schedule.block
        if schedule.log_stay == 0:
            return end
        counter = U64(step), U64(step) >> HALF, U64(particle), U64(stream_number(RESET, 0, 0))
        uniform = 1 - uniform_from(philox(counter, U64(schedule.seed)))
        wait = math.log(uniform) / schedule.log_stay
        if wait < end - step:
            return step + int(wait) + 1
        step = end
    return _NEVER


@kernel
def _list_resets(
    schedule: ResetTimes, particle: int, first: int, stop: int, out: np.ndarray
) -> int:
    """Write the steps that `Renewals` describes to `out`, and return their number."""
    step = first - first % schedule.block
    while step > 0 and next_reset(schedule, particle, step) > first:
        step -= schedule.block
    out[0], count = 0, 1
    while step < stop:
        step = next_reset(schedule, particle, step)
        count += step > first
        out[count - 1] = step
    return count


class Resetting(NamedTuple):
    """The StepRule of resetting. A particle carries the step of its next reset."""

    schedule: ResetTimes
    starts: np.ndarray  # row × axis
    particles: np.ndarray  # the number of each row's particle
    due: np.ndarray  # the step of its next reset, or 0 if that has yet to be drawn

    def load_state(self, row: int, zero_point: Point) -> CarriedState:
        return self.due[row] or next_reset(self.schedule, self.particles[row], 0)

    def store_state(self, row: int, carried: CarriedState) -> None:
        self.due[row] = carried

    def take_step(
        self,
        environment: Environment,
        space: OpenSpace,
        row: int,
        x: Point,
        carried: CarriedState,
        noise: Point,
        step: int,
    ) -> tuple[Point, CarriedState, int]:
        end, fate = plain_step(environment, space, x, noise, step)
        if step + 1 == carried and fate == ALIVE:
            end = row_of(self.starts, row, x)
            carried = next_reset(self.schedule, self.particles[row], step + 1)
        return end, carried, fate


def _rate(value: Any) -> float:
    if number(value) < 0:
        raise ValueError("must not be negative")
    return float(number(value))


class ResetTable(Model):
    """Returns each walker to its start now and then."""

    table_name: ClassVar[str] = "reset"
    summary: ClassVar[str] = "Returns each walker to its start now and then."
    excluded_tables: ClassVar[dict[str, str]] = {
        "adaptive": "a block of steps could pass over a reset",
        "dynamics": "a reset does not say what becomes of a velocity",
        "interaction": "a trail is laid only by walkers that do not jump",
    }

    rate: Annotated[float, BeforeValidator(_rate)] | None = None
    """Random resets per unit of time, so each step ends in one with the probability r = rate·dt. At 0
    there are none. Give this or `every`.
    """
    every: Positive | None = None
    """The fixed time between resets, which must be a multiple of `noise.dt`."""
    memory: Annotated[str, keyword("forget", "keep")] = "forget"
    """With `forget` the noise begins afresh at each reset, and with `keep` its correlations go on."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("rate", "every")
        if not self.given("rate", "every"):
            raise BadKeyError("rate", "is missing; give rate, or every for fixed intervals")
        return self

    @property
    def acts(self) -> bool:
        return self.rate != 0

    def conflicts(
        self, noise: NoiseTable, wall: WallTable
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        stuck = "a walker would never leave its start"
        if self.rate and self.rate * noise.dt >= 1:
            limit = f"must be below 1/dt = {1 / noise.dt:g}, or {stuck}"
            yield ("reset", "rate"), f"{limit}; lower it, or noise.dt"
        if self.every is None:
            return
        if (steps := self.every / noise.dt) < 1.5:
            yield ("reset", "every"), f"must be at least 2·dt = {2 * noise.dt:g}, or {stuck}"
        elif abs(steps - round(steps)) > 1e-9 * steps:
            nearest = f"{round(steps) * noise.dt:.12g}"
            yield ("reset", "every"), f"must be a multiple of dt = {noise.dt:g}, such as {nearest}"

    def in_steps(self, dt: float) -> "Resets":
        """Return the resets of a walk with this time step."""
        if self.every is not None:
            return Resets(min(max(round(self.every / dt), 1), _NEVER), random=False)
        return Resets(max(1 / ((self.rate or 0) * dt), 1 + 1e-9), random=True)

    def new_state(self, noise: NoiseTable, particles: int, axes: int) -> dict[str, np.ndarray]:
        numbers = {name: np.zeros(particles, np.int64) for name in ("particle", "next_reset")}
        return {"start": np.zeros((particles, axes)), **numbers}

    def begin(
        self, state: dict[str, np.ndarray], seed: int, first: int, starts: np.ndarray
    ) -> None:
        state["start"][:], state["particle"][:] = starts, first + np.arange(len(starts))

    def compiled(
        self,
        noise: NoiseTable,
        wall: WallTable,
        force: ForceTable,
        state: dict[str, np.ndarray],
        seed: int,
    ) -> tuple[Resetting, WallRules, Any]:
        schedule, starts = self.in_steps(noise.dt).schedule(seed), state["start"]
        return (
            Resetting(schedule, starts, state["particle"], state["next_reset"]),
            wall.compiled(noise.step_size),
            force.compiled(starts.shape[1], noise.dt),
        )

    def renewals(self, noise: NoiseTable, seed: int) -> Renewals | None:
        return self.in_steps(noise.dt).listed(seed) if self.memory == "forget" else None


# A Spread returns a free walk's root mean square along one axis after a number of steps.
Spread = Callable[[float], float]
_LONGEST_WAIT = 50  # mean intervals; hardly a walker waits longer for a random reset
_OUTSIDE_THE_CLOUD = 1e-4  # the share of the samples that may lie beyond `Resets.cloud`


@dataclass(frozen=True)
class Resets:
    """The times of resetting, in steps, and the lengths that follow from them.

    Attributes
    ----------
    interval
        The mean number of steps between resets, which for random ones is 1/r.
    random
        Whether they come at random, or else at fixed intervals.
    """

    interval: float
    random: bool

    @property
    def log_stay(self) -> float:
        """ln(1 − r) for random resets, and otherwise 0."""
        return math.log1p(-1 / self.interval) if self.random else 0.0

    def schedule(self, seed: int) -> ResetTimes:
        """Return the compiled schedule."""
        block = self.interval * (_RESETS_IN_A_BLOCK if self.random else 1)
        return ResetTimes(int(min(block, _NEVER)), self.log_stay, seed)

    def listed(self, seed: int) -> Renewals:
        """Return the function that lists the steps at which a particle is reset."""
        schedule = self.schedule(seed)

        def resets(particle: int, first: int, stop: int) -> np.ndarray:
            steps = np.empty(stop - first + 2, np.int64)
            return steps[: _list_resets(schedule, particle, first, stop, steps)]

        return resets

    @property
    def settled(self) -> float:
        """The step from which the density is stationary, or at fixed intervals repeats itself.

        After seven random intervals, the mean square is within 1% of its limit at any α.
        """
        return self.interval * (7 if self.random else 1)

    def ages(self, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the distribution of the age over the steps n with first < n ≤ last.

        Returns
        -------
        ages, shares : ndarray
            Young ages are listed one by one, and old ones in narrow bins. The shares add up to 1.
        """
        latest = min(last, self._greatest_age) if self.random else last % self.interval
        edges = np.geomspace(1, min(last, self._greatest_age) + 1, 1500).round()
        edges = np.unique(np.append(edges, [0, latest, latest + 1]))
        if self.random:
            steps = np.clip(last + 1 - edges, 0, last - first) * np.exp(self.log_stay * edges)
        else:
            steps = self._steps_with_age(edges, last) - self._steps_with_age(edges, first)
        return (edges[:-1] + edges[1:] - 1) / 2, -np.diff(steps) / (last - first)

    def _steps_with_age(self, ages: np.ndarray, last: float) -> np.ndarray:
        """Return how many of the steps from 0 to `last` have at least these ages, at fixed intervals."""
        whole, rest = divmod(last + 1, self.interval)
        return whole * np.maximum(self.interval - ages, 0) + np.maximum(rest - ages, 0)

    @property
    def _greatest_age(self) -> float:
        return float(round(_LONGEST_WAIT * self.interval)) if self.random else self.interval

    def _spreads_by_age(self, spread: Spread) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return some ages, the logarithm of the chance to reach each, and a free walk's spread."""
        ages = np.geomspace(max(self.interval / 100, 1), self._greatest_age, 100)
        return ages, self.log_stay * (ages - 1), np.array([spread(age) for age in ages.tolist()])

    def cloud(self, spread: Spread, speed: float, dimensions: int) -> float:
        """Return the distance from its start within which a free walker is nearly always found.

        Older walkers are rarer but have spread farther, so the largest distance over all ages is
        taken. `speed` is the drift in one step.
        """
        ages, log_chance, spreads = self._spreads_by_age(spread)
        allowed = log_chance - math.log(_OUTSIDE_THE_CLOUD)
        deviations = np.sqrt(2 * np.maximum(allowed, 0)) + math.sqrt(dimensions) - 1
        return float((speed * ages + spreads * deviations)[allowed > 0].max())

    def steps_to_reach(self, distance: float, spread: Spread, speed: float) -> float:
        """Return roughly the mean number of steps until a walker first gets so far from its start.

        That is one interval over the chance to get there within one. At α = 1 it is e^(L·√(r/K))/r.
        `speed` is the drift in one step, which is taken to help.
        """
        ages, log_chance, spreads = self._spreads_by_age(spread)
        deviations = np.minimum(np.maximum(distance - speed * ages, 0) / spreads, 1e3)
        return self.interval * math.exp(min(-(log_chance - deviations**2 / 2).max(), 300))
