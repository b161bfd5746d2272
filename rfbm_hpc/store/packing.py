"""Compresses large datasets chunk by chunk, and reads them back.

The chunks are in HDF5's standard gzip format, which every reader has. They are compressed here and
not by HDF5, so that each rank can compress its own part, and with zlib-ng, which is several times
faster than the zlib that HDF5 uses.
"""

import itertools
import math
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import h5py
import numpy as np

Shape = tuple[int, ...]
Box = tuple[slice, ...]

_LEAST_BYTES = 2**20  # a smaller dataset is not worth compressing
_CHUNK_BYTES = 2**20  # the size of HDF5's cache of chunks
_LEVEL = 2
_MOST_THREADS = 4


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
    """Return `shape`, halved along its first axes until it fits into a chunk."""
    sides = list(shape)
    while math.prod(sides) * np.dtype(dtype).itemsize > _CHUNK_BYTES:
        first = next(axis for axis, side in enumerate(sides) if side > 1)
        sides[first] = math.ceil(sides[first] / 2)
    return tuple(sides)


def options(
    shape: Sequence[int], dtype: Any, part: Sequence[int] | None = None, repeats: bool = False
) -> dict[str, Any]:
    """Return the arguments of `create_dataset` that compress a dataset, or none if it is small.

    Parameters
    ----------
    shape, dtype
        Those of the dataset.
    part
        If the dataset is written in parts of this shape, no chunk lies in two of them. Each side
        must be a power of two, or the dataset's whole side.
    repeats
        Whether whole values recur, as ratios of counts do. Other 64-bit numbers, such as counts
        and edges, compress better with their bytes shuffled into order of significance.
    """
    if not is_large(shape, dtype):
        return {}
    return {
        "chunks": chunk_shape(part or shape, dtype),
        "compression": "gzip",
        "compression_opts": _LEVEL,
        "shuffle": np.dtype(dtype).itemsize == 8 and not repeats,
    }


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
    plain = np.asarray(values, values.dtype.newbyteorder("<"))
    return int(_zlib_ng("crc32", zlib.crc32)(_bytes_of(plain)))


class Compressor:
    """Cuts arrays into compressed chunks.

    A chunk that it has seen before is not compressed again. Chunks of empty space repeat, and a
    histogram with one batch stores the same counts twice.

    Parameters
    ----------
    alone : bool
        Whether no other rank is compressing, so that this one may use several cores.
    """

    def __init__(self, alone: bool = False) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
        self._threads = min(cores, _MOST_THREADS) if alone else 1
        self._seen: dict[tuple[Any, ...], tuple[np.ndarray, bytes]] = {}

    def chunks(self, values: np.ndarray, corner: Shape, compression: dict[str, Any]) -> list[Chunk]:
        """Return the chunks of the part that begins at `corner`, in a dataset with these `options`."""
        shape, shuffle = compression["chunks"], compression["shuffle"]

        def chunk_at(box: Box) -> Chunk:
            place = tuple(start + part.start for start, part in zip(corner, box, strict=True))
            return Chunk(place, *self._compressed(values[box], shape, shuffle))

        with ThreadPoolExecutor(self._threads) as pool:  # It starts no thread unless it is used.
            each = pool.map if self._threads > 1 else map
            return list(each(chunk_at, chunk_boxes(values.shape, shape)))

    def _compressed(self, view: np.ndarray, shape: Shape, shuffle: bool) -> tuple[bytes, int]:
        """Return the compressed bytes of one chunk, and the CRC of its values."""
        values = np.ascontiguousarray(view)
        crc = crc_of(values)
        if values.shape != shape:  # HDF5 stores a whole chunk even at the end of a dataset
            padding = [(0, side - n) for side, n in zip(shape, values.shape, strict=True)]
            view = values = np.pad(values, padding)
        key = crc, values.nbytes, shuffle
        if (seen := self._seen.get(key)) and np.array_equal(_bytes_of(seen[0]), _bytes_of(values)):
            return seen[1], crc
        plain = _bytes_of(_shuffled(values) if shuffle else values)
        data = _deflated(plain, _LEVEL if _is_compressible(plain) else 0)
        self._seen[key] = view, data
        return data, crc


def _bytes_of(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _deflated(plain: np.ndarray, level: int = _LEVEL) -> bytes:
    """Return bytes in zlib's format. At level 0 they are only wrapped."""
    return bytes(_zlib_ng("encode", zlib.compress)(plain, level=level))


def _is_compressible(plain: np.ndarray) -> bool:
    """Return whether samples from all over these bytes shrink by a fifth.

    Random numbers, such as paths, do not, and trying would hold up a checkpoint for long.
    """
    sample = np.concatenate([part[:1024] for part in np.array_split(plain, 8)])
    return len(_deflated(sample)) < 0.8 * len(sample)


def _shuffled(values: np.ndarray) -> np.ndarray:
    """Return the first byte of every 64-bit value, then the second of every value, and so on."""
    words = values.reshape(-1).view("<u8")
    planes = np.zeros((8, len(words)), np.uint8)
    for byte in range(math.ceil(int(words.max()).bit_length() / 8)):  # Most counts need only one.
        planes[byte] = words >> np.uint64(8 * byte) if byte else words
    return planes


def gzipped(values: np.ndarray) -> bytes:
    """Return the bytes of an array, in C order, as a gzip file."""
    plain = _bytes_of(values)
    # The zlib and gzip formats differ only in their first and last bytes (RFC 1950 and 1952).
    deflated = _deflated(plain)[2:-4]
    trailer = struct.pack("<II", crc_of(plain), len(plain) % 2**32)
    return b"".join([b"\x1f\x8b\x08\0\0\0\0\0\0\xff", deflated, trailer])


def pieces(dataset: h5py.Dataset, box: Sequence[slice] = ()) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield the values in a box of a dataset piece by piece, each with its place in that box.

    Each chunk is decompressed once. `box` has a slice for each of the first axes.
    """
    chunks = dataset.chunks or chunk_shape(dataset.shape, dataset.dtype)
    cuts = []
    for length, side, part in itertools.zip_longest(dataset.shape, chunks, box):
        first, stop, _ = (part or slice(None)).indices(length)
        ends = [first, *range(first - first % side + side, stop, side), stop]
        cuts.append(
            [(slice(a, b), slice(a - first, b - first)) for a, b in itertools.pairwise(ends)]
        )
    for piece in itertools.product(*cuts):
        in_dataset, in_box = zip(*piece, strict=True)
        yield in_box, dataset[in_dataset]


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


class Unpacking(h5py.Group):
    """A view of a group that gives its large datasets as arrays, which `read` makes quickly."""

    def __getitem__(self, name: str) -> Any:
        item = super().__getitem__(name)
        return (
            read(item)
            if isinstance(item, h5py.Dataset) and is_large(item.shape, item.dtype)
            else item
        )
