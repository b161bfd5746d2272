"""The volumes of layers along the walls of any bounded shape, from its distances on a lattice."""

from typing import Any

import numpy as np

_NODES = 2**20


def layer_volumes(domain: Any, wall: int | None, edges: np.ndarray, keep: Any = None) -> np.ndarray:
    """A node's cell is shared among its links to the next nodes by the squares of the distance's
    slopes, and each share is spread evenly over the distances along its link. That is Crofton's
    formula for the area of a level set, so a layer far thinner than the lattice is as accurate.

    Only those nodes count for which `keep`, given them and their distances, is true.
    """
    ndim, (low, high) = domain.ndim, domain.bounds.T
    nodes = round(_NODES ** (1 / ndim))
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
    rates *= stop > start  # those that go on through other bins
    volumes += np.bincount(stop, rates * (ends[1] - edges[stop]), count)
    changes = np.bincount(start + 1, rates, count + 1) - np.bincount(stop, rates, count + 1)
    passing = changes.cumsum()[:-1]
    return volumes + passing * (passing > 1e-9 * rates.max()) * np.diff(edges)  # less is rounding
