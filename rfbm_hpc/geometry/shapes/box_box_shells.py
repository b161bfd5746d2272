"""The volume of a centred box between two radii, in any dimension.

|x|² is a sum of independent squares, so its distribution is a convolution. That is done directly:
an FFT's rounding would swamp the corners, which hold 10^−16 of a box in eight dimensions.
"""

import functools

import numpy as np

from rfbm_hpc.geometry.vectors_round import ball_shells

_NODES_PER_AXIS = 2**12
_RADII_PER_TABLE = 8  # the ratio of the largest to the smallest


def box_shells(half_sides: np.ndarray, edges: np.ndarray) -> np.ndarray:
    inscribed, top = half_sides.min(), float(np.linalg.norm(half_sides))
    volumes = ball_shells(len(half_sides), np.minimum(edges, inscribed))
    top = min(top, edges[-1])
    while top > max(inscribed, edges[0]):
        bottom = max(top / _RADII_PER_TABLE, inscribed)
        volumes += _tabulated(np.minimum(half_sides, top), np.clip(edges, bottom, top))
        top = bottom
    return volumes


def _tabulated(half_sides: np.ndarray, radii: np.ndarray) -> np.ndarray:
    nodes = _NODES_PER_AXIS * len(half_sides)
    step = (half_sides**2).sum() / nodes
    masses = functools.reduce(np.convolve, (_squares(half, step) for half in half_sides))
    ends, where = np.arange(len(masses) + 1) - 0.5, radii**2 / step
    where[where > nodes * (1 - 1e-12)] = ends[-1]  # what the nodes smear past the corner
    below = np.interp(where, ends, np.append(0, masses.cumsum()))
    above = np.interp(where, ends, np.append(masses[::-1].cumsum()[::-1], 0))
    return np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))


def _squares(half: float, step: float) -> np.ndarray:
    """The length of [−half, half] by x², shared between multiples of `step` so as to keep the mean."""
    cells = np.arange(np.ceil(half * half / step))
    low, high = np.sqrt(cells * step), np.minimum(np.sqrt((cells + 1) * step), half)
    length, upper_share = 2 * (high - low), (low**2 + low * high + high**2) / (3 * step) - cells
    return np.append(length * (1 - upper_share), 0) + np.append(0, length * upper_share)
