"""One section without any symmetry, and one volume, as people save them."""

import gzip
import io
import resource
import struct
import zlib

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.labels import find_tissue
from saved_images import as_nrrd, nifti, picture, saved, tiff
from support import cli, deck, save

SECTION = np.zeros((24, 40), bool)  # rows × columns
SECTION[2:20, 3:12] = SECTION[2:8, 12:33] = SECTION[12:15, 12:20] = True
GREY = SECTION * np.uint8(255)
VOLUME = np.stack([np.roll(GREY, page, 1) for page in range(5)])  # pages × rows × columns


def page_by_page(stream):
    with tifffile.TiffWriter(stream) as writer:
        for page in VOLUME:
            writer.write(page)


def understood(content, dark=False):
    image = read_image(content)
    return find_tissue(image, dark, None, image.notes).T, " ".join(image.notes)


def rgba(colour, opacity):
    return np.dstack([*np.broadcast_arrays(colour, colour, colour, opacity)]).astype(np.uint8)


INDICES = SECTION.astype(np.uint8)
NOISE = np.random.default_rng(1).integers(0, 256, SECTION.shape)
RAMP = np.repeat(np.arange(256), 3).reshape(256, 3)
SECTIONS = {
    "1-bit": picture(SECTION),
    "8-bit": picture(GREY),
    "16-bit": picture(SECTION * np.uint16(65535)),
    "16-bit of 0 and 1": picture(SECTION.astype(np.uint16)),
    "palette": picture(INDICES, palette=[0] * 3 + [255] * 3),
    "palette with white first": picture(1 - INDICES, palette=[255] * 3 + [0] * 3),
    "palette with transparency": picture(INDICES, palette=[0] * 6, transparency=0),
    "RGB": picture(np.dstack([GREY] * 3)),
    "blue": picture(np.dstack([0 * GREY, 0 * GREY, GREY])),
    "RGBA": picture(rgba(GREY, 255)),
    "white on transparent white": picture(rgba(255, GREY)),
    "black on transparent black": picture(rgba(0, GREY)),
    "a micrograph cut out": picture(rgba(NOISE, GREY)),
    "a transparent last row": picture(rgba(GREY, 255 * (np.arange(24) < 23)[:, None])),
    "grey with opacity": picture(np.dstack([0 * GREY, GREY])),
    "BMP": picture(GREY, "BMP"),
    "GIF": picture(GREY, "GIF"),
    "TIFF 0/1": tiff(INDICES),
    "TIFF 0/255": tiff(GREY),
    "TIFF floats": tiff(SECTION.astype(np.float32)),
    "TIFF with NaN": tiff(np.where(SECTION, 0.3, np.nan)),
    "TIFF bits": tiff(SECTION),
    "TIFF big-endian": tiff(GREY.astype(">u2"), byteorder=">"),
    "TIFF RGB": tiff(np.dstack([GREY] * 3), photometric="rgb"),
    "TIFF planes": tiff(np.stack([GREY] * 3), photometric="rgb", planarconfig="separate"),
    "TIFF tiles": tiff(GREY, tile=(16, 16), compression="zlib", bigtiff=True),
    "TIFF LZW": picture(GREY, "TIFF", compression="tiff_lzw"),
    "TIFF fax": picture(SECTION, "TIFF", compression="group4"),
    "TIFF palette": picture(1 - INDICES, "TIFF", palette=[255] * 3 + [0] * 3),
    "npy": saved(np.save, SECTION),
    "npy in Fortran order": saved(np.save, np.asfortranarray(GREY.astype(">f8"))),
    "npy with one channel": saved(np.save, GREY[..., None]),
    "text": saved(np.savetxt, SECTION),
    "NRRD": as_nrrd(GREY.T),
    "NIfTI of one slice": nifti(GREY.T[..., None]),
}
PAGES = [Image.fromarray(page) for page in VOLUME[1:]]
VOLUMES = {
    "TIFF": tiff(VOLUME),
    "ImageJ": tiff(VOLUME, imagej=True, metadata={"axes": "ZYX"}),
    "page by page": saved(page_by_page),
    "LZW": picture(VOLUME[0], "TIFF", save_all=True, append_images=PAGES, compression="tiff_lzw"),
    "npy": saved(np.save, VOLUME),
    "NRRD": as_nrrd(VOLUME.T),
    "raw NRRD": as_nrrd(VOLUME.T.astype(">u4"), encoding="raw"),
    "text NRRD": as_nrrd(VOLUME.T, encoding="ascii"),
    "NIfTI": nifti(VOLUME.T),
    "flipped NIfTI": nifti(VOLUME.T, (-1, 1, -1)),
    "packed NIfTI-2": gzip.compress(nifti(VOLUME.T[..., None], kind=nibabel.Nifti2Image)),
}


