"""A density against micrographs that were made from it."""

import json
import os

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage, stats

import rfbm_hpc
from drawn import assert_tidy
from rfbm_hpc.analysis.comparison.microscope import blocks
from rfbm_hpc.analysis.comparison.record import pearson
from rfbm_hpc.cli import program
from support import cli_in_2_gb, deck, simulate

LABELS = np.zeros((24, 32), np.uint8)  # rows × columns
LABELS[2:22, 2:14], LABELS[2:12, 14:30], LABELS[8:12, 6:9] = 10, 20, 0
TISSUE, BETA = LABELS > 0, 500
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    np.save(folder / "mask.npy", LABELS)
    (folder / "tree.csv").write_text("id,parent,acronym\n10,,A\n20,10,B\n")
    domain = {"shape": "mask", "file": f"{folder}/mask.npy", "ontology": f"{folder}/tree.csv"}
    measures = {"grid": {}, "coarse": {"kind": "grid", "bins": [16, 12]}, "moments": {}}
    return simulate(deck(512, 1024, domain=domain, measure=measures), folder / "result.h5")


@pytest.fixture
def probability(result):
    return result["grid"].probability.values.T


@pytest.fixture
def compared(result, tmp_path):
    def compare(rows, **options):
        tifffile.imwrite(tmp_path / "stain.tif", np.float32(rows))
        return rfbm_hpc.compare(result, tmp_path / "stain.tif", **options)

    return compare


def test_correlations_are_scipys_over_the_tissue(probability, compared):
    rows = np.float32(
        200 * np.exp(-BETA * probability) + np.random.default_rng(1).normal(0, 9, LABELS.shape)
    ).round()
    found = compared(np.where(TISSUE, rows, 1e6))
    p, amount = probability[TISSUE], -rows[TISSUE].astype(float)
    assert found.pearson == pytest.approx(stats.pearsonr(p, amount)[0])
    assert found["spearman"] == pytest.approx(stats.spearmanr(p, amount)[0])
    assert abs(found.beta - BETA) < 4.5 * found.beta_error < BETA / 2
    assert [(row["label"], row["name"]) for row in found.regions] == [
        (10, "A (unassigned)"),
        (20, "B"),
    ]
    for row in found.regions:
        here = row["label"] == LABELS
        assert (row["pixels"], row["brightness"]) == (here.sum(), pytest.approx(rows[here].mean()))
        assert row["density"] == pytest.approx(probability[here].mean())
        assert row["pearson"] == pytest.approx(stats.pearsonr(probability[here], -rows[here])[0])
    assert_tidy(found.figure())


@pytest.mark.parametrize("zoom", [1, 3])
@pytest.mark.parametrize("stain", ["dark", "bright"])
def test_beta_is_found_whatever_the_exposure_and_the_resolution(probability, compared, stain, zoom):
    rows = 900 + (170 if stain == "dark" else -170) * np.exp(-BETA * probability)
    found = compared(np.kron(rows, np.ones((zoom, zoom))), stain=stain)
    assert (found.beta, found.spearman) == (pytest.approx(BETA, rel=1e-3), pytest.approx(1))
    assert found.pearson_optical == pytest.approx(1)
    assert 0.5 < found.pearson < 1


def test_a_coarser_grid_averages_the_image(result, compared):
    coarse = result["coarse"].density.values.T
    rows = np.kron(np.nan_to_num(coarse), np.ones((2, 2))) + np.resize([1e-3, -1e-3], LABELS.shape)
    found = compared(rows, stain="bright", measure="coarse")
    assert found.pearson == pytest.approx(1)
    assert np.isnan(found.beta)
    assert "upper bound" in " ".join(found.warnings)


def test_a_noisy_run_gives_no_beta(result, probability, tmp_path):
    tifffile.imwrite(tmp_path / "stain.tif", np.exp(-BETA * probability))
    source = deck(32, 128, domain=result.settings["domain"], run={"seed": 2}, measure={"grid": {}})
    found = rfbm_hpc.compare(simulate(source), tmp_path / "stain.tif")
    assert 0 < found.pearson < found.ceiling + 2 * found.pearson_error
    assert np.isnan(found.beta)
    assert "noise" in " ".join(found.warnings)


