"""Shows exponents on figures.

A fit appears as a line, in the legend, and in a side panel against the swept value. The exponent
solver has no curve to fit, so its exponents get a figure of their own.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.fitting.solved import known_exponent, solved_fit
from rfbm_hpc.analysis.plots import style, text
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.deck.exponent import LEAST_ALPHA, MOST_ALPHA, ExponentCase
from rfbm_hpc.measures.base import Law
from rfbm_hpc.measures.decay import Rates, order
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.stepping.populations import SIZES

FitQuantity = Callable[[Fit], tuple[float | None, float | None]]  # a value and its error
_MOST_GUIDES = 3  # With more curves than this, lines of theory would hide them.
# These keys only spell α in another way. Each function turns α into its key's value.
FROM_ALPHA: dict[str, Callable[[Any], Any]] = {
    "noise.alpha": lambda alpha: alpha,
    "noise.hurst": lambda alpha: alpha / 2,
    "noise.gamma": lambda alpha: 2 - alpha,
}


def exponent(fit: Fit) -> tuple[float, float]:
    """Return a fit's exponent and its combined error."""
    return fit.exponent, fit.combined_error


def power_law(item: PlotItem) -> Fit | None:
    """Return the item's fit, if that has an exponent."""
    return item.fit if item.fit and math.isfinite(item.fit.exponent) else None


def label(group: PlotGroup, item: PlotItem, symbol: str) -> str:
    """Return the item's entry in the legend, with its fitted exponent under the name `symbol`."""
    name = group.labels[item]
    if (fit := power_law(item)) is None:
        return name
    doubt = " †" if fit.warnings else ""
    if item.options.compact and len(group) > _MOST_GUIDES:
        return name + doubt
    value = f"${symbol} = {text.measured(fit.exponent, fit.combined_error)}${doubt}"
    return f"{name}:  {value}" if name else value


def notes(group: PlotGroup) -> list[str]:
    """Return the notes for a title on the fits that are doubtful or withheld."""
    found = []
    if any(fit.warnings for fit in map(power_law, group) if fit):
        found.append("† doubtful fit: “rfbm-hpc fit” says why")
    if any(item.fit and item.fit.withheld for item in group):
        found.append("exponent withheld: “rfbm-hpc fit” says why")
    return found


def draw_fit(
    ax: Axes, group: PlotGroup, item: PlotItem, look: style.Look, scale: tuple[float, float]
) -> None:
    """Draw the fit over its range, and above it the slope in theory. `scale` multiplies x and y."""
    law = item.view.law
    # A law at the far end of the axis, such as at a disk's rim, is no straight line on these axes.
    if not law or law.ends != (0, None) or (fit := power_law(item)) is None:
        return
    known = item["edges" if "edges" in item.group else "time"]
    ends = np.clip(fit.range, known[known > 0].min(), known.max())
    x, y = ends * scale[0], fit.amplitude * ends**fit.exponent * scale[1]
    style.band(ax, x, y, look, "power-law fit")
    if fit.theory is not None and len(group) <= _MOST_GUIDES:
        lift = 1.5 * (y.max() / y.min()) ** 0.15
        y = lift * math.sqrt(y.prod()) * (ends / math.sqrt(ends.prod())) ** fit.theory
        name = "slope in theory" + f", ${fit.theory:.3g}$" * (len(group) == 1)
        style.guide(ax, x, y, name, linewidth=0.7)


def figure_with_panel(
    group: PlotGroup, quantity: FitQuantity | None
) -> tuple[style.ResultFigure, Axes, Axes | None]:
    """Return a figure, its main axes, and a side panel if several fits give this quantity."""
    if not quantity or len(_panel_points(group, quantity)) < 2:
        figure, (ax,) = style.new_figure()
        return figure, ax, None
    figure, (ax, panel) = style.new_figure(2, widths=(0.95, 0.58))
    return figure, ax, panel


def _panel_points(
    group: PlotGroup, quantity: FitQuantity
) -> dict[PlotItem, tuple[float, float, float]]:
    """Return the swept value, the quantity and its error, for each item that has them."""
    found = {}
    for item in group:
        x = item.numbers.get(group.swept or "")
        value, error = quantity(item.fit) if item.fit else (None, None)
        if x is not None and value is not None and math.isfinite(value):
            found[item] = x, value, math.nan if error is None else error
    return found


