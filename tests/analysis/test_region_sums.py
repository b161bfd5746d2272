"""Regions that are summed after the run, against runs that measured those structures directly."""

import numpy as np
import pandas
import pytest

import rfbm_hpc
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.analysis.regions import Structure, measured_regions
from rfbm_hpc.analysis.sections import cut_section
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from striped_brain import brain, walk
from support import ROOT, assert_same_bits, datasets, simulate

DIRECT = {
    "regions": {},
    "depth_1": {"kind": "regions", "depth": 1},
    "depth_2": {"kind": "regions", "depth": 2},
    "listed": {"kind": "regions", "labels": ["MB", "Cerebral cortex"]},
    "own": {"kind": "regions", "labels": ["OB", "CTX (unassigned)"]},
}
ESTIMATES = ["counts", "volume", "probability", "probability_error", "density", "density_error"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brain")
    measure = DIRECT | {"grid": {}, "snapshots": {"kind": "regions", "times": [50, 200]}}
    return simulate(walk(brain(folder), measure), folder / "brain.h5")


@pytest.fixture
def stored(result):
    with Stored(result.path) as found:
        yield found


def assert_same_table(table, direct, names=ESTIMATES):
    assert table["name"].tolist() == direct["name"].values.tolist()
    for name in names:
        np.testing.assert_allclose(table[name], direct[name], rtol=1e-12, atol=1e-17, err_msg=name)


def test_a_depth_lists_its_structures_and_what_is_left_above_them(result):
    assert result["depth_1"]["name"].values.tolist() == ["root (unassigned)", "CTX", "BS", "OB"]
    assert result["depth_1"].volume.values.tolist() == [3200, 9600, 9600, 3200]
    assert result["depth_2"]["name"].values.tolist() == [
        "root (unassigned)", "CTX (unassigned)", "MO", "VIS", "MB", "OB",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("source", "depth", "direct"),
    [
        ("regions", None, "regions"),
        ("regions", 9, "regions"),
        ("regions", 1, "depth_1"),
        ("regions", 2, "depth_2"),
        ("depth_2", 1, "depth_1"),
        ("own", None, "own"),
        ("grid", 1, "depth_1"),
    ],
)
def test_sums_to_a_depth_are_those_measured_directly(result, stored, source, depth, direct):
    regions = measured_regions(stored, source)
    halves = ["probability_change", "probability_change_error", "halves_agree"]
    names = ESTIMATES if source == "grid" else [*ESTIMATES, *halves]
    assert_same_table(regions.table(regions.structures(depth)), result[direct], names)


def test_sums_of_a_list_are_those_measured_directly_and_not_added_errors(result, stored):
    regions = measured_regions(stored)
    table = regions.table([regions.find("midbrain"), regions.find(2)])
    assert_same_table(table, result["listed"])
    parts = result["regions"].probability_error.sel(label=[6, 7, 8])
    for added in (parts.sum(), np.sqrt((parts**2).sum())):
        assert table["probability_error"][0] != pytest.approx(float(added), rel=0.02)


def test_hemispheres_are_the_halves_of_the_grid(result, stored):
    regions, grid = measured_regions(stored), result["grid"].sel(y=slice(90, 150))
    for side, half in (("L", grid.sel(x=slice(0, None))), ("right", grid.sel(x=slice(None, 0)))):
        sums = regions.sums([regions.find("MB", side)])
        assert sums.volume.tolist() == [4800]
        assert sums.batch_counts[:, 0].tolist() == half.batch_counts.sum(["x", "y"]).values.tolist()
    assert regions.find("left MB") == regions.find("MB (Left)") == Structure(6, "left")


def test_the_table_names_and_scales_each_structure(stored):
    regions = measured_regions(stored)
    table = regions.table([regions.find(name) for name in ("motor area layer 1", "root", "P")])
    assert table["full_name"].tolist() == ["Motor area, layer 1", "the whole brain", "Pons"]
    assert table["parent"].tolist() == ["CTX", "", "BS"]
    assert table["depth"].tolist() == [2, 0, 2]
    assert (table["volume_unit"][0], table["density_unit"][0]) == ("um^2", "um^-2")
    expected = [table["density"][0] * 160**2, 1, np.nan]
    np.testing.assert_allclose(table["relative_density"], expected)
    assert table["relative_density_error"][1] == 0


def test_sums_do_not_depend_on_how_the_file_is_cut_into_chunks(stored, monkeypatch):
    def read():
        found = [measured_regions(stored, name) for name in ("regions", "snapshots", "grid")]
        tables = [regions.table(regions.structures(1)) for regions in found]
        section = cut_section(measurements(stored)["grid"], "y", 92, 47)
        return [table["density_error"] for table in tables] + [section["batch_counts"]]

    expected = read()
    monkeypatch.setattr(
        "rfbm_hpc.store.packing.chunk_shape", lambda shape, _: [11, 3, 7, 1][: len(shape)]
    )
    for found, whole in zip(read(), expected, strict=True):
        np.testing.assert_allclose(found, whole)


def test_each_snapshot_can_be_summed(result, stored):
    regions = measured_regions(stored, "snapshots")
    for row in (0, 1):
        assert_same_table(
            regions.table(regions.structures(), row), result["snapshots"].isel(step=row)
        )


@pytest.mark.parametrize(
    ("source", "name", "why"),
    [
        ("listed", "DR", "DR only as a part of MB"),
        ("listed", "root", "root only in part"),
        ("listed", "OB", "OB nowhere"),
        ("listed", "MB (unassigned)", "only together with its parts"),
        ("depth_1", "MO", "MO only as a part of CTX"),
        ("regions", "Midbrian", 'did you mean "Midbrain"'),
        ("regions", 77, "no structure with the id 77"),
    ],
)
def test_what_was_not_counted_is_refused(stored, source, name, why):
    with pytest.raises(InputError, match=why):
        measured_regions(stored, source).find(name)


def test_a_listed_run_gives_the_structures_that_it_covers(result, stored):
    regions = measured_regions(stored, "listed")
    density = regions.sums([regions.find("BS")]).estimates["density"]
    assert density[0] == result["depth_1"].density.values[2]
    with pytest.raises(InputError, match="CTX only as a whole, so not to depth 2"):
        regions.structures(2)


@pytest.mark.slow
def test_a_section_of_a_volume_is_the_slab_measured_directly(tmp_path):
    slab = {"kind": "grid", "axes": ["x", "z"], "slab": {"y": [70, 100]}}
    result = simulate(walk(brain(tmp_path, 5), {"grid": {}, "slab": slab}), tmp_path / "3.h5")
    with Stored(result.path) as stored:
        item = measurements(stored)["grid"]
        section = cut_section(item, "y", 85, 30)
        for name in ("counts", "volume", "probability", "batch_counts", "batch_samples"):
            np.testing.assert_allclose(section[name], result["slab"][name], atol=1e-17)
        assert section.tissue.tolist() == (result["slab"].volume.values / 3000).tolist()
        layers = result["grid"].counts.sel(y=[75, 85, 95]).transpose("x", "z", "y").values
        assert cut_section(item, "y", 85, 20)["counts"] == pytest.approx(layers @ [0.5, 1, 0.5])
        assert cut_section(item, "y", 81)["counts"] == pytest.approx(layers[..., 1])
        assert cut_section(item, "y", 10, 100).ranges == {"y": (0, 60)}


def export(result, folder, *words):
    program.main(["export", str(result.path), "-o", str(folder), *words], standalone_mode=False)


def test_the_command_and_the_function_give_one_table(result, tmp_path):
    export(result, tmp_path, "--depth", "1")
    export(result, tmp_path, "--region", "MB,2", "--region", "Motor area, layer 1", "--hemispheres")
    listed, by_depth = (pandas.read_csv(path) for path in sorted(tmp_path.iterdir()))
    assert_same_table(by_depth, result["depth_1"])
    assert listed["name"].tolist() == ["MB", "MB", "CTX", "CTX", "MO", "MO"]
    assert listed["hemisphere"].tolist() == ["left", "right"] * 3
    frame = rfbm_hpc.regions(result, structures=["MB", 2, "MO"], hemispheres=True)
    pandas.testing.assert_frame_equal(frame, listed, check_dtype=False, rtol=1e-12)
    assert rfbm_hpc.regions(result, "snapshots", depth=0)["step"].tolist() == [50, 200]


def test_the_grid_gives_what_a_list_of_regions_cannot(result, tmp_path):
    measure = {"regions": {"labels": ["MB"]}, "grid": {}}
    listed = simulate(walk(brain(tmp_path), measure), tmp_path / "listed.h5")
    found, expected = (
        rfbm_hpc.regions(r, structures="DR", hemispheres=True) for r in (listed, result)
    )
    pandas.testing.assert_frame_equal(found, expected[list(found)])
    both = rfbm_hpc.regions([result, listed], structures="MB")
    assert both["case"].tolist() == ["brain", "listed"]


@pytest.mark.parametrize(
    ("words", "why"),
    [
        (["--depth", "-1"], "from 0, the root"),
        (["--depth", "1", "--region", "MB"], "not both"),
        (["--depth", "1", "--format", "nrrd"], "use --format csv"),
        (["--region", "MB,nowhere"], '"nowhere", which is not in the ontology'),
        (["--region", "DR", "--measure", "listed"], "only as a part of MB"),
    ],
)
def test_mistakes_name_their_cure(result, tmp_path, words, why):
    with pytest.raises(InputError, match=why):
        export(result, tmp_path, *words)


@pytest.mark.parametrize(
    ("keys", "domain", "why"),
    [
        ({"depth": 1, "labels": ["MB"]}, {}, "depth.*together with labels"),
        ({"depth": 1}, {"ontology": None}, "depth.*give domain.ontology"),
        ({"midline": 500}, {}, "midline.*from -100 to 100"),
        ({"hemispheres": True}, {"orientation": "SAL"}, "hemispheres.*between left and right"),
    ],
)
def test_a_deck_that_cannot_work_is_refused(tmp_path, keys, domain, why):
    domain = {key: value for key, value in (brain(tmp_path) | domain).items() if value}
    with pytest.raises(InputError, match=why):
        Deck(walk(domain, {"regions": keys})).case(0)


def test_hemispheres_are_withheld_if_the_orientation_must_be_wrong(tmp_path):
    measure = {"regions": {}, "given": {"kind": "regions", "midline": 50}}
    turned = simulate(walk(brain(tmp_path) | {"orientation": "PRS"}, measure), tmp_path / "r.h5")
    with pytest.raises(InputError, match="no mirror images"):
        rfbm_hpc.regions(turned, "regions", hemispheres=True)
    table = rfbm_hpc.regions(turned, "given", structures="CTX", hemispheres=True)
    assert table["volume"].tolist() == [6400, 3200]


@pytest.mark.slow
@pytest.mark.parametrize("tables", [{}, {"adaptive": {}}])
def test_hemispheres_change_no_other_number_and_can_be_continued_and_merged(tmp_path, tables):
    measure = {"regions": {}, "together": {"kind": "regions", "hemispheres": False}}
    domain = brain(tmp_path)

    def source(steps, seed=1):
        found = walk(domain, measure, 32, steps, run={"seed": seed}, **tables)
        return {**found, "noise": {"alpha": 1.4, "sigma": 3}} if tables else found

    whole = simulate(source(256), tmp_path / "whole.h5")
    apart, together = (datasets(whole.path, f"measure/{name}") for name in measure)
    for name, values in together.items():
        np.testing.assert_array_equal(apart[name], values, name)
    for steps in (128, 256):
        rfbm_hpc.run(source(steps), output=tmp_path / "grown.h5", quiet=True)
    assert_same_bits(tmp_path / "grown.h5", whole.path)
    parts = [whole.path, simulate(source(256, 2), tmp_path / "second.h5").path]
    merge(parts, tmp_path / "both.h5", False, print)
    first, second, both = (
        rfbm_hpc.regions(path, "regions", depth=1, hemispheres=True)["counts"]
        for path in (*parts, tmp_path / "both.h5")
    )
    assert both.sum() == 2 * 32 * 256
    assert both.tolist() == (first + second).tolist()


@pytest.mark.slow
def test_the_mean_density_leaves_out_what_lies_beyond_soft_walls(tmp_path):
    wall = {"rule": "soft", "amplitude": 1, "decay": 0.2}
    result = simulate(walk(brain(tmp_path), DIRECT, wall=wall), tmp_path / "r.h5")
    assert result["regions"].outside_domain > 0.05
    assert rfbm_hpc.regions(result, depth=0)["relative_density"].tolist() == [1]
    summed, listed = (rfbm_hpc.regions(result, m, structures="MB") for m in ("regions", "listed"))
    for name in ("relative_density", "relative_density_error"):
        assert listed[name][0] == pytest.approx(summed[name][0])


@pytest.mark.parametrize("name", ["release_1/complete/mask.h5", "release_2/complete/section.h5"])
def test_results_of_earlier_releases_give_what_they_can(name):
    with rfbm_hpc.open_result(ROOT / "tests/fixtures" / name) as old:
        own, table = old["regions"], rfbm_hpc.regions(old, depth=1).set_index("label")
        raphe = own.batch_counts.sel(label=own.label >= 200).sum("label") / own.batch_samples
        assert table["full_name"][200] == "raphe nuclei"
        assert table["probability"][200] == pytest.approx(float(raphe.mean()))
        assert table["probability_error"][200] == pytest.approx(float(raphe.std(ddof=1)) / 2)
        assert rfbm_hpc.regions(old, structures="midbrain")["relative_density"][0] == pytest.approx(
            1
        )
        with pytest.raises(InputError, match="cannot tell left from right"):
            rfbm_hpc.regions(old, hemispheres=True)
