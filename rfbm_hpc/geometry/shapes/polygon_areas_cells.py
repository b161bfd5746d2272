"""The area of a polygon in each cell of a grid, from one pass over its edges."""

import numpy as np

from rfbm_hpc.geometry.volumes import repeats

_PIECES_AT_ONCE = 2**20


def cell_areas(a: np.ndarray, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The edges run from a to b, with the domain on their left. x and y are the grid's lines.

    Edges are cut at the lines. By Green's theorem each piece then adds the area between it and the
    floor of its cell, and a strip of its width to every cell below; with a sign for its direction.
    """
    x, y = (np.concatenate([[-np.inf], lines, [np.inf]]) for lines in (x, y))
    under, widths = np.zeros((2, len(x) - 1, len(y) - 1))
    cuts = np.sum(
        [
            np.abs(lines.searchsorted(a[:, axis]) - lines.searchsorted(b[:, axis]))
            for axis, lines in enumerate((x, y))
        ]
    )
    for part in np.array_split(np.arange(len(a)), cuts // _PIECES_AT_ONCE + 1):
        start, stop, column, _ = pieces(a[part], b[part], x, 0)
        start, stop, row, source = pieces(start, stop, y, 1)
        width, height = (start - stop)[:, 0], (start + stop)[:, 1] / 2 - y[np.maximum(row, 1)]
        np.add.at(under, (column[source], row), width * height)
        np.add.at(widths, (column[source], row), width)
    above = widths[1:-1, :1:-1].cumsum(axis=1)[:, ::-1]
    areas = under[1:-1, 1:-1] + above * np.diff(y[1:-1])
    # Less is rounding. It grows with the coordinates, since the cuts are rounded like them.
    noise = 1e-14 * np.abs(a).max() * np.add.outer(np.diff(x[1:-1]), np.diff(y[1:-1]))
    return np.where(areas > noise, areas, 0)


def pieces(a: np.ndarray, b: np.ndarray, lines: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
    """Segments cut at these lines: each piece's ends, the line before it, and its segment."""
    low, high = np.sort([a[:, axis], b[:, axis]], axis=0)
    first = np.asarray(lines.searchsorted(low, "right")) - 1
    source, rank = repeats(np.maximum(lines.searchsorted(high) - first, 1))
    a, b, cell = a[source], b[source], first[source] + rank
    slope = (b - a) / np.where(high > low, high - low, 1)[source, np.newaxis]
    slope *= np.sign(slope[:, [axis]])
    ends = []
    for end in (a, b):
        along = np.clip(end[:, axis], lines[cell], lines[cell + 1])
        point = a + slope * (along - a[:, axis])[:, np.newaxis]
        point[:, axis] = along
        ends.append(np.where((along == end[:, axis])[:, np.newaxis], end, point))
    return *ends, cell, source
