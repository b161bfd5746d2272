"""Where a file's voxels are in the world, and where a mask's pixels are in its file.

Directions are written as letters, one for each axis, that say where the axis grows to: "RAS" is
right, anterior and superior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

DIRECTIONS = {
    "R": "right", "L": "left", "A": "anterior", "P": "posterior", "S": "superior", "I": "inferior",
}  # fmt: skip
OPPOSITE = str.maketrans("RLAPSI", "LRPAIS")
Rows = tuple[tuple[float, ...], ...]  # of a 4 × 4 affine


class Header(NamedTuple):
    """What an NRRD or NIfTI file itself says, whatever the deck corrects."""

    format: str  # "nrrd" or "nifti"
    towards: str | None
    unit: str | None
    shape: tuple[int, ...]  # along its axes of space, also those of length 1


def is_orientation(letters: str) -> bool:
    """Return whether these are three directions at right angles, such as RAS."""
    return sorted("RLAPSI".find(letter) // 2 for letter in letters) == [0, 1, 2]


def to_ras(towards: str | None) -> np.ndarray:
    """Return the 4 × 4 matrix from a world with these directions to NIfTI's, which is RAS."""
    matrix = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, letter in enumerate(towards or "RAS"):
        row, backwards = divmod("RLAPSI".index(letter), 2)
        matrix[row, axis] = -1.0 if backwards else 1.0
    return matrix


@dataclass(frozen=True)
class Frame:
    """A file's world: the coordinates of its voxels, and the directions of the world's axes."""

    rows: Rows  # of the affine
    towards: str | None = None  # the direction in which each axis of the world grows, as in RAS
    dimensions: int = 3  # of the world
    nifti_forms: tuple[tuple[Rows, int], ...] | None = None  # qform and sform, each with its code
    header: Header | None = None

    @classmethod
    def of(
        cls, steps: np.ndarray, first: Sequence[float] | np.ndarray, towards: str | None = None
    ) -> Self:
        """Make a frame from a row of `steps` for each axis of the file, and the first voxel's centre."""
        affine, (count, dimensions) = np.eye(4), steps.shape
        affine[:dimensions, :count], affine[:dimensions, 3] = steps.T, first
        if count == 2 and dimensions == 3:
            normal = np.cross(*steps)
            affine[:3, 2] = normal / (np.sqrt(np.linalg.norm(normal)) or 1)
        return cls(tuple(map(tuple, affine.tolist())), towards, dimensions)

    @property
    def affine(self) -> np.ndarray:
        """The 4 × 4 matrix from a voxel's indices to its centre."""
        return np.array(self.rows)

    @property
    def is_sound(self) -> bool:
        """Whether it is finite, and its voxels have a volume."""
        steps = self.affine[:3, :3]
        return bool(np.isfinite(self.affine).all() and np.linalg.matrix_rank(steps) == 3)

    @property
    def voxel_axes(self) -> str | None:
        """The directions in which the file's own axes run."""
        if self.towards is None or not self.is_sound:
            return None
        steps = self.affine[:3, :3].T
        letters = [self.towards[np.abs(step).argmax()] for step in steps]
        return "".join(
            letter if step[np.abs(step).argmax()] > 0 else letter.translate(OPPOSITE)
            for letter, step in zip(letters, steps, strict=True)
        )


def nearest_axes(steps: np.ndarray, shape: Sequence[int]) -> tuple[list[int], float]:
    """Return the axis that each column of `steps` runs along, and the largest angle from one.

    The angle is in degrees. It is 0 if no voxel of an image of this `shape` strays by a hundredth of
    its size.
    """
    steps = np.abs(steps[:, : len(shape)])
    along, sides = steps.argmax(axis=0), steps.max(axis=0)
    stray = np.where(np.arange(len(steps))[:, np.newaxis] == along, 0, steps).max(axis=0)
    if len(set(along)) < len(along):
        return along.tolist(), 45.0
    straight = (stray * shape <= 0.01 * sides.min()).all()
    return along.tolist(), 0.0 if straight else float(np.degrees(np.arctan(stray / sides).max()))


