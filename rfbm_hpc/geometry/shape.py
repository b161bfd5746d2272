"""The geometry that compiled kernels use, and kernels that apply it to many points or lines."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of, scaled
from rfbm_hpc.jit import Point, compiled, jitted, kernel, put

MOST_REFLECTIONS = 8
MOST_NUDGES = 256  # `Shape.off_wall` moves a point by at most so many times its `nudge`.


class Shape(Protocol):
    """The compiled geometry of a domain: a NamedTuple with these methods.

    A new shape needs `distance`, `normal` and `crossing`. A method that has a body here is a
    default, which a shape may replace. A replacement must repeat the signature to the letter. Points
    are tuples with a float for each axis, and walls are numbered in the order of `Domain.walls`.
    """

    @compiled
    def contains(self, x: Point) -> bool:
        """Return whether x is in the domain. A point on a wall is."""
        return self.depth(x) >= 0

    @compiled
    def wall_count(self) -> int:
        """Return the number of walls."""
        return 1

    @compiled
    def distance(self, x: Point, wall: int) -> float:
        """Return the distance of x from one wall, which is positive on the domain's side."""

    @compiled
    def normal(self, x: Point, wall: int) -> Point:
        """Return the unit vector along which `distance` grows at x."""

    @compiled
    def nearest(self, y: Point) -> Point:
        """Return the point of the domain nearest to y. It passes `contains` in spite of rounding."""
        return projected_inside(self, y)

    @compiled
    def crossing(self, x: Point, direction: Point, after: float) -> float:
        """Return the least t > after at which x + t·direction may cross a wall, or infinity.

        x may lie anywhere. A false alarm, such as every plane between pixels, only costs time.
        """

    @compiled
    def leaves(self, x: Point, y: Point) -> float:
        """Return the share of the way from x to y at which the segment first leaves the domain.

        x is inside. If the segment never leaves, the result is infinity.
        """
        return first_exit(self, x, y)

    @compiled
    def may_leave(self, x: Point, y: Point) -> bool:
        """Return False only if the segment between two points inside surely stays inside.

        This is a quick test that spares most steps a call of `leaves`.
        """
        return True

    @compiled
    def barred(self, x: Point, y: Point) -> bool:
        """Return whether a barrier without thickness lies between x and y, which may be anywhere.

        Such a step is refused, whatever the walls' rules are. `clearance` must stop at a barrier,
        and the other methods ignore it.
        """
        return False

    @compiled
    def depth(self, x: Point) -> float:
        """Return the signed distance from the nearest wall. Outside, its size may be too small."""
        least = math.inf
        for wall in range(self.wall_count()):
            least = min(least, self.distance(x, wall))
        return least

    @compiled
    def steady_within(self, x: Point, change: float) -> float:
        """Return a radius around x within which `distance` and `depth` vary by at most `change`."""
        return change

    @compiled
    def clearance(self, x: Point) -> float:
        """Return a radius around x that holds no wall and nothing outside. It may be too small."""
        return self.depth(x)

    @compiled
    def convex_within(self, x: Point) -> float:
        """Return the size of the barrier or concave bend nearest to x; infinity if there is none.

        On smaller scales the domain looks convex. A shape that keeps this default cannot be used with
        an adaptive tolerance above 0.
        """
        return 0.0

    @compiled
    def inset(self, y: Point, depth: float) -> Point:
        """Return the point nearest to y that lies at least `depth` inside all walls.

        That is y itself, to the bit, if it is deep enough. Where the domain is too narrow for
        `depth`, a smaller one is used. The result passes `contains`. A shape that has
        `convex_within` needs this too, for the wall shift of the adaptive walk.
        """

    @compiled
    def wall_at(self, x: Point) -> int:
        """Return the number of the wall on which a point of the boundary lies."""
        found, least = 0, math.inf
        for wall in range(self.wall_count()):
            distance = abs(self.distance(x, wall))
            if distance < least:
                found, least = wall, distance
        return found

    @compiled
    def quick_to_test(self) -> bool:
        """Return whether `contains` costs no more than the distance between two points."""
        return False

    @compiled
    def exit_point(self, x: Point, y: Point) -> Point:
        """Return where the segment from x to y first leaves the domain.

        The point is taken slightly early, so that it stays on x's side of a slit.
        """
        point = moved(x, minus(y, x), min(self.leaves(x, y), 1.0) * (1 - 1e-9))
        return point if self.contains(point) and self.leaves(x, point) > 1 else x

    @compiled
    def reflect(self, x: Point, y: Point, whole_path: bool) -> Point:
        """Return where the elastic rule puts a step from x to y that has left the domain.

        The step is mirrored at the point nearest to y, or with `whole_path` at the point where it
        first leaves. If it is still outside after `MOST_REFLECTIONS`, the particle stays at x.
        """
        for _ in range(MOST_REFLECTIONS):
            mirror = self.exit_point(x, y) if whole_path else self.nearest(y)
            y = moved(y, minus(mirror, y), 2.0)
            if self.contains(y) and not (whole_path and self.leaves(x, y) <= 1):
                return y
        return x

    @compiled
    def off_wall(self, x: Point, nudge: float) -> Point:
        """Return x, moved about `nudge` into the domain if it is within `nudge`/2 of a wall."""
        return _off_wall(self, x, nudge)


