"""The size of a mask's pixels, from its deck or its file."""

import math

import numpy as np

from rfbm_hpc.anatomy.image import Image
from rfbm_hpc.anatomy.units import NANOMETRES, converted, sides_text
from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.shapes.mask.keys import MaskKeys


def pixel_sides(keys: MaskKeys, image: Image, notes: list[str]) -> tuple[float, ...]:
    ndim = image.values.ndim
    axes = [axis for axis in range(ndim) if keys.slice is None or axis != keys.slice.axis]
    own = None if image.spacing is None else tuple(image.spacing[axis] for axis in axes)
    if isinstance(keys.pixel_size, str):
        return _calibrated(keys, own, image, [AXIS_NAMES[axis] for axis in axes], notes)
    sides = keys.pixel_size * ndim if len(keys.pixel_size) == 1 else keys.pixel_size
    if len(sides) not in (ndim, len(axes)):
        raise BadKeyError("pixel_size", f"must be one number, or one for each of the {ndim} axes")
    sides = tuple(sides[axis] for axis in axes) if len(sides) == ndim else sides
    if own is not None and (image.unit or set(own) != {1.0}):
        ours = [_in_unit(side, keys.unit, image.unit) for side in sides]
        if not np.allclose(ours, own, rtol=1e-5, atol=0):
            notes.append(
                f"has a calibration, {sides_text(own, image.unit)}, that is not used: a pixel is "
                f'{sides_text(sides, keys.unit)}. To use it, set pixel_size = "file" and a unit'
            )
    return sides


def _calibrated(
    keys: MaskKeys,
    own: tuple[float, ...] | None,
    image: Image,
    axes: list[str],
    notes: list[str],
) -> tuple[float, ...]:
    cure = f"give the size in {keys.unit} as a number, or one for each axis"
    if own is None:
        raise BadKeyError("pixel_size", f"{keys.file} has no calibration; {cure}")
    for axis, side in zip(axes, own, strict=True):
        if not (math.isfinite(side) and 1e-20 < side < 1e20):
            raise BadKeyError("pixel_size", f"{keys.file} has no calibration along {axis}; {cure}")
    unit = keys.file_unit or image.unit
    if unit is None:
        usual = image.usual_unit if image.usual_unit != keys.unit else None
        cure = (
            f'a NIfTI or Slicer file without one means millimetres: if so, set file_unit = "{usual}"'
            if usual
            else "if it is another, set file_unit"
        )
        notes.append(
            f"names no unit for its calibration, taken to be {sides_text(own, keys.unit)}; {cure}"
        )
    elif unit not in NANOMETRES:
        raise BadKeyError(
            "pixel_size", f"{keys.file} has an unknown unit, {unit[:30]}; set file_unit"
        )
    return tuple(_in_unit(side, unit, keys.unit) for side in own)


def _in_unit(length: float, unit: str | None, to: str | None) -> float:
    return converted(length, unit, to) if unit in NANOMETRES and to in NANOMETRES else length
