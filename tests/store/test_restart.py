"""Continuing, extending and refusing, through the same code as the command."""

import json
import random
import shutil
import threading

import h5py
import numpy as np
import pytest

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError, RfbmError
from rfbm_hpc.store import layout, lease
from support import ROOT, deck, simulate

STREAM = {"method": "stream"}
FIXTURE = ROOT / "tests" / "fixtures" / "format_1"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.mark.parametrize("method", ["circulant", "stream"])
@pytest.mark.parametrize(
    ("noise", "rule"),
    [
        ({}, "inelastic"),
        ({}, "absorbing"),
        ({"distribution": "uniform"}, "stuck"),
        ({"tempering": {"form": "exponential", "time": 50}}, "elastic"),
    ],
)
def test_a_run_stopped_inside_a_trajectory_ends_the_same(path, method, noise, rule, monkeypatch):
    monkeypatch.setattr(layout, "SLAB_CELLS", 20000)
    measure = {
        "moments": {},
        "survival": {},
        "trajectories": {"particles": 40},
        "grid": {"times": [10, 900], "average": "50%"},
        "radial": {"bins": 1000},
    }
    tables = deck(
        40,
        1000,
        noise={"method": method, **noise},
        wall={"rule": rule},
        start={"uniform": True},
        measure=measure,
    )
    interrupted(tables, path)
    assert rfbm_hpc.open_result(path).state == "partial"
    assert run(tables, path).state == "complete"
    assert_as_if_at_once(path, tables)


def test_a_partial_result_is_normalised_by_what_it_has(path):
    one_at_a_time = deck(40, 1000, noise=STREAM, wall={"rule": "elastic"})
    interrupted(one_at_a_time, path, windows=6)
    result = rfbm_hpc.open_result(path)
    assert result.fraction == 1666 / 40000
    assert result["grid"].samples == 500 + 166
    assert (result["grid"].density * result["grid"].volume).sum() == pytest.approx(1)
    assert result["moments"].samples.values[[0, -1]].tolist() == [2, 1]
    interrupted(deck(40, 1000, noise=STREAM), path, windows=1)
    assert np.isnan(rfbm_hpc.open_result(path)["grid"].density).all()


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("rule", ["inelastic", "absorbing"])
@pytest.mark.parametrize(
    ("method", "more"),
    [
        ("circulant", {"run__particles": 42}),
        ("stream", {"run__particles": 42}),
        ("stream", {"run__steps": 2000}),
        ("stream", {"run__steps": 50000, "run__particles": 22}),
    ],
)
def test_an_extended_run_equals_one_made_at_once(path, method, more, rule, finished):
    measure = {
        "moments": {},
        "grid": {},
        "radial": {"window": [100, "100%"]},
        "trajectories": {"particles": 30},
        "survival": {},
    }
    tables = deck(21, 1000, noise={"method": method}, wall={"rule": rule}, measure=measure)
    simulate(tables, path) if finished else interrupted(tables, path, windows=2)
    run(tables, path, **more)
    assert_as_if_at_once(path, tables, **more)


@pytest.mark.parametrize(
    ("method", "edit", "shown"),
    [
        ("stream", {"noise__alpha": 1.5}, "noise.alpha: 1.6 -> 1.5"),
        ("stream", {"run__seed": 2}, "run.seed: 1 -> 2"),
        ("stream", {"run__particles": 3}, "run.particles: 8 -> 3"),
        ("stream", {"run__steps": 500}, "run.steps: 1000 -> 500"),
        ("stream", {"run__steps": 1500}, "measure.grid would need samples"),
        ("stream", {"force__drift": 1}, r"force.drift: \(not set\) -> \[1.0\]"),
        ("auto", {"run__steps": 2000}, "circulant noise depends"),
        ("auto", {"run__steps": 2**20}, "circulant noise depends"),
    ],
)
def test_other_edits_are_refused_with_the_difference(path, method, edit, shown):
    tables = deck(8, 1000, noise={"method": method})
    before = simulate(tables, path).path.read_bytes()
    with pytest.raises(InputError, match=shown):
        run(tables, path, **edit)
    assert path.read_bytes() == before


