"""One start of a deck on all ranks: its cases run in turn, until all are complete or it must stop."""

import contextlib
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.deck import DeckSource, Setting
from rfbm_hpc.deck.needs import check_memory
from rfbm_hpc.deck.sizing import is_staged
from rfbm_hpc.deck.sweep import KeyPath
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.cost import expected_seconds
from rfbm_hpc.engine.report import Reporter, duration_text
from rfbm_hpc.engine.rounds import CollectiveRun
from rfbm_hpc.engine.signals import STOP_SIGNALS, StopSignals
from rfbm_hpc.engine.world import World, unlink_mpich_memory
from rfbm_hpc.errors import InputError
from rfbm_hpc.jit import cache
from rfbm_hpc.schema import seconds
from rfbm_hpc.store import continuation
from rfbm_hpc.store.output import Output, open_deck
from rfbm_hpc.store.result import remarks_on


@dataclass(frozen=True)
class Request:
    """What the user asked for. The fields are the arguments of `rfbm_hpc.run`.

    Only rank 0's request counts. Those of other ranks may differ, as with `quiet=rank > 0`, so no
    field may decide whether a rank makes a collective call.
    """

    deck: DeckSource
    output: str | os.PathLike[str] | None = None
    case: int | str | None = None
    settings: Sequence[Setting] = ()
    walltime: str | None = None
    fresh: bool = False
    quiet: bool = False
    is_kept: bool = True  # if not, the output is temporary, and no message names it


@dataclass(frozen=True)
class Outcome:
    """How a start ended."""

    outputs: list[Path]  # the result file of each case that was asked for, written or not
    is_sweep: bool  # whether those are all the cases of a deck that has cases
    complete: bool
    origins: dict[Path, str]  # `Provenance.origin` of each output known to hold this deck's run
    signal: str | None  # the name of a stop signal that any rank received


def run_job(request: Request, clock: Clock, signals: StopSignals) -> Outcome:
    """Run or continue a deck. Every rank calls this, and an RfbmError is raised on all of them."""
    signals.before_exit = lambda _: unlink_mpich_memory()  # for a signal while MPI starts
    with signals.caught():
        world = World()
        with world.together():
            return _Job(request, world, clock, signals).run()


