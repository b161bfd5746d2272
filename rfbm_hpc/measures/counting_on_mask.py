"""Binning by a mask's own pixels. A sample on a wall counts in the adjoining tissue pixel."""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.shape import MaskShape
from rfbm_hpc.geometry.shapes.mask.shape_cells import (
    between_pixels,
    in_image,
    in_pixels,
    off_wall,
    to_pixel_border,
)
from rfbm_hpc.jit import Point, inlined


@inlined
def pixel_number(shape: MaskShape, x: Point) -> int:
    """The flat index in the image, without a margin; −1 beyond it."""
    if between_pixels(shape, x):
        x = off_wall(shape, x)
    if not in_image(shape, x):
        return -1
    number = 0
    for axis in range(len(x)):
        number = number * int(shape.counts[axis]) + int(in_pixels(shape, x[axis], axis))
    return number


class PixelBinner(NamedTuple):
    shape: MaskShape

    def bin_of(self, x: Point) -> int:
        return pixel_number(self.shape, x)

    def leeway(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)


def pixel_binner(mask: Mask) -> PixelBinner:
    return PixelBinner(mask.bare.geometry())


def are_pixels(mask: Mask, kept: dict[int, np.ndarray]) -> bool:
    """Whether a grid with these edges is the mask's own, where there is nothing to look up."""
    return len(kept) == mask.ndim and all(
        np.array_equal(edges, mask.pixels.edges(axis)) for axis, edges in kept.items()
    )
