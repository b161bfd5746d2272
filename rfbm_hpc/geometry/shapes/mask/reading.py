"""From a mask's keys and files to its pixels."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.keys import MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.frame import Frame, Placement, nearest_axes
from rfbm_hpc.readers.image import Image, MaskError, Reading, rounded, size_text
from rfbm_hpc.readers.labels.ontology import Ontology
from rfbm_hpc.readers.labels.read import read_ontology
from rfbm_hpc.readers.labels.values import absent, among, distinct, true_ids, whole_labels
from rfbm_hpc.readers.read import failing_clearly, read_image
from rfbm_hpc.readers.registration import in_order_of
from rfbm_hpc.readers.sets.archive import is_zip
from rfbm_hpc.readers.sets.read import packed_folder
from rfbm_hpc.readers.threshold import find_tissue
from rfbm_hpc.readers.units import NANOMETRES, converted, sides_text
from rfbm_hpc.schema import AXIS_NAMES

# The size and the place of a mask's pixels, from its deck or its file.

_ALLEN_BOX = (13200, 8000, 11400)  # µm, of its volumes as the Allen Institute serves them


class Calibration(NamedTuple):
    pixel: tuple[float, ...]
    low: tuple[float, ...]  # the corner where every coordinate is least
    placement: Placement


def calibrated(keys: MaskKeys, image: Image, notes: list[str]) -> Calibration:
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
    if image.frame is None or not image.frame.is_sound:
        return None
    return replace(image.frame, towards=keys.orientation or image.frame.towards)


def _plain_frame(sides: tuple[float, ...], towards: str | None = None) -> Frame:
    return Frame.of(np.diag(sides), np.divide(sides, 2).tolist(), towards)


def _cut_axis(keys: MaskKeys, along: list[int]) -> int | None:
    """The file's axis that the deck slices. `along` has the deck's axis for each of the file's."""
    if keys.slice is None:
        return None
    if len(along) == 2:
        raise BadKeyError("slice", f"needs a volume, and {keys.file} is one section; remove it")
    if keys.slice.axis > 2:
        raise BadKeyError("slice.axis", 'must be "x", "y" or "z"')
    return along.index(keys.slice.axis)


def _checked_index(keys: MaskKeys, length: int, first: float = 0, step: float = 1) -> int:
    """`first` is the position of the first voxel's centre, and `step` may be negative."""
    assert keys.slice
    if keys.slice.index is not None:
        if keys.slice.index >= length:
            raise BadKeyError("slice.index", f"must be from 0 to {length - 1}")
        return keys.slice.index
    low = min(first, first + step * (length - 1)) - abs(step) / 2
    # On a border, the section above: the same one however the file is flipped.
    above = math.floor(round(((keys.slice.position or 0) - low) / abs(step), 6))
    if not 0 <= above < length:
        raise BadKeyError("slice.position", f"must be from {low:g} to {low + length * abs(step):g}")
    return above if step > 0 else length - 1 - above


def _in_the_files_frame(keys: MaskKeys, image: Image, notes: list[str]) -> Calibration:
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
        notes += _doubts(keys, image, frame)
    frame = frame or _plain_frame(sides, keys.orientation)
    first = [_in_unit(rounded(x, 7), unit, keys.unit) for x in frame.affine[:3, 3]]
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


def _doubts(keys: MaskKeys, image: Image, frame: Frame) -> list[str]:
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
    """For each axis of the file. One that is sliced need not be known, and is then like another."""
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
            [_in_unit(s, keys.unit, image.unit) for s in ours], own, rtol=1e-5, atol=0
        )
        if not same and (image.unit or set(own) != {1.0}):
            notes.append(
                f"has a calibration, {sides_text(own, image.unit)}, that is not used: a pixel is "
                f'{sides_text(ours, keys.unit)}. To use it, set pixel_size = "file" and a unit'
            )
    return sides


def _from_file(
    keys: MaskKeys, image: Image, axes: tuple[int, ...], notes: list[str]
) -> dict[int, float]:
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
        doubt = (
            f"a NIfTI or Slicer file without one means millimetres: if so, set file_unit = "
            f'"{image.usual_unit}"'
            if image.usual_unit not in (None, unit)
            else "if it is another, set file_unit"
        )
        own = sides_text([known[axis] for axis in axes], unit)
        notes.append(f"names no unit for its calibration, taken to be {own}; {doubt}")
    elif unit not in NANOMETRES:
        raise BadKeyError(key, f"{keys.file} has an unknown unit, {unit[:30]}; set file_unit")
    return {axis: _in_unit(side, unit, keys.unit) for axis, side in known.items()}


def _in_unit(length: float, unit: str | None, to: str | None) -> float:
    return converted(length, unit, to) if unit in NANOMETRES and to in NANOMETRES else length


# From a mask's keys and files to its pixels.

# A sweep builds every case, so the last few are kept. More could fill the memory.
_images: dict[Any, Image] = {}
_pixels: dict[Any, Pixels] = {}
_MOST_IMAGES = 3  # the mask, the start's and the regions'


def _packed(folder: Path) -> bytes:
    with failing_clearly("a folder of contours or an atlas"):
        return packed_folder(folder)


