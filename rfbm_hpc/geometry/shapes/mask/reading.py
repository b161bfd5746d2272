"""From a mask's keys and files to its pixels, and from a second image to those same pixels.

The size and the place of the pixels come from the deck or, if that is silent, from the file.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.barriers import Sides
from rfbm_hpc.geometry.shapes.mask.keys import Label, MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.files import is_zip
from rfbm_hpc.readers.formats import ontology_within, packed_folder, read_image
from rfbm_hpc.readers.frames import Frame, Placement, nearest_axes
from rfbm_hpc.readers.images import Image, Reading, size_text
from rfbm_hpc.readers.labels import (
    LabelIndex,
    absent,
    among,
    distinct,
    find_tissue,
    true_ids,
    whole_labels,
)
from rfbm_hpc.readers.ontologies import Ontology, read_ontology
from rfbm_hpc.readers.registration import in_order_of
from rfbm_hpc.readers.runs import c_ordered
from rfbm_hpc.readers.units import NANOMETRES, converted, rounded, sides_text
from rfbm_hpc.schema import AXIS_NAMES

_ALLEN_BOX = (13200, 8000, 11400)  # µm, of its volumes as the Allen Institute serves them


class Calibration(NamedTuple):
    """Where a mask's pixels lie in the deck's coordinates, and in the file."""

    pixel: tuple[float, ...]  # the sides of a pixel
    low: tuple[float, ...]  # the corner where every coordinate is least
    placement: Placement  # which of the file's voxels the pixels are


def calibrated(keys: MaskKeys, image: Image, notes: list[str]) -> Calibration:
    """Work out where the image's pixels lie in the deck's coordinates.

    Warnings about the file, such as an origin that goes unused, are appended to `notes`.
    """
    _check_keys(keys, image)
    if keys.frame or image.drawn:
        return _in_the_files_frame(keys, image, notes)
    shape, frame = image.values.shape, _usable_frame(keys, image)
    cut = _cut_axis(keys, list(range(len(shape))))
    axes = tuple(axis for axis in range(len(shape)) if axis != cut)
    sides = _sides(keys, image, axes, notes)
    if frame and (frame.towards or frame.affine[:3, 3].any()):
        place = ", ".join(f"{value:g}" for value in frame.affine[: frame.dimensions, 3])
        notes.append(
            f"has an origin ({place}) and an orientation ({frame.voxel_axes or 'none'}) that are not "
            f"used: x, y and z are the file's own axes, from the corner of its first voxel. To use "
            f'them, set frame = "file"'
        )
    unit = (keys.file_unit or image.unit) if frame else keys.unit
    index = 0 if cut is None else _checked_index(keys, shape[cut])
    placement = Placement(
        shape, frame or _plain_frame(sides), unit, axes, (False,) * len(axes), index
    )
    return Calibration(tuple(sides[axis] for axis in axes), (0.0,) * len(axes), placement)


def _check_keys(keys: MaskKeys, image: Image) -> None:
    if keys.section_spacing and not (image.drawn and image.values.ndim == 3):
        raise BadKeyError("section_spacing", "applies only to a stack of contours; remove it")
    if image.drawn:
        return
    if keys.frame and keys.pixel_size != "file":
        raise BadKeyError("pixel_size", 'comes from the file with frame = "file"; remove it')
    if keys.pixel_size == "file" and keys.unit is None:
        key = "frame" if keys.frame else "pixel_size"
        raise BadKeyError(
            "unit", f'is missing; {key} = "file" converts to the deck\'s unit, such as "um"'
        )
    if keys.slice and keys.slice.position is not None and not keys.frame:
        raise BadKeyError("slice.position", 'needs frame = "file"; or give an index')


def _usable_frame(keys: MaskKeys, image: Image) -> Frame | None:
    """Return the file's frame with the deck's `orientation`, or None if it has no sound one."""
    if image.frame is None or not image.frame.is_sound:
        return None
    return replace(image.frame, towards=keys.orientation or image.frame.towards)


def _plain_frame(sides: tuple[float, ...], towards: str | None = None) -> Frame:
    """Return the frame whose axes are the file's own, from the corner of its first voxel."""
    return Frame.of(np.diag(sides), np.divide(sides, 2).tolist(), towards)


