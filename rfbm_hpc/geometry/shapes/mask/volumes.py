"""The volume of tissue in each bin of a histogram, by which its counts become a density."""

import functools
import math

import numpy as np

from rfbm_hpc.geometry.shape import Shape, find_depths
from rfbm_hpc.geometry.shapes.mask.pixels import PixelRuns, Pixels
from rfbm_hpc.geometry.shapes.mask.shape import MARGIN, NEAREST

_POINTS, _CHUNK = 2**20, 2**16


class BoxVolumes:
    """The exact volumes of a grid's cells. Indexing it with a slice of the first axis computes them.

    Those of a whole atlas would be too large to hold. `edges` has the edges of every axis. Its first
    `kept` axes are the grid's, and each other one has a single bin. If not `clipped`, a cell counts
    whole, whether it is tissue or not.
    """

    def __init__(
        self, pixels: Pixels, edges: dict[int, np.ndarray], kept: int, clipped: bool
    ) -> None:
        self._pixels, self._edges, self._kept, self._clipped = pixels, edges, kept, clipped

    def __getitem__(self, part: slice) -> np.ndarray:
        edges, first = dict(self._edges), next(iter(self._edges))
        start, stop, _ = part.indices(len(edges[first]) - 1)
        edges[first] = edges[first][start : stop + 1]
        shape = [len(along) - 1 for along in edges.values()][: self._kept]
        if not self._clipped:
            return functools.reduce(np.multiply.outer, map(np.diff, edges.values())).reshape(shape)
        volumes = self._pixels.tissue
        for axis, along in edges.items():
            volumes = rebinned(
                volumes, axis, (along - self._pixels.low[axis]) / self._pixels.pixel[axis]
            )
        return volumes.reshape(shape) * math.prod(self._pixels.pixel)


def rebinned(values: np.ndarray, axis: int, edges: np.ndarray) -> np.ndarray:
    """Integrate `values` along an axis, between `edges` that are given in pixels."""
    values = np.moveaxis(values, axis, 0)
    edges = np.where(np.abs(edges - edges.round()) < 1e-9, edges.round(), edges).clip(
        0, len(values)
    )
    if len(edges) > 1 and edges[0].is_integer() and (np.diff(edges) == 1).all():
        return np.moveaxis(values[int(edges[0]) : int(edges[-1])], 0, axis)
    sums = np.zeros((len(edges) - 1, *values.shape[1:]))
    for total, low, high in zip(sums, edges[:-1], edges[1:], strict=True):
        first, stop = math.floor(low), math.ceil(high)
        if stop > first:
            total += values[first + 1 : stop - 1].sum(axis=0)
            total += values[first] * (min(high, first + 1) - low)
        if stop > first + 1:
            total += values[stop - 1] * (high - stop + 1)
    return np.moveaxis(sums, 0, axis)


