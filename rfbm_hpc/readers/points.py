"""Tables with a point in each row, as spreadsheets, Fiji, QuPath, napari, Slicer and R save them.

The heading says which columns are x, y and z, and may give their unit. Without a heading there
must be one column for each axis. In any other case the deck names the columns.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.tables import Row, TextTable, is_title, numbers, split
from rfbm_hpc.readers.units import converted, unit_name
from rfbm_hpc.schema import AXIS_NAMES, LARGEST

MOST_POINTS = 10**6
PIXELS = "px"  # in place of a unit of length
Columns = Sequence[str | int]  # by name, or by number from 0
_PIXEL_WORDS = ("px", "pix", "pixel", "pixels", "voxel", "voxels")
_INDEX_NAMES = {"col": "x", "column": "x", "row": "y"}  # of an image, and so in pixels
_OTHER_NAMES = {"xm": "x", "ym": "y", **_INDEX_NAMES}  # Fiji's centre of mass
_NUMBERED = re.compile(r"(v|x|var|col|column) ?\d+", re.IGNORECASE)  # as R and Excel head columns
_DECLARED = re.compile(
    r"\s*(columns|coordinatesystem|units?)\s*[:=]\s*(.*?)[\s,;\"]*", re.IGNORECASE
)
_SLICER_SYSTEMS = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_FIJI_SUMMARY = ["mean", "sd", "min", "max"]
_SUMMARY = re.compile(
    r"(mean|sd|std|stdev|sem|min|max|minimum|maximum|median|average|avg|count|sum|(grand )?totals?"
    r"|summe|gesamt|mittelwert|moyenne|somme):?",
    re.IGNORECASE,
)


@dataclass
class Points:
    """The points of a table, and what the table declares about them."""

    values: np.ndarray  # points × axes
    columns: list[int]  # of the table, for each axis
    heading: list[str]  # the name of every column; empty if it has none
    rows: list[Row]
    unit: str | None = None  # a unit of length, or PIXELS
    towards: str | None = None  # the direction in which each axis grows, as in "LPS"
    further_axis: int | None = None  # a column such as z, where only x and y were asked for
    adjustments: list[str] = field(default_factory=list)  # see `Image.adjustments`

    @property
    def column_names(self) -> str:
        return ", ".join(self.heading[at][:40] if self.heading else str(at) for at in self.columns)

    def cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]


def read_points(content: bytes, dimensions: int, chosen: Columns | None = None) -> Points:
    """Read a table of points.

    Parameters
    ----------
    content : bytes
        The file.
    dimensions : int
        How many axes a point has.
    chosen : sequence of str or int, optional
        The deck's `columns`: for each axis, the name of a column or its number from 0.
    """
    table, axes = TextTable(content, MOST_POINTS), AXIS_NAMES[:dimensions]
    if chosen and len(chosen) != dimensions:
        raise ReadError(f"needs {dimensions} entries in `columns`, one for each axis")
    matches = (_DECLARED.fullmatch(text[:1000]) for _, text in table.lines[:5] + table.comments)
    declared = {match[1].lower().rstrip("s"): match[2] for match in matches if match}
    adjustments = list[str]()
    heading, units, rows = _parts(table, declared.get("column"), adjustments)
    if not (rows := _without_summary(rows, adjustments)):
        raise ReadError("has 0 points; give a CSV file with one in each row")
    named = _axis_columns(heading)
    if chosen:
        columns = [_chosen_column(one, heading, rows[0]) for one in chosen]
    else:
        columns = _found_columns(heading, named, rows[0], axes)
    values = numbers(rows, columns, LARGEST)
    points = Points(values, columns, heading, rows, adjustments=adjustments)
    further = named.get(AXIS_NAMES[dimensions], []) if dimensions < len(AXIS_NAMES) else []
    if not chosen and len(further) == 1 and further[0] not in columns:
        points.further_axis = further[0]
    _read_unit(points, units, declared.get("unit"), insisted=bool(chosen))
    _read_directions(points, named, declared.get("coordinatesystem"))
    return points


def _parts(
    table: TextTable, declared: str | None, adjustments: list[str]
) -> tuple[list[str], list[str], list[Row]]:
    """Return the heading, the row of units under it, and the rows of points. Titles are dropped.

    `declared` is the heading that a comment such as Slicer's "# columns = id,x,y,z" gives.
    """
    rows = list(table)
    width = len(rows[len(rows) // 2].cells) if rows else 0
    above = list(itertools.takewhile(lambda row: is_title(row, width), rows))
    if not (rows := rows[len(above) :]):
        return [], [], []
    units = above.pop().cells if above[1:] and _are_units(above[-1].cells) else []
    filled = [cell for cell in rows[0].cells if cell]
    if not above and not declared and filled == list(map(str, range(len(filled)))):
        if rows[0].cells[0]:
            example = table.separator.join(AXIS_NAMES[: len(filled)]).replace("\t", " ")
            raise ReadError(
                f"has {','.join(filled)[:30]} in line {rows[0].line}, which may be a point or the "
                f"column numbers that pandas writes; put a line of names such as {example} above it, "
                f"or in its place"
            )
        above.append(rows.pop(0))  # pandas leaves the corner above its index empty
        if not rows:
            return [], [], []
    # Slicer and numpy.savetxt write the heading as a comment.
    comments = [comment for comment in table.comments if comment[0] < rows[0].line][-1:]
    commented = [
        row
        for row in split([(0, declared)] if declared else comments, table.separator)
        if declared or (len(row.cells) == width and "x" in _axis_columns(row.cells))
    ]
    headings = [row for row in (*commented, *above) if "x" in _axis_columns(row.cells)]
    headings = headings or [row for row in above if len(row.cells) > 1 or width == 1]
    if not headings:
        _check_widths(rows, width, width)
        return [], [], rows
    heading = headings[-1]
    if heading in commented and not declared and heading.cells != list(AXIS_NAMES[:width]):
        adjustments.append("with the heading in a comment")
    rows = [row for row in rows if row.cells != heading.cells] or rows  # files that were joined
    names = _names(table, heading, width)
    _check_widths(rows, len(names) * (table.separator == " "), 10**6 if declared else len(names))
    return names, units, rows


def _names(table: TextTable, heading: Row, width: int) -> list[str]:
    """Return a name for each column."""
    names = heading.cells
    if table.separator == " ":  # "X (um)" has become two cells
        names = re.findall(
            r"\S+(?: [(\[]\S+)?", " ".join(n.replace(" ", "_") or "_" for n in names)
        )
    last = table.lines[-1][1].strip()
    # R gives its row names no heading, and quotes them.
    return ["", *names] if width == len(names) + 1 and last[0] == '"' != last[-1] else names


def _check_widths(rows: list[Row], least: int, most: int) -> None:
    for line, cells in rows:
        if not least <= len(cells) <= most:
            raise ReadError(
                f"has {len(cells)} columns in line {line}, where it needs {most}; give each column "
                f"one name in the heading, and one value in each row. Decimal commas need "
                f"semicolons between the columns"
            )


def _without_summary(rows: list[Row], adjustments: list[str]) -> list[Row]:
    """Drop the four rows of Fiji's "Summarize", and refuse any other row of totals."""
    words = [next((c.lower() for c in cells if _SUMMARY.fullmatch(c)), "") for _, cells in rows]
    if words[-4:] == _FIJI_SUMMARY:
        adjustments.append("without Fiji's rows Mean, SD, Min and Max")
        rows, words = rows[:-4], words[:-4]
    if any(words) and not all(words):
        line, word = next((row.line, word) for row, word in zip(rows, words, strict=True) if word)
        raise ReadError(
            f"has {word!r} in line {line}, which looks like a summary and no point; delete that "
            f"line, or rename the point"
        )
    return rows


