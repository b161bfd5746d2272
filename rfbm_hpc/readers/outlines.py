"""Outlines from GeoJSON, Fiji's selections or a table of x and y."""

import gzip
import io
import itertools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers import files
from rfbm_hpc.readers.files import Archive, ReadError
from rfbm_hpc.readers.points import PIXELS, Columns, Points, pixel_offset, read_points
from rfbm_hpc.readers.tables import numbers

MOST_VERTICES = 10**6
_MOST_ROI_BYTES = 16 * 10**6
_FORMATS = "give GeoJSON, a Fiji .roi or .zip, or a CSV of x and y"
_PLANE_COLUMNS = ("z", "plane", "slice", "section")
_NAME_COLUMNS = ("roi", "outline", "polygon", "contour", "shape", "region", "name", "label", "id")
_AREAS = ("POLYGON", "FREEHAND", "TRACED", "RECT", "OVAL")  # Fiji's kinds of selection
_TURN = np.linspace(0, 2 * np.pi, 256, endpoint=False)  # an oval's area is 0.01% short
_ALONG = np.linspace(0, 1, 17)[1:, np.newaxis]  # the points of a curved piece of a path


@dataclass
class Outline:
    names: tuple[str, ...]  # its own, and those of its classes
    parts: list[list[np.ndarray]]  # the rings of each; what an odd number of them holds is inside
    kind: str = ""  # such as "line", to tell the user why an outline without parts is skipped
    z: float | None = None  # its plane; None if it belongs to all
    time: int = 0


@dataclass(eq=False)
class Drawing:
    outlines: list[Outline]
    has_holes: bool = False  # the format marks holes itself, so nested outlines are not holes
    unit: str | None = None  # of length, if the file declares one; else it is in pixels
    columns: str = ""  # the names of those that were read, if it is a table
    notes: list[str] = field(default_factory=list)


class Choice(NamedTuple):
    """The deck's keys that choose among a drawing's outlines."""

    labels: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    plane: int | None = None
    piece: int | None = None


def read_drawing(content: bytes, columns: Columns | None = None) -> Drawing:
    """Read all outlines that enclose an area. `columns` are the deck's, for a table."""
    with files.failing_clearly("outlines"):
        drawing = _read(content, columns)
    if columns and not drawing.columns:
        raise ReadError("is no table; remove `columns`")
    rings = [ring for one in drawing.outlines for part in one.parts for ring in part]
    if (total := sum(map(len, rings))) > MOST_VERTICES:
        raise ReadError(f"has {total:,} vertices, and the limit is {MOST_VERTICES:,}; simplify it")
    if not all((np.abs(ring) < 1e15).all() for ring in rings):
        raise ReadError("has a coordinate that is not a number, or is beyond 10^15")
    others = ", ".join(sorted({one.kind for one in drawing.outlines if not one.parts}))[:200]
    if not rings:
        raise ReadError(f"holds no area{f', only: {others}' * bool(others)}; draw a closed outline")
    if others:
        drawing.notes.append(f"has drawings without an area, which are skipped: {others}")
    drawing.outlines = [one for one in drawing.outlines if one.parts]
    return drawing


def _read(content: bytes, columns: Columns | None) -> Drawing:
    if content.startswith(b"Iout"):
        return Drawing([_selection(content)])
    if files.is_zip(content):
        archive = Archive(content)
        if names := [name for name in archive.names if name.lower().endswith(".roi")]:
            archive.check_size(names, _MOST_ROI_BYTES)
            return Drawing([_selection(archive.read(n, _MOST_ROI_BYTES), n) for n in names])
        if len(names := [name for name in archive.names if name.lower().endswith("json")]) != 1:
            raise ReadError(
                f"holds no .roi, and {len(names)} GeoJSON files; {_FORMATS}, or give contours to "
                f'shape = "mask"'
            )
        content = archive.read(names[0], files.MOST_JSON_BYTES)
    elif content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(files.MOST_JSON_BYTES + 1)
    files.check_values(content)
    if "\0" in (text := as_text(content)):
        raise ReadError(f'holds no outline; {_FORMATS}, or give an image to shape = "mask"')
    if files.is_json(text):
        return Drawing(_features(files.parsed_json(content)), has_holes=True)
    return _from_table(read_points(content, 2, columns))


