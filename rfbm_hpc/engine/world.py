"""The ranks of a run, and all that passes between them. This is the only module that knows MPI."""

import contextlib
import io
import os
import pickle
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rfbm_hpc.engine.launcher import as_first_task, launched
from rfbm_hpc.errors import EXIT_CONTINUE, InputError, RfbmError
from rfbm_hpc.memory import bytes_text, node_memory, shared_memory_limit
from rfbm_hpc.store.communicator import Communicator

Value = TypeVar("Value")
_SHARED_ABOVE = 2**18  # bytes
_LONGEST_MESSAGE = 2**30  # MPI counts are 32-bit
_ALIGNMENT = 64


def _start_mpi() -> Any:
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
        # With more ranks than cores, ranks that spin while they wait would starve the others.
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
        # THREAD_MULTIPLE makes some libraries give up their fastest transports. But only with it
        # does MPICH yield, and without that a reduction on too few cores is a hundred times slower.
        yielding = os.environ.get("MPIR_CVAR_ENABLE_HEAVY_YIELD") == "1"
        with _hiding_unsupported_pmix(MPI.Get_library_version()):
            MPI.Init_thread(MPI.THREAD_MULTIPLE if yielding else MPI.THREAD_SERIALIZED)
    return MPI


@contextlib.contextmanager
def _hiding_unsupported_pmix(library: str) -> Iterator[None]:
    """Hide the PMIX_ variables from an MPICH that was built without PMIx, which would abort.

    Every task has them where SLURM's default is PMIx. Without them a single process runs, and
    several find that each sees only itself, which `World` reports.
    """
    unsupported = library.startswith("MPICH") and "pmix" not in library
    names = [name for name in os.environ if unsupported and name.startswith("PMIX_")]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def unlink_mpich_memory() -> None:
    """Remove the name of the file in /dev/shm that MPICH has mapped into this process, if any.

    MPICH removes it only at a normal end. It names the file after the SLURM job, so a job that was
    ended at once or killed would find the stale file when it is requeued, and fail to start.
    """
    with contextlib.suppress(OSError):
        for name in re.findall(
            rb"(?m) (/dev/shm/mpich_shm_\w+)$", Path("/proc/self/maps").read_bytes()
        ):
            Path(os.fsdecode(name)).unlink()


def _library(mpi: Any) -> str:
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _launcher_mismatch(started: int, library: str) -> InputError:
    own = Path(sys.executable).with_name("mpirun")
    return InputError(
        f"the launcher started {started} processes, but each sees only itself: it does not match "
        f"the MPI library, {library}. Use that library's own "
        f"mpirun{f', probably {own}' * own.exists()}, or srun with --mpi=pmi2 (MPICH) or "
        f"--mpi=pmix (Open MPI). If each task is meant to run a deck of its own, use: "
        f"{as_first_task()} rfbm-hpc ..."
    )


