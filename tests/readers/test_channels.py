"""Files that hold several images: channels, frames and layers."""

import numpy as np
import pytest
from PIL import Image

from readers.small_masks import INDICES, TISSUE, built, labelled, pixels
from rfbm_hpc.deck.case import DeckError
from saved_images import as_nrrd, nifti, picture, saved, tiff

OTHER = np.roll(INDICES, 1, 1)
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
        np.testing.assert_array_equal(pixels(content, pixel_size=1, **keys).tissue[..., 1].T, kept)
