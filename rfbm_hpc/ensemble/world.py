"""The only module that knows MPI."""

import contextlib
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rfbm_hpc.ensemble.launcher import launched
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.store.team import Team

Value = TypeVar("Value")
_SHARED_ABOVE = 2**20  # bytes
_LONGEST_MESSAGE = 2**30  # MPI counts are 32-bit


def _start_mpi() -> Any:
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
        # Or waiting ranks starve the rest.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)  # no effect if our caller has started MPI
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RfbmError(
            f"no MPI library could be loaded ({str(error).splitlines()[0]}). Load your cluster's "
            f"MPI module, or install one with: pip install mpich"
        ) from None
    if not MPI.Is_initialized():
        described = MPI.Get_library_version()
        without_pmix = described.startswith("MPICH") and "pmix" not in described
        if without_pmix and "OMPI_COMM_WORLD_SIZE" in os.environ and "PMI_SIZE" not in os.environ:
            raise _mismatch("this is Open MPI's mpirun", MPI)  # MPICH would abort, and not say why
        # THREAD_MULTIPLE makes some libraries give up their fastest transports. But only with it
        # does MPICH yield, and without that a reduction on too few cores is a hundred times slower.
        yielding = os.environ.get("MPIR_CVAR_ENABLE_HEAVY_YIELD") == "1"
        MPI.Init_thread(MPI.THREAD_MULTIPLE if yielding else MPI.THREAD_SERIALIZED)
    return MPI


def _library(mpi: Any) -> str:
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _mismatch(symptom: str, mpi: Any) -> InputError:
    own = Path(sys.executable).with_name("mpirun")
    return InputError(
        f"{symptom}: it does not match the MPI library, {_library(mpi)}. Use that library's own "
        f"mpirun{f', probably {own}' * own.exists()}, or srun with --mpi=pmi2 (MPICH) or "
        f"--mpi=pmix (Open MPI)."
    )


class Pending:
    """A sum over the ranks that is on its way."""

    def __init__(self, request: Any, sent: np.ndarray, total: np.ndarray) -> None:
        self._request, self._sent, self.total = request, sent, total

    def done(self) -> bool:
        return bool(self._request.Test())

    def wait(self) -> np.ndarray:
        """Sleeps, where a blocking call would spin and take a core from a working rank."""
        began = time.monotonic()
        while not self.done():
            time.sleep(min((time.monotonic() - began) / 50, 0.02))
        return self.total


