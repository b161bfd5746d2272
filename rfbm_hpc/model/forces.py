"""The deck's [force] table, and the compiled forces.

Each kind of force is a type of its own, so that the loop of a run holds only the code of
the force that the run has.
"""

import math
from typing import Annotated, Any, NamedTuple, Protocol, Self

from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.periodic import Periods, wrapped
from rfbm_hpc.geometry.vectors import dot, moved
from rfbm_hpc.jit import Point, compiled
from rfbm_hpc.model.formulas import Formulas, formula_text, parse_formulas, values_of
from rfbm_hpc.schema import Positive, Table, Vector, between, list_of


class Force(Protocol):
    """A compiled force: a NamedTuple with these methods, of which only `pushed` is required."""

    @compiled
    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        """Return trial + F(x)·dt, where x is the position after `step` steps."""

    @compiled
    def longest_push(self) -> float:
        """Return a bound on |F|·dt. A finite one lets the walk skip tests of distant walls."""
        return math.inf

    @compiled
    def may_fail(self) -> bool:
        """Return whether the force can be NaN, which a wall must not mistake for a step outside."""
        return False


class NoForce(NamedTuple):
    unused: int = 0  # Numba fails on a method of a tuple without fields

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        return trial

    def longest_push(self) -> float:
        return 0.0


class Drift(NamedTuple):
    shift: Point  # drift·dt

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        return moved(trial, self.shift, 1.0)

    def longest_push(self) -> float:
        return math.sqrt(dot(self.shift, self.shift))


class EvenPotential(NamedTuple):
    """F = drift − k·|x|^(2m)·x. The power is multiplied out, since `pow` is 20 times slower."""

    shift: Point
    strength: float  # k·dt
    squares: int  # m

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        factor, square = -self.strength, dot(x, x)
        for _ in range(self.squares):
            factor *= square
        return moved(moved(trial, self.shift, 1.0), x, factor)


class PowerPotential(NamedTuple):
    """F = drift − k·|x|^(c − 2)·x. Where that is infinite at the origin, a push ends there."""

    shift: Point
    strength: float  # k·dt
    squares: float  # c/2 − 1, the power of |x|² in the force
    least_factor: float  # finite where the force is infinite at the origin: a push ends there

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        square = dot(x, x)
        factor = -self.strength * square**self.squares if square > 0 else 0.0
        return moved(moved(trial, self.shift, 1.0), x, max(factor, self.least_factor))


class FormulaForce(NamedTuple):
    """The force of the deck's formulas, added to the drift and the potential."""

    others: Force
    formulas: Formulas
    dt: float

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        force = values_of(self.formulas, x, step * self.dt)
        return moved(self.others.pushed(x, trial, step), force, self.dt)

    def may_fail(self) -> bool:
        return True


class PeriodicForce(NamedTuple):
    """A force that is given in the cell of a periodic domain, and repeats with it."""

    in_cell: Force
    periods: Periods

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        return self.in_cell.pushed(wrapped(self.periods, x), trial, step)

    def may_fail(self) -> bool:
        return self.in_cell.may_fail()


class Potential(Table):
    """The potential U = k·|x|^c / c about the origin."""

    stiffness: Positive
    """k in U = k·|x|^c / c."""
    power: Annotated[float, between(0, 100)]
    """c in U = k·|x|^c / c, between 0 and 100. A harmonic well has 2."""

    def order(self, alpha: float) -> float:
        """Return 1 + α(c − 2)/2, which is positive if the potential confines noise with this α.

        The force brings a particle back from x in n = x^(2−c) / (k·dt) steps, in which the noise
        moves it by σ·n^(α/2). So the force wins at large x if c > 2(1 − 1/α).
        """
        return 1 + alpha / 2 * (self.power - 2)


def _formulas(value: Any) -> tuple[str, ...]:
    return list_of(formula_text, value)


class ForceTable(Table):
    """The deck's [force] table. Its three kinds of force add up."""

    drift: Vector | None = None
    """A constant velocity, or with `[dynamics]` a constant force: a number in one dimension, and
    otherwise a list.
    """
    potential: Potential | None = None
    """A well about the origin, as `{stiffness = k, power = c}`."""
    formula: Annotated[tuple[str, ...], BeforeValidator(_formulas)] | None = None
    """The force as a formula of the position and the time, such as `"4*x - 4*x^3"`. In more than
    one dimension it is a list, with one formula for each axis.
    """
    _periods: Periods | None = None

    def repeating(self, periods: Periods | None) -> Self:
        """Return this force for a domain with these periods."""
        copy = self.model_copy()
        copy._periods = periods if self.varies else None
        return copy

    @property
    def varies(self) -> bool:
        """Whether the force differs from place to place, or in time."""
        return bool(self.potential or self.formula)

    def check(self, dimensions: int) -> None:
        """Raise BadKeyError if the drift or the formulas do not suit a domain with so many axes."""
        if self.drift is not None and len(self.drift) != dimensions:
            raise BadKeyError("drift", f"must have one number for each of the {dimensions} axes")
        if self.formula is not None:
            if len(self.formula) != dimensions:
                raise BadKeyError("formula", f"must list one for each of the {dimensions} axes")
            parse_formulas(self.formula, dimensions)

    def compiled(self, dimensions: int, dt: float, mobility: float = 1.0) -> Any:
        """Return the Force for the kernels. A push F·dt moves a particle by `mobility` times itself."""
        force = self._drift_and_potential(dimensions, dt, mobility)
        if self.formula is not None:
            force = FormulaForce(force, parse_formulas(self.formula, dimensions), dt)
        return PeriodicForce(force, self._periods) if self._periods else force

    def _drift_and_potential(self, dimensions: int, dt: float, mobility: float) -> Any:
        shift = tuple(velocity * dt for velocity in self.drift or (0.0,) * dimensions)
        if self.potential is None:
            return Drift(shift) if any(shift) else NoForce()
        strength, squares = self.potential.stiffness * dt, self.potential.power / 2 - 1
        if squares.is_integer():
            return EvenPotential(shift, strength, int(squares))
        return PowerPotential(
            shift, strength, squares, -1 / mobility if self.potential.power < 1 else -math.inf
        )

    def extent(self, alpha: float, sigma: float, dt: float) -> float | None:
        """Return the width of the cloud that the potential holds, at which noise and force balance."""
        if self.potential is None or self.formula:
            return None
        order = self.potential.order(alpha)
        if order < 0.2:  # the potential is too shallow to confine this noise
            return None
        return min(sigma * (self.potential.stiffness * dt) ** (-alpha / 2), 1e40) ** (1 / order)
