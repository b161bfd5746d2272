"""The connected pieces of a set of pixels, and from them a mask's islands and thin barriers.

Pieces are found slab by slab, because numbering those of a whole atlas would take 4 bytes a voxel.
"""

from collections.abc import Callable, Iterator

import numpy as np

SLAB_PIXELS = 2**21


class Pieces:
    """The connected pieces of a set of pixels, numbered from 1. Other pixels have the number 0.

    Parameters
    ----------
    chosen : callable
        Given a slice of the first axis, returns which of its pixels are in the set.
    shape : tuple of int
        Of the whole image.
    corners_join : bool
        Whether pixels that meet only at a corner or an edge are connected.

    Attributes
    ----------
    sizes : ndarray
        The number of pixels in each piece.
    """

    def __init__(
        self, chosen: Callable[[slice], np.ndarray], shape: tuple[int, ...], corners_join: bool
    ) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self._chosen = chosen
        self._structure = np.ones((3,) * len(shape)) if corners_join else None
        rows = max(SLAB_PIXELS // int(np.prod(shape[1:])), 1)
        self._parts = [slice(at, min(at + rows, shape[0])) for at in range(0, shape[0], rows)]
        sizes: list[np.ndarray] = [np.zeros(1)]
        links, shared = [np.zeros((2, 1), np.int64)], None
        for part, numbers, before, count in self._numbered():
            if shared is not None:
                pairs = np.array([shared.ravel(), numbers[0].ravel() + before])[
                    :, shared.ravel() > 0
                ]
                links.append(pairs[:, np.diff(pairs, prepend=0).any(axis=0)])
            shared = np.where(numbers[-1], numbers[-1] + before, 0)
            own = numbers[: part.stop - part.start].ravel()
            sizes.append(np.bincount(own, minlength=count + 1)[1:])
        ends, size = np.concatenate(links, axis=1), np.concatenate(sizes)
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(size),) * 2)
        self._piece_of = connected_components(graph, directed=False)[1]
        self.sizes = np.bincount(self._piece_of, size)[1:].astype(np.int64)

    def _numbered(self) -> Iterator[tuple[slice, np.ndarray, np.int64, int]]:
        """Number the pieces of each slab on its own, together with the first plane of the next slab.

        Yield the slab, its pixels' numbers, how many the earlier slabs have used, and how many it uses.
        """
        from scipy import ndimage

        before = np.int64(0)
        for part in self._parts:
            marked = self._chosen(slice(part.start, part.stop + 1))
            numbers, count = ndimage.label(marked, self._structure)
            yield part, numbers, before, count
            before += count

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each slab, and the piece of each of its pixels."""
        for part, numbers, before, count in self._numbered():
            pieces = np.insert(self._piece_of[before + 1 : before + 1 + count], 0, 0)
            yield part, pieces[numbers[: part.stop - part.start]]

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Return the pieces of the pixels whose indices are the rows of `cells`."""
        found = np.zeros(len(cells), np.int64)
        for part, pieces in self.slabs():
            here = (cells[:, 0] >= part.start) & (cells[:, 0] < part.stop)
            found[here] = pieces[(cells[here, 0] - part.start, *cells[here, 1:].T)]
        return found


def border_share(tissue: np.ndarray) -> float:
    """Return the share of the image's border that is tissue."""
    faces = [np.moveaxis(tissue, axis, 0)[end] for axis in range(tissue.ndim) for end in (0, -1)]
    return sum(map(np.count_nonzero, faces)) / sum(face.size for face in faces)


def island_sizes(tissue: np.ndarray) -> np.ndarray:
    """Return the pixels in each island, the largest first. Pixels that meet at a corner are apart."""
    return np.sort(Pieces(tissue.__getitem__, tissue.shape, corners_join=False).sizes)[::-1]


def thinnest_barrier(
    tissue: np.ndarray, pixel: tuple[float, ...], below: float
) -> tuple[float, np.ndarray] | None:
    """Return the width and a point of the thinnest barrier, or None if none is thinner than `below`.

    A barrier is a gap in the tissue that is long for its width. The rim of every round hole has short
    gaps along an axis too, and those are no barriers.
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
        gaps = Pieces(marked.__getitem__, marked.shape, corners_join=True).at(cells)
        # A gap's lines across it count its length, or in a volume its area.
        long = np.bincount(gaps)[gaps] >= np.maximum(2 * widths, 4) ** (ndim - 1)
        if long.any():
            at = np.flatnonzero(long)[widths[long].argmin()]
            cell = np.insert(cells[at, :-1], axis, cells[at, -1])
            found.append((float(widths[at] * side), (cell + 0.5) * pixel))
    return min(found, key=lambda barrier: barrier[0], default=None)
