"""The settings that the program chooses when a deck leaves them out.

A later version, a longer run or the pilot may choose them differently. A result therefore records
which of its settings were chosen, and a run that is continued keeps those that it began with.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from rfbm_hpc.deck.problems import shown
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.schema import spelling

Choices = Mapping[KeyPath, Any]  # a value for each key; None leaves the key out

# Add a key here when its default changes. The keys of measurements apply to each of them.
_CHOSEN_KEYS: tuple[KeyPath, ...] = (
    ("run", "steps"),
    ("run", "particles"),
    ("noise", "method"),
    ("wall", "test"),
    ("start", "order"),
)
_CHOSEN_KEYS_OF_MEASUREMENTS = ("range", "spacing", "window", "batches", "hemispheres")
# A deck that names no measurement gets these too, but a run that began without them does not.
LATER_DEFAULT_MEASUREMENTS = ("exits", "radial")


def left_open(tables: Tables, measurements: Iterable[str]) -> frozenset[KeyPath]:
    """Return the keys whose values a deck leaves to the program.

    Parameters
    ----------
    tables : dict
        The tables of one case, as the user gave them.
    measurements : iterable of str
        The names of the case's measurements, the default ones included.
    """
    keys = [
        *_CHOSEN_KEYS,
        *(("measure", name, key) for name in measurements for key in _CHOSEN_KEYS_OF_MEASUREMENTS),
    ]
    if is_left_open(tables, ("run", "steps")):
        keys.append(("adaptive",))
    if "adaptive" in tables:
        keys.append(("adaptive", "wall_shift"))
    if not tables.get("measure"):
        keys += [("measure", name) for name in LATER_DEFAULT_MEASUREMENTS]
    return frozenset(key for key in keys if is_left_open(tables, key))


def is_left_open(tables: Tables, key: KeyPath) -> bool:
    """Return whether the tables lack this key, or give it as "auto" in any spelling."""
    value = value_at(tables, key)
    return value is None or spelling(str(value)) == "auto"


def described(choices: Choices) -> str:
    """Return the choices as a user would write them."""
    return ", ".join(
        f"no {'.'.join(key)}" if value is None else f"{'.'.join(key)} = {shown(value)}"
        for key, value in choices.items()
    )


def value_at(tables: Any, key: KeyPath) -> Any:
    """Return the value of a key in nested tables, or None if they lack it."""
    for part in key:
        tables = tables.get(part) if isinstance(tables, dict) else None
    return tables


def with_values(tables: Tables, choices: Choices) -> Tables:
    """Return a copy of the tables in which these keys have these values."""
    for key, value in sorted(choices.items(), key=lambda item: -len(item[0])):
        tables = _with_value(tables, key, value)
    return tables


def _with_value(tables: Tables, key: KeyPath, value: Any) -> Tables:
    name, *rest = key
    if not isinstance(tables, dict) or (value is None and name not in tables):
        return tables
    inner = _with_value(tables.get(name, {}), tuple(rest), value) if rest else value
    return {k: v for k, v in {**tables, name: inner}.items() if v is not None}
