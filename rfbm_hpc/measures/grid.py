"""The density on a Cartesian grid over some or all of the axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.volumes import cell_volumes
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.bin_search import (
    OUTSIDE,
    UNSELECTED,
    BinTable,
    bin_table,
    find_bin,
    likely_bin,
    to_nearest_edge,
)
from rfbm_hpc.measures.binners import are_pixels, off_walls, pixel_binner
from rfbm_hpc.measures.bins import (
    BinCount,
    Spacing,
    centres_of,
    check_axes,
    lengths,
    parse_edges,
    parse_range,
    spaced_edges,
)
from rfbm_hpc.measures.histogram import Bins, Histogram
from rfbm_hpc.schema import AXIS_NAMES, Axes, axis_number, list_of

_DEFAULT_BINS = {1: 200, 2: 128, 3: 32}  # along each axis, by the number of axes that are kept
_MOST_CELLS = 2**32


def _per_axis(parse: Callable[[Any], Any]) -> BeforeValidator:
    """Return a validator that takes one list for all axes, or a list for each."""

    def parse_all(value: Any) -> tuple[Any, ...]:
        nested = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
        return list_of(parse, value) if nested else (parse(value),)

    return BeforeValidator(parse_all)


def _parse_slab(value: Any) -> dict[str, tuple[float | str, ...]]:
    if not isinstance(value, dict):
        raise ValueError("must be a table such as {z = [-1, 1]}")
    return {AXIS_NAMES[axis_number(axis)]: parse_range(ends) for axis, ends in value.items()}


class GridBinner(NamedTuple):
    """Finds a sample's cell, with a table of edges for each axis. A slab is an axis with one bin."""

    tables: tuple[BinTable, ...]
    axes: tuple[int, ...]
    kept: int  # The first so many axes are kept, and the others are those of the slab.

    def bin_of(self, x: Point) -> int:
        flat = 0
        for i in range(len(self.axes)):
            found = find_bin(self.tables[i], x[self.axes[i]])
            if found < 0:
                return OUTSIDE if _in_slab(self, x) else UNSELECTED
            flat = flat * self.tables[i].upper.size + found
        return flat

    def vectorizes(self) -> bool:
        cells = 1
        for table in self.tables:
            cells *= table.upper.size * bool(table.formula.sure_within)
        return 0 < cells < 2**31

    def has_even_bins(self) -> bool:
        even = True
        for table in self.tables:
            even &= not table.formula.per_octave
        return even

    def likely_bin_of(self, x: Point, even: np.bool_) -> np.int32:
        flat = worst = np.int32(0)
        for i in range(len(self.axes)):
            value = x[0]
            for axis in range(1, len(x)):  # Indexing by a variable would need a branch.
                value = x[axis] if axis == self.axes[i] else value
            found = likely_bin(self.tables[i], value, even)
            if len(self.axes) > 1:
                beyond = np.int32(OUTSIDE if i < self.kept else UNSELECTED)
                found = beyond if found == OUTSIDE else found
            flat, worst = np.int32(flat * self.tables[i].upper.size + found), min(worst, found)
        return worst if worst < 0 else flat

    def same_bin_radius(self, x: Point) -> float:
        least = math.inf
        for i in range(len(self.axes)):
            least = min(least, to_nearest_edge(self.tables[i], x[self.axes[i]]))
        return least


@inlined
def _in_slab(grid: GridBinner, x: Point) -> bool:
    inside = True
    for i in range(len(grid.axes)):
        table = grid.tables[i]
        inside &= (i < grid.kept) | (table.low <= x[grid.axes[i]] <= table.high)
    return inside


def _binner(edges: dict[int, np.ndarray], kept: int) -> GridBinner:
    return GridBinner(tuple(bin_table(along) for along in edges.values()), tuple(edges), kept)


