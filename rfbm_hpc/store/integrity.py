"""The two kinds of checksum that tell whether a result still holds what was written.

The seal is a SHA-256 of the whole file, in a trailer that HDF5 ignores. It covers the metadata
too, and is checked before the HDF5 library sees a byte.

HDF5 cuts the seal off when another program writes to the file. The dataset `checksums` then takes
its place. It lists each of our datasets and attributes with a SHA-256 of its values, regardless
of their place, chunks or filters. Whatever it does not list is the other program's.

For a large dataset the SHA-256 is not of the values, but of the CRC-32 of each block of them. The
ranks work those out side by side, as they compress the blocks.
"""

import functools
import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from rfbm_hpc.store import packing
from rfbm_hpc.store.disk import NOT_SUPPORTED

_MARK = b"rfbm_hpc sha256\n"
_LENGTH = len(_MARK) + hashlib.sha256().digest_size
CHECKSUMS = "checksums"
# HDF5 and netCDF keep their dimensions in these attributes, and rewrite them when a dataset is added.
_ATTRIBUTES_OF_SCALES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")
_PREFIXES_OF_NETCDF = ("_Netcdf4", "_NCProperties")
_CELLS_AT_ONCE = 2**21

Listing = dict[str, dict[str, Any]]
"""For each path, the checksums of its "attributes" by name and, for a dataset, that of its "data".
A large dataset also has the shape of its "blocks"."""

Crcs = dict[packing.Shape, int]
"""The CRC-32 of blocks of one dataset, by the index at which each begins."""


def seal(path: Path) -> None:
    """Append the seal, and wait until the whole file is on the disk."""
    with path.open("r+b") as file:
        trailer = _MARK + _file_digest(file, file.seek(0, os.SEEK_END))
        file.write(trailer)
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in NOT_SUPPORTED:
                raise


def seal_holds(file: BinaryIO) -> bool | None:
    """Return whether the seal matches, or None if the file was cut short or edited and has none."""
    size = max(file.seek(0, os.SEEK_END) - _LENGTH, 0)
    file.seek(size)
    trailer = file.read()
    return trailer[len(_MARK) :] == _file_digest(file, size) if trailer.startswith(_MARK) else None


def _file_digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - start)))
    return digest.digest()


def attribute_names(item: h5py.HLObject) -> list[str]:
    """Return the names of an item's attributes, without those in which HDF5 keeps dimensions."""
    scaled = isinstance(item, h5py.Dataset) and (item.is_scale or "DIMENSION_LIST" in item.attrs)
    hidden = _ATTRIBUTES_OF_SCALES if scaled else ()
    return [n for n in item.attrs if n not in hidden and not n.startswith(_PREFIXES_OF_NETCDF)]


def reserve_checksums(file: h5py.File) -> None:
    """List all that the file holds so far, with blank checksums that take their final room."""
    blank, listing = hashlib.sha256().hexdigest(), {}

    def add(path: str, item: h5py.HLObject) -> None:
        entry: dict[str, Any] = {"attributes": dict.fromkeys(attribute_names(item), blank)}
        if isinstance(item, h5py.Dataset):
            entry["data"] = blank
            if packing.is_large(item.shape, item.dtype):
                entry["blocks"] = list(item.chunks or packing.chunk_shape(item.shape, item.dtype))
        listing[f"/{path}"] = entry

    add("", file)
    file.visititems(add)
    file[CHECKSUMS] = np.bytes_(json.dumps(listing))


def fill_checksums(file: h5py.File, known: Mapping[str, Crcs]) -> None:
    """Work out the checksums that `reserve_checksums` left blank.

    The blocks that are `known`, by the path of their dataset, are not read again.
    """
    listing = {
        path: _entry(file[path], entry, known.get(path[1:], {}))
        for path, entry in read_checksums(file).items()
    }
    file[CHECKSUMS][()] = np.bytes_(json.dumps(listing))


def read_checksums(file: h5py.File) -> Listing:
    return dict(json.loads(file[CHECKSUMS][()]))


def faults(file: h5py.File) -> tuple[list[str], list[str]]:
    """Return the paths of our items that are missing, and of those that have changed."""
    missing, changed = [], []
    for path, entry in read_checksums(file).items():
        if path not in file:
            missing.append(path)
        elif _entry(file[path], entry, {}) != entry:
            changed.append(path)
    return missing, changed


def _entry(item: h5py.HLObject, listed: dict[str, Any], known: Crcs) -> dict[str, Any]:
    """Return an item's entry in the listing, with the checksums of its present contents."""
    names = [name for name in listed["attributes"] if name in item.attrs]
    entry: dict[str, Any] = {"attributes": {n: _digest(np.asarray(item.attrs[n])) for n in names}}
    if not isinstance(item, h5py.Dataset):
        return entry
    if blocks := listed.get("blocks"):
        return {**entry, "data": _digest_of_blocks(item, blocks, known), "blocks": blocks}
    return {**entry, "data": _digest(item)}


def _digest_of_blocks(dataset: h5py.Dataset, blocks: list[int], known: Crcs) -> str:
    digest = hashlib.sha256(f"{dataset.dtype.newbyteorder('<').str} {list(dataset.shape)}".encode())
    if dataset.ndim != len(blocks) or dataset.dtype.kind not in "iuf":  # it has been replaced
        return digest.hexdigest()
    # A dataset that was never written, as errors are with one batch, is its fill value throughout.
    is_blank = not dataset.id.get_storage_size() and not dataset.is_virtual
    crc_of_blank = functools.cache(
        lambda size: packing.crc_of(np.full(size, dataset.fillvalue, dataset.dtype))
    )
    for box in packing.chunk_boxes(dataset.shape, blocks):
        if (corner := packing.corner_of(box)) in known:
            crc = known[corner]
        elif is_blank:
            crc = crc_of_blank(math.prod(part.stop - part.start for part in box))
        else:
            crc = packing.crc_of(dataset[box])
        digest.update(crc.to_bytes(4, "little"))
    return digest.hexdigest()


def _digest(values: h5py.Dataset | np.ndarray) -> str:
    is_text, dtype = values.dtype.kind in "OSU", values.dtype.newbyteorder("<")
    digest = hashlib.sha256(f"{'text' if is_text else dtype.str} {list(values.shape)}".encode())
    for box in boxes(values.shape):
        if is_text:
            for text in np.asarray(values[box], object).flat:
                digest.update((text if isinstance(text, bytes) else str(text).encode()) + b"\0")
        else:
            digest.update(np.ascontiguousarray(values[box], dtype).data)
    return digest.hexdigest()


def boxes(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Yield indices of bounded size that together cover an array of this shape, in order."""
    if not shape:
        yield ()
    elif (inner := math.prod(shape[1:])) > _CELLS_AT_ONCE:
        for row in range(shape[0]):
            yield from ((slice(row, row + 1), *box) for box in boxes(shape[1:]))
    elif inner:
        rows = _CELLS_AT_ONCE // inner
        yield from ((slice(start, start + rows),) for start in range(0, shape[0], rows))
