"""The mask as a domain: what the rest of the program asks of tissue that an image draws."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import PrivateAttr, TypeAdapter

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Domain
from rfbm_hpc.geometry.shapes.mask.keys import MaskKeys, blaming
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels, border_share, outline_of
from rfbm_hpc.geometry.shapes.mask.reading import (
    aligned,
    barrier_sides,
    load_image,
    load_pixels,
    read_file,
)
from rfbm_hpc.geometry.shapes.mask.shape import BEYOND, MARGIN
from rfbm_hpc.geometry.shapes.mask.volumes import BoxVolumes, wall_volumes
from rfbm_hpc.geometry.volumes import AxisEdges
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.readers.frames import DIRECTIONS, Placement, upright
from rfbm_hpc.readers.images import size_text
from rfbm_hpc.readers.labels import distinct, find_tissue, whole_labels
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.readers.units import sides_text

Record = TypeVar("Record")


def as_json(record: Any) -> np.ndarray:
    """Return a dataclass as the bytes of its JSON, to be kept as a dataset."""
    text = json.dumps(dataclasses.asdict(record), default=lambda number: number.item())
    return np.frombuffer(text.encode(), np.uint8)


def _from_json(kind: type[Record], dataset: Any) -> Record:
    return TypeAdapter(kind).validate_python(json.loads(dataset[()].tobytes()))


def stored_ontology(datasets: Mapping[str, Any]) -> Ontology:
    """Return the ontology of a result's mask, without reading its labels."""
    return _from_json(Ontology, datasets["mask/ontology_json"])


