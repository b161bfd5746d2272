"""The density against the distance from a point, in a cone or a strip that starts there."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Aim, Domain
from rfbm_hpc.geometry.ray_volumes import cut_volumes, farthest_from
from rfbm_hpc.geometry.vectors import cos_sin, dot, moved
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, inlined, put
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.bin_search import UNSELECTED, BinTable, bin_table, find_bin, to_nearest_edge
from rfbm_hpc.measures.binners import off_walls
from rfbm_hpc.measures.bins import check_axes
from rfbm_hpc.measures.histogram import Bins, LineHistogram, focus_of
from rfbm_hpc.schema import Axes, Positive, Vector, angle_up_to


class CutBinner(NamedTuple):
    """Selects the samples in a cone or strip, and bins their distance from its origin."""

    table: BinTable
    origin: Point
    direction: Point
    kept: Point  # 1 for each axis that counts, else 0
    signed_square: float  # cos·|cos| of the half angle, which spares most samples a square root
    half_width: float
    cos: float
    sin: float

    def bin_of(self, x: Point) -> int:
        x = _from_origin(self, x)
        along, square = dot(x, self.direction), dot(x, x)
        if along * abs(along) < self.signed_square * square:
            return UNSELECTED
        across = moved(x, self.direction, -along)
        if dot(across, across) > self.half_width * self.half_width:
            return UNSELECTED
        return find_bin(self.table, math.sqrt(square))

    def same_bin_radius(self, x: Point) -> float:
        x = _from_origin(self, x)
        along, r = dot(x, self.direction), math.sqrt(dot(x, x))
        across = moved(x, self.direction, -along)
        width = math.sqrt(dot(across, across))
        outside = max(width * self.cos - along * self.sin, width - self.half_width)
        sure = outside if outside > 0 else min(-outside, to_nearest_edge(self.table, r))
        return sure - 1e-7 * r  # Near 0° and 180° the slack in `signed_square` amounts to that.


@inlined
def _from_origin(cut: CutBinner, x: Point) -> Point:
    for axis in range(len(x)):
        x = put(x, axis, (x[axis] - cut.origin[axis]) * cut.kept[axis])
    return x


def _binner(
    ndim: int, axes: tuple[int, ...], aim: Aim, half_width: float, edges: np.ndarray
) -> CutBinner:
    vectors = np.zeros((3, ndim))
    vectors[:, axes] = aim.origin, aim.direction, np.ones(len(axes))
    origin, direction, kept = map(tuple, vectors.tolist())
    cos, sin = cos_sin(aim.half_angle)
    signed_square = cos * abs(cos) - 1e-15 * (cos != 0)  # Rounding must not lose the rim.
    return CutBinner(bin_table(edges), origin, direction, kept, signed_square, half_width, cos, sin)


def _volumes(dropped_volume: float, *cut: Any) -> np.ndarray:
    return dropped_volume * cut_volumes(*cut)


class Cut(LineHistogram):
    """The density against the distance from a tip, corner or edge, within a cone or a strip."""

    origin: Vector | None = None
    """The point from which distances are measured. By default it is the tip of a sector or cone, the
    lowest corner of a box, and otherwise the origin.
    """
    direction: Vector | None = None
    """The direction of the cut. By default it is the axis of a sector or cone, towards the centre of a
    box, and otherwise +x.
    """
    half_angle: Annotated[float, angle_up_to(180)] | None = None
    """Select the samples within this many degrees of `direction`. By default it is a twentieth of a
    sector's opening, a fifth of a cone's half angle, and otherwise 4.5.
    """
    width: Positive | None = None
    """In place of `half_angle`, select the samples ahead of the origin in a strip of this full width.
    From three dimensions on, the strip is a cylinder.
    """
    axes: Axes | None = None
    """In a box or free space, the axes that count, so that the cut approaches an edge. By default all
    count.
    """

    @model_validator(mode="after")
    def _check_cut(self) -> Self:
        self.at_most_one_of("half_angle", "width")
        return self

    def view(self, domain: Domain) -> View:
        axes = check_axes(self.axes, domain.ndim)
        seen, _ = domain.projected(axes) or (domain, 1)
        law = Law(place=seen.place(self._aim(seen, axes, domain.ndim).origin))
        words = "distance along the cut"
        return View(form="profile", along="distance", words=words, symbol="r", law=law)

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        ndim = scene.domain.ndim
        axes = check_axes(self.axes, ndim)
        if (projection := scene.domain.projected(axes)) is None:
            raise BadKeyError("axes", "applies only to a box or free space; remove it")
        domain, dropped_volume = projection
        accessible, _ = scene.accessible.projected(axes) or projection
        aim, half_width = self._aim(domain, axes, ndim), (self.width or math.inf) / 2
        reach = farthest_from(domain, np.array(aim.origin)) + scene.overshoot
        edges = self.make_edges(scene, 0, reach, "log", from_walls=any(aim.origin))
        cut = _binner(ndim, axes, aim, half_width, edges[:2])
        return Bins.along(
            "distance",
            edges,
            partial(off_walls, scene, partial(_binner, ndim, axes, aim, half_width, edges)),
            partial(
                _volumes, dropped_volume, accessible, aim, half_width, edges, scene.wall.only_soft
            ),
            focus_of(
                edges, cut.origin, cut.kept, 0 if self.width else math.radians(aim.half_angle)
            ),
            origin=aim.origin,
            direction=aim.direction,
            axes=axes,
            **({"width": self.width} if self.width else {"half_angle": aim.half_angle}),
        )

    def _aim(self, domain: Domain, axes: tuple[int, ...], ndim: int) -> Aim:
        """Return the cut's origin, unit direction and half angle, in the axes that are kept."""

        def kept(key: str) -> Point | None:
            vector = getattr(self, key)
            if vector is None or len(vector) == len(axes):
                return vector
            if len(vector) != ndim:
                raise BadKeyError(key, f"must have one number for each of the {len(axes)} axes")
            return tuple(vector[axis] for axis in axes)

        default = domain.default_aim(kept("origin"))
        direction = kept("direction") or default.direction
        if not (length := math.hypot(*direction)):
            raise BadKeyError("direction", "must not be zero")
        half_angle = 90.0 if self.width else self.half_angle or default.half_angle
        return Aim(default.origin, tuple(part / length for part in direction), half_angle)
