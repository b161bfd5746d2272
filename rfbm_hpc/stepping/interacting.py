"""The walk of groups of particles that avoid their common trail; see `model/interaction.py`.

The walkers of a group take each step together, so the group is the method's `together`, and its
trail is a part of the state that grows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfbm_hpc.errors import FormulaError, InputError
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.vectors import dot, minus, row_of, scaled
from rfbm_hpc.jit import U64, Point, bound, jitted, kernel, put
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.partial_absorption import begin_step, number_particles
from rfbm_hpc.model.system import System, spread, steps_to_spread
from rfbm_hpc.model.trail import (
    SPACING_PER_WIDTH,
    TILE_BITS,
    Tiles,
    Trail,
    WalkerImages,
    has_gains,
    has_room,
    lay,
    locate,
    locate_all,
    locate_all_images,
    locate_images,
    slope_at,
    spare_bytes,
    walker_images,
)
from rfbm_hpc.model.walls import (
    ABSORBED,
    ALIVE,
    THROWN_BY_FORCE,
    WallRules,
    check_fate,
    free_room,
    meet_walls,
)
from rfbm_hpc.noise.source import NoiseSource, memory_per_particle
from rfbm_hpc.stepping.method import Method, Paths, State, Stepper, new_paths, new_records

_NUMBERS_IN_A_STRETCH = 2**15  # So many coordinates of the walkers stay in the processor's cache.
_MOST_SET_ASIDE = 2**33  # the most bytes that are reserved for a trail before it needs them
_FARTHEST = 2.0**50  # spacings; the grid cannot number its nodes much further
# Rather than fade the old trail, each step lays more than the one before. After this many memory
# times the trail is scaled back, and what has faded below _FORGOTTEN of a step's trail is dropped.
_RESCALED_AFTER, _FORGOTTEN = 200, 1e-30
_FASTEST_FADING = 50.0  # per step; any faster, and the trail of the step before is lost in rounding


class Coupling(NamedTuple):
    """The constants of a group's steps."""

    sigma: float
    push: float  # A·dt²/(N·spacing^(d+1)), which turns the slope of the nodes' values into a step
    fading: float  # dt/τ
    parts: int  # The walls see each step as so many parts, each with its own noise.


class Progress(NamedTuple):
    """How far `walk_group` has come."""

    steps: int  # of the stretch, which have been taken and have laid their trail
    moved: bool  # whether the walkers have moved in the next step too, but have yet to lay it
    fate: int = ALIVE


@jitted
def _step_near_walls(
    shape: Shape, walls: WallRules, x: Point, trial: Point, farthest: float, ball: np.ndarray
) -> tuple[Point, int]:
    """Apply the walls to a step, and set `ball` to the centre and squared radius of the open space."""
    if not dot(trial, trial) < farthest * farthest:
        return x, THROWN_BY_FORCE
    end, fate = meet_walls(shape, walls, x, trial)
    for axis in range(len(x)):
        ball[axis] = end[axis]
    ball[len(x)] = min(max(free_room(shape, walls, end), 0.0), farthest) ** 2
    return end, fate


