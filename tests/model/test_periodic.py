"""Periodic walls, against the free walk, plain twins and exact densities."""

import itertools
import math

import numpy as np
import pytest

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError, fgn
from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.periodic import Periods, repeated_outline, wrapped
from rfbm_hpc.geometry.shape import Lines
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import assert_within_errors, cli, deck, save, simulate

PERIODIC, CIRCULANT = {"rule": "periodic"}, {"method": "circulant"}
LOOP = {"shape": "interval", "length": 10}
BOX = {"shape": "box", "lengths": [12, 7]}
SIDES = np.array([12.0, 7.0])
CHANNEL = {"x_low": PERIODIC, "x_high": PERIODIC}
# One obstacle lies across a corner of the cell, and one is given in another cell.
CENTRES, RADII = np.array([[5.5, 3.0], [10.5, -3.0], [2.0, 0.5]]), np.array([2.0, 1.5, 1.0])
CROWDED = {**BOX, "obstacles": {"centers": CENTRES.tolist(), "radius": RADII.tolist()}}


def in_cell(x, sides=SIDES):
    return (x + sides / 2) % sides - sides / 2


def from_obstacles(points):
    """The signed distance from the nearest image of each obstacle, and the vector from its centre."""
    away = in_cell(points[..., np.newaxis, :] - CENTRES)
    return np.linalg.norm(away, axis=-1) - RADII, away


def closed_form(result, name, row=0):
    with Stored(result.path) as stored:
        return theory.closed_form(measurements(stored)[name], row, result[name].x.values)


def test_wrapping_keeps_the_cell_and_puts_its_faces_together():
    periods = Periods((0.3, 0.0), (1 / 0.3, 0.0))
    for x in (-0.15, 0.01, np.nextafter(0.15, 0)):
        assert wrapped(periods, (x, 7.0)) == (x, 7.0)
    assert {wrapped(Periods((98.0,), (1 / 98,)), (49.0 + 98 * n,)) for n in range(-999, 999)} == {
        (-49.0,)
    }


@pytest.mark.parametrize("length", [10, 3000])
def test_the_path_is_the_free_walks_and_the_density_is_wrapped(length):
    measure = {"moments": {}, "trajectories": {"particles": 8}}
    grid = {"grid": {"window": [0, 20_000], "bins": 10}}
    tables = deck(8, 20_000, 1.7, {"shape": "free"}, noise=CIRCULANT, measure=measure)
    free, domain = simulate(tables), {**LOOP, "length": length}
    result = simulate({**tables, "domain": domain, "wall": PERIODIC, "measure": measure | grid})
    assert all(result[name].equals(free[name]) for name in measure)
    x = free["trajectories"].position.values[:, 1:, 0]
    assert np.ptp(x) > 2 * length
    counts = np.histogram(in_cell(x, length), np.linspace(-length / 2, length / 2, 11))[0]
    assert np.array_equal(result["grid"].counts, counts)
    assert result["grid"].outside == 0


def test_the_density_is_a_wrapped_gaussian_and_the_mean_square_is_fitted(tmp_path):
    measure = {"moments": {}, "grid": {"times": [3, 6, 200], "bins": 50}}
    tables = deck(40_000, 200, 1.4, LOOP, wall=PERIODIC, start={"position": 4}, measure=measure)
    result = simulate(tables, tmp_path / "run.h5")
    grid, k = result["grid"], 2 * math.pi / 10 * np.arange(1, 30)[:, None]
    for row, step in enumerate([3, 6, 200]):
        modes = np.exp(-(k**2) * step**1.4 / 2) * np.cos(k * (grid.x.values - 4))
        exact = (1 + 2 * modes.sum(axis=0)) / 10
        assert closed_form(result, "grid", row).density == pytest.approx(exact, rel=1e-6)
        assert_within_errors(grid.density[row], exact, np.sqrt(exact / (40_000 * 0.2)))
    (fit,) = rfbm_hpc.fit(result)
    assert (fit.theory, fit.plateau, fit.warnings) == (1.4, None, ())
    assert_within_errors(fit.exponent, 1.4, fit.error)


