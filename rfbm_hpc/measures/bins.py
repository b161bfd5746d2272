"""Bin edges as a deck gives them, and finding a value's bin quickly and exactly."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.jit import fma, inlined
from rfbm_hpc.schema import AXIS_NAMES, Table, count, keyword, list_of, number, share

# Bins that are even in the value or its logarithm, found by arithmetic with no branch or table.
#
# A loop over such lookups runs in vectors. A value too near an edge to be sure of is left to the
# exact search, so rounding here decides no count.

F32, I32 = np.float32, np.int32
UNSURE = -2
_LOG2 = (
    1.651467e-05,
    1.4414924,
    -0.70648646,
    0.4094703,
    -0.1874886,
    0.043004956,
)  # of 1 + s, by powers of s
_LOG2_ERROR = 4e-5  # of that polynomial, and of rounding
_MOST_DOUBT = 0.01  # in bins, on each side of an edge


class Ruler(NamedTuple):
    """Bin k begins about where (value − origin)·unit, or per_octave times its log₂, is k − 1."""

    origin: float
    unit: float
    per_octave: np.float32  # 0 for even bins
    last: np.float32  # the middle of the last bin
    sure_within: np.float32  # of a bin's middle; 0 if the edges are not regular


@inlined
def _log2(value: np.float32) -> np.float32:
    """Far below any bin for a value that is not positive."""
    bits, c = F32(value).view(I32), _LOG2
    s = F32(I32(bits & 0x7FFFFF)) * F32(2.0**-23)
    high = fma(fma(F32(c[5]), s, F32(c[4])), s, F32(c[3]))
    low = fma(fma(fma(high, s, F32(c[2])), s, F32(c[1])), s, F32(c[0]))
    return F32(I32((bits >> 23) - 127)) + low


@inlined
def read_ruler(ruler: Ruler, value: float) -> np.int32:
    """The bin, or UNSURE. The first and the last bin go on for ever."""
    place = F32((value - ruler.origin) * ruler.unit)
    if ruler.per_octave:
        place = ruler.per_octave * _log2(place)
    place += F32(1)
    place = place if place > F32(0.5) else F32(0.5)
    place = place if place < ruler.last else ruler.last
    found = I32(place)
    return found if abs(place - F32(found) - F32(0.5)) < ruler.sure_within else I32(UNSURE)


def ruler_of(edges: np.ndarray) -> Ruler:
    inner = edges[1:-1] if len(edges) > 3 else edges[1:]
    marks, last = np.arange(len(inner)), F32(len(edges) - 1.5)
    first, span, rounding = float(inner[0]), max(len(inner) - 1, 1), 2.0**-20 * len(edges)
    unit = span / float(inner[-1] - first or 1)
    doubt = np.abs((inner - first) * unit - marks).max() + rounding
    if doubt < _MOST_DOUBT:
        return Ruler(first, unit, F32(0), last, F32(0.5 - doubt))
    if first > 0 and 1.001 < inner[-1] / first < 1e35:
        per_octave = span / math.log2(inner[-1] / first)
        doubt = np.abs(per_octave * np.log2(inner / first) - marks).max() + rounding
        if (doubt := doubt + per_octave * _LOG2_ERROR) < _MOST_DOUBT:
            return Ruler(0.0, 1 / first, F32(per_octave), last, F32(0.5 - doubt))
    return Ruler(0.0, 0.0, F32(0), last, F32(0))


# Bin edges as a deck gives them, and finding a value's bin quickly and exactly.

MOST_BINS = 2**24  # along one axis
BINS_PER_DECADE = 10


def length_or_share(value: Any) -> float | str:
    if share(value) is not None:
        return str(value)
    if isinstance(value, str):
        raise ValueError('must hold numbers, or shares of the size of the domain such as "10%"')
    return number(value)


def parse_range(value: Any) -> tuple[float | str, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError('must be a low and a high value, such as [1, 100] or [1, "10%"]')
    return list_of(length_or_share, value)


def parse_edges(value: Any) -> tuple[float, ...]:
    edges = list_of(number, value)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError("must be two or more numbers, each larger than the one before")
    return edges


def parse_fit_range(value: Any) -> tuple[float | str, ...]:
    low, high = ends = parse_range(value)
    if isinstance(low, float) and isinstance(high, float) and not 0 <= low < high:
        raise ValueError("must rise, and not be negative")
    return ends


Range = Annotated[tuple[float | str, ...], BeforeValidator(parse_range)]
FitRange = Annotated[tuple[float | str, ...], BeforeValidator(parse_fit_range)]
Edges = Annotated[tuple[float, ...], BeforeValidator(parse_edges)]
BinCount = Annotated[int, count(1, MOST_BINS)]
Spacing = Annotated[str, keyword("linear", "log")]


class BinKeys(Table):
    """The keys of bins along one axis."""

    edges: Edges | None = None
    bins: BinCount | None = None
    range: Range | None = None
    spacing: Spacing | None = None

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        for key in ("bins", "range", "spacing"):
            self.at_most_one_of("edges", key)
        return self


def lengths(key: str, values: tuple[float | str, ...], size: float) -> list[float]:
    """Turn shares of the domain's size into lengths."""
    parts = [share(value) for value in values]
    if math.isinf(size) and any(part is not None for part in parts):
        raise BadKeyError(key, "cannot be a share of a domain that has no size; give lengths")
    return [float(v) if p is None else float(p) * size for v, p in zip(values, parts, strict=True)]


