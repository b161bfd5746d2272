"""Sums the regions of a finished run to any depth of the ontology, or to any list of structures.

The counts are added up within each batch, and the errors come from the scatter of those sums. The
parts of a structure are visited by the same fibres, so their errors must not be added instead.
`region_table` makes the table that exports and figures show.

>>> regions = measured_regions(stored)  # doctest: +SKIP
>>> sums = regions.sums([regions.find("CTX"), regions.find("Thalamus", "left")])  # doctest: +SKIP
>>> sums.estimates["density"], sums.estimates["density_error"]  # doctest: +SKIP
"""

import contextlib
import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from rfbm_hpc.analysis.images import image_edges
from rfbm_hpc.analysis.measurement import Measurement, measurements
from rfbm_hpc.analysis.sweeps import case_name, order_of_value, short_names, swept_values
from rfbm_hpc.deck.problems import nearest_of
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask, stored_ontology
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import counting, halves, hemispheres, weighted
from rfbm_hpc.measures.binners import are_pixels
from rfbm_hpc.measures.hemispheres import HEMISPHERES
from rfbm_hpc.measures.plan import COUNTERS
from rfbm_hpc.measures.regions import MOST_DEPTH, MOST_REGIONS, RegionMap, Regions, ids_of
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.labels import distinct, true_ids
from rfbm_hpc.readers.ontologies import UNASSIGNED, Ontology
from rfbm_hpc.store import packing
from rfbm_hpc.store.result import dims_of
from rfbm_hpc.store.stored import Stored, opened

BOTH = "both"
_SIDES = {"l": "left", "lh": "left", "r": "right", "rh": "right", "": BOTH, "bilateral": BOTH}
# A midline that the deck did not give is distrusted if left and right differ by this share of the volume.
_MOST_ASYMMETRY = 0.2
_KEEP_ALL = "measure regions without labels or depth, which can be summed to anything"


class Structure(NamedTuple):
    """A structure of the ontology, or just a label if there is no ontology.

    Attributes
    ----------
    label
        Its id.
    hemisphere
        "left", "right" or "both".
    with_parts
        If false, it is only the voxels that belong to none of its parts.
    """

    label: int
    hemisphere: str = BOTH
    with_parts: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class RegionSums:
    """The samples in some structures, which may overlap. A structure without volume has no density.

    Attributes
    ----------
    volume
        The volume of each structure, or its area in a section.
    batch_counts
        The samples in each structure, of shape (batch, structure).
    batch_samples, batch_in_tissue
        All samples of each batch, and those of them that lay in the tissue.
    tissue_volume
        The volume of all the tissue.
    """

    volume: np.ndarray
    batch_counts: np.ndarray
    batch_samples: np.ndarray
    batch_in_tissue: np.ndarray
    tissue_volume: float

    @property
    def _divisor(self) -> np.ndarray:
        return np.where(self.volume > 0, self.volume, np.nan)

    @functools.cached_property
    def estimates(self) -> dict[str, np.ndarray]:
        """`probability`, `density` and `relative_density`, each with its `_error`.

        The relative density is the density divided by its mean over all the tissue.
        """
        share = np.array(ratio(self.batch_counts, self.batch_samples))
        of_tissue = np.array(ratio(self.batch_counts, self.batch_in_tissue))
        pairs = {
            "probability": share,
            "density": share / self._divisor,
            "relative_density": of_tissue * self.tissue_volume / self._divisor,
        }
        return {
            name + end: values
            for name, pair in pairs.items()
            for end, values in zip(("", "_error"), pair, strict=True)
        }


