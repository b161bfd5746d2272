"""Fills a result file with the sums and particles of all ranks. Every function is collective.

The sums are added up slab by slab, so that memory stays bounded. The ranks take the slabs in turn,
and each works out the estimates of its own. With a parallel h5py it then writes them through MPI-IO.
With a serial h5py it compresses them and sends them to rank 0, which writes the same values.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import RfbmError
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange, stacked
from rfbm_hpc.store import layout, packing
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.disk import claim_space, file_system, reporting_failure
from rfbm_hpc.store.integrity import Crcs
from rfbm_hpc.store.packing import Box

_FIRST_TO_COMPRESS_IN_PARALLEL = (1, 14)  # In earlier versions of HDF5 that is not reliable.
_CHUNK_CACHE_BYTES = 2**28  # so that a chunk with particles of many ranks is compressed only once


def driver_for(path: Path, communicator: Communicator) -> str:
    """Return "mpio" if this file should be written in parallel, else "serial". Rank 0 decides."""
    wanted = os.environ.get("RFBM_HPC_HDF5_DRIVER")
    # MPI-IO takes what is before a colon for the name of a file system.
    if (
        wanted == "serial"
        or not h5py.get_config().mpi
        or communicator.comm is None
        or ":" in str(path)
    ):
        return "serial"
    # NFS clients cache whole pages, so writes from several nodes into one file can undo each other.
    return "mpio" if wanted == "mpio" or not file_system(path).startswith("nfs") else "serial"


def agree_on_driver(path: Path, communicator: Communicator, compresses: bool) -> str:
    """Return the HDF5 driver with which all ranks will write this file. Collective.

    `compresses` says whether any dataset that the ranks write is large enough to be compressed.
    """
    if compresses and h5py.version.hdf5_version_tuple < _FIRST_TO_COMPRESS_IN_PARALLEL:
        return "serial"
    driver = communicator.on_root(lambda: driver_for(path, communicator))
    return "mpio" if driver == "mpio" and _all_ranks_see(path, communicator) else "serial"


def room_for_chunks(file: h5py.File) -> int:
    """Return the most bytes that the compressed datasets which are still empty can take."""
    sizes = []

    def add(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.chunks and not item.id.get_storage_size():
            sizes.append(_most_bytes(item))

    file.visititems(add)
    return sum(sizes)


def _most_bytes(dataset: h5py.Dataset) -> int:
    """Return the size of a chunked dataset and its index, if its values cannot be compressed."""
    count = math.prod(-(-n // side) for n, side in zip(dataset.shape, dataset.chunks, strict=True))
    each = math.prod(dataset.chunks) * dataset.dtype.itemsize
    return int(count * (each + each // 256) + _index_bytes(count))


def _index_bytes(chunks: int) -> int:
    return 2**14 + 2**9 * chunks


def _all_ranks_see(path: Path, communicator: Communicator) -> bool:
    """Return whether every rank sees the same file at `path`.

    This is false on a node-local disk, where MPI-IO must not be used.
    """

    def mark() -> bytes:
        token = os.urandom(16)
        with reporting_failure(path):
            path.unlink(missing_ok=True)
            path.write_bytes(token)
        return token

    token, seen = communicator.on_root(mark), False
    with contextlib.suppress(OSError), path.open("rb") as file:
        seen = file.read(len(token)) == token
    return bool(communicator.total(np.array([seen], np.int64))[0] == communicator.size)


class Write(NamedTuple):
    """Values that belong in some boxes of a dataset, in the dataset's own order."""

    path: str
    boxes: list[Box]
    values: Any
    compression: dict[str, Any] | None = None  # `packing.options`, for one box of whole chunks


class DatasetWriter:
    """Writes values into the datasets of a file that already has its layout.

    If `parallel`, all ranks open the file, which must already have room for all that is to come.
    Otherwise only rank 0 opens it, and reserves room as the compressed datasets grow.

    Attributes
    ----------
    failure : RfbmError or None
        The first error of a serial write. Rank 0 keeps it here instead of raising it, so that no
        rank is left waiting with the rest of the sums.
    crcs : dict
        On rank 0, the checksums of the chunks that have passed through it, by the dataset's path.
    """

    def __init__(self, path: Path, communicator: Communicator, parallel: bool) -> None:
        self.communicator, self.parallel, self._path = communicator, parallel, path
        self._file: Any = None
        self._open_datasets: dict[str, h5py.Dataset] = {}  # Each keeps its cache of chunks.
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self.failure: RfbmError | None = None
        self.crcs: dict[str, Crcs] = {}
        access: dict[str, Any] = {"rdcc_nbytes": _CHUNK_CACHE_BYTES}
        if parallel:
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
            access = {"driver": "mpio", "comm": communicator.comm}
        if parallel or communicator.rank == 0:
            with self._guard():
                self._file = h5py.File(path, "r+", libver=layout.LIBVER, locking=False, **access)

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        if self.parallel:  # the other ranks wait inside HDF5, where only an abort reaches them
            try:
                yield
            except (OSError, RuntimeError) as error:
                raise OSError(
                    f"cannot write {self._path} through MPI-IO: {' '.join(str(error).split())}. "
                    f"If the disk is sound and has room, set RFBM_HPC_HDF5_DRIVER=serial"
                ) from None
            return
        try:
            with reporting_failure(self._path):
                yield
        except RfbmError as error:
            self.failure = self.failure or error

    def write(self, writes: list[Write]) -> None:
        """Write this rank's values. Collective: every rank names the same datasets, in order."""
        if self.parallel:
            for write in writes:
                self.put(write.path, write.boxes, write.values)
            return
        compressor, plain, packed = packing.Compressor(alone=self.communicator.size == 1), [], []
        for path, boxes, values, compression in writes:
            if boxes and compression:
                corner = packing.corner_of(boxes[0])
                packed.append((path, compressor.chunks(values, corner, compression)))
            elif boxes:
                plain.append((path, boxes, values))
        for their_plain, their_packed in self.communicator.each_on_root((plain, packed)):
            for arguments in their_plain:
                self.put(*arguments)
            for path, their_chunks in their_packed:
                self._put_chunks(path, their_chunks)

    def _put_chunks(self, path: str, chunks: list[packing.Chunk]) -> None:
        if self.failure:
            return
        with self._guard():
            self._claim(sum(len(chunk.data) for chunk in chunks) + _index_bytes(len(chunks)))
            dataset = self._file[path]
            for corner, data, crc in chunks:
                dataset.id.write_direct_chunk(corner, data)
                self.crcs.setdefault(path, {})[corner] = crc

    def _claim(self, size: int) -> None:
        """Reserve more of the disk at the end of the file."""
        claim_space(self._path, size, start=self._path.stat().st_size)

    def put(self, name: str, boxes: list[Box], values: np.ndarray | None) -> None:
        """Write `values` into these boxes of a dataset, in the dataset's own order.

        A parallel write needs every rank, so one with nothing to write gives no boxes.
        """
        if self.failure:
            return
        with self._guard():
            dataset = self._file[name]
            if dataset.chunks and not self.parallel and name not in self._open_datasets:
                self._claim(_most_bytes(dataset))
                self._open_datasets[name] = dataset
            if not dataset.size:
                return
            target = dataset.id.get_space()
            values = np.ascontiguousarray(values if boxes else [0], dataset.dtype)
            source = h5py.h5s.create_simple(values.shape)
            target.select_none()
            for box in boxes:
                if not box:  # a single number
                    target.select_all()
                    continue
                starts, counts = zip(
                    *((part.start, part.stop - part.start) for part in box), strict=True
                )
                target.select_hyperslab(starts, counts, op=h5py.h5s.SELECT_OR)
            if not boxes:
                source.select_none()
            dataset.id.write(source, target, values, dxpl=self._transfer)

    def close(self) -> None:
        if self._file is not None:
            with self._guard():
                if self.parallel:
                    self._file.flush()  # rank 0's fsync does not reach the caches of other nodes
                self._file.close()
        if self.parallel:  # closing a file need not wait for the other ranks, but the seal must
            self.communicator.comm.Barrier()


