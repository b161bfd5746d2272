"""Partly absorbing walls, against a plain twin and the formulas of normal diffusion."""

import itertools
import math

import numpy as np
import pytest

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError, fgn
from rfbm_hpc.analysis.fitting import ranges, theory
from rfbm_hpc.analysis.fitting.normal_exits import NormalExits
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.pilot import examine_time_step
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.model.walls import Rule
from rfbm_hpc.noise.philox import ABSORPTION, philox, stream_number
from rfbm_hpc.store.merge import merge
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

CIRCULANT = {"method": "circulant"}
PATHS_AND_EXITS = {"trajectories": {"particles": 40, "every": 1}, "exits": {}}


def interval(length):
    return {"shape": "interval", "length": length}


def partly(probability, otherwise=None):
    keys = {"rule": "absorbing", "probability": probability}
    return {**keys, "otherwise": otherwise} if otherwise else keys


def uniform(seed, particle, step, draw):
    counter = step % 2**32, step >> 32, particle, stream_number(ABSORPTION, 0, draw)
    words = philox(tuple(map(np.uint64, counter)), np.uint64(seed))
    return ((int(words[0]) % 2**32 << 32 | int(words[1]) % 2**32) >> 11) / 2**53


def plain_walk(noise, particle, half, walls):
    """Return the path on an interval, and the end that absorbed it or −1."""
    path = [0.0]
    for step, kick in enumerate(noise):
        y, draws = path[-1] + kick, itertools.count()
        while abs(y) > half:
            end, wall = math.copysign(half, y), walls[int(y > 0)]
            if uniform(5, particle, step, next(draws)) < wall["probability"]:
                return path, int(y > 0)
            y = {"inelastic": path[-1], "elastic": 2 * end - y, "stuck": end}[wall["otherwise"]]
        path.append(y)
    return path, -1


@pytest.mark.parametrize(
    "rules", [("inelastic", "stuck"), ("elastic", "elastic"), ("stuck", "elastic")]
)
def test_the_walk_is_that_of_a_plain_twin(rules):
    walls = partly(0.02, rules[0]), partly(0.05, rules[1])
    wall = {"left": walls[0], "right": walls[1]}
    tables = deck(40, 150, 1.3, interval(2), run={"seed": 5}, noise=CIRCULANT, wall=wall)
    result = simulate({**tables, "measure": PATHS_AND_EXITS}, window=7)
    paths, exits = result["trajectories"].position.values[..., 0], result["exits"]
    for particle, noise in enumerate(fgn(150, alpha=1.3, particles=40, seed=5)):
        path, end = plain_walk(noise, particle, 1, walls)
        assert paths[particle, : len(path)] == pytest.approx(path, abs=1e-12)
        assert exits.exit_wall[particle] == end
        assert exits.exit_step[particle] == (len(path) if end >= 0 else -1)
    assert set(exits.exit_wall.values) == {-1, 0, 1}


def test_the_probabilities_1_and_0_have_the_bits_of_the_plain_rules(tmp_path):
    for wall, plain in ((partly(1), "absorbing"), (partly(0, "stuck"), "stuck")):
        ours, theirs = (
            simulate(deck(20, 200, 1.3, interval(9), noise=CIRCULANT, wall=table), tmp_path / name)
            for name, table in (("ours.h5", wall), ("theirs.h5", {"rule": plain}))
        )
        assert_same_bits(ours.path, theirs.path)


def test_the_theory_has_the_known_limits():
    def mean_steps(wall):
        return NormalExits(100, 30, Rule(**wall), Rule(**wall)).mean_steps

    assert mean_steps({"rule": "absorbing"}) == pytest.approx(30.5826 * 70.5826, rel=1e-5)
    for otherwise, p in itertools.product(("inelastic", "elastic"), (1e-7, 1e-12)):
        limit = 100 * math.sqrt(2 * math.pi) / (2 * p)
        assert mean_steps(partly(p, otherwise)) == pytest.approx(limit, rel=1e-5)
    exits = NormalExits(20, 4, Rule(**partly(0.1)), Rule(**partly(0.3, "stuck")))
    steps = np.append(0, np.geomspace(1e-2, 1e5, 2000))
    left = exits.yet_to_leave(steps)
    assert left[:, 1] == pytest.approx(exits.shares)
    assert np.trapezoid(left.sum(axis=0), steps) == pytest.approx(exits.mean_steps, rel=1e-4)


