"""Sweeps against pictures and tables that were made from runs with other seeds."""

import json
import runpy

import numpy as np
import pytest
from scipy import ndimage

import rfbm_hpc
from drawn import assert_tidy, words
from rfbm_hpc.cli import program
from striped_brain import brain, walk
from support import ROOT, cli, simulate

STUDY = runpy.run_path(ROOT / "docs/validate_comparison.py")
TRUTH = 1.5
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds the study's atlas, a sweep and a truth."""
    folder = tmp_path_factory.mktemp("sweep")
    STUDY["write_atlas"](folder)
    (folder / "sweep").mkdir()
    sweep = STUDY["deck"](folder, 1, 2048, sweep={"noise.alpha": STUDY["ALPHAS"]})
    for case, alpha in enumerate(STUDY["ALPHAS"]):
        simulate(sweep, folder / f"sweep/alpha={alpha}.h5", case=case)
    simulate(STUDY["deck"](folder, 2, 2048, noise={"alpha": TRUTH}), folder / "truth.h5")
    return folder


@pytest.fixture
def truth(folder):
    return STUDY["density_of"](rfbm_hpc.open_result(folder / "truth.h5"), folder)


def compared(folder, picture, results="sweep", **options):
    np.save(folder / "picture.npy", picture)
    return rfbm_hpc.compare(folder / results, folder / "picture.npy", **options)


def assert_covers(best):
    assert best["low"] < TRUTH < best["high"] < best["low"] + 0.4


def test_the_command_finds_alpha_in_a_blurred_noisy_and_unevenly_lit_picture(folder, truth):
    picture = STUDY["picture"](*truth, "absorbing stain", np.random.default_rng(2))
    np.save(folder / "stain.npy", picture)
    found = json.loads(cli("compare", "sweep", "stain.npy", "--json", cwd=folder).stdout)
    assert_covers(found["best"]["noise.alpha"])
    assert found["cases"][0]["values"]["noise.alpha"] in (1.4, 1.6)
    assert [case["misfit"] for case in found["cases"]] == sorted(
        c["misfit"] for c in found["cases"]
    )
    assert (folder / "figures/sweep_comparison.png").exists()


def test_the_blur_is_found_or_taken_as_given(folder, truth):
    picture = ndimage.gaussian_filter(np.exp(-0.4 * truth[0]), 1.3, mode="nearest")
    fitted, given, wrong = (compared(folder, picture, "truth.h5", blur=b) for b in (None, 1.3, 0))
    assert (fitted.blur, given.blur) == (pytest.approx(1.3, rel=0.05), 1.3)
    assert given.misfit < 0.01 < wrong.misfit
    assert given.pearson > wrong.pearson


def test_a_featureless_section_with_blurred_edges_is_no_match(folder, truth):
    """Its edge is dark, so the plain correlation is high."""
    noise = np.random.default_rng(1).normal(0, 0.01, truth[1].shape)
    found = compared(folder, ndimage.gaussian_filter(0.8 * truth[1], 1.5) + noise)
    assert found.pearson > 0.5
    assert (found.beats_null, found.misfit > 0.9, np.isnan(found.beta)) == (False, True, True)
    assert found.best["noise.alpha"]["verdict"] == "undecided"
    assert "cannot be told apart" in words(found.figure())


def test_a_featureless_section_without_noise_is_no_match_either(folder, truth):
    picture = ndimage.gaussian_filter(200.0 * truth[1], 1.5)
    assert not any(compared(folder, p, "truth.h5").beats_null for p in (picture, picture.round()))


def test_what_lies_in_the_rim_does_not_count(folder, truth):
    picture, rim = np.exp(-0.4 * truth[0]), ndimage.distance_transform_edt(truth[1]) < 2.5
    clean, torn = (
        compared(folder, p, "truth.h5", rim=2) for p in (picture, np.where(rim, 0.1, picture))
    )
    assert clean.pixels == torn.pixels == (~rim).sum()
    assert torn.beta == pytest.approx(clean.beta, rel=1e-3)


@pytest.mark.parametrize("with_errors", [True, False])
def test_a_table_gives_alpha(folder, with_errors):
    text = STUDY["table"](folder / "truth.h5", 2, with_errors, np.random.default_rng(1))
    (folder / "table.csv").write_text(text)
    found = rfbm_hpc.compare(folder / "sweep", folder / "table.csv")
    assert_covers(found.best["noise.alpha"])
    assert (found.pixels, found.beats_null) == (48, True)
    assert_tidy(figure := found.figure())
    assert "95% interval" in words(figure)


