"""PNG, JPEG, BMP and GIF. A row is y, and a column is x."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from rfbm_hpc.readers.image import Image, MaskError, Reading, check_size
from rfbm_hpc.readers.rasters.colours import from_channels, from_palette

ORIENTATION = 274  # the tag, in EXIF and in TIFF
TURNED = "asks viewers to turn or flip it; that is not done, and rows and columns count as stored"
_FORMATS = ["PNG", "JPEG", "BMP", "GIF"]
_WIDE_PNG = {b"\x10\x02": "RGB", b"\x10\x04": "LA", b"\x10\x06": "RGBA"}  # by depth and type


@contextlib.contextmanager
def opened(content: bytes, formats: list[str]) -> Iterator[Any]:
    """Pillow's own limit on pixels is far below ours, and can only be set for the whole process."""
    import PIL.Image

    limit, PIL.Image.MAX_IMAGE_PIXELS = PIL.Image.MAX_IMAGE_PIXELS, None
    try:
        with PIL.Image.open(io.BytesIO(content), formats=formats) as picture:
            check_size(picture.size)
            yield picture
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = limit


def read_picture(content: bytes, reading: Reading) -> Image:
    with opened(content, _FORMATS) as picture:
        picture.verify()  # decoding skips a PNG's checksums
    with opened(content, _FORMATS) as picture:
        lossy = picture.format in ("JPEG", "MPO")
        frames = 1 if lossy else getattr(picture, "n_frames", 1)
        if frames > 1:
            check_size((*picture.size, (reading.channel or 0) + 1))  # those before it are decoded
            picture.seek(int(reading.chosen(np.arange(frames), 0, "frames")))
            reading = Reading(None, reading.version)
        wide = _WIDE_PNG.get(content[24:26]) if picture.format == "PNG" else None
        if wide and reading.corrects:
            if frames > 1:
                raise MaskError("is an animation in 16-bit colour; save one frame")
            image = from_channels(_wide_pixels(content, picture, wide).swapaxes(0, 1), reading)
            image.revised = True
        else:
            image = _decoded(picture, reading)
        image.lossy, image.channels = lossy, max(image.channels, frames)
        if picture.getexif().get(ORIENTATION, 1) != 1:
            image.notes.append(TURNED)
        return image


def _decoded(picture: Any, reading: Reading) -> Image:
    if picture.mode == "P":
        picture.apply_transparency()
        palette = np.reshape(picture.getpalette("RGBA"), (-1, 4)).astype(np.uint8)
        return from_palette(np.asarray(picture).T, palette, reading)
    keyed = picture.mode in ("L", "RGB") and "transparency" in picture.info
    mode = "RGBA" if keyed else {"CMYK": "RGB", "1": "L"}.get(picture.mode)
    pixels = np.atleast_3d(np.asarray(picture.convert(mode) if mode else picture))
    return from_channels(pixels.swapaxes(0, 1), reading)


def _wide_pixels(content: bytes, picture: Any, mode: str) -> np.ndarray:
    """Pillow keeps one byte of each 16-bit channel, but its decoder can be asked for either."""
    import PIL.Image

    parts, at = [], 8
    while at < len(content):
        length = int.from_bytes(content[at : at + 4])
        parts += [content[at + 8 : at + 8 + length]] * (content[at + 4 : at + 8] == b"IDAT")
        at += length + 12
    packed, interlaced = b"".join(parts), content[28]

    def bytes_as(mode: str, raw: str) -> np.ndarray:
        return np.asarray(PIL.Image.frombytes(mode, picture.size, packed, "zip", raw, interlaced))

    if mode == "LA":
        return bytes_as("RGBA", "RGBA").view(">u2").astype(np.uint16)
    pixels = bytes_as(mode, f"{mode};16B") * np.uint16(256) + bytes_as(mode, f"{mode};16L")
    if (clear := picture.info.get("transparency")) is None:
        return pixels
    return np.dstack([pixels, (pixels != clear).any(axis=-1) * np.uint16(65535)])
