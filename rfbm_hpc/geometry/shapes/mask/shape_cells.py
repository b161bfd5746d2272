"""Finding a point's pixel. A pixel's `cell` is its index along each axis, held as a point."""

from typing import TYPE_CHECKING

import numpy as np

from rfbm_hpc.jit import Point, inlined, jitted, put

if TYPE_CHECKING:
    from rfbm_hpc.geometry.shapes.mask.shape import MaskShape

# A pixel's code has bit w set if it is beyond wall w, and bit w + TOUCHING if it touches that wall.
TISSUE, OUTSIDE, HOLE = 0, 1, 2
BEYOND = OUTSIDE | HOLE
TOUCHING = 2
MARGIN = 2  # pixels of outside around the image, so that no neighbour needs a test of its index
_ROUNDING = 2.0**-50


@inlined
def in_pixels(shape: "MaskShape", coordinate: float, axis: int) -> float:
    """From the image's corner."""
    return (coordinate - shape.low[axis]) * shape.per_length[axis]


@inlined
def _remoteness(shape: "MaskShape", axis: int) -> float:
    """In pixels. Far from the origin, coordinates are rounded more coarsely."""
    return abs(shape.low[axis]) * shape.per_length[axis]


@inlined
def in_image(shape: "MaskShape", x: Point) -> bool:
    within = True
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        within &= (along >= 0) & (along < shape.counts[axis])
    return within


@inlined
def cell_of(shape: "MaskShape", x: Point) -> Point:
    for axis in range(len(x)):
        x = put(x, axis, np.floor(in_pixels(shape, x[axis], axis)))
    return x


@inlined
def index_of(shape: "MaskShape", cell: Point) -> int:
    index = shape.first
    for axis in range(len(cell)):
        index += int(cell[axis]) * shape.strides[axis]
    return index


@inlined
def index_at(shape: "MaskShape", x: Point) -> int:
    """Of a point in the image."""
    index = shape.first
    for axis in range(len(x)):
        index += int(in_pixels(shape, x[axis], axis)) * shape.strides[axis]
    return index


@inlined
def is_tissue(shape: "MaskShape", x: Point) -> bool:
    """Quick, but a point on a wall may fail."""
    return in_image(shape, x) and not shape.codes[np.uint64(index_at(shape, x))] & BEYOND


@inlined
def between_pixels(shape: "MaskShape", x: Point) -> bool:
    """Whether x may be on a pixel's border, which is rare: this keeps `cell_at_wall` out of loops."""
    found = False
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        found |= abs(along - np.rint(along)) <= 4 * _ROUNDING * (along + _remoteness(shape, axis))
    return found


@inlined
def to_pixel_border(shape: "MaskShape", x: Point) -> float:
    """0 beyond the image."""
    least = np.inf if in_image(shape, x) else 0.0
    for axis in range(len(x)):
        along = in_pixels(shape, x[axis], axis)
        least = min(least, abs(along - np.rint(along)) * shape.pixel[axis])
    return least


@jitted
def cell_at_wall(shape: "MaskShape", x: Point) -> Point:
    """A tissue pixel whose border holds x but for rounding; else a cell that begins with −1."""
    for corner in range(1 << len(x)):
        near = x
        for axis in range(len(x)):
            low, nudge = shape.low[axis], _ROUNDING if corner >> axis & 1 else -_ROUNDING
            near = put(near, axis, low + ((x[axis] - low) * (1 + nudge) + nudge * abs(low)))
        if is_tissue(shape, near):
            return cell_of(shape, near)
    return put(x, 0, -1.0)


@inlined
def into_pixel(shape: "MaskShape", x: Point, cell: Point) -> Point:
    """The point nearest to x that no rounding can take out of this pixel."""
    for axis in range(len(x)):
        hair = 2.0**-32 + 16 * _ROUNDING * (cell[axis] + _remoteness(shape, axis))
        low = shape.low[axis] + (cell[axis] + hair) * shape.pixel[axis]
        high = shape.low[axis] + (cell[axis] + 1 - hair) * shape.pixel[axis]
        x = put(x, axis, min(max(x[axis], low), high))
    return x


@jitted
def off_wall(shape: "MaskShape", x: Point) -> Point:
    """x, moved by a hair into the adjoining tissue pixel if it is on a wall."""
    cell = cell_of(shape, x) if is_tissue(shape, x) else cell_at_wall(shape, x)
    return into_pixel(shape, x, cell) if cell[0] >= 0 else x