@kernel
def walk_group(
    shape: Shape,
    walls: WallRules,
    force: Force,
    coupling: Coupling,
    zero_point: Point,
    balls: np.ndarray,
    images: WalkerImages | None,
    tiles: Tiles,
    noise: np.ndarray,
    paths: Paths,
    step: int,
    scaled_at: int,
    n: int,
    moved: bool,
    stop: int,
) -> Progress:
    """x' = walls(x, x + σ·ξ + F(x)·dt − A·∇C(x)·dt) for all walkers; then each adds to C at x'.

    The kernel returns early if the trail needs more room, or the gains of tiles at a wall.

    Parameters
    ----------
    shape, walls, force, coupling
        The compiled geometry, wall rules, force and constants.
    zero_point : tuple of float
        A point of zeros, from which the kernel takes the number of axes.
    balls : ndarray, shape (walkers, axes + 1)
        For each walker, a ball around it that holds no wall. Its radius may be 0.
    images : WalkerImages or None
        In a periodic domain, where the walkers lay their trail.
    tiles : Tiles
        The trail, in which the walkers have been located.
    noise : ndarray of float32, shape (walkers, axes, steps·parts)
        The noise of the stretch, in units of σ.
    paths : Paths
        Holds the positions, and receives the samples. `longest` receives squares.
    step, scaled_at : int
        The steps before the stretch, and the step whose trail has the weight 1.
    n, moved, stop
        The kernel goes on from this `Progress`, until `stop` steps of the stretch are done.
    """
    positions, farthest = paths.position, _FARTHEST / tiles.per_length
    weight = math.exp(coupling.fading * (step + n - scaled_at))
    while n < stop:
        if not moved:
            if not has_room(tiles):
                break
            factor = -coupling.push / weight
            for row in range(len(positions)):
                walker, x = U64(row), row_of(positions, row, zero_point)
                if np.isnan(x[0]):
                    continue
                start, fate = x, ALIVE
                push = force.pushed(x, scaled(slope_at(tiles, row, x), factor), step + n)
                push = scaled(push, 1 / coupling.parts)
                for part in range(n * coupling.parts, (n + 1) * coupling.parts):
                    trial = x
                    for axis in range(len(x)):
                        kick = coupling.sigma * noise[walker, axis, U64(part)]
                        trial = put(trial, axis, x[axis] + kick + push[axis])
                    away = minus(trial, row_of(balls, row, x))
                    if dot(away, away) < balls[walker, len(x)]:
                        x = trial
                        continue
                    begin_step(walls.chances, row, step * coupling.parts + part)
                    x, fate = _step_near_walls(shape, walls, x, trial, farthest, balls[walker])
                    if fate != ALIVE:
                        break
                for axis in range(len(x)):
                    paths.path[walker, axis, U64(n)] = positions[walker, axis] = x[axis]
                if fate == ALIVE:
                    away = minus(x, start)
                    paths.longest[walker] = max(paths.longest[walker], dot(away, away))
                    if images is None:
                        locate(tiles, row, x)
                elif fate == ABSORBED:
                    paths.alive[walker] = n
                    for axis in range(len(x)):
                        positions[walker, axis] = np.nan
                else:
                    return Progress(n, False, fate)
            if images is not None:
                locate_images(tiles, images, positions, zero_point)
        if not has_gains(tiles, shape, zero_point):
            return Progress(n, True, ALIVE)
        n, moved = n + 1, False
        if coupling.fading:
            weight = math.exp(coupling.fading * (step + n - scaled_at))
        lay(tiles, positions if images is None else images.points, zero_point, weight)
    return Progress(n, False, ALIVE)


class GroupWalk:
    """Walks one group at a time with the noise that it is given. Runs and the pilot both use it.

    Parameters
    ----------
    system : System
        A system with an interaction.
    paths : Paths
        The buffers, with a row for each walker of the group.
    steps : int
        How many steps a group will take.
    parts, sigma
        The pilot cuts each step into so many parts, with noise of this size, which the walls see
        one by one. The forces are evaluated only once.
    """

    def __init__(
        self, system: System, paths: Paths, steps: int, parts: int = 1, sigma: float = 0.0
    ) -> None:
        table, domain, dt = system.interaction, system.domain, system.noise.dt
        assert table
        walkers, sigma = len(paths.alive), sigma or system.noise.step_size
        expected = trail_bytes(system, table.model_copy(update={"group": walkers}), steps)
        self._images = walker_images(domain, walkers)
        rows = len(self._images.points) if self._images else walkers
        self.trail = Trail(domain, table.width, rows, min(expected, _MOST_SET_ASIDE))
        self._paths, self.walls = paths, system.wall.compiled(sigma)
        self._origin, self._balls = domain.origin, np.zeros((walkers, domain.ndim + 1))
        self._fading = min(dt / (table.memory or math.inf), _FASTEST_FADING)
        self._period = int(min(_RESCALED_AFTER / self._fading, 2**62)) if self._fading else 2**62
        cell = (SPACING_PER_WIDTH * table.width) ** (domain.ndim + 1)
        self._walk = bound(
            walk_group,
            domain.geometry(),
            self.walls,
            system.force.compiled(domain.ndim, dt),
            Coupling(sigma, table.strength * dt * dt / (walkers * cell), self._fading, parts),
            domain.origin,
            self._balls,
            self._images,
            later=(self.trail.tiles, np.zeros((1, 1, 1), np.float32), paths, 0, 0, 0, False, 0),
        )

    def start(self, saved: np.ndarray | None = None) -> None:
        """Take up the walkers at their present positions, with a saved trail or with none."""
        self.trail.load(np.zeros(0) if saved is None else saved)
        self._balls[:] = 0
        self._locate()

    def _locate(self) -> None:
        if self._images:
            locate_all_images(self.trail.tiles, self._images, self._paths.position, self._origin)
        else:
            locate_all(self.trail.tiles, self._paths.position, self._origin)
        self.trail.find_gains()

    def walk(self, noise: np.ndarray, step: int, steps: int) -> int:
        """Take the `steps` steps after step number `step`. Return `ALIVE`, or how one blew up."""
        paths, trail, done, moved = self._paths, self.trail, 0, False
        paths.alive[:], paths.longest[:] = np.where(np.isnan(paths.position[:, 0]), 0, steps), 0
        while done < steps:
            scaled_at = step + done - (step + done) % self._period
            stop = min(steps, scaled_at + self._period - step)
            trail.make_room()
            done, moved, fate = self._walk(
                trail.tiles, noise, paths, step, scaled_at, done, moved, stop
            )
            if fate != ALIVE:
                return int(fate)
            if moved:
                trail.find_gains()
            if step + done == scaled_at + self._period:
                trail.fade(math.exp(-self._fading * self._period), _FORGOTTEN)
                self._locate()
        np.sqrt(paths.longest, out=paths.longest)
        return ALIVE


