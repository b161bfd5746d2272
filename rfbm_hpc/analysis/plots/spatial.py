"""Figures in space: grids as heat maps or optical densities, and trajectories.

They keep the domain's true proportions, show its walls, and stand the way up that its image does.
A grid over three or more axes is shown in slices.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from scipy.optimize import brentq

from rfbm_hpc.analysis.plots import style, text
from rfbm_hpc.analysis.plots.groups import PlotGroup, PlotItem
from rfbm_hpc.analysis.plots.planes import (
    PALE,
    Plane,
    add_scale_bars,
    draw_around,
    draw_outline,
    draw_walls,
    draw_walls_in_section,
    outline,
    planes_of,
    set_up_plane,
)
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.periodic import repeated_outline


def _panel_size(extent: np.ndarray, width: float) -> tuple[float, float]:
    """Return the width and height in inches of a panel with its labels, for this extent."""
    across, up = np.ptp(extent, axis=1)
    shape = float(np.clip(up / across, 0.4, 1.25)) if across > 0 else 1.0
    return width, (width - 0.9) * shape + 0.8


_MAPS_A_PAGE, _SECTIONS_A_PAGE, _MOST_IN_A_ROW = 9, 24, 6
_WIDEST_BAR = 3.6  # inches
# The colour scale ends at these percentiles, because the slivers of cells on a curved wall are noisy.
_CLIPPED = (0.2, 99.9)
_LEAST_CONTRAST = 3  # With less, the noise of a flat density would fill the colour scale.


def maps(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the heat maps of grids, and their optical densities for masks or on request."""
    options, planes = group[0].options, [plane for item in group for plane in planes_of(item)]
    most = _SECTIONS_A_PAGE if options.is_series else _MAPS_A_PAGE
    while planes:  # A page's images are let go before the next is read.
        page, planes = planes[:most], planes[most:]
        yield "", _heat_maps(group, page)
        if options.optical or _is_tissue(group):
            yield "optical", _optical_densities(group, page)


def _is_tissue(group: PlotGroup) -> bool:
    return all(item.case.domain.is_image for item in group)


def _without_axes(group: PlotGroup) -> bool:
    """Return whether the panels have only scale bars, as sections of tissue do in a journal."""
    options = group[0].options
    return _is_tissue(group) and bool(options.size or options.is_series or not options.title)


def _panels(
    group: PlotGroup, extents: list[np.ndarray], width: float, columns: int | None = None
) -> tuple[style.ResultFigure, list[Axes]]:
    """Return a figure for panels of these extents. One that stands alone is `width` inches wide."""
    if _without_axes(group):
        shapes = [float(np.ptp(up) / np.ptp(across)) for across, up in extents]
        return style.new_pictures(shapes, group[0].options.size, columns)
    sizes = [_panel_size(extent, 3.6 if len(extents) > 1 else width) for extent in extents]
    return style.new_figure(len(extents), max(sizes))


def _draw_maps(
    group: PlotGroup, planes: list[Plane], images: list[np.ndarray], norm: Normalize, optical: bool
) -> tuple[style.ResultFigure, Colorbar]:
    """Draw images on one scale, and return the figure with its bar."""
    options, first = group[0].options, planes[0].item
    series = sum(plane.item is first for plane in planes)
    columns = series if 1 < series <= _MOST_IN_A_ROW and series < len(planes) else None
    figure, axes = _panels(group, [plane.extent for plane in planes], 5.2, columns)
    colours = matplotlib.colormaps["gray" if optical else "viridis"].with_extremes(bad=(1, 1, 1, 0))
    for ax, plane, image in zip(axes, planes, images, strict=True):
        shown = _draw_map(ax, plane, image, norm, colours)
        if plane.item.case.domain.is_image:
            draw_around(ax, shown, plane, "#D55E00" if optical else "white")
        elif optical or plane.item.case.wall.soft:
            # A black wall would look like stain, and a soft one lies among dark colours.
            for walls in (drawn for drawn in ax.collections if drawn is not shown):
                walls.set_edgecolor(PALE if optical else "white")
        if not optical:
            _mark_cuts(ax, plane)
        ax.set_title(", ".join(filter(None, [group.labels[plane.item], *plane.words])))
    if _is_tissue(group):
        views = [(ax, p.item, p.axes) for ax, p in zip(axes, planes, strict=True)]
        add_scale_bars(views, _without_axes(group))
    place: dict[str, Any] = {"aspect": 25, "pad": 0.03}
    if _without_axes(group):
        shrink = min(_WIDEST_BAR / figure.get_figwidth(), 0.9)
        place = {"location": "bottom", "aspect": 30, "pad": 0.01, "shrink": shrink}
        place["panchor"] = False  # The pictures stay in the middle of their places.
    else:
        figure.set_figwidth(figure.get_figwidth() + 1)
    chosen = sorted(options.slices.items()), options.thickness, options.binning
    if any(chosen) or options.outlines:
        figure.sources += ((None, f"{chosen} {options.outlines and options.selection}"),)
    return figure, figure.colorbar(shown, ax=axes, extend="neither" if optical else "both", **place)


