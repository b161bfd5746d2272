"""An atlas's tree of structures, from a CSV of id, parent and acronym."""

import csv
import difflib
import io
import re
from collections import defaultdict
from dataclasses import dataclass, field

from rfbm_hpc.anatomy.image import MaskError
from rfbm_hpc.anatomy.text import is_comment
from rfbm_hpc.inputs import as_text

_COLUMNS = (
    ("id", "structureid", "regionid", "labelid"),
    ("parent", "parentid", "parentstructureid", "parentregionid"),
    ("acronym", "abbreviation", "abbrev", "structureacronym"),
)
_NO_PARENT = ("", "-", "-1", "na", "n/a", "nan", "null", "none")


@dataclass
class Ontology:
    acronyms: dict[int, str] = field(default_factory=dict)
    children: dict[int, list[int]] = field(default_factory=dict)

    def id_of(self, label: int | str) -> int:
        if isinstance(label, int):
            return label
        if not self.acronyms:
            raise MaskError(
                f'has the name "{label}", which needs domain.ontology; or give a number'
            )
        # Atlases tell CM from cm, so another case counts only where it is not ambiguous.
        found = [n for n, name in self.acronyms.items() if name == label] or [
            n for n, name in self.acronyms.items() if name.casefold() == label.casefold()
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise MaskError(f'has "{label}", which may be any of the ids {found}; give the id')
        close = difflib.get_close_matches(label, list(self.acronyms.values()), 1)
        hint = f'did you mean "{close[0]}"?' if close else "give one of its acronyms, or an id"
        raise MaskError(f'has "{label}", which is not in the ontology; {hint}')

    def family(self, label: int | str) -> set[int]:
        """The label's id and those of all its descendants."""
        found, waiting = set(), [self.id_of(label)]
        while waiting:
            found.add(parent := waiting.pop())
            waiting += [child for child in self.children.get(parent, ()) if child not in found]
        return found

    def gaps(self, ids: list[int]) -> list[str]:
        """Sentences about those of an image's labels that no name of the whole would include."""
        known, found = set(self.acronyms), []
        if lacking := [n for n in ids if n and n not in known]:
            found.append(f"has labels that the ontology lacks: {_listed(lacking)}")
        lost = {parent: below for parent, below in self.children.items() if parent not in known}
        tops = known.difference(n for up, below in self.children.items() for n in below if n != up)
        if not tops and lost:  # a root whose parent is 0, or a branch cut from a larger tree
            tops = set(lost.pop(max(lost, key=lambda parent: len(self.family(parent)))))
        held = set().union(*map(self.family, tops))
        if adrift := [n for n in ids if n in known and n not in held]:
            parents = [up for up in lost if not self.family(up).isdisjoint(adrift)]
            why = f"which lacks the parent {_listed(parents)}" if parents else "as they form a loop"
            found.append(f"has labels that are cut off in the ontology, {why}: {_listed(adrift)}")
        return [
            f"{sentence}. No structure's name includes them; give their ids" for sentence in found
        ]


def _listed(ids: list[int]) -> str:
    return ", ".join(map(str, ids[:20])) + f" and {len(ids) - 20:,} more" * (len(ids) > 20)


def read_ontology(content: bytes) -> Ontology:
    rows = _rows(as_text(content))
    ontology, parents = Ontology(), dict[int, tuple[int, str]]()
    for line, (cell, parent, acronym) in rows:
        if (number := _whole(cell)) is None:
            raise MaskError(f"has the id {cell[:30]!r} in line {line}; write a plain whole number")
        if number in parents and (parents[number][1], ontology.acronyms[number]) != (
            parent,
            acronym,
        ):
            raise MaskError(
                f"has the id {number} in lines {parents[number][0]} and {line}; keep one"
            )
        ontology.acronyms[number], parents[number] = acronym, (line, parent)
    if not parents:
        raise MaskError("lists no structures; add a line for each")
    children = defaultdict(list)
    for number, (line, parent) in parents.items():
        if parent.lower() in _NO_PARENT:
            continue
        if (above := _whole(parent)) is None:
            try:
                above = ontology.id_of(parent)
            except MaskError:
                raise MaskError(
                    f"has the parent {parent[:30]!r} in line {line}; write its id, or nothing"
                ) from None
        children[above].append(number)
    ontology.children = dict(children)
    return ontology


def _whole(cell: str) -> int | None:
    """Pandas writes 997.0 in a column with a gap. 1.000 may mean a thousand, and is refused."""
    match = re.fullmatch(r"\+?(\d{1,18})(?:[.,]0{1,2})?", cell)
    return int(match[1]) if match else None


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """Each structure's line number, and its id, parent and acronym."""
    tables = [_table(text, separator) for separator in ",;\t|"]
    for table in tables:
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
    for table in tables:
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
