"""Rank 0's handling of one case's files, from the first look at the output to the last rename.

A checkpoint is the result file itself. `open` takes the lease and finds what to continue, and
`load` reads it. For each checkpoint the engine calls `prepare`, has all ranks write the draft, and
calls `publish`, which renames the draft into place. `close` gives the lease back.
"""

import contextlib
import datetime
import platform
import sys
import uuid
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

import rfbm_hpc
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.choices import Choices, described
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.needs import check_memory
from rfbm_hpc.deck.pilot import piloted, with_bias
from rfbm_hpc.deck.sizing import PARTICLES, explained_choices
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.engine.report import Reporter
from rfbm_hpc.engine.world import World
from rfbm_hpc.errors import InputError
from rfbm_hpc.jit import side_by_side
from rfbm_hpc.jit.compilers import Compilers, idle_cores
from rfbm_hpc.memory import node_memory
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store import continuation
from rfbm_hpc.store.collective import driver_for
from rfbm_hpc.store.disk import reporting_failure
from rfbm_hpc.store.layout import Provenance, checkpoint_size
from rfbm_hpc.store.lease import Lease
from rfbm_hpc.store.output import Output
from rfbm_hpc.store.stored import Stored, remove_mark

if TYPE_CHECKING:
    from rfbm_hpc.engine.stages import Verdict

# One compiling process is allowed for each 2 GB of the node's memory. It takes about a seventh of that.
_MEMORY_PER_COMPILER = 2**31


