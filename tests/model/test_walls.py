"""A rule for each wall, patches and exits, against plain twins and known answers."""

import csv
import math

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc import InputError, fgn
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.migrations import was_chosen
from rfbm_hpc.store.stored import Stored
from support import assert_same_bits, assert_within_errors, cli, datasets, deck, save, simulate

SOFT = {"rule": "soft", "amplitude": 0.5, "decay": 0.5}
ABSORBING = {"rule": "absorbing"}
RULES = [{"rule": rule} for rule in ("inelastic", "elastic", "stuck", "absorbing")] + [SOFT]
RECTANGLE = {"shape": "box", "lengths": [12, 7]}
RING = {"shape": "ring", "radius": 6, "inner_radius": 2}
PORE = {"name": "=pore", "center": [6, 0], "radius": 2, "rule": "absorbing"}


def interval(length):
    return {"shape": "interval", "length": length}


def plain_step(x, y, half, left, right):
    """The end of a step on an interval, and the wall that absorbed it."""
    y += 0.5 * math.exp(-0.5 * (x + half)) * (left == "soft")
    y -= 0.5 * math.exp(-0.5 * (half - x)) * (right == "soft")
    while abs(y) > half and (rule := right if y > 0 else left) != "soft":
        wall = math.copysign(half, y)
        if rule != "elastic":
            return x if rule == "inelastic" else wall, int(y > 0) if rule == "absorbing" else None
        y = 2 * wall - y
    return y, None


@pytest.mark.parametrize("left", RULES, ids=lambda wall: wall["rule"])
@pytest.mark.parametrize("right", RULES, ids=lambda wall: wall["rule"])
def test_each_end_of_an_interval_follows_its_own_rule(left, right):
    absorbs = ABSORBING in (left, right)
    measure = {"trajectories": {"particles": 6}, **({"exits": {}} if absorbs else {})}
    wall = {"right": right, "left": left}
    result = simulate(
        deck(6, 400, 1.3, interval(3), noise={"method": "circulant"}, wall=wall, measure=measure),
        window=7,
    )
    paths, ended = result["trajectories"].position.values[..., 0], 0
    for particle, noise in enumerate(fgn(400, alpha=1.3, particles=6)):
        for n, x in enumerate(paths[particle, :-1]):
            y, met = plain_step(x, x + noise[n], 1.5, left["rule"], right["rule"])
            if met is not None:
                exits, ended = result["exits"].isel(particle=particle), ended + 1
                assert (exits.exit_step, exits.exit_wall) == (n + 1, met)
                assert exits.exit_position.item() == pytest.approx(y, abs=1e-12)
                assert np.isnan(paths[particle, n + 1 :]).all()
                break
            assert paths[particle, n + 1] == pytest.approx(y, abs=1e-12)
    assert ended == 6 * absorbs


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["stuck", "inelastic"])
def test_a_pore_in_a_ring_follows_its_definition(inner):
    wall = {"rule": "elastic", "test": "endpoint", "inner": {"rule": inner}, "patch": [PORE]}
    measure = {"trajectories": {"particles": 20}, "exits": {}}
    result = simulate(
        deck(20, 300, 1.2, RING, noise={"method": "circulant"}, wall=wall, measure=measure)
    )
    noise = np.stack([fgn(300, alpha=1.2, particles=20, axis=axis) for axis in (0, 1)], axis=-1)
    exits, steps = result["exits"], np.full(20, -1)
    for particle, path in enumerate(result["trajectories"].position.values):
        for n, x in enumerate(path[:-1]):
            y = x + noise[particle, n]
            met = y * np.clip(r := np.hypot(*y), 2, 6) / r
            if r > 6 and math.dist(met, PORE["center"]) <= 2:
                steps[particle] = n + 1
                assert exits.exit_position.values[particle] == pytest.approx(met)
                break
            y = 2 * met - y if r > 6 else x if r < 2 and inner == "inelastic" else met
            assert path[n + 1] == pytest.approx(y)
    assert exits.exit_step.values.tolist() == steps.tolist()
    assert exits.exit_wall.values.tolist() == np.where(steps > 0, 2, -1).tolist()
    assert exits.wall.values.tolist() == ["outer", "inner", "=pore"]
    assert exits.share.values == pytest.approx([0, 0, np.mean(steps > 0)])
    assert exits.mean_time_so_far == pytest.approx(steps[steps > 0].mean())
    assert exits.lower_bounds == (steps < 0).any()


