"""Runs whose steps or particles the program chooses: by crossover times, or to a target error."""

import json
import signal

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import rfbm_hpc
from restarts import paced, running, wait_for
from rfbm_hpc import InputError
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.store.merge import merge
from support import assert_same_bits, assert_within_errors, cli, save

ABSORBING = {"rule": "absorbing"}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bare(alpha=1.6, length=1000, **tables):
    return {"noise": {"alpha": alpha}, "domain": {"shape": "interval", "length": length}, **tables}


def aiming(target, seed=1, **run):
    """The mean square of 64 steps between distant walls, which is 64^α."""
    measure = {"moments": {"times": 64, "target_error": target}}
    return bare(1.2, 1e4, run={"steps": 64, "seed": seed, **run}, measure=measure)


def test_crossover_times_follow_each_case_of_a_sweep():
    sweep = {"domain.length": [120, 1200], "noise.alpha": [1, 1.6]}
    found = Deck(bare(run={"steps": "40 crossovers", "particles": 8}, sweep=sweep))
    expected = [
        40 * (length / 12**0.5) ** (2 / alpha) for length in (120, 1200) for alpha in (1, 1.6)
    ]
    assert [found.case(n).run.steps for n in range(4)] == [round(n) for n in expected]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"domain": {"shape": "free"}}, "run.steps: is needed.*spreads for ever"),
        ({"domain": {"shape": "half_line"}, "wall": ABSORBING}, "mean time to leave.*infinite"),
        ({"force": {"formula": "-x"}}, "nothing is predicted"),
        ({"domain": {"shape": "free"}, "run": {"steps": "3 crossovers"}}, "no crossover time"),
        ({"run": {"steps": "many"}}, '"40 crossovers"'),
        ({"run": {"steps": "many"}, "wall": {"rul": 1}}, r"(?s)run\.steps.*wall\.rul"),
        ({"measure": {"grid": {"bins": 9, "target_error": 0.01}}}, "none is fitted here"),
        ({"measure": {"grid": {"target_error": "0%"}}}, "positive number"),
        ({"measure": {"trajectories": {"target_error": "1%"}}}, "paths have no error"),
        ({"measure": {"trajectories": {}}}, "run.particles: is needed"),
        ({"run": {"batches": 4}}, "16 batches"),
    ],
)
def test_what_cannot_be_chosen_is_asked_for(tables, words):
    with pytest.raises(InputError, match=words):
        Deck(bare(**tables)).case(0)


def test_a_run_beyond_the_budget_is_refused_with_what_to_write():
    with pytest.raises(InputError, match="core-hours") as refusal:
        Deck(bare(1.8, 1e11)).case(0)
    steps, particles = (
        str(refusal.value).split(f"{key} = ")[1].split()[0] for key in ("steps", "particles")
    )
    run = {"steps": steps.strip('"'), "particles": int(particles)}
    case = Deck(bare(1.8, 1e11, run=run, adaptive={})).case(0)
    assert case.run.steps / 2 > case.system.stationary_step


def test_the_adaptive_walk_is_chosen_only_where_it_is_allowed_and_much_faster():
    def chosen(*arguments, **tables):
        return Deck(bare(*arguments, **tables)).case(0).adaptive

    assert chosen(0.8, 2000).tolerance == 0
    assert chosen(1.6, 1000) is None
    assert chosen(0.8, 2000, run={"steps": "2^20"}) is None
    assert chosen(0.8, 2000, wall={"rule": "soft", "amplitude": 0.2, "decay": 0.2}) is None


@pytest.mark.parametrize(
    ("tables", "aim"),
    [
        ({}, {"wall_distance": 0.02}),
        ({"wall": ABSORBING}, {"exits": "2%"}),
        ({"domain": {"shape": "sector", "radius": 1000, "opening_angle": 60}}, {"radial": 0.02}),
        (
            {"domain": {"shape": "free"}, "force": {"potential": {"stiffness": 0.01, "power": 2}}},
            {"radial": "2%"},
        ),
        ({"run": {"particles": 10}}, {}),
    ],
)
def test_the_default_target(tables, aim):
    assert Deck(bare(**tables)).case(0).targets == aim


def test_two_tables_give_the_exponent_of_the_wall(capsys):
    result = rfbm_hpc.run(bare(1.6, 3000))
    (fit,) = rfbm_hpc.fit(result, "wall_distance")
    assert fit.error <= 0.02
    assert_within_errors(fit.exponent, 2 / 1.6 - 2, fit.combined_error, errors=3)
    assert "should take" in capsys.readouterr().err
    with h5py.File(result.path) as file:
        assert "crossover times" in json.loads(file["history"][()])[0]["chose"][0]
    before = result.path.read_bytes()
    assert rfbm_hpc.run(bare(1.6, 3000), quiet=True).path.read_bytes() == before
    finer = {"measure.wall_distance.target_error": fit.error / 1.5}
    tighter = rfbm_hpc.run(bare(1.6, 3000), overrides=finer, quiet=True)
    assert set(tighter) == {"moments", "grid", "wall_distance"}
    assert rfbm_hpc.fit(tighter, "wall_distance")[0].error <= fit.error / 1.5


def test_a_domain_too_small_for_an_exponent_aims_at_its_density(capsys):
    assert rfbm_hpc.run(bare(1.6, 5)).state == "complete"
    assert "for a target of 2%" in capsys.readouterr().err


