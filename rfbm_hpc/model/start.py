"""The deck's [start] table, which says where the particles begin.

A particle's start depends only on the seed and on its number. So it is the same on any number of
ranks, and it stays the same when more particles are added to a run.
"""

import functools
import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr, field_validator, model_validator

from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import (
    Channel,
    Columns,
    Label,
    Labels,
    blaming,
    parse_labels,
)
from rfbm_hpc.geometry.shapes.mask.pixels import PixelRuns
from rfbm_hpc.geometry.shapes.mask.reading import checked_labels, read_file
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.model.start_points import Listed, gaussian_about, listed_points, parse_listed
from rfbm_hpc.noise.philox import START, fill_uniform
from rfbm_hpc.readers.labels import absent, among
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.schema import Flag, Number, Table, Text, Vector, keyword, list_of, number

_MOST_ATTEMPTS = 10**5
_BOX_TRIALS = 2000


class RegionFile(Table):
    """A second image of the mask's size, whose tissue or whose `labels` are the start region."""

    file: Text
    """The image that shows the region."""
    channel: Channel | None = None
    """The channel of the image to read, if it has several."""
    inside: Annotated[str, keyword("bright", "dark")] | None = None
    """Whether the region is the "bright" part of the image, which is the default, or the "dark" one."""
    threshold: Number | None = None
    """The value that divides bright from dark. By default it is found as for a mask."""
    labels: Labels | None = None
    """The labels of the image that make up the region, in place of its bright or dark part."""


def _box(value: Any) -> tuple[tuple[float, ...], ...]:
    rows = value if isinstance(value, list | tuple) else [value]
    nested = any(isinstance(row, list | tuple) for row in rows)
    box = list_of(lambda ends: list_of(number, ends), rows if nested else [rows])
    if not all(len(ends) == 2 and ends[0] <= ends[1] for ends in box):
        raise ValueError("must give a low and a high end for each axis, as in [[-5, 5], [0, 2]]")
    return box


