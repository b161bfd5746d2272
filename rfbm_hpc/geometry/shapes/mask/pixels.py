"""A mask's tissue, and all that follows from it. The slow parts wait until they are needed."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.geometry.shapes.mask.shape import HOLE, MARGIN, OUTSIDE, TISSUE, TOUCHING, MaskShape
from rfbm_hpc.jit import kernel
from rfbm_hpc.readers.frames import Placement
from rfbm_hpc.readers.ontologies import Ontology

# Computes a mask's signed distances at the corners of its pixels.
#
# SciPy's transform takes some 50 bytes a voxel; this one works in place, in the 4 that it returns.
# The method is that of Felzenszwalb and Huttenlocher, Theory of Computing 8, 415 (2012).


@kernel
def _spread(squares: np.ndarray, side: float, roots: np.ndarray, scratch: np.ndarray) -> None:
    """Along the middle axis, replace each f(i) by the least f(j) + (side·(i − j))²."""
    heights, begins = scratch[0], scratch[1]  # of the parabolas that form the lower envelope
    for before in range(squares.shape[0]):
        for after in range(squares.shape[2]):
            line, top = squares[before, :, after], -1
            for j in range(len(line)):
                height, begin = line[j] / side**2, -math.inf
                if height == math.inf:
                    continue
                while top >= 0:
                    begin = ((height - heights[top]) / (j - roots[top]) + j + roots[top]) / 2
                    if begin > begins[top]:
                        break
                    top -= 1
                top += 1
                roots[top], heights[top], begins[top] = j, height, begin
            if top >= 0:
                for i in range(len(line) - 1, -1, -1):
                    while begins[top] > i:
                        top -= 1
                    line[i] = (heights[top] + (i - roots[top]) ** 2) * side**2


def fill_distances(out: np.ndarray, beyond: np.ndarray, pixel: tuple[float, ...]) -> None:
    """From each pixel's lowest corner to the border of the pixels `beyond`; negative among them.

    The border's point that is nearest to a corner is itself a corner, so these are exact.
    """
    some, every = beyond.copy(), beyond.copy()  # of the pixels that meet at the corner
    for axis in range(beyond.ndim):
        for meeting, combine in ((some, np.logical_or), (every, np.logical_and)):
            along = np.moveaxis(meeting, axis, 0)
            combine(along[1:], along[:-1], out=along[1:])
    out[...] = np.inf
    out[some != every] = 0
    finest = min(pixel)
    for axis, length in enumerate(out.shape):
        lines = out.reshape(math.prod(out.shape[:axis]), length, -1)
        _spread(lines, pixel[axis] / finest, np.empty(length, np.int64), np.empty((2, length)))
    np.sqrt(out, out=out)
    out *= np.float32(finest)
    np.negative(out, out=out, where=every)


def with_a_corner(marked: np.ndarray) -> np.ndarray:
    """Turn marks on corners into marks on the pixels that have one of them, in place."""
    for axis in range(marked.ndim):
        along = np.moveaxis(marked, axis, 0)
        along[:-1] |= along[1:]
    return marked


# The connected pieces of a set of pixels, found in slabs: numbering a whole atlas takes 4 bytes a voxel.

SLAB_PIXELS = 2**21


class Pieces:
    """Of the pixels that `chosen` marks in a slice of the first axis.

    They are numbered from 1, and 0 stands for the pixels that are not marked.
    """

    def __init__(
        self, chosen: Callable[[slice], np.ndarray], shape: tuple[int, ...], corners_join: bool
    ) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        self._chosen = chosen
        self._structure = np.ones((3,) * len(shape)) if corners_join else None
        rows = max(SLAB_PIXELS // int(np.prod(shape[1:])), 1)
        self._parts = [slice(at, min(at + rows, shape[0])) for at in range(0, shape[0], rows)]
        sizes: list[np.ndarray] = [np.zeros(1)]
        links, shared = [np.zeros((2, 1), np.int64)], None
        for part, numbers, before, count in self._numbered():
            if shared is not None:
                pairs = np.array([shared.ravel(), numbers[0].ravel() + before])[
                    :, shared.ravel() > 0
                ]
                links.append(pairs[:, np.diff(pairs, prepend=0).any(axis=0)])
            shared = np.where(numbers[-1], numbers[-1] + before, 0)
            own = numbers[: part.stop - part.start].ravel()
            sizes.append(np.bincount(own, minlength=count + 1)[1:])
        ends, size = np.concatenate(links, axis=1), np.concatenate(sizes)
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(size),) * 2)
        self._piece_of = connected_components(graph, directed=False)[1]
        self.sizes = np.bincount(self._piece_of, size)[1:].astype(np.int64)

    def _numbered(self) -> Iterator[tuple[slice, np.ndarray, np.int64, int]]:
        """Each slab on its own, with the first plane of the next; and how many numbers came before."""
        from scipy import ndimage

        before = np.int64(0)
        for part in self._parts:
            marked = self._chosen(slice(part.start, part.stop + 1))
            numbers, count = ndimage.label(marked, self._structure)
            yield part, numbers, before, count
            before += count

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each pixel's piece."""
        for part, numbers, before, count in self._numbered():
            pieces = np.insert(self._piece_of[before + 1 : before + 1 + count], 0, 0)
            yield part, pieces[numbers[: part.stop - part.start]]

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The pieces of the pixels with these rows of indices."""
        found = np.zeros(len(cells), np.int64)
        for part, pieces in self.slabs():
            here = (cells[:, 0] >= part.start) & (cells[:, 0] < part.stop)
            found[here] = pieces[(cells[here, 0] - part.start, *cells[here, 1:].T)]
        return found


# What is worth knowing about a mask before hours are spent in it.


def border_share(tissue: np.ndarray) -> float:
    """Of the image's border that is tissue."""
    faces = [np.moveaxis(tissue, axis, 0)[end] for axis in range(tissue.ndim) for end in (0, -1)]
    return sum(map(np.count_nonzero, faces)) / sum(face.size for face in faces)


