"""A whole deck: its text, its cases, and where each one's result goes."""

import functools
import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import is_left_open
from rfbm_hpc.deck.pilot import check_time_step
from rfbm_hpc.deck.problems import nearest_of
from rfbm_hpc.deck.sizing import sized_case
from rfbm_hpc.deck.sweep import KeyPath, file_stem, key_path, nested, parse_setting, variants
from rfbm_hpc.errors import InputError
from rfbm_hpc.inputs import Inputs, as_text
from rfbm_hpc.schema import spelling

DeckSource = str | os.PathLike[str] | Mapping[str, Any]
Setting = str | tuple[str, Any]  # "table.key=value", or that key and its value
_MOST_LINES = 30
_NOISE_METHOD: KeyPath = ("noise", "method")
LARGEST_DECK = 4 * 2**20

_ADVICE = (
    (r"[“”‘’„«»]", 'it has curly quotes; use straight ones (")'),
    (r"[−–—]", "it has a typographic dash; use the minus on the keyboard (-)"),
    (
        r"[\u00a0\u2000-\u200b\u202f\ufeff]",
        "it has an invisible or non-breaking space; retype the line",
    ),
    (r"=\s*[-+]?\d{1,3}(,\d{3})+\s*(#|$)", "write numbers without commas, as in 10000 or 1.5"),
    (r"=\s*[-+]?\d+,\d", "write a decimal point, not a comma, as in 1.6"),
    (r"=\s*\d+\s*(\^|\*\*)", 'put a power in quotes, as in "2^20"'),
    (r"[=\[,]\s*[\d.]+\s*%", 'put a share in quotes, as in "80%"'),
    (
        r"[=\[,]\s*[-+]?(\.\d|\d+\.(\D|$))",
        "write a digit on both sides of the point, as in 0.5 or 1.0",
    ),
    (r"=\s*[\d.]+[dD][-+]?\d", "write the exponent with e, as in 1e5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "write a path with / or in single quotes"),
    (r"=\s*\d[\d.]*(\s*[smhd]\b|[:-]\d)", 'put a duration in quotes, as in "2h"'),
    (r"=\s*(?!true\b|false\b)[A-Za-z]", 'put a word in quotes, as in "interval"'),
    (r"^\s*[\w.-]+\s*:", "write key = value, with an equals sign"),
    (r"^\s*(;|//|!|%)", "start a comment with #"),
)


class Deck:
    """A deck that has been read, from which each of its cases can be built.

    Parameters
    ----------
    source : path or mapping
        A TOML file, or the same tables as nested dicts.
    settings : sequence
        Overrides, each as "table.key=value" or as a pair of that key and its value.
    output : path, optional
        The result file, or for a deck with cases their folder.
    kept_file : callable, optional
        `kept_file(result, name)` returns the bytes that a result keeps of an input file, or
        None. It is asked for a file that the deck names and that is no longer there.
    """

    def __init__(
        self,
        source: DeckSource,
        settings: Sequence[Setting] = (),
        output: str | os.PathLike[str] | None = None,
        kept_file: Callable[[Path, str], bytes | None] = lambda result, name: None,
    ) -> None:
        self.path = None if isinstance(source, Mapping) else Path(source)
        if self.path is None:
            self.text = _as_json(source)
            tables = json.loads(self.text)
        else:
            self.text = _read_text(self.path)
            tables = _parse(self.text, str(self.path))
        self.settings = [
            parse_setting(setting)
            if isinstance(setting, str)
            else nested(key_path(setting[0]) or ("",), json.loads(_as_json(setting[1])))
            for setting in settings
        ]
        self.variants = variants(tables, self.settings)
        self.has_cases = self.variants[0].name is not None
        self._kept_file = kept_file
        self.other_outputs: dict[int, Path] = {}  # for cases whose files have other names
        self._file_cache: dict[Path, tuple[bytes, str]] = {}
        run = self.variants[0].tables.get("run")
        named = run.get("output") if isinstance(run, dict) else None
        stem = self.path.stem if self.path else "result"
        default = stem if self.has_cases else f"{stem}.h5"
        chosen = output or (named if isinstance(named, str) and "\0" not in named else "")
        self.output = Path(chosen or default)
        if str(chosen).endswith("/") and not self.has_cases:
            raise InputError(
                f"the output {chosen} is a folder, and a deck without cases writes one file; "
                f"name it, as in {self.output / default}"
            )

    def output_of(self, index: int) -> Path:
        """Return the path of a case's result."""
        if (name := self.variants[index].name) is None:
            return self.output
        return self.other_outputs.get(index, self.output / f"{file_stem(name)}.h5")

    def select(self, case: int | str | None = None) -> list[int]:
        """Return the numbers of the cases that a number or a name stands for, or for None of all."""
        names = [variant.name for variant in self.variants]
        if case is None:
            return list(range(len(names)))
        if str(case).isdecimal() and len(str(case)) < 9 and int(case) < len(names):
            return [int(case)]
        for known in (names, [variant.long_name for variant in self.variants] * self.has_cases):
            if case in known:
                return [known.index(str(case))]
        by_name = f", or a name; {nearest_of(str(case), filter(None, names))}"[:300]
        raise InputError(
            f"--case {case}: must be a number from 0 to {len(names) - 1}{by_name * self.has_cases}"
        )

    def inputs(self, index: int) -> Inputs:
        """Return the reader of the files that a case names."""
        folder = self.path.parent if self.path else Path()
        return Inputs(folder, partial(self._kept_file, self.output_of(index)), self._file_cache)

    def case(self, index: int, inputs: Inputs | None = None) -> Case:
        """Build the case with this number, or raise a DeckError."""
        name, values, tables, _ = self.variants[index]
        choices = {}
        if self._absorbs and "adaptive" not in tables and is_left_open(tables, _NOISE_METHOD):
            choices[_NOISE_METHOD] = "stream"
        return sized_case(tables, inputs or self.inputs(index), choices, name=name, values=values)

    @functools.cached_property
    def _absorbs(self) -> bool:
        """Whether any case has an absorbing wall.

        Only the result shows how long such a run must be, so its noise must allow it to be made
        longer. The other cases take that noise too, because the cases of a deck share theirs.
        """
        return any(_names_absorbing(variant.tables.get("wall")) for variant in self.variants)

    def validate(
        self, indices: Sequence[int], also: Callable[[Case], object] = id, pilot: bool = True
    ) -> None:
        """Raise one DeckError with all that is wrong in these cases.

        Parameters
        ----------
        indices : sequence of int
            The numbers of the cases.
        also : callable, optional
            A further check of each case, which may raise a DeckError.
        pilot : bool
            Whether to check the time step of the cases that have no result yet.
        """
        found: dict[str, list[int]] = {}
        for index in indices:
            try:
                also(case := self.case(index))
                if pilot and not os.path.exists(self.output_of(index)):  # noqa: PTH110
                    check_time_step(case)
            except DeckError as error:
                for line in dict.fromkeys(error.lines):
                    found.setdefault(line, []).append(index)
        lines = []
        for problem, cases in found.items():
            first, *picture = problem.split("\n")  # A formula's problem is pointed at below it.
            lines.append("\n".join([first + self._where(cases, len(indices)), *picture]))
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES} more"]
        if lines:
            raise DeckError(f"{self.path or 'the deck'}:", *(f"  {line}" for line in lines))

    def _where(self, cases: list[int], out_of: int) -> str:
        if len(cases) == out_of:
            return ""
        others = f" and {len(cases) - 1} more" if len(cases) > 1 else ""
        return f" (in case {self.variants[cases[0]].name}{others})"


