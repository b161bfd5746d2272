"""Reads the text of a deck or of an override, and gives advice where its syntax is wrong."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rfbm_hpc.errors import InputError
from rfbm_hpc.inputs import as_text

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


def read_text(path: Path) -> str:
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


def parse(text: str, source: str) -> dict[str, Any]:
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


def parse_setting(setting: str) -> dict[str, Any]:
    """Return `table.key=value` as nested tables. A value that is not valid TOML is taken as a word."""
    key, equals, value = setting.partition("=")
    path = key_path(key)
    if not equals or len(path) < 2 or not value.strip():
        raise InputError(f"--set {setting}: write table.key=value, such as noise.alpha=0.8")
    try:
        return nested(path, tomllib.loads(f"value = {value}")["value"])
    except (ValueError, RecursionError):
        return nested(path, value.strip())


def key_path(dotted: str) -> tuple[str, ...]:
    """Return the parts of a dotted key. A part in quotes may hold dots."""
    return tuple(part.strip().strip('"') for part in re.findall(r'\s*"[^"]*"\s*|[^.]+', dotted))


def nested(path: tuple[str, ...], value: Any) -> dict[str, Any]:
    """Return the nested tables in which this key has this value."""
    for key in reversed(path[1:]):
        value = {key: value}
    return {path[0]: value}
