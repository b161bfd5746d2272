"""Images that look like something else than they are."""

import json
import struct
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile

from readers.small_masks import INDICES, TISSUE, built, labelled, pixels, said
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.images import Reading
from saved_images import nifti, picture, saved, tiff

CALIBRATED = {"pixel_size": "file", "unit": "um"}
CLASSES = [[250, 62, 62], [0, 0, 0], [20, 200, 90]]
QUPATH = picture(INDICES, palette=[[255] * 3, *CLASSES])


@pytest.mark.parametrize("form", ["PNG", "TIFF", "GIF", "BMP"])
@pytest.mark.parametrize("page", [[255, 255, 255], [112, 112, 225]])
def test_index_zero_of_a_palette_is_the_page(form, page):
    for indices in (INDICES, TISSUE.astype(np.uint8), INDICES[1:, 1:]):
        found = pixels(picture(indices, form, [page, *CLASSES]))
        np.testing.assert_array_equal(found.tissue.T, indices > 0)


def test_a_palette_in_any_order_is_still_a_picture():
    on_white = picture(TISSUE.astype(np.uint8), palette=[[255] * 3, [0] * 3])
    on_blue = picture(1 - TISSUE.astype(np.uint8), palette=[[255] * 3, [0, 0, 200]])
    for found in (pixels(on_white), pixels(on_white, inside="dark"), pixels(on_blue)):
        np.testing.assert_array_equal(found.tissue.T, TISSUE)


def wide_png(*channels):
    """16 bits a channel, each row filtered against the one above."""
    rows = np.dstack(channels).astype(">u2").reshape(len(INDICES), -1).view(np.uint8)
    filtered = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, 2, axis=1)
    header = struct.pack(">IIBB3x", *INDICES.shape[::-1], 16, {2: 4, 3: 2, 4: 6}[len(channels)])
    data = zlib.compress(filtered.tobytes())
    chunks = [b"IHDR" + header, b"IDAT" + data[:9], b"IDAT" + data[9:], b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


WIDE, OPAQUE = labelled(7, 300, 997, dtype=np.uint16), np.full(INDICES.shape, 65535)


@pytest.mark.parametrize("channels", [[WIDE, OPAQUE], [WIDE] * 3, [WIDE] * 3 + [OPAQUE]])
def test_sixteen_bits_stay_whole(channels):
    np.testing.assert_array_equal(pixels(wide_png(*channels)).labels.T, WIDE)


def test_a_zstd_tiff_is_read():
    np.testing.assert_array_equal(pixels(tiff(WIDE, compression="zstd")).labels.T, WIDE)


def against_pixdim():
    image = nibabel.Nifti1Image(INDICES.T, None)
    image.header.set_sform(np.diag([0.025, -0.05, 0.025, 1]), code=2)
    image.header.set_xyzt_units("mm")
    assert image.header.get_zooms() == (1, 1)
    return image.to_bytes()


def test_the_sform_comes_before_pixdim():
    assert pixels(against_pixdim(), **CALIBRATED).pixel == (25, 50)


def test_a_nifti_without_a_unit_needs_one_unless_the_deck_is_in_millimetres():
    content = nifti(INDICES.T, (0.025,) * 3)
    with pytest.raises(DeckError, match='usually means file_unit = "mm"'):
        built(content, **CALIBRATED)
    assert pixels(content, **CALIBRATED, file_unit="mm").pixel == (25, 25)
    assert "no unit" not in said(content, **CALIBRATED, file_unit="mm")
    assert pixels(content, pixel_size="file", unit="mm").pixel == (0.025, 0.025)


@pytest.mark.parametrize(
    ("sides", "keys"), [((0.5, 2, 1), {}), ((0.5, 0.5, 1), {"unit": "um"})], ids=["uneven", "unit"]
)
def test_a_calibration_that_the_default_pixel_would_falsify_is_not_dropped(sides, keys):
    content = nifti(INDICES.T, sides, "micron")
    with pytest.raises(DeckError, match=r'set pixel_size = "file" and a unit, or .* set it to 1'):
        built(content, **keys)
    assert pixels(content, **CALIBRATED).pixel == sides[:2]
    assert pixels(content, pixel_size=1, **keys).pixel == (1, 1)


def test_a_nifti_with_neither_code_lies_where_itk_puts_it():
    image = nibabel.Nifti1Image(np.stack([INDICES.T] * 3, -1), None)
    image.header.set_zooms((0.5, 0.25, 2))
    found = pixels(image.to_bytes(), frame="file", unit="mm")
    nibabel.save(image, "bare.nii")
    itk = SimpleITK.ReadImage("bare.nii")
    centre = itk.TransformIndexToPhysicalPoint((7, 6, 2))
    cell = np.subtract(centre, found.low) / found.pixel - 0.5
    assert (cell.tolist(), found.labels[7, 6, 2]) == ([7, 6, 2], 3)


def imagej(values, resolution=None, **metadata):
    return tiff(values, imagej=True, resolution=resolution, metadata=metadata)


def test_fijis_signed_images_and_calibration_functions():
    signed = labelled(1, -2, 300, dtype=int)
    found = pixels(imagej((signed + 32768).astype("u2"), cf=0, c0=-32768.0, c1=1.0))
    np.testing.assert_array_equal(found.labels.T, signed)
    np.testing.assert_array_equal(found.tissue.T, TISSUE)
    squared = pixels(imagej(INDICES, cf=1, c0=0.5, c1=0, c2=1), threshold=4)
    np.testing.assert_array_equal(squared.tissue.T, INDICES > 1)
    with pytest.raises(DeckError, match=r"calibration function .* 32-bit"):
        built(imagej(INDICES, cf=21))
    np.testing.assert_array_equal(pixels(imagej(np.float32(INDICES))).tissue.T, TISSUE)


def test_imagejs_origin_is_that_of_the_files_frame():
    content = imagej(INDICES, (0.5, 0.5), unit="um", xorigin=3, yorigin=-1)
    assert pixels(content, frame="file", unit="um").low == (-6, 2)


COLOURS = np.array([[0, 0, 0], [112, 255, 113], [255, 112, 128], [255, 93, 80]], np.uint8)
HEXADECIMAL = {315: ("CTX", "70FF71"), 549: ("TH", "FF7080"), 196: ("PVZ", "FF5D50")}
ITK_SNAP = (
    '# IDX   -R-  -G-  -B-  -A--  VIS MSH  LABEL\n    0     0    0    0   0  0  0    "Clear Label"\n'
    + "".join(
        f'{n}\t{r}\t{g}\t{b}\t1\t1\t1\t"{name}"\n'
        for (n, (name, _)), (r, g, b) in zip(HEXADECIMAL.items(), COLOURS[1:], strict=True)
    )
)


def allen(structures):
    nodes = [{"id": n, "acronym": a, "color_hex_triplet": c} for n, (a, c) in structures.items()]
    return json.dumps(
        {"id": 997, "acronym": "root", "color_hex_triplet": "FFFFFF", "children": nodes}
    )


@pytest.mark.parametrize("tree", [allen(HEXADECIMAL), ITK_SNAP], ids=["Allen", "ITK-SNAP"])
def test_the_colours_of_an_atlas_map_are_matched_to_the_ontology(tree):
    Path("tree").write_text(tree)
    on_white = np.where(TISSUE[..., None], COLOURS[INDICES], np.uint8(255))
    for content in (
        picture(COLOURS[INDICES]),
        picture(on_white),
        picture(INDICES, palette=COLOURS),
    ):
        found = pixels(content, ontology="tree", exclude_labels="PVZ")
        np.testing.assert_array_equal(found.labels.T, labelled(315, 549, 196))
        np.testing.assert_array_equal(found.tissue.T, TISSUE & (INDICES != 3))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({7: ("MD", "FF7080")}, r"#FF7080, which 2 structures share \(TH, MD\)"),
        ({549: ("TH", "FF7081")}, "#FF7080, which no structure has"),
    ],
)
def test_a_colour_that_names_no_single_structure_is_refused(changed, message):
    Path("tree").write_text(allen(HEXADECIMAL | changed))
    content = picture(COLOURS[INDICES])
    with pytest.raises(DeckError, match=f"{message}.*image of ids.*set threshold = 0"):
        built(content, ontology="tree")
    assert pixels(tiff(labelled(315, 549, 196)), ontology="tree").count == TISSUE.sum()
    np.testing.assert_array_equal(pixels(content, threshold=0).tissue.T, TISSUE)


