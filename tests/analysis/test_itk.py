"""Exports lie on their source in ITK, the library under 3D Slicer and ITK-SNAP."""

import json
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.store.stored import Stored
from support import deck, simulate

pytestmark = pytest.mark.slow
SOLID = np.zeros((6, 8, 4), np.uint8)  # It has no symmetry, and is made of blocks of 2 × 2 × 2.
SOLID[:4, 2:, :2], SOLID[:2, 2:4, 2:] = 1, 1
FLAT = SOLID[..., :1]
PLACED = np.array([[0, -2, 0, 30], [2, 0, 0, -7], [0, 0, 2, 11], [0, 0, 0, 1.0]])
MOVED = PLACED + np.outer([5, -3, 8, 0], [0, 0, 0, 1])
TURNED = MOVED.copy()
TURNED[:3] = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix() @ MOVED[:3]
SHEARED = MOVED + np.outer([0.5, 0, 0, 0], [1, 0, 0, 0])
IN_FRAME = {"frame": "file", "unit": "um"}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nifti(voxels=SOLID, codes=(1, 1), sform=PLACED, unit="mm"):
    image = nibabel.Nifti1Image(voxels, None)
    image.header.set_qform(PLACED, codes[0])
    image.header.set_sform(sform, codes[1])
    image.header.set_xyzt_units(unit)
    nibabel.save(image, "mask.nii")
    return "mask.nii"


def an_nrrd(voxels=SOLID, space="RAS", unit="mm"):
    n = voxels.ndim
    header = {"space directions": PLACED[:n, :n].T, "space origin": PLACED[:n, 3]}
    header |= {"space": space} if space else {"space dimension": n}
    nrrd.write("mask.nrrd", voxels, {**header, "space units": [unit] * n})
    return "mask.nrrd"


def png():
    Image.fromarray(255 * FLAT[..., 0].T).save("mask.png")
    return "mask.png"


def stack():
    tifffile.imwrite("mask.tif", SOLID.T, photometric="minisblack")
    return "mask.tif"


def exported(file, keys, **grids):
    """Yield the name of each grid with its images, as ITK reads them."""
    domain = {"shape": "mask", "file": file, **keys}
    measure = {name: {"kind": "grid", **table} for name, table in grids.items()}
    simulate(deck(32, 8, domain=domain, noise={"sigma": 0.1}, measure=measure), Path("run.h5"))
    with Stored("run.h5") as stored:
        for form in ("nrrd", "nifti"):
            paths = export(stored, Request(form), Path("out"), pytest.fail)
            yield from zip(grids, map(sitk.ReadImage, paths), strict=True)


def centres(image, indices):
    points = [image.TransformContinuousIndexToPhysicalPoint(tuple(at)) for at in indices.tolist()]
    return np.array(points)


@pytest.mark.parametrize(
    ("write", "options", "keys"),
    [
        (nifti, {"voxels": FLAT}, {}),
        (an_nrrd, {"voxels": FLAT}, {}),
        (an_nrrd, {"voxels": FLAT}, IN_FRAME),
        (an_nrrd, {"voxels": FLAT[..., 0], "space": None}, {}),
        *(
            (nifti, {"codes": c, "sform": MOVED}, IN_FRAME)
            for c in [(1, 2), (2, 1), (0, 4), (1, 0)]
        ),
        (nifti, {"codes": (1, 1), "sform": TURNED}, {}),
        (nifti, {"codes": (1, 1), "sform": SHEARED}, {"pixel_size": 2}),
        (nifti, {"codes": (0, 0)}, IN_FRAME),
        (nifti, {"unit": "micron"}, IN_FRAME),
        (nifti, {"unit": "unknown"}, {**IN_FRAME, "file_unit": "um"}),
        (nifti, {}, {**IN_FRAME, "orientation": "PIR"}),
        *(
            (an_nrrd, {"space": s}, {**IN_FRAME, "orientation": "PIR"})
            for s in ("RAS", "LPS", None)
        ),
        (an_nrrd, {"space": "LAS", "unit": "um"}, IN_FRAME),
        (an_nrrd, {"unit": "nm"}, {}),
        (png, {}, {}),
        (stack, {}, {}),
    ],
)
def test_every_cell_lies_on_the_voxels_that_it_covers(write, options, keys):
    source = sitk.ReadImage(file := write(**options))
    tissue = sitk.GetArrayFromImage(source).T > 0
    bins = [length // 2 for length in tissue.shape if length > 1]
    swapped = keys.get("frame") and options.get("codes") != (0, 0)  # as PLACED swaps x and y
    coarse = {"bins": [bins[1], bins[0], *bins[2:]] if swapped else bins}
    for name, image in exported(file, keys, fine={}, coarse=coarse):
        width = np.minimum(1 if name == "fine" else 2, tissue.shape)
        expected = tissue[tuple(slice(None, None, w) for w in width)]
        assert image.GetSize() == expected.shape
        cells = np.argwhere(np.ones_like(expected)).astype(float)
        np.testing.assert_allclose(
            centres(image, cells),
            centres(source, cells * width + (width - 1) / 2),
            atol=1e-4 * min(source.GetSpacing()),
        )
    with Stored("run.h5") as stored:  # ITK reads a NIfTI's NaN as 0, so the NRRD shows the order.
        (path,) = export(stored, Request("nrrd", ["fine"]), Path("out"), pytest.fail)
    np.testing.assert_array_equal(
        np.isfinite(sitk.GetArrayFromImage(sitk.ReadImage(path)).T), tissue
    )


def test_a_nifti_keeps_both_forms_with_their_codes():
    list(exported(nifti(codes=(1, 4), sform=MOVED), IN_FRAME, grid={}))
    header = nibabel.load("out/run_grid.nii.gz").header
    np.testing.assert_allclose([header.get_qform(), header.get_sform()], [PLACED, MOVED], atol=1e-5)
    assert (header["qform_code"], header["sform_code"]) == (1, 4)


@pytest.mark.parametrize("voxels", [SOLID, FLAT], ids=["solid", "flat"])
def test_snapshots_lie_on_it_too(voxels):
    source = sitk.ReadImage(an_nrrd(voxels))
    for _, image in exported("mask.nrrd", {}, grid={"times": [4, 8]}):
        first = image[:, :, :, 0] if image.GetDimension() == 4 else image
        corners = np.array([[0.0, 0, 0], [5, 7, 3]])
        np.testing.assert_allclose(centres(first, corners), centres(source, corners), atol=1e-4)


def test_a_brainglobe_atlas_is_labelled_with_its_true_directions():
    Path("atlas").mkdir()
    tifffile.imwrite("atlas/annotation.tiff", SOLID, photometric="minisblack")
    metadata = {"resolution": [25, 25, 25], "orientation": "asr", "shape": SOLID.shape}
    Path("atlas/metadata.json").write_text(json.dumps(metadata))
    structure = {"id": 1, "acronym": "root", "name": "root", "structure_id_path": [1]}
    Path("atlas/structures.json").write_text(json.dumps([structure]))
    for _, image in exported("atlas", IN_FRAME, grid={}):
        # The array's axes begin at anterior, superior and right, and ITK lists them in reverse.
        assert image.GetSize() == SOLID.shape[::-1]
        label = sitk.DICOMOrientImageFilter.GetOrientationFromDirectionCosines(image.GetDirection())
        assert label == "LIP"