def _notes(group: PlotGroup, planes: list[Plane]) -> list[str]:
    """Return what a reader must know about these maps, even if the title is left out."""
    notes = []
    if any(plane.was_sparse for plane in planes):
        notes.append("thickened or binned where most cells had no sample")
    shares = [item["outside_domain"] for item in group if "outside_domain" in item.group]
    if _is_tissue(group) and (beyond := max((np.nan_to_num(s).max() for s in shares), default=0)):
        most = "up to " * (len(planes) > 1 and (len(group) > 1 or group[0].has_snapshots))
        notes.append(f"{most}{100 * beyond:.3g}% of the samples lie outside the tissue")
    return notes


def _heat_maps(group: PlotGroup, planes: list[Plane]) -> style.ResultFigure:
    """Draw densities on one colour scale. For tissue, or if the volumes V differ, P·V is drawn."""
    volumes = [plane.item.case.domain.volume for plane in planes]
    relative = math.isfinite(max(volumes)) and not math.isclose(min(volumes), max(volumes))
    relative = (relative or _is_tissue(group)) and not planes[0].item.view.quantities
    images = [p.density * (v if relative else 1) for p, v in zip(planes, volumes, strict=True)]
    seen = np.concatenate([image[image > 0] for image in images])
    low, high = np.percentile(seen, _CLIPPED) if seen.size else (0.1, 1)
    widen = math.sqrt(max(_LEAST_CONTRAST * low / high, 1))
    # An empty bin is below the scale; a bin outside the domain is not drawn.
    images = [np.where(image == 0, low / widen / 2, image) for image in images]
    figure, bar = _draw_maps(group, planes, images, LogNorm(low / widen, high * widen), False)
    power = -planes[0].item.density_dimensions
    label = text.with_unit(planes[0].item.density_words, group.length_unit, power)
    bar.set_label(r"relative density $P / P_\mathrm{uniform}$" if relative else label)
    scale = bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis
    if high < 30 * low:
        scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if high < 30 * low or relative:
        scale.set_major_formatter(lambda value, _: f"${text.number(value)}$")
        scale.set_minor_formatter(NullFormatter())
    return style.finish(figure, group, _notes(group, planes))


def _optical_densities(group: PlotGroup, planes: list[Plane]) -> style.ResultFigure:
    """Draw exp(−β·probability), with one β for all the panels."""
    options, shares = group[0].options, [plane.probability for plane in planes]
    beta = options.beta or attenuation(np.concatenate(shares, axis=None), options.mean_grey)
    images = [np.exp(-beta * share) for share in shares]
    figure, bar = _draw_maps(group, planes, images, Normalize(0, 1), True)
    figure.sources += ((None, f"beta {options.beta}, mean grey {options.mean_grey}"),)
    bar.formatter = StrMethodFormatter("{x:g}")
    value = text.number(float(f"{beta:.4g}"))
    bar.set_label(
        "optical density\n" rf"$\exp(-\beta \cdot \mathrm{{probability}})$, $\beta = {value}$"
    )
    return style.finish(figure, group, _notes(group, planes))


def attenuation(probability: np.ndarray, mean_grey: float | None) -> float:
    """Return the β at which the optical density exp(−β·probability) has a given mean.

    Parameters
    ----------
    probability
        Each cell's share of the samples, and NaN outside the tissue.
    mean_grey
        The mean over the tissue, from 0 to 1. If it is None, the visited cells average ½.
    """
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
    # The densest and the emptiest pixel give bounds on β.
    ends = np.log(-math.log(target) / np.array([2 * visited.max(), visited.min() / 2]))
    return math.exp(brentq(lambda b: np.exp(-math.exp(b) * visited).mean() - target, *ends))


