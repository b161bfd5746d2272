"""Computes a mask's signed distances at the corners of its pixels.

SciPy's transform takes some 50 bytes a voxel; this one works in place, in the 4 that it returns.
The method is that of Felzenszwalb and Huttenlocher, Theory of Computing 8, 415 (2012).
"""

import math

import numpy as np

from rfbm_hpc.jit import kernel


@kernel
def _transform_lines(
    squares: np.ndarray, side: float, roots: np.ndarray, scratch: np.ndarray
) -> None:
    """f(i) ← min over j of f(j) + (side·(i − j))², for each line f along the middle axis."""
    heights, begins = scratch[0], scratch[1]  # of the parabolas that form the lower envelope
    for before in range(squares.shape[0]):
        for after in range(squares.shape[2]):
            line, top = squares[before, :, after], -1
            for j in range(len(line)):
                height, begin = line[j] / side**2, -math.inf
                if height == math.inf:
                    continue
                while top >= 0:
                    begin = ((height - heights[top]) / (j - roots[top]) + j + roots[top]) / 2
                    if begin > begins[top]:
                        break
                    top -= 1
                top += 1
                roots[top], heights[top], begins[top] = j, height, begin
            if top >= 0:
                for i in range(len(line) - 1, -1, -1):
                    while begins[top] > i:
                        top -= 1
                    line[i] = (heights[top] + (i - roots[top]) ** 2) * side**2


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
    out[some != every] = 0
    finest = min(pixel)
    for axis, length in enumerate(out.shape):
        lines = out.reshape(math.prod(out.shape[:axis]), length, -1)
        _transform_lines(
            lines, pixel[axis] / finest, np.empty(length, np.int64), np.empty((2, length))
        )
    np.sqrt(out, out=out)
    out *= np.float32(finest)
    np.negative(out, out=out, where=every)


def with_a_corner(marked: np.ndarray) -> np.ndarray:
    """Turn marks on corners into marks on the pixels that have one of them, in place."""
    for axis in range(marked.ndim):
        along = np.moveaxis(marked, axis, 0)
        along[:-1] |= along[1:]
    return marked