def draw_panel(ax: Axes, group: PlotGroup, quantity: FitQuantity, name: str) -> None:
    """Draw a fitted quantity against the swept value. Each point has the look of its curve."""
    key, points = group.swept or "", _panel_points(group, quantity)
    values, angle = [x for x, _, _ in points.values()], key.endswith("_angle")
    style.log_axes(ax, x=not angle and 0 < 10 * min(values) <= max(values), y=False)
    for item, look in zip(group, style.looks(len(group)), strict=True):
        if item in points:
            style.points(ax, *points[item], look)
    ax.set(xlabel=text.axis_label(key), ylabel=name)
    ax.margins(0.1)
    if angle and max(values) - min(values) >= 1.5 * (tick := 90 if max(values) > 180 else 45):
        ax.set_xticks(np.arange(0, max(values) + 1, tick))


def law_of_alpha(law: Law) -> dict[str, Callable[[Any], Any]]:
    """Return the exponent of a law in time as a function of α, under its label for a legend."""
    a, b = law.of_alpha or (math.nan, 0)
    name = {1: r"\alpha", 0.5: r"\alpha/2"}.get(a, rf"{a:g}\alpha")
    offset = f" {b:+g}".replace("-", "- ") if b else ""
    return {f"${name}{offset}$": lambda alpha: a * alpha + b}


def _with_memory(laws: dict[str, Callable[[Any], Any]]) -> dict[str, Callable[[Any], Any]]:
    """Adapt laws to friction with memory, which turns α into 2 − α and makes densities flat."""

    def renamed(label: str) -> str:
        return (
            r"$2 - \alpha$" if label == r"$\alpha$" else label.replace(r"\alpha", r"(2 - \alpha)")
        )

    turned = {renamed(name): (lambda alpha, law=law: law(2 - alpha)) for name, law in laws.items()}
    return {"flat": lambda alpha: 0 * alpha, **turned}


def draw_theory(
    ax: Axes, group: PlotGroup, laws: dict[str, Callable[[Any], Any]], always: int = 0
) -> None:
    """Draw the laws of theory in a side panel: as curves against α, and otherwise as levels.

    Parameters
    ----------
    ax, group
        The panel, and the measurements in it.
    laws
        Functions of α, by label. A law is drawn if some fit expects it.
    always
        This many of the first laws are drawn in any case.
    """
    alphas = {item.case.noise.alpha for item in group}
    if all(item.case.system.thermal for item in group):
        laws, always = _with_memory(laws), 0
    from_alpha = FROM_ALPHA.get(group.swept or "")
    # For each law, these are the α at which it is drawn.
    drawn_at = {name: set(alphas if place < always else ()) for place, name in enumerate(laws)}
    for item in group:
        alpha, theory = item.case.noise.alpha, item.fit.theory if item.fit else None
        names = [n for n in laws if theory is not None and math.isclose(laws[n](alpha), theory)]
        if len(names) == 1 or (names and not from_alpha):  # Several laws agree at α = 1.
            drawn_at[names[0]].add(alpha)
    entries = {}
    for name, dashes in zip(filter(drawn_at.get, laws), itertools.cycle(("--", "-.", ":"))):
        line = {**style.THEORY, "linestyle": dashes, "label": name}
        if from_alpha:
            curve = np.linspace(max(min(alphas) - 0.05, min(alphas) * 0.9), max(alphas) + 0.05, 100)
            (entries[name],) = ax.plot(from_alpha(curve), laws[name](curve), **line)
        else:
            for level in map(laws[name], drawn_at[name]):
                entries[name] = ax.axhline(level, **line)
                ax.update_datalim([(0, level)], updatex=False)
    ax.autoscale_view()
    if entries:
        style.legend_above(ax, entries)


_MOST_PANELS = 6


