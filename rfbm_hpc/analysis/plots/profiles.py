"""Figures of densities along one axis: a coordinate, a radius, an angle or the distance from a wall.

`windows` draws densities that are averaged over a window of time, and `snapshots` those at several
times. `power_laws` draws the densities at walls and tips on log-log axes, with their fits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.power_law import local_slopes
from rfbm_hpc.analysis.fitting.ranges import wall_length
from rfbm_hpc.analysis.plots import fitted, style, text
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.geometry.domain import Place


class Density(NamedTuple):
    """A histogram's values and their errors, at the centres x of its bins."""

    x: np.ndarray
    value: np.ndarray
    error: np.ndarray

    def scaled(self, x: float, y: float) -> "Density":
        return Density(self.x * x, self.value * y, self.error * y)


def has_log_bins(item: PlotItem) -> bool:
    edges = item.edges
    widths = np.diff(edges[edges > 0])
    return len(widths) > 2 and widths[-1] > 4 * widths[0] and edges[0] > -edges[-1] / 2


def _density(item: PlotItem, row: int = -1, log: bool = False) -> Density:
    """Read one row of a histogram.

    For a `log` axis each bin stands at its geometric centre, and a bin that reaches zero is left out.
    """
    low, high = item.edges[:-1], item.edges[1:]
    x = np.sqrt(np.where(low > 0, low * high, np.nan)) if log else (low + high) / 2
    where = row if item.has_snapshots else ()
    return Density(x, item.group["density"][where], item.group["density_error"][where])


def _size_scale(item: PlotItem) -> tuple[float, float]:
    """Return the factors on x and on the density that collapse domains of different sizes."""
    size = item.case.domain.size
    return 1 / size, size**item.density_dimensions


def _axis_labels(group: PlotGroup, per: str | None = None) -> dict[str, str]:
    """Return the `xlabel` and `ylabel`. `per` is the symbol of a length that scales both axes."""
    item = group[0]
    power, unit = item.density_dimensions, group.length_unit
    views = [member.view for member in group]
    words = " ".join(w for w in item.view.words.split() if all(w in v.words.split() for v in views))
    x = item.view.symbol
    if len({view.symbol for view in views}) > 1:
        words, x = "distance", "d"
    if words and x:
        words += " "
    if per:
        factor = per if power == 1 else f"({per})^{power}" if len(per) > 1 else f"{per}^{power}"
        y = item.density_words.split("$")[1]
        divisor = f"({per})" if len(per) > 1 else per
        return {"xlabel": f"{words}${x} / {divisor}$", "ylabel": rf"${y}\, {factor}$"}
    xlabel = text.with_unit(f"{words}${x}$", unit) if x else text.with_unit(words, "degrees")
    return {"xlabel": xlabel, "ylabel": text.with_unit(item.density_words, unit, -power)}


_PANELS_A_PAGE = 6
_MOST_SNAPSHOTS = 12
_PANEL = (4.5, 3.5)  # inches
_LOG_ABOVE = 8  # The axis is logarithmic if the peak is this many times the median.


