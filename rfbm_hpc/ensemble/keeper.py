"""Rank 0's care of one case's files, from the first look at the output to the last rename."""

import contextlib
import datetime
import platform
import sys
from importlib import metadata
from typing import Any

import h5py

import rfbm_hpc
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.ensemble.report import Reporter
from rfbm_hpc.ensemble.world import World
from rfbm_hpc.errors import InputError
from rfbm_hpc.simulation.lots import Lot
from rfbm_hpc.simulation.share import Share
from rfbm_hpc.store import resume
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.lease import Lease
from rfbm_hpc.store.output import Output
from rfbm_hpc.store.stored import Stored
from rfbm_hpc.store.write import driver_for


class Keeper:
    """Every rank has one, but only rank 0 calls its methods."""

    def __init__(self, output: Output, world: World, reporter: Reporter) -> None:
        self.output, self._world, self._reporter = output, world, reporter
        self.provenance = Provenance("")
        self._lease: Lease | None = None
        self._stored: Stored | None = None

    def open(self, deck: Deck, index: int, fresh: bool) -> Case | None:
        """Claim the output and make the case ready to run. None if it is already complete."""
        output, inputs = self.output, deck.inputs(index)
        case = deck.case(index, inputs)
        if not fresh and self._finished(case):
            return None
        output.check_folder(make=deck.has_cases)
        if deck.path and output.path.exists():
            sources = [deck.path, *(deck.path.parent / name for name in case.files)]
            if any(source.exists() and output.path.samefile(source) for source in sources):
                raise InputError(
                    f"the output {output.path} is an input of this run; choose another --output"
                )
        self._lease = Lease(output.lease, self._reporter.warn)
        self._stored = None if fresh else output.latest()
        history = []
        if self._stored:
            resume.check_continuation(self._stored, case)
            case, history = case.on_noise_version(self._stored.noise_version), self._stored.history
            if output.damage:
                self._reporter.warn(f"{output.damage}; falling back to {output.previous}")
        self.provenance = Provenance(deck.text, inputs.contents, [*history, self._this_start(deck)])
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
        Share(case).load_kernels()  # here, so that the ranks do not race to fill the cache
        if fresh:
            output.clear()
        return case

    def _finished(self, case: Case) -> bool:
        """Needs no lease, and so no right to write."""
        with contextlib.suppress(InputError), Stored(self.output.path) as stored:
            return resume.is_finished(stored, case)
        return False

    def load(self, share: Share) -> list[Lot]:
        if self._stored is None:
            return [Lot(0, share.case.run.particles)]
        with self._stored as stored:
            self._stored = None
            return resume.load(stored, share.case, share.tallies)

    def confirm(self) -> None:
        assert self._lease
        self._lease.confirm()

    def publish(self, complete: bool) -> None:
        self.confirm()
        self.output.publish(complete)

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
