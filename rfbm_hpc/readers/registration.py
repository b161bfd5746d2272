"""Lays a second image over a mask: a start's region, other labels, or a micrograph."""

import numpy as np

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import Placement, as_picture, nearest_axes, to_ras
from rfbm_hpc.readers.images import Image
from rfbm_hpc.readers.units import NANOMETRES


def in_order_of(
    placement: Placement, image: Image, values: np.ndarray, plane: list[int] | None = None
) -> np.ndarray:
    """Return `values`, which are on the image's pixels, on the mask's axes and cut to its section.

    An image with a frame goes by that, if the mask does. Otherwise it is stored like the mask's file,
    or is a picture of the section, or of the volume as seen in the `plane` of two of its axes.
    """
    if plane and len(plane) == 2:
        towards = placement.towards and "".join(placement.towards[axis] for axis in plane)
        return as_picture(towards, values, undo=True) if values.ndim == 2 else values
    if placement.world_axes is not None and image.frame and image.frame.towards:
        return _by_frames(placement, image, values)
    if values.ndim != len(placement.file_shape):
        return as_picture(placement.towards, values, undo=True) if values.ndim == 2 else values
    if placement.cut is None or values.shape[placement.cut] == placement.file_shape[placement.cut]:
        return placement.take(values)
    return values


def _by_frames(placement: Placement, image: Image, values: np.ndarray) -> np.ndarray:
    """Match the two files' axes through their worlds. They must cover the same part of space."""
    assert image.frame
    unit = image.unit or image.usual_unit or placement.frame_unit
    ours = to_ras(placement.frame.towards) @ placement.frame.affine
    # An `orientation` in the deck corrects the header of the mask, and so those like it.
    like = np.array_equal(image.frame.affine, placement.frame.affine)
    theirs = ours.copy() if like else to_ras(image.frame.towards) @ image.frame.affine
    if unit in NANOMETRES and placement.frame_unit in NANOMETRES and not like:
        theirs[:3] *= NANOMETRES[unit] / NANOMETRES[placement.frame_unit]
    values, to_ours = np.atleast_3d(values), np.linalg.solve(ours, theirs)
    along, angle = nearest_axes(to_ours[:3], values.shape)
    if angle:
        raise ReadError(
            f"is turned by {angle:.2g}° against the mask; resample it on the mask's grid"
        )
    for axis, ours_axis in enumerate(along):
        faces = np.array([-0.5, values.shape[axis] - 0.5])
        ends = to_ours[ours_axis, 3] + to_ours[ours_axis, axis] * faces  # in the mask's voxels
        length = (*placement.file_shape, 1)[ours_axis]
        if ours_axis == placement.cut or ours_axis == len(placement.file_shape):
            share = (placement.index - ends[0]) / (ends[1] - ends[0])
            fits = 0 <= share < 1
            values = values.take([int(share * values.shape[axis]) if fits else 0], axis)
        else:
            fits = np.abs(np.sort(ends) - [-0.5, length - 0.5]).max() < 0.25
            values = np.flip(values, axis) if ends[0] > ends[1] else values
        if not fits:
            raise ReadError(
                "covers another part of space than the mask; resample it on the mask's grid"
            )
    values = values.transpose(np.argsort(along))
    others = [axis for axis in range(3) if axis not in placement.axes]
    values = values.transpose(*placement.axes, *others)
    return np.flip(values[..., 0] if others else values, placement.flipped_axes)