def _name_and_unit(name: str) -> tuple[list[str], str | None]:
    """Split "Centroid X µm", "x_um" or "X (µm)" into the words of the name, and the unit."""
    name, *bracketed = re.split(r"[(\[]", name.lower(), maxsplit=1)
    words = re.findall(r"[^\W_]+", name)
    if bracketed:
        return words, bracketed[0].strip(" )]") or None
    return (words[:-1], words[-1]) if words[1:] and _unit(words[-1]) else (words, None)


def _unit(word: str) -> str | None:
    word = word.strip("()[] ").lower()
    return PIXELS if word in _PIXEL_WORDS else unit_name(word)


def _are_units(cells: list[str]) -> bool:
    return any(map(_unit, cells)) and "x" not in _axis_columns(cells)


def _axis_columns(heading: list[str]) -> dict[str, list[int]]:
    """Return the columns that may be each axis. "x" is preferred to "x_error" and "Centroid X"."""
    names = [_name_and_unit(name)[0] for name in heading]
    letters = ["".join(words) for words in names]
    # napari numbers the axes of an array, of which the last is x.
    napari = [at for at, name in enumerate(letters) if re.fullmatch(r"axis\d", name)]
    found = {axis: [at] for axis, at in zip(AXIS_NAMES, reversed(napari), strict=False)}
    for system in ("ras", "lps"):  # Slicer's CSV
        if set(system) <= set(letters):
            found = {axis: [letters.index(one)] for axis, one in zip("xyz", system, strict=True)}
    for axis in AXIS_NAMES:
        exact = [at for at, words in enumerate(names) if words == [axis]]
        among = [at for at, words in enumerate(names) if axis in words]
        other = [at for at, name in enumerate(letters) if _OTHER_NAMES.get(name) == axis]
        if columns := exact or among or other:
            found[axis] = columns
    return found