def test_shares_and_mean_time_of_normal_diffusion():
    tables = deck(40000, 4096, 1, interval(20), wall=ABSORBING, start={"position": -5})
    exits = simulate({**tables, "measure": {"exits": {}}})["exits"]
    assert_within_errors(exits.share[1], 5.5826 / 21.1652, exits.share_error[1])
    assert_within_errors(exits.mean_time, 5.5826 * 15.5826, exits.mean_time_error)
    assert exits.mean_time_error == pytest.approx(exits.exit_step.std() / 200, rel=0.5)
    assert (exits.lower_bounds, exits.survivors) == (0, 0)
    widths = np.diff(exits.exit_time, prepend=0)
    assert exits.time_density.values @ widths == pytest.approx(exits.share.values)


def test_survival_from_u_is_the_stuck_walks_chance_to_be_within_u():
    half_line, steps = {"shape": "half_line"}, 64
    tables = deck(40000, steps, 1.5, half_line, wall=ABSORBING, start={"position": 10})
    exits = simulate({**tables, "measure": {"exits": {}}})["exits"]
    near = {"wall_distance": {"edges": [0, 10], "times": [steps]}}
    stuck = deck(
        40000, steps, 1.5, half_line, run={"seed": 2}, wall={"rule": "stuck"}, measure=near
    )
    within = simulate(stuck)["wall_distance"]
    error = math.hypot(exits.survivors_error, within.probability_error.item())
    assert_within_errors(exits.survivors, within.probability.item(), error)
    assert exits.lower_bounds


@pytest.mark.slow
@pytest.mark.parametrize("sampled", [{}, {"grid": {}}])
def test_the_adaptive_walk_has_the_exits_of_its_twin(sampled):
    wall = {"left": {"rule": "stuck"}, "right": ABSORBING}
    tables = deck(60, 2**14, 1.2, interval(600), wall=wall, measure={"exits": {}, **sampled})
    ours = simulate({**tables, "adaptive": {}})["exits"]
    twin = simulate({**tables, "noise": {"alpha": 1.2, "method": "tree"}})["exits"]
    assert 0 < twin.survivors < 0.8
    np.testing.assert_array_equal(ours.batch_sums, twin.batch_sums)


@pytest.mark.slow
def test_bins_are_cut_by_the_hard_walls_alone():
    edges = [-8, -6.5, -5.5, 5.5, 6.5, 8]
    measure = {
        "grid": {"edges": [edges, [-5, 0, 5]]},
        "radial": {"edges": [0, 3.5, 4]},
        "wall_distance": {"edges": [-1, 0, 1]},
    }
    result = simulate(deck(4, 16, 1, RECTANGLE, wall={"x_high": SOFT}, measure=measure))
    assert result["grid"].volume.values == pytest.approx(np.outer([0, 0.5, 11, 1, 1.5], [3.5] * 2))
    caps = 2 * (16 * math.acos(3.5 / 4) - 3.5 * math.sqrt(16 - 3.5**2))
    expected = [math.pi * 3.5**2, math.pi * (16 - 3.5**2) - caps]
    assert result["radial"].volume.values == pytest.approx(expected, rel=1e-4)
    assert result["wall_distance"].volume.values == pytest.approx([7, 84 - 50])


@pytest.mark.slow
def test_a_masks_holes_can_absorb_while_its_rim_is_soft(tmp_path):
    tissue = np.zeros((24, 24), np.uint8)
    tissue[4:20, 4:20], tissue[10:14, 10:14] = 255, 0
    np.save(tmp_path / "mask.npy", tissue)
    mask, measure = {"shape": "mask", "file": str(tmp_path / "mask.npy")}, {"exits": {}, "grid": {}}
    wall = {**SOFT, "test": "endpoint", "inner": ABSORBING}
    result = simulate(deck(200, 200, 1, mask, wall=wall, measure=measure))
    exits, grid = result["exits"], result["grid"]
    assert exits.share[0] == 0 < exits.share[1]
    ends = exits.exit_position.values[exits.exit_step > 0]
    assert np.abs(ends - 12).max(axis=1) == pytest.approx(2, abs=1e-9)
    assert grid.volume.values == pytest.approx(np.pad(np.zeros((4, 4)), 10, constant_values=1))
    assert grid.counts.values[:4].any()
    assert not grid.counts.values[10:14, 10:14].any()


