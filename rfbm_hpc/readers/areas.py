"""Joins a drawing's outlines into the one polygon, with holes, that is its tissue."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.outlines import Choice, Drawing, Outline

MOST_CROSSINGS = 20_000  # resolving each one takes time and memory
MOST_OUTLINES = 2000
_NEARLY_ALL = 0.95  # of the area; a piece with this share is taken without being chosen


class Tissue(NamedTuple):
    rings: list[np.ndarray]  # each vertices × 2: the outer ring, and then those of the holes
    pieces: int  # in the drawing, of which this is one
    notes: list[str]  # on each choice that was made for the user


def tissue_of(drawing: Drawing, choice: Choice, crack: float) -> Tissue:
    """Join the chosen outlines. Gaps narrower than `crack`, in the drawing's unit, are closed."""
    notes, (kept, removed) = list(drawing.notes), _chosen(drawing.outlines, choice)
    _check_tangle([ring for one in (*kept, *removed) for part in one.parts for ring in part])
    areas = np.array([_area(one, notes) for one in kept], object)
    whole = _joined(areas, not (drawing.has_holes or choice.labels or choice.excluded), notes)
    whole = whole.difference(shapely.union_all([_area(one, notes) for one in removed]))
    pieces = _polygons(_without_cracks(whole, crack, notes))
    polygon = _one_piece(pieces, choice.piece, notes).simplify(0)
    if not polygon.boundary.is_simple:
        # Outlines that follow pixels often meet at a corner, where no fibre could pass.
        parted = polygon.buffer(-1e-7 * polygon.area**0.5, join_style="mitre")
        polygon = max(shapely.get_parts(parted), key=shapely.area)
        notes.append("has walls that touch at a point; they are joined there")
    rings = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(polygon.normalize())]
    return Tissue(rings, len(pieces), list(dict.fromkeys(notes)))


def _chosen(outlines: list[Outline], choice: Choice) -> tuple[list[Outline], list[Outline]]:
    """Return the outlines to join, and those to cut out, all in one plane."""
    known = dict.fromkeys(name for one in outlines for name in one.names)
    if lacking := [name for name in (*choice.labels, *choice.excluded) if name not in known]:
        names = ", ".join(map(repr, known))[:300] or "none"
        raise ReadError(f"has no outline called {lacking[0]!r}; its names are {names}")
    removed = [one for one in outlines if set(one.names) & set(choice.excluded)]
    kept = [one for one in outlines if not choice.labels or set(one.names) & set(choice.labels)]
    kept = [one for one in kept if not set(one.names) & set(choice.excluded)]
    # A plane's number is its z, or its place in order if some z is not a number from 0 up.
    levels = sorted({one.z for one in outlines if one.z is not None})
    counted = all(z >= 0 and z % 1 == 0 for z in levels)
    planes = {int(z) if counted else place: z for place, z in enumerate(levels)}
    used = {one.z for one in kept} - {None}
    planes = {n: z for n, z in planes.items() if z in used} or {0: next(iter(levels), 0.0)}
    if choice.plane not in planes and (choice.plane is not None or len(planes) > 1):
        listing = ", ".join(f"{n}" if counted else f"{n} (z = {z:g})" for n, z in planes.items())
        raise ReadError(
            f"has outlines on the plane{'s' * (len(planes) > 1)} {listing[:300]}; choose one with `plane`"
        )
    level = planes[min(planes) if choice.plane is None else choice.plane]
    kept, removed = ([one for one in some if one.z in (None, level)] for some in (kept, removed))
    if len({one.time for one in (*kept, *removed)}) > 1:
        raise ReadError("has outlines at several times; export those of one time")
    return kept, removed


def _without_cracks(whole: Any, width: float, notes: list[str]) -> Any:
    """Close the cracks that rounding leaves between adjoining outlines, which would be walls.

    Growing and shrinking the area moves every vertex by a rounding error. So the result is taken
    only if walls have gone.
    """
    width = min(width, 1e-3 * whole.area**0.5)
    sharp: dict[str, Any] = {"join_style": "mitre", "mitre_limit": 100}
    closed = whole.buffer(width / 2, **sharp).buffer(-width / 2, **sharp)
    if not whole.length - closed.length > 10 * width or not closed.is_valid or closed.is_empty:
        return whole
    notes.append(f"has cracks narrower than {width:.2g}, in its own coordinates; they are closed")
    return closed.simplify(1e-6 * width)


