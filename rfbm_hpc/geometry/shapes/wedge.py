"""The sector and the cone: the part of a ball within an angle of an axis, +x or +z."""

import math
from abc import abstractmethod
from typing import Annotated, Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Aim, Place
from rfbm_hpc.geometry.shape import first_exit
from rfbm_hpc.geometry.shapes.ball import Ball, BallShape
from rfbm_hpc.geometry.vectors import (
    arc,
    ball_shells,
    cos_sin,
    dot,
    minus,
    moved,
    scaled,
    sphere_crossing,
)
from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.schema import angle_up_to

_OUTER, _SIDE = 0, 1


@inlined
def _axis(x: Point) -> int:
    """Return the number of the wedge's axis, which is x for a sector and z for a cone."""
    return 0 if len(x) == 2 else len(x) - 1


@inlined
def _split(x: Point) -> tuple[float, Point]:
    """Return x's coordinate along the wedge's axis, and the part of x across that axis."""
    return x[_axis(x)], put(x, _axis(x), 0.0)


@inlined
def _length(across: Point) -> float:
    return abs(across[1]) if len(across) == 2 else math.sqrt(dot(across, across))


# `radial` counts every sample near the tip, and so fixes its exponent better than a narrow `cut`.
_AT_THE_TIP = {"radial": {"kind": "radial", "spacing": "log"}, "cut": {"kind": "cut"}}


class WedgeShape(NamedTuple):
    """The points within `radius` of the origin and within the half angle of the axis."""

    radius: float
    cos: float  # of the half angle
    sin: float

    def contains(self, x: Point) -> bool:
        # height·sin ≥ |across|·cos, with both sides squared and their signs kept
        height, across = _split(x)
        square = dot(across, across)
        within = height * abs(height) * (self.sin * self.sin) >= square * (self.cos * abs(self.cos))
        return within and height * height + square <= self.radius * self.radius

    def wall_count(self) -> int:
        return 2

    def distance(self, x: Point, wall: int) -> float:
        if wall == _OUTER:
            return self.radius - math.sqrt(dot(x, x))
        height, across = _split(x)
        width = _length(across)
        if height * self.cos + width * self.sin < 0:  # The side's nearest point is the tip.
            return math.copysign(math.sqrt(dot(x, x)), -self.cos)
        return height * self.sin - width * self.cos

    def normal(self, x: Point, wall: int) -> Point:
        height, across = _split(x)
        width = _length(across)
        if wall == _OUTER or height * self.cos + width * self.sin < 0:
            sign = 1 if wall == _SIDE and self.cos < 0 else -1
            return scaled(x, sign / max(math.sqrt(dot(x, x)), 1e-300))
        return put(scaled(across, -self.cos / max(width, 1e-300)), _axis(x), self.sin)

    def convex_within(self, x: Point) -> float:
        return math.inf if self.cos >= 0 else math.sqrt(dot(x, x))

    def nearest(self, y: Point) -> Point:
        return _nearest(self, y)

    def inset(self, y: Point, depth: float) -> Point:
        sin = self.sin if self.cos > 0 else 1.0
        depth, x = min(depth, self.radius * sin / (1 + sin) / 2), y
        within = BallShape(self.radius - depth)
        for _ in range(3):  # at the rim, each wall's move undoes a little of the other's
            # The side of a cone of 180° is a line, which no step meets.
            if self.distance(x, _SIDE) < depth and (self.sin > 0 or len(x) == 2):
                x = _off_side(self, x, depth)
            if within.contains(x):
                break
            x = within.nearest(x)
        return y if x == y and self.contains(y) else _nearest(self, x)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return min(
            sphere_crossing(self.radius, x, direction, after),
            _side_crossing(self, x, direction, after),
        )

    def leaves(self, x: Point, y: Point) -> float:
        share = first_exit(self, x, y)
        # A slit has no outside to find. Points on it belong to its upper bank.
        if len(x) == 2 and self.cos < 0 and (x[1] < 0) != (y[1] < 0):
            at_axis = x[1] / (x[1] - y[1])
            if x[0] + at_axis * (y[0] - x[0]) < 0:
                return min(share, at_axis)
        return share


