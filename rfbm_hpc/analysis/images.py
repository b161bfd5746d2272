"""Writes a grid as a TIFF, NRRD or NIfTI image that lies on the file of its mask.

The cells go back into the voxel order of that file, and get its place in the world. A section
stays one voxel thick, and an axis that the grid sums over is one cell.
"""

import dataclasses
import functools
import io
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.measures.bins import lengths
from rfbm_hpc.readers.frames import DIRECTIONS, Frame, Placement, as_picture, to_ras
from rfbm_hpc.readers.units import NANOMETRES
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.store.packing import gzipped
from rfbm_hpc.store.stored import Stored

_NIFTI_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
_SCANNER, _ALIGNED = 1, 2  # codes of a NIfTI's qform and sform
_NRRD_SPACES = ("RAS", "LAS", "LPS")
_PLANES_AT_ONCE = 16  # so many floats fill one line of the processor's cache


def image_edges(group: Any) -> dict[int, np.ndarray]:
    """Return the edges of a stored grid's cells, by the number of each axis that it keeps."""
    names = enumerate(f"edges_{axis}" for axis in AXIS_NAMES)
    return {axis: group[name][()] for axis, name in names if name in group}


def why_not_an_image(group: Any) -> str | None:
    """Return the reason why a stored measurement cannot be an image, or None if it can."""
    edges = image_edges(group).values()
    if len(edges) not in (2, 3):
        return "is not a grid of two or three axes"
    if any(np.ptp(np.diff(along)) > 1e-6 * np.diff(along).min() for along in edges):
        return "has bins of different widths, and an image's pixels are all alike"
    return None


@dataclasses.dataclass(eq=False)
class ImageGrid:
    """An even grid of two or three axes, with the place of its cells in the file of its mask.

    The `values` that its methods take have the grid's `shape`, after an optional axis of snapshots.

    Attributes
    ----------
    stored, group
        The open result, and the grid's HDF5 group in it.
    """

    stored: Stored
    group: Any

    @functools.cached_property
    def edges(self) -> dict[int, np.ndarray]:
        return image_edges(self.group)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(along) - 1 for along in self.edges.values())

    @property
    def unit(self) -> str | None:
        return self.stored.settings["domain"].get("unit")

    @property
    def mask(self) -> Mask | None:
        """The mask that the run was walked in, if it has one."""
        return self.stored.mask

    @functools.cached_property
    def _placed(self) -> tuple[Placement, np.ndarray, list[int]]:
        """The mask's placement, the grid's ends in the mask's pixels, and its cells along each axis.

        A grid in any other shape is treated as a file of its own.
        """
        ends = {axis: along[[0, -1]] for axis, along in self.edges.items()}
        if (mask := self.mask) is None:
            sides, axes = np.ptp([*ends.values()], axis=1) / self.shape, tuple(range(len(ends)))
            frame = Frame.of(np.diag(sides), np.min([*ends.values()], axis=1) + sides / 2)
            placement = Placement(self.shape, frame, self.unit, axes, (False,) * len(axes))
            return placement, np.outer(self.shape, [0, 1]), list(self.shape)
        # An axis that is summed over is one cell, as thick as its slab.
        table = self.stored.settings["measure"][self.group.name.rpartition("/")[2]]
        slab = {
            AXIS_NAMES.index(axis): np.array(lengths("slab", limits, mask.size))
            for axis, limits in table.get("slab", {}).items()
        }
        spans = np.array(
            [{**dict(enumerate(mask.bounds)), **slab, **ends}[a] for a in range(mask.ndim)]
        )
        spans = (spans.T - mask.pixels.low).T / np.array(mask.pixels.pixel)[:, np.newaxis]
        counts = [len(self.edges[a]) - 1 if a in self.edges else 1 for a in range(mask.ndim)]
        assert mask.pixels.placement
        return mask.pixels.placement, spans.round(9), counts

    @property
    def placement(self) -> Placement:
        return self._placed[0]

    @property
    def affine(self) -> np.ndarray:
        """The 4 × 4 matrix from the indices of `in_file_order` to the file's world, in its unit."""
        placement, spans, counts = self._placed
        return placement.affine_of(spans, counts)

    def affine_in(self, form: Any) -> np.ndarray:
        """Return `affine` as it would be if this 4 × 4 matrix placed the voxels of the file."""
        placement, spans, counts = self._placed
        frame = dataclasses.replace(placement.frame, rows=tuple(map(tuple, form)))
        return dataclasses.replace(placement, frame=frame).affine_of(spans, counts)

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        """Return values in the voxel order of the file, with snapshots last, as in NRRD and NIfTI."""
        placement, _, counts = self._placed
        if values.ndim == len(self.shape):
            return placement.put_back(values.reshape(counts))
        return np.stack([placement.put_back(one.reshape(counts)) for one in values], axis=-1)

    def as_picture(self, values: np.ndarray) -> np.ndarray:
        """Return one snapshot by column, row and page.

        The whole mask lies as its file is stored. A section or projection stands as it does in figures.
        """
        if not self.stored.settings["domain"].get("frame"):
            return values
        placement, kept = self.placement, list(self.edges)
        if len(kept) == len(placement.file_shape):
            return placement.put_back(values)
        towards = placement.towards and "".join(placement.towards[axis] for axis in kept)
        return as_picture(towards, values)


