"""The volumes of a Cartesian grid's cells. Only those that a wall may cut are integrated."""

import functools
from typing import Any

import numpy as np

from rfbm_hpc.geometry.shape import Lines
from rfbm_hpc.geometry.volumes import adaptive, lattice

AxisEdges = dict[int, np.ndarray]
_CELLS_AT_ONCE = 2**18


def cell_volumes(
    domain: Any, kept: AxisEdges, slab: AxisEdges, soft: bool, along: int | None = None
) -> Any:
    """Chords run `along` an axis, by default the one with the fewest cells."""
    if (own := domain.grid_volumes(kept, slab, soft)) is not None:
        return own
    limited, shape = {**kept, **slab}, [len(edges) - 1 for edges in kept.values()]
    if soft and len(limited) == domain.ndim:
        return functools.reduce(np.multiply.outer, map(np.diff, limited.values())).reshape(shape)
    edges = [np.clip(limited.get(axis, ends), *ends) for axis, ends in enumerate(domain.bounds)]
    volumes = np.zeros([len(ends) - 1 for ends in edges])
    line_axis = int(np.argmin(volumes.shape)) if along is None else along
    for first in range(0, volumes.size, _CELLS_AT_ONCE):
        cells = np.arange(first, min(first + _CELLS_AT_ONCE, volumes.size))
        index = np.unravel_index(cells, volumes.shape)
        low, high = (
            np.column_stack([ends[i + end] for ends, i in zip(edges, index, strict=True)])
            for end in (0, 1)
        )
        depth, whole = domain.depths((low + high) / 2), (high - low).prod(axis=1)
        cut = (np.abs(depth) < np.linalg.norm(high - low, axis=1) / 2) & (whole > 0)
        found = whole * (depth > 0)
        found[cut] = _cut_cells(domain, low[cut], high[cut], line_axis)
        volumes.flat[cells] = np.where(found > 1e-13 * whole, found, 0)  # less is rounding
    return volumes.reshape(shape)


def _cut_cells(domain: Any, low: np.ndarray, high: np.ndarray, axis: int) -> np.ndarray:
    others = [other for other in range(domain.ndim) if other != axis]

    def length_inside(cells: np.ndarray, *across: np.ndarray) -> np.ndarray:
        starts, directions = np.zeros((2, len(cells), domain.ndim))
        directions[:, axis] = 1
        for other, values in zip(others, across, strict=True):
            starts[:, other] = values
        lines = Lines(starts, directions, low[:, axis][cells], high[:, axis][cells])
        line, enters, leaves = domain.chords(lines)
        return np.bincount(line, leaves - enters, len(cells))

    if (corners := domain.corners) is None:
        return lattice(length_inside, low[:, others], high[:, others])
    return adaptive(length_inside, low[:, others], high[:, others], corners[:, others])