def _from_table(points: Points) -> Drawing:
    """Group rows into outlines. Those of one agree in every column that tells outlines apart."""
    if len(points.values) < 3:
        raise ReadError(f"has fewer than three vertices; {_FORMATS}")
    names = [name.lower() for name in points.heading] or [""] * len(points.rows[0].cells)
    telling = {
        at: cells
        for at, name in enumerate(names)
        if at not in points.columns and _tells_apart(cells := points.cells(at), name)
    }
    if points.further_axis not in (None, *telling):
        raise ReadError(
            f"has a column {points.heading[points.further_axis or 0]} that changes along an outline; "
            f"to project the outline on a plane, choose two axes with `columns`"
        )
    planes = [at for at in telling if at == points.further_axis or names[at] in _PLANE_COLUMNS]
    levels = numbers(points.rows, planes[:1], 1e15)[:, 0] if planes else None
    vertices, groups = points.values + pixel_offset(points), dict[tuple[str, ...], list[int]]()
    for row in range(len(vertices)):
        groups.setdefault(tuple(cells[row].lower() for cells in telling.values()), []).append(row)
    outlines = []
    for rows in groups.values():
        called = tuple(cells[rows[0]] for cells in telling.values())
        if len(rows) < 3:
            raise ReadError(
                f"has an outline of fewer than three vertices, {' '.join(called)[:60]!r} in line "
                f"{points.rows[rows[0]].line}; correct or delete it"
            )
        z = None if levels is None else float(levels[rows[0]])
        outlines.append(Outline(called, [[vertices[rows]]], z=z))
    unit = None if points.unit == PIXELS else points.unit
    return Drawing(outlines, unit=unit, columns=points.column_names)


def _tells_apart(cells: list[str], name: str) -> bool:
    """Return whether a column has one value for each outline, and not one for each vertex."""
    values = len({cell.lower() for cell in cells})
    if name in _NAME_COLUMNS + _PLANE_COLUMNS:
        return 2 * values <= len(cells)
    return 3 * values <= len(cells) and values == sum(1 for _ in itertools.groupby(cells))


def _features(top: Any) -> list[Outline]:
    """Return the outlines in GeoJSON: a collection, a list of features, a feature or a geometry."""
    waiting: list[tuple[Any, tuple[str, ...], Any]] = [(top, (), None)]
    found: list[Outline] = []
    while waiting:
        item, names, plane = waiting.pop()
        if isinstance(item, list):
            waiting += [(inner, names, plane) for inner in reversed(item)]
            continue
        if not isinstance(item, dict) or not isinstance(kind := item.get("type"), str):
            raise ReadError(f"is JSON, and not GeoJSON; {_FORMATS}")
        own = {**item, **item["properties"]} if isinstance(item.get("properties"), dict) else item
        names, plane = names + _names(own), own.get("plane", plane)
        if kind in ("FeatureCollection", "GeometryCollection"):
            waiting.append((item.get("features", item.get("geometries")), names, plane))
        elif kind == "Feature":
            waiting += [(item["geometry"], names, plane)] if item.get("geometry") else []
        elif kind in ("Polygon", "MultiPolygon"):
            parts = [item.get("coordinates")] if kind == "Polygon" else item.get("coordinates")
            found.append(_polygon(names, parts, plane, len(found) + 1))
        elif kind.removeprefix("Multi") in ("Point", "LineString"):
            found.append(Outline(names, [], kind))
        else:
            raise ReadError(f"has the type {kind[:30]!r}, which is not GeoJSON's; {_FORMATS}")
    return found


def _names(properties: dict[str, Any]) -> tuple[str, ...]:
    """Return a feature's name and classes. QuPath stores the class "Left: PAG" as its two parts."""
    kind = properties.get("classification")
    classes = [kind]
    if isinstance(kind, dict):
        parts = [str(part) for part in kind.get("names") or ()]
        classes = [kind.get("name"), *parts, ": ".join(parts) or None]
    return tuple(str(name) for name in (properties.get("name"), *classes) if name is not None)


