"""How every figure looks: its fonts, colours and markers, and the layout of its page.

A figure begins with `new_figure`, is drawn on with `points`, `band` and `guide`, and ends with
`finish`. Figures are made without pyplot, so the user's backend and settings are never changed.
"""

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
from matplotlib.textpath import text_to_path

from rfbm_hpc.analysis.output import Source
from rfbm_hpc.analysis.plots.groups import PlotGroup

# These are in force only while a figure is built or saved. The font families stay the user's.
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
_REAL_FONTS: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # Journals refuse Type 3 fonts.
# Okabe and Ito's colours without the yellow, which is faint on white, and one of Paul Tol's.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#777777")
_MARKERS = "osD^vP<X>ph"
THEORY: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--", "zorder": 1.5}
_BAND: dict[str, Any] = {"linewidth": 7, "alpha": 0.3, "solid_capstyle": "butt", "zorder": 1}
# These are the inches kept beside each picture, above it for a title, and below all for a colour bar.
_PICTURE_GAP, _PICTURE_TITLE, PICTURE_BAR = 0.06, 0.38, 0.95


class ResultFigure(Figure):
    """A matplotlib figure that embeds real fonts, shows in a notebook and knows its sources."""

    sources: tuple[Source, ...] = ()  # what it was made from; see `write_safely`
    is_arranged = False  # whether its panels already suit the size that the user asked for

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_REAL_FONTS):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Draw the figure for a notebook, which shows a plain one only after pyplot has been set up."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


class _Layout(ConstrainedLayoutEngine):
    def execute(self, fig: Figure) -> None:
        """Lay out with free aspect ratios. With fixed ones the layout does not converge."""
        fixed = [ax for ax in fig.axes if ax.get_aspect() == 1]
        for ax in fixed:
            ax.set_aspect("auto")
        super().execute(fig)
        for ax in fixed:
            ax.set_aspect("equal")


class Look(NamedTuple):
    """The colour and the marker of one curve."""

    colour: Any
    marker: str


def looks(count: int, ordered: bool = False) -> list[Look]:
    """Return distinct looks for this many curves. The markers differ too, for print in grey.

    If the curves are `ordered`, or very many, the colours run along a scale.
    """
    colours: Any = _COLOURS
    if count > len(_COLOURS) or (ordered and count > 2):
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, count)).tolist()
    return [Look(colours[i], _MARKERS[i % len(_MARKERS)]) for i in range(count)]


def new_figure(
    panels: int = 1,
    size: tuple[float, float] = (5.6, 3.9),
    columns: int = 3,
    widths: Sequence[float] | None = None,
) -> tuple[ResultFigure, list[Axes]]:
    """Return an empty figure and its panels.

    Parameters
    ----------
    panels
        The number of panels.
    size
        The width and height of one panel, in inches.
    columns
        The most panels in a row.
    widths
        The width of each column, as a multiple of the width in `size`.
    """
    columns = 2 if (panels, columns) == (4, 3) else min(columns, panels)
    rows = math.ceil(panels / columns)
    inches = size[0] * (sum(widths) if widths else columns), size[1] * rows
    figure = ResultFigure(figsize=inches, layout=_Layout(h_pad=0.06, w_pad=0.06))
    grid = figure.add_gridspec(rows, columns, width_ratios=widths)
    axes = [figure.add_subplot(grid[divmod(i, columns)]) for i in range(panels)]
    for ax in axes:
        ax.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def new_pictures(
    shapes: Sequence[float], size: tuple[float, ...], columns: int | None = None
) -> tuple[ResultFigure, list[Axes]]:
    """Return an empty figure for pictures without axes, with room below them for a bar or a legend.

    Parameters
    ----------
    shapes
        The ratio of each picture's height to its width.
    size
        The width that the user asked for in inches, and perhaps the height. It may be empty.
    columns
        The number of pictures in a row. By default the figure gets a pleasant shape.
    """
    count = len(shapes)
    width = size[0] if size else min(3.2 + 2 * math.sqrt(count), 11)

    def rows(across: int) -> np.ndarray:
        tallest = np.maximum.reduceat(shapes, range(0, count, across))
        return np.asarray(tallest.clip(0.15, 2) * (width / across - _PICTURE_GAP))

    def height(across: int) -> float:
        return float(np.sum(rows(across) + _PICTURE_TITLE * (count > 1)) + PICTURE_BAR)

    def misfit(across: int) -> float:
        wanted = size[1] - 0.3 if len(size) == 2 else max(0.7 * width, 4)
        return abs(math.log(height(across) / wanted)) + 0.1 * (-count % across)

    columns = columns or min(range(1, count + 1), key=misfit)
    figure = ResultFigure(figsize=(width, height(columns)), layout=_Layout(h_pad=0.04, w_pad=0.02))
    figure.is_arranged = True
    grid = figure.add_gridspec(len(rows(columns)), columns, height_ratios=rows(columns))
    return figure, [figure.add_subplot(grid[divmod(i, columns)]) for i in range(count)]


