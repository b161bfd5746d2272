"""The trail in a periodic domain.

Walkers read and lay it at their wrapped positions. One that is near a periodic face also lays it at
its image beyond the opposite face, so the trail goes on across the faces. For the `Tiles` of
`trail.py`, each image is one more walker.
"""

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
def locate_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """Set `images.points` for walkers at these unwrapped positions, and locate each in the trail."""
    points, rows = images.points, len(positions)
    for row in range(rows):
        x = wrapped(images.periods, row_of(positions, row, zero_point))
        for axis in range(len(x)):
            points[row, axis] = x[axis]
    for axis in range(len(zero_point)):
        if length := images.periods.lengths[axis]:
            for row in range(rows):
                near = (length / 2 - abs(points[row, axis])) * tiles.per_length < 2 * REACH
                for other in range(len(zero_point)):
                    points[rows + row, other] = points[row, other] if near else np.nan
                points[rows + row, axis] -= np.copysign(length, points[row, axis])
            rows *= 2
    for row in range(rows):
        if not np.isnan(points[row, 0]):
            locate(tiles, row, row_of(points, row, zero_point))


@kernel
def locate_all_images(
    tiles: Tiles, images: WalkerImages, positions: np.ndarray, zero_point: Point
) -> None:
    """The same as `locate_images`, for callers in Python."""
    locate_images(tiles, images, positions, zero_point)
