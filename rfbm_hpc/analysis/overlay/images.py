"""Grids as TIFF, NRRD and NIfTI."""

from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.analysis.overlay.grids import ImageGrid
from rfbm_hpc.errors import InputError
from rfbm_hpc.readers.frame import DIRECTIONS, to_ras
from rfbm_hpc.readers.units import NANOMETRES

_NIFTI_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
_NRRD_SPACES = ("RAS", "LAS", "LPS")


def write_tiff(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    import tifffile

    ndim = len(grid.shape)
    timed = values.ndim - ndim
    frames = np.stack([grid.as_picture(one).T for one in (values if timed else [values])])
    # The picture's axes are told by where a step along each of the grid's goes.
    probe = grid.as_picture(np.arange(2**ndim).reshape((2,) * ndim))
    steps = [int(np.diff(probe, axis=axis).flat[0]) for axis in range(ndim)]
    edges = [[*grid.edges.values()][ndim - abs(step).bit_length()] for step in steps]
    sides = [float(along[-1] - along[0]) / (len(along) - 1) for along in edges]
    metadata: dict[str, Any] = {
        "axes": "T" * timed + "ZYX"[-ndim:],
        "unit": grid.unit or ("pixel" if set(sides) == {1.0} else "unit"),
    }
    if ndim == 3:
        metadata["spacing"] = sides[2]
    for axis, along, side, step in zip("xyz", edges, sides, steps, strict=False):
        if along[0] and step > 0:  # ImageJ's coordinates cannot run backwards
            metadata[f"{axis}origin"] = float(-along[0] / side)  # in pixels
    # TIFF holds a resolution as a ratio of 32-bit numbers.
    across, down = (min(max(1 / side, 2.0**-31), 2.0**31) for side in sides[:2])
    pixels = frames if timed else frames[0]
    tifffile.imwrite(path, pixels, imagej=True, resolution=(across, down), metadata=metadata)


def write_nifti(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    """Its space is always RAS."""
    import nibabel

    unit, affine = grid.placement.frame_unit, to_ras(grid.placement.frame.towards) @ grid.affine
    if unit in NANOMETRES and unit not in _NIFTI_UNITS:
        affine[:3] *= NANOMETRES[unit] / NANOMETRES["mm"]
        unit = "mm"
    voxels = grid.in_file_order(values)
    if values.ndim > len(grid.shape) and voxels.ndim == 3:  # time is the fourth axis
        voxels = voxels[:, :, np.newaxis]
    if max(voxels.shape) >= 2**15:
        raise InputError(f"{path}: NIfTI holds up to 32,767 cells along an axis; use --format nrrd")
    image = nibabel.Nifti1Image(voxels, affine)
    image.header.set_qform(affine, "aligned")
    image.header.set_xyzt_units(_NIFTI_UNITS.get(unit or "", "unknown"))
    nibabel.save(image, path)


def write_nrrd(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    import nrrd

    frame, affine, voxels = grid.placement.frame, grid.affine, grid.in_file_order(values)
    timed, unit = values.ndim - len(grid.shape), grid.placement.frame_unit
    ndim, header = voxels.ndim - timed, dict[str, Any]()
    if frame.towards in _NRRD_SPACES and frame.dimensions == 3:
        header["space"] = "-".join(DIRECTIONS[letter] for letter in frame.towards)
    else:
        header["space dimension"] = frame.dimensions
    steps = affine[: frame.dimensions, :ndim].T
    header["space directions"] = np.vstack([steps, np.full((timed, frame.dimensions), np.nan)])
    header["space origin"] = affine[: frame.dimensions, 3]
    header["kinds"] = ["domain"] * ndim + ["list"] * timed
    if unit:
        header["space units"] = [unit] * frame.dimensions
    nrrd.write(str(path), voxels, header, compression_level=1)


WRITERS = {"tiff": write_tiff, "nrrd": write_nrrd, "nifti": write_nifti}
