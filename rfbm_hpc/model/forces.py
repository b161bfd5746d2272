"""The deck's [force] table. Each kind of force is its own type, so that none pays for another."""

import math
from typing import Annotated, Any, NamedTuple, Protocol

from pydantic import BeforeValidator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.vectors import dot, moved
from rfbm_hpc.jit import Point, compiled
from rfbm_hpc.model.formulas import Formulas, formula_text, parse_formulas, values_of
from rfbm_hpc.schema import Positive, Table, Vector, between, list_of


class Force(Protocol):
    @compiled
    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        """trial + F(x)·dt, where x is the position after `step` steps."""

    @compiled
    def longest_push(self) -> float:
        return math.inf

    @compiled
    def may_fail(self) -> bool:
        """If so, a trial point that is NaN must not pass for a step that a wall refuses."""
        return False


class NoForce(NamedTuple):
    unused: int = 0  # Numba fails on a method of a tuple without fields

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        return trial

    def longest_push(self) -> float:
        return 0.0


class Drift(NamedTuple):
    shift: Point

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        return moved(trial, self.shift, 1.0)

    def longest_push(self) -> float:
        return math.sqrt(dot(self.shift, self.shift))


class EvenPotential(NamedTuple):
    """Multiplies where `pow` would be 20 times slower."""

    shift: Point
    strength: float
    squares: int

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        factor, square = -self.strength, dot(x, x)
        for _ in range(self.squares):
            factor *= square
        return moved(moved(trial, self.shift, 1.0), x, factor)


class PowerPotential(NamedTuple):
    shift: Point
    strength: float
    squares: float
    least_factor: float  # finite where the force is infinite at the origin: a push ends there

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        square = dot(x, x)
        factor = -self.strength * square**self.squares if square > 0 else 0.0
        return moved(moved(trial, self.shift, 1.0), x, max(factor, self.least_factor))


class FormulaForce(NamedTuple):
    others: Force
    formulas: Formulas
    dt: float

    def pushed(self, x: Point, trial: Point, step: float) -> Point:
        force = values_of(self.formulas, x, step * self.dt)
        return moved(self.others.pushed(x, trial, step), force, self.dt)

    def may_fail(self) -> bool:
        return True


class Potential(Table):
    """U = stiffness·|x|^power / power"""

    stiffness: Positive
    power: Annotated[float, between(0, 100)]

    def order(self, alpha: float) -> float:
        """Positive if the potential confines this noise, which is when c > 2(1 − 1/α).

        The force brings a particle back from x in n = x^(2−c) / (k·dt) steps, and x = σ·n^(α/2).
        At fixed K, the push at a distance of σ is in proportion to σ·dt^order.
        """
        return 1 + alpha / 2 * (self.power - 2)


def _formulas(value: Any) -> tuple[str, ...]:
    return list_of(formula_text, value)


class ForceTable(Table):
    drift: Vector | None = None
    potential: Potential | None = None
    formula: Annotated[tuple[str, ...], BeforeValidator(_formulas)] | None = None

    @property
    def varies(self) -> bool:
        """From place to place, or in time."""
        return bool(self.potential or self.formula)

    def check(self, dimensions: int) -> None:
        if self.drift is not None and len(self.drift) != dimensions:
            raise BadKeyError("drift", f"must have one number for each of the {dimensions} axes")
        if self.formula is not None:
            if len(self.formula) != dimensions:
                raise BadKeyError("formula", f"must list one for each of the {dimensions} axes")
            parse_formulas(self.formula, dimensions)

    def compiled(self, dimensions: int, dt: float, mobility: float = 1.0) -> Any:
        """A push moves a particle by `mobility` times itself."""
        built_in = self._built_in(dimensions, dt, mobility)
        if self.formula is None:
            return built_in
        return FormulaForce(built_in, parse_formulas(self.formula, dimensions), dt)

    def _built_in(self, dimensions: int, dt: float, mobility: float) -> Any:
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
        """The width of the cloud that the potential holds, where noise and force balance."""
        if self.potential is None or self.formula:
            return None
        order = self.potential.order(alpha)
        if order < 0.2:  # the potential is too shallow to confine this noise
            return None
        return min(sigma * (self.potential.stiffness * dt) ** (-alpha / 2), 1e40) ** (1 / order)