def _names_absorbing(wall: Any) -> bool:
    """Return whether any rule in a [wall] table, which has not been validated yet, is "absorbing"."""
    if isinstance(wall, dict):
        rules = (value for key, value in wall.items() if spelling(key) == "rule")
        return "absorbing" in map(spelling, map(str, rules)) or _names_absorbing([*wall.values()])
    return isinstance(wall, list | tuple) and any(map(_names_absorbing, wall))


def plain(value: Any) -> Any:
    """Return a value that a Python caller put in a deck, such as an array, in a form that JSON holds."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping | range):
        return dict(value) if isinstance(value, Mapping) else list(value)
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return value.tolist()
    raise InputError(f"a deck cannot hold {value!r}; use numbers, texts, lists and dicts")


def _as_json(value: Any) -> str:
    try:
        return json.dumps(value, default=plain, indent=1)
    except TypeError as error:
        raise InputError(f"the deck's {error}") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_DECK + 1)
    except OSError as error:
        raise InputError(f"cannot read the deck {path}: {error.strerror}") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path} is a result file; give the deck (.toml) that made it")
    if len(raw) > LARGEST_DECK:
        raise InputError(f"{path} is larger than the 4 MB that a deck may have")
    return as_text(raw)


def _parse(text: str, source: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_explain(text, source, error)) from None
    if not tables:
        raise InputError(f"{source} is empty; a deck needs the tables [run], [noise] and [domain]")
    return tables


def _explain(text: str, source: str, error: Exception) -> str:
    if isinstance(error, RecursionError):
        return f"{source}: brackets are nested too deeply"
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", str(error))
    if not place:
        return f"{source} is not valid TOML: {str(error)[:200]}"
    number = min(int(place[1] or len(lines)), len(lines))
    line, reason = lines[number - 1][:200], str(error)[: place.start()][:200]
    if "twice" in reason or "overwrite" in reason:
        reason = "this is given twice; keep one"
    else:
        reason = next((cure for pattern, cure in _ADVICE if re.search(pattern, line)), reason)
    shown = "".join(c if c.isprintable() else " " for c in line).strip()
    return f"{source}, line {number}: {shown}\n  {reason}"
