"""Runs of format 2 did not count what `outside` and the halves need. Neither is made up."""

import shutil

import h5py
import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc import InputError
from rfbm_hpc.store import migrations
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import ROOT, simulate

RELEASE = ROOT / "tests" / "fixtures" / "release_2"


def merged(name, folder):
    parts = [RELEASE / stage / f"{name}.h5" for stage in ("complete", "second_seed")]
    merge(parts, folder / "both.h5", False, print)
    return rfbm_hpc.open_result(folder / "both.h5")


@pytest.mark.parametrize("name", ["well", "adaptive"])
def test_outside_follows_from_the_counts_where_all_samples_are_selected(name, tmp_path):
    found = merged(name, tmp_path)["grid"]
    expected = 1 - found.counts.values.sum() / found.samples.item()
    assert found.outside.item() == pytest.approx(expected, abs=1e-12)
    assert (found.outside > 0) == (name == "well")


def test_outside_is_unknown_where_particles_were_absorbed(tmp_path):
    assert np.isnan(merged("exits", tmp_path)["grid"].outside)


@pytest.mark.slow
def test_a_run_in_a_mask_keeps_its_window_and_has_no_halves(tmp_path):
    path = shutil.copy(RELEASE / "partial" / "section.h5", tmp_path)
    result = rfbm_hpc.run(RELEASE / "section.toml", output=path, quiet=True)
    assert result["wall_distance"].window.tolist() == [0, 2048]
    assert np.isnan(result["regions"].halves_agree).all()
    assert np.isnan(result["regions"].probability_first_half).all()


def test_listed_and_shuffled_starts_are_not_merged(tmp_path):
    settings = ["run.seed=2", 'noise.method="circulant"']
    new = simulate(RELEASE / "exits.toml", tmp_path / "new.h5", settings=settings).path
    with pytest.raises(InputError, match=r'start\.order: "listed" -> "shuffled"'):
        merge([RELEASE / "complete" / "exits.h5", new], tmp_path / "both.h5", False, print)


def test_a_large_grid_keeps_its_one_batch(tmp_path):
    with Stored(RELEASE / "complete" / "exits.h5") as stored:
        settings = stored.settings
    with h5py.File(tmp_path / "large.h5", "w") as file:
        file.create_dataset("measure/grid/volume", (2049, 2049), float)
        tables = migrations.upgraded(settings, 2, file)["measure"]
    assert [name for name, table in tables.items() if table.get("batches") == 1] == ["grid"]
