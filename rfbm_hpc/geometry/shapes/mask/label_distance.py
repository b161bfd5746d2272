"""The distance from some of a mask's labels, such as ventricles that open to the outside."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.distance_field import fill_distances, with_a_corner
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Label, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.geometry.shapes.mask.shape import HOLE, MARGIN, TOUCHING
from rfbm_hpc.geometry.shapes.mask.volumes import wall_volumes
from rfbm_hpc.readers.labels import absent

WALL = 1  # The labels are compiled as the holes of a mask, whose wall has this number.


@dataclass(eq=False)
class LabelBorder:
    """The border of some labels, with those methods of a domain that a distance from a wall needs.

    Distances are measured along straight lines, which may cross gaps in the tissue.
    """

    pixels: Pixels
    ids: set[int]

    @classmethod
    def of(cls, mask: Mask, labels: tuple[Label, ...]) -> "LabelBorder":
        """Return the border of these labels and their descendants, or refuse them under `labels`."""
        if mask.pixels.labels is None:
            raise BadKeyError("labels", f"needs a label image, and {mask.file} is a picture")
        with blaming("labels"):
            families = {label: mask.pixels.ontology.family(label) for label in labels}
        if missing := absent(families, mask.pixels.index.present):
            raise BadKeyError("labels", f"has {missing}, which no pixel has; remove or correct it")
        found = cls(mask.pixels, set().union(*families.values()))
        if not (mask.pixels.tissue & ~found._chosen()).any():
            raise BadKeyError("labels", "covers all the tissue; name what lies in or beside it")
        return found

    def _chosen(self) -> np.ndarray:
        return self.pixels.index.among(self.ids)

    @functools.cached_property
    def is_wall(self) -> bool:
        """Whether none of the labels is tissue. Otherwise particles enter them, at negative distances."""
        return not (self._chosen() & self.pixels.tissue).any()

    @functools.cached_property
    def _fields(self) -> tuple[np.ndarray, np.ndarray]:
        """The codes and the distances of a mask that has these labels as its holes."""
        beyond = np.pad(self._chosen(), MARGIN)
        codes, distances = beyond * np.uint8(HOLE), np.empty((1, *beyond.shape), np.float32)
        fill_distances(distances[0], beyond, self.pixels.pixel)
        codes[with_a_corner(distances[0] == 0)] |= HOLE << TOUCHING
        return codes, distances

    def geometry(self) -> Any:
        return self.pixels.shape_of(*self._fields)

    def largest_depth(self, wall: int | None) -> float:
        return math.hypot(*np.multiply(self.pixels.tissue.shape, self.pixels.pixel))

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        return wall_volumes(self.pixels, WALL, edges, not soft, (self.geometry(), self._fields[1]))