class MeasuredRegions:
    """The regions that one measurement of a result has counted, to be summed to structures.

    Attributes
    ----------
    item, mask
        The measurement, and the tissue that it was walked in.
    """

    def __init__(self, item: Measurement) -> None:
        self.item, self.mask = item, cast(Mask, item.case.domain.bare)
        self._members = functools.cache(self._find_members)
        self._counts = functools.lru_cache(maxsize=1)(self._read_counts)

    @functools.cached_property
    def _keys(self) -> Regions:
        """The measurement's table in the deck."""
        return Regions(**self.item.table)

    @functools.cached_property
    def labels(self) -> list[int]:
        """The id of each region that was counted."""
        return list(self.item["label"].tolist())

    @functools.cached_property
    def _place(self) -> dict[int, int]:
        """The index in `labels` of each id."""
        return {label: place for place, label in enumerate(self.labels)}

    @functools.cached_property
    def _image(self) -> tuple[np.ndarray, Ontology] | None:
        """The image of labels with its ontology, or None if today's readers reject the stored file."""
        stored = self.item.stored
        with contextlib.suppress(BadKeyError):
            assert stored.mask
            inputs = Inputs(None, stored.input_file, stored=stored.decoded)
            return self._keys.label_image(stored.mask, inputs)
        return None

    def label_plane(self, box: tuple[int | slice, ...]) -> np.ndarray:
        """Return the id of each of the mask's pixels in this box, or 0 where it has none."""
        image = self.item.stored.decoded.get("mask/labels")  # Only the box is read of it.
        if self._keys.file:
            image = self._image and self._image[0]
        if image is None:
            raise InputError(f"the labels of {self.item.stored.path} cannot be read again")
        plane = np.nan_to_num(image[box])
        values, which = np.unique(plane, return_inverse=True)
        return np.array(true_ids(values, self.ontology.acronyms, False))[which].reshape(plane.shape)

    @functools.cached_property
    def ontology(self) -> Ontology:
        """The tree and the names of the structures. It is empty if the labels are only numbers."""
        own = stored_ontology(self.item.stored.decoded)
        return self._image[1] if self._keys.file and not own.is_whole and self._image else own

    def _has_its_parts(self, label: int) -> bool:
        """Return whether a counted region includes its descendants."""
        depth = self._keys.depth
        at_depth = depth is not None and self.ontology.depths.get(label) == depth
        return at_depth or (self._keys.labels is not None and label not in self._without_parts)

    @functools.cached_property
    def _without_parts(self) -> set[int]:
        """The structures of which the deck named only the unassigned voxels."""
        named = filter(self.ontology.means_unassigned, self._keys.labels or ())
        return set(map(self.ontology.id_of, named))

    @functools.cached_property
    def _counted_within(self) -> dict[int, int]:
        """For each structure that was counted only as a part of a larger region, that region."""
        whole = filter(self._has_its_parts, self.labels)
        return {part: n for n in whole for part in self.ontology.family(n) if part != n}

    @functools.cached_property
    def _uncounted(self) -> set[int]:
        """The labels in the tissue that are in no region."""
        if self._keys.labels is None:
            return set()
        present = list(self.ontology.acronyms)
        if self._image:
            present = ids_of(distinct(self._image[0][self.mask.pixels.tissue]), self.ontology)
        return set(present).difference(self.labels, self._counted_within)

    def structures(self, depth: int | None = None) -> list[Structure]:
        """Return the regions as they were counted, or the structures at a depth of the ontology.

        The root has depth 0. A branch that ends earlier is listed by its last structure, and voxels
        of a shallower structure that belong to none of its parts are listed as unassigned.
        """
        ontology, above = self.ontology, {}
        if depth is not None:
            if not ontology.parents:
                raise InputError(
                    f"--depth: {self.item.stored.path} has no tree of structures; its deck needs "
                    f"domain.ontology"
                )
            above = ontology.ancestors_at(depth)
            for label in set(self._counted_within.values()):
                if ontology.depths.get(label, depth) < depth:
                    raise self._refusal(f"only as a whole, so not to depth {depth}", label)
        labels = dict.fromkeys(above.get(label, label) for label in self.labels)
        # A structure is listed without its parts if the deck says so, or if some of them are listed too.
        alone = self._without_parts - {above[label] for label in self.labels if label in above}
        alone |= {n for n in labels if len(ontology.family(n) & labels.keys()) > 1}
        found = [Structure(n, BOTH, n not in alone) for n in labels]
        return found if depth is None or self._keys.labels else sorted(found)

    def find(self, name: str | int, hemisphere: str | None = None) -> Structure:
        """Return a structure, or raise InputError if it is unknown or cannot be summed.

        Parameters
        ----------
        name
            Its id, acronym or full name. "NAME (unassigned)" is its voxels that are in none of its
            parts. A name may begin or end with its hemisphere, as in "left CTX".
        hemisphere
            "left" or "right", or "L" or "R". By default it is both together.
        """
        words = str(name).strip()
        word = (hemisphere or "").strip().lower()
        if (side := _SIDES.get(word, word)) not in (*HEMISPHERES, BOTH):
            raise InputError(
                f'the hemisphere of {words} is "{hemisphere}"; write left, right or both'
            )
        sided = re.fullmatch(r"(?i)(left|right)[\s,:_]+(.+)|(.+?)[\s,:_]+\(?(left|right)\)?", words)
        if sided and not self.ontology.ids_named(words):
            words, side = sided[2] or sided[3], (sided[1] or sided[4]).lower()
        whole = words if self.ontology.ids_named(words) else words.removesuffix(UNASSIGNED)
        structure = Structure(self._label_of(whole), side, whole == words)
        self.check([structure])
        return structure

    def check(self, structures: Sequence[Structure]) -> None:
        """Raise InputError unless the counted regions can be summed to each of these structures."""
        for structure in structures:
            self._members(structure.label, structure.with_parts)
            if structure.hemisphere != BOTH and self._why_no_hemispheres:
                raise InputError(
                    f"{self.item.name} of {self.item.stored.path} cannot tell left from right: "
                    f"{self._why_no_hemispheres}"
                )

    def _label_of(self, name: str) -> int:
        if number := re.fullmatch(r"(-?\d{1,18})(\.0*)?", name):
            if (label := int(number[1])) in self._place or label in self.ontology.acronyms:
                return label
            if not self.ontology.ids_named(name):
                raise InputError(f"{self.item.stored.path} has no structure with the id {label}")
        try:
            return self.ontology.id_of(name)
        except ReadError as error:
            raise InputError(f"the list of structures {error}") from None

    def _find_members(self, label: int, with_parts: bool) -> list[int]:
        """Return the places of the counted regions that make up a structure, or raise InputError."""
        if label in self._counted_within:
            whole = self.name_of(Structure(self._counted_within[label]))
            raise self._refusal(f"only as a part of {whole}", label)
        family = self.ontology.family(label)
        if label in self._place and self._has_its_parts(label):
            if not with_parts and len(family) > 1:
                raise self._refusal("only together with its parts", label)
            return [self._place[label]]
        family = family if with_parts else {label}
        members = [self._place[part] for part in family if part in self._place]
        if not self._uncounted.isdisjoint(family):
            raise self._refusal("only in part" if members else "nowhere", label)
        return members

    def _refusal(self, how: str, label: int) -> InputError:
        """Return the error that says why a structure cannot be summed, given `how` it was counted."""
        name, item = self.name_of(Structure(label)), self.item
        return InputError(
            f"{item.name} of {item.stored.path} has counted {name} {how}; {_KEEP_ALL}"
        )

    @functools.cached_property
    def _why_no_hemispheres(self) -> str | None:
        if self._volumes.shape[1] == 1:
            if hemispheres.midline_of(self.mask, None):
                return "it has counted both together; run it anew, with hemispheres = true"
            return (
                'no axis is known to run between them; that needs frame = "file" and an orientation'
            )
        left, right = self._volumes.T
        uneven = np.abs(left - right).sum() > _MOST_ASYMMETRY * self._volumes.sum()
        if uneven and self._keys.midline is None:
            return (
                "its regions are no mirror images about the middle of the image; check "
                "domain.orientation, or measure regions with a midline"
            )
        return None

    def name_of(self, structure: Structure) -> str:
        """Return a structure's acronym, or else its id, without its hemisphere."""
        name = self.ontology.acronyms.get(structure.label) or str(structure.label)
        return name + UNASSIGNED * (not structure.with_parts)

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        """The volumes, of shape (region, side). There is one side if the hemispheres are together."""
        name = hemispheres.VOLUMES if hemispheres.VOLUMES in self.item.group else "volume"
        return self.item[name].reshape(len(self.labels), -1)

    def _read(self, name: str, row: int) -> np.ndarray:
        """Read one snapshot of a dataset of batches, with the shape (batch, half of the window, ...).

        There is one "half" unless the measurement compares two.
        """
        dataset = self.item.group[name]
        dims, is_late = dims_of(dataset), np.zeros(1, bool)
        if "part" in dims:
            is_late = self.item["part"] > self.item.group.attrs["first_half_ends"]
        # The second axis is that of the snapshots, or that of the parts of the window, or absent.
        first = 2 if dims[1] in ("step", "part") else 1
        sums: Any = np.zeros(
            (len(dataset), 1 + ("part" in dims), *dataset.shape[first:]), dataset.dtype
        )
        for at, values in packing.pieces(dataset, _box_of_snapshot(row, "step" in dims)):
            late = is_late[at[1]] if "part" in dims else is_late
            values = values if first == 2 else values[:, np.newaxis]
            for half in range(sums.shape[1]):
                sums[at[0], half, *at[first:]] += values[:, late == half].sum(axis=1)
        return weighted.to_float(sums) if "digit" in dims else sums

    def _read_counts(self, row: int) -> np.ndarray:
        """Return the counts, of shape (batch, half of the window, region × side)."""
        names = hemispheres.SUMS, "batch_part_counts", "batch_counts"
        counts = self._read(next(name for name in names if name in self.item.group), row)
        return counts.reshape(*counts.shape[:2], -1)

    def _in_tissue(self, counts: np.ndarray, row: int) -> np.ndarray:
        """Return each batch's samples in the tissue, or NaN if an earlier release did not keep them."""
        item, wall = self.item, self.item.case.wall
        if not (wall.soft or wall.absorbs):
            return item.stored.samples(item.name)[:, row]
        if math.isclose(self._volumes.sum(), item.case.domain.volume, rel_tol=1e-9):
            return np.asarray(counts.sum(axis=(1, 2)))
        if COUNTERS in item.group:
            counters = self._read(COUNTERS, row).sum(axis=1).T
            if not counters[counting.UNCLASSIFIED].any():
                beyond = counters[counting.BEYOND_WALL] / np.maximum(counters[counting.TESTED], 1)
                return np.asarray(counters[counting.SELECTED] * (1 - beyond))
        return np.full(len(counts), np.nan)

    def _summing_matrix(self, structures: Sequence[Structure]) -> sparse.csr_array:
        """Return the matrix of zeros and ones that adds regions and sides up to structures."""
        self.check(structures)
        sides, cells = self._volumes.shape[1], []
        for structure in structures:
            both = structure.hemisphere == BOTH
            chosen = range(sides) if both else [HEMISPHERES.index(structure.hemisphere)]
            members = self._members(structure.label, structure.with_parts)
            cells.append([sides * at + side for at in members for side in chosen])
        columns = np.array([cell for row in cells for cell in sorted(row)], np.int64)
        ones, bounds = np.ones_like(columns), np.cumsum([0, *map(len, cells)])
        return sparse.csr_array((ones, columns, bounds), shape=(len(cells), self._volumes.size))

    def sums(self, structures: Sequence[Structure], row: int | None = None) -> RegionSums:
        """Add up the samples in each of these structures.

        Parameters
        ----------
        structures
            From `find` or `structures`.
        row
            The index of a snapshot. By default it is the latest that has samples.
        """
        item, summing = self.item, self._summing_matrix(structures)
        row = item.last_row if row is None else row
        counts = self._counts(row)
        return RegionSums(
            summing @ self._volumes.ravel(),
            (summing @ counts.sum(axis=1).T).T,
            item.stored.samples(item.name)[:, row],
            self._in_tissue(counts, row),
            item.case.domain.volume,
        )

    def _halves(self, structures: Sequence[Structure]) -> dict[str, np.ndarray]:
        """Return the comparison of the two halves of the window, if the measurement has one."""
        if "halves_agree" not in self.item.group:
            return {}
        summing, counters = self._summing_matrix(structures), self._read(COUNTERS, 0)
        counts = [(summing @ half.T).T[:, np.newaxis] for half in self._counts(0).swapaxes(0, 1)]
        samples = [half[:, [counting.ALL]] for half in counters.swapaxes(0, 1)]
        known = not counters[..., counting.UNCLASSIFIED].any()
        found = halves.compare(counts, samples, len(structures))
        return {name: np.where(known, values[0], np.nan) for name, values in found.items()}

    def table(
        self, structures: Sequence[Structure], row: int | None = None
    ) -> dict[str, np.ndarray]:
        """Return the columns of a table with a line for each structure. The arguments are as for `sums`."""
        ontology, sums = self.ontology, self.sums(structures, row)
        parents = [ontology.parents.get(s.label) for s in structures]
        unit, power = self.mask.unit, self.mask.ndim
        unit = unit or ("pixel" if set(self.mask.pixels.pixel) == {1} else "unit")
        words = {
            "name": [self.name_of(s) for s in structures],
            "full_name": [ontology.full_names.get(s.label, "") for s in structures],
            "parent": ["" if up is None else self.name_of(Structure(up)) for up in parents],
            "hemisphere": [s.hemisphere for s in structures],
        }
        return {
            "label": np.array([s.label for s in structures]),
            **{key: np.array(values, object) for key, values in words.items()},
            "depth": np.array([ontology.depths.get(s.label, 0) for s in structures]),
            "volume": sums.volume,
            "counts": sums.batch_counts.sum(axis=0),
            **sums.estimates,
            "volume_unit": np.full(len(structures), f"{unit}^{power}", object),
            "density_unit": np.full(len(structures), f"{unit}^-{power}", object),
            **self._halves(structures),
        }


