"""The deck's [interaction] table: walkers that are pushed away from their group's trail.

    x_i(n+1) = x_i(n) + σ·ξ_i(n) − A·∇C(x_i(n), n)·dt
    C(x, n)  = (dt/N) Σ_j Σ_(1≤m≤n) e^(−(n−m)·dt/τ)·G_w(x − x_j(m))

The sums run over the N walkers of a group, and G_w is a normalised kernel with the standard
deviation w on each axis (House, Bakhshizada, Janušonis, Metzler and Vojta, arXiv:2503.15255).
`model/trail.py` keeps C, and `stepping/interacting.py` takes the steps.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.vectors import unit_ball
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Positive, Table, count, number

_LARGEST_GROUP = 2**20
_WIDTHS_IN_A_PERIOD = 10  # at the least; the kernel is 8.5 widths across
_FINEST_WIDTH = 1e-9  # as a share of the lengths of the run


def _strength(value: Any) -> float:
    if number(value) < 0:
        raise ValueError("must not be negative; a positive strength repels")
    return float(number(value))


class InteractionTable(Table):
    """Makes the walkers of a group avoid the trail that they have laid."""

    excluded_tables: ClassVar[dict[str, str]] = {
        "adaptive": "a trail is laid and felt at every step",
        "dynamics": "a trail sets a velocity, and is not defined as a force on a mass",
    }

    strength: Annotated[float, BeforeValidator(_strength)]
    """A in the velocity −A·∇C, where the trail C is the time spent per walker and per volume. At 0
    the walkers are independent.
    """
    width: Positive
    """The standard deviation w, on each axis, of the kernel that smooths the trail. It is a length."""
    group: Annotated[int, count(1, _LARGEST_GROUP)]
    """The number N of walkers that share a trail. `run.particles` must be a multiple of it. The
    errors come from the scatter between groups, and each group runs on one rank.
    """
    memory: Positive | None = None
    """The time τ in which the trail fades by a factor of e. Without it the trail lasts for ever."""

    def conflicts(
        self, domain: Domain, wall: WallTable, start: StartTable, noise: NoiseTable
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield each key that rules the interaction out, with the reason."""
        if domain.ndim > 3:
            yield ("interaction",), "works in up to three dimensions; use fewer"
        if wall.soft or wall.logistic:
            reason = "a trail is evened out within hard walls, and this wall acts from a distance"
            yield ("wall", "rule"), f"cannot go with [interaction]: {reason}; use a hard rule"
        if domain.has_barriers:
            reason = "a trail would reach through a barrier, and push walkers into it"
            yield (
                ("domain", "barriers"),
                f"cannot go with [interaction]: {reason}; remove one of them",
            )
        for axis in domain.periodic_axes:
            if self.width > (widest := np.ptp(domain.bounds[axis]) / _WIDTHS_IN_A_PERIOD):
                reason = "or a walker would touch its own image"
                yield ("interaction", "width"), f"must be at most {widest:.3g}, {reason}"
        farthest = domain.farthest if start.uniform or start.region else max(start.reach)
        if self.width < _FINEST_WIDTH * max(farthest, noise.step_size):
            yield ("interaction", "width"), "is too small beside the steps and starts; raise it"

    def laid_per_walker(self, steps: Any, dt: float) -> Any:
        """Return the integral of C over space after so many steps, if no walker is absorbed."""
        if self.memory is None:
            return steps * dt
        return dt * np.expm1(-steps * dt / self.memory) / math.expm1(-dt / self.memory)

    def front(self, dimensions: int, time: Any) -> Any:
        """Return the radius R to which the trail alone drives a large group from one point.

        Without noise or fading, ∂P/∂t = A∇·(P∇C) and ∂C/∂t = P have a solution that keeps its shape
        and grows as t^(2/(d+2)). In it P = [r² + (2 − d)·R²/(d + 2)] / ((d + 2)·A·t²) for r < R.
        In three dimensions that is negative at the centre, so R is only a scale there.
        """
        factor = (dimensions + 2) ** 2 / (2 * unit_ball(dimensions))
        return (factor * self.strength * time**2) ** (1 / (dimensions + 2))

    def trail(self, dimensions: int, time: float, radius: Any) -> Any:
        """Return the trail C of the solution of `front`, in one or two dimensions."""
        shape = np.maximum(self.front(dimensions, time) ** 2 - radius**2, 0)
        return shape / ((dimensions + 2) * self.strength * time)

    def density(self, dimensions: int, time: Any, radius: Any) -> Any:
        """Return the density P of the solution of `front`, in one or two dimensions."""
        front = self.front(dimensions, time)
        shape = radius**2 + (2 - dimensions) * front**2 / (dimensions + 2)
        return (np.abs(radius) < front) * shape / ((dimensions + 2) * self.strength * time**2)
