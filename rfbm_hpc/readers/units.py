"""Units of length, as decks and files spell them."""

import re
from collections.abc import Sequence

NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "inch": 2.54e7}
_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "": ""}


def unit_name(text: str) -> str | None:
    """Return the key of NANOMETRES that the text spells, or None if it is no unit of length."""
    word = re.sub(r"µ|μ|\\u00b5", "u", text.strip().strip('"').lower())
    if match := re.fullmatch(r"(nano|micro|milli|centi|)met(?:er|re)s?", word):
        return _PREFIXES[match[1]] + "m"
    word = {"micron": "um", "microns": "um", "in": "inch", "inches": "inch"}.get(word, word)
    return word if word in NANOMETRES else None


def converted(length: float, unit: str | None, to: str | None) -> float:
    """Return the length in another unit, or unchanged if either is no known unit."""
    if unit not in NANOMETRES or to not in NANOMETRES:
        return length
    return rounded(length * NANOMETRES[unit] / NANOMETRES[to], 12)


def rounded(value: float, digits: int) -> float:
    """Drop the digits that a file's number format, or a change of unit, adds to a round number."""
    return float(f"{value:.{digits}g}")


def sides_text(sides: Sequence[float], unit: str | None) -> str:
    return " × ".join(f"{side:g}" for side in sides) + (f" {unit}" if unit else "")