def windows(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the densities of a group together, and their collapse if the domains differ in size."""
    yield "", _together(group, scaled=False)
    sizes = {item.case.domain.size for item in group}
    if len(sizes) > 1 and group.size_symbol and group[0].view.along != "angle":
        yield "scaled", _together(group, scaled=True)


def _together(group: PlotGroup, scaled: bool) -> style.ResultFigure:
    parts = group.by_alpha()
    figure, axes = style.new_figure(len(parts), _PANEL) if len(parts) > 1 else style.new_figure()
    looks = dict(zip(group, style.looks(len(group)), strict=True))
    for ax, part in zip(axes, parts, strict=True):
        log = all(map(has_log_bins, part))
        scales = {item: _size_scale(item) if scaled else (1, 1) for item in part}
        curves = {item: _density(item, log=log).scaled(*scales[item]) for item in part}
        style.log_axes(ax, x=log, y=log or _spans_decades(part, list(curves.values())))
        for item, curve in curves.items():
            style.points(ax, *curve, looks[item], group.labels[item], joined=True)
        for item in part:
            _draw_closed_form(ax, item, 0, scales[item])
        if ax.get_yscale() == "linear":
            ax.set_ylim(bottom=0)
        ax.set(**_axis_labels(part, group.size_symbol if scaled else None))
        if len(parts) > 1:
            ax.set_title(text.setting("noise.alpha", part[0].case.noise.alpha))
    return style.finish(figure, group)


def _spans_decades(group: PlotGroup, curves: list[Density]) -> bool:
    """Return whether the density needs a logarithmic axis.

    In a potential it gets none, since that would hide how its shape differs from Boltzmann's.
    """
    values = np.concatenate([curve.value[curve.value > 0] for curve in curves])
    held = any(i.case.force.varies and not theory.harmonic_variance(i.case) for i in group)
    return not held and len(values) > 0 and values.max() > _LOG_ABOVE * np.median(values)


def _draw_closed_form(ax: Axes, item: PlotItem, row: int, scale: tuple[float, float]) -> None:
    edges, log = item.edges, ax.get_xscale() == "log"
    if log and not (edges := edges[edges > 0]).size:
        return
    x = (np.geomspace if log else np.linspace)(edges[0], edges[-1], 801)
    if (form := theory.closed_form(item, row, x)) is None or not style.has_data(ax):
        return
    x, y = x * scale[0], form.density * scale[1]
    if ax.get_yscale() == "log":
        style.guide(ax, x, np.where(y > 0, y, np.nan), form.name, linestyle="-", linewidth=0.8)
    else:
        ax.plot(x, y, label=form.name, **{**style.THEORY, "linestyle": "-"})


def snapshots(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield figures with a panel for each result and a curve for each time."""
    for some in group.pages(_PANELS_A_PAGE):
        yield "", _snapshots(group, some, collapsed=False)
    spreading = group.part([item for item in group if _spreads_freely(item)])
    for some in spreading.pages(_PANELS_A_PAGE):
        yield "scaled", _snapshots(group, some, collapsed=True)


def _spreads_freely(item: PlotItem) -> bool:
    """Return whether σ·t^(α/2) is the only length of the system, so that its snapshots collapse."""
    case = item.case
    pushed: object = case.system.has_own_rule or case.force.varies or any(case.force.drift or ())
    pushed = pushed or case.system.interacts or item.view.quantities
    return math.isinf(case.domain.size) and not pushed and item.view.along != "angle"


def _rows(item: PlotItem) -> list[int]:
    """Return the indices of the snapshots to draw, which are evenly chosen if there are many."""
    rows = np.flatnonzero(item["samples"] > 0)
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SNAPSHOTS)).round().astype(int)
    return rows[chosen].tolist()


def _snapshots(group: PlotGroup, some: PlotGroup, collapsed: bool) -> style.ResultFigure:
    figure, axes = style.new_figure(len(some), _PANEL) if len(some) > 1 else style.new_figure()
    times = sorted({item["time"][row] for item in some for row in _rows(item)})
    looks = dict(zip(times, style.looks(len(times), ordered=len(times) > 8), strict=True))
    for ax, item in zip(axes, some, strict=True):
        log = has_log_bins(item) or item.view.along == "distance"
        style.log_axes(ax, x=log)
        noise, steps, scales = item.case.noise, item["step"], {}
        for row in _rows(item):
            if collapsed and not steps[row]:
                continue
            width = noise.step_size * float(steps[row]) ** (noise.alpha / 2) if collapsed else 1
            scales[row], time = (1 / width, width**item.density_dimensions), item["time"][row]
            curve = _density(item, row, log).scaled(*scales[row])
            style.points(ax, *curve, looks[time], text.time(time))
        for row, scale in scales.items():
            _draw_closed_form(ax, item, row, scale)
        title = group.labels[item]
        if log and scales and "edges" in item.group and fitted.power_law(item):
            fitted.draw_fit(ax, some, item, looks[item["time"][max(scales)]], scales[max(scales)])
            title = fitted.label(group, item, r"\kappa")
        t = "t" if noise.dt == 1 else r"(t/\Delta t)"
        per = rf"\sigma {t}^{{\alpha/2}}" if collapsed else None
        ax.set(**_axis_labels(some.part([item]), per))
        ax.set_title(title)
    order = {text.time(time): place for place, time in enumerate(times)}
    return style.finish(figure, group, fitted.notes(some), order)


_LAWS = {
    r"$2/\alpha - 2$": theory.kappa,
    r"$4/\alpha - 4$": lambda alpha: 2 * theory.kappa(alpha),
    r"$6/\alpha - 6$": lambda alpha: 3 * theory.kappa(alpha),
    r"$2/\alpha - 1$": lambda alpha: theory.kappa(alpha, absorbing=True),
}
_LARGEST_SLOPE_ERROR = 0.25  # A local slope with a larger error is left out.
_FAINT_PUSH = 1e-3  # A soft wall's region is marked where its push falls to this share of σ.


