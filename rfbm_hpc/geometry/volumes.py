"""The volume of any domain within the cells of a grid, and within layers along its walls.

These methods need only a shape's distances and crossings. A shape that has a formula, or a quicker
way, overrides `Domain.grid_volumes` or `Domain.wall_volumes`.
"""

import functools
from typing import Any

import numpy as np

from rfbm_hpc.geometry.quadrature import integrate_adaptively, integrate_on_lattice
from rfbm_hpc.geometry.shape import Lines

AxisEdges = dict[int, np.ndarray]  # the edges of a grid's cells, by axis
_LATTICE_NODES = 2**20
_CELLS_AT_ONCE = 2**18


def cell_volumes(
    domain: Any, kept: AxisEdges, slab: AxisEdges, soft: bool, along: int | None = None
) -> Any:
    """Return the volume of the domain in each cell of a grid.

    A cell that a wall may cut is integrated over the chords that parallel lines cut from the
    domain. All other cells are full or empty.

    Parameters
    ----------
    domain
        The `Domain`.
    kept
        The edges along each axis of the grid.
    slab
        The two ends of each axis that the grid drops but limits.
    soft
        Whether all walls are soft. Cells are then not clipped to the domain, if the grid and the
        slab together limit every axis.
    along
        The axis of the chords. By default it is the one with the fewest cells.

    Returns
    -------
    numpy.ndarray
        An array with one axis for each of `kept`, or what `Domain.grid_volumes` gave.
    """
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
        volumes.flat[cells] = np.where(found > 1e-13 * whole, found, 0)  # Less is rounding.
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
        return integrate_on_lattice(length_inside, low[:, others], high[:, others])
    return integrate_adaptively(length_inside, low[:, others], high[:, others], corners[:, others])


def layer_volumes(domain: Any, wall: int | None, edges: np.ndarray, keep: Any = None) -> np.ndarray:
    """Return the volume between each two distances from a wall, for any bounded shape.

    The distance is taken on a lattice. Each node's cell is shared among its links to the next
    nodes, in proportion to the squared slope of the distance along them. Each share is spread evenly
    over the distances along its link. This is Crofton's formula for the area of a level set, so a
    layer far thinner than the lattice is as accurate as a thick one.

    Parameters
    ----------
    domain
        The `Domain`.
    wall
        The number of the wall, or None for the nearest.
    edges
        Rising signed distances.
    keep
        A function of the nodes, with the shape (node, axis), and of their distances. If it is given,
        only the nodes for which it is true count.
    """
    ndim, (low, high) = domain.ndim, domain.bounds.T
    nodes = round(_LATTICE_NODES ** (1 / ndim))
    margin = max(-edges[0], 0) + 2 * (high - low) / nodes
    spacing = (high - low + 2 * margin) / nodes
    points = low - margin + np.indices((nodes,) * ndim).reshape(ndim, -1).T * spacing
    here, weight = domain.depths(points, wall), spacing.prod()
    ahead = np.array([domain.depths(points + link, wall) for link in np.diag(spacing)])
    for other in () if wall is None else set(range(len(domain.walls))) - {wall}:
        weight = weight * (domain.depths(points, other) >= 0)
    weight = weight * keep(points, here) if keep else weight
    slopes = np.abs(ahead - here) / spacing[:, None]
    rates = (weight * slopes / spacing[:, None] / (slopes**2).sum(axis=0).clip(1e-100)).ravel()
    ends = np.sort(np.broadcast_arrays(here, ahead), axis=0).reshape(2, -1).clip(*edges[[0, -1]])
    (start, stop), count = np.asarray(edges[1:-1].searchsorted(ends)), len(edges) - 1
    volumes = np.bincount(start, rates * (np.minimum(edges[start + 1], ends[1]) - ends[0]), count)
    rates *= stop > start  # Only these links go on into other bins.
    volumes += np.bincount(stop, rates * (ends[1] - edges[stop]), count)
    changes = np.bincount(start + 1, rates, count + 1) - np.bincount(stop, rates, count + 1)
    passing = changes.cumsum()[:-1]
    return volumes + passing * (passing > 1e-9 * rates.max()) * np.diff(edges)  # Less is rounding.
