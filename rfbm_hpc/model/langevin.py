"""One step of the Langevin equation. With u = (v + v')/2, and g the friction's kernel,

    m(v' − v) = ξ + F·dt − Σ g_k·u_(n−k),   x' = x + u·dt.

It is taken as half a flight, the change of velocity, and half a flight; walls act on the flights.
Without a force each of the three keeps an even density and Maxwell's velocities exactly, whatever
dt is. The lag k = 0 is solved for, so no friction is too strong.

A bounce makes the move differ from u·dt. Above α = 1 the friction holds a particle to where it has
been, so it must remember the move really made. Below, that would heat it by about dt^α a bounce.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of, scaled
from rfbm_hpc.jit import Point, kernel, put
from rfbm_hpc.model.friction import Kernel, remembered
from rfbm_hpc.model.langevin_bounce import flown
from rfbm_hpc.model.step_rule import Carried, OpenSpace, Surroundings, is_open
from rfbm_hpc.model.walls_meeting import ALIVE, FARTHEST, THROWN_BY_FORCE, pushed_by_walls
from rfbm_hpc.noise.white import normals


class Moving(NamedTuple):
    velocity: Point
    drag: Point  # the past's friction on the next step
    pending: Point  # and its part of that on the one after


class Langevin(NamedTuple):
    dt: float
    kept: float  # 2m / (2m + g₀)
    gain: float  # 1 / (2m + g₀)
    per_slip: float  # 1 / dt if the friction remembers the move really made, or else 0
    friction: Kernel
    velocities: np.ndarray  # row × axis
    drags: np.ndarray  # row × 2 × axis
    sums: np.ndarray  # row × axis × sum
    scratch: np.ndarray

    def picked_up(self, row: int, like: Point) -> Carried:
        drags, velocity = self.drags[row], row_of(self.velocities, row, like)
        return Moving(velocity, row_of(drags, 0, like), row_of(drags, 1, like))

    def put_down(self, row: int, carried: Carried) -> None:
        for axis in range(len(carried.velocity)):
            self.velocities[row, axis] = carried.velocity[axis]
            self.drags[row, 0, axis] = carried.drag[axis]
            self.drags[row, 1, axis] = carried.pending[axis]

    def stepped(
        self,
        around: Surroundings,
        space: OpenSpace,
        row: int,
        x: Point,
        carried: Carried,
        noise: Point,
        step: int,
    ) -> tuple[Point, Carried, int]:
        (shape, walls, force), (velocity, drag, pending) = around, carried
        middle, slip = moved(x, velocity, self.dt / 2), scaled(x, 0.0)
        near = not is_open(space, middle)
        if near:
            middle, velocity, fate = flown(shape, walls, x, middle, velocity)
            slip = minus(middle, moved(x, velocity, self.dt / 2))
            if fate == ALIVE and walls.afar:
                push, fate = pushed_by_walls(shape, walls, middle, scaled(x, 0.0))
                noise = moved(noise, push, self.dt)
            if fate != ALIVE:
                return middle, carried, fate
        kick = minus(force.pushed(middle, noise, step + 0.5), drag)
        mean = moved(scaled(velocity, self.kept), kick, self.gain)
        velocity = minus(scaled(mean, 2.0), velocity)
        end, fate = moved(middle, velocity, self.dt / 2), ALIVE
        if not dot(velocity, velocity) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        elif near or not is_open(space, end):
            unhindered = end
            end, velocity, fate = flown(shape, walls, middle, end, velocity)
            mean = moved(mean, moved(slip, minus(end, unhindered), 1.0), self.per_slip)
        if self.friction.weights.size:
            for axis in range(len(x)):
                sums, move = self.sums[np.uint64(row), axis], mean[axis]
                soon, later = remembered(self.friction, sums, self.scratch, move, pending[axis])
                drag, pending = put(drag, axis, soon), put(pending, axis, later)
        return end, Moving(velocity, drag, pending), fate

    def hand_over(self, carried: Carried, beside: np.ndarray, sample: np.uint64) -> None:
        beside[0, sample] = dot(carried.velocity, carried.velocity)


@kernel
def draw_velocities(
    velocities: np.ndarray,
    speed: float,
    seed: int,
    first: int,
    stream: int,
    drawn: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Maxwell's distribution, for the particles from `first` on."""
    for row in range(len(velocities)):
        normals(drawn, 0, seed, first + row, stream, scratch)
        for axis in range(velocities.shape[1]):
            velocities[row, axis] = speed * drawn[axis]
