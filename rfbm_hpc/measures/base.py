"""What every measurement provides: a deck table, which makes a plan for one run.

A plan keeps two sets of integers: its sums, `cells[batch, row, ...]`, and how many samples are
behind them, `samples[batch, row]`. A row is one time or one window of steps. Integers add up the
same in any order, which is why results do not depend on ranks or restarts.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from rfbm_hpc.geometry.accessible import Room
from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.model.system import OfSystem
from rfbm_hpc.schema import Table, count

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

    def warnings(self, plan: Plan) -> list[str]:
        """Return what the user should know about this plan before the run."""
        return []

    def remarks(self, datasets: Any) -> list[str]:
        """Return what the user should know about the finished measurement.

        Parameters
        ----------
        datasets
            The measurement's group in the result file.
        """
        return []