def island_sizes(tissue: np.ndarray) -> np.ndarray:
    """In pixels, the largest first. Pixels that meet only at a corner are apart."""
    return np.sort(Pieces(tissue.__getitem__, tissue.shape, corners_join=False).sizes)[::-1]


def thinnest_barrier(
    tissue: np.ndarray, pixel: tuple[float, ...], below: float
) -> tuple[float, np.ndarray] | None:
    """The width and a point of the thinnest gap in the tissue that is long for its width.

    Along an axis the rim of every round hole has short gaps too, and those are no barriers.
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
        gaps = Pieces(marked.__getitem__, marked.shape, corners_join=True).at(cells)
        # A gap's lines across it count its length, or in a volume its area.
        long = np.bincount(gaps)[gaps] >= np.maximum(2 * widths, 4) ** (ndim - 1)
        if long.any():
            at = np.flatnonzero(long)[widths[long].argmin()]
            cell = np.insert(cells[at, :-1], axis, cells[at, -1])
            found.append((float(widths[at] * side), (cell + 0.5) * pixel))
    return min(found, key=lambda barrier: barrier[0], default=None)


# A mask's tissue, and all that follows from it. The slow parts wait until they are needed.


class PixelRuns:
    """A set of pixels as runs along the last axis, to draw points from."""

    def __init__(self, chosen: np.ndarray, pixels: "Pixels") -> None:
        flat = np.concatenate([[False], chosen.reshape(-1), [False]])
        self._starts, stops = np.flatnonzero(flat[1:] != flat[:-1]).reshape(-1, 2).T.copy()
        self._before = np.append(0, np.cumsum(stops - self._starts))
        self._shape, self._pixel, self._low = chosen.shape, pixels.pixel, pixels.low

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        """The last number of each row chooses the pixel, and the others the place in it."""
        number = (uniform[:, -1] * self._before[-1]).astype(np.int64)
        run = self._before.searchsorted(number, "right") - 1
        cells = np.unravel_index(self._starts[run] + number - self._before[run], self._shape)
        return (np.column_stack(cells) + uniform[:, :-1]) * self._pixel + self._low


@dataclass(eq=False)
class Pixels:
    tissue: np.ndarray  # by x, y and perhaps z
    labels: np.ndarray | None  # the file's values, if they can be taken for labels
    pixel: tuple[float, ...]
    low: tuple[float, ...] = ()  # the corner of the first pixel; by default the origin
    placement: Placement | None = None  # in its file
    ontology: Ontology = field(default_factory=Ontology)
    notes: list[str] = field(default_factory=list)  # each a sentence about the file
    adjustments: list[str] = field(default_factory=list)  # see `Image.adjustments`
    _barriers: dict[float, tuple[float, np.ndarray] | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.low = self.low or (0.0,) * self.tissue.ndim

    @functools.cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.tissue))

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """For each axis, the first pixel that has tissue and the one after the last."""
        axes = set(range(self.tissue.ndim))
        used = [np.flatnonzero(self.tissue.any(tuple(axes - {axis}))) for axis in sorted(axes)]
        return np.array([[along[0], along[-1] + 1] for along in used])

    def edges(self, axis: int) -> np.ndarray:
        return self.low[axis] + np.arange(self.tissue.shape[axis] + 1) * self.pixel[axis]

    @functools.cached_property
    def islands(self) -> np.ndarray:
        return island_sizes(self.tissue)

    def barrier(self, below: float) -> tuple[float, np.ndarray] | None:
        if below not in self._barriers:
            self._barriers[below] = thinnest_barrier(self.tissue, self.pixel, below)
        return self._barriers[below]

    @functools.cached_property
    def runs(self) -> PixelRuns:
        return PixelRuns(self.tissue, self)

    @functools.cached_property
    def _codes_and_holes(self) -> tuple[np.ndarray, int]:
        """Gaps that meet at a corner are one gap: no fibre passes between them."""
        codes = np.full([n + 2 * MARGIN for n in self.tissue.shape], OUTSIDE, np.uint8)
        np.copyto(codes[(slice(MARGIN, -MARGIN),) * codes.ndim], TISSUE, where=self.tissue)
        gaps = Pieces(lambda part: codes[part] != TISSUE, codes.shape, corners_join=True)
        if holes := len(gaps.sizes) - 1:
            for part, pieces in gaps.slabs():
                codes[part][pieces > 1] = HOLE  # the first has the margin
        return codes, holes

    @property
    def codes(self) -> np.ndarray:
        """With the margin. They say which pixels touch a wall once `distances` are there."""
        return self._codes_and_holes[0]

    @property
    def holes(self) -> int:
        return self._codes_and_holes[1]

    @functools.cached_property
    def distances(self) -> np.ndarray:
        """By wall and pixel, with the margin."""
        distances = np.empty((2 if self.holes else 1, *self.codes.shape), np.float32)
        for out, code in zip(distances, (OUTSIDE, HOLE), strict=False):
            fill_distances(out, self.codes & code != 0, self.pixel)
            self.codes[with_a_corner(out == 0)] |= code << TOUCHING
        return distances

    @property
    def distance_bytes(self) -> int:
        """Without computing them."""
        return 4 * self.codes.size * (2 if self.holes else 1)

    def geometry(self) -> Any:
        return self.shape_of(self.codes, self.distances)

    def shape_of(self, codes: np.ndarray, distances: np.ndarray) -> Any:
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
        """As the geometry's `contains`, but with nothing to compute or compile first."""
        inside = np.zeros(len(points), bool)
        for signs in np.ndindex((2,) * self.tissue.ndim):
            low, nudge = np.array(self.low), 2.0**-50 * (2 * np.array(signs) - 1)
            near = low + ((points - low) * (1 + nudge) + nudge * np.abs(low))
            near = (near - low) * (1 / np.array(self.pixel))
            within = ((near >= 0) & (near < self.tissue.shape)).all(axis=1)
            inside[within] |= self.tissue[tuple(near[within].astype(np.int64).T)]
        return inside


def outline_of(section: np.ndarray) -> list[np.ndarray]:
    """Closed lines around the true pixels of a section, in pixels."""
    import shapely

    x, y = np.nonzero(np.diff(np.pad(section, ((0, 0), (1, 1))), axis=1))
    runs = shapely.box(x[::2], y[::2], x[::2] + 1, y[1::2])
    rings = shapely.get_rings(shapely.get_parts(shapely.union_all(runs).simplify(0)))
    return [shapely.get_coordinates(ring) for ring in rings]
