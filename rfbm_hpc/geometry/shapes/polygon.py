"""The polygon, which may have holes. A deck lists its vertices, or names a file of outlines."""

import functools
import math
import re
from abc import abstractmethod
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Domain
from rfbm_hpc.geometry.shapes.mask.keys import Columns, Unit, blaming
from rfbm_hpc.geometry.shapes.polygon_areas import cell_areas, fan_areas, layer_areas, wall_pieces
from rfbm_hpc.geometry.shapes.polygon_edges import (
    PolygonShape,
    build_tree,
    first_crossing,
    neighbours,
)
from rfbm_hpc.geometry.volumes import AxisEdges
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.readers.files import failing_clearly
from rfbm_hpc.readers.outlines import Choice, Drawing, read_drawing
from rfbm_hpc.readers.units import converted, sides_text
from rfbm_hpc.schema import LARGEST, Table, Text, count, list_of, number, positive

MOST_VERTICES = 10**5
# Beyond this, sums over the edges replace chords, whose cost grows as the square on a rough wall.
_MOST_FOR_CHORDS = 256
_PROBES = 2**15  # places along the walls at which a barrier's thickness is taken
Vertices = tuple[tuple[float, float], ...]


def _area(ring: np.ndarray) -> float:
    """Return the area of a ring, which is positive if the ring runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float((x[:-1] * y[1:] - x[1:] * y[:-1]).sum()) / 2


@kernel
def _find_gaps(
    tree: np.ndarray, feet: np.ndarray, outwards: np.ndarray, after: float, gaps: np.ndarray
) -> None:
    """gaps[i] = the distance from feet[i] along outwards[i] to the next wall.

    On entry gaps[i] is how far to look. It becomes infinite if no wall is that near.
    """
    for i in range(len(feet)):
        foot, direction = (feet[i, 0], feet[i, 1]), (outwards[i, 0], outwards[i, 1])
        gaps[i] = first_crossing(tree, foot, direction, after, gaps[i])


class PolygonalDomain(Domain):
    """What the polygon and the star share: a region that is bounded by rings of straight edges."""

    @abstractmethod
    def make_rings(self) -> list[np.ndarray]:
        """Return the vertices of the outer wall and then of each hole, with the domain on the left."""

    @functools.cached_property
    def rings(self) -> list[np.ndarray]:
        return self.make_rings()

    @functools.cached_property
    def _shape(self) -> PolygonShape:
        edges, (outer, *holes) = build_tree(self.rings), self.rings
        if not holes:
            return PolygonShape(edges, edges, edges, 1)
        return PolygonShape(edges, build_tree([outer]), build_tree(holes), 2)

    def geometry(self) -> Any:
        return self._shape

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer", "inner")[: len(self.rings)]

    @property
    def convex(self) -> bool:
        edges = np.roll(self.rings[0], -1, axis=0) - self.rings[0]
        before = np.roll(edges, 1, axis=0)
        turns_left = before[:, 0] * edges[:, 1] >= before[:, 1] * edges[:, 0]
        return bool(turns_left.all()) and len(self.rings) == 1 and not self.obstacles

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[along.min(), along.max()] for along in self.rings[0].T])

    @property
    def farthest(self) -> float:
        return float(np.hypot(*self.rings[0].T).max())

    @property
    def volume(self) -> float:
        return sum(map(_area, self.rings))

    @property
    def corners(self) -> np.ndarray:
        return np.vstack(self.rings)

    def largest_depth(self, wall: int | None) -> float:
        if wall == 1:
            return super().largest_depth(wall)
        area = self.volume if wall is None else _area(self.rings[0])
        return min(math.sqrt(area / math.pi), super().largest_depth(None))

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        rings = {None: self.rings, 0: self.rings[:1], 1: self.rings[1:]}[wall]
        clip = self.chords if len(rings) < len(self.rings) and not soft else None
        deepest = math.inf if soft and wall == 1 else self.largest_depth(wall)
        inside = layer_areas(rings, np.clip(edges, 0, deepest), clip)
        outside = layer_areas([ring[::-1] for ring in rings], np.maximum(-edges[::-1], 0), None)
        return inside + outside[::-1]

    @property
    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second vertex of every edge, each with the shape (edge, 2)."""
        return self.corners, self.corners[neighbours(self.rings)[1]]

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> np.ndarray | None:
        limited = {**kept, **slab}
        if len(self.corners) <= _MOST_FOR_CHORDS or (soft and len(limited) == 2):
            return None
        lines = (limited.get(axis, ends) for axis, ends in enumerate(self.bounds))
        return cell_areas(*self._ends, *lines).reshape([len(edges) - 1 for edges in kept.values()])

    def bundle_volumes(self, bundles: Any) -> np.ndarray | None:
        return fan_areas(*self._ends, bundles) if len(self.corners) > _MOST_FOR_CHORDS else None

    def outline(self) -> list[np.ndarray]:
        return [np.vstack([ring, ring[0]]) for ring in self.rings]

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        if not tests_end_points:
            return []
        # From evenly spread points of the walls, look outwards for another wall within a long step.
        pieces = wall_pieces([ring[::-1] for ring in self.rings])
        lengths = pieces.widths(0.0)
        along, ends = (np.arange(_PROBES) + 0.5) * lengths.sum() / _PROBES, lengths.cumsum()
        piece = ends.searchsorted(along)
        feet, outwards = pieces.normals(piece, 1 - (ends[piece] - along) / lengths[piece])
        gap, rounding = np.full(_PROBES, JUMPED_BELOW * sigma), 1e-12 * self.farthest
        _find_gaps(self._shape.edges, feet, outwards, rounding, gap)
        feet, gap = feet[gap < math.inf], gap[gap < math.inf]
        thin = len(gap) * lengths.sum() / _PROBES
        # Steps cut across the end of any sharp notch. That matters if it goes on for many steps.
        if thin <= min(20 * sigma, 0.05 * lengths.sum()):
            return []
        middle = np.argsort(gap)[len(gap) // 2]
        x, y = feet[middle]
        return [
            f"steps of sigma = {sigma:g} will jump a barrier of the {self.shape}, which is "
            f"{gap[middle]:.3g} thick at ({x:.4g}, {y:.4g}). {PATH_TEST_CURE}"
        ]


# A gap is a crack if it is narrower than this share of both a step and a pixel. QuPath rounds its
# vertices to a hundredth of a pixel.
_CRACK = 0.02
_FILE_KEYS = ("pixel_size", "labels", "exclude_labels", "piece", "plane", "columns")
Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: list_of(str, value))]
Sides = Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]

