"""One case on all ranks, advanced in rounds.

In a round each rank steps its own particles for up to a second. The ranks then add up a few flags,
and all act alike on the sums: they go on, deal the particles out again, write a checkpoint or stop.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.sizing import is_staged
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.engine.report import Reporter, duration_text
from rfbm_hpc.engine.signals import StopSignals
from rfbm_hpc.engine.world import World
from rfbm_hpc.errors import FormulaError, RfbmError
from rfbm_hpc.schema import seconds
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store.layout import compression_seconds
from rfbm_hpc.store.write import write_result

# A signal that reaches only one rank can take two rounds to reach the others.
_SHORTEST_ROUND, _LONGEST_ROUND = 0.1, 0.8  # seconds


class Flags(NamedTuple):
    """What each rank reports in a round. The ranks act on the sums."""

    failed: float  # whether this rank has met an error
    stop: float  # whether it has had a signal, or has run out of time
    checkpoint: float  # whether a checkpoint is due, which rank 0 decides
    idle: float  # whether all its particles have finished
    spare: float  # particles that another rank could take
    steps: float  # taken by its particles since this start
    work: float  # steps differ in cost, so progress is counted in whole walks of a particle


class CollectiveRun:
    """Steps one case on all ranks. Every method must be called on all of them.

    Parameters
    ----------
    case : Case
        The case to run, which the checkpointer has opened on rank 0.
    checkpointer : Checkpointer
        Loads the particles and publishes the checkpoints.
    world : World
        The ranks.
    deadline : float or None
        On rank 0, when the last checkpoint must be on disk, by `time.monotonic`. Elsewhere None.
    signals : StopSignals
        This rank's signals. One on any rank stops the run.

    Attributes
    ----------
    fraction : float
        The share of the case's steps that the latest checkpoint holds.
    steps_taken : float
        The steps of all particles since this start.
    seconds_for_all : float
        After `run`, the time that all the case's particles would take at the speed that it saw.
    """

    def __init__(
        self,
        case: Case,
        checkpointer: Checkpointer,
        world: World,
        deadline: float | None,
        signals: StopSignals,
    ) -> None:
        self._checkpointer, self._world, self._signals = checkpointer, world, signals
        self._deadline = math.inf if deadline is None else deadline
        self._ensemble = ensemble = LocalEnsemble(case)
        self._error: RfbmError | None = None
        self._is_final = not is_staged(case)
        self._together = case.method.together
        self._checkpoint_every = seconds(case.run.checkpoint_every)
        self._slowest_checkpoint, self._last_round = 0.0, 0.0
        self._compression_seconds = compression_seconds(case, world.size)
        self.fraction, self.steps_taken, self._work = 0.0, 0.0, 0.0
        self.seconds_for_all = 0.0
        ranges = world.only_on_root(lambda: checkpointer.load(ensemble)) or []
        self._work_before = sum(len(part) * ensemble.effort(part.step) for part in ranges)
        # Finished particles are dealt out too, so that the ranks share the writing of their state.
        self._deal([part for part in ranges if part.step == case.run.steps])
        self._deal([part for part in ranges if part.step != case.run.steps])
        self._grow()  # the deck may now ask more of a run that had finished
        if ensemble.busy:  # now, so that the rounds measure only stepping
            ensemble.load_kernels()
        world.raise_together(None)  # a barrier that sleeps

    @property
    def case(self) -> Case:
        return self._ensemble.case

    @property
    def share_left(self) -> float:
        """On rank 0, the share of the case's work that was not in the checkpoint."""
        return max(1 - self._work_before / self.case.run.particles, 0)

    def has_time(self) -> bool:
        """Return whether there is time to step. Under a deadline, a checkpoint is timed first."""
        if self._world.on_root(lambda: math.isfinite(self._deadline) and not self._out_of_time()):
            self._checkpoint()
        return self._world.on_root(lambda: not self._out_of_time())

    def run(self, reporter: Reporter) -> None:
        """Step until all particles are done or it is time to stop, and leave a checkpoint."""
        self._began = self._saved = time.monotonic()
        if self._work_before and self._is_final:
            reporter.say(f"continuing from {self._work_before / self.case.run.particles:.1%}")
        while True:
            is_stopped, news = self._step_particles(reporter), self._grow()
            if is_stopped or not news:
                break
            reporter.say(news)
        elapsed = time.monotonic() - self._began
        if self._work:
            self.seconds_for_all = elapsed * self.case.run.particles / self._work
        self._checkpoint()
        # The steps of a case that grows differ too much to be counted.
        if self.steps_taken and self._is_final and not self.case.grows:
            rate = self.steps_taken / elapsed
            reporter.say(
                f"{self.steps_taken:.3g} steps in {duration_text(elapsed)}, {rate:.3g} steps/s"
            )

    def has_finished_its_particles(self) -> bool:
        return not self._world.total(np.array([self._ensemble.unfinished]))[0]

    def conclude(self) -> None:
        """Write the last stage of a run that has stages once more, now as a complete result."""
        self._is_final = True
        self._checkpoint()

    def _step_particles(self, reporter: Reporter) -> bool:
        """Step the particles that the case has now. Return whether the run was told to stop."""
        world, ensemble, work, steps = self._world, self._ensemble, self._work, self.steps_taken
        with reporter.progress(self._work_before + work, self.case.run.particles) as show:
            while True:
                # Rounds grow with the run: a short run ends promptly, and a long one talks little.
                elapsed = time.monotonic() - self._began
                length = min(max(elapsed / 50, _SHORTEST_ROUND), _LONGEST_ROUND)
                every = self._checkpoint_every
                flags = self._round(min(length, every), checkpoint_due=self._saved + every)
                self._work, self.steps_taken = flags.work, flags.steps
                show(flags.work - work, flags.steps - steps)
                over = flags.stop or flags.idle == world.size
                uneven = flags.idle and flags.spare
                if over or uneven or flags.failed or flags.checkpoint:
                    self._raise_any_error()  # an error may have come after this rank's flags
                # A checkpoint of a case that has yet to grow must not pass for a complete result.
                if over or (flags.checkpoint and self._may_grow()):
                    return bool(flags.stop)
                if flags.checkpoint:
                    self._checkpoint()
                    self._saved = time.monotonic()
                if uneven:
                    self._deal(ensemble.release())

    def _deal(self, ranges: list[ParticleRange]) -> None:
        self._ensemble.add(deal(self._world, ranges, self._together))

    def _may_grow(self) -> bool:
        """Return whether the run may add particles, and has finished all that it has so far."""
        return self.case.grows and self.has_finished_its_particles()

    def _grow(self) -> str | None:
        """Add the particles that the case asks for, if any, and return what it says about them."""
        if not self._may_grow():
            return None
        world, ensemble, before = self._world, self._ensemble, self.case.run.particles
        sums = {name: world.total(tally.read({})) for name, tally in ensemble.tallies.items()}
        if (grown := world.on_root(lambda: self.case.grown(sums))) is None:
            return None
        case, news = grown
        ensemble.go_on_with(case)
        added = [ParticleRange(before, case.run.particles)] if world.rank == 0 else []
        self._deal(added)
        return news

    def _round(self, length: float, checkpoint_due: float) -> Flags:
        """Work for `length` seconds, send this rank's flags, and keep working until all have."""
        ensemble, began = self._ensemble, time.monotonic()
        while self._advance() and time.monotonic() < began + length and not self._signals.received:
            pass
        mine = Flags(
            failed=self._error is not None,
            stop=not self._may_go_on(),
            checkpoint=self._world.rank == 0 and time.monotonic() >= checkpoint_due,
            idle=not ensemble.busy,
            spare=max(ensemble.unfinished - self._together, 0),
            steps=ensemble.steps_taken,
            work=ensemble.work_done,
        )
        pending = self._world.start_total(np.array(mine, float))
        while not pending.done() and self._advance():
            pass
        flags = Flags(*pending.wait().tolist())
        self._last_round = time.monotonic() - began
        return flags

    def _advance(self) -> bool:
        """Walk one stretch if there is work, and return whether there was. An error is kept."""
        if self._error or not self._ensemble.busy:
            return False
        try:
            self._ensemble.advance()
        except RfbmError as error:
            self._error = error
        return True

    def _raise_any_error(self) -> None:
        """Raise any rank's error on all ranks.

        A FormulaError leaves the particles in a valid state, so the work is saved first. Any
        other error may have left a stretch half done.
        """
        try:
            self._world.raise_together(self._error)
        except FormulaError:
            invalid = not isinstance(self._error, FormulaError | None)
            if not self._world.total(np.array([invalid], np.int64))[0]:
                self._checkpoint()
            raise

    def _out_of_time(self) -> bool:
        """Whether one more round and a checkpoint, at twice their usual time, would be too late."""
        needed = 2 * (self._last_round + self._slowest_checkpoint) + self._compression_seconds
        return time.monotonic() + needed > self._deadline

    def _may_go_on(self) -> bool:
        return self._signals.received is None and not self._out_of_time()

    def _checkpoint(self) -> None:
        checkpointer, world, began = self._checkpointer, self._world, time.monotonic()
        world.only_on_root(checkpointer.prepare)
        self.fraction = write_result(
            checkpointer.output.draft,
            self.case,
            self._ensemble.tallies,
            self._ensemble.particles(),
            checkpointer.provenance,
            world,
            is_final=self._is_final,
        )
        world.only_on_root(lambda: checkpointer.publish(self.fraction == 1, self.steps_taken > 0))
        self._slowest_checkpoint = max(self._slowest_checkpoint, time.monotonic() - began)


def deal(world: World, ranges: list[ParticleRange], together: int = 1) -> list[ParticleRange]:
    """Pool the particles that the ranks give, and return this rank's even share. Collective.

    The particles are lined up in the order of the ranks. A prefix sum tells each rank where its
    own stand in that line, so no rank needs to know what every other holds. Groups of
    `together` particles are dealt whole, and count as one.
    """
    mine = np.array([sum(map(len, ranges)) // together], np.int64)
    total, place = int(world.total(mine)[0]), int(world.total_before(mine)[0])
    each, extra = divmod(total, world.size)
    outgoing: dict[int, list[ParticleRange]] = {}
    for rest in joined(ranges):
        while rest:
            rank = place // (each + 1) if place < extra * (each + 1) else (place - extra) // each
            part, rest = rest.split((int(world.share_start(total, rank + 1)) - place) * together)
            outgoing.setdefault(rank, []).append(part)
            place += len(part) // together
    expected = len(world.my_share(total)) * together
    received = world.exchange(outgoing, expected, lambda parts: sum(map(len, parts)))
    return [part for parts in received for part in parts]
