"""A mask's tissue as an array, and all that follows from it. Slow parts wait until they are needed."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.geometry.quadrature import repeats
from rfbm_hpc.geometry.shapes.mask.barriers import BarredMaskShape, Sides, Zones, barred_codes
from rfbm_hpc.geometry.shapes.mask.distance_field import fill_distances, with_a_corner
from rfbm_hpc.geometry.shapes.mask.shape import HOLE, MARGIN, OUTSIDE, TISSUE, TOUCHING, MaskShape
from rfbm_hpc.readers.frames import Placement
from rfbm_hpc.readers.labels import LabelIndex
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.readers.runs import Runs


class PixelRuns:
    """A set of pixels, held as runs along the last axis, from which points are drawn evenly.

    `chosen` marks the pixels. If it holds numbers, it divides the set into parts, from 1 on.
    """

    def __init__(self, chosen: np.ndarray, pixels: "Pixels") -> None:
        runs = Runs.of(chosen)
        kept = np.flatnonzero(runs.values)
        kept = kept[runs.values[kept].argsort(kind="stable")]
        self._starts, self._before = runs.starts[kept], np.append(0, runs.lengths[kept].cumsum())
        self._before_part = self._before[np.bincount(runs.values[kept], minlength=2).cumsum()]
        self._shape, self._pixel, self._low = chosen.shape, pixels.pixel, pixels.low

    def uniform_points(self, uniform: np.ndarray, parts: np.ndarray | int = 0) -> np.ndarray:
        """Turn uniform random numbers of shape (points, axes + 1) into points of shape (points, axes).

        The last number of each row chooses the pixel, and the others the place in it. `parts` has
        the part that each point is drawn in, counted from 0.
        """
        first, stop = self._before_part[parts], self._before_part[parts + 1]
        number = first + (uniform[:, -1] * (stop - first)).astype(np.int64)
        run = self._before.searchsorted(number, "right") - 1
        cells = np.unravel_index(self._starts[run] + number - self._before[run], self._shape)
        points = np.empty((len(uniform), len(cells)))
        for axis, cell in enumerate(cells):  # NumPy is slow to broadcast along a short last axis.
            points[:, axis] = (cell + uniform[:, axis]) * self._pixel[axis] + self._low[axis]
        return points


@dataclass(eq=False)
class Pixels:
    """The decoded mask: which pixels are tissue, their labels, and where they lie."""

    tissue: np.ndarray  # by x, y and perhaps z
    labels: np.ndarray | None  # the file's values, if they can be taken for labels
    pixel: tuple[float, ...]
    low: tuple[float, ...] = ()  # the corner of the first pixel; by default the origin
    placement: Placement | None = None  # which of the file's voxels the pixels are
    ontology: Ontology = field(default_factory=Ontology)
    notes: list[str] = field(default_factory=list)  # each a sentence about the file
    adjustments: list[str] = field(default_factory=list)  # see `Image.adjustments`
    barriers: list[Sides] = field(default_factory=list)
    _gaps: dict[float, tuple[float, np.ndarray] | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.low = self.low or (0.0,) * self.tissue.ndim

    @functools.cached_property
    def count(self) -> int:
        """The number of pixels that are tissue."""
        return int(np.count_nonzero(self.tissue))

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """For each axis, the first pixel that has tissue and the one after the last."""
        axes = set(range(self.tissue.ndim))
        used = [np.flatnonzero(self.tissue.any(tuple(axes - {axis}))) for axis in sorted(axes)]
        return np.array([[along[0], along[-1] + 1] for along in used])

    def edges(self, axis: int) -> np.ndarray:
        """Return the coordinates of the borders between the pixels along an axis."""
        return self.low[axis] + np.arange(self.tissue.shape[axis] + 1) * self.pixel[axis]

    @functools.cached_property
    def index(self) -> LabelIndex:
        """An index of the label image, which finds a structure's pixels without testing each pixel."""
        assert self.labels is not None
        return LabelIndex(self.labels)

    def index_of(self, labels: np.ndarray) -> LabelIndex:
        """Return the index of some labels on these pixels, which may be those of a second image."""
        return self.index if labels is self.labels else LabelIndex(labels)

    def _zones(self) -> Zones:
        return Zones.of(self.index, self.tissue, self.barriers)

    @functools.cached_property
    def _islands_and_idle_barriers(self) -> tuple[np.ndarray, list[int]]:
        if not self.barriers:
            return Pieces(self.tissue, corners_join=False).sizes, []
        zones = self._zones()
        pieces = Pieces(zones.numbers, corners_join=False, apart=zones.apart)
        assert pieces.parted is not None
        acts = [pieces.parted[np.ix_(*sides)].any() for sides in zones.sides]
        return pieces.sizes, np.flatnonzero(np.logical_not(acts)).tolist()

    @property
    def islands(self) -> np.ndarray:
        """The number of pixels in each separate piece of tissue, the largest first.

        Gaps and barriers separate pieces. Pixels that meet only at a corner are not connected.
        """
        return np.sort(self._islands_and_idle_barriers[0])[::-1]

    @property
    def idle_barriers(self) -> list[int]:
        """The numbers of the barriers whose two structures touch nowhere in the tissue."""
        return self._islands_and_idle_barriers[1]

    def thinnest_gap(self, below: float) -> tuple[float, np.ndarray] | None:
        """Return the width and a point of the thinnest gap, if one is thinner than `below`."""
        if below not in self._gaps:
            self._gaps[below] = thinnest_gap(self.tissue, self.pixel, below)
        return self._gaps[below]

    @functools.cached_property
    def runs(self) -> PixelRuns:
        return PixelRuns(self.tissue, self)

    @functools.cached_property
    def _codes_and_holes(self) -> tuple[np.ndarray, int]:
        """The pixels' codes and the number of holes.

        Gaps that meet at a corner are one gap, since no fibre passes between them.
        """
        gaps = Pieces(np.pad(~self.tissue, MARGIN, constant_values=True), corners_join=True)
        codes = np.array([TISSUE, OUTSIDE, HOLE], np.uint8)  # The first gap has the margin.
        return gaps.runs.painted(codes.take(gaps.of_runs, mode="clip")), len(gaps.sizes) - 1

    @property
    def codes(self) -> np.ndarray:
        """Each pixel's code, as `shape.py` defines it, with the margin around the image.

        The bits for touching a wall are set when `distances` is computed.
        """
        return self._codes_and_holes[0]

    @property
    def holes(self) -> int:
        return self._codes_and_holes[1]

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """The signed distance from each wall at each pixel's lowest corner, with the margin."""
        distances = np.empty((2 if self.holes else 1, *self.codes.shape), np.float32)
        for out, code in zip(distances, (OUTSIDE, HOLE), strict=False):
            fill_distances(out, self.codes & code != 0, self.pixel)
            self.codes[with_a_corner(out == 0)] |= code << TOUCHING
        return distances

    @functools.cached_property
    def _barred_codes(self) -> np.ndarray:
        self.distances  # noqa: B018  (This completes the codes.)
        return barred_codes(self.codes, self._zones(), self.pixel)

    @property
    def distance_bytes(self) -> int:
        """The memory of the distances from walls and barriers, found without computing them."""
        return self.codes.size * (4 * (2 if self.holes else 1) + 2 * bool(self.barriers))

    def geometry(self) -> Any:
        shape = self.shape_of(self.codes, self.distances)
        if self.barriers:
            return BarredMaskShape(*shape._replace(codes=self._barred_codes.reshape(-1)))
        return shape

    def shape_of(self, codes: np.ndarray, distances: np.ndarray) -> Any:
        """Return the compiled shape for these codes and distances, which may be of other walls."""
        shape = codes.shape
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return MaskShape(
            codes=codes.reshape(-1),
            distances=distances.reshape(-1),
            inner=codes.size * (len(distances) - 1),
            first=MARGIN * sum(strides),
            strides=strides,
            counts=tuple(map(float, self.tissue.shape)),
            low=self.low,
            pixel=self.pixel,
            per_length=tuple(1 / side for side in self.pixel),
            finest=min(self.pixel),
        )

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return which of these points, of shape (points, axes), are in the tissue or on its wall.

        It agrees with `MaskShape.contains`, but needs no distances and no compiled code.
        """
        inside = np.zeros(len(points), bool)
        for signs in np.ndindex((2,) * self.tissue.ndim):
            low, nudge = np.array(self.low), 2.0**-50 * (2 * np.array(signs) - 1)
            near = low + ((points - low) * (1 + nudge) + nudge * np.abs(low))
            near = (near - low) * (1 / np.array(self.pixel))
            within = ((near >= 0) & (near < self.tissue.shape)).all(axis=1)
            inside[within] |= self.tissue[tuple(near[within].astype(np.int64).T)]
        return inside


class Pieces:
    """The connected pieces of an image's pixels that are not 0, numbered from 1 in flat order.

    Pieces are joined from runs of pixels, because numbering each voxel of an atlas is slow, and
    takes 4 bytes a voxel.

    Parameters
    ----------
    image : ndarray
        Booleans, or small whole numbers.
    corners_join : bool
        Whether pixels that meet only at a corner or an edge are connected.
    apart : ndarray, optional
        apart[a, b] is true if a pixel with the value a is not connected to a neighbour with b.

    Attributes
    ----------
    runs : Runs
        The image as runs of equal pixels.
    of_runs : ndarray
        The piece of each run, or 0.
    sizes : ndarray
        The number of pixels in each piece.
    parted : ndarray or None
        parted[a, b] is true if apart[a, b] is, and pixels with these values touch somewhere.
    """

    def __init__(
        self, image: np.ndarray, corners_join: bool, apart: np.ndarray | None = None
    ) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self.runs = Runs.of(image)
        self.parted = None if apart is None else np.zeros_like(apart)
        kept = np.flatnonzero(self.runs.values)
        lengths, values = self.runs.lengths[kept], self.runs.values[kept]
        count, piece = len(kept), np.arange(len(kept))
        for one, other in _neighbours(self.runs.starts[kept], lengths, image.shape, corners_join):
            if apart is not None and self.parted is not None:
                barred = apart[values[one], values[other]]
                self.parted[values[one[barred]], values[other[barred]]] = True
                self.parted |= self.parted.T
                one, other = one[~barred], other[~barred]
            if len(one):
                links = np.ones(len(one), bool), (piece[one], piece[other])
                count, joined = connected_components(sparse.coo_array(links, (count, count)), False)
                piece = joined[piece]
        self.of_runs = np.zeros(len(self.runs.starts), np.int64)
        self.of_runs[kept] = piece + 1
        self.sizes = np.bincount(piece, lengths).astype(np.int64)

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Return the pieces of the pixels whose indices are the rows of `cells`."""
        flat = np.ravel_multi_index(tuple(cells.T), self.runs.shape)
        return self.of_runs[self.runs.starts.searchsorted(flat, "right") - 1]


