"""The contour files of thomasvojta/brain_FBM, drawn into voxels by the rules of its programs.

A contour gives a left and a right limit for each row of a section. A stack has several sections,
between which the limits are interpolated.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.readers.files import Archive, ReadError
from rfbm_hpc.readers.frames import Frame
from rfbm_hpc.readers.images import Image, Reading, check_size
from rfbm_hpc.readers.tables import Row, TextTable, number, numbers

SECTION, STACK = "outline_lr.dat", "shaplist.dat"
NAMES = re.compile(r"outline_lr\.dat|(shap|hole)(list|\d\d_lr|\d\d_\d{2,4})\.dat", re.IGNORECASE)
MOST_BYTES = 16 * 10**6
MOST_LINES = 10**6
_SECTION_SPACING = 12.0
_FARTHEST = 10**7


def read_contours(archive: Archive, marker: str, reading: Reading) -> Image:
    """Draw the section or the stack in an archive. `marker` is SECTION or STACK."""
    files = ContourFiles(archive)
    if marker == STACK:
        image = _drawn(files.stack(), reading.voxel, reading.section_spacing or _SECTION_SPACING)
    else:
        image = _drawn({0: files.section()}, reading.voxel, None)
    image.notes += files.notes
    return image


@dataclass(frozen=True)
class Contour:
    low: int  # its first row
    limits: np.ndarray  # rows × (left, right)

    @property
    def high(self) -> int:
        return self.low + len(self.limits) - 1


@dataclass
class Section:
    outlines: dict[int, Contour] = field(default_factory=dict)  # by the contour's number
    holes: dict[int, Contour] = field(default_factory=dict)


class ContourFiles:
    """Reads the contours in an archive, and notes the rows that disagree with their headings."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._disagree = archive, list[str]()
        self._line_count = 0
        self._names = {name.lower(): name for name in archive.names if NAMES.fullmatch(name)}
        archive.check_size(list(self._names.values()), MOST_BYTES)

    @property
    def notes(self) -> list[str]:
        if not (found := self._disagree):
            return []
        return [
            f"has {len(found)} file{'s' * (len(found) > 1)} whose rows disagree with ymin and ymax; "
            f"as in the authors' program, ymax − ymin + 1 rows are read in order and their y is "
            f"ignored: {'; '.join(found[:10])}{'; and more' * (len(found) > 10)}"
        ]

    def section(self) -> Section:
        last = max((int(n[4:6]) for n in self._names if n[:4] + n[6:] == "hole_lr.dat"), default=0)
        first = int("hole00_lr.dat" not in self._names)
        why = f"though it has hole{last:02}_lr.dat"
        holes = {n: self._contour(f"hole{n:02}_lr.dat", why) for n in range(first, last + 1)}
        return Section({1: self._contour(SECTION, "")}, holes)

    def stack(self) -> dict[int, Section]:
        """Return the sections of a stack by their numbers."""
        why = "which a stack needs even if it has only zeros"
        lists = {kind: self._read(f"{kind}list.dat", why, _flags) for kind in ("shap", "hole")}
        for kind, other in (("shap", "hole"), ("hole", "shap")):
            if lacking := sorted(lists[other].keys() - lists[kind].keys()):
                raise ReadError(
                    f"has section {lacking[0]} in {other}list.dat, line "
                    f"{lists[other][lacking[0]][0]}, and not in {kind}list.dat; add its line"
                )
        if len(lists["shap"]) < 2:
            raise ReadError("lists one section in shaplist.dat, and a stack needs two or more")
        sections = {place: Section() for place in lists["shap"]}
        for kind, flags in lists.items():
            for place, (line, present) in flags.items():
                contours = sections[place].outlines if kind == "shap" else sections[place].holes
                for n in present:
                    why = f"which {kind}list.dat lists in line {line}"
                    contours[n] = self._contour(f"{kind}{n:02}_{place:02}.dat", why)
        return sections

    def _contour(self, name: str, why: str) -> Contour:
        contour, disagreement = self._read(name, why, _contour)
        self._disagree += [f"{name}, {disagreement}"] * bool(disagreement)
        return contour

    def _read(self, name: str, why: str, parse: Callable[[list[Row]], Any]) -> Any:
        """Parse the rows of a file. `why` says what asks for it, in case it is missing."""
        if name not in self._names:
            raise ReadError(f"lacks {name}, {why}; add it")
        content = self._archive.read(self._names[name], MOST_BYTES)
        self._line_count += max(content.count(b"\n"), content.count(b"\r"))
        if self._line_count > MOST_LINES:
            raise ReadError(f"has more lines of contours than the limit of {MOST_LINES:,}")
        try:
            return parse(list(TextTable(content).words()))
        except ReadError as error:
            raise ReadError(f"holds {name}, which {error}") from None