class _Job:
    """The state of one start. All ranks call its methods together, unless one says otherwise."""

    def __init__(self, request: Request, world: World, clock: Clock, signals: StopSignals) -> None:
        self._request, self._world, self._clock, self._signals = request, world, clock, signals
        self._reporter = Reporter(world.rank == 0, request.quiet)
        self._has_stepped = False
        self._checkpointer: Checkpointer | None = None
        signals.before_exit = self._before_exit

    def run(self) -> Outcome:
        world = self._world
        outputs, is_sweep = world.on_root(self._read_deck)
        folder = world.on_root(cache.cache_folder)
        if world.rank > 0:
            cache.read_only_from(folder)
        self._indices, origins = list(outputs), {}
        for number, (index, path) in enumerate(outputs.items(), start=1):
            self._signals.stop_at_once()
            self._checkpointer = checkpointer = Checkpointer(Output(path), world, self._reporter)
            try:
                prefix = f"[{number}/{len(outputs)}] " if is_sweep else ""
                complete = self._run_case(checkpointer, index, prefix)
            finally:
                checkpointer.close()
            if origin := world.on_root(partial(getattr, checkpointer, "origin")):
                origins[path] = origin
            received = self._signal_on_any_rank()
            if not complete or (received and number < len(outputs)):
                complete = False
                self._reporter.say(self._stopped_early(received or "the time limit"))
                break
        return Outcome(list(outputs.values()), is_sweep, complete, origins, received)

    def _read_deck(self) -> tuple[dict[int, Path], bool]:
        """Check the deck on rank 0. Return the output of each case, and `Outcome.is_sweep`."""
        request = self._request
        if request.walltime is not None:
            try:
                seconds(request.walltime)
            except ValueError as error:
                raise InputError(f"--walltime {request.walltime}: {error}") from None
        self._deck = deck = open_deck(request.deck, request.settings, request.output)
        indices = deck.select(request.case)
        deck.validate(indices, partial(check_memory, ranks_on_node=self._world.ranks_on_node))
        outputs = {index: deck.output_of(index) for index in indices}
        return outputs, deck.has_cases and request.case is None

    def _run_case(self, checkpointer: Checkpointer, index: int, prefix: str) -> bool:
        """Take one case as far as time allows, and return whether it is complete."""
        world, request, path = self._world, self._request, checkpointer.output.path
        opened = world.only_on_root(lambda: checkpointer.open(self._deck, index, request.fresh))
        if world.on_root(lambda: opened is None):
            self._reporter.say(f"{prefix}{path} is already complete")
            return True
        heading: str | None = f"{prefix}{f'{path}: ' * request.is_kept}"
        while isinstance(outcome := self._run_stage(checkpointer, opened, heading), dict):
            if self._signal_on_any_rank():
                return False
            self._signals.stop_at_once()  # The stage that has just ended is on disk.
            opened, heading = world.only_on_root(partial(checkpointer.next_stage, outcome)), None
        return outcome

    def _run_stage(
        self, checkpointer: Checkpointer, opened: Case | None, heading: str | None
    ) -> bool | dict[KeyPath, Any]:
        """Step the case that rank 0 has opened. Only the first stage has a heading.

        Return the particles or steps of the next stage, or else whether the run is complete.
        """
        world, request, path = self._world, self._request, checkpointer.output.path
        with world.shared(opened) as case:
            assert case
            if heading is not None:
                ranks = f"{world.size} rank{'s' * (world.size > 1)}"
                self._reporter.say(f"{heading}{case.summary}, on {ranks}")
            walltime = request.walltime or case.run.walltime
            deadline = world.only_on_root(lambda: self._clock.deadline(walltime))
            run = CollectiveRun(case, checkpointer, world, deadline, self._signals)
            if heading is not None:
                world.only_on_root(lambda: self._say_cost(case, run.share_left))
            if not run.has_time():
                if self._has_stepped:
                    return False
                raise InputError(  # not status 75, which would requeue the job for ever
                    "run.walltime: starting up and writing a checkpoint leave no time for any step; "
                    "allow more time, with --walltime or the SLURM job's limit"
                )
            if not self._commit_to_stepping():
                return False
            run.run(self._reporter)
            self._has_stepped = True
            if is_staged(case) and run.has_finished_its_particles():
                if choices := self._judged(checkpointer, run):
                    return choices
                run.conclude()
            state = "complete" if run.fraction == 1 else f"partial, {run.fraction:.1%}"
            if request.is_kept:
                self._reporter.say(f"wrote {path} ({state}): {', '.join(case.plans)}")
            if run.fraction == 1:
                for remark in world.on_root(lambda: remarks_on(path, case)):
                    self._reporter.say(f"  {remark}")
            return run.fraction == 1

    def _say_cost(self, case: Case, share_left: float) -> None:
        """Say on rank 0 how long the rest of the case should take."""
        if self._request.quiet or case.grows or not share_left:
            return
        seconds = share_left * expected_seconds(case) / min(self._world.size, case.run.particles)
        what = "the first stage" if case.targets else "this"
        time_text = f"about {duration_text(seconds)}" if seconds > 5 else "a few seconds at most"
        self._reporter.say(f"{what} should take {time_text}")

    def _judged(self, checkpointer: Checkpointer, run: CollectiveRun) -> dict[KeyPath, Any]:
        """Report on a finished stage, and return the particles or steps of the next, if any."""

        def judge() -> dict[KeyPath, Any]:
            verdict = checkpointer.judge_stage()
            left = ""
            if verdict.remaining and run.seconds_for_all:
                left = f"; about {duration_text(verdict.remaining * run.seconds_for_all)} more"
            for line in verdict.news:
                self._reporter.say(line + left)
            for line in verdict.warnings:
                self._reporter.warn(line)
            return dict(verdict.choices)

        return self._world.on_root(judge)

    def _commit_to_stepping(self) -> bool:
        """Make signals wait for a checkpoint from now on. Return False if one has already come.

        Only now does --fresh mark the results that it is to replace. A user who interrupts it
        before the first step thus keeps them.
        """
        world, replaces = self._world, self._request.fresh and not self._has_stepped
        marks = world.only_on_root(
            lambda: continuation.fresh_marks(self._deck, self._indices) if replaces else {}
        )
        self._signals.defer()
        if self._signal_on_any_rank():  # also a barrier: no rank steps until all have deferred
            return False
        world.only_on_root(lambda: continuation.write_marks(marks))
        return True

    def _signal_on_any_rank(self) -> str | None:
        names = [number.name for number in STOP_SIGNALS]
        mine = np.array([self._signals.received == name for name in names], np.int64)
        counts = self._world.start_total(mine).wait()
        return next((name for name, count in zip(names, counts, strict=True) if count), None)

    def _stopped_early(self, reason: str) -> str:
        if not self._request.is_kept:
            return f"stopped early because of {reason}; only a run with an output can be continued"
        change = "without --fresh " if self._request.fresh and self._has_stepped else ""
        return f"stopped early because of {reason}; run the same command {change}to continue"

    def _before_exit(self, signal: str) -> None:
        """Tidy up on this rank alone, when a signal ends its process at once."""
        if self._checkpointer:
            self._checkpointer.remove_working_files()
        if not self._request.is_kept:
            with contextlib.suppress(OSError):
                Path(self._request.output or "").parent.rmdir()  # the temporary folder, now empty
        if self._world.rank > 0:
            time.sleep(0.5)  # the launcher may kill rank 0 as soon as another rank has ended
            return
        if not self._request.quiet:
            os.write(2, f"{self._stopped_early(signal)}\n".encode())
