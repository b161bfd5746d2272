"""What every measurement provides: a deck table, which makes a plan for one run.

A plan keeps two sets of integers: its sums, `cells[batch, row, ...]`, and how many samples are
behind them, `samples[batch, row]`. A row is one time or one window of steps. Integers add up the
same in any order, which is why results do not depend on ranks or restarts.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.geometry.room import Room
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.model.system import OfSystem
from rfbm_hpc.schema import Table, count
from rfbm_hpc.stepping.adaptive.schedule import Demand
from rfbm_hpc.stepping.method import State

# What a measurement declares itself to be. Its file stores this, and the analysis follows it.


class Law(Table):
    """A power law to fit: of a density against the distance from a place, or else against time."""

    symbol: str = "kappa"
    sums: str = "batch_counts"  # the dataset that, over `batch_samples`, follows the law
    on_request: bool = False  # fitted only if a range is given
    place: Place | None = None
    ends: tuple[float | None, float | None] = (0, None)  # where the place is on the bins' axis
    straight: bool = True  # the place has no curvature, and no other wall bends the distance
    of_alpha: tuple[float, float] | None = None  # against time, theory expects [0]·α + [1]
    of_losses: bool = False  # it is the work of an absorbing wall


class View(Table):
    """`curves` are any estimates, and a `spread` is a mean square that may level off. A `profile`
    and a `map` are densities along one axis and several; `bars` are those of named parts.
    A curve `q` is drawn with the dataset `q_free`, a free walk's values, if there is one.
    """

    form: Literal["curves", "spread", "profile", "map", "bars", "paths", "exits", "exponent"] = (
        "curves"
    )
    quantities: dict[str, str] | None = None  # with labels, the law's first; else all estimates
    along: Literal["axis", "radius", "distance", "angle"] | None = None  # of a profile
    words: str = ""  # for that axis, or that of curves
    symbol: str = ""
    dimensions: int | None = None  # the power of length in a bin's volume, if not the domain's
    law: Law | None = None
    sign: int = 1  # curves are fitted and drawn times this


# What every measurement provides: a deck table, which makes a plan for one run.

Batches = Annotated[int, count(1, 4096)]
Slab = dict[str, slice]  # a part of the datasets, by dimension; one that is not named is whole


@dataclass(frozen=True)
class Scene(OfSystem):
    """What a measurement may depend on: the system, and the size and method of the run."""

    particles: int
    steps: int
    batches: int
    adaptive: bool = False

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of those in `Paths.extras`."""
        return self.dynamics.quantities if self.dynamics else ()

    @property
    def sigma(self) -> float:
        """The size of a step."""
        return self.system.step_size

    @property
    def overshoot(self) -> float:
        return self.system.soft_wall_depth

    @property
    def room(self) -> Domain:
        """What bins are cut to, unless all walls are soft."""
        if self.wall.only_soft or not self.wall.soft:
            return self.domain
        hard = tuple(
            wall for wall, name in enumerate(self.domain.walls) if not self.wall.of(name).soft
        )
        return Room(shape=self.domain.shape, whole=self.domain, hard=hard, margin=self.overshoot)

    @property
    def cloud(self) -> float | None:
        """A radius that a potential keeps nearly all particles within."""
        return self.system.cloud_radius


class Segment(NamedTuple):
    """A stretch of the walk of some particles: the `steps` that follow `step`."""

    first_row: int
    stop_row: int
    particle: int  # the one in row 0
    step: int
    steps: int


class Rows(NamedTuple):
    """Row r samples the multiples of `every` among the steps n with start[r] < n ≤ stop[r].

    Both arrays ascend.
    """

    start: np.ndarray
    stop: np.ndarray
    every: int = 1


class Field(NamedTuple):
    """A dataset that is written slab by slab."""

    dims: tuple[str, ...]
    dtype: type = np.float64
    blank: bool = False  # all NaN, so it need not be written


