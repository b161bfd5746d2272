"""Describes the keys of a deck, as text for people and as a JSON Schema for editors.

Both come from the table classes. A key's default and type are those of its field, and its meaning
is the string on the line after the field. Those strings are parsed from the source only here, so
a run does not pay for them.
"""

import ast
import functools
import inspect
import itertools
import json
import re
import sys
import textwrap
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic.fields import FieldInfo

from rfbm_hpc.deck.exponent import ExponentTable
from rfbm_hpc.deck.problems import nearest_of
from rfbm_hpc.deck.sizing import RunKeys
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.measures import KINDS
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import MODELS
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Parser, Table, spelling
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable

JsonSchema = dict[str, Any]
ANY_NAME = "NAME"  # stands for a name that the user chooses, as in [measure.NAME]
_CAPITALS = {"k": "K"}  # keys that the manual writes as physicists do


@dataclass(frozen=True)
class Key:
    """A key of a deck, or a table of keys.

    Attributes
    ----------
    name, meaning : str
        What the deck calls it, and its description for users.
    default : str
        A phrase such as "required" or "default 32", or nothing if the meaning says it.
    accepts : dict or None
        The JSON Schema of its values other than tables, or None if it must be a table.
    keys : tuple of Key
        The keys that it holds if it is a table.
    repeats : bool
        Whether it is a list of tables, written with double brackets.
    only_for : tuple of str
        The shapes or kinds that have this key, or nothing if all do.
    """

    name: str
    meaning: str
    default: str = ""
    accepts: JsonSchema | None = None
    keys: tuple["Key", ...] = ()
    repeats: bool = False
    only_for: tuple[str, ...] = ()


def deck_tables() -> tuple[Key, ...]:
    """Return the tables of a deck with all their keys, apart from [[case]] and [sweep]."""
    measure = Key(ANY_NAME, "", keys=_keys_of_each(KINDS, "kind"))
    return (
        Key("run", "How much is simulated, and where it is written.", keys=_keys_of(RunKeys)),
        Key("noise", "The random steps.", keys=_keys_of(NoiseTable)),
        Key("domain", "The region that particles walk in.", keys=_keys_of_each(SHAPES, "shape")),
        Key("wall", "What happens to a step that ends outside.", keys=_keys_of(WallTable)),
        Key("force", "Forces, which add up.", keys=_keys_of(ForceTable)),
        Key("start", "Where the particles begin.", keys=_keys_of(StartTable)),
        Key("adaptive", "Selects the adaptive walk, even if empty.", keys=_keys_of(AdaptiveTable)),
        *(Key(name, model.summary, keys=_keys_of(model)) for name, model in MODELS.items()),
        Key("interaction", "Makes walkers avoid their trails.", keys=_keys_of(InteractionTable)),
        Key(
            "exponent", "Selects the exponent solver, even if empty.", keys=_keys_of(ExponentTable)
        ),
        Key("measure", "Each measurement is a table with a name of your choice.", keys=(measure,)),
    )


def _keys_of(table: type[Table]) -> tuple[Key, ...]:
    keys = [
        _key(info.alias or name, info, _meaning(table, name))
        for name, info in table.model_fields.items()
    ]
    if table.named_tables:
        keys.append(Key(ANY_NAME, "", keys=_keys_of(table.named_tables)))
    return tuple(keys)


def _keys_of_each(classes: Mapping[str, type[Table]], selector: str) -> tuple[Key, ...]:
    """Join the keys of a table whose class is chosen by its key `selector`.

    A key that several classes describe alike appears once. Keys with the same owners are adjacent.
    """
    found: dict[tuple[str, str, str], Key] = {}
    for owner, table in classes.items():
        for key in _keys_of(table):
            same = (key.name, key.meaning, key.default)
            first = found.get(same, key)
            found[same] = replace(first, only_for=(*first.only_for, owner))
    groups: dict[tuple[str, ...], list[Key]] = {(): []}
    for key in found.values():
        if key.name == selector:
            key = replace(key, accepts={"enum": list(classes)}, default="")
        owners = () if len(key.only_for) == len(classes) else key.only_for
        groups.setdefault(owners, []).append(replace(key, only_for=owners))
    return tuple(itertools.chain(*groups.values()))


