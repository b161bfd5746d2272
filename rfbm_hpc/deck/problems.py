"""Validates tables, and collects all that is wrong with them as lines for the user."""

import contextlib
import difflib
import json
import typing
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from pydantic import ValidationError

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.schema import Table, spelling

SomeTable = TypeVar("SomeTable", bound=Table)
_ABSENT = object()


def shown(value: Any) -> str:
    """Return a deck's value as a short text for a message."""
    try:
        text = (
            json.dumps(value, ensure_ascii=False, default=str)
            .replace("NaN", "nan")
            .replace("Infinity", "inf")
        )
    except (ValueError, TypeError, RecursionError):
        text = "..."
    return text if len(text) <= 60 else text[:57] + "..."


def nearest_of(word: str, known: Iterable[str]) -> str:
    """Return a hint for a mistyped word: the closest of the known ones, and the list of them."""
    known = list(known)
    close = difflib.get_close_matches(word[:100], known, n=1, cutoff=0.5)
    listing = f"allowed: {', '.join(known)}"
    return f"did you mean {close[0]}? ({listing})" if close else listing


class Problems:
    """Collects the mistakes in a deck's tables as `lines`, so that all are reported at once."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self._tables = tables
        self.lines: list[str] = []

    def add(self, path: tuple[str, ...], message: str) -> None:
        """Note what is wrong with the key at this path, and show its value."""
        value: Any = self._tables
        for key in path:
            value = value.get(key, _ABSENT) if isinstance(value, dict) else _ABSENT
        key = "noise.K" if path == ("noise", "k") else ".".join(path)[:200]
        plain = value is _ABSENT or isinstance(value, dict)
        self.lines.append(f"{key}: {message}" if plain else f"{key} = {shown(value)}: {message}")

    @contextlib.contextmanager
    def within(self, *path: str) -> Iterator[None]:
        """Note any BadKeyError that the block raises about the table at this path, and go on."""
        try:
            yield
        except BadKeyError as error:
            self.add((*path, *error.key.split(".")), error.message)

    def chosen(
        self, classes: dict[str, type[SomeTable]], selector: str, table: Any, *path: str
    ) -> SomeTable | None:
        """Validate a table with the class that its key `selector` names, such as `shape` or `kind`."""
        if not self.is_table(table, *path):
            return None
        word = spelling(str(table.get(selector, "")))
        if word in classes:
            return self.valid(classes[word], {**table, selector: word}, *path)
        self.add(
            (*path, selector),
            f"{'is unknown' if word else 'is missing'}; {nearest_of(word, classes)}",
        )
        if not word:
            known = dict.fromkeys(key for model in classes.values() for key in model.deck_keys())
            self.known(table, known, *path)
        return None

    def valid(self, model: type[SomeTable], table: Any, *path: str) -> SomeTable | None:
        """Return the table as an instance of `model`, or note its mistakes and return None."""
        if not self.is_table(table, *path):
            return None
        try:
            return model.model_validate(self._pruned(model, table, path))
        except ValidationError as failure:
            for error in failure.errors():
                where = (*path, *(key for key in error["loc"] if isinstance(key, str)))
                cause = error.get("ctx", {}).get("error")
                if isinstance(cause, BadKeyError):
                    self.add((*where, cause.key), cause.message)
                else:
                    plain = {
                        "missing": "is missing",
                        "model_type": "must be a table, as in {key = value}",
                    }
                    self.add(where, plain.get(error["type"]) or str(cause or error["msg"]))
            return None

    def is_table(self, table: Any, *path: str) -> bool:
        if not isinstance(table, dict):
            self.add(path, f"must be a table; write [{'.'.join(path)}] and its keys below it")
        return isinstance(table, dict)

    def known(self, table: dict[str, Any], keys: Iterable[str], *path: str) -> dict[str, Any]:
        """Return the table without its unknown keys, which are noted as mistakes."""
        for key in table:
            if key not in keys:
                self.add((*path, key), f"is not a known key; {nearest_of(key, keys)}")
        return {key: value for key, value in table.items() if key in keys}

    def _pruned(
        self, model: type[Table], table: dict[str, Any], path: tuple[str, ...]
    ) -> dict[str, Any]:
        """Return the table and those within it without their unknown keys, which are noted."""
        keys = model.deck_keys()
        if model.named_tables:
            named = (key for key, value in table.items() if isinstance(value, dict))
            keys |= {key: model.named_tables | None for key in named if key not in keys}
        table = self.known(table, keys, *path)
        for key, value in table.items():
            for inner in typing.get_args(keys[key]):
                if isinstance(value, dict) and isinstance(inner, type) and issubclass(inner, Table):
                    table[key] = self._pruned(inner, value, (*path, key))
        return table