def _polygon(names: tuple[str, ...], parts: Any, plane: Any, place: int) -> Outline:
    """Return a GeoJSON polygon. Its z is its third coordinate, or that of QuPath's `plane`, or 0."""
    try:
        rings = [[np.array(ring, float) for ring in part] for part in parts if part]
        levels = {z for part in rings for ring in part for z in ring[:, 2:3].ravel().tolist()}
        flat = [[ring[:, [0, 1]] for ring in part] for part in rings]
        z, time = (int((plane or {}).get(key, 0)) for key in "zt")
    except (TypeError, ValueError, IndexError, OverflowError, AttributeError):
        raise ReadError(f"has no rings of [x, y] in geometry {place}; export it again") from None
    if len(levels) > 1:
        raise ReadError(f"has a z that changes along geometry {place}; export it in one plane")
    return Outline(names, flat, "an empty polygon", levels.pop() if levels else z, time)


def _selection(content: bytes, member: str = "") -> Outline:
    """Read one of Fiji's selections, which is in pixels from the corner of its image."""
    import roifile

    files.check_length(content, _MOST_ROI_BYTES)
    roi: Any = roifile.ImagejRoi.frombytes(content)
    kind = roi.subtype.name if roi.subtype.name in ("TEXT", "IMAGE", "ARROW") else roi.roitype.name
    names = tuple(filter(None, (roi.name, member.rpartition("/")[2][:-4])))
    if kind not in _AREAS:
        return Outline(names, [], kind.lower())
    if roi.multi_coordinates is not None:
        rings = _path(roi.multi_coordinates.tolist())
    elif kind in ("RECT", "OVAL"):
        rings = [_box(roi, kind == "OVAL")]
    else:
        ring = np.asarray(roi.coordinates(), float)
        rings = [_spline(ring) if roi.options & roifile.ROI_OPTIONS.SPLINE_FIT else ring]
    z = roi.z_position or roi.position  # from 1, and 0 for a selection that is on every slice
    time = max(roi.t_position - 1, 0)
    return Outline(names, [rings], kind.lower(), z - 1 if z > 0 else None, time)


def _box(roi: Any, oval: bool) -> np.ndarray:
    """Return the ring of a rectangle, whose corners may be rounded as far as an oval."""
    low, high = np.array([[roi.left, roi.top], [roi.right, roi.bottom]], float)
    sides = high - low
    if roi.subpixelrect:
        low, sides = np.array([[roi.xd, roi.yd], [roi.widthd, roi.heightd]])
    radii = sides / 2 if oval else np.minimum(max(roi.rounded_rect_arc_size, 0), sides) / 2
    arcs = []
    for corner, quarter in zip(
        [(1, 1), (-1, 1), (-1, -1), (1, -1)], np.split(_TURN, 4), strict=True
    ):
        angles = np.append(quarter, quarter[0] + np.pi / 2)
        arc = radii * np.column_stack([np.cos(angles), np.sin(angles)])
        arcs.append(np.multiply(corner, sides / 2 - radii) + arc)
    return (low + sides / 2 + np.vstack(arcs)).round(9)


def _path(numbers: list[float]) -> list[np.ndarray]:
    """Return the rings of a composite selection, whose curves roifile does not read.

    It is a list of Java's segments: 0 moves, 1 is a line, 2 and 3 are Bézier curves, and 4 closes.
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
    """Return the closed curve through these knots, which ImageJ spaces by the root of their distances."""
    from scipy.interpolate import CubicSpline

    knots = knots[(knots != np.roll(knots, 1, axis=0)).any(axis=1)]
    closed = np.vstack([knots, knots[:1]])
    along = np.append(0, np.sqrt(np.hypot(*np.diff(closed, axis=0).T)).cumsum())
    finer = np.interp(np.arange(8 * len(knots)) / 8, np.arange(len(along)), along)
    return np.asarray(CubicSpline(along, closed, bc_type="periodic")(finer))
