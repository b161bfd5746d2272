"""Which pixels of an image are tissue, when the deck names no labels."""

from dataclasses import replace

import numpy as np

from rfbm_hpc.readers.image import Image

_FEW_LEVELS = 100  # no picture's white is as low as this


def find_tissue(image: Image, dark: bool, threshold: float | None, notes: list[str]) -> np.ndarray:
    """Adds to `notes` each choice that was made for the user."""
    if threshold is None and image.page_is_zero and not dark:
        notes += [
            "is read as a label image: all but index 0 of its palette is tissue; if it is a "
            "picture, give `threshold`"
        ]
        return image.labels != 0
    if threshold is None and image.ids is not None and image.values.dtype.kind == "f":
        image = replace(image, values=image.ids)
    values, counted = image.values, None
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        notes.append("has values that are not finite; they count as outside")
        counted = finite
    if image.opacity is not None:
        half = image.opacity.max() / 2
        opaque = image.opacity > half
        if threshold is None and _only_transparency_marks(image, opaque):
            cut_out = dark and values[opaque].min() > half  # of a bright page
            notes.append(
                f"is marked by transparency: tissue is where the opacity is "
                f"{'at most' if cut_out else 'above'} the threshold {half:g}"
            )
            return ~opaque if cut_out else opaque
        notes.append("has transparent pixels; they count as outside")
        counted = opaque if counted is None else counted & opaque
    if counted is None:
        return _by_value(image, dark, threshold, notes, None)
    return _by_value(image, dark, threshold, notes, counted) & counted if counted.any() else counted


def _by_value(
    image: Image, dark: bool, threshold: float | None, notes: list[str], counted: np.ndarray | None
) -> np.ndarray:
    seen = image.values if counted is None else image.values[counted]
    values, low, high = image.values, seen.min(), seen.max()
    if threshold is None and low == high:
        return values <= 0 if dark else values > 0
    if threshold is None:
        threshold = float(low) / 2 + float(high) / 2
        between = (values > low) & (values < high)
        if counted is not None:
            between &= counted
        if between.any() and _holds_labels(image, between, float(high)):
            page = "the brightest value" if dark else "0"
            notes.append(
                f"is read as a label image: all but {page} is tissue; if it is a picture, give "
                f"`threshold`"
            )
            return values < high if dark else values != 0
        if between.any():
            notes.append(
                f"has grey levels from {low:g} to {high:g}: tissue is what is "
                f"{'at or below' if dark else 'above'} the threshold {threshold:g}; set `threshold` "
                f"to move it, or to 0 for a label image"
            )
    return values <= np.float64(threshold) if dark else values > np.float64(threshold)


def _holds_labels(image: Image, between: np.ndarray, high: float) -> bool:
    """Labels fill areas, while the greys of a smoothed edge differ from their neighbours."""
    values = image.values
    if image.lossy or (values.dtype.kind == "f" and (values[between] % 1).any()):
        return False
    if image.layers is not None or (high < _FEW_LEVELS and not image.colour):
        return True
    flat = between.copy(order="K")
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        np.moveaxis(flat, axis, 0)[1:] &= along[1:] == along[:-1]
    return bool(4 * np.count_nonzero(flat) >= np.count_nonzero(between))


def _only_transparency_marks(image: Image, opaque: np.ndarray) -> bool:
    """True of one colour, and of a micrograph that was cut out; not of a drawing in two tones."""
    paint = image.values[opaque]
    low, high = paint.min(), paint.max()
    if float(high) - float(low) < float(high) / 10 or low == high:
        return True
    between = opaque & (image.values > low) & (image.values < high)
    textured = 2 * np.count_nonzero(between) > paint.size
    return bool(textured and not _holds_labels(image, between, float(high)))