def _flags(rows: list[Row]) -> dict[int, tuple[int, list[int]]]:
    """Return for each section of a list its line, and the numbers of its contours."""
    found: dict[int, tuple[int, list[int]]] = {}
    if not (rows := list(itertools.dropwhile(lambda row: number(row.cells[0]) is None, rows))):
        raise ReadError("lists no section; give each a line")
    width = len(rows[0].cells)
    for row in rows:
        place, *flags = numbers([row], range(width), _FARTHEST)[0].tolist()
        if len(row.cells) != width or not set(flags) <= {0, 1} or len(flags) > 99:
            raise ReadError(f"needs a section and {width - 1} flags, 0 or 1, in line {row.line}")
        expected = next(reversed(found)) + 1 if found else max(int(place), 0)
        if place != expected:
            raise ReadError(f"needs section {expected} in line {row.line}, and has {place:g}")
        found[expected] = row.line, [n for n, flag in enumerate(flags, 1) if flag]
    return found


def _contour(lines: list[Row]) -> tuple[Contour, str]:
    """Return a contour, and where its rows first disagree with ymin and ymax, if they do."""
    low, high = _heading(lines, 0, "ymin"), _heading(lines, 1, "ymax")
    if high < low:
        raise ReadError(f"has a ymax in line {lines[1].line} that is below ymin = {low}")
    count = high - low + 1
    rows, extra = lines[2 : 2 + count], lines[2 + count :]
    if len(rows) < count:
        raise ReadError(
            f"is cut short: it ends in line {lines[-1].line} after {len(rows)} rows, and ymin and "
            f"ymax ask for {count}"
        )
    table = numbers(rows, range(3), _FARTHEST)
    for (line, cells), (_, left, right) in zip(rows, table.tolist(), strict=True):
        if len(cells) > 3 and number(cells[3]) is not None:
            raise ReadError(f"has a fourth number in line {line}; give only y, xleft and xright")
        if left > right:
            raise ReadError(f"has xleft beyond xright in line {line}")
    disagreement = f"line {extra[0].line}, is a row too many" if extra else ""
    for at in np.flatnonzero(table[:, 0] != np.arange(low, high + 1))[:1]:
        disagreement = f"line {rows[at].line}, has y = {table[at, 0]:g} for {low + at}"
    return Contour(low, table[:, 1:]), disagreement


def _heading(lines: list[Row], at: int, key: str) -> int:
    line, cells = lines[at] if at < len(lines) else (at + 1, [""])
    match = re.fullmatch(rf"{key}[=\s]*(.*)", " ".join(cells), re.IGNORECASE)
    value = number(match[1]) if match else None
    if value is None or not (abs(value) <= _FARTHEST and value.is_integer()):
        raise ReadError(f"needs `{key}= N` in line {line}, with a whole N within ±{_FARTHEST:,}")
    return int(value)


def _nearest_integer(values: np.ndarray | float) -> np.ndarray:
    """Round as Fortran's NINT does, with halves going away from zero."""
    return np.trunc(values + np.copysign(0.5, values)).astype(np.int64)


