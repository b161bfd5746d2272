"""One of Fiji's selections, in pixels from the corner of its image."""

import itertools
from typing import Any

import numpy as np

from rfbm_hpc.readers.image import MaskError

MOST_BYTES = 16 * 10**6
_AREAS = ("POLYGON", "FREEHAND", "TRACED", "RECT", "OVAL")
_TURN = np.linspace(0, 2 * np.pi, 256, endpoint=False)  # an oval's area is 0.01% short
_ALONG = np.linspace(0, 1, 17)[1:, np.newaxis]  # a curved piece of a path


def selection(content: bytes) -> tuple[tuple[str, ...], list[list[np.ndarray]], str]:
    """Its names, its rings if it is an area, and its kind."""
    import roifile

    if len(content) > MOST_BYTES:
        raise MaskError(f"has a selection of over {MOST_BYTES // 10**6} MB; simplify it")
    roi: Any = roifile.ImagejRoi.frombytes(content)
    kind = roi.subtype.name if roi.subtype.name in ("TEXT", "IMAGE", "ARROW") else roi.roitype.name
    names = (roi.name,) if roi.name else ()
    if kind not in _AREAS:
        return names, [], kind.lower()
    if roi.multi_coordinates is not None:
        return names, [_path(roi.multi_coordinates.tolist())], "composite"
    if kind in ("RECT", "OVAL"):
        return names, [[_box(roi, kind == "OVAL")]], kind.lower()
    ring = np.asarray(roi.coordinates(), float)
    smooth = roi.options & roifile.ROI_OPTIONS.SPLINE_FIT
    return names, [[_spline(ring) if smooth else ring]], kind.lower()


def _box(roi: Any, oval: bool) -> np.ndarray:
    """A rectangle, whose corners may be rounded as far as an oval."""
    low, sides = np.array(
        [[roi.left, roi.top], [roi.right - roi.left, roi.bottom - roi.top]], float
    )
    if roi.subpixelrect:
        low, sides = np.array([[roi.xd, roi.yd], [roi.widthd, roi.heightd]])
    radii = sides / 2 if oval else np.minimum(max(roi.rounded_rect_arc_size, 0), sides) / 2
    quarters = np.split(_TURN, 4)
    corners = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    arcs = [
        np.multiply(corner, sides / 2 - radii) + radii * np.column_stack([np.cos(t), np.sin(t)])
        for corner, quarter in zip(corners, quarters, strict=True)
        for t in [np.append(quarter, quarter[0] + np.pi / 2)]
    ]
    return (low + sides / 2 + np.vstack(arcs)).round(9)


def _path(numbers: list[float]) -> list[np.ndarray]:
    """Java's segments: 0 moves, 1 is a line, 2 and 3 are Bézier curves, 4 closes. roifile lacks the
    curves, which any composite of an oval has.
    """
    rings: list[list[np.ndarray]] = []
    at = 0
    while at < len(numbers):
        kind = int(numbers[at])
        count = {0: 1, 1: 1, 2: 2, 3: 3, 4: 0}[kind]
        points = np.reshape(numbers[at + 1 : at + 1 + 2 * count], (count, 2))
        at += 1 + 2 * count
        if kind == 0:
            rings.append([points])
        elif kind == 1:
            rings[-1].append(points)
        elif kind < 4:
            controls = [rings[-1][-1][-1], *points]
            while len(controls) > 1:
                controls = [a + _ALONG * (b - a) for a, b in itertools.pairwise(controls)]
            rings[-1].append(controls[0])
    return [np.vstack(ring) for ring in rings]


def _spline(knots: np.ndarray) -> np.ndarray:
    """Only the knots are stored. ImageJ spaces them by the square root of their distances."""
    from scipy.interpolate import CubicSpline

    knots = knots[(knots != np.roll(knots, 1, axis=0)).any(axis=1)]
    closed = np.vstack([knots, knots[:1]])
    along = np.append(0, np.sqrt(np.hypot(*np.diff(closed, axis=0).T)).cumsum())
    finer = np.interp(np.arange(8 * len(knots)) / 8, np.arange(len(along)), along)
    return np.asarray(CubicSpline(along, closed, bc_type="periodic")(finer))
