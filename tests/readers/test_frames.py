"""Positions in an atlas's own coordinates, and exports that overlay it as its libraries see it."""

import itertools
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from nibabel.affines import apply_affine

import rfbm_hpc
from drawn import pixel
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored
from support import assert_same_bits, deck, simulate

slow = pytest.mark.slow
LABELS = np.zeros((7, 8, 6), np.uint8)  # towards right, anterior and superior
LABELS[1:6, 1:7, 1:3], LABELS[1:3, 2:7, 3:5], LABELS[4, 5, 2] = 1, 2, 3
AFFINE = np.array([[0.1, 0, 0, -0.3], [0, 0.2, 0, 5.2], [0, 0, 0.05, -1.0], [0, 0, 0, 1]])  # mm
TURNS = [
    np.column_stack([order, signs])
    for order in itertools.permutations(range(3))
    for signs in itertools.product([1, -1], repeat=3)
]
LPS = np.diag([-1, -1, 1, 1])


def write(form, turn=TURNS[0], values=LABELS, affine=AFFINE, name="atlas"):
    """The file's name, its voxels, and its affine."""
    image = nibabel.Nifti1Image(values, affine).as_reoriented(turn)
    voxels = np.asarray(image.dataobj)
    if form == "nifti":
        image.header.set_xyzt_units("mm")
        nibabel.save(image, f"{name}.nii")
        return f"{name}.nii", voxels, image.affine
    affine = LPS @ image.affine
    header = {"space directions": affine[:3, :3].T, "space origin": affine[:3, 3]}
    nrrd.write(f"{name}.nrrd", voxels, {"space": "LPS", "space units": ["mm"] * 3, **header})
    return f"{name}.nrrd", voxels, affine


def source(file, tables=(), **keys):
    domain = {"shape": "mask", "file": file, "frame": "file", "unit": "um", **keys}
    domain = {key: value for key, value in domain.items() if value is not None}
    return deck(32, 64, domain=domain, noise={"sigma": 20}, **dict(tables))


def built(*arguments, **keys):
    return Deck(source(*arguments, **keys)).case(0)


def at(voxels, affine, points):
    """The voxels at points in µm."""
    indices = apply_affine(np.linalg.inv(affine), points / 1000).round().astype(int)
    return voxels[tuple(indices.T)]


@pytest.mark.parametrize("form", ["nifti", "nrrd"])
def test_positions_are_the_files_for_all_flips_and_swaps(form):
    for turn in TURNS:
        file, voxels, affine = write(form, turn)
        case = built(file, {"start": {"region": 3}})
        corners = 1000 * apply_affine(affine, [[-0.5] * 3, np.subtract(voxels.shape, 0.5)])
        np.testing.assert_allclose(case.domain.bounds, np.sort(corners, axis=0).T, atol=1e-3)
        points = np.random.default_rng(1).uniform(*case.domain.bounds.T, (300, 3))
        np.testing.assert_array_equal(case.domain.inside(points), at(voxels, affine, points) > 0)
        assert (
            at(voxels, affine, case.start._region.uniform_points(np.full((1, 4), 0.5))) == 3
        ).all()


def test_a_section_is_chosen_by_position_or_by_the_files_index():
    for turn in TURNS[::5]:
        file, _, affine = write("nifti", turn)
        index = round(apply_affine(np.linalg.inv(affine), [0, 5.4, -1])[int(turn[1, 0])])
        for where in ({"position": 5450}, {"position": 5300}, {"index": index}):
            domain = built(file, slice={"axis": "y", **where}).domain
            np.testing.assert_array_equal(domain.pixels.labels, LABELS[:, 1])
            np.testing.assert_allclose(domain.bounds, [[-350, 350], [-1025, -725]])


def test_a_second_image_goes_by_its_own_frame():
    file = write("nifti", TURNS[13])[0]
    other = write("nrrd", TURNS[38], np.uint8(LABELS == 2), name="second")[0]
    for keys in ({}, {"slice": {"axis": "x", "position": -200}}):
        case = built(file, {"measure": {"regions": {"file": other}}}, **keys)
        assert case.plans["regions"].bins.volumes() == pytest.approx([1e5 if keys else 2e7])
    write("nrrd", affine=AFFINE + np.outer([0.1, 0, 0, 0], [0, 0, 0, 1]), name="second")
    with pytest.raises(DeckError, match="another part of space"):
        built(file, {"measure": {"regions": {"file": other}}})


OBLIQUE = AFFINE + 0.02 * np.outer([1, 0, 0, 0], [0, 1, 0, 0])


@pytest.mark.parametrize(
    ("affine", "keys", "message"),
    [
        (OBLIQUE, {}, "oblique, by 5.7°"),
        (AFFINE, {"pixel_size": 25}, "comes from the file"),
        (AFFINE, {"unit": None}, "domain.unit"),
        (AFFINE, {"orientation": "RAP"}, "domain.orientation"),
        (AFFINE, {"slice": {"axis": "y", "position": 0}}, "from 5100 to 6700"),
        (AFFINE, {"slice": {"axis": "y", "position": 0}, "frame": None}, 'needs frame = "file"'),
    ],
)
def test_what_cannot_be_placed_is_refused(affine, keys, message):
    with pytest.raises(DeckError, match=message):
        built(write("nifti", affine=affine)[0], **keys)


