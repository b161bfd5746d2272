"""What all histograms share: their keys, their plan and their estimates."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.measures import weighted
from rfbm_hpc.measures.base import Batches, Field, Measure, Plan, Rows, Scene, Slab
from rfbm_hpc.measures.bins import BinKeys, FitRange, lengths, spaced_edges
from rfbm_hpc.measures.counting import count_samples, new_scratch
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.measures.timing import (
    Every,
    StepOrShare,
    Times,
    Window,
    chosen_times,
    snapshots,
    window_steps,
)
from rfbm_hpc.stepping.adaptive.schedule import Demand, Focus
from rfbm_hpc.stepping.adaptive.table import extent

ONE_BATCH_ABOVE = 2**22  # bins


@dataclass(frozen=True)
class Bins:
    """A histogram's bins. The functions are called only when a run begins, and must pickle."""

    centres: dict[str, np.ndarray]  # by dimension
    edges: dict[str, np.ndarray]  # by dataset
    binner: Callable[[], Any]  # a Binner, which may lack the optional methods
    volumes: Callable[
        [], Any
    ]  # an array, or something that gives one for a slice of the first axis
    attributes: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    focus: Focus | None = None

    @classmethod
    def along(
        cls,
        dim: str,
        edges: np.ndarray,
        binner: Callable[[], Any],
        volumes: Callable[[], Any],
        focus: Focus | None = None,
        **attributes: Any,
    ) -> Self:
        return cls(
            {dim: (edges[:-1] + edges[1:]) / 2},
            {"edges": edges},
            binner,
            volumes,
            attributes,
            focus=focus,
        )