class Grid(Histogram):
    """The density on a Cartesian grid over some or all of the axes."""

    axes: Axes | None = None
    """The axes that are kept, as in [0] or ["x"]; the others are summed over. By default all are kept."""
    edges: Annotated[tuple[tuple[float, ...], ...], _per_axis(parse_edges)] | None = None
    """The edges of the bins, in place of `bins`, `range` and `spacing`: one list for all axes, or a
    list for each.
    """
    bins: (
        Annotated[tuple[BinCount, ...], BeforeValidator(lambda v: list_of(lambda n: n, v))] | None
    ) = None
    """The number of bins, for all axes or for each. By default it is 200 for one axis, 128 each for
    two, 32 for three and 4 for more; a mask uses its own pixels.
    """
    range: Annotated[tuple[tuple[float | str, ...], ...], _per_axis(parse_range)] | None = None
    """The lowest and highest coordinate, for all axes or for each, as lengths or as shares of the
    domain's size. By default the grid covers the domain, or where the walk goes.
    """
    spacing: Spacing | None = None
    """"linear", the default, or "log", which puts a bin from 0 to the lowest value in front."""
    slab: Annotated[dict[str, tuple[float | str, ...]], BeforeValidator(_parse_slab)] | None = None
    """Select only the samples within a range of an axis that is dropped, as in {z = [-1, 1]}. By
    default all samples count.
    """

    @model_validator(mode="after")
    def _check_bins(self) -> Self:
        for key in ("bins", "range", "spacing"):
            self.at_most_one_of("edges", key)
        return self

    def view(self, domain: Domain) -> View:
        axes, finite = check_axes(self.axes, domain.ndim), np.isfinite(domain.bounds)
        limited = {*axes, *map(AXIS_NAMES.index, self.slab or ())}
        dimensions = len(limited.union(np.flatnonzero(finite.all(axis=1))))
        if len(axes) > 1:
            return View(form="map", dimensions=dimensions)
        ends = tuple(np.where(finite, domain.bounds, np.array(None))[axes[0]])
        walled = domain.flat_walls and domain.has_walls and axes[0] not in domain.periodic_axes
        x = AXIS_NAMES[axes[0]]
        law = Law(place=Place(walls=1), ends=ends, on_request=True) if walled else None
        return View(form="profile", along="axis", symbol=x, dimensions=dimensions, law=law)

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        dimensions = scene.domain.ndim
        axes = check_axes(self.axes, dimensions)
        for key in self.given("edges", "bins", "range"):
            if len(getattr(self, key)) not in (1, len(axes)):
                raise BadKeyError(
                    key, f"must be given once, or for each of the {len(axes)} axes kept"
                )
        if self.bins and math.prod(self.bins * (len(axes) // len(self.bins))) > _MOST_CELLS:
            raise BadKeyError("bins", f"make more than {_MOST_CELLS:,} cells; use fewer")
        kept = dict(
            sorted((axis, self._edges(scene, i, axis, len(axes))) for i, axis in enumerate(axes))
        )
        slab = {}
        for name, ends in (self.slab or {}).items():
            axis, (low, high) = AXIS_NAMES.index(name), lengths("slab", ends, scene.domain.size)
            if axis in kept or axis >= dimensions or not low < high:
                raise BadKeyError("slab", "must give a rising range for an axis that `axes` drops")
            slab[axis] = np.array([low, high])
        limited, bounds = {**kept, **slab}, scene.domain.bounds
        binner: Callable[[], Any] = partial(_binner, limited, len(kept))
        within = all(bounds[a, 0] <= e[0] and e[-1] <= bounds[a, 1] for a, e in limited.items())
        if not (scene.domain.flat_walls and within):  # Otherwise no bin lies beyond a wall.
            binner = partial(off_walls, scene, binner)
        if isinstance(scene.domain, Mask) and are_pixels(scene.domain, kept):
            binner = partial(pixel_binner, scene.domain)
        return Bins(
            centres={AXIS_NAMES[axis]: centres_of(edges) for axis, edges in kept.items()},
            edges={f"edges_{AXIS_NAMES[axis]}": edges for axis, edges in kept.items()},
            binner=binner,
            volumes=partial(cell_volumes, scene.accessible, kept, slab, scene.wall.only_soft),
        )

    def _edges(self, scene: Scene, i: int, axis: int, kept: int) -> np.ndarray:
        """Return the edges along `axis`, which is number i among the `kept` axes of the deck."""
        if self.edges is not None:
            return np.array(self.edges[i % len(self.edges)])
        own = None if self.given("bins", "range", "spacing") else scene.domain.default_edges(axis)
        if own is not None:
            return own
        if self.range is not None:
            low, high = lengths("range", self.range[i % len(self.range)], scene.domain.size)
        else:
            beyond = scene.overshoot * (axis not in scene.domain.periodic_axes)
            low, high = scene.domain.bounds[axis] + [-beyond, beyond]
            if math.isinf(high - low):
                if scene.cloud is None:
                    raise BadKeyError(
                        "range", "is needed in an unbounded domain, such as [-100, 100]"
                    )
                low, high = max(low, -scene.cloud), min(high, scene.cloud)
        bins = self.bins[i % len(self.bins)] if self.bins else _DEFAULT_BINS.get(kept, 4)
        return spaced_edges(low, high, bins, self.spacing or "linear")