class Checkpointer:
    """Looks after the output of one case. Every rank has one, but only rank 0's does anything.

    Attributes
    ----------
    output : Output
        The result's path and its working files.
    provenance : Provenance
        The deck, files, history and notes that go into each checkpoint.
    replacing : bool
        Whether the files at the output are of another run, which this one is to replace.
    origin : str or None
        This run's `Provenance.origin`, once the output holds a checkpoint of it.
    """

    def __init__(self, output: Output, world: World, reporter: Reporter) -> None:
        self.output, self._world, self._reporter = output, world, reporter
        self.provenance = Provenance("")
        self._lease: Lease | None = None
        self._stored: Stored | None = None
        self._case: Case | None = None
        self._loaded_from: Path | None = None  # until a newer checkpoint is published
        self.replacing = False
        self._known_file: tuple[int, ...] | None = None  # the version whose notes have been read
        self.origin: str | None = None

    def open(self, deck: Deck, index: int, fresh: bool) -> Case | None:
        """Claim the output, and return the case ready to run, or None if it is already complete.

        A run that is continued gets the settings that it began with. With `fresh` it starts again.
        """
        output, inputs = self.output, deck.inputs(index)
        case = deck.case(index, inputs)
        if not fresh and (origin := continuation.finished(output, case)):
            self.origin = origin
            remove_mark(output.path)  # the deck that asked for it has been changed back
            return None
        output.check_folder(make=deck.has_cases)
        if deck.path and output.path.exists():
            sources = [deck.path, *(deck.path.parent / name for name in case.files)]
            if any(source.exists() and output.path.samefile(source) for source in sources):
                raise InputError(
                    f"the output {output.path} is an input of this run; choose another --output"
                )
        self._lease = Lease(output.lease, self._reporter.warn)
        self._known_file = self._file_version()
        self._stored = None if fresh else continuation.checkpoint_for(output, case)
        self.replacing = not self._stored and (output.path.exists() or output.previous.exists())
        history = []
        if self._stored:
            self.origin = self._stored.origin
            for doubt in self._stored.doubts:
                self._reporter.warn(doubt)
            choices = self._stored.kept_choices(case)
            if kept := {key: value for key, value in choices.items() if key != PARTICLES}:
                self._reporter.say(f"{output.path} keeps what it began with: {described(kept)}")
            case, history = with_bias(self._stored.as_begun(case)), self._stored.history
            if output.damage:
                self._reporter.warn(f"{output.damage}; falling back to {output.previous}")
            with self._setting_aside():
                self.provenance.notes = self._stored.notes()
        elif self.replacing and not fresh and not output.path.exists():
            self._reporter.warn(f"{output.previous} is left from another deck; it will be removed")
        if not self._stored:
            case = piloted(case)
        self.provenance.deck, self.provenance.files = deck.text, inputs.contents
        self.provenance.history = [*history, self._this_start(deck, case)]
        if history and any(
            history[-1][key] != self.provenance.history[-1][key] for key in ("machine", "fftw")
        ):
            self._reporter.warn(
                "this run began on another platform; it goes on, but may round differently"
            )
        with reporting_failure(output.draft):
            output.draft.unlink(missing_ok=True)  # a killed run may have left one
        output.check_room(checkpoint_size(case, self.provenance))
        for description in case.decoded.descriptions:
            self._reporter.say(f"read {description}")
        for choice in explained_choices(case):
            self._reporter.say(f"chose {choice}")
        for warning in advice.warnings(case):
            self._reporter.warn(warning)
        return self._prepared(case)

    def judge_stage(self) -> "Verdict":
        """Return what the result asks for, now that the particles of its latest stage are done."""
        from rfbm_hpc.engine.stages import judge  # Only a run with stages loads the analysis.

        assert self._case
        # A stage without a step of its own leaves the checkpoint that it was loaded from.
        return judge(self._loaded_from or self.output.path, self._case)

    def next_stage(self, choices: Choices) -> Case:
        """Return the case with more particles or steps, ready to continue the latest checkpoint.

        If the checkpoint cannot be made longer, the particles are walked again from step 0.
        """
        assert self._case
        case = with_choices(self._case, choices).on_noise_version(self._case.noise_version)
        check_memory(case, self._world.ranks_on_node)
        self.output.check_room(checkpoint_size(case, self.provenance))
        is_longer = case.run.steps > self._case.run.steps
        if is_longer and continuation.conflicts_with_more_steps(self._case, case):
            self._reporter.say("the walks so far cannot be made longer, so they start again")
        else:
            self._stored = Stored(self._loaded_from or self.output.path)
        return self._prepared(with_bias(case))

    def _prepared(self, case: Case) -> Case:
        """Make this the current case, compile its kernels and work out the volumes of its bins."""
        self._case = case
        # The kernels go into the cache, from which the other ranks load them.
        with side_by_side(Compilers(min(idle_cores(), int(node_memory() // _MEMORY_PER_COMPILER)))):
            LocalEnsemble(case).load_kernels()
            for plan in case.plans.values():
                plan.prepare()
        return case

    def load(self, ensemble: LocalEnsemble) -> list[ParticleRange]:
        """Put any stored sums into the ensemble's tallies, and return all the case's particles."""
        if self._stored is None:
            return [ParticleRange(0, ensemble.case.run.particles)]
        with self._stored as stored:
            self._stored, self._loaded_from = None, stored.path
            return continuation.load(stored, ensemble.case, ensemble.tallies)

    def _confirm_lease(self) -> None:
        """Raise RfbmError if another run has taken the output over."""
        assert self._lease
        self._lease.confirm()

    def prepare(self) -> None:
        """Before a checkpoint, read any notes that a user has added to the last one."""
        self._confirm_lease()
        if self.replacing or self.output.damage or self._file_version() in (None, self._known_file):
            return
        with self._setting_aside(), Stored(self.output.path) as stored:
            self.provenance.notes = stored.notes()

    @contextlib.contextmanager
    def _setting_aside(self) -> Iterator[None]:
        """If the block cannot read the result, have it kept under another name, and go on."""
        try:
            yield
        except InputError as error:  # lose neither the run nor what the user did to the file
            self.output.damage = str(error)
            self._reporter.warn(f"{error}; it will be kept as {self.output.path}.damaged")

    def _file_version(self) -> tuple[int, ...] | None:
        """Return numbers that change whenever the result is written to, or None if there is none."""
        with contextlib.suppress(OSError):
            found = self.output.path.stat()
            return found.st_ino, found.st_size, found.st_mtime_ns
        return None

    def publish(self, complete: bool, progressed: bool) -> None:
        """Rename the draft to the result. A draft without new steps is discarded if a result exists."""
        self._confirm_lease()
        if not (complete or progressed) and (self.replacing or self.origin):
            self.output.draft.unlink(missing_ok=True)
            return
        self.output.publish(fallback=not complete and not self.replacing)
        self.replacing, self._known_file = False, self._file_version()
        self.origin, self._loaded_from = self.provenance.origin, None

    def close(self) -> None:
        if self._stored:
            self._stored.close()
        if self._lease:
            self._lease.stop_renewing()
        self.remove_working_files()

    def remove_working_files(self) -> None:
        """Remove the draft and the lease, unless another run has taken the output over."""
        if self._lease and self._lease.is_held():
            with contextlib.suppress(OSError):
                self.output.draft.unlink(missing_ok=True)
            self._lease.remove()

    def _this_start(self, deck: Deck, case: Case) -> dict[str, Any]:
        """Return the entry of the result's history for this start."""
        import pyfftw

        packages = ("numpy", "scipy", "numba", "pyfftw", "h5py", "mpi4py")
        chosen = explained_choices(case)
        return {
            "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "id": uuid.uuid4().hex,
            "ranks": self._world.size,
            "set": deck.settings,
            "hdf5_driver": driver_for(self.output.draft, self._world),
            "machine": f"{sys.platform} {platform.machine()}",
            "rfbm_hpc": rfbm_hpc.__version__,
            "python": platform.python_version(),
            "mpi": self._world.library,
            "hdf5": h5py.version.hdf5_version,
            "fftw": pyfftw.fftw_version,
            **{package: metadata.version(package) for package in packages},
            **({"chose": chosen} if chosen else {}),
        }
