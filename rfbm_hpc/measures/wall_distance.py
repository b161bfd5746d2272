"""The density against the signed distance from the nearest wall, or from one wall."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Label, Labels
from rfbm_hpc.geometry.shapes.mask.label_distance import WALL, LabelBorder
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.measures.base import Law, Scene, View
from rfbm_hpc.measures.bin_search import BinTable, bin_table, find_bin, likely_bin, to_nearest_edge
from rfbm_hpc.measures.histogram import Bins, LineHistogram, first_edge
from rfbm_hpc.schema import Text, spelling
from rfbm_hpc.stepping.adaptive.schedule import Focus

_BINS_OUTSIDE = 16  # the default bins behind a soft wall


class WallBinner(NamedTuple):
    """Bins a sample by its signed distance from a wall."""

    table: BinTable
    shape: Shape
    wall: int  # −1 for the nearest
    # Distances are clipped to these two. With hard walls they lie just within the distances that
    # occur, so that a sample at either extreme does not count in a bin that only touches the domain.
    floor: float
    ceiling: float
    no_obstacles: bool  # If there are any, a distance needs a search and cannot be vectorized.

    def bin_of(self, x: Point) -> int:
        return find_bin(self.table, _distance(self, x))

    def vectorizes(self) -> bool:
        return (
            self.no_obstacles
            and self.shape.quick_to_test()
            and bool(self.table.formula.sure_within)
        )

    def likely_bin_of(self, x: Point, even: np.bool_) -> np.int32:
        return likely_bin(self.table, _distance(self, x), even)

    def same_bin_radius(self, x: Point) -> float:
        return self.shape.steady_within(x, to_nearest_edge(self.table, _distance(self, x)))


@inlined
def _distance(binner: WallBinner, x: Point) -> float:
    shape, wall = binner.shape, binner.wall
    distance = shape.depth(x) if wall < 0 else shape.distance(x, wall)
    return min(max(distance, binner.floor), binner.ceiling)


@dataclass
class _Layers:
    """The layers between the edges, along one wall or the nearest: their volumes and their binner."""

    scene: Scene
    wall: int | None
    edges: np.ndarray
    labels: LabelBorder | None = None  # If given, distances are from these labels instead.

    @property
    def _walls(self) -> Domain | LabelBorder:
        return self.labels or self.scene.domain

    @property
    def _can_be_crossed(self) -> bool:
        """Whether samples can lie on both sides of the surface that distances are measured from."""
        return self.scene.wall.soft or bool(self.labels and not self.labels.is_wall)

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        if (wall := self.scene.wall).soft and not wall.only_soft:
            return self._among_hard_and_soft()
        edges = self.edges if self._can_be_crossed else np.maximum(self.edges, 0)
        return self._walls.wall_volumes(self.wall, edges, self.scene.wall.soft)

    def _among_hard_and_soft(self) -> np.ndarray:
        """Return the volumes when some walls are hard and some soft.

        A layer spans the domain as drawn, and lies outside it only behind a soft wall.
        """
        domain, edges = self.scene.domain, self.edges
        soft = [self.scene.wall.of(name).soft for name in domain.walls]
        others_are_soft = self.wall is not None and all(np.delete(soft, self.wall))
        volumes = domain.wall_volumes(self.wall, np.maximum(edges, 0), others_are_soft)
        for wall in range(len(soft)) if self.wall is None else [self.wall]:
            if soft[wall] and edges[0] < 0:
                volumes = volumes + domain.wall_volumes(wall, np.minimum(edges, 0), True)
        return volumes

    def volumes(self) -> np.ndarray:
        return self._volumes

    def binner(self) -> WallBinner:
        scene, limits = self.scene, (-math.inf, math.inf)
        if not self._can_be_crossed:
            deepest = self._walls.largest_depth(self.wall)
            if scene.noise.distribution == "binary" or (
                scene.wall.sticks and self.wall is not None
            ):
                # Samples reach the deepest points, and `largest_depth` may be only a bound on those.
                empty = self.edges[len(np.trim_zeros(self._volumes, "b")) : -1]
                deepest = float(min([deepest, *empty[empty > 0]]))
            limits = (1e-300, deepest * (1 - 2.0**-48))
        wall = -1 if self.wall is None else self.wall
        bare = scene.domain is scene.domain.bare
        return WallBinner(bin_table(self.edges), self._walls.geometry(), wall, *limits, bare)


class WallDistance(LineHistogram):
    """The density against the distance from a wall, which is negative outside."""

    wall: Text | None = None
    """The name of the wall from which every sample is measured. By default each sample is measured
    from its nearest wall.
    """
    labels: Labels | None = None
    """In a mask, measure the distance from these labels, by id or acronym, instead of from a wall."""

    def default_window(self, domain: Domain) -> tuple[str, str]:
        """A wall exponent belongs to the stationary state, so even in a mask the start is skipped."""
        return "50%", "100%"

    def view(self, domain: Domain) -> View:
        if self.labels and isinstance(domain, Mask):
            words = f"distance from {', '.join(map(str, self.labels))}"[:60]
            law = Law(place=Place(walls=1), straight=False)
            at_wall = LabelBorder.of(domain, self.labels).is_wall
            return View(
                form="profile",
                along="distance",
                words=words,
                symbol="d",
                law=law if at_wall else None,
            )
        straight = domain.ndim == 1 or (domain.flat_walls and self.wall is not None)
        straight &= domain is domain.bare
        which = f"{spelling(self.wall or 'nearest')} " * (domain.ndim > 1)
        words, law = f"distance from the {which}wall", Law(place=Place(walls=1), straight=straight)
        return View(form="profile", along="distance", words=words, symbol="d", law=law)

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        if self.labels:
            return self._from_labels(scene, self.labels)
        walls = scene.domain.walls
        if not (real := scene.domain.real_walls):
            raise BadKeyError(
                "kind", "needs a domain with walls" + " that are not periodic" * bool(walls)
            )
        name = None if self.wall is None else spelling(self.wall)
        if name is not None and name not in real:
            raise BadKeyError("wall", "must be one of " + ", ".join(f'"{wall}"' for wall in real))
        wall = None if name is None else walls.index(name)
        layers = _Layers(scene, wall, self._edges(scene, scene.domain.largest_depth(wall)))
        focus = Focus(first_edge(layers.edges))
        return Bins.along(
            "distance", layers.edges, layers.binner, layers.volumes, focus, wall=name or "nearest"
        )

    def _from_labels(self, scene: Scene, labels: tuple[Label, ...]) -> Bins:
        """Return the bins of the distance from these labels of a mask."""
        self.at_most_one_of("wall", "labels")
        if not isinstance(scene.domain, Mask):
            raise BadKeyError("labels", 'needs shape = "mask"')
        if scene.accessible is not scene.domain.bare:
            raise BadKeyError(
                "labels", "cannot go with obstacles, or with hard and soft walls mixed"
            )
        around = LabelBorder.of(scene.domain, labels)
        layers = _Layers(scene, WALL, self._edges(scene, around.largest_depth(WALL)), around)
        return Bins.along("distance", layers.edges, layers.binner, layers.volumes, wall="labels")

    def _edges(self, scene: Scene, deepest: float) -> np.ndarray:
        """Return the edges. Behind a soft wall the default ones go on, evenly spaced."""
        edges = self.make_edges(scene, 0, deepest, "log", from_walls=True)
        if scene.wall.of(self.wall).soft and not self.given("edges", "range"):
            edges = np.append(
                np.linspace(-scene.overshoot, 0, _BINS_OUTSIDE, endpoint=False), edges
            )
        return edges