# A sweep builds every case, so the last drawing and its tissue are kept.
_drawing = functools.lru_cache(maxsize=1)(read_drawing)


@functools.lru_cache(maxsize=1)
def _tissue(
    drawing: Drawing, choice: Choice, crack: float
) -> tuple[list[np.ndarray], int, list[str]]:
    from rfbm_hpc.readers.areas import tissue_of  # which imports shapely

    with failing_clearly("outlines"):
        return tissue_of(drawing, choice, crack)


class OutlineKeys(Table):
    """The keys of a polygon that is drawn in a file."""

    file: Text | None = None
    """A file of outlines in place of `vertices`, relative to the deck: GeoJSON, which may be zipped,
    a Fiji `.roi` or `.zip`, or a table of x and y."""
    pixel_size: Sides | None = None
    """The size of the file's pixels in the deck's unit: one number, or one for each axis. Without
    it, 1. A table that gives a unit of length is converted from that instead."""
    unit: Unit | None = None
    """The unit of every length in the deck, `sigma` too: nm, um, mm, cm, m or inch. Without it,
    lengths are in the file's own coordinates."""
    labels: Names | None = None
    """The outlines in the file that make up the domain, by name or class. By default all do."""
    exclude_labels: Names | None = None
    """The names or classes of the outlines that are cut out."""
    piece: Annotated[int, count(0, 10**6)] | None = None
    """Which of several separate pieces, from 0 for the largest. Without it the largest is taken, if
    it has 95% of the area."""
    plane: Annotated[int, count(0, 2**31)] | None = None
    """Which z plane of the file, from 0. It is needed if the outlines lie on several."""
    columns: Columns | None = None
    """The table's columns for x and y, by name or by number from 0. Without it they are found by
    the heading."""

    @model_validator(mode="after")
    def _check_file_keys(self) -> Self:
        if self.file is None and (keys := self.given(*_FILE_KEYS)):
            raise BadKeyError(keys[0], "applies only to a `file` of outlines; remove it")
        if len(self.pixel_size or ()) > 2:
            raise BadKeyError("pixel_size", "must be one number, or one for each of the 2 axes")
        return self

    def read_rings(
        self, inputs: Inputs, sigma: float, most_vertices: int
    ) -> tuple[list[np.ndarray], list[str], str | None]:
        """Read the file, for a walk with steps of size `sigma`.

        Returns
        -------
        rings : list of ndarray, shape (vertices, 2)
            The outer ring, and then those of the holes.
        notes : list of str
            What the user should know of the file.
        unit : str or None
            The unit of the rings, which is the deck's, or else the file's.
        """
        assert self.file
        choice = Choice(self.labels or (), self.exclude_labels or (), self.plane, self.piece)
        with blaming("file"):
            drawing = _drawing(inputs.read("file", self.file), self.columns)
            scale, unit = self._scale(drawing), self.unit or drawing.unit
            pixel = self.pixel_size or (sigma if drawing.unit else 1.0,)
            rings, pieces, notes = _tissue(
                drawing, choice, _CRACK * min(sigma, *pixel) / max(scale)
            )
        if (total := sum(map(len, rings))) > most_vertices:
            raise BadKeyError(
                "file", f"has {total:,} vertices, and the most is {most_vertices:,}; simplify it"
            )
        rings = [ring * scale for ring in rings]
        sides, rounding = np.ptp(rings[0], axis=0), 1e-13 * np.abs(rings[0]).max()
        if not max(rounding, 1 / LARGEST) < sides.min() <= sides.max() < LARGEST:
            raise BadKeyError("file", "is too thin, small or large to walk in; check pixel_size")
        if drawing.unit and self.pixel_size:
            notes = [*notes, f"is in {drawing.unit}, so pixel_size does not apply to it"]
        holes, source = len(rings) - 1, f"columns {drawing.columns} of " * bool(drawing.columns)
        inputs.describe(
            self.file,
            f"{sides_text(sides.tolist(), unit)}, from {source}a file in {drawing.unit or 'pixels'}; "
            f"{'1 piece' if pieces == 1 else f'1 of {pieces:,} pieces'} with {holes:,} "
            f"hole{'s' * (holes != 1)} and {total:,} vertices",
        )
        return rings, notes, unit

    def _scale(self, drawing: Drawing) -> tuple[float, ...]:
        """Return the factor from the file's coordinates to the deck's, for all axes or for each."""
        if drawing.unit is None:
            return self.pixel_size or (1.0,)
        if self.pixel_size and self.unit is None:
            raise BadKeyError(
                "unit", f"is missing, and {self.file} is in {drawing.unit}; give the deck's unit"
            )
        return (converted(1.0, drawing.unit, self.unit),)