def test_without_the_key_nothing_moves_and_the_frame_is_reported():
    file, voxels, _ = write("nifti", TURNS[4])
    case = built(file, frame=None, pixel_size="file")
    np.testing.assert_array_equal(case.domain.pixels.labels, voxels)
    assert not case.domain.bounds[:, 0].any()
    assert "(LAS) that are not used" in str(advice.warnings(case))


def test_a_nifti_without_a_unit_is_in_millimetres_and_orientation_corrects_a_header():
    nibabel.save(nibabel.Nifti1Image(LABELS, AFFINE), "bare.nii")
    domain = built("bare.nii", orientation="pir").domain
    assert (domain.pixels.pixel, domain.direction(1)) == ((100, 200, 50), "inferior")


def exported(form, **options):
    with Stored("result.h5") as stored:
        return export(stored, Request(form, **options), Path("out"), print)


def read_back(path):
    """Its voxels, and its affine in RAS."""
    if path.suffix == ".gz":
        return (image := nibabel.load(path)).get_fdata(), image.affine
    (voxels, header), affine = nrrd.read(str(path)), np.eye(4)
    affine[:3] = np.vstack([header["space directions"][:3], header["space origin"]]).T
    assert header["space units"] == ["mm"] * 3
    return voxels, LPS @ affine if header["space"].startswith("left") else affine


PATHS = {"measure": {"grid": {}, "trajectories": {"particles": 32}}}


def assert_fibres_make_the_counts(world_to_ras, affine=None):
    """The SWC file's nodes, binned as each export's own header says."""
    nodes = np.loadtxt(exported("swc")[0])
    points = apply_affine(world_to_ras, nodes[nodes[:, 6] > 0, 2:5])
    for form in ("nifti", "nrrd"):
        counts, found = read_back(exported(form, quantity="counts")[0])
        indices = apply_affine(np.linalg.inv(found), points / 1000).round()
        edges = [np.arange(length + 1) - 0.5 for length in counts.shape]
        np.testing.assert_array_equal(counts, np.histogramdd(indices, edges)[0])
        assert counts.sum() > 100
        if affine is not None:
            np.testing.assert_allclose(found, affine, atol=1e-6)
    return counts


@slow
@pytest.mark.parametrize("form", ["nifti", "nrrd"])
def test_exports_overlay_the_source_for_all_flips_and_swaps(form):
    to_ras = LPS if form == "nrrd" else np.eye(4)
    simulate(source(write(form)[0], PATHS), Path("first.h5"))
    for turn in TURNS:
        file, voxels, affine = write(form, turn)
        simulate(source(file, PATHS), Path("result.h5"))
        assert_same_bits("first.h5", "result.h5")
        counts = assert_fibres_make_the_counts(to_ras, to_ras @ affine)
        assert not counts[voxels == 0].any()
        np.testing.assert_array_equal(
            tifffile.imread(exported("tiff", quantity="counts")[0]).T, counts
        )


@slow
@pytest.mark.parametrize(
    ("keys", "grid"),
    [
        ({"slice": {"axis": "y", "position": -5800}}, {}),
        ({}, {"bins": [3, 4, 5], "range": [[-350, 350], [-6600, -5000], [-1000, -700]]}),
        ({}, {"axes": ["x", "z"]}),
    ],
    ids=["section", "coarse", "projection"],
)
def test_sections_and_other_grids_overlay_it_too(keys, grid):
    for turn in TURNS[3::11]:
        tables = {"measure": {**PATHS["measure"], "grid": grid}}
        simulate(source(write("nrrd", turn)[0], tables, **keys), Path("result.h5"))
        assert_fibres_make_the_counts(LPS)


@slow
def test_without_the_key_an_export_overlays_even_an_oblique_file():
    file, voxels, affine = write("nrrd", TURNS[21], affine=OBLIQUE)
    tables = {"measure": {"grid": {"times": [32, 64]}}}
    simulate(source(file, tables, frame=None, pixel_size=100), Path("result.h5"))
    for form in ("nifti", "nrrd"):
        density, found = read_back(exported(form)[0])
        np.testing.assert_allclose(found, LPS @ affine, atol=1e-6)
        np.testing.assert_array_equal(np.isfinite(density), np.stack([voxels > 0] * 2, -1))


@slow
@pytest.mark.parametrize(("orientation", "plane"), [("RAS", "xy"), ("RAI", "xy"), ("IAL", "yx")])
def test_figures_and_pictures_have_superior_at_the_top(orientation, plane):
    keys = {"slice": {"axis": "y", "position": 5800}, "orientation": orientation}
    result = simulate(source(write("nifti", TURNS[29])[0], PATHS, **keys), Path("result.h5"))
    figures, picture = rfbm_hpc.plot(result), tifffile.imread(exported("tiff")[0])
    tissue, grid = LABELS[:, 3] > 0, result["grid"]
    for figure in (figures["grid"], figures["trajectories"]):
        ax = figure.axes[0]
        assert ax.get_ylabel().startswith(f"${plane[1]}$")
        assert ax.get_ylabel().endswith("inferior" if ax.yaxis_inverted() else "superior")
    centres = dict(zip("xy", np.meshgrid(grid.x, grid.y, indexing="ij"), strict=True))
    colours = pixel(figures["grid"], figures["grid"].axes[0], *(centres[a].ravel() for a in plane))
    np.testing.assert_array_equal(colours.min(axis=1) < 1, tissue.ravel())
    rows = {"RAS": tissue.T[::-1], "RAI": tissue.T, "IAL": tissue}[orientation]
    np.testing.assert_array_equal(np.isfinite(picture), rows)
