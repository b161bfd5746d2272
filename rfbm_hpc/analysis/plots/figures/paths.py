"""Trajectories: against time in one dimension, over the outline in more."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rfbm_hpc.analysis.plots.parts import page, space, style, text
from rfbm_hpc.analysis.plots.parts.runs import Group, Measured

_MOST_POINTS = 2**20  # in a panel; longer paths are thinned evenly
_MOST_PATHS = 256
_PIECE = 2000  # points; Agg overflows on one long tangled line
_ZOOM = 60  # points
_PANELS_A_PAGE = 6
_MOST_OVERLAID = 8


def _read(item: Measured, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Times, and positions as particle × time × axis."""
    particles, steps, _ = item.group["position"].shape
    particles = min(particles, most)
    stride = -(-particles * steps // _MOST_POINTS)
    return item["time"][::stride], item.group["position"][:particles, ::stride]


def _draw(ax: Axes, path: np.ndarray, colour: Any, label: str, width: float) -> None:
    pieces = [path[i : i + _PIECE + 1] for i in range(0, max(len(path) - 1, 1), _PIECE)]
    lines = LineCollection(pieces, colors=[colour], linewidths=width, rasterized=len(path) > 20_000)
    ax.add_collection(lines, autolim=False)
    ax.update_datalim(path[np.isfinite(path).all(axis=1)])
    if label:
        ax.plot([], [], color=colour, label=label)


def trajectories(group: Group) -> Iterator[tuple[str, style.Sheet]]:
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
    for some in group.pages(_PANELS_A_PAGE // len(planes)):
        yield "", _in_space(group, [(group.part([i]), plane) for i in some for plane in planes])


def _paths(group: Group) -> list[tuple[np.ndarray, np.ndarray, Any, str]]:
    """Times, positions, colour and label: of one result's particles, or the first of each result."""
    if len(group) > 1:
        read = [_read(item, 1) for item in group]
        found = [(t, x[0], group.labels[item]) for item, (t, x) in zip(group, read, strict=True)]
    else:
        times, positions = _read(group[0], _MOST_PATHS)
        named = 1 < len(positions) <= _MOST_OVERLAID
        found = [(times, path, f"particle {i}" * named) for i, path in enumerate(positions)]
    colours = itertools.cycle(look.colour for look in style.looks(len(group) if group[1:] else 8))
    return [(times, path, next(colours), label) for times, path, label in found]


def _against_time(group: Group) -> style.Sheet:
    paths = _paths(group)
    walls = sorted(
        {float(w) for item in group for w in item.case.domain.bounds[0] if np.isfinite(w)}
    )
    close_up = _close_up(group, paths) if len(group) > 1 else None
    figure, axes = style.sheet(2, widths=(1, 0.65)) if close_up else style.sheet()
    for times, path, colour, label in paths:
        _draw(axes[0], np.column_stack([times, path]), colour, label, 0.8)
    if close_up:
        for (times, path, colour, _), look in zip(paths, style.looks(len(paths)), strict=True):
            near = (close_up[0] <= times) & (times <= close_up[1])
            line: Any = {
                "marker": look.marker,
                "markersize": 3,
                "fillstyle": "none",
                "linewidth": 0.7,
            }
            axes[1].plot(times[near], path[near, 0], color=colour, **line)
        axes[1].set(title="close to the wall", ylim=close_up[2:])
        axes[0].axvspan(*close_up[:2], color="0.9", zorder=0)
    for ax in axes:
        ax.autoscale_view()
        ax.set(xlabel=group.time_label, ylabel=text.with_unit("$x$", group.length_unit))
        low, high = ax.get_ylim()
        for wall in (wall for wall in walls if low <= wall <= high and style.has_data(ax)):
            ax.axhline(wall, label="wall", **{**style.THEORY, "zorder": 1})
    return page.finish(figure, group)


def _close_up(group: Group, paths: list[Any]) -> tuple[float, float, float, float] | None:
    """The limits of the view in which the first confined path stays nearest to a wall."""
    confined = [
        (i, p[0], p[1]) for i, p in zip(group, paths, strict=True) if i.case.domain.has_walls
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


def _in_space(group: Group, panels: list[tuple[Group, Any]]) -> style.Sheet:
    paths = [_paths(part) for part, _ in panels]
    extents = [_extent(part[0], plane, p) for (part, plane), p in zip(panels, paths, strict=True)]
    sizes = [space.panel_size(extent, 3.6 if panels[1:] else 5.6) for extent in extents]
    figure, axes = style.sheet(len(panels), max(sizes))
    for ax, (part, plane), drawn, extent in zip(axes, panels, paths, extents, strict=True):
        points = sum(len(path) for _, path, _, _ in drawn)
        for _, path, colour, label in drawn:
            _draw(ax, path[:, plane], colour, label, 0.7 if points < 20_000 else 0.3)
            if len(drawn) <= _MOST_OVERLAID:
                ax.plot(*path[:1, plane].T, "o", color="black", mfc="white", ms=4, label="start")
        space.outline(ax, part[0], plane)
        space.frame(ax, part[0], plane, extent)
        if len(part) == 1:
            ax.set_title(group.labels[part[0]])
    return page.finish(figure, group)


def _extent(item: Measured, plane: tuple[int, int], paths: list[Any]) -> np.ndarray:
    """The domain and the paths; or a square around paths that the domain would dwarf."""
    points = np.concatenate([path[:, plane] for _, path, _, _ in paths])
    points, bounds = points[np.isfinite(points).all(axis=1)], item.case.domain.bounds[list(plane)]
    if not len(points):
        return np.where(np.isfinite(bounds), bounds, [-1, 1])
    low, high = points.min(axis=0), points.max(axis=0)
    side = max((high - low).max(), item.case.noise.step_size)
    if side < np.ptp(bounds, axis=1).min() / 30:
        return ((low + high) / 2)[:, None] + [-side / 2, side / 2]
    return np.column_stack([np.minimum(low, bounds[:, 0]), np.maximum(high, bounds[:, 1])])