ESCAPE = deck(
    70, 64, 1.2, interval(16), noise={"method": "stream"}, wall={"right": ABSORBING}
)  # fmt: skip


def merged_from(paths):
    merge(paths, target := paths[0].with_name("merged.h5"), False, print)
    return rfbm_hpc.open_result(target)


def run(tables, path, **changes):
    return rfbm_hpc.run({**tables, "run": {**tables["run"], **changes}}, output=path, quiet=True)


@pytest.mark.slow
def test_exits_have_the_same_bits_on_three_ranks_and_after_a_run_has_grown(tmp_path):
    cli("run", save(ESCAPE, tmp_path / "ranks.toml"), cwd=tmp_path, ranks=3)
    run(ESCAPE, tmp_path / "grown.h5", particles=20, steps=32)
    assert "exits" in run({**ESCAPE}, tmp_path / "grown.h5")
    assert_same_bits(tmp_path / "ranks.h5", tmp_path / "grown.h5", "measure/exits")


@pytest.mark.slow
def test_exits_merge_export_and_are_drawn(tmp_path):
    paths = [tmp_path / f"{seed}.h5" for seed in (1, 2)]
    parts = [run(ESCAPE, paths[i], seed=i, particles=50 + i)["exits"] for i in (0, 1)]
    merged = merged_from(paths)
    exits, steps = merged["exits"], np.concatenate([part.exit_step for part in parts])
    assert exits.exit_step.values.tolist() == steps.tolist()
    assert exits.mean_time_so_far == pytest.approx(steps[steps > 0].mean())
    assert exits.share.values == pytest.approx([0, np.mean(steps > 0)])
    rows = {}
    for path in export(Stored(merged.path), Request("csv", ["exits"]), tmp_path, print):
        rows |= next(csv.DictReader(path.read_text().splitlines()))
    assert (rows["wall"], int(rows["exit_step"])) == ("left", steps[0])
    assert "lower bounds" in rfbm_hpc.plot(merged, measure="exits")["exits"].get_suptitle()


@pytest.mark.slow
def test_a_run_begun_before_exits_were_a_default_goes_on_and_merges(tmp_path, monkeypatch):
    tables = {**ESCAPE, "wall": ABSORBING}
    measures = Deck(tables).case(0).settings["measure"]
    old = {**tables, "measure": {name: keys for name, keys in measures.items() if name != "exits"}}
    run(old, tmp_path / "old.h5", particles=30)
    # The files of that time do not say which keys their decks left to the program.
    monkeypatch.setattr(Stored, "was_chosen", lambda run, key: was_chosen(key, run.settings))
    assert "exits" not in run(tables, tmp_path / "old.h5")
    run(tables, tmp_path / "new.h5")
    new = datasets(tmp_path / "new.h5")
    for key, values in datasets(tmp_path / "old.h5").items():
        np.testing.assert_array_equal(values, new[key])
    run(tables, tmp_path / "other.h5", seed=2)
    parts = [tmp_path / "other.h5", tmp_path / "old.h5"]
    assert set(merged_from(parts)) == set(old["measure"])


@pytest.mark.parametrize(
    ("wall", "message"),
    [
        ({"top": ABSORBING}, "wall.top: is no wall of this interval; it has left, right"),
        ({"left": {"rule": "soft"}}, "wall.left.amplitude: is missing"),
        ({"left": {"rul": "soft"}}, "wall.left.rul.*did you mean rule"),
        ({"left": "absorbing"}, "wall.left.*is not a known key"),
        ({"patch": [{**PORE, "rule": "soft"}]}, "in patch 1, rule must be one of"),
        ({"patch": [{**PORE, "centre": 1}]}, "in patch 1, centre is not one of the keys"),
        ({"patch": [PORE]}, "needs a center with one number for each"),
        ({"patch": [{**PORE, "center": 0}]}, "touches no wall"),
        ({"patch": [{**PORE, "name": "Left"}]}, "needs a name of its own"),
        ({"patch": 3}, "must be up to 100 tables"),
        ({}, "measure.exits.kind: needs a wall or a patch"),
    ],
)
def test_a_mistake_is_named(wall, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(wall=wall, measure={"exits": {}})).case(0)
