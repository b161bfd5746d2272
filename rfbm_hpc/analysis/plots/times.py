"""Against time: the mean square and the survival."""

import statistics
from collections.abc import Iterator

from matplotlib.axes import Axes

from rfbm_hpc.analysis.fits import Fit
from rfbm_hpc.analysis.plots import fitted, forms, style, text
from rfbm_hpc.analysis.plots.runs import Group

_SURVIVAL_LAWS = {r"$\alpha/2 - 1$": lambda alpha: alpha / 2 - 1}


def mean_square(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    """It is the displacement that grows as t^α; from the origin that is ⟨x²⟩ itself."""
    from_origin = all(
        item.case.start.position is not None and not any(item.case.start.position) for item in group
    )
    size = group.size_symbol

    def plateau(fit: Fit) -> tuple[float | None, float | None]:
        if size:
            return fit.scaled_plateau, fit.scaled_plateau_error
        return fit.plateau, fit.plateau_error

    settles = any(item.fit and item.fit.plateau is not None for item in group)
    figure, ax, panel = fitted.with_panel(group, plateau if settles else fitted.exponent)
    _curves(ax, group, "displacement_square", r"\alpha_\mathrm{fit}")
    x = "x" if group[0].case.domain.ndim == 1 else "r"
    square = rf"\langle {x}^2 \rangle"
    quantity = square if from_origin else rf"\langle |{x} - {x}_0|^2 \rangle"
    ax.set_ylabel(text.with_unit(f"${quantity}$", group.length_unit, 2))
    intervals = all(item.case.domain.shape == "interval" for item in group)
    if from_origin:
        _levels(ax, group, intervals)
    if panel and settles:
        scaled = rf"$A = {square}_\mathrm{{st}} / {size}^2$"
        plain = text.with_unit(rf"${square}_\mathrm{{st}}$", group.length_unit, 2)
        fitted.against_swept(panel, group, plateau, scaled if size else plain)
        if intervals and group.swept == "noise.alpha":
            limits = panel.plot([0, 1, 2], [0, 1 / 12, 1 / 4], "s", color="black", fillstyle="none")
            style.legend_above(panel, {"0, 1/12, 1/4": limits[0]})
        elif not size:
            panel.set_yscale("log")
    elif panel:
        fitted.against_swept(panel, group, fitted.exponent, r"$\alpha_\mathrm{fit}$")
        fitted.expected(panel, group, {r"$\alpha$": lambda alpha: alpha})
    yield "", style.finish(figure, group, fitted.notes(group))


def _levels(ax: Axes, group: Group, intervals: bool) -> None:
    """The plateaus to compare with."""
    if intervals:
        length = statistics.mode(item.case.domain.size for item in group)
        which = f", $L = {text.number(length)}$" * group.differ("domain.length")
        for divisor, dashes in ((12, (0, (7, 3))), (4, "-.")):
            line = {**style.THEORY, "linestyle": dashes, "zorder": 1}
            ax.axhline(length**2 / divisor, label=f"$L^2/{divisor}${which}", **line)
    for item in group:
        if (variance := forms.harmonic_variance(item.case)) is not None:
            name = r"$\frac{1}{2} \sigma^2 b^{-\alpha}\, \Gamma(\alpha + 1)$"
            name += " per axis" * (item.case.domain.ndim > 1)
            line = {**style.THEORY, "linestyle": "-.", "zorder": 1}
            ax.axhline(variance * item.case.domain.ndim, label=name, **line)


def survival(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    figure, ax, panel = fitted.with_panel(group, fitted.exponent)
    _curves(ax, group, "survival", r"\mathrm{slope}")
    ax.set_ylabel("survival probability $S$")
    if panel:
        fitted.against_swept(panel, group, fitted.exponent, "slope")
        fitted.expected(panel, group, _SURVIVAL_LAWS)
    yield "", style.finish(figure, group, fitted.notes(group))


def _curves(ax: Axes, group: Group, dataset: str, symbol: str) -> None:
    style.log_axes(ax)
    for item, look in zip(group, style.looks(len(group)), strict=True):
        label = fitted.label(group, item, symbol)
        style.points(ax, item["time"], item[dataset], item[f"{dataset}_error"], look, label)
        fitted.draw_fit(ax, group, item)
    ax.set_xlabel(group.time_label)
