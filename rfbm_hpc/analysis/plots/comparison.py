"""The figure of a comparison: a micrograph beside the optical density that was fitted to it."""

from dataclasses import dataclass
from typing import Self

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.plots import spatial, style, text
from rfbm_hpc.schema import AXIS_NAMES

_CLASSES = 24


@dataclass
class ComparisonPanels:
    """What the figure shows. A volume is represented by its plane with the most tissue.

    Attributes
    ----------
    micrograph, model
        The measured and the fitted brightness, of shape (row, column).
    extent, downwards, labels
        The limits of both axes, whether the vertical one points down, and their labels.
    trend
        Shape (5, class). For classes of cells with similar probability it holds their mean
        probability, the three quartiles of their brightness, and their mean fitted brightness.
    """

    micrograph: np.ndarray
    model: np.ndarray
    extent: tuple[float, float, float, float]
    downwards: bool
    labels: list[str]
    title: str
    trend: np.ndarray

    @classmethod
    def of(
        cls,
        item: Measurement,
        used: np.ndarray,
        probability: np.ndarray,
        brightness: np.ndarray,
        beta: float,
        title: str,
    ) -> Self:
        """Make the panels from arrays on the item's grid, of which the cells in `used` count.

        If `beta` is NaN, a straight line is fitted instead.
        """
        domain, p, seen = item.case.domain, probability[used], brightness[used]
        optical = np.exp(-beta * p) if np.isfinite(beta) else p / p.max()
        fitted = np.polynomial.Polynomial.fit(optical, seen, 1)(optical)
        classes = np.array_split(np.argsort(p, kind="stable"), min(_CLASSES, len(p) // 4))
        trend = [
            (p[c].mean(), *np.percentile(seen[c], [25, 50, 75]), fitted[c].mean()) for c in classes
        ]
        both = np.full((2, *used.shape), np.nan, np.float32)
        both[:, used] = seen, fitted
        axes = [AXIS_NAMES.index(axis) for axis in item.axes]
        if used.ndim == 3:
            index = used.sum(axis=(0, 1)).argmax()
            both, cut = both[..., index], AXIS_NAMES[axes.pop()]
            title += f"; shown at {cut} = {item[cut][index]:.5g}"
        plane, downwards = domain.upright((axes[0], axes[1]))
        both = both.transpose(0, 2, 1) if plane[0] == axes[0] else both
        unit = item.stored.settings["domain"].get("unit", "").replace("um", "µm")
        names = [AXIS_NAMES[axis] + f" ({unit})" * bool(unit) for axis in plane]
        ways = [domain.direction(axis) for axis in plane]
        labels = [
            f"{name}, towards {way}" if way else name for name, way in zip(names, ways, strict=True)
        ]
        extent = tuple(end for axis in plane for end in item[f"edges_{AXIS_NAMES[axis]}"][[0, -1]])
        return cls(both[0], both[1], extent, downwards, labels, title, np.array(trend).T)


def draw(pictures: ComparisonPanels) -> style.ResultFigure:
    """Draw the micrograph, the fitted simulation, their difference, and one against the other."""
    extent = np.reshape(pictures.extent, (2, 2))
    with matplotlib.rc_context(style.SETTINGS):
        figure, axes = style.new_figure(4, spatial.panel_size(extent, 4.6), columns=2)
        low, high = np.nanpercentile([pictures.micrograph, pictures.model], [0.5, 99.5])
        difference = pictures.micrograph - pictures.model
        most = np.nanpercentile(np.abs(difference), 99.5) or 1
        panels = {
            "micrograph": (pictures.micrograph, "gray", low, high),
            "simulation, fitted to it": (pictures.model, "gray", low, high),
            "micrograph − simulation": (difference, "RdBu_r", -most, most),
        }
        for ax, (title, (image, colours, least, greatest)) in zip(
            axes, panels.items(), strict=False
        ):
            shown = ax.imshow(
                image, colours, vmin=least, vmax=greatest, origin="lower", extent=pictures.extent,
                interpolation="nearest" if max(image.shape) < 600 else "antialiased",
            )  # fmt: skip
            ax.set(xlabel=pictures.labels[0], ylabel=pictures.labels[1], facecolor="#f4efe1")
            ax.set_title(title)
            ax.yaxis.set_inverted(pictures.downwards)
            ax.tick_params(which="both", direction="out", top=False, right=False)
            ax.locator_params(nbins=5)
            figure.colorbar(shown, ax=ax, label="brightness", shrink=0.8)
        p, lower, middle, upper, model = pictures.trend
        axes[3].fill_between(p, lower, upper, color="0.85", label="micrograph, middle half")
        axes[3].plot(p, middle, "o", color="black", markersize=3, label="median")
        axes[3].plot(p, model, color="#d62728", label="simulation")
        axes[3].set(xlabel="probability in a cell", ylabel="brightness")
        if 0 < 10 * p.min() < p.max():
            axes[3].set_xscale("log")
            axes[3].xaxis.set_major_locator(
                LogLocator(subs=(1, 3) if p.max() < 100 * p.min() else (1,))
            )
            axes[3].xaxis.set_major_formatter(lambda value, _: f"${text.number(value)}$")
            axes[3].xaxis.set_minor_formatter(NullFormatter())
        axes[3].legend(frameon=False)
        figure.suptitle(pictures.title, parse_math=False)
    return figure
