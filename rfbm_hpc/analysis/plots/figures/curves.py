"""Estimates against their longest axis: the figure of a measurement that asks for no other."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.plots.parts import fitted, page, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured
from rfbm_hpc.store.result import load_measure

_MOST_CURVES = 8  # of one result


def curves(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    """A figure for each quantity. The law, if there is one, is that of the first."""
    view, datasets = group[0].view, group[0].group
    estimates = {key: text.literal(key) for key in datasets if f"{key}_error" in datasets}
    for place, (key, label) in enumerate((view.quantities or estimates).items()):
        unasked = view.law and view.law.on_request and not any(item.fit for item in group)
        law = None if place or unasked else view.law
        figure, ax, panel = fitted.with_panel(group, fitted.exponent if law else None)
        draw(ax, group, key, law and rf"\mathrm{{{law.symbol}}}")
        ax.set_ylabel(label)
        if law and panel:
            fitted.against_swept(panel, group, fitted.exponent, law.symbol)
            fitted.expected(panel, group, fitted.law_of_alpha(law))
        yield key * bool(place), page.finish(figure, group, fitted.notes(group))


def draw(ax: Axes, group: Group, key: str, symbol: str | None, scales: Any = None) -> None:
    """With the `symbol` of their exponent they are drawn with their fits."""
    lines: list[Any] = [(item, *line) for item in group for line in _lines(item, key)]
    x, y = (np.concatenate([line[column] for line in lines]) for column in (3, 4))
    style.log_axes(ax, bool(symbol) or _spans_decades(x), bool(symbol) or _spans_decades(y))
    sizes = np.abs(x[x != 0])
    if not symbol and (x < 0).any() and _spans_decades(sizes) and _crowds_zero(sizes):
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.min())))
        ax.locator_params(axis="x", numticks=7)
    for line, look in zip(lines, style.looks(len(lines)), strict=True):
        item, dim, part, x, y, error, free = line
        label = fitted.label(group, item, symbol) if symbol else group.labels[item]
        across, up = scale = scales[item] if scales else (1, 1)
        style.points(
            ax, x * across, y * up, error * up, look, ", ".join(filter(None, [label, *part]))
        )
        if symbol:
            fitted.draw_fit(ax, group, item, look, scale)
        if free is not None:
            shown = (free > 0) | (ax.get_yscale() == "linear")
            style.guide(ax, x[shown], free[shown], "free FBM", linewidth=0.7)
        ax.set_xlabel(group.time_label if dim == "step" else item.view.words or text.literal(dim))
    # A mean that one rare particle carries may lie a hundred decades below the rest.
    y, error = (np.concatenate([line[column] for line in lines]) for column in (4, 5))
    resolved, lowest = y[y > 2 * error], y[y > 0].min(initial=np.inf)
    if ax.get_yscale() == "log" and not scales and resolved.size and lowest < resolved.min() / 1000:
        ax.set_ylim(resolved.min() / 10, 2 * np.nanmax(y))


def _lines(item: Measured, key: str) -> Iterator[tuple[Any, ...]]:
    """The dimension, words for the place on the others, x, y, its error, and y of a free walk."""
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
        yield dim, words, *np.atleast_1d(x, y, part.get(f"{key}_error", 0 * part[key])), free


def _crowds_zero(sizes: np.ndarray) -> bool:
    """As log bins on both sides of it do."""
    return bool(np.median(sizes) < sizes.max() / 8)


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return not (values < 0).any() and positive.size > 0 and positive.max() > 100 * positive.min()
