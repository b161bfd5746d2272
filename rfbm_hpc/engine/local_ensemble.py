"""The particles of one process and their sums. Nothing here knows of MPI or files.

`LocalEnsemble` keeps the queue of particles. It hands them, a group at a time, to a `Walker`,
which takes them through one stretch of steps after another and has each stretch measured.
`pieces` hands such stretches to a Python program instead.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import FormulaError
from rfbm_hpc.measures.plan import Adder, Layout, Plan, Rows, Segment, Slab
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.method import GONE, State
from rfbm_hpc.stepping.particles import ParticleRange, joined

LONGEST_WINDOW = 2**15  # steps in one stretch
_STARTS_AT_ONCE = 256  # Drawing one start takes as long as drawing a hundred, or 10^4 steps.


class Walker:
    """Walks and measures one group of particles. Its memory does not grow with the number of steps.

    Creating it compiles or loads the case's kernels.

    Parameters
    ----------
    case : Case
        The run.
    tallies : list of Tally
        The sums of the case's measurements, in their order, to which the samples are added.
    window : int
        The most steps in one stretch. The results do not depend on it.

    Attributes
    ----------
    group : int
        How many particles the stepper advances together. Particle p is in row p % group.
    step : int
        How many steps the present particles have taken.
    """

    def __init__(self, case: Case, tallies: list[Tally], window: int = LONGEST_WINDOW) -> None:
        self._case, self._tallies = case, tallies
        self.stepper = case.method.stepper(case.run.seed, case.noise_version, window)
        self._paths, self.group = self.stepper.paths, len(self.stepper.paths.alive)
        case.start.points(case.domain, case.run.seed, 0, 1)  # to load its kernels
        self._remembered = [tally.watch(self._paths) for tally in tallies]
        self._state = case.named_state(self._paths.position, self.stepper.state, self._remembered)
        self._batching = case.start.balanced_points, case.method.together
        self._first_start, self._starts = 0, np.empty((0, case.domain.ndim))
        self._absorbing = case.wall.absorbs
        # The present particles are in these rows, and row 0 is that of the particle `_base`.
        self._rows, self._base, self.step = slice(0, 0), 0, 0
        self._unseen_until = 0  # no measurement samples any further step up to this one

    def take(self, first: int, stop: int, step: int, state: State | None) -> None:
        """Take up the particles from `first` to before `stop`, which must be in one group.

        Those that act on each other must all be among them. They have taken `step` steps, and go
        on from `state`. If that is None they are placed at their starts, and step 0 is measured.
        """
        paths = self._paths
        self._base, self.step, self._unseen_until = first - first % self.group, step, step
        self._rows = rows = slice(first - self._base, stop - self._base)
        paths.origin[rows] = self._starts_of(first, stop)
        for name, values in self._state.items():
            values[rows] = 0 if state is None else state[name]
        if state is None:
            paths.position[rows] = paths.path[rows, :, 0] = paths.origin[rows]
            paths.alive[rows], paths.ahead[:1], paths.weight[:1] = 1, 1, 1
            self.stepper.begin(self._base, rows)
            self._measure(1)
        else:
            self.stepper.resume()

    def _starts_of(self, first: int, stop: int) -> np.ndarray:
        """Return the starts of these particles. Starts are drawn in blocks, and kept for the next call."""
        case = self._case
        if not self._first_start <= first < stop <= self._first_start + len(self._starts):
            count = max(stop, min(first + _STARTS_AT_ONCE, case.run.particles)) - first
            self._starts = case.start.points(case.domain, case.run.seed, first, count)
            self._first_start = first
        return self._starts[first - self._first_start : stop - self._first_start]

    @property
    def state(self) -> State:
        """A copy of all that the present particles need in order to go on, with a row for each."""
        parts = self._paths.position, self.stepper.saved_state(), self._remembered
        state = self._case.named_state(*parts)
        return {name: values[self._rows].copy() for name, values in state.items()}

    def advance(self) -> None:
        """Walk and measure one stretch."""
        paths, rows = self._paths, self._rows
        present = ~np.isnan(paths.position[rows, 0]) if self._absorbing else None
        if present is None or present.any():
            steps = self._walk()
        else:
            paths.alive[rows], steps = GONE, self._case.run.steps - self.step
        self.step += steps
        if self.step > self._unseen_until:
            self._measure(steps)
        if present is not None and (ended := present & np.isnan(paths.position[rows, 0])).any():
            for tally in self._tallies:
                tally.record_absorbed(self._segment(steps), rows.start + np.flatnonzero(ended))

    def _walk(self) -> int:
        """Take the steps of one stretch, and return their number. A FormulaError undoes them."""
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
        return Segment(rows.start, rows.stop, self._base, step, steps, *self._batching)

    def _measure(self, steps: int) -> None:
        """Record the steps just taken."""
        segment = self._segment(steps)
        for tally in self._tallies:
            tally.record(segment)
        self._unseen_until = min([tally.unseen_until(self.step) for tally in self._tallies])


class LocalEnsemble:
    """The particles that one process owns, and its sums. It loads no kernel until it must step.

    Attributes
    ----------
    case : Case
        The run.
    tallies : dict of Tally
        This process's sums, by the name of the measurement.
    steps_taken : int
        The steps of all its particles since it was created.
    work_done : float
        The same in whole walks of a particle, which allows for steps that differ in cost.
    effort : callable
        Gives the share of a whole walk's cost that lies before a step.
    """

    def __init__(self, case: Case, window: int = LONGEST_WINDOW) -> None:
        self.case, self._window = case, window
        self.tallies = {name: Tally(plan) for name, plan in case.plans.items()}
        self.steps_taken, self.effort = 0, case.method.effort
        self.work_done = 0.0
        self._waiting: deque[ParticleRange] = deque()
        self._finished: list[ParticleRange] = []
        self._just_finished: list[ParticleRange] = []  # not yet joined into long ranges
        self._walking: ParticleRange | None = None
        self._walker: Walker | None = None

    def add(self, ranges: Iterable[ParticleRange]) -> None:
        """Take over these particles. The unfinished ones join the end of the queue."""
        for part in joined(ranges):
            (self._finished if part.step == self.case.run.steps else self._waiting).append(part)

    def go_on_with(self, case: Case) -> None:
        """Take up a case that has more particles and is otherwise the same."""
        self.case, self._walker = case, None

    @property
    def busy(self) -> bool:
        """Whether any of its particles is unfinished."""
        return self._walking is not None or bool(self._waiting)

    @property
    def unfinished(self) -> int:
        return sum(map(len, self._waiting)) + len(self._walking or ())

    def particles(self) -> list[ParticleRange]:
        """Return all its particles with their present state, as a checkpoint needs them."""
        self._finished = joined([*self._finished, *self._just_finished])
        self._just_finished = []
        return [*self._finished, *self._in_flight(), *self._waiting]

    def release(self) -> list[ParticleRange]:
        """Give up the unfinished particles, and return them with their present state."""
        ranges = [*self._in_flight(), *self._waiting]
        self._walking, self._waiting = None, deque()
        return ranges

    def load_kernels(self) -> Walker:
        """Compile or load the kernels now, and return the walker that uses them."""
        if self._walker is None:
            self._walker = Walker(self.case, list(self.tallies.values()), self._window)
        return self._walker

    def advance(self) -> None:
        """Walk one stretch, which takes about a millisecond unless a long circulant noise is due."""
        walker = self.load_kernels()
        if self._walking is None:
            part = self._waiting.popleft()
            self._walking, rest = part.split(walker.group - part.first % walker.group)
            if rest:
                self._waiting.appendleft(rest)
            walker.take(part.first, self._walking.stop, part.step, self._walking.state)
        part, before = self._walking, walker.step
        walker.advance()
        self.steps_taken += (walker.step - before) * len(part)
        self.work_done += (self.effort(walker.step) - self.effort(before)) * len(part)
        if walker.step == self.case.run.steps:
            ends = walker.state if self.case.keeps_end_positions else None
            self._just_finished.append(ParticleRange(part.first, part.stop, walker.step, ends))
            self._walking = None
            if len(self._just_finished) > 256:
                self._finished += joined(self._just_finished)
                self._just_finished = []

    def _in_flight(self) -> list[ParticleRange]:
        if self._walking is None or self._walker is None:
            return []
        part, walker = self._walking, self._walker
        return [ParticleRange(part.first, part.stop, walker.step, walker.state)]


Piece = tuple[int, int, np.ndarray]  # a particle, a step, and the positions from that step on


class _EveryStep(Plan):
    """A measurement that adds up nothing, but asks for every step so that none is skipped."""

    @property
    def layout(self) -> Layout:
        return Layout(self._dims(), {}, "")

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return []

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        return {}


def pieces(case: Case, first_particle: int) -> Iterator[Piece]:
    """Yield the path of one particle after another, each until it is absorbed or the run ends.

    No path is kept, so particles that act on each other are all walked again for each of them.
    """
    plan = _EveryStep(Rows(np.array([-1]), np.array([case.run.steps])), 1, case.domain.origin)
    walker = Walker(replace(case, plans={"paths": plan}), [Tally(plan)])
    paths, together = walker.stepper.paths, case.method.together
    for particle in range(first_particle, case.run.particles):
        first = particle - particle % together
        walker.take(first, first + together, 0, None)
        row, step = particle % walker.group, 0
        while walker.step < case.run.steps and not np.isnan(paths.position[row, 0]):
            walker.advance()
            start = paths.origin[row : row + (step == 0)]
            positions = np.concatenate([start, paths.path[row, :, : paths.alive[row]].T])
            if len(positions):
                yield particle, step, positions
                step += len(positions)
