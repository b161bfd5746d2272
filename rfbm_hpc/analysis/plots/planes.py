"""Chooses the planes of a grid that a heat map shows, and reads their densities."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.plots import text
from rfbm_hpc.analysis.plots.groups import PlotItem
from rfbm_hpc.analysis.sections import Section, section_range
from rfbm_hpc.schema import AXIS_NAMES


class Averaging(NamedTuple):
    """Over how many cells a section's density is averaged: across the section, and along each side."""

    layers: int = 1
    side: int = 1


# These averagings are tried in order. Thickening comes first, because it keeps the rim sharp.
_OF_A_VOLUME = [Averaging(*pair) for pair in ((3, 1), (5, 1), (5, 2), (5, 3), (7, 5), (9, 8))]
_IN_THE_PLANE = [Averaging(1, side) for side in (2, 3, 4, 6, 8)]
# More averaging must raise the share of visited cells by this factor. Otherwise the empty cells are far
# from any fibre, and averaging would only blur the rest.
_LEAST_GAIN = 1.15


@dataclass(eq=False)
class Plane:
    """One panel of a heat map: two axes of a grid, at one time and in a range of each other axis.

    Its images have the shape (vertical, horizontal), and are NaN where there is nothing to show.

    Attributes
    ----------
    item, section
        The grid, and the part of it that the panel shows.
    axes
        The numbers of the horizontal and the vertical axis.
    """

    item: PlotItem
    section: Section
    axes: tuple[int, int]

    def as_image(self, values: np.ndarray) -> np.ndarray:
        """Turn values on the section's axes into an image."""
        return values.T if self.axes[0] < self.axes[1] else values

    @property
    def edges(self) -> list[np.ndarray]:
        return [self.section.edges[axis] for axis in self.axes]

    @property
    def extent(self) -> np.ndarray:
        return np.array([edges[[0, -1]] for edges in self.edges])

    @property
    def place(self) -> dict[int, float]:
        """The coordinate at which the volume is cut, by axis. For a thick section it is the middle."""
        cut = [*self.section.ranges, *self.item.table.get("slab", {})]
        return {a: float(self.section.limits[a].mean()) for a in map(AXIS_NAMES.index, cut)}

    @functools.cached_property
    def _in_tissue(self) -> np.ndarray:
        """Which cells have a volume. In a mask with soft walls, only those that hold tissue count."""
        domain = self.item.case.domain
        if domain.is_image and self.item.case.wall.soft:
            return self.section.tissue > 0
        return self.section["volume"] > 0

    @functools.cached_property
    def _averaged(self) -> tuple[Averaging, np.ndarray]:
        """The density, averaged as the user asks, or else until most of the tissue has samples."""
        asked = self.item.options.binning
        best = Averaging(1, asked or 1)
        density = self._density(best)
        if asked or not self.item.case.domain.is_image or not self._in_tissue.any():
            return best, density
        may_thicken = self.section.ranges and self.item.options.thickness is None
        for number, trial in enumerate(_OF_A_VOLUME if may_thicken else _IN_THE_PLANE):
            if (visited := self._visited(density)) >= 0.5:
                break
            smoother = self._density(trial)
            if self._visited(smoother) > visited * (_LEAST_GAIN if number else 1):
                best, density = trial, smoother
            elif visited and trial.side > 1:
                break
        return best, density

    def _visited(self, density: np.ndarray) -> float:
        return float(np.mean(density[self._in_tissue] > 0))

    def _thickened(self, layers: int) -> Section:
        ranges = {
            axis: section_range(self.item, axis, (low + high) / 2, layers * (high - low))
            for axis, (low, high) in self.section.ranges.items()
        }
        return Section(self.item, ranges, self.section.row) if layers > 1 else self.section

    def _density(self, averaging: Averaging) -> np.ndarray:
        """Return the mean density around each cell of the section, whose own tissue keeps its shape."""
        section, side = self._thickened(averaging.layers), averaging.side
        share, volume = (_block_sums(section[name], side) for name in ("probability", "volume"))
        density = share / np.where(volume > 0, volume, np.nan)
        shown = self._in_tissue | ((density > 0) & (self.section["volume"] > 0))
        return np.where(shown, density, np.nan)

    @property
    def density(self) -> np.ndarray:
        return self.as_image(self._averaged[1])

    @property
    def probability(self) -> np.ndarray:
        """Each cell's share of the samples. Averaging makes it smoother, but no larger."""
        return self.density * self.as_image(self.section["volume"])

    @property
    def was_sparse(self) -> bool:
        """Whether the plane is averaged because most of its cells were never visited."""
        return not self.item.options.binning and self._averaged[0] != Averaging()

    @property
    def words(self) -> list[str]:
        """The parts of a panel's title: the section's position, its time, and any averaging."""
        item, (layers, side) = self.item, self._averaged[0]
        unit = item.length_unit if item.case.domain.is_image else None
        words = [
            text.length((low + high) / 2, unit, axis)
            for axis, (low, high) in self.section.ranges.items()
        ]
        words += [
            f"{a} from {low} to {high}" for a, (low, high) in item.table.get("slab", {}).items()
        ]
        if item.has_snapshots:
            words.append(text.time(item["time"][self.section.row]))
        if layers > 1 or (self.section.ranges and item.options.thickness):
            low, high = next(iter(self._thickened(layers).ranges.values()))
            thickness = text.length(high - low, unit)
            words.append(f"{thickness} thick" if unit else f"thickness {thickness}")
        return words + [f"binned {side}×{side}"] * (side > 1)


def _block_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Give each cell of a plane the sum over its square block of `side` × `side` cells."""
    for axis, length in enumerate(values.shape if side > 1 else ()):
        sums = np.add.reduceat(values, np.arange(0, length, side), axis)
        values = sums.take(np.arange(length) // side, axis)
    return values


def planes_of(item: PlotItem) -> list[Plane]:
    """Return a grid's planes. A solid has three through its middle, or those that were asked for."""
    asked = {axis: at for axis, at in item.options.slices.items() if axis in item.axes}
    pairs = list(itertools.combinations(item.axes[:3], 2))
    pairs = [pair for pair in pairs if set(asked) - set(pair)] or pairs
    found = []
    for row, pair in itertools.product(
        range(len(item["step"]) if item.has_snapshots else 1), pairs
    ):
        axes = item.case.domain.upright((AXIS_NAMES.index(pair[0]), AXIS_NAMES.index(pair[1])))[0]
        cut = [axis for axis in item.axes if axis not in pair]
        for place in itertools.product(*(asked.get(axis, [None]) for axis in cut)):
            ranges = {
                axis: section_range(item, axis, at, item.options.thickness)
                for axis, at in zip(cut, place, strict=True)
            }
            found.append(Plane(item, Section(item, ranges, row), axes))
    return found