def wall_volumes(
    pixels: Pixels,
    wall: int | None,
    edges: np.ndarray,
    clipped: bool,
    other: tuple[Shape, np.ndarray] | None = None,
) -> np.ndarray:
    """Return the volume between each two distances from a wall.

    The quadrature uses the very distance that samples are binned by. Logarithmic bins need many points
    close to the wall. So the pixels at the wall get points of their own, crowded towards their sides,
    and the rest are taken in shells of growing width.

    Parameters
    ----------
    pixels : Pixels
        The mask.
    wall : int or None
        The wall's number, or None for the nearest.
    edges : ndarray, shape (bins + 1,)
        Distances from the wall, which are negative beyond it.
    clipped : bool
        Whether only tissue counts. With soft walls it is False.
    other : tuple, optional
        The compiled shape and the field of distances of a wall that is not the mask's own.
    """
    ndim, pixel = pixels.tissue.ndim, np.array(pixels.pixel)
    outward = max(-edges[0], 0.0) * (not clipped or other is not None)
    widths, volumes = (edges[-1], outward), np.zeros(len(edges) - 1)
    shape, wall = other[0] if other else pixels.geometry(), NEAREST if wall is None else wall

    def add(points: np.ndarray, weights: np.ndarray | float) -> None:
        distances = np.empty(len(points))
        find_depths(shape, wall, points, (0.0,) * ndim, distances)
        found = edges.searchsorted(distances, "right") - 1 - (distances == edges[-1])
        within = (found >= 0) & (found < len(volumes))
        weights = np.broadcast_to(weights, found.shape)
        volumes[:] += np.bincount(found[within], weights[within], len(volumes))

    fields = pixels.distances if wall == NEAREST else pixels.distances[wall : wall + 1]
    fields = other[1] if other else fields
    # With soft walls, a frame of one pixel is enough to hold the far side of every wall.
    frame = 0 if clipped else 1
    window = tuple(slice(MARGIN - frame, MARGIN + n + frame) for n in pixels.tissue.shape)
    waiting = pixels.tissue.copy() if clipped else np.ones(fields[0][window].shape, bool)
    reach = diagonal = float(np.linalg.norm(pixel)) * 1.001
    while waiting.any() and reach < 4 * (max(widths) + diagonal):
        chosen = waiting & _nearer_than(fields, window, reach)
        waiting &= ~chosen
        if count := np.count_nonzero(chosen):
            runs, total = PixelRuns(chosen, pixels), _POINTS * (2 if reach == diagonal else 1)
            total = min(total, 2**12 * int(count))
            for first in range(0, total, _CHUNK):
                numbers = np.arange(first, min(first + _CHUNK, total))
                shares, weights = _kronecker_points(numbers, ndim), np.ones(len(numbers))
                if reach == diagonal:
                    shares, weights = _towards_sides(shares)
                    numbers = np.tile(numbers, ndim)
                points = runs.uniform_points(np.vstack([shares, (numbers + 0.5) / total]).T)
                points = points if clipped else points - frame * pixel
                add(points, weights * (count * pixel.prod() / total))
        reach *= 4
    if not clipped:
        sides = pixel * pixels.tissue.shape
        for low, high in _boxes_around(-pixel, sides + pixel, outward if wall < 1 else max(widths)):
            shares = _kronecker_points(np.arange(_POINTS // 32), ndim).T.copy()
            add(pixels.low + low + shares * (high - low), (high - low).prod() / len(shares))
    return volumes


def _nearer_than(fields: np.ndarray, window: tuple[slice, ...], reach: float) -> np.ndarray:
    """Return which pixels of the window have their lowest corner within `reach` of a wall."""
    return np.logical_or.reduce([(f[window] < reach) & (f[window] > -reach) for f in fields])


def _kronecker_points(numbers: np.ndarray, ndim: int) -> np.ndarray:
    """Return points of an evenly spread sequence in the unit cube, with the shape (axis, point).

    The steps of the sequence are the inverse powers of the generalised golden ratio.
    """
    ratio = {2: 1.324717957244746, 3: 1.2207440846057596}[ndim]
    points = 0.5 + np.outer(np.cumprod([1 / ratio] * ndim), numbers)
    return points - np.floor(points)  # This is several times faster than `% 1`.


def _towards_sides(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Crowd points towards the sides of the unit cube, and return them with their weights.

    `t` has the shape (axis, point). Each point gives one new point for each axis, which is moved
    along that axis towards 0 or 1 as t³. The weights make the mean over the new points unbiased.
    """
    ndim = len(t)
    crowded = np.where(t < 0.5, 4 * t * t * t, 1 - 4 * (1 - t) * (1 - t) * (1 - t))
    is_moved = np.eye(ndim, dtype=bool)[..., np.newaxis]
    points = np.where(is_moved, crowded[:, np.newaxis], t[:, np.newaxis]).reshape(ndim, -1)
    densities = 1 / (3 * np.cbrt(2 * np.minimum(points, 1 - points)).clip(1e-9) ** 2)
    return points, 1 / densities.sum(axis=0)


def _boxes_around(
    low: np.ndarray, high: np.ndarray, width: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the lowest and highest corners of boxes that tile a frame of this width around a box."""
    boxes, low, high = [], low.copy(), high.copy()
    for axis, step in enumerate(width * np.eye(len(low))):
        along = np.arange(len(low)) == axis
        boxes += [
            (low - step, np.where(along, low, high)),
            (np.where(along, high, low), high + step),
        ]
        low, high = low - step, high + step
    return boxes