def _cut_axis(keys: MaskKeys, along: list[int]) -> int | None:
    """Return the file's axis that the deck slices. `along` has the deck's axis for each of the file's."""
    if keys.slice is None:
        return None
    if len(along) == 2:
        raise BadKeyError("slice", f"needs a volume, and {keys.file} is one section; remove it")
    if keys.slice.axis > 2:
        raise BadKeyError("slice.axis", 'must be "x", "y" or "z"')
    return along.index(keys.slice.axis)


def _checked_index(keys: MaskKeys, length: int, first: float = 0, step: float = 1) -> int:
    """Return the index of the deck's section among the `length` that the file has.

    `first` is the position of the first section's centre, and `step` may be negative.
    """
    assert keys.slice
    if keys.slice.index is not None:
        if keys.slice.index >= length:
            raise BadKeyError("slice.index", f"must be from 0 to {length - 1}")
        return keys.slice.index
    low = min(first, first + step * (length - 1)) - abs(step) / 2
    # A position on a border takes the section above it, however the file is flipped.
    above = math.floor(round(((keys.slice.position or 0) - low) / abs(step), 6))
    if not 0 <= above < length:
        raise BadKeyError("slice.position", f"must be from {low:g} to {low + length * abs(step):g}")
    return above if step > 0 else length - 1 - above


def _in_the_files_frame(keys: MaskKeys, image: Image, notes: list[str]) -> Calibration:
    """Order and flip the file's axes so that they run along those of its world."""
    shape, frame, unit = image.values.shape, _usable_frame(keys, image), keys.unit
    if image.frame and not frame:
        raise BadKeyError("frame", f"{keys.file} has a frame without a volume; remove `frame`")
    along, angle = nearest_axes(frame.affine[:3], shape) if frame else (list(range(len(shape))), 0)
    if angle:
        raise BadKeyError(
            "frame",
            f"{keys.file} is oblique, by {angle:.2g}°; resample it along the axes of its space, or "
            f"remove `frame` to walk in its own axes. Exports overlay it either way",
        )
    cut = _cut_axis(keys, along)
    axes = tuple(sorted((a for a in range(len(shape)) if a != cut), key=along.__getitem__))
    sides = image.spacing if image.drawn else _sides(keys, image, axes, notes)
    assert sides
    if frame and not image.drawn:
        unit = keys.file_unit or image.unit or image.usual_unit or keys.unit
        notes += _notes_on_directions(keys, image, frame)
    frame = frame or _plain_frame(sides, keys.orientation)
    first = [converted(rounded(x, 7), unit, keys.unit) for x in frame.affine[:3, 3]]
    steps = [math.copysign(side, frame.affine[along[a], a]) for a, side in enumerate(sides)]
    index = 0 if cut is None else _checked_index(keys, shape[cut], first[along[cut]], steps[cut])
    low = tuple(
        rounded(first[along[a]] + min(steps[a] * (shape[a] - 1), 0) - sides[a] / 2, 12)
        for a in axes
    )
    if any(abs(corner) > 1e9 * sides[a] for corner, a in zip(low, axes, strict=True)):
        raise BadKeyError(
            "frame", f"{keys.file} is over 10^9 voxels from its origin; remove `frame`"
        )
    world = tuple(along[axis] for axis in axes)
    left = next((first[w] for w in range(3) if w not in world), 0.0)
    level = left + (0 if cut is None else index * steps[cut])
    flipped = tuple(steps[axis] < 0 for axis in axes)
    placement = Placement(shape, frame, unit, axes, flipped, index, world, level)
    return Calibration(tuple(sides[axis] for axis in axes), low, placement)