def _neighbours(
    starts: np.ndarray, lengths: np.ndarray, shape: tuple[int, ...], corners_join: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the pairs of runs that touch as two arrays of their numbers, for each direction in turn."""
    # In an image that is one pixel larger, no neighbour wraps round to another line.
    larger = np.add(shape, 1)
    starts = np.ravel_multi_index(np.unravel_index(starts, shape), tuple(larger))
    stops = starts + lengths
    followed = np.flatnonzero(stops[:-1] == starts[1:])
    yield followed, followed + 1
    strides = np.cumprod(larger[:0:-1])[::-1]
    for direction in itertools.product((-1, 0, 1), repeat=len(shape) - 1):
        if direction > (0,) * len(direction) and (corners_join or np.abs(direction).sum() == 1):
            offset = int(strides @ direction)
            first = stops.searchsorted(starts + (offset - corners_join), "right")
            counts = starts.searchsorted(stops + (offset + corners_join)) - first
            one, rank = repeats(counts)
            yield one, first[one] + rank


def border_share(tissue: np.ndarray) -> float:
    """Return the share of the image's border that is tissue."""
    faces = [np.moveaxis(tissue, axis, 0)[end] for axis in range(tissue.ndim) for end in (0, -1)]
    return sum(map(np.count_nonzero, faces)) / sum(face.size for face in faces)


def thinnest_gap(
    tissue: np.ndarray, pixel: tuple[float, ...], below: float
) -> tuple[float, np.ndarray] | None:
    """Return the width and a point of the thinnest gap, or None if none is thinner than `below`.

    Only a gap in the tissue that is long for its width counts. The rim of every round hole has short
    gaps along an axis too.
    """
    ndim, found = tissue.ndim, []
    for axis, side in enumerate(pixel):
        if side >= below:
            continue
        lines = np.moveaxis(tissue, axis, -1)
        changes = np.argwhere(lines[..., 1:] != lines[..., :-1])
        before, after = changes[:-1], changes[1:]
        widths = after[:, -1] - before[:, -1]
        thin = (before[:, :-1] == after[:, :-1]).all(axis=1) & lines[tuple(before.T)]
        thin &= widths * side < below
        if not thin.any():
            continue
        before, widths, marked = before[thin], widths[thin], np.zeros(lines.shape, bool)
        for step in range(widths.max(), 0, -1):
            cells = before[widths >= step] + step * np.eye(ndim, dtype=int)[-1]
            marked[tuple(cells.T)] = True
        gaps = Pieces(marked, corners_join=True).at(cells)
        # A gap's lines across it count its length, or in a volume its area.
        long = np.bincount(gaps)[gaps] >= np.maximum(2 * widths, 4) ** (ndim - 1)
        if long.any():
            at = np.flatnonzero(long)[widths[long].argmin()]
            cell = np.insert(cells[at, :-1], axis, cells[at, -1])
            found.append((float(widths[at] * side), (cell + 0.5) * pixel))
    return min(found, key=lambda gap: gap[0], default=None)


def outline_of(section: np.ndarray) -> list[np.ndarray]:
    """Return closed lines around the true pixels of a section, in pixels."""
    import shapely

    x, y = np.nonzero(np.diff(np.pad(section, ((0, 0), (1, 1))), axis=1))
    runs = shapely.box(x[::2], y[::2], x[::2] + 1, y[1::2])
    rings = shapely.get_rings(shapely.get_parts(shapely.union_all(runs).simplify(0)))
    return [shapely.get_coordinates(ring) for ring in rings]
