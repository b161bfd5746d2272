"""Results keep what was decoded from their files, and older ones go on only where that is certain."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.shapes.mask import reading
from rfbm_hpc.model import start
from rfbm_hpc.store import continuation
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import cli, deck, save, simulate

OLD = Path(__file__).parents[1] / "fixtures" / "release_2" / "misread"
REFUSED = {
    "signed": "mask/tissue",
    "colours": "measure/regions/label",
    "first_readers": "classes.png is now read with index 0 of its palette as the page",
    "no_codes": "mask/corner",
    "pixels": "start/points",
    "summary": "summary.csv",
    "crack": "polygon/vertices",
}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def conflicts(name, *settings):
    """Of the stored run with its own deck and files."""
    with Stored(OLD / f"{name}.h5") as stored:
        for file, content in stored.provenance.files.items():
            Path(file).write_bytes(content)
        Path("deck.toml").write_text(stored.provenance.deck.replace("reader = 1\n", ""))
        try:
            return " ".join(
                continuation.conflicts(stored, Deck(Path("deck.toml"), settings).case(0))
            )
        except rfbm_hpc.InputError as error:
            return str(error)


@pytest.mark.parametrize("name", REFUSED)
def test_a_misread_run_is_neither_continued_nor_merged(name):
    assert REFUSED[name] in conflicts(name, "run.particles=8")
    shutil.copy(OLD / f"{name}.h5", "copy.h5")
    with pytest.raises(rfbm_hpc.InputError, match=f"(?s)cannot be merged.*{REFUSED[name]}"):
        merge([OLD / f"{name}.h5", Path("copy.h5")], Path("merged.h5"), False, print)


def test_a_run_that_was_read_as_today_goes_on():
    assert conflicts("second_readers", "run.particles=8") == ""


@pytest.mark.parametrize(
    ("name", "key", "same", "other", "changed"),
    [
        ("no_unit", "domain.file_unit", '"um"', '"mm"', "mask/pixel_size"),
        ("depths", "start.columns", '["x", "y"]', '["y", "x"]', "start/points"),
    ],
)
def test_a_key_that_is_now_needed_may_be_added_if_it_gives_the_same(
    name, key, same, other, changed
):
    assert key.partition(".")[2] in conflicts(name)
    assert conflicts(name, f"{key}={same}", "run.particles=8") == ""
    assert changed in conflicts(name, f"{key}={other}")


@pytest.mark.parametrize("path", sorted(OLD.iterdir()), ids=lambda path: path.stem)
def test_every_old_result_opens_with_the_geometry_that_it_was_walked_in(path):
    with rfbm_hpc.open_result(path) as result:
        counts = result["grid"].counts.values
        edges = [result["grid"][f"edges_{axis}"].values for axis in "xy"]
    with Stored(path, sealed=False) as stored:
        image = nibabel.load(export(stored, Request("nifti", quantity="counts"), Path(), print)[0])
        if path.stem == "signed":
            assert stored.mask.pixels.tissue.all()
        if path.stem == "colours":
            assert np.unique(stored.mask.pixels.labels).tolist() == [0, 315, 549]
    np.testing.assert_array_equal(image.get_fdata().reshape(counts.shape), counts)
    np.testing.assert_allclose(image.header.get_zooms()[:2], np.diff(edges)[:, 0], rtol=1e-6)


@pytest.mark.slow
def test_a_result_keeps_its_labels_and_points_and_says_what_it_read(tmp_path, monkeypatch):
    labels = np.pad(np.repeat([[1, 2]], 4, axis=1).repeat(6, axis=0), 1).astype("u1")
    np.save("mask.npy", labels)
    np.save("other.npy", 3 * labels[:, ::-1])
    Path("p.csv").write_text("x px,y px\n2,3\n5,4\n")
    domain = {"shape": "mask", "file": "mask.npy", "pixel_size": 2, "unit": "um"}
    measure = {"regions": {"file": "other.npy"}}
    tables = deck(4, 64, domain=domain, start={"positions": "p.csv"}, measure=measure)
    for verb in ("check", "run"):
        done = cli(verb, save(tables, tmp_path / "d.toml"), cwd=tmp_path)
        for line in (
            "mask.npy: 10 × 8 pixels of 2 × 2 um; 48 are tissue, in 1 piece with 0 holes",
            "p.csv: 2 points from columns x px, y px, in px; the first is at (4, 6)",
            "other.npy: 10 × 8 pixels with 2 labels",
        ):
            assert line in done.stdout + done.stderr
    simulate({**tables, "run": {**tables["run"], "seed": 2}}, Path("second.h5"))
    monkeypatch.setattr(reading, "_images", None)  # so that decoding anything would fail
    monkeypatch.setattr(start, "read_points", None)
    merge([Path("d.h5"), Path("second.h5")], Path("both.h5"), False, print)
    with Stored("both.h5") as stored:
        np.testing.assert_array_equal(stored.file["mask/labels"][()].T, labels)
        assert stored.file["start/points"][()].tolist() == [[4, 6], [10, 8]]
        assert stored.case.plans["regions"].layout.scales["label"].tolist() == [3, 6]
