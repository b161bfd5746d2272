"""What a shape gets for nothing, against the shapes that have formulas of their own."""

from typing import NamedTuple

import numpy as np
import pytest

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.ball import BallShape
from rfbm_hpc.jit import Point
from shape_examples import EXAMPLES, build, geometry, points_around
from support import assert_within_errors, deck, simulate


class LeastShape(NamedTuple):
    ball: BallShape

    def distance(self, x: Point, wall: int) -> float:
        return self.ball.distance(x, wall)

    def normal(self, x: Point, wall: int) -> Point:
        return self.ball.normal(x, wall)

    def crossing(self, x: Point, direction: Point, after: float) -> float:
        return self.ball.crossing(x, direction, after)


class Least(Domain):
    def geometry(self):
        return LeastShape(BallShape(5.0))

    @property
    def bounds(self):
        return np.array([[-5.0, 5.0]] * 2)


@pytest.mark.slow
def test_five_members_make_a_shape(monkeypatch):
    monkeypatch.setitem(SHAPES, "least", Least)
    result = simulate(deck(4000, 64, 1, {"shape": "least"}, start={"uniform": True}))
    found = result["wall_distance"]
    assert_within_errors(found.density, 1 / (25 * np.pi), found.density_error)
    assert Least(shape="least").volume == pytest.approx(25 * np.pi, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "wall", "edges"),
    [
        ({"shape": "disk", "radius": 1e9}, None, [0, 0.1, 1, 1e3, 1e7, 5e8, 1e9]),
        (EXAMPLES["sphere"], None, [-1, 0, 1e-6, 0.1, 1, 4]),
        (EXAMPLES["ring"], None, [0, 1e-6, 0.1, 1, 2, 3]),
        (EXAMPLES["ring"], 1, [0, 1e-6, 0.1, 1, 3, 5, 6]),
    ],
)
def test_layers_from_distances_alone(table, wall, edges):
    domain, edges = build(table), np.array(edges, float)
    expected = domain.wall_volumes(wall, edges, edges[0] < 0)
    found = Domain.wall_volumes(domain, wall, edges, edges[0] < 0)
    np.testing.assert_allclose(found, expected, rtol=1e-3 if domain.ndim == 2 else 5e-3)


@pytest.mark.parametrize("name", ["disk", "ring", "cuboid"])
def test_the_nearest_point_from_distance_and_normal(name):
    shape = geometry(domain := build(EXAMPLES[name]))
    for y in map(tuple, points_around(domain, 100).tolist()):
        assert shape.contains(found := Shape.nearest(shape, y))
        assert found == pytest.approx(shape.nearest(y), abs=1e-9)
