"""No export, figure or preview replaces a file that was made from something else."""

import functools
import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import tifffile

from rfbm_hpc.cli import program
from rfbm_hpc.errors import RfbmError
from support import cli, deck, save, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*made from something else")
MASK = {"shape": "mask", "file": "mask.npy"}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def verb(*arguments):
    program.main(list(map(str, arguments)), standalone_mode=False)


def files(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def run(path, alpha=1.6, particles=32, **tables):
    Path(path).parent.mkdir(exist_ok=True)
    return simulate(
        deck(particles, 16, alpha, **{"measure": {"moments": {}}, **tables}), Path(path)
    )


@pytest.fixture
def in_mask():
    np.save("mask.npy", np.pad(np.ones((6, 9), np.uint8), 1))
    measure = {"grid": {}, "trajectories": {}}
    return functools.partial(run, domain=MASK, measure=measure)


@pytest.mark.parametrize("names", [("one/a", "two/a"), ("x" * 200 + "1", "x" * 200 + "2")])
def test_each_result_keeps_its_own_export_and_updates_it(names):
    paths = [f"{name}.h5" for name in names]
    for particles in (32, 64):  # The second time, both runs have been extended.
        results = [run(p, alpha, particles) for p, alpha in zip(paths, (1.2, 1.6), strict=True)]
        for path in paths:
            verb("export", path, "-o", "out")
        found = [pandas.read_csv(f"out/{name}").mean_square.iloc[-1] for name in files()]
        expected = [result["moments"].mean_square[-1].item() for result in results]
        assert sorted(found) == pytest.approx(expected)


def test_an_edited_file_is_kept_and_the_user_is_told():
    run("a.h5")
    verb("export", "a.h5", "-o", "out")
    Path("out/a_moments.csv").write_text("my notes")
    with pytest.warns(UserWarning, match="a_moments.csv was made from something else"):
        verb("export", "a.h5", "-o", "out")
    assert files()["a_moments.csv"] == b"my notes"
    assert len(files()) == 2


def test_a_figure_is_replaced_as_its_sweep_grows_and_not_by_another_sweep():
    Path("other").mkdir()
    for count, path in enumerate(["sweep/a.h5", "sweep/b.h5", "other/sweep/a.h5"]):
        before = files() if count else {}
        run(path, 1 + count / 4)
        verb("plot", Path(path).parent, "-o", "out", "--dpi", 20)
        kept = before.items() & files().items()
        assert (len(files()), len(kept)) == [(1, 0), (1, 0), (2, 1)][count]


@pytest.mark.slow
def test_each_quantity_keeps_its_image(in_mask):
    grid = in_mask("a.h5")["grid"]
    for quantity in ("density", "density_error", "density", "density_error"):
        verb("export", "a.h5", "--format", "tiff", "--quantity", quantity, "-o", "out")
    assert files().keys() == {"a_grid.tif", "a_grid_density_error.tif"}
    for name, values in (("a_grid", grid.density), ("a_grid_density_error", grid.density_error)):
        np.testing.assert_allclose(tifffile.imread(f"out/{name}.tif"), values.T, rtol=1e-6)
    for beta in (10, 20):
        verb("export", "a.h5", "--format", "nrrd", "--beta", beta, "-o", "images")
        verb("plot", "a.h5", "-m", "grid", "--optical-density", beta, "--dpi", 20)
    assert (len(files("images")), len(files("figures"))) == (2, 3)


@pytest.mark.slow
def test_comparisons_with_two_images_and_previews_of_two_decks_are_all_kept(in_mask, capsys):
    in_mask("a.h5", measure={"grid": {"batches": 1}})
    for seed in (1, 2, 1):
        tifffile.imwrite(f"{seed}.tif", np.random.default_rng(seed).random((8, 11)))
        verb("compare", "a.h5", f"{seed}.tif", "-o", "out")
    assert len(files()) == 2
    assert "ceiling" not in capsys.readouterr().out  # One batch cannot show its noise.
    for folder, x in (("one", 3), ("one", 4), ("two", 5)):
        Path(folder).mkdir(exist_ok=True)
        shutil.copy("mask.npy", folder)
        verb("check", save(deck(domain=MASK, start={"position": [x, 3]}), Path(folder, "d.toml")))
    assert {name for name in files(".") if ".png" in name} == {"d_preview.png", "d_preview-2.png"}


def limit_files_to(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "tiff", "nrrd", "nifti", "swc", "png", "pdf"])
def test_a_full_disk_leaves_the_earlier_file_whole(in_mask, form):
    name = "trajectories" if form == "swc" else "grid"
    command = "plot" if form in ("png", "pdf") else "export", "a.h5", "--measure", name
    command += ("--dpi", 20) if form in ("png", "pdf") else ()
    in_mask("a.h5")
    verb(*command, "--format", form, "-o", "out")
    before = files()
    smallest = min(map(len, before.values()))
    for room in (0, smallest // 2, smallest - 8):
        limit_files_to(room)
        try:
            with pytest.raises(RfbmError, match="cannot write out/a_") as failure:
                verb(*command, "--format", form, "-o", "out")
        finally:
            limit_files_to(resource.RLIM_INFINITY)
        assert failure.value.exit_status == 1
        assert files() == before


@pytest.mark.slow
def test_a_table_of_fits_that_does_not_fit_on_the_disk_ends_with_status_1():
    run("a.h5")

    def print_to_a_full_disk():
        os.dup2(os.open("/dev/full", os.O_WRONLY), 1)

    done = cli("fit", "a.h5", "--csv", cwd=".", status=1, preexec_fn=print_to_a_full_disk)
    assert "No space left" in done.stderr