class GridRegions(MeasuredRegions):
    """Regions that are summed, label by label, from a grid on the mask's own pixels."""

    @functools.cached_property
    def _keys(self) -> Regions:
        return Regions(kind="regions")

    @functools.cached_property
    def _map(self) -> RegionMap:
        stored = self.item.stored
        assert stored.mask
        try:
            found = self._keys.region_map(stored.mask, Inputs(None))
        except BadKeyError:
            raise InputError(
                f"the mask of {stored.path} has no labels to tell regions by"
            ) from None
        found.midline = self._keys.midline_for(stored.mask, len(found.ids))
        return found

    @functools.cached_property
    def labels(self) -> list[int]:
        return self._map.ids

    def _by_region(self, name: str, box: Sequence[slice] = ()) -> np.ndarray:
        """Sum a dataset over the pixels of each region and side, which become its last axis."""
        numbers, dataset = self._map.numbers, self.item.group[name]
        batches = len(dataset) if dataset.ndim > numbers.ndim else 1
        sums = np.zeros((batches, 1 + len(self.labels) * self._map.sides))
        for at, values in packing.pieces(dataset, box):
            own = numbers[at[-numbers.ndim :]].ravel()
            rows = sums[at[0]] if dataset.ndim > numbers.ndim else sums
            for total, batch in zip(rows, values.reshape(len(rows), -1), strict=True):
                total += np.bincount(own, batch, len(total))
        return sums[:, 1:].astype(dataset.dtype)

    @functools.cached_property
    def _volumes(self) -> np.ndarray:
        return self._by_region("volume").reshape(len(self.labels), -1)

    def _read_counts(self, row: int) -> np.ndarray:
        box = _box_of_snapshot(row, self.item.has_snapshots)
        return self._by_region("batch_counts", box)[:, np.newaxis]


