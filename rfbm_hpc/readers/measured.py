"""Tables with a measured value for each structure of an atlas, as people save them.

The heading says which columns hold the structure, the value, its error and the hemisphere. Without
a heading they are the first three, in that order. In any other case the user names them.
"""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfbm_hpc.readers.files import ReadError, check_length
from rfbm_hpc.readers.tables import Row, TextTable, number, numbers
from rfbm_hpc.schema import LARGEST

MOST_ROWS, MOST_CELLS, MOST_BYTES = 100_000, 10**7, 2**24
# The words by which a heading names each column, in order of preference.
_NAME_OR_ID = ("acronym", "abbreviation", "structure", "region", "name", "label", "id", "roi")
_STRUCTURE = (*_NAME_OR_ID, "area")  # A column "area" of numbers is a size instead.
_VALUE = ("value", "measured", "density", "mean", "intensity", "signal")
_STANDARD_ERROR = ("error", "errors", "sem", "se", "stderr", "err", "uncertainty")
_ERROR = (*_STANDARD_ERROR, "sd", "std", "stdev", "deviation", "sigma", "±")
_HEMISPHERE = ("hemisphere", "side")
_SIZES = ("n", "volume", "area", "pixels", "voxels")  # Columns with these words hold no density.
_MISSING = ("", "-", "–", "na", "n/a", "#n/a", "nan", "nd", "n.d.", "null", "none")
# A row that sums up the others. SUM, in capitals, is a nucleus of the Allen atlas.
_SUMMARY = re.compile(
    r"(?!(?-i:SUM))(mean|sd|sem|median|average|sum|(grand )?totals?):?", re.IGNORECASE
)
_PLUS_MINUS = re.compile(r"\s*(?:±|\+/?-)\s*")
_NAME_THEM = "name them with --columns STRUCTURE,VALUE or STRUCTURE,VALUE,ERROR"


class MeasuredRow(NamedTuple):
    """One line of a table. Its value or error is NaN if the table does not give it."""

    line: int
    structure: str
    hemisphere: str
    value: float
    error: float


