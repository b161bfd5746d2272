"""The keys of a polygon that is drawn in a file."""

import functools
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.keys import Unit, blaming
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.drawings.outlines import read_drawing
from rfbm_hpc.readers.drawings.region import tissue_of
from rfbm_hpc.readers.read import failing_clearly
from rfbm_hpc.schema import LARGEST, Table, Text, count, list_of, positive

Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: list_of(str, value))]
Sides = Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]


@functools.lru_cache(maxsize=1)  # a sweep builds every case
def _tissue(
    content: bytes, labels: tuple[str, ...], excluded: tuple[str, ...], piece: int | None
) -> tuple[list[np.ndarray], list[str]]:
    with failing_clearly("outlines"):
        return tissue_of(read_drawing(content), labels, excluded, piece)


class OutlineKeys(Table):
    file: Text | None = None
    pixel_size: Sides | None = None
    unit: Unit | None = None
    labels: Names | None = None
    exclude_labels: Names | None = None
    piece: Annotated[int, count(0, 10**6)] | None = None

    @model_validator(mode="after")
    def _check_file_keys(self) -> Self:
        if self.file is None and (
            keys := self.given("pixel_size", "labels", "exclude_labels", "piece")
        ):
            raise BadKeyError(keys[0], "applies only to a `file` of outlines; remove it")
        if len(self.pixel_size or ()) > 2:
            raise BadKeyError("pixel_size", "must be one number, or one for each of the 2 axes")
        return self

    def read_rings(self, inputs: Inputs, most: int) -> tuple[list[np.ndarray], list[str]]:
        """The outer ring and then the holes', and what the user should know of the file."""
        assert self.file
        content = inputs.read("file", self.file)
        with blaming("file"):
            rings, notes = _tissue(
                content, self.labels or (), self.exclude_labels or (), self.piece
            )
        if (total := sum(map(len, rings))) > most:
            raise BadKeyError(
                "file", f"has {total:,} vertices, and the most is {most:,}; simplify it"
            )
        rings = [ring * (self.pixel_size or 1.0) for ring in rings]
        sides = np.ptp(rings[0], axis=0)
        if (
            not max(1e-13 * np.abs(rings[0]).max(), 1 / LARGEST)
            < sides.min()
            <= sides.max()
            < LARGEST
        ):
            raise BadKeyError("file", "is too thin, small or large to walk in; check pixel_size")
        return rings, notes