@pytest.mark.slow
def test_two_tables_and_absorbing_walls_give_the_mean_exit_time():
    """Discrete steps see each wall 0.5826σ further out."""
    result = rfbm_hpc.run(bare(1, 100, wall=ABSORBING), quiet=True)
    exits = result["exits"]
    assert exits.survivors == 0
    assert exits.mean_time_error < 0.02 * exits.mean_time
    assert_within_errors(exits.mean_time, 50.5826**2, exits.mean_time_error)
    assert result["grid"].counts.sum() > 100 * result.settings["run"]["particles"]


@pytest.mark.parametrize(
    ("tables", "starts_again"),
    [
        ({}, False),
        ({"measure": {"exits": {}, "grid": {"window": ["25%", "100%"]}}}, True),
        ({"measure": {"exits": {}}, "noise": {"alpha": 1, "method": "circulant"}}, True),
    ],
)
def test_a_run_that_proves_too_short_is_doubled(monkeypatch, capsys, tables, starts_again):
    monkeypatch.setattr("rfbm_hpc.deck.sizing._enough_steps", lambda *_: 2**12)
    tables = bare(1, 100, wall=ABSORBING, run={"particles": 50}, **tables)
    result = rfbm_hpc.run(tables)
    said, steps = capsys.readouterr().err, result.settings["run"]["steps"]
    assert "doubling the steps" in said
    assert ("start again" in said) == starts_again
    assert result["exits"].survivors == 0
    assert steps / 2 < result["exits"].exit_step.max()
    if starts_again:
        monkeypatch.setattr("rfbm_hpc.deck.sizing._enough_steps", lambda *_: steps)
        assert_same_bits(result.path, rfbm_hpc.run(tables, output="at_once.h5", quiet=True).path)


def test_the_cap_stops_a_run_and_a_higher_one_continues_it(capsys):
    capped = rfbm_hpc.run(aiming("2%", particles=1000))
    assert (capped.state, capped.settings["run"]["particles"]) == ("complete", 1000)
    assert "the target is not met" in capsys.readouterr().err
    moments = rfbm_hpc.run(aiming("2%", particles=10**6))["moments"]
    assert moments.displacement_square_error <= 0.02 * moments.displacement_square
    assert "not met" not in capsys.readouterr().err


def test_the_budget_is_the_cap_without_particles(monkeypatch, capsys):
    monkeypatch.setattr("rfbm_hpc.engine.stages.BUDGET", 64 * 640)
    assert rfbm_hpc.run(aiming("0.1%")).settings["run"]["particles"] == 640
    assert "one core-hour" in capsys.readouterr().err.split("not met")[1]


def test_a_stage_is_no_complete_result_and_continues_to_the_same_bits(monkeypatch, tmp_path):
    at_once = rfbm_hpc.run(aiming("3%"), output="a.h5", quiet=True)
    judge = Checkpointer.judge_stage

    def judge_after_a_signal(checkpointer):
        signal.raise_signal(signal.SIGUSR1)
        return judge(checkpointer)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpointer, "judge_stage", judge_after_a_signal)
        assert rfbm_hpc.run(aiming("3%"), output="b.h5", quiet=True).state == "partial"
    assert_same_bits(at_once.path, rfbm_hpc.run(aiming("3%"), output="b.h5", quiet=True).path)
    other = rfbm_hpc.run(aiming("4%", seed=2), output="c.h5", quiet=True)
    assert merge([at_once.path, other.path], tmp_path / "all.h5", False, print) > 3000


@pytest.mark.slow
def test_a_systematic_error_above_the_target_is_named_with_its_cure(capsys):
    rfbm_hpc.run(bare(1.6, 1000, measure={"wall_distance": {"target_error": 0.004}}))
    assert "exceeds the target" in (said := capsys.readouterr().err)
    assert "larger domain" in said


@pytest.mark.slow
def test_stopping_biases_neither_the_estimate_nor_its_error():
    """x² of a Gaussian has the relative variance 2, so 5% needs 800 particles."""
    deviations, used = [], []
    for seed in range(100):
        result = rfbm_hpc.run(aiming("5%", seed), output=f"{seed}.h5", quiet=True)
        found = result["moments"]
        deviations.append(
            ((found.displacement_square - 64**1.2) / found.displacement_square_error).item()
        )
        used.append(result.settings["run"]["particles"])
    assert_within_errors(np.mean(deviations), 0, 0.1, errors=3)
    assert_within_errors(np.std(deviations), (31 / 29) ** 0.5, 0.1 / 2**0.5, errors=3)
    assert 800 < np.mean(used) < 1600
    assert np.quantile(used, 0.8) < 1600


@pytest.mark.slow
def test_the_stages_are_the_same_on_any_ranks_and_after_a_kill(tmp_path):
    run = {"steps": 2**17, "checkpoint_every": "0.2s"}
    tables = bare(1.2, 1e6, run=run, measure={"moments": {"times": "100%", "target_error": "5%"}})
    deck, result = save(tables, tmp_path / "deck.toml"), tmp_path / "deck.h5"

    def is_past_the_first_stage():
        return result.exists() and rfbm_hpc.open_result(result).settings["run"]["particles"] > 64

    def status():
        return CliRunner().invoke(program, ["status", str(deck)], catch_exceptions=False).stdout

    at_once = rfbm_hpc.run(deck, output="one.h5", quiet=True)
    assert at_once.settings["run"]["particles"] > 512  # so there are three stages or more
    with running(tmp_path, deck, script=paced(0.01)) as process:
        wait_for(is_past_the_first_stage, process)
    assert status().startswith("partial")
    cli(deck, cwd=tmp_path, ranks=3)
    assert status().startswith("complete")
    assert_same_bits(at_once.path, result)
