"""NRRD and NIfTI, whose own axes are x, y and z, and NumPy's files, which go by page, row, column."""

import gzip
import io
import math
from typing import Any

import numpy as np

from rfbm_hpc.anatomy.image import Image, MaskError, check_size, rounded, spatial
from rfbm_hpc.anatomy.units import converted, unit_name


def read_npy(content: bytes) -> Image:
    stream, npy = io.BytesIO(content), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    check_size(shape)
    if dtype.hasobject:
        raise MaskError("holds Python objects; save an array of numbers")
    if len(content) - stream.tell() < math.prod(shape) * dtype.itemsize:
        raise MaskError("is cut short; copy it again")
    values = np.load(io.BytesIO(content), allow_pickle=False)
    if values.ndim > 2 and values.shape[-1] == 1:  # a single channel
        values = values[..., 0]
    image = Image(spatial(values.T))
    if image.values.ndim == 3 and len(image.values) <= 4:
        image.notes.append(
            f"is read as a volume {len(image.values)} voxels wide; if its last axis holds colours, "
            f"save one of them"
        )
    return image


def read_nrrd(content: bytes) -> Image:
    import nrrd

    stream = io.BytesIO(content)
    header = nrrd.read_header(stream)
    check_size(header["sizes"])
    if "data file" in header or "datafile" in header:
        raise MaskError("keeps its data in another file; save it as a single .nrrd")
    values = nrrd.read_data(header, stream)
    kinds = header.get("kinds", ["domain"] * values.ndim)
    kept = [n for n, kind in enumerate(kinds) if kind.lower() in ("domain", "space", "???", "none")]
    if math.prod(values.shape[n] for n in kept) < values.size:
        raise MaskError(f"has axes of the kinds {', '.join(kinds)}; save one layer or channel")
    image = Image(spatial(values.reshape([values.shape[n] for n in kept])))
    kept = kept[: image.values.ndim]
    if "space directions" in header:
        sizes = [float(np.linalg.norm(header["space directions"][n])) for n in kept]
        units = header.get("space units", [])[: len(kept)]
        units = units if len(set(units)) == 1 else ["mixed"] * len(units)
    else:
        sizes = [abs(float(header["spacings"][n])) for n in kept if "spacings" in header]
        units = [header["units"][n] for n in kept if "units" in header]
    names = [name for unit in units if (name := unit_name(unit))]
    if sizes and len(names) == len(sizes):
        sizes = [converted(size, name, names[0]) for size, name in zip(sizes, names, strict=True)]
        image.unit = names[0]
    else:
        image.unit = next((unit for unit in units if unit.strip('"') and not unit_name(unit)), None)
    image.spacing = tuple(rounded(size, 7) for size in sizes) or None
    if "space" in header or "space origin" in header:
        image.notes.append(_unused_frame(header.get("space origin"), header.get("space")))
    return image


def read_nifti(content: bytes) -> Image:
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
    file = (nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(
        stream
    )
    check_size(file.shape)
    image = Image(spatial(np.asarray(file.dataobj)))
    if stream.read(1):  # reading to the end is what checks gzip's checksum
        image.notes.append("goes on after its last voxel; the rest is ignored")
    header = file.header
    image.spacing = tuple(rounded(abs(size), 7) for size in header.get_zooms()[: image.values.ndim])
    image.unit = unit_name(header.get_xyzt_units()[0])
    if header["sform_code"] or header["qform_code"]:
        axes = "".join(code or "?" for code in nibabel.aff2axcodes(file.affine))
        image.notes.append(_unused_frame(file.affine[:3, 3], axes))
    return image


def is_nifti(start: bytes) -> bool:
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] in (b"n+2\0", b"ni2\0")


def _unused_frame(origin: np.ndarray | None, orientation: str | None) -> str:
    place = "none" if origin is None else ", ".join(f"{value:g}" for value in origin)
    return (
        f"has an origin ({place}) and an orientation ({orientation or 'none'}) that are not used: "
        f"x, y and z are the file's own axes, from the corner of its first voxel"
    )
