"""Puts a figure on its page: the panels at the size asked for, the title and the legend."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.textpath import text_to_path

from rfbm_hpc.analysis.plots.parts.runs import Group
from rfbm_hpc.analysis.plots.parts.style import Sheet, has_data, say_empty

_MOST_ENTRIES = 20
_NARROWEST_PANEL, _NARROWEST_MAP, _LOWEST_PANEL = 2.2, 1.6, 1.7  # inches


def finish(
    figure: Sheet, group: Group, notes: Sequence[str] = (), order: dict[str, int] | None = None
) -> Sheet:
    """The legend goes below the panels, where it hides nothing."""
    options = group[0].options
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        if not has_data(ax) and ax.get_xlabel():
            ax.set(xscale="linear", yscale="linear", xticks=[], yticks=[])
            say_empty(ax)
        if ax.get_xscale() == "log" and ax.get_xlim()[1] >= 10 * ax.get_xlim()[0]:
            ax.tick_params(axis="x", which="minor", labelbottom=False)  # they would overlap
        if (own := ax.get_legend()) and options.compact:
            own.remove()
        if ax.get_legend() is None:
            handles, labels = ax.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
    entries = dict(sorted(entries.items(), key=lambda entry: (order or {}).get(entry[0], 0)))
    width, around = options.size[0] if options.size else figure.get_figwidth(), 0.0
    # What warns the reader stays when the title goes.
    words = [*group.title, *notes] if options.title else [*group.gaps, *notes]
    if lines := _wrapped(words, width - 0.3, "axes.titlesize"):
        figure.suptitle("\n".join(lines), fontsize=matplotlib.rcParams["axes.titlesize"])
        around += 0.17 * len(lines) + 0.1
    if entries:
        around += _legend(figure, entries, width)
    height = _arranged(figure, options.size, around) if options.size else figure.get_figheight()
    figure.set_size_inches(width, height + around)
    grid: Any = figure.axes[0].get_gridspec()
    room, tall = width / grid.ncols, height / grid.nrows
    for ax in figure.axes:
        ax.title.set_text(_broken(ax.get_title(), ", ", room - 0.7, "axes.titlesize"))
        if options.size:
            ax.set_xlabel(_broken(ax.get_xlabel(), " ", room - 0.3, "font.size"))
            ax.set_ylabel(_broken(ax.get_ylabel(), " ", tall - 0.5, "font.size"))
    return figure


def _arranged(figure: Sheet, size: tuple[float, ...], around: float) -> float:
    """Deal the panels into columns that suit the size, and return the height of them all."""
    panels = [ax for ax in figure.axes if ax.get_subplotspec()]
    grid: Any = panels[0].get_gridspec()
    across, up = figure.get_figwidth() / grid.ncols, figure.get_figheight() / grid.nrows
    narrowest = _NARROWEST_PANEL if len(panels) == len(figure.axes) else _NARROWEST_MAP
    columns = min(grid.ncols, max(int(size[0] / narrowest), 1))
    if not panels[-1].get_yticks().size:  # it shares the names on the first one's axis
        columns = grid.ncols
    elif size[1:]:
        tall = max(size[1] - around, 0.5)
        shapes = {
            n: size[0] / n / tall * math.ceil(len(panels) / n) for n in range(1, grid.ncols + 1)
        }
        columns = min(shapes, key=lambda n: abs(math.log(shapes[n] * up / across)))
    rows = math.ceil(len(panels) / columns)
    if columns != grid.ncols:
        grid = figure.add_gridspec(rows, columns)
        for place, ax in enumerate(panels):
            ax.set_subplotspec(grid[divmod(place, columns)])
    if size[1:]:
        return size[1] - around
    scale = size[0] / columns / across if panels[-1].get_yticks().size else 1
    return rows * max(up * scale, _LOWEST_PANEL)


def _legend(figure: Sheet, entries: dict[str, Any], width: float) -> float:
    """Returns its height in inches."""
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
    font = matplotlib.font_manager.FontProperties(size=matplotlib.rcParams[font_size])
    is_math = matplotlib.cbook.is_math_text(line)
    return text_to_path.get_text_width_height_descent(line, font, is_math)[0] / 72


def _wrapped(words: Sequence[str], width: float, font_size: str, joint: str = ", ") -> list[str]:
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
    """Into lines at its joints, but never inside mathematics."""
    words: list[str] = []
    for word in label.split(joint) if label else ():
        inside_math = words and (words[-1].count("$") - words[-1].count(r"\$")) % 2
        words[-1:] = [words[-1] + joint + word] if inside_math else [*words[-1:], word]
    return "\n".join(_wrapped(words, width, font_size, joint))