def _key(name: str, info: FieldInfo, meaning: str) -> Key:
    default = "required" if info.is_required() else ""
    if not default and info.default not in (None, ()):
        single = isinstance(info.default, tuple) and len(info.default) == 1
        written = json.dumps(info.default[0] if single else info.default)
        default = f"default `{written.removesuffix('.0')}`"
    key = Key(_CAPITALS.get(name, name), meaning, default)
    values = []
    for option in _alternatives(info.rebuild_annotation()):
        repeats = typing.get_origin(option) is tuple
        inner = typing.get_args(option)[0] if repeats else option
        if isinstance(inner, type) and issubclass(inner, Table):
            key = replace(key, keys=_keys_of(inner), repeats=repeats)
        else:
            values.append(_accepted(option))
    return replace(key, accepts=_any_of(values)) if values else key


def _meaning(table: type[Table], field: str) -> str:
    """Return the docstring of a field, from the nearest class that gives it one."""
    described = (_docstrings(base) for base in table.__mro__ if issubclass(base, Table))
    return next((docstrings[field] for docstrings in described if field in docstrings), "")


@functools.cache
def _docstrings(table: type[Table]) -> dict[str, str]:
    """Return the string after each field of this class itself, by the field's name."""
    module = ast.parse(inspect.getsource(sys.modules[table.__module__]))
    classes = (node for node in module.body if isinstance(node, ast.ClassDef))
    (body,) = (node.body for node in classes if node.name == table.__name__)
    found = {}
    for pair in itertools.pairwise(body):
        match pair:
            case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                found[name] = " ".join(text.split())
    return found


def _alternatives(annotation: Any) -> list[Any]:
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    options = typing.get_args(annotation) if is_union else [annotation]
    return [option for option in options if option is not types.NoneType]


