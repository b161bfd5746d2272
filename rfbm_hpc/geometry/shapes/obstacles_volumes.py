"""Volumes of layers along the walls, where obstacles take a part of them. Chords give all others."""

import math

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.vectors_round import unit_ball
from rfbm_hpc.geometry.volumes import even_shares
from rfbm_hpc.geometry.volumes_cells import cell_volumes
from rfbm_hpc.geometry.volumes_layers import layer_volumes

_POINTS_IN_ALL, _FEWEST_POINTS, _MOST_POINTS = 2**22, 2**10, 2**17  # the last two for each layer


def free_volume(domain: Domain) -> float:
    bare = domain.bare
    points = bare.spread(even_shares(_MOST_POINTS, bare.ndim + 1).T)
    return bare.volume * float(domain.inside(points).sum() / bare.inside(points).sum())


def wall_volumes(
    domain: Domain, balls: np.ndarray, wall: int | None, edges: np.ndarray, soft: bool
) -> np.ndarray:
    """`balls` has rows of a centre and a radius."""
    bare, own = domain.bare, len(domain.bare.walls)
    if wall == own:
        return _around_balls(domain, balls, wall, edges)
    volumes = bare.wall_volumes(wall, edges, soft)
    if wall is not None and soft:
        return volumes
    if wall is not None and bare.flat_walls:
        axis, way = wall // 2, -1 if wall % 2 else 1
        slabs = (bare.bounds[axis, wall % 2] + way * edges)[::way]
        # A chord costs by its length, so they go across the layers.
        return cell_volumes(domain, {axis: slabs}, {}, False, along=axis)[::way]

    def is_free(points: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return domain.depths(points, own) >= (depths if wall is None else 0)

    # The lattice is trusted only for the share that is free.
    free, whole = (layer_volumes(bare, wall, edges, keep) for keep in (is_free, None))
    volumes = volumes * np.divide(free, whole, out=np.ones(len(free)), where=whole > 0)
    return volumes + _around_balls(domain, balls, None, edges) if wall is None else volumes


def _around_balls(
    domain: Domain, balls: np.ndarray, wall: int | None, edges: np.ndarray
) -> np.ndarray:
    """Each ball's shell, times the share of it to which no other wall is nearer."""
    ndim, volumes = domain.ndim, np.zeros(len(edges) - 1)
    count = int(np.clip(_POINTS_IN_ALL // len(volumes), _FEWEST_POINTS, _MOST_POINTS))
    # These steps spread each pair of coordinates evenly, and the plane needs only a pair.
    steps = 1 / count, (1 + math.sqrt(5)) / 2, math.sqrt(2), math.sqrt(3)
    which, turn, outwards, height = np.outer(steps, np.arange(count) + 0.5) % 1
    height = (2 * height - 1) * (ndim == 3)
    level = np.sqrt(1 - height**2)
    unit = np.column_stack(
        [level * np.cos(math.tau * turn), level * np.sin(math.tau * turn), height]
    )
    for layer in range(len(volumes)):
        inner, outer = np.maximum(balls[:, -1] + edges[layer : layer + 2, None], 0) ** ndim
        if total := (sums := (outer - inner).cumsum())[-1]:
            ball = sums.searchsorted(which * total)
            radius = (inner[ball] + outwards * (outer - inner)[ball]) ** (1 / ndim)
            points = balls[ball, :-1] + radius[:, None] * unit[:, :ndim]
            inside = domain.bare.inside(points)
            rounding = 2.0**-40 * domain.farthest
            least = (radius - balls[ball, -1])[inside] - rounding
            owned = np.count_nonzero(domain.depths(points[inside], wall) >= least)
            volumes[layer] = unit_ball(ndim) * total * owned / count
    return volumes
