"""The adaptive walk as a run: cut anywhere, extended, merged, on several ranks, and killed."""

import re
import signal

import h5py
import numpy as np
import pytest

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run, running, wait_for
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.noise.splitting import variance_bound
from support import assert_same_bits, cli, deck, save, simulate

MEASURE = {
    "moments": {},
    "wall_distance": {},
    "snapshots": {"kind": "wall_distance", "times": [0, 1000, 77_777], "average": "50%"},
}


def adaptive(length, steps, tolerance, particles=5, rule="stuck", **tables):
    domain, wall = {"shape": "interval", "length": length}, {"rule": rule}
    tables = {"measure": MEASURE, **tables}
    return deck(
        particles, steps, 1.6, domain, wall=wall, adaptive={"tolerance": tolerance}, **tables
    )


DECKS = {
    "exact": adaptive(1e4, 300_001, 0, rule="elastic", force={"drift": 0.01}),
    "absorbed": adaptive(1e5, 2**21, 0, rule="absorbing"),
    "coarse": adaptive(1e9, 2**38 + 12_345, 0.1),
}


@pytest.mark.parametrize(
    "name", ["exact", *(pytest.param(n, marks=pytest.mark.slow) for n in ("absorbed", "coarse"))]
)
def test_a_run_can_be_cut_anywhere_and_then_doubled(tmp_path, name):
    tables, path = DECKS[name], tmp_path / "run.h5"
    for windows in (1, 30, 101):
        path.unlink(missing_ok=True)
        interrupted(tables, path, windows, window=1)
        assert run(tables, path).state == "complete"
        assert_as_if_at_once(path, tables)
    more = {"run__steps": 2 * tables["run"]["steps"], "run__particles": 7}
    run(tables, path, **more)
    assert_as_if_at_once(path, tables, **more)
    with h5py.File(path) as file:
        assert file.attrs["noise_variance_bound"] == variance_bound(1.6)


@pytest.mark.slow
def test_merged_counts_add_up_and_fit(tmp_path):
    tables = adaptive(1e14, 2**62, 0.5, particles=3, measure={"wall_distance": {}})
    parts = [
        run(tables, tmp_path / f"{seed}.h5", run__seed=seed)["wall_distance"] for seed in (1, 2)
    ]
    cli("merge", "1.h5", "2.h5", "--output", "both.h5", cwd=tmp_path)
    both = rfbm_hpc.open_result(tmp_path / "both.h5")["wall_distance"]
    for key in ("batch_digits", "batch_sample_digits"):
        exact = [part[key].values.astype(object) @ [1, 2**40] for part in (both, *parts)]
        assert np.array_equal(exact[0], exact[1] + exact[2])
    assert both.samples > 2**63
    assert both.probability.sum() == pytest.approx(1, abs=1e-12)
    (fit,) = rfbm_hpc.fit(tmp_path / "both.h5")
    assert abs(fit.exponent + 0.75) < 4.5 * fit.error


@pytest.mark.slow
def test_ranks_and_sweeps_change_no_bit(tmp_path):
    cases = [{"name": name, **tables} for name, tables in DECKS.items()]
    cli(save({"case": cases}, tmp_path / "all.toml"), cwd=tmp_path, ranks=3)
    for name, tables in DECKS.items():
        alone = simulate(tables, tmp_path / "alone.h5").path
        for group in ("measure", "restart"):
            assert_same_bits(tmp_path / "all" / f"{name}.h5", alone, group)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0, 1e-12])
def test_a_stop_is_answered_in_a_walk_that_would_take_years(tmp_path, tolerance):
    tables = adaptive(
        1e14, 2**62, tolerance, start={"position": 5e13}, run={"checkpoint_every": "0.1s"}
    )
    with running(tmp_path, save(tables, tmp_path / "run.toml")) as process:
        wait_for((tmp_path / "run.h5").exists, process)
        process.send_signal(signal.SIGTERM)
        assert process.wait(timeout=60) == 75


def test_progress_counts_cost_and_not_steps():
    """Above tolerance 0 the steps before the window are nearly free."""
    method = Deck(adaptive(1e9, 2**48, 0.01)).case(0).method
    assert method.effort(2**47) < 0.05
    assert method.effort(3 * 2**46) == pytest.approx(0.5, abs=0.05)
    assert method.effort(2**48) == 1


@pytest.mark.slow
def test_check_says_when_it_would_be_much_faster(tmp_path):
    cases = [{"name": f"L={size}", "domain": {"length": size}} for size in (20, 20_000)]
    tables = deck(1000, 2**36, 0.8, measure={"wall_distance": {}}, case=cases)
    small, large = cli("check", save(tables, tmp_path / "run.toml"), cwd=tmp_path).stdout.split(
        "case 1"
    )
    assert "faster" not in small
    assert re.search(r"faster +about [\d,]+ times, with an empty \[adaptive\] table", large)