def test_a_finished_run_is_left_untouched(path):
    run(deck(), path)
    before = path.stat()
    run(deck(), path, run__walltime="1h", noise__hurst=0.8)
    assert (path.stat().st_mtime_ns, path.stat().st_ino) == (before.st_mtime_ns, before.st_ino)
    assert list(path.parent.iterdir()) == [path]


def test_a_new_fit_range_is_stored_and_changes_no_number(path):
    tables = deck(measure={"wall_distance": {}})
    run(tables, path)
    result = run(tables, path, measure__wall_distance__fit_range=[2, 9])
    assert result.settings["measure"]["wall_distance"]["fit_range"] == [2, 9]
    assert_as_if_at_once(path, tables)
    with h5py.File(path) as file:
        assert len(json.loads(file["history"][()])) == 2


@pytest.mark.parametrize("kind", ["empty", "text", "hdf5"])
def test_some_other_file_is_replaced_only_with_fresh(path, kind):
    path.write_text("notes" * (kind == "text"))
    if kind == "hdf5":
        h5py.File(path, "w").close()
    before = path.read_bytes()
    with pytest.raises(InputError, match="--fresh"):
        run(deck(), path)
    assert path.read_bytes() == before
    assert rfbm_hpc.run(deck(), output=path, fresh=True, quiet=True).state == "complete"


def test_a_missing_folder_is_refused_before_the_run(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        run(deck(steps=2**40), tmp_path / "absent" / "run.h5")


def damaged(content, seed):
    chance, content = random.Random(seed), bytearray(content)
    if seed % 2:
        return content[: chance.randrange(len(content))]
    content[chance.randrange(5000 if seed % 4 else len(content))] ^= 1 << chance.randrange(8)
    return content


def test_a_damaged_file_is_never_used(path):
    interrupted(deck(noise=STREAM), path)
    good = path.read_bytes()
    for seed in range(60):
        path.write_bytes(bad := damaged(good, seed))
        for attempt in (lambda: run(deck(noise=STREAM), path), lambda: rfbm_hpc.open_result(path)):
            with pytest.raises(InputError, match=r"damaged|cut short"):
                attempt()
        assert path.read_bytes() == bad


@pytest.mark.parametrize("seed", [0, 1, None])
def test_a_damaged_or_missing_file_falls_back_to_the_one_before(path, seed, capsys):
    tables, previous = deck(noise=STREAM), path.with_name("run.h5.previous")
    interrupted(tables, previous)
    if seed is not None:
        path.write_bytes(damaged(previous.read_bytes(), seed))
    run(tables, path)
    assert "falling back" in capsys.readouterr().err
    assert_as_if_at_once(path, tables)
    assert path.with_name("run.h5.damaged").exists() == (seed is not None)
    assert not previous.exists()


def test_a_lease_from_another_host_is_taken_only_when_it_stands_still(tmp_path, monkeypatch):
    path, done = tmp_path / "run.h5.lease", threading.Event()

    def beat(count=0):
        while not done.wait(0.01):
            path.write_text(json.dumps({"host": "far", "pid": 1, "beat": (count := count + 1)}))

    path.write_text('{"host": "far", "pid": 1}')
    (heart := threading.Thread(target=beat)).start()
    try:
        with pytest.raises(RfbmError, match="another run"):
            lease.Lease(path, print)
    finally:
        done.set()
        heart.join()
    monkeypatch.setattr(lease, "STALE_SECONDS", 0.2)
    lease.Lease(path, print).release()
    assert not path.exists()


def test_the_stored_fixture_of_format_1_is_finished(path):
    """Within a tolerance, because other builds of FFTW round differently."""
    shutil.copy(FIXTURE.with_suffix(".h5"), path)
    with h5py.File(path) as file:
        assert any(0 < step < 100_000 for step in file["restart/lots"][:, 2])
    result = run(FIXTURE.with_suffix(".toml"), path)
    for name, expected in json.loads(FIXTURE.with_suffix(".json").read_text()).items():
        measure, quantity = name.split("/")
        np.testing.assert_allclose(result[measure][quantity], expected, rtol=1e-4, atol=1e-2)