def is_one_of_several_ranks() -> bool:
    """Return whether this process has joined other ranks. Asking does not start MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1)


class PendingSum:
    """A sum over the ranks that has been started and may not have finished."""

    def __init__(self, request: Any, sent: np.ndarray, total: np.ndarray) -> None:
        self._request, self._sent, self.total = request, sent, total

    def done(self) -> bool:
        return bool(self._request.Test())

    def wait(self) -> np.ndarray:
        """Return the sum. This sleeps, where a blocking call would spin and take up a core."""
        began = time.monotonic()
        while not self.done():
            time.sleep(min((time.monotonic() - began) / 50, 0.02))
        return self.total


class World(Communicator):
    """All the ranks of a run. Creating it starts MPI, and every method is collective.

    Attributes
    ----------
    rank, size : int
        This process's number from 0, and the number of processes.
    ranks_on_node : int
        How many of them can share this process's memory.
    """

    def __init__(self) -> None:
        self._mpi = _start_mpi()
        self.comm = self._mpi.COMM_WORLD
        self.rank, self.size = self.comm.rank, self.comm.size
        if self.size == 1 and (started := launched()[0]) > 1:
            raise _launcher_mismatch(started, self.library)
        self.comm = self.comm.Dup()  # to keep our messages apart from a calling program's
        self._node = self.comm.Split_type(self._mpi.COMM_TYPE_SHARED)
        self._leaders = self.comm.Split(min(self._node.rank, 1))
        self.ranks_on_node = self._node.size
        unlink_mpich_memory()  # every rank has mapped it by now

    @property
    def library(self) -> str:
        return _library(self._mpi)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Abort all ranks if an exception escapes on one, since the others would wait for ever.

        An RfbmError passes, because it is always raised on all ranks. At the end of the block the
        communicators are freed.
        """
        try:
            yield
        except RfbmError:
            raise
        except BaseException as error:
            if self.size > 1:
                self._abort(error)
            raise
        finally:
            for comm in (self._leaders, self._node, self.comm):
                comm.Free()

    def _abort(self, error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt | SystemExit):  # a signal, with no unsaved work
            status = EXIT_CONTINUE
        elif isinstance(error, OSError | MemoryError):
            status, reason = 1, error if isinstance(error, OSError) else "out of memory"
            message = f"error on rank {self.rank}: {reason}. Any earlier checkpoint is intact."
            print(message, file=sys.stderr)
        else:
            status = 1
            traceback.print_exception(error)
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        self.comm.Abort(status)

    def start_total(self, values: np.ndarray) -> PendingSum:
        """Start adding up an array over the ranks, and return without waiting for the others."""
        total = np.empty_like(values)
        return PendingSum(self.comm.Iallreduce(values, total), values, total)

    def raise_together(self, error: RfbmError | None) -> None:
        """If any rank gives an error, raise that of the lowest such rank on all of them."""
        if self.start_total(np.array([error is not None], np.int64)).wait()[0]:
            source = self.comm.allreduce(self.rank if error else self.size, self._mpi.MIN)
            raise self.comm.bcast(error, source)

    def only_on_root(self, action: Callable[[], Value]) -> Value:
        """Call `action` on rank 0 and return its value there, and None elsewhere.

        An RfbmError that it raises is raised on all ranks.
        """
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

    def total_on(self, rank: int, values: np.ndarray) -> np.ndarray:
        if self.size == 1:
            return values
        values = np.ascontiguousarray(values)
        total = np.empty_like(values) if self.rank == rank else None
        self.comm.Reduce(values, total, root=rank)
        return values if total is None else total

    def each_on_root(self, item: Value) -> Iterator[Value]:
        if self.rank:
            self.comm.ssend(item, 0, tag=1)  # synchronous, so that nothing piles up on rank 0
            return
        yield item
        # The source is named. Otherwise a fast rank's next item could be taken for a slow rank's,
        # which would then wait for ever.
        for source in range(1, self.size):
            yield self.comm.recv(source=source, tag=1)

    def exchange(
        self, outgoing: dict[int, Value], expected: int, weigh: Callable[[Value], int]
    ) -> list[Value]:
        """Send each item of `outgoing` to the rank that is its key, and return the items received.

        No rank knows who sends to it. It receives until `weigh` of its items adds up to `expected`.
        The ranks must have called `total` since the last exchange, so that none is still in that one.
        """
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
        """Give rank 0's value to every rank for the length of the block.

        Its large arrays exist once on each node, if the node's ranks can share memory. They must
        not be used after the block.
        """
        if self.size == 1:
            yield value
            return
        stream, arrays = pickle_apart(value)
        stream, forms = self.comm.bcast((stream, [_ArrayForm.of(array) for array in arrays]))
        padded = (-(-form.nbytes // _ALIGNMENT) * _ALIGNMENT for form in forms)
        *starts, size = np.cumsum([0, *padded]).tolist()
        window = self._window(size) if size else None
        if window is not None:
            memory = window.Shared_query(0)[0]
            copies = [form.view(memory, start) for form, start in zip(forms, starts, strict=True)]
            window.Fence()
            for copy, array in zip(copies, arrays, strict=False):  # only rank 0 has arrays
                copy[...] = array
            self._broadcast(copies, within_nodes=False)
            window.Fence()
        else:
            own = [array if array.flags.forc else array.copy() for array in arrays]
            copies = own or [form.view(np.empty(form.nbytes, np.uint8), 0) for form in forms]
            self._broadcast(copies, within_nodes=True)
        for copy, form in zip(copies, forms, strict=True):
            copy.flags.writeable = form.writeable
        # Freeing is collective, so it would hang after an error that only this rank has.
        free = (lambda: None) if window is None else window.Free
        try:
            yield _Unpickler(stream, copies).load()
        except RfbmError:
            free()
            raise
        free()

    def _broadcast(self, arrays: list[np.ndarray], within_nodes: bool) -> None:
        """Send arrays from rank 0 to the first rank of each node, and perhaps on to the others."""
        for array in arrays:
            data = array.ravel(order="K").view(np.uint8)
            for start in range(0, len(data), _LONGEST_MESSAGE):
                if self._node.rank == 0:
                    self._leaders.Bcast(data[start : start + _LONGEST_MESSAGE])
                if within_nodes:
                    self._node.Bcast(data[start : start + _LONGEST_MESSAGE])

    def _window(self, size: int) -> Any:
        """Return memory that this node's ranks share, or None if each must have a copy of its own."""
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
        """Return a shared window, or None and the reason. The ranks of a node get the same answer."""
        # The limits are checked first, because a library that meets them may hang or crash.
        limit, name = self._node.allreduce(shared_memory_limit(), min)
        if size + _SHARED_ABOVE > limit:  # the library adds a little of its own
            return None, f"{name} allows {bytes_text(limit)}"
        window: Any = None
        reason = ""
        try:
            window = self._mpi.Win.Allocate_shared(0 if self._node.rank else size, comm=self._node)
            if len(window.Shared_query(0)[0]) < size:
                reason = f"{self.library} gives no access to it"
        except (self._mpi.Exception, NotImplementedError) as error:  # The library may lack windows.
            reason = f"{self.library} says: {str(error).splitlines()[0]}"
        reason = self._node.allreduce(reason, max)
        if reason and self._node.allreduce(window is not None, min):
            window.Free()
        return None if reason else window, reason


def pickle_apart(value: object) -> tuple[bytes, list[np.ndarray]]:
    """Pickle a value without its large arrays, and return those beside the pickle.

    Pickle's own out-of-band buffers would not do. NumPy uses them only for contiguous arrays, so
    the flipped view of an atlas would be copied into every rank.
    """
    places: dict[int, int] = {}
    arrays: list[np.ndarray] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: object) -> int | None:
            if not isinstance(item, np.ndarray) or item.dtype.hasobject:
                return None
            if item.nbytes > _SHARED_ABOVE and id(item) not in places:
                places[id(item)] = len(arrays)
                arrays.append(item)
            return places.get(id(item))

    Pickler(stream := io.BytesIO(), protocol=5).dump(value)
    return stream.getvalue(), arrays


class _Unpickler(pickle.Unpickler):
    """Reads what rank 0's `pickle_apart` wrote, with these arrays for those that it left out."""

    def __init__(self, stream: bytes, arrays: list[np.ndarray]) -> None:
        super().__init__(io.BytesIO(stream))
        self._arrays = arrays

    def persistent_load(self, place: int) -> np.ndarray:
        return self._arrays[place]


class _ArrayForm(NamedTuple):
    """All of an array but its values. Numba compiles anew for another order or write flag."""

    shape: tuple[int, ...]
    dtype: np.dtype
    nbytes: int
    fortran: bool
    writeable: bool

    @classmethod
    def of(cls, array: np.ndarray) -> "_ArrayForm":
        return cls(array.shape, array.dtype, array.nbytes, array.flags.fnc, array.flags.writeable)

    def view(self, memory: Any, start: int) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, memory, start, order="F" if self.fortran else "C")