def _box_of_snapshot(row: int, has_snapshots: bool) -> tuple[slice, ...]:
    """Return the box of one snapshot in a dataset of batches."""
    return (slice(None), slice(row, row + 1)) if has_snapshots else ()


def can_give_regions(item: Measurement) -> bool:
    """Return whether a measurement is of regions, or a grid on the pixels of a mask that has labels."""
    if item.table["kind"] != "grid":
        return bool(item.table["kind"] == "regions")
    mask, edges = item.case.domain.bare, image_edges(item.group)
    on_pixels = isinstance(mask, Mask) and are_pixels(mask, edges)
    return on_pixels and "mask/labels" in item.stored.decoded


def regions_of(item: Measurement) -> MeasuredRegions:
    """Return the regions of a measurement that `can_give_regions`."""
    return GridRegions(item) if item.table["kind"] == "grid" else MeasuredRegions(item)


def sources_of_regions(stored: Stored, name: str | None = None) -> list[MeasuredRegions]:
    """Return the measurements that give regions, beginning with the most detailed one.

    With a `name`, only that measurement is returned. If there is none, InputError is raised.
    """
    items = measurements(stored)
    if name is not None:
        if name not in items:
            raise InputError(
                f"--measure {name}: is not in {stored.path}; {nearest_of(name, items)}"
            )
        if not can_give_regions(items[name]):
            raise InputError(
                f"--measure {name}: has no regions; choose regions, or a grid on a mask's own pixels"
            )
        return [regions_of(items[name])]
    found = [regions_of(item) for item in items.values() if can_give_regions(item)]
    # The grey levels of a plain picture are no regions, unless the deck has called them so.
    found = [one for one in found if one.item.table["kind"] == "regions" or one.ontology.acronyms]
    if not found:
        raise InputError(f"{stored.path} has counted no regions; add [measure.regions] to its deck")
    return sorted(found, key=lambda one: _preference(one.item), reverse=True)


