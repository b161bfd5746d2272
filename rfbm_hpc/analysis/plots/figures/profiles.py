"""Densities along an axis, a radius or an angle; snapshots of them; and their collapses."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.plots.parts import densities, fitted, forms, page, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured

_PANELS_A_PAGE = 6
_MOST_SNAPSHOTS = 12
_PANEL = (4.5, 3.5)  # inches
_LOG_ABOVE = 8  # the peak over the median


def windows(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    yield "", _together(group, scaled=False)
    sizes = {item.case.domain.size for item in group}
    if len(sizes) > 1 and group.size_symbol and group[0].view.along != "angle":
        yield "scaled", _together(group, scaled=True)


def _together(group: Group, scaled: bool) -> style.Sheet:
    parts = group.by_alpha()
    figure, axes = style.sheet(len(parts), _PANEL) if len(parts) > 1 else style.sheet()
    looks = dict(zip(group, style.looks(len(group)), strict=True))
    for ax, part in zip(axes, parts, strict=True):
        log = all(map(densities.has_log_bins, part))
        scales = {item: densities.size_scale(item) if scaled else (1, 1) for item in part}
        curves = {item: densities.density(item, log=log).scaled(*scales[item]) for item in part}
        style.log_axes(ax, x=log, y=log or _spans_decades(part, list(curves.values())))
        for item, curve in curves.items():
            style.points(ax, *curve, looks[item], group.labels[item], joined=True)
        for item in part:
            _draw_form(ax, item, 0, scales[item])
        if ax.get_yscale() == "linear":
            ax.set_ylim(bottom=0)
        ax.set(**densities.axis_labels(part, group.size_symbol if scaled else None))
        if len(parts) > 1:
            ax.set_title(text.setting("noise.alpha", part[0].case.noise.alpha))
    return page.finish(figure, group)


def _spans_decades(group: Group, curves: list[densities.Density]) -> bool:
    """A potential's density is compared with Boltzmann's by its shape, which a log axis hides."""
    values = np.concatenate([curve.value[curve.value > 0] for curve in curves])
    held = any(i.case.force.varies and not forms.harmonic_variance(i.case) for i in group)
    return not held and len(values) > 0 and values.max() > _LOG_ABOVE * np.median(values)


def _draw_form(ax: Axes, item: Measured, row: int, scale: tuple[float, float]) -> None:
    edges, log = item.edges, ax.get_xscale() == "log"
    if log and not (edges := edges[edges > 0]).size:
        return
    x = (np.geomspace if log else np.linspace)(edges[0], edges[-1], 801)
    if (form := forms.form_of(item, row, x)) is None or not style.has_data(ax):
        return
    x, y = x * scale[0], form.density * scale[1]
    if ax.get_yscale() == "log":
        style.guide(ax, x, np.where(y > 0, y, np.nan), form.name, linestyle="-", linewidth=0.8)
    else:
        ax.plot(x, y, label=form.name, **{**style.THEORY, "linestyle": "-"})


def snapshots(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    """A panel for each result, and a curve for each time."""
    for some in group.pages(_PANELS_A_PAGE):
        yield "", _snapshots(group, some, collapsed=False)
    spreading = group.part([item for item in group if _spreads_freely(item)])
    for some in spreading.pages(_PANELS_A_PAGE):
        yield "scaled", _snapshots(group, some, collapsed=True)


def _spreads_freely(item: Measured) -> bool:
    """Then σ·t^(α/2) is the only length, and the snapshots collapse."""
    case = item.case
    pushed = case.dynamics or case.force.varies or any(case.force.drift or ())
    return math.isinf(case.domain.size) and not pushed and item.view.along != "angle"


def _rows(item: Measured) -> list[int]:
    rows = np.flatnonzero(item["samples"] > 0)
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SNAPSHOTS)).round().astype(int)
    return rows[chosen].tolist()


def _snapshots(group: Group, some: Group, collapsed: bool) -> style.Sheet:
    figure, axes = style.sheet(len(some), _PANEL) if len(some) > 1 else style.sheet()
    times = sorted({item["time"][row] for item in some for row in _rows(item)})
    looks = dict(zip(times, style.looks(len(times), ordered=len(times) > 8), strict=True))
    for ax, item in zip(axes, some, strict=True):
        log = densities.has_log_bins(item) or item.view.along == "distance"
        style.log_axes(ax, x=log)
        noise, steps, scales = item.case.noise, item["step"], {}
        for row in _rows(item):
            if collapsed and not steps[row]:
                continue
            width = noise.step_size * float(steps[row]) ** (noise.alpha / 2) if collapsed else 1
            scales[row], time = (1 / width, width**item.density_dimensions), item["time"][row]
            curve = densities.density(item, row, log).scaled(*scales[row])
            style.points(ax, *curve, looks[time], text.time(time))
        for row, scale in scales.items():
            _draw_form(ax, item, row, scale)
        title = group.labels[item]
        if log and scales and "edges" in item.group and fitted.power_law(item):
            fitted.draw_fit(ax, some, item, looks[item["time"][max(scales)]], scales[max(scales)])
            title = fitted.label(group, item, r"\kappa")
        t = "t" if noise.dt == 1 else r"(t/\Delta t)"
        per = rf"\sigma {t}^{{\alpha/2}}" if collapsed else None
        ax.set(**densities.axis_labels(some.part([item]), per))
        ax.set_title(title)
    order = {text.time(time): place for place, time in enumerate(times)}
    return page.finish(figure, group, fitted.notes(some), order)
