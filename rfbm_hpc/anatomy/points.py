"""A table with a point in each row, as a spreadsheet, Fiji, pandas or R saves it."""

from collections.abc import Sequence

import numpy as np

from rfbm_hpc.anatomy import text
from rfbm_hpc.anatomy.image import MaskError

MOST_POINTS = 10**6


def read_points(words: str, axes: Sequence[str], noun: str) -> np.ndarray:
    """Points × axes. Columns are found by the axes' names, unless there is just one for each."""
    if words.count("\n") > MOST_POINTS + 100:
        raise MaskError(f"has more lines than the limit of {MOST_POINTS:,}")
    rows = text.split_rows(lines) if (lines := text.filled_lines(words)) else []
    count, first = len(axes), 0
    heading: list[str] = []
    for _, cells in rows:
        named = set(axes) <= set(heading)
        if any(text.number(cell) is not None for cell in (cells if named else cells[-count:])):
            break
        if not named:
            heading = [cell.lower().replace("[", "(").split("(")[0].strip() for cell in cells]
        first += 1
    if not (rows := rows[first:]):
        return np.empty((0, count))
    width = len(rows[len(rows) // 2][1])
    if set(axes) <= set(heading):  # R and Fiji give the column of row numbers no name
        columns = [heading.index(axis) + max(width - len(heading), 0) for axis in axes]
    elif width == count:
        columns = list(range(count))
    else:
        names = " and ".join(axes)
        cure = f"name those of {names} in a first line" if width > count else f"give {names}"
        raise MaskError(f"has {width} column{'s' * (width > 1)}; {cure}")
    points, width = [], max(width, max(columns) + 1)
    for line, cells in rows:
        if len(cells) != width:
            raise MaskError(f"has {len(cells)} values in line {line}; every {noun} needs {width}")
        points.append([text.number(cells[column]) for column in columns])
        for column, value in zip(columns, points[-1], strict=True):
            if value is None or not np.isfinite(value):
                raise MaskError(
                    f"has {cells[column][:30]!r} in line {line}; write a plain number such as 1234.5"
                )
    return np.array(points)
