"""From a drawing's outlines to the one polygon, with holes, that is its tissue."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from rfbm_hpc.readers.drawings.outlines import Drawing, Outline
from rfbm_hpc.readers.image import MaskError

MOST_CROSSINGS = 20_000  # mending takes time and memory for each
MOST_OUTLINES = 2000
_NEARLY_ALL = 0.95


def tissue_of(
    drawing: Drawing, labels: Sequence[str], excluded: Sequence[str], piece: int | None
) -> tuple[list[np.ndarray], list[str]]:
    """The outer ring and then the holes', and notes on each choice that was made for the user."""
    import shapely

    notes, outlines = list(drawing.notes), drawing.outlines
    known = dict.fromkeys(name for one in outlines for name in one.names)
    if lacking := [name for name in (*labels, *excluded) if name not in known]:
        names = ", ".join(map(repr, known))[:300] or "none"
        raise MaskError(f"has no outline called {lacking[0]!r}; its names are {names}")
    removed = [one for one in outlines if set(one.names) & set(excluded)]
    kept = [one for one in outlines if not labels or set(one.names) & set(labels)]
    kept = [one for one in kept if not set(one.names) & set(excluded)]
    _check_tangle([ring for one in (*kept, *removed) for part in one.parts for ring in part])
    areas = np.array([_area(one, notes) for one in kept], object)
    whole = _joined(areas, not (drawing.has_holes or labels or excluded), notes)
    whole = whole.difference(shapely.union_all([_area(one, notes) for one in removed]))
    polygon = _one_piece(whole, piece, notes).simplify(0)
    if not polygon.boundary.is_simple:
        # Outlines that follow pixels often meet at a corner, where no fibre could pass.
        parted = polygon.buffer(-1e-7 * polygon.area**0.5, join_style="mitre")
        polygon = max(shapely.get_parts(parted), key=shapely.area)
        notes.append("has walls that touch at a point; they are joined there")
    rings = shapely.get_rings(polygon.normalize())
    return [shapely.get_coordinates(ring)[:-1] for ring in rings], list(dict.fromkeys(notes))


def _check_tangle(rings: list[np.ndarray]) -> None:
    """Counts, for a sample of the edges, those that they cross."""
    import shapely

    ends = [np.stack([ring, np.roll(ring, 1, axis=0)], axis=1) for ring in rings if len(ring)]
    if not ends:
        return
    edges = np.concatenate(ends)
    edges = shapely.linestrings(edges[(edges[:, 0] != edges[:, 1]).any(axis=1)])
    every = max(len(edges) // 50, 1)
    tree = shapely.STRtree(edges)
    if (
        every * sum(len(tree.query(edge, "crosses")) for edge in edges[::every])
        > 2 * MOST_CROSSINGS
    ):
        raise MaskError(
            f"has lines that cross over {MOST_CROSSINGS:,} times; list the vertices in their order "
            f"along the outline"
        )


def _area(outline: Outline, notes: list[str]) -> Any:
    import shapely

    parts = []
    for rings in outline.parts:
        rings = [
            ring for ring in rings if len(np.unique(ring[:1000], axis=0)) > 2 or ring[1000:].size
        ]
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
        parts.append(_odd(insides))
    return shapely.union_all(parts)


def _odd(areas: Sequence[Any]) -> Any:
    """What an odd number of them covers. By halves, or many holes would cost their square."""
    half = len(areas) // 2
    return _odd(areas[:half]).symmetric_difference(_odd(areas[half:])) if half else areas[0]


def _polygons(geometry: Any) -> list[Any]:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if part.geom_type == "Polygon" and part.area > 0]


def _joined(areas: np.ndarray, nested_are_holes: bool, notes: list[str]) -> Any:
    import shapely

    areas = np.array(list({area.normalize().wkb: area for area in areas}.values()), object)
    if len(areas) < 2:
        return shapely.union_all(areas)
    if len(areas) > MOST_OUTLINES:
        raise MaskError(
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


def _one_piece(whole: Any, piece: int | None, notes: list[str]) -> Any:
    pieces = sorted(_polygons(whole), key=lambda one: (-one.area, one.bounds))
    if not pieces:
        raise MaskError("encloses no area; check the outline, labels and exclude_labels")
    share = pieces[0].area / sum(one.area for one in pieces)
    if (piece or 0) >= len(pieces) or (piece is None and share < _NEARLY_ALL):
        areas = ", ".join(f"{one.area:.6g}" for one in pieces[:5]) + ", ..." * (len(pieces) > 5)
        raise MaskError(
            f"has {len(pieces):,} separate piece{'s' * (len(pieces) > 1)}, of area {areas}, and a "
            f"polygon is one; choose it with `piece`, from 0 for the largest, or with `labels`"
        )
    if piece is None and len(pieces) > 1:
        notes.append(
            f"has {len(pieces):,} separate pieces; the largest is taken, with {share:.1%} of the "
            f"area. `piece` chooses another"
        )
    return pieces[piece or 0]
