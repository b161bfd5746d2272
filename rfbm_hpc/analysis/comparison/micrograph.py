"""Reads a micrograph that is registered to a mask, and averages it over the cells of a grid."""

from pathlib import Path

import numpy as np

from rfbm_hpc.analysis.images import ImageGrid
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.volumes import rebinned
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.images import Image, Reading, size_text
from rfbm_hpc.readers.registration import in_order_of

# A scanner's slide is read at the finest level with at most this many pixels for each of the mask's.
# Levels differ by a factor of up to 16, so at least 4 are left.
_SLIDE_PIXELS_PER_PIXEL = 64
_SLIDE_PIXELS = 2**24, 2**28  # the bounds on that limit, for the whole picture

Edges = dict[int, np.ndarray]  # the edges of the cells, by the number of each axis


def micrograph_on(
    grid: ImageGrid, edges: Edges, path: Path, content: bytes, channel: int | None, notes: list[str]
) -> np.ndarray:
    """Return a micrograph's mean brightness in each cell, with NaN where it has no opaque pixel.

    `edges` are those of the grid, or of a section of it. What the user should know about the file is
    appended to `notes`.
    """
    cells = (
        grid.mask.pixels.tissue.shape if grid.mask else dict(zip(edges, _shape(edges), strict=True))
    )
    count = np.prod([cells[axis] for axis in edges])
    pixels = int(np.clip(_SLIDE_PIXELS_PER_PIXEL * count, *_SLIDE_PIXELS))
    try:
        image = read_image(content, Reading(channel, fit_pixels=pixels))
        notes += [f"{path} {note}" for note in image.notes if "whole numbers" not in note]
        if image.values.ndim < len(edges):
            raise ReadError(
                "is flat, and the grid is a volume; say where it was cut, as in --slice y=4200"
            )
        return _averaged(grid, edges, _in_mask_order(grid, edges, image), f"{path}", notes)
    except ReadError as error:
        raise InputError(f"{path}: {str(error).replace('`channel`', '--channel')}") from None


def _shape(edges: Edges) -> tuple[int, ...]:
    return tuple(len(along) - 1 for along in edges.values())


def _in_mask_order(grid: ImageGrid, edges: Edges, image: Image) -> np.ndarray:
    """Return an image's values with its axes arranged as the mask's, and NaN where it is transparent."""
    values = image.values
    if image.opacity is not None:
        values = np.where(image.opacity > image.opacity.max() / 2, values, np.float32("nan"))
    if (mask := grid.mask) is None:
        return values
    return in_order_of(grid.placement, image, values, list(edges) if mask.ndim == 3 else None)


def _averaged(
    grid: ImageGrid, edges: Edges, values: np.ndarray, name: str, notes: list[str]
) -> np.ndarray:
    """Average an image over the cells of a grid.

    The image must have exactly those cells, or cover the whole mask at any resolution. If the domain is
    no mask, it must cover the grid.
    """
    if values.shape == _shape(edges):
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    mask = grid.mask
    covered = mask.bounds[list(edges)] if mask else np.array([e[[0, -1]] for e in edges.values()])
    cells = [mask.pixels.tissue.shape[axis] for axis in edges] if mask else _shape(edges)
    if values.ndim != len(cells) or not _is_scaled(values.shape, cells):
        raise ReadError(
            f"has {size_text(values.shape)} pixels, and the {'mask' if mask else 'grid'} "
            f"{size_text(cells)}; register it to that, at the same size or in the same proportions"
        )
    if values.shape != tuple(cells):
        notes.append(
            f"{name} has {size_text(values.shape)} pixels, and is scaled to {size_text(cells)}"
        )
    seen = np.isfinite(values)
    sums, areas = np.where(seen, values, 0), seen
    for axis, (along, (low, high)) in enumerate(zip(edges.values(), covered, strict=True)):
        borders = (along - low) / (high - low) * values.shape[axis]
        sums, areas = rebinned(sums, axis, borders), rebinned(areas, axis, borders)
    return np.asarray(sums / np.where(areas > 0, areas, np.nan))


def _is_scaled(shape: tuple[int, ...], cells: tuple[int, ...] | list[int]) -> bool:
    """Return whether two shapes differ by one factor on all axes, apart from rounding."""
    ratios, slack = np.divide(shape, cells), 0.5 / np.minimum(shape, cells)
    return bool((ratios * (1 - slack)).max() <= (ratios * (1 + slack)).min())
