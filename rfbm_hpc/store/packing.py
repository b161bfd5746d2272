"""Compresses a finished result.

Ranks can write side by side only into datasets of fixed size. So they write as for any checkpoint,
and rank 0 then copies the file with HDF5's standard filters, which every reader has.
"""

import io
import math
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rfbm_hpc.store import integrity
from rfbm_hpc.store.notes import Notes, add_notes, copy_attributes

_LEAST_BYTES = 2**20  # a smaller dataset is not worth compressing
_CHUNK_BYTES = 2**20  # the size of HDF5's cache of chunks
_LEVEL = 2
_TRIALS = 8  # chunks on which the shuffle filter is tried


class _GivenUpError(Exception):
    pass


class _SilentFile(io.FileIO):
    """A file that notes a failed write in `failed` instead of raising, which could crash HDF5."""

    failed = False

    def write(self, data: Any) -> int:
        try:
            self.failed = self.failed or super().write(data) != len(data)
        except OSError:
            self.failed = True
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError:
            self.failed = True
        return size or 0


def scratch_of(path: Path) -> Path:
    """Return where the compressed copy of a file is made."""
    return Path(f"{path}2")


def pack(path: Path, notes: Notes | None, has_time: Callable[[], bool]) -> None:
    """Replace a result by a compressed copy, unless time or the disk's room runs out.

    The copy has the same values and so the same checksums, but it has no seal yet.
    """
    scratch = scratch_of(path)
    try:
        with h5py.File(path, "r", locking=False) as source:
            if not any(_is_large(source[name]) for name in integrity.read_checksums(source)):
                return
            with _SilentFile(scratch, "w+") as raw:
                with h5py.File(raw, "w", libver=("v108", "v110")) as target:
                    _copy(source, target, lambda: has_time() and not raw.failed)
                    if notes:
                        add_notes(target, notes)
                os.fsync(raw.fileno())  # NFS tells of a full disk only now
        if not raw.failed:
            scratch.replace(path)
    except (_GivenUpError, OSError, RuntimeError):
        pass
    finally:
        scratch.unlink(missing_ok=True)


def _is_large(item: h5py.HLObject) -> bool:
    plain = isinstance(item, h5py.Dataset) and item.chunks is None and item.dtype.kind in "iuf"
    return plain and item.id.get_storage_size() >= _LEAST_BYTES


def _copy(source: h5py.File, target: h5py.File, may_go_on: Callable[[], bool]) -> None:
    listing = integrity.read_checksums(source)
    for path, entry in listing.items():
        item = source[path]
        if isinstance(item, h5py.Group):
            copy = target.require_group(path)
        elif _is_large(item):
            copy = _compressed(item, target, may_go_on)
        else:
            source.copy(item, target, path, without_attrs=True)
            copy = target[path]
        copy_attributes(item, copy, entry["attributes"])
        if isinstance(item, h5py.Dataset) and item.is_scale:
            copy.make_scale(path.rpartition("/")[2])
    for path in listing:
        if "DIMENSION_LIST" in source[path].attrs:
            for ours, theirs in zip(target[path].dims, source[path].dims, strict=True):
                ours.attach_scale(target[theirs[0].name])
    target[integrity.CHECKSUMS] = np.bytes_(source[integrity.CHECKSUMS][()])


def _compressed(
    dataset: h5py.Dataset, target: h5py.File, may_go_on: Callable[[], bool]
) -> h5py.Dataset:
    """Copy a dataset in gzipped chunks, shuffling their bytes if a trial shows that this helps."""
    room, chunk = _CHUNK_BYTES // dataset.dtype.itemsize, list[int]()
    for length in reversed(dataset.shape):
        chunk.insert(0, math.ceil(length / math.ceil(length / room)))
        room = max(room // length, 1)
    grid = [math.ceil(length / part) for length, part in zip(dataset.shape, chunk, strict=True)]
    boxes = [
        tuple(slice(n * part, (n + 1) * part) for n, part in zip(index, chunk, strict=True))
        for index in np.ndindex(*grid)
    ]
    trials = [
        dataset[boxes[n]]
        for n in {len(boxes) * (2 * k + 1) // (2 * _TRIALS) for k in range(_TRIALS)}
    ]
    copy = target.create_dataset(
        dataset.name,
        dataset.shape,
        dataset.dtype,
        chunks=tuple(chunk),
        compression="gzip",
        compression_opts=_LEVEL,
        shuffle=_size(trials, shuffled=True) < _size(trials, shuffled=False),
    )
    for box in boxes:
        if not may_go_on():
            raise _GivenUpError
        copy[box] = dataset[box]
    return copy


def _size(chunks: list[np.ndarray], shuffled: bool) -> int:
    """Return the compressed size of some chunks. Shuffling suits counts, but not their ratios."""
    rows = (chunk.reshape(-1, 1).view(np.uint8) for chunk in chunks)
    return sum(
        len(zlib.compress((part.T if shuffled else part).tobytes(), _LEVEL)) for part in rows
    )
