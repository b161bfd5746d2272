"""What an image's values mean: which of them are labels of regions, and which pixels are tissue."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.images import Image
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.readers.runs import Runs, c_ordered

_FEW_LEVELS = 100  # an image whose largest value is below this holds labels, and no picture
_BLACK, _WHITE = 0x000000, 0xFFFFFF


def _slabs(values: np.ndarray) -> Iterator[tuple[slice, ...]]:
    """Yield parts of an array that are compact in memory, for work that makes several wide copies."""
    axis = int(np.abs(np.multiply(values.strides, np.greater(values.shape, 1))).argmax())
    rows = max(2**20 * values.shape[axis] // max(values.size, 1), 1)
    for start in range(0, values.shape[axis], rows):
        yield (*[slice(None)] * axis, slice(start, start + rows))


def restore_whole_numbers(image: Image, step: float = 0.0) -> None:
    """Set the image's ids if its values are all nearly whole, such as 0.99998.

    A NIfTI's scaling leaves such values, since it stores them as multiples of `step`.
    """
    values, exact = image.values, True
    if values.dtype.kind != "f" or image.lossy or image.ids is not None:
        return
    for part in _slabs(values):
        finite = np.nan_to_num(values[part], posinf=0, neginf=0)
        off = np.abs(finite - finite.round())
        if (off > np.clip(1e-4 * np.abs(finite), 1e-3, 0.05) + (step < 0.25) * step / 2).any():
            return
        exact &= not off.any()
    if not exact and np.nanmax(np.abs(values)) > 0.5:  # else they are small numbers, and no labels
        image.ids = values.round()
        image.adjustments.append("rounded to whole numbers")
        image.notes.append("has values that are nearly whole numbers; they are rounded")


def distinct(labels: np.ndarray) -> np.ndarray:
    """Return the finite values in order. Labels fill areas, so only the first of each run is sorted."""
    found = [np.empty(0, labels.dtype)]
    for part in _slabs(labels):
        flat = labels[part].ravel("K")
        found += [flat[:1], np.unique(flat[1:][flat[1:] != flat[:-1]])]
    values = np.unique(np.concatenate(found))
    return values[np.isfinite(values)]


def as_stored(ids: Iterable[int], dtype: np.dtype) -> np.ndarray:
    """Return ids as an image of this type holds them: single precision rounds those above 2^24."""
    wide = np.array(list(ids), np.int64)
    with np.errstate(over="ignore"):
        return wide.astype(dtype) if dtype.kind == "f" and dtype.itemsize == 4 else wide


def true_ids(present: np.ndarray, known: Iterable[int], strict: bool = True) -> list[int]:
    """Return the id among the `known` that each of an image's `present` values stands for.

    If `strict`, a value that fits several ids is refused.
    """
    ids, fits = sorted(set(known)), dict[float, list[int]]()
    for number, stored in zip(ids, as_stored(ids, present.dtype).tolist(), strict=True):
        fits.setdefault(stored, []).append(number)
    found = [fits.get(value, [int(value)]) for value in present.tolist()]
    if strict and (merged := [" and ".join(map(str, some)) for some in found if len(some) > 1]):
        raise ReadError(
            f"holds 32-bit floats, which cannot tell apart the labels {'; '.join(merged[:5])}"
            f"{'; and more' * (len(merged) > 5)}; use the atlas's own file of whole numbers"
        )
    return [some[0] for some in found]


def whole_labels(image: Image, ontology: Ontology, adjustments: list[str]) -> np.ndarray | None:
    """Return the image's label at each pixel, or None if its values cannot be labels.

    With an ontology, a colour stands for the structure that has it, and that is added to
    `adjustments`. Without one, its brightness is its label.
    """
    values = image.labels
    if image.lossy or (values.dtype.kind == "f" and (np.nan_to_num(values) % 1).any()):
        return None
    colours = None if image.rgb is None else _packed(image.rgb)
    if image.palette is not None and ontology.colours:
        # A palette's indices are the ids, unless only its colours fit the ontology.
        table, used = _packed(image.palette), distinct(values).tolist()
        known = {_BLACK, _WHITE, *ontology.colours.values()}
        if any(n and ontology.colours.get(n) != table[n] for n in used) and known >= {*table[used]}:
            colours = table[values]
    if colours is None:
        return values
    if not ontology.is_whole:
        return values if len(distinct(colours)) == len(distinct(values)) else None
    if image.opacity is not None:
        colours[image.opacity <= image.opacity.max() / 2] = _BLACK
    adjustments.append("with its colours matched to the ontology")
    return _ids_of_colours(colours, ontology)


def _packed(rgb: np.ndarray) -> np.ndarray:
    """Return each colour as one number, 0xRRGGBB."""
    red, green, blue = np.moveaxis(rgb, -1, 0)
    return np.asarray(red.astype(np.int64) * 65536 + green.astype(np.int64) * 256 + blue)


def _ids_of_colours(colours: np.ndarray, ontology: Ontology) -> np.ndarray:
    """Return the id of each colour's structure. Black is 0, and so is white if all corners have it."""
    owners, present = defaultdict(list), distinct(colours)
    for number, colour in ontology.colours.items():
        owners[colour].append(number)
    owners[_BLACK] = [0]
    if (colours[np.ix_(*[[0, -1]] * colours.ndim)] == _WHITE).all():
        owners[_WHITE] = [0]
    for colour in present.tolist():
        if len(found := owners[int(colour)]) != 1:
            names = ", ".join(ontology.acronyms[number][:30] for number in found[:3])
            who = f"{len(found)} structures share ({names})" if found else "no structure has"
            raise ReadError(
                f"has the colour #{int(colour):06X}, which {who} in the ontology; give the atlas's "
                f"image of ids. To walk in all that is not black, remove `ontology` and set "
                f"threshold = 0"
            )
    ids = np.array([owners[int(colour)][0] for colour in present.tolist()])
    return np.asarray(ids.astype(np.min_scalar_type(ids.max()))[present.searchsorted(colours)])


