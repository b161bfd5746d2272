"""A registered micrograph on the cells of a grid."""

import os
from pathlib import Path

import numpy as np

from rfbm_hpc.analysis.overlay.grids import ImageGrid
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.volumes import rebinned
from rfbm_hpc.readers.image import Image, MaskError, Reading, size_text
from rfbm_hpc.readers.read import read_image
from rfbm_hpc.readers.registration import in_order_of


def micrograph_on(
    grid: ImageGrid, path: str | os.PathLike[str], channel: int | None, notes: list[str]
) -> np.ndarray:
    """Its mean brightness in each cell; NaN where it is transparent or does not reach."""
    try:
        if not Path(path).is_file():
            raise MaskError("is not a file")
        image = read_image(Path(path).read_bytes(), Reading(channel))
        notes += [f"{path} {note}" for note in image.notes if "whole numbers" not in note]
        return _averaged(grid, _turned(grid, image), f"{path}", notes)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except MaskError as error:
        raise InputError(f"{path}: {str(error).replace('`channel`', '--channel')}") from None


def _turned(grid: ImageGrid, image: Image) -> np.ndarray:
    values = image.values
    if image.opacity is not None:
        values = np.where(image.opacity > image.opacity.max() / 2, values, np.float32("nan"))
    if (mask := grid.mask) is None:
        return values
    return in_order_of(grid.placement, image, values, list(grid.edges) if mask.ndim == 3 else None)


def _averaged(grid: ImageGrid, values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """It has the grid's cells, or covers the whole mask, or else the grid, at another resolution."""
    if values.shape == grid.shape:
        return np.where(np.isfinite(values), values, np.nan).astype(float)
    edges, mask = grid.edges, grid.mask
    covered = mask.bounds[list(edges)] if mask else np.array([e[[0, -1]] for e in edges.values()])
    cells = [mask.pixels.tissue.shape[axis] for axis in edges] if mask else grid.shape
    if values.ndim != len(cells) or not _is_scaled(values.shape, cells):
        raise MaskError(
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
    """By one factor on all axes, but for rounding either size."""
    ratios, slack = np.divide(shape, cells), 0.5 / np.minimum(shape, cells)
    return bool((ratios * (1 - slack)).max() <= (ratios * (1 + slack)).min())