def _limits(
    before: Contour, after: Contour, share: float, rows: np.ndarray, ends: bool
) -> np.ndarray:
    """Return the left and right limits in each of `rows`, at a `share` of the way between two contours.

    They are NaN beyond the contour. Its first and last rows count only with `ends`.
    """
    low = _nearest_integer(share * after.low + (1 - share) * before.low)
    high = _nearest_integer(share * after.high + (1 - share) * before.high)
    along = (rows - low).clip(0, high - low) / max(high - low, 1)
    first, second = (
        one.limits[_nearest_integer(one.low + along * (one.high - one.low)) - one.low]
        for one in (before, after)
    )
    within = (rows >= low) & (rows <= high) if ends else (rows > low) & (rows < high)
    return np.where(within, (share * second + (1 - share) * first).T, np.nan)


def _plane(
    before: Section, after: Section, share: float, x: np.ndarray, y: np.ndarray, stacked: bool
) -> np.ndarray:
    """Return whether each point, by x and y, is tissue. A stack holds one hemisphere, so |x| counts."""
    x, rows = (np.abs(x) if stacked else x)[:, np.newaxis], _nearest_integer(y)
    tissue = np.zeros((len(x), len(y)), bool)
    for n in before.outlines.keys() & after.outlines.keys():
        left, right = _limits(before.outlines[n], after.outlines[n], share, rows, True)
        tissue |= (x >= left) & (x <= right)
    for n in before.holes.keys() & after.holes.keys():
        left, right = _limits(before.holes[n], after.holes[n], share, rows, not stacked)
        tissue &= ~((x > left) & (x < right))
    return tissue


def _volume(sections: dict[int, Section], spacing: float, *centres: np.ndarray) -> np.ndarray:
    x, y, z = centres
    tissue, first, last = np.zeros((len(z), len(x), len(y)), bool), min(sections), max(sections)
    for page, level in zip(tissue, z, strict=True):
        if first * spacing < level < last * spacing:
            place = min(max(int(level / spacing), first), last - 1)
            share = (level - place * spacing) / spacing
            page[:] = _plane(sections[place], sections[place + 1], share, x, y, True)
    return np.moveaxis(tissue, 0, -1)


def _drawn(sections: dict[int, Section], voxel: Sequence[float], spacing: float | None) -> Image:
    """Draw one section, or with a `spacing` a stack. A voxel is tissue if its centre is.

    There is a margin of one voxel. x = 0 is a border between voxels, since centres there would make
    a sheet of tissue in holes. Rows are centred on whole y, so voxels are laid with their centres
    on rows, or within them.
    """
    ndim = 2 if spacing is None else 3
    if len(voxel) not in (1, ndim):
        raise ReadError(f"has {ndim} axes; give one pixel_size, or one for each")
    sides = np.broadcast_to(voxel, ndim)
    outlines = [one for section in sections.values() for one in section.outlines.values()]
    if not outlines:
        raise ReadError("has no outline: all flags in shaplist.dat are 0")
    limits = np.concatenate([one.limits for one in outlines])
    left, right = limits.min(), limits.max()
    ends = [
        (left, right) if spacing is None else (-abs(right), abs(right)),
        (min(one.low for one in outlines) - 0.5, max(one.high for one in outlines) + 0.5),
        (min(sections) * (spacing or 0), max(sections) * (spacing or 0)),
    ]
    offsets = (0.0, 0.5 if sides[1] % 2 else 0.0, 0.0)
    spans = [
        (math.floor((low - offset) / side) - 1, math.ceil((high - offset) / side) + 1)
        for (low, high), offset, side in zip(ends, offsets, sides, strict=False)
    ]
    try:
        check_size([stop - start for start, stop in spans])
    except ReadError as error:
        raise ReadError(f"{str(error).rpartition(';')[0]}; raise pixel_size") from None
    x, *others = (
        offset + (np.arange(*both) + 0.5) * side
        for both, offset, side in zip(spans, offsets, sides, strict=False)
    )
    if spacing is None:
        # Its limits are whole numbers, as centres may be. Counting both ends would widen every row.
        tissue = _plane(sections[0], sections[0], 0.0, x + 1e-9 * sides[0], others[0], False)
    else:
        tissue = _volume(sections, spacing, x, *others)
    frame = Frame.of(np.diag(sides), [along[0] for along in (x, *others)])
    return Image(tissue.view(np.uint8), spacing=tuple(sides.tolist()), frame=frame, drawn=True)
