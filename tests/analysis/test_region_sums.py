"""Regions that are summed after the run, against runs that measured those structures directly."""

import nrrd
import numpy as np
import pytest

from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.analysis.regions import Structure, measured_regions
from rfbm_hpc.analysis.sections import cut_section
from rfbm_hpc.errors import InputError
from rfbm_hpc.store.stored import Stored
from support import deck, simulate

TREE = """id,parent,acronym,name
1,,root,the whole brain
2,1,CTX,Cerebral cortex
3,2,MO,"Motor area, layer 1"
4,2,VIS,Visual area
5,1,BS,Brain stem
6,5,MB,Midbrain
7,6,DR,Dorsal raphe
8,6,CS,Superior central nucleus
9,1,OB,Olfactory bulb
10,5,P,Pons
"""
DIRECT = {
    "regions": {},
    "depth_1": {"kind": "regions", "depth": 1},
    "depth_2": {"kind": "regions", "depth": 2},
    "listed": {"kind": "regions", "labels": ["MB", "Cerebral cortex"]},
}
ESTIMATES = ["counts", "volume", "probability", "probability_error", "density", "density_error"]


def brain(folder, depth=None):
    """Stripes along y, mirrored about x = 0, with x growing to the left. The pons has no voxels."""
    labels = np.zeros((20, 18), "u1")
    labels[2:18, 1:17] = np.repeat([3, 4, 2, 1, 7, 8, 6, 9], 2)
    labels = np.repeat(labels[..., None], depth or 2, axis=2)
    header = {"space": "left-posterior-superior", "space directions": 10 * np.eye(3)}
    header |= {"space origin": [-95, 5, 5], "space units": ["um"] * 3}
    nrrd.write(str(folder / "brain.nrrd"), labels, header)
    (folder / "tree.csv").write_text(TREE)
    files = {"file": str(folder / "brain.nrrd"), "ontology": str(folder / "tree.csv")}
    section = {} if depth else {"slice": {"axis": "z", "index": 0}}
    return {"shape": "mask", "frame": "file", "unit": "um", **files, **section}


def walk(domain, measure=DIRECT, particles=64, steps=200, **tables):
    start = {"position": [45, 90, 25][: 2 if "slice" in domain else 3]}
    noise = {"sigma": 3, "method": "stream"}
    return deck(particles, steps, 1.4, domain, noise=noise, start=start, measure=measure, **tables)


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
    ],
)
def test_sums_to_a_depth_are_those_measured_directly(result, stored, source, depth, direct):
    regions = measured_regions(stored, source)
    names = [*ESTIMATES, "probability_change", "probability_change_error", "halves_agree"]
    assert_same_table(regions.table(regions.structures(depth)), result[direct], names)


def test_sums_of_a_list_are_those_measured_directly_and_not_added_errors(result, stored):
    regions = measured_regions(stored)
    table = regions.table([regions.find("midbrain"), regions.find(2)])
    assert_same_table(table, result["listed"])
    parts = result["regions"].probability_error.sel(label=[6, 7, 8])
    for added in (parts.sum(), np.sqrt((parts**2).sum())):
        assert table["probability_error"][0] != pytest.approx(float(added), rel=0.02)


def test_the_covariance_gives_the_error_of_a_sum(result, stored):
    regions = measured_regions(stored)
    sums = regions.sums([regions.find(name) for name in ("DR", "CS", "MB (unassigned)")])
    error = np.sqrt(sums.volume @ sums.covariance @ sums.volume)
    assert error == pytest.approx(float(result["listed"].probability_error[0]))
    assert sums.batch_density.mean(axis=0) == pytest.approx(sums.density)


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
    assert regions.sums([regions.find("BS")]).density[0] == result["depth_1"].density.values[2]
    with pytest.raises(InputError, match="CTX only as a whole, so not to depth 2"):
        regions.structures(2)


@pytest.mark.slow
def test_a_section_of_a_volume_is_the_slab_measured_directly(tmp_path):
    slab = {"kind": "grid", "axes": ["x", "z"], "slab": {"y": [70, 100]}}
    result = simulate(walk(brain(tmp_path, 5), {"grid": {}, "slab": slab}), tmp_path / "3.h5")
    with Stored(result.path) as stored:
        item = measurements(stored)["grid"]
        section = cut_section(item, "y", 85, 30)
        for name in [*ESTIMATES, "batch_counts"]:
            np.testing.assert_allclose(section[name], result["slab"][name], atol=1e-17)
        assert section.tissue.tolist() == (result["slab"].volume.values / 3000).tolist()
        layers = result["grid"].counts.sel(y=[75, 85, 95]).transpose("x", "z", "y").values
        assert cut_section(item, "y", 85, 20)["counts"] == pytest.approx(layers @ [0.5, 1, 0.5])
        assert cut_section(item, "y", 81)["counts"] == pytest.approx(layers[..., 1])
        assert cut_section(item, "y", 10, 100).ranges == {"y": (0, 60)}
