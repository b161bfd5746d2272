"""Large datasets are compressed, and hold what they would hold uncompressed."""

import gzip
import resource
import shutil

import h5py
import numpy as np
import pytest
import xarray

import rfbm_hpc
from rfbm_hpc.engine.rounds import CollectiveRun
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.store import integrity, layout, packing
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import assert_same_bits, cli, datasets, deck, save, simulate

GRID = {"kind": "grid", "bins": 2**17 + 1, "batches": 2}
MEASURES = {"grid": GRID, "alone": {**GRID, "batches": 1}, "moments": {}}


def uncompressed(tables, path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "_LEAST_BYTES", 2**62)
        return simulate(tables, path).path


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return uncompressed(deck(measure=MEASURES), tmp_path_factory.mktemp("packing") / "plain.h5")


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    return simulate(deck(measure=MEASURES), tmp_path_factory.mktemp("packing") / "packed.h5").path


def test_it_is_smaller_and_holds_the_same(plain, packed):
    assert packed.stat().st_size < plain.stat().st_size / 4
    assert_same_bits(plain, packed)
    with Stored(packed) as stored:
        assert integrity.faults(stored.file) == ([], [])
    for name in MEASURES:
        with (
            xarray.open_dataset(plain, group=f"measure/{name}") as before,
            xarray.open_dataset(packed, group=f"measure/{name}") as after,
        ):
            xarray.testing.assert_identical(before, after)


