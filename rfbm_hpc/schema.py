"""What all tables of a deck share: their base class, and the parsers of their values.

A key is a field of a `Table`. Its annotation names the parser, and the string on the line after
it is what `rfbm-hpc keys` and the manual say about it::

    class Disk(Table):
        radius: Positive
        "The radius of the disk."

A parser returns the value in its canonical form, or raises ValueError with the rest of a sentence
that begins with the key, such as "must be positive".
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from rfbm_hpc.errors import BadKeyError

MAX_STEPS, MAX_FIXED_STEPS = 2**62, 2**40  # with [adaptive], and without
MAX_PARTICLES = 2**32 - 1
MAX_DIMENSIONS = 8
LARGEST = 1e30  # squares and volumes of such numbers still fit a double
SMALLEST = 1e-100  # and so do the ratios of any two
AXIS_NAMES = ("x", "y", "z", "x4", "x5", "x6", "x7", "x8")

Item = TypeVar("Item")


class Table(BaseModel):
    """One table of a deck.

    A validator of one field raises ValueError. A validator of the whole table raises BadKeyError,
    which names the key that is at fault.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    # The class of the tables that this one may hold under any name, as [wall] holds [wall.left].
    named_tables: ClassVar[type["Table"] | None] = None

    @classmethod
    def deck_keys(cls) -> dict[str, Any]:
        """Return the type of each key, by the name that it has in a deck.

        That name is the field's alias where a method or property has taken the name itself.
        """
        return {info.alias or name: info.annotation for name, info in cls.model_fields.items()}

    def given(self, *keys: str) -> list[str]:
        """Return those of `keys` whose value is not None."""
        names = {info.alias: name for name, info in type(self).model_fields.items()}
        return [key for key in keys if getattr(self, names.get(key, key)) is not None]

    def at_most_one_of(self, *keys: str) -> None:
        given = self.given(*keys)
        if len(given) > 1:
            raise BadKeyError(
                given[1], f"cannot be given together with {given[0]}; keep one of them"
            )


@dataclass(frozen=True)
class Parser(BeforeValidator):
    """A parser that also says, as a JSON Schema, which values it accepts.

    For any other validator, editors are told only what follows from the field's type.
    """

    accepts: dict[str, Any] = field(default_factory=dict, compare=False, kw_only=True)


def spelling(word: str) -> str:
    """Return a key or keyword in its canonical form, with lower case and underscores."""
    return word.strip().lower().replace("-", "_")


def keyword(*allowed: str) -> BeforeValidator:
    """Return a parser that accepts one of these words, in any spelling."""

    def parse(value: Any) -> str:
        if not isinstance(value, str) or spelling(value) not in allowed:
            raise ValueError("must be one of " + ", ".join(f'"{word}"' for word in allowed))
        return spelling(value)

    return Parser(parse, accepts={"enum": list(allowed)})


def number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number such as 1.5 or 1e5, without quotes")
    if not -LARGEST <= value <= LARGEST:
        raise ValueError(f"must be a finite number, at most {LARGEST:g} in size")
    if 0 < abs(value) < SMALLEST:
        raise ValueError(f"must be 0, or at least {SMALLEST:g} in size")
    return float(value)


def positive(value: Any) -> float:
    if isinstance(value, float) and 0 < value < 1 / LARGEST:
        raise ValueError(f"must be positive, at least {1 / LARGEST:g}")
    if number(value) <= 0:
        raise ValueError("must be positive")
    return float(value)


def between(low: float, high: float) -> BeforeValidator:
    """Return a parser that accepts a number strictly between `low` and `high`."""

    def parse(value: Any) -> float:
        not_finite = isinstance(value, float) and not math.isfinite(value)
        if not_finite or not low < number(value) < high:
            raise ValueError(f"must be between {low:g} and {high:g} (exclusive)")
        return float(value)

    limits = {"exclusiveMinimum": low, "exclusiveMaximum": high}
    return Parser(parse, accepts={"type": "number", **limits})


def angle_up_to(most: float) -> BeforeValidator:
    """Return a parser that accepts a positive angle of at most `most` degrees."""

    def parse(value: Any) -> float:
        if not 1e-6 <= number(value) <= most:
            raise ValueError(f"must be an angle in degrees, from 1e-6 to {most:g}")
        return float(value)

    return Parser(parse, accepts={"type": "number", "minimum": 1e-6, "maximum": most})


