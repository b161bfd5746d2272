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
from rfbm_hpc.measures.bins import BinTable, bin_table, find_bin
from rfbm_hpc.measures.counting import off_walls
from rfbm_hpc.measures.histogram import Bins, LineHistogram
from rfbm_hpc.schema import keyword


@inlined
def _quarters(x: float, y: float) -> float:
    """Rises from −2 to 2 with the angle of (x, y), at a tenth of the cost of atan2."""
    slope = y / max(abs(x) + abs(y), 1e-300)
    if x >= 0:
        return slope
    return math.copysign(2.0, y) - slope


class AngleBinner(NamedTuple):
    table: BinTable  # in quarters
    polar: bool

    def bin_of(self, x: Point) -> int:
        if self.polar:
            angle = _quarters(x[len(x) - 1], math.sqrt(x[0] * x[0] + x[1] * x[1]))
        else:
            angle = _quarters(x[0], x[1])
            if angle < self.table.low:
                angle += 4
            elif angle > self.table.high:
                angle -= 4
        return find_bin(self.table, angle)


def _binner(polar: bool, edges: np.ndarray) -> AngleBinner:
    turns = np.round(edges / 360)
    quarters = 4 * turns + [_quarters(*cos_sin(angle)) for angle in edges - 360 * turns]
    if edges[-1] - edges[0] < 360:  # rounding must not lose samples that are stuck to a side
        quarters[[0, -1]] += -1e-14, 1e-14
    return AngleBinner(bin_table(quarters), polar)


class Angular(LineHistogram):
    angle: Annotated[str, keyword("azimuth", "polar")] | None = None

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
        binner, volumes = (
            partial(off_walls, scene, partial(_binner, polar, edges)),
            partial(angle_volumes, domain, polar, edges),
        )
        return Bins.along("angle", edges, binner, volumes, angle_kind=angle)
