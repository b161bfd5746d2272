"""The wall shift: its geometry, and what it does to the bias of a tolerance."""

import math
import runpy

import numpy as np
import pytest

from shape_examples import EXAMPLES, WALLED, build, geometry, points_around
from support import ROOT, assert_within_errors, deck, simulate

STUCK = {"rule": "stuck", "test": "endpoint"}
SMOOTH = [name for name in WALLED if hasattr(build(EXAMPLES[name]).geometry(), "convex_within")]
BENCHMARK = runpy.run_path(ROOT / "benchmarks/tolerance.py")


@pytest.mark.parametrize("name", [name for name in SMOOTH if name not in ("box_8", "cone_180")])
def test_a_point_moves_to_the_nearest_place_that_is_deep_enough(name):
    """Against a search among random points. Blocks in a hollow domain are inside before they move."""
    domain, depth = build(EXAMPLES[name]), 0.3
    shape = geometry(domain)
    points = list(map(tuple, points_around(domain, 1500).tolist()))
    deep = np.array([x for x in points if shape.contains(x) and shape.depth(x) >= depth])
    behind_the_tip = tuple(0.01 - 0.1 * domain.bounds.mean(axis=1).clip(-1, 1))
    for y in [behind_the_tip, *points[:150]]:
        if shape.convex_within(y) < math.inf:
            y = shape.nearest(y)
        x = shape.inset(y, depth)
        if shape.depth(y) >= depth:
            assert x == y
        else:
            assert shape.depth(x) == pytest.approx(depth, rel=1e-3)
            assert math.dist(x, y) <= np.linalg.norm(deep - y, axis=1).min()


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("depth", [1e-17, 1e9])
def test_any_shift_leaves_a_point_inside(name, depth):
    domain = build(EXAMPLES[name])
    shape = geometry(domain)
    for y in map(tuple, points_around(domain, 30).tolist()):
        assert shape.contains(shape.inset(shape.nearest(y), depth))


def bias(tables, adaptives, low, high):
    """How far κ is from that of the exact walk on the same noise, and the error of that."""
    exact, *others = (
        BENCHMARK["slopes"](simulate({**tables, "adaptive": adaptive}), low, high)
        for adaptive in (BENCHMARK["EXACT"], *adaptives)
    )
    moved = np.array(others) - exact
    return moved.mean(axis=1), moved.std(axis=1) * math.sqrt(len(exact) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "domain", "steps"),
    [
        (0.7, {"shape": "interval", "length": 4000}, 2**35),
        (0.9, {"shape": "disk", "radius": 4000}, 2**30),
    ],
)
def test_it_removes_the_bias_of_a_tolerance(alpha, domain, steps):
    measure = {"near": {"kind": "wall_distance", "window": ["25%", "100%"]}}
    tables = deck(32, steps, alpha, domain, wall=STUCK, measure=measure)
    adaptives = {"tolerance": 0.15}, {"tolerance": 0.15, "wall_shift": False}
    (shifted, plain), (error, plain_error) = bias(tables, adaptives, 8, 150)
    assert abs(shifted) < 4.5 * error < -plain
    assert plain < -4.5 * plain_error


@pytest.mark.slow
def test_fine_bins_of_the_angle_beside_bins_of_the_radius_still_reach_the_walls():
    """At α = 1 the density is even. The radii alone would allow a wall shift of several degrees."""
    domain = {"shape": "sector", "radius": 1e6, "opening_angle": 90}
    measure = {"radial": {}, "angular": {"bins": 360}}
    tables = deck(32, 2**44, 1, domain, wall=STUCK, measure=measure, adaptive={"tolerance": 0.2})
    found = simulate(tables)["angular"]
    density, error = (part.values[[0, 1, -2, -1]] for part in (found.density, found.density_error))
    assert_within_errors(density, 1 / build(domain).volume, error)
    assert (error < 0.2 * density).all()


@pytest.mark.slow
def test_a_block_may_be_refused_at_every_level_beside_a_tip():
    """Here the tip is sampled at every step, and rule 3 offers blocks that would skip samples."""
    domain = {"shape": "sector", "radius": 300, "opening_angle": 90}
    tables = deck(8, 2**26, 0.6, domain, wall=STUCK, measure={"radial": {}})
    found = simulate({**tables, "adaptive": {"tolerance": 0.5, "wall_shift": False}})["radial"]
    assert found.probability.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "tolerance"), [(4, 0.2), (90, 0.5)])
def test_a_narrow_tip_or_the_largest_tolerance_keeps_the_tip_filled(angle, tolerance):
    """At α = 1 a quarter of the time within r of the tip is spent within r/2 of it."""
    domain = {"shape": "sector", "radius": 2e3 * math.sqrt(90 / angle), "opening_angle": angle}
    edges = domain["radius"] * np.array([0, 1e-3, 0.1, 0.2, 0.5, 1])
    measure = {"radial": {"edges": edges.tolist()}}
    steps = 2 ** round(math.log2(16 * domain["radius"] ** 2))
    tables = deck(32, steps, 1, domain, wall=STUCK, measure=measure)
    found = simulate({**tables, "adaptive": {"tolerance": tolerance}})["radial"]
    assert_within_errors(found.density[2:], 1 / build(domain).volume, found.density_error[2:])
