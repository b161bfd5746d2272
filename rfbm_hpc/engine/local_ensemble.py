"""The particles that one process owns, and its sums."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import FormulaError
from rfbm_hpc.measures.plan import Segment
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.method import GONE, State
from rfbm_hpc.stepping.particles import ParticleRange, joined

# Takes particles through one stretch after another, and has each stretch measured.

LONGEST_WINDOW = 2**15


class Walker:
    """Holds one group of particles at a time. Its memory does not grow with the number of steps."""

    def __init__(self, case: Case, tallies: list[Tally], window: int = LONGEST_WINDOW) -> None:
        self._case, self._tallies = case, tallies
        self.stepper = case.method.stepper(case.run.seed, case.noise_version, window)
        self._paths, self.group = self.stepper.paths, len(self.stepper.paths.alive)
        case.start.points(case.domain, case.run.seed, 0, 1)  # to load its kernels
        memories = [tally.watch(self._paths) for tally in tallies]
        self._state = case.named_state(self._paths.position, self.stepper.state, memories)
        self._balanced_points = case.start.balanced_points
        self._absorbing = case.wall.absorbs
        self._rows, self._base, self.step = slice(0, 0), 0, 0
        self._unseen_until = 0  # no measurement samples the next steps, up to this one

    def take(self, first: int, stop: int, step: int, state: State | None) -> None:
        """Pick up particles of one group where they were left."""
        case, paths = self._case, self._paths
        self._base, self.step, self._unseen_until = first - first % self.group, step, step
        self._rows = rows = slice(first - self._base, stop - self._base)
        paths.origin[rows] = case.start.points(case.domain, case.run.seed, first, stop - first)
        for name, values in self._state.items():
            values[rows] = 0 if state is None else state[name]
        if state is None:
            paths.position[rows] = paths.path[rows, :, 0] = paths.origin[rows]
            paths.alive[rows], paths.ahead[:1], paths.weight[:1] = 1, 1, 1
            self.stepper.begin(self._base, rows)
            self._measure(1)

    @property
    def state(self) -> State:
        return {name: values[self._rows].copy() for name, values in self._state.items()}

    def advance(self) -> None:
        """Walk and measure one stretch."""
        paths, rows = self._paths, self._rows
        there = ~np.isnan(paths.position[rows, 0]) if self._absorbing else None
        if there is None or there.any():
            steps = self._walk()
        else:
            paths.alive[rows], steps = GONE, self._case.run.steps - self.step
        self.step += steps
        if self.step > self._unseen_until:
            self._measure(steps)
        if there is not None and (ended := there & np.isnan(paths.position[rows, 0])).any():
            for tally in self._tallies:
                tally.record_absorbed(self._segment(steps), rows.start + np.flatnonzero(ended))

    def _walk(self) -> int:
        unseen = max(self._unseen_until - self.step, 0)
        moving = [self._paths.position, *self.stepper.state.values()]
        before = [values.copy() for values in moving] if self._case.force.formula else []
        try:
            return self.stepper.advance(self._base, self._rows, self.step, unseen)
        except FormulaError as error:
            for values, earlier in zip(moving, before, strict=True):
                values[:] = earlier
            raise FormulaError(
                f"{error}. The checkpoint has that particle as it was at step {self.step:,}."
            ) from None

    def _segment(self, steps: int) -> Segment:
        rows, step = self._rows, self.step - steps
        return Segment(rows.start, rows.stop, self._base, step, steps, self._balanced_points)

    def _measure(self, steps: int) -> None:
        """Record the steps just taken."""
        segment = self._segment(steps)
        for tally in self._tallies:
            tally.record(segment)
        self._unseen_until = min([tally.unseen_until(self.step) for tally in self._tallies])


# The particles that one process owns, and its sums.


class LocalEnsemble:
    """Loads no kernel until it has particles to advance."""

    def __init__(self, case: Case, window: int = LONGEST_WINDOW) -> None:
        self.case, self._window = case, window
        self.tallies = {name: Tally(plan) for name, plan in case.plans.items()}
        self.steps_taken, self.effort = 0, case.method.effort
        self.work_done = 0.0  # in whole walks of a particle
        self._waiting: deque[ParticleRange] = deque()
        self._finished: list[ParticleRange] = []
        self._latest: list[ParticleRange] = []  # finished too, and not yet joined
        self._walking: ParticleRange | None = None
        self._walker: Walker | None = None

    def add(self, lots: Iterable[ParticleRange]) -> None:
        for lot in joined(lots):
            (self._finished if lot.step == self.case.run.steps else self._waiting).append(lot)

    def go_on_with(self, case: Case) -> None:
        """Take up a case that has more particles and is otherwise the same."""
        self.case, self._walker = case, None

    @property
    def busy(self) -> bool:
        return self._walking is not None or bool(self._waiting)

    @property
    def unfinished(self) -> int:
        return sum(map(len, self._waiting)) + len(self._walking or ())

    def lots(self) -> list[ParticleRange]:
        """The state of all its particles."""
        self._finished = joined([*self._finished, *self._latest])
        self._latest = []
        return [*self._finished, *self._in_flight(), *self._waiting]

    def release(self) -> list[ParticleRange]:
        """Give up the unfinished particles."""
        lots = [*self._in_flight(), *self._waiting]
        self._walking, self._waiting = None, deque()
        return lots

    def load_kernels(self) -> Walker:
        if self._walker is None:
            self._walker = Walker(self.case, list(self.tallies.values()), self._window)
        return self._walker

    def advance(self) -> None:
        """Walk one stretch: about a millisecond at most, but for a long circulant noise."""
        walker = self.load_kernels()
        if self._walking is None:
            lot = self._waiting.popleft()
            self._walking, rest = lot.split(walker.group - lot.first % walker.group)
            if rest:
                self._waiting.appendleft(rest)
            walker.take(lot.first, self._walking.stop, lot.step, self._walking.state)
        lot, before = self._walking, walker.step
        walker.advance()
        self.steps_taken += (walker.step - before) * len(lot)
        self.work_done += (self.effort(walker.step) - self.effort(before)) * len(lot)
        if walker.step == self.case.run.steps:
            ends = walker.state if self.case.keeps_end_positions else None
            self._latest.append(ParticleRange(lot.first, lot.stop, walker.step, ends))
            self._walking = None
            if len(self._latest) > 256:
                self._finished += joined(self._latest)
                self._latest = []

    def _in_flight(self) -> list[ParticleRange]:
        if self._walking is None or self._walker is None:
            return []
        lot, walker = self._walking, self._walker
        return [ParticleRange(lot.first, lot.stop, walker.step, walker.state)]
