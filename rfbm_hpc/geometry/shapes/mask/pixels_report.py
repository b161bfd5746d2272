"""What is worth knowing about a mask before hours are spent in it."""

import numpy as np

from rfbm_hpc.geometry.shapes.mask.pixels_pieces import Pieces


def border_share(tissue: np.ndarray) -> float:
    """Of the image's border that is tissue."""
    faces = [np.moveaxis(tissue, axis, 0)[end] for axis in range(tissue.ndim) for end in (0, -1)]
    return sum(map(np.count_nonzero, faces)) / sum(face.size for face in faces)


def island_sizes(tissue: np.ndarray) -> np.ndarray:
    """In pixels, the largest first. Pixels that meet only at a corner are apart."""
    return np.sort(Pieces(tissue.__getitem__, tissue.shape, corners_join=False).sizes)[::-1]


def thinnest_barrier(
    tissue: np.ndarray, pixel: tuple[float, ...], below: float
) -> tuple[float, np.ndarray] | None:
    """The width and a point of the thinnest gap in the tissue that is long for its width.

    Along an axis the rim of every round hole has short gaps too, and those are no barriers.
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