def _found_columns(
    heading: list[str], named: dict[str, list[int]], first: Row, axes: Sequence[str]
) -> list[int]:
    columns = [named[axis][0] for axis in axes if len(named.get(axis, ())) == 1]
    if len(set(columns)) == len(axes):
        return columns
    filled = [at for at, cell in enumerate(first.cells) if cell]
    plain = len(axes) == 1 or all(_NUMBERED.fullmatch(name) for name in heading if name)
    if len(filled) == len(axes) and plain:
        return filled
    has = f"{len(filled)} column{'s' * (len(filled) > 1)}"
    if heading:
        has = f"the columns {', '.join(name[:30] or '(no name)' for name in heading)[:300]}"
    cure = "name those of {} in `columns`, by their heading or their number from 0"
    raise ReadError(
        f"has {has}; {(cure if len(filled) >= len(axes) else 'give {}').format(' and '.join(axes))}"
    )


def _chosen_column(choice: str | int, heading: list[str], first: Row) -> int:
    count = len(heading or first.cells)
    if isinstance(choice, int) and choice < count:
        return choice
    found = [at for at, name in enumerate(heading) if name.casefold() == str(choice).casefold()]
    if len(found) != 1:
        names = f"{', '.join(map(repr, heading))[:300]}, or " * bool(heading)
        raise ReadError(
            f"has {len(found) or 'no'} columns {choice!r}; `columns` may hold {names}0 to {count - 1}"
        )
    return found[0]


def _read_unit(points: Points, units: list[str], declared: str | None, insisted: bool) -> None:
    """Set `points.unit` from the heading, a row under it, a column "Unit" or a comment.

    An unknown unit is refused, unless the deck has `insisted` by naming the columns.
    """
    names = [name.lower() for name in points.heading]
    if "unit" in names:
        declared = " and ".join(sorted(set(points.cells(names.index("unit")))))
    found = list[str | None]()
    for at in points.columns:
        words, word = _name_and_unit(names[at] if names else "")
        word = word or "".join(units[at : at + 1]) or declared
        if word and not _unit(word) and not insisted:
            raise ReadError(
                f"has the unit {word[:30]!r}, which is not known; if its numbers are in the deck's "
                f"unit, confirm that with `columns`"
            )
        is_index = words[:1] == ["axis"] or "".join(words) in _INDEX_NAMES
        found.append(_unit(word) if word else PIXELS if is_index else None)
    points.unit = next(filter(None, found), None)
    if len({unit == PIXELS for unit in found if unit}) > 1:
        raise ReadError("has axes in pixels and axes in a unit of length; give all in one unit")
    if (factors := [converted(1.0, unit, points.unit) for unit in found]) != [1.0] * len(found):
        points.values *= factors
        points.adjustments.append(f"with all axes converted to {points.unit}")


def _read_directions(points: Points, named: dict[str, list[int]], declared: str | None) -> None:
    """Set `points.towards` from Slicer's comment, or from columns that are named like l, p and s."""
    world = [named[axis][0] for axis in "xyz" if axis in named]
    system = declared or "".join(points.heading[at] for at in world)
    if system.upper() in _SLICER_SYSTEMS and set(points.columns) <= set(world):
        points.towards = "".join(
            _SLICER_SYSTEMS[system.upper()][world.index(at)] for at in points.columns
        )
    elif declared:
        raise ReadError(
            f"has the coordinate system {declared[:30]!r}; save it in RAS or LPS, with columns "
            f"named x, y and z"
        )


def pixel_offset(points: Points) -> float:
    """Return what to add to pixels so that they count from a corner. napari's count from a centre."""
    first = points.heading[points.columns[0]] if points.heading else ""
    return 0.5 if first.lower().startswith("axis") else 0.0
