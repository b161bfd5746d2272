"""An image as runs of equal values. Labels fill areas, so an atlas has 25 times fewer runs than voxels."""

from typing import NamedTuple

import numpy as np

_SLAB_PIXELS = 2**18  # few enough to stay in the processor's cache


class Runs(NamedTuple):
    """The runs of equal values along an image's last axis, in the order of its flat indices."""

    shape: tuple[int, ...]  # of the image
    starts: np.ndarray  # the flat index of each run's first pixel
    values: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "Runs":
        """Return the runs of an image. Each line begins a new one."""
        lines = image.reshape(-1, image.shape[-1])
        bits = lines.view(f"u{lines.itemsize}") if lines.itemsize <= 8 else lines  # NaN equals NaN
        rows, starts, values = max(_SLAB_PIXELS // image.shape[-1], 1), [], []
        for row in range(0, len(lines), rows):
            flat = bits[row : row + rows].reshape(-1)
            begins = np.empty(len(flat), bool)
            np.not_equal(flat[1:], flat[:-1], out=begins[1:])
            begins[:: image.shape[-1]] = True
            found = np.flatnonzero(begins)
            starts.append(found + row * image.shape[-1])
            values.append(flat[found])
        return cls(image.shape, np.concatenate(starts), np.concatenate(values).view(image.dtype))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=np.prod(self.shape))

    def painted(self, values: np.ndarray) -> np.ndarray:
        """Return the image in which each run has one of these values in place of its own."""
        return np.repeat(values, self.lengths).reshape(self.shape)


def c_ordered(values: np.ndarray) -> np.ndarray:
    """Return `np.ascontiguousarray(values)`. A transposed volume is copied by planes, for speed."""
    fastest = int(np.abs(values.strides).argmin())
    if values.flags.c_contiguous or values.ndim != 3 or fastest == 2:
        return np.ascontiguousarray(values)
    ordered, across = np.empty(values.shape, values.dtype), 1 - fastest
    for new, old in zip(
        np.moveaxis(ordered, across, 0), np.moveaxis(values, across, 0), strict=True
    ):
        new[...] = old.copy(order="K")
    return ordered
