"""The connected pieces of a set of pixels, found in slabs: numbering a whole atlas takes 4 bytes a voxel."""

from collections.abc import Callable, Iterator

import numpy as np

SLAB_PIXELS = 2**21


class Pieces:
    """Of the pixels that `chosen` marks in a slice of the first axis.

    They are numbered from 1, and 0 stands for the pixels that are not marked.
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
        """Each slab on its own, with the first plane of the next; and how many numbers came before."""
        from scipy import ndimage

        before = np.int64(0)
        for part in self._parts:
            marked = self._chosen(slice(part.start, part.stop + 1))
            numbers, count = ndimage.label(marked, self._structure)
            yield part, numbers, before, count
            before += count

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each pixel's piece."""
        for part, numbers, before, count in self._numbered():
            pieces = np.insert(self._piece_of[before + 1 : before + 1 + count], 0, 0)
            yield part, pieces[numbers[: part.stop - part.start]]

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The pieces of the pixels with these rows of indices."""
        found = np.zeros(len(cells), np.int64)
        for part, pieces in self.slabs():
            here = (cells[:, 0] >= part.start) & (cells[:, 0] < part.stop)
            found[here] = pieces[(cells[here, 0] - part.start, *cells[here, 1:].T)]
        return found
