"""Ontologies as tables of id, parent and acronym, and as the JSON of Allen and BrainGlobe."""

import csv
import io
import re
from collections import Counter, defaultdict
from typing import Any

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.image import MaskError
from rfbm_hpc.readers.labels.ontology import Ontology
from rfbm_hpc.readers.text import check_values, is_comment, is_json, parsed_json

_COLUMNS = (
    ("id", "structureid", "regionid", "labelid", "identifier"),
    ("parent", "parentid", "parentstructureid", "parentregionid", "parentidentifier"),
    ("acronym", "abbreviation", "abbrev", "structureacronym"),
)
_NO_PARENT = ("", "-", "-1", "na", "n/a", "nan", "null", "none")
MOST_STRUCTURES = 200_000
Entry = tuple[int, list[str]]  # where it is in the file, and its id, parent and acronym


def read_ontology(content: bytes) -> Ontology:
    check_values(content)
    text = as_text(content)
    where, entries = ("structure", _nested(content)) if is_json(text) else ("line", _rows(text))
    if not 0 < len(entries) <= MOST_STRUCTURES:
        raise MaskError(f"lists {len(entries):,} structures; it needs 1 to {MOST_STRUCTURES:,}")
    ontology, places = Ontology(is_whole=True), dict[int, Entry]()
    for place, cells in entries:
        if (number := _whole(cells[0])) is None:
            raise MaskError(
                f"has the id {cells[0][:30]!r} in {where} {place}; write a plain whole number"
            )
        if (first := places.setdefault(number, (place, cells)))[1][1:] != cells[1:]:
            raise MaskError(f"has the id {number} in {where}s {first[0]} and {place}; keep one")
        ontology.acronyms[number] = cells[2]
    children, counts = defaultdict(list), Counter(ontology.acronyms.values())
    named = {name: number for number, name in ontology.acronyms.items() if counts[name] == 1}
    for number, (place, (_, parent, _)) in places.items():
        if parent.lower() in _NO_PARENT:
            continue
        if (above := _whole(parent)) is None:
            try:
                above = named[parent] = named.get(parent) or ontology.id_of(parent)
            except MaskError:
                raise MaskError(
                    f"has the parent {parent[:30]!r} in {where} {place}; write its id, or nothing"
                ) from None
        children[above].append(number)
    ontology.children = dict(children)
    return ontology


def _whole(cell: str) -> int | None:
    """Pandas writes 997.0 in a column with a gap. 1.000 may mean a thousand, and is refused."""
    match = re.fullmatch(r"\+?(\d{1,18})(?:[.,]0{1,2})?", cell)
    return int(match[1]) if match else None


def _nested(content: bytes) -> list[Entry]:
    """Allen's structures hold their children, under "msg". BrainGlobe's have a path of ids."""
    top = parsed_json(content)
    top = top.get("msg", top) if isinstance(top, dict) else top
    waiting: list[tuple[Any, Any]] = [(item, None) for item in reversed(_as_list(top))]
    entries: list[Entry] = []
    while waiting and len(entries) <= MOST_STRUCTURES:
        item, parent = waiting.pop()
        if not isinstance(item, dict) or not {"id", "acronym"} <= item.keys():
            raise MaskError(
                f"has no id and acronym in structure {len(entries) + 1}; give Allen's structure "
                f"graph, or BrainGlobe's structures.json"
            )
        path = item.get("structure_id_path")
        path = _as_list(path.strip("/").split("/") if isinstance(path, str) else path)
        parent = (
            item.get("parent_structure_id", path[-2] if path[1:] else None)
            if parent is None
            else parent
        )
        entries.append(
            (len(entries) + 1, [str(v).strip() for v in (item["id"], parent, item["acronym"])])
        )
        waiting += [(child, item["id"]) for child in reversed(_as_list(item.get("children")))]
    return entries


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _rows(text: str) -> list[Entry]:
    if text.count("\n") > 4 * MOST_STRUCTURES:
        raise MaskError(f"has too many lines; the limit is {MOST_STRUCTURES:,} structures")
    for separator in ",;\t|":
        table = _table(text, separator)
        for place, (_, cells) in enumerate(table[:50]):
            names = [re.sub("[^a-z]", "", cell.lower()) for cell in cells]
            columns = [
                next((names.index(n) for n in known if n in names), -1) for known in _COLUMNS
            ]
            if min(columns) >= 0:
                return [
                    (line, _picked(line, row, columns, len(cells)))
                    for line, row in table[place + 1 :]
                    if row != cells and not is_comment(row[0])
                ]
    for separator in ",;\t|":
        table = _table(text, separator)
        if table and all(len(row) == 3 and _whole(row[0]) is not None for _, row in table):
            return table
    raise MaskError("needs a first line that names the columns id, parent and acronym")


def _picked(line: int, row: list[str], columns: list[int], width: int) -> list[str]:
    if any(row[width:]):
        raise MaskError(
            f"has more cells in line {line} than columns; quote a name that has a comma"
        )
    return [row[column] if column < len(row) else "" for column in columns]


def _table(text: str, separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [(line, row) for line, row in rows if any(row)]