def write_measure(writer: DatasetWriter, group: str, tally: Tally, samples: np.ndarray) -> None:
    """Add up one measurement over the ranks, and write its sums and estimates. Collective.

    `samples` is `tally.samples`, already added up over the ranks.
    """
    plan, communicator, slabs = tally.plan, writer.communicator, list(layout.slabs(tally.plan))
    fields = {key: field for key, field in plan.layout.fields.items() if not field.blank}
    compression = {key: layout.compression_of(plan, field) for key, field in fields.items()}
    for first in range(0, len(slabs), communicator.size):
        mine = None
        for rank, slab in enumerate(slabs[first : first + communicator.size]):
            sums = communicator.total_on(rank, tally.read(slab))
            if rank == communicator.rank:
                mine = slab, sums
        writes = {key: Write(f"{group}/{key}", [], None) for key in fields}
        if mine:
            slab, sums = mine
            for key, values in plan.estimate(sums, samples[:, slab["step"]], slab).items():
                if key in fields:
                    box = layout.box_of(plan, fields[key].dims, slab)
                    shape = [part.stop - part.start for part in box]
                    values = np.asarray(values, fields[key].dtype).reshape(shape)
                    writes[key] = Write(f"{group}/{key}", [box], values, compression[key])
        writer.write(list(writes.values()))


class ParticleCount(NamedTuple):
    """How many particles the ranks hold, and where this rank's go in the file."""

    ranges: int
    with_state: int  # particles that have a position and whatever else they need to go on
    steps: int  # taken by all particles together
    ranges_before: int  # on the lower ranks
    with_state_before: int


def count_particles(ranges: list[ParticleRange], communicator: Communicator) -> ParticleCount:
    """Count the particles of all ranks, given this rank's. Collective."""
    steps = sum(len(part) * part.step for part in ranges)
    with_state = sum(len(part) for part in ranges if part.state)
    # The steps go in two halves, because their sum may need more than 64 bits.
    mine = np.array([len(ranges), with_state, steps >> 32, steps & 0xFFFFFFFF])
    all_ranges, all_with_state, high, low = communicator.total(mine).tolist()
    before = communicator.total_before(mine).tolist()
    return ParticleCount(all_ranges, all_with_state, (high << 32) + low, before[0], before[1])


def _state_rows(case: Case, ranges: list[ParticleRange], count: ParticleCount) -> list[slice]:
    """Return the rows in the file's arrays of state, for each of this rank's ranges that has one."""
    spans, next_row = [], count.with_state_before
    for part in ranges:
        if part.state:
            start = part.first if case.keeps_end_positions else next_row
            spans.append(slice(start, start + len(part)))
            next_row += len(part)
    return spans


def record_bounds(
    case: Case,
    ranges: list[ParticleRange],
    count: ParticleCount,
    state_rows: int,
    communicator: Communicator,
) -> dict[str, np.ndarray]:
    """Return the `records` of `layout.create_restart`, given this rank's particles. Collective."""
    bounds, states = {}, [part.state for part in ranges if part.state]
    for name, empty in case.new_state(0).items():
        if empty.dtype == object:
            lengths = np.zeros(state_rows, np.int64)
            for span, state in zip(_state_rows(case, ranges, count), states, strict=True):
                lengths[span] = [len(record) for record in state[name]]
            bounds[name] = np.append(0, communicator.total(lengths).cumsum())
    return bounds


def write_particles(
    writer: DatasetWriter,
    case: Case,
    ranges: list[ParticleRange],
    count: ParticleCount,
    records: dict[str, np.ndarray],
    complete: bool,
) -> None:
    """Write this rank's particles under /restart. Collective.

    Each range has a row in the table `restart/lots`: its first particle, its last + 1, its step,
    and its first row in the arrays of the state, or −1 if it has no state.
    """
    spans = _state_rows(case, ranges, count)
    starts = (span.start for span in spans)
    rows = [[p.first, p.stop, p.step, next(starts) if p.state else -1] for p in ranges]
    first_row = count.ranges_before
    if complete:
        everyone = [0, case.run.particles, case.run.steps, 0 if case.keeps_end_positions else -1]
        first_row, rows = 0, [everyone] if writer.communicator.rank == 0 else []
    table: list[Box] = [(slice(first_row, first_row + len(rows)), slice(0, 4))] if rows else []
    mine = [Write("restart/lots", table, np.array(rows))]
    state = stacked(ranges)
    for name, empty in case.new_state(0).items():
        boxes = [(span, *(slice(0, n) for n in empty.shape[1:])) for span in spans]
        values = state.get(name)
        if name in records and values is not None:
            ends = (records[name][[span.start, span.stop]].tolist() for span in spans)
            boxes = [(slice(start, stop),) for start, stop in ends if start < stop]
            filled = [record for record in values if len(record)]
            values = filled[0] if len(filled) == 1 else np.concatenate(list(values))
        mine.append(Write(f"restart/{name}", boxes, values))
    writer.write(mine)
