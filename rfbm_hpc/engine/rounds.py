"""One case on all ranks: step, agree, rebalance, checkpoint, stop."""

import math
import time
from typing import NamedTuple

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.engine.report import Reporter, duration_text
from rfbm_hpc.engine.world import World
from rfbm_hpc.errors import FormulaError, RfbmError
from rfbm_hpc.schema import seconds
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store.write import write_result

# Deals the unfinished particles out evenly. No rank needs to know what every other holds.


def deal(world: World, lots: list[ParticleRange]) -> list[ParticleRange]:
    """Line up all ranks' particles, and give each rank its share of the line. Collective."""
    mine = np.array([sum(map(len, lots))], np.int64)
    total, place = int(world.total(mine)[0]), int(world.total_before(mine)[0])
    each, extra = divmod(total, world.size)
    outgoing: dict[int, list[ParticleRange]] = {}
    for lot in joined(lots):
        while lot:
            rank = place // (each + 1) if place < extra * (each + 1) else (place - extra) // each
            part, lot = lot.split(int(world.share_start(total, rank + 1)) - place)
            outgoing.setdefault(rank, []).append(part)
            place += len(part)
    received = world.exchange(
        outgoing, len(world.my_share(total)), lambda part: sum(map(len, part))
    )
    return [lot for part in received for lot in part]


# One case on all ranks: step, agree, rebalance, checkpoint, stop.


class Flags(NamedTuple):
    """What each rank reports in a round. The ranks act on the sums."""

    failed: float
    stop: float
    checkpoint: float
    idle: float
    spare: float  # particles that another rank could take
    steps: float
    work: float  # steps differ in cost, so progress is counted in whole walks of a particle


class CollectiveRun:
    """Every method is collective."""

    def __init__(
        self,
        case: Case,
        checkpointer: Checkpointer,
        world: World,
        clock: Clock,
        walltime: str | None,
    ) -> None:
        self._case, self._checkpointer, self._world, self._clock = case, checkpointer, world, clock
        self._share = LocalEnsemble(case)
        self._error: RfbmError | None = None
        self._every = seconds(case.run.checkpoint_every)
        self._slowest_checkpoint, self._last_round = 0.0, 0.0
        self._deadline = (
            clock.deadline(walltime or case.run.walltime) if world.rank == 0 else math.inf
        )
        lots = world.only_on_root(lambda: checkpointer.load(self._share)) or []
        self._work_before = sum(len(lot) * self._share.effort(lot.step) for lot in lots)
        for finished in (
            True,
            False,
        ):  # finished ones too, so that writing their positions is shared
            self._share.add(
                deal(world, [lot for lot in lots if (lot.step == case.run.steps) == finished])
            )
        if self._share.busy:  # now, so that the rounds measure only stepping
            self._share.load_kernels()
        world.raise_together(None)  # a barrier that sleeps
        self.fraction = 0.0
        self.steps_taken = 0.0

    def has_time(self) -> bool:
        """If there is a deadline, write a first checkpoint to learn how long one takes."""
        if self._world.on_root(lambda: math.isfinite(self._deadline) and not self._out_of_time()):
            self._checkpoint()
        return self._world.on_root(lambda: not self._out_of_time())

    def run(self, reporter: Reporter) -> None:
        """Step until all is done or it is time to stop, and leave a checkpoint."""
        world, share, case = self._world, self._share, self._case
        began = saved = time.monotonic()
        if self._work_before:
            reporter.say(f"continuing from {self._work_before / case.run.particles:.1%}")
        with reporter.progress(self._work_before, case.run.particles) as show:
            while True:
                # Rounds grow to a second: short runs stay nimble, and long ones talk little.
                length = min(max((time.monotonic() - began) / 50, 0.1), 1.0, self._every)
                flags = self._round(length, saved + self._every)
                self.steps_taken = flags.steps
                show(flags.work, flags.steps)
                over = flags.stop or flags.idle == world.size
                uneven = flags.idle and flags.spare
                if over or uneven or flags.failed or flags.checkpoint:
                    self._raise_any_error()  # it may have come after this rank's flags
                if over:
                    break
                if flags.checkpoint:
                    self._checkpoint()
                    saved = time.monotonic()
                if uneven:
                    share.add(deal(world, share.release()))
        elapsed = time.monotonic() - began
        self._checkpoint()
        if self.steps_taken:
            rate = self.steps_taken / elapsed
            reporter.say(
                f"{self.steps_taken:.3g} steps in {duration_text(elapsed)}, {rate:.3g} steps/s"
            )

    def _raise_any_error(self) -> None:
        """The work so far is saved first, unless some rank's particles were left in mid-stretch."""
        try:
            self._world.raise_together(self._error)
        except FormulaError:
            spoilt = not isinstance(self._error, FormulaError | None)
            if not self._world.total(np.array([spoilt], np.int64))[0]:
                self._checkpoint()
            raise

    def _round(self, length: float, checkpoint_due: float) -> Flags:
        """Work for a while, then send this rank's flags and keep working until all have."""
        share, began = self._share, time.monotonic()
        while self._advance() and time.monotonic() < began + length and not self._clock.signal:
            pass
        mine = Flags(
            failed=self._error is not None,
            stop=not self._is_unhurried(),
            checkpoint=self._world.rank == 0 and time.monotonic() >= checkpoint_due,
            idle=not share.busy,
            spare=max(share.unfinished - 1, 0),
            steps=share.steps_taken,
            work=share.work_done,
        )
        pending = self._world.start_total(np.array(mine, float))
        while not pending.done() and self._advance():
            pass
        flags = Flags(*pending.wait().tolist())
        self._last_round = time.monotonic() - began
        return flags

    def _advance(self) -> bool:
        if self._error or not self._share.busy:
            return False
        try:
            self._share.advance()
        except RfbmError as error:
            self._error = error
        return True

    def _out_of_time(self) -> bool:
        """Whether one more round and a checkpoint, at twice their usual time, would be too late."""
        return time.monotonic() + 2 * (self._last_round + self._slowest_checkpoint) > self._deadline

    def _is_unhurried(self) -> bool:
        return self._clock.signal is None and not self._out_of_time()

    def _checkpoint(self) -> None:
        checkpointer, world, share, began = (
            self._checkpointer,
            self._world,
            self._share,
            time.monotonic(),
        )
        world.only_on_root(checkpointer.prepare)
        self.fraction = write_result(
            checkpointer.output.draft,
            self._case,
            share.tallies,
            share.lots(),
            checkpointer.provenance,
            world,
            has_time=self._is_unhurried,
        )
        world.only_on_root(lambda: checkpointer.publish(self.fraction == 1, self.steps_taken > 0))
        self._slowest_checkpoint = max(self._slowest_checkpoint, time.monotonic() - began)