class World(Team):
    def __init__(self) -> None:
        self._mpi = _start_mpi()
        self.comm = self._mpi.COMM_WORLD
        self.rank, self.size = self.comm.rank, self.comm.size
        if self.size == 1 and (started := launched()[0]) > 1:
            symptom = f"the launcher started {started} processes, but each sees only itself"
            raise _mismatch(symptom, self._mpi)
        self.comm = self.comm.Dup()  # apart from the messages of a program that calls us
        self._node = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        self._leaders = self.comm.Split(min(self._node.rank, 1))
        self.ranks_on_node = self._node.size

    @property
    def library(self) -> str:
        return _library(self._mpi)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """An RfbmError is raised on all ranks. Any other would leave the rest waiting, so it aborts."""
        try:
            yield
        except RfbmError:
            raise
        except BaseException as error:
            if self.size > 1:
                if isinstance(error, OSError | MemoryError):
                    reason = error if isinstance(error, OSError) else "out of memory"
                    print(
                        f"error on rank {self.rank}: {reason}. Any earlier checkpoint is intact.",
                        file=sys.stderr,
                    )
                else:
                    traceback.print_exc()
                sys.stderr.flush()
                time.sleep(0.2)  # for the launcher to pass the message on
                self.comm.Abort(1)
            raise
        finally:
            for comm in (self._leaders, self._node, self.comm):
                comm.Free()

    def start_total(self, values: np.ndarray) -> Pending:
        total = np.empty_like(values)
        return Pending(self.comm.Iallreduce(values, total), values, total)

    def raise_together(self, error: RfbmError | None) -> None:
        """If any rank has an error, raise that of the lowest on all."""
        if self.start_total(np.array([error is not None], np.int64)).wait()[0]:
            source = self.comm.allreduce(self.rank if error else self.size, self._mpi.MIN)
            raise self.comm.bcast(error, source)

    def only_on_root(self, action: Callable[[], Value]) -> Value:
        """Like `on_root`, but the other ranks get None."""
        value: Any = None
        error = None
        if self.rank == 0:
            try:
                value = action()
            except RfbmError as failure:
                error = failure
        self.raise_together(error)
        return value

    def on_root(self, action: Callable[[], Value]) -> Value:
        return self.comm.bcast(self.only_on_root(action))

    def total(self, values: np.ndarray) -> np.ndarray:
        total = np.empty_like(values)
        self.comm.Allreduce(values, total)
        return total

    def total_before(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros_like(values)
        self.comm.Exscan(values, total)
        return total if self.rank else np.zeros_like(values)

    def total_on_root(self, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values)
        total = np.empty_like(values) if self.rank == 0 else None
        self.comm.Reduce(values, total)
        return values if total is None else total

    def total_in_shares(self, values: np.ndarray) -> np.ndarray:
        rows = np.diff(self.share_start(len(values), np.arange(self.size + 1)))
        mine = np.empty((rows[self.rank], *values.shape[1:]), values.dtype)
        self.comm.Reduce_scatter(
            np.ascontiguousarray(values), mine, (rows * values[0].size).tolist()
        )
        return mine

    def each_on_root(self, item: Value) -> Iterator[Value]:
        if self.rank:
            self.comm.ssend(item, 0, tag=1)  # synchronous, so that nothing piles up on rank 0
            return
        yield item
        for _ in range(1, self.size):
            yield self.comm.recv(tag=1)

    def exchange(
        self, outgoing: dict[int, Value], expected: int, weigh: Callable[[Value], int]
    ) -> list[Value]:
        """Send items to their ranks, and receive items until their weights add up to `expected`."""
        received = [outgoing[self.rank]] if self.rank in outgoing else []
        sends = [
            self.comm.isend(item, rank, tag=2)
            for rank, item in outgoing.items()
            if rank != self.rank
        ]
        while sum(map(weigh, received)) < expected:
            received.append(self.comm.recv(tag=2))
        self._mpi.Request.waitall(sends)
        return received

    @contextlib.contextmanager
    def shared(self, value: Value) -> Iterator[Value]:
        """Rank 0's value on every rank. Its large arrays exist once per node, until the block ends."""
        if self.size == 1:
            yield value
            return
        large: list[memoryview] = []

        def in_band(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes > _SHARED_ABOVE:
                large.append(buffer.raw())
            return buffer.raw().nbytes <= _SHARED_ABOVE

        stream = pickle.dumps(value, protocol=5, buffer_callback=in_band)
        stream, sizes = self.comm.bcast((stream, [buffer.nbytes for buffer in large]))
        windows, buffers = [], []
        for number, size in enumerate(sizes):
            windows.append(
                self._mpi.Win.Allocate_shared(0 if self._node.rank else size, comm=self._node)
            )
            buffers.append(np.frombuffer(windows[-1].Shared_query(0)[0], np.uint8, size))
            windows[-1].Fence()
            if self.rank == 0:
                buffers[-1][:] = large[number]
            if self._node.rank == 0:
                for start in range(0, size, _LONGEST_MESSAGE):
                    self._leaders.Bcast(buffers[-1][start : start + _LONGEST_MESSAGE])
            windows[-1].Fence()
        try:
            yield pickle.loads(stream, buffers=buffers)  # noqa: S301  (from our own rank 0)
        finally:
            # Freeing is collective, and an error that only this rank has must get on to the abort.
            if isinstance(sys.exception(), RfbmError | None):
                for window in windows:
                    window.Free()
