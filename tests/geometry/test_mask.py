"""Decks with masks: their keys, their messages and their physics."""

import runpy

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
from PIL import Image

from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored
from support import ROOT, assert_same_bits, assert_within_errors, cli, deck, save, simulate

ATLAS = np.zeros((12, 16), np.uint16)  # rows × columns
ATLAS[1:11, 1:6], ATLAS[1:5, 6:15], ATLAS[5:8, 6:11], ATLAS[3:5, 3:4] = 10, 20, 21, 0
VOLUME = np.stack([0 * ATLAS, ATLAS, np.roll(ATLAS, 1, 1), ATLAS * (ATLAS > 10), 0 * ATLAS])
TREE = "id,parent,acronym\n1,,all\n10,1,A\n20,1,B\n21,20,=B1\n30,1,C\n"
SOFT = {"rule": "soft", "amplitude": 0.5, "decay": 0.5}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.csv").write_text(TREE)


def mask(rows=ATLAS, **keys):
    np.save("mask.npy", rows)
    return {"shape": "mask", "file": "mask.npy", **keys}


def built(domain, **tables):
    return Deck(deck(domain=domain, **tables)).case(0)


@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ({}, [10, 20, 21]),
        ({"labels": 20}, [20]),
        ({"exclude_labels": [20]}, [10, 21]),
        ({"labels": ["B"], "ontology": "tree.csv"}, [20, 21]),
        ({"labels": "all", "exclude_labels": "=B1", "ontology": "tree.csv"}, [10, 20]),
        ({"threshold": 20}, [21]),
        ({"threshold": 10, "inside": "Dark"}, [0, 10]),
    ],
)
def test_keys_choose_the_tissue(keys, kept):
    np.testing.assert_array_equal(built(mask(**keys)).domain.pixels.tissue.T, np.isin(ATLAS, kept))


def test_a_slice_keeps_the_other_axes_in_order():
    domain = built(mask(VOLUME, slice={"axis": "x", "index": 6}, pixel_size=[1, 2, 3])).domain
    np.testing.assert_array_equal(domain.pixels.tissue.T, VOLUME[:, :, 6] > 0)
    assert domain.bounds.tolist() == [[0, 24], [0, 15]]


def test_an_atlas_in_millimetres_is_the_same_as_in_micrometres():
    nrrd.write("um.nrrd", VOLUME.T, {"spacings": [25, 25, 50], "units": ["um"] * 3})
    image = nibabel.Nifti1Image(VOLUME.T, np.diag([0.025, 0.025, 0.05, 1]))
    image.header.set_xyzt_units("mm")
    nibabel.save(image, "mm.nii.gz")
    for name in ("um.nrrd", "mm.nii.gz"):
        domain = {"shape": "mask", "file": name}
        case = built({**domain, "pixel_size": "file", "unit": "µm"}, noise={"sigma": 5})
        assert case.domain.pixels.pixel == (25, 25, 50)
        assert "calibration" not in str(advice.warnings(case))
        in_pixels = built({**domain, "pixel_size": 1})
        assert in_pixels.domain.pixels.pixel == (1, 1, 1)
        assert "calibration" in str(advice.warnings(in_pixels))
        with pytest.raises(DeckError, match=r"give noise\.sigma"):
            built({**domain, "pixel_size": "file", "unit": "um"})


