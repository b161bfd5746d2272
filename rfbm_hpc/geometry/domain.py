"""The [domain] table, of which each shape is a subclass, and the keys that all shapes share."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.periodic import Periods
from rfbm_hpc.geometry.shape import Lines, find_chords, find_depths, mark_inside, with_defaults
from rfbm_hpc.geometry.vectors import arc
from rfbm_hpc.geometry.volumes import AxisEdges, cell_volumes, layer_volumes
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Seed, Table, count, list_of, number, positive


class Place(Table):
    """What lies at a point from which distances are measured: a wall, a corner or a tip.

    The theory of a fit follows from it.
    """

    walls: int | None = None  # how many walls meet there, if they meet at right angles
    half_angle: float | None = None  # the half angle of a tip, in degrees


MOST_OBSTACLES = 10**5
Count = Annotated[int, count(1, MOST_OBSTACLES)]


def _centres(value: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(p, list | tuple) for p in value):
        raise ValueError("must be a list of points, such as [[0, 5], [3, -2]]")
    if len(value) > MOST_OBSTACLES:
        raise ValueError(f"must be at most {MOST_OBSTACLES:,} points")
    return list_of(lambda point: list_of(number, point), value)


class ObstaclesTable(Table):
    """Balls that are cut out of a bounded shape of two or three dimensions."""

    centers: Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_centres)] | None = None
    """The centres of the obstacles, as a list of points. Give either this or `count`."""
    count: Count | None = None
    """How many obstacles to place uniformly at random in the shape. They may overlap."""
    radius: Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]
    """The radius of all obstacles, or a list with one for each."""
    seed: Seed | None = None
    """The seed that places the obstacles, by default 1. It is not `run.seed`, so runs that are to be
    merged share their obstacles.
    """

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


JUMPED_BELOW = 3  # steps often jump a barrier that is thinner than this many sigma
PATH_TEST_CURE = 'Only the end of a step is tested; set wall.test = "path" to stop that'


class Aim(NamedTuple):
    """Where a cut begins, where it points, and its half angle in degrees."""

    origin: Point
    direction: Point
    half_angle: float = 4.5


class Domain(Table, ABC):
    """A [domain] table: the keys of a shape, and what Python code needs to know about it.

    A new shape needs `geometry` and `bounds`. For a bounded shape everything else has a default, which
    it may replace by a formula or a quicker method.
    """

    shape: str
    """The shape of the region that the particles walk in."""
    obstacles: ObstaclesTable | None = None
    """Balls to cut out of the shape, as in {count = 40, radius = 5}. Together they are the wall
    `obstacles`. By default there are none.
    """
    starts_uniformly: ClassVar[bool] = False  # If false, particles start at the origin by default.
    flat_walls: ClassVar[bool] = False  # If true, the walls are the faces of `bounds`.
    arbitrary_origin: ClassVar[bool] = False  # If true, it is no centre, so ⟨|x|²⟩ means little.
    is_image: ClassVar[bool] = False  # If true, it has pixels, and y points down.
    default_window: ClassVar[tuple[str, str]] = ("50%", "100%")  # the steps that are sampled

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> "Domain":
        """Return this domain with its files read. It is called before any other method."""
        return self

    @abstractmethod
    def geometry(self) -> Any:
        """Return the `Shape` that kernels use."""

    @property
    @abstractmethod
    def bounds(self) -> np.ndarray:
        """The bounding box, with the shape (axis, 2). It is infinite where the domain is open."""

    @property
    def walls(self) -> tuple[str, ...]:
        """The names of the walls, in the order in which the `Shape` numbers them."""
        return ("outer",)

    @property
    def size(self) -> float:
        """The length or radius that a share such as "10%" refers to, or infinity if there is none."""
        return float(np.diff(self.bounds).min())

    @property
    def volume(self) -> float:
        return float(cell_volumes(self, dict(enumerate(self.bounds)), {}, False).sum())

    def largest_depth(self, wall: int | None) -> float:
        """Return how far inside a point can be from this wall, or with None from the nearest.

        A close upper bound will do.
        """
        sides, nearest = np.diff(self.bounds).ravel(), wall is None or len(self.walls) == 1
        return float(sides.min()) / 2 if nearest else math.hypot(*sides)

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        """Return the volume between each two signed distances from a wall.

        Parameters
        ----------
        wall
            The number of the wall, or None for the nearest.
        edges
            Rising distances. They can be negative only if `soft`.
        soft
            Whether the walls are soft. If not, only what is inside the domain counts.
        """
        return layer_volumes(self, wall, edges)

    def outline(self) -> list[np.ndarray]:
        """Return lines that draw the walls, each with the shape (point, axis).

        The default is right for a convex shape.
        """
        shape, (low, high) = with_defaults(self.geometry()), self.bounds.T
        planes = itertools.combinations(np.diag(high - low), 2)
        around = (((low + high) / 2 + arc(1) @ plane).tolist() for plane in planes)
        return [np.array([shape.nearest(tuple(y)) for y in ring]) for ring in around]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        """Return the [measure] tables, by name, of the densities that suit this shape."""
        return {kind: {"kind": kind} for kind in ("grid", "wall_distance")}

    @property
    def bare(self) -> "Domain":
        """This domain without its obstacles."""
        return self

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        """The axes along which the domain repeats; see `geometry/periodic.py`.

        `geometry` is then that of all the cells, and `bounds` and `volume` are those of one.
        """
        return ()

    def made_periodic(self, axes: tuple[int, ...]) -> "Domain":
        """Return this domain with these periodic axes. Only an interval or a box can have any."""
        return self

    @property
    def periods(self) -> Periods | None:
        """The periods for the kernels, or None if no axis is periodic."""
        if not self.periodic_axes:
            return None
        sides = np.ptp(self.bounds, axis=1).tolist()
        lengths = tuple(side * (axis in self.periodic_axes) for axis, side in enumerate(sides))
        return Periods(lengths, tuple(length and 1 / length for length in lengths))

    @property
    def cell(self) -> "Domain":
        """The region of the wrapped positions, as a domain that is not periodic."""
        return self

    @property
    def unwrapped_bounds(self) -> np.ndarray:
        """The bounds of the unwrapped positions, which are infinite along a periodic axis."""
        bounds = np.array(self.bounds, float)
        bounds[list(self.periodic_axes)] = -math.inf, math.inf
        return bounds

    @property
    def real_walls(self) -> tuple[str, ...]:
        """The `walls` without the periodic faces, which no step ever meets."""
        return tuple(name for n, name in enumerate(self.walls) if n // 2 not in self.periodic_axes)

    @property
    def wall_spacing(self) -> float:
        """How far apart the walls are. This is `size`, unless an axis is periodic."""
        return 2 * self.largest_depth(None) if self.periodic_axes else self.size

    def area_per_volume(self, wall: int) -> float:
        """Return roughly a wall's area over the domain's volume. The default is exact for a ball."""
        return self.ndim / self.largest_depth(None) / len(self.walls)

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
    def has_barriers(self) -> bool:
        """Whether `Shape.barred` can be true."""
        return False

    @property
    def has_walls(self) -> bool:
        return self.is_image or bool(self.real_walls)  # A mask's walls are slow to list.

    @property
    def origin(self) -> Point:
        return (0.0,) * self.ndim

    @property
    def farthest(self) -> float:
        """The largest |x| in the domain, or an upper bound on it."""
        return math.hypot(*np.abs(self.bounds).max(axis=1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Return whether each of the points, with the shape (point, axis), is in the domain."""
        inside = np.empty(len(points), bool)
        mark_inside(self.geometry(), np.array(points, float, order="C"), self.origin, inside)
        return inside

    def depths(self, points: np.ndarray, wall: int | None = None) -> np.ndarray:
        """Return the signed distance of each point from a wall, by default from the nearest."""
        depths, points = np.empty(len(points)), np.array(points, float, order="C")
        find_depths(self.geometry(), -1 if wall is None else wall, points, self.origin, depths)
        return depths

    def has_wall_within(self, box: np.ndarray) -> bool:
        """Return whether a wall passes through a box, with the shape (axis, 2), or close by it."""
        count = max(int(4096 ** (1 / self.ndim)), 2)
        lattice = np.meshgrid(*(np.linspace(low, high, count) for low, high in box))
        reach = math.dist(*box.T) / (count - 1) / 2 + self.depth_error
        return bool(np.abs(self.depths(np.reshape(lattice, (self.ndim, -1)).T)).min() <= reach)

    def chords(self, lines: Lines) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the stretches of the lines that lie inside: each one's line, first t and last t."""
        lines = Lines(*(np.require(part, float, ["C", "W"]) for part in lines))
        shape, capacity = self.geometry(), 2 * len(lines.low)
        while True:
            owners, ends = np.empty(capacity, np.int64), np.empty((2, capacity))
            found = find_chords(shape, lines, self.origin, owners, ends)
            if found <= capacity:
                return owners[:found], ends[0, :found], ends[1, :found]
            capacity = found

    @property
    def corners(self) -> np.ndarray | None:
        """The points, with the shape (point, axis), where the walls bend or reach furthest.

        Volumes are integrated piece by piece between them. None means that the walls are too rough for
        that, and evenly spread lines are used instead.
        """
        return None

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        """Return the volumes of a grid's cells, or None to have them integrated over chords.

        The arguments are those of `volumes.cell_volumes`. The result is an array over the kept axes,
        or an object that pickles and gives that array's part for a slice of the first axis.
        """
        return None

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray | None:
        """Return the volume between each two radii, or None to have it integrated over chords."""
        return None

    def bundle_volumes(self, bundles: Any) -> np.ndarray | None:
        """Return the volumes of `ray_volumes.RayBundles`, or None to have them integrated."""
        return None

    def projected(self, axes: tuple[int, ...]) -> tuple["Domain", float] | None:
        """Return the domain's projection on these axes, and its volume in the other axes.

        The result is None unless the domain is the product of the two, as a box is.
        """
        return (self, 1.0) if axes == tuple(range(self.ndim)) else None

    def default_edges(self, axis: int) -> np.ndarray | None:
        """Return a grid's default edges along an axis, or None to divide the bounds evenly."""
        return None

    def default_aim(self, origin: Point | None) -> Aim:
        """Return the cut that suits this shape, from the deck's `origin` if it gives one."""
        return Aim(origin or self.origin, (1.0, *self.origin[1:]))

    def place(self, point: Point) -> Place:
        """Return the wall, corner or tip at this point, or an empty `Place` if none is known."""
        return Place()

    def default_angles(self) -> tuple[str, float]:
        """Return the kind of angle that suits this shape, and its largest value inside, in degrees."""
        return "azimuth", 180.0

    def holds(self, point: Point) -> bool:
        """Return whether one point is inside. This compiles nothing, so it suits checking a deck."""
        return bool(with_defaults(self.geometry()).contains(point))

    @property
    def depth_error(self) -> float:
        """The most by which `Shape.depth` understates a distance inside the domain."""
        return 0.0

    @property
    def shared_memory(self) -> int:
        """The bytes that the shape takes on a node, however many ranks share it."""
        return 0

    def datasets(self) -> dict[str, np.ndarray]:
        """Return the arrays that a result keeps of this shape, by their path in the file."""
        return {}

    def restored(self, datasets: Any) -> "Domain":
        """Return this domain with the `datasets` of a result, in place of reading its files."""
        return self

    def upright(self, plane: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        """Return how to draw two axes: (horizontal, vertical), and whether the vertical runs down."""
        return plane, False

    def direction(self, axis: int) -> str | None:
        """Return the direction in which an axis grows, such as "anterior", if it has a name."""
        return None

    def uniform_points(self, uniform: np.ndarray) -> np.ndarray:
        """Return points spread evenly over a region that covers the domain.

        `uniform` holds numbers in [0, 1), with the shape (point, ndim + 1). A point that falls outside
        is drawn again, so the region should not be much larger than the domain.
        """
        low, high = self.bounds.T
        return low + uniform[:, : self.ndim] * (high - low)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        """Return what the user should know about steps of size `sigma` in this shape.

        `tests_end_points` is true if some hard wall tests only the end of a step, and not its path.
        """
        return []