def _notes_on_directions(keys: MaskKeys, image: Image, frame: Frame) -> list[str]:
    if frame.towards is None:
        return ["does not say which way its axes point; set `orientation` to turn figures upright"]
    box = np.multiply(image.values.shape, image.spacing or 0).tolist()
    if keys.orientation is None and frame.voxel_axes == "LPS" and tuple(box) == _ALLEN_BOX:
        return [
            "has the size of the Allen mouse atlas, whose NRRD files say LPS and are not; if it is "
            'one of them, set orientation = "PIR" to turn figures upright'
        ]
    return []


def _sides(
    keys: MaskKeys, image: Image, axes: tuple[int, ...], notes: list[str]
) -> tuple[float, ...]:
    """Return a voxel's side along each axis of the file, in the deck's unit.

    `axes` are those that the mask keeps. The side along a sliced axis need not be known, and is then
    taken to be like another.
    """
    ndim, given = image.values.ndim, keys.pixel_size
    if isinstance(given, str):
        known = _from_file(keys, image, axes, notes)
    else:
        if len(given) not in (1, ndim, len(axes)):
            raise BadKeyError(
                "pixel_size", f"must be one number, or one for each of the {ndim} axes"
            )
        known = (
            dict(enumerate(given)) if len(given) == ndim else dict(zip(axes, given, strict=False))
        )
    sides = tuple(known.get(axis, known[axes[0]]) for axis in range(ndim))
    if image.spacing and not isinstance(given, str):
        own, ours = [image.spacing[axis] for axis in axes], [sides[axis] for axis in axes]
        same = np.allclose(
            [converted(s, keys.unit, image.unit) for s in ours], own, rtol=1e-5, atol=0
        )
        if not same and (image.unit or set(own) != {1.0}):
            distorted = max(own) > 1.001 * min(own) or (keys.unit and image.unit)
            if distorted and "pixel_size" not in keys.model_fields_set:
                raise BadKeyError(
                    "pixel_size",
                    f"is missing, and {keys.file} has pixels of {sides_text(own, image.unit)}; to use "
                    f'them set pixel_size = "file" and a unit, or to count in pixels set it to 1',
                )
            notes.append(
                f"has a calibration, {sides_text(own, image.unit)}, that is not used: a pixel is "
                f'{sides_text(ours, keys.unit)}. To use it, set pixel_size = "file" and a unit'
            )
    return sides


def _from_file(
    keys: MaskKeys, image: Image, axes: tuple[int, ...], notes: list[str]
) -> dict[int, float]:
    """Return the sides that the file declares, by its axis and in the deck's unit."""
    key = "frame" if keys.frame else "pixel_size"
    cure = f"{'remove it, and ' * bool(keys.frame)}give pixel_size in {keys.unit} as a number"
    if image.spacing is None:
        raise BadKeyError(key, f"{keys.file} has no calibration; {cure}")
    known = {axis: side for axis, side in enumerate(image.spacing) if 1e-20 < side < 1e20}
    if lacking := [AXIS_NAMES[axis] for axis in axes if axis not in known]:
        raise BadKeyError(key, f"{keys.file} has no calibration along {lacking[0]}; {cure}")
    unit = keys.file_unit or image.unit
    if unit is None:
        unit = (keys.frame and image.usual_unit) or keys.unit
        own = [known[axis] for axis in axes]
        if image.usual_unit not in (None, unit):
            raise BadKeyError(
                "file_unit",
                f"is missing, and {keys.file} names no unit for its voxels of {sides_text(own, None)}; "
                f'such a file usually means file_unit = "{image.usual_unit}"',
            )
        notes.append(
            f"names no unit for its calibration, taken to be {sides_text(own, unit)}; if it is "
            f"another, set file_unit"
        )
    elif unit not in NANOMETRES:
        raise BadKeyError(key, f"{keys.file} has an unknown unit, {unit[:30]}; set file_unit")
    return {axis: converted(side, unit, keys.unit) for axis, side in known.items()}


# A sweep builds every case, so the last few images are kept. More could fill the memory.
_images: dict[Any, Image] = {}
_pixels: dict[Any, Pixels] = {}
_MOST_IMAGES = 3  # the mask, the start's and the regions'
_ontology = functools.lru_cache(maxsize=1)(read_ontology)