def _accepted(annotation: Any) -> JsonSchema:
    """Return the JSON Schema of what a user may type for a field of this type."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        parsers = (item.accepts for item in arguments[1:] if isinstance(item, Parser))
        return next(parsers, None) or _accepted(arguments[0])
    if origin is tuple:  # a single item counts as a list of one
        item = _accepted(arguments[0])
        return _any_of([item, {"type": "array", "items": item}])
    if origin is dict:
        return {"type": "object", "additionalProperties": _accepted(arguments[1])}
    if origin in (typing.Union, types.UnionType):
        return _any_of([_accepted(option) for option in _alternatives(annotation)])
    # An axis may be typed as "x", and a formula or a label as a number.
    plain = {
        int: ["integer", "string"],
        float: "number",
        str: ["string", "number"],
        bool: "boolean",
    }
    return {"type": plain[annotation]}


def _any_of(schemas: list[JsonSchema]) -> JsonSchema:
    return schemas[0] if len(schemas) == 1 else {"anyOf": schemas}


def describe(path: str = "") -> str:
    """Return the reference of keys as Markdown.

    Parameters
    ----------
    path : str
        Nothing for all tables; or a table, which may be narrowed to one key, shape or kind, as in
        "noise", "noise.alpha", "domain.mask" or "measure.grid".
    """
    tables = deck_tables()
    if path:
        return "\n\n".join(_section(*_narrowed(tables, spelling(path).strip("[]").split("."))))
    heading = (
        "# Keys\n\n"
        "This page is the output of `rfbm-hpc keys`. [Decks](decks.md) explains how values, cases\n"
        "and sweeps are written."
    )
    return "\n\n".join([heading, *itertools.chain(*map(_section, tables))])


def _narrowed(keys: tuple[Key, ...], path: list[str]) -> list[Key]:
    """Return the keys that a dotted path names, each with only what the rest of the path names."""
    if not path:
        return list(keys)
    if len(keys) == 1 and keys[0].name == ANY_NAME:
        inner = _narrowed(keys[0].keys, path[1:] if path[0] == ANY_NAME.lower() else path)
        return [replace(keys[0], keys=tuple(inner))]
    if any(path[0] in key.only_for for key in keys):
        owned = (key for key in keys if not key.only_for or path[0] in key.only_for)
        return _narrowed(tuple(replace(key, only_for=()) for key in owned), path[1:])
    if named := [key for key in keys if spelling(key.name) == path[0]]:
        return [replace(key, keys=tuple(_narrowed(key.keys, path[1:]))) for key in named]
    known = dict.fromkeys(word for key in keys for word in (key.name, *key.only_for))
    advice = nearest_of(path[0], known) if known else "the key before it is not a table"
    raise InputError(f"{path[0]} is not a known table or key; {advice}")


def _section(table: Key) -> Iterator[str]:
    name, keys = table.name, table.keys
    if keys[0].name == ANY_NAME:
        name, keys = f"{name}.{ANY_NAME}", keys[0].keys
    yield f"## `[{name}]`"
    yield table.meaning
    for owners, group in itertools.groupby(keys, lambda key: key.only_for):
        if owners:
            yield _wrapped(f"For {', '.join(f'`{owner}`' for owner in owners)}:")
        yield "\n".join(line for key in group for line in _entries(key))


def _entries(key: Key, indent: str = "") -> Iterator[str]:
    if key.name == ANY_NAME:
        names = ", ".join(f"`{inner.name}`" for inner in key.keys)
        yield _wrapped(f"`{ANY_NAME}`: A table for one wall, with its own {names}.", f"{indent}- ")
        return
    default = f" ({key.default})" if key.default else ""
    yield _wrapped(f"`{key.name}`{default}: {key.meaning}", f"{indent}- ")
    for inner in key.keys:
        yield from _entries(inner, f"{indent}  ")


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        bullet + text, 100, subsequent_indent=" " * len(bullet), break_on_hyphens=False
    )


def json_schema() -> JsonSchema:
    """Return a JSON Schema of a deck, which knows the keys and the forms of their values.

    It requires no key, because a case or a sweep may supply any of them. Whether the keys suit each
    other is left to `rfbm-hpc check`.
    """
    tables = deck_tables()
    schema, case = _table_schema(tables), _table_schema(tables, within="case")
    case["properties"] |= {
        "name": {"description": "The name of the case and of its result.", "type": "string"},
        "unset": {"description": "Dotted keys to remove.", **_accepted(tuple[str, ...])},
    }
    schema["properties"] |= {
        "case": {"description": "Each case overrides keys.", "type": "array", "items": case},
        "sweep": {
            "description": "Lists of values by dotted key. Every combination is a case.",
            **_table_schema(tables, within="sweep"),
        },
    }
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": "rfbm_hpc", **schema}


def _table_schema(keys: tuple[Key, ...], within: str = "") -> JsonSchema:
    """Return the schema of a table. Within a case or sweep, inner keys may be quoted with dots."""
    by_path: dict[str, list[JsonSchema]] = {}
    for path, key in _paths(keys, within) if within else ((key.name, key) for key in keys):
        schemas = by_path.setdefault(path, [])
        if (schema := _key_schema(key, within)) not in schemas:
            schemas.append(schema)
    table: JsonSchema = {"type": "object", "additionalProperties": False, "properties": {}}
    for path, schemas in by_path.items():
        if ANY_NAME not in path:
            for spelt in (path, path.lower()):
                table["properties"][spelt] = _any_of(schemas)
            continue
        before, after = path.split(ANY_NAME)
        taken = (other for other in by_path if ANY_NAME not in other and other.startswith(before))
        not_taken = "".join(f"(?!{re.escape(other)}$)" for other in taken)
        pattern = f"^{not_taken}{re.escape(before)}[^.]+{re.escape(after)}$"
        table.setdefault("patternProperties", {})[pattern] = _any_of(schemas)
    return table


def _key_schema(key: Key, within: str) -> JsonSchema:
    options = [] if key.accepts is None else [key.accepts]
    if key.repeats:
        options.append({"type": "array", "items": _table_schema(key.keys)})
    if within == "sweep":
        whole = _key_schema(key, within="") if key.keys else _any_of(options)
        options = [{"type": "array", "items": whole}]
    if key.keys:
        options.append(_table_schema(_inner_keys(key, within), within))
    description = " ".join(filter(None, [key.meaning, key.default and f"({key.default})"]))
    return {"description": description, **_any_of(options)}


def _paths(keys: tuple[Key, ...], within: str) -> Iterator[tuple[str, Key]]:
    for key in keys:
        yield key.name, key
        for path, inner in _paths(_inner_keys(key, within), within):
            yield f"{key.name}.{path}", inner


def _inner_keys(key: Key, within: str) -> tuple[Key, ...]:
    """Return a table's keys. A case or a sweep may also name one of a list, as in wall.patch.pore."""
    return (*key.keys, Key(ANY_NAME, "", keys=key.keys)) if key.repeats and within else key.keys