@pytest.mark.parametrize(
    ("left", "right", "start"),
    [
        (partly(0.02), partly(0.02), 0),
        (partly(0.5, "elastic"), partly(0.1, "stuck"), -5),
        (partly(0.3, "stuck"), {"rule": "stuck"}, 2),
    ],
)
def test_normal_diffusion_leaves_as_in_theory(left, right, start, tmp_path):
    wall, measure = {"left": left, "right": right}, {"exits": {}}
    tables = deck(6000, 2**13, 1, interval(10), wall=wall, start={"position": start})
    result = simulate({**tables, "measure": measure}, tmp_path / "run.h5")
    exits, case, (fit,) = result["exits"], Deck(tables).case(0), rfbm_hpc.fit(result)
    assert_within_errors(exits.mean_time, fit.mean_time_theory, exits.mean_time_error)
    steps = np.array([0, 0.5, 1, 2]) * fit.mean_time_theory // 1
    for wall, expected in enumerate(theory.normal_survival(case, steps)):
        later = (exits.exit_wall.values == wall) & (exits.exit_step.values > steps[:, None])
        error = np.sqrt((expected * (1 - expected)).clip(1e-12) / 6000)
        assert_within_errors(later.mean(axis=1), expected, error)


@pytest.mark.slow
def test_the_other_ways_of_stepping_draw_the_same():
    tables = deck(40, 2000, 1.3, interval(30), wall=partly(0.05), measure={"exits": {}})
    tables["noise"]["method"] = "tree"
    fixed = simulate(tables)["exits"].exit_step.values
    assert len(set(fixed)) > 20
    faint = {"strength": 1e-30, "width": 1, "group": 4}
    for other in ({"adaptive": {}}, {"interaction": faint}):
        assert np.array_equal(simulate({**tables, **other}, window=50)["exits"].exit_step, fixed)


@pytest.mark.slow
def test_a_particle_with_a_mass_is_absorbed_at_a_share_of_its_bounces():
    """In equilibrium it hits each end of an interval at the rate √(T/2πm)/L."""
    dynamics, start = {"kind": "langevin"}, {"uniform": True}
    tables = deck(2000, 2**13, 1, interval(2), noise={"dt": 0.2}, dynamics=dynamics, start=start)
    exits = simulate({**tables, "wall": partly(0.02), "measure": {"exits": {}}})["exits"]
    assert_within_errors(exits.mean_time, math.sqrt(2 * math.pi) / 0.02, exits.mean_time_error)


@pytest.mark.slow
def test_a_patch_absorbs_in_proportion_to_its_area_and_probability():
    """A share σ·A/(V·√(2π)) of the steps of an even density ends beyond a flat area A."""
    patches = [
        {"name": "small", "center": [4, 0], "radius": 1, **partly(0.04)},
        {"name": "large", "center": [-4, 0], "radius": 2, **partly(0.01, "elastic")},
    ]
    box, wall = {"shape": "box", "lengths": [8, 6]}, {"patch": patches}
    tables = deck(2000, 2**14, 1, box, wall=wall, measure={"exits": {}})
    exits = simulate(tables)["exits"]
    expected = math.sqrt(2 * math.pi) * 48 / (2 * 0.04 + 4 * 0.01)
    assert_within_errors(exits.mean_time_so_far, expected, exits.mean_time_so_far_error)
    assert_within_errors(exits.share[-2:], [2 / 3, 1 / 3], exits.share_error[-2:])
    assert Deck(tables).case(0).system.waiting_steps == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "too_coarse"), [(0.02, False), (0.9, True)])
def test_only_a_pore_that_often_absorbs_needs_steps_that_resolve_it(probability, too_coarse):
    pore = {"name": "pore", "center": [4, 0], "radius": 0.5, **partly(probability)}
    tables = deck(alpha=1, domain={"shape": "box", "lengths": [8, 6]}, wall={"patch": pore})
    assert examine_time_step(Deck(tables).case(0).system, 2048).too_coarse == too_coarse