def read_file(inputs: Inputs, key: str, name: str) -> bytes:
    """Return the bytes of an image, or of a folder that holds one."""
    with blaming(key):
        return inputs.read(key, name, packed_folder)


def load_image(keys: MaskKeys, inputs: Inputs, key: str, name: str, channel: int | None) -> Image:
    """Decode the image `name`, which the deck gives under `key`. Contours take the mask's pixels."""
    content, reading = read_file(inputs, key, name), Reading(channel)
    if is_zip(content):  # only contours are drawn anew for each pixel size of a sweep
        voxel = (1.0,) if isinstance(keys.pixel_size, str) else keys.pixel_size
        reading = Reading(channel, voxel, keys.section_spacing)
    identity = (inputs.digests[name], reading)
    with blaming(key):
        known = identity in _images
        _images[identity] = _images.pop(identity) if known else read_image(content, reading)
    if len(_images) > _MOST_IMAGES:
        del _images[next(iter(_images))]
    return _images[identity]


def load_pixels(keys: MaskKeys, inputs: Inputs) -> Pixels:
    """Read the mask's image and ontology, and find its tissue."""
    image = load_image(keys, inputs, "file", keys.file, keys.channel)
    tree = image.ontology if keys.ontology is None else inputs.read("ontology", keys.ontology)
    given = frozenset(keys.model_fields_set)
    identity = (inputs.digests[keys.file], tree, keys.model_dump_json(), given)
    if identity not in _pixels:
        _pixels.clear()
        with blaming("file" if keys.ontology is None else "ontology"):
            ontology = Ontology(image.names) if tree is None else _ontology(tree)
        with blaming("file"):
            _pixels[identity] = _interpreted(keys, image, ontology)
    return _pixels[identity]


def ontology_alone(keys: MaskKeys, inputs: Inputs) -> Ontology | None:
    """Return the mask's ontology, if it has one that can be read without decoding its image."""
    content = read_file(inputs, "file", keys.file)
    with blaming("file" if keys.ontology is None else "ontology"):
        tree = inputs.read("ontology", keys.ontology) if keys.ontology else ontology_within(content)
        return None if tree is None else _ontology(tree)


def checked_labels(present: np.ndarray, ontology: Ontology, named: list[Label]) -> list[str]:
    """Refuse labels that an image cannot tell apart. Return notes on those outside the tree.

    `present` has the image's distinct values.
    """
    if not ontology.is_whole and not (named and present.dtype == np.float32):
        return []
    known = [*ontology.acronyms, *(label for label in named if isinstance(label, int))]
    ids = true_ids(present, known)
    return ontology.gaps(ids) if ontology.is_whole else []


def barrier_sides(keys: MaskKeys, ontology: Ontology) -> list[Sides]:
    """Return the labels on the two sides of each of the deck's barriers."""
    family, sides = functools.cache(ontology.family), []
    for first, second in keys.barriers or ():
        with blaming("barriers"):
            sides.append((family(first), family(second)))
        if not family(first).isdisjoint(family(second)):
            raise BadKeyError(
                "barriers", f"has {first} and {second}, which overlap; name two separate structures"
            )
    return sides


