"""Takes particles through one stretch after another, and has each stretch measured."""

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import FormulaError
from rfbm_hpc.measures.base import Segment
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.method import State
from rfbm_hpc.stepping.method_paths import GONE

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
            for end in (tally.end for tally in self._tallies if tally.end):
                end(self._segment(steps), rows.start + np.flatnonzero(ended))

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
        return Segment(self._rows.start, self._rows.stop, self._base, self.step - steps, steps)

    def _measure(self, steps: int) -> None:
        """Record the steps just taken."""
        segment = self._segment(steps)
        for tally in self._tallies:
            tally.record(segment)
        self._unseen_until = min([tally.unseen_until(self.step) for tally in self._tallies])
