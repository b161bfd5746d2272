"""One step of the Langevin equation. With u = (v + v')/2, and g the friction's kernel,

    m(v' − v) = ξ + F·dt − Σ g_k·u_(n−k),   x' = x + u·dt.

The lag k = 0 is solved for, so no friction makes the step unstable. F acts at x + v·dt/2.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of, scaled
from rfbm_hpc.jit import Point, kernel, put
from rfbm_hpc.noise.white import normals
from rfbm_hpc.physics.dynamics.bounce import bounced
from rfbm_hpc.physics.dynamics.memory import Kernel, remembered
from rfbm_hpc.physics.dynamics.motion import Carried, OpenSpace, Surroundings, is_open
from rfbm_hpc.physics.walls import ALIVE, FARTHEST, THROWN_BY_FORCE, pushed_by_walls


class Moving(NamedTuple):
    velocity: Point
    drag: Point  # the past's friction on the next step
    pending: Point  # and its part of that on the one after
    # Within a step:
    move: Point  # u
    impulse: Point  # F·dt


class Langevin(NamedTuple):
    dt: float
    per_mass: float
    kept: float  # 2m / (2m + g₀)
    gain: float  # 1 / (2m + g₀)
    friction: Kernel
    velocities: np.ndarray  # row × axis
    drags: np.ndarray  # row × 2 × axis
    sums: np.ndarray  # row × axis × sum
    scratch: np.ndarray

    def picked_up(self, row: int, like: Point) -> Carried:
        drags, zero = self.drags[row], scaled(like, 0.0)
        velocity = row_of(self.velocities, row, like)
        return Moving(velocity, row_of(drags, 0, like), row_of(drags, 1, like), zero, zero)

    def put_down(self, row: int, carried: Carried) -> None:
        for axis in range(len(carried.velocity)):
            self.velocities[row, axis] = carried.velocity[axis]
            self.drags[row, 0, axis] = carried.drag[axis]
            self.drags[row, 1, axis] = carried.pending[axis]

    def tried(
        self,
        around: Surroundings,
        space: OpenSpace,
        x: Point,
        carried: Carried,
        noise: Point,
        step: int,
    ) -> tuple[Point, Carried, int]:
        shape, walls, force = around
        velocity, impulse, fate = carried.velocity, scaled(noise, 0.0), ALIVE
        middle = moved(x, velocity, self.dt / 2)
        if not is_open(space, middle):
            if walls.afar:
                push, fate = pushed_by_walls(shape, walls, middle, impulse)
                impulse = scaled(push, self.dt)
            elif not shape.contains(middle):  # a force need not be defined there
                middle = x
        impulse = force.pushed(middle, impulse, step + 0.5)
        kick = minus(moved(noise, impulse, 1.0), carried.drag)
        move = moved(scaled(velocity, self.kept), kick, self.gain)
        velocity = minus(scaled(move, 2.0), velocity)
        if not dot(velocity, velocity) < FARTHEST * FARTHEST and fate == ALIVE:
            fate = THROWN_BY_FORCE
        moving = Moving(velocity, carried.drag, carried.pending, move, impulse)
        return moved(x, move, self.dt), moving, fate

    def at_walls(
        self, around: Surroundings, x: Point, trial: Point, carried: Carried
    ) -> tuple[Point, Carried, int]:
        shape, walls, _ = around
        if not dot(trial, trial) < FARTHEST * FARTHEST:
            return x, carried, THROWN_BY_FORCE
        if walls.afar or (
            shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1)
        ):
            return trial, carried, ALIVE
        pull = scaled(carried.impulse, self.per_mass)
        end, velocity, fate = bounced(shape, walls, x, trial, carried.velocity, pull)
        move = scaled(minus(end, x), 1 / self.dt)  # the friction remembers the move really made
        return end, Moving(velocity, carried.drag, carried.pending, move, carried.impulse), fate

    def completed(self, row: int, carried: Carried) -> Carried:
        drag, pending = carried.drag, carried.pending
        if self.friction.weights.size:
            for axis in range(len(drag)):
                sums, move = self.sums[np.uint64(row), axis], carried.move[axis]
                soon, later = remembered(self.friction, sums, self.scratch, move, pending[axis])
                drag, pending = put(drag, axis, soon), put(pending, axis, later)
        return Moving(carried.velocity, drag, pending, carried.move, carried.impulse)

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