@jitted
def _nearest(shape: WedgeShape, y: Point) -> Point:
    if dot(y, y) < 1e-200:  # So near the tip, the squares below would underflow.
        return scaled(y, 0.0)
    height, across = _split(y)
    width = _length(across)
    if height * shape.sin < width * shape.cos:
        along = max(height * shape.cos + width * shape.sin, 0.0)
        outwards = scaled(across, 1 / width) if width > 1e-150 else put(across, 1, 1.0)
        y = put(scaled(outwards, along * shape.sin), _axis(y), along * shape.cos)
    r = math.sqrt(dot(y, y))
    if r > shape.radius:
        y, r = scaled(y, shape.radius / r), shape.radius
    nudge = 2.0**-52
    while nudge < 1 and not shape.contains(y):
        y = scaled(put(y, _axis(y), y[_axis(y)] + nudge * r), 1 - 2 * nudge)
        nudge *= 2
    return y


@inlined
def _off_side(shape: WedgeShape, y: Point, depth: float) -> Point:
    """Return the point nearest to y that is `depth` from the side, which y is not."""
    height, across = _split(y)
    width = _length(across)
    if shape.cos > 0 and (height - depth / shape.sin) * shape.cos + width * shape.sin <= 0:
        # The points that are deep enough form the same wedge, with its tip moved along the axis.
        return put(scaled(y, 0.0), _axis(y), depth / shape.sin)
    return moved(y, shape.normal(y, _SIDE), depth - shape.distance(y, _SIDE))


@jitted
def _side_crossing(shape: WedgeShape, x: Point, direction: Point, after: float) -> float:
    """Return the least t > after at which x + t·direction meets the side or its mirror image.

    That double cone is (height·sin)² = (|across|·cos)², which gives a·t² + 2b·t + c = 0.
    """
    (height, across), (rise, drift) = _split(x), _split(direction)
    sin2, cos2, speed = shape.sin * shape.sin, shape.cos * shape.cos, dot(drift, drift)
    a, b = rise * rise * sin2 - speed * cos2, height * rise * sin2 - dot(across, drift) * cos2
    c = height * height * sin2 - dot(across, across) * cos2
    # b² − a·c, without the terms that cancel
    moment = minus(scaled(drift, height), scaled(across, rise))
    miss = moved(across, drift, -dot(across, drift) / speed) if speed > 0 else across
    square = cos2 * (sin2 * dot(moment, moment) - cos2 * speed * dot(miss, miss))
    q = -(b + math.copysign(math.sqrt(max(square, 0.0)), b))
    first = math.inf
    for t in (q / a if a != 0 else math.inf, c / q if q != 0 else math.inf):
        if after < t < first:
            first = t
    return first


def _side_layer(axes: int, half: float, depth: float, radius: float) -> float:
    """Return the volume within `depth` of the side and `radius` of the tip. `half` is in radians."""
    if depth <= 0 or radius <= 0 or half <= 0:
        return 0.0
    # In polar coordinates, by the angle from the side: up to `low` the layer reaches the radius,
    # up to `high` it ends at depth / sin(angle), and after that at `depth`.
    high = min(half, math.pi / 2)
    if depth >= radius * math.sin(high):
        return (
            half * radius**2 if axes == 2 else 4 * math.pi / 3 * radius**3 * math.sin(half / 2) ** 2
        )
    low = math.asin(depth / radius)
    cot_low, cot_high = 1 / math.tan(low), 1 / math.tan(high)
    if axes == 2:
        return radius**2 * low + depth**2 * (cot_low - cot_high + half - high)
    rim = 2 * radius**3 * math.sin(half - low / 2) * math.sin(low / 2)
    flank = (cot_low - cot_high) * (math.sin(half) * (cot_low + cot_high) / 2 - math.cos(half))
    return 2 * math.pi / 3 * (rim + depth**3 * (flank + 1 - math.cos(half - high)))