def test_a_sweep_that_stops_short_says_so(folder, capsys):
    (folder / "low.csv").write_text(
        STUDY["table"](folder / "sweep/alpha=1.2.h5", 2, True, np.random.default_rng(1))
    )
    results = [folder / f"sweep/alpha={alpha}.h5" for alpha in (1.4, 1.6, 1.8)]
    arguments = ["compare", *results, folder / "low.csv", "-o", folder]
    program.main(list(map(str, arguments)), standalone_mode=False)
    printed = capsys.readouterr()
    assert printed.out.startswith("noise.alpha is at the edge of the sweep")
    assert "add values below 1.4" in printed.err


def test_repeats_wholes_and_gaps_in_a_table_are_reported(folder):
    parts = "".join(f"S{10 + n},{n}\n" for n in range(1, 7))
    (path := folder / "mixed.csv").write_text(
        f"name,value\n{parts}S11,3\nS10,4\nS20,5\nS21,6\nS30,NA\n"
    )
    found = rfbm_hpc.compare(folder / "truth.h5", path, columns=np.array([1, 2]))
    measured = {row["name"]: row["measured"] for row in found.regions}
    assert (measured["S11"], "S10" in measured, "S20" in measured) == (2, False, True)
    for phrase in ("no value for S30", "several lines for S11", "listed too: S10"):
        assert phrase in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("name,value\nS11,1\nS1z,2\nS13,3\n", {}, "line 3: .*S1z"),
        ("name,value\nS11,1\nS12,2\n", {}, "needs 3 or more"),
        ("name,value\nS11,0\nS12,0\nS13,0\n", {}, "positive"),
        ("name,value\nS11,1\nS12,2\nS13,3\n", {"blur": 1}, "for pictures"),
        (None, {"blur": -1}, "from 0"),
        (None, {"blur": 1e9}, "82 across"),
        (None, {"rim": float("nan")}, "from 0"),
        (None, {"rim": 500}, "at most .* deep"),
        (None, {"thickness": 3}, "--slice"),
        (None, {"slices": {"x": 3}}, "flat already"),
        (None, {"slices": {"x": "a"}}, "one position"),
    ],
)
def test_what_cannot_be_compared_is_refused(folder, truth, text, options, message):
    np.save(path := folder / "picture.npy", truth[0])
    if text:
        (path := folder / "bad.csv").write_text(text)
    with pytest.raises(rfbm_hpc.InputError, match=message):
        rfbm_hpc.compare(folder / "truth.h5", path, **options)


def test_a_section_of_a_volume_is_the_sum_of_its_planes(tmp_path):
    """Two whole planes and half of each neighbour are stained, and drawn as a figure shows them."""
    result = simulate(walk(brain(tmp_path, 6), {"grid": {}}, 1024, 2000), tmp_path / "a.h5")
    section = result["grid"].probability.values @ [0, 0.5, 1, 1, 0.5, 0]
    np.save(path := tmp_path / "cut.npy", np.exp(-300 * section.T))
    found = rfbm_hpc.compare(result, path, slices={"z": 30}, thickness=30)
    assert found.beta == pytest.approx(300, rel=1e-3)
    assert {row["name"] for row in found.regions} >= {"MO", "DR"}
    assert_tidy(figure := found.figure())
    assert "z = 15 to 45" in words(figure)
    with pytest.raises(rfbm_hpc.InputError, match="--slice"):
        rfbm_hpc.compare(result, path)


def test_the_share_that_soft_walls_let_out_is_reported(tmp_path):
    wall = {"rule": "soft", "amplitude": 2, "decay": 0.1}
    result = simulate(walk(brain(tmp_path), {"grid": {}}, 256, 1000, wall=wall), tmp_path / "a.h5")
    share = result["grid"].probability.values
    np.save(path := tmp_path / "stain.npy", np.exp(-100 * share.T))
    found = rfbm_hpc.compare(result, path)
    assert found.pixels == 16 * 16
    assert 0 < found.cases[0]["outside_domain"] == pytest.approx(1 - share[2:18, 1:17].sum())
