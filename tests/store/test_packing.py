"""A finished result is compressed, and is otherwise the file that was written."""

import resource
import shutil

import h5py
import numpy as np
import pytest
import xarray

from rfbm_hpc.store import integrity, packing
from rfbm_hpc.store.notes import notes_in
from rfbm_hpc.store.stored import Stored
from support import assert_same_bits, cli, datasets, deck, save, simulate

GRID = {"kind": "grid", "bins": 2**17, "batches": 2}
MEASURES = {"grid": GRID, "alone": {**GRID, "batches": 1}, "moments": {}}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "pack", lambda *_: None)
        simulate(deck(measure=MEASURES), path := tmp_path_factory.mktemp("packing") / "plain.h5")
    return path


def test_it_is_smaller_and_holds_the_same(plain, tmp_path):
    simulate(deck(measure=MEASURES), path := tmp_path / "packed.h5")
    assert path.stat().st_size < plain.stat().st_size / 4
    assert [item.name for item in tmp_path.iterdir()] == ["packed.h5"]
    assert_same_bits(plain, path)
    with Stored(path) as stored:
        assert integrity.faults(stored.file) == ([], [])
    for name in MEASURES:
        with (
            xarray.open_dataset(plain, group=f"measure/{name}") as before,
            xarray.open_dataset(path, group=f"measure/{name}") as after,
        ):
            xarray.testing.assert_identical(before, after)


def test_notes_stay(plain, tmp_path):
    with h5py.File(path := shutil.copy(plain, tmp_path / "noted.h5"), "r+") as file:
        file["measure/grid/density"].attrs["by"] = "me"
        file["measure/grid/mine"] = np.arange(3)
        notes = notes_in(file)
    packing.pack(path, notes, lambda: True)
    with Stored(path) as stored:
        assert stored.file["measure/grid/density"].compression == "gzip"
        assert stored.file["measure/grid/density"].attrs["by"] == "me"
        assert stored.file["measure/grid/mine"][()].tolist() == [0, 1, 2]


def test_without_time_the_file_stays_as_it_is(plain, tmp_path):
    answers = iter([True, True, False])
    packing.pack(path := shutil.copy(plain, tmp_path / "late.h5"), None, lambda: next(answers))
    assert path.read_bytes() == plain.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("room", [0, 3000, 10**5, 4 * 10**5])
def test_without_room_the_file_stays_as_it_is(plain, tmp_path, room):
    path = shutil.copy(plain, tmp_path / "full.h5")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        packing.pack(path, None, lambda: True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == plain.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_it_is_extended_on_other_ranks_and_merged(plain, tmp_path):
    path = save(deck(measure=MEASURES), tmp_path / "deck.toml")
    cli(path, "--set", "run.particles=20", cwd=tmp_path)
    cli(path, cwd=tmp_path, ranks=2)
    assert_same_bits(plain, tmp_path / "deck.h5")
    simulate(deck(measure=MEASURES, run={"seed": 2}), tmp_path / "other.h5")
    cli("merge", "deck.h5", "other.h5", "--output", "both.h5", cwd=tmp_path)
    first, second, both = (datasets(tmp_path / f"{n}.h5") for n in ("deck", "other", "both"))
    np.testing.assert_array_equal(both["grid/counts"], first["grid/counts"] + second["grid/counts"])
    assert (tmp_path / "both.h5").stat().st_size < plain.stat().st_size / 4
