"""What figures of a mask have besides their data: an outline, region borders and scale bars.

The surface of the tissue holds the densest cells. So its outline lies behind the image, where only
its outer half shows, and has a colour that cannot be taken for stain.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import matplotlib
import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.path import Path

from rfbm_hpc.analysis.plots.groups import PlotItem
from rfbm_hpc.analysis.plots.planes import Plane
from rfbm_hpc.analysis.region_tables import named
from rfbm_hpc.analysis.regions import MeasuredRegions
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.pixels import outline_of
from rfbm_hpc.readers.frames import OPPOSITE

PALE = "#9cc3e0"
_OUTLINE: dict[str, Any] = {"colors": PALE, "linewidths": 1.1, "zorder": -1, "gid": "outline"}
_BAR_SHARE = 0.3  # A scale bar is at most this share of its panel's width.
_BAR_ROOM = 0.1  # the share of a framed panel's height that is added below the tissue for the bar


def _mask(item: PlotItem) -> Mask:
    return cast(Mask, item.case.domain.bare)


def _pixel_range(mask: Mask, axis: int, ends: np.ndarray) -> slice:
    low, high = ((ends - mask.pixels.low[axis]) / mask.pixels.pixel[axis]).round(6)
    return slice(max(math.floor(low), 0), max(math.ceil(high), 0))


def _placed(mask: Mask, axes: tuple[int, int], points: np.ndarray) -> np.ndarray:
    """Turn points in pixels, along two axes in ascending order, into a panel's coordinates."""
    points = points if axes[0] < axes[1] else points[..., ::-1]
    return np.asarray(points * np.take(mask.pixels.pixel, axes) + np.take(mask.pixels.low, axes))


def draw_outline(
    ax: Axes, item: PlotItem, axes: tuple[int, int], limits: dict[int, np.ndarray]
) -> list[np.ndarray]:
    """Draw the lines around the tissue behind the data, and return them.

    Of a volume, they enclose all tissue within the `limits` of the axis that is not shown.
    """
    mask = _mask(item)
    tissue: Any = mask.pixels.tissue
    for axis, ends in limits.items():
        tissue = np.moveaxis(tissue, axis, 0)[_pixel_range(mask, axis, ends)].any(axis=0)
    lines = [_placed(mask, axes, line) for line in outline_of(tissue)]
    if item.case.domain.obstacles and mask.ndim == 2:
        lines = [line[:, axes] for line in item.case.domain.outline()]
    ax.add_collection(LineCollection(lines, **_OUTLINE), autolim=False)
    return lines


def draw_around(ax: Axes, image: Artist, plane: Plane, colour: str) -> None:
    """Draw the outline of a plane's tissue and, on request, the borders of its regions in a colour."""
    item, mask = plane.item, _mask(plane.item)
    lines = draw_outline(ax, item, plane.axes, plane.section.limits)
    on_pixels = all(
        np.array_equal(edges, mask.pixels.edges(axis))
        for axis, edges in plane.section.edges.items()
    )
    if lines and not on_pixels and not item.case.wall.soft:
        # A cell that a hard wall cuts holds the density of its inner part only.
        area = shapely.build_area(shapely.node(shapely.MultiLineString(lines)))
        image.set_clip_path(path_around(area), ax.transData)
    if item.options.outlines:
        borders = _placed(mask, plane.axes, _region_borders(plane))
        style: Any = {"colors": colour, "linewidths": 0.45, "capstyle": "projecting", "zorder": 2}
        ax.add_collection(LineCollection(list(borders), gid="regions", **style), autolim=False)


def path_around(area: Any) -> Path:
    """Return a Shapely area, with its holes, as a path to clip by."""
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(area)))
    return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))