def with_defaults(shape: Any) -> Any:
    """Return the shape with the default methods of `Shape`, so that plain Python can call them."""
    parts = (with_defaults(part) if hasattr(part, "crossing") else part for part in shape)
    return _with_defaults(shape.__class__)(*parts)


@functools.cache
def _with_defaults(kind: Any) -> Any:
    missing = (name for name in vars(Shape) if name[0] != "_" and not hasattr(kind, name))
    return type("Plain", (kind,), {name: getattr(Shape, name) for name in missing})


@jitted
def projected_inside(shape: Any, y: Point) -> Point:
    """Return the nearest point of a domain whose walls meet at right angles or not at all.

    y is projected past each wall that it violates, by a margin that doubles until it is inside.
    """
    extra = 2.0**-54 * math.sqrt(dot(y, y)) + 1e-300
    while extra < math.inf and not shape.contains(y):
        for wall in range(shape.wall_count()):
            distance = shape.distance(y, wall)
            if distance < extra:
                y = moved(y, shape.normal(y, wall), extra - distance)
        extra *= 2
    return y


@jitted
def _off_wall(shape: Any, x: Point, nudge: float) -> Point:
    """Return `Shape.off_wall`: move x along the normal of each wall that it nearly touches."""
    if not shape.depth(x) < nudge / 2:
        return x
    for _ in range(2):
        y = x
        for wall in range(shape.wall_count()):
            if shape.distance(x, wall) < nudge / 2:
                y = moved(y, shape.normal(x, wall), nudge)
        if shape.depth(y) > nudge / 8:
            return y
        # In a sharp corner one side's normal leads through the other. The domain's points that
        # are nearest to those around x lie further down the corner, where it is wider.
        down = scaled(x, 0.0)
        for side in range(2 * len(x)):
            around = put(x, side >> 1, x[side >> 1] + (64 if side & 1 else -64) * nudge)
            down = moved(down, minus(shape.nearest(around), x), 1.0)
        length = math.sqrt(dot(down, down))
        if length > 4 * nudge:
            x = moved(x, down, 64 * nudge / length)
    return x


@jitted
def first_exit(shape: Any, x: Point, y: Point) -> float:
    """Return `Shape.leaves` for a shape whose barriers all have some thickness."""
    step, start = minus(y, x), 0.0
    while True:
        stop = min(shape.crossing(x, step, start), 1.0)
        # A shorter stretch is rounding, as when x is on a wall.
        if stop - start > 1e-13 and not shape.contains(moved(x, step, (start + stop) / 2)):
            return start
        if not stop < 1:
            return math.inf if shape.contains(y) else 1.0
        start = stop


class Lines(NamedTuple):
    """Line i is starts[i] + t·directions[i], for t from low[i] to high[i], which are finite."""

    starts: np.ndarray
    directions: np.ndarray
    low: np.ndarray
    high: np.ndarray


@kernel
def find_chords(
    shape: Shape, lines: Lines, zero_point: Point, owners: np.ndarray, ends: np.ndarray
) -> int:
    """Find the chords, the stretches of the lines that lie inside, and return their number.

    Chord i belongs to line owners[i], and runs from t = ends[0, i] to ends[1, i]. Chords that do not
    fit these arrays are only counted.
    """
    found = 0
    for line in range(len(lines.low)):
        x, direction = (
            row_of(lines.starts, line, zero_point),
            row_of(lines.directions, line, zero_point),
        )
        start, was_inside = lines.low[line], False
        while start < lines.high[line]:
            stop = min(shape.crossing(x, direction, start), lines.high[line])
            inside = shape.contains(moved(x, direction, (start + stop) / 2))
            found += inside and not was_inside
            if inside and found <= len(owners):
                if not was_inside:
                    owners[found - 1], ends[0, found - 1] = line, start
                ends[1, found - 1] = stop
            start, was_inside = stop, inside
    return found


@kernel
def find_depths(
    shape: Shape, wall: int, points: np.ndarray, zero_point: Point, depths: np.ndarray
) -> None:
    """depths[i] = the signed distance of points[i] from `wall`, or from the nearest if that is −1."""
    for row in range(len(points)):
        x = row_of(points, row, zero_point)
        depths[row] = shape.depth(x) if wall < 0 else shape.distance(x, wall)


@kernel
def mark_inside(shape: Shape, points: np.ndarray, zero_point: Point, inside: np.ndarray) -> None:
    """inside[i] = whether the shape contains points[i]."""
    for row in range(len(points)):
        inside[row] = shape.contains(row_of(points, row, zero_point))
