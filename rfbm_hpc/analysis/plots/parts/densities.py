"""A histogram along one axis as numbers to draw, plain or scaled."""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.plots.parts import text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured


class Density(NamedTuple):
    x: np.ndarray
    value: np.ndarray
    error: np.ndarray

    def scaled(self, x: float, y: float) -> "Density":
        return Density(self.x * x, self.value * y, self.error * y)


def has_log_bins(item: Measured) -> bool:
    edges = item.edges
    widths = np.diff(edges[edges > 0])
    return len(widths) > 2 and widths[-1] > 4 * widths[0] and edges[0] > -edges[-1] / 2


def density(item: Measured, row: int = -1, log: bool = False) -> Density:
    """On a log axis a bin stands at its geometric centre, and one that reaches 0 is left out."""
    low, high = item.edges[:-1], item.edges[1:]
    x = np.sqrt(np.where(low > 0, low * high, np.nan)) if log else (low + high) / 2
    where = row if item.has_snapshots else ()
    return Density(x, item.group["density"][where], item.group["density_error"][where])


def size_scale(item: Measured) -> tuple[float, float]:
    """The factors on x and on the density that collapse domains of different size."""
    size = item.case.domain.size
    return 1 / size, size**item.density_dimensions


def axis_labels(group: Group, per: str | None = None) -> dict[str, str]:
    """`per` is the symbol of a length that both axes are scaled by."""
    item = group[0]
    power, unit = item.density_dimensions, group.length_unit
    views = [member.view for member in group]
    words = " ".join(w for w in item.view.words.split() if all(w in v.words.split() for v in views))
    words, x = (
        (words, item.view.symbol) if len({v.symbol for v in views}) == 1 else ("distance", "d")
    )
    words += " " * bool(words and x)
    if per:
        factor = per if power == 1 else f"({per})^{power}" if len(per) > 1 else f"{per}^{power}"
        divisor = f"({per})" if len(per) > 1 else per
        return {"xlabel": f"{words}${x} / {divisor}$", "ylabel": rf"$P\, {factor}$"}
    xlabel = text.with_unit(*((f"{words}${x}$", unit) if x else (words, "degrees")))
    return {"xlabel": xlabel, "ylabel": text.with_unit("probability density $P$", unit, -power)}
