"""The share of samples, and the density, in each label of a mask."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Channel, Label, Labels, blaming
from rfbm_hpc.geometry.shapes.mask.reading import checked_labels
from rfbm_hpc.geometry.shapes.mask.shape import MaskShape, to_pixel_border
from rfbm_hpc.geometry.volumes import cell_volumes
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.measures.base import Scene, View
from rfbm_hpc.measures.counting import pixel_number
from rfbm_hpc.measures.histogram import Bins, Histogram
from rfbm_hpc.readers.labels import among, as_stored, distinct, true_ids
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.schema import Text

_MOST_REGIONS = 2**16 - 1
_MAY_MERGE = (
    "holds labels above 2^24 as 32-bit floats, so regions with close ids may have merged; give "
    "domain.ontology to have that checked"
)


class RegionBinner(NamedTuple):
    shape: MaskShape
    numbers: np.ndarray  # each pixel's region, from 1; 0 for none

    def bin_of(self, x: Point) -> int:
        pixel = pixel_number(self.shape, x)
        return int(np.int64(self.numbers[np.uint64(pixel)])) - 1 if pixel >= 0 else -1

    def leeway(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)


@dataclass
class RegionMap:
    mask: Mask
    labels: np.ndarray
    region_of: dict[int, int]  # by label; regions count from 1
    ids: list[int]  # of the regions
    names: list[str]
    clipped: bool

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        ids, regions = np.array(sorted(self.region_of.items())).T
        ids = as_stored(ids, self.labels.dtype)
        numbers = np.zeros(self.labels.shape, np.uint16)
        for part in _slabs(self.labels):
            found = ids.searchsorted(self.labels[part]).clip(max=len(ids) - 1)
            numbers[part] = np.where(ids[found] == self.labels[part], regions[found], 0)
        return numbers

    def binner(self) -> RegionBinner:
        return RegionBinner(self.mask.bare.geometry(), self.numbers.reshape(-1))

    def volumes(self) -> np.ndarray:
        pixels, counts = self.mask.pixels, np.zeros(len(self.ids) + 1)
        for part in _slabs(self.labels):
            numbers = self.numbers[part][pixels.tissue[part] | (not self.clipped)]
            counts += np.bincount(numbers, minlength=len(counts))
        return counts[1:] * math.prod(pixels.pixel)

    def volumes_in(self, room: Domain) -> np.ndarray:
        """Where a pixel may count in part."""
        edges = {axis: self.mask.pixels.edges(axis) for axis in range(self.mask.ndim)}
        volumes = cell_volumes(room, edges, {}, False).ravel()
        return np.bincount(self.numbers.ravel(), volumes, len(self.ids) + 1)[1:]


def _slabs(values: np.ndarray) -> Iterator[slice]:
    rows = max(2**21 * len(values) // values.size, 1)
    return (slice(start, start + rows) for start in range(0, len(values), rows))


class Regions(Histogram):
    labels: Labels | None = None
    file: Text | None = None
    channel: Channel | None = None

    def view(self, domain: Domain) -> View:
        return View(form="bars")

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        if not isinstance(scene.domain, Mask):
            raise BadKeyError("kind", 'needs shape = "mask"')
        regions = self.region_map(scene.domain, inputs, not scene.wall.soft)
        whole = scene.room is scene.domain.bare or scene.wall.only_soft
        return Bins(
            {"label": np.array(regions.ids)},
            {},
            regions.binner,
            regions.volumes if whole else functools.partial(regions.volumes_in, scene.room),
            labels={"name": (("label",), np.array(regions.names, object))},
        )

    def region_map(self, mask: Mask, inputs: Inputs, clipped: bool = True) -> RegionMap:
        image, ontology = self._image(mask, inputs)
        present = distinct(image[mask.pixels.tissue])
        if self.labels is None:
            ids = [label for label in true_ids(present, ontology.acronyms, strict=False) if label]
            region_of = {label: number for number, label in enumerate(ids, 1)}
        else:
            with blaming("labels"):
                ids = [ontology.id_of(label) for label in self.labels]
            region_of = _families(self.labels, ontology)
        if not among(present, set(region_of)).any():
            raise BadKeyError(
                "labels", "finds no label in the tissue; check the labels and the file"
            )
        if len(ids) > _MOST_REGIONS:
            raise BadKeyError("labels", f"makes {len(ids):,} regions; name up to {_MOST_REGIONS:,}")
        names = [ontology.acronyms.get(n) or str(n) for n in ids]
        return RegionMap(mask, image, region_of, ids, names, clipped)

    def _image(self, mask: Mask, inputs: Inputs) -> tuple[np.ndarray, Ontology]:
        labels, ontology = mask.pixels.labels, mask.pixels.ontology
        if self.file is not None:
            labels, ontology = mask.labels_in(inputs, "file", self.file, self.channel)
        elif self.channel is not None:
            raise BadKeyError("channel", "applies only with file; or set domain.channel")
        if labels is None:
            raise BadKeyError("file", "must name an image of whole numbers, and not a JPEG")
        with blaming("file" if self.file else "labels"):
            notes = checked_labels(labels, ontology, list(self.labels or ()))
        if self.file:
            mask.note(self.file, notes)
        if labels.dtype == np.float32 and not ontology.is_whole and np.nanmax(labels) > 2**24:
            mask.note(self.file or mask.file, [_MAY_MERGE])
        return labels, ontology


def _families(labels: tuple[Label, ...], ontology: Ontology) -> dict[int, int]:
    region_of: dict[int, int] = {}
    for number, label in enumerate(labels, 1):
        for member in ontology.family(label):
            if (other := region_of.setdefault(member, number)) != number:
                raise BadKeyError(
                    "labels",
                    f"has {labels[other - 1]} and {label}, which overlap; put them in two measurements",
                )
    return region_of
