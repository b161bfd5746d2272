"""TIFF, with ImageJ's and OME's metadata. A row is y, a column is x and a page is z."""

import io
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rfbm_hpc.readers.image import (
    Image,
    MaskError,
    Reading,
    check_size,
    rounded,
    size_text,
    spatial,
)
from rfbm_hpc.readers.rasters.colours import INVERTING, from_channels, from_palette
from rfbm_hpc.readers.rasters.pictures import ORIENTATION, TURNED, opened
from rfbm_hpc.readers.units import converted, unit_name

_UNNAMED = "QI"  # tifffile's axes for pages of which the file says nothing
_NOT_SPACE = {"C": "channels", "T": "time frames", "R": "scenes"}


def read_tiff(content: bytes, reading: Reading, plain_stack: bool = False) -> Image:
    """`plain_stack` is for a file that is known to be a volume, whatever its tags say."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        parts, page = _stack(file), file.series[0].keyframe
        axes, shape = parts[0].axes, parts[0].shape
        if len(parts) > 1:
            axes, shape = ("R" if file.is_ome else "I") + axes, (len(parts), *shape)
        check_size([n for axis, n in zip(axes, shape, strict=True) if axis != "S"])
        if page.samplesperpixel > 4:
            check_size(shape)
        if (file.imagej_metadata or {}).get("images", 1) > math.prod(shape) // page.size:
            raise MaskError("is cut short: it has fewer pages than it declares; copy it again")
        if plain_stack and len(shape) == 3:
            return Image(spatial(_pixels(content, parts, page, reading).reshape(shape).T))
        other = _axis_to_choose_along(axes, shape, reading)
        pixels = _pixels(content, parts, page, reading).reshape(shape)
        if other is None:
            image = _interpreted(pixels, axes, page, reading)
        else:
            pixels = reading.chosen(pixels, other, _NOT_SPACE.get(axes[other], "frames"))
            axes = axes[:other] + axes[other + 1 :]
            image = _interpreted(pixels, axes, page, Reading(None, reading.version))
            image.channels = shape[other]
        image.lossy = "JPEG" in tifffile.COMPRESSION(page.compression).name
        image.spacing, image.unit = _calibration(file, page, image.values.ndim)
        if page.tags.valueof(ORIENTATION, 1) != 1:
            image.notes.append(TURNED)
        return image


def _axis_to_choose_along(axes: str, shape: tuple[int, ...], reading: Reading) -> int | None:
    stacked = [n for n, axis in enumerate(axes) if axis not in "XYS" and shape[n] > 1]
    others = [n for n in stacked if axes[n] not in "Z" + _UNNAMED]
    if len(others) > 1 or len(stacked) - len(others) > 1:
        raise MaskError(f"is a hyperstack ({axes}); save one channel, or one time")
    if reading.channel is None and not reading.corrects and len(stacked) == 1:
        return None
    if not others and reading.channel is not None and "S" not in axes:
        others = [n for n in stacked if axes[n] in _UNNAMED]
    return others[0] if others else None


def _stack(file: Any) -> list[Any]:
    """A stack that was written page by page has a series for each page."""
    parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series[:1]
    if len({series.shape for series in parts}) > 1:
        sizes = ", ".join(dict.fromkeys(size_text(series.shape[::-1]) for series in parts))
        raise MaskError(f"holds images of different sizes ({sizes[:100]}); save the mask alone")
    return list(parts)


def _pixels(content: bytes, parts: list[Any], page: Any, reading: Reading) -> np.ndarray:
    try:
        return np.stack([part.asarray() for part in parts]) if parts[1:] else parts[0].asarray()
    except (ValueError, NotImplementedError) as error:
        if "imagecodecs" not in str(error) and "not supported" not in str(error):
            raise
    except ImportError:
        pass
    # LZW, zstd, fax and JPEG compression need a large package in tifffile, and none in Pillow.
    import tifffile
    from PIL import ImageSequence, UnidentifiedImageError

    needs_codecs = MaskError(
        f"is compressed with {tifffile.COMPRESSION(page.compression).name}, and is damaged or needs "
        f"another decoder; run `pip install imagecodecs`, or save it again without compression"
    )
    if page.tags.valueof(ORIENTATION, 1) != 1:  # which Pillow would apply
        raise needs_codecs
    try:
        with opened(content, ["TIFF"]) as picture:
            pixels = np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(picture)])
    except (UnidentifiedImageError, OSError):
        raise needs_codecs from None
    if reading.corrects:
        narrowed = pixels.dtype.itemsize < page.dtype.itemsize
        if narrowed or (page.dtype.kind == "u" and pixels.dtype.kind == "i" and pixels.min() < 0):
            raise needs_codecs
    if page.planarconfig == 2 and pixels.ndim == 4:
        pixels = np.moveaxis(pixels, -1, 1)
    return ~pixels if page.photometric == 0 and page.bitspersample <= 8 else pixels  # as stored


def _interpreted(pixels: np.ndarray, axes: str, page: Any, reading: Reading) -> Image:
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
                pixels, (table >> 8 if table.max() > 255 else table).astype(np.uint8), reading
            )
        return Image(spatial(pixels), notes=[INVERTING] * (model == "MINISWHITE"))
    pixels = pixels.transpose(*order, axes.index("S"))
    # Samples are colours or opacity only if the file says so.
    count, alpha = pixels.shape[-1], any(page.extrasamples)
    if reading.corrects and model == "MINISBLACK" and not (count == 2 and alpha):
        return Image(spatial(reading.chosen(pixels, -1, "channels")), channels=count)
    image = from_channels(pixels, reading)
    if page.planarconfig == 2 and reading.channel is None:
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
