"""Paths and noise for users' own observables, and results in other processes."""

import copy
import itertools
import multiprocessing
import operator
import tracemalloc

import numpy as np
import pytest

import rfbm_hpc
from support import deck, simulate

STUCK = {"wall": {"rule": "stuck"}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        deck(11, 300, start={"spread": 9}),
        deck(11, 4, wall={"rule": "absorbing"}, start={"position": 49.9}),
        deck(3, 70_000, domain={"shape": "disk", "radius": 9000}, wall={"rule": "absorbing"}),
        deck(2, 9000, adaptive={}, **STUCK),
        deck(2, 9000, adaptive={"tolerance": 0.1}, **STUCK),
    ],
    ids=["short", "absorbed at once", "long", "adaptive", "with a tolerance"],
)
def test_paths_are_those_that_run_walks(tables):
    count = tables["run"]["particles"]
    every = 100 if tables.get("adaptive") == {} else 1  # the exact walk may skip what it likes
    kept = simulate({**tables, "measure": {"trajectories": {"particles": count, "every": every}}})
    whole, order = (
        np.full((count, tables["run"]["steps"] + 1, kept["trajectories"].axis.size), np.nan),
        [],
    )
    for particle, step, positions in list(rfbm_hpc.paths(tables)):
        assert step == np.isfinite(whole[particle, :, 0]).sum()
        whole[particle, step : step + len(positions)] = positions
        order.append(particle)
    assert order == sorted(order)
    np.testing.assert_array_equal(whole[:, ::every], kept["trajectories"].position)
    particle, step, positions = next(rfbm_hpc.paths(tables, first_particle=1))
    assert (particle, step) == (1, 0)
    assert (positions == whole[1, : len(positions)]).all()


@pytest.mark.slow
def test_the_longest_paths_take_little_memory():
    pieces = rfbm_hpc.paths(deck(10**9, 2**40))
    next(pieces)
    tracemalloc.start()
    steps = sum(len(positions) for _, _, positions in itertools.islice(pieces, 500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6 < steps


def test_wrong_arguments_are_refused_at_the_call():
    with pytest.raises(rfbm_hpc.InputError, match="2 cases"):
        rfbm_hpc.paths(deck(sweep={"noise.alpha": [1, 1.5]}))
    with pytest.raises(rfbm_hpc.InputError, match="first_particle = 64: must be from 0 to 63"):
        rfbm_hpc.paths(deck(), first_particle=64)
    for wrong in (
        {"axis": 8},
        {"axis": -1},
        {"first_particle": 2**32 - 1},
        {"first_particle": 0.5},
    ):
        with pytest.raises(rfbm_hpc.InputError, match=next(iter(wrong))):
            rfbm_hpc.fgn(4, alpha=1, **wrong)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["circulant", "stream", "tree"])
def test_fgn_gives_the_noise_of_any_axis_and_particle(method):
    tables = deck(40, 3000, domain={"shape": "free", "dimensions": 2}, noise={"method": method})
    walks = np.array([positions for _, _, positions in rfbm_hpc.paths(tables)])
    for axis, first in ((0, 3), ("y", np.int64(17))):
        options = {"axis": axis, "first_particle": first, "method": method, "particles": 40 - first}
        noise = rfbm_hpc.fgn(3000, alpha=1.6, **options)
        np.testing.assert_array_equal(noise.cumsum(axis=1), walks[first:, 1:, int(axis == "y")])


def test_a_copy_of_a_result_is_of_the_same_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(deck(), tmp_path / "r.h5")
    result = rfbm_hpc.open_result("r.h5")
    sent = [copy.deepcopy(item) for item in (result, rfbm_hpc.open_result("."))]
    monkeypatch.chdir(tmp_path.parent)
    assert copy.deepcopy(sent[0])["moments"].equals(result["moments"])
    assert sent[1]["r"].state == "complete"
    (tmp_path / "r.h5").unlink()
    with pytest.raises(rfbm_hpc.InputError, match="no longer holds"):
        sent[0]["moments"]


@pytest.mark.slow
def test_a_result_goes_to_a_worker(tmp_path):
    result = simulate(deck(), tmp_path / "r.h5")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(operator.getitem, (result, "moments")).equals(result["moments"])