class Wedge(Ball):
    """What the sector and the cone share."""

    @property
    @abstractmethod
    def half(self) -> float:
        """The angle between the axis and the side, in degrees."""

    def geometry(self) -> Any:
        return WedgeShape(self.radius, *cos_sin(self.half))

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer", "side")

    @property
    def bounds(self) -> np.ndarray:
        cos, sin = cos_sin(self.half)
        bounds = super().bounds * (sin if cos > 0 else 1)
        bounds[_axis((0.0,) * self.axes)] = min(cos, 0) * self.radius, self.radius
        return bounds

    @property
    def share(self) -> float:
        """The share of the whole ball that the wedge fills."""
        return self.half / 180 if self.axes == 2 else cos_sin(self.half / 2)[1] ** 2

    @property
    def corners(self) -> np.ndarray:
        (cos, sin), poles, axis = cos_sin(self.half), super().corners, _axis(self.origin)
        rim = sin * poles[poles[:, axis] == 0] + cos * poles[axis]
        return np.vstack([poles, rim, self.origin])

    def largest_depth(self, wall: int | None) -> float:
        sin = cos_sin(min(self.half, 90))[1]
        return self.radius * {None: sin / (1 + sin), _OUTER: 1, _SIDE: sin}[wall]

    def shell_volumes(self, edges: np.ndarray) -> np.ndarray:
        return self.share * super().shell_volumes(edges)

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        edges, half = np.minimum(edges, self.largest_depth(wall)), math.radians(self.half)
        along_outer = self.share * ball_shells(self.axes, -edges, self.radius)
        if wall == _OUTER:
            return along_outer
        radii = self.radius - edges * (wall is None)
        layers = [
            _side_layer(self.axes, half, depth, radius)
            - _side_layer(self.axes, math.pi - half, -depth, radius)
            for depth, radius in zip(edges.tolist(), radii.tolist(), strict=True)
        ]
        return np.diff(layers) + along_outer * (wall is None)

    def place(self, point: Point) -> Place:
        # At these half angles the tip is like a point where so many flat walls meet.
        right_angled: dict[float, int] = {90: 1, 45: 2} if self.axes == 2 else {90: 1, 180: 0}
        return (
            Place()
            if any(point)
            else Place(walls=right_angled.get(self.half), half_angle=self.half)
        )

    def default_aim(self, origin: Point | None) -> Aim:
        # As in the paper, a cut takes the central tenth of a sector's angle, or fifth of a cone's.
        axis = put(self.origin, _axis(self.origin), 1.0)
        return Aim(origin or self.origin, axis, self.half / (10 if self.axes == 2 else 5))

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        cos, sin = cos_sin(self.half)
        # Steps cut the corner at any re-entrant tip. That matters if it goes on for many steps.
        jumped = cos < 0 and 2 * sin * min(self.radius, 10 * sigma) < JUMPED_BELOW * sigma
        if not (tests_end_points and jumped):
            return []
        reach = min(JUMPED_BELOW * sigma / (2 * sin), self.radius) if sin else self.radius
        return [
            f"steps of sigma = {sigma:g} will jump the {self.shape}'s gap, up to {reach:.3g} from "
            f"the tip. {PATH_TEST_CURE}"
        ]


class Sector(Wedge):
    """A sector of a disk, with its tip at the origin, symmetric about +x."""

    opening_angle: Annotated[float, angle_up_to(360)]
    """The full angle at the tip, in degrees, up to 360."""
    axes = 2

    @property
    def half(self) -> float:
        return self.opening_angle / 2

    def outline(self) -> list[np.ndarray]:
        return [np.vstack([self.origin, arc(self.radius, self.half), self.origin])]

    def default_angles(self) -> tuple[str, float]:
        return "azimuth", self.half

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return {"grid": {"kind": "grid"}, **_AT_THE_TIP}


class Cone(Wedge):
    """A cone about +z with a round cap, and its tip at the origin."""

    half_angle: Annotated[float, angle_up_to(180)]
    """The angle between the axis and the side, in degrees, up to 180."""
    axes = 3

    @property
    def half(self) -> float:
        return self.half_angle

    @property
    def convex(self) -> bool:
        """A cone of 180° is the whole ball, and its side is a line that no test can meet."""
        return super().convex or (self.half == 180 and not self.obstacles)

    def outline(self) -> list[np.ndarray]:
        cos, sin = cos_sin(self.half)
        section = np.vstack([(0, 0), arc(self.radius, self.half)[:, ::-1], (0, 0)])
        rim = np.insert(arc(self.radius * sin), 2, self.radius * cos, axis=1)
        return [np.insert(section, 1, 0, axis=1), np.insert(section, 0, 0, axis=1), rim]

    def default_angles(self) -> tuple[str, float]:
        return "polar", self.half

    def default_measures(self) -> dict[str, dict[str, Any]]:
        return dict(_AT_THE_TIP)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        if self.half == 180 and tests_end_points:
            return [
                "the side of a cone of 180° is a line, which steps jump even with wall.test = "
                '"path", so the walk is that in a sphere. Use a smaller half_angle, or soft walls'
            ]
        return super().warnings(sigma, tests_end_points)
