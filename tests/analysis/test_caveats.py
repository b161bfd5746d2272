"""Figures and tables show what limits a measurement: survivors, missed samples, unequal halves."""

import re

import h5py
import numpy as np
import pandas
import pytest

import rfbm_hpc
from drawn import assert_tidy, legend, lines
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.store.stored import Stored
from support import ROOT, deck, simulate


def table(path, name, folder):
    """The CSV table of a measurement that has the most columns."""
    with Stored(path) as stored:
        files = export(stored, Request("csv", [name]), folder, pytest.fail)
    return max(map(pandas.read_csv, files), key=lambda found: found.shape[1])


@pytest.mark.parametrize(("steps", "relation"), [(64, r"\geq"), (4096, "=")])
def test_a_mean_time_is_shown_as_a_bound_while_survivors_matter(tmp_path, steps, relation):
    domain, wall = {"shape": "interval", "length": 20}, {"rule": "absorbing"}
    result = simulate(
        deck(500, steps, 1, domain, wall=wall, measure={"exits": {}}), tmp_path / "a.h5"
    )
    labels = legend(rfbm_hpc.plot(result)["exits"])
    shown = re.findall(rf"rangle {re.escape(relation)} ([\d.]+)", " ".join(labels))
    np.testing.assert_allclose(np.float64(shown), result["exits"].wall_mean_time_so_far, atol=0.5)
    found = table(result.path, "exits", tmp_path)
    assert found.mean_time.isna().all() == (relation != "=")
    assert found.mean_time_so_far[0] == pytest.approx(result["exits"].mean_time_so_far)


def test_the_mean_time_of_an_older_result_is_not_taken_for_the_true_mean(tmp_path):
    result = rfbm_hpc.open_result(path := ROOT / "tests/fixtures/release_2/complete/exits.h5")
    with h5py.File(path) as file:
        stored, survivors = (file[f"measure/exits/{key}"][()] for key in ("mean_time", "survivors"))
    assert survivors > 0.05
    for found in (result["exits"], table(path, "exits", tmp_path)):
        assert np.isnan(found.mean_time).all() and np.isnan(found.wall_mean_time).all()
        np.testing.assert_allclose(found.mean_time_so_far, stored)
    assert not any(r"\rangle =" in label for label in legend(rfbm_hpc.plot(result)["exits"]))


def test_the_share_outside_the_bins_is_shown(tmp_path):
    measure = {"half": {"kind": "grid", "range": [0, 50]}, "all": {"kind": "grid"}}
    result = simulate(deck(256, measure=measure), tmp_path / "a.h5")
    figures, outside = rfbm_hpc.plot(result), 1 - result["half"].probability.sum().item()
    assert f"{100 * outside:.3g}% of the samples lie outside" in figures["half"].get_suptitle()
    assert "outside" not in figures["all"].get_suptitle()
    np.testing.assert_allclose(table(result.path, "half", tmp_path).outside, outside)


@pytest.mark.slow
def test_the_halves_of_regions_are_shown(tmp_path):
    np.save(tmp_path / "mask.npy", np.pad(np.kron([[1, 2]], np.ones((8, 20), int)), 1))
    domain = {"shape": "mask", "file": tmp_path / "mask.npy"}
    source = deck(512, 256, 1, domain, start={"region": 1}, measure={"regions": {}})
    result = simulate(source, tmp_path / "a.h5")
    figure, regions = rfbm_hpc.plot(result)["regions"], result["regions"]
    for half in ("first", "second"):
        ((shares, _),) = lines(figure.axes[1], f"{half} half")
        np.testing.assert_allclose(shares, regions[f"probability_{half}_half"])
    assert "disagree in 2 regions" in figure.get_suptitle()
    assert table(result.path, "regions", tmp_path).halves_agree.tolist() == [0, 0]
    assert_tidy(figure)
