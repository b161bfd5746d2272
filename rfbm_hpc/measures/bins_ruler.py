"""Bins that are even in the value or its logarithm, found by arithmetic with no branch or table.

A loop over such lookups runs in vectors. A value too near an edge to be sure of is left to the
exact search, so rounding here decides no count.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import fma, inlined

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
