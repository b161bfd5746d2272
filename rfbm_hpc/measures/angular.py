"""The density against the azimuth, from +x towards +y, or the polar angle, from +z."""

import math
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.ray_volumes import angle_volumes
from rfbm_hpc.geometry.vectors import cos_sin
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.base import Scene, View
from rfbm_hpc.measures.bin_search import BinTable, bin_table, find_bin
from rfbm_hpc.measures.binners import off_walls
from rfbm_hpc.measures.histogram import Bins, LineHistogram
from rfbm_hpc.schema import keyword


@inlined
def _pseudo_angle(x: float, y: float) -> float:
    """Return a number that rises from −2 to 2 with the angle of (x, y), ten times faster than atan2."""
    slope = y / max(abs(x) + abs(y), 1e-300)
    if x >= 0:
        return slope
    return math.copysign(2.0, y) - slope


class AngleBinner(NamedTuple):
    table: BinTable  # of pseudo-angles
    polar: bool

    def bin_of(self, x: Point) -> int:
        if self.polar:
            angle = _pseudo_angle(x[len(x) - 1], math.sqrt(x[0] * x[0] + x[1] * x[1]))
        else:
            angle = _pseudo_angle(x[0], x[1])
            if angle < self.table.low:
                angle += 4
            elif angle > self.table.high:
                angle -= 4
        return find_bin(self.table, angle)


def _binner(polar: bool, edges: np.ndarray) -> AngleBinner:
    turns = np.round(edges / 360)
    pseudo_angles = 4 * turns + [_pseudo_angle(*cos_sin(angle)) for angle in edges - 360 * turns]
    if edges[-1] - edges[0] < 360:  # Rounding must not lose samples that are stuck to a side.
        pseudo_angles[[0, -1]] += -1e-14, 1e-14
    return AngleBinner(bin_table(pseudo_angles), polar)


class Angular(LineHistogram):
    """The density against an angle at the origin, in degrees."""

    angle: Annotated[str, keyword("azimuth", "polar")] | None = None
    """"azimuth", in the x–y plane from +x towards +y, or "polar", from +z in three dimensions. By
    default it is the polar angle in a cone, and the azimuth elsewhere.
    """

    def view(self, domain: Domain) -> View:
        polar = (self.angle or domain.default_angles()[0]) == "polar"
        return View(form="profile", along="angle", words="polar angle" if polar else "azimuth")

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        domain = scene.domain
        natural, widest = domain.default_angles()
        angle = self.angle or natural
        polar = angle == "polar"
        if domain.ndim < 2:
            raise BadKeyError("kind", "needs at least two dimensions")
        if polar and domain.ndim != 3:
            raise BadKeyError("angle", 'needs three dimensions; use "azimuth"')
        if any(isinstance(end, str) for end in self.range or ()):
            raise BadKeyError("range", "must be angles in degrees, such as [-30, 30]")
        widest = widest if angle == natural and not scene.wall.soft else 180.0
        edges = self.make_edges(scene, 0 if polar else -widest, widest, "linear")
        key, low, high = "edges" if self.edges else "range", edges[0], edges[-1]
        if polar and not 0 <= low < high <= 180:
            raise BadKeyError(key, "must be polar angles from 0 to 180 degrees")
        if low < -360 or high > min(low, 0) + 360:
            raise BadKeyError(key, "must be degrees from -360 to 360, and span at most one turn")
        binner = partial(off_walls, scene, partial(_binner, polar, edges))
        volumes = partial(angle_volumes, domain.cell, polar, edges)
        return Bins.along("angle", edges, binner, volumes, angle_kind=angle)
