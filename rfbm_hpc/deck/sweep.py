"""Expands a deck's [[case]] and [sweep] into the tables of each case, and applies overrides.

Overrides merge key by key, in the order deck, case, sweep, --set. No function here changes
the deck's tables.
"""

import functools
import hashlib
import itertools
import math
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.measures import KINDS
from rfbm_hpc.schema import spelling

Tables = dict[str, Any]
KeyPath = tuple[str, ...]

# Setting a key of one group drops the inherited keys of the groups beside it.
_ALTERNATIVES = {
    "noise": [[{"alpha"}, {"hurst"}, {"gamma"}], [{"sigma"}, {"k"}]],
    "domain": [[{"centers"}, {"count", "seed"}]],
    "start": [
        [{"position"}, {"positions", "order"}, {"uniform"}, {"region"}, {"box"}],
        [{"spread"}, {"uniform"}, {"region"}, {"box"}],
    ],
    "measure": [
        [{"window"}, {"times", "average"}],
        [{"edges"}, {"bins", "range", "spacing"}],
        [{"half_angle"}, {"width"}],
    ],
}


def canonical_path(path: KeyPath) -> KeyPath:
    """Return a key's parts in their canonical spelling. A measurement's name keeps its own."""
    named = bool(path) and spelling(path[0]) == "measure"
    return tuple(key if named and depth == 1 else spelling(key) for depth, key in enumerate(path))


def canonical(tables: Tables, above: KeyPath = ()) -> Tables:
    """Return nested tables with every key in its canonical spelling."""
    if len(above) > 8:
        raise InputError(f"{'.'.join(above)}: tables are nested too deeply")
    result = {}
    for key, value in tables.items():
        path = canonical_path((*above, str(key)))
        if path[-1] in result:
            raise InputError(f"{'.'.join(path)} is given twice, in different spellings; keep one")
        result[path[-1]] = canonical(value, path) if isinstance(value, dict) else value
    return result


