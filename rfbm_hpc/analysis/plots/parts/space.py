"""What figures in space share: true proportions, the outline, and a mask's image orientation."""

import math
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.path import Path

from rfbm_hpc.analysis.plots.parts import text
from rfbm_hpc.analysis.plots.parts.runs import Measured
from rfbm_hpc.schema import AXIS_NAMES

_WALL: dict[str, Any] = {"colors": "black", "linewidths": 0.7, "zorder": 3}
_BEHIND: dict[str, Any] = {"linewidth": 1.4, "zorder": -1}  # or the wall would hide the dense rim
_SECTION_POINTS = 700
_MOST_OBLONG = 12


def frame(ax: Axes, item: Measured, plane: tuple[int, int], extent: np.ndarray) -> None:
    """`extent` holds the low and high end of the plane's two axes."""
    sides = np.ptp(extent, axis=1)
    margin = 0.02 * sides + (sides == 0)
    limits = extent + np.outer(margin, [-1, 1])
    domain = item.case.domain
    xlabel, ylabel = (
        text.with_unit(f"${AXIS_NAMES[axis]}$", item.length_unit)
        + (f", towards {way}" if (way := domain.direction(axis)) else "")
        for axis in plane
    )
    step = -1 if domain.upright(plane)[1] else 1
    ax.set(xlim=limits[0], ylim=limits[1, ::step], xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal" if sides.max() <= _MOST_OBLONG * sides.min() else "auto")
    ax.tick_params(which="both", direction="out", top=False, right=False)
    ax.locator_params(nbins=5)


def outline(ax: Axes, item: Measured, plane: tuple[int, int]) -> LineCollection:
    """The walls of a flat domain; of a solid, the lines of its frame as seen in the plane."""
    lines = [line[:, plane] for line in item.case.domain.outline()]
    style = _WALL if item.case.domain.ndim == 2 else {**_WALL, "colors": "0.6"}
    ax.add_collection(drawn := LineCollection(lines, gid="outline", **style), autolim=False)
    return drawn


def wall_in(ax: Axes, image: Artist, item: Measured) -> None:
    """Put the walls of a flat domain around its image."""
    domain, walls = item.case.domain, outline(ax, item, item.case.domain.upright((0, 1))[0])
    if item.case.wall.soft or not domain.has_walls:
        return
    if domain.is_image:
        if item.table.keys().isdisjoint(("edges", "bins", "range")):
            walls.set(**_BEHIND)
        return
    lines = shapely.set_precision(shapely.MultiLineString(domain.outline()), 1e-9 * domain.size)
    area = shapely.build_area(shapely.node(lines))
    if math.isclose(area.area, domain.volume, rel_tol=0.01):
        rings = shapely.get_rings(shapely.get_parts(shapely.normalize(area)))
        path = Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))
        # A cell that a hard wall cuts holds the density of its inner part only.
        image.set_clip_path(path, ax.transData)
        walls.set(**_BEHIND)


def wall_in_section(
    ax: Axes, image: Artist, item: Measured, extent: np.ndarray, at: dict[int, float]
) -> None:
    """Likewise for a solid, in the plane where the other axes have the values `at`."""
    domain = item.case.domain
    padded = extent + np.outer(np.ptp(extent, axis=1), [-0.01, 0.01])
    x, y = np.meshgrid(*(np.linspace(low, high, _SECTION_POINTS) for low, high in padded))
    points = np.empty((x.size, domain.ndim))
    points[:, list(at)] = list(at.values())
    first, second = (axis for axis in range(domain.ndim) if axis not in at)
    points[:, domain.upright((first, second))[0]] = np.c_[x.ravel(), y.ravel()]
    inside = domain.inside(points).reshape(x.shape).astype(float)
    if inside.any() and not inside.all():
        walls = ax.contour(x, y, inside, [0.5], **_WALL)
        if not item.case.wall.soft:
            area = ax.contourf(x, y, inside, [0.5, 2])
            image.set_clip_path(area.get_paths()[0], ax.transData)
            area.remove()
            walls.set(**_BEHIND)


def panel_size(extent: np.ndarray, width: float) -> tuple[float, float]:
    """Inches for a panel with its labels."""
    across, up = np.ptp(extent, axis=1)
    shape = float(np.clip(up / across, 0.4, 1.25)) if across > 0 else 1.0
    return width, (width - 0.9) * shape + 0.8
