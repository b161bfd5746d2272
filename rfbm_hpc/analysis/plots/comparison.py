"""The figure of a comparison: the data beside the best fit, and the misfit against each swept key."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from rfbm_hpc.analysis.plots import planes, style, text
from rfbm_hpc.analysis.plots.groups import PlotItem
from rfbm_hpc.analysis.plots.options import Options
from rfbm_hpc.analysis.sections import Section
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.schema import AXIS_NAMES

_PANEL = 3.5, 3.1  # inches
_LAYERS = 16
_MOST_KEYS, _MOST_CURVES, _MOST_NAMES, _MOST_CHOICES = 6, 8, 20, 12
_FIT, _INTERVAL = "#D55E00", "#F9DFCB"
_NULL: dict[str, Any] = {"color": "0.45", "linestyle": ":", "label": "even density"}


@dataclass
class PicturePanels:
    """A micrograph, its fit and their difference. A volume is shown by its plane with the most tissue.

    Attributes
    ----------
    item, name
        The grid, and the words for the data.
    images
        The measured and the fitted brightness, of shape (2, row, column).
    plane, extent, limits
        The numbers of the horizontal and vertical axes, their ends, and those of any other axis.
    profile
        Shape (4, layer). For layers of the tissue it holds their depth, and their mean brightness in
        the micrograph, the fit and the null model.
    """

    item: PlotItem
    name: str
    images: np.ndarray
    plane: tuple[int, int]
    extent: tuple[float, float, float, float]
    limits: dict[int, np.ndarray]
    profile: np.ndarray
    count = 4  # the number of panels

    @classmethod
    def of(
        cls,
        section: Section,
        name: str,
        sides: np.ndarray,
        used: np.ndarray,
        brightness: np.ndarray,
        depth: np.ndarray,
    ) -> Self:
        """Make the panels from values on the `used` cells, which have these `sides`.

        `brightness` has a row for the micrograph, the fit and the null model.
        """
        cells = np.floor(depth / sides.min()) + 1  # the depth in cells, from 1
        layer = np.digitize(cells, np.geomspace(cells.min(), cells.max(), _LAYERS)[1:-1])
        layer = np.unique(layer, return_inverse=True)[1]
        profile = [np.bincount(layer, row) / np.bincount(layer) for row in (depth, *brightness)]
        images = np.full((2, *used.shape), np.nan, np.float32)
        images[:, used] = brightness[:2]
        ends = {
            axis: along[0] + np.array([0, side * count])
            for (axis, along), side, count in zip(
                section.edges.items(), sides, used.shape, strict=True
            )
        }
        limits, cuts = dict(section.limits), dict(section.ranges)
        if used.ndim == 3:
            index, (axis, (low, _)) = used.sum(axis=(0, 1)).argmax(), ends.popitem()
            images, limits[axis] = images[..., index], low + sides[2] * np.array([index, index + 1])
            cuts[AXIS_NAMES[axis]] = tuple(limits[axis])
        name = text.literal(name) + "".join(
            f", {a} = {low:.5g} to {high:.5g}" for a, (low, high) in cuts.items()
        )
        item, (first, second) = section.item, ends
        plane = item.case.domain.upright((first, second))[0]
        images = images.transpose(0, 2, 1) if plane[0] == first else images
        drawn = PlotItem(item.stored, item.case, item.name, Options())
        extent = (*ends[plane[0]], *ends[plane[1]])
        return cls(drawn, name, images, plane, extent, limits, np.array(profile))

    def draw(self, axes: list[Axes]) -> None:
        (measured, fitted), domain = self.images, self.item.case.domain
        low, high = np.nanpercentile(self.images, [0.5, 99.5])
        most = np.nanpercentile(np.abs(measured - fitted), 99.5) or 1
        panels = {
            "micrograph": (measured, "gray", low, high),
            "best fit": (fitted, "gray", low, high),
            "micrograph − fit": (measured - fitted, "RdBu_r", -most, most),
        }
        for ax, (title, (image, colours, least, greatest)) in zip(
            axes, panels.items(), strict=False
        ):
            shown = ax.imshow(
                image, colours, vmin=least, vmax=greatest, origin="lower", extent=self.extent,
                interpolation="nearest" if max(image.shape) < 600 else "antialiased",
            )  # fmt: skip
            ax.set(title=title, xlabel=AXIS_NAMES[self.plane[0]], ylabel=AXIS_NAMES[self.plane[1]])
            ax.yaxis.set_inverted(domain.upright(self.plane)[1])
            ax.figure.colorbar(shown, ax=ax, label="brightness", shrink=0.7)
        if isinstance(domain.bare, Mask):
            for ax in axes[:3]:
                planes.draw_outline(ax, self.item, self.plane, self.limits)
            planes.add_scale_bars(
                [(ax, self.item, self.plane) for ax in axes[:3]], without_axes=True
            )
        depth, measured, fitted, even = self.profile
        axes[3].plot(depth, measured, "o", color="black", markersize=3.5, label="micrograph")
        axes[3].plot(depth, fitted, color=_FIT, label="best fit", zorder=1)
        axes[3].plot(depth, even, **_NULL)
        across = text.with_unit("distance from the tissue's edge", self.item.length_unit)
        axes[3].set(xlabel=across, ylabel="mean brightness", xscale="log")
        _plain_ticks(axes[3].xaxis, depth)
        axes[3].legend(frameon=False)


@dataclass
class TablePanel:
    """A table's values against the fitted ones.

    Attributes
    ----------
    name, rows
        The file's name, and `Comparison.regions`.
    even
        The one value that the null model gives all structures.
    """

    name: str
    rows: list[dict[str, Any]]
    even: float
    count = 1  # the number of panels

    def __post_init__(self) -> None:
        self.name = text.literal(self.name)

    def draw(self, axes: list[Axes]) -> None:
        ax = axes[0]
        x, y, error = (
            np.array([row[key] for row in self.rows])
            for key in ("fitted", "measured", "measured_error")
        )
        both = np.append(x, y)
        if 0 < 10 * both.min() < both.max():
            style.log_axes(ax)
            for axis in (ax.xaxis, ax.yaxis):
                _plain_ticks(axis, both)
        size = 4 if len(x) < 100 else 2
        ax.errorbar(
            x, y, np.nan_to_num(error), fmt="o", color="black", markersize=size, elinewidth=0.6
        )
        ax.plot(*[[both.min(), both.max()]] * 2, color=_FIT, label="equal", zorder=1)
        ax.axhline(self.even, **_NULL)
        ax.set(xlabel="best fit", ylabel="measured")
        ax.margins(0.12)
        ax.legend(frameon=False, loc="upper left")
        if len(x) <= _MOST_NAMES:
            self._name_points(ax, x, y)

    def _name_points(self, ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
        """Write each structure's name beside its point, unless that would cover another name."""
        taken: list[np.ndarray] = []
        ax.autoscale_view()
        places = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
        for row, point, place in zip(self.rows, zip(x, y, strict=True), places, strict=True):
            if all((np.abs(place - other) > (0.2, 0.045)).any() for other in taken):
                taken.append(place)
                side = {"left": " L", "right": " R"}.get(row["hemisphere"], "")
                words = text.literal(row["name"]) + side
                ax.annotate(
                    words, point, (4, -7), textcoords="offset points", size=7, in_layout=False
                )


