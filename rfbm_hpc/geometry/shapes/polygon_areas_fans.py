"""The area of a polygon between two radii and two angles around a point.

It is the sum, with signs, over the triangles that the edges make with that point.
"""

import functools
import math

import numpy as np

from rfbm_hpc.geometry.ray_volumes import Bundles
from rfbm_hpc.geometry.shapes.polygon_areas_cells import pieces


def fan_areas(a: np.ndarray, b: np.ndarray, bundles: Bundles) -> np.ndarray:
    """The edges run from a to b, with the domain on their left."""
    a, b = ((ends - bundles.origin) @ bundles.frame.T for ends in (a, b))
    if np.linalg.det(bundles.frame) < 0:
        a, b = b, a
    if math.isfinite(width := bundles.half_width):  # what is beside the strip is laid on its sides
        cut = pieces(a, b, np.array([-np.inf, -width, width, np.inf]), 1)
        a, b = (ends.clip([-np.inf, -width], [np.inf, width]) for ends in cut[:2])
    edges = a[:, 0] + 1j * a[:, 1], b[:, 0] + 1j * b[:, 1]

    @functools.lru_cache(1)
    def fan(low: float, high: float) -> _Triangles:
        halves = (low, (low + high) / 2), ((low + high) / 2, high)  # each is convex
        parts = (_left_of(*_left_of(*edges, start), stop + math.pi) for start, stop in halves)
        return _Triangles(*map(np.concatenate, zip(*parts, strict=True)))

    areas = np.zeros(len(bundles.near))
    for i in np.flatnonzero(bundles.far > bundles.near):
        low, high, far = bundles.low[i, 0], bundles.high[i, 0], bundles.far[i]
        area = fan(low, high).within(far) - fan(low, high).within(bundles.near[i])
        rounding = 1e-13 * far * (far + math.hypot(*bundles.origin))
        areas[i] = area if area > rounding else 0
    return areas


def _left_of(a: np.ndarray, b: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the edges to the left of the line through the origin at this angle."""
    first, second = ((ends * np.exp(-1j * angle)).imag for ends in (a, b))
    kept = (first > 0) | (second > 0)
    a, b, first, second = a[kept], b[kept], first[kept], second[kept]
    met = a + (b - a) * (first / np.where(first == second, 1, first - second))
    return np.where(first > 0, a, met), np.where(second > 0, b, met)


class _Triangles:
    """Each is given by the height of its edge's line, and the edge's ends along that line."""

    def __init__(self, a: np.ndarray, b: np.ndarray) -> None:
        back = (b - a).conj() / np.maximum(np.abs(b - a), 1e-300)
        self._height, self._ends = -(a * back).imag, np.array([(a * back).real, (b * back).real])
        self._angle = self._subtended(self._ends)

    def _subtended(self, ends: np.ndarray) -> np.ndarray:
        return np.arctan2(self._height * (ends[1] - ends[0]), self._height**2 + ends[0] * ends[1])

    def within(self, radius: float) -> float:
        reach = np.sqrt(np.maximum(radius * radius - self._height**2, 0))
        inner = self._ends.clip(-reach, reach)
        beyond = self._angle - self._subtended(inner)
        return float((self._height * (inner[1] - inner[0]) + radius * radius * beyond).sum() / 2)