def whole_number(value: Any) -> int:
    """Parse a whole number, written as 4096, 1e6, "1e6", "2^22" or "2**22"."""
    if isinstance(value, str):
        if power := re.fullmatch(r"\s*(\d{1,9})\s*(?:\^|\*\*)\s*(\d{1,3})\s*", value):
            return int(power[1]) ** int(power[2])
        if re.fullmatch(r"\s*\d{1,30}(\.\d{0,30})?([eE]\+?\d{1,2})?\s*", value):
            value = Fraction(value.strip())
    if isinstance(value, int | float | Fraction) and not isinstance(value, bool) and value % 1 == 0:
        return int(value)
    raise ValueError('must be a whole number, such as 4096, 1e6 or "2^22"')


def count(low: int, high: int) -> BeforeValidator:
    """Return a parser that accepts a whole number from `low` to `high`, both included."""

    def parse(value: Any) -> int:
        if not low <= (parsed := whole_number(value)) <= high:
            raise ValueError(f"must be from {low} to {high:,}")
        return parsed

    as_text = r"^\s*\d[\d\s.eE+^*]*$"
    limits = {"minimum": low, "maximum": high}
    return Parser(parse, accepts={"type": ["integer", "string"], "pattern": as_text, **limits})


def share(value: Any) -> Fraction | None:
    """Return the fraction that a text such as "80%" stands for, or None for any other value."""
    pattern = r"\s*([-+]?(?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d)?)\s*%\s*"
    match = re.fullmatch(pattern, value) if isinstance(value, str) else None
    return Fraction(match[1]) / 100 if match else None


def seconds(value: Any) -> float:
    """Parse a duration such as "90s", "1h30m" or "3d", or one of SLURM's, such as "2-12:00:00"."""
    text = value.strip().lower() if isinstance(value, str) and len(value) < 50 else ""
    units, total = {"d": 86400, "h": 3600, "m": 60, "s": 1}, 0.0
    part = r"(\d+(?:\.\d+)?)\s*(d|h|min|m|s)\s*"
    if re.fullmatch(f"(?:{part})+", text):
        total = sum(float(amount) * units[unit[0]] for amount, unit in re.findall(part, text))
    elif re.fullmatch(r"\d+-\d+(:\d+){0,2}|\d+(:\d+){1,2}", text):
        fields = re.split("[-:]", text)
        names = "dhms" if "-" in text else "dhms"[-len(fields) :]
        total = sum(float(field) * units[name] for field, name in zip(fields, names, strict=False))
    if total <= 0:
        raise ValueError(
            'must be a duration with a unit, such as "90s", "15m", "2h" or "1-12:00:00"'
        )
    return total


def _duration(value: Any) -> str:
    seconds(value)
    return str(value)


def list_of(parse: Callable[[Any], Item], value: Any) -> tuple[Item, ...]:
    """Parse each item of a list. A single item counts as a list of one."""
    items = value if isinstance(value, list | tuple) else [value]
    if not items:
        raise ValueError("must not be an empty list")
    return tuple(parse(item) for item in items)


def _extent(value: Any) -> tuple[tuple[float, ...], ...]:
    rows = value if isinstance(value, list | tuple) else [value]
    nested = any(isinstance(row, list | tuple) for row in rows)
    box = list_of(lambda ends: list_of(number, ends), rows if nested else [rows])
    if not all(len(ends) == 2 and ends[0] <= ends[1] for ends in box):
        raise ValueError("must give a low and a high end for each axis, as in [[-5, 5], [0, 2]]")
    return box


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("must be a text in quotes")
    return value


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def axis_number(value: Any) -> int:
    """Parse an axis, given by its name or by its number from 0."""
    if isinstance(value, str) and spelling(value) in AXIS_NAMES:
        return AXIS_NAMES.index(spelling(value))
    if type(value) is int and 0 <= value < MAX_DIMENSIONS:
        return value
    raise ValueError('must name axes by number from 0, or as "x", "y", "z", "x4" and so on')


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[float, Parser(positive, accepts={"type": "number", "exclusiveMinimum": 0})]
Seed = Annotated[int, count(0, 2**63 - 1)]
Vector = Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(number, value))]
Extent = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_extent)]
Axes = Annotated[tuple[int, ...], BeforeValidator(lambda value: list_of(axis_number, value))]
Duration = Annotated[str, Parser(_duration, accepts={"type": "string"})]
Text = Annotated[str, Parser(_text, accepts={"type": "string"})]
Flag = Annotated[bool, BeforeValidator(_flag)]
