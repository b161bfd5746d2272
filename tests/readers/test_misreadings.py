"""Files that look like something else, and runs that began when they were taken for it."""

import struct
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest

from readers.small_masks import INDICES, SWC, TISSUE, built, labelled, pixels, said, source
from rfbm_hpc.deck.build import build_case
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.store import resume
from rfbm_hpc.store.stored import Stored
from saved_images import nifti, picture, tiff
from support import simulate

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
    assert np.unique(pixels(wide_png(*channels), reader=1).labels).tolist() == [0, 1, 3]


def test_a_zstd_tiff_is_read():
    np.testing.assert_array_equal(pixels(picture(WIDE, "TIFF", compression="zstd")).labels.T, WIDE)


def test_a_tiff_that_no_decoder_here_knows_says_what_to_install():
    content = tiff(WIDE).replace(
        struct.pack("<HHIH", 259, 3, 1, 1), struct.pack("<HHIH", 259, 3, 1, 50002)
    )
    with pytest.raises(DeckError, match=r"JPEGXL.*pip install imagecodecs"):
        built(content)


def against_pixdim():
    image = nibabel.Nifti1Image(INDICES.T, None)
    image.header.set_sform(np.diag([0.025, -0.05, 0.025, 1]), code=2)
    image.header.set_xyzt_units("mm")
    assert image.header.get_zooms() == (1, 1)
    return image.to_bytes()


def test_the_sform_comes_before_pixdim():
    assert pixels(against_pixdim(), **CALIBRATED).pixel == (25, 50)


def test_a_nifti_without_a_unit_says_how_to_mean_millimetres():
    content = nifti(INDICES.T, (0.025,) * 3)
    assert pixels(content, **CALIBRATED).pixel == (0.025, 0.025)
    assert 'millimetres: if so, set file_unit = "mm"' in said(content, **CALIBRATED)
    assert pixels(content, **CALIBRATED, file_unit="mm").pixel == (25, 25)
    assert "no unit" not in said(content, **CALIBRATED, file_unit="mm")


def scaled(values, dtype):
    return nibabel.Nifti1Image(values.T, np.eye(4), dtype=dtype).to_bytes()


SMALL = labelled(1, 2, 7, dtype=float)


@pytest.mark.parametrize(
    "content", [scaled(SMALL, "i2"), scaled(SMALL, "u1"), tiff(np.float32(0.99998 * SMALL))]
)
def test_labels_that_scaling_has_bent_are_labels(content):
    assert pixels(content, reader=1).labels is None
    np.testing.assert_array_equal(pixels(content).labels.T, SMALL)
    np.testing.assert_array_equal(pixels(content).tissue.T, TISSUE)


@pytest.mark.parametrize("values", [SMALL / 7, SMALL * 1e-5])
def test_probabilities_are_not_rounded(values):
    assert pixels(scaled(values, "u1")).labels is None


REGIONS = {"measure": {"regions": {}}}
SECOND = {"start": {"region": {"file": "second"}}}


@pytest.mark.parametrize(
    ("content", "tables", "keys", "same"),
    [
        (QUPATH, {}, {}, False),
        (QUPATH, REGIONS, {"labels": [1, 3]}, True),
        (tiff(INDICES), SECOND, {}, False),
        (wide_png(*[WIDE] * 3), {}, {}, False),
        (wide_png(*[TISSUE * 65535] * 3), {}, {}, True),
        (wide_png(*[TISSUE * 65535] * 3), REGIONS, {}, False),
        (against_pixdim(), {}, CALIBRATED, False),
        (against_pixdim(), {}, {"pixel_size": 25}, True),
        (scaled(SMALL, "i2"), {}, {}, False),
        (tiff(np.stack([INDICES] * 2), imagej=True, metadata={"axes": "CYX"}), {}, {}, None),
        (SWC.encode(), {}, {}, None),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_stored_settings_rebuild_the_mask_that_was_walked(content, tables, keys, same):
    Path("second").write_bytes(picture(np.uint8(INDICES == 1), palette=[[255] * 3, *CLASSES]))
    cases = [built(content, None, tables, **keys, reader=1)]
    if same is not None:
        cases.append(built(content, None, tables, **keys))
        assert (cases[0].settings == cases[1].settings) == same
    assert "reader" not in cases[0].settings["domain"]  # as in the files of the first release
    for case in cases:
        again = build_case(case.settings, Inputs(None, lambda name: Path(name).read_bytes()))
        assert again.settings == case.settings
        assert again.domain.pixels.pixel == case.domain.pixels.pixel
        np.testing.assert_array_equal(again.domain.pixels.tissue, case.domain.pixels.tissue)


@pytest.mark.slow
def test_a_run_in_a_misread_mask_goes_on_only_in_that_mask():
    simulate(source(QUPATH, reader=1), Path("old.h5"))
    with Stored("old.h5") as stored:
        assert resume.conflicts(stored, built(QUPATH, reader=1)) == []
        assert "release misread" in resume.conflicts(stored, built(QUPATH))[0]
