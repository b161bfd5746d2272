"""The deck keys that describe bins, and the edges that follow from them."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.schema import AXIS_NAMES, Table, count, keyword, list_of, number, share

MOST_BINS = 2**24  # along one axis
BINS_PER_DECADE = 10


def _length_or_share(value: Any) -> float | str:
    if share(value) is not None:
        return str(value)
    if isinstance(value, str):
        raise ValueError('must hold numbers, or shares of the size of the domain such as "10%"')
    return number(value)


def parse_range(value: Any) -> tuple[float | str, ...]:
    """Parse a low and a high end, each a number or a share of the domain's size."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError('must be a low and a high value, such as [1, 100] or [1, "10%"]')
    return list_of(_length_or_share, value)


def parse_edges(value: Any) -> tuple[float, ...]:
    """Parse the rising edges of bins."""
    edges = list_of(number, value)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ValueError("must be two or more numbers, each larger than the one before")
    return edges


def parse_fit_range(value: Any) -> tuple[float | str, ...]:
    """Parse the range of a power law, which cannot be negative."""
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
    """The keys that give the bins along one axis."""

    edges: Edges | None = None
    """The edges of the bins, in place of `bins`, `range` and `spacing`. A bin includes its lower
    edge, and the last one also its upper edge.
    """
    bins: BinCount | None = None
    """The number of bins. By default there are 200 linear bins, or ten log bins in each decade."""
    range: Range | None = None
    """The lowest and highest value, as lengths (degrees for `angular`) or as shares of the domain's
    size such as "10%". By default the bins cover the domain, or where the walk goes.
    """
    spacing: Spacing | None = None
    """"linear" or "log". Log spacing puts a bin from 0 to the lowest value in front. It is the
    default for `wall_distance` and `cut`, and where nothing bounds the values.
    """

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        for key in ("bins", "range", "spacing"):
            self.at_most_one_of("edges", key)
        return self


def lengths(key: str, values: tuple[float | str, ...], size: float) -> list[float]:
    """Return the two ends of a range as lengths. A share such as "10%" is one of `size`."""
    parts = [share(value) for value in values]
    if math.isinf(size) and any(part is not None for part in parts):
        raise BadKeyError(key, "cannot be a share of a domain that has no size; give lengths")
    return [float(v) if p is None else float(p) * size for v, p in zip(values, parts, strict=True)]


def check_axes(axes: tuple[int, ...] | None, dimensions: int) -> tuple[int, ...]:
    """Return the axes that a measurement keeps, which are all of them if the deck names none."""
    axes = axes or tuple(range(dimensions))
    if max(axes) >= dimensions or len(set(axes)) < len(axes):
        raise BadKeyError(
            "axes", f"must be different axes among {', '.join(AXIS_NAMES[:dimensions])}"
        )
    return axes


def spaced_edges(low: float, high: float, bins: int | None, spacing: str) -> np.ndarray:
    """Return the edges of bins from `low` to `high` with "linear" or "log" spacing.

    Log spacing puts the bin [0, low) in front. Without a number of `bins` there are 200 linear
    ones, or ten in each decade.
    """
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


def centres_of(edges: np.ndarray) -> np.ndarray:
    """Return the middle of each bin."""
    return (edges[:-1] + edges[1:]) / 2


def remark_on_outside(datasets: Any) -> list[str]:
    """Return a sentence if more than 0.1% of a histogram's samples fell outside its bins."""
    shares = np.nan_to_num(datasets["outside"][()])
    if shares.max() <= 1e-3:
        return []
    most = "up to " * (shares.size > 1)
    return [f"{most}{100 * shares.max():.3g}% of its samples fell outside its bins"]
