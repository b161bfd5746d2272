"""The trail in a periodic domain.

Walkers read and lay it at their wrapped positions. One that is near a periodic face also lays it at
its image beyond the opposite face, so the trail goes on across the faces. For the `Tiles` of
`trail.py`, each image is one more walker.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.periodic import Periods, wrapped
from rfbm_hpc.geometry.splines import REACH
from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import Point, jitted, kernel
from rfbm_hpc.model.trail import Tiles, locate


class WalkerImages(NamedTuple):
    """Where the walkers of a group lay their trail.

    Each periodic axis doubles the rows of `points`, and the new ones hold the images along that axis
    of all rows before. A row is NaN if that image is too far from the cell to be felt.
    """

    periods: Periods
    points: np.ndarray  # row × axis; the first rows are the wrapped positions


def walker_images(domain: Domain, walkers: int) -> WalkerImages | None:
    """Return room for the images of so many walkers, or None if the domain is not periodic."""
    if not (periods := domain.periods):
        return None
    return WalkerImages(periods, np.zeros((walkers << len(domain.periodic_axes), domain.ndim)))


@jitted
def _add_images(points: np.ndarray, rows: int, axis: int, period: float, per_length: float) -> None:
    """Write the images along an axis of the first so many rows of `points` after those rows."""
    for row in range(rows):
        along = points[row, axis]
        near = (period / 2 - abs(along)) * per_length < 2 * REACH
        for other in range(points.shape[1]):
            points[rows + row, other] = points[row, other] if near else np.nan
        if near:
            points[rows + row, axis] = along - math.copysign(period, along)


@jitted
def locate_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """Set `images.points` for walkers at these unwrapped positions, and locate each in the trail."""
    points = images.points
    for row in range(len(positions)):
        x = wrapped(images.periods, row_of(positions, row, zero_point))
        for axis in range(len(x)):
            points[row, axis] = x[axis]
    rows = len(positions)
    for axis in range(len(zero_point)):
        if images.periods.lengths[axis]:
            _add_images(points, rows, axis, images.periods.lengths[axis], tiles.per_length)
            rows = 2 * rows
    for row in range(len(points)):
        if not np.isnan(points[row, 0]):
            locate(tiles, row, row_of(points, row, zero_point))


@kernel
def locate_all_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """The same as `locate_images`, for callers in Python."""
    locate_images(tiles, images, positions, zero_point)
