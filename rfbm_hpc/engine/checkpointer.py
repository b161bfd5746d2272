"""Rank 0's care of one case's files, from the first look at the output to the last rename."""

import contextlib
import datetime
import platform
import sys
import uuid
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import h5py

import rfbm_hpc
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.choices import described
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.pilot import piloted, with_bias
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.engine.report import Reporter
from rfbm_hpc.engine.world import World
from rfbm_hpc.errors import InputError
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store import continuation
from rfbm_hpc.store.collective import driver_for
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.lease import Lease
from rfbm_hpc.store.output import Output
from rfbm_hpc.store.stored import Stored, remove_mark


class Checkpointer:
    """Every rank has one, but only rank 0 calls its methods."""

    def __init__(self, output: Output, world: World, reporter: Reporter) -> None:
        self.output, self._world, self._reporter = output, world, reporter
        self.provenance = Provenance("")
        self._lease: Lease | None = None
        self._stored: Stored | None = None
        self.replacing = False  # what is at the output is not of this run
        self._read: tuple[int, ...] | None = None  # the state of the file whose notes are known
        self.origin: str | None = None  # of the run, once the output holds it

    def open(self, deck: Deck, index: int, fresh: bool) -> Case | None:
        """Claim the output and make the case ready to run. None if it is already complete."""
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
        self._read = self._state()
        self._stored = None if fresh else continuation.checkpoint_for(output, case)
        self.replacing = not self._stored and (output.path.exists() or output.previous.exists())
        history = []
        if self._stored:
            self.origin = self._stored.origin
            for doubt in self._stored.doubts:
                self._reporter.warn(doubt)
            if kept := self._stored.kept_choices(case):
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
        self.provenance.history = [*history, self._this_start(deck)]
        if history and any(
            history[-1][key] != self.provenance.history[-1][key] for key in ("machine", "fftw")
        ):
            self._reporter.warn(
                "this run began on another platform; it goes on, but may round differently"
            )
        for warning in advice.warnings(case):
            self._reporter.warn(warning)
        for plan in case.plans.values():
            plan.prepare()
        LocalEnsemble(case).load_kernels()  # here, so that the ranks do not race to fill the cache
        return case

    def load(self, share: LocalEnsemble) -> list[ParticleRange]:
        if self._stored is None:
            return [ParticleRange(0, share.case.run.particles)]
        with self._stored as stored:
            self._stored = None
            return continuation.load(stored, share.case, share.tallies)

    def confirm(self) -> None:
        assert self._lease
        self._lease.confirm()

    def prepare(self) -> None:
        """Before a checkpoint, take up the notes that have been added to the one before."""
        self.confirm()
        if self.replacing or self.output.damage or self._state() in (None, self._read):
            return
        with self._setting_aside(), Stored(self.output.path) as stored:
            self.provenance.notes = stored.notes()

    @contextlib.contextmanager
    def _setting_aside(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:  # no reason to lose the run, nor what the user did to the file
            self.output.damage = str(error)
            self._reporter.warn(f"{error}; it will be kept as {self.output.path}.damaged")

    def _state(self) -> tuple[int, ...] | None:
        with contextlib.suppress(OSError):
            found = self.output.path.stat()
            return found.st_ino, found.st_size, found.st_mtime_ns
        return None

    def publish(self, complete: bool, progressed: bool) -> None:
        """Nothing is replaced by a checkpoint that has no more to offer."""
        self.confirm()
        if not (complete or progressed) and (self.replacing or self.origin):
            self.output.draft.unlink(missing_ok=True)
            return
        self.output.publish(fallback=not complete and not self.replacing)
        self.replacing, self._read = False, self._state()
        self.origin = self.provenance.origin

    def close(self) -> None:
        if self._stored:
            self._stored.close()
        if self._lease:
            with contextlib.suppress(rfbm_hpc.RfbmError, OSError):
                self.confirm()
                self.output.draft.unlink(missing_ok=True)
            self._lease.release()

    def _this_start(self, deck: Deck) -> dict[str, Any]:
        import pyfftw

        packages = ("numpy", "scipy", "numba", "pyfftw", "h5py", "mpi4py")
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
        }