def is_among(values: np.ndarray, ids: set[int]) -> np.ndarray:
    """Return which of an image's values stand for one of these ids."""
    return np.isin(values, as_stored(sorted(ids), values.dtype))


def among(labels: np.ndarray, ids: set[int]) -> np.ndarray:
    """Return which pixels have one of these ids. Unlike `is_among`, it needs little memory."""
    found = np.empty_like(labels, bool)
    for part in _slabs(labels):
        found[part] = is_among(labels[part], ids)
    return found


def absent(families: dict[int | str, set[int]], present: np.ndarray) -> str:
    """Return the labels that do not occur in an image, as a text. `present` holds its values."""
    return ", ".join(
        str(name) for name, ids in families.items() if not is_among(present, ids).any()
    )


class LabelIndex:
    """A label image, prepared so that its labels can be looked up run by run, and not pixel by pixel.

    Attributes
    ----------
    values : ndarray
        The image's distinct values, in order.
    present : ndarray
        Those of them that are finite.
    """

    def __init__(self, labels: np.ndarray) -> None:
        runs = Runs.of(c_ordered(labels))
        self.values = np.unique(runs.values)
        self.present = self.values[np.isfinite(self.values)]
        numbers = self.values.searchsorted(runs.values)
        self._runs = runs._replace(values=numbers.astype(np.min_scalar_type(len(self.values))))

    def mapped(self, table: np.ndarray) -> np.ndarray:
        """Return the image with table[i] in place of values[i]."""
        return self._runs.painted(table[self._runs.values])

    def among(self, ids: set[int]) -> np.ndarray:
        """Return which pixels have one of these ids."""
        return self.mapped(is_among(self.values, ids))

    def present_in(self, chosen: np.ndarray) -> np.ndarray:
        """Return the distinct finite values of the pixels that are marked in `chosen`."""
        runs, seen = Runs.of(chosen), np.zeros(len(self.values), bool)
        starts = runs.starts[runs.values]
        # Two runs overlap if one begins within the other.
        seen[self._runs.values[self._runs.starts.searchsorted(starts, "right") - 1]] = True
        seen[self._runs.values[chosen.reshape(-1)[self._runs.starts]]] = True
        return self.values[seen & np.isfinite(self.values)]


def find_tissue(image: Image, dark: bool, threshold: float | None, notes: list[str]) -> np.ndarray:
    """Return which pixels are tissue, where the deck names no labels.

    Parameters
    ----------
    image : Image
        Its transparent pixels, and those that are not finite, are outside.
    dark : bool
        Whether the tissue is at or below the threshold, and not above it.
    threshold : float or None
        Without it all labels but 0 are tissue, and a picture is cut at the middle of its range.
    notes : list of str
        Each choice that is made for the user is appended to it.
    """
    if threshold is None and image.zero_is_background and not dark:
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
            cut_out = dark and values[opaque].min() > half  # of a bright background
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
    """Choose tissue by value. Only the pixels that are `counted` decide the default threshold."""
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
            outside = "the brightest value" if dark else "0"
            notes.append(
                f"is read as a label image: all but {outside} is tissue; if it is a picture, give "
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
    """Return whether the values `between` the extremes are labels, and not the greys of an edge.

    Labels fill areas, while the greys of a smoothed edge differ from their neighbours.
    """
    values = image.values
    if image.lossy or (values.dtype.kind == "f" and (values[between] % 1).any()):
        return False
    if image.layers is not None or (high < _FEW_LEVELS and not image.has_colours):
        return True
    flat = between.copy(order="K")
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        np.moveaxis(flat, axis, 0)[1:] &= along[1:] == along[:-1]
    return bool(4 * np.count_nonzero(flat) >= np.count_nonzero(between))


def _only_transparency_marks(image: Image, opaque: np.ndarray) -> bool:
    """Return whether the opaque part is all tissue: one colour, or a micrograph that was cut out.

    That is not so for a drawing in two tones.
    """
    paint = image.values[opaque]
    low, high = paint.min(), paint.max()
    if float(high) - float(low) < float(high) / 10 or low == high:
        return True
    between = opaque & (image.values > low) & (image.values < high)
    textured = 2 * np.count_nonzero(between) > paint.size
    return bool(textured and not _holds_labels(image, between, float(high)))
