"""PNG, JPEG and TIFF. A row is y, a column is x and a page is z."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rfbm_hpc.anatomy.image import Image, MaskError, check_size, rounded, size_text, spatial
from rfbm_hpc.anatomy.rasters.colours import INVERTING, from_channels, from_palette
from rfbm_hpc.anatomy.units import converted, unit_name

_ORIENTATION = 274  # the tag, in EXIF and in TIFF
_TURNED = "asks viewers to turn or flip it; that is not done, and rows and columns count as stored"


@contextlib.contextmanager
def _opened(content: bytes, formats: list[str]) -> Iterator[Any]:
    """Pillow's own limit on pixels is far below ours, and can only be set for the whole process."""
    import PIL.Image

    limit, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None
    try:
        with PIL.Image.open(io.BytesIO(content), formats=formats) as picture:
            check_size(picture.size)
            yield picture
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = limit


def read_picture(content: bytes) -> Image:
    formats = ["PNG", "JPEG", "BMP", "GIF"]
    with _opened(content, formats) as picture:
        picture.verify()  # decoding skips a PNG's checksums
    with _opened(content, formats) as picture:
        lossy = picture.format in ("JPEG", "MPO")
        if not lossy and getattr(picture, "n_frames", 1) > 1:
            raise MaskError("is an animation; save one frame, or the volume as a TIFF stack")
        if picture.mode == "P":
            picture.apply_transparency()
            palette = np.reshape(picture.getpalette("RGBA"), (-1, 4)).astype(np.uint8)
            image = from_palette(np.asarray(picture).T, palette)
        else:
            keyed = picture.mode in ("L", "RGB") and "transparency" in picture.info
            mode = "RGBA" if keyed else {"CMYK": "RGB", "1": "L"}.get(picture.mode)
            pixels = np.atleast_3d(np.asarray(picture.convert(mode) if mode else picture))
            image = from_channels(pixels.swapaxes(0, 1))
        image.lossy = lossy
        if picture.getexif().get(_ORIENTATION, 1) != 1:
            image.notes.append(_TURNED)
        return image


def read_tiff(content: bytes) -> Image:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        parts, page = _stack(file), file.series[0].keyframe
        axes, shape = parts[0].axes, parts[0].shape
        if len(parts) > 1:
            axes, shape = "Z" + axes, (len(parts), *shape)
        check_size([n for axis, n in zip(axes, shape, strict=True) if axis != "S"])
        if sum(axis not in "XYS" and n > 1 for axis, n in zip(axes, shape, strict=True)) > 1:
            raise MaskError(f"is a hyperstack ({axes}); save one channel at one time")
        if (file.imagej_metadata or {}).get("images", 1) > np.prod(shape) // page.size:
            raise MaskError("is cut short: it has fewer pages than it declares; copy it again")
        pixels = _pixels(content, parts, page).reshape(shape)
        image = _interpreted(pixels, axes, page)
        image.lossy = "JPEG" in tifffile.COMPRESSION(page.compression).name
        image.spacing, image.unit = _calibration(file, page, image.values.ndim)
        if page.tags.valueof(_ORIENTATION, 1) != 1:
            image.notes.append(_TURNED)
        return image


def _stack(file: Any) -> list[Any]:
    """A stack that was written page by page has a series for each page."""
    parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series[:1]
    if len({series.shape for series in parts}) > 1:
        sizes = ", ".join(dict.fromkeys(size_text(series.shape[::-1]) for series in parts))
        raise MaskError(f"holds images of different sizes ({sizes[:100]}); save the mask alone")
    return list(parts)


def _pixels(content: bytes, parts: list[Any], page: Any) -> np.ndarray:
    try:
        return np.stack([part.asarray() for part in parts]) if parts[1:] else parts[0].asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error) and "not supported" not in str(error):
            raise
    # LZW, fax and JPEG compression need a large package in tifffile, and none in Pillow.
    from PIL import ImageSequence

    with _opened(content, ["TIFF"]) as picture:
        if page.tags.valueof(_ORIENTATION, 1) != 1:  # which Pillow would apply
            raise MaskError("is both turned and compressed; save it again without compression")
        pixels = np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(picture)])
    if page.planarconfig == 2 and pixels.ndim == 4:
        pixels = np.moveaxis(pixels, -1, 1)
    return ~pixels if page.photometric == 0 and page.bitspersample <= 8 else pixels  # as stored


def _interpreted(pixels: np.ndarray, axes: str, page: Any) -> Image:
    model = page.photometric.name
    if model not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "MASK", "YCBCR"):
        raise MaskError(f"has the colour model {model}; save it as grey or RGB")
    order = [axes.index(axis) for axis in "XY"]
    order += sorted(
        set(range(len(axes))) - {*order, axes.find("S")}, key=lambda n: -pixels.shape[n]
    )
    if "S" not in axes:
        pixels = pixels.transpose(order)
        if model == "PALETTE":
            table = page.colormap.T
            return from_palette(
                pixels, (table >> 8 if table.max() > 255 else table).astype(np.uint8)
            )
        return Image(spatial(pixels), notes=[INVERTING] * (model == "MINISWHITE"))
    pixels = pixels.transpose(*order, axes.index("S"))
    if pixels.shape[-1] > 4:
        raise MaskError(f"has {pixels.shape[-1]} channels; save the one that is the mask")
    image = from_channels(pixels)
    if page.planarconfig == 2:
        image.notes.append(
            f"has {pixels.shape[-1]} planes that are marked as colours, and are read as one image; "
            f"if they are sections, save them as a grey stack"
        )
    return image


def _calibration(file: Any, page: Any, ndim: int) -> tuple[tuple[float, ...] | None, str | None]:
    """Dots per inch alone are no calibration: drawing programs write them into every file."""
    if file.is_ome:
        tag = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        found = {} if tag is None else tag.attrib
        sizes = [float(found.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
        units = [found.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"]
    else:
        found = file.imagej_metadata or {}
        unit = str(found.get("unit", "cm" if page.resolutionunit == 3 else ""))
        ratios = [page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY"]
        sizes = [rounded(length / dots, 6) if dots else np.nan for dots, length in ratios]
        # ImageJ leaves out a spacing of 1.
        sizes.append(abs(float(found.get("spacing", 1 if "unit" in found else "nan"))))
        units = [unit, str(found.get("yunit", unit)), str(found.get("zunit", unit))]
    names = [name for unit in units if (name := unit_name(unit))]
    if len(names) < 3 or np.isnan(sizes[0]):
        return None, None
    lengths = (converted(size, name, names[0]) for size, name in zip(sizes, names, strict=True))
    return tuple(lengths)[:ndim], names[0]
