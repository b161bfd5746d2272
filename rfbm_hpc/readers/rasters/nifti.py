"""NIfTI-1 and NIfTI-2. The file's own axes are x, y and z."""

import gzip
import io
from typing import Any

import numpy as np

from rfbm_hpc.readers.frame import Frame
from rfbm_hpc.readers.image import Image, MaskError, Reading, check_size, rounded, spatial
from rfbm_hpc.readers.labels.values import restore_whole_numbers
from rfbm_hpc.readers.units import sides_text, unit_name


def is_nifti(start: bytes) -> bool:
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] in (b"n+2\0", b"ni2\0")


def read_nifti(content: bytes, reading: Reading) -> Image:
    import nibabel

    stream: Any = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=stream)
    start = stream.read(348)
    if not is_nifti(start):
        raise MaskError("is compressed, and not NIfTI; unpack it first")
    if b"ni1\0" in start[344:] or start[4:8] == b"ni2\0":
        raise MaskError("keeps its data in another file; save it as a single .nii")
    stream.seek(0)
    kind = nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image
    file: Any = kind.from_stream(stream)
    check_size(file.shape)
    if sum(length > 1 for length in file.shape[3:]) > 1:
        raise MaskError("has both time frames and channels; save one channel, or one time")
    values, channels = np.asarray(file.dataobj), 1
    if values.ndim > 3:
        values = values.reshape((*values.shape[:3], -1), order="F")
        channels, values = values.shape[3], reading.chosen(values, 3, "frames or channels")
    image = Image(spatial(values), channels=channels, usual_unit="mm")
    if stream.read(1):  # reading to the end is what checks gzip's checksum
        image.notes.append("goes on after its last voxel; the rest is ignored")
    if reading.corrects and file.dataobj.slope != 1 and file.get_data_dtype().kind != "f":
        restore_whole_numbers(image, abs(file.dataobj.slope))
    _calibrate(image, file, reading)
    return image


def _calibrate(image: Image, file: Any, reading: Reading) -> None:
    """The sform, if it is coded, comes before the qform and pixdim."""
    header, ndim = file.header, image.values.ndim
    image.spacing = tuple(rounded(abs(size), 7) for size in header.get_zooms()[:ndim])
    image.unit = unit_name(header.get_xyzt_units()[0])
    sides = np.linalg.norm(file.affine[:3, :ndim], axis=0)
    placed = header["sform_code"] and np.isfinite(sides).all() and sides.all()
    if reading.corrects and placed and not np.allclose(sides, image.spacing, rtol=1e-5, atol=0):
        pixdim, image.spacing = image.spacing, tuple(rounded(side, 6) for side in sides)
        image.revised = True
        image.notes.append(
            f"has voxels of {sides_text(image.spacing, image.unit)} by its sform, which counts, "
            f"and of {sides_text(pixdim, image.unit)} by its pixdim"
        )
    # Without either code, this is nibabel's guess at a frame, and no direction is known.
    coded = header["sform_code"] or header["qform_code"]
    image.frame = Frame(tuple(map(tuple, file.affine.tolist())), "RAS" if coded else None)
