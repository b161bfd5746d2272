"""The quadratic splines of a grid, and how much of each lies within a domain.

In units of the grid's spacing, the spline of node c is B(x − c) on each axis. B reaches 1.5 to
each side, its integral is 1, and the splines of all nodes add up to 1 everywhere.
"""

import functools
import math

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Lines

REACH = 1.5
_PIECES = {2: 4, 3: 2}  # into which each cell is cut across the lines, by dimension
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def spline(offset: np.ndarray) -> np.ndarray:
    """Return B at these distances from its node."""
    size = np.abs(offset)
    return np.where(size < 0.5, 0.75 - size**2, 0.5 * np.maximum(REACH - size, 0) ** 2)


def _integral(offset: np.ndarray) -> np.ndarray:
    """Return the integral of B up to these distances from its node."""
    first, second, third = (np.maximum(offset.clip(max=REACH) + k, 0) for k in (1.5, 0.5, -0.5))
    return (first * first * first - 3 * (second * second * second - third * third * third)) / 6


class SplineVolumes:
    """Integrates the splines of a grid with this spacing over a domain."""

    def __init__(self, domain: Domain, spacing: float) -> None:
        self._domain, self._spacing = domain, spacing
        corners = domain.corners
        self._kinks = []  # on each axis, where a wall may lie at right angles to it
        for axis, ends in enumerate(domain.bounds):
            known = ends, domain.default_edges(axis), None if corners is None else corners[:, axis]
            self._kinks.append(np.unique(np.hstack([k for k in known if k is not None])) / spacing)

    def of_block(self, first: np.ndarray, side: int) -> np.ndarray:
        """Return the share of each spline that is in the domain, for a cube of nodes.

        The integral is exact along lines, and Gauss's rule adds the lines up. That is exact in a
        box or mask. At a curved wall, lines that graze it are poor, so the lines along each axis
        count by how squarely they meet the walls near the node.

        Parameters
        ----------
        first : ndarray of int, shape (axes,)
            The lowest node of the cube.
        side : int
            The number of its nodes along each axis.
        """
        nodes = first[:, np.newaxis] + np.arange(side)
        volumes, walls = zip(*(self._along(axis, nodes) for axis in range(len(first))), strict=True)
        return np.average(volumes, axis=0, weights=np.array(walls) ** 4 + 1e-100)

    def _along(self, axis: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each spline's integral over the domain, and over the walls as seen along the axis."""
        others = [other for other in range(len(nodes)) if other != axis]
        rules = [self._gauss_rule(other, nodes) for other in others]
        shape = tuple(len(points) for points, _ in rules)
        starts, directions = np.zeros((2, math.prod(shape), len(nodes)))
        grids = np.meshgrid(*(points for points, _ in rules), indexing="ij")
        for other, grid in zip(others, grids, strict=True):
            starts[:, other] = grid.ravel() * self._spacing
        starts[:, axis], directions[:, axis] = nodes[axis, 0] * self._spacing, self._spacing
        along = nodes[axis] - nodes[axis, 0]
        ends = (np.full(len(starts), end) for end in (-REACH, along[-1] + REACH))
        line, enters, leaves = self._domain.chords(Lines(starts, directions, *ends))
        enters, leaves = enters[:, np.newaxis] - along, leaves[:, np.newaxis] - along
        sums = np.zeros((len(starts), 2, len(along)))
        chords = _integral(leaves) - _integral(enters), spline(leaves) + spline(enters)
        np.add.at(sums, line, np.stack(chords, axis=1))
        # Each contraction turns the first axis, of lines, into a last one, of nodes.
        contract = functools.partial(np.einsum, "l...,ln->...n")
        sums = functools.reduce(contract, (w for _, w in rules), sums.reshape(*shape, 2, -1))
        return np.moveaxis(sums[0], 0, axis), np.moveaxis(sums[1], 0, axis)

    def _gauss_rule(self, axis: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points along an axis, and their weights for each node's spline, as point × node."""
        low, high, kinks = nodes[axis, 0] - REACH, nodes[axis, -1] + REACH, self._kinks[axis]
        even = np.linspace(low, high, round(high - low) * _PIECES[len(nodes)] + 1)
        edges = np.union1d(even, kinks[slice(*kinks.searchsorted([low, high]))])
        widths = np.diff(edges)
        points = (edges[:-1, np.newaxis] + np.outer(widths, _GAUSS_POINTS)).ravel()
        weights = np.repeat(widths / 2, 2)[:, np.newaxis]
        return points, weights * spline(points[:, np.newaxis] - nodes[axis])