@pytest.mark.parametrize("name", SECTIONS)
def test_every_form_of_a_section_is_the_same_tissue(name):
    np.testing.assert_array_equal(understood(SECTIONS[name])[0], SECTION)


@pytest.mark.parametrize("name", VOLUMES)
def test_every_form_of_a_volume_is_the_same_tissue(name):
    np.testing.assert_array_equal(understood(VOLUMES[name])[0], VOLUME > 0)


def test_x_runs_fastest_in_an_nrrd_written_by_hand():
    header = b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 4 3 2\nencoding: raw\n\n"
    values = read_image(header + bytes(range(24))).values
    assert (values[1, 0, 0], values[0, 1, 0], values[0, 0, 1]) == (1, 4, 12)


@pytest.mark.parametrize(
    "content",
    [
        picture(GREY, palette=RAMP[::-1]),
        tiff(GREY, photometric="miniswhite"),
        tiff(GREY, photometric="palette", colormap=(257 * RAMP[::-1].T).astype(np.uint16)),
        picture(255 - GREY, "TIFF", compression="tiff_lzw", tiffinfo={262: 0}),
    ],
    ids=["PNG", "white is zero", "colour map", "LZW"],
)
def test_an_inverting_table_is_reported_and_stored_values_count(content):
    tissue, notes = understood(content)
    np.testing.assert_array_equal(tissue, SECTION)
    assert "inverting" in notes


@pytest.mark.parametrize("form", ["smoothed", "JPEG", "JPEG saved as PNG"])
def test_soft_edges_are_thresholded_and_the_threshold_is_reported(form):
    content = picture(GREY, "JPEG", quality=80)
    if form == "smoothed":
        content = picture((0.7 * GREY + 0.3 * np.roll(GREY, (1, 1), (0, 1))).round().astype("u1"))
    elif form != "JPEG":
        content = picture(np.asarray(Image.open(io.BytesIO(content))))
    tissue, notes = understood(content)
    np.testing.assert_array_equal(tissue, SECTION)
    assert "threshold 127.5" in notes


@pytest.mark.parametrize("high", [2, 255, 614454277])
def test_every_label_is_tissue(high):
    labels = SECTION * np.where(np.arange(40) < 10, 1, high).astype(np.uint32)
    tissue, notes = understood(tiff(labels))
    np.testing.assert_array_equal(tissue, SECTION)
    assert "label image" in notes


@pytest.mark.parametrize(
    "content", [picture(255 - GREY), picture(rgba(0, GREY))], ids=["page", "clear"]
)
def test_dark_tissue(content):
    np.testing.assert_array_equal(understood(content, dark=True)[0], SECTION)


IMAGEJ = {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 2}
OME = {"axes": "ZYX", "PhysicalSizeX": 0.65, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2000}
TURNED = [[0, 0.65, 0], [-0.5, 0, 0], [0, 0, 2]]


