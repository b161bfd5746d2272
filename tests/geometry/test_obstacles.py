"""Obstacles against searching all of them, exact volumes, and the flat density of normal diffusion."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rfbm_hpc
from rfbm_hpc import InputError, fgn
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.shapes.obstacles import covering, index_balls, nearest_ball
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

BOX = {"shape": "box", "lengths": [40, 30]}
RANDOM = {**BOX, "obstacles": {"count": 30, "radius": 2.5, "seed": 3}}
CUBE = {"shape": "box", "lengths": [20] * 3, "obstacles": {"count": 60, "radius": 2.5}}


def built(table):
    return Deck(deck(domain=table, measure={"moments": {}})).case(0).domain


def gaps(domain, points):
    _, centres, radii = domain.balls
    return (np.linalg.norm(points[..., np.newaxis, :] - centres, axis=-1) - radii).min(axis=-1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.floats(0.01, 10), st.floats(0.1, 3), st.integers(0, 99))
def test_the_search_finds_what_trying_every_ball_does(count, size, spread, seed):
    random = np.random.default_rng(seed)
    centres, radii = random.normal(0, 5, (count, 2)) * [1, spread], size * random.random(count)
    balls = index_balls(built(BOX), centres, radii)
    for point in [*random.normal(0, 15, (10, 2)), *(centres[:10] + random.normal(0, size, 2))]:
        expected = (np.linalg.norm(point - centres, axis=1) - radii).min()
        assert nearest_ball(balls, tuple(point))[1] == pytest.approx(expected)
        assert bool(covering(balls, tuple(point))) == (expected < 0)


@pytest.mark.slow
@pytest.mark.parametrize("table", [RANDOM, CUBE])
def test_the_nearest_point_is_free_and_no_free_point_is_nearer(table):
    domain, random = built(table), np.random.default_rng(1)
    shape, points = (
        with_defaults(domain.geometry()),
        domain.uniform_points(random.random((1500, 4))),
    )
    trials = (points + random.normal(0, 1, points.shape))[gaps(domain, points) > 0]
    trials = trials[
        (gaps(domain, trials) < 0) | ~(np.abs(trials) < domain.bounds[:, 1]).all(axis=1)
    ]
    assert len(trials) > 100
    for y in trials:
        found = np.array(shape.nearest(tuple(y)))
        assert shape.contains(tuple(found))
        around = random.normal(size=(500, len(y)))
        around = y + 0.999 * math.dist(y, found) * around / np.linalg.norm(around, axis=1)[:, None]
        assert not ((gaps(domain, around) > 0) & (abs(around) < domain.bounds[:, 1]).all(1)).any()


@pytest.mark.slow
@pytest.mark.parametrize("test", ["endpoint", "path"])
def test_steps_among_obstacles_follow_their_definition(test):
    wall = {"test": test, "x_high": {"rule": "absorbing"}}
    measure = {"trajectories": {"particles": 8}, "exits": {}}
    result = simulate(
        deck(8, 1500, 1.2, RANDOM, noise={"method": "circulant"}, wall=wall, measure=measure)
    )
    domain, paths = built(RANDOM), result["trajectories"].position.values
    noise = np.stack([fgn(1500, alpha=1.2, particles=8, axis=axis) for axis in (0, 1)], axis=-1)
    x, noise, ends = (
        part[~np.isnan(paths[:, 1:, 0])] for part in (paths[:, :-1], noise, paths[:, 1:])
    )
    _, centres, radii = domain.balls
    along = np.einsum("nbk,nk->nb", centres - x[:, None], noise) / (noise**2).sum(axis=1)[:, None]
    closest = (
        x[:, None]
        + (along.clip(0, 1) if test == "path" else 1 + 0 * along)[..., None] * noise[:, None]
    )
    hit = (np.linalg.norm(closest - centres, axis=2) < radii).any(axis=1)
    refused = hit | (np.abs(x + noise) > [20, 15]).any(axis=1)
    assert hit.sum() > 100
    assert ends == pytest.approx(np.where(refused[:, None], x, x + noise))
    assert (gaps(domain, paths[:, 0]) >= 0).all()
    assert set(result["exits"].exit_wall.values) - {-1} == {1}


@pytest.mark.slow
def test_volumes_around_two_disks_that_overlap_and_one_that_a_wall_halves():
    obstacles = {"centers": [[-2, 0], [2, 0], [20, 5]], "radius": [4, 4, 3]}
    measure = {
        "grid": {"bins": 7},
        "radial": {"edges": [0, 2, 10]},
        "near": {"kind": "wall_distance", "wall": "obstacles", "edges": [0, 0.01, 1]},
        "side": {"kind": "wall_distance", "wall": "x_high", "edges": [0, 3, 5]},
        "any": {"kind": "wall_distance", "edges": [0, 1, 15]},
    }
    result = simulate(deck(2, 4, 1, {**BOX, "obstacles": obstacles}, measure=measure))

    def pair(r):
        return 2 * math.pi * r * r - 2 * r * r * math.acos(2 / r) + 4 * math.sqrt(r * r - 4)

    def covered(d):
        return pair(4 + d) + math.pi * (3 + d) ** 2 / 2

    assert result["grid"].volume.sum() == pytest.approx(1200 - covered(0), rel=1e-5)
    assert result["radial"].volume.values == pytest.approx([0, 100 * math.pi - pair(4)], rel=1e-4)
    near = np.diff([covered(d) for d in (0, 0.01, 1)])
    assert result["near"].volume.values == pytest.approx(near, rel=2e-3)
    assert result["side"].volume.values == pytest.approx([90 - 4.5 * math.pi, 60], rel=1e-4)
    assert result["any"].volume.sum() == pytest.approx(1200 - covered(0), rel=5e-3)


@pytest.mark.slow
def test_an_obstacle_that_is_listed_twice_has_its_layers_once():
    domain = built({**BOX, "obstacles": {"centers": [[1, 1], [9, 9], [1, 1]], "radius": 2}})
    assert domain.wall_volumes(4, np.array([0, 1.0]), False) == pytest.approx([10 * math.pi])


@pytest.mark.slow
@pytest.mark.parametrize("length", [10**3, 10**6])
def test_the_free_volume_of_a_thin_slanting_channel(length):
    """Each obstacle is a pair of disks, the second with its centre on the rim of the first."""
    corners = [[0, 0], [length, length], [length, length + 2], [0, 2]]
    centres = [[x + shift, x + 1] for x in range(2, 900, 2) for shift in (0, 0.3)]
    obstacles = {"centers": centres, "radius": 0.3}
    domain = built({"shape": "polygon", "vertices": corners, "obstacles": obstacles})
    pair = 0.3**2 * (4 * math.pi / 3 + math.sqrt(3) / 2)
    assert 2 * length - domain.volume == pytest.approx(pair * len(centres) / 2, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("axes", "tolerance"), [(2, 1e-3), (3, 3e-3)])
def test_layers_along_a_face_among_many_obstacles_that_are_apart(axes, tolerance):
    chance, count = np.random.default_rng(1), 100 if axes == 2 else 12
    cells = np.indices([count] * axes).reshape(axes, -1).T
    centres = 10 * cells + 5 - 5 * count + chance.uniform(-1, 1, cells.shape)
    centres[:, 0] -= 4  # so that the face cuts some
    obstacles = {"centers": centres.tolist(), "radius": 3}
    table = {"shape": "box", "lengths": [10 * count] * axes, "obstacles": obstacles}
    measure = {"wall_distance": {"wall": "x_low"}}
    case = Deck(deck(1, 2, 1, table, start={"uniform": True}, measure=measure)).case(0)
    bins = case.plans["wall_distance"].bins
    (edges,) = bins.edges.values()
    u = (edges[:, None] - 5 * count - centres[:, 0]).clip(-3, 3)
    below = (
        u * np.sqrt(9 - u * u) + 9 * np.arcsin(u / 3) if axes == 2 else np.pi * u * (9 - u * u / 3)
    )
    exact = np.diff(edges * (10 * count) ** (axes - 1) - below.sum(axis=1))
    assert bins.volumes() == pytest.approx(exact, rel=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("table", [RANDOM, CUBE])
def test_normal_diffusion_fills_the_free_space_evenly(table):
    measure = {
        "grid": {"bins": 3},
        "radial": {"range": [2, 14], "bins": 4},
        "near": {"kind": "wall_distance", "wall": "obstacles", "edges": [0, 0.1, 0.5, 1, 2]},
    }
    result = simulate(deck(20000, 200, 1, table, measure=measure))
    for name in measure:
        found = result[name]
        assert_within_errors(
            found.density, 1 / result["grid"].volume.sum().item(), found.density_error
        )


@pytest.mark.slow
def test_the_adaptive_walk_meets_the_obstacles_that_its_twin_does():
    domain = {"shape": "box", "lengths": [2000] * 2, "obstacles": {"count": 20, "radius": 40}}
    wall = {"rule": "stuck", "obstacles": {"rule": "absorbing"}}
    tables = deck(40, 2**14, 1.2, domain, wall=wall, measure={"exits": {}})
    ours = simulate({**tables, "adaptive": {}})["exits"]
    twin = simulate({**tables, "noise": {"alpha": 1.2, "method": "tree"}})["exits"]
    assert 0 < twin.share[4] < 1
    assert ours.exit_step.values.tolist() == twin.exit_step.values.tolist()
    np.testing.assert_allclose(ours.exit_position, twin.exit_position, atol=1e-8)


@pytest.mark.slow
def test_obstacles_reach_every_rank_and_the_figure(tmp_path):
    tables = deck(40, 200, 1.2, RANDOM, measure={"grid": {"bins": 8}})
    cli("run", save(tables, tmp_path / "ranks.toml"), cwd=tmp_path, ranks=2)
    result = simulate(tables, tmp_path / "alone.h5")
    assert_same_bits(tmp_path / "ranks.h5", tmp_path / "alone.h5")
    ax = rfbm_hpc.plot(result)["grid"].axes[0]
    (outline,) = (lines for lines in ax.collections if lines.get_gid() == "outline")
    points, domain = np.vstack(outline.get_segments()), built(RANDOM)
    assert domain.depths(points) == pytest.approx(0, abs=1e-3)
    assert (np.abs(gaps(domain, points)) < 1e-3).mean() > 0.9


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shape": "interval", "length": 9, "obstacles": RANDOM["obstacles"]}, "two or three"),
        ({**BOX, "obstacles": {"count": 10**5 + 1, "radius": 1}}, "count.*100,000"),
        ({**BOX, "obstacles": {"radius": 1}}, "obstacles.centers: is missing"),
        ({**BOX, "obstacles": {"centers": [[1, 2, 3]], "radius": 1}}, "must each have 2 numbers"),
        ({**BOX, "obstacles": {"centers": [[1, 2]], "radius": [1, 2]}}, "one for each"),
        ({**BOX, "obstacles": {"centers": [[1, 2]] * 30, "radius": 1}}, "overlap more than"),
        ({**BOX, "obstacles": {"centers": [[1, 2]], "radius": 5}}, "position.*is in an obstacle"),
    ],
)
def test_a_mistake_is_named(table, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(domain=table, start={"position": [0, 0]})).case(0)


def test_obstacles_that_cover_the_shape_are_named():
    table = {"shape": "disk", "radius": 5, "obstacles": {"centers": [[0, 0]], "radius": 9}}
    case = Deck(deck(domain=table, start={"uniform": True})).case(0)
    with pytest.raises(InputError, match=r"domain\.obstacles: they leave no room"):
        case.start.points(case.domain, 1, 0, 1)
