"""Tells what a folder or a zip holds, by the names in it."""

import itertools
from pathlib import Path

from rfbm_hpc.memory import bytes_text
from rfbm_hpc.readers.image import Image, MaskError, Reading
from rfbm_hpc.readers.sets import brainglobe, contours
from rfbm_hpc.readers.sets.archive import MOST_FILES, Archive, packed
from rfbm_hpc.readers.sets.drawing import drawn

SECTION_SPACING = 12.0
_ATLASES = (brainglobe.METADATA, brainglobe.MANIFEST)
_NEITHER = (
    f"holds neither contours ({contours.SECTION} or {contours.STACK}) nor a BrainGlobe atlas "
    f"({' or '.join(_ATLASES)}); name the folder that does, or an image"
)


def packed_folder(folder: Path) -> bytes:
    """Only the files that make the mask, so that others may come and go."""
    paths = list(itertools.islice(folder.iterdir(), MOST_FILES + 1))
    if len(paths) > MOST_FILES:
        raise MaskError(f"holds over {MOST_FILES:,} files; give the mask a folder of its own")
    files = {p.name: p for p in paths if contours.NAMES.fullmatch(p.name) and p.is_file()}
    if (size := sum(path.stat().st_size for path in files.values())) > contours.MOST_BYTES:
        raise MaskError(
            f"has {bytes_text(size)} of contours, and the limit is {bytes_text(contours.MOST_BYTES)}"
        )
    if not files and (versions := sorted(p.name for p in paths if (p / _ATLASES[1]).is_file())):
        raise MaskError(f"holds versions of an atlas; name one, such as {folder / versions[-1]}")
    return packed(files or brainglobe.atlas_files(folder))


def read_set(content: bytes, reading: Reading) -> Image:
    archive = Archive(content)
    if marker := archive.enter(contours.SECTION, contours.STACK):
        files = contours.ContourFiles(archive)
        if marker == contours.STACK:
            image = drawn(files.stack(), reading.voxel, reading.section_spacing or SECTION_SPACING)
        else:
            image = drawn({0: files.section()}, reading.voxel, None)
        image.notes += files.notes
        return image
    if marker := archive.enter(*_ATLASES):
        return brainglobe.read_atlas(archive, marker, reading)
    names = [name.lower().rpartition("/")[2] for name in archive.names]
    if any(name.endswith(".roi") for name in names):
        raise MaskError('holds Fiji\'s selections; give them to shape = "polygon"')
    if some := [name for name in names if contours.NAMES.fullmatch(name)]:
        lacking = contours.SECTION if some[0].endswith("_lr.dat") else contours.STACK
        raise MaskError(f"lacks {lacking}, though it has {some[0]}; add it")
    if "annotation.tiff" in names:
        raise MaskError(f"lacks {_ATLASES[0]}, which a BrainGlobe atlas has; download it again")
    raise MaskError(_NEITHER)
