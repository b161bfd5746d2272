"""The share of samples, and the density, in each labelled region of a mask."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from rfbm_hpc.measures.bin_search import OUTSIDE
from rfbm_hpc.measures.binners import pixel_number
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
    """Looks up the region of a sample's pixel."""

    shape: MaskShape
    numbers: np.ndarray  # each pixel's region, from 1; 0 for none

    def bin_of(self, x: Point) -> int:
        pixel = pixel_number(self.shape, x)
        return int(np.int64(self.numbers[np.uint64(pixel)])) - 1 if pixel >= 0 else OUTSIDE

    def same_bin_radius(self, x: Point) -> float:
        return to_pixel_border(self.shape, x)


@dataclass
class RegionMap:
    """Which region each pixel of a label image belongs to."""

    mask: Mask
    labels: np.ndarray
    region_of: dict[int, int]  # the number of each label's region, counted from 1
    ids: list[int]  # the label that names each region
    names: list[str]
    clipped: bool  # Only tissue counts towards a volume. This is false with soft walls.

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The region of each pixel, counted from 1, or 0 if it is in none."""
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
        """Return the volume of each region, from its whole pixels."""
        pixels, counts = self.mask.pixels, np.zeros(len(self.ids) + 1)
        for part in _slabs(self.labels):
            numbers = self.numbers[part][pixels.tissue[part] | (not self.clipped)]
            counts += np.bincount(numbers, minlength=len(counts))
        return counts[1:] * math.prod(pixels.pixel)

    def volumes_in(self, accessible: Domain) -> np.ndarray:
        """Return the volume of each region within a domain that may cut pixels, as obstacles do."""
        edges = {axis: self.mask.pixels.edges(axis) for axis in range(self.mask.ndim)}
        volumes = cell_volumes(accessible, edges, {}, False).ravel()
        return np.bincount(self.numbers.ravel(), volumes, len(self.ids) + 1)[1:]


def _slabs(values: np.ndarray) -> Iterator[slice]:
    """Yield slices of the first axis that are small enough to work on at once."""
    rows = max(2**21 * len(values) // values.size, 1)
    return (slice(start, start + rows) for start in range(0, len(values), rows))


class Regions(Histogram):
    """The share of samples and the density in each labelled region of a mask."""

    labels: Labels | None = None
    """The regions, by id or acronym; each includes its parts in the ontology. By default every label
    in the tissue is a region, and the voxels of a structure that belong to none of its parts are
    called "NAME (unassigned)".
    """
    file: Text | None = None
    """Another image of the mask's size from which to take the labels. By default they are the mask's."""
    channel: Channel | None = None
    """The channel of `file` to read, if it has several."""

    def view(self, domain: Domain) -> View:
        return View(form="bars")

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        if not isinstance(scene.domain, Mask):
            raise BadKeyError("kind", 'needs shape = "mask"')
        regions = self.region_map(scene.domain, inputs, not scene.wall.soft)
        whole = scene.accessible is scene.domain.bare or scene.wall.only_soft
        return Bins(
            {"label": np.array(regions.ids)},
            {},
            regions.binner,
            regions.volumes if whole else functools.partial(regions.volumes_in, scene.accessible),
            labels={"name": (("label",), np.array(regions.names, object))},
            compares_halves=self.times is None,
        )

    def remarks(self, datasets: Any) -> list[str]:
        remarks = self._remark_on_soft_walls(datasets)
        if "halves_agree" in datasets and (differ := datasets["halves_agree"][()] == 0).any():
            first, second = (datasets[f"probability_{h}_half"][()] for h in ("first", "second"))
            most = int((np.abs(second - first) * differ).argmax())
            remarks.append(
                f"the two halves of its window disagree in {differ.sum()} of {len(differ)} regions, "
                f"so these densities are not stationary and depend on run.steps. The share of "
                f"{datasets['name'].asstr()[most]} went from {first[most]:.3g} to {second[most]:.3g}"
            )
        return remarks

    def region_map(self, mask: Mask, inputs: Inputs, clipped: bool = True) -> RegionMap:
        """Return the regions of this mask. With `clipped`, only tissue counts towards their volumes."""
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
        if self.labels is None:  # Each label is a region of its own, without its parts.
            found = set(ids)
            names = [
                f"{name} (unassigned)" if len(ontology.family(n) & found) > 1 else name
                for n, name in zip(ids, names, strict=True)
            ]
        return RegionMap(mask, image, region_of, ids, names, clipped)

    def _image(self, mask: Mask, inputs: Inputs) -> tuple[np.ndarray, Ontology]:
        """Return the image of labels, and the ontology that names them."""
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
    """Return the number of the region, from 1, for each label and each of its descendants."""
    region_of: dict[int, int] = {}
    for number, label in enumerate(labels, 1):
        for member in ontology.family(label):
            if (other := region_of.setdefault(member, number)) != number:
                raise BadKeyError(
                    "labels",
                    f"has {labels[other - 1]} and {label}, which overlap; put them in two measurements",
                )
    return region_of