@dataclass
class MisfitCurves:
    """The misfit of the cases against each swept key.

    Attributes
    ----------
    keys, is_log
        The keys that vary independently, and for each numeric one whether its axis is logarithmic.
    cases, best, misfit
        As in `Comparison`.
    """

    keys: list[str]
    is_log: dict[str, bool]
    cases: list[dict[str, Any]]
    best: dict[str, dict[str, Any]]
    misfit: float

    def draw(self, ax: Axes, key: str) -> None:
        """Draw a curve for each combination of the other keys, with the errors of the differences."""
        curves: dict[tuple[Any, ...], list[dict[str, Any]]] = defaultdict(list)
        for case in self.cases:
            curves[tuple((k, case["values"][k]) for k in self.keys if k != key)].append(case)
        choices = list(dict.fromkeys(case["values"][key] for case in self.cases))[:_MOST_CHOICES]
        shown = sorted(
            list(curves)[:_MOST_CURVES],
            key=lambda own: [(k in self.is_log and v) or 0 for k, v in own],
        )
        if self.is_log.get(key):
            ax.set_xscale("log")
            _plain_ticks(ax.xaxis, np.array([case["values"][key] for case in self.cases]))
        for others, look in zip(shown, style.looks(len(shown)), strict=True):
            points = [
                (
                    value if key in self.is_log else choices.index(value),
                    case["misfit"],
                    case["excess_error"],
                )
                for case in curves[others]
                if (value := case["values"][key]) in choices or key in self.is_log
            ]
            label = ", ".join(
                text.setting(k, list(v) if isinstance(v, tuple) else v)
                for k, v in others
                if v is not None
            )
            x, y, error = np.reshape(sorted(points), (-1, 3)).T
            style.points(ax, x, y, error, look, label, joined=key in self.is_log)
        if key in self.is_log:
            self._mark_interval(ax, self.best[key])
        else:
            names = [text.literal(str(choice)) for choice in choices]
            ax.set_xticks(range(len(names)), names, rotation=30 * (sum(map(len, names)) > 30))
            ax.set_xlim(-0.5, len(names) - 0.5)
        # The null model is shown unless it would squeeze the cases together.
        worst = max(case["misfit"] for case in self.cases)
        if worst > 0.6:
            ax.axhline(1, **_NULL)
        ax.set_ylim(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.3 * max(worst, 1)))
        if len(shown) > 1:  # room for the legend
            bottom, top = ax.get_ylim()
            ax.set_ylim(bottom, top + (0.15 + 0.05 * len(shown)) * (top - bottom))
        ax.set(xlabel=text.symbol(key), ylabel="misfit (even density: 1)", title=self._verdict(key))
        if ax.get_legend_handles_labels()[0]:
            more = None
            if len(curves) > len(shown):
                more = f"the best {len(shown)} of {len(curves)} curves"
            place: Any = {"loc": "upper center", "ncols": 2} if len(shown) > 1 else {}
            ax.legend(
                **place, framealpha=0.85, edgecolor="none", fontsize=7, title=more, title_fontsize=7
            )

    def _mark_interval(self, ax: Axes, best: dict[str, Any]) -> None:
        if best["verdict"] == "undecided" or best["low"] is best["high"] is None:
            return
        left, right = ax.get_xlim()
        low, high = (
            end if best[name] is None else best[name]
            for name, end in (("low", left), ("high", right))
        )
        ax.axvspan(low, high, color=_INTERVAL, linewidth=0, zorder=0, label="95% interval")
        ax.set_xlim(min(left, low), max(right, high))
        if best["value"] is not None:
            ax.plot(best["value"], self.misfit, "*", color=_FIT, markersize=9, label="best fit")

    def _verdict(self, key: str) -> str:
        best = self.best[key]
        if best["value"] is None:
            if best["verdict"] == "edge":
                return "the best is at the edge of the sweep"
            return "the cases cannot be told apart"
        if key not in self.is_log:
            return f"best: {text.literal(str(best['value']))}"
        return f"{text.symbol(key)} = {interval_text(best)}"


