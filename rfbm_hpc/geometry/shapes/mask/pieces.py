"""The connected pieces of a set of pixels, and from them a mask's islands and thin gaps.

Pieces are joined from runs of pixels, because numbering each voxel of an atlas is slow, and takes
4 bytes a voxel.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from rfbm_hpc.readers.runs import Runs


class Pieces:
    """The connected pieces of an image's pixels that are not 0, numbered from 1 in flat order.

    Parameters
    ----------
    image : ndarray
        Booleans, or small whole numbers.
    corners_join : bool
        Whether pixels that meet only at a corner or an edge are connected.
    apart : ndarray, optional
        apart[a, b] is true if a pixel with the value a is not connected to a neighbour with b.

    Attributes
    ----------
    runs : Runs
        The image as runs of equal pixels.
    of_runs : ndarray
        The piece of each run, or 0.
    sizes : ndarray
        The number of pixels in each piece.
    parted : ndarray or None
        parted[a, b] is true if apart[a, b] is, and pixels with these values touch somewhere.
    """

    def __init__(
        self, image: np.ndarray, corners_join: bool, apart: np.ndarray | None = None
    ) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self.runs = Runs.of(image)
        self.parted = None if apart is None else np.zeros_like(apart)
        kept = np.flatnonzero(self.runs.values)
        lengths, values = self.runs.lengths[kept], self.runs.values[kept]
        count, piece = len(kept), np.arange(len(kept))
        for one, other in _neighbours(self.runs.starts[kept], lengths, image.shape, corners_join):
            if apart is not None and self.parted is not None:
                barred = apart[values[one], values[other]]
                self.parted[values[one[barred]], values[other[barred]]] = True
                self.parted |= self.parted.T
                one, other = one[~barred], other[~barred]
            if len(one):
                links = np.ones(len(one), bool), (piece[one], piece[other])
                count, joined = connected_components(sparse.coo_array(links, (count, count)), False)
                piece = joined[piece]
        self.of_runs = np.zeros(len(self.runs.starts), np.int64)
        self.of_runs[kept] = piece + 1
        self.sizes = np.bincount(piece, lengths).astype(np.int64)

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Return the pieces of the pixels whose indices are the rows of `cells`."""
        flat = np.ravel_multi_index(tuple(cells.T), self.runs.shape)
        return self.of_runs[self.runs.starts.searchsorted(flat, "right") - 1]


def _neighbours(
    starts: np.ndarray, lengths: np.ndarray, shape: tuple[int, ...], corners_join: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pairs of runs that touch as two arrays of their numbers, for each direction in turn."""
    # In an image that is one pixel larger, no neighbour wraps round to another line.
    larger = np.add(shape, 1)
    starts = np.ravel_multi_index(np.unravel_index(starts, shape), tuple(larger))
    stops = starts + lengths
    followed = np.flatnonzero(stops[:-1] == starts[1:])
    yield followed, followed + 1
    strides = np.cumprod(larger[:0:-1])[::-1]
    for direction in itertools.product((-1, 0, 1), repeat=len(shape) - 1):
        if direction > (0,) * len(direction) and (corners_join or np.abs(direction).sum() == 1):
            offset = int(strides @ direction)
            first = stops.searchsorted(starts + (offset - corners_join), "right")
            counts = starts.searchsorted(stops + (offset + corners_join)) - first
            one = np.repeat(np.arange(len(starts)), counts)
            yield one, np.arange(len(one)) + (first + counts - counts.cumsum())[one]


def border_share(tissue: np.ndarray) -> float:
    """Return the share of the image's border that is tissue."""
    faces = [np.moveaxis(tissue, axis, 0)[end] for axis in range(tissue.ndim) for end in (0, -1)]
    return sum(map(np.count_nonzero, faces)) / sum(face.size for face in faces)


def thinnest_gap(
    tissue: np.ndarray, pixel: tuple[float, ...], below: float
) -> tuple[float, np.ndarray] | None:
    """Return the width and a point of the thinnest gap, or None if none is thinner than `below`.

    Only a gap in the tissue that is long for its width counts. The rim of every round hole has short
    gaps along an axis too.
    """
    ndim, found = tissue.ndim, []
    for axis, side in enumerate(pixel):
        if side >= below:
            continue
        lines = np.moveaxis(tissue, axis, -1)
        changes = np.argwhere(lines[..., 1:] != lines[..., :-1])
        before, after = changes[:-1], changes[1:]
        widths = after[:, -1] - before[:, -1]
        thin = (before[:, :-1] == after[:, :-1]).all(axis=1) & lines[tuple(before.T)]
        thin &= widths * side < below
        if not thin.any():
            continue
        before, widths, marked = before[thin], widths[thin], np.zeros(lines.shape, bool)
        for step in range(widths.max(), 0, -1):
            cells = before[widths >= step] + step * np.eye(ndim, dtype=int)[-1]
            marked[tuple(cells.T)] = True
        gaps = Pieces(marked, corners_join=True).at(cells)
        # A gap's lines across it count its length, or in a volume its area.
        long = np.bincount(gaps)[gaps] >= np.maximum(2 * widths, 4) ** (ndim - 1)
        if long.any():
            at = np.flatnonzero(long)[widths[long].argmin()]
            cell = np.insert(cells[at, :-1], axis, cells[at, -1])
            found.append((float(widths[at] * side), (cell + 0.5) * pixel))
    return min(found, key=lambda gap: gap[0], default=None)