def _parse_ring(value: Any) -> Vertices:
    if not isinstance(value, list | tuple) or not all(
        isinstance(vertex, list | tuple) and len(vertex) == 2 for vertex in value
    ):
        raise ValueError("must list vertices as pairs, such as [[0, 0], [4, 0], [0, 3]]")
    given = [(number(x), number(y)) for x, y in value]
    # A repeated vertex, or the first one again at the end, adds no edge.
    ring = tuple(a for a, b in zip(given, given[1:] + given[:1], strict=True) if a != b)
    if len(ring) < 3:
        raise ValueError("needs at least three different vertices in each outline")
    return ring


def _parse_holes(value: Any) -> tuple[Vertices, ...]:
    if not isinstance(value, list | tuple):
        raise ValueError("must list outlines, such as [[[1, 1], [2, 1], [1, 2]]]")
    first = value[0] if value and isinstance(value[0], list | tuple) else ()
    single = first and not isinstance(first[0], list | tuple)
    return tuple(map(_parse_ring, [value] if single else value))


def _fault(polygon: Any) -> str | None:
    """Return why a shapely polygon is not valid and where, or None if it is valid."""
    import shapely

    reason = shapely.is_valid_reason(polygon)
    where = re.fullmatch(r"(.*)\[(\S+) (\S+)\]", reason)
    return where and f"{where[1].lower()} at ({float(where[2]):g}, {float(where[3]):g})"