def test_a_fit_keeps_to_one_side_of_the_absorption_length():
    for p, kappa in ((1e-7, 2 / 1.5 - 2), (0.1, 2 / 1.5 - 1)):
        case = Deck(deck(64, 2**30, 1.5, interval(1e5), wall=partly(p))).case(0)
        law = case.measures["wall_distance"].view(case.domain).law
        low, high, _ = ranges.distance_range(case, law, 2**30)
        assert theory.density_exponent(case, Place(walls=1), low, high) == pytest.approx(kappa)
    assert theory.density_exponent(case, Place(walls=1), 3, 100) is None


@pytest.mark.slow
def test_a_run_restarts_extends_and_merges(tmp_path):
    tables = deck(12, 3000, 1.3, interval(9), wall=partly(0.002))
    tables["measure"] = {"exits": {}, "grid": {"window": [0, 2000]}}
    interrupted(tables, path := tmp_path / "run.h5")
    run(tables, path)
    assert_as_if_at_once(path, tables)
    run(tables, path, run__steps=6000, run__particles=20)
    assert_as_if_at_once(path, tables, run__steps=6000, run__particles=20)
    longer = {**tables, "run": {"particles": 20, "steps": 6000, "seed": 2}}
    cli(save(longer, tmp_path / "ranks.toml"), cwd=tmp_path, ranks=2)
    assert_as_if_at_once(tmp_path / "ranks.h5", longer)
    merge([path, tmp_path / "ranks.h5"], tmp_path / "both.h5", False, print)
    assert len(set(rfbm_hpc.open_result(tmp_path / "both.h5")["exits"].exit_step.values)) > 30
    with pytest.raises(InputError, match=r"wall\.probability"):
        run(tables, path, wall__probability=0.5)


def test_a_run_that_chooses_its_steps_allows_for_the_wait():
    case = Deck(deck(64, "auto", 1, interval(20), wall=partly(1e-5))).case(0)
    assert case.system.leaving_steps == pytest.approx(20 * math.sqrt(2 * math.pi) / 2e-5, rel=1e-3)
    assert case.run.steps > 10 * case.system.leaving_steps
    assert not case.adaptive


def test_the_wait_under_a_drift_that_hardly_holds_the_walk_is_longer_than_any_run():
    """The layer at the wall is 10^199 deep, and the square of its inverse underflows."""
    noise = {"tempering": {"form": "exponential", "time": 100}}
    tables = {"wall": partly(0.1), "force": {"drift": -0.1}, "measure": {"exits": {}}}
    system = Deck(deck(8, 256, 1.99, {"shape": "half_line"}, noise=noise, **tables)).case(0).system
    assert system.waiting_steps > 2**62
    assert system.leaving_steps > 2**62


def test_defaults_and_inheritance():
    wall = {**partly(0.1), "x_low": {"rule": "elastic"}, "y_low": {"probability": 0.3}}
    tables = deck(domain={"shape": "box", "lengths": [9, 9]}, wall=wall)
    walls = Deck(tables).case(0).wall.by_wall
    assert [one.probability for one in walls] == [None, 0.1, 0.3, 0.1]
    assert [one.otherwise for one in walls] == [None, *["inelastic"] * 3]
    moving = deck(wall=partly(0.1), dynamics={"kind": "langevin"})
    assert Deck(moving).case(0).wall.otherwise == "elastic"
    assert Deck(deck(wall=partly(0.1)), ["wall.rule=stuck"]).case(0).wall.rules == ("stuck",)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"wall": {"probability": 0.5}}, "wall.probability = 0.5: applies only"),
        ({"wall": partly(1.5)}, "wall.probability = 1.5: must be from 1e-12 to 1"),
        ({"wall": partly(0.5, "soft")}, "wall.otherwise .* must be one of"),
        ({"wall": {"rule": "absorbing", "otherwise": "stuck"}}, "needs a probability"),
        (
            {"wall": {"patch": {"name": "a", "center": 50, "radius": 1, **partly(-1)}}},
            "in patch 1, probability must be",
        ),
        ({"wall": partly(0.5, "stuck"), "dynamics": {"kind": "langevin"}}, "velocity"),
    ],
)
def test_what_cannot_work_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(**tables)).case(0)
