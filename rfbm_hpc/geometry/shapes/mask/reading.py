"""From a mask's keys and files to its pixels, and from a second image to those same pixels."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.barriers import Sides
from rfbm_hpc.geometry.shapes.mask.calibration import calibrated
from rfbm_hpc.geometry.shapes.mask.keys import Label, MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.files import is_zip
from rfbm_hpc.readers.formats import ontology_within, packed_folder, read_image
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