class Polygon(OutlineKeys, PolygonalDomain):
    """A polygon, which may have holes. It is listed in the deck, or read from a file of outlines."""

    vertices: Annotated[Vertices, BeforeValidator(_parse_ring)] | None = None
    """The corners [[x, y], ...] in order along the outline, either way round. The outline must not
    cross or touch itself. Give either this or `file`.
    """
    holes: Annotated[tuple[Vertices, ...], BeforeValidator(_parse_holes)] = ()
    """A list of outlines to cut out, which lie clear of the outer one and of each other. Together they
    are the wall `inner`.
    """
    starts_uniformly = arbitrary_origin = True
    _drawn: list[np.ndarray] = PrivateAttr(default_factory=list)
    _notes: list[str] = PrivateAttr(default_factory=list)
    _unit: str | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        import shapely

        self.at_most_one_of("file", "vertices")
        if self.vertices is None:
            if self.file is None:
                raise BadKeyError("vertices", "is missing; list them, or name a `file` of outlines")
            if self.holes:
                raise BadKeyError("holes", "needs vertices; a file has its own, or exclude_labels")
            return self
        if (total := len(self.vertices) + sum(map(len, self.holes))) > MOST_VERTICES:
            raise BadKeyError(
                "vertices", f"with the holes' there are {total:,}; the most is {MOST_VERTICES:,}"
            )
        outer = shapely.Polygon(self.vertices)
        if fault := _fault(outer):
            raise BadKeyError(
                "vertices", f"must be in order along an outline that does not meet itself: {fault}"
            )
        if not outer.area > max(1e-14 * outer.length**2, 1e-60):
            raise BadKeyError("vertices", "enclose no area; they must not lie on one line")
        if self.holes:
            whole = shapely.Polygon(self.vertices, self.holes)
            if fault := _fault(whole) or (None if whole.boundary.is_simple else "two walls touch"):
                raise BadKeyError(
                    "holes", f"must lie within the outline, clear of it and of each other: {fault}"
                )
        return self

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> Domain:
        if self.file is None:
            return self
        if "polygon/vertices" in inputs.stored:
            inputs.read("file", self.file)
            return self.restored(inputs.stored)
        copy = self.model_copy()
        copy._drawn, copy._notes, copy._unit = self.read_rings(
            inputs, noise.step_size, MOST_VERTICES
        )
        return copy

    @property
    def length_unit(self) -> str | None:
        """The deck's unit, or else the one that its file declares."""
        return self.unit or self._unit

    def upright(self, plane: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        return plane, self.file is not None  # An outline is drawn on a picture, whose y runs down.

    def datasets(self) -> dict[str, np.ndarray]:
        if self.file is None:
            return {}
        lengths = np.array([len(ring) for ring in self._drawn])
        return {"polygon/vertices": np.vstack(self._drawn), "polygon/ring_lengths": lengths}

    def restored(self, datasets: Any) -> Domain:
        if self.file is None:
            return self
        copy, ends = self.model_copy(), datasets["polygon/ring_lengths"][()].cumsum()
        copy._drawn = np.split(datasets["polygon/vertices"][()], ends[:-1])
        return copy

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        notes = [f"{self.file} {sentence}" for sentence in self._notes]
        return notes + super().warnings(sigma, tests_end_points)

    def make_rings(self) -> list[np.ndarray]:
        outer, *holes = self._drawn or (np.array(ring) for ring in (self.vertices, *self.holes))
        holes = [hole[::-1] if _area(hole) > 0 else hole for hole in holes]
        order = _neighbours_together(np.array([hole[0] for hole in holes]), np.arange(len(holes)))
        return [outer if _area(outer) > 0 else outer[::-1], *(holes[i] for i in order)]


def _neighbours_together(points: np.ndarray, chosen: np.ndarray) -> list[int]:
    """Return `chosen` in an order that keeps near points together, as the tree of edges needs."""
    if len(chosen) <= 2:
        return chosen.tolist()
    along = points[chosen, np.ptp(points[chosen], axis=0).argmax()]
    halves = np.array_split(chosen[np.argsort(along, kind="stable")], 2)
    return [i for half in halves for i in _neighbours_together(points, half)]