def load_image(inputs: Inputs, key: str, name: str, reading: Reading) -> Image:
    with blaming(key):
        content = inputs.read(key, name, _packed)
        # Only contours are drawn anew for each pixel size of a sweep.
        used = reading if is_zip(content) else Reading(reading.channel, reading.version)
        identity = (inputs.digests[name], used)
        known = _images.pop(identity, None)
        _images[identity] = known or read_image(content, reading)
    if len(_images) > _MOST_IMAGES:
        del _images[next(iter(_images))]
    return _images[identity]


def reading_of(keys: MaskKeys, channel: int | None, version: int) -> Reading:
    voxel = (1.0,) if isinstance(keys.pixel_size, str) else keys.pixel_size
    return Reading(channel, version, voxel, keys.section_spacing)


def load_pixels(keys: MaskKeys, inputs: Inputs, version: int) -> Pixels:
    reading = reading_of(keys, keys.channel, version)
    image = load_image(inputs, "file", keys.file, reading)
    tree = image.ontology if keys.ontology is None else inputs.read("ontology", keys.ontology)
    identity = (inputs.digests[keys.file], tree, version, keys.model_dump_json())
    if identity not in _pixels:
        _pixels.clear()
        with blaming("file" if keys.ontology is None else "ontology"):
            ontology = Ontology(image.names) if tree is None else read_ontology(tree)
        with blaming("file"):
            pixels = _interpreted(keys, image, ontology, reading)
            if image.revised:
                _compare_with_version_1(keys, inputs, pixels)
        _pixels[identity] = pixels
    return _pixels[identity]


def checked_labels(
    labels: np.ndarray, ontology: Ontology, named: list[Any], reading: Reading
) -> list[str]:
    """Refuses labels that the image cannot tell apart, and returns notes on those adrift."""
    if not ontology.is_whole and not (named and labels.dtype == np.float32):
        return []
    known = [*ontology.acronyms, *(label for label in named if isinstance(label, int))]
    ids = true_ids(distinct(labels), known, strict=reading.corrects)
    return ontology.gaps(ids) if ontology.is_whole else []


def _compare_with_version_1(keys: MaskKeys, inputs: Inputs, pixels: Pixels) -> None:
    """A run that both versions see alike may go on under either."""
    try:
        reading = reading_of(keys, keys.channel, 1)
        image = read_image(inputs.read("file", keys.file), reading)
        old = _interpreted(keys, image, pixels.ontology, reading)
    except (MaskError, BadKeyError):
        pixels.revised = True
        return
    pixels.revised = old.pixel != pixels.pixel or not np.array_equal(old.tissue, pixels.tissue)
    pixels.relabelled = not np.array_equal(old.labels, pixels.labels)  # type: ignore[arg-type]


def _interpreted(keys: MaskKeys, image: Image, ontology: Ontology, reading: Reading) -> Pixels:
    notes, labels = list(image.notes), whole_labels(image)
    pixel, low, placement = calibrated(keys, image, notes)
    kept = None if labels is None else placement.take(labels)
    if kept is not None:
        named = [*(keys.labels or ()), *(keys.exclude_labels or ())]
        notes += checked_labels(kept, ontology, named, reading)
    tissue = _tissue(keys, image, labels, ontology, notes)
    if not tissue.any():
        least, most = np.nanmin(image.values), np.nanmax(image.values)
        raise BadKeyError(
            next(iter(keys.given("labels", "exclude_labels", "threshold")), "file"),
            f"leaves nothing inside: no pixel is tissue. The file's values run from {least:g} to "
            f"{most:g}; check inside, threshold and labels",
        )
    if not (tissue := placement.take(tissue)).any():
        raise BadKeyError("slice", "leaves nothing inside; choose a section with tissue")
    return Pixels(np.ascontiguousarray(tissue), kept, pixel, low, placement, ontology, notes)


def _tissue(
    keys: MaskKeys, image: Image, labels: np.ndarray | None, ontology: Ontology, notes: list[str]
) -> np.ndarray:
    chosen = {}
    for key in keys.given("labels", "exclude_labels"):
        if labels is None:
            raise BadKeyError(key, f"needs a label image, and {keys.file} is a picture; remove it")
        with blaming(key):
            families = {label: ontology.family(label) for label in getattr(keys, key)}
        every = labels if image.layers is None else image.layers
        found = among(every, set().union(*families.values()))
        chosen[key] = found if image.layers is None else np.asarray(found.any(axis=-1))
        if missing := absent(families, every):
            notes.append(f"has no pixel of {missing}, which domain.{key} names")
    if "labels" in chosen:
        tissue = chosen["labels"]
    elif labels is not None and (chosen or ontology.is_whole) and _takes_all_labels(keys):
        tissue = (labels > 0) | (labels < 0)
    else:
        tissue = find_tissue(image, keys.tone == "dark", keys.threshold, notes)
    return tissue & ~chosen["exclude_labels"] if "exclude_labels" in chosen else tissue


def _takes_all_labels(keys: MaskKeys) -> bool:
    return keys.threshold is None and keys.tone == "bright"


def aligned(pixels: Pixels, key: str, image: Image, values: np.ndarray) -> np.ndarray:
    """What was seen in another file, on the mask's pixels."""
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
