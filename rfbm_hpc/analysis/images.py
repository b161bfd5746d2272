"""A stored grid as an image, and where its cells are in the file of its mask."""

import functools
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.measures.bins import lengths
from rfbm_hpc.readers.frames import DIRECTIONS, Frame, Placement, as_picture, to_ras
from rfbm_hpc.readers.units import NANOMETRES
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.store.stored import Stored


def image_edges(group: Any) -> dict[int, np.ndarray]:
    names = enumerate(f"edges_{axis}" for axis in AXIS_NAMES)
    return {axis: group[name][()] for axis, name in names if name in group}


def why_not_an_image(group: Any) -> str | None:
    edges = image_edges(group).values()
    if len(edges) not in (2, 3):
        return "is not a grid of two or three axes"
    if any(np.ptp(np.diff(along)) > 1e-6 * np.diff(along).min() for along in edges):
        return "has bins of different widths, and an image's pixels are all alike"
    return None


@dataclass(eq=False)
class ImageGrid:
    """Arrays on it may have snapshots first, and then have the axes that it keeps."""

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
        """Read again from the file that the result keeps."""
        is_mask = self.stored.settings["domain"]["shape"] == "mask"
        return cast(Mask, self.stored.case.domain) if is_mask else None

    @functools.cached_property
    def _placed(self) -> tuple[Placement, np.ndarray, list[int]]:
        """The placement, the grid's ends in the pixels that it places, and its cells along them."""
        ends = {axis: along[[0, -1]] for axis, along in self.edges.items()}
        if (mask := self.mask) is None:  # it is its own file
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
        """From the indices of `in_file_order` to the file's world, in its unit."""
        placement, spans, counts = self._placed
        return placement.affine_of(spans, counts)

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        """With snapshots last, as NRRD and NIfTI have them."""
        placement, _, counts = self._placed
        if values.ndim == len(self.shape):
            return placement.put_back(values.reshape(counts))
        return np.stack([placement.put_back(one.reshape(counts)) for one in values], axis=-1)

    def as_picture(self, values: np.ndarray) -> np.ndarray:
        """By column, row and page: as the mask's file is stored, or as figures show a section."""
        if not self.stored.settings["domain"].get("frame"):
            return values
        placement, kept = self.placement, list(self.edges)
        if len(kept) == len(placement.file_shape):
            return placement.put_back(values)
        towards = placement.towards and "".join(placement.towards[axis] for axis in kept)
        return as_picture(towards, values)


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
    # It is made in memory, since NumPy may not report a full disk when it writes a small array.
    content = io.BytesIO()
    tifffile.imwrite(content, pixels, imagej=True, resolution=(across, down), metadata=metadata)
    path.write_bytes(content.getbuffer())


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
        raise InputError("NIfTI holds up to 32,767 cells along an axis; use --format nrrd")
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
