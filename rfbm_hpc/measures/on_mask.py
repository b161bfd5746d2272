"""Binning in a mask, where a sample on a wall counts in the adjoining tissue pixel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.counting import Binner
from rfbm_hpc.shapes.mask.compiled.cells import between_pixels, in_image, off_wall, to_pixel_border
from rfbm_hpc.shapes.mask.compiled.shape import MaskShape
from rfbm_hpc.shapes.mask.table import Mask


@inlined
def pixel_number(shape: MaskShape, x: Point) -> int:
    """The flat index in the image, without a margin; −1 beyond it."""
    if between_pixels(shape, x):
        x = off_wall(shape, x)
    if not in_image(shape, x):
        return -1
    number = 0
    for axis in range(len(x)):
        number = number * int(shape.counts[axis]) + int(x[axis] * shape.per_length[axis])
    return number


class PixelBinner(NamedTuple):
    shape: MaskShape

    def bin_of(self, x: Point) -> int:
        return pixel_number(self.shape, x)

    def leeway(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)


class OffWallBinner(NamedTuple):
    shape: MaskShape
    grid: Binner

    def bin_of(self, x: Point) -> int:
        return self.grid.bin_of(off_wall(self.shape, x) if between_pixels(self.shape, x) else x)

    def leeway(self, x: Point) -> float:
        return min(self.grid.leeway(x), to_pixel_border(self.shape, x))


def mask_binner(mask: Mask, kept: dict[int, np.ndarray], grid: Callable[[], Binner]) -> Any:
    """For a grid with these edges; on the mask's own pixels there is nothing to look up."""
    own = len(kept) == mask.ndim and all(
        np.array_equal(edges, mask.pixels.edges(axis)) for axis, edges in kept.items()
    )
    return PixelBinner(mask.geometry()) if own else OffWallBinner(mask.geometry(), grid())