def _preference(item: Measurement) -> tuple[Any, ...]:
    """Rank a source of regions: having errors counts most, and then counting each label apart."""
    table, has_errors = item.table, len(item.group["batch"]) > 1
    counts_each_label = table.keys().isdisjoint(("labels", "depth"))
    return has_errors, counts_each_label, table["kind"] == "regions", table.get("depth", -1)


def measured_regions(stored: Stored, name: str | None = None) -> MeasuredRegions:
    """Return the regions that a result has counted, or raise InputError if it has none.

    Parameters
    ----------
    stored
        The open result.
    name
        The measurement to sum: regions, or a grid on the pixels of a mask with labels. By default it
        is the most detailed one.
    """
    return sources_of_regions(stored, name)[0]


if TYPE_CHECKING:
    import pandas

# These datasets have one value for the whole measurement, and not one for each region.
_OF_THE_WHOLE = ("outside", "outside_error", "outside_domain", "outside_domain_error")


class Selection(NamedTuple):
    """Which structures to show. By default they are the regions as they were counted.

    Attributes
    ----------
    depth
        All structures at this depth of the ontology.
    names
        The structures with these ids, acronyms or full names.
    hemispheres
        Whether each structure is divided into left and right.
    """

    depth: int | None = None
    names: tuple[str, ...] = ()
    hemispheres: bool = False

    @property
    def is_given(self) -> bool:
        return self != Selection()

    @property
    def words(self) -> list[str]:
        """Words for the name of a file."""
        names = "+".join(self.names) if len(self.names) <= 3 else f"{len(self.names)}_structures"
        depth = "" if self.depth is None else f"depth={self.depth}"
        return [word for word in (depth, names[:60], "hemispheres" * self.hemispheres) if word]

    def among(self, regions: MeasuredRegions) -> list[Structure]:
        """Return the structures, or raise InputError if these regions cannot be summed to them."""
        found = [structure for name in self.names for structure in named(regions, name)]
        found = found or regions.structures(self.depth)
        if self.hemispheres:
            found = [
                one._replace(hemisphere=side)
                for one in found
                for side in HEMISPHERES
                if one.hemisphere not in HEMISPHERES or one.hemisphere == side
            ]
        regions.check(found)
        return list(dict.fromkeys(found))