def _draw_map(ax: Axes, plane: Plane, image: np.ndarray, norm: Any, colours: Any) -> Any:
    """Draw one plane, with its walls unless it is of a mask, and return the artist for a colour bar."""
    item, edges, extent, domain = plane.item, plane.edges, plane.extent, plane.item.case.domain
    if all(np.allclose(np.diff(along), along[1] - along[0], rtol=1e-6, atol=0) for along in edges):
        placed: dict[str, Any] = {"interpolation": "nearest", "extent": tuple(extent.ravel())}
        if domain.is_image or max(image.shape) >= 600:
            # Where cells are smaller than dots, the nearest cell would often miss the dense rim.
            placed |= {"interpolation": "antialiased", "interpolation_stage": "rgba"}
        shown: Any = ax.imshow(image, colours, norm, origin="lower", **placed)
    else:
        shown = ax.pcolormesh(*edges, image, cmap=colours, norm=norm, rasterized=True)
    if not np.isfinite(image).any():
        style.say_empty(ax)
    if domain.ndim == 2 and not domain.is_image:
        draw_walls(ax, shown, item)
    elif len(plane.place) + 2 == domain.ndim and domain.has_walls and not domain.is_image:
        draw_walls_in_section(ax, shown, item, extent, plane.place)
    set_up_plane(ax, item, plane.axes, extent)
    return shown


def _mark_cuts(ax: Axes, plane: Plane) -> None:
    """Draw a dotted line along each `cut` that the same result measures."""
    if plane.item.case.domain.ndim != 2:
        return
    for group in (other.group for other in plane.item.others()):
        if "direction" in group.attrs:
            origin, direction = group.attrs["origin"], group.attrs["direction"]
            if len(origin) == 2:
                ends = origin + np.outer([0, group["edges"][-1]], direction) / np.hypot(*direction)
                ends = ends[:, plane.axes]
                ax.plot(*ends.T, ":", color="white", linewidth=1.2, scalex=False, scaley=False)


_MOST_POINTS = 2**20  # Paths are thinned evenly if a panel would have more points than this.
_MOST_PATHS = 256
_PIECE = 2000  # A path is drawn in pieces of this many points, or Matplotlib overflows.
_ZOOM = 60  # the number of points in the close-up at a wall
_PATH_PANELS_A_PAGE = 6
_MOST_OVERLAID = 8


class _Path(NamedTuple):
    """One particle's path as it is drawn. The positions have the shape (time, axis)."""

    times: np.ndarray
    positions: np.ndarray
    colour: Any
    label: str


