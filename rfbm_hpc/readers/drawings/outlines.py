"""Outlines from QuPath's GeoJSON, Fiji's selections or a table of x and y, as shapely's areas."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers import text
from rfbm_hpc.readers.drawings.fiji import MOST_BYTES, selection
from rfbm_hpc.readers.image import MaskError
from rfbm_hpc.readers.points import read_points
from rfbm_hpc.readers.read import failing_clearly
from rfbm_hpc.readers.sets.archive import Archive, is_zip

MOST_VERTICES = 10**6
_FORMATS = "give GeoJSON, a Fiji .roi or .zip, or a CSV of x and y"


@dataclass
class Outline:
    names: tuple[str, ...]  # its own, and its classes
    parts: list[list[np.ndarray]]  # the rings of each; what an odd number of them holds is inside
    kind: str = ""  # what it is instead, if it has no parts


@dataclass
class Drawing:
    outlines: list[Outline]
    has_holes: bool = False  # the format draws holes itself, so one outline within another is none
    notes: list[str] = field(default_factory=list)


def read_drawing(content: bytes) -> Drawing:
    with failing_clearly("outlines"):
        drawing = _read(content)
    rings = [ring for one in drawing.outlines for part in one.parts for ring in part]
    if (total := sum(map(len, rings))) > MOST_VERTICES:
        raise MaskError(f"has {total:,} vertices, and the limit is {MOST_VERTICES:,}; simplify it")
    if not all((np.abs(ring) < 1e15).all() for ring in rings):
        raise MaskError("has a coordinate that is not a number, or is beyond 10^15")
    others = ", ".join(sorted({one.kind for one in drawing.outlines if not one.parts}))[:200]
    if not rings:
        raise MaskError(f"holds no area{f', only: {others}' * bool(others)}; draw a closed outline")
    if others:
        drawing.notes.append(f"has drawings without an area, which are skipped: {others}")
    drawing.outlines = [one for one in drawing.outlines if one.parts]
    return drawing


def _read(content: bytes) -> Drawing:
    if content.startswith(b"Iout"):
        return Drawing([Outline(*selection(content))])
    if is_zip(content):
        archive = Archive(content)
        if not (names := [name for name in archive.names if name.lower().endswith(".roi")]):
            raise MaskError(f'holds no .roi; {_FORMATS}, or give contours to shape = "mask"')
        archive.check_size(names, MOST_BYTES)
        outlines = [Outline(*selection(archive.read(name, MOST_BYTES))) for name in names]
        for name, outline in zip(names, outlines, strict=True):
            outline.names += (name.rpartition("/")[2][:-4],)
        return Drawing(outlines)
    text.check_values(content)
    if "\0" in (words := as_text(content)):
        raise MaskError(f'holds no outline; {_FORMATS}, or give an image to shape = "mask"')
    if text.is_json(words):
        return Drawing(_features(text.parsed_json(content)), has_holes=True)
    if len(ring := read_points(words, ("x", "y"), "vertex")) < 3:
        raise MaskError(f"has fewer than three vertices; {_FORMATS}")
    return Drawing([Outline((), [[ring]])])


def _features(top: Any) -> list[Outline]:
    """QuPath writes a collection, a list of features, one feature or a bare geometry."""
    waiting: list[tuple[Any, tuple[str, ...]]] = [(top, ())]
    found: list[Outline] = []
    while waiting:
        item, names = waiting.pop()
        kind = item.get("type") if isinstance(item, dict) else None
        if isinstance(item, list):
            waiting += [(inner, names) for inner in reversed(item)]
        elif kind in ("FeatureCollection", "GeometryCollection"):
            waiting.append((item.get("features", item.get("geometries")), names))
        elif kind == "Feature":
            waiting += [(item["geometry"], _names(item))] if item.get("geometry") else []
        elif kind in ("Polygon", "MultiPolygon"):
            parts = [item.get("coordinates")] if kind == "Polygon" else item.get("coordinates")
            found.append(Outline(names, _rings(parts, len(found) + 1), "an empty polygon"))
        elif isinstance(kind, str) and "coordinates" in item:
            found.append(Outline(names, [], kind[:30]))
        else:
            raise MaskError(f"is JSON, and not GeoJSON; {_FORMATS}")
    return found


def _names(feature: dict[str, Any]) -> tuple[str, ...]:
    own = feature.get("properties") or {}
    kind = own.get("classification")
    classes = [kind.get("name"), *kind.get("names", ())] if isinstance(kind, dict) else [kind]
    return tuple(str(name) for name in (own.get("name"), *classes) if name is not None)


def _rings(parts: Any, place: int) -> list[list[np.ndarray]]:
    try:
        return [[np.array(ring, float)[:, [0, 1]] for ring in part] for part in parts if part]
    except (TypeError, ValueError, IndexError, OverflowError):
        raise MaskError(f"has no rings of [x, y] in geometry {place}; export it again") from None
