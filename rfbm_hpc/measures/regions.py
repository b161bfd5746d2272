"""The share of samples, and the density, in each labelled region of a mask."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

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
from rfbm_hpc.measures.bin_search import OUTSIDE, UNSURE
from rfbm_hpc.measures.binners import locate_block, pixel_number, pixels_fit_32_bits
from rfbm_hpc.measures.counting import VECTOR_BLOCK, Missed, add_to_bin, sample_of
from rfbm_hpc.measures.hemispheres import HemisphereBins, Midline, by_hemisphere, midline_of
from rfbm_hpc.measures.histogram import Bins, Histogram, HistogramPlan
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.readers.labels import among, as_stored, true_ids
from rfbm_hpc.readers.ontologies import UNASSIGNED, Ontology
from rfbm_hpc.schema import Flag, Number, Text, count

MOST_DEPTH = 1000
MOST_REGIONS = 2**16 - 1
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

    def vectorizes(self) -> bool:
        return pixels_fit_32_bits(self.shape)

    def count_block(
        self,
        x: Point,
        path: np.ndarray,
        first: int,
        found: np.ndarray,
        counts: np.ndarray,
        missed: Missed,
    ) -> Missed:
        locate_block(self.shape, x, path, first, found)
        for n in range(VECTOR_BLOCK):  # This loop has no branch, so that all its fetches overlap.
            found[VECTOR_BLOCK + n] = self.numbers[np.uint64(max(found[n], 0))]
        region, run = OUTSIDE, 0  # A run of samples in one region is added at once.
        for n in range(VECTOR_BLOCK):
            sure = found[n] != UNSURE
            new = (
                found[VECTOR_BLOCK + n] - 1 if sure else self.bin_of(sample_of(path, first + n, x))
            )
            if new != region:
                missed = add_to_bin(counts, region, run, missed)
                region, run = new, 0
            run += 1
        return add_to_bin(counts, region, run, missed)


@dataclass
class RegionMap:
    """Which region each pixel of a label image belongs to."""

    mask: Mask
    labels: np.ndarray
    region_of: dict[int, int]  # the number of each label's region, counted from 1
    ids: list[int]  # the label that names each region
    names: list[str]
    clipped: bool  # Only tissue counts towards a volume. This is false with soft walls.
    midline: Midline | None = None  # With it, each region has a number for each hemisphere.

    @property
    def sides(self) -> int:
        """Into how many parts each region is divided: 2 with a midline, and otherwise 1."""
        return 2 if self.midline else 1

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The region of each pixel, counted from 1, or 0 if it is in none.

        With a midline, the region r has the number 2r − 1 on the left and 2r on the right.
        """
        ids, regions = np.array(sorted(self.region_of.items())).T
        ids = as_stored(ids, self.labels.dtype)
        index = self.mask.pixels.index_of(self.labels)
        found = ids.searchsorted(index.values).clip(max=len(ids) - 1)
        numbers = index.mapped((regions[found] * (ids[found] == index.values)).astype(np.uint16))
        if self.midline:
            is_left = np.broadcast_to(~self.midline.is_right(self.mask), numbers.shape)
            for part in _slabs(numbers):
                numbers[part] = 2 * numbers[part] - (is_left[part] & (numbers[part] > 0))
        return numbers

    def binner(self) -> RegionBinner:
        return RegionBinner(self.mask.bare.geometry(), self.numbers.reshape(-1))

    @functools.cached_property
    def _pixel_counts(self) -> np.ndarray:
        counts = np.zeros(self.sides * len(self.ids) + 1)
        for part in _slabs(self.labels):
            numbers = self.numbers[part][self.mask.pixels.tissue[part] | (not self.clipped)]
            counts += np.bincount(numbers, minlength=len(counts))
        return counts[1:].reshape(-1, self.sides)

    def volumes(self, accessible: Domain | None = None, apart: bool = False) -> np.ndarray:
        """Return the volume of each region.

        Parameters
        ----------
        accessible
            A domain that may cut pixels, as obstacles do. By default whole pixels count.
        apart
            Whether to give each hemisphere's volume, in the shape (region, hemisphere).
        """
        if accessible is None:
            counts = self._pixel_counts if apart else self._pixel_counts.sum(axis=1)
            return np.asarray(counts * math.prod(self.mask.pixels.pixel))
        edges = {axis: self.mask.pixels.edges(axis) for axis in range(self.mask.ndim)}
        volumes, numbers = cell_volumes(accessible, edges, {}, False).ravel(), self.numbers.ravel()
        if apart:
            return np.bincount(numbers, volumes, 2 * len(self.ids) + 1)[1:].reshape(-1, 2)
        regions = (numbers + 1) // 2 if self.midline else numbers
        return np.bincount(regions, volumes, len(self.ids) + 1)[1:]