def points(
    ax: Axes, x: Any, y: Any, error: Any, look: Look, label: str = "", joined: bool = False
) -> None:
    """Draw values with their error bars. Points that the scales of the axes cannot show are left out.

    `x`, `y` and `error` are numbers, or arrays of one length. `joined` adds a line through the points.
    """
    x, y, error = (np.atleast_1d(np.asarray(values, float)) for values in (x, y, error))
    shown = np.isfinite(x) & np.isfinite(y)
    for values, scale in ((x, ax.get_xscale()), (y, ax.get_yscale())):
        if scale == "log":
            shown &= values > 0
    x, y, error = x[shown], y[shown], np.nan_to_num(error[shown])
    # On a log axis a bar as long as its value would never end.
    below = np.minimum(error, 0.9 * y) if ax.get_yscale() == "log" else error
    if len(x) > 400:  # So many error bars would merge, so they become a band.
        ax.plot(x, y, color=look.colour, linewidth=0.9, label=label)
        ax.fill_between(x, y - below, y + error, color=look.colour, alpha=0.3, linewidth=0)
        return
    marker_size = 0.5 if len(x) == 1 else 0.36 if len(x) < 120 else 0.24  # in font sizes
    ax.errorbar(
        x,
        y,
        np.array([below, error]) if error.any() else None,
        color=look.colour,
        marker=look.marker,
        markersize=marker_size * matplotlib.rcParams["font.size"],
        markerfacecolor="none" if len(x) > 1 else look.colour,
        markeredgewidth=0.8,
        linestyle="-" if joined else "none",
        linewidth=0.6,
        elinewidth=0.7,
        label=label,
    )


def band(ax: Axes, x: Any, y: Any, look: Look, label: str) -> None:
    """Draw a fit as a pale band behind its curve. The legend shows one grey band for all fits."""
    ax.plot(x, y, color=look.colour, label=f"_{label}", **_BAND)
    ax.plot([], [], color="black", label=label, **_BAND)


def guide(ax: Axes, x: Any, y: Any, label: str, **line: Any) -> None:
    """Draw a line of theory, without letting it change the limits of the axes."""
    ax.add_artist(Line2D(x, y, label=label, **{**THEORY, **line}))


def has_data(ax: Axes) -> bool:
    return bool(np.isfinite(ax.dataLim.get_points()).all())


def legend_above(ax: Axes, entries: dict[str, Any]) -> None:
    """Give a panel a legend of its own. The figure's legend then leaves out that panel's lines."""
    place: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(entries.values(), entries.keys(), ncols=2, frameon=False, **place)


def log_axes(ax: Axes, x: bool = True, y: bool = True) -> None:
    ax.set(xscale="log" if x else "linear", yscale="log" if y else "linear")


def say_empty(ax: Axes) -> None:
    ax.text(0.5, 0.5, "no samples", transform=ax.transAxes, ha="center", va="center", color="0.4")


_MOST_ENTRIES = 20
_NARROWEST_PANEL, _NARROWEST_MAP, _LOWEST_PANEL = 2.2, 1.6, 1.7  # inches


def finish(
    figure: ResultFigure,
    group: PlotGroup,
    notes: Sequence[str] = (),
    order: dict[str, int] | None = None,
) -> ResultFigure:
    """Add the title and the legend to a figure, lay it out at the size asked for, and return it.

    The legend goes below the panels, where it hides nothing.

    Parameters
    ----------
    figure
        The figure, with its panels drawn.
    group
        The measurements in it.
    notes
        Phrases for the title, which stay if the user leaves the title out.
    order
        The place of each label in the legend. By default they are in the order of drawing.
    """
    options = group[0].options
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        if not has_data(ax) and ax.get_xlabel():
            ax.set(xscale="linear", yscale="linear", xticks=[], yticks=[])
            say_empty(ax)
        if ax.get_xscale() == "log" and ax.get_xlim()[1] >= 10 * ax.get_xlim()[0]:
            ax.tick_params(axis="x", which="minor", labelbottom=False)  # They would overlap.
        if (own := ax.get_legend()) and options.compact:
            own.remove()
        if ax.get_legend() is None:
            handles, labels = ax.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
    entries = dict(sorted(entries.items(), key=lambda entry: (order or {}).get(entry[0], 0)))
    width = options.size[0] if options.size else figure.get_figwidth()
    text_height = 0.0  # the inches that the title and the legend take
    # Without a title, the phrases that warn the reader are still shown.
    words = [*group.title, *notes] if options.title else [*group.caveats, *notes]
    if lines := _wrapped(words, width - 0.3, "axes.titlesize"):
        figure.suptitle("\n".join(lines), fontsize=matplotlib.rcParams["axes.titlesize"])
        text_height += 0.17 * len(lines) + 0.1
    if entries:
        text_height += _legend(figure, entries, width)
    height = options.size[1] - text_height if len(options.size) == 2 else figure.get_figheight()
    if options.size and not figure.is_arranged:
        height = _arranged(figure, options.size, text_height)
    figure.set_size_inches(width, height + text_height)
    grid: Any = figure.axes[0].get_gridspec()
    room, tall = width / grid.ncols, height / grid.nrows
    for ax in figure.axes:
        margin = 0.7 if ax.axison else 0.05
        ax.title.set_text(_broken(ax.get_title(), ", ", room - margin, "axes.titlesize"))
        if options.size and not figure.is_arranged:
            ax.set_xlabel(_broken(ax.get_xlabel(), " ", room - 0.3, "font.size"))
            ax.set_ylabel(_broken(ax.get_ylabel(), " ", tall - 0.5, "font.size"))
    return figure


