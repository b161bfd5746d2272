"""Thin barriers, sharp tips, and shapes that must equal others."""

import numpy as np
import pytest
import shapely

from rfbm_hpc.deck.advice import warnings
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError
from shape_examples import EXAMPLES, build
from support import assert_within_errors, deck, simulate

SLIT = EXAMPLES["sector_360"]
# A square with a wall 0.001 thick, from the middle of its left side to its centre.
WALL = [[-6, 5e-4], [0, 5e-4], [0, -5e-4], [-6, -5e-4]]
WALLED = {"shape": "polygon", "vertices": [[-6, -6], [6, -6], [6, 6], [-6, 6], *WALL]}


def paths(domain, position, steps=2000, alpha=1.4, **wall):
    tables = {"start": {"position": position}, "measure": {"trajectories": {"particles": 16}}}
    source = deck(16, steps, alpha, domain, **tables, **({"wall": wall} if wall else {}))
    return simulate(source)["trajectories"].position.values


def jumps(found):
    """How many steps cross the negative x axis."""
    (x0, y0), (x1, y1) = found[:, :-1].T, found[:, 1:].T
    across = (y0 * y1 < 0) | ((y0 == 0) & (y1 < 0)) | ((y0 < 0) & (y1 == 0))
    return ((x0 * y1 - x1 * y0)[across] / (y1 - y0)[across] < 0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("domain", [SLIT, WALLED], ids=["slit", "polygon"])
@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck", "absorbing"])
def test_only_the_path_test_stops_steps_at_a_thin_barrier(domain, rule):
    assert jumps(paths(domain, [-3, 1], rule=rule, test="endpoint")) > 0
    found = paths(domain, [-3, 1], rule=rule)
    assert jumps(found) == 0
    assert rule == "absorbing" or (found[..., 1] < 0).mean() > 0.2  # they go round it


@pytest.mark.slow
def test_the_path_test_refuses_just_the_steps_that_shapely_sees_leave():
    table = EXAMPLES["polygon"]
    found = paths(table, [0, 0], 500, test="path")
    trials = found[:, :-1] + np.diff(paths({"shape": "free", "dimensions": 2}, [0, 0], 500), axis=1)
    polygon = shapely.Polygon(table["vertices"], table["holes"])
    allowed = shapely.covers(
        polygon, shapely.linestrings(np.stack([found[:, :-1], trials], axis=2))
    )
    assert (~allowed & shapely.covers(polygon, shapely.points(trials))).sum() > 50
    expected = np.where(allowed[..., np.newaxis], trials, found[:, :-1])
    np.testing.assert_allclose(found[:, 1:], expected, atol=1e-9)


@pytest.mark.slow
def test_without_the_path_test_a_full_sector_is_a_disk():
    disk = paths({"shape": "disk", "radius": 6}, [0, 0])
    np.testing.assert_array_equal(paths(SLIT, [0, 0], test="endpoint"), disk)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["endpoint", "path"])
def test_a_full_cone_is_a_sphere_because_no_step_hits_a_line(test):
    sphere = paths({"shape": "sphere", "radius": 6}, [0, 0, 0], test=test)
    np.testing.assert_array_equal(paths(EXAMPLES["cone_180"], [0, 0, 0], test=test), sphere)


@pytest.mark.slow
def test_no_step_passes_through_the_gap_of_a_nearly_full_cone():
    table, shares = {"shape": "cone", "radius": 6, "half_angle": 170}, np.linspace(0, 1, 50)

    def always_inside(found):
        along = found[:, :-1] + np.multiply.outer(shares, np.diff(found, axis=1))
        return build(table).inside(along.reshape(-1, 3)).all()

    assert always_inside(paths(table, [0, 0, 0], 1000, test="path"))
    assert not always_inside(paths(table, [0, 0, 0], 1000, test="endpoint"))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck"])
@pytest.mark.parametrize("test", ["endpoint", "path"])
def test_particles_leave_the_tip_of_a_sector_of_one_degree(rule, test):
    found = paths(
        {"shape": "sector", "radius": 100, "opening_angle": 1}, [0, 0], rule=rule, test=test
    )
    x, y = found.T
    assert (np.abs(np.degrees(np.arctan2(y, x + 0.0))) <= 0.5 + 1e-12).all()
    assert np.hypot(x, y).max() <= 100 + 1e-12
    assert (x.max(axis=0) > 0).mean() > 0.5


