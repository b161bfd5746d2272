"""One panel of a figure in space: the plane that it shows, and what it has besides its data.

`planes_of` chooses the planes of a grid, and a `Plane` reads its density. The other functions draw
the walls of a shape, or the outline, region borders and scale bar of a mask.

The densest cells lie at the walls. So an outline lies behind the image, where only its outer half
shows. That of a mask has a colour that cannot be taken for stain.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.path import Path

from rfbm_hpc.analysis.plots import text
from rfbm_hpc.analysis.plots.groups import PlotItem
from rfbm_hpc.analysis.regions import MeasuredRegions, named
from rfbm_hpc.analysis.sections import Section, section_range
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.pixels import outline_of
from rfbm_hpc.readers.frames import OPPOSITE
from rfbm_hpc.schema import AXIS_NAMES


class Averaging(NamedTuple):
    """Over how many cells a section's density is averaged: across the section, and along each side."""

    layers: int = 1
    side: int = 1


# These averagings are tried in order. Thickening comes first, because it keeps the rim sharp.
_OF_A_VOLUME = [Averaging(*pair) for pair in ((3, 1), (5, 1), (5, 2), (5, 3), (7, 5), (9, 8))]
_IN_THE_PLANE = [Averaging(1, side) for side in (2, 3, 4, 6, 8)]
# More averaging must raise the share of visited cells by this factor. Otherwise the empty cells are far
# from any fibre, and averaging would only blur the rest.
_LEAST_GAIN = 1.15


@dataclass(eq=False)
class Plane:
    """One panel of a heat map: two axes of a grid, at one time and in a range of each other axis.

    Its images have the shape (vertical, horizontal), and are NaN where there is nothing to show.

    Attributes
    ----------
    item, section
        The grid, and the part of it that the panel shows.
    axes
        The numbers of the horizontal and the vertical axis.
    """

    item: PlotItem
    section: Section
    axes: tuple[int, int]

    def as_image(self, values: np.ndarray) -> np.ndarray:
        """Turn values on the section's axes into an image."""
        return values.T if self.axes[0] < self.axes[1] else values

    @property
    def edges(self) -> list[np.ndarray]:
        return [self.section.edges[axis] for axis in self.axes]

    @property
    def extent(self) -> np.ndarray:
        return np.array([edges[[0, -1]] for edges in self.edges])

    @property
    def place(self) -> dict[int, float]:
        """The coordinate at which the volume is cut, by axis. For a thick section it is the middle."""
        cut = [*self.section.ranges, *self.item.table.get("slab", {})]
        return {a: float(self.section.limits[a].mean()) for a in map(AXIS_NAMES.index, cut)}

    @functools.cached_property
    def _in_tissue(self) -> np.ndarray:
        """Which cells have a volume. In a mask with soft walls, only those that hold tissue count."""
        domain = self.item.case.domain
        if domain.is_image and self.item.case.wall.soft:
            return self.section.tissue > 0
        return self.section["volume"] > 0

    @functools.cached_property
    def _averaged(self) -> tuple[Averaging, np.ndarray]:
        """The density, averaged as the user asks, or else until most of the tissue has samples."""
        asked = self.item.options.binning
        best = Averaging(1, asked or 1)
        density = self._density(best)
        if asked or not self.item.case.domain.is_image or not self._in_tissue.any():
            return best, density
        may_thicken = self.section.ranges and self.item.options.thickness is None
        for number, trial in enumerate(_OF_A_VOLUME if may_thicken else _IN_THE_PLANE):
            if (visited := self._visited(density)) >= 0.5:
                break
            smoother = self._density(trial)
            if self._visited(smoother) > visited * (_LEAST_GAIN if number else 1):
                best, density = trial, smoother
            elif visited and trial.side > 1:
                break
        return best, density

    def _visited(self, density: np.ndarray) -> float:
        return float(np.mean(density[self._in_tissue] > 0))

    def _thickened(self, layers: int) -> Section:
        ranges = {
            axis: section_range(self.item, axis, (low + high) / 2, layers * (high - low))
            for axis, (low, high) in self.section.ranges.items()
        }
        return Section(self.item, ranges, self.section.row) if layers > 1 else self.section

    def _density(self, averaging: Averaging) -> np.ndarray:
        """Return the mean density around each cell of the section, whose own tissue keeps its shape."""
        section, side = self._thickened(averaging.layers), averaging.side
        share, volume = (_block_sums(section[name], side) for name in ("probability", "volume"))
        density = share / np.where(volume > 0, volume, np.nan)
        shown = self._in_tissue | ((density > 0) & (self.section["volume"] > 0))
        return np.where(shown, density, np.nan)

    @property
    def density(self) -> np.ndarray:
        return self.as_image(self._averaged[1])

    @property
    def probability(self) -> np.ndarray:
        """Each cell's share of the samples. Averaging makes it smoother, but no larger."""
        return self.density * self.as_image(self.section["volume"])

    @property
    def was_sparse(self) -> bool:
        """Whether the plane is averaged because most of its cells were never visited."""
        return not self.item.options.binning and self._averaged[0] != Averaging()

    @property
    def words(self) -> list[str]:
        """The parts of a panel's title: the section's position, its time, and any averaging."""
        item, (layers, side) = self.item, self._averaged[0]
        unit = item.length_unit if item.case.domain.is_image else None
        words = [
            text.length((low + high) / 2, unit, axis)
            for axis, (low, high) in self.section.ranges.items()
        ]
        words += [
            f"{a} from {low} to {high}" for a, (low, high) in item.table.get("slab", {}).items()
        ]
        if item.has_snapshots:
            words.append(text.time(item["time"][self.section.row]))
        if layers > 1 or (self.section.ranges and item.options.thickness):
            low, high = next(iter(self._thickened(layers).ranges.values()))
            thickness = text.length(high - low, unit)
            words.append(f"{thickness} thick" if unit else f"thickness {thickness}")
        if side > 1:
            words.append(f"binned {side}×{side}")
        return words


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Give each cell of a plane the sum over its square block of `side` × `side` cells."""
    for axis, length in enumerate(values.shape if side > 1 else ()):
        sums = np.add.reduceat(values, np.arange(0, length, side), axis)
        values = sums.take(np.arange(length) // side, axis)
    return values


def planes_of(item: PlotItem) -> list[Plane]:
    """Return a grid's planes. A solid has three through its middle, or those that were asked for."""
    asked = {axis: at for axis, at in item.options.slices.items() if axis in item.axes}
    pairs = list(itertools.combinations(item.axes[:3], 2))
    pairs = [pair for pair in pairs if set(asked) - set(pair)] or pairs
    found = []
    rows = range(len(item["step"]) if item.has_snapshots else 1)
    for row, pair in itertools.product(rows, pairs):
        axes = item.case.domain.upright((AXIS_NAMES.index(pair[0]), AXIS_NAMES.index(pair[1])))[0]
        cut = [axis for axis in item.axes if axis not in pair]
        for place in itertools.product(*(asked.get(axis, [None]) for axis in cut)):
            ranges = {
                axis: section_range(item, axis, at, item.options.thickness)
                for axis, at in zip(cut, place, strict=True)
            }
            found.append(Plane(item, Section(item, ranges, row), axes))
    return found


