"""The deck's [start] table. A particle's start depends only on the seed and its number."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PrivateAttr, field_validator, model_validator

from rfbm_hpc.anatomy.image import Image
from rfbm_hpc.anatomy.labels.values import absent, among, whole_labels
from rfbm_hpc.anatomy.threshold import find_tissue
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.noise.philox import fill_uniform
from rfbm_hpc.schema import Flag, Number, Table, Text, Vector, keyword
from rfbm_hpc.shapes.mask.keys import Channel, Label, Labels, blaming, parse_labels
from rfbm_hpc.shapes.mask.pixels import PixelRuns
from rfbm_hpc.shapes.mask.reading import aligned, checked_labels
from rfbm_hpc.shapes.mask.table import Mask

_MOST_ATTEMPTS = 10**5


class RegionFile(Table):
    """A second image of the mask's size. Its tissue, or its `labels`, are the region."""

    file: Text
    channel: Channel | None = None
    inside: Annotated[str, keyword("bright", "dark")] | None = None
    threshold: Number | None = None
    labels: Labels | None = None


class StartTable(Table):
    position: Vector | None = None
    uniform: Flag = False
    region: RegionFile | Labels | None = None
    _region: PixelRuns | None = PrivateAttr(None)

    @field_validator("region", mode="wrap")
    @classmethod
    def _one_form(cls, value: Any, _: Any) -> Any:
        """Left to itself, pydantic would report what is wrong with each of the two forms."""
        return RegionFile.model_validate(value) if isinstance(value, dict) else parse_labels(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.uniform and self.position is not None:
            raise BadKeyError("uniform", "cannot be given together with position; keep one of them")
        if self.uniform and self.region is not None:
            raise BadKeyError("uniform", "cannot be given together with region; keep one of them")
        self.at_most_one_of("position", "region")
        return self

    def resolved(self, domain: Domain, inputs: Inputs) -> Self:
        """The start with the shape's default filled in, checked against the shape."""
        if self.region is not None:
            if not isinstance(domain, Mask):
                raise BadKeyError("region", 'needs shape = "mask"; give a position')
            copy = self.model_copy()
            copy._region = PixelRuns(_region(self.region, domain, inputs), domain.pixels.pixel)
            return copy
        if self.uniform or (self.position is None and domain.starts_uniformly):
            if math.isinf(domain.volume):
                raise BadKeyError("uniform", "needs a bounded domain; give a position")
            return self.model_copy(update={"uniform": True})
        position = self.position or domain.origin
        if len(position) != domain.ndim:
            raise BadKeyError(
                "position", f"must have one number for each of the {domain.ndim} axes"
            )
        if not domain.holds(position):
            raise BadKeyError("position", f"is outside the {domain.shape}; choose a point inside")
        return self.model_copy(update={"position": position})

    def points(self, domain: Domain, seed: int, first: int, count: int) -> np.ndarray:
        """The starts of `count` particles from `first` on."""
        if self.position is not None:
            return np.full((count, len(self.position)), self.position)
        points, waiting = np.empty((count, domain.ndim)), np.arange(count)
        for attempt in range(_MOST_ATTEMPTS):
            uniform = np.empty((waiting.size, domain.ndim + 1))
            fill_uniform(uniform, seed, first + waiting, attempt)
            points[waiting] = (self._region or domain).spread(uniform)
            waiting = waiting[~domain.inside(points[waiting])]
            if not waiting.size:
                return points
        raise InputError("start.uniform: the domain is too thin to draw points in; give a position")


def _region(region: RegionFile | tuple[Label, ...], mask: Mask, inputs: Inputs) -> np.ndarray:
    """Its pixels that are tissue."""
    pixels = mask.pixels
    if isinstance(region, RegionFile):

        def view(image: Image) -> np.ndarray | None:
            if region.labels is None:
                return find_tissue(image, region.inside == "dark", region.threshold, [])
            return whole_labels(image)

        seen = mask.use_image(inputs, "region.file", region.file, region.channel, view)
        chosen = seen if region.labels is None else _labelled(seen, region.labels, mask)
    else:
        chosen = _labelled(mask.use_labels(), region, mask)
    chosen = aligned(mask, pixels, "region.file", chosen) & pixels.tissue
    if not chosen.any():
        raise BadKeyError("region", "has no pixel in the tissue; choose one that has")
    return chosen


def _labelled(image: np.ndarray | None, labels: tuple[Label, ...], mask: Mask) -> np.ndarray:
    if image is None:
        raise BadKeyError("region", 'needs a label image; or give a second mask, {file = "..."}')
    with blaming("region"):
        families = {label: mask.pixels.ontology.family(label) for label in labels}
        checked_labels(mask, image, mask.pixels.ontology, list(labels), mask.reading(None))
    chosen = among(image, set().union(*families.values()))
    if missing := absent(families, image[chosen]):
        raise BadKeyError("region", f"has {missing}, which no pixel has; remove or correct it")
    return chosen
