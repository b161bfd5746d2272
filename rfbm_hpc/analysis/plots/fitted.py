"""Fits on figures: their lines, and the panel of a fitted number against the swept value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fits import Fit
from rfbm_hpc.analysis.plots import style, text
from rfbm_hpc.analysis.plots.runs import Group, Measured

Reading = Callable[[Fit], tuple[float | None, float | None]]  # a number and its error
_MOST_GUIDES = 10
ANGLES = {"domain.opening_angle": 90, "domain.half_angle": 45}  # degrees between ticks


def exponent(fit: Fit) -> tuple[float, float]:
    return fit.exponent, fit.error


def power_law(item: Measured) -> Fit | None:
    return item.fit if item.fit and math.isfinite(item.fit.exponent) else None


def label(group: Group, item: Measured, symbol: str) -> str:
    """The legend's entry, with the fitted exponent."""
    name = group.labels[item]
    if (fit := power_law(item)) is None:
        return name
    value = f"${symbol} = {text.measured(fit.exponent, fit.error)}${' †' * bool(fit.warnings)}"
    return f"{name}:  {value}" if name else value


def notes(group: Group) -> list[str]:
    doubted = any(fit.warnings for fit in map(power_law, group) if fit)
    return ["† doubtful fit: “rfbm-hpc fit” says why"] * doubted


def draw_fit(ax: Axes, group: Group, item: Measured, scale: tuple[float, float] = (1, 1)) -> None:
    """The fit over its range, and through its middle the theory's slope. `scale` multiplies x and y."""
    if (fit := power_law(item)) is None:
        return
    measured = item["time"] if "edges" not in item.group and "time" in item.group else None
    ends = np.array(fit.range, float)
    if measured is not None:
        ends = ends.clip(measured[measured > 0].min(), measured.max())
    elif "edges" in item.group:
        ends = ends.clip(item["edges"][item["edges"] > 0].min(), item["edges"].max())
    y = fit.amplitude * ends**fit.exponent
    ax.plot(ends * scale[0], y * scale[1], label="power-law fit", **style.FITTED)
    if fit.theory is not None and len(group) <= _MOST_GUIDES:
        x = ends * [0.2, 5]
        y = math.sqrt(y.prod()) * (x / math.sqrt(ends.prod())) ** fit.theory
        name = "slope in theory" + f", ${fit.theory:.3g}$" * (len(group) == 1)
        style.guide(ax, x * scale[0], y * scale[1], name, linewidth=0.7)


def with_panel(group: Group, reading: Reading) -> tuple[style.Sheet, Axes, Axes | None]:
    """A figure with its main axes and, if there are fits to set against a swept value, a panel."""
    if len(_readings(group, reading)) < 2:
        figure, (ax,) = style.sheet()
        return figure, ax, None
    figure, (ax, panel) = style.sheet(2, widths=(0.95, 0.58))
    return figure, ax, panel


def _readings(group: Group, reading: Reading) -> dict[Measured, tuple[float, float, float]]:
    found = {}
    for item in group:
        x = item.keys.get(group.swept or "")
        value, error = reading(item.fit) if item.fit else (None, None)
        if x is not None and value is not None and math.isfinite(value):
            found[item] = x, value, math.nan if error is None else error
    return found


def against_swept(ax: Axes, group: Group, reading: Reading, name: str) -> None:
    """Each point has the colour and the marker of its curve."""
    key, readings = group.swept or "", _readings(group, reading)
    values = [x for x, _, _ in readings.values()]
    style.log_axes(ax, x=key not in ANGLES and 0 < 10 * min(values) <= max(values), y=False)
    for item, look in zip(group, style.looks(len(group)), strict=True):
        if item in readings:
            style.points(ax, *readings[item], look)
    ax.set(xlabel=text.symbol(key) + "  [degrees]" * (key in ANGLES), ylabel=name)
    ax.margins(0.1)
    if key in ANGLES and max(values) - min(values) >= 1.5 * ANGLES[key]:
        ax.set_xticks(np.arange(0, max(values) + 1, ANGLES[key]))


def expected(ax: Axes, group: Group, laws: dict[str, Callable[[Any], Any]]) -> None:
    """Theory in the panel: against α those laws of α that some fit expects, else their levels."""
    known = [(item, item.fit.theory) for item in group if item.fit and item.fit.theory is not None]
    alphas = [item.case.noise.exponent for item in group]
    dashes = iter(("--", "-.", (0, (1, 1.5))) * len(laws))
    for name, law in laws.items():
        met = {a for item, t in known if math.isclose(law(a := item.case.noise.exponent), t)}
        if group.swept in ANGLES and name in list(laws)[: 4 - group[0].case.domain.ndim]:
            met = set(alphas)  # the flat wall and the right angle frame the others
        if group.swept == "noise.alpha" and met - {1}:
            alpha = np.linspace(max(min(alphas) - 0.05, min(alphas) * 0.9), max(alphas) + 0.05, 100)
            ax.plot(alpha, law(alpha), label=name, **{**style.THEORY, "linestyle": next(dashes)})
        elif group.swept != "noise.alpha" and (
            met := met - {1} if name != next(iter(laws)) else met
        ):
            line = {**style.THEORY, "linestyle": next(dashes)}
            for level in map(law, sorted(met)):
                ax.axhline(level, label=name, **line)
                ax.update_datalim([(0, level)], updatex=False)
    ax.autoscale_view()
    if entries := dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True)):
        style.legend_above(ax, entries)
