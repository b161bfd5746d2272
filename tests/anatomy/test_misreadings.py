"""Files that look like something else, and runs that began when they were taken for it."""

import struct
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

from rfbm_hpc.anatomy.image import MaskError, Reading
from rfbm_hpc.anatomy.read import read_image
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.build import build_case
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.store import resume
from rfbm_hpc.store.stored import Stored
from saved_images import as_nrrd, nifti, picture, saved, tiff
from support import deck, simulate

INDICES = np.zeros((12, 16), np.uint8)  # rows × columns
INDICES[1:11, 1:6], INDICES[1:5, 6:15], INDICES[5:8, 6:11] = 1, 2, 3
TISSUE = INDICES > 0
OTHER = np.roll(INDICES, 1, 1)
CALIBRATED = {"pixel_size": "file", "unit": "um"}


def labelled(*ids, dtype=np.uint32):
    return np.array([0, *ids], dtype)[INDICES]


def source(content, tree=None, tables=(), **keys):
    Path("mask").write_bytes(content)
    if tree:
        Path("tree.csv").write_text("id,parent,acronym\n" + tree.replace(" ", "\n"))
        keys["ontology"] = "tree.csv"
    domain = {"shape": "mask", "file": "mask", **keys}
    return deck(domain=domain, noise={"sigma": 0.01}, **dict(tables))


def built(*arguments, **keys):
    return Deck(source(*arguments, **keys)).case(0)


def pixels(*arguments, **keys):
    return built(*arguments, **keys).domain.pixels


def said(*arguments, **keys):
    return " ".join(advice.warnings(built(*arguments, **keys)))


CLOSE = labelled(7, 182305693, 182305697, dtype=np.float32)
BOTH = "7,,root 182305693,7,a 182305697,7,b"


@pytest.mark.parametrize(
    "content", [tiff(CLOSE), nifti(CLOSE.T), as_nrrd(CLOSE.T), saved(np.save, CLOSE)]
)
def test_labels_that_single_precision_has_merged_are_refused(content):
    Path("second").write_bytes(content)
    whole = tiff(TISSUE)
    for arguments, keys in [
        ((content, BOTH), {}),
        ((content,), {"labels": 182305693, "exclude_labels": 182305697}),
        ((whole, BOTH, {"measure": {"regions": {"file": "second"}}}), {}),
        ((whole, BOTH, {"start": {"region": {"file": "second", "labels": "a"}}}), {}),
    ]:
        with pytest.raises(DeckError, match="182305693 and 182305697"):
            built(*arguments, **keys)
    assert "may have merged" in said(content, None, {"measure": {"regions": {}}})


def test_a_rounded_label_that_fits_one_id_is_that_region():
    case = built(tiff(CLOSE), "7,,root 182305693,7,a", {"measure": {"regions": {}}})
    assert case.plans["regions"].scales()["label"].tolist() == [7, 182305693]
    assert "lacks" not in " ".join(advice.warnings(case))


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ("1,,root 2,1,a", "ontology lacks: 3."),
        ("1,,root 2,1,a 3,9,b", "lacks the parent 9: 3."),
        ("1,0,root 2,1,a 3,9,b", "lacks the parent 9: 3."),
        ("1,,root 2,3,a 3,2,b", "loop: 2, 3."),
    ],
)
def test_labels_that_no_name_includes_are_named(tree, message):
    assert message in said(tiff(INDICES), tree, labels="root")
    Path("second").write_bytes(tiff(INDICES))
    assert message in said(tiff(TISSUE), tree, {"measure": {"regions": {"file": "second"}}})


@pytest.mark.parametrize("top", ["", "0", "1"])
def test_a_whole_ontology_draws_no_warning(top):
    assert "ontology" not in said(tiff(INDICES), f"1,{top},root 2,1,a 3,2,b 4,99,unused")


