"""The particles that one process owns, and its sums."""

from collections import deque
from collections.abc import Iterable

from rfbm_hpc.deck.case import Case
from rfbm_hpc.engine.local_ensemble_walker import LONGEST_WINDOW, Walker
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import Lot, joined


class Share:
    """Loads no kernel until it has particles to advance."""

    def __init__(self, case: Case, window: int = LONGEST_WINDOW) -> None:
        self.case, self._window = case, window
        self.tallies = {name: Tally(plan) for name, plan in case.plans.items()}
        self.steps_taken, self.effort = 0, case.method.effort
        self.work_done = 0.0  # in whole walks of a particle
        self._waiting: deque[Lot] = deque()
        self._finished: list[Lot] = []
        self._latest: list[Lot] = []  # finished too, and not yet joined
        self._walking: Lot | None = None
        self._walker: Walker | None = None

    def add(self, lots: Iterable[Lot]) -> None:
        for lot in joined(lots):
            (self._finished if lot.step == self.case.run.steps else self._waiting).append(lot)

    @property
    def busy(self) -> bool:
        return self._walking is not None or bool(self._waiting)

    @property
    def unfinished(self) -> int:
        return sum(map(len, self._waiting)) + len(self._walking or ())

    def lots(self) -> list[Lot]:
        """The state of all its particles."""
        self._finished = joined([*self._finished, *self._latest])
        self._latest = []
        return [*self._finished, *self._in_flight(), *self._waiting]

    def release(self) -> list[Lot]:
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
            self._latest.append(Lot(lot.first, lot.stop, walker.step, ends))
            self._walking = None
            if len(self._latest) > 256:
                self._finished += joined(self._latest)
                self._latest = []

    def _in_flight(self) -> list[Lot]:
        if self._walking is None or self._walker is None:
            return []
        lot, walker = self._walking, self._walker
        return [Lot(lot.first, lot.stop, walker.step, walker.state)]