def check_axes(axes: tuple[int, ...] | None, dimensions: int) -> tuple[int, ...]:
    """The axes that a measurement keeps: all of them by default."""
    axes = axes or tuple(range(dimensions))
    if max(axes) >= dimensions or len(set(axes)) < len(axes):
        raise BadKeyError(
            "axes", f"must be different axes among {', '.join(AXIS_NAMES[:dimensions])}"
        )
    return axes


def spaced_edges(low: float, high: float, bins: int | None, spacing: str) -> np.ndarray:
    """Log spacing puts [0, low) in front of its bins."""
    if not low < high:
        raise BadKeyError("range", f"is {low:g} to {high:g}; it must rise")
    if spacing == "linear":
        edges = np.linspace(low, high, (bins or 200) + 1)
    elif low > 0:
        decades = math.log10(high) - math.log10(low)
        bins = bins or max(round(BINS_PER_DECADE * decades), 1)
        # The C library's pow, because NumPy's rounds differently on processors with AVX-512.
        inner = [low * 10 ** (decades * k / bins) for k in range(bins)]
        edges = np.array([0, *inner, high])
    else:
        raise BadKeyError("range", 'must start above 0 for log bins; or set spacing = "linear"')
    if (np.diff(edges) <= 0).any():
        raise BadKeyError("bins", "are too narrow to tell apart; use fewer, or a wider range")
    return edges


class BinTable(NamedTuple):
    """A guess at the bin from a table, which is then corrected against the edges themselves.

    The guess is indexed by a coordinate that never falls as the value rises: the value scaled, or
    its leading bits, which are a piecewise linear logarithm.
    """

    upper: np.ndarray  # each bin's upper edge, the last one infinite
    guess: np.ndarray
    low: float
    high: float
    logarithmic: bool
    base: float
    scale: float
    ruler: Ruler


_MANTISSA_SHIFT = 46  # keeps 64 steps an octave


@inlined
def find_bin(table: BinTable, value: float) -> int:
    """The bin of [low, high) that holds the value, the last with its upper edge; or −1."""
    if not table.low <= value <= table.high:
        return -1
    if table.logarithmic:
        bits = np.float64(max(value, table.base)).view(np.int64)
        cell = (bits - np.float64(table.base).view(np.int64)) >> _MANTISSA_SHIFT
    else:
        cell = np.int64((value - table.base) * table.scale)
    found = np.uint64(table.guess[np.uint64(cell)])
    while value >= table.upper[found]:
        found += np.uint64(1)
    return int(np.int64(found))


@inlined
def likely_bin(table: BinTable, value: float) -> np.int32:
    """What `find_bin` gives, or UNSURE."""
    found = read_ruler(table.ruler, value)
    return found if (table.low <= value) & (value <= table.high) else np.int32(-1)


@inlined
def to_nearest_edge(table: BinTable, value: float) -> float:
    found = find_bin(table, value)
    if found < 0:
        return max(table.low - value, value - table.high)
    lower = table.upper[np.uint64(found - 1)] if found else table.low
    gap = min(value - lower, min(table.upper[np.uint64(found)], table.high) - value)
    return gap - 1e-9 * abs(value)


def bin_table(edges: np.ndarray) -> BinTable:
    low, high, widths = float(edges[0]), float(edges[-1]), np.diff(edges)
    logarithmic = bool(high > 0 and widths.max() > 16 * widths.min() and low > -high / 2)
    # The last value of each bin. A cell's guess is the number of bins that end in lower cells.
    last = np.append(np.nextafter(edges[1:-1], -np.inf), high)
    if logarithmic:
        base, scale = float(edges[edges > 0][0]) / 2, 0.0
        bits = np.maximum(last, base).view(np.int64)
        cells = (bits - np.float64(base).view(np.int64)) >> _MANTISSA_SHIFT
    else:
        even = widths.max() < 1.001 * widths.min()
        # Even bins end a hair before their cells do, so that nearly every guess is right.
        base, scale = low, widths.size * (1 - 1e-12 if even else 16) / (high - low)
        cells = ((last - base) * scale).astype(np.int64)
    guess = np.searchsorted(cells, np.arange(cells[-1] + 1)).astype(np.int32)
    return BinTable(
        np.append(edges[1:-1], np.inf), guess, low, high, logarithmic, base, scale, ruler_of(edges)
    )
