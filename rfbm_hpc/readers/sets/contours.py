"""Reads the contour files of thomasvojta/brain_FBM: for each row, a left and a right limit."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.image import MaskError
from rfbm_hpc.readers.sets.archive import Archive
from rfbm_hpc.readers.text import filled_lines, number

SECTION, STACK = "outline_lr.dat", "shaplist.dat"
NAMES = re.compile(r"outline_lr\.dat|(shap|hole)(list|\d\d_lr|\d\d_\d{2,4})\.dat", re.IGNORECASE)
MOST_BYTES = 16 * 10**6
MOST_LINES = 10**6
_FARTHEST = 10**7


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
        """By the section's number."""
        lists = {"shap": self._flags("shaplist.dat"), "hole": self._flags("holelist.dat")}
        for kind, other in (("shap", "hole"), ("hole", "shap")):
            if lacking := sorted(lists[other].keys() - lists[kind].keys()):
                raise MaskError(
                    f"has section {lacking[0]} in {other}list.dat, line "
                    f"{lists[other][lacking[0]][0]}, and not in {kind}list.dat; add its line"
                )
        if len(lists["shap"]) < 2:
            raise MaskError("lists one section in shaplist.dat, and a stack needs two or more")
        sections = {place: Section() for place in lists["shap"]}
        for kind, flags in lists.items():
            for place, (line, present) in flags.items():
                contours = sections[place].outlines if kind == "shap" else sections[place].holes
                for n in present:
                    why = f"which {kind}list.dat lists in line {line}"
                    contours[n] = self._contour(f"{kind}{n:02}_{place:02}.dat", why)
        return sections

    def _lines(self, name: str, why: str) -> list[tuple[int, list[str]]]:
        if name not in self._names:
            raise MaskError(f"lacks {name}, {why}; add it")
        text = as_text(self._archive.read(self._names[name], MOST_BYTES))
        self._line_count += text.count("\n")
        if self._line_count > MOST_LINES:
            raise MaskError(f"has more lines of contours than the limit of {MOST_LINES:,}")
        return [(n, _words(line[:1000])) for n, line in filled_lines(text)]

    def _flags(self, name: str) -> dict[int, tuple[int, list[int]]]:
        """For each section, its line and the numbers of its contours."""
        found: dict[int, tuple[int, list[int]]] = {}
        lines = self._lines(name, "which a stack needs even if it has only zeros")
        lines = list(itertools.dropwhile(lambda line: number(line[1][0]) is None, lines))
        if not lines:
            raise MaskError(f"lists no section in {name}; give each a line")
        for line, cells in lines:
            place, *flags = _numbers(name, line, cells, len(lines[0][1]))
            if len(cells) != len(lines[0][1]) or not set(flags) <= {0, 1} or len(flags) > 99:
                raise _slip(name, line, f"write a section and {len(lines[0][1]) - 1} flags, 0 or 1")
            expected = next(reversed(found)) + 1 if found else max(int(place), 0)
            if place != expected:
                raise _slip(name, line, f"section {expected} must come here, and not {place:g}")
            found[expected] = line, [n for n, flag in enumerate(flags, 1) if flag]
        return found

    def _contour(self, name: str, why: str) -> Contour:
        lines = self._lines(name, why)
        low, high = (_heading(name, lines, at, key) for at, key in enumerate(("ymin", "ymax")))
        if high < low:
            raise _slip(name, lines[1][0], f"ymax is below ymin, which is {low}")
        rows, count = lines[2:], high - low + 1
        if len(rows) < count:
            raise MaskError(
                f"has {name} cut short: it ends in line {lines[-1][0]} after {len(rows)} rows, and "
                f"ymin and ymax ask for {count}"
            )
        table = np.array([_numbers(name, line, cells, 3) for line, cells in rows[:count]])
        for line, cells in rows[:count]:
            if len(cells) > 3 and number(cells[3]) is not None:
                raise _slip(name, line, "a row has y, xleft and xright, and no fourth number")
        if (wrong := np.flatnonzero(table[:, 0] != np.arange(low, high + 1))).size:
            at = wrong[0]
            self._disagree.append(
                f"{name}, line {rows[at][0]}, has y = {table[at, 0]:g} for {low + at}"
            )
        elif len(rows) > count:
            self._disagree.append(f"{name}, line {rows[count][0]}, is a row too many")
        if (crossed := np.flatnonzero(table[:, 1] > table[:, 2])).size:
            raise _slip(name, rows[crossed[0]][0], "xleft is beyond xright")
        return Contour(low, table[:, 1:])


def _words(line: str) -> list[str]:
    """Fortran takes commas between numbers too. Beside another separator they are decimal."""
    words = line.replace("=", "= ").replace(";", " ").replace('"', " ").split()
    words = [part for word in words if (part := word.strip(","))]
    return (words[0].split(",") if len(words) == 1 else words) or [line]


def _heading(name: str, lines: list[tuple[int, list[str]]], at: int, key: str) -> int:
    line, cells = lines[at] if at < len(lines) else (at + 1, [""])
    value = number(cells[-1])
    if "".join(cells[:-1]).lower().rstrip("=") != key or value is None:
        raise _slip(name, line, f"write `{key}= N` there")
    if not (abs(value) <= _FARTHEST and value.is_integer()):
        raise _slip(name, line, f"{key} must be a whole number, within ±{_FARTHEST:,}")
    return int(value)


def _numbers(name: str, line: int, cells: list[str], count: int) -> list[float]:
    if len(cells) < count:
        raise _slip(name, line, f"it needs {count} numbers, and has {len(cells)}")
    values = []
    for cell in cells[:count]:
        if (value := number(cell)) is None or not abs(value) <= _FARTHEST:
            raise _slip(name, line, f"{cell[:30]!r} is no plain number within ±{_FARTHEST:,}")
        values.append(value)
    return values


def _slip(name: str, line: int, what: str) -> MaskError:
    return MaskError(f"has a slip in {name}, line {line}: {what}")
