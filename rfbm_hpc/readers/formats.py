"""Reads an image in any format. The format is told from the first bytes, not from the name."""

import contextlib
import itertools
from collections.abc import Callable
from pathlib import Path

from rfbm_hpc.memory import bytes_text
from rfbm_hpc.readers import brainglobe, contours
from rfbm_hpc.readers.files import MOST_FILES, Archive, ReadError, failing_clearly, is_zip, packed
from rfbm_hpc.readers.images import Image, Reading
from rfbm_hpc.readers.labels import restore_whole_numbers
from rfbm_hpc.readers.matrices import read_matrix, read_npy
from rfbm_hpc.readers.pictures import read_picture, read_tiff
from rfbm_hpc.readers.volumes import is_nifti, read_nifti, read_nrrd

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
_ATLASES = (brainglobe.METADATA, brainglobe.MANIFEST)


def read_image(content: bytes, reading: Reading = Reading()) -> Image:  # noqa: B008
    """Decode a picture, a volume, a text matrix, or a zip of contours or of an atlas."""
    name, reader = _format(content)
    with failing_clearly(name):
        image = reader(content, reading)
        restore_whole_numbers(image)
    if reading.channel and image.channels == 1:
        raise ReadError("has only one channel; remove `channel`")
    return image


def has_image_signature(content: bytes) -> bool:
    """Return whether a file begins like an image of any format but plain text."""
    return _format(content)[1] is not read_matrix


def ontology_within(content: bytes) -> bytes | None:
    """Return what `read_image` would give as the image's `ontology`, without decoding the image.

    For a faulty file the result is None, and `read_image` says what is wrong.
    """
    with contextlib.suppress(ReadError), failing_clearly("a zip"):
        marker = is_zip(content) and (archive := Archive(content)).enter(*_ATLASES)
        return brainglobe.ontology_file(archive, marker) if marker else None
    return None


def _format(content: bytes) -> tuple[str, Reader]:
    for name, signatures, reader in _FORMATS:
        if content.startswith(signatures):
            return name, reader
    if is_zip(content):
        return "a zip", _read_zip
    if is_nifti(content):
        return "NIfTI", read_nifti
    if content.startswith(b"BM") and content[6:10] == bytes(4):
        return "BMP", read_picture
    return "a text matrix", read_matrix


@failing_clearly("a folder of contours or an atlas")
def packed_folder(folder: Path) -> bytes:
    """Pack a folder of contours or an atlas as a zip. Other files are left out, and so may change."""
    paths = list(itertools.islice(folder.iterdir(), MOST_FILES + 1))
    if len(paths) > MOST_FILES:
        raise ReadError(f"holds over {MOST_FILES:,} files; give the mask a folder of its own")
    files = {p.name: p for p in paths if contours.NAMES.fullmatch(p.name) and p.is_file()}
    if (size := sum(path.stat().st_size for path in files.values())) > contours.MOST_BYTES:
        raise ReadError(
            f"has {bytes_text(size)} of contours, and the limit is {bytes_text(contours.MOST_BYTES)}"
        )
    if not files and (versions := sorted(p.name for p in paths if (p / _ATLASES[1]).is_file())):
        raise ReadError(f"holds versions of an atlas; name one, such as {folder / versions[-1]}")
    return packed(files or brainglobe.atlas_files(folder))


def _read_zip(content: bytes, reading: Reading) -> Image:
    archive = Archive(content)
    if marker := archive.enter(contours.SECTION, contours.STACK):
        return contours.read_contours(archive, marker, reading)
    if marker := archive.enter(*_ATLASES):
        return brainglobe.read_atlas(archive, marker, reading)
    names = [name.lower().rpartition("/")[2] for name in archive.names]
    if any(name.endswith((".roi", ".geojson")) for name in names):
        raise ReadError('holds outlines; give them to shape = "polygon"')
    if some := [name for name in names if contours.NAMES.fullmatch(name)]:
        lacking = contours.SECTION if some[0].endswith("_lr.dat") else contours.STACK
        raise ReadError(f"lacks {lacking}, though it has {some[0]}; add it")
    if "annotation.tiff" in names:
        raise ReadError(f"lacks {_ATLASES[0]}, which a BrainGlobe atlas has; download it again")
    raise ReadError(
        f"holds neither contours ({contours.SECTION} or {contours.STACK}) nor a BrainGlobe atlas "
        f"({' or '.join(_ATLASES)}); name the folder that does, or an image"
    )
