"""Densities near walls and tips on log-log axes, with their fits and their collapse in size."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.power_law import local_slopes
from rfbm_hpc.analysis.fitting.ranges import wall_length
from rfbm_hpc.analysis.plots.parts import densities, fitted, page, style
from rfbm_hpc.analysis.plots.parts.runs import Group
from rfbm_hpc.geometry.domain import Place

_LAWS = {
    r"$2/\alpha - 2$": theory.kappa,
    r"$4/\alpha - 4$": lambda alpha: 2 * theory.kappa(alpha),
    r"$6/\alpha - 6$": lambda alpha: 3 * theory.kappa(alpha),
    r"$2/\alpha - 1$": lambda alpha: theory.kappa(alpha, absorbing=True),
}
_VAGUE = 0.25  # a local slope with a larger error is left out
_FAINT_PUSH = 1e-3  # of σ: where a soft wall's region is marked as ending


def power_laws(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    """A sweep of angles gets a figure for each α, as κ(Θ) is another curve for each."""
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


def log_log(group: Group, scaled: bool) -> style.Sheet:
    figure, ax, panel = fitted.with_panel(group, fitted.exponent)
    style.log_axes(ax)
    for item, look in zip(group, style.looks(len(group)), strict=True):
        scale = densities.size_scale(item) if scaled else (1, 1)
        curve = densities.density(item, log=True).scaled(*scale)
        style.points(ax, *curve, look, fitted.label(group, item, r"\kappa"))
        fitted.draw_fit(ax, group, item, look, scale)
    ax.set(**densities.axis_labels(group, group.size_symbol if scaled else None))
    if not scaled:
        _mark_wall_region(ax, group)
    if panel:
        fitted.against_swept(panel, group, fitted.exponent, r"exponent $\kappa$")
        # A flat wall, and in a sector the right angle, frame the other angles.
        reflecting = not any(item.case.wall.absorbs for item in group)
        frames = (group.swept or "").endswith("_angle") * (4 - group[0].case.domain.ndim)
        fitted.expected(panel, group, _LAWS, frames * reflecting)
    return page.finish(figure, group, fitted.notes(group))


def _local_slopes(group: Group) -> style.Sheet:
    """A power law is a plateau here, and what ends it at either side shows."""
    figure, (ax,) = style.sheet()
    style.log_axes(ax, y=False)
    levels = []
    for item, look in zip(group, style.looks(len(group)), strict=True):
        if not (item.examined and (fit := fitted.power_law(item))):
            continue
        slopes = local_slopes(item.examined.series, 1 if fit.range[1] > 300 * fit.range[0] else 2)
        x, slope, error = slopes[~(slopes[:, 2] > _VAGUE)].T
        style.points(ax, x, slope, error, look, fitted.label(group, item, r"\kappa"), joined=True)
        style.band(ax, fit.range, [fit.exponent] * 2, look, "fit over its range")
        levels += [fit.exponent, fit.exponent if fit.theory is None else fit.theory]
    for level in {item.fit.theory for item in group if item.fit and item.fit.theory is not None}:
        ax.axhline(level, label="theory", **{**style.THEORY, "linewidth": 0.6})
    ax.set_xlabel(densities.axis_labels(group)["xlabel"])
    ax.set_ylabel(rf"local slope $\Delta \ln P / \Delta \ln {group[0].view.symbol}$")
    ax.set_ylim(min(levels) - _VAGUE, max(levels) + _VAGUE)
    return page.finish(figure, group, fitted.notes(group))


def _wall_widths(group: Group) -> set[float]:
    cases = [item.case for item in group if item.case.wall.soft and "wall" in item.group.attrs]
    return {c.wall.range_of(_FAINT_PUSH * c.noise.step_size) for c in cases if not c.dynamics}


def _mark_wall_region(ax: Axes, group: Group) -> None:
    widths = _wall_widths(group)
    if len(widths) == 1 and (width := widths.pop()) > 0 and style.has_data(ax):
        line = {**style.THEORY, "linestyle": ":"}
        ax.axvline(width, label=r"wall force falls to $\sigma/1000$", **line)


def _across_the_wall(group: Group) -> style.Sheet:
    """Soft walls let particles through to negative distances, which a log axis cannot show."""
    figure, (ax,) = style.sheet()
    case = group[0].case
    reach = 2 * max(
        5 * (wall_length(case, Place()) if case.dynamics else case.noise.step_size),
        *_wall_widths(group),
        0,
    )
    for item, look in zip(group, style.looks(len(group)), strict=True):
        curve = densities.density(item)
        near = (curve.x <= reach) & np.maximum.accumulate(curve.value > 0)
        x, value, error = (part[near] for part in curve)
        style.points(ax, x, value, error, look, group.labels[item], joined=True)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    ax.set(**densities.axis_labels(group))
    _mark_wall_region(ax, group)
    return page.finish(figure, group)