class Mask(MaskKeys, Domain):
    """Tissue drawn in an image or a volume. Its walls are `outer` and, if it has holes, `inner`."""

    starts_uniformly: ClassVar[bool] = True
    arbitrary_origin: ClassVar[bool] = True
    is_image: ClassVar[bool] = True
    default_window: ClassVar[tuple[str, str]] = ("0%", "100%")
    _pixels: Pixels = PrivateAttr()
    _towards: str | None = PrivateAttr(None)  # the direction of each axis, such as "RAS"
    _notes: tuple[str, ...] = PrivateAttr(())  # warnings about its second images

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> Domain:
        if self.pixel_size == "file" and self.unit and not noise.given("sigma", "k"):
            raise BadKeyError(
                "frame" if self.frame else "pixel_size",
                f"needs a step to go with it; give noise.sigma in {self.unit}, or noise.K",
            )
        if "mask/tissue" in inputs.stored:
            read_file(inputs, "file", self.file)
            if self.ontology:
                inputs.read("ontology", self.ontology)
            return self.restored_with_labels(inputs.stored)
        copy = self.model_copy()
        pixels = copy._pixels = load_pixels(self, inputs)
        copy._towards = pixels.placement.towards if pixels.placement else None
        inputs.describe(self.file, copy.description, pixels.adjustments)
        if self.ontology:
            inputs.describe(self.ontology, f"{len(pixels.ontology.acronyms):,} structures")
        return copy

    @property
    def description(self) -> str:
        """The mask's size, unit and pieces of tissue, in one line."""
        pixels = self.pixels
        pieces, holes = len(pixels.islands), pixels.holes
        return (
            f"{size_text(pixels.tissue.shape)} pixels of {sides_text(pixels.pixel, self.unit)}; "
            f"{pixels.count:,} are tissue, in {pieces:,} piece{'s' * (pieces != 1)} with "
            f"{holes:,} hole{'s' * (holes != 1)}"
        )

    def tissue_in(
        self,
        inputs: Inputs,
        key: str,
        name: str,
        channel: int | None,
        dark: bool,
        threshold: float | None,
    ) -> np.ndarray:
        """Return which of the mask's pixels are tissue in a second image.

        The deck gives its `name` under `key`. `dark` and `threshold` are as for the mask itself.
        """
        image = load_image(self, inputs, key, name, channel)
        found = aligned(self.pixels, key, image, find_tissue(image, dark, threshold, []))
        page = ["with index 0 of its palette as the page"] * image.zero_is_background
        description = f"{size_text(found.shape)} pixels, of which {found.sum():,} are marked"
        inputs.describe(name, description, image.adjustments + page)
        return found

    def labels_in(
        self, inputs: Inputs, key: str, name: str, channel: int | None
    ) -> tuple[np.ndarray, Ontology]:
        """Return a second image's label at each of the mask's pixels, and their ontology.

        That is the mask's, if it has one, and else holds the names that the image gives.
        """
        read_file(inputs, key, name)
        group, ontology = f"mask/second/{inputs.digests[name][:12]}_{channel}", self.pixels.ontology

        def labels() -> np.ndarray:
            image = load_image(self, inputs, key, name, channel)
            with blaming(key):
                found = whole_labels(image, ontology, adjustments := list(image.adjustments))
            if found is None:
                raise BadKeyError(key, "must name an image of whole numbers, and not a JPEG")
            found = aligned(self.pixels, key, image, found)
            count = np.count_nonzero(distinct(found))
            inputs.describe(
                name, f"{size_text(found.shape)} pixels with {count:,} labels", adjustments
            )
            return found

        def names() -> np.ndarray:
            return as_json(Ontology(load_image(self, inputs, key, name, channel).names))

        found = inputs.array(f"{group}/labels", labels)
        if not ontology.is_whole:
            ontology = _from_json(Ontology, inputs.array(f"{group}/ontology_json", names))
        return found, ontology

    def note(self, name: str, sentences: list[str]) -> None:
        """Add warnings about the second image `name`, each a sentence without its subject."""
        self._notes = tuple(dict.fromkeys([*self._notes, *(f"{name} {s}" for s in sentences)]))

    @property
    def pixels(self) -> Pixels:
        return self._pixels

    def geometry(self) -> Any:
        return self.pixels.geometry()

    @property
    def has_barriers(self) -> bool:
        return bool(self.barriers)

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer", "inner") if self.pixels.holes else ("outer",)

    @property
    def bounds(self) -> np.ndarray:
        """The ends of the whole image, so that a grid which fills them overlays it."""
        sides = np.multiply(self.pixels.tissue.shape, self.pixels.pixel)
        return np.column_stack([self.pixels.low, self.pixels.low + sides])

    @property
    def _sides(self) -> np.ndarray:
        """The sides of the box around the tissue."""
        return np.diff(self.pixels.extent)[:, 0] * self.pixels.pixel

    @property
    def size(self) -> float:
        return float(self._sides.min())

    @property
    def volume(self) -> float:
        return self.pixels.count * math.prod(self.pixels.pixel)

    def largest_depth(self, wall: int | None) -> float:
        return math.hypot(*self._sides) if wall == 1 else self.size / 2 * (1 + 1e-6)

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        return wall_volumes(self.pixels, wall, edges, clipped=not soft)

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        whole = {a: ends for a, ends in enumerate(self.bounds) if a not in (*kept, *slab)}
        return BoxVolumes(
            self.pixels, {**kept, **slab, **whole}, len(kept), bool(whole) or not soft
        )

    def default_edges(self, axis: int) -> np.ndarray:
        return self.pixels.edges(axis)

    def outline(self) -> list[np.ndarray]:
        """Return the lines around the tissue; for a volume, those of its three middle sections."""
        tissue, pixel, low = self.pixels.tissue, self.pixels.pixel, self.pixels.low
        if self.ndim == 2:
            return [line * pixel + low for line in outline_of(tissue)]
        return [
            np.insert(line, axis, middle + 0.5, axis=1) * pixel + low
            for axis, middle in enumerate(self.pixels.extent.sum(axis=1) // 2)
            for line in outline_of(tissue.take(middle, axis))
        ]

    def inside(self, points: np.ndarray) -> np.ndarray:
        return self.pixels.inside(np.asarray(points, float))

    def holds(self, point: tuple[float, ...]) -> bool:
        return bool(self.inside(np.array([point]))[0])

    def has_wall_within(self, box: np.ndarray) -> bool:
        """Look for the wall among the pixels, so that checking a deck needs no distances."""
        if self.obstacles:
            return super().has_wall_within(box)
        low, high = ((box.T - self.pixels.low) / self.pixels.pixel).clip(-1, 2**40) + MARGIN
        held = self.pixels.codes[
            tuple(map(slice, np.ceil(low).astype(int) - 1, high.astype(int) + 1))
        ]
        return bool(0 < np.count_nonzero(held & BEYOND) < held.size)

    @property
    def depth_error(self) -> float:
        return 2 * math.hypot(*self.pixels.pixel)

    @property
    def shared_memory(self) -> int:
        pixels = self.pixels
        arrays = (pixels.tissue, pixels.labels, pixels.codes)
        return sum(array.nbytes for array in arrays if array is not None) + pixels.distance_bytes

    def coarser(self, most: int) -> "Mask":
        """Return the same tissue in about `most` pixels or fewer, for a quick trial."""
        pixels, copy = self.pixels, self.model_copy()
        every = math.ceil((pixels.tissue.size / most) ** (1 / self.ndim))
        # The pixels that are kept include one of tissue, so that some tissue is left.
        through = np.unravel_index(pixels.tissue.argmax(), pixels.tissue.shape)
        kept = tuple(slice(at % every, None, every) for at in through)
        copy._pixels = Pixels(
            pixels.tissue[kept].copy(),
            None if pixels.labels is None else pixels.labels[kept].copy(),
            tuple(side * every for side in pixels.pixel),
            pixels.low,
            ontology=pixels.ontology,
            barriers=pixels.barriers,
        )
        return copy

    def datasets(self) -> dict[str, np.ndarray]:
        pixels = self.pixels
        kept = {
            "tissue": pixels.tissue.view(np.uint8),
            "pixel_size": np.array(pixels.pixel),
            "corner": np.array(pixels.low),
            "towards": np.array(list(self._towards), "S1") if self._towards else None,
            "labels": pixels.labels,
            "placement_json": as_json(pixels.placement) if pixels.placement else None,
            "ontology_json": as_json(pixels.ontology),
        }
        return {f"mask/{name}": values for name, values in kept.items() if values is not None}

    def restored(self, datasets: Any) -> "Mask":
        """Return the mask with the tissue that a result keeps, which is all that figures and fits need."""
        pixel, low, towards = (
            tuple(datasets[path][()].tolist()) if path in datasets else ()
            for path in ("mask/pixel_size", "mask/corner", "mask/towards")
        )
        copy = self.model_copy()
        copy._pixels = Pixels(datasets["mask/tissue"][()].view(bool), None, pixel, low)
        copy._towards = b"".join(towards).decode() or None
        return copy

    def restored_with_labels(self, datasets: Mapping[str, Any]) -> "Mask":
        """Return the mask as `restored` does, with its labels, ontology and placement too."""
        copy = self.restored(datasets)
        copy.pixels.labels = datasets["mask/labels"][()] if "mask/labels" in datasets else None
        copy.pixels.placement = _from_json(Placement, datasets["mask/placement_json"])
        copy.pixels.ontology = stored_ontology(datasets)
        copy.pixels.barriers = barrier_sides(self, copy.pixels.ontology)
        return copy

    def upright(self, plane: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        if self._towards is None:
            return plane, plane[1] == 1  # row 0 is at the top
        across, vertical, upwards = upright("".join(self._towards[axis] for axis in plane))
        return (plane[across], plane[vertical]), not upwards

    def direction(self, axis: int) -> str | None:
        return self._towards and DIRECTIONS[self._towards[axis]]

    def uniform_points(self, uniform: np.ndarray) -> np.ndarray:
        return self.pixels.runs.uniform_points(uniform)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        pixels, unit = self.pixels, f" {self.unit}" if self.unit else ""
        found = list(pixels.notes)
        border = border_share(pixels.tissue)
        if border > 0.9 and pixels.count < pixels.tissue.size and self.labels is None:
            other = "dark" if self.tone == "bright" else "bright"
            found.append(
                f"looks like {other} tissue on a {self.tone} page, and the page is taken for the "
                f'tissue; if so, set inside = "{other}"'
            )
        if border:
            found.append("has tissue that touches the border of the image, which acts as a wall")
        if self.barriers and (idle := [self.barriers[number] for number in pixels.idle_barriers]):
            pairs = "; ".join(f"{first} and {second}" for first, second in idle[:10])
            found.append(
                f"has no place where these structures of domain.barriers touch: {pairs}"
                f"{f'; and {len(idle) - 10:,} more pairs' * (len(idle) > 10)}"
            )
        if len(sizes := pixels.islands) > 1:
            found.append(
                f"has {len(sizes):,} separate islands of tissue, from {sizes[-1]:,} to {sizes[0]:,} "
                f"pixels{', counting what barriers cut off' * self.has_barriers}; a uniform start "
                f"puts particles in all of them"
            )
        if tests_end_points and (gap := pixels.thinnest_gap(JUMPED_BELOW * sigma)):
            width, place = gap[0], gap[1] + pixels.low
            found.append(
                f"has a barrier only {width:g}{unit} wide, at ({', '.join(f'{x:g}' for x in place)}): "
                f"it is thinner than a long step with sigma = {sigma:g}{unit}, so particles jump it. "
                f"{PATH_TEST_CURE}"
            )
        if sigma > 2 * min(pixels.pixel):
            found.append(
                f"has pixels of {min(pixels.pixel):g}{unit}, and the step, sigma = {sigma:g}{unit}, "
                f"is large against them; finer detail is lost. Check noise.sigma and pixel_size"
            )
        return [f"{self.file} {sentence}" for sentence in found] + list(self._notes)
