"""Cuts a section of any thickness out of a finished grid.

>>> section = cut_section(item, "y", 4200, thickness=100)  # doctest: +SKIP
>>> section["probability"], section["volume"], section.tissue  # doctest: +SKIP
"""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np

from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.volumes import BoxVolumes
from rfbm_hpc.measures.bins import lengths
from rfbm_hpc.schema import AXIS_NAMES
from rfbm_hpc.store import packing
from rfbm_hpc.store.result import dims_of


@dataclasses.dataclass(eq=False)
class Section:
    """A grid that is summed over a range of some of its axes.

    ``section[name]`` gives `volume`, `counts`, `probability`, `batch_counts` or `batch_samples`, as
    if the run had measured this slab. They have the remaining `axes` in the grid's order, after the
    axis of the batches. Only the slab is read from the file. A cell that the range cuts counts with
    the share of it that lies within.

    Attributes
    ----------
    item
        The grid.
    ranges
        The lowest and the highest coordinate of each axis that is summed over, by its name.
    row
        The index of the snapshot, which is 0 for a window.
    """

    item: Measurement
    ranges: Mapping[str, tuple[float, float]]
    row: int = 0

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes that remain."""
        return tuple(axis for axis in self.item.axes if axis not in self.ranges)

    @functools.cached_property
    def edges(self) -> dict[int, np.ndarray]:
        """The edges of the cells, by the number of each axis that remains."""
        return {AXIS_NAMES.index(axis): self.item[f"edges_{axis}"] for axis in self.axes}

    @functools.cached_property
    def _shares(self) -> dict[str, tuple[slice, np.ndarray]]:
        """For each axis that is summed over, the cells in its range and the share of each."""
        found = {}
        for axis, ends in self.ranges.items():
            edges = self.item[f"edges_{axis}"]
            shares = (np.diff(edges.clip(*ends)) / np.diff(edges)).round(9)
            first, last = np.flatnonzero(shares)[[0, -1]].tolist()
            found[axis] = slice(first, last + 1), shares[first : last + 1]
        return found

    def _summed(self, name: str) -> np.ndarray:
        """Sum a dataset over the ranges, piece by piece, so that a thick section takes little memory."""
        dataset = self.item.group[name]
        dims = dims_of(dataset)
        shares = {"step": (slice(self.row, self.row + 1), np.ones(1)), **self._shares}
        kept = [place for place, dim in enumerate(dims) if dim not in shares]
        sums = np.zeros([dataset.shape[place] for place in kept])
        box = [shares[dim][0] if dim in shares else slice(None) for dim in dims]
        for at, values in packing.pieces(dataset, box):
            for place in reversed(range(len(dims))):
                if place not in kept:
                    values = np.tensordot(values, shares[dims[place]][1][at[place]], (place, 0))
            sums[tuple(at[place] for place in kept)] += values
        return sums

    def __getitem__(self, dataset: str) -> np.ndarray:
        if dataset == "batch_samples":
            return self.item.stored.samples(self.item.name)[:, self.row]
        if dataset in ("counts", "probability", "batch_counts"):
            return self._summed(dataset)
        if dataset == "volume":
            return self._volume
        raise KeyError(dataset)

    @functools.cached_property
    def _volume(self) -> np.ndarray:
        return self._summed("volume")

    @functools.cached_property
    def limits(self) -> dict[int, np.ndarray]:
        """The two ends of every axis of the domain that does not remain, by its number.

        They are this section's range, or else the grid's own `slab`, or else the domain's bounds.
        """
        domain = self.item.case.domain
        slab = {
            axis: lengths("slab", ends, domain.size)
            for axis, ends in self.item.table.get("slab", {}).items()
        }
        ends = {**dict(zip(AXIS_NAMES, domain.bounds, strict=False)), **slab, **self.ranges}
        return {AXIS_NAMES.index(a): np.array(e) for a, e in ends.items() if a not in self.axes}

    @functools.cached_property
    def tissue(self) -> np.ndarray:
        """The share of each cell that is tissue, from 0 to 1. The domain must be a mask.

        Unlike `volume`, it does not reach beyond soft walls.
        """
        mask = self.item.case.domain.bare
        assert isinstance(mask, Mask)
        # The thin axes come first, so that only the slab is worked on.
        volumes = BoxVolumes(mask.pixels, {**self.limits, **self.edges}, mask.ndim, clipped=True)
        whole = functools.reduce(np.multiply.outer, map(np.diff, self.edges.values()))
        depth = math.prod(float(np.ptp(ends)) for ends in self.limits.values())
        return np.asarray(volumes[:].reshape(whole.shape) / (whole * depth)).round(9)


def section_range(
    item: Measurement, axis: str, position: float | None, thickness: float | None = None
) -> tuple[float, float]:
    """Return the two ends of a section along an axis of a grid. See `cut_section`.

    If `position` is None, the section lies at the grid's middle cell.
    """
    if axis not in item.axes:
        raise InputError(f"--slice {axis}: {item.name} has only the axes {', '.join(item.axes)}")
    edges = item[f"edges_{axis}"]
    if position is not None and not edges[0] <= position <= edges[-1]:
        raise InputError(
            f"--slice {axis}={position:g}: must be from {edges[0]:g} to {edges[-1]:g} for {item.name}"
        )
    cell = (len(edges) - 1) // 2
    if position is not None:
        cell = min(int(np.searchsorted(edges, position, "right")) - 1, len(edges) - 2)
    low, high = edges[cell : cell + 2].tolist()
    if thickness is None:
        return low, high
    if not 1e-3 * (high - low) <= thickness < math.inf:
        raise InputError(
            f"--thickness {thickness:g}: must be a length in the deck's unit; the cells of "
            f"{item.name} are {high - low:g} thick"
        )
    middle = (low + high) / 2 if position is None else position
    low, high = np.clip([middle - thickness / 2, middle + thickness / 2], edges[0], edges[-1])
    return float(low), float(high)


def cut_section(
    item: Measurement, axis: str, position: float, thickness: float | None = None
) -> Section:
    """Return a section of a grid, or raise InputError. If the grid has snapshots, the last is cut.

    Parameters
    ----------
    item
        The grid.
    axis
        The name of the axis that the section cuts across, such as "y".
    position
        The coordinate of the section's middle.
    thickness
        The section's thickness, which ends where the grid does. By default the section is the one
        layer of cells that holds `position`.
    """
    row = item.last_row if item.has_snapshots else 0
    return Section(item, {axis: section_range(item, axis, position, thickness)}, row)
