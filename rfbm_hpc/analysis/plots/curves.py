"""Figures of curves: any estimate against its longest axis, and the mean square against time.

A measurement that declares no other form of figure is drawn by `curves`.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting import resetting, theory
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.plots import fitted, style, text
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.store.result import load_measure

_MOST_CURVES = 8  # One result gives a figure at most this many curves.


class _Curve(NamedTuple):
    """One curve of a dataset.

    Attributes
    ----------
    item, dimension
        The measurement, and the dimension of the dataset along which the curve runs.
    words
        Where the curve lies on the dataset's other dimensions, for the legend.
    x, y, error
        The points, and the errors of y.
    free
        The y of a free walk, if the result holds it.
    """

    item: PlotItem
    dimension: str
    words: list[str]
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray
    free: np.ndarray | None


def curves(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield a figure for each quantity. A power law, if there is one, belongs to the first."""
    view, datasets = group[0].view, group[0].group
    estimates = {key: text.literal(key) for key in datasets if f"{key}_error" in datasets}
    for place, (key, label) in enumerate((view.quantities or estimates).items()):
        not_asked_for = view.law and view.law.on_request and not any(item.fit for item in group)
        law = None if place > 0 or not_asked_for else view.law
        figure, ax, panel = fitted.figure_with_panel(group, fitted.exponent if law else None)
        _draw(ax, group, key, law and rf"\mathrm{{{law.symbol}}}")
        ax.set_ylabel(label)
        if law and panel:
            fitted.draw_panel(panel, group, fitted.exponent, law.symbol)
            fitted.draw_theory(panel, group, fitted.law_of_alpha(law))
        yield key if place > 0 else "", style.finish(figure, group, fitted.notes(group))


def _draw(
    ax: Axes,
    group: PlotGroup,
    key: str,
    symbol: str | None,
    scales: dict[PlotItem, tuple[float, float]] | None = None,
) -> None:
    """Draw the dataset `key` of every member of a group.

    If the `symbol` of an exponent is given, the fits are drawn too. `scales` maps each member to the
    factors by which its x and y are multiplied.
    """
    drawn = [curve for item in group for curve in _curves_of(item, key)]
    x = np.concatenate([curve.x for curve in drawn])
    y = np.concatenate([curve.y for curve in drawn])
    style.log_axes(ax, bool(symbol) or _spans_decades(x), bool(symbol) or _spans_decades(y))
    sizes = np.abs(x[x != 0])
    if not symbol and (x < 0).any() and _spans_decades(sizes) and _crowds_zero(sizes):
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.min())))
        ax.locator_params(axis="x", numticks=7)
    for curve, look in zip(drawn, style.looks(len(drawn)), strict=True):
        item = curve.item
        label = fitted.label(group, item, symbol) if symbol else group.labels[item]
        label = ", ".join(filter(None, [label, *curve.words]))
        across, up = scale = scales[item] if scales else (1, 1)
        style.points(ax, curve.x * across, curve.y * up, curve.error * up, look, label)
        if symbol:
            fitted.draw_fit(ax, group, item, look, scale)
        if curve.free is not None:
            shown = (curve.free > 0) | (ax.get_yscale() == "linear")
            style.guide(ax, curve.x[shown], curve.free[shown], "free FBM", linewidth=0.7)
        along = item.view.words or text.literal(curve.dimension)
        ax.set_xlabel(group.time_label if curve.dimension == "step" else along)
    # A mean that one rare particle carries may lie a hundred decades below the rest.
    error = np.concatenate([curve.error for curve in drawn])
    resolved, lowest = y[y > 2 * error], y[y > 0].min(initial=np.inf)
    if ax.get_yscale() == "log" and not scales and resolved.size and lowest < resolved.min() / 1000:
        ax.set_ylim(resolved.min() / 10, 2 * np.nanmax(y))


def _curves_of(item: PlotItem, key: str) -> Iterator[_Curve]:
    """Yield a dataset's curves, which run along its bins or else along its longest dimension."""
    data = load_measure(item.stored, item.name)
    binned = data[key].dims[-1:] if "edges" in data else ()
    dim = str(max(binned or data[key].dims, key=data.sizes.__getitem__, default=""))
    others = [other for other in data[key].dims if other != dim]
    for place in itertools.islice(np.ndindex(*(data.sizes[d] for d in others)), _MOST_CURVES):
        part = data.isel(dict(zip(others, place, strict=True)))
        x = part.get("time" if dim == "step" else dim, 0)
        words = [text.literal(f"{other} {part[other].item()}") for other in others]
        y = item.view.sign * part[key]
        free = part[f"{key}_free"].values if f"{key}_free" in part else None
        error = part.get(f"{key}_error", 0 * part[key])
        yield _Curve(
            item, dim, words, np.atleast_1d(x), np.atleast_1d(y), np.atleast_1d(error), free
        )


