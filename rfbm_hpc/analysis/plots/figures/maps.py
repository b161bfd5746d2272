"""Grids as heat maps or optical densities: whole in two dimensions, in slices in more."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.optimize import brentq

from rfbm_hpc.analysis.plots.parts import page, space, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.bins import lengths
from rfbm_hpc.schema import AXIS_NAMES

_PANELS_A_PAGE = 9
_CLIPPED = (0.2, 99.9)  # percentiles; slivers of cells on a curved wall are noisy
_LEAST_CONTRAST = 3  # or the noise on a flat density would fill the colour scale


@dataclass
class Plane:
    """One panel: two axes of a grid, at one time and one bin of each other axis."""

    item: Measured
    row: int | None
    axes: tuple[str, str]
    bins: dict[str, int]

    def read(self, dataset: str) -> np.ndarray:
        """As an image: the first index is along the second axis."""
        timed = self.row is not None and dataset != "volume"
        box = (self.bins.get(axis, slice(None)) for axis in self.item.axes)
        values = self.item.group[dataset][(*[self.row] * timed, *box)]
        return values.T if sorted(self.axes, key=AXIS_NAMES.index) == [*self.axes] else values

    @property
    def edges(self) -> list[np.ndarray]:
        return [self.item[f"edges_{axis}"] for axis in self.axes]

    @property
    def extent(self) -> np.ndarray:
        return np.array([edges[[0, -1]] for edges in self.edges])

    @property
    def place(self) -> dict[str, float]:
        return {axis: float(self.item[axis][index]) for axis, index in self.bins.items()}


def _planes(item: Measured) -> list[Plane]:
    """Of a solid, the three planes through its middle, or those that were asked for."""
    asked = {axis: at for axis, at in item.options.slices.items() if axis in item.axes}
    pairs = list(itertools.combinations(item.axes[:3], 2))
    pairs = [pair for pair in pairs if set(asked) - set(pair)] or pairs
    planes = (
        item.case.domain.upright((AXIS_NAMES.index(a), AXIS_NAMES.index(b)))[0] for a, b in pairs
    )
    pairs = [(AXIS_NAMES[across], AXIS_NAMES[vertical]) for across, vertical in planes]
    rows = range(len(item["step"])) if item.has_snapshots else [None]
    return [
        Plane(item, row, pair, {a: _bin(item, a, asked.get(a)) for a in item.axes if a not in pair})
        for row in rows
        for pair in pairs
    ]


def _bin(item: Measured, axis: str, at: float | None) -> int:
    edges = item[f"edges_{axis}"]
    if at is None:
        return (len(edges) - 1) // 2
    if not edges[0] <= at <= edges[-1]:
        raise InputError(
            f"--slice {axis}={at:g}: must be from {edges[0]:g} to {edges[-1]:g} for {item.name}"
        )
    return min(int(np.searchsorted(edges, at, "right")) - 1, len(edges) - 2)


def maps(group: Group) -> Iterator[tuple[str, style.Sheet]]:
    planes = [plane for item in group for plane in _planes(item)]
    pages = [planes[i : i + _PANELS_A_PAGE] for i in range(0, len(planes), _PANELS_A_PAGE)]
    for some in pages:
        yield "", _heat_maps(group, some)
    if group[0].options.optical or all(item.case.domain.is_image for item in group):
        for some in pages:
            yield "optical", _optical_densities(group, some)


def _panels(planes: list[Plane]) -> tuple[style.Sheet, list[Axes]]:
    sizes = [space.panel_size(plane.extent, 3.6 if planes[1:] else 5.2) for plane in planes]
    figure, axes = style.sheet(len(planes), max(sizes))
    figure.set_figwidth(figure.get_figwidth() + 1)  # for the colour bar
    return figure, axes


def _heat_maps(group: Group, planes: list[Plane]) -> style.Sheet:
    """One colour scale serves all panels. Domains of different volume V share that of P·V."""
    volumes = [plane.item.case.domain.volume for plane in planes]
    relative = math.isfinite(max(volumes)) and not math.isclose(min(volumes), max(volumes))
    images = [
        p.read("density") * (v if relative else 1) for p, v in zip(planes, volumes, strict=True)
    ]
    seen = np.concatenate([image[image > 0] for image in images])
    low, high = np.percentile(seen, _CLIPPED) if seen.size else (0.1, 1)
    widen = math.sqrt(max(_LEAST_CONTRAST * low / high, 1))
    norm = LogNorm(low / widen, high * widen)
    colours = matplotlib.colormaps["viridis"].with_extremes(bad=(1, 1, 1, 0))
    figure, axes = _panels(planes)
    for ax, plane, image in zip(axes, planes, images, strict=True):
        # An empty bin is below the scale; a bin outside the domain is not drawn.
        shown = _draw(ax, group, plane, np.where(image == 0, low / widen / 2, image), norm, colours)
        _mark_cuts(ax, plane)
        if plane.item.case.wall.soft:  # its line lies on the dark end of the scale
            for walls in (drawn for drawn in ax.collections if drawn is not shown):
                walls.set_edgecolor("white")
    power = -planes[0].item.density_dimensions
    label = text.with_unit("probability density $P$", group.length_unit, power)
    bar = figure.colorbar(shown, ax=axes, extend="both", aspect=25, pad=0.03)
    bar.set_label(r"relative density $P / P_\mathrm{uniform}$" if relative else label)
    if high < 30 * low:
        bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.ax.yaxis.set_major_formatter(lambda value, _: f"${text.number(value)}$")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return page.finish(figure, group)


def _optical_densities(group: Group, planes: list[Plane]) -> style.Sheet:
    figure, axes = _panels(planes)
    images = [np.where(p.read("volume") > 0, p.read("probability"), np.nan) for p in planes]
    colours = matplotlib.colormaps["gray"].with_extremes(bad=(1, 1, 1, 0))
    for ax, plane, image in zip(axes, planes, images, strict=True):
        options = plane.item.options
        if (beta := options.beta) is None:
            own = [i.ravel() for p, i in zip(planes, images, strict=True) if p.item is plane.item]
            beta = attenuation(np.concatenate(own), options.mean_grey)
        note = rf"$\beta = {text.number(float(f'{beta:.4g}'))}$"
        shown = _draw(ax, group, plane, np.exp(-beta * image), Normalize(0, 1), colours, note)
    bar = figure.colorbar(shown, ax=axes, aspect=25, pad=0.03, format=StrMethodFormatter("{x:g}"))
    bar.set_label("optical density\n" r"$\exp(-\beta \cdot \mathrm{probability})$")
    return page.finish(figure, group)


def attenuation(probability: np.ndarray, mean_grey: float | None) -> float:
    """The β at which the tissue has this mean grey; by default its visited pixels average ½."""
    tissue = probability[np.isfinite(probability)]
    visited = tissue[tissue > 0]
    if not visited.size:
        return 1.0
    white = 1 - visited.size / tissue.size
    target = 0.5 if mean_grey is None else (mean_grey - white) / (1 - white)
    if target <= 0:
        raise InputError(
            f"--mean-grey: {white:.1%} of the pixels were never visited and stay white, so the mean "
            f"cannot go below {white:.3f} ({255 * white:.0f} of 255); ask for more, or run longer"
        )
    # The densest and the emptiest pixel bracket it.
    ends = np.log(-math.log(target) / np.array([2 * visited.max(), visited.min() / 2]))
    return math.exp(brentq(lambda b: np.exp(-math.exp(b) * visited).mean() - target, *ends))


def _draw(
    ax: Axes, group: Group, plane: Plane, image: np.ndarray, norm: Any, colours: Any, *notes: str
) -> Any:
    item, edges, extent = plane.item, plane.edges, plane.extent
    if all(np.allclose(np.diff(along), along[1] - along[0], rtol=1e-6, atol=0) for along in edges):
        coarse = "nearest" if max(image.shape) < 600 else "antialiased"
        box: Any = tuple(extent.ravel())
        shown: Any = ax.imshow(
            image, colours, norm, origin="lower", extent=box, interpolation=coarse
        )
    else:
        shown = ax.pcolormesh(*edges, image, cmap=colours, norm=norm, rasterized=True)
    if not np.isfinite(image).any():
        style.say_empty(ax)
    axes = AXIS_NAMES.index(plane.axes[0]), AXIS_NAMES.index(plane.axes[1])
    slab = item.table.get("slab", {})
    middles = {a: sum(lengths("slab", ends, item.case.domain.size)) / 2 for a, ends in slab.items()}
    at = {AXIS_NAMES.index(a): float(value) for a, value in {**middles, **plane.place}.items()}
    if item.case.domain.ndim == 2:
        space.wall_in(ax, shown, item)
    elif len(at) + 2 == item.case.domain.ndim and item.case.domain.has_walls:
        space.wall_in_section(ax, shown, item, extent, at)
    space.frame(ax, item, axes, extent)
    words = [
        group.labels[item],
        *(f"${a} = {text.number(float(f'{v:.4g}'))}$" for a, v in plane.place.items()),
    ]
    words += [f"{a} from {ends[0]} to {ends[1]}" for a, ends in slab.items()]
    if plane.row is not None:
        words.append(text.time(item["time"][plane.row]))
    ax.set_title(", ".join(filter(None, [*words, *notes])))
    return shown


def _mark_cuts(ax: Axes, plane: Plane) -> None:
    """The line along which each of the result's cuts runs."""
    if plane.item.case.domain.ndim != 2:
        return
    for group in (other.group for other in plane.item.others()):
        if "direction" in group.attrs:
            origin, direction = group.attrs["origin"], group.attrs["direction"]
            if len(origin) == 2:
                ends = origin + np.outer([0, group["edges"][-1]], direction) / np.hypot(*direction)
                ends = ends[:, [AXIS_NAMES.index(axis) for axis in plane.axes]]
                ax.plot(*ends.T, ":", color="white", linewidth=1.2, scalex=False, scaley=False)
