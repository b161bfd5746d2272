"""The keys of a polygon that is drawn in a file, and its rings in the deck's unit."""

import functools
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.keys import Columns, Unit, blaming
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.files import failing_clearly
from rfbm_hpc.readers.outlines import Choice, Drawing, read_drawing
from rfbm_hpc.readers.units import converted, sides_text
from rfbm_hpc.schema import LARGEST, Table, Text, count, list_of, positive

# A gap is a crack if it is narrower than this share of both a step and a pixel. QuPath rounds its
# vertices to a hundredth of a pixel.
_CRACK = 0.02
_FILE_KEYS = ("pixel_size", "labels", "exclude_labels", "piece", "plane", "columns")
Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: list_of(str, value))]
Sides = Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]

# A sweep builds every case, so the last drawing and its tissue are kept.
_drawing = functools.lru_cache(maxsize=1)(read_drawing)


@functools.lru_cache(maxsize=1)
def _tissue(
    drawing: Drawing, choice: Choice, crack: float
) -> tuple[list[np.ndarray], int, list[str]]:
    from rfbm_hpc.readers.areas import tissue_of  # which imports shapely

    with failing_clearly("outlines"):
        return tissue_of(drawing, choice, crack)


class OutlineKeys(Table):
    file: Text | None = None
    """A file of outlines in place of `vertices`, relative to the deck: GeoJSON, which may be zipped,
    a Fiji `.roi` or `.zip`, or a table of x and y."""
    pixel_size: Sides | None = None
    """The size of the file's pixels in the deck's unit: one number, or one for each axis. Without
    it, 1. A table that gives a unit of length is converted from that instead."""
    unit: Unit | None = None
    """The unit of every length in the deck, `sigma` too: nm, um, mm, cm, m or inch. Without it,
    lengths are in the file's own coordinates."""
    labels: Names | None = None
    """The names or classes of the outlines that are joined. Without it, all are."""
    exclude_labels: Names | None = None
    """The names or classes of the outlines that are cut out."""
    piece: Annotated[int, count(0, 10**6)] | None = None
    """Which of several separate pieces, from 0 for the largest. Without it the largest is taken, if
    it has 95% of the area."""
    plane: Annotated[int, count(0, 2**31)] | None = None
    """Which z plane of the file, from 0. It is needed if the outlines lie on several."""
    columns: Columns | None = None
    """The table's columns for x and y, by name or by number from 0. Without it they are found by
    the heading."""

    @model_validator(mode="after")
    def _check_file_keys(self) -> Self:
        if self.file is None and (keys := self.given(*_FILE_KEYS)):
            raise BadKeyError(keys[0], "applies only to a `file` of outlines; remove it")
        if len(self.pixel_size or ()) > 2:
            raise BadKeyError("pixel_size", "must be one number, or one for each of the 2 axes")
        return self

    def read_rings(
        self, inputs: Inputs, sigma: float, most_vertices: int
    ) -> tuple[list[np.ndarray], list[str], str | None]:
        """Read the file, for a walk with steps of size `sigma`.

        Returns
        -------
        rings : list of ndarray, shape (vertices, 2)
            The outer ring, and then those of the holes.
        notes : list of str
            What the user should know of the file.
        unit : str or None
            Of the rings: the deck's, or else the file's.
        """
        assert self.file
        choice = Choice(self.labels or (), self.exclude_labels or (), self.plane, self.piece)
        with blaming("file"):
            drawing = _drawing(inputs.read("file", self.file), self.columns)
            scale, unit = self._scale(drawing), self.unit or drawing.unit
            pixel = self.pixel_size or (sigma if drawing.unit else 1.0,)
            rings, pieces, notes = _tissue(
                drawing, choice, _CRACK * min(sigma, *pixel) / max(scale)
            )
        if (total := sum(map(len, rings))) > most_vertices:
            raise BadKeyError(
                "file", f"has {total:,} vertices, and the most is {most_vertices:,}; simplify it"
            )
        rings = [ring * scale for ring in rings]
        sides, rounding = np.ptp(rings[0], axis=0), 1e-13 * np.abs(rings[0]).max()
        if not max(rounding, 1 / LARGEST) < sides.min() <= sides.max() < LARGEST:
            raise BadKeyError("file", "is too thin, small or large to walk in; check pixel_size")
        if drawing.unit and self.pixel_size:
            notes = [*notes, f"is in {drawing.unit}, so pixel_size does not apply to it"]
        holes, source = len(rings) - 1, f"columns {drawing.columns} of " * bool(drawing.columns)
        inputs.describe(
            self.file,
            f"{sides_text(sides.tolist(), unit)}, from {source}a file in {drawing.unit or 'pixels'}; "
            f"{'1 piece' if pieces == 1 else f'1 of {pieces:,} pieces'} with {holes:,} "
            f"hole{'s' * (holes != 1)} and {total:,} vertices",
        )
        return rings, notes, unit

    def _scale(self, drawing: Drawing) -> tuple[float, ...]:
        """Return the factor from the file's coordinates to the deck's, for all axes or for each."""
        if drawing.unit is None:
            return self.pixel_size or (1.0,)
        if self.pixel_size and self.unit is None:
            raise BadKeyError(
                "unit", f"is missing, and {self.file} is in {drawing.unit}; give the deck's unit"
            )
        return (converted(1.0, drawing.unit, self.unit),)
