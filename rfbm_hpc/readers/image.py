"""What every reader returns, and the limit that each checks before it decodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rfbm_hpc.memory import bytes_text, node_memory, process_limit
from rfbm_hpc.readers.frame import Frame

MOST_VOXELS = 2 * 10**9
BYTES_PER_VOXEL = 14  # a label, the tissue, its code, and the distances from two walls
# Version 1 misread some files. Its results are rebuilt by it, so each correction asks for 2.
READER_VERSION = 2


class MaskError(ValueError):
    """What is wrong with a file, and the cure. The caller adds the deck's key."""


@dataclass(eq=False)
class Image:
    """Arrays are indexed by x, y and perhaps z, whatever the order in the file."""

    values: np.ndarray  # as stored; for colours, their brightness
    opacity: np.ndarray | None = None  # only if some pixels are more transparent than others
    ids: np.ndarray | None = None  # the labels, where they are not the values
    page_is_zero: bool = False  # the id 0 is outside, however bright it is shown
    layers: np.ndarray | None = None  # of labels that overlap, along the last axis
    names: dict[int, str] = field(default_factory=dict)  # of labels, if the file has them
    colour: bool = False
    lossy: bool = False
    spacing: tuple[float, ...] | None = None
    unit: str | None = None  # of the spacing, as the file spells it
    usual_unit: str | None = None  # what the format means where the file names none
    frame: Frame | None = None  # in that unit
    drawn: bool = False  # from contours, whose frame is the only one there is
    ontology: bytes | None = None  # the file of one that came with it
    notes: list[str] = field(default_factory=list)
    channels: int = 1  # in the file
    revised: bool = False  # version 1 of the readers may see something else

    @property
    def labels(self) -> np.ndarray:
        return self.values if self.ids is None else self.ids


@dataclass(frozen=True)
class Reading:
    """What a deck asks of a reader."""

    channel: int | None = None
    version: int = READER_VERSION
    voxel: tuple[float, ...] = (1.0,)  # to draw contours at
    section_spacing: float | None = None

    @property
    def corrects(self) -> bool:
        return self.version > 1

    def chosen(self, values: np.ndarray, axis: int, what: str) -> np.ndarray:
        """Without an axis that holds channels, frames or layers."""
        count = values.shape[axis]
        if count > 1 and (self.channel is None or self.channel >= count):
            raise MaskError(f"has {count} {what}; choose one with `channel`, from 0 to {count - 1}")
        if count == 1:
            return values.squeeze(axis)  # no copy, which for an atlas is large
        return np.moveaxis(values, axis, 0)[self.channel].copy(order="K")


def size_text(shape: Sequence[int]) -> str:
    return " × ".join(str(int(length)) for length in shape)


def check_size(shape: Sequence[int]) -> None:
    voxels = math.prod(int(length) for length in shape)
    if voxels > MOST_VOXELS:
        raise MaskError(
            f"declares {size_text(shape)} = {voxels:,} voxels, and the limit is {MOST_VOXELS:,}; "
            f"crop it, or lower its resolution"
        )
    if voxels * BYTES_PER_VOXEL > (room := min(node_memory(), process_limit())):
        raise MaskError(
            f"declares {size_text(shape)} voxels, which need {bytes_text(voxels * BYTES_PER_VOXEL)}, and "
            f"there are {bytes_text(room)}; crop it, lower its resolution or allow more memory"
        )
    if min(shape, default=0) <= 0:
        raise MaskError("holds no pixels")


def spatial(values: np.ndarray) -> np.ndarray:
    """An array in the order x, y, z as a section or a volume of plain numbers."""
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim not in (2, 3):
        raise MaskError(
            f"has {values.ndim} axes ({size_text(values.shape)}), and a mask has 2 or 3; "
            f"save one channel at one time"
        )
    if values.dtype.kind not in "biuf":
        raise MaskError(f"holds {values.dtype} values; save it with whole or real numbers")
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def rounded(value: float, digits: int) -> float:
    """Drops what a file's number format, or a change of unit, has added to a round number."""
    return float(f"{value:.{digits}g}")