def _slabs(values: np.ndarray) -> Iterator[slice]:
    """Yield slices of the first axis that are small enough to work on at once."""
    rows = max(2**21 * len(values) // values.size, 1)
    return (slice(start, start + rows) for start in range(0, len(values), rows))


def ids_of(values: np.ndarray, ontology: Ontology) -> list[int]:
    """Return the ids that the distinct values of a label image stand for, without 0."""
    return [label for label in true_ids(values, ontology.acronyms, strict=False) if label]


class Regions(Histogram):
    """The share of samples and the density in each labelled region of a mask."""

    labels: Labels | None = None
    """The regions, by id or acronym; each includes its parts in the ontology. By default every label
    in the tissue is a region, and the voxels of a structure that belong to none of its parts are
    called "NAME (unassigned)".
    """
    depth: Annotated[int, count(0, MOST_DEPTH)] | None = None
    """The regions are all structures at this depth of the ontology, whose root has depth 0. Without
    this and `labels`, a finished result can be summed to any depth.
    """
    file: Text | None = None
    """Another image of the mask's size from which to take the labels. By default they are the mask's."""
    channel: Channel | None = None
    """The channel of `file` to read, if it has several."""
    hemispheres: Flag | None = None
    """Whether left and right are counted apart. By default they are, if the mask's frame tells them."""
    midline: Number | None = None
    """The coordinate between the hemispheres. By default it is 0 or the middle of the image."""

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        self.at_most_one_of("labels", "depth")
        if self.hemispheres is False and self.midline is not None:
            raise BadKeyError("midline", "does not apply with hemispheres = false; remove it")
        return self

    def view(self, domain: Domain) -> View:
        return View(form="bars")

    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        if not isinstance(scene.domain, Mask):
            raise BadKeyError("kind", 'needs shape = "mask"')
        regions = self.region_map(scene.domain, inputs, not scene.wall.soft)
        regions.midline = self.midline_for(scene.domain, len(regions.ids))
        whole = scene.accessible is scene.domain.bare or scene.wall.only_soft
        volumes = functools.partial(regions.volumes, None if whole else scene.accessible)
        bins = Bins(
            {"label": np.array(regions.ids)},
            {},
            regions.binner,
            volumes,
            {"midline": regions.midline.position} if regions.midline else {},
            labels={"name": (("label",), np.array(regions.names, object))},
            compares_halves=self.times is None,
        )
        apart = functools.partial(volumes, apart=True)
        return HemisphereBins(**vars(bins), hemisphere_volumes=apart) if regions.midline else bins

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        plan = super().plan(scene, inputs)
        assert isinstance(plan, HistogramPlan)
        return by_hemisphere(plan) if isinstance(plan.bins, HemisphereBins) else plan

    def midline_for(self, mask: Mask, regions: int) -> Midline | None:
        """Return the plane between the hemispheres, or None if they are counted together."""
        if self.hemispheres is False:
            return None
        found = midline_of(mask, self.midline)
        if not (asked := self.given("midline", "hemispheres")):
            return found if 2 * regions < MOST_REGIONS else None
        if found is None:
            raise BadKeyError(
                asked[0],
                'needs an axis that runs between left and right; set domain.frame = "file", and '
                "domain.orientation if the file has none",
            )
        low, high = mask.bounds[found.axis]
        if not low <= found.position <= high:
            raise BadKeyError("midline", f"must lie in the image, from {low:g} to {high:g}")
        if 2 * regions >= MOST_REGIONS:
            raise BadKeyError(asked[0], f"can divide up to {MOST_REGIONS // 2:,} regions")
        return found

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
        image, ontology = self.label_image(mask, inputs)
        values = mask.pixels.index_of(image).present_in(mask.pixels.tissue)
        if self.labels is None:
            present = ids_of(values, ontology)
            if self.depth is not None and not ontology.parents:
                raise BadKeyError("depth", "needs a tree of structures; give domain.ontology")
            above = {} if self.depth is None else ontology.ancestors_at(self.depth)
            ids = sorted({above.get(label, label) for label in present})
            numbers = {label: number for number, label in enumerate(ids, 1)}
            region_of = {label: numbers[above.get(label, label)] for label in present}
        else:
            with blaming("labels"):
                ids = [ontology.id_of(label) for label in self.labels]
            region_of = _families(self.labels, ontology)
        if not among(values, set(region_of)).any():
            raise BadKeyError(
                "labels", "finds no label in the tissue; check the labels and the file"
            )
        if len(ids) > MOST_REGIONS:
            raise BadKeyError("labels", f"makes {len(ids):,} regions; name up to {MOST_REGIONS:,}")
        names = [ontology.acronyms.get(n) or str(n) for n in ids]
        if self.labels is None:  # A structure whose parts are regions keeps only its own voxels.
            found = set(ids)
            names = [
                name + UNASSIGNED * (len(ontology.family(n) & found) > 1)
                for n, name in zip(ids, names, strict=True)
            ]
        else:
            alone = map(ontology.means_unassigned, self.labels)
            names = [name + UNASSIGNED * own for name, own in zip(names, alone, strict=True)]
        return RegionMap(mask, image, region_of, ids, names, clipped)

    def label_image(self, mask: Mask, inputs: Inputs) -> tuple[np.ndarray, Ontology]:
        """Return the image of labels, and the ontology that names them."""
        labels, ontology = mask.pixels.labels, mask.pixels.ontology
        if self.file is not None:
            labels, ontology = mask.labels_in(inputs, "file", self.file, self.channel)
        elif self.channel is not None:
            raise BadKeyError("channel", "applies only with file; or set domain.channel")
        if labels is None:
            raise BadKeyError("file", "must name an image of whole numbers, and not a JPEG")
        with blaming("file" if self.file else "labels"):
            present = mask.pixels.index_of(labels).present
            notes = checked_labels(present, ontology, list(self.labels or ()))
        if self.file:
            mask.note(self.file, notes)
        if labels.dtype == np.float32 and not ontology.is_whole and np.nanmax(labels) > 2**24:
            mask.note(self.file or mask.file, [_MAY_MERGE])
        return labels, ontology


def _families(labels: tuple[Label, ...], ontology: Ontology) -> dict[int, int]:
    """Return the number of the region, from 1, for each label and each of its descendants."""
    region_of: dict[int, int] = {}
    for region, label in enumerate(labels, 1):
        for member in ontology.family(label):
            if (other := region_of.setdefault(member, region)) != region:
                raise BadKeyError(
                    "labels",
                    f"has {labels[other - 1]} and {label}, which overlap; put them in two measurements",
                )
    return region_of
