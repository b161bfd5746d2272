"""What figures in space share: true proportions, the outline, and a mask's image orientation."""

import math
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.path import Path

from rfbm_hpc.analysis.plots import text
from rfbm_hpc.analysis.plots.runs import Measured
from rfbm_hpc.schema import AXIS_NAMES

_WALL: dict[str, Any] = {"colors": "black", "linewidths": 0.7, "zorder": 3}
_SECTION_POINTS = 500
_MOST_OBLONG = 12


def frame(ax: Axes, item: Measured, plane: tuple[int, int], extent: np.ndarray) -> None:
    """`extent` holds the low and high end of the plane's two axes."""
    sides = np.ptp(extent, axis=1)
    margin = 0.02 * sides + (sides == 0)
    limits = extent + np.outer(margin, [-1, 1])
    image = item.case.domain.shape == "mask" and plane[1] == 1  # row 0 is at the top
    xlabel, ylabel = (text.with_unit(f"${AXIS_NAMES[axis]}$", item.length_unit) for axis in plane)
    ax.set(xlim=limits[0], ylim=limits[1, :: -1 if image else 1], xlabel=xlabel, ylabel=ylabel)
    ax.set_aspect("equal" if sides.max() <= _MOST_OBLONG * sides.min() else "auto")
    ax.tick_params(which="both", direction="out", top=False, right=False)
    ax.locator_params(nbins=5)


def outline(ax: Axes, item: Measured, plane: tuple[int, int]) -> None:
    """The walls of a flat domain; of a solid, the lines of its frame as seen in the plane."""
    if lines := [line[:, plane] for line in item.case.domain.outline()]:
        style = _WALL if item.case.domain.ndim == 2 else {**_WALL, "colors": "0.6"}
        ax.add_collection(LineCollection(lines, gid="outline", **style), autolim=False)


def clip_to_walls(ax: Axes, artist: Artist, item: Measured) -> None:
    """A cell that a hard wall cuts holds the density of its inner part only."""
    domain = item.case.domain
    if item.case.wall.soft or domain.shape == "mask" or not domain.walls:
        return
    lines = shapely.set_precision(shapely.MultiLineString(domain.outline()), 1e-9 * domain.size)
    area = shapely.build_area(shapely.node(lines))
    if math.isclose(area.area, domain.volume, rel_tol=0.01):
        rings = shapely.get_rings(shapely.get_parts(shapely.normalize(area)))
        path = Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))
        artist.set_clip_path(path, ax.transData)


def section(
    ax: Axes, item: Measured, plane: tuple[int, int], extent: np.ndarray, at: dict[int, float]
) -> None:
    """The walls of a solid in the plane where the other axes have the values `at`."""
    padded = extent + np.outer(np.ptp(extent, axis=1), [-0.01, 0.01])
    x, y = np.meshgrid(*(np.linspace(low, high, _SECTION_POINTS) for low, high in padded))
    points = np.empty((x.size, item.case.domain.ndim))
    points[:, list(at)] = list(at.values())
    points[:, plane] = np.column_stack([x.ravel(), y.ravel()])
    inside = item.case.domain.inside(points).reshape(x.shape)
    if inside.any() and not inside.all():
        ax.contour(x, y, inside.astype(float), [0.5], **_WALL).set_gid("outline")


def panel_size(extent: np.ndarray, width: float) -> tuple[float, float]:
    """Inches for a panel with its labels."""
    across, up = np.ptp(extent, axis=1)
    shape = float(np.clip(up / across, 0.4, 1.25)) if across > 0 else 1.0
    return width, (width - 0.9) * shape + 0.8
