"""The cases of a sweep: their order, the names of their keys, and one dataset of them all."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rfbm_hpc.deck.sweep import leaves, written
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.result import load_measure
from rfbm_hpc.store.stored import Stored, opened

if TYPE_CHECKING:
    import xarray

Values = Mapping[str, Any]  # by dotted key
_NAMED_DIMENSIONS = ("label", "wall")  # Cases are matched along these by name, and not by number.
# These keys change no number in a result.
_LOGISTICS = ("run.output", "run.walltime", "run.checkpoint_every")


def swept_values(stored: Stored) -> dict[str, Any]:
    """Return what a result's case and sweep set. A count such as "2^20" is given as a number."""
    resolved = _settings(stored)
    return {key: resolved.get(key, value) for key, value in stored.identity["values"].items()}


def case_name(stored: Stored) -> str:
    """Return the name of a result's case, or the stem of its file if its deck has no cases."""
    return str(stored.identity["name"] or stored.path.stem)


def _settings(stored: Stored) -> dict[str, Any]:
    """Return every setting of a result, by dotted key."""
    return {".".join(path): value for path, value in leaves(stored.settings)}


def order_of_value(cases: Sequence[tuple[Path, Values]]) -> list[int]:
    """Return the indices that sort cases, each given as its file and its swept values.

    The cases of one folder that set the same keys are sorted by those, with the first key varying
    slowest. Otherwise, and where the values are not numbers, the order stays as it is.
    """
    first_seen: dict[Any, int] = {}

    def rank(key: Any, value: Any) -> tuple[Any, ...]:
        parts = value if isinstance(value, list | tuple) else [value]
        if _are_numbers(parts):
            return 0, *parts
        return 1, first_seen.setdefault((key, repr(value)), len(first_seen))

    ranks = []
    for index, (path, values) in enumerate(cases):
        sweep = first_seen.setdefault((path.parent, *values) if values else index, len(first_seen))
        ranks.append((sweep, [rank(key, value) for key, value in values.items()]))
    return sorted(range(len(cases)), key=ranks.__getitem__)


def given_name(case: str | None) -> str:
    """Return the name that a deck's author gave a case, without the parts that a sweep added."""
    parts = (part.strip() for part in (case or "").split(","))
    name = ", ".join(part for part in parts if not re.fullmatch(r"[\w.]+=\S+", part))
    return "" if name == "base" else name


def short_names(keys: Iterable[str], taken: Collection[Any]) -> dict[str, str]:
    """Name each dotted key by its last part, or with underscores if that name is taken."""
    last = {key: key.rpartition(".")[2] for key in keys}
    uses = Counter(last.values())
    return {
        key: key.replace(".", "_") if name in taken or uses[name] > 1 else name
        for key, name in last.items()
    }


