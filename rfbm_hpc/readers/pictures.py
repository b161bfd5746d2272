"""PNG, JPEG, BMP, GIF and TIFF. A column is x, a row is y, and a page of a TIFF is z."""

import contextlib
import io
import math
import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import Frame
from rfbm_hpc.readers.images import Image, Reading, check_size, size_text, spatial
from rfbm_hpc.readers.units import converted, rounded, unit_name

_ORIENTATION = 274  # the tag, in EXIF and in TIFF
_TURNED = "asks viewers to turn or flip it; that is not done, and rows and columns count as stored"
_INVERTING = (
    "has an inverting look-up table, so what a viewer shows dark counts as bright: "
    "`inside` goes by the stored values"
)
_WIDE_PNG = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # a depth of 16 bits, and several channels
_UNNAMED = "QI"  # tifffile's axes for pages of which the file says nothing
_NOT_SPACE = {"C": "channels", "T": "time frames", "R": "scenes"}
_BESIDE_A_SLIDE = re.compile(r"(label|macro|thumbnail|overview)( image)?", re.IGNORECASE)


def read_picture(content: bytes, reading: Reading) -> Image:
    """Read a PNG, JPEG, BMP or GIF. The frames of an animation count as channels."""
    with _opened(content) as picture:
        picture.verify()  # decoding skips a PNG's checksums
    with _opened(content) as picture:
        lossy = picture.format in ("JPEG", "MPO")
        frames = 1 if lossy else getattr(picture, "n_frames", 1)
        if frames > 1:
            check_size((*picture.size, (reading.channel or 0) + 1))  # those before it are decoded
            picture.seek(int(reading.chosen(np.arange(frames), 0, "frames")))
            reading = Reading()
        if picture.format == "PNG" and content[24:26] in _WIDE_PNG:  # Pillow would keep 8 bits
            import imagecodecs

            if frames > 1:
                raise ReadError("is an animation in 16-bit colour; save one frame")
            image = _from_channels(imagecodecs.png_decode(content).swapaxes(0, 1), reading)
            image.adjustments.append("in 16-bit colour")
        elif picture.mode == "P":
            picture.apply_transparency()
            palette = np.reshape(picture.getpalette("RGBA"), (-1, 4)).astype(np.uint8)
            image = _from_palette(np.asarray(picture).T, palette)
        else:
            keyed = picture.mode in ("L", "RGB") and "transparency" in picture.info
            mode = "RGBA" if keyed else {"CMYK": "RGB", "1": "L"}.get(picture.mode)
            pixels = np.atleast_3d(np.asarray(picture.convert(mode) if mode else picture))
            image = _from_channels(pixels.swapaxes(0, 1), reading)
        image.lossy, image.channels = lossy, max(image.channels, frames)
        if picture.getexif().get(_ORIENTATION, 1) != 1:
            image.notes.append(_TURNED)
        return image


@contextlib.contextmanager
def _opened(content: bytes) -> Iterator[Any]:
    """Open a picture under our limit on pixels. Pillow's lower one is global, so it is lifted meanwhile."""
    import PIL.Image

    limit, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None
    try:
        with PIL.Image.open(io.BytesIO(content), formats=["PNG", "JPEG", "BMP", "GIF"]) as picture:
            check_size(picture.size)
            yield picture
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = limit


def _from_channels(pixels: np.ndarray, reading: Reading) -> Image:
    """Make an image of pixels whose last axis holds grey or RGB, and then perhaps opacity."""
    count = pixels.shape[-1]
    if reading.channel is not None or count > 4:
        return Image(spatial(reading.chosen(pixels, -1, "channels")), channels=count)
    values, coloured = _brightness(pixels[..., : 3 if count > 2 else 1])
    image = Image(spatial(values), _if_varying(pixels[..., -1]) if count in (2, 4) else None)
    image.rgb = pixels[..., :3].reshape(*image.values.shape, 3) if coloured else None
    return image


def _from_palette(indices: np.ndarray, palette: np.ndarray) -> Image:
    """Make an image of indices into a palette, whose rows are RGB or RGBA from 0 to 255."""
    indices = spatial(indices)
    if np.array_equal(palette[:, :3].T, [np.arange(256)[::-1]] * 3):  # as ImageJ writes it
        return Image(indices, notes=[_INVERTING])
    opacity = _if_varying(palette[indices, 3]) if palette.shape[1] == 4 else None
    image = Image(_brightness(palette[:, :3])[0][indices], opacity)
    if coloured := _brightness(palette[np.unique(indices), :3])[1]:
        image.ids, image.palette = indices, palette[:, :3]
    if opacity is None and _zero_is_background(indices, palette, coloured):
        image.ids, image.zero_is_background = indices, True
        image.adjustments += ["by the indices of its grey palette"] * (not coloured)
    return image


