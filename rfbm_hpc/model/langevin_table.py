"""The deck's [dynamics] table: what it refuses, what it keeps of a particle, and its sizes."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator

from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.friction import SUMS, Kernel, forgetful, kernel_of
from rfbm_hpc.model.langevin import Langevin, draw_velocities
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.model.walls_meeting import WallRule
from rfbm_hpc.noise.fftw import aligned
from rfbm_hpc.noise.philox import VELOCITY, stream_number
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.noise.white import new_scratch
from rfbm_hpc.schema import MAX_DIMENSIONS, Positive, Table, keyword, positive, spelling

_RULES = ("elastic", "soft", "absorbing")
_OR_FORGETFUL = "or give dynamics.friction as a number"


def _friction(value: Any) -> str | float:
    if isinstance(value, str) and spelling(value) == "memory":
        return "memory"
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError('must be "memory", or a positive number without quotes')
    return positive(value)


class DynamicsTable(Table):
    kind: Annotated[str, keyword("langevin")]
    mass: Positive = 1.0
    temperature: Positive = 1.0
    friction: Annotated[str | float, BeforeValidator(_friction)] = "memory"

    default_rule: ClassVar[str] = "elastic"
    quantities: ClassVar[tuple[str, ...]] = ("velocity_square",)  # in `hand_over`'s order

    @property
    def gamma(self) -> float | None:
        """None with memory, which obeys the fluctuation-dissipation theorem."""
        return None if isinstance(self.friction, str) else self.friction

    def obstacles(
        self, noise: NoiseTable, wall: WallTable
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Each key that stands in the way, with the reason."""
        if other := [rule for rule in wall.rules if rule not in _RULES]:
            yield (
                ("wall",),
                f'the rule "{other[0]}" does not say what becomes of a velocity; with [dynamics] '
                f'use "elastic", "soft" or "absorbing"',
            )
        if self.gamma is None and noise.distribution != "gaussian":
            yield (
                ("noise", "distribution"),
                f"friction with memory balances only Gaussian noise; use that, {_OR_FORGETFUL}",
            )
        if self.gamma is None and noise.correlation.mu is not None and noise.alpha != 1:
            yield (
                ("noise", "tempering", "form"),
                f'friction with memory has running sums only for "exponential"; use that, '
                f"{_OR_FORGETFUL}",
            )

    def kernel(self, noise: NoiseTable) -> Kernel:
        if self.gamma is not None:
            return forgetful(self.gamma * noise.dt)
        return kernel_of(noise.correlation).scaled(noise.step_size**2 / self.temperature)

    def new_state(self, noise: NoiseTable, particles: int, axes: int) -> dict[str, np.ndarray]:
        state = {"velocity": np.zeros((particles, axes)), "drag": np.zeros((particles, 2, axes))}
        if self.gamma is None and noise.alpha != 1:
            state["sums"] = aligned((particles, axes, SUMS), np.float64)
        return state

    def begin(self, state: dict[str, np.ndarray], seed: int, first: int) -> None:
        """Set the state, which is zero, of the particles from `first` on."""
        drawn, stream = np.empty(MAX_DIMENSIONS, np.float32), stream_number(VELOCITY, 0)
        speed = math.sqrt(self.temperature / self.mass)
        draw_velocities(state["velocity"], speed, seed, first, stream, drawn, new_scratch())

    def compiled(
        self, noise: NoiseTable, wall: WallTable, force: ForceTable, state: dict[str, np.ndarray]
    ) -> tuple[Langevin, WallRule, Any]:
        """The motion, which works on this state, and the walls and force that go with it."""
        friction, dt, axes = self.kernel(noise), noise.dt, state["velocity"].shape[1]
        gain, sums = 1 / (2 * self.mass + friction.now), state.get("sums", np.empty((0, 0, 0)))
        arrays = state["velocity"], state["drag"], sums, np.zeros(1)
        return (
            Langevin(dt, 2 * self.mass * gain, gain, (noise.alpha > 1) / dt, friction, *arrays),
            wall.compiled(self.mass * self.speed(noise) / dt),
            force.compiled(axes, dt, mobility=dt / self.mass),
        )

    def speed(self, noise: NoiseTable) -> float:
        """The stationary root mean square of a free velocity along one axis, if dt is short.

        Without memory it is that of a harmonic walk, since the velocity obeys the same equation.
        """
        if self.gamma is None:
            return math.sqrt(self.temperature / self.mass)
        loss = min(self.gamma * noise.dt / self.mass, 1)
        return (
            noise.step_size
            / self.mass
            * math.sqrt(math.gamma(noise.alpha + 1) / 2 / loss**noise.alpha)
        )