def combine(results: Iterable[Path | Stored], measure: str) -> "xarray.Dataset":
    """Return one measurement of several results, with a dimension for each key that sets them apart.

    `rfbm_hpc.combine` describes the dataset.
    """
    import xarray

    datasets, rows, settings = [], [], []
    for result in results:
        with opened(result) as stored:
            if measure not in (names := stored.settings["measure"]):
                raise InputError(
                    f"{stored.path} has no measurement {measure!r}; it has {', '.join(names)}"
                )
            data = load_measure(stored, measure)
            data = data.drop_vars([name for name in data.variables if "batch" in str(name)])
            datasets.append(data.assign(case=case_name(stored), fraction_done=stored.fraction))
            rows.append(swept_values(stored))
            settings.append(_settings(stored))
    columns = _columns(rows, settings)
    datasets, moved = _aligned(datasets)
    whole = xarray.concat(
        datasets, "_result", data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    names = short_names(columns, {*whole.variables, *whole.dims})
    # Cases that set different keys form no grid, so they are listed by name instead.
    is_grid = all(row.keys() == rows[0].keys() for row in rows)
    axes = {names[key]: columns[key] for key in (_independent(columns) if is_grid else ())}
    if len(set(zip(*axes.values(), strict=True))) < len(rows):
        axes, whole = {"case": whole["case"].values.tolist()}, whole.drop_vars("case")
        if len(set(axes["case"])) < len(rows):
            raise InputError("two of the results have the same name, and no key tells them apart")
    others = {
        names[key]: ("_result", _coordinates(columns[key]))
        for key in columns
        if names[key] not in axes
    }
    whole = whole.assign(others)
    # The results lie along one dimension so far. It is unfolded into one for each key, by way of each
    # value's index among its key's values, since the values themselves may not be sortable.
    levels = {name: _levels(column) for name, column in axes.items()}
    codes = {name: ("_result", list(map(levels[name].index, axes[name]))) for name in axes}
    whole = whole.assign_coords(codes).set_index(_result=list(axes))
    whole = whole.unstack("_result") if len(axes) > 1 else whole.rename(_result=next(iter(axes)))
    whole = whole.sortby(list(axes)).transpose(*axes, ...)
    whole = whole.assign_coords({name: _coordinates(values) for name, values in levels.items()})
    return whole.set_coords(["case", "fraction_done", *others, *moved])


def swept_columns(results: Iterable[Stored]) -> tuple[dict[str, list[Any]], list[str]]:
    """Return the value in each result of each key that sets them apart, and the keys that are independent.

    The other keys only go along with those.
    """
    rows, settings = zip(*((swept_values(one), _settings(one)) for one in results), strict=True)
    columns = _columns([*rows], [*settings]) if len(rows) > 1 else {}
    return columns, _independent(columns)


def _columns(rows: list[dict[str, Any]], settings: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Return each swept key's value in each result, in a form that can be hashed.

    If the swept keys do not tell the results apart, as among separate runs, the keys are those in
    which their decks differ.
    """
    keys = dict.fromkeys(key for row in rows for key in row)
    if len({json.dumps(row, sort_keys=True) for row in rows}) < len(rows):
        for key in dict.fromkeys(key for deck in settings for key in deck):
            if key not in _LOGISTICS and any(d.get(key) != settings[0].get(key) for d in settings):
                keys[key] = None
    columns = {}
    for key in keys:
        values = [{**deck, **row}.get(key) for row, deck in zip(rows, settings, strict=True)]
        values = [v[0] if isinstance(v, list) and len(v) == 1 else v for v in values]
        columns[key] = [tuple(v) if isinstance(v, list) and _are_numbers(v) else v for v in values]
        columns[key] = [written(v) if isinstance(v, list | dict) else v for v in columns[key]]
    return columns


def _are_numbers(values: Iterable[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _levels(column: list[Any]) -> list[Any]:
    """Return the different values of a column, in order."""
    values = list(dict.fromkeys(column))
    return [values[index] for index in order_of_value([(Path(), {"": v}) for v in values])]


def _coordinates(values: list[Any]) -> list[Any]:
    """Return the values if all are numbers, and otherwise as they are written in names of cases."""
    return values if _are_numbers(values) else [written(value, 17) for value in values]


def _independent(columns: dict[str, list[Any]]) -> list[str]:
    """Return the keys that need a dimension: all but those that only go along with the others.

    Of keys that go together, the length of the run and then the sizes are the first to be dropped,
    because they are usually chosen to suit the rest.
    """

    def distinct(keys: list[str]) -> int:
        """Return how many cases these keys tell apart."""
        return len(set(zip(*(columns[key] for key in keys), strict=True)))

    def importance(key: str) -> int:
        is_size = key.startswith("domain.") and not key.endswith("_angle")
        return 0 if key.startswith(("run.", "measure.")) else 1 if is_size else 2

    kept = list(columns)
    for key in sorted(kept, key=lambda key: (importance(key), -kept.index(key))):
        rest = [other for other in kept if other != key]
        if distinct([key]) > 1 and distinct(rest) == distinct(kept):
            kept = rest
    return kept


def _aligned(datasets: list["xarray.Dataset"]) -> tuple[list["xarray.Dataset"], list[str]]:
    """Index by number each dimension whose coordinates differ between the datasets.

    The dimension NAME becomes NAME_index, and NAME a variable. Those names are returned too.
    """

    def agree(name: str) -> bool:
        return all(name in d and d[name].variable.equals(first[name].variable) for d in datasets)

    first = datasets[0]
    moved = [str(dim) for dim in first.dims if dim not in _NAMED_DIMENSIONS and not agree(str(dim))]
    shared = [name for name in ("time", "name") if agree(name) and first[name].dims[0] not in moved]
    aligned = []
    for data in datasets:
        for dim in (dim for dim in moved if dim in data.dims):
            numbers = {f"{dim}_index": (dim, np.arange(data.sizes[dim]))}
            data = data.assign_coords(numbers).swap_dims({dim: f"{dim}_index"}).reset_coords(dim)
        aligned.append(data.set_coords(shared))
    return aligned, moved
