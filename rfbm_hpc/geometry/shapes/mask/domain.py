"""Tissue drawn in an image or a volume."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pydantic import PrivateAttr, model_serializer

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, AxisEdges, Domain
from rfbm_hpc.geometry.shapes.mask import pixels as mask_report
from rfbm_hpc.geometry.shapes.mask.keys import MaskKeys
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels, outline_of
from rfbm_hpc.geometry.shapes.mask.reading import aligned, load_image, load_pixels, reading_of
from rfbm_hpc.geometry.shapes.mask.volumes import BoxVolumes, wall_volumes
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.readers.frame import DIRECTIONS, upright
from rfbm_hpc.readers.image import READER_VERSION, Image, MaskError, Reading
from rfbm_hpc.readers.read import read_image


class Mask(MaskKeys, Domain):
    starts_uniformly: ClassVar[bool] = True
    arbitrary_origin: ClassVar[bool] = True
    is_image: ClassVar[bool] = True
    default_window: ClassVar[tuple[str, str]] = ("0%", "100%")
    _pixels: Pixels = PrivateAttr()
    _version: int = PrivateAttr(READER_VERSION)
    _revised: bool = PrivateAttr(False)  # version 1 of the readers would make another run of it
    _towards: str | None = PrivateAttr(None)  # where each axis grows to, as in RAS
    _notes: tuple[str, ...] = PrivateAttr(())  # about its other files

    def loaded(self, inputs: Inputs, noise: NoiseTable) -> Domain:
        if self.pixel_size == "file" and self.unit and not noise.given("sigma", "k"):
            raise BadKeyError(
                "frame" if self.frame else "pixel_size",
                f"needs a step to go with it; give noise.sigma in {self.unit}, or noise.K",
            )
        copy = self.model_copy()
        copy._version = self.reader or (1 if inputs.from_result else READER_VERSION)
        copy._pixels = load_pixels(self, inputs, copy._version)
        copy._revised, placement = copy._pixels.revised, copy._pixels.placement
        copy._towards = placement.towards if placement else None
        return copy

    @model_serializer(mode="wrap")
    def _with_reader(self, dump: Any) -> dict[str, Any]:
        """Settings name the readers' version only where version 1 would not do. So runs can go on
        and be merged exactly if their masks are the same.
        """
        keys = {key: value for key, value in dump(self).items() if key != "reader"}
        return {**keys, "reader": self._version} if self._revised else keys

    def reading(self, channel: int | None) -> Reading:
        return reading_of(self, channel, self._version)

    def use_labels(self) -> np.ndarray | None:
        """Its own labels, for a start or a measurement."""
        self._revised |= self.pixels.relabelled
        return self.pixels.labels

    def use_image(
        self, inputs: Inputs, key: str, name: str, channel: int | None, view: Callable[[Image], Any]
    ) -> Any:
        """What a start or a measurement sees in a second image, on the mask's pixels."""
        image = load_image(inputs, key, name, self.reading(channel))
        seen = view(image)
        if image.revised:
            try:
                old = view(read_image(inputs.read(key, name), reading_of(self, channel, 1)))
            except MaskError:
                old = None
            self._revised |= not np.array_equal(seen, old)
        return None if seen is None else aligned(self.pixels, key, image, seen)

    def note(self, name: str, sentences: list[str]) -> None:
        self._notes = tuple(dict.fromkeys([*self._notes, *(f"{name} {s}" for s in sentences)]))

    @property
    def pixels(self) -> Pixels:
        return self._pixels

    def geometry(self) -> Any:
        return self.pixels.geometry()

    @property
    def walls(self) -> tuple[str, ...]:
        return ("outer", "inner") if self.pixels.holes else ("outer",)

    @property
    def bounds(self) -> np.ndarray:
        """Of the whole image, so that what is drawn in them overlays it."""
        sides = np.multiply(self.pixels.tissue.shape, self.pixels.pixel)
        return np.column_stack([self.pixels.low, self.pixels.low + sides])

    @property
    def _sides(self) -> np.ndarray:
        """Of the box around the tissue."""
        return np.diff(self.pixels.extent)[:, 0] * self.pixels.pixel

    @property
    def size(self) -> float:
        return float(self._sides.min())

    @property
    def volume(self) -> float:
        return self.pixels.count * math.prod(self.pixels.pixel)

    def deepest(self, wall: int | None) -> float:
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
        """Of a volume, those of its three middle sections."""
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

    @property
    def depth_error(self) -> float:
        return 2 * math.hypot(*self.pixels.pixel)

    @property
    def shared_memory(self) -> int:
        pixels = self.pixels
        arrays = (pixels.tissue, pixels.labels, pixels.codes)
        return sum(array.nbytes for array in arrays if array is not None) + pixels.distance_bytes

    def coarser(self, most: int) -> "Mask":
        """The same tissue in about `most` pixels or fewer, with no labels."""
        pixels, copy = self.pixels, self.model_copy()
        every = math.ceil((pixels.tissue.size / most) ** (1 / self.ndim))
        # Through a pixel of tissue, so that some is left.
        through = np.unravel_index(pixels.tissue.argmax(), pixels.tissue.shape)
        tissue = pixels.tissue[tuple(slice(at % every, None, every) for at in through)].copy()
        copy._pixels = Pixels(
            tissue, None, tuple(side * every for side in pixels.pixel), pixels.low
        )
        return copy

    def datasets(self) -> dict[str, np.ndarray]:
        pixels = self.pixels
        kept = {"tissue": pixels.tissue.view(np.uint8), "pixel_size": np.array(pixels.pixel)}
        if any(pixels.low):
            kept["corner"] = np.array(pixels.low)
        if self._towards:
            kept["towards"] = np.array(list(self._towards), "S1")
        return {f"mask/{name}": values for name, values in kept.items()}

    def restored(self, datasets: Any) -> Domain:
        copy, kept = self.model_copy(), {key: item[()] for key, item in datasets["mask"].items()}
        pixel, low = (tuple(map(float, kept.get(key, ()))) for key in ("pixel_size", "corner"))
        copy._pixels = Pixels(kept["tissue"].view(bool), None, pixel, low)
        copy._towards = b"".join(kept.get("towards", ())).decode() or None
        return copy

    def upright(self, plane: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        if self._towards is None:
            return plane, plane[1] == 1  # row 0 is at the top
        across, vertical, upwards = upright("".join(self._towards[axis] for axis in plane))
        return (plane[across], plane[vertical]), not upwards

    def direction(self, axis: int) -> str | None:
        return self._towards and DIRECTIONS[self._towards[axis]]

    def spread(self, uniform: np.ndarray) -> np.ndarray:
        return self.pixels.runs.spread(uniform)

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        pixels, unit = self.pixels, f" {self.unit}" if self.unit else ""
        found = list(pixels.notes)
        border = mask_report.border_share(pixels.tissue)
        if border > 0.9 and pixels.count < pixels.tissue.size and self.labels is None:
            other = "dark" if self.tone == "bright" else "bright"
            found.append(
                f"looks like {other} tissue on a {self.tone} page, and the page is taken for the "
                f'tissue; if so, set inside = "{other}"'
            )
        if border:
            found.append("has tissue that touches the border of the image, which acts as a wall")
        if len(sizes := pixels.islands) > 1:
            found.append(
                f"has {len(sizes):,} separate islands of tissue, from {sizes[-1]:,} to {sizes[0]:,} "
                f"pixels; a uniform start puts particles in all of them"
            )
        if tests_end_points and (barrier := pixels.barrier(JUMPED_BELOW * sigma)):
            width, place = barrier[0], barrier[1] + pixels.low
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
