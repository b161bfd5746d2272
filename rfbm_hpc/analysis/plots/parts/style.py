"""How every figure looks. Figures are made without pyplot, so no backend is ever chosen."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

# In force only while a figure is built or saved. The fonts' families stay the user's.
SETTINGS: Any = {
    "font.size": 10,
    "axes.titlesize": 9,
    "legend.fontsize": 8.5,
    "text.usetex": False,
    "text.parse_math": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
}
COMPACT: Any = {**SETTINGS, "font.size": 8, "axes.titlesize": 7.5, "legend.fontsize": 7}
_REAL_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # journals refuse Type 3 fonts
# Okabe and Ito's colours without the yellow, which is faint on white, and one of Paul Tol's.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#777777")
_MARKERS = "osD^vP<X>ph"
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--", "zorder": 1.5}
FITTED: dict[str, Any] = {"linewidth": 7, "alpha": 0.3, "solid_capstyle": "butt", "zorder": 1}


class Sheet(Figure):
    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_REAL_FONTS):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Notebooks show a plain Figure only once pyplot has set up their backend."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


class _Layout(ConstrainedLayoutEngine):
    def execute(self, fig: Figure) -> None:
        """With a fixed aspect the layout does not converge, and cuts labels off."""
        fixed = [ax for ax in fig.axes if ax.get_aspect() == 1]
        for ax in fixed:
            ax.set_aspect("auto")
        super().execute(fig)
        for ax in fixed:
            ax.set_aspect("equal")


class Look(NamedTuple):
    colour: Any
    marker: str


def looks(count: int, ordered: bool = False) -> list[Look]:
    """Markers differ too, for print in grey."""
    colours: Any = _COLOURS
    if count > len(_COLOURS) or (ordered and count > 2):
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, count)).tolist()
    return [Look(colours[i], _MARKERS[i % len(_MARKERS)]) for i in range(count)]


def sheet(
    panels: int = 1,
    size: tuple[float, float] = (5.6, 3.9),
    columns: int = 3,
    widths: Sequence[float] | None = None,
) -> tuple[Sheet, list[Axes]]:
    """`size` is that of one panel in inches, or of one of width 1."""
    columns = 2 if (panels, columns) == (4, 3) else min(columns, panels)
    rows = math.ceil(panels / columns)
    inches = size[0] * (sum(widths) if widths else columns), size[1] * rows
    figure = Sheet(figsize=inches, layout=_Layout(h_pad=0.06, w_pad=0.06))
    grid = figure.add_gridspec(rows, columns, width_ratios=widths)
    axes = [figure.add_subplot(grid[divmod(i, columns)]) for i in range(panels)]
    for ax in axes:
        ax.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def points(
    ax: Axes, x: Any, y: Any, error: Any, look: Look, label: str = "", joined: bool = False
) -> None:
    """Values with their error bars, without those that the axes' scales cannot show."""
    x, y, error = (np.atleast_1d(np.asarray(values, float)) for values in (x, y, error))
    shown = np.isfinite(x) & np.isfinite(y)
    for values, scale in ((x, ax.get_xscale()), (y, ax.get_yscale())):
        if scale == "log":
            shown &= values > 0
    x, y, error = x[shown], y[shown], np.nan_to_num(error[shown])
    # On a log axis a bar as long as its value would never end.
    below = np.minimum(error, 0.9 * y) if ax.get_yscale() == "log" else error
    if len(x) > 400:  # bars would merge
        ax.plot(x, y, color=look.colour, linewidth=0.9, label=label)
        ax.fill_between(x, y - below, y + error, color=look.colour, alpha=0.3, linewidth=0)
        return
    ax.errorbar(
        x,
        y,
        np.array([below, error]) if error.any() else None,
        color=look.colour,
        marker=look.marker,
        markersize=(0.5 if len(x) == 1 else 0.36 if len(x) < 120 else 0.24)
        * matplotlib.rcParams["font.size"],
        markerfacecolor="none" if len(x) > 1 else look.colour,
        markeredgewidth=0.8,
        linestyle="-" if joined else "none",
        linewidth=0.6,
        elinewidth=0.7,
        label=label,
    )


def band(ax: Axes, x: Any, y: Any, look: Look, label: str) -> None:
    """A fit: in its curve's colour and behind it. The legend shows one in grey for all."""
    ax.plot(x, y, color=look.colour, label=f"_{label}", **FITTED)
    ax.plot([], [], color="black", label=label, **FITTED)


def guide(ax: Axes, x: Any, y: Any, label: str, **line: Any) -> None:
    """A line of theory, which leaves the limits of the axes to the data."""
    ax.add_artist(Line2D(x, y, label=label, **{**THEORY, **line}))


def has_data(ax: Axes) -> bool:
    return bool(np.isfinite(ax.dataLim.get_points()).all())


def legend_above(ax: Axes, entries: dict[str, Any]) -> None:
    """For a panel's own lines, which the figure's legend then leaves out."""
    place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(entries.values(), entries.keys(), ncols=2, frameon=False, **place)


def log_axes(ax: Axes, x: bool = True, y: bool = True) -> None:
    ax.set(xscale="log" if x else "linear", yscale="log" if y else "linear")


def say_empty(ax: Axes) -> None:
    ax.text(0.5, 0.5, "no samples", transform=ax.transAxes, ha="center", va="center", color="0.4")
