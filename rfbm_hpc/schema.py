"""What deck tables share: the base class, and how numbers, durations and keywords are written."""

import math
import re
from collections.abc import Callable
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
    """One table of a deck. Its validators raise ValueError, or BadKeyError to name another key."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    named_tables: ClassVar[type["Table"] | None] = None  # it may hold such, of any name

    @classmethod
    def deck_keys(cls) -> dict[str, Any]:
        """Each key's type. A key whose name a method has taken is a field with an alias."""
        return {field.alias or name: field.annotation for name, field in cls.model_fields.items()}

    def given(self, *keys: str) -> list[str]:
        names = {field.alias: name for name, field in type(self).model_fields.items()}
        return [key for key in keys if getattr(self, names.get(key, key)) is not None]

    def at_most_one_of(self, *keys: str) -> None:
        given = self.given(*keys)
        if len(given) > 1:
            raise BadKeyError(
                given[1], f"cannot be given together with {given[0]}; keep one of them"
            )


def spelling(word: str) -> str:
    """The canonical form of a key or keyword."""
    return word.strip().lower().replace("-", "_")


def keyword(*allowed: str) -> BeforeValidator:
    def parse(value: Any) -> str:
        if not isinstance(value, str) or spelling(value) not in allowed:
            raise ValueError("must be one of " + ", ".join(f'"{word}"' for word in allowed))
        return spelling(value)

    return BeforeValidator(parse)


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
    def parse(value: Any) -> float:
        not_finite = isinstance(value, float) and not math.isfinite(value)
        if not_finite or not low < number(value) < high:
            raise ValueError(f"must be between {low:g} and {high:g} (exclusive)")
        return float(value)

    return BeforeValidator(parse)


def angle_up_to(most: float) -> BeforeValidator:
    def parse(value: Any) -> float:
        if not 1e-6 <= number(value) <= most:
            raise ValueError(f"must be an angle in degrees, from 1e-6 to {most:g}")
        return float(value)

    return BeforeValidator(parse)


def whole_number(value: Any) -> int:
    if isinstance(value, str):
        if power := re.fullmatch(r"\s*(\d{1,9})\s*(?:\^|\*\*)\s*(\d{1,3})\s*", value):
            return int(power[1]) ** int(power[2])
        if re.fullmatch(r"\s*\d{1,30}(\.\d{0,30})?([eE]\+?\d{1,2})?\s*", value):
            value = Fraction(value.strip())
    if isinstance(value, int | float | Fraction) and not isinstance(value, bool) and value % 1 == 0:
        return int(value)
    raise ValueError('must be a whole number, such as 4096, 1e6 or "2^22"')


def count(low: int, high: int) -> BeforeValidator:
    def parse(value: Any) -> int:
        if not low <= (parsed := whole_number(value)) <= high:
            raise ValueError(f"must be from {low} to {high:,}")
        return parsed

    return BeforeValidator(parse)


def share(value: Any) -> Fraction | None:
    """The share that a text such as "80%" stands for, or None for any other value."""
    pattern = r"\s*([-+]?(?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d)?)\s*%\s*"
    match = re.fullmatch(pattern, value) if isinstance(value, str) else None
    return Fraction(match[1]) / 100 if match else None


def seconds(value: Any) -> float:
    """A duration: "90s", "15m", "2h", "1h30m", "3d", or SLURM's forms with colons or days."""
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


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("must be a text in quotes")
    return value


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def axis_number(value: Any) -> int:
    if isinstance(value, str) and spelling(value) in AXIS_NAMES:
        return AXIS_NAMES.index(spelling(value))
    if type(value) is int and 0 <= value < MAX_DIMENSIONS:
        return value
    raise ValueError('must name axes by number from 0, or as "x", "y", "z", "x4" and so on')


Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[float, BeforeValidator(positive)]
Seed = Annotated[int, count(0, 2**63 - 1)]
Vector = Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(number, value))]
Axes = Annotated[tuple[int, ...], BeforeValidator(lambda value: list_of(axis_number, value))]
Duration = Annotated[str, BeforeValidator(_duration)]
Text = Annotated[str, BeforeValidator(_text)]
Flag = Annotated[bool, BeforeValidator(_flag)]
