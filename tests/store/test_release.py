"""What a release stored, and what its users wrote, still works. fixtures/make.py made the files."""

import json
import math
import runpy
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.merge import merge
from support import ENVIRONMENT, ROOT, datasets, simulate

DECKS = ROOT / "tests" / "fixtures" / "release_1"
RELEASES = sorted(path.parent for path in DECKS.parent.glob("release_*/made.json"))
MAKE = runpy.run_path(str(DECKS.parent / "make.py"))
ROUNDING, deck_called = MAKE["rounding"](), MAKE["deck_called"]
SUMS = ("counts", "batch_counts", "samples", "batch_samples", "batch_digits", "position")


def made(release):
    return json.loads((release / "made.json").read_text())


each_run = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES
        for name in made(release)["extensions"]
    ],
)


def stored(release, stage, name):
    return release / stage / (name if name == "sweep" else f"{name}.h5")


def files(path):
    return sorted(path.glob("*.h5")) if path.is_dir() else [path]


def copied(path, folder):
    (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
    return folder / path.name


def name_today(key, keys):
    """Formats 1 and 2 meant by `mean_time` what is now called `mean_time_so_far`."""
    is_old = not any("mean_time_so_far" in other for other in keys)
    return key.replace("mean_time", "mean_time_so_far") if is_old else key


def assert_as_released(path, expected, exact=True):
    """Sums bit for bit. Where libraries round otherwise, the walks drift apart by a little."""
    for ours, theirs in zip(files(path), files(expected), strict=True):
        found, stored = datasets(ours), datasets(theirs)
        for key, values in stored.items():
            key = name_today(key, stored)
            leaf = key.rpartition("/")[2]
            if values.dtype.kind == "O":
                assert found[key].tolist() == values.tolist(), key
            elif exact and leaf in SUMS:
                np.testing.assert_array_equal(found[key], values, key)
            elif exact:  # volumes may be worked out in another way
                tolerance = 1e-3 if leaf.startswith(("volume", "density")) else 1e-12
                np.testing.assert_allclose(found[key], values, tolerance, err_msg=key)
            elif leaf in ("counts", "samples", "mean_square"):
                difference = np.nansum(np.abs(found[key] - values))
                assert difference <= 0.05 * np.nansum(values), key


@each_run
@pytest.mark.parametrize("stage", ["partial", "complete", "merged"])
@pytest.mark.filterwarnings("error")
def test_a_stored_file_opens_whole(release, stage, name):
    for path in files(stored(release, stage, name)):
        with rfbm_hpc.open_result(path) as result, h5py.File(path) as file:
            assert result.state == ("partial" if stage == "partial" else "complete")
            assert set(result) == set(file["measure"])
            for measure, group in file["measure"].items():
                found = result[measure]
                for key, dataset in group.items():
                    values = dataset.asstr()[()] if dataset.dtype.kind == "O" else dataset[()]
                    np.testing.assert_array_equal(found[name_today(key, group)], values)


@pytest.mark.slow
@each_run
def test_a_stored_result_gives_the_same_fits(release, name, monkeypatch):
    """Over the range that the release chose, and also where the window is now found too early."""
    monkeypatch.setattr(Measurement, "has_chosen_window", True)
    results = rfbm_hpc.open_result(stored(release, "complete", name))
    assert {(fit.case, fit.measure) for fit in rfbm_hpc.fit(results)} >= {
        (old["case"], old["measure"]) for old in made(release)["fits"][name]
    }
    for old in made(release)["fits"][name]:
        if math.isfinite(old["exponent"]):
            result = results[old["case"]] if old["case"] else results
            (fit,) = rfbm_hpc.fit(result, old["measure"], range=old["range"])
            assert (fit.exponent, fit.error) == pytest.approx((old["exponent"], old["error"]))


@pytest.mark.slow
@each_run
def test_a_stored_result_is_drawn(release, name):
    path = stored(release, "complete", name)
    figures = rfbm_hpc.plot(path)
    for measure in rfbm_hpc.open_result(files(path)[0]):
        assert any(key.startswith(measure) and figures[key].axes for key in figures), measure


@each_run
def test_a_complete_result_is_left_alone(release, name, tmp_path):
    original = stored(release, "complete", name)
    rfbm_hpc.run(deck_called(name), output=(path := copied(original, tmp_path)), quiet=True)
    assert [f.read_bytes() for f in files(path)] == [f.read_bytes() for f in files(original)]


@pytest.mark.slow
@each_run
@pytest.mark.parametrize(
    ("start", "end"), [("partial", "complete"), ("partial", "extended"), ("complete", "extended")]
)
def test_a_stored_run_ends_as_its_release_ended_it(release, name, start, end, tmp_path):
    path = copied(stored(release, start, name), tmp_path)
    more = made(release)["extensions"][name] if end == "extended" else {}
    rfbm_hpc.run(deck_called(name), output=path, overrides=more, quiet=True)
    exact = made(release)["rounding"] == ROUNDING
    assert_as_released(path, stored(release, end, name), exact)


@pytest.mark.slow
@each_run
def test_stored_results_merge_as_they_did(release, name, tmp_path):
    stages = (
        files(stored(release, stage, name)) for stage in ("complete", "second_seed", "merged")
    )
    for *parts, expected in zip(*stages, strict=True):
        merge(parts, tmp_path / expected.name, False, print)
        assert_as_released(tmp_path / expected.name, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    sorted([*DECKS.glob("input_decks/**/*.toml"), *DECKS.glob("manual/*.toml")]),
    ids=lambda path: str(path.relative_to(DECKS)),
)
def test_a_released_deck_runs(path, tmp_path):
    if path.parent.name == "manual":  # it names files as a deck in input_decks does
        (tmp_path / "section").symlink_to(DECKS / "input_decks" / "section")
        path = copied(path, tmp_path)
    deck = Deck(path)
    deck.validate(deck.select())
    last = deck.select()[-1]
    paths = [key for key, table in deck.case(last).measures.items() if table.kind == "trajectories"]
    tiny = ["run.particles=2", *["run.steps=256"] * (deck.path.parent != tmp_path)]
    tiny += [f"measure.{key}.window=[0, 256]" for key in paths if len(tiny) > 1]
    result = simulate(path, settings=tiny, case=last)
    assert result.state == "complete"
    assert all(result[key]["samples"].any() for key in result)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README", "python"])
def test_the_released_manuals_python_runs(page, tmp_path):
    script = DECKS / "manual" / f"{page}.py.txt"
    subprocess.run([sys.executable, script], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=280)
