"""NRRD, and 3D Slicer's segmentations. The file's own axes are x, y and z."""

import io
import itertools
from typing import Any

import numpy as np

from rfbm_hpc.readers.frame import Frame, is_orientation
from rfbm_hpc.readers.image import Image, MaskError, Reading, check_size, rounded, spatial
from rfbm_hpc.readers.units import converted, unit_name


def read_nrrd(content: bytes, reading: Reading) -> Image:
    import nrrd

    stream = io.BytesIO(content)
    header = nrrd.read_header(stream)
    check_size(header["sizes"])
    if "data file" in header or "datafile" in header:
        raise MaskError("keeps its data in another file; save it as a single .nrrd")
    values = nrrd.read_data(header, stream)
    kept = [n for n in range(values.ndim) if _is_spatial(header, n, reading)]
    if sum(length > 1 for n, length in enumerate(values.shape) if n not in kept) > 1:
        raise MaskError("has several axes that are not of space; save one channel, or one time")
    layers = np.moveaxis(values, kept, range(len(kept)))
    layers = layers.reshape(*layers.shape[: len(kept)], -1)
    segments = _segments(header)
    if segments and reading.channel is None and layers.shape[-1] > 1:
        image = _joined(layers, segments)
    else:
        image = Image(spatial(reading.chosen(layers, -1, "channels, frames or layers")))
        chosen = reading.channel or 0
        image.names = {value: name for layer, value, name in segments if layer == chosen}
    image.channels = layers.shape[-1]
    image.revised = len(kept) < values.ndim and not segments
    _calibrate(image, header, kept[: image.values.ndim])
    image.frame = _frame(image, header, kept)
    return image


def _is_spatial(header: dict[str, Any], axis: int, reading: Reading) -> bool:
    """An axis whose direction is `none` is not, whatever its kind."""
    strict = reading.corrects or reading.channel is not None
    if strict and "space directions" in header:
        direction = header["space directions"][axis]
        if direction is None or np.isnan(direction).all():
            return False
    kind = header["kinds"][axis].lower() if "kinds" in header else "domain"
    return kind in ("domain", "space", "???", "none")


def _segments(header: dict[str, Any]) -> list[tuple[int, int, str]]:
    """The layer, value and name of each. Older files have a layer each, and do not say so."""
    numbers = itertools.takewhile(lambda n: f"Segment{n}_ID" in header, itertools.count())
    return [
        (
            int(header.get(f"Segment{n}_Layer", n)),
            int(header.get(f"Segment{n}_LabelValue", 1)),
            str(header.get(f"Segment{n}_Name", header[f"Segment{n}_ID"])).strip(),
        )
        for n in numbers
    ]


def _joined(layers: np.ndarray, segments: list[tuple[int, int, str]]) -> Image:
    """Slicer puts segments that overlap in layers, and each layer may use the same values."""
    ids = [value for _, value, _ in segments]
    if renumbered := len(set(ids)) < len(ids):
        ids = list(range(1, len(ids) + 1))
    if not all(0 <= layer < layers.shape[-1] and value > 0 for layer, value, _ in segments):
        raise MaskError("lists a segment that it has no layer or value for; save it again")
    labelled = np.zeros(layers.shape, np.min_scalar_type(max(ids)))
    for number, (layer, value, _) in zip(ids, segments, strict=True):
        labelled[..., layer][layers[..., layer] == value] = number
    top = labelled[..., 0].copy()
    for layer in np.moveaxis(labelled, -1, 0)[1:]:
        np.copyto(top, layer, where=layer > 0)
    image = Image(spatial(top))
    image.layers = labelled.reshape(*image.values.shape, -1)
    image.names = {number: name for number, (_, _, name) in zip(ids, segments, strict=True)}
    listing = ", ".join(f"{number} = {name}" for number, name in list(image.names.items())[:20])
    image.notes.append(
        f"has {layers.shape[-1]} layers, which are joined{' and numbered anew' * renumbered} "
        f"({listing}). Where segments overlap, `regions` counts the later layer; `channel` takes one"
    )
    return image


def _calibrate(image: Image, header: dict[str, Any], axes: list[int]) -> None:
    if "space directions" in header:
        sizes = [float(np.linalg.norm(header["space directions"][n])) for n in axes]
        units = header.get("space units", [])[: len(axes)]
        units = units if len(set(units)) == 1 else ["mixed"] * len(units)
    else:
        sizes = [abs(float(header["spacings"][n])) for n in axes if "spacings" in header]
        units = [header["units"][n] for n in axes if "units" in header]
    names = [name for unit in units if (name := unit_name(unit))]
    if sizes and len(names) == len(sizes):
        sizes = [converted(size, name, names[0]) for size, name in zip(sizes, names, strict=True)]
        image.unit = names[0]
    else:
        image.unit = next((unit for unit in units if unit.strip('"') and not unit_name(unit)), None)
    image.spacing = tuple(rounded(size, 7) for size in sizes) or None
    if "Segment0_ID" in header:
        image.usual_unit = "mm"


def _frame(image: Image, header: dict[str, Any], axes: list[int]) -> Frame | None:
    if "space directions" not in header:
        if image.spacing is None or not np.isfinite(image.spacing).all():
            return None
        signs = np.sign([header["spacings"][n] for n in axes[: len(image.spacing)]])
        return Frame.of(np.diag(signs * image.spacing), np.zeros(len(signs)))
    steps = np.array([header["space directions"][n] for n in axes[:3]], float)[:, :3]
    first = np.array(header.get("space origin", np.zeros(steps.shape[1])), float)[:3]
    if not len(steps) <= steps.shape[1] == len(first):
        return None
    space = header.get("space", "").upper().removesuffix("-TIME")
    towards = "".join(word[:1] for word in space.split("-")) if "-" in space else space[:3]
    return Frame.of(steps, first, towards if is_orientation(towards) else None)
