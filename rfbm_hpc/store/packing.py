"""Compresses large datasets chunk by chunk, and reads them back.

The chunks are in HDF5's standard gzip format, which every reader has. They are compressed here and
not by HDF5, so that each rank can compress its own part, and with zlib-ng, which is several times
faster than the zlib that HDF5 uses.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]

_LEAST_BYTES = 2**20  # a smaller dataset is not worth compressing
_CHUNK_BYTES = 2**20  # the size of HDF5's cache of chunks
_LEVEL = 2


class Chunk(NamedTuple):
    """One compressed chunk of a dataset."""

    corner: Shape  # the index of its first value in the dataset
    data: bytes
    crc: int  # `crc_of` its values


def is_large(shape: Sequence[int], dtype: Any) -> bool:
    """Return whether a dataset of this shape and type is stored in compressed chunks."""
    dtype = np.dtype(dtype)
    return dtype.kind in "iuf" and math.prod(shape) * dtype.itemsize >= _LEAST_BYTES


def chunk_shape(shape: Sequence[int], dtype: Any) -> Shape:
    """Return `shape` with its longest side halved again and again, until it fits into a chunk."""
    sides = list(shape)
    while math.prod(sides) * np.dtype(dtype).itemsize > _CHUNK_BYTES:
        longest = sides.index(max(sides))
        sides[longest] = math.ceil(sides[longest] / 2)
    return tuple(sides)


def options(shape: Sequence[int], dtype: Any, part: Sequence[int] | None = None) -> dict[str, Any]:
    """Return the arguments of `create_dataset` that compress a dataset if it is large.

    If the dataset is written in parts of the shape `part`, no chunk lies in two of them. Each side
    of a part must then be a power of two, or the dataset's whole side.
    """
    if not is_large(shape, dtype):
        return {}
    return {
        "chunks": chunk_shape(part or shape, dtype),
        "compression": "gzip",
        "compression_opts": _LEVEL,
        "shuffle": _is_shuffled(np.dtype(dtype)),
    }


def _is_shuffled(dtype: np.dtype) -> bool:
    """Counts compress best with their bytes sorted by significance. Labels and ratios do not."""
    return dtype == np.dtype("<i8")


def chunk_boxes(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Box]:
    """Yield the index of each chunk of an array, in order. Those at its far ends may be smaller."""
    return itertools.product(
        *(
            [slice(start, min(start + side, length)) for start in range(0, length, side)]
            for length, side in zip(shape, chunks, strict=True)
        )
    )


def corner_of(box: Box) -> Shape:
    return tuple(part.start for part in box)


def _zlib_ng(function: str, otherwise: Any) -> Any:
    """Return a function of zlib-ng, or Python's own if imagecodecs was built without it."""
    import imagecodecs

    return getattr(imagecodecs, f"zlibng_{function}") if imagecodecs.ZLIBNG.available else otherwise


def crc_of(values: np.ndarray) -> int:
    """Return the CRC-32 of an array's values, as little-endian numbers in C order."""
    plain = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return int(_zlib_ng("crc32", zlib.crc32)(plain.reshape(-1).view(np.uint8)))


class Compressor:
    """Cuts arrays into compressed chunks.

    A chunk that it has seen before is not compressed again. Empty space repeats, and so do the
    counts of a histogram that has one batch.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[Any, ...], tuple[np.ndarray, bytes]] = {}

    def chunks(self, values: np.ndarray, corner: Shape, shape: Shape) -> list[Chunk]:
        """Return the chunks of this `shape` for the part of a dataset that begins at `corner`."""
        return [
            Chunk(tuple(np.add(corner, corner_of(box)).tolist()), *self._chunk(values[box], shape))
            for box in chunk_boxes(values.shape, shape)
        ]

    def _chunk(self, view: np.ndarray, shape: Shape) -> tuple[bytes, int]:
        values = np.ascontiguousarray(view)
        crc = crc_of(values)
        if values.shape != shape:  # HDF5 stores a whole chunk even at the end of a dataset
            padding = [(0, side - n) for side, n in zip(shape, values.shape, strict=True)]
            view = values = np.pad(values, padding)
        key = crc, values.dtype, values.size
        if key not in self._seen or self._seen[key][0].tobytes() != values.tobytes():
            plain = _shuffled(values) if _is_shuffled(values.dtype) else values
            encode = _zlib_ng("encode", zlib.compress)
            self._seen[key] = view, encode(plain.reshape(-1).view(np.uint8), level=_LEVEL)
        return self._seen[key][1], crc


def _shuffled(counts: np.ndarray) -> np.ndarray:
    """Return the lowest byte of every count, then the next of every count, and so on."""
    counts = counts.reshape(-1).view(np.uint64)
    planes = np.zeros((8, len(counts)), np.uint8)
    for byte in range(math.ceil(int(counts.max()).bit_length() / 8)):
        planes[byte] = counts >> np.uint64(8 * byte) if byte else counts
    return planes


def gzipped(values: np.ndarray) -> bytes:
    """Return the bytes of a C-ordered array as a gzip file."""
    plain = values.reshape(-1).view(np.uint8)
    # The zlib and gzip formats differ only in their first and last bytes (RFC 1950 and 1952).
    deflated = _zlib_ng("encode", zlib.compress)(plain, level=_LEVEL)[2:-4]
    trailer = struct.pack("<II", crc_of(plain), len(plain) % 2**32)
    return b"".join([b"\x1f\x8b\x08\0\0\0\0\0\0\xff", deflated, trailer])


def read(dataset: h5py.Dataset, dtype: Any = None) -> np.ndarray:
    """Return all the values of a dataset of numbers, in its own type or in `dtype`."""
    out = np.empty(dataset.shape, dtype or dataset.dtype)
    filters = dataset.id.get_create_plist().get_nfilters()
    gzip_only = dataset.compression == "gzip" and filters == 1
    boxes = list(chunk_boxes(dataset.shape, dataset.chunks)) if gzip_only else []
    if not boxes or dataset.id.get_num_chunks() != len(boxes):
        dataset.read_direct(out)
        return out
    decode, stored, shape = _zlib_ng("decode", None), dataset.dtype, dataset.chunks
    size = math.prod(shape) * stored.itemsize
    for box in boxes:
        skipped, data = dataset.id.read_direct_chunk(corner_of(box))
        if not skipped:
            data = decode(data, out=size) if decode else zlib.decompress(data)
        chunk = np.frombuffer(data, stored).reshape(shape)
        out[box] = chunk[tuple(slice(part.stop - part.start) for part in box)]
    return out
