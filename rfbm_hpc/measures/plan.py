"""The plan of a measurement: what it adds up during one run, and how that becomes datasets.

A plan keeps two arrays of integers. `cells[batch, row, ...]` holds its sums, and
`samples[batch, row, ...]` counts the samples behind them. A row is one time or one window of
steps; the result file calls that dimension `step`. A batch is an independent group of particles,
and errors come from the scatter between batches. Integers add up to the same total in any order,
so results do not depend on the number of ranks or on restarts.

A new plan needs `layout`, `adders` and `estimate`. `survival.py` is the smallest example.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from rfbm_hpc.jit import Point, inlined
from rfbm_hpc.stepping.adaptive.schedule import Demand
from rfbm_hpc.stepping.method import State

Slab = dict[str, slice]
"""A part of a measurement's arrays, by dimension. A dimension that is not named is whole."""

Datasets = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Arrays by name, each with the names of its dimensions."""

COUNTERS = "batch_counters"
"""The dataset that holds `samples` if that array has more axes than batch and row."""


class Rows(NamedTuple):
    """The steps that a measurement samples.

    Row r samples the multiples of `every` among the steps n with start[r] < n ≤ stop[r]. Both
    arrays ascend.
    """

    start: np.ndarray
    stop: np.ndarray
    every: int = 1


class Segment(NamedTuple):
    """Which particles and steps the buffer of paths holds at the moment."""

    first_row: int  # The buffer's rows from this one up to `stop_row` are in use.
    stop_row: int
    particle: int  # the number of the particle in the buffer's row 0
    step: int  # The buffer holds the steps after this one.
    steps: int  # how many steps it holds
    starts: int = 1  # how many listed start points the batches must share evenly
    together: int = 1  # how many consecutive particles act on each other


@inlined
def batch_of(segment: Segment, row: int, batches: int) -> int:
    """Return the batch of the particle in this row of the buffer.

    Without a list of starts, particle p is in batch p mod B. With M listed points, the particles
    come in rounds of M that use each point once. The first B rounds are dealt out diagonally, so
    that all batches fill early and each ends up with every point once. Each later round goes whole
    to one batch. The scatter between batches is then that of the walk, not that of the starts.

    Particles that act on each other are not independent, so their whole group goes to one batch.
    """
    particle = segment.particle + row
    if segment.together > 1:
        return particle // segment.together % batches
    if segment.starts == 1:
        return particle % batches
    round_number, point = divmod(particle, segment.starts)
    return (round_number + (point if round_number < batches else 0)) % batches


class Adder(NamedTuple):
    """A kernel that adds to a plan's arrays, with the arguments that never change.

    With `rows`, it is called for each segment that overlaps them, as
    ``kernel(*arguments, *state, paths, segment, first, stop)``, where the overlapping rows are
    those from `first` up to `stop`, and `state` holds the arrays of `Plan.new_state`.

    With ``rows=None`` it is called when particles have been absorbed, after their last samples, as
    ``kernel(*arguments, *state, paths, segment, absorbed)``, with their rows of the buffer.
    """

    kernel: Callable[..., None]
    arguments: tuple[Any, ...]
    rows: Rows | None


class Field(NamedTuple):
    """A dataset that `Plan.estimate` fills slab by slab."""

    dims: tuple[str, ...]
    dtype: type = np.float64
    blank: bool = False  # It is all NaN, so it need not be written.


@dataclass(frozen=True)
class Layout:
    """The description of a plan's arrays, from which they are allocated, stored and restored.

    Attributes
    ----------
    dims
        The name and length of each axis of the cells. The first two are `batch` and `step`.
    fields
        The datasets that `Plan.estimate` returns.
    sums_name
        The field from which a restart or a merge reads the cells back.
    scales
        The coordinates along dimensions. A dimension without them is numbered from 0.
    attributes
        The attributes of the measurement's group in the result file.
    counter_dims
        Further axes of the samples, after `batch` and `step`.
    has_step_axis
        If false, there is one row, and the file leaves its dimension out.
    split_dim
        A second dimension, besides `step`, along which `Plan.estimate` can work in slabs.
    counts_events
        A sample raises a cell by at most one, so the cells can be kept in 32 bits.
    adds_up
        Runs with different seeds add up. If false, a merge keeps the cells of the first run.
    concludes
        The cells are made from the particles' state when a row ends, so a longer run makes them
        anew.
    """

    dims: dict[str, int]
    fields: dict[str, Field]
    sums_name: str
    scales: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    counter_dims: dict[str, int] = field(default_factory=dict)
    has_step_axis: bool = True
    split_dim: str | None = None
    counts_events: bool = False
    adds_up: bool = True
    concludes: bool = False

    @property
    def sample_dims(self) -> dict[str, int]:
        """The name and length of each axis of the samples."""
        return {"batch": self.dims["batch"], "step": self.dims["step"], **self.counter_dims}

    @property
    def lengths(self) -> dict[str, int]:
        """The length of every dimension in the file, including those that the cells lack."""
        scales = {dim: len(scale) for dim, scale in self.scales.items()}
        return {**self.dims, **self.counter_dims, **scales}

    @property
    def memory(self) -> int:
        """The bytes that the cells take on each rank that steps particles."""
        return math.prod(self.dims.values()) * (4 if self.counts_events else 8)


@dataclass
class Plan(ABC):
    """A measurement, worked out for one run.

    Attributes
    ----------
    rows
        The steps that it samples.
    batches
        The number of batches.
    zero_point
        The origin, whose type tells a kernel the number of dimensions.
    """

    rows: Rows
    batches: int
    zero_point: Point

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The description of the cells and the datasets. It must be quick to make."""

    @abstractmethod
    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        """Return the kernels that add the walk to these arrays.

        Parameters
        ----------
        cells, samples
            Integers, with the shapes `layout.dims` and `layout.sample_dims`.
        """

    @abstractmethod
    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        """Return one slab of each of `layout.fields`.

        Parameters
        ----------
        sums
            That slab of the cells, added over all ranks. It has every batch.
        samples
            The same rows of the samples.
        slab
            Where the slab lies in the whole arrays.
        """

    def small_datasets(self, samples: np.ndarray) -> Datasets:
        """Return the datasets that do not depend on the cells, and are written in one piece.

        They must include `batch_samples` and `samples`, and `COUNTERS` if the layout has
        `counter_dims`. The argument is the whole array of samples, added over all ranks.
        """
        return {
            "batch_samples": (("batch", "step"), samples),
            "samples": (("step",), samples.sum(axis=0)),
        }

    def demand(self) -> Demand:
        """Return the samples that the adaptive walk must not skip."""
        return Demand(*self.rows)

    def new_state(self, particles: int) -> State:
        """Return zeroed arrays for what is remembered of each particle, with a row for each.

        They are saved in checkpoints. In a longer run they may be larger, and the stored ones are
        then padded with zeros.
        """
        return {}

    def prepare(self) -> None:  # noqa: B027
        """Do the slow part of the set-up. One rank calls this before the plan is broadcast."""

    def restore(self, stored: np.ndarray) -> np.ndarray:
        """Return the cells behind a slab of the field `layout.sums_name`."""
        return stored

    def for_merged(self, particles: int) -> Self:
        """Return the plan for several runs like this one, with this many particles in all."""
        return self

    def merged(self, sums: Iterable[np.ndarray], particles: list[int]) -> np.ndarray:
        """Return one slab of the cells, given that slab and the particle count of each run."""
        return functools.reduce(np.add, sums)

    def _dims(self, **cell_dims: int) -> dict[str, int]:
        """Return `Layout.dims` for cells that have these axes after batch and row."""
        return {"batch": self.batches, "step": len(self.rows.stop), **cell_dims}