def write_tiff(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    """Write values on a grid as a TIFF with ImageJ's calibration. Snapshots become its frames."""
    import tifffile

    ndim = len(grid.shape)
    timed = values.ndim - ndim
    frames = np.stack([grid.as_picture(one).T for one in (values if timed else [values])])
    # A probe of 2 × 2 (× 2) cells shows which axis of the grid each axis of the picture follows, and
    # in which direction.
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
    # It is made in memory, since NumPy may not report a full disk when it writes a small array.
    content = io.BytesIO()
    tifffile.imwrite(content, pixels, imagej=True, resolution=(across, down), metadata=metadata)
    path.write_bytes(content.getbuffer())


def write_nifti(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    """Write values on a grid as NIfTI. A NIfTI mask passes on its qform, sform, codes and unit."""
    import nibabel

    frame, unit = grid.placement.frame, grid.placement.frame_unit
    affine, towards = _place_in_itk(grid)
    affine = to_ras(towards) @ affine
    if frame.nifti_forms and frame.header:
        unit = frame.header.unit
    elif frame.header:  # ITK takes an NRRD's numbers as millimetres, but converts a NIfTI's.
        unit = unit if unit == "mm" else None
    elif unit in NANOMETRES and unit not in _NIFTI_UNITS:
        affine[:3] *= NANOMETRES[unit] / NANOMETRES["mm"]
        unit = "mm"
    forms = [(grid.affine_in(rows), code) for rows, code in frame.nifti_forms or ()]
    # Without a code, a NIfTI cannot say that its first voxel is away from the origin.
    if not forms or (not any(code for _, code in forms) and affine[:3, 3].any()):
        forms = [(affine, _ALIGNED)] * 2
    timed = values.ndim > len(grid.shape)
    voxels = _voxels(grid, values, timed or bool(frame.header and len(frame.header.shape) == 3))
    if max(voxels.shape) >= 2**15:
        raise InputError("NIfTI holds up to 32,767 cells along an axis; use --format nrrd")
    image = nibabel.Nifti1Image(voxels, None)
    image.header.set_qform(*forms[0])
    image.header.set_sform(*forms[1])
    image.header.set_xyzt_units(_NIFTI_UNITS.get(unit or "", "unknown"))
    if unit is None and grid.placement.frame_unit in NANOMETRES:
        image.header["descrip"] = f"lengths in {grid.placement.frame_unit}"
    nibabel.save(image, path)


def write_nrrd(path: Path, grid: ImageGrid, values: np.ndarray) -> None:
    """Write values on a grid as NRRD, in the space of the mask's file if NRRD has that space."""
    frame, unit = grid.placement.frame, grid.placement.frame_unit
    (affine, towards), ndim = _place_in_itk(grid), frame.dimensions
    if frame.nifti_forms and frame.header and frame.header.unit in _NIFTI_UNITS:
        affine[:3] *= NANOMETRES[frame.header.unit] / NANOMETRES["mm"]  # as ITK does with a NIfTI
        unit = "mm"
    header: dict[str, Any] = {"space dimension": ndim}
    if towards and ndim == 3:
        space = towards if towards in _NRRD_SPACES else "LPS"
        affine = to_ras(space).T @ to_ras(towards) @ affine
        header = {"space": "-".join(DIRECTIONS[letter] for letter in space)}
    timed = values.ndim - len(grid.shape)
    header["space directions"] = np.vstack([affine[:ndim, :ndim].T, np.full((timed, ndim), np.nan)])
    header["space origin"] = affine[:ndim, 3]
    header["kinds"] = ["domain"] * ndim + ["list"] * timed
    if unit:
        header["space units"] = [unit] * ndim
    _save_nrrd(path, _voxels(grid, values, ndim == 3), header)


def _voxels(grid: ImageGrid, values: np.ndarray, solid: bool) -> np.ndarray:
    """Return the values in the file's order. If `solid`, a flat image gets a third axis."""
    voxels = grid.in_file_order(values)
    return np.expand_dims(voxels, 2) if solid and len(grid.placement.file_shape) == 2 else voxels


def _place_in_itk(grid: ImageGrid) -> tuple[np.ndarray, str | None]:
    """Return the grid's affine where ITK puts the mask's file, and the directions of that world.

    ITK is the library under 3D Slicer and ITK-SNAP. It goes by the file's header alone, so the
    deck's `orientation` counts only for a file that has none. Its own world is LPS.
    """
    frame = grid.placement.frame
    form = frame.affine
    if frame.nifti_forms:
        (qform, qform_code), (sform, sform_code) = ((np.array(r), c) for r, c in frame.nifti_forms)
        sides = np.linalg.norm(sform[:3, :3], axis=0)
        directions = sform[:3, :3] / sides
        square = np.allclose(directions.T @ directions, np.eye(3), atol=1e-4)
        if qform_code and not (sform_code == _SCANNER and square):
            form = qform
        else:  # ITK takes the size of a voxel from pixdim even here, and the qform holds that.
            form = sform
            form[:3, :3] = directions * np.linalg.norm(qform[:3, :3], axis=0)
    if frame.header:
        return grid.affine_in(form), frame.header.towards or "LPS"
    sides = np.diag(form)[: frame.dimensions]
    if grid.mask and np.allclose(form, Frame.of(np.diag(sides), sides / 2).affine, atol=0):
        form[:3, 3] = 0  # ITK puts the centre of a plain picture's first pixel at the origin.
        return grid.affine_in(form), frame.towards or "LPS"
    return grid.affine, frame.towards


def _save_nrrd(path: Path, voxels: np.ndarray, header: dict[str, Any]) -> None:
    """Write voxels as compressed 32-bit floats. pynrrd's own writer takes several times as long.

    Parameters
    ----------
    path : Path
        The file.
    voxels : ndarray
        The values, with the file's fastest axis first.
    header : dict
        The fields that place the voxels in space, with values as pynrrd takes them.
    """
    import nrrd

    formats = {
        "space directions": nrrd.format_optional_matrix,
        "space origin": nrrd.format_optional_vector,
        "space units": lambda units: " ".join(f'"{unit}"' for unit in units),
        "kinds": " ".join,
    }
    fields = {
        "type": "float",
        "dimension": voxels.ndim,
        "sizes": " ".join(map(str, voxels.shape)),
        **{name: formats.get(name, str)(value) for name, value in header.items()},
        "endian": "little",
        "encoding": "gzip",
    }
    lines = ["NRRD0005", *(f"{name}: {value}" for name, value in fields.items())]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "\n"]).encode())
        file.write(gzipped(_first_axis_fastest(voxels)))


def _first_axis_fastest(voxels: np.ndarray) -> np.ndarray:
    """Return `voxels.T` in C order. Transposing it in one go would miss the cache at each voxel."""
    ordered = np.empty(voxels.shape[::-1], "<f4")
    for first in range(0, len(ordered), _PLANES_AT_ONCE):
        planes = slice(first, first + _PLANES_AT_ONCE)
        ordered[planes] = voxels[..., planes].copy(order="K").T
    return ordered


WRITERS = {"tiff": write_tiff, "nrrd": write_nrrd, "nifti": write_nifti}