@pytest.mark.parametrize(
    "content",
    [
        tiff(VOLUME, imagej=True, resolution=((1538461, 10**6), (2, 1)), metadata=IMAGEJ),
        tiff(VOLUME, ome=True, metadata={**OME, "PhysicalSizeZUnit": "nm"}),
        as_nrrd(VOLUME.T, spacings=[0.65, 0.5, 2], units=["microns"] * 3),
        as_nrrd(VOLUME.T, space="LPS", **{"space directions": TURNED, "space units": ["um"] * 3}),
        nifti(VOLUME.T, (0.65, -0.5, 2), "micron"),
    ],
    ids=["ImageJ", "OME", "spacings", "directions", "NIfTI"],
)
def test_calibrations(content):
    image = read_image(content)
    assert (image.spacing, image.unit) == ((0.65, 0.5, 2), "um")


def test_a_printer_resolution_is_no_calibration():
    assert read_image(picture(GREY, "TIFF", dpi=(72, 72))).spacing is None


def test_a_request_to_turn_a_picture_is_reported():
    turned = Image.Exif()
    turned[274] = 6
    tissue, notes = understood(picture(GREY, "JPEG", exif=turned, quality=95))
    assert tissue.shape == SECTION.shape
    assert "turn" in notes


@pytest.mark.parametrize(
    "content", [*SECTIONS.values(), *VOLUMES.values()], ids=[*SECTIONS, *VOLUMES]
)
def test_a_file_that_was_cut_short_is_refused(content):
    with pytest.raises(ReadError):
        read_image(content[: len(content) // 2 + 9])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([[{}, {}]] * 2)), "Python objects"),
        (saved(np.save, np.ones(5)), "has 1 axes"),
        (saved(np.save, np.ones((2, 2), complex)), "complex"),
        (saved(np.save, np.ones((0, 2))), "no pixels"),
        (tiff(np.stack([[VOLUME] * 2] * 2, 2), imagej=True), "hyperstack"),
        (
            b"NRRD0004\ntype: uint8\ndimension: 2\nsizes: 2 2\nencoding: raw\ndata file: a\n\n",
            "another file",
        ),
        (gzip.compress(b"0 1\n1 0\n"), "unpack"),
        (b"\x89HDF\0\0\0\0" * 9, "no format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_mask_is_refused(content, message):
    with pytest.raises(ReadError, match=message):
        read_image(content)


def oversized():
    """Small files that declare 60000² or 1500³ voxels."""
    png = bytearray(picture(GREY))
    png[16:24] = struct.pack(">II", 60000, 60000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    jpeg = bytearray(picture(GREY, "JPEG"))
    at = jpeg.index(b"\xff\xc0") + 5
    jpeg[at : at + 4] = struct.pack(">HH", 60000, 60000)
    stream = io.BytesIO(tiff(GREY, metadata=None, compression="zlib"))
    with tifffile.TiffFile(stream) as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60000)
    array = {"descr": "|u1", "fortran_order": False, "shape": (1500,) * 3}
    volume = bytearray(nifti(VOLUME.T))
    volume[42:48] = struct.pack("=3h", 1500, 1500, 1500)
    return {
        "png": bytes(png),
        "jpg": bytes(jpeg),
        "tif": stream.getvalue(),
        "npy": saved(np.lib.format.write_array_header_1_0, array),
        "nrrd": b"NRRD0004\ntype: uint8\ndimension: 3\nsizes: 1500 1500 1500\nencoding: gzip\n\n",
        "nii.gz": gzip.compress(volume),
    }


def test_the_voxel_limit_is_refused_before_decoding_under_a_memory_cap(tmp_path):
    files = oversized()
    large = {"large.nrrd": files["nrrd"].replace(b"1500", b"1000")}  # allowed, but too big to fit
    for suffix, content in {**files, **large}.items():
        (tmp_path / f"huge.{suffix}").write_bytes(content)
    cases = [{"domain": {"file": f"huge.{suffix}"}} for suffix in (*files, *large)]
    path = save(deck(domain={"shape": "mask"}, case=cases), tmp_path / "deck.toml")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)

    done = cli("check", path, cwd=tmp_path, status=2, preexec_fn=cap)
    assert done.stderr.count("the limit is 2,000,000,000") == len(files)
    assert "need 14 GB" in done.stderr
