"""NIfTI, NRRD and 3D Slicer's segmentations. The file's own axes are x, y and z."""

import contextlib
import gzip
import io
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import Frame, Header, Rows, is_orientation
from rfbm_hpc.readers.images import Image, Reading, check_size, spatial
from rfbm_hpc.readers.labels import restore_whole_numbers
from rfbm_hpc.readers.units import converted, rounded, sides_text, unit_name


def is_nifti(start: bytes) -> bool:
    return start[344:348] in (b"n+1\0", b"ni1\0") or start[4:8] in (b"n+2\0", b"ni2\0")


def read_nifti(content: bytes, reading: Reading) -> Image:
    """Read NIfTI-1 or NIfTI-2, which may be gzipped."""
    import nibabel

    stream: Any = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=stream)
    start = stream.read(348)
    if not is_nifti(start):
        raise ReadError("is compressed, and not NIfTI; unpack it first")
    if b"ni1\0" in start[344:] or start[4:8] == b"ni2\0":
        raise ReadError("keeps its data in another file; save it as a single .nii")
    stream.seek(0)
    kind = nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image
    file: Any = kind.from_stream(stream)
    check_size(file.shape)
    if sum(length > 1 for length in file.shape[3:]) > 1:
        raise ReadError("has both time frames and channels; save one channel, or one time")
    values, channels = np.asarray(file.dataobj), 1
    if values.ndim > 3:
        values = values.reshape((*values.shape[:3], -1), order="F")
        channels, values = values.shape[3], reading.chosen(values, 3, "frames or channels")
    image = Image(spatial(values), channels=channels, usual_unit="mm")
    if stream.read(1):  # reading to the end is what checks gzip's checksum
        image.notes.append("goes on after its last voxel; the rest is ignored")
    if file.dataobj.slope != 1 and file.get_data_dtype().kind != "f":
        restore_whole_numbers(image, abs(file.dataobj.slope))
    _place_nifti(image, file.header)
    return image


def _place_nifti(image: Image, header: Any) -> None:
    """Use the sform if it is coded, else the qform, and else method 1 of nifti1.h.

    That method scales the indices by pixdim, and says nothing of directions.
    """
    ndim = image.values.ndim
    image.spacing = tuple(rounded(abs(size), 7) for size in header.get_zooms()[:ndim])
    image.unit = unit_name(header.get_xyzt_units()[0])
    qform_code, sform_code = int(header["qform_code"]), int(header["sform_code"])
    plain = np.diag([*(abs(float(side)) or 1.0 for side in header["pixdim"][1:4]), 1.0])
    qform = header.get_qform() if qform_code else plain
    sform = header.get_sform() if sform_code else qform
    sides = np.linalg.norm(sform[:3, :ndim], axis=0)
    placed = sform_code and np.isfinite(sides).all() and sides.all()
    if placed and not np.allclose(sides, image.spacing, rtol=1e-5, atol=0):
        pixdim, image.spacing = image.spacing, tuple(rounded(side, 6) for side in sides)
        image.notes.append(
            f"has voxels of {sides_text(image.spacing, image.unit)} by its sform, which counts, "
            f"and of {sides_text(pixdim, image.unit)} by its pixdim"
        )
    forms = ((_rows(qform), qform_code), (_rows(sform), sform_code))
    towards = "RAS" if qform_code or sform_code else None
    declared = Header("nifti", towards, image.unit, tuple(map(int, header.get_data_shape()[:3])))
    image.frame = Frame(_rows(sform), towards, 3, forms, declared)


def _rows(affine: np.ndarray) -> Rows:
    return tuple(map(tuple, affine.tolist()))


def read_nrrd(content: bytes, reading: Reading) -> Image:
    """Read an NRRD. The layers of a segmentation are joined, unless `channel` takes one."""
    import nrrd

    stream = io.BytesIO(content)
    header = nrrd.read_header(stream)
    check_size(header["sizes"])
    if "data file" in header or "datafile" in header:
        raise ReadError("keeps its data in another file; save it as a single .nrrd")
    values = _nrrd_values(header, stream)
    kept = [n for n in range(values.ndim) if _is_spatial(header, n)]
    if sum(length > 1 for n, length in enumerate(values.shape) if n not in kept) > 1:
        raise ReadError("has several axes that are not of space; save one channel, or one time")
    layers = np.moveaxis(values, kept, range(len(kept)))
    layers = layers.reshape(*layers.shape[: len(kept)], -1)
    segments = _segments(header)
    if segments and reading.channel is None and layers.shape[-1] > 1:
        image = _joined_segments(layers, segments)
    else:
        image = Image(spatial(reading.chosen(layers, -1, "channels, frames or layers")))
        chosen = reading.channel or 0
        image.names = {value: name for layer, value, name in segments if layer == chosen}
    image.channels = layers.shape[-1]
    _calibrate_nrrd(image, header, kept[: image.values.ndim])
    if frame := _nrrd_frame(image, header, kept):
        declared = Header("nrrd", frame.towards, image.unit, layers.shape[:-1])
        image.frame = replace(frame, header=declared)
    return image