def _region_borders(plane: Plane) -> np.ndarray:
    """Return the borders between regions in the plane's middle, in pixels and of shape (line, 2, 2).

    The surface of the tissue is no such border, and so stays uncovered.
    """
    item, mask = plane.item, _mask(plane.item)
    if len(plane.place) + 2 < mask.ndim:
        raise InputError(
            f"--outlines: {item.name} sums over an axis, so it has no section to outline"
        )
    box: list[int | slice] = [slice(None)] * mask.ndim
    for axis, middle in plane.place.items():
        first = _pixel_range(mask, axis, np.array([middle, middle])).start
        box[axis] = min(first, mask.pixels.tissue.shape[axis] - 1)
    regions = item.regions_to_outline
    ids, which = np.unique(labels := regions.label_plane(tuple(box)), return_inverse=True)
    numbers = _region_numbers(item, regions, ids.tolist())[which].reshape(labels.shape)
    tissue, found = mask.pixels.tissue[tuple(box)], []
    for order in (slice(None), slice(None, None, -1)):  # the borders across each axis in turn
        own, inside = (values.transpose((0, 1)[order]) for values in (numbers, tissue))
        corners = np.argwhere((own[1:] != own[:-1]) & inside[1:] & inside[:-1])
        found.append((corners[:, np.newaxis] + [[1, 0], [1, 1]])[..., order])
    return np.concatenate(found)


def _region_numbers(item: PlotItem, regions: MeasuredRegions, ids: list[int]) -> np.ndarray:
    """Number these labels so that two are alike if no border is to be drawn between them."""
    chosen, ontology = item.options.selection, regions.ontology
    if not chosen.names:
        above = {} if chosen.depth is None else ontology.ancestors_at(chosen.depth)
        return np.array([above.get(label, label) for label in ids])
    structures = [one for name in chosen.names for one in named(regions, name)]
    families = [ontology.family(s.label) if s.with_parts else {s.label} for s in structures]
    within = [[label in family for family in families] for label in ids]
    return np.unique(within, axis=0, return_inverse=True)[1].ravel()


def add_scale_bars(
    panels: Sequence[tuple[Axes, PlotItem, tuple[int, int]]], without_axes: bool
) -> None:
    """Give panels of masks, each with its item and its two axes, a scale bar.

    `without_axes` hides their frames, ticks and labels. Panels of one view then share a bar, and
    letters beside it say which way is up and which to the right.
    """
    views: dict[Any, tuple[Axes, PlotItem, tuple[int, int]]] = {}
    for place, (ax, item, axes) in enumerate(panels):
        if ax.get_aspect() == "auto":  # A sliver is drawn stretched, so it has no one scale.
            continue
        if without_axes:
            ax.set_axis_off()
        else:
            bottom, top = ax.get_ylim()
            ax.set_ylim(bottom - _BAR_ROOM * (top - bottom), top)
        view = (axes, ax.get_xlim(), ax.get_ylim()) if without_axes else place
        spec: Any = ax.get_subplotspec()
        if view not in views or spec.is_first_col():
            views[view] = ax, item, axes
    for ax, item, axes in views.values():
        _scale_bar(ax, item, _directions(item, axes) if without_axes else "", without_axes)


def _directions(item: PlotItem, axes: tuple[int, int]) -> str:
    """Return the initials of the directions that point up and to the right, such as "↑S →R"."""
    mask = _mask(item)
    across, vertical = ((mask.direction(axis) or "").upper()[:1] for axis in axes)
    up = vertical.translate(OPPOSITE) if mask.upright(axes)[1] else vertical
    return f"↑{up} →{across}" if across else ""


def _scale_bar(ax: Axes, item: PlotItem, directions: str, below: bool) -> None:
    most = _BAR_SHARE * float(np.ptp(ax.get_xlim()))
    decade = 10.0 ** math.floor(math.log10(most))
    length = max(factor * decade for factor in (1, 2, 5) if factor * decade <= most * (1 + 1e-9))
    bar = AuxTransformBox(ax.transData)
    line = Line2D([0, length], [0, 0], color="black", linewidth=2, solid_capstyle="butt")
    line.set_gid("scale bar")
    bar.add_artist(line)
    unit = item.length_unit
    shown, unit = (length / 1000, "mm") if unit == "µm" and length >= 1000 else (length, unit)
    font = {"size": matplotlib.rcParams["legend.fontsize"]}
    words = [" ".join(filter(None, [f"{shown:g}", unit])), *filter(None, [directions])]
    parts: list[Artist] = [bar, *(TextArea(word, textprops=font) for word in words)]
    box = AnchoredOffsetbox(
        "upper left" if below else "lower left",
        child=HPacker(children=parts, align="center", sep=4),
        pad=0.1 if below else 0.4,
        borderpad=0,
        frameon=False,
        bbox_to_anchor=(0.02, 0),
        bbox_transform=ax.transAxes,
    )
    box.set_clip_on(False)
    ax.add_artist(box)
