"""What every reader of an image returns, and the limit that each checks before it decodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rfbm_hpc.memory import bytes_text, node_memory, process_limit
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import Frame

MOST_VOXELS = 2 * 10**9
BYTES_PER_VOXEL = 14  # a label, the tissue, its code, and the distances from two walls


@dataclass(eq=False)
class Image:
    """A picture or a volume. Its arrays are indexed by x, y and perhaps z, whatever the file's order."""

    values: np.ndarray  # for colours, their brightness
    opacity: np.ndarray | None = None  # only if some pixels are more transparent than others
    ids: np.ndarray | None = None  # the labels, where they are not the values
    rgb: np.ndarray | None = None  # red, green and blue on a last axis, if they differ anywhere
    palette: np.ndarray | None = None  # the red, green and blue of each id, if they differ
    zero_is_background: bool = False  # the id 0 is outside, however bright it is shown
    layers: np.ndarray | None = None  # of labels that overlap, along the last axis
    names: dict[int, str] = field(default_factory=dict)  # of labels, if the file has them
    lossy: bool = False
    spacing: tuple[float, ...] | None = None
    unit: str | None = None  # of the spacing, as the file spells it
    usual_unit: str | None = None  # what the format means where the file names none
    frame: Frame | None = None  # in that unit
    drawn: bool = False  # from contours, whose frame is the only one there is
    ontology: bytes | None = None  # the file of one that came with it
    channels: int = 1  # in the file
    notes: list[str] = field(default_factory=list)  # warnings, each a sentence without its subject
    # What was done to the file's numbers beyond taking them as they stand, each as a short phrase.
    adjustments: list[str] = field(default_factory=list)

    @property
    def labels(self) -> np.ndarray:
        return self.values if self.ids is None else self.ids

    @property
    def has_colours(self) -> bool:
        return self.rgb is not None or self.palette is not None


@dataclass(frozen=True)
class Reading:
    """What a deck or a command asks of the reader of an image."""

    channel: int | None = None
    voxel: tuple[float, ...] = (1.0,)  # the size of voxel that contours are drawn at
    section_spacing: float | None = None  # of a stack of contours
    fit_pixels: int | None = None  # of a pyramid, read the finest level with no more pixels

    def chosen(self, values: np.ndarray, axis: int, what: str) -> np.ndarray:
        """Remove an axis that holds `what`, such as "channels", by taking the chosen one."""
        count = values.shape[axis]
        if count > 1 and (self.channel is None or self.channel >= count):
            raise ReadError(f"has {count} {what}; choose one with `channel`, from 0 to {count - 1}")
        if count == 1:
            return values.squeeze(axis)  # no copy, which for an atlas is large
        return np.moveaxis(values, axis, 0)[self.channel].copy(order="K")


def size_text(shape: Sequence[int]) -> str:
    return " × ".join(str(int(length)) for length in shape)


def check_size(shape: Sequence[int]) -> None:
    """Refuse an image of this shape if it is empty, or too large for the limit or the memory."""
    voxels = math.prod(int(length) for length in shape)
    if voxels > MOST_VOXELS:
        raise ReadError(
            f"declares {size_text(shape)} = {voxels:,} voxels, and the limit is {MOST_VOXELS:,}; "
            f"crop it, or lower its resolution"
        )
    if voxels * BYTES_PER_VOXEL > (room := min(node_memory(), process_limit())):
        raise ReadError(
            f"declares {size_text(shape)} voxels, which need {bytes_text(voxels * BYTES_PER_VOXEL)}, and "
            f"there are {bytes_text(room)}; crop it, lower its resolution or allow more memory"
        )
    if min(shape, default=0) <= 0:
        raise ReadError("holds no pixels")


def spatial(values: np.ndarray) -> np.ndarray:
    """Check that an array is a section or a volume of numbers, and drop further axes of length 1."""
    while values.ndim > 2 and values.shape[-1] == 1:
        values = values[..., 0]
    if values.ndim not in (2, 3):
        raise ReadError(
            f"has {values.ndim} axes ({size_text(values.shape)}), and a mask has 2 or 3; "
            f"save one channel at one time"
        )
    if values.dtype.kind not in "biuf":
        raise ReadError(f"holds {values.dtype} values; save it with whole or real numbers")
    if values.dtype.kind == "b":
        return values.astype(np.uint8)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