def _interpreted(keys: MaskKeys, image: Image, ontology: Ontology) -> Pixels:
    """Apply the deck's keys to the decoded image: slice it, place it and choose its tissue."""
    notes, adjustments = list(image.notes), list(image.adjustments)
    # With a threshold a colour image is a picture, and the ontology serves a second image.
    is_picture = image.rgb is not None and ontology.is_whole and not _takes_all_labels(keys)
    labels = None if is_picture else whole_labels(image, ontology, adjustments)
    pixel, low, placement = calibrated(keys, image, notes)
    keys_with_labels = keys.given("labels", "exclude_labels") + ["barriers"] * bool(keys.barriers)
    if labels is None and keys_with_labels:
        problem = f"needs a label image, and {keys.file} is a picture; remove it"
        raise BadKeyError(keys_with_labels[0], problem)
    kept = None if labels is None else c_ordered(placement.take(labels))
    if kept is not None and labels is image.values and placement.cut is None:
        labels = image.values = placement.put_back(kept)  # The same values, without a second copy.
    index = None
    if kept is not None and (keys_with_labels or ontology.is_whole):
        index, sides = LabelIndex(kept), (side for pair in keys.barriers or () for side in pair)
        named = [*(keys.labels or ()), *(keys.exclude_labels or ()), *sides]
        notes += checked_labels(index.present, ontology, named)
    if labels is not None and index and keys.given("labels", "exclude_labels"):
        is_all = placement.cut is None and image.layers is None
        every = labels if image.layers is None else image.layers
        notes += _unknown_labels(keys, ontology, index.present if is_all else distinct(every))
    tissue = _tissue(keys, image, index, placement.take, ontology, notes)
    if not tissue.any():
        whole = None if labels is None or index is None else LabelIndex(labels)
        if _tissue(keys, image, whole, np.asarray, ontology, []).any():
            raise BadKeyError("slice", "leaves nothing inside; choose a section with tissue")
        least, most = np.nanmin(image.values), np.nanmax(image.values)
        raise BadKeyError(
            next(iter(keys.given("labels", "exclude_labels", "threshold")), "file"),
            f"leaves nothing inside: no pixel is tissue. The file's values run from {least:g} to "
            f"{most:g}; check inside, threshold and labels",
        )
    barriers = barrier_sides(keys, ontology)
    pixels = Pixels(tissue, kept, pixel, low, placement, ontology, notes, adjustments, barriers)
    if index:
        pixels.index = index
    return pixels


def _unknown_labels(keys: MaskKeys, ontology: Ontology, present: np.ndarray) -> list[str]:
    """Return notes on the deck's labels that no pixel of the file has."""
    notes = []
    for key in keys.given("labels", "exclude_labels"):
        with blaming(key):
            families = {label: ontology.family(label) for label in getattr(keys, key)}
        if missing := absent(families, present):
            notes.append(f"has no pixel of {missing}, which domain.{key} names")
    return notes


def _tissue(
    keys: MaskKeys,
    image: Image,
    index: LabelIndex | None,
    take: Callable[[np.ndarray], np.ndarray],
    ontology: Ontology,
    notes: list[str],
) -> np.ndarray:
    """Return which pixels are tissue: by the deck's labels, or else by their values.

    `take` turns an array on the file's pixels into one on the wanted pixels. `index` has the labels
    of those, if the deck or its ontology names any.
    """

    def pixels_of(labels: tuple[Label, ...]) -> np.ndarray:
        assert index
        ids = set().union(*map(ontology.family, labels))
        if image.layers is None:
            return index.among(ids)
        return c_ordered(take(np.asarray(among(image.layers, ids).any(axis=-1))))

    if keys.labels:
        tissue = pixels_of(keys.labels)
    elif index and (keys.exclude_labels or ontology.is_whole) and _takes_all_labels(keys):
        tissue = index.mapped((index.values > 0) | (index.values < 0))
    else:
        tissue = c_ordered(take(find_tissue(image, keys.tone == "dark", keys.threshold, notes)))
    if keys.exclude_labels:
        tissue[pixels_of(keys.exclude_labels)] = False
    return tissue


def _takes_all_labels(keys: MaskKeys) -> bool:
    """Return whether the deck asks for neither a threshold nor dark tissue."""
    return keys.threshold is None and keys.tone == "bright"


def aligned(pixels: Pixels, key: str, image: Image, values: np.ndarray) -> np.ndarray:
    """Return `values`, which are on the pixels of a second image, on the mask's pixels."""
    assert pixels.placement
    with blaming(key):
        values = in_order_of(pixels.placement, image, values)
    if values.shape != pixels.tissue.shape:
        raise BadKeyError(
            key,
            f"has {size_text(values.shape)} pixels, and the mask {size_text(pixels.tissue.shape)}; "
            f"they must be of one size",
        )
    return values
