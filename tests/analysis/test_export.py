"""Exports, read back by the programs that they are for."""

import subprocess

import numpy as np
import pandas
import pytest
import tifffile

from rfbm_hpc.analysis import export as exporting
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.cli import program
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.result import Result
from rfbm_hpc.store.stored import Stored
from support import deck, simulate

LABELS = np.zeros((6, 9), np.uint8)  # rows × columns
LABELS[1:5, 1:4], LABELS[1:3, 4:8] = 1, 2
MEASURES = {
    "moments": {"times": [1, 8, 64]},
    "grid": {},
    "snap shots": {"kind": "grid", "times": [8, 64], "bins": [3, 2]},
    "wall_distance": {},
    "regions": {},
    "survival": {},
    "trajectories": {"particles": 3},
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    np.save(folder / "mask.npy", LABELS)
    (folder / "tree.csv").write_text('id,parent,acronym\n1,,"a, b"\n2,,=1+1\n')
    files = {"file": folder / "mask.npy", "ontology": folder / "tree.csv"}
    domain = {"shape": "mask", "pixel_size": [20, 25], "unit": "um", **files}
    source = deck(
        64, 64, 1, domain, noise={"sigma": 4}, wall={"rule": "absorbing"}, measure=MEASURES
    )
    simulate(source, folder / "run.h5")
    return folder / "run.h5"


def exported(path, folder, *request):
    with Stored(path) as stored:
        paths = export(stored, Request(*request), folder, pytest.fail)
    return {written.stem.removeprefix("run_"): written for written in paths}


@pytest.mark.slow
def test_pandas_reads_every_value_under_its_coordinates(path, tmp_path, monkeypatch):
    monkeypatch.setattr(exporting, "_ROWS_AT_ONCE", 7)
    files, result = exported(path, tmp_path, "csv"), Result(path)
    tables = {name: pandas.read_csv(files[name]) for name in MEASURES}
    for name, quantity in {
        "moments": "mean_square_error",
        "grid": "density",
        "snap shots": "counts",
        "wall_distance": "probability",
        "regions": "density",
        "survival": "survival",
    }.items():
        expected = result[name][quantity].to_series()
        found = tables[name].set_index(expected.index.names)[quantity]
        pandas.testing.assert_series_equal(found, expected, rtol=1e-12, atol=0)
    np.testing.assert_allclose(tables["moments"].mean_y_error, result["moments"].mean_error[:, 1])
    np.testing.assert_allclose(
        tables["wall_distance"].distance_high, result["wall_distance"].edges[1:]
    )
    positions = result["trajectories"].position.values
    np.testing.assert_allclose(tables["trajectories"][["x", "y"]], positions.reshape(-1, 2))
    assert tables["regions"]["name"].tolist() == ["a, b", "'=1+1"]


@pytest.mark.slow
@pytest.mark.cluster
@pytest.mark.xdist_group("others")
def test_gnuplot_finds_columns_by_name(path, tmp_path):
    exported(path, tmp_path, "csv")
    script = """set datafile separator comma; set print "-"
    stats "run_grid.csv" using "x":"counts" nooutput; print STATS_sum_y, STATS_records
    stats "run_moments.csv" using "time":"mean_square" nooutput; print STATS_max_y
    set terminal unknown; splot "run_grid.csv" using "x":"y":"density" with pm3d"""
    done = subprocess.run(
        ["gnuplot"], input=script, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    result = Result(path)
    expected = [result["grid"].counts.sum(), LABELS.size, result["moments"].mean_square.max()]
    np.testing.assert_allclose([float(word) for word in done.stdout.split()], expected)
    assert "scan" not in done.stderr  # its complaint about a map without empty lines


@pytest.mark.slow
def test_the_tiff_overlays_the_mask_and_has_its_scale(path, tmp_path):
    files, result = exported(path, tmp_path, "tiff"), Result(path)
    assert files.keys() == {"grid", "snap shots"}
    with tifffile.TiffFile(files["grid"]) as file:
        image = file.asarray()
        assert file.imagej_metadata["unit"] == "um"
        assert file.pages[0].resolution == pytest.approx((1 / 20, 1 / 25))
    np.testing.assert_array_equal(np.isfinite(image), LABELS > 0)
    np.testing.assert_array_equal(
        image, result["grid"].density.values.T.astype(np.float32), strict=True
    )
    with tifffile.TiffFile(files["snap shots"]) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TYX", (2, 2, 3))


@pytest.mark.slow
def test_a_volume_becomes_a_stack(tmp_path):
    volume = np.stack([LABELS, LABELS == 1, 0 * LABELS])
    np.save(tmp_path / "mask.npy", volume)
    domain = {"shape": "mask", "file": tmp_path / "mask.npy", "pixel_size": [1, 2, 3]}
    simulate(deck(domain=domain, measure={"grid": {}}), tmp_path / "run.h5")
    with tifffile.TiffFile(exported(tmp_path / "run.h5", tmp_path, "tiff")["grid"]) as file:
        np.testing.assert_array_equal(np.isfinite(file.asarray()), volume > 0)
        assert (file.series[0].axes, file.imagej_metadata["spacing"]) == ("ZYX", 3)


@pytest.mark.slow
def test_swc_has_a_chain_for_each_fibre_up_to_its_end(path, tmp_path):
    arguments = ["export", str(path), "--format", "SWC", "--output", f"{tmp_path}/new/folder"]
    program.main(arguments, standalone_mode=False)
    number, _, x, y, z, _, parent = np.loadtxt(tmp_path / "new/folder/run_trajectories.swc").T
    fibres = Result(path)["trajectories"].position.values
    alive = ~np.isnan(fibres[..., 0])
    assert not alive.all()
    np.testing.assert_array_equal(np.column_stack([x, y]), fibres[alive])
    np.testing.assert_array_equal(number, np.arange(alive.sum()) + 1)
    np.testing.assert_array_equal(parent, np.where(np.nonzero(alive)[1] == 0, -1, number - 1))
    assert not z.any()


@pytest.mark.slow
def test_what_cannot_be_exported_is_refused_with_the_reason(path, tmp_path):
    with pytest.raises(InputError, match="moments is not a grid"):
        exported(path, tmp_path, "tiff", ["moments"])
    with pytest.raises(InputError, match="did you mean grid"):
        exported(path, tmp_path, "csv", ["gird"])
    with pytest.raises(InputError, match="another --output"):
        exported(path, path, "csv")