def _crowds_zero(sizes: np.ndarray) -> bool:
    """Return whether most values are near zero, as with logarithmic bins on both sides of it."""
    return bool(np.median(sizes) < sizes.max() / 8)


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return not (values < 0).any() and positive.size > 0 and positive.max() > 100 * positive.min()


_HARMONIC = r"$\frac{1}{2} \sigma^2 b^{-\alpha}\, \Gamma(\alpha + 1)$ per axis"


def mean_square(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the figures of `moments`: the mean square, and its collapse in size or the velocity."""
    yield "", _mean_square(group, scaled=False)
    if moving := [item for item in group if "velocity_square" in item.group]:
        yield "velocity", _velocity_square(group.part(moving))
    elif group.size_symbol and len({item.case.domain.size for item in group}) > 1:
        yield "scaled", _mean_square(group, scaled=True)


def _velocity_square(group: PlotGroup) -> style.ResultFigure:
    figure, (ax,) = style.new_figure()
    _draw(ax, group, "velocity_square", None)
    for case in (item.case for item in group):
        scales, thermal = case.system.langevin_scales, case.system.thermal
        plain = not case.noise.tempering and case.noise.distribution == "gaussian"
        if scales and (thermal or plain):
            name = "$T/m$ per axis" if thermal else "a free particle's, without memory"
            level = case.domain.ndim * scales.energy / scales.dynamics.mass
            line = {**style.THEORY, "linestyle": "--" if thermal else ":", "zorder": 1}
            ax.axhline(level, label=name, **line)
    ax.set(ylabel=r"$\langle v^2 \rangle$", ylim=(0, None) if ax.get_yscale() == "linear" else None)
    return style.finish(figure, group)


def _mean_squares_in_theory(item: PlotItem) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the name, the steps and the values of each mean square that theory gives for a case."""
    case, steps = item.case, item["step"][item["step"] > 0]
    unforced = not case.force.model_dump(exclude_none=True)
    langevin = case.system.langevin_scales
    if langevin and unforced and (per_axis := langevin.free_mean_square(steps)) is not None:
        yield "free: Mittag-Leffler", steps, case.domain.ndim * per_axis
    if laws := theory.mean_field(case):
        late = steps[steps >= laws.step_with_ratio(1)]
        yield "mean field", late, laws.by_trail * late**laws.trail_exponent
    squares = [resetting.mean_square(case, step - 1, step) for step in steps.tolist()]
    if squares and None not in squares:
        yield "free, with resets", steps, np.array([square or np.nan for square in squares])


def _crossover_scale(item: PlotItem) -> tuple[float, float]:
    """Return the factors that measure time in crossover times, and lengths in the domain's size."""
    noise, size = item.case.noise, item.case.domain.size
    power = np.clip(2 / noise.alpha * math.log10(noise.step_size / size), -200, 200)
    return 10**power / noise.dt, size**-2


def _mean_square(group: PlotGroup, scaled: bool) -> style.ResultFigure:
    """Draw ⟨|x − x₀|²⟩, which grows as t^α. For a start at the origin it is labelled ⟨x²⟩."""
    starts = [item.case.start.point for item in group]
    from_origin = all(start is not None and not any(start) for start in starts)
    size = group.size_symbol
    settled = [item.fit for item in group if item.fit and item.fit.plateau is not None]
    in_size = all(fit.scaled_plateau is not None for fit in settled)

    def plateau(fit: Fit) -> tuple[float | None, float | None]:
        if in_size:
            return fit.scaled_plateau, fit.scaled_plateau_error
        return fit.plateau, fit.plateau_error

    figure, ax, panel = fitted.figure_with_panel(group, plateau if settled else fitted.exponent)
    scales = {item: _crossover_scale(item) for item in group} if scaled else {}
    _draw(ax, group, "displacement_square", r"\alpha_\mathrm{fit}", scales)
    x = "x" if group[0].case.domain.ndim == 1 else "r"
    square = rf"\langle {x}^2 \rangle"
    quantity = square if from_origin else rf"\langle |{x} - {x}_0|^2 \rangle"
    ax.set_ylabel(text.with_unit(f"${quantity}$", group.length_unit, 2))
    if scaled:
        xlabel = rf"$(t / \Delta t)\, (\sigma / {size})^{{2/\alpha}}$"
        ax.set(xlabel=xlabel, ylabel=f"${quantity} / {size}^2$")
    filled = not any(item.case.system.resets or item.case.domain.periodic_axes for item in group)
    intervals = bool(size) and group[0].case.domain.ndim == 1 and filled
    if from_origin and intervals:
        _interval_levels(ax, group, scaled)
    for item in group:
        x_factor, y_factor = scales.get(item, (1, 1))
        for name, steps, squares in _mean_squares_in_theory(item):
            times = steps * item.case.noise.dt
            style.guide(
                ax, times * x_factor, squares * y_factor, name, linestyle=":", linewidth=0.9
            )
    for item, variance in _harmonic_variances(group).items() if from_origin else ():
        name = "$T/k$ per axis" if item.case.dynamics else _HARMONIC
        level = variance * scales.get(item, (1, 1))[1]
        ax.axhline(level, label=name, **{**style.THEORY, "linestyle": "-.", "zorder": 1})
    if panel and settled:
        relative = rf"$A = {square}_\mathrm{{st}} / {size}^2$"
        plain = text.with_unit(rf"${square}_\mathrm{{st}}$", group.length_unit, 2)
        fitted.draw_panel(panel, group, plateau, relative if in_size else plain)
        panel.set_yscale("linear" if in_size else "log")
        _known_plateaus(panel, group, intervals, in_size)
    elif panel:
        fitted.draw_panel(panel, group, fitted.exponent, r"$\alpha_\mathrm{fit}$")
        driven = 4 / (group[0].case.domain.ndim + 2)
        avoiding = {r"$\max(\alpha, 4/(d+2))$": lambda alpha: np.maximum(alpha, driven)}
        interact = any(item.case.system.interacts for item in group)
        fitted.draw_theory(
            panel, group, avoiding if interact else {r"$\alpha$": lambda alpha: alpha}
        )
    return style.finish(figure, group, fitted.notes(group))


def _interval_levels(ax: Axes, group: PlotGroup, scaled: bool) -> None:
    """Mark L²/12, the plateau of a uniform density, and L²/4, that of one that is all at the walls.

    If the lengths differ, the most common L is used.
    """
    ((length, count),) = Counter(item.case.domain.size for item in group).most_common(1)
    if count == 1 < len(group) and not scaled:
        return
    which = f", $L = {text.number(length)}$" * (count < len(group) and not scaled)
    for divisor, dashes in ((12, (0, (7, 3))), (4, "-.")):
        line = {**style.THEORY, "linestyle": dashes, "zorder": 1}
        level = (1 if scaled else length**2) / divisor
        ax.axhline(level, label=f"$L^2/{divisor}${which}", **line)


def _harmonic_variances(group: PlotGroup) -> dict[PlotItem, float]:
    """Return the stationary ⟨|x|²⟩ in theory, for each member that is in a harmonic potential."""
    per_axis = {item: theory.harmonic_variance(item.case) for item in group}
    return {item: value * item.case.domain.ndim for item, value in per_axis.items() if value}


def _known_plateaus(panel: Axes, group: PlotGroup, intervals: bool, in_size: bool) -> None:
    """Mark in the side panel the plateaus that theory gives, over the domain's size² if `in_size`."""
    key = group.swept or ""
    if not (intervals and key == "noise.alpha"):
        plateaus = {item: value for item in group if (value := resetting.plateau(item.case))}
        plateaus = _harmonic_variances(group) | plateaus
        if in_size:
            plateaus = {item: y / item.case.domain.size**2 for item, y in plateaus.items()}
        name = "theory"
        known = [(item.numbers[key], y) for item, y in plateaus.items() if key in item.numbers]
    elif any(item.case.system.thermal for item in group):
        name, known = "1/12", [(item.case.noise.alpha, 1 / 12) for item in group]
    else:
        name, known = "limits, and 1/12", [(0.0, 0.0), (1, 1 / 12), (2, 1 / 4)]
    if known:
        (marks,) = panel.plot(*np.transpose(known), "s", color="black", fillstyle="none", ms=8)
        marks.set_label(name)
        style.legend_above(panel, {name: marks})