_WALL: dict[str, Any] = {"colors": "black", "linewidths": 0.7, "zorder": 3}
_BEHIND: dict[str, Any] = {"linewidth": 1.4, "zorder": -1}  # In front, it would hide the dense rim.
_SECTION_POINTS = 700  # The walls in a solid's section are traced on a grid of this side.
_MOST_OBLONG = 12  # A panel whose sides differ by a larger factor is stretched.


def set_up_plane(ax: Axes, item: PlotItem, plane: tuple[int, int], extent: np.ndarray) -> None:
    """Set the limits, labels and proportions of a panel that shows two axes of the domain.

    `plane` holds the numbers of the horizontal and the vertical axis. `extent` has shape (2, 2), with
    the low and the high end of each.
    """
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
    ax.locator_params(nbins=3 if item.options.compact else 5)


def outline(ax: Axes, item: PlotItem, plane: tuple[int, int]) -> LineCollection:
    """Draw the walls of a flat domain, or the wire frame of a solid as it is seen in the plane."""
    lines = [line[:, plane] for line in item.case.domain.outline()]
    style = _WALL if item.case.domain.ndim == 2 else {**_WALL, "colors": "0.6"}
    ax.add_collection(drawn := LineCollection(lines, gid="outline", **style), autolim=False)
    return drawn


def draw_walls(ax: Axes, image: Artist, item: PlotItem) -> None:
    """Draw the walls of a flat domain around its image, and clip the image to hard walls."""
    domain, walls = item.case.domain, outline(ax, item, item.case.domain.upright((0, 1))[0])
    if item.case.wall.soft or not domain.has_walls:
        return
    lines = shapely.set_precision(shapely.MultiLineString(domain.outline()), 1e-9 * domain.size)
    area = shapely.build_area(shapely.node(lines))
    if math.isclose(area.area, domain.volume, rel_tol=0.01):
        # A cell that a hard wall cuts holds the density of its inner part only.
        image.set_clip_path(_path_around(area), ax.transData)
        walls.set(**_BEHIND)


def draw_walls_in_section(
    ax: Axes, image: Artist, item: PlotItem, extent: np.ndarray, at: dict[int, float]
) -> None:
    """Do as `draw_walls` for the section of a solid in which the other axes have the values `at`."""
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


PALE = "#9cc3e0"
_OUTLINE: dict[str, Any] = {"colors": PALE, "linewidths": 1.1, "zorder": -1, "gid": "outline"}
_BAR_SHARE = 0.3  # A scale bar is at most this share of its panel's width.
_BAR_ROOM = 0.1  # A framed panel grows by this share of its height, to make room for the bar.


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
        image.set_clip_path(_path_around(area), ax.transData)
    if item.options.outlines:
        borders = _placed(mask, plane.axes, _region_borders(plane))
        style: Any = {"colors": colour, "linewidths": 0.45, "capstyle": "projecting", "zorder": 2}
        ax.add_collection(LineCollection(list(borders), gid="regions", **style), autolim=False)


def _path_around(area: Any) -> Path:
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
