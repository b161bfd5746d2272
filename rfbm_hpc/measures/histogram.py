"""What all histograms share: their deck keys, their plan and their estimates.

A new kind of histogram subclasses `Histogram`, or `LineHistogram` if it has one axis, and writes
`make_bins`. `radial.py` is the smallest example.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point
from rfbm_hpc.measures import counting, halves, weighted
from rfbm_hpc.measures.base import Batches, Measure, Scene
from rfbm_hpc.measures.binners import wrapping
from rfbm_hpc.measures.bins import (
    BinKeys,
    FitRange,
    centres_of,
    lengths,
    remark_on_outside,
    spaced_edges,
)
from rfbm_hpc.measures.plan import COUNTERS, Adder, Datasets, Field, Layout, Plan, Rows, Slab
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
from rfbm_hpc.memory import bytes_text
from rfbm_hpc.stepping.adaptive.schedule import Demand, Focus
from rfbm_hpc.stepping.adaptive.table import extent

# A histogram has the run's batches up to MANY_BINS, and FEW_BATCHES up to TOO_MANY_BINS. With the
# usual 32 batches, both limits are 512 MB of counts on a rank. A larger histogram has one batch.
MANY_BINS, TOO_MANY_BINS, FEW_BATCHES = 2**22, 2**24, 8


@dataclass(frozen=True)
class Bins:
    """The bins of a histogram. Its functions are called only when a run begins, and must pickle.

    Attributes
    ----------
    centres
        The coordinates of the bins, by the name of the dimension.
    edges
        The edges of the bins, by the name of the dataset.
    binner
        Makes the `Binner`.
    volumes
        Makes the volumes of the bins: an array, or an object that gives one for a slice of the
        first axis.
    attributes, labels
        Further attributes and datasets for the result file.
    focus
        Where the bins are finest, which tells the adaptive walk where to sample densely.
    compares_halves
        Whether the result compares the two halves of the window.
    soft_domain
        The domain, if it has soft walls. The samples that lie outside it are then counted.
    """

    centres: dict[str, np.ndarray]
    edges: dict[str, np.ndarray]
    binner: Callable[[], Any]
    volumes: Callable[[], Any]
    attributes: dict[str, Any] = field(default_factory=dict)
    labels: Datasets = field(default_factory=dict)
    focus: Focus | None = None
    compares_halves: bool = False
    soft_domain: Domain | None = None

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
        """Return bins with these edges along the one dimension `dim`."""
        centres = {dim: centres_of(edges)}
        return cls(centres, {"edges": edges}, binner, volumes, attributes, focus=focus)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.centres.values()))


@dataclass
class HistogramPlan(Plan):
    """Counts samples into bins.

    The cells have the axes (batch, row, *bins), and the samples (batch, row, counter). Where the
    halves of the window are compared, both also have the axis `part`, after the row.
    """

    bins: Bins
    snapshots: bool
    volumes: Any = None

    @property
    def _parts(self) -> Rows | None:
        """The parts of the window that are counted apart, or None unless its halves are compared."""
        return halves.parts_of(self.rows) if self.bins.compares_halves else None

    @property
    def layout(self) -> Layout:
        bins, parts = self.bins, self._parts
        dims = ("step", *bins.centres)
        error = Field(dims, blank=self.batches == 1)
        fields = {
            "batch_counts": Field(("batch", *dims), np.int64),
            "counts": Field(dims, np.int64),
            "volume": Field(dims[1:]),
            "probability": Field(dims),
            "probability_error": error,
            "density": Field(dims),
            "density_error": error,
        }
        scales = {**bins.centres, **bins.edges, "counter": np.array(counting.COUNTER_NAMES, object)}
        window = {} if self.snapshots else {"window": [self.rows.start[0], self.rows.stop[0]]}
        attributes, part = {**bins.attributes, **window, "every": self.rows.every}, {}
        if parts:
            part, scales["part"] = {"part": len(parts.stop)}, parts.stop
            attributes["first_half_ends"] = parts.stop[halves.parts_in_first_half(parts) - 1]
            fields |= dict.fromkeys(halves.DATASETS, Field(dims))
            fields["batch_part_counts"] = Field(("batch", "step", "part", *bins.centres), np.int64)
        return Layout(
            self._dims(**part, **{dim: len(centres) for dim, centres in bins.centres.items()}),
            fields,
            "batch_part_counts" if parts else "batch_counts",
            scales,
            attributes,
            counter_dims={**part, "counter": len(counting.COUNTER_NAMES)},
            has_step_axis=self.snapshots,
            split_dim=dims[1],
            counts_events=True,
        )

    def prepare(self) -> None:
        if self.volumes is None:
            self.volumes = self.bins.volumes()

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        rows, origin = self._parts or self.rows, self.zero_point
        cells, samples = (a.reshape(self.batches, len(rows.stop), -1) for a in (cells, samples))
        arguments = self.bins.binner(), origin, rows, cells, samples, counting.new_scratch()
        adders = [Adder(counting.count_samples, arguments, rows)]
        if (domain := self.bins.soft_domain) is not None:
            tested = domain.geometry(), origin, rows, samples
            adders.append(Adder(counting.count_beyond_walls, tested, rows))
        return adders

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        counts = self._numbers(self._whole_window(sums))
        counters = self._numbers(self._whole_window(samples))
        first_axis = next(iter(self.bins.centres))
        volume = np.asarray(self.volumes[slab.get(first_axis, slice(None))], float)
        divisor = np.where(volume > 0, volume, np.nan)
        values = {"batch_counts": counts}
        if self.batches == 1:  # There are no errors, which saves half the work on a large grid.
            total = counters[0, :, counting.ALL].reshape(-1, *[1] * volume.ndim)
            probability = counts[0] / np.where(total > 0, total, np.nan)
            values["counts"] = counts[0]
        else:
            probability, error = ratio(counts, counters[..., counting.ALL])
            values["counts"] = counts.sum(axis=0)
            values |= {"probability_error": error, "density_error": error / divisor}
        values |= {"probability": probability, "density": probability / divisor}
        if parts := self._parts:
            values |= {"batch_part_counts": sums, **self._halves(sums, samples, parts)}
        return {**values, "volume": volume} if slab["step"].start == 0 else values

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        whole = self._whole_window(samples)
        counters, total = self._numbers(whole), self._numbers(whole.sum(axis=0))
        datasets: Datasets = {
            COUNTERS: (tuple(self.layout.sample_dims), samples),
            "batch_samples": (("batch", "step"), counters[..., counting.ALL]),
            "samples": (("step",), total[..., counting.ALL]),
            **self.bins.labels,
        }
        classified = total[..., counting.UNCLASSIFIED] == 0
        all_selected = total[..., counting.SELECTED] == total[..., counting.ALL]
        shares = {"outside": (counting.IN_NO_BIN, counting.SELECTED, classified | all_selected)}
        if self.bins.soft_domain is not None:
            shares["outside_domain"] = (counting.BEYOND_WALL, counting.TESTED, classified)
        for name, (some, among, known) in shares.items():
            share, error = np.where(known, ratio(counters[..., some], counters[..., among]), np.nan)
            datasets |= {name: (("step",), share), f"{name}_error": (("step",), error)}
        return datasets

    def _numbers(self, stored: np.ndarray) -> np.ndarray:
        """Return cells or samples as plain numbers. `WeightedPlan` must join their digits for that."""
        return stored

    def _whole_window(self, values: np.ndarray) -> np.ndarray:
        """Return cells or samples summed over the parts of the window."""
        return values.sum(axis=2) if self.bins.compares_halves else values

    def _halves(self, sums: np.ndarray, samples: np.ndarray, parts: Rows) -> dict[str, np.ndarray]:
        split = [halves.parts_in_first_half(parts)]
        counts, counters = (
            [self._numbers(half.sum(axis=2)) for half in np.split(values, split, axis=2)]
            for values in (sums, samples)
        )
        found = halves.compare(counts, [c[..., counting.ALL] for c in counters], self.bins.count)
        known = not counters[0][..., counting.UNCLASSIFIED].any()
        return {name: np.where(known, values, np.nan) for name, values in found.items()}


@dataclass
class WeightedPlan(HistogramPlan):
    """A histogram of the adaptive walk.

    Its counts may pass 2^63. So its cells and samples have a last axis of digits, and its datasets
    show the counts as doubles.
    """

    walk_chooses: bool = True  # The walk chooses the samples, and gives each a weight.

    @property
    def layout(self) -> Layout:
        plain, digit = super().layout, {"digit": weighted.DIGITS}
        fields = {key: part._replace(dtype=np.float64) for key, part in plain.fields.items()}
        fields.pop("batch_part_counts", None)
        fields["batch_digits"] = Field(("batch", "step", *self.bins.centres, "digit"), np.int64)
        if self.bins.compares_halves:
            fields["batch_part_counts"] = Field((*plain.dims, "digit"), np.int64)
        return replace(
            plain,
            dims={**plain.dims, **digit},
            fields=fields,
            sums_name=plain.sums_name if self.bins.compares_halves else "batch_digits",
            attributes={**plain.attributes, "every": 0 if self.walk_chooses else self.rows.every},
            counter_dims={**plain.counter_dims, **digit},
            counts_events=False,
        )

    def demand(self) -> Demand:
        every = None if self.walk_chooses else self.rows.every
        return Demand(*self.rows[:2], every, bins=self.bins.count, focus=self.bins.focus)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        rows = self._parts or self.rows
        shape = self.batches, len(rows.stop), -1, weighted.DIGITS
        arrays = cells.reshape(shape), samples.reshape(shape)
        arguments = self.bins.binner(), self.zero_point, rows, self.walk_chooses, *arrays
        return [Adder(weighted.count_weighted, (*arguments, counting.new_scratch()), rows)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        values = super().estimate(sums := weighted.carried(sums), samples, slab)
        return {**values, "batch_digits": weighted.carried(self._whole_window(sums))}

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        datasets = super().small_datasets(samples := weighted.carried(samples))
        digits = weighted.carried(self._whole_window(samples))[:, :, counting.ALL]
        return {**datasets, "batch_sample_digits": (("batch", "step", "digit"), digits)}

    def _numbers(self, stored: np.ndarray) -> np.ndarray:
        return weighted.to_float(stored)


class Histogram(Measure):
    """The keys that every histogram has."""

    window: Window | None = None
    """[a, b] samples each step n with a < n ≤ b; give step numbers, or shares of the run such as
    "80%". By default it is the second half of the run, but in a mask all histograms except
    `wall_distance` sample the whole run."""
    times: Times | None = None
    """Take snapshots at these steps, or shares of the run, instead of sampling one window."""
    average: StepOrShare | None = None
    """The snapshot at step t samples this many steps up to t; give a number, or a share of t. By
    default it samples that one step."""
    every: Every | None = None
    """Sample only the steps that are multiples of this. By default every step counts, and the
    adaptive walk chooses weighted samples."""
    batches: Batches | None = None
    """The number of independent groups of particles that give the errors; with 1 there are none. By
    default it is `run.batches`, but at most 8 above 2^22 bins, and 1 above 2^24 bins."""
    fit_range: FitRange | None = None
    """The distances between which `fit` fits the power law. By default `fit` chooses them."""

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        self.at_most_one_of("window", "times")
        if self.average is not None and self.times is None:
            raise BadKeyError("average", "applies only to snapshots; give times, or remove it")
        return self

    def resolved(self, scene: Scene) -> Self:
        return self if scene.adaptive else self.model_copy(update={"every": self.every or 1})

    def default_window(self, domain: Domain) -> tuple[str, str]:
        """Return the window of a table that gives none, as shares of the run."""
        return domain.default_window

    @abstractmethod
    def make_bins(self, scene: Scene, inputs: Inputs) -> Bins:
        """Return the bins, or raise BadKeyError. This must be quick, and compile nothing."""

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        every = self.every or 1
        if self.times is None:
            window = self.window or self.default_window(scene.domain)
            start, stop = window_steps(window, scene.steps)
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
        if periods := scene.domain.periods:
            # The adaptive walk cannot focus on a point that is repeated in every cell.
            focus = None if bins.focus and bins.focus.point else bins.focus
            bins = replace(bins, binner=partial(wrapping, periods, bins.binner), focus=focus)
        if scene.wall.soft:
            bins = replace(bins, soft_domain=scene.domain)
        batches = self.batches or _default_batches(bins.count, scene.batches)
        common = rows, batches, scene.domain.origin, bins, self.times is not None
        if scene.adaptive:
            return WeightedPlan(*common, walk_chooses=not self.every)
        return HistogramPlan(*common)

    def warnings(self, plan: Plan) -> list[str]:
        assert isinstance(plan, HistogramPlan)
        if plan.batches > 1 or self.batches or plan.bins.count <= TOO_MANY_BINS:
            return []
        cells = plan.bins.count * len(plan.rows.stop)
        return [
            f"its {plan.bins.count:,} bins are kept in one batch, so all its errors will be NaN. "
            f"batches = {FEW_BATCHES} gives errors, and takes "
            f"{bytes_text(FEW_BATCHES * plan.layout.memory)} on each rank and another "
            f"{bytes_text(8 * cells * (FEW_BATCHES + 1))} in a checkpoint; batches = 1 does without"
        ]

    def remarks(self, datasets: Any) -> list[str]:
        return remark_on_outside(datasets) + self._remark_on_soft_walls(datasets)

    def _remark_on_soft_walls(self, datasets: Any) -> list[str]:
        if "outside_domain" not in datasets:
            return []
        share = np.nan_to_num(datasets["outside_domain"][()]).max()
        most = "up to " * (self.times is not None)
        remark = f"the soft walls let {most}{100 * share:.3g}% of its samples out of the domain"
        return [remark] if share else []


def _default_batches(bins: int, of_run: int) -> int:
    if bins <= MANY_BINS:
        return of_run
    return min(of_run, FEW_BATCHES) if bins <= TOO_MANY_BINS else 1


def focus_of(
    edges: np.ndarray, point: Point, kept: Point, across: float = math.inf
) -> Focus | None:
    """Return the focus of bins of the distance from `point`, or None unless they shrink towards it.

    `kept` is 1 for each axis that counts towards the distance, and 0 for the others. Where the bins
    do not go all the way round, `across` is their half width as a share of their distance.
    """
    shrinking = len(edges) > 3 and edges[2] - edges[1] < (edges[-1] - edges[-2]) / 4
    if not (shrinking and edges[-1] > 0):
        return None
    beyond = edges[1:] > 0
    resolution = (np.diff(edges)[beyond] / edges[1:][beyond]).min()
    return Focus(first_edge(edges), point, kept, min(float(resolution), across))


def first_edge(edges: np.ndarray) -> float:
    """Return the smallest positive edge, or infinity."""
    return float(edges[edges > 0].min(initial=math.inf))


class LineHistogram(BinKeys, Histogram):
    """A histogram against one quantity."""

    def make_edges(
        self, scene: Scene, low: float, high: float, spacing: str, from_walls: bool = False
    ) -> np.ndarray:
        """Return the edges that the deck asks for, or else the kind's default ones.

        Parameters
        ----------
        low, high, spacing
            The kind's defaults. They must not depend on the run's steps or particles, or the run
            could not be extended.
        from_walls
            Whether the distances are measured from a place far from the origin, where positions
            are too coarsely rounded for the finest bins.
        """
        if self.edges is not None:
            return np.array(self.edges)
        spacing = self.spacing or spacing
        if self.range is not None:
            low, high = lengths("range", self.range, scene.domain.size)
        elif spacing == "log":
            high = high if math.isfinite(high) else (1e19 if scene.adaptive else 1e12) * scene.sigma
            if scene.adaptive and from_walls:  # The finest bin must span a hundred doubles.
                low = max(scene.sigma / 10, 2.0**-44 * extent(scene.domain))
                low = low if low < high / 100 else 0
            low = low if low > 0 else min(scene.sigma / 10, high / 100)
        elif math.isinf(high):
            raise BadKeyError("range", "is needed for linear bins in an unbounded domain")
        return spaced_edges(low, high, self.bins, spacing)
