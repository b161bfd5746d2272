"""Each shape's methods against one another. They run as plain Python here."""

import math

import numpy as np
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rfbm_hpc.geometry.shapes import SHAPES
from shape_examples import BOUNDED, EXAMPLES, WALLED, build, geometry, points_around


def scattered(name, count):
    domain = build(EXAMPLES[name])
    shape, points = geometry(domain), list(map(tuple, points_around(domain, count).tolist()))
    return domain, shape, points, [x for x in points if shape.contains(x)]


def test_every_shape_has_an_example():
    assert {table["shape"] for table in EXAMPLES.values()} == SHAPES.keys() - {"mask"}


@pytest.mark.parametrize("name", WALLED)
def test_inside_distance_and_nearest_point_agree(name):
    domain, shape, points, inside = scattered(name, 400)
    assert 10 < len(inside) < len(points)
    for x in points:
        depth, nearest = shape.depth(x), shape.nearest(x)
        assert depth == pytest.approx(min(shape.distance(x, w) for w in range(len(domain.walls))))
        assert shape.contains(x) == (depth >= 0)
        assert shape.contains(nearest)
        if depth >= 0:
            assert nearest == x
            assert shape.clearance(x) <= depth <= domain.largest_depth(None)
            assert math.hypot(*x) <= domain.farthest
        else:
            assert abs(shape.depth(nearest)) < 1e-12
            closest_sample = np.linalg.norm(np.subtract(inside, x), axis=1).min()
            assert -depth - 1e-12 <= math.dist(x, nearest) <= closest_sample


@pytest.mark.parametrize("name", WALLED)
def test_normals_are_the_gradients_of_the_distances(name):
    domain, shape, points, _ = scattered(name, 60)
    for x in points:
        for wall in range(len(domain.walls)):
            slopes = [
                (shape.distance(tuple(x + h), wall) - shape.distance(tuple(x - h), wall)) / 2e-6
                for h in 1e-6 * np.eye(domain.ndim)
            ]
            assert shape.normal(x, wall) == pytest.approx(slopes, abs=1e-6)
            assert math.hypot(*slopes) == pytest.approx(1)


@pytest.mark.parametrize("name", WALLED)
def test_a_segment_leaves_where_it_first_meets_a_wall(name):
    _, shape, points, inside = scattered(name, 200)
    for x, y in zip(inside[:30], points[::-1], strict=False):
        share, step = shape.leaves(x, y), np.subtract(y, x)
        before = np.linspace(0, min(share, 1) * (1 - 1e-9), 30)
        assert all(shape.contains(tuple((x + t * step).tolist())) for t in before)
        if share <= 1:
            assert abs(shape.depth(tuple((x + share * step).tolist()))) < 1e-9
        assert shape.contains(shape.exit_point(x, y))


@pytest.mark.parametrize("name", [name for name in BOUNDED if build(EXAMPLES[name]).ndim == 2])
def test_depth_and_area_are_those_of_the_outline(name):
    domain, shape, _, inside = scattered(name, 200)
    outer, *holes = domain.outline()
    assert shapely.Polygon(outer, holes).area == pytest.approx(domain.volume, rel=1e-4)
    distances = shapely.distance(shapely.MultiLineString(domain.outline()), shapely.points(inside))
    assert [shape.depth(x) for x in inside] == pytest.approx(distances, abs=1e-4)


@pytest.mark.parametrize("name", BOUNDED)
def test_the_outline_is_on_the_walls_and_fills_the_bounds(name):
    domain = build(EXAMPLES[name])
    shape, points = geometry(domain), np.vstack(domain.outline())
    assert max(abs(shape.depth(tuple(x))) for x in points[::7].tolist()) < 1e-12
    box = np.column_stack([points.min(axis=0), points.max(axis=0)])
    assert box == pytest.approx(domain.bounds, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("rectangle", [(6.0, 3.5), (-6.0, 0.0)]),
        ("ring", [(2.0, 0.0), (0.0, -6.0)]),
        ("sector_180", [(0.0, 0.0), (0.0, 3.0), (0.0, -6.0)]),
        ("sector_360", [(-3.0, 0.0)]),
        ("cone_90", [(1.0, 2.0, 0.0)]),
        ("cone_135", [(0.0, 0.0, 0.0), (1.0, 0.0, -1.0)]),
        ("star", [(0.0, 8.0), (0.0, -3.0)]),
        ("polygon", [(2.0, 1.0), (5.0, 1.0), (2.0, -4.5), (3.0, -2.0), (-2.0, 2.0), (0.0, 7.0)]),
    ],
)
def test_points_on_a_wall_are_inside(name, points):
    shape = geometry(build(EXAMPLES[name]))
    assert all(shape.contains(x) and abs(shape.depth(x)) < 1e-15 for x in points)


@given(
    half_angle=st.floats(1e-6, 180) | st.sampled_from([45, 90, 135, 180]),
    radius=st.floats(1e-10, 1e10),
    y=st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=3),
)
@example(half_angle=135, radius=1.0, y=[0.0, -1e-269, -1e-269])
@settings(max_examples=500)
def test_the_nearest_point_of_any_wedge_is_inside(half_angle, radius, y):
    angle = {"shape": "sector", "opening_angle": 2 * half_angle}
    angle = angle if len(y) == 2 else {"shape": "cone", "half_angle": half_angle}
    shape = build({"radius": radius, **angle}).geometry()
    nearest = shape.nearest(tuple(y))
    assert shape.contains(nearest)
    assert math.dist(nearest, y) <= math.hypot(*y) * (1 + 1e-12)  # the tip is a candidate


@given(seed=st.integers(0, 1000), vertices=st.integers(5, 300), offset=st.sampled_from([0, 1e6]))
@settings(max_examples=15)
def test_any_polygon_agrees_with_shapely(seed, vertices, offset):
    random = np.random.default_rng(seed)
    angle = (np.arange(vertices) + random.random(vertices)) * math.tau / vertices
    ring = offset + random.uniform(1, 5, (vertices, 1)) * np.c_[np.cos(angle), np.sin(angle)]
    domain = build({"shape": "polygon", "vertices": ring[:: (-1) ** seed].tolist()})
    shape, twin = geometry(domain), shapely.Polygon(ring)
    for x in map(tuple, (offset + random.uniform(-5, 5, (20, 2))).tolist()):
        inside, distance = twin.covers(shapely.Point(x)), twin.boundary.distance(shapely.Point(x))
        assert shape.contains(x) == inside
        assert shape.depth(x) == pytest.approx(distance if inside else -distance, abs=1e-8)
        assert shape.contains(shape.nearest(x))
        assert math.dist(x, shape.nearest(x)) == pytest.approx(0 if inside else distance, abs=1e-7)