def _zero_is_background(indices: np.ndarray, palette: np.ndarray, colour: bool) -> bool:
    """Return whether index 0 of the palette is the background.

    QuPath gives the background index 0 and any colour, mostly white. But programs that shrink a
    picture order its palette as they like, so the image's border has a say.
    """
    faces = [indices.take(end, axis).ravel() for axis in (0, 1) for end in (0, -1)]
    shares = np.bincount(np.concatenate(faces), minlength=2) / sum(map(len, faces))
    first, other, white = shares[0], shares[1:].max(), palette[0, :3].min() == 255
    if not (indices.any() and palette[0, :3].any()):
        return False
    if not colour:
        return bool(white and first > 0.9)
    return bool(first >= other or (white and other <= 0.9))


def _brightness(channels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the brightness of colours on the last axis, and whether any of them is not grey."""
    if (channels == channels[..., :1]).all():
        return channels[..., 0].copy(), False
    luma = sum(np.float32(weight) * channels[..., n] for n, weight in enumerate((299, 587, 114)))
    # Rounded up, so that no colour but black is zero.
    whole = channels.dtype.kind != "f"
    return np.asarray(np.ceil(luma / 1000) if whole else luma / 1000).astype(channels.dtype), True


def _if_varying(opacity: np.ndarray) -> np.ndarray | None:
    return spatial(opacity.copy()) if opacity.min() < opacity.max() else None


def read_tiff(content: bytes, reading: Reading, plain_stack: bool = False) -> Image:
    """Read a TIFF, with the metadata of ImageJ, OME or a slide scanner.

    `plain_stack` is for a file that is known to be a volume, whatever its tags say.
    """
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        series = _main_series(file, reading)
        parts = [_level(one, reading.fit_pixels) for one in series]
        page, axes, shape = parts[0].keyframe, parts[0].axes, parts[0].shape
        if len(parts) > 1:
            axes, shape = ("R" if file.is_ome else "I") + axes, (len(parts), *shape)
        check_size([n for axis, n in zip(axes, shape, strict=True) if axis != "S" or n > 4])
        imagej = file.imagej_metadata or {}
        if imagej.get("images", 1) > math.prod(shape) // page.size:
            raise ReadError("is cut short: it has fewer pages than it declares; copy it again")
        pixels = np.stack([part.asarray() for part in parts]) if parts[1:] else parts[0].asarray()
        pixels = pixels.reshape(shape)
        if plain_stack and len(shape) == 3:
            return Image(spatial(pixels.T))
        if (other := _axis_to_choose_along(axes, shape, reading)) is None:
            image = _interpreted(pixels, axes, page, reading)
        else:
            pixels = reading.chosen(pixels, other, _NOT_SPACE.get(axes[other], "frames"))
            image = _interpreted(pixels, axes[:other] + axes[other + 1 :], page, Reading())
            image.channels = shape[other]
        image.lossy = "JP" in tifffile.COMPRESSION(page.compression).name
        _apply_function(image, imagej)
        _calibrate(image, file, series[0].keyframe)
        if page.tags.valueof(_ORIENTATION, 1) != 1:
            image.notes.append(_TURNED)
        return image


def _main_series(file: Any, reading: Reading) -> list[Any]:
    """Return the series without a slide's label and overviews. A stack may have one for each page."""
    parts = [
        series
        for series in file.series
        if not series.keyframe.is_reduced and not _BESIDE_A_SLIDE.fullmatch(series.name or "")
    ] or file.series[:1]
    largest = max(parts, key=lambda series: series.size)
    if reading.fit_pixels and sum(4 * series.size > largest.size for series in parts) == 1:
        return [largest]
    if len({series.shape for series in parts}) > 1:
        sizes = ", ".join(dict.fromkeys(size_text(series.shape[::-1]) for series in parts))
        raise ReadError(f"holds images of different sizes ({sizes[:100]}); save one of them alone")
    return list(parts)


def _level(series: Any, most_pixels: int | None) -> Any:
    """Return the finest level of a pyramid that has no more pixels in a plane, or the coarsest."""
    for level in series.levels:
        if not most_pixels or level.keyframe.imagewidth * level.keyframe.imagelength <= most_pixels:
            break
    return level


def _axis_to_choose_along(axes: str, shape: tuple[int, ...], reading: Reading) -> int | None:
    """Return the axis of channels, times or scenes that `channel` chooses along, if there is one."""
    stacked = [n for n, axis in enumerate(axes) if axis not in "XYS" and shape[n] > 1]
    others = [n for n in stacked if axes[n] not in "Z" + _UNNAMED]
    if len(others) > 1 or len(stacked) - len(others) > 1:
        raise ReadError(f"is a hyperstack ({axes}); save one channel, or one time")
    if not others and reading.channel is not None and "S" not in axes:
        others = [n for n in stacked if axes[n] in _UNNAMED]
    return others[0] if others else None


def _interpreted(pixels: np.ndarray, axes: str, page: Any, reading: Reading) -> Image:
    """Turn a TIFF's array, whose axes tifffile names by `axes`, into an image by its colour model."""
    model = page.photometric.name
    if model not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "MASK", "YCBCR"):
        raise ReadError(f"has the colour model {model}; save it as grey or RGB")
    order = [axes.index(axis) for axis in "XY"]
    others = set(range(len(axes))) - {*order, axes.find("S")}
    order += sorted(others, key=lambda n: -pixels.shape[n])
    if "S" not in axes:
        pixels = pixels.transpose(order)
        if model == "PALETTE":
            table = page.colormap.T
            table = table >> 8 if table.max() > 255 else table
            return _from_palette(pixels, table.astype(np.uint8))
        return Image(spatial(pixels), notes=[_INVERTING] * (model == "MINISWHITE"))
    pixels = pixels.transpose(*order, axes.index("S"))
    # Samples are colours or opacity only if the file says so.
    count, alpha = pixels.shape[-1], any(page.extrasamples)
    if model == "MINISBLACK" and not (count == 2 and alpha):
        return Image(spatial(reading.chosen(pixels, -1, "channels")), channels=count)
    image = _from_channels(pixels, reading)
    if page.planarconfig == 2 and reading.channel is None:
        image.notes.append(
            f"has {pixels.shape[-1]} planes that are marked as colours, and are read as one image; "
            f"if they are sections, save them as a grey stack"
        )
    return image