def test_a_checkpoint_is_as_small_and_has_its_estimates(plain, tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    with monkeypatch.context() as patch:
        patch.setattr(CollectiveRun, "_may_go_on", lambda _: False)
        patch.setattr("rfbm_hpc.engine.rounds._SHORTEST_ROUND", 0)
        tables = deck(10**5, measure=MEASURES)
        assert rfbm_hpc.run(tables, output=path, quiet=True).state == "partial"
    assert path.stat().st_size < plain.stat().st_size / 4
    with xarray.open_dataset(path, group="measure/alone") as grid:
        assert float((grid.density * grid.volume).sum()) == pytest.approx(1)


@pytest.mark.slow
def test_every_form_of_dataset_survives_tiny_chunks_and_slabs(tmp_path, monkeypatch):
    measures = {
        "moments": {},
        "survival": {},
        "trajectories": {"particles": 5},
        "window": {"kind": "grid", "bins": 203},
        "many": {"kind": "grid", "bins": 7, "times": list(range(1, 40))},
        "wide": {"kind": "grid", "bins": 203, "times": [3, 256], "batches": 1},
    }
    tables = deck(measure=measures, noise={"method": "stream"})
    expected = uncompressed(tables, tmp_path / "plain.h5")
    monkeypatch.setattr(packing, "_LEAST_BYTES", 100)
    monkeypatch.setattr(packing, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(layout, "SLAB_CELLS", 200)
    with Stored(path := simulate(tables, tmp_path / "tiny.h5").path) as stored:
        assert stored.file["restart/positions"].compression == "gzip"
        assert integrity.faults(stored.file) == ([], [])
    assert_same_bits(path, expected)
    assert_same_bits(path, expected, "restart")


@pytest.mark.parametrize("dtype", ["<i8", ">i8", "<f8", "<u2", "u1"])
@pytest.mark.parametrize("has_zlib_ng", [True, False])
def test_hdf5_reads_our_chunks_and_we_read_its(tmp_path, monkeypatch, dtype, has_zlib_ng):
    monkeypatch.setattr(packing, "_LEAST_BYTES", 1)
    monkeypatch.setattr(packing, "_CHUNK_BYTES", 500)
    if not has_zlib_ng:
        monkeypatch.setattr(packing, "_zlib_ng", lambda _, otherwise: otherwise)
    draw = np.random.default_rng(1).integers
    values = (draw(-(2**62), 2**62, (9, 21, 13)) >> draw(63, size=(9, 1, 1))).astype(dtype).T[::-1]
    values[:7] = np.abs(values[:7])
    options = packing.options(values.shape, values.dtype)
    with h5py.File(tmp_path / "chunks.h5", "w") as file:
        ours = file.create_dataset("ours", values.shape, dtype, **options)
        for corner, data, _ in packing.Compressor(alone=True).chunks(values, (0, 0, 0), options):
            ours.id.write_direct_chunk(corner, data)
        np.testing.assert_array_equal(ours[()], values)
        theirs = file.create_dataset("theirs", data=values, **options)
        np.testing.assert_array_equal(packing.read(theirs), values)
        np.testing.assert_array_equal(packing.read(theirs, np.float32), values.astype(np.float32))
    assert gzip.decompress(packing.gzipped(values.copy())) == values.tobytes()


def test_random_numbers_are_stored_as_they_are_but_not_where_they_have_gaps():
    values = np.random.default_rng(1).random((2, 64, 456))
    values[1, :, :200] = 0
    rows = {"chunks": (1, 64, 456), "shuffle": False}
    full, gappy = packing.Compressor().chunks(values, (0, 0, 0), rows)
    assert values[0, 0].tobytes() in full.data
    assert len(gappy.data) < 0.6 * values[1].nbytes


def test_chunks_with_the_same_crc_are_not_confused(monkeypatch):
    monkeypatch.setattr(packing, "crc_of", lambda _: 0)
    singly = {"chunks": (1,), "shuffle": False}
    first, second = packing.Compressor().chunks(np.array([0.0, -0.0]), (0,), singly)
    assert first.data != second.data


@pytest.mark.parametrize("name", ["measure/grid/batch_counts", "measure/alone/density_error"])
def test_a_large_dataset_may_be_stored_anew_but_not_changed(packed, tmp_path, name):
    with h5py.File(path := shutil.copy(packed, tmp_path), "r+") as file:
        values = file.pop(name)[()]
        file.create_dataset(name, data=values, dtype=values.dtype.newbyteorder(">"), chunks=True)
    Stored(path).close()
    with h5py.File(path, "r+") as file:
        file[name][..., -1] = 99
    with pytest.raises(InputError, match=f"damaged: /{name} "):
        Stored(path)


def test_notes_stay(packed, tmp_path):
    with h5py.File(path := shutil.copy(packed, tmp_path), "r+") as file:
        file["measure/grid/density"].attrs["by"] = "me"
        file["measure/grid/mine"] = np.arange(3)
    rfbm_hpc.run(deck(65, measure=MEASURES), output=path, quiet=True)
    with Stored(path) as stored:
        assert stored.file["measure/grid/density"].attrs["by"] == "me"
        assert stored.file["measure/grid/mine"][()].tolist() == [0, 1, 2]


def test_no_reserved_room_is_left_in_the_file(packed, tmp_path):
    h5py.File(path := shutil.copy(packed, tmp_path / "copy.h5"), "r+").close()  # cuts off the seal
    assert packed.stat().st_size - path.stat().st_size == integrity._LENGTH


@pytest.mark.parametrize("share", [0.3, 0.9, 0.99])
def test_a_disk_that_fills_up_among_the_chunks_is_a_clear_error(tmp_path, monkeypatch, share):
    tables = deck(measure={"grid": GRID})
    size = simulate(tables, tmp_path / "whole.h5").path.stat().st_size
    monkeypatch.setattr(layout, "header_size", lambda *_: 2**16)  # It allows for the edges too.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), limits[1]))
    try:
        with pytest.raises(RfbmError, match="File too large"):
            simulate(tables, tmp_path / "full.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.slow
def test_it_is_extended_on_other_ranks_and_merged(plain, tmp_path):
    path = save(deck(measure=MEASURES), tmp_path / "deck.toml")
    simulate(path, tmp_path / "deck.h5", settings=["run.particles=20"])
    cli(path, cwd=tmp_path, ranks=2)
    assert_same_bits(plain, tmp_path / "deck.h5")
    simulate(deck(measure=MEASURES, run={"seed": 2}), tmp_path / "other.h5")
    merge([tmp_path / "deck.h5", tmp_path / "other.h5"], tmp_path / "both.h5", False, print)
    first, second, both = (datasets(tmp_path / f"{n}.h5") for n in ("deck", "other", "both"))
    np.testing.assert_array_equal(both["grid/counts"], first["grid/counts"] + second["grid/counts"])
    assert (tmp_path / "both.h5").stat().st_size < plain.stat().st_size / 4
