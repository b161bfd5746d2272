"""x"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import RfbmError
from rfbm_hpc.measures.plan import Slab
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange, stacked
from rfbm_hpc.store import layout
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.disk import file_system, reporting_failure

Box = tuple[slice, ...]


def driver_for(path: Path, team: Communicator) -> str:
    wanted = os.environ.get("RFBM_HPC_HDF5_DRIVER")
    # MPI-IO takes what is before a colon for the name of a file system.
    if wanted == "serial" or not h5py.get_config().mpi or team.comm is None or ":" in str(path):
        return "serial"
    # NFS clients cache whole pages, so writes from several nodes into one file can undo each other.
    return "mpio" if wanted == "mpio" or not file_system(path).startswith("nfs") else "serial"


def all_ranks_see(path: Path, team: Communicator) -> bool:
    """They do not on a node's own disk, where MPI-IO would fail, or fill a stale file of that name."""

    def mark() -> bytes:
        token = os.urandom(16)
        with reporting_failure(path):
            path.unlink(missing_ok=True)
            path.write_bytes(token)
        return token

    token, seen = team.on_root(mark), False
    with contextlib.suppress(OSError), path.open("rb") as file:
        seen = file.read(len(token)) == token
    return bool(team.total(np.array([seen], np.int64))[0] == team.size)


class DatasetWriter:
    """Fills datasets. Rank 0 keeps a failure to itself until the end, so that no rank is left waiting."""

    def __init__(self, path: Path, team: Communicator, parallel: bool) -> None:
        self.team, self.parallel, self._path = team, parallel, path
        self._file: Any = None
        self._transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        self.failure: RfbmError | None = None
        if parallel:
            self._transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        if parallel or team.rank == 0:
            with self._guard():
                access = {"driver": "mpio", "comm": team.comm} if parallel else {}
                self._file = h5py.File(path, "r+", locking=False, **access)

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        if self.parallel:  # the others are inside HDF5, where only an abort reaches them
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

    def put(self, name: str, boxes: list[Box], values: np.ndarray | None) -> None:
        """Write values, in the dataset's order. A rank with no box still takes part."""
        if self._file is None or self.failure:
            return
        with self._guard():
            dataset = self._file[name]
            if not dataset.size:
                return
            target, values = (
                dataset.id.get_space(),
                np.ascontiguousarray(values if boxes else [0], dataset.dtype),
            )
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
                    self._file.flush()  # each node's own cache, which rank 0's fsync does not reach
                self._file.close()
        if self.parallel:  # closing a file need not wait for the other ranks, but the seal must
            self.team.comm.Barrier()


def write_measure(writer: DatasetWriter, group: str, tally: Tally, samples: np.ndarray) -> None:
    plan, team, lengths = tally.plan, writer.team, tally.plan.layout.lengths
    for slab, dim in layout.slabs(plan):
        axis, sums = list(plan.layout.dims).index(dim), tally.read(slab)
        mine: Slab | None
        if writer.parallel:
            share = team.my_share(sums.shape[axis])
            sums = np.moveaxis(team.total_in_shares(np.moveaxis(sums, axis, 0)), 0, axis)
            part = slice(slab[dim].start + share.start, slab[dim].start + share.stop)
            mine = {**slab, dim: part} if share else None
        else:
            sums, mine = team.total_on_root(sums), slab if team.rank == 0 else None
        values = plan.estimate(sums, samples[:, mine["step"]], mine) if mine else {}
        for key, field in plan.layout.fields.items():
            if not field.blank:
                dims = layout.stored_dims(plan, field.dims)
                box = tuple((mine or {}).get(d, slice(0, lengths[d])) for d in dims)
                shaped = (
                    values[key].reshape([p.stop - p.start for p in box]) if key in values else None
                )
                writer.put(f"{group}/{key}", [box] if key in values else [], shaped)


def write_particles(
    writer: DatasetWriter, case: Case, lots: list[ParticleRange], before: list[int], complete: bool
) -> None:
    """A row of the table is first, stop, step and the first row of the state, or −1."""
    rows, spans, at = [], [], before[1]
    for lot in lots:
        start = lot.first if case.keeps_end_positions else at
        rows.append([lot.first, lot.stop, lot.step, start if lot.state else -1])
        if lot.state:
            spans.append(slice(start, start + len(lot)))
            at += len(lot)
    first_row = 0 if complete else before[0]
    if complete:
        rows = [[0, case.run.particles, case.run.steps, 0 if case.keeps_end_positions else -1]] * (
            writer.team.rank == 0
        )
    table = [(slice(first_row, first_row + len(rows)), slice(0, 4))] if rows else []
    mine: list[tuple[str, Any, Any]] = [("restart/lots", table, np.array(rows))]
    state = stacked(lots)
    for name, zero_point in case.new_state(0).items():
        boxes = [(span, *(slice(0, n) for n in zero_point.shape[1:])) for span in spans]
        mine.append((f"restart/{name}", boxes, state.get(name)))
    for writes in [mine] if writer.parallel else writer.team.each_on_root(mine):
        for write in writes:
            writer.put(*write)