def is_table(content: bytes) -> bool:
    """Return whether a text is a table of structures, and not a matrix of pixels."""
    text = TextTable(content[:MOST_BYTES].rpartition(b"\n")[0] if content[MOST_BYTES:] else content)
    if not (rows := list(itertools.islice(text, 50))):
        return False
    cells = rows[len(rows) // 2].cells
    has_names = any(re.search(r"[^\W\d]", cell) and number(cell) is None for cell in cells)
    has_heading = any(len(row.cells) > 1 and _columns_named(row.cells, _STRUCTURE) for row in rows)
    return has_names or has_heading or 2 <= len(cells) <= 3


def read_measured(content: bytes, columns: Sequence[str] | None = None) -> list[MeasuredRow]:
    """Read a table of values by structure, or raise ReadError.

    Parameters
    ----------
    content
        The file.
    columns
        The headings, or the numbers from 1, of the columns of the structure, the value and perhaps its
        error. A cell such as "1.2 ± 0.3" holds both.
    """
    check_length(content, MOST_BYTES)
    heading, rows = _heading_and_body(list(TextTable(content, MOST_ROWS)))
    rows = [row for row in rows if not _SUMMARY.fullmatch(row.cells[0])]
    if not rows:
        raise ReadError("has no line with a structure and a number")
    width = max(len(row.cells) for row in rows)
    if heading and len(heading) == width - 1 and all(len(row.cells) == width for row in rows):
        heading = ["", *heading]  # R gives the names of the rows no heading.
    for row in rows:
        if heading and len(row.cells) > len(heading):
            raise ReadError(
                f"has more cells in line {row.line} than in its heading; put names or numbers that "
                f"hold a comma in quotes"
            )
    width = max(width, len(heading))
    if width * len(rows) > MOST_CELLS:  # Short rows count too, since they are filled up.
        raise ReadError(
            f"has more cells than the limit of {MOST_CELLS:,}; save only what is needed"
        )
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    structure, value, error = (
        _chosen_columns(heading, width, columns) if columns else _guessed_columns(heading, rows)
    )
    side = next(iter(_columns_named(heading, _HEMISPHERE)), None)

    if error is None:  # The errors get a new column, filled from cells such as "1.2 ± 0.3".
        error = width
        for _, cells in rows:
            cells[value], *rest = _PLUS_MINUS.split(cells[value], 1)
            cells += rest or [""]
    for _, cells in rows:
        for at in (value, error):
            cells[at] = "nan" if cells[at].lower() in _MISSING else cells[at]
    found = []
    for (line, cells), pair in zip(rows, numbers(rows, [value, error]), strict=True):
        if (np.abs(pair) > LARGEST).any() or pair[1] < 0:
            raise ReadError(f"has {cells[value]} ± {cells[error]} in line {line}, which cannot be")
        if not cells[structure] and not math.isnan(pair[0]):
            raise ReadError(f"names no structure in line {line}")
        hemisphere = "" if side is None else cells[side]
        found.append(MeasuredRow(line, cells[structure], hemisphere, *pair.tolist()))
    return [row for row in found if row.structure]


def _is_number(cell: str) -> bool:
    """Return whether a cell is meant as a number, even if it is not a clear one."""
    return bool(re.fullmatch(r"[-+−]?[.,]?\d[\d.,eE+\-− ]*", _PLUS_MINUS.split(cell)[0][:100]))


def _heading_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return a table's heading, or [], and its lines of data, without titles above and notes below."""
    filled = [at for at, row in enumerate(rows) if any(map(_is_number, row.cells[1:]))]
    if not filled:
        return [], []
    middle = filled[len(filled) // 2]
    width = len(rows[middle].cells)
    headings = [
        at
        for at, (_, cells) in enumerate(rows[:middle])
        if len(cells) >= max(width - 1, 2)
        and not any(_is_number(cell) or cell.lower() in _MISSING[1:] for cell in cells)
    ]
    known = [at for at in headings if _columns_named(rows[at].cells, _STRUCTURE + _VALUE)]
    headings = known or [at for at in headings if at < filled[0]]
    first = headings[-1] + 1 if headings else filled[0]
    last = max(at for at, row in enumerate(rows) if len(row.cells) > 1)
    return (rows[first - 1].cells if headings else []), rows[first : last + 1]


def _words(name: str) -> list[str]:
    """Return the words of a heading, without a unit in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"(?<=.)[(\[]", name[:200])[0])
    return re.findall(r"[^\W_]+|±", name.lower().replace("s.e.m", "sem").replace("s.d", "sd"))


def _columns_named(
    heading: list[str], words: Sequence[str], among: Sequence[int] | None = None
) -> list[int]:
    """Return the columns whose heading has a word, trying the `words` in order until one is found.

    A heading that is only that word is preferred. If `among` is given, only those columns count.
    """
    split = {at: _words(name) for at, name in enumerate(heading) if among is None or at in among}
    for word in words:
        alone = [at for at, own in split.items() if own == [word]]
        if found := alone or [at for at, own in split.items() if word in own]:
            return found
    return []


def _chosen_columns(
    heading: list[str], width: int, columns: Sequence[str]
) -> tuple[int, int, int | None]:
    """Return the columns of the structure, the value and the error, as the user has named them."""
    names, found = [name.casefold() for name in heading], []
    for column in columns:
        if (name := column.strip().casefold()) in names:
            found.append(names.index(name))
        elif name in map(str, range(1, width + 1)):
            found.append(int(name) - 1)
        else:
            listed = ", ".join(heading)[:200] or f"the numbers 1 to {width}"
            raise ReadError(f"has no column {column[:40]!r}; its columns are {listed}")
    if len(set(found)) != len(found) or len(found) not in (2, 3):
        raise ReadError(f"needs two or three different columns; {_NAME_THEM}")
    return found[0], found[1], found[2] if found[2:] else None


def _guessed_columns(heading: list[str], rows: list[Row]) -> tuple[int, int, int | None]:
    """Return the columns of the structure, the value and the error, if they are beyond doubt."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    filled = {
        at: cells
        for at, column in enumerate(columns)
        if (cells := [cell for cell in column if cell.lower() not in _MISSING])
    }
    numeric = [at for at, cells in filled.items() if 2 * sum(map(_is_number, cells)) > len(cells)]
    sides = _columns_named(heading, _HEMISPHERE)
    texts = [at for at in filled if at not in numeric + sides]
    if not heading:
        if len(filled) > 3 or numeric[-len(filled) + 1 :] != [*filled][1:] or len(filled) < 2:
            raise ReadError(f"has no heading that says what its columns are; {_NAME_THEM}")
        structure, value, *error = filled
        return structure, value, next(iter(error), None)
    structures = _columns_named(heading, _STRUCTURE, texts)
    structures = structures or _columns_named(heading, _NAME_OR_ID, numeric)
    structure = [*structures, *texts, *filled][0]
    errors = [at for at in numeric if _columns_named(heading, _ERROR, [at]) and at != structure]
    others = [at for at in numeric if heading[at] and at != structure and at not in errors]
    unknown = [at for at in others if not _columns_named(heading, _STRUCTURE + _SIZES, [at])]
    values = _columns_named(heading, _VALUE, others) or unknown
    if len(values) == 1:
        own = [at for at in errors if _words(heading[at])[:-1] == _words(heading[values[0]])]
        errors = _columns_named(heading, _ERROR, own or errors)
    if len(values) != 1 or len(errors) > 1:
        listed = ", ".join(filter(None, heading))[:200]
        raise ReadError(f"leaves open which of its columns to compare ({listed}); {_NAME_THEM}")
    return structure, values[0], next(iter(errors), None)