def leaves(tables: Tables, above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the path and the value of every key in nested tables."""
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from leaves(value, (*above, key))
        else:
            yield (*above, key), value


def merged(base: Tables, override: Tables, above: KeyPath = ()) -> Tables:
    """Return `base` with the override applied, and without the keys that no longer apply."""
    result = {key: base[key] for key in _still_applying(base, override, above)}
    for key, value in override.items():
        inherited = result.get(key)
        if isinstance(value, dict) and isinstance(inherited, dict):
            value = merged(inherited, value, (*above, key))
        elif (*above, key) == ("wall", "patch") and isinstance(inherited, list):
            value = _patches(inherited, value)
        result[key] = value
    return result


def _patches(inherited: list[Any], override: Any) -> Any:
    """Apply an override to the list of patches.

    A plain key changes every patch, and a table changes the patch of that name. A whole patch,
    or a list of them, replaces them all.
    """
    if not isinstance(override, dict) or "name" in override:
        return override
    inherited = [canonical(patch) if isinstance(patch, dict) else patch for patch in inherited]
    names = {_word(patch, "name") for patch in inherited}
    own = {
        key: value for key, value in override.items() if key in names and isinstance(value, dict)
    }
    for_all = {key: value for key, value in override.items() if key not in own}
    return [
        {**patch, **for_all, **own.get(_word(patch, "name") or "", {})}
        if isinstance(patch, dict)
        else patch
        for patch in inherited
    ]


def without(tables: Tables, path: KeyPath) -> Tables:
    """Return the tables without this key, or raise KeyError if they lack it."""
    if not path or not isinstance(tables, dict) or path[0] not in tables:
        raise KeyError(path)
    if len(path) == 1:
        return {key: value for key, value in tables.items() if key != path[0]}
    return {**tables, path[0]: without(tables[path[0]], path[1:])}


def _word(table: Any, key: str) -> str | None:
    value = table.get(key) if isinstance(table, dict) else None
    return spelling(value) if isinstance(value, str) else None


def _still_applying(base: Tables, override: Tables, above: KeyPath) -> list[str]:
    """Return the keys of `base` that still apply after an override.

    Another shape, kind or rule drops the keys of the old one, and `hurst` drops `alpha`, for example.
    """
    dropped: set[str] = set()
    if not above:
        dropped = {"wall"} if _word(override.get("domain"), "shape") == "free" else set()
    elif above != ("measure",):
        for groups in _ALTERNATIVES.get(above[0], []):
            if any(group & override.keys() for group in groups):
                dropped.update(*(group for group in groups if not group & override.keys()))
        for selector, classes in (("shape", SHAPES), ("kind", KINDS)):
            chosen = _word(override, selector)
            if chosen and chosen in classes and chosen != _word(base, selector):
                dropped |= base.keys() - classes[chosen].deck_keys().keys()
        if rule := _word(override, "rule"):
            dropped |= {"test"} if rule == "soft" else {"amplitude", "decay"}
            dropped |= set() if rule == "absorbing" else {"probability", "otherwise"}
        if _word(override, "form") == "exponential":
            dropped.add("exponent")
    return [key for key in base if key not in dropped]


MOST_CASES = 10_000
_DIGITS = 14  # of a name, which then shows 1.2 for the 1.2000000000000002 of a computed sweep
_UNNAMED_KEYS = {"walltime", "checkpoint_every", "fit_range"}  # editing them renames nothing


class Variant(NamedTuple):
    """The name and the tables of one case, before they are validated."""

    name: str | None  # None for a deck without cases
    values: dict[str, Any]  # what its case and the sweep set, by dotted key
    tables: Tables
    long_name: str | None = None  # with every digit of its numbers, for when short names collide


def variants(deck: Tables, settings: list[Tables]) -> list[Variant]:
    """Return the cases of a deck. Listed cases vary slowest, and the last key of the sweep fastest."""
    base, special = _split(deck)
    settings, swept = _with_settings(_swept(special.get("sweep", {})), settings)
    listed = special.get("case", [{}])
    if not isinstance(listed, list) or not listed or not all(isinstance(c, dict) for c in listed):
        raise InputError("case: write each case as [[case]], with two brackets")
    total = len(listed) * math.prod(map(len, swept.values()))
    if total > MOST_CASES:
        raise InputError(
            f"sweep: the deck has more than {MOST_CASES:,} cases; shorten its lists, or split it"
        )
    found = []
    for case in listed:
        name, own, tables = _apply_case(base, canonical(_undotted(case)))
        for combination in itertools.product(*swept.values()):
            point = dict(zip(swept, combination, strict=True))
            override = canonical(
                functools.reduce(_combined, (nested(*item) for item in point.items()), {})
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
                    _overridden(merged(tables, override), settings, point),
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


def _combined(first: Tables, second: Tables) -> Tables:
    """Join two tables, and keep every key of both.

    `merged` would let `hurst` replace `alpha`. Here both stay, so that the deck is refused for that.
    """
    shared = [
        key for key in second if isinstance(first.get(key), dict) and isinstance(second[key], dict)
    ]
    return {**first, **second, **{key: _combined(first[key], second[key]) for key in shared}}


def _undotted(table: Tables) -> Tables:
    """Expand quoted dotted keys, which people write in a case as they do in a sweep."""
    return functools.reduce(
        _combined, (nested(key_path(key) or (key,), v) for key, v in table.items()), {}
    )


def _swept(sweep: Any) -> dict[KeyPath, list[Any]]:
    if not isinstance(sweep, dict):
        raise InputError('sweep: must be a table, such as [sweep] "noise.alpha" = [0.8, 1.6]')
    swept = dict(leaves(canonical(_undotted(sweep))))
    for path, values in swept.items():
        if not isinstance(values, list | tuple) or not values:
            raise InputError(
                f"sweep.{'.'.join(path)}: must be a list of values, such as [0.8, 1.6]"
            )
    return swept


def _split(deck: Tables) -> tuple[Tables, Tables]:
    """Return the deck's ordinary tables, and apart from them its [sweep] and [[case]]."""
    special = {spelling(k): value for k, value in deck.items() if spelling(k) in ("case", "sweep")}
    return canonical({k: value for k, value in deck.items() if spelling(k) not in special}), special


def _with_settings(
    swept: dict[KeyPath, list[Any]], settings: list[Tables]
) -> tuple[list[Tables], dict[KeyPath, list[Any]]]:
    """Return the settings of ordinary keys, and the sweep as all the settings leave it."""
    ordinary, set_sweep = [], dict[KeyPath, list[Any]]()
    for tables, special in map(_split, settings):
        if "case" in special:
            raise InputError(
                "--set case: the list of cases cannot be overridden; choose one with --case and "
                "set its keys, as in --set noise.alpha=0.8"
            )
        if "sweep" in special:
            if not (lists := _swept(special["sweep"])):
                raise InputError("--set sweep: name a key, as in sweep.noise.alpha=[0.8,1.6]")
            set_sweep |= lists
        ordinary.append(tables)
    swept = swept | set_sweep
    for path, value in (leaf for tables in ordinary for leaf in leaves(tables)):
        if path in set_sweep:
            raise InputError(f"--set {'.'.join(path)}: another --set sweeps this key; keep one")
        if path in swept:  # otherwise every case would be the same run under a misleading name
            swept[path] = [value]
    return ordinary, swept


def _overridden(tables: Tables, settings: list[Tables], point: dict[KeyPath, Any]) -> Tables:
    """Apply the settings to one case of a sweep, unless they would drop a key that is swept."""
    result = functools.reduce(merged, settings, tables)
    if settings and (lost := dict(leaves(tables)).keys() - dict(leaves(result)).keys()):
        for key in (".".join(path) for path in point if path in lost):
            raise InputError(
                f"--set leaves no place for {key}, which the deck sweeps, so its cases would be "
                f"alike; set that key, or edit the sweep"
            )
    return result


def _apply_case(base: Tables, case: Tables) -> tuple[str | None, dict[KeyPath, Any], Tables]:
    """Return the name of a [[case]], the values that it sets, and the deck's tables with them."""
    name, unset = case.pop("name", None), case.pop("unset", [])
    if name is not None and (not isinstance(name, str) or not name.strip() or name.isdigit()):
        raise InputError(
            f"case.name = {name!r}: must be a text, and not only digits, which --case takes for a number"
        )
    values: dict[KeyPath, Any] = {}
    for dotted in unset if isinstance(unset, list) else [unset]:
        path = canonical_path(key_path(str(dotted)))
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
    """Return a value as it appears in the name of a case."""
    if isinstance(value, float):
        value = float(f"{value:.{digits}g}")
    if isinstance(value, dict):
        return "+".join(f"{key}={written(item, digits)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "_".join(written(item, digits) for item in value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, bool):
        return str(value).lower()
    return "unset" if value is None else str(value)


def file_stem(name: str) -> str:
    """Return a case's name as a safe file name. If it had to change, a hash keeps it unique."""
    safe = re.sub(r"[^\w .,=+^%@()-]|^[-. ]", "_", name).encode()[:160].decode(errors="ignore")
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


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