@pytest.mark.parametrize("kind", ["svs", "ome.tif"])
def test_a_scanners_slide_is_read_at_a_level_that_fits(result, probability, tmp_path, kind):
    """Its full image is too large to be chosen, and is left black to show that."""
    grey = np.uint8(255 * np.exp(-BETA * probability))

    def level(zoom):
        return np.repeat(np.kron(grey, np.ones((zoom, zoom), np.uint8))[..., None], 3, axis=2)

    full, tiled = np.zeros((24 * 160, 32 * 160, 3), np.uint8), {"tile": (256, 256)}
    options = {"compression": "zlib", "photometric": "rgb"}
    macro = np.zeros((50, 140, 3), np.uint8)
    with tifffile.TiffWriter(path := tmp_path / f"slide.{kind}") as file:
        if kind == "svs":
            options |= {"description": "Aperio Image Library v12\n|MPP = 0.5", "metadata": None}
            file.write(full, **tiled, **options)
            file.write(level(1) // 64, **options)  # the thumbnail
            file.write(level(40), **tiled, **options)
            file.write(macro, subfiletype=9, **{**options, "description": "Aperio\nmacro 140x50"})
        else:
            file.write(full, subifds=1, **tiled, **options)
            file.write(level(40), subfiletype=1, **tiled, **options)
            file.write(macro, metadata={"Name": "macro image"}, **options)
    found = rfbm_hpc.compare(result, path)
    assert found.beta == pytest.approx(BETA, rel=0.02)
    assert "1280 × 960" in " ".join(found.warnings).replace(",", "")


def test_the_wrong_stain_is_noticed(probability, compared):
    found = compared(probability)
    assert (found.pearson, found.as_dict()["beta"]) == (pytest.approx(-1), None)
    assert "is the stain dark?" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (LABELS.T, {}, "24 × 32 pixels, and the mask 32 × 24"),
        (TISSUE, {}, "does not vary"),
        (LABELS, {"measure": "moments"}, "not a grid"),
        (LABELS, {"stain": "red"}, '"dark" or "bright"'),
        (LABELS, {"channel": 1}, "only one channel"),
    ],
)
def test_what_cannot_be_compared_is_refused(compared, rows, options, message):
    with pytest.raises(rfbm_hpc.InputError, match=message):
        compared(rows, **options)


def test_oversized_tables_pictures_and_sweeps_are_refused_within_2_gb(result, tmp_path):
    def refusal(results, data):
        return cli_in_2_gb("compare", results, data, cwd=tmp_path).stderr

    (tmp_path / "long.csv").write_text("name,value\n" + "A,1\n" * 200_000)
    assert "limit of 100,000" in refusal(result.path, "long.csv")

    (tmp_path / "ragged.csv").write_text("A,1\n" * 50_000 + "A" + ",1" * 300_000 + "\n")
    assert "more cells than" in refusal(result.path, "ragged.csv")

    (tmp_path / "huge.csv").write_text("name,value\n" + f"{'A' * 100},1\n" * 200_000)
    tifffile.imwrite(tmp_path / "huge.tif", LABELS)
    for name, message in {"huge.csv": "limit of 16.8 MB", "huge.tif": "has 10 GB"}.items():
        os.truncate(tmp_path / name, 10**10)  # What this adds takes no room on the disk.
        assert message in refusal(result.path, name)

    with (tmp_path / "wide.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (24 * 800, 32 * 800)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + LABELS.size * 800**2)
    assert "voxels, which need" in refusal(result.path, "wide.npy")

    (tmp_path / "sweep").mkdir()
    for case in range(1001):
        os.link(result.path, tmp_path / f"sweep/{case}.h5")
    assert "up to 1,000 cases" in refusal("sweep", "long.csv")


def test_errors_allow_for_neighbours_that_are_alike():
    """Between unrelated smooth fields, r scatters several times more than 1/√pixels."""
    fields = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(2, 100, 48, 48)), (0, 0, 1.5, 1.5)
    )
    block = blocks(np.argwhere(np.ones((48, 48))))
    r, error = np.array(
        [pearson(a.ravel(), b.ravel(), block) for a, b in zip(*fields, strict=True)]
    ).T
    assert r.std() > 3 / 48
    # The scatter of 100 values is known to 7%.
    assert np.sqrt(np.mean(error**2)) == pytest.approx(r.std(), rel=0.25)


def test_the_commands_find_the_beta_of_their_own_export(result, probability, tmp_path, capsys):
    def verb(*arguments):
        program.main(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr().out

    verb("export", result.path, "--format=tiff", "--beta", BETA, "--measure=grid", "-o", tmp_path)
    optical = tifffile.imread(tmp_path / "result_grid.tif")
    np.testing.assert_allclose(optical, np.where(TISSUE, np.exp(-BETA * probability), np.nan), 1e-6)
    Image.fromarray(np.uint8(255 * np.nan_to_num(optical))).convert("RGB").save(tmp_path / "a.png")
    found = json.loads(verb("compare", result.path, tmp_path / "a.png", "--json", "-o", tmp_path))
    assert found["beta"] == pytest.approx(BETA, rel=0.02)
    assert [row["name"] for row in found["regions"]] == ["A (unassigned)", "B"]
    assert (tmp_path / "result_comparison.png").exists()