def solved_exponents(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield a figure of the exponent solver's results for each shape and rule that they have.

    A sweep is drawn against its key. Other results show how the exponent tends to the step δ = 0.
    """
    kinds: dict[tuple[str, str], list[PlotItem]] = {}
    for item in group:
        kinds.setdefault((item.case.domain.shape, _solver_case(item).tip.symbol), []).append(item)
    for kind, members in kinds.items():
        part, suffix = group.part(members), "_".join(kind) * (len(kinds) > 1)
        if part.swept and all(part.swept in item.numbers for item in part):
            figure, (ax,) = style.new_figure()
            _against_swept(ax, part)
            yield suffix, style.finish(figure, part, _solver_notes(part))
            continue
        for page in part.pages(_MOST_PANELS):
            figure, axes = style.new_figure(len(page))
            for ax, item in zip(axes, page, strict=True):
                _against_step(ax, item)
                ax.set_title(page.labels[item])
            yield suffix, style.finish(figure, page, _solver_notes(page))


def _solver_case(item: PlotItem) -> ExponentCase:
    assert isinstance(item.case, ExponentCase)
    return item.case


def _solver_notes(group: PlotGroup) -> list[str]:
    doubted = any(solved_fit(item).warnings for item in group)
    return ["some results have warnings: “rfbm-hpc fit” gives them"] * doubted


def _against_swept(ax: Axes, group: PlotGroup) -> None:
    """Draw the exponents with their combined errors, as one curve for each value of the other keys."""
    key = group.swept or ""
    of_alpha = FROM_ALPHA.get(key)
    others = [other for other in group.varying if other != ("noise.alpha" if of_alpha else key)]
    curves: dict[str, list[tuple[float, Fit]]] = {}
    for item in group:
        label = ", ".join(item.setting(other) for other in others)
        curves.setdefault(label, []).append((item.numbers[key], solved_fit(item)))
    for (label, found), look in zip(curves.items(), style.looks(len(curves)), strict=True):
        x, y, error = np.array(sorted((x, fit.exponent, fit.combined_error) for x, fit in found)).T
        style.points(ax, x, y, error, look, label, joined=True)
    known = [(x, fit.theory) for found in curves.values() for x, fit in found]
    if of_alpha and len(curves) == 1 and all(value is not None for _, value in known):
        alphas = [item.case.noise.alpha for item in group]
        alphas = np.linspace(max(min(alphas), LEAST_ALPHA), min(max(alphas), MOST_ALPHA)).tolist()
        values = [_known_at(_solver_case(group[0]), alpha) for alpha in alphas]
        style.guide(ax, of_alpha(np.array(alphas)), values, "exact")
    elif marks := [pair for pair in known if pair[1] is not None]:
        ax.plot(*np.array(marks).T, "x", color="black", markersize=7, label="exact")
    ax.set_xlabel(text.axis_label(key))
    ax.set_ylabel(f"$\\{_solver_case(group[0]).tip.symbol}$")
    if key.endswith("_angle") and (most := max(x for x, _ in known)) > 120:
        ax.set_xticks(np.arange(0, most + 16, 90 if most > 180 else 45))


def _known_at(case: ExponentCase, alpha: float) -> float | None:
    system = replace(case.system, noise=NoiseTable(alpha=alpha))
    return known_exponent(replace(case, system=system))


def _against_step(ax: Axes, item: PlotItem) -> None:
    """Draw the exponent at each step that was run, against the power of δ that its bias follows."""
    tip, fit, (measured, limit) = _solver_case(item).tip, solved_fit(item), style.looks(2)
    design = Rates(tip, item["batch_sums"][None]).best_design()
    size = SIZES.index(design.fine.replicas) if design else 1
    values, errors = (item[name][:, size, 0] for name in ("by_setup", "by_setup_error"))
    style.points(ax, item["delta"] ** order(tip), values, errors, measured, "at the step $\\delta$")
    if math.isfinite(fit.exponent):
        value = text.measured(fit.exponent, fit.combined_error)
        style.points(ax, 0, fit.exponent, fit.combined_error, limit, f"the limit, ${value}$")
    if fit.theory is not None:
        ax.axhline(fit.theory, label="exact", **style.THEORY)
    power = f"^{{{order(tip):g}}}" * (order(tip) != 1)
    ax.set(xlabel=f"$\\delta{power}$", ylabel=f"$\\{tip.symbol}$")
