"""Tells a file's format by its first bytes, since names lie."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator

from rfbm_hpc.readers.image import Image, MaskError, Reading
from rfbm_hpc.readers.labels.values import restore_whole_numbers
from rfbm_hpc.readers.rasters.matrix import read_matrix
from rfbm_hpc.readers.rasters.nifti import is_nifti, read_nifti
from rfbm_hpc.readers.rasters.npy import read_npy
from rfbm_hpc.readers.rasters.nrrd import read_nrrd
from rfbm_hpc.readers.rasters.pictures import read_picture
from rfbm_hpc.readers.rasters.tiff import read_tiff
from rfbm_hpc.readers.sets.archive import is_zip
from rfbm_hpc.readers.sets.read import read_set

Reader = Callable[[bytes, Reading], Image]
_FORMATS: list[tuple[str, tuple[bytes, ...], Reader]] = [
    ("PNG", (b"\x89PNG",), read_picture),
    ("JPEG", (b"\xff\xd8\xff",), read_picture),
    ("GIF", (b"GIF87a", b"GIF89a"), read_picture),
    ("TIFF", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), read_tiff),
    (".npy", (b"\x93NUMPY",), read_npy),
    ("NRRD", (b"NRRD000",), read_nrrd),
    ("NIfTI", (b"\x1f\x8b",), read_nifti),
]


def read_image(content: bytes, reading: Reading = Reading()) -> Image:  # noqa: B008
    name, reader = _format(content)
    with failing_clearly(name):
        image = reader(content, reading)
        if reading.corrects:
            restore_whole_numbers(image)
    if reading.channel and image.channels == 1:
        raise MaskError("has only one channel; remove `channel`")
    return image


@contextlib.contextmanager
def failing_clearly(name: str) -> Iterator[None]:
    try:
        with _quiet():
            yield
    except (MaskError, MemoryError):
        raise
    except Exception as error:  # the libraries raise nearly every kind on a damaged file
        reason = str(error).partition("\n")[0].partition(" <_io")[0][:200] or type(error).__name__
        raise MaskError(f"cannot be read as {name} ({reason}); copy or save it again") from None


def _format(content: bytes) -> tuple[str, Reader]:
    for name, signatures, reader in _FORMATS:
        if content.startswith(signatures):
            return name, reader
    if is_zip(content):
        return "a zip", read_set
    if is_nifti(content):
        return "NIfTI", read_nifti
    if content.startswith(b"BM") and content[6:10] == bytes(4):
        return "BMP", read_picture
    return "a text matrix", read_matrix


class _Refuse(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage().rpartition("> ")[2])


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """tifffile only logs that a stack is cut short, and would return the pages that are left."""
    logger, handler = logging.getLogger("tifffile"), _Refuse(logging.ERROR)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.removeHandler(handler)
