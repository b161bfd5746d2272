"""The density against the signed distance from the nearest wall, or from one wall."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Shape
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.base import Scene
from rfbm_hpc.measures.bins import BinTable, bin_table, find_bin, to_nearest_edge
from rfbm_hpc.measures.histogram import Bins, LineHistogram
from rfbm_hpc.schema import Text, spelling

_BINS_OUTSIDE = 16


class WallBinner(NamedTuple):
    table: BinTable
    shape: Shape
    wall: int  # −1 for the nearest
    floor: float  # 0 for hard walls, where only rounding makes a distance negative

    def bin_of(self, x: Point) -> int:
        return find_bin(self.table, _distance(self, x))

    def leeway(self, x: Point) -> float:
        return self.shape.steady_within(x, to_nearest_edge(self.table, _distance(self, x)))


@inlined
def _distance(binner: WallBinner, x: Point) -> float:
    shape, wall = binner.shape, binner.wall
    return max(shape.depth(x) if wall < 0 else shape.distance(x, wall), binner.floor)


def _binner(scene: Scene, wall: int | None, edges: np.ndarray) -> WallBinner:
    floor = -math.inf if scene.wall.soft else 0.0
    return WallBinner(
        bin_table(edges), scene.domain.geometry(), -1 if wall is None else wall, floor
    )


def _volumes(scene: Scene, wall: int | None, edges: np.ndarray) -> np.ndarray:
    soft = scene.wall.soft
    return scene.domain.wall_volumes(wall, edges if soft else np.maximum(edges, 0), soft)


class WallDistance(LineHistogram):
    wall: Text | None = None

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        walls = scene.domain.walls
        if not walls:
            raise BadKeyError("kind", "needs a domain with walls")
        name = None if self.wall is None else spelling(self.wall)
        if name is not None and name not in walls:
            raise BadKeyError("wall", "must be one of " + ", ".join(f'"{wall}"' for wall in walls))
        wall = None if name is None else walls.index(name)
        edges = self.make_edges(scene, 0, scene.domain.deepest(wall), "log")
        if scene.wall.soft and not self.given("edges", "range"):
            edges = np.append(
                np.linspace(-scene.overshoot, 0, _BINS_OUTSIDE, endpoint=False), edges
            )
        binner, volumes = (
            partial(_binner, scene, wall, edges),
            partial(_volumes, scene, wall, edges),
        )
        return Bins.along("distance", edges, binner, volumes, wall=name or "nearest")
