"""The [measure.NAME] table, of which each kind of measurement is a subclass.

A `Measure` holds the keys of the deck. Given the `Scene` of a run, it makes the `Plan` that does the
measuring. It also declares a `View`, which the result file stores and the analysis follows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.accessible import AccessibleRegion
from rfbm_hpc.geometry.domain import Domain, Place
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.model.system import OfSystem
from rfbm_hpc.schema import Table, count, number, share


class Law(Table):
    """A power law to fit: of a density against the distance from a place, or else against time.

    Attributes
    ----------
    symbol
        The name of the exponent.
    sums
        The dataset that follows the law when it is divided by `batch_samples`.
    on_request
        Whether it is fitted only if the user gives a range.
    place
        The wall, corner or tip that distances are measured from. It is None against time.
    ends
        Where that place lies on the axis of the bins: at the low end, at the high end, or both.
    straight
        Whether the place has no curvature, and no other wall bends the distance.
    of_alpha
        Against time, theory expects the exponent of_alpha[0]·α + of_alpha[1].
    of_losses
        Whether the law is the work of an absorbing wall.
    """

    symbol: str = "kappa"
    sums: str = "batch_counts"
    on_request: bool = False
    place: Place | None = None
    ends: tuple[float | None, float | None] = (0, None)
    straight: bool = True
    of_alpha: tuple[float, float] | None = None
    of_losses: bool = False


class View(Table):
    """What a measurement is, for the purpose of its fits and figures.

    Attributes
    ----------
    form
        The kind of figure. "curves" are any estimates, and a "spread" is a mean square that may
        level off. A "profile" is a density along one axis, a "map" along several, and "bars" in
        named parts. A curve `q` is drawn with a free walk's values `q_free`, if they are stored.
    quantities
        The datasets to draw, with their labels, beginning with that of the law. By default all
        estimates are drawn.
    along
        What the axis of a profile is.
    words, symbol
        The label and the symbol of the horizontal axis.
    dimensions
        The power of length in the volume of a bin, if it is not the domain's dimension.
    law
        The power law to fit, if there is one.
    sign
        Curves are multiplied by this before they are fitted and drawn.
    """

    form: Literal["curves", "spread", "profile", "map", "bars", "paths", "exits", "exponent"] = (
        "curves"
    )
    quantities: dict[str, str] | None = None
    along: Literal["axis", "radius", "distance", "angle"] | None = None
    words: str = ""
    symbol: str = ""
    dimensions: int | None = None
    law: Law | None = None
    sign: int = 1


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
        """The names of the quantities that the step rule hands over in `Paths.extras`."""
        return self.system.model.quantities if self.system.model else ()

    @property
    def sigma(self) -> float:
        """The size of a step."""
        return self.system.step_size

    @property
    def overshoot(self) -> float:
        """How far particles get beyond a soft wall; 0 if there is none."""
        return self.system.soft_wall_depth

    @property
    def accessible(self) -> Domain:
        """The region that bins are clipped to, unless all walls are soft."""
        if self.wall.only_soft or not self.wall.soft:
            return self.domain.cell
        hard = tuple(
            wall for wall, name in enumerate(self.domain.walls) if not self.wall.of(name).soft
        )
        return AccessibleRegion(
            shape=self.domain.shape, whole=self.domain.cell, hard=hard, margin=self.overshoot
        )

    @property
    def cloud(self) -> float | None:
        """The radius within which nearly all particles would stay even without walls, or None."""
        return self.system.cloud_radius


_FEWEST_BATCHES_FOR_A_TARGET = 16


def _target_error(value: Any) -> float | str:
    if (part := share(value)) is not None and 0 < part < 1:
        return str(value).strip()
    if not isinstance(value, str) and number(value) > 0:
        return float(value)
    raise ValueError('must be a positive number such as 0.02, or a share below 100% such as "2%"')


class Measure(Table, ABC):
    """A [measure.NAME] table. A new kind needs its keys and `plan`, and an entry in `KINDS`."""

    kind: str
    """What is measured. It may be left out if it is the table's name."""

    target_error: Annotated[float | str, BeforeValidator(_target_error)] | None = None
    """Particles are added until this is met. A number bounds the statistical error of the fitted
    exponent. A share, such as `"2%"`, bounds the relative error of the main estimate."""

    def has_exponent(self, run: OfSystem) -> bool:
        """Return whether `fit` finds an exponent in this measurement without being given a range."""
        law = self.view(run.domain).law
        if not law or (law.of_losses and not run.wall.absorbs):
            return False
        return bool(getattr(self, "fit_range", None)) or not (law.on_request or run.force.formula)

    def check_target(self, scene: Scene) -> None:
        """Raise BadKeyError if the measurement can never have the error that its target bounds."""
        if self.target_error is None:
            return
        if self.view(scene.domain).form == "paths":
            raise BadKeyError("target_error", "paths have no error; give it to another measurement")
        if (getattr(self, "batches", None) or scene.batches) < _FEWEST_BATCHES_FOR_A_TARGET:
            raise BadKeyError(
                "target_error", f"needs errors from {_FEWEST_BATCHES_FOR_A_TARGET} batches or more"
            )
        if isinstance(self.target_error, float) and not self.has_exponent(scene):
            raise BadKeyError(
                "target_error",
                "a number bounds the error of an exponent, and none is fitted here; give a share "
                'such as "2%", or a fit_range',
            )

    def resolved(self, scene: Scene) -> Self:
        """Return this table with those defaults filled in that depend on the run."""
        return self

    def view(self, domain: Domain) -> View:
        """Return what the measurement is. By default each of its estimates is drawn as a curve."""
        return View()

    @abstractmethod
    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        """Check this table against the run, and return its plan.

        This must be quick and compile nothing. Slow work belongs in `Plan.prepare`.

        Parameters
        ----------
        scene
            The run.
        inputs
            Reads any file that the table names.

        Raises
        ------
        BadKeyError
            If a key does not suit the run. The message names the cure.
        """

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
