"""A table with a point in each row, as a spreadsheet, Fiji, pandas or R saves it."""

import re
from collections.abc import Sequence

import numpy as np

from rfbm_hpc.readers import text
from rfbm_hpc.readers.image import MaskError

MOST_POINTS = 10**6
_ALSO_CALLED = {"xm": "x", "ym": "y", "col": "x", "column": "x", "row": "y"}  # Fiji's; an image's
_NUMBERED = re.compile(r"(v|x|var|col|column) ?(\d)", re.IGNORECASE)  # as R and Excel head columns
_BEGINS_A_NUMBER = re.compile(r"[-+−]?\.?\d")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")  # a thousand and more, or three decimals


def read_points(words: str, axes: Sequence[str], noun: str) -> np.ndarray:
    """Points × axes. Columns are found by the axes' names, unless there is just one for each."""
    if words.count("\n") > MOST_POINTS + 100:
        raise MaskError(f"has more lines than the limit of {MOST_POINTS:,}")
    rows = text.split_rows(lines) if (lines := text.filled_lines(words)) else []
    first, heading, named = 0, list[str](), None
    for _, cells in rows:
        if _holds_numbers(cells if named else cells[-len(axes) :]):
            break
        if not named:
            heading, named = cells, _named_columns(cells, axes)
        first += 1
    if not (rows := rows[first:]):
        return np.empty((0, len(axes)))
    width = len(rows[len(rows) // 2][1])
    if named:  # R and Fiji give the column of row numbers no name
        columns = [column + max(width - len(heading), 0) for column in named]
    else:
        columns = _in_order(heading, rows[0], width, axes)
    width = max(width, max(columns) + 1)
    for line, cells in rows:
        if len(cells) != width:
            raise MaskError(f"has {len(cells)} values in line {line}; every {noun} needs {width}")
    return _numbers(rows, columns)


def _holds_numbers(cells: list[str]) -> bool:
    """Also where they are faulty, so that such a row is refused and not taken for a title."""
    faulty = all(_BEGINS_A_NUMBER.match(cell) and len(cell) < 16 for cell in cells)
    return faulty or any(text.number(cell) is not None for cell in cells)


def _named_columns(heading: list[str], axes: Sequence[str]) -> list[int] | None:
    """A name may be one word of several, as in "Centroid X µm", if no other column has it."""
    names = [re.findall(r"[^\W_]+", re.split(r"[(\[]", cell.lower())[0]) for cell in heading]
    columns = []
    for axis in axes:
        exact = [at for at, words in enumerate(names) if words == [axis]]
        among = [at for at, words in enumerate(names) if axis in words]
        other = [at for at, words in enumerate(names) if _ALSO_CALLED.get("".join(words)) == axis]
        if not exact and len(among or other) != 1:
            return None
        columns.append((exact or among or other)[0])
    return columns if len(set(columns)) == len(columns) else None


def _in_order(heading: list[str], first: text.Row, width: int, axes: Sequence[str]) -> list[int]:
    """Without their names, the columns are the axes, unless the first line gives reason to doubt."""
    count, names = len(axes), " and ".join(axes)
    cure = f"name those of {names} in a first line"
    if width != count:
        raise MaskError(
            f"has {width} column{'s' * (width > 1)}; {cure if width > count else f'give {names}'}"
        )
    if count > 1 and len(heading) == count and not all(map(_NUMBERED.fullmatch, heading)):
        raise MaskError(f"has the columns {', '.join(cell[:30] for cell in heading)}; {cure}")
    if count > 1 and not heading and first[1] == [str(n) for n in range(count)]:
        raise MaskError(
            f"has {','.join(first[1])} in line {first[0]}, which may be a point or the column "
            f"numbers that pandas writes; put a line {','.join(axes)} above it, or in its place"
        )
    return list(range(count))


def _numbers(rows: list[text.Row], columns: list[int]) -> np.ndarray:
    """A cell such as 0,5 shows that 1,400 has three decimals, and casts doubt on 1.400."""
    commas = any(
        "," in cells[at] and text.number(cells[at]) is not None
        for _, cells in rows
        for at in columns
    )
    values = []
    for line, cells in rows:
        for cell in (cells[at] for at in columns):
            if (commas or "," in cell) and (grouped := _GROUPED.fullmatch(cell)):
                if not (commas and grouped[1] == ","):
                    raise MaskError(
                        f"has {cell!r} in line {line}, which may be above a thousand or have three "
                        f"decimals; write plain numbers such as 1234.5"
                    )
                cell = cell.replace(",", ".")
            if (value := text.number(cell)) is None or not np.isfinite(value):
                raise MaskError(
                    f"has {cell[:30]!r} in line {line}; write a plain number such as 1234.5"
                )
            values.append(value)
    return np.reshape(values, (-1, len(columns)))
