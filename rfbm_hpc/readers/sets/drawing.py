"""Draws contours into voxels, by the rules of the authors' programs."""

import math
from collections.abc import Sequence

import numpy as np

from rfbm_hpc.readers.frame import Frame
from rfbm_hpc.readers.image import Image, MaskError, check_size
from rfbm_hpc.readers.sets.contours import Contour, Section


def _rounded(values: np.ndarray | float) -> np.ndarray:
    """As Fortran's NINT: halves go away from zero."""
    return np.trunc(values + np.copysign(0.5, values)).astype(np.int64)


def _limits(
    before: Contour, after: Contour, share: float, rows: np.ndarray, ends: bool
) -> np.ndarray:
    """The left and right limits in each row, of the contour between two; NaN beyond it."""
    low = _rounded(share * after.low + (1 - share) * before.low)
    high = _rounded(share * after.high + (1 - share) * before.high)
    along = (rows - low).clip(0, high - low) / max(high - low, 1)
    first, second = (
        one.limits[_rounded(one.low + along * (one.high - one.low)) - one.low]
        for one in (before, after)
    )
    within = (rows >= low) & (rows <= high) if ends else (rows > low) & (rows < high)
    return np.where(within, (share * second + (1 - share) * first).T, np.nan)


def plane(
    before: Section, after: Section, share: float, x: np.ndarray, y: np.ndarray, stacked: bool
) -> np.ndarray:
    """Whether each point, by x and y, is tissue. A stack holds one hemisphere."""
    x, rows = (np.abs(x) if stacked else x)[:, np.newaxis], _rounded(y)
    tissue = np.zeros((len(x), len(y)), bool)
    for n in before.outlines.keys() & after.outlines.keys():
        left, right = _limits(before.outlines[n], after.outlines[n], share, rows, True)
        tissue |= (x >= left) & (x <= right)
    for n in before.holes.keys() & after.holes.keys():
        left, right = _limits(before.holes[n], after.holes[n], share, rows, not stacked)
        tissue &= ~((x > left) & (x < right))
    return tissue


def volume(sections: dict[int, Section], spacing: float, *centres: np.ndarray) -> np.ndarray:
    x, y, z = centres
    tissue, first, last = np.zeros((len(z), len(x), len(y)), bool), min(sections), max(sections)
    for page, level in zip(tissue, z, strict=True):
        if first * spacing < level < last * spacing:
            place = min(max(int(level / spacing), first), last - 1)
            share = (level - place * spacing) / spacing
            page[:] = plane(sections[place], sections[place + 1], share, x, y, True)
    return np.moveaxis(tissue, 0, -1)


def drawn(sections: dict[int, Section], voxel: Sequence[float], spacing: float | None) -> Image:
    """A stack has a spacing. A voxel is tissue if its centre is, and there is a margin of one.

    x = 0 is a border between voxels: a centre there would be in no hole, and so make a membrane.
    Rows are centred on whole y, so voxels are laid with their centres on rows, or within them.
    """
    ndim = 2 if spacing is None else 3
    if len(voxel) not in (1, ndim):
        raise MaskError(f"has {ndim} axes; give one pixel_size, or one for each")
    sides = np.broadcast_to(voxel, ndim)
    outlines = [one for section in sections.values() for one in section.outlines.values()]
    if not outlines:
        raise MaskError("has no outline: all flags in shaplist.dat are 0")
    left, right = (
        min(one.limits.min() for one in outlines),
        max(one.limits.max() for one in outlines),
    )
    ends = [
        (left, right) if spacing is None else (-abs(right), abs(right)),
        (min(one.low for one in outlines) - 0.5, max(one.high for one in outlines) + 0.5),
        (min(sections) * (spacing or 0), max(sections) * (spacing or 0)),
    ]
    offsets = (0.0, 0.5 if sides[1] % 2 else 0.0, 0.0)
    numbers = [
        (math.floor((low - offset) / side) - 1, math.ceil((high - offset) / side) + 1)
        for (low, high), offset, side in zip(ends, offsets, sides, strict=False)
    ]
    try:
        check_size([stop - start for start, stop in numbers])
    except MaskError as error:
        raise MaskError(f"{str(error).rpartition(';')[0]}; raise pixel_size") from None
    x, *others = (
        offset + (np.arange(*both) + 0.5) * side
        for both, offset, side in zip(numbers, offsets, sides, strict=False)
    )
    if spacing is None:
        # Its limits are whole numbers, as centres may be. Counting both ends would widen every row.
        tissue = plane(sections[0], sections[0], 0.0, x + 1e-9 * sides[0], others[0], False)
    else:
        tissue = volume(sections, spacing, x, *others)
    frame = Frame.of(np.diag(sides), [along[0] for along in (x, *others)])
    return Image(tissue.view(np.uint8), spacing=tuple(sides.tolist()), frame=frame, drawn=True)
