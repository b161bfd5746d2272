"""Stored runs against decks and versions that have moved on."""

import json
import shutil

import h5py
import numpy as np
import pytest
from PIL import Image

import rfbm_hpc
from rfbm_hpc import InputError
from rfbm_hpc.deck import build
from rfbm_hpc.deck import case as cases
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.noise.table import NOISE_VERSION
from rfbm_hpc.store import continuation
from rfbm_hpc.store.layout import FORMAT_VERSION
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.migrations import writer_of
from rfbm_hpc.store.stored import Stored
from support import ROOT, deck, simulate

RELEASE = ROOT / "tests" / "fixtures" / "release_1"
DECK = RELEASE / "circulant.toml"


def released(stage, folder):
    return shutil.copy(RELEASE / stage / "circulant.h5", folder / f"{stage}.h5")


def test_a_new_key_and_a_new_table_block_no_older_run(tmp_path, monkeypatch):
    class LaterRun(cases.RunTable):
        novelty: int = 7

    def settings(case, before=cases.Case.settings.fget):
        return {**before(case), "later": {"kind": "usual"}}

    monkeypatch.setattr(build, "RunTable", LaterRun)
    monkeypatch.setattr(cases.Case, "settings", property(settings))
    partial, complete = released("partial", tmp_path), released("complete", tmp_path)
    before = complete.read_bytes()
    rfbm_hpc.run(DECK, output=complete, quiet=True)
    assert complete.read_bytes() == before
    with pytest.raises(InputError, match=r"run\.novelty: 7 -> 8"):
        rfbm_hpc.run(DECK, output=partial, overrides={"run.novelty": 8})
    result = rfbm_hpc.run(DECK, output=partial, quiet=True)
    assert (result.state, result.settings["run"]["novelty"]) == ("complete", 7)


def test_files_from_before_and_after_a_new_key_and_noise_merge(tmp_path, monkeypatch):
    class LaterRun(cases.RunTable):
        novelty: int = 7

    monkeypatch.setattr(build, "RunTable", LaterRun)
    new = simulate(DECK, tmp_path / "new.h5", settings=["run.seed=2"]).path
    old = released("complete", tmp_path)
    for parts in ([old, new], [new, old]):
        assert merge(parts, tmp_path / "both.h5", True, print) == 144
    with h5py.File(tmp_path / "both.h5") as file:
        assert [run["noise_version"] for run in json.loads(file["merged"][()])] == [
            NOISE_VERSION,
            1,
        ]
    same_seed = simulate(DECK, tmp_path / "same.h5").path
    with pytest.raises(InputError, match="share particles"):
        merge([old, same_seed], tmp_path / "both.h5", True, print)


def test_a_run_keeps_its_noise_version_until_it_starts_again(tmp_path):
    path = released("partial", tmp_path)
    for fresh, version in [(False, 1), (True, NOISE_VERSION)]:
        rfbm_hpc.run(DECK, output=path, fresh=fresh, quiet=True)
        with Stored(path) as stored:
            assert stored.case.noise_version == version


@pytest.mark.parametrize("attribute", ["noise_version", "format_version"])
def test_a_later_version_is_refused_without_advice_to_destroy_it(tmp_path, attribute):
    with h5py.File(path := released("partial", tmp_path), "r+") as file:
        file.attrs[attribute] = 99
    with pytest.raises(InputError, match=r"later rfbm_hpc.*upgrade$"):
        rfbm_hpc.run(DECK, output=path)


def test_bins_that_another_version_laid_elsewhere_are_not_added_to(tmp_path):
    with h5py.File(path := released("partial", tmp_path), "r+") as file:
        file["measure/grid/edges_x"][3] += 1
    with pytest.raises(InputError, match=r"edges_x: rfbm_hpc .* made something else"):
        rfbm_hpc.run(DECK, output=path)


@pytest.mark.slow
def test_a_key_stands_for_the_contents_of_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    halves = np.repeat([[1] * 4 + [2] * 4], 8, axis=0).astype(np.uint8)
    for name, values in [("mask", halves), ("other", halves.T), ("copy", halves.T)]:
        Image.fromarray(values).save(f"{name}.png")

    def tables(file, particles=4, seed=1):
        domain = {"shape": "mask", "file": "mask.png", "labels": [1, 2], "pixel_size": 10}
        measure = {
            "first": {"kind": "regions", "file": "other.png"},
            "regions": {"file": file},
        }
        return deck(particles, domain=domain, run={"seed": seed}, measure=measure)

    path = simulate(tables("other.png"), tmp_path / "run.h5").path
    for particles in (4, 8):
        with pytest.raises(InputError, match=r'regions\.file: "other.png" -> "mask.png"'):
            rfbm_hpc.run(tables("mask.png", particles), output=path)
    unlike = simulate(tables("mask.png", seed=2), tmp_path / "unlike.h5").path
    with pytest.raises(InputError, match=r"regions\.file"):
        merge([path, unlike], tmp_path / "both.h5", False, print)
    assert rfbm_hpc.run(tables("copy.png", 8), output=path, quiet=True).state == "complete"
    Image.fromarray(halves).save("copy.png")
    with pytest.raises(InputError, match=r'regions\.file: the contents of "copy.png" have changed'):
        rfbm_hpc.run(tables("copy.png", 8), output=path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    sorted((ROOT / "input_decks").glob("small/*.toml")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_bringing_settings_up_to_date_changes_none(path):
    found = Deck(path)
    case = found.case(found.select()[-1])
    again = build.build_case(json.loads(json.dumps(case.settings)), found.inputs(0))
    assert again.settings == case.settings
    assert continuation.fingerprint(again) == continuation.fingerprint(case)


def test_each_release_can_be_told_from_its_files(tmp_path):
    paths = sorted(RELEASE.parent.glob("release_*/complete/circulant.h5"))
    formats = {}
    for path in [*paths, simulate(DECK, tmp_path / "today.h5").path]:
        with h5py.File(path) as file:
            formats.setdefault(writer_of(file), set()).add(int(file.attrs["format_version"]))
    assert all(len(found) == 1 for found in formats.values())
    assert formats[f"rfbm_hpc {rfbm_hpc.__version__}"] == {FORMAT_VERSION}
