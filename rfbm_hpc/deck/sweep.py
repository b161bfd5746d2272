"""Expands [[case]] and [sweep] into named variants of the deck."""

import functools
import hashlib
import itertools
import math
import re
from collections import Counter
from typing import Any, NamedTuple

from rfbm_hpc.deck.sweep_overrides import (
    KeyPath,
    Tables,
    leaves,
    merged,
    spelt,
    spelt_path,
    without,
)
from rfbm_hpc.deck.text import key_path, nested
from rfbm_hpc.errors import InputError
from rfbm_hpc.schema import spelling

MOST_CASES = 10_000
_DIGITS = 14  # of a name, which then shows 1.2 for the 1.2000000000000002 of a computed sweep
_UNNAMED_KEYS = {"walltime", "checkpoint_every", "fit_range"}  # editing them renames nothing


class Variant(NamedTuple):
    name: str | None  # None for a deck without cases
    values: dict[str, Any]  # what its case and the sweep set, by dotted key
    tables: Tables
    long_name: str | None = None  # with every digit of its numbers, as release 1 named its file


def variants(deck: Tables, settings: list[Tables]) -> list[Variant]:
    """Listed cases vary slowest, and the last key of the sweep fastest."""
    special = {
        spelling(key): value for key, value in deck.items() if spelling(key) in ("case", "sweep")
    }
    base = spelt({key: value for key, value in deck.items() if spelling(key) not in special})
    settings = [spelt(setting) for setting in settings]
    listed, swept = special.get("case", [{}]), _swept(special.get("sweep", {}), settings)
    if not isinstance(listed, list) or not listed or not all(isinstance(c, dict) for c in listed):
        raise InputError("case: write each case as [[case]], with two brackets")
    total = len(listed) * math.prod(map(len, swept.values()))
    if total > MOST_CASES:
        raise InputError(
            f"sweep: the deck has more than {MOST_CASES:,} cases; shorten its lists, or split it"
        )
    found = []
    for case in listed:
        name, own, tables = _apply_case(base, spelt(_undotted(case)))
        for combination in itertools.product(*swept.values()):
            point = dict(zip(swept, combination, strict=True))
            override = spelt(
                functools.reduce(_beside, (nested(*item) for item in point.items()), {})
            )
            values = {**own, **point}
            label, long_label = (
                ",".join(filter(None, [name, _label(point if name else values, digits)])) or "base"
                for digits in (_DIGITS, 17)
            )
            found.append(
                Variant(
                    label if swept or "case" in special else None,
                    {".".join(path): value for path, value in values.items()},
                    functools.reduce(merged, [override, *settings], tables),
                    long_label,
                )
            )
            if ("run", "output") in values:
                raise InputError("run.output: is the folder of all cases, so a case cannot set it")
    if len({variant.name for variant in found}) < len(found):
        found = [variant._replace(name=variant.long_name) for variant in found]
    for repeated, count in Counter(file_stem(variant.name or "") for variant in found).items():
        if count > 1:
            raise InputError(
                f"case: {count} cases are called {repeated}; remove one, or give each a name"
            )
    return found


def _beside(first: Tables, second: Tables) -> Tables:
    """The keys of both, with none dropped: alternatives in one override are an error."""
    shared = [
        key for key in second if isinstance(first.get(key), dict) and isinstance(second[key], dict)
    ]
    return {**first, **second, **{key: _beside(first[key], second[key]) for key in shared}}


def _undotted(table: Tables) -> Tables:
    """People quote dotted keys in a case, as they do in a sweep."""
    return functools.reduce(
        _beside, (nested(key_path(key) or (key,), v) for key, v in table.items()), {}
    )


def _swept(sweep: Any, settings: list[Tables]) -> dict[KeyPath, list[Any]]:
    if not isinstance(sweep, dict):
        raise InputError('sweep: must be a table, such as [sweep] "noise.alpha" = [0.8, 1.6]')
    swept = dict(leaves(spelt(_undotted(sweep))))
    for path, values in swept.items():
        if not isinstance(values, list | tuple) or not values:
            raise InputError(
                f"sweep.{'.'.join(path)}: must be a list of values, such as [0.8, 1.6]"
            )
    for setting in settings:  # or every case would be the same run under a misleading name
        swept.update((path, [value]) for path, value in leaves(setting) if path in swept)
    return swept


def _apply_case(base: Tables, case: Tables) -> tuple[str | None, dict[KeyPath, Any], Tables]:
    name, unset = case.pop("name", None), case.pop("unset", [])
    if name is not None and (not isinstance(name, str) or not name.strip() or name.isdigit()):
        raise InputError(
            f"case.name = {name!r}: must be a text, and not only digits, which --case takes for a number"
        )
    values: dict[KeyPath, Any] = {}
    for dotted in unset if isinstance(unset, list) else [unset]:
        path = spelt_path(key_path(str(dotted)))
        try:
            base = without(base, path)
        except KeyError:
            raise InputError(f"case.unset: the deck has no {dotted} to remove") from None
        values[path] = None
    return name, {**values, **dict(leaves(case))}, merged(base, case)


def _label(values: dict[KeyPath, Any], digits: int) -> str:
    return ",".join(
        f"{'.'.join(path[1:] or path)}={written(value, digits)}"
        for path, value in values.items()
        if path[-1] not in _UNNAMED_KEYS
    )


def written(value: Any, digits: int = _DIGITS) -> str:
    """As in a case's name."""
    if isinstance(value, float):
        value = float(f"{value:.{digits}g}")
    if isinstance(value, dict):
        return "+".join(f"{key}={written(item, digits)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "_".join(written(item, digits) for item in value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return (
        "unset" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def file_stem(name: str) -> str:
    """A name that is safe as a file's. Where it had to change, a hash keeps it unique."""
    safe = re.sub(r"[^\w .,=+^%@()-]|^[-. ]", "_", name).encode()[:160].decode(errors="ignore")
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"
