"""Starts at listed points, and the Gaussian about a point."""

import math
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs, as_text
from rfbm_hpc.readers import text
from rfbm_hpc.readers.image import MaskError
from rfbm_hpc.readers.points import MOST_POINTS, read_points
from rfbm_hpc.schema import AXIS_NAMES, LARGEST, list_of, number

Listed = str | tuple[tuple[float, ...], ...]  # a file's name, or the points
_MOST_BYTES = 200 * 10**6
_CHECKED_IN_PYTHON = 1000  # points; for more it is quicker to compile the shape


def parse_listed(value: Any) -> Listed:
    if isinstance(value, str) and value.strip() and "\0" not in value:
        return value
    if not isinstance(value, list | tuple) or not 0 < len(value) <= MOST_POINTS:
        raise ValueError(
            f"must be a CSV file's name, or 1 to {MOST_POINTS:,} points, as in [[0, 1], [2, 3]]"
        )
    return tuple(list_of(number, point) for point in value)


def listed_points(listed: Listed, domain: Domain, inputs: Inputs) -> np.ndarray:
    """Points × axes, all inside the domain."""
    if isinstance(listed, str):
        points = _read(inputs.read("positions", listed), domain.ndim)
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


def _read(content: bytes, dimensions: int) -> np.ndarray:
    try:
        text.check_length(content, _MOST_BYTES)
        words = as_text(content)
        points = read_points("" if "\0" in words else words, AXIS_NAMES[:dimensions], "point")
    except MaskError as error:
        raise BadKeyError("positions", str(error)) from None
    if not 0 < len(points) <= MOST_POINTS:
        raise BadKeyError(
            "positions",
            f"has {len(points):,} points; give a CSV file with one in a row, up to {MOST_POINTS:,}",
        )
    if np.abs(points).max() > LARGEST:
        raise BadKeyError("positions", f"must hold numbers of at most {LARGEST:g} in size")
    return points


def gaussian_about(
    centres: np.ndarray, width: float, bounds: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """It is cut off at the bounds, so that few are drawn again however wide it is."""
    from scipy.special import erf, erfinv

    scale, most = width * math.sqrt(2), 1 - 2.0**-53
    low, high = (erf((ends - centres) / scale).clip(-most, most) for ends in bounds.T)
    return np.asarray(centres + scale * erfinv(low + uniform[:, : len(bounds)] * (high - low)))