@dataclass
class HistogramPlan(Plan):
    bins: Bins
    snapshots: bool
    volumes: Any = None

    counts_events = True
    sums_name = "batch_counts"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {dim: len(centres) for dim, centres in self.bins.centres.items()}

    @property
    def has_step_axis(self) -> bool:
        return self.snapshots

    @property
    def split_dims(self) -> tuple[str, ...]:
        return ("step", next(iter(self.bins.centres)))

    def prepare(self) -> None:
        if self.volumes is None:
            self.volumes = self.bins.volumes()

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return (
            count_samples,
            self.bins.binner(),
            self.zero_point,
            self.rows,
            cells.reshape(*cells.shape[:2], -1),
            new_scratch(),
        )

    def scales(self) -> dict[str, np.ndarray]:
        return {**self.bins.centres, **self.bins.edges}

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return self.bins.labels

    def attributes(self) -> dict[str, Any]:
        window = {} if self.snapshots else {"window": [self.rows.start[0], self.rows.stop[0]]}
        return {**self.bins.attributes, **window, "every": self.rows.every}

    def fields(self) -> dict[str, Field]:
        dims = ("step", *self.bins.centres)
        error = Field(dims, blank=self.batches == 1)
        return {
            "batch_counts": Field(("batch", *dims), np.int64),
            "counts": Field(dims, np.int64),
            "volume": Field(dims[1:]),
            "probability": Field(dims),
            "probability_error": error,
            "density": Field(dims),
            "density_error": error,
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        probability, error = ratio(sums, samples)
        volume = np.asarray(self.volumes[slab.get(self.split_dims[1], slice(None))], float)
        divisor = np.where(volume > 0, volume, np.nan)
        values = {
            "batch_counts": sums,
            "counts": sums.sum(axis=0),
            "probability": probability,
            "probability_error": error,
            "density": probability / divisor,
            "density_error": error / divisor,
        }
        return {**values, "volume": volume} if slab["step"].start == 0 else values


@dataclass
class WeightedPlan(HistogramPlan):
    """For the adaptive walk. Its counts may pass 2^63, so it shows them as doubles."""

    chosen: bool = True  # the walk chooses the samples

    counts_events = False
    sums_name = "batch_digits"

    @property
    def cell_dims(self) -> dict[str, int]:
        return {**super().cell_dims, "digit": weighted.DIGITS}

    def demand(self) -> Demand:
        every, bins = (
            None if self.chosen else self.rows.every,
            math.prod(super().cell_dims.values()),
        )
        return Demand(self.rows.start, self.rows.stop, every, bins=bins, focus=self.bins.focus)

    def new_samples(self) -> np.ndarray:
        return np.zeros((self.batches, len(self.rows.stop), weighted.DIGITS), np.int64)

    def sample_numbers(self, samples: np.ndarray) -> np.ndarray:
        return weighted.to_float(samples)

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        flat = cells.reshape(*cells.shape[:2], -1, weighted.DIGITS)
        return (
            weighted.count_weighted,
            self.bins.binner(),
            self.zero_point,
            self.rows,
            self.chosen,
            flat,
        )

    def attributes(self) -> dict[str, Any]:
        return {**super().attributes(), "every": 0 if self.chosen else self.rows.every}

    def fields(self) -> dict[str, Field]:
        doubles = {key: part._replace(dtype=np.float64) for key, part in super().fields().items()}
        return {**doubles, self.sums_name: Field(tuple(self.dims), np.int64)}

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        values = super().estimate(weighted.to_float(sums), weighted.to_float(samples), slab)
        return {**values, self.sums_name: weighted.carried(sums)}


class Histogram(Measure):
    window: Window | None = None
    times: Times | None = None
    average: StepOrShare | None = None
    every: Every | None = None
    batches: Batches | None = None
    fit_range: FitRange | None = None

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        self.at_most_one_of("window", "times")
        if self.average is not None and self.times is None:
            raise BadKeyError("average", "applies only to snapshots; give times, or remove it")
        return self

    def resolved(self, scene: Scene) -> Self:
        return self if scene.adaptive else self.model_copy(update={"every": self.every or 1})

    @abstractmethod
    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins: ...

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        every = self.every or 1
        if self.times is None:
            start, stop = window_steps(self.window or scene.domain.default_window, scene.steps)
            rows = Rows(np.array([start]), np.array([stop]), every)
        else:
            rows = snapshots(chosen_times(self.times, scene.steps), self.average or 1, every)
        taken = rows.stop // rows.every - rows.start // rows.every
        if not taken.all():
            raise BadKeyError("every", "leaves no step to sample; lower it, or widen the window")
        if int(taken.max()) * scene.particles >= 2**63 and not scene.adaptive:
            raise BadKeyError("every", "gives more samples than can be counted (2^63); raise it")
        if self.fit_range:
            lengths("fit_range", self.fit_range, scene.domain.size)
        bins = self.make_bins(scene, inputs)
        many = math.prod(map(len, bins.centres.values())) > ONE_BATCH_ABOVE
        batches = self.batches or (1 if many else scene.batches)
        common = rows, batches, scene.domain.origin, bins, self.times is not None
        return (
            WeightedPlan(*common, chosen=not self.every)
            if scene.adaptive
            else HistogramPlan(*common)
        )


def focus_of(edges: np.ndarray, point: Point, kept: Point) -> Focus | None:
    """The point that distances are from, if the bins shrink towards it."""
    shrinking = len(edges) > 3 and edges[2] - edges[1] < (edges[-1] - edges[-2]) / 4
    return Focus(first_edge(edges), point, kept) if shrinking and edges[-1] > 0 else None


def first_edge(edges: np.ndarray) -> float:
    return float(edges[edges > 0].min(initial=math.inf))


class LineHistogram(BinKeys, Histogram):
    """A histogram against one quantity."""

    def make_edges(
        self, scene: Scene, low: float, high: float, spacing: str, from_walls: bool = False
    ) -> np.ndarray:
        """The edges, given the kind's default range and spacing. Those must not depend on the run's
        length or particles, or the run could not be extended.
        """
        if self.edges is not None:
            return np.array(self.edges)
        spacing = self.spacing or spacing
        if self.range is not None:
            low, high = lengths("range", self.range, scene.domain.size)
        elif spacing == "log":
            high = high if math.isfinite(high) else (1e19 if scene.adaptive else 1e12) * scene.sigma
            if scene.adaptive and from_walls:  # a bin is to hold a hundred doubles there
                low = max(scene.sigma / 10, 2.0**-44 * extent(scene.domain))
                low = low if low < high / 100 else 0
            low = low if low > 0 else min(scene.sigma / 10, high / 100)
        elif math.isinf(high):
            raise BadKeyError("range", "is needed for linear bins in an unbounded domain")
        return spaced_edges(low, high, self.bins, spacing)
