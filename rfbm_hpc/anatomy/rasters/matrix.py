"""A matrix of numbers as text: a line is y, and a column is x."""

import re

import numpy as np

from rfbm_hpc.anatomy.image import Image, MaskError, check_size
from rfbm_hpc.inputs import as_text

_WORDS = {"true": 1.0, "false": 0.0, "na": np.nan}
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's errors begin with # too, and must not pass for comments.
COMMENT = re.compile(r"(?:^|(?<=\s))#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]).*|^```.*")
Row = tuple[int, list[str]]  # a line's number, and its cells


def read_matrix(content: bytes) -> Image:
    text = as_text(content)
    if "\0" in text:
        raise MaskError(
            "is in no format that can be read; save it as PNG, TIFF, JPEG, NRRD, NIfTI, .npy, or "
            "a text matrix"
        )
    lines = [
        (number, line)
        for number, whole in enumerate(text.split("\n"), 1)
        if re.search(r"[^\s,;|\"]", line := COMMENT.sub("", whole).replace("\ufeff", ""))
    ]
    if not lines:
        raise MaskError("holds no numbers; write a row of pixels on each line")
    notes: list[str] = []
    rows = _without_margins(_split(lines), notes)
    width = len(rows[0][1])
    check_size((width, len(rows)))
    values = np.empty((len(rows), width))
    known: dict[str, float] = {}  # a mask has few different cells
    for y, (number, cells) in enumerate(rows):
        if len(cells) != width:
            raise MaskError(
                f"has {len(cells)} values in line {number}, and {width} in line {rows[0][0]}; "
                f"every row needs the same number"
            )
        for cell in set(cells).difference(known):
            if (value := _number(cell)) is not None:
                known[cell] = value
        try:
            values[y] = [known[cell] for cell in cells]
        except KeyError as error:
            cell = error.args[0]
            raise MaskError(
                f"has {repr(cell[:30]) if cell else 'an empty cell'} in line {number}, column "
                f"{cells.index(cell) + 1}; write a plain number such as 0, 1000 or 0.5 there"
            ) from None
    if min(values.shape) == 1:
        raise MaskError("has only one row or column; write a row of pixels on each line")
    return Image(values.T, notes=notes)


def _number(cell: str) -> float | None:
    word = cell.lower().replace("−", "-")
    if _GROUPED.fullmatch(word):  # 1,234 may be either of two numbers
        return None
    word = word.replace(",", ".")
    return float(word) if _NUMBER.fullmatch(word) else _WORDS.get(word)


def _split(lines: list[tuple[int, str]]) -> list[Row]:
    """A line from the middle tells the separator, since titles and notes are at the ends."""
    sample = lines[len(lines) // 2][1].strip()
    if re.fullmatch("[01]{2,}", sample):  # no separator at all
        return [(n, list(s) if (s := line.strip()).isdecimal() else [s]) for n, line in lines]
    # Commas come late, because they may be decimal commas between other separators.
    separator = next((mark for mark in ";|\t," if mark in sample), None)
    if separator == "\t" and re.search(r",\t|\d +\d|\t\t\d", sample):
        separator = "," if ",\t" in sample else None
    if separator == "," and re.search(r"\d\s+[-+]?\d", sample):
        separator = None
    rows = []
    for number, line in lines:
        if separator == "," and '"' in line:
            line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "\0"), line)
        cells = [cell.strip().strip("\"' ").replace("\0", ",") for cell in line.split(separator)]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells or [line]))
    return rows


def _without_margins(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop the titles, column names and row numbers that spreadsheets, pandas and R add."""
    width = len(rows[len(rows) // 2][1])
    first = 0
    while first < len(rows) - 1 and _is_title(rows[first][1], width):
        first += 1
    heading, rows = rows[:first], rows[first:]
    while all(cells[0] == "" for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    top = rows[0][1]
    if len(rows) > 2 and len(top) > 3 and (_counts_up(top) or (not top[0] and _counts_up(top[1:]))):
        heading, rows = [*heading, rows[0]], rows[1:]
    if heading:
        notes.append(f"has a heading up to line {heading[-1][0]}, which is skipped")
    column = [cells[0] for _, cells in rows]
    if len(column) > (2 if heading else 3) and _counts_up(column):
        notes.append("has row numbers in its first column, which is skipped")
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _is_title(cells: list[str], width: int) -> bool:
    """A row of pixels with a slip in it is no title: it must be refused, and not skipped."""
    words = sum(bool(cell) and _number(cell) is None for cell in cells)
    if len(cells) == 1 and sum(map(str.isdigit, cells[0])) > sum(map(str.isalpha, cells[0])):
        return False
    return 2 * words > len(cells) or (words > 0 and 2 * len(cells) <= width)


def _counts_up(cells: list[str]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, first)) for first in (0, 1))
