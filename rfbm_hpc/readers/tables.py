"""The one reader of text tables: points, outlines, ontologies, tracings, contours and matrices.

The `csv` module splits the lines. This module finds the separator for it, leaves out comments and
empty rows, and reads numbers with a decimal point or a decimal comma.
"""

import csv
import itertools
import math
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.files import ReadError

_SEPARATORS = "\t;|, "  # in order of preference; the last stands for any run of blanks
_SAMPLE_LINES = 50
_CHUNK_CELLS = 2**18
_WORDS = {"true": 1.0, "false": 0.0, "na": math.nan}
# "#7" may be a cell's name, and #DIV/0!, #N/A and #### are a spreadsheet's errors.
_COMMENT = re.compile(r'```|\s*"?#(?![\d.]|[A-Z/0]+[!?]|N/A|NV\b|#+[,;\t]+[-\d#])')
_REMARK = re.compile(r"\s#\s.*")
_LIKE_A_NUMBER = re.compile(r"[-+−]?\.?\d|#[A-Z#]")
_THREE_DECIMALS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # or a separator of thousands
_NO_DECIMAL_COMMA = re.compile(rf"{_THREE_DECIMALS.pattern}|.*,")


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]  # without quotes and blanks around them, and without empty ones at the end


class TextTable:
    """A text file as rows of cells. Iterating over it gives each `Row` that is not empty.

    Attributes
    ----------
    lines, comments : list of (int, str)
        The number and text of each line that holds cells, and of each comment without its "#".
    separator : str
        What separates the cells. A blank stands for any run of blanks and tabs.
    """

    def __init__(self, content: bytes, most_lines: float = math.inf) -> None:
        if "\0" in (text := as_text(content)):
            raise ReadError("is not text; export it as CSV")
        if text.count("\n") > most_lines + 1000:
            raise ReadError(f"has more lines than the limit of {most_lines:,}")
        self.lines: list[tuple[int, str]] = []
        self.comments: list[tuple[int, str]] = []
        for place, line in enumerate(text.replace("\ufeff", "").split("\n"), 1):
            if comment := _COMMENT.match(line):
                self.comments.append((place, line[comment.end() :].replace('"', "")))
            elif line.strip(' \t,;|"\xa0'):
                self.lines.append((place, _REMARK.sub("", line) if "#" in line else line))
        self.separator = _separator(self.lines)

    def __iter__(self) -> Iterator[Row]:
        return split(self.lines, self.separator)

    def words(self) -> Iterator[Row]:
        """Return the rows of a format without names, in which tabs and blanks may be mixed."""
        if self.separator in "\t ":
            return split(self.lines, " ")
        return iter(self)

    def plain_numbers(self, first: int, columns: Sequence[int]) -> np.ndarray | None:
        """Return these columns of `lines[first:]`, or None unless the lines are plain numbers.

        NumPy reads such lines many times faster than `numbers` does, but it knows no quotes or
        decimal commas, and cannot say in the user's terms what is wrong.
        """
        texts = [text for _, text in self.lines[first:]]
        plain = f"0123456789+-.eENA \t{self.separator}".encode()  # NA may fill an unused column
        if not texts or "".join(texts).encode().translate(None, plain):
            return None
        delimiter = self.separator.strip() or None
        try:
            return np.loadtxt(texts, delimiter=delimiter, usecols=columns, ndmin=2)
        except ValueError:
            return None


def split(lines: Sequence[tuple[int, str]], separator: str) -> Iterator[Row]:
    """Split numbered lines into cells. A cell in quotes may hold separators and line breaks."""
    # A quote that is never closed swallows the extra line at the end, and is noticed by that.
    reader = _reader(itertools.chain((text for _, text in lines), [""]), separator)
    while (first := reader.line_num) < len(lines):
        try:
            cells = [cell.strip().strip("'") for cell in next(reader)]
        except csv.Error as error:
            raise ReadError(f"cannot be split in line {lines[first][0]} ({error})") from None
        if reader.line_num > len(lines):
            raise ReadError(f"has a quote in line {lines[first][0]} that is never closed")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(lines[first][0], cells)


