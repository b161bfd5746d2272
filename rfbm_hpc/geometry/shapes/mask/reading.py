"""From a mask's keys and files to its pixels, and from a second image to those same pixels."""

from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.calibration import calibrated
from rfbm_hpc.geometry.shapes.mask.keys import Label, MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.files import is_zip
from rfbm_hpc.readers.formats import packed_folder, read_image
from rfbm_hpc.readers.images import Image, Reading, size_text
from rfbm_hpc.readers.labels import absent, among, distinct, find_tissue, true_ids, whole_labels
from rfbm_hpc.readers.ontologies import Ontology, read_ontology
from rfbm_hpc.readers.registration import in_order_of

# A sweep builds every case, so the last few images are kept. More could fill the memory.
_images: dict[Any, Image] = {}
_pixels: dict[Any, Pixels] = {}
_MOST_IMAGES = 3  # the mask, the start's and the regions'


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
            ontology = Ontology(image.names) if tree is None else read_ontology(tree)
        with blaming("file"):
            _pixels[identity] = _interpreted(keys, image, ontology)
    return _pixels[identity]


def checked_labels(labels: np.ndarray, ontology: Ontology, named: list[Label]) -> list[str]:
    """Refuse labels that the image cannot tell apart. Return notes on those outside the tree."""
    if not ontology.is_whole and not (named and labels.dtype == np.float32):
        return []
    known = [*ontology.acronyms, *(label for label in named if isinstance(label, int))]
    ids = true_ids(distinct(labels), known)
    return ontology.gaps(ids) if ontology.is_whole else []


def _interpreted(keys: MaskKeys, image: Image, ontology: Ontology) -> Pixels:
    notes, adjustments = list(image.notes), list(image.adjustments)
    # With a threshold a colour image is a picture, and the ontology serves a second image.
    is_picture = image.rgb is not None and ontology.is_whole and not _takes_all_labels(keys)
    labels = None if is_picture else whole_labels(image, ontology, adjustments)
    pixel, low, placement = calibrated(keys, image, notes)
    kept = None if labels is None else placement.take(labels)
    if kept is not None:
        notes += checked_labels(
            kept, ontology, [*(keys.labels or ()), *(keys.exclude_labels or ())]
        )
    tissue = _tissue(keys, image, labels, ontology, notes)
    if not tissue.any():
        least, most = np.nanmin(image.values), np.nanmax(image.values)
        raise BadKeyError(
            next(iter(keys.given("labels", "exclude_labels", "threshold")), "file"),
            f"leaves nothing inside: no pixel is tissue. The file's values run from {least:g} to "
            f"{most:g}; check inside, threshold and labels",
        )
    if not (tissue := np.ascontiguousarray(placement.take(tissue))).any():
        raise BadKeyError("slice", "leaves nothing inside; choose a section with tissue")
    return Pixels(tissue, kept, pixel, low, placement, ontology, notes, adjustments)


def _tissue(
    keys: MaskKeys, image: Image, labels: np.ndarray | None, ontology: Ontology, notes: list[str]
) -> np.ndarray:
    """Return which of the file's pixels are tissue: by the deck's labels, or else by their values."""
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