def power_laws(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the figures of densities at a wall or tip: plain, collapsed, and their local slopes.

    A sweep of angles gets a set of figures for each α, because each has its own curve κ(Θ).
    """
    parts = group.by_alpha() if (group.swept or "").endswith("_angle") else [group]
    for part in parts:
        which = [f"alpha={part[0].case.noise.alpha:g}"] * (len(parts) > 1)
        yield "_".join(which), log_log(part, scaled=False)
        if len(part) > 1 and part.size_symbol:
            yield "_".join([*which, "scaled"]), log_log(part, scaled=True)
        if any(map(fitted.power_law, part)):
            yield "_".join([*which, "slope"]), _local_slopes(part)
    if any(item.edges[0] < 0 and item.case.wall.soft for item in group):
        yield "near", _across_the_wall(group)


def log_log(group: PlotGroup, scaled: bool) -> style.ResultFigure:
    """Draw densities on log-log axes with their fits, if `scaled` in units of the domain's size."""
    figure, ax, panel = fitted.figure_with_panel(group, fitted.exponent)
    style.log_axes(ax)
    for item, look in zip(group, style.looks(len(group)), strict=True):
        scale = _size_scale(item) if scaled else (1, 1)
        curve = _density(item, log=True).scaled(*scale)
        style.points(ax, *curve, look, fitted.label(group, item, r"\kappa"))
        fitted.draw_fit(ax, group, item, look, scale)
    ax.set(**_axis_labels(group, group.size_symbol if scaled else None))
    if not scaled:
        _mark_wall_region(ax, group)
    if panel:
        fitted.draw_panel(panel, group, fitted.exponent, r"exponent $\kappa$")
        # Against the angle, the level of a flat wall is always drawn, and in a sector also that of a
        # right angle.
        always = 0
        if (group.swept or "").endswith("_angle") and not any(i.case.wall.absorbs for i in group):
            always = 2 if group[0].case.domain.ndim == 2 else 1
        fitted.draw_theory(panel, group, _LAWS, always)
    return style.finish(figure, group, fitted.notes(group))


def _local_slopes(group: PlotGroup) -> style.ResultFigure:
    """Draw the local slopes. A power law is level here, and what ends it shows on both sides."""
    figure, (ax,) = style.new_figure()
    style.log_axes(ax, y=False)
    levels = []
    for item, look in zip(group, style.looks(len(group)), strict=True):
        if not (item.detailed_fit and (fit := fitted.power_law(item))):
            continue
        per_decade = 1 if fit.range[1] > 300 * fit.range[0] else 2
        slopes = local_slopes(item.detailed_fit.series, per_decade)
        x, slope, error = slopes[~(slopes[:, 2] > _LARGEST_SLOPE_ERROR)].T
        style.points(ax, x, slope, error, look, fitted.label(group, item, r"\kappa"), joined=True)
        style.band(ax, fit.range, [fit.exponent] * 2, look, "fit over its range")
        levels += [fit.exponent, fit.exponent if fit.theory is None else fit.theory]
    for level in {item.fit.theory for item in group if item.fit and item.fit.theory is not None}:
        ax.axhline(level, label="theory", **{**style.THEORY, "linewidth": 0.6})
    ax.set_xlabel(_axis_labels(group)["xlabel"])
    ax.set_ylabel(rf"local slope $\Delta \ln P / \Delta \ln {group[0].view.symbol}$")
    ax.set_ylim(min(levels) - _LARGEST_SLOPE_ERROR, max(levels) + _LARGEST_SLOPE_ERROR)
    return style.finish(figure, group, fitted.notes(group))


def _wall_widths(group: PlotGroup) -> set[float]:
    cases = [item.case for item in group if item.case.wall.soft and "wall" in item.group.attrs]
    return {c.wall.range_of(_FAINT_PUSH * c.noise.step_size) for c in cases if not c.dynamics}


def _mark_wall_region(ax: Axes, group: PlotGroup) -> None:
    widths = _wall_widths(group)
    if len(widths) == 1 and (width := widths.pop()) > 0 and style.has_data(ax):
        line = {**style.THEORY, "linestyle": ":"}
        ax.axvline(width, label=r"wall force falls to $\sigma/1000$", **line)


def _across_the_wall(group: PlotGroup) -> style.ResultFigure:
    """Draw the density near a soft wall on linear axes, which also show the particles behind it."""
    figure, (ax,) = style.new_figure()
    case = group[0].case
    step = wall_length(case, Place()) if case.dynamics else case.noise.step_size
    reach = 2 * max([5 * step, *_wall_widths(group)])
    for item, look in zip(group, style.looks(len(group)), strict=True):
        curve = _density(item)
        near = (curve.x <= reach) & np.maximum.accumulate(curve.value > 0)
        x, value, error = (part[near] for part in curve)
        style.points(ax, x, value, error, look, group.labels[item], joined=True)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.set(**_axis_labels(group))
    _mark_wall_region(ax, group)
    return style.finish(figure, group)
