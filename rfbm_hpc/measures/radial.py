"""The density against the distance from the origin."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.geometry.ray_volumes import shell_volumes
from rfbm_hpc.geometry.vectors import dot
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.bin_search import BinTable, bin_table, find_bin, likely_bin, to_nearest_edge
from rfbm_hpc.measures.binners import off_walls
from rfbm_hpc.measures.histogram import Bins, LineHistogram, focus_of


class RadialBinner(NamedTuple):
    table: BinTable

    def bin_of(self, x: Point) -> int:
        return find_bin(self.table, math.sqrt(dot(x, x)))

    def vectorizes(self) -> bool:
        return bool(self.table.formula.sure_within)

    def has_even_bins(self) -> bool:
        return not self.table.formula.per_octave

    def likely_bin_of(self, x: Point, even: np.bool_) -> np.int32:
        return likely_bin(self.table, math.sqrt(dot(x, x)), even)

    def same_bin_radius(self, x: Point) -> float:
        return to_nearest_edge(self.table, math.sqrt(dot(x, x)))


def _binner(edges: np.ndarray) -> RadialBinner:
    return RadialBinner(bin_table(edges))


class Radial(LineHistogram):
    """The density against the distance from the origin."""

    def view(self, domain: Domain) -> View:
        law, centre = None, domain.place(domain.origin)
        on_rim = (domain.farthest, *domain.origin[1:])
        if centre != Place():
            law = Law(place=centre)
        elif (rim := domain.place(on_rim)).walls and domain.has_walls:
            ends, line = (None, domain.farthest), domain.ndim == 1
            law = Law(place=rim, ends=ends, straight=line, on_request=True)
        return View(form="profile", along="radius", words="radius", symbol="r", law=law)

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        high = scene.domain.farthest + scene.overshoot
        if math.isinf(high) and scene.cloud:
            high = scene.cloud
        origin = scene.domain.origin
        at_tip = scene.adaptive and scene.domain.place(origin).half_angle
        edges = self.make_edges(scene, 0, high, "log" if math.isinf(high) or at_tip else "linear")
        focus = focus_of(edges, origin, (1.0,) * len(origin))
        volumes = partial(shell_volumes, scene.accessible, edges, scene.wall.only_soft)
        return Bins.along(
            "r", edges, partial(off_walls, scene, partial(_binner, edges)), volumes, focus
        )
