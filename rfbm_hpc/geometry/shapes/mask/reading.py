"""From a mask's keys and files to its pixels."""

from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.keys import MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.geometry.shapes.mask.reading_calibration import calibrated
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.readers.image import Image, MaskError, Reading, size_text
from rfbm_hpc.readers.labels.ontology import Ontology
from rfbm_hpc.readers.labels.read import read_ontology
from rfbm_hpc.readers.labels.values import absent, among, distinct, true_ids, whole_labels
from rfbm_hpc.readers.read import failing_clearly, read_image
from rfbm_hpc.readers.registration import in_order_of
from rfbm_hpc.readers.sets.archive import is_zip
from rfbm_hpc.readers.sets.read import packed_folder
from rfbm_hpc.readers.threshold import find_tissue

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
