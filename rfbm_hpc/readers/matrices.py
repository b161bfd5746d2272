"""Images that are bare arrays: a matrix of numbers as text, and NumPy's .npy."""

import io
import itertools
import math
import re
import string

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.images import Image, Reading, check_size, spatial
from rfbm_hpc.readers.tables import Row, TextTable, is_title, numbers

_AS_OUTLINE = 'give an outline to shape = "polygon", or save a picture as .npy or PNG'
_OTHER_FORMATS = {
    r"ymin=|maxnum": "one file of a set of contours; name the folder or zip that holds them all",
    r'\[?\{"': f"JSON, and no picture; {_AS_OUTLINE}",
    r"<": "XML, and no picture; save the mask as PNG or TIFF",
    r"versionhttps://git-lfs": "a pointer of Git LFS; run `git lfs pull` to get the file itself",
    "\0": "in no format that can be read; save it as PNG, TIFF, JPEG, NRRD, NIfTI, .npy, or a "
    "text matrix",
}
_NARROW = 12  # columns; pictures seldom have so few, and tables of quantities seldom have more


def read_npy(content: bytes, reading: Reading) -> Image:
    """Read a NumPy array, whose axes are page, row and column, and then perhaps channel."""
    stream, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    check_size(shape)
    if dtype.hasobject:
        raise ReadError("holds Python objects; save an array of numbers")
    if len(content) - stream.tell() < math.prod(shape) * dtype.itemsize:
        raise ReadError("is cut short; copy it again")
    values = np.load(io.BytesIO(content), allow_pickle=False)
    channels = 1
    if values.ndim > 3 or (values.ndim == 3 and (shape[-1] == 1 or reading.channel is not None)):
        values, channels = reading.chosen(values, -1, "channels on its last axis"), shape[-1]
    image = Image(spatial(values.T), channels=channels)
    if image.values.ndim == 3 and len(image.values) <= 4:
        image.notes.append(
            f"is read as a volume {len(image.values)} voxels wide; if its last axis holds colours, "
            f"choose one with `channel`"
        )
    return image


def read_matrix(content: bytes, reading: Reading) -> Image:
    """Read a text in which a line is y and a column is x. Rows of 0 and 1 need no separator."""
    rows = _rows(content)
    width = len(rows[len(rows) // 2].cells)
    above = list(itertools.takewhile(lambda row: is_title(row, width), rows[:-1]))
    rows, notes = rows[len(above) :], list[str]()
    if _is_numbering([cells[1:] if not rows[0].cells[0] else cells for _, cells in rows], "row"):
        above.append(rows.pop(0))
    if above:
        notes.append(f"has a heading up to line {above[-1].line}, which is skipped")
    width = len(rows[0].cells)
    check_size((width, len(rows)))
    for line, cells in rows:
        if len(cells) != width:
            raise ReadError(
                f"has {len(cells)} values in line {line}, and {width} in line {rows[0].line}; "
                f"every row needs the same number"
            )
    names = above[-1].cells if above else []
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    first = next(at for at, cells in enumerate(columns) if any(cells))
    _refuse_a_tracing(columns[first:])
    named_rows = len(names) == width > first + 2 and not names[first] and names[first + 1]
    if named_rows or _is_numbering([list(cells) for cells in columns[first:]], "column"):
        notes.append("has row numbers in its first column, which is skipped")
        first += 1
    values = numbers(rows, range(first, width))
    if min(values.shape) == 1:
        raise ReadError("has only one row or column; write a row of pixels on each line")
    _refuse_a_table([name.lower() for name in names if name], values)
    return Image(values.T, notes=notes)


def _rows(content: bytes) -> list[Row]:
    text = as_text(content)
    start = "\0" if "\0" in text else "".join(text[:1000].lower().split())
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, start):
            raise ReadError(f"is {what}")
    if not (rows := list(TextTable(content))):
        raise ReadError("holds no numbers; write a row of pixels on each line")
    if re.fullmatch("[01]{2,}", " ".join(rows[len(rows) // 2].cells)):
        return [Row(line, list(c[0]) if c[0].isdecimal() and not c[1:] else c) for line, c in rows]
    return rows


def _is_numbering(lines: list[list[str]], what: str) -> bool:
    """Return whether the first of these rows, or columns, holds the numbers of the others' cells.

    pandas and R write those, and nothing marks them. Pixels may count up too, but then their
    neighbours do, or hold the same few labels.
    """

    def counts_up(cells: list[str]) -> bool:
        first = int(cells[0]) if re.fullmatch(r"\d{1,9}", cells[0]) else -1
        return cells == list(map(str, range(first, first + len(cells))))

    if len(lines) < 3 or len(lines[0]) < 4 or lines[0][0] not in ("0", "1"):
        return False
    if not counts_up(lines[0]) or (lines[1] and counts_up(lines[1])):
        return False
    if len(lines[0]) <= _NARROW and set(lines[0]) <= set().union(*lines[1:]):
        raise ReadError(
            f"has a first {what} that counts up, and so may be pixels or their numbers; delete it "
            f"if it is numbers, and else save the picture as .npy or PNG"
        )
    return True


def _refuse_a_tracing(columns: list[tuple[str, ...]]) -> None:
    """Refuse an SWC file, which has ids in its first column, and those or −1 in its seventh."""
    ids, parents = set(columns[0]), set().union(*columns[6:7])
    if len(ids) == len(columns[0]) and parents - ids == {"-1"}:
        raise ReadError("is an SWC file of traced fibres; give the image of the tissue")


def _refuse_a_table(names: list[str], values: np.ndarray) -> None:
    """Refuse a matrix of numbers that is a table of quantities, and not a picture.

    The columns of such a table have names, or differ much from each other.
    """
    corner = values[1:, 1:]
    has_areas = ((corner == values[:-1, 1:]) & (corner == values[1:, :-1])).mean() > 0.25
    rows = values if len(values) >= values.shape[1] else values.T
    length, width = rows.shape
    doubtful = width <= _NARROW and not has_areas and len(np.unique(values)) > 2
    numbered = len({name.rstrip(string.digits) for name in names[-values.shape[1] :]}) == 1
    named = len(names) - values.shape[1] in (0, 1) and not numbered and names[:2] != ["a", "b"]
    if named and (doubtful or {"x", "y"} <= set(names)):
        raise ReadError(f"is a table of {', '.join(names)[:80]}, and no picture; {_AS_OUTLINE}")
    if doubtful and length > width:
        points = width <= 3 and len(np.unique(rows[(rows % 1 != 0) | (rows > 9) | (rows < 0)])) > 1
        varied = 2 * max(len(np.unique(column)) for column in rows.T) > length >= max(8, 2 * width)
        if points or varied:
            raise ReadError(
                f"is a table of {length:,} sets of {width} numbers, and no picture; {_AS_OUTLINE}"
            )
