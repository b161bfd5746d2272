"""The only module that knows MPI."""

import contextlib
import os
import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rfbm_hpc.engine.launcher import as_first_task, launched
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.memory import bytes_text, node_memory, shared_memory_limit
from rfbm_hpc.store.communicator import Communicator

Value = TypeVar("Value")
_SHARED_ABOVE = 2**20  # bytes
_LONGEST_MESSAGE = 2**30  # MPI counts are 32-bit
_ALIGNMENT = 64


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


def has_company() -> bool:
    """Whether this process has joined other ranks. Asking starts no MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1)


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


class World(Communicator):
    def __init__(self) -> None:
        self._mpi = _start_mpi()
        self.comm = self._mpi.COMM_WORLD
        self.rank, self.size = self.comm.rank, self.comm.size
        if self.size == 1 and (started := launched()[0]) > 1:
            symptom = f"the launcher started {started} processes, but each sees only itself"
            raise InputError(
                f"{_mismatch(symptom, self._mpi)} If each task is meant to run a deck of its own, "
                f"use: {as_first_task()} rfbm-hpc ..."
            )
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
        """Rank 0's value on every rank. Its large arrays last until the block ends, and exist once
        per node if its ranks can share memory.
        """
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
        starts = np.cumsum([0, *(-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes)]).tolist()
        window = self._window(starts[-1]) if sizes else None
        if window is None and self.rank == 0:
            buffers = [np.frombuffer(buffer, np.uint8) for buffer in large]
        else:
            whole = np.empty(starts[-1], np.uint8) if window is None else window.Shared_query(0)[0]
            places = zip(sizes, starts, strict=False)
            buffers = [np.frombuffer(whole, np.uint8, size, start) for size, start in places]
        if window is None:
            self._send_round(buffers, within_nodes=True)
        else:
            window.Fence()
            for buffer, source in zip(buffers, large, strict=False):  # only rank 0 has sources
                buffer[:] = source
            self._send_round(buffers, within_nodes=False)
            window.Fence()
        try:
            yield pickle.loads(stream, buffers=buffers)  # noqa: S301  (from our own rank 0)
        finally:
            # Freeing is collective, and an error that only this rank has must get on to the abort.
            if window is not None and isinstance(sys.exception(), RfbmError | None):
                window.Free()

    def _send_round(self, buffers: list[np.ndarray], within_nodes: bool) -> None:
        """From rank 0 to the first rank of each node, and perhaps from that to its others."""
        for buffer in buffers:
            for start in range(0, len(buffer), _LONGEST_MESSAGE):
                if self._node.rank == 0:
                    self._leaders.Bcast(buffer[start : start + _LONGEST_MESSAGE])
                if within_nodes:
                    self._node.Bcast(buffer[start : start + _LONGEST_MESSAGE])

    def _window(self, size: int) -> Any:
        """Memory that this node's ranks share; None if each must have its own."""
        window, reason = self._try_window(size) if self._node.size > 1 else (None, "")
        needed, room = size * self._node.size, node_memory()
        error = RfbmError(
            f"the ranks of a node cannot share memory ({reason}), and a copy of the mask and bins "
            f"for each needs {bytes_text(needed)} of {bytes_text(room)}; lift that limit, or use "
            f"fewer ranks per node"
        )
        self.raise_together(error if reason and needed > room else None)
        reason = self.comm.allreduce(reason, max)
        if reason and self.rank == 0:
            warnings.warn(
                f"the ranks of a node cannot share memory ({reason}), so each has a private copy "
                f"of {bytes_text(size)}; the result is the same",
                stacklevel=2,
            )
        return window

    def _try_window(self, size: int) -> tuple[Any, str]:
        """The window, or why there is none. The ranks of a node agree."""
        # Asked first, because a library that meets these limits may hang, or end in SIGBUS.
        limit, name = self._node.allreduce(shared_memory_limit(), min)
        if size + _SHARED_ABOVE > limit:  # the library adds a little of its own
            return None, f"{name} allows {bytes_text(limit)}"
        window: Any = None
        reason = ""
        try:
            window = self._mpi.Win.Allocate_shared(0 if self._node.rank else size, comm=self._node)
            if len(window.Shared_query(0)[0]) < size:
                reason = f"{self.library} gives no access to it"
        except (self._mpi.Exception, NotImplementedError) as error:
            reason = f"{self.library} says: {str(error).splitlines()[0]}"
        reason = self._node.allreduce(reason, max)
        if reason and self._node.allreduce(window is not None, min):
            window.Free()
        return None if reason else window, reason
