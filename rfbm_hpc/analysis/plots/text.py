"""Formats the words on figures: numbers, the symbols of deck keys, and text that users wrote."""

import math
from pathlib import PurePath
from typing import Any

from matplotlib import font_manager

_LONGEST = 44  # A user's text is cut to this many characters.
_MOST_ITEMS = 5  # Of a longer list, only the first item and the count are shown.
_SYMBOLS = {
    "noise.alpha": r"\alpha",
    "noise.hurst": "H",
    "noise.gamma": r"\gamma",
    "noise.sigma": r"\sigma",
    "noise.dt": r"\Delta t",
    "noise.tempering.time": r"\tau",
    "noise.tempering.exponent": r"\mu",
    "domain.length": "L",
    "domain.lengths": "L",
    "domain.radius": "R",
    "domain.inner_radius": r"R_\mathrm{in}",
    "domain.opening_angle": r"\Theta",
    "domain.half_angle": r"\Theta",
    "domain.dimensions": "d",
    "wall.amplitude": "F_0",
    "wall.decay": r"\lambda",
    "wall.probability": "p",
    "force.drift": "v",
    "force.potential.stiffness": "k",
    "force.potential.power": "c",
    "start.position": "x_0",
    "interaction.strength": "A",
    "interaction.width": "w",
    "interaction.group": "N",
    "interaction.memory": r"\tau_C",
    "reset.rate": "r",
    "reset.every": r"T_\mathrm{reset}",
    "dynamics.mass": "m",
    "dynamics.temperature": "T",
    "dynamics.friction": r"\gamma",
}
_FULL_NAMES = {"free": "free space", "langevin": "Langevin"}
_PHRASES = {
    "domain.shape": "{}",
    "dynamics.kind": "{}",
    "reset.memory": "resets {} the noise",
    "wall.rule": "{} wall",
    "wall.test": "{} test",
    "wall.otherwise": "otherwise {}",
    "noise.distribution": "{} steps",
    "noise.tempering.form": "{} tempering",
    "run.particles": "{} particles",
    "run.steps": "{} steps",
    "run.seed": "seed {}",
    "domain.obstacles.count": "{} obstacles",
}


def literal(text: str) -> str:
    """Escape a user's text, so that Matplotlib draws it as typed and not as mathematics.

    Long text is cut in the middle. A character that the font lacks is shown by its code.
    """
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    drawn = (
        c if c.isprintable() and font.get_char_index(ord(c)) else f"<{ord(c):X}>" for c in text
    )
    escaped = "".join(drawn).replace("$", r"\$")
    # A legend leaves out any label that begins with an underscore.
    return f" {escaped}" if escaped.startswith("_") else escaped


def number(value: float) -> str:
    """Format a number for use inside $...$."""
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{value:.6g}"
    mantissa, power = f"{value:.3e}".split("e")
    factor = {"1.000": "", "-1.000": "-"}.get(mantissa, rf"{float(mantissa):g}{{\times}}")
    return f"{factor}10^{{{int(power)}}}"


def length(value: float, unit: str | None, symbol: str = "") -> str:
    """Format a length, or "symbol = length". One with a unit is a place in tissue, and keeps its digits."""
    digits = f"{round(value, 9):.6g}" if unit else number(float(f"{value:.4g}"))
    return " ".join(filter(None, [f"${symbol}{' = ' * bool(symbol)}{digits}$", unit]))


def measured(value: float, error: float | None) -> str:
    """Format "value ± error" for use inside $...$, with the digits that the error supports."""
    size = max(abs(value), error if error and error < math.inf else 0)
    power = math.floor(math.log10(size)) if 0 < size < 1e-4 or 1e6 <= size < math.inf else 0
    if error is None or not 0 < error < math.inf:
        return number(value) if power else f"{value:.3f}"
    digits = min(-math.floor(math.log10(error / 3)), 6 - min(power, 0))
    shown = (f"{round(x, digits) / 10**power:.{max(digits + power, 0)}f}" for x in (value, error))
    text = r" \pm ".join(shown)
    return rf"({text}){{\times}}10^{{{power}}}" if power else text


def time(value: float) -> str:
    """Format "t = value", as a power of two if it is one."""
    power = math.log2(value) if value >= 16 else 0.5
    return f"$t = 2^{{{power:.0f}}}$" if power.is_integer() else f"$t = {number(value)}$"


def symbol(key: str) -> str:
    """Return the usual symbol of a dotted deck key, or else its name."""
    if key in _SYMBOLS:
        return f"${_SYMBOLS[key]}$"
    tables = 2 if key.startswith("measure.") else 1
    return literal(key.split(".", tables)[-1])


def axis_label(key: str) -> str:
    """Return the label of an axis along which a deck key varies."""
    return with_unit(symbol(key), "degrees" if key.endswith("_angle") else None)


def setting(key: str, value: Any) -> str:
    """Format one key of a deck with its value, as in a legend."""
    if key == "run.steps" and value > 1000 and value.bit_count() == 1:
        return f"$2^{{{value.bit_length() - 1}}}$ steps"
    if key == "dynamics.friction" and value == "memory":
        return "friction with memory"
    if key == "domain.file":
        return literal(PurePath(value).name)
    if key == "start.region":
        return literal(f"start in {_in_words(value)}")
    if key in _PHRASES:
        written = f"{value:,}" if key in ("run.steps", "run.particles") else str(value)
        phrase = _PHRASES[key].format(written.replace("_", "-"))
        return phrase.removesuffix("s") if value == 1 else _FULL_NAMES.get(phrase, phrase)
    if key.startswith("wall.") and key.endswith(".rule"):
        return literal(f"{key.removeprefix('wall.').removesuffix('.rule')}: {value}")
    if value is True:
        return " ".join(reversed(key.split(".")))
    parts = value if isinstance(value, list) else [value]
    if len(parts) > 4 or not all(type(part) in (int, float) for part in parts):
        return f"{symbol(key)} = {literal(_in_words(value))}"
    numbers = ", ".join(map(number, parts))
    numbers = f"({numbers})" if len(parts) > 1 else numbers
    numbers += r"^\circ" * key.endswith("_angle")
    return f"${_SYMBOLS[key]} = {numbers}$" if key in _SYMBOLS else f"{symbol(key)} = ${numbers}$"


def _in_words(value: Any, inner: bool = False) -> str:
    """Write a deck's value without brackets or quotes, such as "DR and CS". A long list is counted."""
    if isinstance(value, dict):
        return " ".join(f"{key} {_in_words(item, True)}" for key, item in value.items())
    if not isinstance(value, list | tuple):
        return f"{value:g}" if isinstance(value, float) else str(value)
    items = [_in_words(item, True) for item in value]
    if inner:
        are_names = any(isinstance(item, str) for item in value)
        return "/".join(items) if are_names else f"({', '.join(items)})"
    if len(items) > _MOST_ITEMS or len(", ".join(items)) > _LONGEST - 12:
        items = items[:1] + [f"{len(items) - 1:,} more"] * (len(items) > 1)
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def with_unit(label: str, unit: str | None, power: int = 1) -> str:
    """Append a unit, raised to a power, to the label of an axis."""
    if not unit or not power:
        return label
    return f"{label}  [{unit}]" if power == 1 else f"{label}  [{unit}$^{{{power}}}$]"