def _read(item: PlotItem, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Read up to `most` paths, thinned: their times, and positions of shape (particle, time, axis)."""
    particles, steps, _ = item.group["position"].shape
    particles = min(particles, most)
    stride = -(-particles * steps // _MOST_POINTS)
    return item["time"][::stride], item.group["position"][:particles, ::stride]


def _draw_path(ax: Axes, path: np.ndarray, colour: Any, label: str, width: float) -> None:
    pieces = [path[i : i + _PIECE + 1] for i in range(0, max(len(path) - 1, 1), _PIECE)]
    lines = LineCollection(pieces, colors=[colour], linewidths=width, rasterized=len(path) > 20_000)
    ax.add_collection(lines, autolim=False)
    ax.update_datalim(path[np.isfinite(path).all(axis=1)])
    if label:
        ax.plot([], [], color=colour, label=label)


def trajectories(group: PlotGroup) -> Iterator[tuple[str, style.ResultFigure]]:
    """Yield the figures of paths: against time in one dimension, and over the outline in more."""
    if group[0].case.domain.ndim == 1:
        yield "", _against_time(group)
        return
    domain = group[0].case.domain
    planes = [
        domain.upright(pair)[0] for pair in itertools.combinations(range(min(domain.ndim, 3)), 2)
    ]
    only_walls_differ = all(key.startswith("wall.") for key in group.varying)
    if group.varying and only_walls_differ and len(group) <= _MOST_OVERLAID:
        yield "", _in_space(group, [(group, plane) for plane in planes])
        return
    for some in group.pages(_PATH_PANELS_A_PAGE // len(planes)):
        yield "", _in_space(group, [(group.part([i]), plane) for i in some for plane in planes])


def _paths(group: PlotGroup) -> list[_Path]:
    """Return the paths to draw.

    These are the particles of a single result, or else the first particle of each result.
    """
    if len(group) > 1:
        read = [_read(item, 1) for item in group]
        found = [(t, x[0], group.labels[item]) for item, (t, x) in zip(group, read, strict=True)]
    else:
        times, positions = _read(group[0], _MOST_PATHS)
        named = 1 < len(positions) <= _MOST_OVERLAID
        found = [(times, path, f"particle {i}" * named) for i, path in enumerate(positions)]
    colours = itertools.cycle(
        look.colour for look in style.looks(len(group) if len(group) > 1 else 8)
    )
    return [_Path(times, path, next(colours), label) for times, path, label in found]


def _against_time(group: PlotGroup) -> style.ResultFigure:
    paths = _paths(group)
    walls = sorted(
        {float(w) for item in group for w in item.case.domain.unwrapped_bounds[0] if np.isfinite(w)}
    )
    close_up = _close_up(group, paths) if len(group) > 1 else None
    figure, axes = style.new_figure(2, widths=(1, 0.65)) if close_up else style.new_figure()
    for times, path, colour, label in paths:
        _draw_path(axes[0], np.column_stack([times, path]), colour, label, 0.8)
    if close_up:
        line: Any = {"markersize": 3, "fillstyle": "none", "linewidth": 0.7}
        for (times, path, colour, _), look in zip(paths, style.looks(len(paths)), strict=True):
            near = (close_up[0] <= times) & (times <= close_up[1])
            axes[1].plot(times[near], path[near, 0], color=colour, marker=look.marker, **line)
        axes[1].set(title="close to the wall", ylim=close_up[2:])
        axes[0].axvspan(*close_up[:2], color="0.9", zorder=0)
    for ax in axes:
        ax.autoscale_view()
        ax.set(xlabel=group.time_label, ylabel=text.with_unit("$x$", group.length_unit))
        low, high = ax.get_ylim()
        for wall in (wall for wall in walls if low <= wall <= high and style.has_data(ax)):
            ax.axhline(wall, label="wall", **{**style.THEORY, "zorder": 1})
    return style.finish(figure, group)


def _close_up(group: PlotGroup, paths: list[_Path]) -> tuple[float, float, float, float] | None:
    """Return the limits of time and x of the view in which the first path stays nearest to a wall."""
    confined = [
        (item, path.times, path.positions)
        for item, path in zip(group, paths, strict=True)
        if item.case.domain.has_walls
    ]
    if not confined or len(confined[0][1]) < 2 * _ZOOM:
        return None
    item, times, path = confined[0]
    gaps = np.nan_to_num(np.abs(path - item.case.domain.bounds[0]).min(axis=1), nan=1e300 / _ZOOM)
    first = int(np.convolve(gaps, np.ones(_ZOOM), "valid").argmin())
    start, stop = times[first], times[first + _ZOOM - 1]
    seen = np.concatenate([x[(start <= t) & (t <= stop), 0] for _, t, x in confined])
    if not (seen := seen[np.isfinite(seen)]).size:
        return None
    margin = 0.1 * np.ptp(seen) + item.case.noise.step_size / 2
    return start, stop, seen.min() - margin, seen.max() + margin


def _in_space(group: PlotGroup, panels: list[tuple[PlotGroup, Any]]) -> style.ResultFigure:
    paths = [_paths(part) for part, _ in panels]
    extents = [_extent(part[0], plane, p) for (part, plane), p in zip(panels, paths, strict=True)]
    figure, axes = _panels(group, extents, 5.6)
    if _without_axes(group):
        figure.set_figheight(figure.get_figheight() - style.PICTURE_BAR + 0.25)  # It has no bar.
    for ax, (part, plane), drawn, extent in zip(axes, panels, paths, extents, strict=True):
        points = sum(len(path.times) for path in drawn)
        for _, path, colour, label in drawn:
            _draw_path(ax, path[:, plane], colour, label, 0.7 if points < 20_000 else 0.3)
            if len(drawn) <= _MOST_OVERLAID:
                ax.plot(*path[:1, plane].T, "o", color="black", mfc="white", ms=4, label="start")
        if (domain := part[0].case.domain).is_image:
            unseen = {axis: ends for axis, ends in enumerate(domain.bounds) if axis not in plane}
            draw_outline(ax, part[0], plane, unseen)
        elif domain.periods and domain.ndim == 2:  # The paths are unwrapped.
            walls = repeated_outline(domain.periods, domain.outline(), extent)
            outline(ax, part[0], plane).set(segments=walls, linewidth=0.4)
        else:
            outline(ax, part[0], plane)
        set_up_plane(ax, part[0], plane, extent)
        if len(part) == 1:
            ax.set_title(group.labels[part[0]])
    if _is_tissue(group):
        views = [(ax, part[0], plane) for ax, (part, plane) in zip(axes, panels, strict=True)]
        add_scale_bars(views, _without_axes(group))
    return style.finish(figure, group)


def _extent(item: PlotItem, plane: tuple[int, int], paths: list[_Path]) -> np.ndarray:
    """Return limits that hold the domain and the paths, or only the paths if they are far smaller."""
    points = np.concatenate([path.positions[:, plane] for path in paths])
    points, bounds = points[np.isfinite(points).all(axis=1)], item.case.domain.bounds[list(plane)]
    if not len(points):
        return np.where(np.isfinite(bounds), bounds, [-1, 1])
    low, high = points.min(axis=0), points.max(axis=0)
    side = max((high - low).max(), item.case.noise.step_size)
    if side < np.ptp(bounds, axis=1).min() / 30:
        return ((low + high) / 2)[:, None] + [-side / 2, side / 2]
    return np.column_stack([np.minimum(low, bounds[:, 0]), np.maximum(high, bounds[:, 1])])