class StartTable(Table):
    """Where the particles begin."""

    position: Vector | None = None
    """The point at which all particles start: a number, or one for each axis. By default it is the
    origin, except in a ring, polygon or mask, where the starts are uniform.
    """
    uniform: Flag = False
    """Spread the starts evenly over the domain."""
    region: RegionFile | Labels | None = None
    """In a mask, start evenly within a label, a list of labels, or a second image `{file = "..."}`."""
    box: Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_box)] | None = None
    """Start evenly within the part of [[x_low, x_high], [y_low, y_high], ...] that is in the domain."""
    positions: Annotated[Listed, BeforeValidator(parse_listed)] | None = None
    """Up to 10^6 start points, as a list or the name of a table. Each round of as many particles as
    there are points uses every point once.
    """
    order: Annotated[str, keyword("shuffled", "listed")] | None = None
    """The order in which the particles take `positions`. By default the seed shuffles it, so that any
    number of particles is a fair sample. With "listed", particle p takes point p, in a cycle.
    """
    columns: Columns | None = None
    """The columns of the table `positions` for x, y and z, by name or by number from 0. Without it
    they are found by the heading."""
    spread: Number | None = None
    """The standard deviation of a Gaussian about `position`, or about each of `positions`, which is
    cut off at the walls. By default the starts are the points themselves.
    """
    _region: PixelRuns | None = PrivateAttr(None)
    _listed: np.ndarray | None = PrivateAttr(None)

    @field_validator("region", mode="wrap")
    @classmethod
    def _one_form(cls, value: Any, _: Any) -> Any:
        """Validate the form that the deck uses. Pydantic would report the faults of both forms."""
        return RegionFile.model_validate(value) if isinstance(value, dict) else parse_labels(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.uniform and (others := self.given("position", "positions", "region", "box")):
            raise BadKeyError(
                "uniform", f"cannot be given together with {others[0]}; keep one of them"
            )
        self.at_most_one_of("position", "positions", "region", "box")
        if self.columns and not isinstance(self.positions, str):
            raise BadKeyError("columns", "applies only to a file of `positions`; remove it")
        if self.spread is not None and (self.uniform or self.given("region", "box")):
            raise BadKeyError("spread", "applies only to position and positions; remove it")
        if self.order is not None and self.positions is None:
            raise BadKeyError("order", "applies only to positions; remove it")
        if (self.spread or 0) < 0:
            raise BadKeyError("spread", "must not be negative")
        return self

    @property
    def point(self) -> tuple[float, ...] | None:
        """The point at which all particles start, or None if they differ."""
        return None if self.spread else self.position

    @property
    def listed(self) -> np.ndarray | None:
        """The points of `positions` in the order of the list, with the shape (point, axis)."""
        return self._listed

    @property
    def balanced_points(self) -> int:
        """How many listed points the batches are to share evenly; see `measures.plan.batch_of`."""
        return len(self._listed) if self._listed is not None and self.order == "shuffled" else 1

    def overstates_errors(self, particles: int, batches: int) -> bool:
        """Return whether batches may differ in their listed starts.

        That difference is then taken for scatter, and the errors come out too large.
        """
        points = 1 if self._listed is None else len(self._listed)
        if points == 1 or batches == 1:
            return False
        if self.order == "listed":
            return math.gcd(points, batches) > 1 or particles % (points * batches) > 0
        return particles < points * batches

    def order_of_points(self, seed: int) -> np.ndarray:
        """Return the array `order` for which particle p starts at listed[order[p mod len(order)]]."""
        assert self._listed is not None
        count = len(self._listed)
        return np.arange(count) if self.order == "listed" else _shuffled(count, seed)

    @property
    def reach(self) -> tuple[float, ...]:
        """About the largest size of each coordinate of a start, as far as the deck says."""
        given = np.transpose(self.box or ()) if self._listed is None else self._listed
        sizes = np.abs([self.position] if self.position else given).max(axis=0, initial=0)
        return tuple(np.atleast_1d(sizes + (self.spread or 0)).tolist())

    def resolved(self, domain: Domain, inputs: Inputs) -> Self:
        """Return this table with its files read and its defaults filled in, or raise BadKeyError."""
        if self.region is not None:
            if not isinstance(domain, Mask):
                raise BadKeyError("region", 'needs shape = "mask"; give a position')
            copy = self.model_copy()
            copy._region = PixelRuns(_region(self.region, domain, inputs), domain.pixels)
            return copy
        if self.positions is not None:
            copy = self.model_copy(update={"order": self.order or "shuffled"})
            copy._listed = listed_points(self.positions, self.columns, domain, inputs)
            return copy
        if self.box is not None:
            if len(self.box) != domain.ndim:
                raise BadKeyError("box", f"must have two ends for each of the {domain.ndim} axes")
            trials = self._evenly(
                domain, np.random.default_rng(0).random((_BOX_TRIALS, domain.ndim))
            )
            apart = (np.diff(self._clipped_box(domain)) < 0).any()
            if apart or not any(domain.holds(tuple(point)) for point in trials.tolist()):
                raise BadKeyError(
                    "box", f"is all or nearly all outside the {domain.shape}; move it"
                )
            return self
        if self.uniform or (domain.starts_uniformly and not self.given("position", "spread")):
            if math.isinf(domain.volume):
                raise BadKeyError("uniform", "needs a bounded domain; give a position")
            return self.model_copy(update={"uniform": True})
        position = self.position or domain.origin
        if len(position) != domain.ndim:
            raise BadKeyError(
                "position", f"must have one number for each of the {domain.ndim} axes"
            )
        if not domain.holds(position):
            if domain.bare.holds(position):
                raise BadKeyError("position", "is in an obstacle; move it, or set uniform = true")
            raise BadKeyError("position", f"is outside the {domain.shape}; choose a point inside")
        return self.model_copy(update={"position": position})

    def _clipped_box(self, domain: Domain) -> np.ndarray:
        (low, high), (least, most) = np.array(self.box).T, domain.bounds.T
        return np.column_stack([np.maximum(low, least), np.minimum(high, most)])

    def _evenly(self, domain: Domain, uniform: np.ndarray) -> np.ndarray:
        """Map rows of uniform random numbers evenly onto the box, the region or the domain's cover."""
        if self.box is None:
            return (self._region or domain).uniform_points(uniform)
        low, high = self._clipped_box(domain).T
        return low + uniform[:, : domain.ndim] * (high - low)

    def points(self, domain: Domain, seed: int, first: int, count: int) -> np.ndarray:
        """Return the starts of consecutive particles.

        A drawn point that falls outside the domain is drawn again.

        Parameters
        ----------
        domain
            The domain that this table was resolved for.
        seed
            The run's seed.
        first, count
            The number of the first particle, and how many there are.

        Returns
        -------
        numpy.ndarray
            The points, with the shape (count, axis).
        """
        centres = None if self.position is None else np.full((count, domain.ndim), self.position)
        if self._listed is not None:
            order = self.order_of_points(seed)
            centres = self._listed[order[(first + np.arange(count)) % len(order)]]
        if centres is not None and not self.spread:
            return centres
        points, waiting = np.empty((count, domain.ndim)), np.arange(count)
        for attempt in range(_MOST_ATTEMPTS):
            uniform = np.empty((waiting.size, domain.ndim + 1))
            fill_uniform(uniform, seed, first + waiting, attempt)
            if centres is not None and self.spread:
                drawn = gaussian_about(centres[waiting], self.spread, domain.bounds, uniform)
            else:
                drawn = self._evenly(domain, uniform)
            points[waiting] = drawn
            waiting = waiting[~domain.inside(points[waiting])]
            if not waiting.size:
                return points
        key = next(iter(self.given("spread", "box", "region")), "uniform")
        raise InputError(f"start.{key}: the domain is too thin to draw points in; give a position")


@functools.lru_cache(maxsize=1)
def _shuffled(count: int, seed: int) -> np.ndarray:
    """Return a random order, made from raw bits because NumPy promises never to change those."""
    return np.random.PCG64([seed, START]).random_raw(count).argsort(kind="stable")


def _region(region: RegionFile | tuple[Label, ...], mask: Mask, inputs: Inputs) -> np.ndarray:
    """Return which of the mask's pixels are tissue within the region."""
    if isinstance(region, RegionFile):
        read_file(inputs, "region.file", region.file)

    def find() -> np.ndarray:
        if not isinstance(region, RegionFile):
            chosen = _labelled(mask.pixels.labels, mask.pixels.ontology, region)
        elif region.labels is None:
            how = region.channel, region.inside == "dark", region.threshold
            chosen = mask.tissue_in(inputs, "region.file", region.file, *how)
        else:
            labels, ontology = mask.labels_in(inputs, "region.file", region.file, region.channel)
            chosen = _labelled(labels, ontology, region.labels)
        return (chosen & mask.pixels.tissue).view(np.uint8)

    if not (chosen := inputs.array("start/region", find)).any():
        raise BadKeyError("region", "has no pixel in the tissue; choose one that has")
    return chosen.view(bool)


def _labelled(
    image: np.ndarray | None, ontology: Ontology, labels: tuple[Label, ...]
) -> np.ndarray:
    if image is None:
        raise BadKeyError("region", 'needs a label image; or give a second mask, {file = "..."}')
    with blaming("region"):
        families = {label: ontology.family(label) for label in labels}
        checked_labels(image, ontology, list(labels))
    chosen = among(image, set().union(*families.values()))
    if missing := absent(families, image[chosen]):
        raise BadKeyError("region", f"has {missing}, which no pixel has; remove or correct it")
    return chosen