@pytest.mark.parametrize(
    ("keys", "tables", "message"),
    [
        ({"rows": 0 * ATLAS}, {}, "domain.file.*nothing inside"),
        ({"labels": 7}, {}, "domain.labels.*nothing inside"),
        ({"labels": "A"}, {}, "domain.labels.*needs domain.ontology"),
        ({"rows": ATLAS / 7, "labels": 1}, {}, "domain.labels.*needs a label image"),
        ({"file": "gone.png"}, {}, "domain.file.*no file"),
        ({"insde": "dark"}, {}, "did you mean inside"),
        ({"inside": "grey"}, {}, "domain.inside.*must be one of"),
        ({"pixel_size": [1, 2, 3]}, {}, "domain.pixel_size.*2 axes"),
        ({"pixel_size": "file"}, {}, "domain.unit"),
        ({"pixel_size": "file", "unit": "um"}, {"noise": {"sigma": 1}}, "no calibration"),
        ({"slice": {"axis": 0, "index": 0}}, {}, "needs a volume"),
        ({"rows": VOLUME, "slice": {"axis": "z", "index": 5}}, {}, "slice.index.*0 to 4"),
        ({"rows": VOLUME, "slice": {"axis": "z", "index": 0}}, {}, "nothing inside"),
        ({}, {"start": {"position": [3.5, 4]}}, "start.position.*outside"),
        ({}, {"start": {"region": [10, 11]}}, "start.region.*has 11"),
        ({}, {"start": {"region": 1.5}}, "start.region.*whole numbers"),
        ({}, {"start": {"region": {"fil": "a"}}}, "start.region.fil.*did you mean file"),
        ({}, {"start": {"region": 10, "uniform": True}}, "keep one"),
        ({"labels": 20}, {"start": {"region": 10}}, "no pixel in the tissue"),
        ({"ontology": "tree.csv"}, {"measure": {"regions": {"labels": ["all", "B"]}}}, "overlap"),
        ({}, {"measure": {"regions": {"labels": [5]}}}, "finds no label"),
    ],
)
def test_mistakes_name_their_key(keys, tables, message):
    with pytest.raises(DeckError, match=message):
        built(mask(**keys), **tables)


def barred():
    """Two rooms of 10 × 20 pixels, joined by nothing, one pixel apart."""
    rows = np.pad(np.ones((20, 21), np.uint8), 1)
    rows[:, 11] = 0
    return rows


def test_what_may_surprise_is_reported():
    def said(rows, **tables):
        return str(advice.warnings(built(mask(rows), **tables)))

    y, x = np.mgrid[-30:31, -30:31]
    ring = (np.hypot(x, y) < 28) & (np.hypot(x, y) > 10)
    assert said(ring) == "[]"
    assert 'set inside = "dark"' in said(~ring)
    assert "touches the border" in said(ring[5:])
    assert "2 separate islands" in said(barred())
    ends_only = {"test": "endpoint"}
    assert "barrier only 1 wide, at (11.5" in said(barred(), wall=ends_only)
    assert "barrier" in said(ring & (x != y), wall=ends_only)
    assert "barrier" not in said(barred())
    assert "barrier" not in said(barred(), wall=ends_only, noise={"sigma": 0.2})
    assert "large against" in said(ring, noise={"sigma": 5})


@pytest.mark.parametrize(
    "region", ["B", [20, 21], {"file": "b.png"}, {"file": "mask.npy", "labels": "B"}]
)
def test_starts_fill_their_region_evenly(region):
    Image.fromarray(ATLAS != 10).save("b.png")  # the background too, which is not tissue
    case = built(mask(ontology="tree.csv", pixel_size=[2, 3]), start={"region": region})
    points = case.start.points(case.domain, 1, 0, 20000)
    counts = np.histogram2d(*points.T, (np.arange(33), 1.5 * np.arange(25)))[0].T
    wanted = np.kron(ATLAS >= 20, np.ones((2, 2), bool))
    assert not counts[~wanted].any()
    mean = len(points) / wanted.sum()
    assert_within_errors(counts[wanted], mean, np.sqrt(mean))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [ATLAS, VOLUME], ids=["section", "volume"])