def _nrrd_values(header: dict[str, Any], stream: io.BytesIO) -> np.ndarray:
    """Unpack gzip straight into its array, which is three times faster than pynrrd and its copies."""
    import imagecodecs
    import nrrd

    if header.get("encoding") in ("gzip", "gz") and not any("skip" in key for key in header):
        one_value = {**header, "encoding": "raw", "dimension": 1, "sizes": np.array([1])}
        kind = nrrd.read_data(one_value, io.BytesIO(bytes(8))).dtype
        values = np.empty(header["sizes"][::-1], kind)
        room, packed = values.reshape(-1).view(np.uint8).data, stream.getvalue()[stream.tell() :]
        with contextlib.suppress(imagecodecs.GzipError):  # pynrrd then says what is wrong
            is_whole = len(imagecodecs.gzip_decode(packed, out=room)) == len(room)
            if is_whole and header["dimension"] == values.ndim:
                return values.T
    return np.asarray(nrrd.read_data(header, stream))


def _is_spatial(header: dict[str, Any], axis: int) -> bool:
    """Return whether an axis of a NRRD file runs through space, and not over colours or times.

    The header marks any other axis by the direction `none`, or by a kind such as `list`.
    """
    if "space directions" in header:
        direction = header["space directions"][axis]
        if direction is None or np.isnan(direction).all():
            return False
    kind = header["kinds"][axis].lower() if "kinds" in header else "domain"
    return kind in ("domain", "space", "???", "none")


def _segments(header: dict[str, Any]) -> list[tuple[int, int, str]]:
    """Return the layer, value and name of each of Slicer's segments. Older files have a layer each."""
    numbers = itertools.takewhile(lambda n: f"Segment{n}_ID" in header, itertools.count())
    return [
        (
            int(header.get(f"Segment{n}_Layer", n)),
            int(header.get(f"Segment{n}_LabelValue", 1)),
            str(header.get(f"Segment{n}_Name", header[f"Segment{n}_ID"])).strip(),
        )
        for n in numbers
    ]


def _joined_segments(layers: np.ndarray, segments: list[tuple[int, int, str]]) -> Image:
    """Join Slicer's layers, in which it keeps segments that overlap. Layers may use the same values."""
    ids = [value for _, value, _ in segments]
    if renumbered := len(set(ids)) < len(ids):
        ids = list(range(1, len(ids) + 1))
    if not all(0 <= layer < layers.shape[-1] and value > 0 for layer, value, _ in segments):
        raise ReadError("lists a segment that it has no layer or value for; save it again")
    labelled = np.zeros(layers.shape, np.min_scalar_type(max(ids)))
    for number, (layer, value, _) in zip(ids, segments, strict=True):
        labelled[..., layer][layers[..., layer] == value] = number
    top = labelled[..., 0].copy()
    for layer in np.moveaxis(labelled, -1, 0)[1:]:
        np.copyto(top, layer, where=layer > 0)
    image = Image(spatial(top))
    image.layers = labelled.reshape(*image.values.shape, -1)
    image.names = {number: name for number, (_, _, name) in zip(ids, segments, strict=True)}
    listing = ", ".join(f"{number} = {name}" for number, name in list(image.names.items())[:20])
    image.notes.append(
        f"has {layers.shape[-1]} layers, which are joined{' and numbered anew' * renumbered} "
        f"({listing}). Where segments overlap, `regions` counts the later layer; `channel` takes one"
    )
    return image


def _calibrate_nrrd(image: Image, header: dict[str, Any], axes: list[int]) -> None:
    if "space directions" in header:
        sizes = [float(np.linalg.norm(header["space directions"][n])) for n in axes]
        units = header.get("space units", [])[: len(axes)]
        units = units if len(set(units)) == 1 else ["mixed"] * len(units)
    else:
        sizes = [abs(float(header["spacings"][n])) for n in axes if "spacings" in header]
        units = [header["units"][n] for n in axes if "units" in header]
    names = [name for unit in units if (name := unit_name(unit))]
    if sizes and len(names) == len(sizes):
        sizes = [converted(size, name, names[0]) for size, name in zip(sizes, names, strict=True)]
        image.unit = names[0]
    else:
        image.unit = next((unit for unit in units if unit.strip('"') and not unit_name(unit)), None)
    image.spacing = tuple(rounded(size, 7) for size in sizes) or None
    if "Segment0_ID" in header:
        image.usual_unit = "mm"


def _nrrd_frame(image: Image, header: dict[str, Any], axes: list[int]) -> Frame | None:
    if "space directions" not in header:
        if image.spacing is None or not np.isfinite(image.spacing).all():
            return None
        signs = np.sign([header["spacings"][n] for n in axes[: len(image.spacing)]])
        return Frame.of(np.diag(signs * image.spacing), np.zeros(len(signs)))
    steps = np.array([header["space directions"][n] for n in axes[:3]], float)[:, :3]
    first = np.array(header.get("space origin", np.zeros(steps.shape[1])), float)[:3]
    if not len(steps) <= steps.shape[1] == len(first):
        return None
    space = header.get("space", "").upper().removesuffix("-TIME")
    towards = "".join(word[:1] for word in space.split("-")) if "-" in space else space[:3]
    return Frame.of(steps, first, towards if is_orientation(towards) else None)
