"""An atlas's tree of structures, from a table, ITK-SNAP's labels, or Allen's or BrainGlobe's JSON."""

import difflib
import functools
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.files import ReadError, check_values, is_json, parsed_json
from rfbm_hpc.readers.tables import Row, TextTable

MOST_STRUCTURES = 200_000
# After the name of a structure, this means the voxels that belong to none of its parts.
UNASSIGNED = " (unassigned)"
_COLUMN_NAMES = {
    "id": ("id", "structureid", "regionid", "labelid", "identifier", "idx"),
    "parent": ("parent", "parentid", "parentstructureid", "parentregionid", "parentidentifier"),
    "acronym": ("acronym", "abbreviation", "abbrev", "structureacronym"),
    "name": ("name", "structurename", "regionname", "fullname", "safename"),
    "colour": ("colorhextriplet", "color", "colour"),
}
_ITK_SNAP_HEADING = ["idx", "r", "g", "b", "a", "vis", "msh", "name"]
_NO_PARENT = ("", "-", "-1", "na", "n/a", "nan", "null", "none")


@dataclass
class Ontology:
    """The structures that an image's labels stand for. All dictionaries are keyed by id."""

    acronyms: dict[int, str] = field(default_factory=dict)
    children: dict[int, list[int]] = field(default_factory=dict)
    is_whole: bool = False  # it comes from an ontology file, and so should know every label
    colours: dict[int, int] = field(default_factory=dict)  # as 0xRRGGBB
    full_names: dict[int, str] = field(default_factory=dict)

    @functools.cached_property
    def parents(self) -> dict[int, int]:
        """The parent of each structure that has one in the ontology."""
        known = [(up, below) for up, below in self.children.items() if up in self.acronyms]
        return {child: up for up, below in known for child in below if child != up}

    @functools.cached_property
    def depths(self) -> dict[int, int]:
        """The number of ancestors of each structure, with parents before their children."""
        waiting = [n for n in self.acronyms if n not in self.parents]
        depths = dict.fromkeys(waiting, 0)
        for parent in waiting:  # The list grows while it is read.
            below = [child for child in self.children.get(parent, ()) if child not in depths]
            depths |= dict.fromkeys(below, depths[parent] + 1)
            waiting += below
        return depths

    def ancestors_at(self, depth: int) -> dict[int, int]:
        """Return the ancestor at this depth of each structure that lies deeper."""
        found: dict[int, int] = {}
        for number, own in self.depths.items():
            if own > depth:
                found[number] = found.get(self.parents[number], self.parents[number])
        return found

    @functools.cached_property
    def _ids_by_name(self) -> list[dict[str, list[int]]]:
        """The ids by acronym, by acronym in lower case, and by the words of the full name."""
        tables: list[dict[str, list[int]]] = [{}, {}, {}]
        for number, acronym in self.acronyms.items():
            keys = acronym, acronym.casefold(), _words(self.full_names.get(number, ""))
            for table, key in zip(tables, keys, strict=True):
                table.setdefault(key, []).append(number)
        tables[2].pop("", None)
        return tables

    def ids_named(self, name: str) -> list[int]:
        """Return the ids of the structures with this acronym or, failing that, this full name."""
        # Atlases tell CM from cm, so another case counts only where it is not ambiguous.
        exact, any_case, in_full = self._ids_by_name
        return exact.get(name) or any_case.get(name.casefold()) or in_full.get(_words(name), [])

    def means_unassigned(self, label: int | str) -> bool:
        """Return whether a label such as "root (unassigned)" means a structure without its parts."""
        return str(label).lower().endswith(UNASSIGNED) and not self.ids_named(str(label))

    def id_of(self, label: int | str) -> int:
        """Return the id of a label, which is an id, an acronym or a full name."""
        if isinstance(label, int):
            return label
        if self.means_unassigned(label):
            name = label[: -len(UNASSIGNED)].strip()[:1000]
            return int(name) if re.fullmatch(r"\d{1,18}", name) else self.id_of(name)
        if not self.acronyms:
            raise ReadError(
                f'has the name "{label}", which needs domain.ontology; or give a number'
            )
        found = self.ids_named(label)
        if len(found) == 1:
            return found[0]
        if found:
            raise ReadError(f'has "{label}", which may be any of the ids {found}; give the id')
        names = [*self.acronyms.values(), *self.full_names.values()]
        close = difflib.get_close_matches(label, names, 1)
        hint = f'did you mean "{close[0]}"?' if close else "give one of its acronyms, or an id"
        raise ReadError(f'has "{label}", which is not in the ontology; {hint}')

    def family(self, label: int | str) -> set[int]:
        """Return the label's id and those of all its descendants, unless it `means_unassigned`."""
        if self.means_unassigned(label):
            return {self.id_of(label)}
        found, waiting = set(), [self.id_of(label)]
        while waiting:
            found.add(parent := waiting.pop())
            waiting += [child for child in self.children.get(parent, ()) if child not in found]
        return found

    def gaps(self, ids: list[int]) -> list[str]:
        """Return warnings about those of an image's labels that the root's name would not include."""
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


def _words(name: str) -> str:
    """Drop a name's case and commas, in which the editions of an atlas differ."""
    return " ".join(name.casefold().replace(",", " ").split())


def _listed(ids: list[int]) -> str:
    return ", ".join(map(str, ids[:20])) + f" and {len(ids) - 20:,} more" * (len(ids) > 20)


class _Structure(NamedTuple):
    """One structure as its file spells it."""

    place: int  # its line, or its number in a JSON file
    id: str
    parent: str
    acronym: str
    colour: str = ""  # six hexadecimal digits
    name: str = ""


