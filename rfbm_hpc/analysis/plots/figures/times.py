"""The mean square against time, with its plateau."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.plots.figures import curves
from rfbm_hpc.analysis.plots.parts import fitted, forms, page, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured

_HARMONIC = r"$\frac{1}{2} \sigma^2 b^{-\alpha}\, \Gamma(\alpha + 1)$ per axis"


def mean_square(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    yield "", _mean_square(group, scaled=False)
    if moving := [item for item in group if "velocity_square" in item.group]:
        yield "velocity", _velocity_square(group.part(moving))
    elif group.size_symbol and len({item.case.domain.size for item in group}) > 1:
        yield "scaled", _mean_square(group, scaled=True)


def _velocity_square(group: Group) -> style.Sheet:
    figure, (ax,) = style.sheet()
    curves.draw(ax, group, "velocity_square", None)
    for case in (item.case for item in group):
        if case.sizes and (
            case.thermal or not (case.noise.tempering or case.noise.distribution != "gaussian")
        ):
            name = "$T/m$ per axis" if case.thermal else "a free particle's, without memory"
            level = case.domain.ndim * case.sizes.energy / case.sizes.dynamics.mass
            line = {**style.THEORY, "linestyle": "--" if case.thermal else ":", "zorder": 1}
            ax.axhline(level, label=name, **line)
    ax.set(ylabel=r"$\langle v^2 \rangle$", ylim=(0, None) if ax.get_yscale() == "linear" else None)
    return page.finish(figure, group)


def _free_squares(ax: Axes, group: Group) -> None:
    for item in group:
        case, steps = item.case, item["step"][item["step"] > 0]
        unforced = not case.force.model_dump(exclude_none=True)
        if case.sizes and unforced and (squares := case.sizes.free_mean_square(steps)) is not None:
            x, y = steps * case.noise.dt, case.domain.ndim * squares
            style.guide(ax, x, y, "free: Mittag-Leffler", linestyle=":", linewidth=0.9)


def _size_scale(item: Measured) -> tuple[float, float]:
    """Time in that which a free walk needs to spread over the domain; lengths in its size."""
    noise, size = item.case.noise, item.case.domain.size
    power = np.clip(2 / noise.alpha * math.log10(noise.step_size / size), -200, 200)
    return 10**power / noise.dt, size**-2


def _mean_square(group: Group, scaled: bool) -> style.Sheet:
    """It is the displacement that grows as t^α; from the origin that is ⟨x²⟩ itself."""
    starts = [item.case.start.point for item in group]
    from_origin = all(start is not None and not any(start) for start in starts)
    size = group.size_symbol
    settled = [item.fit for item in group if item.fit and item.fit.plateau is not None]
    in_size = all(fit.scaled_plateau is not None for fit in settled)

    def plateau(fit: Fit) -> tuple[float | None, float | None]:
        if in_size:
            return fit.scaled_plateau, fit.scaled_plateau_error
        return fit.plateau, fit.plateau_error

    figure, ax, panel = fitted.with_panel(group, plateau if settled else fitted.exponent)
    scales = scaled and {item: _size_scale(item) for item in group}
    curves.draw(ax, group, "displacement_square", r"\alpha_\mathrm{fit}", scales)
    x = "x" if group[0].case.domain.ndim == 1 else "r"
    square = rf"\langle {x}^2 \rangle"
    quantity = square if from_origin else rf"\langle |{x} - {x}_0|^2 \rangle"
    ax.set_ylabel(text.with_unit(f"${quantity}$", group.length_unit, 2))
    if scaled:
        xlabel = rf"$(t / \Delta t)\, (\sigma / {size})^{{2/\alpha}}$"
        ax.set(xlabel=xlabel, ylabel=f"${quantity} / {size}^2$")
    intervals = bool(size) and group[0].case.domain.ndim == 1
    if from_origin and intervals:
        _interval_levels(ax, group, scaled)
    _free_squares(ax, group)
    for item, variance in _harmonic_variances(group).items() if from_origin else ():
        name = "$T/k$ per axis" if item.case.dynamics else _HARMONIC
        ax.axhline(variance, label=name, **{**style.THEORY, "linestyle": "-.", "zorder": 1})
    if panel and settled:
        relative = rf"$A = {square}_\mathrm{{st}} / {size}^2$"
        plain = text.with_unit(rf"${square}_\mathrm{{st}}$", group.length_unit, 2)
        fitted.against_swept(panel, group, plateau, relative if in_size else plain)
        panel.set_yscale("linear" if in_size else "log")
        _known_plateaus(panel, group, intervals)
    elif panel:
        fitted.against_swept(panel, group, fitted.exponent, r"$\alpha_\mathrm{fit}$")
        fitted.expected(panel, group, {r"$\alpha$": lambda alpha: alpha})
    return page.finish(figure, group, fitted.notes(group))


def _interval_levels(ax: Axes, group: Group, scaled: bool) -> None:
    """The plateaus of a uniform density and of one that is all at the walls, for the usual L."""
    ((length, count),) = Counter(item.case.domain.size for item in group).most_common(1)
    if count == 1 < len(group) and not scaled:
        return
    which = f", $L = {text.number(length)}$" * (count < len(group) and not scaled)
    for divisor, dashes in ((12, (0, (7, 3))), (4, "-.")):
        line = {**style.THEORY, "linestyle": dashes, "zorder": 1}
        level = (1 if scaled else length**2) / divisor
        ax.axhline(level, label=f"$L^2/{divisor}${which}", **line)


def _harmonic_variances(group: Group) -> dict[Measured, float]:
    """Summed over the axes."""
    per_axis = {item: forms.harmonic_variance(item.case) for item in group}
    return {item: value * item.case.domain.ndim for item, value in per_axis.items() if value}


def _known_plateaus(panel: Axes, group: Group, intervals: bool) -> None:
    if intervals and group.swept == "noise.alpha" and any(item.case.thermal for item in group):
        name, known = "1/12", [(item.case.noise.alpha, 1 / 12) for item in group]
    elif intervals and group.swept == "noise.alpha":
        name, known = "limits, and 1/12", [(0.0, 0.0), (1, 1 / 12), (2, 1 / 4)]
    else:
        variances = _harmonic_variances(group).items()
        name, known = (
            "theory",
            [(i.numbers[k], v) for i, v in variances if (k := group.swept) in i.numbers],
        )
    if known:
        (marks,) = panel.plot(*np.transpose(known), "s", color="black", fillstyle="none", ms=8)
        marks.set_label(name)
        style.legend_above(panel, {name: marks})