@pytest.mark.slow
def test_a_force_repeats_with_the_cell_and_drives_a_current(tmp_path):
    """The drift is that of Stratonovich's formula, and the potential is felt at the wrapped point."""
    force = {"drift": 1, "potential": {"stiffness": 2, "power": 2}}
    tables = deck(500, 2**14, 1, {**LOOP, "length": 3}, noise={"K": 1, "dt": 0.002}, force=force)
    measure = {"moments": {"times": ["50%", "100%"]}, "grid": {"bins": 30}}
    result = simulate({**tables, "wall": PERIODIC, "measure": measure}, tmp_path / "run.h5")
    x, y = np.ogrid[-1.4975:1.5:0.005, 0.0025:3:0.005]
    weights = np.exp(in_cell(x + y, 3) ** 2 - x**2 - y).sum(axis=1) * 0.005
    total, grid = weights.sum() * 0.005, result["grid"]
    assert_within_errors(grid.density, weights.reshape(30, -1).mean(1) / total, grid.density_error)
    line = closed_form(result, "grid")
    assert line.density == pytest.approx(np.interp(grid.x, x[:, 0], weights / total), rel=1e-3)
    mean, error = (result["moments"][key].values[:, 0] for key in ("mean", "mean_error"))
    speed = 3 * (1 - math.exp(-3)) / total
    assert_within_errors(mean[1] - mean[0], speed * 2**13 * 0.002, error[0])


@pytest.mark.slow
def test_a_channel_has_its_patch_in_every_cell():
    pore = {"name": "pore", "center": [6, 3.5], "radius": 1, "rule": "absorbing"}
    wall = {**CHANNEL, "rule": "stuck", "patch": [pore]}
    measure = {"trajectories": {"particles": 30}, "exits": {}}
    result = simulate(deck(30, 300, 1.5, BOX, noise=CIRCULANT, wall=wall, measure=measure))
    noise = np.stack([fgn(300, alpha=1.5, particles=30, axis=axis) for axis in (0, 1)], axis=-1)
    paths, exits = result["trajectories"].position.values, result["exits"]
    for particle in range(30):
        x, left_at = np.zeros(2), -1
        for step, kick in enumerate(noise[particle], 1):
            beyond, x = (x + kick)[1] > 3.5, (x + kick).clip([-np.inf, -3.5], [np.inf, 3.5])
            if beyond and abs(in_cell(x[0] - 6, 12)) <= 1:
                left_at = step
                break
            assert paths[particle, step].tolist() == x.tolist()
        assert exits.exit_step[particle] == left_at
    assert np.nanmax(np.abs(exits.exit_position[:, 0])) > 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "test"), [("inelastic", "path"), ("elastic", "endpoint"), ("stuck", "endpoint")]
)
def test_steps_among_obstacles_are_those_of_a_plain_twin(rule, test):
    wall = {**PERIODIC, "test": test, "obstacles": {"rule": rule}}
    tables = deck(10, 1500, 1.6, CROWDED, noise=CIRCULANT, wall=wall, force={"drift": [0.5, 0]})
    result = simulate({**tables, "measure": {"trajectories": {"particles": 10}}}, window=100)
    paths = result["trajectories"].position.values
    noise = np.stack([fgn(1500, alpha=1.6, particles=10, axis=axis) for axis in (0, 1)], axis=-1)
    x, step = paths[:, :-1], noise + np.array([0.5, 0])
    depth, away = from_obstacles(x + step)
    push = (away * (depth.clip(max=0) / (depth + RADII))[..., None]).sum(axis=2)
    expected = x + step - push * (2 if rule == "elastic" else 1)
    if rule == "inelastic":
        hit = np.zeros(x.shape[:2], bool)
        for shift in itertools.product((-1, 0, 1), repeat=2):
            to_centre = -from_obstacles(x)[1] + shift * SIDES
            along = (to_centre * step[:, :, None]).sum(-1) / (step**2).sum(-1)[..., None]
            nearest = along.clip(0, 1)[..., None] * step[:, :, None]
            hit |= (np.linalg.norm(to_centre - nearest, axis=-1) < RADII).any(axis=-1)
        expected = np.where(hit[..., None], x, x + step)
    once = from_obstacles(expected)[0].min(axis=-1) > -1e-9  # Few are mirrored into a second one.
    assert once.mean() > 0.99
    assert np.abs(paths[:, 1:] - expected)[once].max() < 1e-9
    assert (push != 0).any(axis=-1).mean() > 0.05
    assert np.abs(paths).max() > 20 * 12