def test_colours_of_one_brightness_are_not_merged_into_one_label():
    alike = np.array([[0, 0, 0], [255, 0, 0], [0, 130, 0], [0, 0, 255]], np.uint8)
    assert pixels(picture(alike[INDICES])).labels is None


FINE = np.kron(np.dstack([INDICES * np.uint8(80)] * 3), np.ones((8, 8, 1), np.uint8))


def svs(stream):
    about = "Aperio Image Library v12\n128x96|AppMag = 20|MPP = 0.5"
    how = {"photometric": "rgb", "metadata": None}
    with tifffile.TiffWriter(stream) as file:
        file.write(FINE, tile=(16, 16), description=about, **how)
        file.write(FINE[::16, ::16], description=about, **how)  # the thumbnail
        file.write(FINE[::4, ::4], tile=(16, 16), description=about, **how)
        file.write(FINE[:9, :30], subfiletype=9, description="Aperio\nmacro 30x9", **how)


def ome(stream):
    size = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    with tifffile.TiffWriter(stream, ome=True) as file:
        file.write(FINE, subifds=1, tile=(16, 16), photometric="rgb", metadata=size)
        file.write(FINE[::4, ::4], subfiletype=1, tile=(16, 16), photometric="rgb")
        file.write(FINE[:9, :30], photometric="rgb", metadata={"Name": "macro image"})


@pytest.mark.parametrize("write", [svs, ome])
@pytest.mark.parametrize(("most", "every"), [(None, 1), (128 * 96, 1), (2000, 4), (10, 4)])
def test_a_slide_gives_its_main_image_at_a_level_that_fits(write, most, every):
    image = read_image(saved(write), Reading(fit_pixels=most))
    np.testing.assert_array_equal(image.values.T, FINE[::every, ::every, 0])
    assert (image.spacing, image.unit) == ((0.5 * every,) * 2, "um")


def scaled(values, dtype):
    return nibabel.Nifti1Image(values.T, np.eye(4), dtype=dtype).to_bytes()


SMALL = labelled(1, 2, 7, dtype=float)


@pytest.mark.parametrize(
    "content", [scaled(SMALL, "i2"), scaled(SMALL, "u1"), tiff(np.float32(0.99998 * SMALL))]
)
def test_labels_that_scaling_has_bent_are_labels(content):
    np.testing.assert_array_equal(pixels(content).labels.T, SMALL)
    np.testing.assert_array_equal(pixels(content).tissue.T, TISSUE)


@pytest.mark.parametrize("values", [SMALL / 7, SMALL * 1e-5])
def test_probabilities_are_not_rounded(values):
    assert pixels(scaled(values, "u1")).labels is None