@dataclass
class Plan(ABC):
    """A measurement, worked out for one run."""

    rows: Rows
    batches: int
    zero_point: tuple[float, ...]  # a point, which tells kernels the number of dimensions

    counts_events: ClassVar[bool] = False  # cells only ever go up by one, so they can be narrow
    adds_up: ClassVar[bool] = True  # over runs with different seeds
    # Its cells are made from the state when a row ends, so a longer run makes them anew.
    concludes: ClassVar[bool] = False
    sums_name: ClassVar[str]  # the field that a restart reads the cells from

    @property
    @abstractmethod
    def cell_dims(self) -> dict[str, int]:
        """The name and length of each axis of the cells, after batch and row."""

    @abstractmethod
    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        """The kernel that adds a segment to the rows from first to stop, and its own arguments.

        It is called as kernel(*own, *state, paths, segment, first, stop, samples).
        """

    @abstractmethod
    def fields(self) -> dict[str, Field]: ...

    @abstractmethod
    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        """One slab of the fields, from that slab of the sums and those rows of the samples."""

    def demand(self) -> Demand:
        """The samples that it needs of a method that does not take every step."""
        return Demand(*self.rows)

    def new_samples(self) -> np.ndarray:
        """Zeros for each batch and row. A further axis holds digits; see `sample_numbers`."""
        return np.zeros((self.batches, len(self.rows.stop)), np.int64)

    def sample_numbers(self, samples: np.ndarray) -> np.ndarray:
        return samples

    def new_state(self, particles: int) -> State:
        """What it remembers of each particle, as zeros. The kernel gets the arrays, by row.

        In a longer run they may be larger; the stored ones are then filled up with zeros.
        """
        return {}

    def ender(self, cells: np.ndarray) -> tuple[Any, ...] | None:
        """Like `adder`, for the rows that were absorbed in a segment, after their last samples.

        It is called as kernel(*own, *state, paths, segment, rows).
        """
        return None

    def for_merged(self, particles: int) -> Self:
        """The plan of several runs like this one, with so many particles in all."""
        return self

    def merged(self, sums: Iterable[np.ndarray], particles: list[int]) -> np.ndarray:
        """One slab of the sums, from those of runs with these numbers of particles."""
        return functools.reduce(np.add, sums)

    def scales(self) -> dict[str, np.ndarray]:
        """Coordinates of dimensions, each its own; any other dimension is numbered from 0."""
        return {}

    def labels(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Small datasets that do not depend on the sums, each with its dimensions."""
        return {}

    def attributes(self) -> dict[str, Any]:
        return {}

    def prepare(self) -> None:  # noqa: B027
        """Do the slow part of the set-up. One rank calls this, before the plan is broadcast."""

    def restore(self, stored: np.ndarray) -> np.ndarray:
        """The cells behind a slab of the field `sums_name`."""
        return stored

    @property
    def has_step_axis(self) -> bool:
        """If not, there is one row, and the datasets have no dimension for it."""
        return True

    @property
    def split_dims(self) -> tuple[str, ...]:
        """The dimensions along which `estimate` can work in slabs, outermost first."""
        return ("step",)

    @property
    def dims(self) -> dict[str, int]:
        return {"batch": self.batches, "step": len(self.rows.stop), **self.cell_dims}

    @property
    def lengths(self) -> dict[str, int]:
        """Of every dimension in the file, also those that the cells do not have."""
        return {**self.dims, **{dim: len(scale) for dim, scale in self.scales().items()}}

    @property
    def memory(self) -> int:
        """Bytes on a rank that steps particles."""
        return math.prod(self.dims.values()) * (4 if self.counts_events else 8)


class Measure(Table, ABC):
    """A [measure.NAME] table."""

    kind: str

    def resolved(self, scene: Scene) -> Self:
        """With the defaults that depend on the run spelt out."""
        return self

    def view(self, domain: Domain) -> View:
        """What it is, for its fits and figures. By default each estimate is drawn as a curve."""
        return View()

    @abstractmethod
    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        """Check the table against the run, raising BadKeyError. This is quick and compiles nothing."""