def test_ordinary_diffusion_is_flat_in_every_histogram(rows):
    bins = {"range": [0.01, 2], "bins": 8, "kind": "wall_distance"}
    measures = {
        "grid": {},
        "coarse": {"kind": "grid", "axes": ["y"], "bins": 5, "slab": {"x": [2.3, 9.1]}},
        "nearest": bins,
        "outer": {**bins, "wall": "outer"},
        "regions": {"labels": ["B", "A"]},
    }
    domain = mask(rows, pixel_size=[1, 1.5, 2][: rows.ndim], ontology="tree.csv")
    result = simulate(deck(2048, 2048, 1, domain, run={"batches": 256}, measure=measures))
    volume = np.count_nonzero(rows) * np.prod(domain["pixel_size"])
    for name in measures:
        data = result[name]
        used = data.volume.values > 0
        assert not data.counts.values[~used].any()
        assert_within_errors(data.density.values[used], 1 / volume, data.density_error.values[used])
    counts = result["grid"].counts.values.T
    assert result["regions"]["name"].values.tolist() == ["B", "A"]
    assert result["regions"].label.values.tolist() == [20, 10]
    assert result["regions"].counts.values.tolist() == [
        counts[rows >= 20].sum(),
        counts[rows == 10].sum(),
    ]


