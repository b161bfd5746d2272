"""The deck's [start] table, which says where the particles begin.

A particle's start depends only on the seed and on its number. So it is the same on any number of
ranks, and it stays the same when more particles are added to a run.
"""

import functools
import math
from fractions import Fraction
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
from rfbm_hpc.geometry.shapes.polygon import Polygon
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.noise.philox import START, fill_uniform
from rfbm_hpc.readers.files import ReadError, check_length
from rfbm_hpc.readers.frames import OPPOSITE, Placement
from rfbm_hpc.readers.labels import absent, is_among
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.readers.points import MOST_POINTS, PIXELS, Points, pixel_offset, read_points
from rfbm_hpc.readers.units import converted
from rfbm_hpc.schema import Extent, Flag, Number, Table, Text, Vector, keyword, list_of, number

Listed = str | tuple[tuple[float, ...], ...]  # a file's name, or the points
_MOST_BYTES = 200 * 10**6
_CHECKED_IN_PYTHON = 1000  # points; for more it is quicker to compile the shape


def parse_listed(value: Any) -> Listed:
    """Parse `start.positions`, which is the name of a table or a list of points."""
    if isinstance(value, str) and value.strip() and "\0" not in value:
        return value
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MOST_POINTS:
        raise ValueError(
            f"must be a CSV file's name, or 1 to {MOST_POINTS:,} points, as in [[0, 1], [2, 3]]"
        )
    return tuple(list_of(number, point) for point in value)


def listed_points(
    listed: Listed, columns: Columns | None, domain: Domain, inputs: Inputs
) -> np.ndarray:
    """Return the listed starts, of shape (points, axes). Refuse any that lies outside the domain."""
    if isinstance(listed, str):
        name, content = listed, inputs.read("positions", listed)
        with blaming("positions"):
            points = inputs.array(
                "start/points", lambda: _read_table(name, content, columns, domain, inputs)
            )
    elif all(len(point) == domain.ndim for point in listed):
        points = np.array(listed)
    else:
        raise BadKeyError(
            "positions", f"must list points, each with a number for each of the {domain.ndim} axes"
        )
    if len(points) > _CHECKED_IN_PYTHON:
        inside = domain.inside(points)
    else:
        inside = np.array([domain.holds(tuple(point)) for point in points.tolist()])
    if (outside := np.flatnonzero(~inside)).size:
        where = ", ".join(f"{x:.10g}" for x in points[outside[0]])
        others = f", like {outside.size - 1:,} more" * (outside.size > 1)
        raise BadKeyError(
            "positions",
            f"point {outside[0] + 1}, at ({where}), is outside the {domain.shape}{others}; move or "
            f"remove it",
        )
    return points


def _read_table(
    name: str, content: bytes, columns: Columns | None, domain: Domain, inputs: Inputs
) -> np.ndarray:
    """Read a table of points, and bring them into the deck's unit and coordinates."""
    check_length(content, _MOST_BYTES)
    points = read_points(content, domain.ndim, columns)
    placement = domain.pixels.placement if isinstance(domain, Mask) else None
    if (further := points.further_axis) is not None:
        across_another = placement and placement.cut is not None and placement.axes != (0, 1)
        if across_another or points.towards or len(set(points.cells(further))) > 1:
            raise ReadError(
                f"has a column {points.heading[further]}, and the {domain.shape} has only "
                f"{domain.ndim} ax{'ie'[domain.ndim > 1]}s; choose a column for each with `columns`"
            )
    if points.towards:
        _into_mask_frame(points, placement)
    values = (
        _from_pixels(points, domain) if points.unit == PIXELS else _from_lengths(points, domain)
    )
    inputs.describe(
        name,
        f"{len(values):,} point{'s' * (len(values) > 1)} from column{'s' * (domain.ndim > 1)} "
        f"{points.column_names}, in {points.unit or 'the unit of the deck'}; the first is at "
        f"({', '.join(f'{x:.10g}' for x in values[0])})",
        points.adjustments,
    )
    return values