def named(regions: MeasuredRegions, name: str) -> list[Structure]:
    """Return the structures of one name, or of several between commas. A full name may hold commas."""
    try:
        return [regions.find(name)]
    except InputError:
        if "," not in name.strip(",") or regions.ontology.ids_named(name):
            raise
    return [regions.find(part) for part in name.split(",") if part.strip()]


def checked_selection(depth: Any, structures: Any, hemispheres: bool) -> Selection:
    """Turn the arguments of a command or a function into a `Selection`, or raise InputError."""
    if depth is not None:
        is_whole = isinstance(depth, int | np.integer) and not isinstance(depth, bool)
        if not is_whole or not 0 <= depth <= MOST_DEPTH:
            raise InputError(f"--depth {depth}: must be from 0, the root, to {MOST_DEPTH}")
    if isinstance(structures, str) or not isinstance(structures, Iterable):
        structures = () if structures is None else [structures]
    names = tuple(map(str, structures))
    if names and depth is not None:
        raise InputError("give --depth or a list of structures, and not both")
    if sum(name.count(",") + 1 for name in names) > 4 * MOST_REGIONS:
        raise InputError(f"the list of structures is too long; name up to {MOST_REGIONS:,}")
    return Selection(None if depth is None else int(depth), names, bool(hemispheres))


