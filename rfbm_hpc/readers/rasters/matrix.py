"""A matrix of numbers as text: a line is y, and a column is x."""

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.image import Image, MaskError, Reading, check_size
from rfbm_hpc.readers.rasters import lookalikes
from rfbm_hpc.readers.text import Row, filled_lines, number, split_rows


def read_matrix(content: bytes, reading: Reading) -> Image:
    def refuse(what: str | None) -> None:
        if what and reading.corrects:
            raise MaskError(f"is {what}")

    text = as_text(content)
    if "\0" in text:
        raise MaskError(
            "is in no format that can be read; save it as PNG, TIFF, JPEG, NRRD, NIfTI, .npy, or "
            "a text matrix"
        )
    if not (lines := filled_lines(text)):
        raise MaskError("holds no numbers; write a row of pixels on each line")
    refuse(lookalikes.other_format(lines[0][1]))
    rows, notes = _rows(lines), list[str]()
    refuse(lookalikes.traced_neuron(rows))
    heading, rows = _without_margins(rows, notes)
    values = _values(rows)
    refuse(lookalikes.table(heading, values))
    if min(values.shape) == 1:
        raise MaskError("has only one row or column; write a row of pixels on each line")
    return Image(values.T, notes=notes)


def _rows(lines: list[tuple[int, str]]) -> list[Row]:
    sample = lines[len(lines) // 2][1].strip()
    if len(sample) < 2 or sample.strip("01"):
        return split_rows(lines)
    return [(n, list(s) if (s := line.strip()).isdecimal() else [s]) for n, line in lines]


def _values(rows: list[Row]) -> np.ndarray:
    width = len(rows[0][1])
    check_size((width, len(rows)))
    values = np.empty((len(rows), width))
    known: dict[str, float] = {}  # a mask has few different cells
    for y, (line, cells) in enumerate(rows):
        if len(cells) != width:
            raise MaskError(
                f"has {len(cells)} values in line {line}, and {width} in line {rows[0][0]}; "
                f"every row needs the same number"
            )
        for cell in set(cells).difference(known):
            if (value := number(cell)) is not None:
                known[cell] = value
        try:
            values[y] = [known[cell] for cell in cells]
        except KeyError as error:
            cell = error.args[0]
            raise MaskError(
                f"has {repr(cell[:30]) if cell else 'an empty cell'} in line {line}, column "
                f"{cells.index(cell) + 1}; write a plain number such as 0, 1000 or 0.5 there"
            ) from None
    return values


def _without_margins(rows: list[Row], notes: list[str]) -> tuple[list[Row], list[Row]]:
    """Drop the titles, column names and row numbers that spreadsheets, pandas and R add."""
    width = len(rows[len(rows) // 2][1])
    first = 0
    while first < len(rows) - 1 and _is_title(rows[first][1], width):
        first += 1
    heading, rows = rows[:first], rows[first:]
    while all(cells[0] == "" for _, cells in rows):
        rows = [(line, cells[1:]) for line, cells in rows]
    top = rows[0][1]
    if len(rows) > 2 and len(top) > 3 and (_counts_up(top) or (not top[0] and _counts_up(top[1:]))):
        heading, rows = [*heading, rows[0]], rows[1:]
    if heading:
        notes.append(f"has a heading up to line {heading[-1][0]}, which is skipped")
    column = [cells[0] for _, cells in rows]
    if len(column) > (2 if heading else 3) and _counts_up(column):
        notes.append("has row numbers in its first column, which is skipped")
        rows = [(line, cells[1:]) for line, cells in rows]
    return heading, rows


def _is_title(cells: list[str], width: int) -> bool:
    """A row of pixels with a slip in it is no title: it must be refused, and not skipped."""
    words = sum(bool(cell) and number(cell) is None for cell in cells)
    if len(cells) == 1 and sum(map(str.isdigit, cells[0])) > sum(map(str.isalpha, cells[0])):
        return False
    return 2 * words > len(cells) or (words > 0 and 2 * len(cells) <= width)


def _counts_up(cells: list[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))