def _into_mask_frame(points: Points, placement: Placement | None) -> None:
    """Mirror points from their own coordinate system into the mask's, or without one into RAS."""
    assert points.towards
    world, axes, unit = "RAS", None, "mm"
    if placement:
        # Slicer goes by an image's header, also where the deck's `orientation` corrects it. It
        # converts a NIfTI to millimetres, and takes the numbers of any other file as they stand.
        frame, axes = placement.frame, placement.world_axes
        world = (frame.header and frame.header.towards) or frame.towards or ""
        unit = "mm" if frame.nifti_forms else placement.frame_unit or "mm"
        if axes is None or not world:
            raise ReadError(
                f"is in the anatomical coordinates {points.towards}, and the mask is not; set "
                f'frame = "file" in [domain], and `orientation` if its file does not give one'
            )
    wanted = "".join(world[axis] for axis in axes or range(3))
    if placement is None:  # whichever columns were chosen
        wanted = "".join(one if one in world else one.translate(OPPOSITE) for one in points.towards)
    if any(
        a not in (b, b.translate(OPPOSITE)) for a, b in zip(points.towards, wanted, strict=True)
    ):
        raise ReadError(
            f"has columns that run towards {points.towards}, and the mask's axes run towards "
            f"{wanted}; choose those along its axes with `columns`"
        )
    points.unit = points.unit or unit
    if wanted != points.towards:
        points.values *= [1 if a == b else -1 for a, b in zip(points.towards, wanted, strict=True)]
        points.adjustments.append(f"from {points.towards} into {wanted}")


def _from_lengths(points: Points, domain: Domain) -> np.ndarray:
    """Return points that are given as lengths, in the deck's unit.

    A deck that names no unit has that of its points, unless it counts an image's pixels.
    """
    unit, in_pixels = None, False
    if isinstance(domain, Mask):
        has_own_lengths = domain.pixels.placement and domain.pixels.placement.world_axes
        unit, in_pixels = domain.unit, domain.pixel_size == (1.0,) and not has_own_lengths
    elif isinstance(domain, Polygon):
        unit, in_pixels = domain.length_unit, bool(domain.file and not domain.pixel_size)
    if points.unit and not unit and in_pixels:
        raise ReadError(
            f"is in {points.unit}, and the {domain.shape} in pixels; give [domain] a `unit`, and "
            f"the `pixel_size` in that unit"
        )
    if (factor := converted(1.0, points.unit, unit)) != 1:
        points.adjustments.append(f"from {points.unit} into {unit}")
    return points.values * factor


def _from_pixels(points: Points, domain: Domain) -> np.ndarray:
    """Return points that are given in pixels of the domain's file, in the deck's coordinates.

    In a shape without a file, a pixel is the unit of length.
    """
    values = points.values + pixel_offset(points)
    if isinstance(domain, Mask):
        pixels, placement = domain.pixels, domain.pixels.placement
        if placement and placement.world_axes:  # the columns go along the file's own axes
            if placement.cut is not None or not domain.frame:
                raise ReadError(
                    "is in pixels, and the mask has coordinates of its own; give the points in those"
                )
            values = values[:, placement.axes]
            values = np.where(placement.flipped, pixels.tissue.shape - values, values)
        values = pixels.low + values * pixels.pixel
    elif isinstance(domain, Polygon) and domain.file:
        if domain.length_unit and not domain.pixel_size:
            raise ReadError(
                f"is in pixels; give their size in {domain.length_unit} as domain.pixel_size"
            )
        values = values * (domain.pixel_size or 1.0)
    else:
        return points.values
    if not np.array_equal(values, points.values):
        points.adjustments.append(f"from pixels into the {domain.shape}'s coordinates")
    return values