def selected(
    sources: Sequence[MeasuredRegions], selection: Selection
) -> tuple[MeasuredRegions, list[Structure]]:
    """Return the first of these measurements that can be summed to a selection, and its structures.

    A measurement of regions is tried before any grid, which takes far longer to sum.
    """
    refusals = []
    for regions in sorted(sources, key=lambda one: one.item.table["kind"] != "regions"):
        try:
            return regions, selection.among(regions)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[-1]


def region_table(regions: MeasuredRegions, structures: list[Structure]) -> dict[str, np.ndarray]:
    """Return the columns of the exported table, each of shape (snapshot, structure)."""
    item = regions.item
    as_counted = item.table["kind"] == "regions" and structures == regions.structures()
    shared = ["samples", *(name for name in _OF_THE_WHOLE if as_counted and name in item.group)]
    rows = range(len(item["step"])) if item.has_snapshots else [0]
    tables = [regions.table(structures, row) for row in rows]
    columns = {name: np.array([table[name] for table in tables]) for name in tables[0]}
    times = {name: item[name].reshape(-1, 1) for name in ("step", "time") if item.has_snapshots}
    columns = {**times, **columns, **{name: item[name].reshape(-1, 1) for name in shared}}
    return dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True))


def region_frame(
    results: Sequence[Path | Stored], measure: str | None, selection: Selection
) -> "pandas.DataFrame":
    """Return the tables of several results, one below the other. See `rfbm_hpc.regions`."""
    import pandas

    cases, frames = [], []
    for result in results:
        with opened(result) as stored:
            table = region_table(*selected(sources_of_regions(stored, measure), selection))
            swept = swept_values(stored)
            case = {}
            if len(results) > 1:
                keys = short_names(swept, {*table, "case"})
                case["case"] = case_name(stored)
                case |= {keys[key]: value for key, value in swept.items()}
            columns = {name: [value] * table["label"].size for name, value in case.items()}
            frames.append(pandas.DataFrame(columns | {k: v.ravel() for k, v in table.items()}))
            cases.append((stored.path, swept))
    return pandas.concat([frames[at] for at in order_of_value(cases)], ignore_index=True)