def read_ontology(content: bytes) -> Ontology:
    """Read an ontology. A parent may be given by its id or its acronym."""
    check_values(content)
    nested = is_json(as_text(content))
    where, listed = ("structure", _from_json(content)) if nested else ("line", _from_table(content))
    if not 0 < len(listed) <= MOST_STRUCTURES:
        raise ReadError(f"lists {len(listed):,} structures; it needs 1 to {MOST_STRUCTURES:,}")
    ontology, by_id = Ontology(is_whole=True), dict[int, _Structure]()
    for one in listed:
        if (number := _whole(one.id)) is None:
            raise ReadError(
                f"has the id {one.id[:30]!r} in {where} {one.place}; write a plain whole number"
            )
        first = by_id.setdefault(number, one)
        if (first.parent, first.acronym) != (one.parent, one.acronym):
            raise ReadError(
                f"has the id {number} in {where}s {first.place} and {one.place}; keep one"
            )
        ontology.acronyms[number] = one.acronym
        if one.name:
            ontology.full_names[number] = one.name
        if colour := re.fullmatch("#?([0-9a-fA-F]{6})", one.colour):
            ontology.colours[number] = int(colour[1], 16)
    children, counts = defaultdict(list), Counter(ontology.acronyms.values())
    named = {name: number for number, name in ontology.acronyms.items() if counts[name] == 1}
    for number, (place, _, parent, *_) in by_id.items():
        if parent.lower() in _NO_PARENT:
            continue
        if (above := _whole(parent)) is None:
            try:
                above = named[parent] = named.get(parent) or ontology.id_of(parent)
            except ReadError:
                raise ReadError(
                    f"has the parent {parent[:30]!r} in {where} {place}; write its id, or nothing"
                ) from None
        children[above].append(number)
    ontology.children = dict(children)
    return ontology


def _whole(cell: str) -> int | None:
    """Return an id. pandas writes 997.0 in a column with a gap, but 1.000 may mean a thousand."""
    match = re.fullmatch(r"\+?(\d{1,18})(?:[.,]0{1,2})?", cell)
    return int(match[1]) if match else None


def _hexadecimal(rgb: list[Any]) -> str:
    parts = [_whole(str(part)) for part in rgb]
    return "".join("??" if part is None else f"{part:02x}" for part in parts)


def _from_json(content: bytes) -> list[_Structure]:
    """List the structures in Allen's JSON, which nests them, or BrainGlobe's, which gives paths."""
    top = parsed_json(content)
    top = top.get("msg", top) if isinstance(top, dict) else top
    waiting: list[tuple[Any, Any]] = [(item, None) for item in reversed(_as_list(top))]
    found: list[_Structure] = []
    while waiting and len(found) <= MOST_STRUCTURES:
        item, parent = waiting.pop()
        if not isinstance(item, dict) or not {"id", "acronym"} <= item.keys():
            raise ReadError(
                f"has no id and acronym in structure {len(found) + 1}; give Allen's structure "
                f"graph, or BrainGlobe's structures.json"
            )
        path = item.get("structure_id_path")
        path = _as_list(path.strip("/").split("/") if isinstance(path, str) else path)
        if parent is None:
            parent = item.get("parent_structure_id", path[-2] if path[1:] else None)
        colour = item.get("color_hex_triplet") or _hexadecimal(_as_list(item.get("rgb_triplet")))
        values = item["id"], parent, item["acronym"], colour, item.get("name") or ""
        cells = (str(value).strip() for value in values)
        found.append(_Structure(len(found) + 1, *cells))
        waiting += [(child, item["id"]) for child in reversed(_as_list(item.get("children")))]
    return found


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _from_table(content: bytes) -> list[_Structure]:
    """List a table's structures. Without a heading it has id, parent and acronym, or is ITK-SNAP's."""
    rows = list(TextTable(content, 4 * MOST_STRUCTURES))
    for at, heading in enumerate(rows[:50]):
        if columns := _columns(heading.cells):
            below = [row for row in rows[at + 1 :] if row.cells != heading.cells]
            return [_structure(row, columns, len(heading.cells)) for row in below]
    for names in (["id", "parent", "acronym"], _ITK_SNAP_HEADING):
        if rows and all(len(c) == len(names) and _whole(c[0]) is not None for _, c in rows):
            return [_structure(row, _columns(names), len(names)) for row in rows]
    raise ReadError("needs a first line that names the columns id, parent and acronym")


def _columns(heading: list[str]) -> dict[str, int]:
    """Return the column of each field, or nothing if this row is no heading."""
    names = [re.sub("[^a-z]", "", cell.lower()) for cell in heading]
    found = {
        key: names.index(name)
        for key, known in _COLUMN_NAMES.items()
        for name in reversed(known)
        if name in names
    }
    if {"r", "g", "b", "name"} <= set(names):  # A table of colours may lack parents and acronyms.
        colours = {letter: names.index(letter) for letter in "rgb"}
        found = {"parent": len(names), "acronym": names.index("name"), **colours, **found}
    return found if {"id", "parent", "acronym"} <= found.keys() else {}


def _structure(row: Row, columns: dict[str, int], width: int) -> _Structure:
    if len(row.cells) > width:
        raise ReadError(
            f"has more cells in line {row.line} than columns; quote a name that has a comma"
        )
    cells = {key: "".join(row.cells[at : at + 1]) for key, at in columns.items()}
    colour = cells.get("colour") or _hexadecimal([cells.get(letter) for letter in "rgb"])
    name = cells.get("name", "")
    return _Structure(row.line, cells["id"], cells["parent"], cells["acronym"], colour, name)
