"""How cases, sweeps and --set change a deck's tables. Nothing here changes its arguments."""

from collections.abc import Iterator
from typing import Any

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
        [{"position"}, {"positions"}, {"uniform"}, {"region"}, {"box"}],
        [{"spread"}, {"uniform"}, {"region"}, {"box"}],
    ],
    "measure": [
        [{"window"}, {"times", "average"}],
        [{"edges"}, {"bins", "range", "spacing"}],
        [{"half_angle"}, {"width"}],
    ],
}


def spelt_path(path: KeyPath) -> KeyPath:
    """Keys in their canonical spelling. The name of a measurement keeps its own."""
    named = bool(path) and spelling(path[0]) == "measure"
    return tuple(key if named and depth == 1 else spelling(key) for depth, key in enumerate(path))


def spelt(tables: Tables, above: KeyPath = ()) -> Tables:
    if len(above) > 8:
        raise InputError(f"{'.'.join(above)}: tables are nested too deeply")
    result = {}
    for key, value in tables.items():
        path = spelt_path((*above, str(key)))
        if path[-1] in result:
            raise InputError(f"{'.'.join(path)} is given twice, in different spellings; keep one")
        result[path[-1]] = spelt(value, path) if isinstance(value, dict) else value
    return result


def leaves(tables: Tables, above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    for key, value in tables.items():
        if isinstance(value, dict):
            yield from leaves(value, (*above, key))
        else:
            yield (*above, key), value


def merged(base: Tables, override: Tables, above: KeyPath = ()) -> Tables:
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
    """A key changes every patch, and a table the one of its name. A patch or a list replaces them."""
    if not isinstance(override, dict) or "name" in override:
        return override
    inherited = [spelt(patch) if isinstance(patch, dict) else patch for patch in inherited]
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
    """Raises KeyError if there is no such key."""
    if not path or not isinstance(tables, dict) or path[0] not in tables:
        raise KeyError(path)
    if len(path) == 1:
        return {key: value for key, value in tables.items() if key != path[0]}
    return {**tables, path[0]: without(tables[path[0]], path[1:])}


def _word(table: Any, key: str) -> str | None:
    value = table.get(key) if isinstance(table, dict) else None
    return spelling(value) if isinstance(value, str) else None


def _still_applying(base: Tables, override: Tables, above: KeyPath) -> list[str]:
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
        if _word(override, "form") == "exponential":
            dropped.add("exponent")
    return [key for key in base if key not in dropped]
