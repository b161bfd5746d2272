"""Computes a mask's signed distances at the corners of its pixels.

SciPy's transform takes some 50 bytes a voxel; this one works in place, in the 4 that it returns.
The method is that of Felzenszwalb and Huttenlocher, Theory of Computing 8, 415 (2012).
"""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rfbm_hpc.jit import kernel

_PIXELS_PER_THREAD, _MOST_THREADS = 2**22, 8


@kernel
def _transform_lines(
    squares: np.ndarray,
    owners: np.ndarray | None,
    side: float,
    roots: np.ndarray,
    scratch: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """f(i) ← min over j of f(j) + (side·(i − j))², for each line f along the middle axis.

    Each i also takes the owner of the j that wins. The first axis is done from `first` to `stop`.
    """
    # These describe the parabolas that form the lower envelope.
    heights, begins, owned_by = scratch[0], scratch[1], scratch[2]
    for before in range(first, stop):
        for after in range(squares.shape[2]):
            line, top = squares[before, :, after], -1
            for j in range(len(line)):
                height, begin = line[j] / side**2, -math.inf
                if height == math.inf:
                    continue
                while top >= 0:
                    at = np.uint64(top)
                    begin = ((height - heights[at]) / (j - roots[at]) + j + roots[at]) / 2
                    if begin > begins[at]:
                        break
                    top -= 1
                top += 1
                at = np.uint64(top)
                roots[at], heights[at], begins[at] = j, height, begin
                if owners is not None:
                    owned_by[at] = owners[before, j, after]
            if top >= 0:
                for i in range(len(line) - 1, -1, -1):
                    while begins[np.uint64(top)] > i:
                        top -= 1
                    at = np.uint64(top)
                    line[np.uint64(i)] = (heights[at] + (i - roots[at]) ** 2) * side**2
                    if owners is not None:
                        owners[before, i, after] = owned_by[at]


def distance_transform(
    field: np.ndarray, pixel: tuple[float, ...], owners: np.ndarray | None = None
) -> None:
    """Replace each infinity in a field by its distance from the nearest 0.

    Parameters
    ----------
    field : ndarray of float32
        It holds only 0 and infinity.
    pixel : tuple of float
        The sides of a pixel. The shortest is the unit of the distances.
    owners : ndarray, optional
        Each of its entries is replaced by the one at the nearest 0.
    """
    # The ranks wait while rank 0 prepares a large mask, so it may use their cores.
    threads = min(os.cpu_count() or 1, _MOST_THREADS, field.size // _PIXELS_PER_THREAD + 1)

    def transform(axis: int, part: int) -> None:
        shape = math.prod(field.shape[:axis]), field.shape[axis], -1
        lines = field.reshape(shape), None if owners is None else owners.reshape(shape)
        scratch = np.empty(shape[1], np.int64), np.empty((3, shape[1]))
        ends = shape[0] * part // threads, shape[0] * (part + 1) // threads
        _transform_lines(*lines, pixel[axis] / min(pixel), *scratch, *ends)

    transform(0, threads - 1)  # This is all of the first axis, and it compiles the kernel.
    with ThreadPoolExecutor(threads) as pool:
        for axis in range(1, field.ndim):
            list(pool.map(transform, [axis] * threads, range(threads)))
    np.sqrt(field, out=field)


def fill_distances(out: np.ndarray, beyond: np.ndarray, pixel: tuple[float, ...]) -> None:
    """Fill `out` with the distance from each pixel's lowest corner to the border of `beyond`.

    Distances are negative among the pixels that `beyond` marks. They are exact, because the point
    of the border that is nearest to a corner is itself a corner. `pixel` has the sides of a pixel.
    """
    some, every = beyond.copy(), beyond.copy()  # of the pixels that meet at the corner
    for axis in range(beyond.ndim):
        for meeting, combine in ((some, np.logical_or), (every, np.logical_and)):
            along = np.moveaxis(meeting, axis, 0)
            combine(along[1:], along[:-1], out=along[1:])
    out[...] = np.inf
    out[np.not_equal(some, every, out=some)] = 0
    distance_transform(out, pixel)
    out *= np.float32(min(pixel))
    np.negative(out, out=out, where=every)


def with_a_corner(marked: np.ndarray) -> np.ndarray:
    """Turn marks on corners into marks on the pixels that have one of them, in place."""
    for axis in range(marked.ndim):
        along = np.moveaxis(marked, axis, 0)
        along[:-1] |= along[1:]
    return marked
