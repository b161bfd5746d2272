"""An atlas's tree of structures."""

import difflib
from dataclasses import dataclass, field

from rfbm_hpc.readers.image import MaskError


@dataclass
class Ontology:
    acronyms: dict[int, str] = field(default_factory=dict)
    children: dict[int, list[int]] = field(default_factory=dict)
    is_whole: bool = False  # it is a file's, and so should know every label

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
