"""Starts at listed points, which a file may give in other coordinates, and the Gaussian about a point."""

import math
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Columns, blaming
from rfbm_hpc.geometry.shapes.polygon import Polygon
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.files import ReadError, check_length
from rfbm_hpc.readers.frames import OPPOSITE, Placement
from rfbm_hpc.readers.points import MOST_POINTS, PIXELS, Points, pixel_offset, read_points
from rfbm_hpc.readers.units import converted
from rfbm_hpc.schema import list_of, number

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
    """Return the deck's `positions` by point and axis, and refuse any outside the domain."""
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
