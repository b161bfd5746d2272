"""From a mask's keys and files to its pixels."""

import math
from typing import Any

import numpy as np

from rfbm_hpc.anatomy.image import Image, size_text
from rfbm_hpc.anatomy.labels.ontology import Ontology, read_ontology
from rfbm_hpc.anatomy.labels.values import absent, among, whole_labels
from rfbm_hpc.anatomy.read import read_image
from rfbm_hpc.anatomy.threshold import find_tissue
from rfbm_hpc.anatomy.units import NANOMETRES, converted
from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.shapes.mask.keys import MaskKeys, blaming
from rfbm_hpc.shapes.mask.pixels import Pixels

# A sweep builds every case, so the last few are kept. More could fill the memory.
_images: dict[str, Image] = {}
_pixels: dict[Any, Pixels] = {}
_MOST_IMAGES = 3  # the mask, the start's and the regions'


def load_image(inputs: Inputs, key: str, name: str) -> Image:
    content = inputs.read(key, name)
    digest = inputs.digests[name]
    with blaming(key):
        _images[digest] = _images.pop(digest) if digest in _images else read_image(content)
    if len(_images) > _MOST_IMAGES:
        del _images[next(iter(_images))]
    return _images[digest]


def load_pixels(keys: MaskKeys, inputs: Inputs) -> Pixels:
    image = load_image(inputs, "file", keys.file)
    tree = None if keys.ontology is None else inputs.read("ontology", keys.ontology)
    identity = (inputs.digests[keys.file], tree, keys.model_dump_json())
    if identity not in _pixels:
        _pixels.clear()
        with blaming("ontology"):
            ontology = Ontology() if tree is None else read_ontology(tree)
        with blaming("file"):
            _pixels[identity] = _interpreted(keys, image, ontology)
    return _pixels[identity]


def _interpreted(keys: MaskKeys, image: Image, ontology: Ontology) -> Pixels:
    notes, shape, labels = list(image.notes), image.values.shape, whole_labels(image)
    if keys.slice is not None:
        if len(shape) == 2:
            raise BadKeyError("slice", f"needs a volume, and {keys.file} is one section; remove it")
        if keys.slice.axis > 2:
            raise BadKeyError("slice.axis", 'must be "x", "y" or "z"')
        if keys.slice.index >= shape[keys.slice.axis]:
            raise BadKeyError("slice.index", f"must be from 0 to {shape[keys.slice.axis] - 1}")
    pixel = _pixel_sides(keys, image, notes)
    tissue = _tissue(keys, image, labels, ontology, notes)
    if not tissue.any():
        low, high = np.nanmin(image.values), np.nanmax(image.values)
        raise BadKeyError(
            next(iter(keys.given("labels", "exclude_labels", "threshold")), "file"),
            f"leaves nothing inside: no pixel is tissue. The file's values run from {low:g} to "
            f"{high:g}; check inside, threshold and labels",
        )
    if keys.slice is not None:
        tissue, labels = keys.slice.of(tissue), None if labels is None else keys.slice.of(labels)
        if not tissue.any():
            raise BadKeyError("slice.index", "leaves nothing inside; choose a section with tissue")
    return Pixels(np.ascontiguousarray(tissue), labels, pixel, ontology, notes, shape)


def _tissue(
    keys: MaskKeys, image: Image, labels: np.ndarray | None, ontology: Ontology, notes: list[str]
) -> np.ndarray:
    chosen = {}
    for key in keys.given("labels", "exclude_labels"):
        if labels is None:
            raise BadKeyError(key, f"needs a label image, and {keys.file} is a picture; remove it")
        with blaming(key):
            families = {label: ontology.family(label) for label in getattr(keys, key)}
        chosen[key] = among(labels, set().union(*families.values()))
        if missing := absent(families, labels[chosen[key]]):
            notes.append(f"has no pixel of {missing}, which domain.{key} names")
    if "labels" in chosen:
        tissue = chosen["labels"]
    elif labels is not None and (chosen or keys.ontology) and _takes_all_labels(keys):
        tissue = (labels > 0) | (labels < 0)
    else:
        tissue = find_tissue(image, keys.tone == "dark", keys.threshold, notes)
    return tissue & ~chosen["exclude_labels"] if "exclude_labels" in chosen else tissue


def _takes_all_labels(keys: MaskKeys) -> bool:
    return keys.threshold is None and keys.tone == "bright"


def _pixel_sides(keys: MaskKeys, image: Image, notes: list[str]) -> tuple[float, ...]:
    ndim = image.values.ndim
    axes = [axis for axis in range(ndim) if keys.slice is None or axis != keys.slice.axis]
    own = None if image.spacing is None else tuple(image.spacing[axis] for axis in axes)
    if isinstance(keys.pixel_size, str):
        return _calibrated(keys, own, image.unit, [AXIS_NAMES[axis] for axis in axes], notes)
    sides = keys.pixel_size * ndim if len(keys.pixel_size) == 1 else keys.pixel_size
    if len(sides) not in (ndim, len(axes)):
        raise BadKeyError("pixel_size", f"must be one number, or one for each of the {ndim} axes")
    sides = tuple(sides[axis] for axis in axes) if len(sides) == ndim else sides
    if own is not None and (image.unit or set(own) != {1.0}):
        ours = [_in_unit(side, keys.unit, image.unit) for side in sides]
        if not np.allclose(ours, own, rtol=1e-5, atol=0):
            notes.append(
                f"has a calibration, {sides_text(own, image.unit)}, that is not used: a pixel is "
                f'{sides_text(sides, keys.unit)}. To use it, set pixel_size = "file" and a unit'
            )
    return sides


def _calibrated(
    keys: MaskKeys,
    own: tuple[float, ...] | None,
    unit: str | None,
    axes: list[str],
    notes: list[str],
) -> tuple[float, ...]:
    cure = f"give the size in {keys.unit} as a number, or one for each axis"
    if own is None:
        raise BadKeyError("pixel_size", f"{keys.file} has no calibration; {cure}")
    for axis, side in zip(axes, own, strict=True):
        if not (math.isfinite(side) and 1e-20 < side < 1e20):
            raise BadKeyError("pixel_size", f"{keys.file} has no calibration along {axis}; {cure}")
    if unit is None:
        notes.append(f"names no unit for its calibration, taken to be {sides_text(own, keys.unit)}")
    elif unit not in NANOMETRES:
        raise BadKeyError("pixel_size", f"{keys.file} has an unknown unit, {unit[:30]}; {cure}")
    return tuple(_in_unit(side, unit, keys.unit) for side in own)


def _in_unit(length: float, unit: str | None, to: str | None) -> float:
    return converted(length, unit, to) if unit in NANOMETRES and to in NANOMETRES else length


def sides_text(sides: tuple[float, ...], unit: str | None) -> str:
    return " × ".join(f"{side:g}" for side in sides) + (f" {unit}" if unit else "")


def aligned(keys: MaskKeys, pixels: Pixels, key: str, values: np.ndarray) -> np.ndarray:
    """Another file's values, on the mask's pixels."""
    if keys.slice is not None and values.shape == pixels.file_shape:
        return keys.slice.of(values)
    if values.shape != pixels.tissue.shape:
        raise BadKeyError(
            key,
            f"has {size_text(values.shape)} pixels, and the mask {size_text(pixels.tissue.shape)}; "
            f"they must be of one size",
        )
    return values