def interval_text(best: dict[str, Any]) -> str:
    """Write a numeric key's best value and its interval, with the digits that the interval supports."""
    ends = [best[name] for name in ("low", "high")]
    width = min((abs(end - best["value"]) for end in ends if end is not None), default=0)
    digits = int(np.clip(np.log10(abs(best["value"]) / width + 1) + 2, 3, 8)) if width else 3
    value, low, high = (
        f"{x:#.{digits}g}".rstrip(".") if x is not None else "?" for x in (best["value"], *ends)
    )
    return f"{value} (95%: {low} to {high})"


def _plain_ticks(axis: Any, values: np.ndarray) -> None:
    """Label a logarithmic axis with ordinary numbers, and at more than the decades if it is short."""
    span = values.max() / values.min()
    in_a_decade = (1, 2, 5) if span < 30 else (1, 3) if span < 300 else (1,)
    axis.set_major_locator(LogLocator(subs=in_a_decade))
    axis.set_major_formatter(lambda value, _: f"${text.number(value)}$")
    axis.set_minor_formatter(NullFormatter())


def draw(panels: PicturePanels | TablePanel, curves: MisfitCurves) -> style.ResultFigure:
    """Draw the data beside the best fit, and then the misfit against each swept key."""
    keys = curves.keys[:_MOST_KEYS]
    with matplotlib.rc_context(style.SETTINGS):
        count = panels.count + len(keys)
        figure, axes = style.new_figure(count, _PANEL if count > 1 else (5.0, 4.2))
        panels.draw(axes)
        for ax, key in zip(axes[panels.count :], keys, strict=True):
            curves.draw(ax, key)
        cases = curves.cases
        what = f"{len(cases)} cases" if len(cases) > 1 else text.literal(cases[0]["case"])
        figure.suptitle(f"{what} against {panels.name}: misfit {curves.misfit:.2f}", size=10)
    return figure