def _check_tangle(rings: list[np.ndarray]) -> None:
    """Refuse lines that cross very often. The crossings are counted for a sample of the edges."""
    ends = [np.stack([ring, np.roll(ring, 1, axis=0)], axis=1) for ring in rings if len(ring)]
    if not ends:
        return
    edges = np.concatenate(ends)
    edges = shapely.linestrings(edges[(edges[:, 0] != edges[:, 1]).any(axis=1)])
    every = max(len(edges) // 50, 1)
    tree = shapely.STRtree(edges)
    crossings = every * sum(len(tree.query(edge, "crosses")) for edge in edges[::every]) / 2
    if crossings > MOST_CROSSINGS:
        raise ReadError(
            f"has lines that cross over {MOST_CROSSINGS:,} times; list the vertices in their order "
            f"along the outline"
        )


def _area(outline: Outline, notes: list[str]) -> Any:
    """Return what an outline encloses an odd number of times."""
    parts = []
    for rings in outline.parts:
        rings = [ring for ring in rings if len(ring) > 1000 or len(np.unique(ring, axis=0)) > 2]
        if not rings:
            continue
        if (simple := shapely.Polygon(rings[0], rings[1:])).is_valid:
            parts.append(simple)
            continue
        insides = [shapely.Polygon(ring) for ring in rings]
        if crossing := [inside for inside in insides if not inside.is_valid]:
            where = shapely.is_valid_reason(crossing[0]).partition("[")[2].rstrip("]")
            notes.append(
                f"has an outline that meets itself at ({where.replace(' ', ', ')}); what it "
                f"encloses an odd number of times is inside"
            )
        insides = [shapely.union_all(_polygons(shapely.make_valid(one))) for one in insides]
        parts.append(_covered_oddly(insides))
    return shapely.union_all(parts)


def _covered_oddly(areas: Sequence[Any]) -> Any:
    """Return the region that lies in an odd number of the areas, so that nested ones make holes.

    The list is halved, because joining the areas one by one would take quadratic time.
    """
    if not (half := len(areas) // 2):
        return areas[0]
    return _covered_oddly(areas[:half]).symmetric_difference(_covered_oddly(areas[half:]))


def _polygons(geometry: Any) -> list[Any]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if part.geom_type == "Polygon" and part.area > 0]


def _joined(areas: np.ndarray, nested_are_holes: bool, notes: list[str]) -> Any:
    """Return the union of the areas. If `nested_are_holes`, one within another is cut out instead."""
    areas = np.array(list({area.normalize().wkb: area for area in areas}.values()), object)
    if len(areas) < 2:
        return shapely.union_all(areas)
    if len(areas) > MOST_OUTLINES:
        raise ReadError(
            f"has {len(areas):,} outlines; choose up to {MOST_OUTLINES:,} with `labels`"
        )
    outer, inner = shapely.STRtree(areas).query(areas, "covers")
    depths = np.bincount(inner[outer != inner], minlength=len(areas))
    if not depths.any():
        return shapely.union_all(areas)
    count = f"{np.count_nonzero(depths)} of its {len(areas)} outlines within another"
    if not nested_are_holes:
        notes.append(f"has {count}; they are no holes unless `exclude_labels` names them")
        return shapely.union_all(areas)
    notes.append(f"has {count}, taken for holes; if they are none, name the tissue in `labels`")
    levels = [shapely.union_all(areas[depths == depth]) for depth in np.unique(depths)]
    return functools.reduce(lambda inside, level: level.difference(inside), reversed(levels))


def _one_piece(pieces: list[Any], piece: int | None, notes: list[str]) -> Any:
    pieces = sorted(pieces, key=lambda one: (-one.area, one.bounds))
    if not pieces:
        raise ReadError("encloses no area; check the outline, labels and exclude_labels")
    share = pieces[0].area / sum(one.area for one in pieces)
    if (piece or 0) >= len(pieces) or (piece is None and share < _NEARLY_ALL):
        areas = ", ".join(f"{one.area:.6g}" for one in pieces[:5]) + ", ..." * (len(pieces) > 5)
        raise ReadError(
            f"has {len(pieces):,} separate piece{'s' * (len(pieces) > 1)}, of area {areas}, and a "
            f"polygon is one; choose it with `piece`, from 0 for the largest, or with `labels`"
        )
    if piece is None and len(pieces) > 1:
        notes.append(
            f"has {len(pieces):,} separate pieces; the largest is taken, with {share:.1%} of the "
            f"area. `piece` chooses another"
        )
    return pieces[piece or 0]