@dataclass(frozen=True)
class Placement:
    """How a mask was taken from its file. Tuples have an entry for each axis of the mask."""

    file_shape: tuple[int, ...]
    frame: Frame
    frame_unit: str | None
    axes: tuple[int, ...]  # of the file
    flipped: tuple[bool, ...]
    index: int = 0  # of a section, along the file's axis that is left over
    # Set only if positions are in the frame's world: the world's axis for each of the mask's, and
    # the coordinate of a section along the third.
    world_axes: tuple[int, ...] | None = None
    level: float = 0.0

    @property
    def cut(self) -> int | None:
        """The axis of the file across which a section was taken."""
        return next((a for a in range(len(self.file_shape)) if a not in self.axes), None)

    @property
    def towards(self) -> str | None:
        """The direction in which each axis of the mask grows, if that is known."""
        if self.world_axes is None or self.frame.towards is None:
            return None
        return "".join(self.frame.towards[axis] for axis in self.world_axes)

    @property
    def flipped_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, flipped in enumerate(self.flipped) if flipped)

    def take(self, values: np.ndarray) -> np.ndarray:
        """Cut, transpose and flip an array on the file's voxels, so that it lies on the mask's."""
        if self.cut is not None:
            values = values.transpose(*self.axes, self.cut)[..., self.index].copy()
            return np.flip(values, self.flipped_axes)
        return np.flip(values.transpose(self.axes), self.flipped_axes)

    def put_back(self, values: np.ndarray) -> np.ndarray:
        """Undo `take`: flip and transpose to the file's axes. A section stays one voxel thick."""
        values = np.flip(values, self.flipped_axes)
        if self.cut is None:
            return values.transpose(np.argsort(self.axes))
        return values[..., np.newaxis].transpose(np.argsort([*self.axes, self.cut]))

    def affine_of(self, spans: np.ndarray, counts: Sequence[int]) -> np.ndarray:
        """Return the affine of a grid over the mask, once `put_back` has turned it to the file's axes.

        For each axis of the mask, `spans` has the grid's two ends in pixels, and `counts` its cells.
        """
        to_index = np.eye(4)
        for axis, flipped, (low, high), count in zip(
            self.axes, self.flipped, spans, counts, strict=True
        ):
            width, start = (high - low) / count, self.file_shape[axis] - high if flipped else low
            to_index[axis, axis], to_index[axis, 3] = width, start + width / 2 - 0.5
        if self.cut is not None:
            to_index[self.cut, 3] = self.index
        return self.frame.affine @ to_index

    def in_world(self, points: np.ndarray) -> np.ndarray:
        """Give points of a section their third coordinate, if positions are in the frame's world."""
        if self.world_axes is None or len(self.axes) == 3:
            return points
        placed = np.full((*points.shape[:-1], 3), self.level)
        placed[..., list(self.world_axes)] = points
        return placed


def upright(towards: str | None) -> tuple[int, int, bool]:
    """Return how to draw a plane whose axes grow in these two directions.

    That is the axis to draw across, the one to draw vertically, and whether that one grows upwards.
    Superior is up, or else anterior. Without directions it is a picture, whose rows run down.
    """
    if towards is None:
        return 0, 1, False
    vertical = min((0, 1), key=lambda axis: "SIAPRL".index(towards[axis]))
    return 1 - vertical, vertical, towards[vertical] in "SA"


def as_picture(towards: str | None, section: np.ndarray, undo: bool = False) -> np.ndarray:
    """Return a section by column and row, the way up that figures show it; or with `undo`, the reverse."""
    across, _, upwards = upright(towards)
    if undo:
        section = section[:, ::-1] if upwards else section
        return section.T if across else section
    section = section.T if across else section
    return section[:, ::-1] if upwards else section