def _arranged(figure: ResultFigure, size: tuple[float, ...], text_height: float) -> float:
    """Arrange the panels in as many columns as suit the size, and return their total height.

    `text_height` is the height of the title and the legend. All lengths are in inches.
    """
    panels = [ax for ax in figure.axes if ax.get_subplotspec()]
    grid: Any = panels[0].get_gridspec()
    across, up = figure.get_figwidth() / grid.ncols, figure.get_figheight() / grid.nrows
    narrowest = _NARROWEST_PANEL if len(panels) == len(figure.axes) else _NARROWEST_MAP
    columns = min(grid.ncols, max(int(size[0] / narrowest), 1))
    if not panels[-1].get_yticks().size:  # The last panel shares the first one's labels.
        columns = grid.ncols
    elif len(size) == 2:
        tall = max(size[1] - text_height, 0.5)
        shapes = {
            n: size[0] / n / tall * math.ceil(len(panels) / n) for n in range(1, grid.ncols + 1)
        }
        columns = min(shapes, key=lambda n: abs(math.log(shapes[n] * up / across)))
    rows = math.ceil(len(panels) / columns)
    if columns != grid.ncols:
        grid = figure.add_gridspec(rows, columns)
        for place, ax in enumerate(panels):
            ax.set_subplotspec(grid[divmod(place, columns)])
    if len(size) == 2:
        return size[1] - text_height
    scale = size[0] / columns / across if panels[-1].get_yticks().size else 1
    return rows * max(up * scale, _LOWEST_PANEL)


def _legend(figure: ResultFigure, entries: dict[str, Any], width: float) -> float:
    """Add the figure's legend, and return its height in inches."""
    guides = [label for label, handle in entries.items() if _is_guide(handle)]
    labels, title = [label for label in entries if label not in guides], None
    if len(labels) > _MOST_ENTRIES:
        title = f"{_MOST_ENTRIES // 2} of the {len(labels)} curves"
        labels = [labels[round(i)] for i in np.linspace(0, len(labels) - 1, _MOST_ENTRIES // 2)]
    labels += guides[:_MOST_ENTRIES]
    shown = [_broken(label, " ", width - 0.6, "legend.fontsize") for label in labels]
    em = matplotlib.rcParams["legend.fontsize"] / 72
    widths = [
        max(_inches(line, "legend.fontsize") for line in s.split("\n")) + 3.4 * em for s in shown
    ]
    fitting = [
        n for n in range(1, len(shown) + 1) if sum(map(max, np.array_split(widths, n))) <= width
    ]
    columns = min(fitting, key=lambda n: math.ceil(len(shown) / n), default=1)
    legend = figure.legend(
        [entries[label] for label in labels],
        shown,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        columnspacing=1.0,
        handlelength=1.7,
        handletextpad=0.5,
        labelspacing=0.35,
        title=title,
        title_fontsize=matplotlib.rcParams["legend.fontsize"],
    )
    return float(legend.get_window_extent().height / figure.dpi)


def _is_guide(handle: Any) -> bool:
    return hasattr(handle, "get_color") and str(handle.get_color()) == "black"


def _inches(line: str, font_size: Any) -> float:
    """Return the width of a line of text. `font_size` is the name of a Matplotlib setting."""
    font = matplotlib.font_manager.FontProperties(size=matplotlib.rcParams[font_size])
    is_math = matplotlib.cbook.is_math_text(line)
    return text_to_path.get_text_width_height_descent(line, font, is_math)[0] / 72


def _wrapped(words: Sequence[str], width: float, font_size: str, joint: str = ", ") -> list[str]:
    """Join words into lines that are no wider than `width` inches."""
    lines: list[str] = []
    used = math.inf
    for word in words:
        needed = (_inches(word, font_size) if word else 0) + 0.045 * len(joint)
        if used + needed > width:
            lines.append(word)
            used = needed
        else:
            lines[-1] += joint + word
            used += needed
    return lines


def _broken(label: str, joint: str, width: float, font_size: str) -> str:
    """Break a label into lines at its joints, but never inside mathematics."""
    if "\n" in label:
        return "\n".join(_broken(line, joint, width, font_size) for line in label.split("\n"))
    words: list[str] = []
    for word in label.split(joint) if label else ():
        inside_math = words and (words[-1].count("$") - words[-1].count(r"\$")) % 2
        words[-1:] = [words[-1] + joint + word] if inside_math else [*words[-1:], word]
    return "\n".join(_wrapped(words, width, font_size, joint))
