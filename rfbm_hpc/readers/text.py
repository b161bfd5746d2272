"""Lines, cells and numbers, as editors, spreadsheets, pandas and R write them."""

import itertools
import json
import math
from typing import Any

from rfbm_hpc.inputs import as_text
from rfbm_hpc.memory import bytes_text
from rfbm_hpc.readers.image import MaskError

MOST_JSON_BYTES = 32 * 10**6  # as objects it may take thirty times that
MOST_VALUES = 3 * 10**6  # in a table or JSON
Row = tuple[int, list[str]]  # a line's number, and its cells
_WORDS = {"true": 1.0, "false": 0.0, "na": math.nan}
_FILLING = ' \t,;|"\ufeff\xa0'


def check_length(content: bytes, most: int) -> None:
    if len(content) > most:
        raise MaskError(f"is larger than the limit of {bytes_text(most)}; save only what is needed")


def check_values(content: bytes) -> None:
    """Counts what parts them, before an object is made for each."""
    check_length(content, MOST_JSON_BYTES)
    if max(content.count(mark) for mark in b",;\t|\n\r[{") > MOST_VALUES:
        raise MaskError(
            f"has more values than the limit of {MOST_VALUES:,}; save only what is needed"
        )


def is_json(text: str) -> bool:
    """A table's title may begin with a bracket too."""
    start = "".join(text[:4096].split())
    return start.startswith(("{", "[{", "[[", "[]"))


def parsed_json(content: bytes, name: str = "") -> Any:
    check_values(content)
    try:
        return json.loads(as_text(content))
    except json.JSONDecodeError as error:
        fault = f"in line {error.lineno}, column {error.colno} ({error.msg})"
    except (RecursionError, ValueError):
        fault = "that is nested too deeply, or has a number of thousands of digits"
    raise MaskError(f"has faulty JSON {f'in {name}, ' * bool(name)}{fault}; save it again")


def is_comment(word: str) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, #N/A and ####, must not pass for comments."""
    if not word.startswith("#"):
        return word.startswith("```")
    cell = word.replace(";", ",").replace("\t", ",").partition(",")[0]
    name = cell[1:].partition(" ")[0]
    overflow = len(cell) > 1 and cell != word and not cell.strip("#")
    return not (overflow or name.startswith("N/A") or name == "NV" or _is_error(name))


def _is_error(name: str) -> bool:
    start, mark, _ = name.replace("?", "!").partition("!")
    return bool(mark and start.isupper())


def without_comment(line: str) -> str:
    at = 0 if line.startswith("```") else line.find("#")
    while at >= 0:
        if (at == 0 or line[at - 1].isspace()) and is_comment(line[at : at + 200]):
            return line[:at]
        at = line.find("#", at + 1)
    return line


def filled_lines(text: str) -> list[tuple[int, str]]:
    """With their numbers, and without comments."""
    lines = (without_comment(line).replace("\ufeff", "") for line in text.split("\n"))
    return [(n, line) for n, line in enumerate(lines, 1) if line.strip().strip(_FILLING)]


def number(cell: str) -> float | None:
    """None if it is no number, or like 1,234 may be either of two."""
    word = cell.lower().replace("−", "-")
    whole, comma, rest = word.lstrip("+-").partition(",")
    if comma and len(rest) == 3 and 0 < len(whole) < 4 and whole[0] != "0" and rest.isdigit():
        return None
    try:
        return float(word.replace(",", ".")) if word.isascii() and "_" not in word else None
    except ValueError:
        return _WORDS.get(word)


def split_rows(lines: list[tuple[int, str]]) -> list[Row]:
    """A line from the middle tells the separator, since titles and notes are at the ends."""
    separator = _separator(lines[len(lines) // 2][1].strip())
    return [(n, _cells(line, separator) or [line]) for n, line in lines]


def _separator(sample: str) -> str | None:
    """None is any run of blanks. Commas come late, because they may be decimal commas."""
    mark = next((mark for mark in ";|\t," if mark in sample), None)
    if mark == "\t" and ",\t" in sample:
        mark = ","
    if mark in ("\t", ","):
        cells = sample.split(mark)
        aligned = mark == "\t" and any(
            not a and b[:1].isdigit() for a, b in itertools.pairwise(cells)
        )
        if aligned or any(map(_holds_two_numbers, cells)):
            return None
    return mark


def _holds_two_numbers(cell: str) -> bool:
    pairs = itertools.pairwise(cell.split())
    return any(first[-1].isdigit() and second.lstrip("+-")[:1].isdigit() for first, second in pairs)


def _cells(line: str, separator: str | None) -> list[str]:
    if separator == ",":  # a comma in quotes is a decimal one
        parts = line.split('"')
        parts[1:-1:2] = [quoted.replace(",", "\0") for quoted in parts[1:-1:2]]
        line = '"'.join(parts)
    cells = [cell.strip().strip("\"' ").replace("\0", ",") for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells
