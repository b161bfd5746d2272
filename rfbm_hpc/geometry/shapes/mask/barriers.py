"""Barriers: walls without thickness on the faces where two structures of a mask touch.

A step whose straight line from start to end would pass such a face is refused. That test is the
same in both directions, so it keeps an even density even.

Outside the tissue, a point counts as part of the structure that is nearest. So a barrier goes on
beyond a soft wall, and through a gap that a step could jump.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.mask.distance_field import distance_transform
from rfbm_hpc.geometry.shapes.mask.shape import (
    MARGIN,
    NEAREST,
    MaskShape,
    corner_distance,
    in_image,
    in_pixels,
    index_at,
    index_of,
    nearest_corner,
)
from rfbm_hpc.geometry.vectors import dot, minus
from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.readers.labels import LabelIndex, is_among

Sides = tuple[set[int], set[int]]  # the labels on the two sides of a barrier

# A pixel's code has the bit _FACE + axis set if its lower face along that axis is a barrier, and
# the bit _NEAR if a barrier may be within _NEAR_PIXELS of one of its points.
_FACE, _NEAR, _NEAR_PIXELS = 4, 1 << 7, 3


class Zones(NamedTuple):
    """The tissue, divided into zones of labels that all barriers treat alike.

    Work on the pixels is done by zone, so its cost is the same for any number of barriers.
    """

    numbers: np.ndarray  # each pixel's zone, from 1; 0 outside the tissue
    sides: list[tuple[np.ndarray, np.ndarray]]  # for each barrier, the zones on its two sides
    apart: np.ndarray  # zone × zone: whether a barrier lies between them

    @classmethod
    def of(cls, labels: LabelIndex, tissue: np.ndarray, barriers: list[Sides]) -> "Zones":
        """Return the zones into which these barriers divide the labelled tissue."""
        members = [is_among(labels.values, side) for side in itertools.chain(*barriers)]
        zone = np.zeros(len(labels.values), np.int64)
        for member in members:  # Each structure splits the zones that it covers only in part.
            zone = 2 * zone + member
            zone = (np.cumsum(np.bincount(zone) > 0) - 1)[zone]
        zone = (zone + 1).astype(np.min_scalar_type(zone.max() + 1))
        of_side = [np.unique(zone[member]) for member in members]
        sides = list(zip(of_side[::2], of_side[1::2], strict=True))
        apart = np.zeros((int(zone.max()) + 1,) * 2, bool)
        for first, second in sides:
            apart[np.ix_(first, second)] = True
        numbers = labels.mapped(zone)
        numbers *= tissue
        return cls(numbers, sides, apart | apart.T)


def barred_codes(codes: np.ndarray, zones: Zones, pixel: tuple[float, ...]) -> np.ndarray:
    """Return the two layers of `BarredMaskShape.codes`, from the mask's own codes."""
    nearest = zones.numbers.copy()
    distance_transform(np.where(nearest, np.float32(0), np.float32(np.inf)), pixel, nearest)
    layers, distances = np.stack([codes, codes]), np.full(codes.shape, np.inf, np.float32)
    for axis in range(codes.ndim):
        lower, upper = (
            nearest[(slice(None),) * axis + (np.s_[i:j],)] for i, j in ((0, -1), (1, None))
        )
        faces = np.unravel_index(np.flatnonzero(lower != upper), lower.shape)
        above = np.transpose(faces)[zones.apart[lower[faces], upper[faces]]] + MARGIN
        above[:, axis] += 1
        layers[0][tuple(above.T)] |= 1 << _FACE + axis
        for corner in itertools.product((0, 1), repeat=codes.ndim):
            if not corner[axis]:
                distances[tuple((above + corner).T)] = 0
    distance_transform(distances, pixel)
    near = distances < 1.01 * (_NEAR_PIXELS + math.hypot(*pixel) / min(pixel))
    np.bitwise_or(layers[0], _NEAR, out=layers[0], where=near)
    layers[1] = np.minimum(distances, 255, out=distances)
    return layers


class BarredMaskShape(MaskShape):
    """A mask with barriers. It is a type of its own, so that other masks compile none of this.

    Its `codes` are twice as long. The second half has the distance from each pixel's lowest corner
    to the nearest barrier, rounded down to a multiple of a pixel's shortest side.
    """

    __slots__ = ()

    def barred(self, x: Point, y: Point) -> bool:
        step = minus(y, x)
        is_short = dot(step, step) < (_NEAR_PIXELS * self.finest) ** 2
        if is_short and in_image(self, x) and not self.codes[np.uint64(index_at(self, x))] & _NEAR:
            return False
        # A point on a wall belongs to the pixel that it is counted in. A line through a corner of
        # the pixels must pass it on the same side in both directions.
        x, y = self.off_wall(x, 0.0), self.off_wall(y, 0.0)
        return _passes_barrier(self, x, y) if x < y else _passes_barrier(self, y, x)

    def clearance(self, x: Point) -> float:
        index, away = nearest_corner(self, x)
        to_barrier = float(self.codes[np.uint64(len(self.codes) // 2 + index)]) * self.finest
        return min(corner_distance(self, index, NEAREST), to_barrier) * (1 - 1e-6) - away


@inlined
def _nearest_cell(shape: MaskShape, x: Point) -> Point:
    """Return the indices of the image's pixel that holds x, or else is nearest to it."""
    for axis in range(len(x)):
        along = np.floor(in_pixels(shape, x[axis], axis))
        x = put(x, axis, min(along, shape.counts[axis] - 1) if along > 0 else 0.0)
    return x


@jitted
def _passes_barrier(shape: MaskShape, x: Point, y: Point) -> bool:
    """Return whether the segment from x to y passes a face that is a barrier.

    The segment is followed from pixel to pixel. That search always arrives in y's pixel, so no
    rounding can take a particle past a barrier unseen.
    """
    cell, last = _nearest_cell(shape, x), _nearest_cell(shape, y)
    while cell != last:
        least, across = math.inf, 0
        for axis in range(len(x)):
            if cell[axis] != last[axis]:
                plane = cell[axis] + (last[axis] > cell[axis])
                start, end = in_pixels(shape, x[axis], axis), in_pixels(shape, y[axis], axis)
                share = (plane - start) / (end - start)
                if not share >= least:
                    least, across = share, axis
        ahead = put(cell, across, cell[across] + math.copysign(1.0, last[across] - cell[across]))
        upper = max(index_of(shape, cell), index_of(shape, ahead))
        if shape.codes[np.uint64(upper)] & 1 << _FACE + across:
            return True
        cell = ahead
    return False