def trail_bytes(system: System, table: InteractionTable, steps: float) -> int:
    """Return about how large the trail of one group becomes, erring on the large side.

    It is the smaller of two volumes: the region that the group reaches, and the tubes that the
    walkers' windows sweep out.
    """
    noise, axes, time = system.noise, system.domain.ndim, steps * system.noise.dt
    tile = SPACING_PER_WIDTH * table.width * 2 ** TILE_BITS[axes]
    drift = np.abs(system.force.drift or system.domain.origin)
    reach = 3.5 * spread(noise, steps) + table.front(axes, time) + 2 * tile
    starts = np.inf if system.start.uniform or system.start.region else np.array(system.start.reach)
    widths = 2 * (reach + starts) + drift * time
    region = np.minimum(widths, np.ptp(system.domain.bounds, axis=1) + 4 * tile) / tile
    kept = min(steps, 1.4 * _RESCALED_AFTER * (table.memory or math.inf) / noise.dt + 4)
    crossings = kept / max(steps_to_spread(noise, tile), 1e-9)
    crossings += (table.front(axes, time) + drift.sum() * kept * noise.dt) / tile
    tubes = table.group * 2**axes * (1 + min(crossings * axes / 2, kept))
    return int(8 * (axes + 2 ** (TILE_BITS[axes] * axes)) * min(region.prod(), tubes))


@dataclass(frozen=True)
class InteractingMethod(Method):
    """The method that steps groups of interacting walkers."""

    table: InteractionTable

    @property
    def together(self) -> int:
        return self.table.group

    def new_state(self, particles: int) -> State:
        """Return an empty record for each walker. The first of a group holds the group's trail."""
        return {"trail": new_records(particles)}

    @property
    def record_bytes(self) -> int:
        return trail_bytes(self.system, self.table, self.steps)

    def memory_parts(self) -> dict[str, int]:
        copies = 2  # A checkpoint makes a copy of the trail.
        noise = memory_per_particle(self.noise, self.steps, self.domain.ndim)
        spare = spare_bytes(self.domain, self.together)
        cure = "raise it, set interaction.memory, or use smaller groups or fewer steps"
        return {
            f"interaction.width: {cure}": copies * self.record_bytes,
            "interaction.group: use smaller groups": self.together * noise + spare,
        }

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _InteractingStepper(self, seed, noise_version, window)


class _InteractingStepper(Stepper):
    def __init__(self, method: InteractingMethod, seed: int, version: int, window: int) -> None:
        self._method, walkers, axes = method, method.together, method.domain.ndim
        self._source = NoiseSource(method.noise, seed, method.steps, axes, version, walkers)
        self._source.load(0, 0)
        self._seed = seed
        # Rows whose length is an odd multiple of 8 do not compete for the same lines of the cache.
        window = min(window, 8 * (max(_NUMBERS_IN_A_STRETCH // (8 * walkers * axes), 4) | 1))
        self.paths, self.state = new_paths(walkers, axes, window, True), method.new_state(walkers)
        self._noise = np.zeros((walkers, axes, window), np.float32)
        self._group = GroupWalk(method.system, self.paths, method.steps)
        self.paths.position[:] = method.start.points(method.domain, seed, 0, 1)
        self._group.start()  # This loads its kernels.

    def begin(self, base: int, rows: slice) -> None:
        self._group.start()

    def resume(self) -> None:
        self._group.start(self.state["trail"][0])
        self.state["trail"][0] = np.zeros(0)

    def saved_state(self) -> State:
        records = new_records(self._method.together)
        records[0] = self._group.trail.saved()
        return {"trail": records}

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        method, ahead = self._method, self._source.of_particles(base, self._method.together, step)
        steps = min(method.steps - step, self._noise.shape[2], ahead.shape[2])
        self._noise[:, :, :steps] = ahead[:, :, :steps]
        number_particles(self._group.walls.chances, self._seed, base)
        fate = self._group.walk(self._noise, step, steps)
        if fate != ALIVE and not method.force.varies:
            raise InputError(
                "interaction.strength: the push is too strong for the time step, and the walk blew "
                "up. Lower noise.dt or the strength, or raise interaction.width."
            )
        try:
            check_fate(fate, method.wall, method.force)
        except FormulaError as error:  # The trail cannot be taken back, so no checkpoint follows.
            raise InputError(str(error)) from None
        return steps