def _separator(lines: list[tuple[int, str]]) -> str:
    """Of the separators that split the table, return the one that leaves the fewest odd lines.

    A line is odd if it has another number of cells than most, or a cell of several numbers. That
    tells `1,5;2,5` and `1,5 2,5` from `1,5,2,5`.
    """
    middle, odd = len(lines) // 2, {}
    body, top = lines[middle : middle + _SAMPLE_LINES], lines[: min(middle, _SAMPLE_LINES)]
    for separator in _SEPARATORS:
        rows = [next(_reader([text[:1000]], separator)) for _, text in (*body, *top)]
        # Titles are at the top, so only the lines from the middle on have to be split.
        if body and (width := statistics.median_high(map(len, rows[: len(body)]))) > 1:
            odd[separator] = sum(
                any(map(_is_joined, set(cells))) + (len(cells) != width and len(text) < 1000)
                for cells, (_, text) in zip(rows, (*body, *top), strict=True)
            )
            if not odd[separator]:
                break
    return min(odd, key=odd.__getitem__, default=" ")


def _reader(texts: Iterable[str], separator: str) -> Any:
    if separator == " ":
        texts = (text.replace("\t", " ").strip() for text in texts)
    return csv.reader(texts, delimiter=separator, skipinitialspace=True)


def _is_joined(cell: str) -> bool:
    """Return whether a cell is no number, but mostly numbers with another separator among them."""
    if number(cell := cell.strip(' \t"')) is not None or _THREE_DECIMALS.fullmatch(cell):
        return False
    words = re.findall(r'[^ \t;|,"]+', cell)
    return 2 * sum(number(word) is not None for word in words) > len(words)


def number(cell: str) -> float | None:
    """Return the cell's value, or None if it has none or, like 1,234, may have either of two."""
    if "," in cell:
        cell = "" if _NO_DECIMAL_COMMA.fullmatch(cell) else cell.replace(",", ".")
    try:
        return None if "_" in cell else float(cell.replace("−", "-"))
    except ValueError:
        return _WORDS.get(cell.lower())


def is_title(row: Row, width: int) -> bool:
    """Return whether a row above a table of `width` columns is a title or a heading.

    A row of numbers with a slip in it is neither, so that it is refused and not skipped.
    """
    if not any(_LIKE_A_NUMBER.match(cell) or number(cell) is not None for cell in row.cells):
        return True
    text = "".join(row.cells)
    return len(row.cells) != width and sum(map(str.isalpha, text)) > sum(map(str.isdigit, text))


def numbers(
    rows: Iterable[Row], columns: Sequence[int], largest: float | None = None
) -> np.ndarray:
    """Read some columns as numbers, and refuse a cell that is none by its line and column.

    Parameters
    ----------
    rows : iterable of Row
        They are taken in chunks, so that a long table is never held as cells all at once.
    columns : sequence of int
        From 0.
    largest : float, optional
        The largest size that a number may have. Without it NaN and infinity are taken too.

    Returns
    -------
    ndarray, shape (rows, columns)
    """
    parts, rows = [np.empty(0)], iter(rows)
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // len(columns) + 1)):
        cells = [row[at] if at < len(row) else "" for _, row in chunk for at in columns]
        values = _values(set(cells))
        faulty = {
            cell
            for cell, value in values.items()
            if value is None or not (largest is None or abs(value) <= largest)
        }
        if faulty:
            at = next(at for at, cell in enumerate(cells) if cell in faulty)
            row, column = divmod(at, len(columns))
            raise _no_number(cells[at], chunk[row].line, columns[column], largest)
        parts.append(np.array([values[cell] for cell in cells]))
    return np.concatenate(parts).reshape(-1, len(columns))


def _values(cells: set[str]) -> dict[str, float | None]:
    """Return each cell's number, or None if it holds none that is certain.

    If a cell such as "0,5" shows that commas mark decimals, then "1,400" means 1.4. But "1.400" could
    then mean either 1.4 or 1400, and so gets None.
    """
    values = {cell: number(cell) for cell in cells}
    if any("," in cell and value is not None for cell, value in values.items()):
        for cell in filter(_THREE_DECIMALS.fullmatch, cells):
            values[cell] = number(cell.replace(",", ".")) if "," in cell else None
    return values


def _no_number(cell: str, line: int, column: int, largest: float | None) -> ReadError:
    what = repr(cell[:30]) if cell else "an empty cell"
    found = f"has {what} in line {line}, column {column + 1}"
    if _THREE_DECIMALS.fullmatch(cell):
        found += ", which may be above a thousand or have three decimals"
    limit = f", within ±{largest:g}" if largest and largest < abs(number(cell) or 0) else ""
    comment = ', or begin a comment with "# "' * (cell[:1] == "#" and cell[1:2].isdigit())
    return ReadError(f"{found}; write a plain number such as 1234.5{limit}{comment}")
