"""Figures of the exponent solver: the exponent against the swept key, and its way to δ = 0."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.fitting.solved import known_exponent, solved_fit
from rfbm_hpc.analysis.plots import fitted, style, text
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.deck.exponent import LEAST_ALPHA, MOST_ALPHA, ExponentCase
from rfbm_hpc.measures.decay import Rates, order
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.stepping.populations import SIZES

_MOST_PANELS = 6


def exponents(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Draw a figure for each shape and rule that the results have."""
    kinds: dict[tuple[str, str], list[PlotItem]] = {}
    for item in group:
        kinds.setdefault((item.case.domain.shape, _case(item).tip.symbol), []).append(item)
    for kind, members in kinds.items():
        part, suffix = group.part(members), "_".join(kind) * (len(kinds) > 1)
        if part.swept and all(part.swept in item.numbers for item in part):
            figure, (ax,) = style.new_figure()
            against_swept(ax, part)
            yield suffix, style.finish(figure, part, _notes(part))
            continue
        for page in part.pages(_MOST_PANELS):
            figure, axes = style.new_figure(len(page))
            for ax, item in zip(axes, page, strict=True):
                _against_step(ax, item)
                ax.set_title(page.labels[item])
            yield suffix, style.finish(figure, page, _notes(page))


def _case(item: PlotItem) -> ExponentCase:
    assert isinstance(item.case, ExponentCase)
    return item.case


def _notes(group: PlotGroup) -> list[str]:
    doubted = any(solved_fit(item).warnings for item in group)
    return ["some results have warnings: “rfbm-hpc fit” gives them"] * doubted


def against_swept(ax: Axes, group: PlotGroup) -> None:
    """Draw the exponents with their combined errors, as one curve for each value of the other keys."""
    key = group.swept or ""
    of_alpha = fitted.FROM_ALPHA.get(key)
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
        values = [_known_at(_case(group[0]), alpha) for alpha in alphas]
        style.guide(ax, of_alpha(np.array(alphas)), values, "exact")
    elif marks := [pair for pair in known if pair[1] is not None]:
        ax.plot(*np.array(marks).T, "x", color="black", markersize=7, label="exact")
    is_angle = key.endswith("_angle")
    ax.set_xlabel(text.symbol(key) + "  [degrees]" * is_angle)
    ax.set_ylabel(f"$\\{_case(group[0]).tip.symbol}$")
    if is_angle and (most := max(x for x, _ in known)) > 120:
        ax.set_xticks(np.arange(0, most + 16, 90 if most > 180 else 45))


def _known_at(case: ExponentCase, alpha: float) -> float | None:
    system = replace(case.system, noise=NoiseTable(alpha=alpha))
    return known_exponent(replace(case, system=system))


def _against_step(ax: Axes, item: PlotItem) -> None:
    """Draw the exponent at each step that was run, against the power of δ that its bias follows."""
    tip, fit, (measured, limit) = _case(item).tip, solved_fit(item), style.looks(2)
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