@pytest.mark.slow
def test_samples_counted_without_a_look_are_in_their_own_bins():
    """Steps are tiny against the pixels here, so most samples are skipped."""
    measures = {
        "grid": {},
        "wall_distance": {"window": [0, "100%"]},
        "trajectories": {"particles": 64},
    }
    source = deck(64, 4096, 1.6, mask(pixel_size=[300, 500]), measure=measures)
    result, domain = simulate(source), Deck(source).case(0).domain
    points = result["trajectories"].position.values[:, 1:].reshape(-1, 2)
    grid, wall = result["grid"], result["wall_distance"]
    np.testing.assert_array_equal(
        grid.counts, np.histogram2d(*points.T, (grid.edges_x.values, grid.edges_y.values))[0]
    )
    np.testing.assert_array_equal(
        wall.counts, np.histogram(domain.depths(points), wall.edges.values)[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck", "absorbing"])
def test_only_the_path_test_keeps_fibres_from_crossing_a_thin_gap(rule):
    def counts(test):
        tables = {"wall": {"rule": rule, "test": test}, "start": {"position": [9, 9]}}
        source = deck(
            256, 256, 1.6, mask(barred()), noise={"sigma": 2}, measure={"grid": {}}, **tables
        )
        found = simulate(source)["grid"]
        assert not found.counts.values[barred().T == 0].any()
        assert rule == "absorbing" or found.counts.sum() == found.samples
        return found.counts.values

    assert counts("endpoint")[12:].any()
    assert not counts("path")[12:].any()


@pytest.mark.slow
def test_a_sample_on_a_wall_counts_in_the_adjoining_tissue_pixel():
    """Steps of exactly one pixel from a corner stay on corners; a tenth is no exact number."""
    measures = {"grid": {}, "cropped": {"kind": "grid", "edges": [0, 0.1, 2.1, 2.2]}}
    domain = mask(np.pad(np.ones((20, 20)), 1), pixel_size=0.1)
    noise, start = {"sigma": 0.1, "distribution": "binary"}, {"position": [2.1, 2.1]}
    result = simulate(deck(256, 8, 1, domain, noise=noise, start=start, measure=measures))
    assert result["grid"].counts.values[1:21, 1:21].sum() == 256 * 8
    assert result["cropped"].counts.values[1, 1] == 256 * 8


@pytest.mark.slow
@pytest.mark.parametrize("wall", [{"rule": "inelastic"}, SOFT], ids=["inelastic", "soft"])
@pytest.mark.parametrize("shape", ["disk", "sphere"])
def test_a_finely_drawn_ball_agrees_with_the_exact_one(shape, wall):
    """The radius is 10 steps; a pixel is 1/40 of a step in the disk and 1/10 in the sphere."""
    ndim, across = {"disk": (2, 800), "sphere": (3, 200)}[shape]
    centres = (np.arange(across) + 0.5) * 20 / across - 10
    ball = sum(np.square(np.meshgrid(*[centres] * ndim, sparse=True)[a]) for a in range(ndim)) < 100
    margin = 50 * (ndim == 3)  # soft walls are slow beyond a volume's image; the disk tests that
    ball, found = np.pad(ball, margin), []
    for seed, domain in enumerate(
        [mask(ball, pixel_size=20 / across), {"shape": shape, "radius": 10}]
    ):
        middle = (10 + margin * 20 / across) * (domain["shape"] == "mask")
        edges = middle + np.array([-30, -9, -7, -4, 0, 4, 7, 9, 30])
        measures = {"grid": {"axes": ["x"], "edges": edges, "window": [256, 512]}}
        tables = {"wall": wall, "start": {"position": [middle] * ndim}, "measure": measures}
        found.append(simulate(deck(4096, 512, 1.6, domain, run={"seed": seed}, **tables))["grid"])
    drawn, exact = found
    error = np.hypot(drawn.probability_error.values, exact.probability_error.values)
    assert_within_errors(drawn.probability.values, exact.probability.values, error)


@pytest.mark.slow
def test_the_result_alone_rebuilds_the_case_and_keeps_the_mask(tmp_path):
    domain = mask(ontology="tree.csv", labels="all", pixel_size=2, unit="um")
    source = deck(domain=domain, start={"region": {"file": "mask.npy", "labels": "A"}})
    simulate(source, tmp_path / "result.h5")
    for name in ("mask.npy", "tree.csv"):
        (tmp_path / name).unlink()
    with Stored("result.h5") as stored:
        assert stored.case.settings == stored.settings
        assert stored.case.domain.walls == ("outer", "inner")
    with h5py.File("result.h5") as file:
        np.testing.assert_array_equal(file["mask/tissue"][()].T, ATLAS > 0)


@pytest.mark.slow
def test_check_writes_a_preview_that_never_replaces_the_mask(tmp_path):
    Image.fromarray(ATLAS > 0).save("deck_preview.png")
    before = (tmp_path / "deck_preview.png").read_bytes()
    path = save(deck(domain={"shape": "mask", "file": "deck_preview.png"}), tmp_path / "deck.toml")
    assert "1 piece with 1 hole" in cli("check", path, cwd=tmp_path).stdout
    assert (tmp_path / "deck_preview.png").read_bytes() == before
    colours = {
        tuple(c) for c in np.asarray(Image.open("deck_preview-2.png"))[::3, ::3, :3].reshape(-1, 3)
    }
    assert {(0x5B, 0x9B, 0xD5), (0xD6, 0x27, 0x28)} <= colours  # the hole, and the starts


@pytest.mark.slow
def test_ranks_share_a_volume_and_go_on_without_its_file(tmp_path):
    rows = np.kron(VOLUME, np.ones((12,) * 3, np.uint16))  # large enough for shared memory
    measures = {"grid": {"batches": 1}, "regions": {}}
    source = deck(600, 256, domain=mask(rows), start={"region": 20}, measure=measures)
    path = save(source, tmp_path / "deck.toml")
    simulate(source, tmp_path / "whole.h5")
    cli(path, "--set", "run.particles=300", cwd=tmp_path, ranks=2)
    mask(rows[::-1])
    assert "have changed" in cli(path, cwd=tmp_path, status=2).stderr
    (tmp_path / "mask.npy").unlink()
    cli(path, cwd=tmp_path, ranks=3)
    assert_same_bits("whole.h5", "deck.h5")


def test_the_shipped_section_is_what_its_script_draws():
    folder = ROOT / "input_decks" / "section"
    script = runpy.run_path(folder / "draw.py")
    np.testing.assert_array_equal(Image.open(folder / "section.png"), script["draw"]())
    assert (folder / "ontology.csv").read_text() == script["ONTOLOGY"]