PAIR = np.stack([OTHER, INDICES])
DIRECTIONS = {"space directions": [[np.nan] * 2, [1, 0], [0, 1]], "space dimension": 2}
FRAMES = {"save_all": True, "append_images": [Image.fromarray(INDICES)]}
SEVERAL = {
    "ImageJ channels": tiff(PAIR, imagej=True, metadata={"axes": "CYX"}),
    "ImageJ frames": tiff(PAIR, imagej=True, metadata={"axes": "TYX"}),
    "OME channels": tiff(PAIR, ome=True, metadata={"axes": "CYX"}),
    "samples": tiff(PAIR, photometric="minisblack", planarconfig="separate"),
    "NRRD list": as_nrrd(PAIR.transpose(0, 2, 1), kinds=["list", "domain", "domain"]),
    "NRRD time": as_nrrd(PAIR.T, kinds=["domain", "domain", "time"]),
    "NRRD without a direction": as_nrrd(PAIR.transpose(0, 2, 1), **DIRECTIONS),
    "NIfTI": nifti(PAIR.T[:, :, None]),
    "animated PNG": picture(OTHER, **FRAMES),
    "GIF": picture(OTHER, "GIF", **FRAMES),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_channels_and_frames_are_no_third_axis(name):
    with pytest.raises(DeckError, match=r"has 2 .*`channel`, from 0 to 1"):
        built(SEVERAL[name])
    with pytest.raises(DeckError, match="from 0 to 1"):
        built(SEVERAL[name], channel=2)
    for channel, labels in enumerate(PAIR):
        np.testing.assert_array_equal(pixels(SEVERAL[name], channel=channel).labels.T, labels)


def test_a_channel_of_a_stack_or_of_colours():
    stack = np.stack([PAIR, PAIR[::-1], PAIR])
    content = tiff(stack, imagej=True, metadata={"axes": "ZCYX"})
    np.testing.assert_array_equal(pixels(content, channel=1).labels.T, stack[:, 1])
    colours = np.dstack([OTHER, INDICES, OTHER])
    for content in (picture(colours), tiff(colours), saved(np.save, colours), tiff(PAIR)):
        np.testing.assert_array_equal(pixels(content, channel=1).labels.T, INDICES)
    with pytest.raises(DeckError, match="only one channel"):
        built(tiff(INDICES), channel=1)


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


def segmentation(second):
    fields = {"ID": "ab", "Name": ["brain", "raphe"], "Layer": "01", "LabelValue": ["1", second]}
    header = {f"Segment{n}_{key}": items[n] for key, items in fields.items() for n in (0, 1)}
    layers = np.stack([TISSUE.T, int(second) * (INDICES.T == 3)]).astype(np.uint8)
    header["space directions"] = [[np.nan] * 3, *np.diag([0.5, 0.25, 2])]
    return as_nrrd(
        np.stack([layers] * 2, -1), space="LPS", kinds=["list", *["domain"] * 3], **header
    )


@pytest.mark.parametrize(("second", "label"), [("1", 2), ("5", 5)])
def test_the_layers_of_a_slicer_segmentation_are_joined(second, label):
    content = segmentation(second)
    found = pixels(content, pixel_size="file", unit="mm")
    assert found.pixel == (0.5, 0.25, 2)
    np.testing.assert_array_equal(found.labels[..., 0].T, labelled(1, 1, label))
    for keys, kept in [
        ({}, TISSUE),
        ({"labels": "brain"}, TISSUE),
        ({"exclude_labels": "raphe"}, TISSUE & (INDICES != 3)),
        ({"channel": 1}, INDICES == 3),
    ]:
        np.testing.assert_array_equal(pixels(content, **keys).tissue[..., 1].T, kept)


POINTS = np.random.default_rng(1).normal(size=(20, 5)).cumsum(axis=0)
SWC = "# id type x y z r parent\n1 1 0 0 0 1 -1\n2 2 1.5 0 0 1 1\n3 2 2 1 0 1 2\n"
CONTOUR = "ymin= 16\r\nymax= 18\r\n16\t142\t248\r\n17\t140\t250\r\n18\t138\t252\r\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SWC, "an SWC file"),
        (SWC.replace(" ", ","), "an SWC file"),
        (CONTOUR, "set of contours"),
        (CONTOUR.split("\n", 2)[2] + "19\t137\t254", "table of 4 sets of 3"),
        ("x,y\n0,0\n9,0\n9,9\n0,9\n", "table of x, y"),
        ("id,area,mean\n5,2,7\n3,4,1\n", "table of id, area, mean"),
        ("0,0\n40,0\n40,15\n15,15\n15,40\n0,40\n", "table of 6 sets of 2"),
        (saved(np.savetxt, POINTS).decode(), "table of 20 sets of 5"),
        (saved(np.savetxt, POINTS.T).decode(), "table of 20 sets of 5"),
        ('{"type": "Polygon",\n"coordinates": [[\n[0, 0]]]}', "JSON"),
    ],
)
def test_text_that_is_no_picture_is_refused_for_what_it_is(text, message):
    with pytest.raises(MaskError, match=message):
        read_image(text.encode())


def test_a_narrow_matrix_of_labels_is_a_picture():
    rows = np.kron(labelled(10, 300, 997)[:, 5:8], np.ones((3, 1), int))
    np.testing.assert_array_equal(read_image(saved(np.savetxt, rows)).values.T, rows)
    assert read_image(CONTOUR.encode(), Reading(version=1)).values.shape == (3, 3)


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
        (SEVERAL["ImageJ channels"], {}, {}, None),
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
        assert resume.obstacles(stored, built(QUPATH, reader=1)) == []
        assert "release misread" in resume.obstacles(stored, built(QUPATH))[0]
