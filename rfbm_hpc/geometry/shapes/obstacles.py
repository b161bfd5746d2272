"""Obstacles: balls that are cut out of any bounded shape of two or three dimensions.

`with_obstacles` turns a domain into one that has them. The shape without them is called bare. In
a periodic box they repeat with the cell, so one that crosses a periodic face goes on at the other.

Among many balls, a grid finds those that cover a point, and a tree finds the nearest one.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Aim, Domain
from rfbm_hpc.geometry.periodic import Images, PeriodicShape, images_of, wrapped_points
from rfbm_hpc.geometry.quadrature import even_shares, repeats
from rfbm_hpc.geometry.shape import Shape, first_exit
from rfbm_hpc.geometry.vectors import (
    arc,
    dot,
    minus,
    moved,
    row_of,
    scaled,
    sphere_crossing,
    unit_ball,
)
from rfbm_hpc.geometry.volumes import AxisEdges, cell_volumes, layer_volumes
from rfbm_hpc.jit import Point, inlined, jitted, put, trailing_zeros

# The flags of a cell: more than two balls touch it; a wall of the shape itself may cross it.
CROWDED, AT_WALL = 1, 2
_CELLS_PER_BALL, _FEWEST_CELLS, _MOST_CELLS = 32, 2**12, 2**21
_PAIRS_AT_ONCE = 2**18


class Balls(NamedTuple):
    """Balls, indexed by a grid and by a tree. `index_balls` makes it.

    The grid's outermost cells reach to infinity, and no ball touches them.

    Attributes
    ----------
    tree
        Rows of a centre and a radius. Ball n encloses the balls 2n and 2n + 1. The second half of
        the rows are the obstacles, some of them twice. Ball 0 has no size, and stands for none.
    cells
        For each cell, the first two balls that touch it, and its flags.
    members, starts
        The balls that touch cell c are members[starts[c] : starts[c + 1]].
    low
        The lowest corner of the grid.
    last
        The number of the last cell along each axis.
    per_length
        The number of cells per unit of length.
    """

    tree: np.ndarray
    cells: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    low: Point
    last: Point
    per_length: float


def tree_of(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return `Balls.tree` for balls with these centres, of the shape (ball, axis), and radii."""
    leaves, ndim = 1 << (len(radii) - 1).bit_length(), centres.shape[1]
    balls = np.column_stack([centres, radii])[np.arange(leaves) * len(radii) // leaves]
    levels = [np.zeros((1, ndim + 1))]
    for level in range(leaves.bit_length() - 1):
        groups = balls.reshape(1 << level, -1, ndim + 1)
        points, sizes = groups[..., :-1], groups[..., -1]
        low, high = points.min(axis=1), points.max(axis=1)
        middle = (low + high) / 2
        reach = (np.linalg.norm(points - middle[:, None], axis=2) + sizes).max(axis=1)
        levels.append(np.column_stack([middle, reach * (1 + 1e-12)]))
        along = np.take_along_axis(points, (high - low).argmax(axis=1)[:, None, None], 2)
        balls = np.take_along_axis(groups, along.argsort(axis=1, kind="stable"), 1)
    return np.vstack([*levels, balls.reshape(leaves, -1)])


def index_balls(bare: Domain, centres: np.ndarray, radii: np.ndarray) -> Balls:
    """Return the index of these balls, which lie in the domain `bare`."""
    tree, ndim = tree_of(centres, radii), bare.ndim
    leaves = tree[len(tree) // 2 :]
    numbers = len(leaves) + np.unique(leaves, axis=0, return_index=True)[1]
    centres, radii = tree[numbers, :-1], tree[numbers, -1:]
    low, high = (centres - radii).min(axis=0), (centres + radii).max(axis=0)
    wanted = np.clip(_CELLS_PER_BALL * len(radii), _FEWEST_CELLS, _MOST_CELLS)
    side = float(
        max(((high - low).prod() / wanted) ** (1 / ndim), 1e-9 * np.abs([low, high]).max())
    )
    while (counts := np.ceil((high - low) / side).astype(int) + 3).prod() > 2 * wanted:
        side *= 1.1
    low = low - 1.5 * side
    cell, ball = _touching((centres - low) / side, radii / side + 1e-4, counts)
    members = numbers[ball[cell.argsort(kind="stable")]].astype(np.int32)
    sizes = np.bincount(cell, minlength=counts.prod())
    starts, cells = np.append(0, sizes.cumsum()), np.zeros((len(sizes), 3), np.int32)
    for place in range(2):
        cells[sizes > place, place] = members[starts[:-1][sizes > place] + place]
    for first in range(0, len(cells), _PAIRS_AT_ONCE):
        part = np.arange(first, min(first + _PAIRS_AT_ONCE, len(cells)))
        index = np.column_stack(np.unravel_index(part, counts))
        depths = bare.depths(low + (index + 0.5) * side) - bare.depth_error
        clear = (depths > 0.51 * side * math.sqrt(ndim)) & (index % (counts - 1)).all(axis=1)
        cells[part, 2] = CROWDED * (sizes[part] > 2) + AT_WALL * ~clear
    last = tuple((counts - 1.0).tolist())
    return Balls(tree, cells, members, starts, tuple(low.tolist()), last, 1 / side)


def _touching(centres: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the numbers of each cell and ball that touch, as two rows. Lengths are in cells."""
    first = np.floor(centres - radii).astype(int)
    spans = np.floor(centres + radii).astype(int) - first + 1
    boxes, pairs = spans.prod(axis=1), []
    breaks = np.flatnonzero(np.diff(boxes.cumsum() // _PAIRS_AT_ONCE)) + 1
    for part in np.split(np.arange(len(boxes)), breaks):
        ball, rest = repeats(boxes[part])
        ball, cell, square = part[ball], np.zeros(len(ball), int), np.zeros(len(ball))
        for axis, count in enumerate(counts):
            rest, index = np.divmod(rest, spans[ball, axis])
            index += first[ball, axis]
            square += np.maximum(np.abs(index + 0.5 - centres[ball, axis]) - 0.5, 0) ** 2
            cell = cell * count + index
        pairs.append(np.array([cell, ball], np.int32)[:, square <= radii[ball, 0] ** 2])
    return np.hstack(pairs)


@inlined
def cell_of(balls: Balls, x: Point) -> np.uint64:
    """Return the number of the grid's cell that holds x."""
    cell = 0
    for axis in range(len(x)):
        along, last = (x[axis] - balls.low[axis]) * balls.per_length, balls.last[axis]
        along = along if along > 0 else 0.0  # This also catches NaN.
        cell = cell * (int(last) + 1) + int(along if along < last else last)
    return np.uint64(cell)


@inlined
def ball_of(balls: Balls, number: int, zero_point: Point) -> tuple[Point, float]:
    """Return the centre and the radius of a ball."""
    return row_of(balls.tree, number, zero_point), balls.tree[np.uint64(number), len(zero_point)]


@inlined
def covers(balls: Balls, number: int, x: Point) -> bool:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return dot(away, away) < radius * radius


@inlined
def distance_from_ball(balls: Balls, number: int, x: Point) -> float:
    centre, radius = ball_of(balls, number, x)
    away = minus(x, centre)
    return math.sqrt(dot(away, away)) - radius


@jitted
def covering(balls: Balls, x: Point) -> int:
    """Return the number of the ball that x is deepest in, or 0 if it is in none."""
    cell, found, least = cell_of(balls, x), 0, math.inf
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        if covers(balls, ball, x) and distance_from_ball(balls, ball, x) < least:
            found, least = ball, distance_from_ball(balls, ball, x)
    return found


@jitted
def nearest_ball(balls: Balls, x: Point) -> tuple[int, float]:
    """Return the number of the ball nearest to x, and the signed distance from it."""
    cell, found, least, leaves = cell_of(balls, x), 0, math.inf, len(balls.tree) >> 1
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        distance = distance_from_ball(balls, ball, x)
        if distance < least:
            found, least = ball, distance
    to_border = 0.5  # The other balls lie beyond the cell's border.
    for axis in range(len(x)):
        to_border = min(
            to_border, 0.5 - abs((x[axis] - balls.low[axis]) * balls.per_length % 1 - 0.5)
        )
    if least * balls.per_length <= to_border:
        return found, least
    if not found:  # A good first guess spares most of the search.
        found = 1
        while found < leaves:
            found = 2 * found + (
                distance_from_ball(balls, 2 * found + 1, x)
                < distance_from_ball(balls, 2 * found, x)
            )
        least = distance_from_ball(balls, found, x)
    node = 1
    while True:
        centre, radius = ball_of(balls, node, x)
        away = minus(x, centre)
        if dot(away, away) < (least + radius) ** 2:
            if node < leaves:
                node *= 2
                continue
            found, least = node, distance_from_ball(balls, node, x)
        node = (node + 1) >> trailing_zeros(node + 1)  # the next ball that this one does not hold
        if node == 1:
            return found, least


_MOST_TURNS = 12  # so many walls are tried when the nearest point lies in a crevice


class ObstructedShape(NamedTuple):
    """A bare shape less the balls. They are one wall, which is numbered after the shape's own."""

    bare: Shape
    balls: Balls

    def contains(self, x: Point) -> bool:
        # Few cells have flags, and the other cells need no branch that is hard to predict.
        balls, cell = self.balls, cell_of(self.balls, x)
        if covers(balls, balls.cells[cell, 0], x) | covers(balls, balls.cells[cell, 1], x):
            return False
        return not balls.cells[cell, 2] or _in_flagged_cell(self, x, balls.cells[cell, 2])

    def quick_to_test(self) -> bool:
        return True

    def barred(self, x: Point, y: Point) -> bool:
        return self.bare.barred(x, y)

    def wall_count(self) -> int:
        return self.bare.wall_count() + 1

    def distance(self, x: Point, wall: int) -> float:
        if wall < self.bare.wall_count():
            return self.bare.distance(x, wall)
        return nearest_ball(self.balls, x)[1]

    def normal(self, x: Point, wall: int) -> Point:
        if wall < self.bare.wall_count():
            return self.bare.normal(x, wall)
        return _unit(minus(x, ball_of(self.balls, nearest_ball(self.balls, x)[0], x)[0]))

    def depth(self, x: Point) -> float:
        return min(self.bare.depth(x), nearest_ball(self.balls, x)[1])

    def clearance(self, x: Point) -> float:
        return min(self.bare.clearance(x), nearest_ball(self.balls, x)[1])

    def steady_within(self, x: Point, change: float) -> float:
        return self.bare.steady_within(x, change)

    def wall_at(self, x: Point) -> int:
        on_ball = abs(nearest_ball(self.balls, x)[1]) < abs(self.bare.depth(x))
        return self.bare.wall_count() if on_ball else self.bare.wall_at(x)

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        own = _ball_crossing(self.balls, x, direction, after)
        return min(own, self.bare.crossing(x, direction, after))

    def leaves(self, x: Point, y: Point) -> float:
        return min(first_exit(self, x, y), self.bare.leaves(x, y))  # The second finds slits.


@jitted
def _in_flagged_cell(shape: ObstructedShape, x: Point, flags: int) -> bool:
    """Return whether x is in the domain, given that its cell's first two balls do not cover it."""
    if flags & AT_WALL and not shape.bare.contains(x):
        return False
    return not (flags & CROWDED and covering(shape.balls, x))


@inlined
def _unit(vector: Point) -> Point:
    length = math.sqrt(dot(vector, vector))
    return scaled(vector, 1 / length) if length > 1e-150 else put(scaled(vector, 0.0), 0, 1.0)


@jitted
def _ball_crossing(balls: Balls, x: Point, direction: Point, after: float) -> float:
    """Return the next t at which the line crosses a ball of its present cell, or leaves the cell."""
    border = math.inf
    for axis in range(len(x)):
        if direction[axis] != 0:
            ahead, last = math.copysign(1.0, direction[axis]), balls.last[axis]
            along = (x[axis] + after * direction[axis] - balls.low[axis]) * balls.per_length
            plane = min(max(np.floor(along + 0.5), 1.0), last)
            while 1 <= plane <= last:
                t = (balls.low[axis] + plane / balls.per_length - x[axis]) / direction[axis]
                if t > after:
                    border = min(border, t)
                    break
                plane += ahead
    if border == math.inf:
        return border
    cell = cell_of(balls, moved(x, direction, (after + border) / 2))
    for ball in balls.members[balls.starts[cell] : balls.starts[cell + np.uint64(1)]]:
        centre, radius = ball_of(balls, ball, x)
        border = min(border, sphere_crossing(radius, minus(x, centre), direction, after))
    return border


@jitted
def _nearest(shape: ObstructedShape, y: Point) -> Point:
    """Return the point of the domain nearest to y.

    If a ball covers the bare shape's nearest point, the answer lies on that ball. Each other wall
    that covers the best point so far is taken as a plane that cuts the ball, and the next point is
    the best one on that cut.
    """
    bare, balls = shape.bare, shape.balls
    start = bare.nearest(y)
    ball = covering(balls, start)
    if not ball:
        return start
    centre, radius = ball_of(balls, ball, y)
    margin, aim = 2.0**-48 * (radius + math.sqrt(dot(centre, centre))), minus(y, centre)
    point = moved(centre, _unit(aim), radius + margin)
    new, new_at = scaled(y, 0.0), 0.0  # the plane new·(p − centre) = new_at
    old, old_at = new, 0.0
    for _ in range(_MOST_TURNS):
        other = covering(balls, point)
        if other:
            to_other, its_radius = ball_of(balls, other, y)
            to_other = minus(centre, to_other)
            apart, normal = math.sqrt(dot(to_other, to_other)), _unit(to_other)
            at = ((its_radius + 4 * margin) ** 2 - (radius + margin) ** 2 - apart**2) / (2 * apart)
        elif not bare.contains(point):
            foot = bare.nearest(point)
            normal = bare.normal(point, bare.wall_at(foot))
            at = dot(normal, minus(foot, centre)) + margin
        else:
            return point
        if len(y) == 3 and abs(dot(normal, new)) < 0.999:
            old, old_at = new, new_at
        new, new_at, margin = normal, at, 2 * margin
        across = moved(old, new, -dot(old, new))
        middle, free = scaled(new, new_at), moved(aim, new, -dot(aim, new))
        square = dot(across, across)
        if square > 1e-6:
            middle = moved(middle, across, (old_at - dot(old, middle)) / square)
            free = moved(free, across, -dot(free, across) / square)
        rest = (radius + margin) ** 2 - dot(middle, middle)
        if not rest >= 0:
            break
        point = moved(moved(centre, middle, 1.0), _unit(free), math.sqrt(rest))
    return _nearest_along_rays(shape, start)


@jitted
def _nearest_along_rays(shape: ObstructedShape, y: Point) -> Point:
    """Return the nearest free point along the axes and diagonals, for y deep in a heap of balls."""
    found, least = y, math.inf
    for ray in range(3 ** len(y)):
        direction = y
        for axis in range(len(y)):
            direction = put(direction, axis, ray // 3**axis % 3 - 1.0)
        direction, start = _unit(direction), 0.0
        while start < least:
            stop = shape.crossing(y, direction, start)
            point = moved(y, direction, start + 1e-6 * (stop - start))
            if stop < math.inf and shape.contains(point):
                found, least = point, start
            start = stop
    return found


_POINTS_IN_ALL, _FEWEST_POINTS, _MOST_POINTS = 2**22, 2**10, 2**17  # The last two are per layer.
_LEAST_SHARE_INSIDE = 1 / 16  # A shape that fills less of its bounding box counts as thin.


def _free_volume(domain: Domain, balls: np.ndarray) -> float:
    """Return the volume that the obstacles leave, from evenly spread points.

    Few such points fall into a thin, slanting shape. There the points are spread over the balls
    instead, to find the volume that these take away.
    """
    bare = domain.bare
    points = bare.uniform_points(even_shares(_MOST_POINTS, bare.ndim + 1).T)
    in_bare = bare.inside(points).sum()
    if in_bare >= _LEAST_SHARE_INSIDE * len(points):
        return bare.volume * float(domain.inside(points).sum() / in_bare)
    within_balls = np.array([-balls[:, -1].max(), 0])
    (covered,) = _around_balls(domain, balls, len(bare.walls), within_balls)
    return max(bare.volume - float(covered), 0.0)


def _wall_volumes(
    domain: Domain, balls: np.ndarray, wall: int | None, edges: np.ndarray, soft: bool
) -> np.ndarray:
    """Return `Domain.wall_volumes` where obstacles take a part of the layers.

    `balls` has a row of a centre and a radius for each obstacle.
    """
    bare, own = domain.bare, len(domain.bare.walls)
    if wall == own or not bare.has_walls:
        return _around_balls(domain, balls, wall, edges)
    volumes = bare.wall_volumes(wall, edges, soft)
    if wall is not None and soft:
        return volumes
    if wall is not None and bare.flat_walls:
        axis, way = wall // 2, -1 if wall % 2 else 1
        slabs = (bare.bounds[axis, wall % 2] + way * edges)[::way]
        # A chord costs by its length, so they go across the layers.
        return cell_volumes(domain, {axis: slabs}, {}, False, along=axis)[::way]

    def is_free(points: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return domain.depths(points, own) >= (depths if wall is None else 0)

    # The lattice is trusted only for the share that is free.
    free, whole = (layer_volumes(bare, wall, edges, keep) for keep in (is_free, None))
    volumes = volumes * np.divide(free, whole, out=np.ones(len(free)), where=whole > 0)
    return volumes + _around_balls(domain, balls, None, edges) if wall is None else volumes


def _around_balls(
    domain: Domain, balls: np.ndarray, wall: int | None, edges: np.ndarray
) -> np.ndarray:
    """Return the volumes of the layers around the balls.

    Each is the balls' shells, times the share of evenly spread points in them that are inside and
    to which no other wall is nearer.
    """
    ndim, volumes = domain.ndim, np.zeros(len(edges) - 1)
    count = int(np.clip(_POINTS_IN_ALL // len(volumes), _FEWEST_POINTS, _MOST_POINTS))
    # These steps spread each pair of coordinates evenly, and the plane needs only a pair.
    steps = 1 / count, (1 + math.sqrt(5)) / 2, math.sqrt(2), math.sqrt(3)
    which, turn, outwards, height = np.outer(steps, np.arange(count) + 0.5) % 1
    height = (2 * height - 1) * (ndim == 3)
    level = np.sqrt(1 - height**2)
    unit = np.column_stack(
        [level * np.cos(math.tau * turn), level * np.sin(math.tau * turn), height]
    )
    for layer in range(len(volumes)):
        inner, outer = np.maximum(balls[:, -1] + edges[layer : layer + 2, None], 0) ** ndim
        if total := (sums := (outer - inner).cumsum())[-1]:
            ball = sums.searchsorted(which * total)
            radius = (inner[ball] + outwards * (outer - inner)[ball]) ** (1 / ndim)
            points = balls[ball, :-1] + radius[:, None] * unit[:, :ndim]
            inside = domain.bare.inside(points)
            rounding = 2.0**-40 * domain.farthest
            least = (radius - balls[ball, -1])[inside] - rounding
            owned = np.count_nonzero(domain.depths(points[inside], wall) >= least)
            volumes[layer] = unit_ball(ndim) * total * owned / count
    return volumes


_MOST_DRAWS = 10**8
_MOST_OVERLAP = 20  # the obstacles' total volume, over that of the box around them
_MOST_CORNERS_IN_SPACE = 10  # With more balls in 3D, volumes are quicker to find on a lattice.
_OUTLINE_POINTS, _MOST_DRAWN_IN_SPACE = 2**17, 20


class Obstacles(NamedTuple):
    """The balls that are cut out of a bare domain."""

    bare: Domain
    centres: np.ndarray
    radii: np.ndarray


def with_obstacles(domain: Domain, kept: Any = None) -> Domain:
    """Return a loaded domain with its obstacles cut out, or unchanged if it has none.

    For a stored run, `kept` is the result file, which holds their centres.
    """
    if (table := domain.obstacles) is None:
        return domain
    if domain.ndim not in (2, 3) or np.isinf(domain.bounds).any():
        raise BadKeyError("obstacles", "need a bounded shape of two or three dimensions")
    if table.centers and {len(centre) for centre in table.centers} != {domain.ndim}:
        raise BadKeyError("obstacles.centers", f"must each have {domain.ndim} numbers")
    seed = 1 if table.seed is None else table.seed
    if kept is not None:
        centres = kept["obstacles/centers"][()]
    else:
        centres = np.array(table.centers or _drawn(domain, table.count or 0, seed))
    radii = np.resize(table.radius, len(centres))
    around = np.ptp([centres.T - radii, centres.T + radii], axis=(0, 2)).prod()
    if unit_ball(domain.ndim) * (radii**domain.ndim).sum() > _MOST_OVERLAP * around:
        raise BadKeyError(
            "obstacles.radius",
            f"makes them overlap more than {_MOST_OVERLAP} deep; use smaller ones, or fewer",
        )
    if periods := domain.periods:
        centres = wrapped_points(periods, centres)
    return _cut_out(domain, centres, radii)


def _cut_out(domain: Domain, centres: np.ndarray, radii: np.ndarray) -> Domain:
    """Return a copy of the domain that has these balls as its obstacles."""
    mixed = _blank(type(domain))
    mixed.__setstate__(domain.model_copy().__getstate__())
    mixed.__dict__["_obstacle_arrays"] = Obstacles(domain, centres, radii)
    return mixed


def _drawn(domain: Domain, count: int, seed: int) -> np.ndarray:
    """Return centres drawn evenly in the domain, from raw bits that NumPy promises not to change."""
    bits, (low, high), found = np.random.PCG64(seed), domain.bounds.T, []
    for _ in range(0, _MOST_DRAWS, batch := max(count, 2**12)):
        points = low + (bits.random_raw((batch, domain.ndim)) >> 11) * 2.0**-53 * (high - low)
        found.append(points[domain.inside(points)])
        if sum(map(len, found)) >= count:
            return np.vstack(found)[:count]
    raise BadKeyError("obstacles.count", "cannot be placed in so thin a shape; give centers")


@functools.cache
def _with_obstacles_class(kind: type[Domain]) -> Any:
    """Return the class of this kind of domain with `_Obstructed` mixed in."""
    return type(f"{kind.__name__}WithObstacles", (_Obstructed, kind), {"__module__": __name__})


def _blank(kind: type[Domain]) -> Any:
    """Return an empty instance of that class, whose state a copy or `pickle` then fills in."""
    return object.__new__(_with_obstacles_class(kind))


class _Obstructed(Domain):
    """What obstacles change in a `Domain`.

    It is mixed into the shape's own class, so that a mask with obstacles is still a `Mask`.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self.bare),), self.__getstate__()

    @property
    def balls(self) -> Obstacles:
        return self.__dict__["_obstacle_arrays"]

    @property
    def bare(self) -> Domain:
        return self.balls.bare

    @property
    def _distinct_balls(self) -> np.ndarray:
        """A row of a centre and a radius for each obstacle, without repeats.

        A deck may list one obstacle twice, or at several corners of a periodic cell.
        """
        balls = np.column_stack([self.balls.centres, self.balls.radii])
        _, firsts = np.unique((balls / self.size).round(12), axis=0, return_index=True)
        return balls[np.sort(firsts)]

    @functools.cached_property
    def _images(self) -> Images:
        assert self.periods
        return images_of(self.periods, self.bounds, *self.balls[1:])

    @functools.cached_property
    def _geometry(self) -> ObstructedShape | PeriodicShape:
        bare, periods = self.bare, self.periods
        balls = index_balls(bare, *(self._images[:2] if periods else self.balls[1:]))
        shape: Any = ObstructedShape(bare.geometry(), balls)
        return PeriodicShape(shape, periods) if periods else shape

    @property
    def cell(self) -> Domain:
        return self._cell if self.periodic_axes else self

    @functools.cached_property
    def _cell(self) -> Domain:
        """The periodic cell as a plain box, with each image of an obstacle that reaches into it."""
        centres, radii, _ = self._images
        apart = np.linalg.norm(centres - centres.clip(*self.bounds.T), axis=1)
        touch = apart - radii <= max((apart - radii).min(), 0)  # At least one is kept.
        return _cut_out(self.bare.cell, centres[touch], radii[touch])

    def geometry(self) -> Any:
        return self._geometry

    @property
    def starts_uniformly(self) -> bool:  # type: ignore[override]
        at_random = self.obstacles is not None and self.obstacles.count is not None
        return self.bare.starts_uniformly or at_random or not self.holds(self.origin)

    @property
    def walls(self) -> tuple[str, ...]:
        return (*self.bare.walls, "obstacles")

    @functools.cached_property
    def volume(self) -> float:
        return _free_volume(self, self._distinct_balls)

    def largest_depth(self, wall: int | None) -> float:
        own = wall == len(self.bare.walls)
        if self.periodic_axes and (own or wall is None):
            gap = self._images.largest_gap
            return gap if own else min(gap, self.bare.largest_depth(None))
        return math.hypot(*np.ptp(self.bounds, axis=1)) if own else self.bare.largest_depth(wall)

    def area_per_volume(self, wall: int) -> float:
        bare, _, radii = self.balls
        if wall < len(bare.walls):
            return bare.area_per_volume(wall)
        areas = self.ndim * unit_ball(self.ndim) * radii ** (self.ndim - 1)
        return float(areas.sum()) / bare.volume

    def holds(self, point: Point) -> bool:
        if self.periodic_axes:
            return self.cell.holds(point)
        bare, centres, radii = self.balls
        return bare.holds(point) and bool((((centres - point) ** 2).sum(axis=1) >= radii**2).all())

    def inside(self, points: np.ndarray) -> np.ndarray:
        return Domain.inside(self, points)

    @property
    def corners(self) -> np.ndarray | None:
        if self.periodic_axes:
            return self.cell.corners
        (bare, centres, radii), own = self.balls, self.bare.corners
        if own is None or (self.ndim == 3 and len(radii) > _MOST_CORNERS_IN_SPACE):
            return None
        poles = np.multiply.outer(np.vstack([np.eye(bare.ndim), -np.eye(bare.ndim)]), radii)
        return np.vstack([own, *(centres + poles.transpose(0, 2, 1))])

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        whole_cells = soft and len({*kept, *slab}) == self.ndim
        return self.bare.grid_volumes(kept, slab, soft) if whole_cells else None

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        return _wall_volumes(self, self._distinct_balls, wall, edges, soft)

    def shell_volumes(self, edges: np.ndarray) -> None:
        return None

    def bundle_volumes(self, bundles: Any) -> None:
        return None

    def projected(self, axes: tuple[int, ...]) -> tuple[Domain, float] | None:
        return Domain.projected(self, axes)

    def default_aim(self, origin: Point | None) -> Aim:
        return self.bare.default_aim(origin)

    def outline(self) -> list[np.ndarray]:
        """In three dimensions each obstacle is three circles, unless so many would hide all else."""
        if self.periodic_axes:
            return self.cell.outline()
        bare, centres, radii = self.balls
        if self.ndim == 2:
            return self._flat_outline
        circles = [np.insert(arc(1), axis, 0, axis=1) for axis in range(3)]
        few = zip(centres, radii, strict=True) if len(radii) <= _MOST_DRAWN_IN_SPACE else ()
        return [*bare.outline(), *(at + radius * one for at, radius in few for one in circles)]

    @functools.cached_property
    def _flat_outline(self) -> list[np.ndarray]:
        import shapely

        bare, centres, radii = self.balls
        quarter = int(np.clip(_OUTLINE_POINTS // len(radii) // 4, 2, 180))
        disks = shapely.union_all(shapely.buffer(shapely.points(centres), radii, quad_segs=quarter))
        walls = shapely.MultiLineString(bare.outline())
        area = shapely.build_area(shapely.node(shapely.set_precision(walls, 1e-9 * bare.size)))
        lines = shapely.get_parts([walls - disks, disks.boundary & area])
        return [shapely.get_coordinates(line) for line in lines if line.length]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        """Distances are measured from the shape's own walls, as the nearest obstacle is slow to find."""
        measures = {}
        for name, table in self.bare.default_measures().items():
            if table == {"kind": "wall_distance"}:
                for wall in (walls := self.bare.real_walls):
                    measures[f"{name}_{wall}" if walls[1:] else name] = {**table, "wall": wall}
            elif "axes" not in table:
                measures[name] = table
        return measures

    @property
    def shared_memory(self) -> int:
        return self.bare.shared_memory + 1000 * len(self.balls.radii)

    def datasets(self) -> dict[str, np.ndarray]:
        bare, centres, radii = self.balls
        return {**bare.datasets(), "obstacles/centers": centres, "obstacles/radius": radii}

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        found = super().warnings(sigma, tests_end_points)
        if tests_end_points and 2 * (least := self.balls.radii.min()) < JUMPED_BELOW * sigma:
            jumps = f"steps of sigma = {sigma:g} will jump obstacles of radius {least:g}"
            return [*found, f"{jumps}. {PATH_TEST_CURE}"]
        return found