@pytest.mark.slow
def test_distances_and_volumes_are_those_of_the_repeated_obstacles():
    domain = Deck(deck(domain=CROWDED, wall=PERIODIC)).case(0).domain
    points = np.random.default_rng(1).uniform(-500, 500, (5000, 2))
    depths = from_obstacles(points)[0].min(axis=1)
    assert domain.depths(points) == pytest.approx(depths, abs=1e-9)
    assert depths.max() < domain.largest_depth(None) < 1.5 * depths.max()
    assert domain.volume == pytest.approx(84 - math.pi * (RADII**2).sum(), rel=1e-3)
    # This line is closed after seven periods in x, and meets the images of each obstacle.
    lines = Lines(np.array([[0.0, 0.3]]), np.array([[84.0, 7.0]]), np.zeros(1), np.ones(1))
    _, enters, leaves = domain.chords(lines)
    on_line = lines.starts + np.linspace(0, 1, 200_001)[:, None] * lines.directions
    free = (from_obstacles(on_line)[0].min(axis=1) >= 0).mean()
    assert (leaves - enters).sum() == pytest.approx(free, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wall", [PERIODIC, CHANNEL], ids=["all", "channel"])
def test_normal_diffusion_stays_even_in_every_kind_of_bin(wall):
    measure = {
        "grid": {"bins": 4},
        "radial": {"bins": 5},
        "angular": {"bins": 4},
        "cut": {"bins": 3, "spacing": "linear", "half_angle": 30},
        "wall_distance": {"edges": [0, 0.1, 0.5, 1, 2]},
    }
    tables = deck(256, 4000, 1, CROWDED, wall=wall, start={"uniform": True}, measure=measure)
    result, even = simulate(tables), 1 / Deck(tables).case(0).domain.volume
    for name in measure:
        found = result[name]
        large = found.volume.values > 0.3
        assert_within_errors(found.density.values[large], even, found.density_error.values[large])
        assert found.outside == 0 or name == "wall_distance"


@pytest.mark.slow
def test_the_adaptive_walk_takes_the_same_path_through_a_channel():
    measure = {"moments": {}, "grid": {"axes": "x", "bins": 8, "every": 64}}
    box, wall = {"shape": "box", "lengths": [50, 300]}, {**CHANNEL, "rule": "stuck"}
    tables = deck(4, 2**15, 1.4, box, noise={"method": "tree"}, wall=wall, measure=measure)
    fixed, adaptive = simulate(tables), simulate({**tables, "adaptive": {}})
    assert adaptive["moments"]["mean"].values == pytest.approx(fixed["moments"]["mean"].values)
    assert np.array_equal(adaptive["grid"].counts, fixed["grid"].counts)


@pytest.mark.slow
def test_a_run_restarts_extends_merges_and_exports(tmp_path):
    measure = {"moments": {}, "grid": {"bins": 4, "window": [0, 2000]}}
    tables = deck(6, 3000, 1.5, CROWDED, noise={"method": "stream"}, wall=PERIODIC, measure=measure)
    interrupted(tables, path := tmp_path / "run.h5")
    run(tables, path)
    assert_as_if_at_once(path, tables)
    run(tables, path, run__steps=6000)
    assert_as_if_at_once(path, tables, run__steps=6000)
    other = {**tables, "run": {"particles": 6, "steps": 6000, "seed": 2}}
    cli(save(other, tmp_path / "ranks.toml"), cwd=tmp_path, ranks=2)
    assert_as_if_at_once(tmp_path / "ranks.h5", other)
    merge([path, tmp_path / "ranks.h5"], tmp_path / "both.h5", False, print)
    assert rfbm_hpc.open_result(tmp_path / "both.h5")["grid"].counts.sum() == 12 * 2000
    cli("export", "both.h5", "--format", "csv", cwd=tmp_path)
    assert list(tmp_path.rglob("*grid*.csv"))


@pytest.mark.slow
def test_the_mean_square_in_a_channel_is_fitted_once_the_width_is_forgotten(tmp_path):
    """Mirrors leave the walk along the channel free, so its exponent is α."""
    wall = {**CHANNEL, "rule": "elastic"}
    tables = deck(500, 2**13, 1.4, BOX, wall=wall, measure={"moments": {}})
    (fit,) = rfbm_hpc.fit(simulate(tables, tmp_path / "run.h5"))
    assert (fit.range[0] > 7 ** (2 / 1.4), fit.warnings, fit.plateau) == (True, (), None)
    assert_within_errors(fit.exponent, 1.4, fit.error)


@pytest.mark.slow
def test_resets_hold_the_unwrapped_walk(tmp_path):
    measure = {"moments": {}, "grid": {"bins": 50}}
    tables = deck(2000, 2000, 1.4, LOOP, wall=PERIODIC, reset={"rate": 0.05}, measure=measure)
    result = simulate({**tables, "start": {"position": 4.05}}, tmp_path / "run.h5")
    (fit,), grid = rfbm_hpc.fit(result), result["grid"]
    assert_within_errors(fit.plateau, fit.plateau_theory, fit.plateau_error)
    away = np.abs(grid.x.values - 4.05) > 0.1  # Those that were just reset are on the start.
    expected = closed_form(result, "grid").density
    assert_within_errors(grid.density[away], expected[away], grid.density_error[away])


@pytest.mark.slow
def test_a_trail_that_repeats_is_restarted(tmp_path):
    interaction = {"strength": 0.3, "width": 0.5, "group": 4, "memory": 2}
    tables = deck(4, 3000, 1.2, BOX, noise={"dt": 0.1}, wall=PERIODIC, interaction=interaction)
    tables["measure"] = {"moments": {}}
    interrupted(tables, path := tmp_path / "run.h5")
    run(tables, path)
    assert_as_if_at_once(path, tables)


def test_the_outline_repeats_without_its_periodic_faces():
    domain = Deck(deck(domain=BOX, wall=CHANNEL)).case(0).domain
    lines = repeated_outline(domain.periods, domain.outline(), np.array([[-7, 7], [-9, 9]]))
    assert sum(np.abs(np.diff(line, axis=0)).sum(axis=0) for line in lines).tolist() == [72, 0]


def test_a_periodic_face_is_no_wall():
    loop = Deck(deck(domain=LOOP, wall=PERIODIC)).case(0)
    assert list(loop.measures) == ["moments", "grid"]
    assert loop.measures["grid"].view(loop.domain).law is None
    wall = {**PERIODIC, "y_low": {"rule": "absorbing"}, "y_high": {"rule": "absorbing"}}
    channel = Deck(deck(alpha=1, domain={**BOX, "lengths": [4, 60]}, wall=wall)).case(0)
    assert {"wall_distance_x_low", "cut"}.isdisjoint(channel.measures)
    assert "wall_distance_y_low" in channel.measures
    assert channel.system.leaving_steps == pytest.approx(30**2)
    assert channel.domain.wall_volumes(None, np.array([0, 1, 30]), False).tolist() == [8, 232]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"domain": {"shape": "disk", "radius": 5}}, 'wall.rule = "periodic": needs shape'),
        ({"domain": {"shape": "half_line"}}, "half_line cannot repeat"),
        ({"wall": {"left": PERIODIC}}, "wall.left.rule .* left periodic and right not"),
        ({"wall": {**PERIODIC, "left": {"rule": "stuck"}}}, "wall.left.rule .* right periodic"),
        ({"measure": {"wall_distance": {}}}, "walls that are not periodic"),
        (
            {"domain": BOX, "wall": CHANNEL, "measure": {"wall_distance": {"wall": "x_low"}}},
            'must be one of "y_low", "y_high"',
        ),
        ({"domain": CROWDED, "wall": {"obstacles": PERIODIC}}, "wall.obstacles.rule"),
        ({"domain": CROWDED, "start": {"position": [-5.5, -3]}}, "is in an obstacle"),
        ({"start": {"position": 6}}, "is outside the interval"),
        ({"interaction": {"strength": 1, "width": 2, "group": 2}}, "width = 2: must be at most 1"),
        ({"force": {"drift": 1e12}}, "run.steps .* too coarse"),
    ],
)
def test_what_cannot_work_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(**{"domain": LOOP, "wall": PERIODIC, **tables})).case(0)


def test_a_gaussian_start_is_not_cut_off_at_a_periodic_face():
    start = {"position": 4.9, "spread": 1}
    case = Deck(deck(domain=LOOP, wall=PERIODIC, start=start)).case(0)
    points = case.start.points(case.domain, 1, 0, 10_000)
    assert_within_errors(points.mean(), 4.9, 1 / 100)
