"""Finding the bin of a value, quickly and exactly.

There are two searches. `find_bin` is exact: it guesses from a table, and corrects the guess against
the edges. `likely_bin` serves bins that are even in the value or in its logarithm. It is pure
arithmetic, so a loop over it runs in vector instructions. It leaves a value that is very near an
edge to the exact search, so its rounding never decides a count.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import fma, inlined

F32, I32 = np.float32, np.int32
# What a binner gives in place of a bin; see `counting.Binner`. Where the axes of a grid disagree,
# the lowest of these holds.
OUTSIDE, UNSELECTED, UNSURE = -1, -2, -3
# The coefficients of a polynomial in s that approximates log₂(1 + s) for 0 ≤ s < 1.
_LOG2 = (1.651467e-05, 1.4414924, -0.70648646, 0.4094703, -0.1874886, 0.043004956)
_LOG2_ERROR = 4e-5  # the largest error of that polynomial, including rounding
_LARGEST_MISFIT = 0.01  # how far, in bins, a formula may misplace an edge


class BinFormula(NamedTuple):
    """A formula for the bin of a value.

    With u = (value − origin)·unit, bin k begins near u = k − 1 for even bins, and near
    per_octave·log₂(u) = k − 1 for log bins.
    """

    origin: float
    unit: float
    per_octave: np.float32  # 0 for even bins
    last: np.float32  # the middle of the last bin
    sure_within: np.float32  # how far from a bin's middle it is sure; 0 if it never is


@inlined
def _log2(value: np.float32) -> np.float32:
    """Return about log₂(value). For a value that is not positive it is far below any bin."""
    bits, c = F32(value).view(I32), _LOG2
    s = F32(I32(bits & 0x7FFFFF)) * F32(2.0**-23)
    high = fma(fma(F32(c[5]), s, F32(c[4])), s, F32(c[3]))
    low = fma(fma(fma(high, s, F32(c[2])), s, F32(c[1])), s, F32(c[0]))
    return F32(I32((bits >> 23) - 127)) + low


@inlined
def _bin_by_formula(formula: BinFormula, value: float, even: np.bool_) -> np.int32:
    """Return the bin, or UNSURE. The first and the last bin are taken to reach to infinity."""
    place = F32((value - formula.origin) * formula.unit)
    if not even and formula.per_octave:
        place = formula.per_octave * _log2(place)
    place += F32(1)
    place = place if place > F32(0.5) else F32(0.5)
    place = place if place < formula.last else formula.last
    found = I32(place)
    return found if abs(place - F32(found) - F32(0.5)) < formula.sure_within else I32(UNSURE)


def formula_of(edges: np.ndarray) -> BinFormula:
    """Return the formula that fits these edges, or one that is always unsure if none does."""
    inner = edges[1:-1] if len(edges) > 3 else edges[1:]
    marks, last = np.arange(len(inner)), F32(len(edges) - 1.5)
    first, span, rounding = float(inner[0]), max(len(inner) - 1, 1), 2.0**-20 * len(edges)
    unit = span / float(inner[-1] - first or 1)
    misfit = np.abs((inner - first) * unit - marks).max() + rounding
    if misfit < _LARGEST_MISFIT:
        return BinFormula(first, unit, F32(0), last, F32(0.5 - misfit))
    if first > 0 and 1.001 < inner[-1] / first < 1e35:
        per_octave = span / math.log2(inner[-1] / first)
        misfit = np.abs(per_octave * np.log2(inner / first) - marks).max() + rounding
        if (misfit := misfit + per_octave * _LOG2_ERROR) < _LARGEST_MISFIT:
            return BinFormula(0.0, 1 / first, F32(per_octave), last, F32(0.5 - misfit))
    return BinFormula(0.0, 0.0, F32(0), last, F32(0))


class BinTable(NamedTuple):
    """What the searches need to know about one axis of bins. `bin_table` makes it.

    `guess` is indexed by a number that never falls as the value rises. That is the scaled value,
    or for `logarithmic` tables its leading bits, which are a piecewise linear logarithm.
    """

    upper: np.ndarray  # each bin's upper edge, the last one infinite
    guess: np.ndarray
    low: float
    high: float
    logarithmic: bool
    base: float
    scale: float
    formula: BinFormula


_MANTISSA_SHIFT = 46  # Dropping so many bits of a double leaves 64 steps in each octave.


@inlined
def find_bin(table: BinTable, value: float) -> int:
    """Return the bin that holds the value, or OUTSIDE.

    A bin includes its lower edge, and the last one also its upper edge.
    """
    if not table.low <= value <= table.high:
        return OUTSIDE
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
def likely_bin(table: BinTable, value: float, even: np.bool_) -> np.int32:
    """Return what `find_bin` would, or UNSURE. `even` says that the bins are not logarithmic."""
    found = _bin_by_formula(table.formula, value, even)
    return found if (table.low <= value) & (value <= table.high) else np.int32(OUTSIDE)


@inlined
def to_nearest_edge(table: BinTable, value: float) -> float:
    """Return a lower bound on the distance from the value to the nearest edge."""
    found = find_bin(table, value)
    if found < 0:
        return max(table.low - value, value - table.high)
    lower = table.upper[np.uint64(found - 1)] if found else table.low
    gap = min(value - lower, min(table.upper[np.uint64(found)], table.high) - value)
    return gap - 1e-9 * abs(value)


def bin_table(edges: np.ndarray) -> BinTable:
    """Return the table for bins with these rising edges."""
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
        # Even bins end just before their cells do, so that nearly every guess is right.
        base, scale = low, widths.size * (1 - 1e-12 if even else 16) / (high - low)
        cells = ((last - base) * scale).astype(np.int64)
    guess = np.searchsorted(cells, np.arange(cells[-1] + 1)).astype(np.int32)
    return BinTable(
        np.append(edges[1:-1], np.inf),
        guess,
        low,
        high,
        logarithmic,
        base,
        scale,
        formula_of(edges),
    )