@pytest.mark.slow
def test_soft_walls_in_a_sector_of_15_degrees_push_from_the_nearest_point():
    table, soft = EXAMPLES["sector_15"], {"rule": "soft", "amplitude": 0.2, "decay": 0.2}
    found = paths(table, [0.5, 0], **soft)
    pushes = np.diff(found - paths({"shape": "free", "dimensions": 2}, [0.5, 0]), axis=1)
    x, pushes, half = found[:, :-1].reshape(-1, 2), pushes.reshape(-1, 2), np.radians(7.5)
    end = 1000 * np.array([np.cos(half), np.sin(half)])
    side = shapely.LineString([end, (0, 0), end * [1, -1]])
    away = x - shapely.get_coordinates(shapely.shortest_line(side, shapely.points(x)))[::2]
    distance = np.hypot(*away.T) * np.where(np.abs(np.arctan2(x[:, 1], x[:, 0])) < half, 1, -1)
    r = np.hypot(*x.T)
    expected = (np.exp(-distance / 5) / distance * away.T - np.exp((r - 20) / 5) / r * x.T).T / 5
    assert (x[:, 0] < -np.abs(x[:, 1])).any()  # behind the tip
    off_axis = x[:, 1] != 0
    np.testing.assert_allclose(pushes[off_axis], expected[off_axis], atol=1e-7)


@pytest.mark.slow
def test_a_steep_soft_wall_that_throws_particles_across_a_narrow_sector_is_reported():
    with pytest.raises(InputError, match=r"wall.decay = 1"):
        paths(EXAMPLES["sector_15"], [0.5, 0], rule="soft", amplitude=0.5, decay=1)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck", "absorbing"])
def test_a_polygon_of_four_vertices_is_the_box(rule):
    polygon = {"shape": "polygon", "vertices": [[-6, -3.5], [-6, 3.5], [6, 3.5], [6, -3.5]]}
    box = paths(EXAMPLES["rectangle"], [1, 2], rule=rule)
    np.testing.assert_allclose(paths(polygon, [1, 2], rule=rule), box, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_the_density_of_a_square_is_the_product_of_two_intervals():
    # Inelastic walls couple the axes, since they refuse a whole step; elastic ones do not.
    def grid(domain, seed):
        tables = {"wall": {"rule": "elastic"}, "measure": {"grid": {"bins": 6}}}
        run = {"seed": seed, "batches": 256}
        return simulate(deck(4096, 1024, 1.6, domain, run=run, **tables))["grid"]

    square = grid({"shape": "box", "lengths": [40, 40]}, 1)
    x, y = (grid({"shape": "interval", "length": 40}, seed) for seed in (2, 3))
    product = np.outer(x.density, y.density)
    spread = np.hypot(np.outer(x.density_error, y.density), np.outer(x.density, y.density_error))
    error = np.hypot(square.density_error.values, spread)
    assert_within_errors(square.density.values, product, error)
    assert (np.abs(product - 1 / 40**2) > 10 * error).any()


@pytest.mark.parametrize(
    ("domain", "words"),
    [
        (SLIT, "jump the sector's gap, up to 6 from"),
        ({"shape": "sector", "radius": 1e5, "opening_angle": 359}, "up to 172 from the tip"),
        ({"shape": "cone", "radius": 100, "half_angle": 178}, "jump the cone's gap"),
        (EXAMPLES["cone_180"], "is a line"),
        ({"shape": "ring", "radius": 100, "inner_radius": 1}, "jump the ring's hole"),
        (WALLED, "0.001 thick"),
    ],
)
def test_a_barrier_that_steps_jump_is_reported(domain, words):
    end_points = deck(steps=2**24, domain=domain, wall={"test": "endpoint"})
    (message,) = warnings(Deck(end_points).case(0))
    assert words in message
    by_default = warnings(Deck(deck(steps=2**24, domain=domain)).case(0))
    assert by_default == [message] * (words == "is a line")  # the path test holds all the others


@pytest.mark.parametrize(
    "domain",
    [
        {"shape": "sector", "radius": 100, "opening_angle": 1},
        {"shape": "sector", "radius": 100, "opening_angle": 300},
        {"shape": "cone", "radius": 100, "half_angle": 135},
        {"shape": "ring", "radius": 100, "inner_radius": 30},
        {"shape": "star", "radius": 100, "inner_radius": 20},
    ],
)
def test_wide_barriers_are_not_reported(domain):
    assert not warnings(Deck(deck(steps=2**24, domain=domain)).case(0))
