"""Keeps the counts of `regions` apart for the left and the right hemisphere.

The cells get one more axis, and are stored with it. Every other dataset is that of both
hemispheres together, exactly as without the axis.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.measures import weighted
from rfbm_hpc.measures.bins import centres_of
from rfbm_hpc.measures.histogram import Bins, HistogramPlan, WeightedPlan
from rfbm_hpc.measures.plan import Datasets, Field, Layout, Slab

HEMISPHERES = ("left", "right")
SUMS, VOLUMES = "batch_hemisphere_counts", "hemisphere_volume"  # the datasets


class Midline(NamedTuple):
    """The plane between the hemispheres of a mask."""

    axis: int
    position: float

    def is_right(self, mask: Mask) -> np.ndarray:
        """Return whether each pixel's centre is on the right, in a shape that broadcasts to the mask."""
        edges = mask.pixels.edges(self.axis)
        beyond = centres_of(edges) - self.position > 1e-6 * (edges[1] - edges[0])
        right = beyond == (mask.direction(self.axis) == "right")
        return right.reshape([-1 if axis == self.axis else 1 for axis in range(mask.ndim)])


def midline_of(mask: Mask, position: float | None) -> Midline | None:
    """Return a mask's midline, or None if none of its axes is known to run between left and right.

    Without a `position` it is at 0 if that lies in the middle half of the image, as in stereotaxic
    coordinates, and otherwise in the middle of the image.
    """
    for axis, (low, high) in enumerate(mask.bounds.tolist()):
        if mask.direction(axis) in HEMISPHERES:
            usual = 0.0 if abs(low + high) < (high - low) / 2 else (low + high) / 2
            return Midline(axis, usual if position is None else position)
    return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class HemisphereBins(Bins):
    """Bins whose binner gives 2·bin on the left, and 2·bin + 1 on the right."""

    hemisphere_volumes: Callable[[], np.ndarray]  # of shape (bin, hemisphere)


@dataclasses.dataclass
class HemispherePlan(HistogramPlan):
    """A histogram whose cells have the axis `hemisphere` after that of its bins."""

    hemisphere_volumes: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        whole = super().layout
        dims = {dim: length for dim, length in whole.dims.items() if dim != "digit"}
        dims = {**dims, "hemisphere": len(HEMISPHERES), **whole.dims}
        return dataclasses.replace(
            whole,
            dims=dims,
            fields={**whole.fields, SUMS: Field(tuple(dims), np.int64)},
            sums_name=SUMS,
            scales={**whole.scales, "hemisphere": np.array(HEMISPHERES, object)},
        )

    def prepare(self) -> None:
        super().prepare()
        if self.hemisphere_volumes is None and isinstance(self.bins, HemisphereBins):
            self.hemisphere_volumes = self.bins.hemisphere_volumes()

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        dims = list(self.layout.dims)
        both = super().estimate(sums.sum(axis=dims.index("hemisphere")), samples, slab)
        return {**both, SUMS: weighted.carried(sums) if "digit" in dims else sums}

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        volumes = (*self.bins.centres, "hemisphere"), np.asarray(self.hemisphere_volumes)
        return {**super().small_datasets(samples), VOLUMES: volumes}


@dataclasses.dataclass
class WeightedHemispherePlan(HemispherePlan, WeightedPlan):
    """A `HemispherePlan` for the weighted samples of the adaptive walk."""


def by_hemisphere(plan: HistogramPlan) -> HemispherePlan:
    """Return the plan with the axis `hemisphere`. It must have `HemisphereBins`."""
    kind = WeightedHemispherePlan if isinstance(plan, WeightedPlan) else HemispherePlan
    return kind(**vars(plan))
