"""What every shape provides: a deck table, which makes compiled geometry for the kernels."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shape import Lines, find_chords, find_depths, mark_inside, with_defaults
from rfbm_hpc.geometry.shape import Shape as Shape
from rfbm_hpc.geometry.vectors import arc
from rfbm_hpc.geometry.volumes import AxisEdges as AxisEdges
from rfbm_hpc.geometry.volumes import cell_volumes, layer_volumes
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Seed, Table, count, list_of, number, positive

# What a shape declares about a point, for theory and fits to follow from.


class Place(Table):
    """A wall, a corner or a tip, from which distances are counted."""

    walls: int | None = None  # how many meet there, if it is as if they met at right angles
    half_angle: float | None = None  # of a tip, in degrees


# The key `obstacles` of every [domain] table.

MOST_OBSTACLES = 10**5
Count = Annotated[int, count(1, MOST_OBSTACLES)]


def _centres(value: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(p, list | tuple) for p in value):
        raise ValueError("must be a list of points, such as [[0, 5], [3, -2]]")
    if len(value) > MOST_OBSTACLES:
        raise ValueError(f"must be at most {MOST_OBSTACLES:,} points")
    return list_of(lambda point: list_of(number, point), value)


class ObstaclesTable(Table):
    centers: Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_centres)] | None = None
    count: Count | None = None
    radius: Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]
    seed: Seed | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("centers", "count")
        self.at_most_one_of("centers", "seed")
        if not (number := self.count or len(self.centers or ())):
            raise BadKeyError(
                "centers", "is missing; list them, or give a count to place at random"
            )
        if len(self.radius) not in (1, number):
            raise BadKeyError("radius", f"must be one number, or one for each of the {number:,}")
        return self


# What every shape provides: a deck table, which makes compiled geometry for the kernels.

JUMPED_BELOW = 3  # steps often jump a barrier that is thinner than this many sigma
PATH_TEST_CURE = 'Only the end of a step is tested; set wall.test = "path" to stop that'


class Aim(NamedTuple):
    """Where a cut starts, where it points, and its half angle in degrees."""

    origin: Point
    direction: Point
    half_angle: float = 4.5


class Domain(Table, ABC):
    """A [domain] table."""

    shape: str
    obstacles: ObstaclesTable | None = None
    starts_uniformly: ClassVar[bool] = False
    flat_walls: ClassVar[bool] = False  # they are the faces of `bounds`
    arbitrary_origin: ClassVar[bool] = False  # so the mean square says nothing of the size
    is_image: ClassVar[bool] = False  # it has pixels and perhaps a unit, and y points down
    default_window: ClassVar[tuple[str, str]] = ("50%", "100%")

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> "Domain":
        """This domain with its files read. Nothing else is called before this."""
        return self

    @abstractmethod
    def geometry(self) -> Any:
        """The Shape."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The bounding box: a row of low and high for each axis, infinite where it is open."""

    @property
    def walls(self) -> tuple[str, ...]:
        """The names, in the order of the geometry's wall numbers."""
        return ("outer",)

    @property
    def size(self) -> float:
        """The length or radius that a share such as "10%" refers to; inf if there is none."""
        return float(np.diff(self.bounds).min())

    @property
    def volume(self) -> float:
        return float(cell_volumes(self, dict(enumerate(self.bounds)), {}, False).sum())

    def deepest(self, wall: int | None) -> float:
        """The largest distance inside from this wall, or the nearest; a close upper bound will do."""
        sides, nearest = np.diff(self.bounds).ravel(), wall is None or len(self.walls) == 1
        return float(sides.min()) / 2 if nearest else math.hypot(*sides)

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        """The volume between each two signed distances from this wall, or the nearest.

        Unless the walls are soft, only the domain counts, and no edge is negative.
        """
        return layer_volumes(self, wall, edges)

    def outline(self) -> list[np.ndarray]:
        """Lines to draw the walls with, each points × axes. These are right for a convex shape."""
        shape, (low, high) = with_defaults(self.geometry()), self.bounds.T
        planes = itertools.combinations(np.diag(high - low), 2)
        around = (((low + high) / 2 + arc(1) @ plane).tolist() for plane in planes)
        return [np.array([shape.nearest(tuple(y)) for y in ring]) for ring in around]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        """The densities that suit the shape, as [measure] tables."""
        return {kind: {"kind": kind} for kind in ("grid", "wall_distance")}

    @property
    def bare(self) -> "Domain":
        """Without its obstacles."""
        return self

    @property
    def ndim(self) -> int:
        return len(self.bounds)

    @property
    def convex(self) -> bool:
        """Whether the straight line between any two points of the domain stays inside it.

        If it may not, hard walls test the whole path of a step by default, and not only its end.
        """
        if self.is_image or self.obstacles:
            return False
        return bool(math.isinf(with_defaults(self.geometry()).convex_within(self.origin)))

    @property
    def has_walls(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @property
    def origin(self) -> Point:
        return (0.0,) * self.ndim

    @property
    def farthest(self) -> float:
        """The largest |x| inside."""
        return math.hypot(*np.abs(self.bounds).max(axis=1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        inside = np.empty(len(points), bool)
        mark_inside(self.geometry(), np.array(points, float, order="C"), self.origin, inside)
        return inside

    def depths(self, points: np.ndarray, wall: int | None = None) -> np.ndarray:
        depths, points = np.empty(len(points)), np.array(points, float, order="C")
        find_depths(self.geometry(), -1 if wall is None else wall, points, self.origin, depths)
        return depths

    def chords(self, lines: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stretches of the lines that are inside: each one's line, and its first and last t."""
        lines = Lines(*(np.require(part, float, ["C", "W"]) for part in lines))
        shape, room = self.geometry(), 2 * len(lines.low)
        while True:
            owners, ends = np.empty(room, np.int64), np.empty((2, room))
            found = find_chords(shape, lines, self.origin, owners, ends)
            if found <= room:
                return owners[:found], ends[0, :found], ends[1, :found]
            room = found

    @property
    def corners(self) -> np.ndarray | None:
        """Points × axes where the walls bend or reach furthest; bin volumes are integrated piece
        by piece between them. None means too rough for that, and evenly spread lines are used.
        """
        return None

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        """A grid's volumes if the shape has a better way than chords, or else None.

        They are an array over the kept axes, or anything that pickles and gives that array's
        part for a slice of the first axis. `slab` has two edges for each dropped axis it limits.
        """
        return None

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray | None:
        """The volume between each two radii if the shape has a better way than chords."""
        return None

    def bundle_volumes(self, bundles: Any) -> np.ndarray | None:
        """The volumes of `rays.Bundles` if the shape has a better way than chords."""
        return None

    def projected(self, axes: tuple[int, ...]) -> tuple["Domain", float] | None:
        """If the domain is a product: its factor in these axes, and the volume of the other."""
        return (self, 1.0) if axes == tuple(range(self.ndim)) else None

    def default_edges(self, axis: int) -> np.ndarray | None:
        """A grid's edges along an axis if the deck gives none; None divides the bounds evenly."""
        return None

    def default_aim(self, origin: Point | None) -> Aim:
        """The cut that suits the shape, given the deck's origin for it if there is one."""
        return Aim(origin or self.origin, (1.0, *self.origin[1:]))

    def place(self, point: Point) -> Place:
        """What is at this point, if it is known to be a wall, a corner or a tip."""
        return Place()

    def default_angles(self) -> tuple[str, float]:
        """The angle that suits the shape, and its largest size inside in degrees."""
        return "azimuth", 180.0

    def holds(self, point: Point) -> bool:
        """For checking a deck, so it compiles nothing."""
        return bool(with_defaults(self.geometry()).contains(point))

    @property
    def depth_error(self) -> float:
        """The most that the geometry's `depth` understates a distance by, inside."""
        return 0.0

    @property
    def shared_memory(self) -> int:
        """Bytes that the shape takes on a node, however many ranks that has."""
        return 0

    def datasets(self) -> dict[str, np.ndarray]:
        """What the result keeps of the shape for its users, by path."""
        return {}

    def restored(self, datasets: Any) -> "Domain":
        """Instead of `loaded`, for the analysis: this domain from what a result keeps of it."""
        return self

    def upright(self, plane: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        """Which of two axes to draw across and which vertically, and whether that one runs down."""
        return plane, False

    def direction(self, axis: int) -> str | None:
        """Where an axis grows to, if that has a name, such as "anterior"."""
        return None

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        """Map rows of ndim + 1 numbers in [0, 1) evenly over a region that covers the domain.

        Points that fall outside are drawn again, so the region should not be much larger.
        """
        low, high = self.bounds.T
        return low + uniform[:, : self.ndim] * (high - low)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        """What the user should know about steps of this size in this shape."""
        return []
