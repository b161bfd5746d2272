"""Texts that hold rows of numbers and are no pictures. Each function says what the file is."""

import string

import numpy as np

from rfbm_hpc.readers.text import Row, number

_AS_OUTLINE = 'give an outline to shape = "polygon", or save a picture as .npy or PNG'
_MOST_QUANTITIES = 12  # columns of a table; hardly a picture is so narrow


def other_format(first_line: str) -> str | None:
    start = "".join(first_line.lower().split())
    if start.startswith(("ymin=", "maxnum")):
        return "one file of a set of contours; name the folder or zip that holds them all"
    if start.startswith(('{"', "[{")) or start in ("{", "["):
        return f"JSON, and no picture; {_AS_OUTLINE}"
    if start.startswith(("<?xml", "<svg", "<!doctype", "<html")):
        return "XML, and no picture; save the mask as PNG or TIFF"
    if start.startswith("versionhttps://git-lfs"):
        return "a pointer of Git LFS; run `git lfs pull` to get the file itself"
    return None


def traced_neuron(rows: list[Row]) -> str | None:
    """An SWC file has an id, a type, x, y, z, a radius and the id of a parent."""
    nodes = [cells for _, cells in rows if len(cells) >= 7 and number(cells[0]) is not None]
    ids = {number(cells[0]) for cells in nodes}
    if len(nodes) < 2 or len(ids) < len(nodes):
        return None
    parents = [number(cells[6]) for cells in nodes]
    if -1 in parents and 2 * sum(parent in ids or parent == -1 for parent in parents) > len(nodes):
        return "an SWC file of traced fibres, and no picture; give the image of the tissue"
    return None


def table(heading: list[Row], values: np.ndarray) -> str | None:
    """A picture's columns are alike. Those of a table have names, or numbers of their own."""
    if min(values.shape) == 1:
        return None
    names = [cell.lower() for cell in heading[-1][1] if cell] if heading else []
    few_levels = min(values.shape) <= _MOST_QUANTITIES and len(np.unique(values)) <= 2
    if len(names) - values.shape[1] in (0, 1) and not _numbered(names[-values.shape[1] :]):
        narrow = values.shape[1] <= _MOST_QUANTITIES
        if {"x", "y"} <= set(names) or (narrow and not few_levels and not _has_areas(values)):
            return f"a table of {', '.join(names)[:80]}, and no picture; {_AS_OUTLINE}"
    rows = values if len(values) >= values.shape[1] else values.T
    length, width = rows.shape
    if width > _MOST_QUANTITIES or few_levels or length <= width:
        return None
    points = width <= 3 and len(np.unique(rows[(rows % 1 != 0) | (rows > 9) | (rows < 0)])) > 1
    varied = length >= 8 and 2 * max(len(np.unique(column)) for column in rows.T) > length
    if (points or (varied and length >= 2 * width)) and not _has_areas(rows):
        return f"a table of {length:,} sets of {width} numbers, and no picture; {_AS_OUTLINE}"
    return None


def _numbered(names: list[str]) -> bool:
    """As in V1, V2, V3, or a spreadsheet's A, B, C."""
    stems = {name.rstrip(string.digits) for name in names}
    return len(stems) == 1 or names[:26] == list(string.ascii_lowercase[: len(names)])


def _has_areas(values: np.ndarray) -> bool:
    """Whether many pixels equal both the one before and the one above."""
    corner = values[1:, 1:]
    return bool(((corner == values[:-1, 1:]) & (corner == values[1:, :-1])).mean() > 0.25)