def _apply_function(image: Image, imagej: dict[str, Any]) -> None:
    """Apply ImageJ's calibration function, by which it also stores signed 16-bit images.

    Its functions 0 to 3 are the polynomials of degree 1 to 4.
    """
    if "cf" not in imagej:
        return
    if imagej["cf"] not in range(4) or image.ids is not None:
        raise ReadError(
            "has a calibration function that cannot be applied; in Fiji, convert it with "
            "Image > Type > 32-bit and save it again"
        )
    terms = [float(imagej.get(f"c{power}", 0)) for power in range(imagej["cf"] + 2)]
    if terms[1:] == [1] and terms[0].is_integer() and image.values.itemsize <= 2:
        image.values = image.values.astype(np.int32) + int(terms[0])
    else:
        image.values = np.polynomial.polynomial.polyval(image.values, terms)
    image.adjustments.append("with ImageJ's calibration function")


def _calibrate(image: Image, file: Any, page: Any) -> None:
    """Set the spacing, unit and origin. `page` is of the finest level of a pyramid.

    Dots per inch alone are no calibration: drawing programs write them into every file.
    """
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        tags = ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels")
        found = next((tag.attrib for tag in tags if tag.get("SizeX") == str(page.imagewidth)), {})
        sizes = [float(found.get(f"PhysicalSize{axis}", "nan")) for axis in "XYZ"]
        units = [found.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"]
    elif file.is_svs and (microns := re.search(r"\|MPP = ([\d.]+)", page.description)):
        sizes, units = [float(microns[1])] * 2 + [np.nan], ["um"] * 3
    else:
        unit = str(imagej.get("unit", "cm" if page.resolutionunit == 3 else ""))
        ratios = [page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY"]
        sizes = [rounded(length / dots, 6) if dots else np.nan for dots, length in ratios]
        # ImageJ leaves out a spacing of 1.
        sizes.append(abs(float(imagej.get("spacing", 1 if "unit" in imagej else "nan"))))
        units = [unit, str(imagej.get("yunit", unit)), str(imagej.get("zunit", unit))]
    names, shape = [unit_name(unit) for unit in units], image.values.shape
    if None in names or np.isnan(sizes[0]):
        return
    coarser = (page.imagewidth / shape[0], page.imagelength / shape[1], 1)
    image.unit = names[0]
    image.spacing = tuple(
        converted(sizes[n] * coarser[n], names[n], names[0]) for n in range(len(shape))
    )
    origin = np.array([float(imagej.get(f"{axis}origin", 0)) for axis in "xyz"[: len(shape)]])
    if origin.any():  # in pixels
        image.frame = Frame.of(np.diag(image.spacing), (0.5 - origin) * image.spacing)
