"""Finds where an atlas cuts off the brain, so that the user can be told to let fibres pass there."""

import numpy as np

from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.readers.labels import is_among

_MEDULLA = ("medulla", "medulla oblongata")


def cut_through_medulla(pixels: Pixels) -> list[list[float]] | None:
    """Return a box, as [low, high] for each axis, around the flat face in which the medulla ends.

    The result is None unless the ontology names a medulla, and a volume's first or last plane of
    tissue holds a cross-section of it.
    """
    ids = [number for name in _MEDULLA for number in pixels.ontology.ids_named(name)]
    if not ids or pixels.labels is None or pixels.tissue.ndim != 3:
        return None
    medulla, faces = pixels.ontology.family(ids[0]), []
    for axis, (first, stop) in enumerate(pixels.extent):
        for plane, surface in (first, first), (stop - 1, stop):
            labels, tissue = (
                np.moveaxis(a, axis, 0)[plane] for a in (pixels.labels, pixels.tissue)
            )
            faces.append((np.argwhere(tissue & is_among(labels, medulla)), axis, surface))
    cells, axis, surface = max(faces, key=lambda face: len(face[0]))
    # Where a rounded surface touches such a plane, it does so in far fewer voxels.
    if len(cells) <= 0.3 * np.count_nonzero(pixels.index.among(medulla)) ** (2 / 3):
        return None
    ends = np.array([cells.min(axis=0), cells.max(axis=0) + 1], float)
    ends = np.insert(ends, axis, [surface - 0.5, surface + 0.5], axis=1)
    return [[float(f"{x:.10g}") for x in along] for along in (ends * pixels.pixel + pixels.low).T]