def gaussian_about(
    centres: np.ndarray, width: float, bounds: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Turn uniform random numbers into Gaussian points about the centres.

    The Gaussian is cut off at the bounds, so that few points are drawn again however wide it is.
    """
    from scipy.special import erf, erfinv

    scale, most = width * math.sqrt(2), 1 - 2.0**-53
    low, high = (erf((ends - centres) / scale).clip(-most, most) for ends in bounds.T)
    return np.asarray(centres + scale * erfinv(low + uniform[:, : len(bounds)] * (high - low)))


_MOST_ATTEMPTS = 10**5
_BOX_TRIALS = 2000
_MOST_WEIGHTED_REGIONS = 2000
_LONG_ROUND = 2**16  # particles, among which any weights are shared out finely enough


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


def _weights(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MOST_POINTS:
        raise ValueError(f"must be a list of 1 to {MOST_POINTS:,} numbers, as in [0.7, 0.3]")
    weights = list_of(number, value)
    if min(weights) < 0 or not any(weights):
        raise ValueError("must not be negative, nor all 0")
    return weights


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
    box: Extent | None = None
    """Start evenly within the part of [[x_low, x_high], [y_low, y_high], ...] that is in the domain."""
    positions: Annotated[Listed, BeforeValidator(parse_listed)] | None = None
    """Up to 10^6 start points, as a list or the name of a table. Each round of as many particles as
    there are points uses every point once.
    """
    weights: Annotated[tuple[float, ...], BeforeValidator(_weights)] | None = None
    """For each label of `region` or each of `positions`, its share of the particles. They need not
    add up to 1. Without them regions share by volume, and positions equally.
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
    # The particles come in rounds. Each entry is the point or region of one particle of a round.
    _round: np.ndarray | None = PrivateAttr(None)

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
        if self.weights and not (self.positions or self.labels):
            raise BadKeyError("weights", "applies only to positions, and to the labels of a region")
        if self.weights and self.order == "listed":
            raise BadKeyError("weights", 'cannot go with order = "listed"; remove one of them')
        if self.weights and len(self.labels) > _MOST_WEIGHTED_REGIONS:
            raise BadKeyError("weights", f"can go with up to {_MOST_WEIGHTED_REGIONS:,} regions")
        if self.labels:
            self._check_weights(len(self.labels), "labels of the region")
        return self

    def _check_weights(self, count: int, what: str) -> None:
        if self.weights and len(self.weights) != count:
            raise BadKeyError("weights", f"must have one number for each of the {count:,} {what}")

    @property
    def labels(self) -> tuple[Label, ...]:
        """The labels that make up the start region, if it is given by any."""
        return (self.region.labels if isinstance(self.region, RegionFile) else self.region) or ()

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
        """The length of the rounds that batches are to share evenly; see `measures.plan.batch_of`."""
        return len(self._round) if self._round is not None and self.order != "listed" else 1

    def overstates_errors(self, particles: int, batches: int) -> bool:
        """Return whether batches may differ in their listed starts or weighted regions.

        That difference is then taken for scatter, and the errors come out too large.
        """
        points = 1 if self._round is None else len(self._round)
        if points == 1 or batches == 1:
            return False
        if self.order == "listed":
            return math.gcd(points, batches) > 1 or particles % (points * batches) > 0
        return particles < points * batches

    def order_of_points(self, seed: int) -> np.ndarray:
        """Return the array `order` for which particle p starts at listed[order[p mod len(order)]]."""
        assert self._round is not None
        return self._choices_of(seed, np.arange(len(self._round)))

    def _choices_of(self, seed: int, particles: np.ndarray) -> np.ndarray:
        """Return the number of the listed point or the weighted region that each particle takes."""
        if self._round is None:
            return np.zeros_like(particles)
        places = particles % len(self._round)
        if self.order != "listed":
            places = _shuffled(len(self._round), seed)[places]
        return np.asarray(self._round[places])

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
            copy._region = PixelRuns(_region_image(self, domain, inputs), domain.pixels)
            copy._round = _round_of(self.weights) if self.weights else None
            return copy
        if self.positions is not None:
            copy = self.model_copy(update={"order": self.order or "shuffled"})
            copy._listed = listed_points(self.positions, self.columns, domain, inputs)
            self._check_weights(count := len(copy._listed), "positions")
            copy._round = _round_of(self.weights) if self.weights else np.arange(count)
            return copy
        if self.box is not None:
            if len(self.box) != domain.ndim:
                raise BadKeyError("box", f"must have two ends for each of the {domain.ndim} axes")
            trials = self._spread_evenly(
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

    def _spread_evenly(self, domain: Domain, uniform: np.ndarray, regions: Any = 0) -> np.ndarray:
        """Map rows of uniform random numbers evenly onto the box, the regions or the domain's cover."""
        if self._region:
            return self._region.uniform_points(uniform, regions)
        if self.box is None:
            return domain.uniform_points(uniform)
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
        taken = self._choices_of(seed, first + np.arange(count))
        if self._listed is not None:
            centres = self._listed[taken]
        if centres is not None and not self.spread:
            return centres
        points, waiting = np.empty((count, domain.ndim)), np.arange(count)
        for attempt in range(_MOST_ATTEMPTS):
            uniform = np.empty((waiting.size, domain.ndim + 1))
            fill_uniform(uniform, seed, first + waiting, attempt)
            if centres is not None and self.spread:
                drawn = gaussian_about(
                    centres[waiting], self.spread, domain.unwrapped_bounds, uniform
                )
            else:
                drawn = self._spread_evenly(domain, uniform, taken[waiting])
            points[waiting] = drawn
            waiting = waiting[~domain.inside(points[waiting])]
            if not waiting.size:
                return points
        if domain.obstacles and domain.volume == 0:
            raise InputError("domain.obstacles: they leave no room for a start; make them smaller")
        key = next(iter(self.given("spread", "box", "region")), "uniform")
        raise InputError(f"start.{key}: the domain is too thin to draw points in; give a position")


@functools.lru_cache(maxsize=1)
def _shuffled(count: int, seed: int) -> np.ndarray:
    """Return a random order, made from raw bits because NumPy promises never to change those."""
    return np.random.PCG64([seed, START]).random_raw(count).argsort(kind="stable")


def _round_of(weights: tuple[float, ...]) -> np.ndarray:
    """Return the shortest list in which each number i has the share of weights[i].

    The weights 0.75 and 0.25 give [0, 0, 0, 1]. Shares that are no simple fractions are rounded.
    """
    shares, length = np.divide(weights, math.fsum(weights)), 1
    longest = max(_LONG_ROUND, 4 * len(shares))
    for share in np.unique(shares).tolist():
        length = math.lcm(length, Fraction(share).limit_denominator(longest).denominator)
        if length > longest:
            break
    ends = (shares.cumsum() * min(length, longest)).round().astype(np.int64)
    return np.repeat(np.arange(len(shares)), np.diff(ends, prepend=0))


def _region_image(start: StartTable, mask: Mask, inputs: Inputs) -> np.ndarray:
    """Return an image that is 1 in the tissue of the start region, and 0 elsewhere.

    With weights, each pixel of the region instead holds the place of its label in the list, from 1.
    """
    region = start.region
    if isinstance(region, RegionFile):
        read_file(inputs, "region.file", region.file)

    def find() -> np.ndarray:
        if not isinstance(region, RegionFile):
            return _labelled_region(start, mask, mask.pixels.labels, mask.pixels.ontology)
        if region.labels:
            second = mask.labels_in(inputs, "region.file", region.file, region.channel)
            return _labelled_region(start, mask, *second)
        how = region.channel, region.inside == "dark", region.threshold
        marked = mask.tissue_in(inputs, "region.file", region.file, *how)
        return (mask.pixels.tissue & marked).view(np.uint8)

    if not np.count_nonzero(chosen := inputs.array("start/region", find)):
        raise BadKeyError("region", "has no pixel in the tissue; choose one that has")
    return chosen


def _labelled_region(
    start: StartTable, mask: Mask, image: np.ndarray | None, ontology: Ontology
) -> np.ndarray:
    """Return the image of `_region_image` for a region that is given by labels of `image`."""
    if image is None:
        raise BadKeyError("region", 'needs a label image; or give a second mask, {file = "..."}')
    index, labels = mask.pixels.index_of(image), start.labels
    with blaming("region"):
        families = {label: ontology.family(label) for label in labels}
        checked_labels(index.present, ontology, list(labels))
    if missing := absent(families, index.present):
        raise BadKeyError("region", f"has {missing}, which no pixel has; remove or correct it")
    if not start.weights:
        numbers = is_among(index.values, set().union(*families.values())).view(np.uint8)
    elif missing := absent(families, index.present_in(mask.pixels.tissue)):
        raise BadKeyError("region", f"has {missing}, which is not tissue; remove it and its weight")
    else:
        numbers = np.zeros(len(index.values), np.min_scalar_type(len(labels)))
        for place, label in enumerate(labels, 1):
            if other := int(numbers[members := is_among(index.values, families[label])].max()):
                problem = (
                    f"has {labels[other - 1]} and {label}, which overlap; with weights none may"
                )
                raise BadKeyError("region", problem)
            numbers[members] = place
    chosen = index.mapped(numbers)
    chosen *= mask.pixels.tissue
    return chosen
