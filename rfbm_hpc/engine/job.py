"""A deck on all ranks: its cases in turn."""

import os
import signal
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from rfbm_hpc.deck.advice import check_memory
from rfbm_hpc.deck.deck import Deck, DeckSource, Setting
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.report import Reporter
from rfbm_hpc.engine.rounds import CollectiveRun
from rfbm_hpc.engine.world import World
from rfbm_hpc.errors import InputError
from rfbm_hpc.schema import seconds
from rfbm_hpc.store import standing
from rfbm_hpc.store.output import Output, kept_file


@dataclass(frozen=True)
class Request:
    deck: DeckSource
    output: str | os.PathLike[str] | None = None
    case: int | str | None = None
    settings: Sequence[Setting] = ()
    walltime: str | None = None
    fresh: bool = False
    quiet: bool = False


@dataclass(frozen=True)
class Outcome:
    outputs: list[Path]
    many: bool  # the outputs are those of all of a deck's cases
    complete: bool
    origins: dict[Path, str]  # of the run at each output that is known to hold this deck's
    signal: str | None


def run_job(request: Request, clock: Clock) -> Outcome:
    """Collective. An RfbmError is raised on every rank."""
    with clock.catching_signals():
        world = World()
        with world.together():
            return _Job(request, world, clock).run()


class _Job:
    def __init__(self, request: Request, world: World, clock: Clock) -> None:
        self._request, self._world, self._clock = request, world, clock
        self._reporter = Reporter(world.rank == 0, request.quiet)
        self._progressed = False

    def _read(self) -> tuple[dict[int, Path], bool]:
        request = self._request
        if request.walltime is not None:
            try:
                seconds(request.walltime)
            except ValueError as error:
                raise InputError(f"--walltime {request.walltime}: {error}") from None
        self._deck = deck = Deck(request.deck, request.settings, request.output, kept_file)
        indices = deck.select(request.case)
        deck.validate(indices, partial(check_memory, ranks_on_node=self._world.ranks_on_node))
        return {
            index: deck.output_of(index) for index in indices
        }, deck.has_cases and request.case is None

    def run(self) -> Outcome:
        outputs, many = self._world.on_root(self._read)
        self._indices, origins = list(outputs), {}
        for place, (index, path) in enumerate(outputs.items()):
            checkpointer = Checkpointer(Output(path), self._world, self._reporter)
            try:
                complete = self._run_case(
                    checkpointer, index, f"[{place + 1}/{len(outputs)}] " * many
                )
            finally:
                checkpointer.close()
            if origin := self._world.on_root(partial(getattr, checkpointer, "origin")):
                origins[path] = origin
            received = self._signal()
            if not complete or (received and place + 1 < len(outputs)):
                complete, changed = False, self._request.fresh and self._progressed
                self._reporter.say(
                    f"stopped early because of {received or 'the time limit'}; run the same command "
                    f"{'without --fresh ' * changed}to continue"
                )
                break
        return Outcome(list(outputs.values()), many, complete, origins, received)

    def _signal(self) -> str | None:
        """One that any rank has received."""
        names = [number.name for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
        counts = self._world.total(np.array([self._clock.signal == n for n in names], np.int64))
        return next((name for name, count in zip(names, counts, strict=True) if count), None)

    def _run_case(self, checkpointer: Checkpointer, index: int, prefix: str) -> bool:
        """Return whether it is complete."""
        world, reporter, path = self._world, self._reporter, checkpointer.output.path
        opened = world.only_on_root(
            lambda: checkpointer.open(self._deck, index, self._request.fresh)
        )
        with world.shared(opened) as case:
            if case is None:
                reporter.say(f"{prefix}{path} is already complete")
                return True
            reporter.say(
                f"{prefix}{path}: {case.run.particles:,} particles × {case.run.steps:,} steps, "
                f"α = {case.noise.alpha:g}, {case.domain.shape}, on {world.size} "
                f"rank{'s' * (world.size > 1)}"
            )
            stepping = CollectiveRun(case, checkpointer, world, self._clock, self._request.walltime)
            if not stepping.has_time():
                if self._progressed:
                    return False
                raise InputError(  # not status 75, which would requeue the job for ever
                    "run.walltime: starting up and writing a checkpoint leave no time for any step; "
                    "allow more time, with --walltime or the SLURM job's limit"
                )
            if world.on_root(lambda: checkpointer.replacing) and self._signal():
                return False  # a moment's steps are not worth the result that they would replace
            if self._request.fresh and not self._progressed:
                world.on_root(lambda: standing.mark_for_replacement(self._deck, self._indices))
            stepping.run(reporter)
            self._progressed = True
            state = "complete" if stepping.fraction == 1 else f"partial, {stepping.fraction:.1%}"
            reporter.say(f"wrote {path} ({state}): {', '.join(case.plans)}")
            return stepping.fraction == 1
