"""The walk that takes every step of plain FBM, for every shape, wall rule and force.

    x' = walls(x, x + σ·ξ + F(x)·dt)

Testing the walls costs more than the step, so `_walk_one` picks the cheapest of four ways to
take the next steps. All of them end on the same bits.

    `_near_walls`   tests every step against the shape.
    `_in_ball`      tests only that the particle stays in a ball that holds no wall.
    `_blindly`      tests nothing, for steps that are too few to reach a wall.
    `leap`          adds up such steps in vectors, if no measurement looks at them.

Each test leaves its loop. Written as if/else it would be compiled without a branch, and each
step would wait for the test of the one before, which is three times slower.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.geometry.shapes.box import BoxShape
from rfbm_hpc.geometry.vectors import dot, minus, row_of
from rfbm_hpc.jit import U64, Point, bound, inlined, jitted, kernel, put
from rfbm_hpc.model.forces import Force
from rfbm_hpc.model.partial_absorption import begin_step, number_particles
from rfbm_hpc.model.walls import (
    ABSORBED,
    ALIVE,
    FARTHEST,
    THROWN_BY_FORCE,
    WallRules,
    check_fate,
    free_room,
    meet_walls,
)
from rfbm_hpc.noise.pieces import Renewals
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.stepping.method import Method, Paths, Stepper, new_paths


class Track(NamedTuple):
    """One particle's stretch: step n adds sigma·noise[:, offset + n] and ends at path[:, n]."""

    force: Force
    sigma: float
    noise: np.ndarray
    offset: np.uint64
    path: np.ndarray
    step: int  # those taken before
    row: int  # the particle's row in the buffers


@inlined
def trial_point(track: Track, x: Point, n: np.uint64) -> Point:
    """Return x + σ·ξ + F(x)·dt, where step n would end without walls."""
    trial = x
    for axis in range(len(x)):
        trial = put(trial, axis, x[axis] + track.sigma * track.noise[axis, track.offset + n])
    return track.force.pushed(x, trial, track.step + int(np.int64(n)))


@inlined
def stored(track: Track, x: Point, n: np.uint64) -> tuple[Point, np.uint64]:
    """Record x as the end of step n, and return it with the number of the next step."""
    for axis in range(len(x)):
        track.path[axis, n] = x[axis]
    return x, n + U64(1)


@inlined
def longest_step(track: Track, steps: np.uint64) -> float:
    """Return a bound on the length of any of the stretch's steps."""
    square = 0.0
    for axis in range(len(track.noise)):
        # Floats of one sign are ordered like their bits, and those vectorise.
        largest = np.uint32(0)
        for n in range(steps):
            bits = np.float32(track.noise[axis, track.offset + U64(n)]).view(np.uint32)
            largest = max(largest, np.uint32(bits & np.uint32(0x7FFFFFFF)))
        square += np.float64(np.uint32(largest).view(np.float32)) ** 2
    return track.sigma * math.sqrt(square) + track.force.longest_push()


_EXPONENT = U64(0x7FF << 52)
_LEAP_UNIT = 32  # A leap has a multiple of so many steps, so its loop runs wholly in vectors.


@inlined
def _evenly_spaced_within(x: Point) -> float:
    """Return how far x can move before one of its coordinates meets a power of two."""
    least = math.inf
    for axis in range(len(x)):
        size, below = abs(x[axis]), U64(np.float64(x[axis]).view(U64) & _EXPONENT).view(np.float64)
        least = min(least, size - below - 1e-9 * size, 2 * below - size - 1e-9 * size)
    return least


@jitted
def _leap_along(
    sigma: float, here: float, noise: np.ndarray, first: np.uint64, steps: np.uint64
) -> tuple[float, np.uint64]:
    """Return one coordinate after a `leap`, and a word whose lowest bit is 1 if no step met a tie."""
    start = np.float64(here).view(U64)
    beside, total, apart = U64(start + U64(1)).view(np.float64), U64(0), ~U64(0)
    for n in range(steps):
        step = sigma * noise[first + U64(n)]
        end = np.float64(here + step).view(U64)
        total += end
        # Neighbours stay neighbours, one of them odd, unless a tie rounds both to even.
        apart &= end ^ np.float64(beside + step).view(U64)
    return float(U64(start + total - steps * start).view(np.float64)), apart


@inlined
def leap(
    track: Track, x: Point, n: np.uint64, until: np.uint64, longest: float, fewest: np.uint64
) -> tuple[Point, np.uint64, np.uint64]:
    """Take many free steps at once, and end on the bits that taking them one by one would give.

    Between two powers of two the doubles are evenly spaced. There a step moves every x by the
    same number of places, unless it ends halfway between two doubles. Whole numbers add up in
    any order, so the processor can use its vectors and need not wait for each sum.

    Return the new position and step, and the step up to which to go on one by one. If a leap
    would not be exact, or would be shorter than `fewest` steps, none is made.
    """
    count = U64(min(float(until - n), max(_evenly_spaced_within(x), 0.0) / max(longest, 1e-300)))
    count -= count % U64(_LEAP_UNIT)
    end, exact = x, U64(count >= fewest)
    for axis in range(len(x)):
        if exact:
            at, apart = _leap_along(
                track.sigma, x[axis], track.noise[axis], track.offset + n, count
            )
            end, exact = put(end, axis, at), exact & apart
    return (end, n + count, n + count) if exact else (x, n, min(until, n + max(count, fewest)))


_BLIND_STEPS = 64  # the fewest that are worth taking without any test
# Steps taken with the full test before looking for open space again.
_NEAR_STEPS, _QUICK_NEAR_STEPS = 32, 256


@inlined
def _blindly(track: Track, x: Point, n: np.uint64, until: np.uint64) -> tuple[Point, np.uint64]:
    """Take steps that are too few to reach a wall, without any test."""
    while n < until:
        x, n = stored(track, trial_point(track, x, n), n)
    return x, n


@inlined
def _in_ball(
    track: Track, x: Point, n: np.uint64, until: np.uint64, radius: float
) -> tuple[Point, np.uint64]:
    """Take steps until one would leave a ball that holds no wall. This costs the same in every shape."""
    centre = x
    while n < until:
        trial = trial_point(track, x, n)
        away = minus(trial, centre)
        if not dot(away, away) < radius * radius:
            break
        x, n = stored(track, trial, n)
    return x, n


@inlined
def _near_walls(
    shape: Shape, walls: WallRules, track: Track, x: Point, n: np.uint64, until: np.uint64
) -> tuple[Point, np.uint64, int, float]:
    """Take steps with the full test of the walls.

    Return the position, the step, the fate, and the square of the longest step that a wall changed.
    """
    hard, trial, bounced = not walls.acts_at_distance, x, 0.0
    while n < until:
        inside = False
        while n < until:
            trial = trial_point(track, x, n)
            inside = hard and shape.contains(trial) and not shape.barred(x, trial)
            if not inside or (walls.whole_path and shape.may_leave(x, trial)):
                break
            x, n = stored(track, trial, n)
        if n < until:
            failed = track.force.may_fail() and not dot(trial, trial) < FARTHEST * FARTHEST
            if failed or inside or not (hard and walls.refuses):
                begin_step(walls.chances, track.row, track.step + int(np.int64(n)))
                trial, fate = meet_walls(shape, walls, x, trial)
                if fate != ALIVE:
                    return stored(track, trial, n)[0], n, fate, bounced
                away, x = minus(trial, x), trial
                bounced = max(bounced, dot(away, away))
            x, n = stored(track, x, n)
    return x, n, ALIVE, bounced


@inlined
def _walk_one(
    shape: Shape, walls: WallRules, track: Track, x: Point, steps: np.uint64, unseen: np.uint64
) -> tuple[Point, np.uint64, int, float]:
    """Walk one particle through a stretch.

    Return its position, the steps taken, its fate, and a bound on the length of those steps.
    """
    quick = not walls.acts_at_distance and not walls.whole_path and shape.quick_to_test()
    n, fate, longest, bounced = U64(0), ALIVE, longest_step(track, steps), 0.0
    while n < steps and fate == ALIVE:
        room = free_room(shape, walls, x)
        count = _QUICK_NEAR_STEPS if quick else _NEAR_STEPS
        if room > _BLIND_STEPS * longest:
            until = n + U64(min(room / longest, float(steps - n)))
            if n + U64(_BLIND_STEPS) <= unseen and track.force.longest_push() == 0:
                x, n, until = leap(track, x, n, min(until, unseen), longest, U64(_BLIND_STEPS))
            x, n = _blindly(track, x, n, until)
            continue
        if room > 8 * track.sigma and not quick:
            (x, n), count = _in_ball(track, x, n, steps, room), 1
        x, n, fate, square = _near_walls(shape, walls, track, x, n, min(n + U64(count), steps))
        bounced = max(bounced, square)
    return x, n, fate, max(longest, math.sqrt(bounced))


@kernel
def walk(
    shape: Shape,
    walls: WallRules,
    force: Force,
    sigma: float,
    zero_point: Point,
    noise: np.ndarray,
    paths: Paths,
    first_row: int,
    stop_row: int,
    offset: int,
    step: int,
    steps: int,
    unseen: int,
) -> int:
    """x' = walls(x, x + σ·ξ + F(x)·dt), for a stretch of steps of each of some particles.

    Parameters
    ----------
    shape, walls, force
        The compiled geometry, wall rules and force.
    sigma : float
    zero_point : tuple of float
        A point of zeros, from which the kernel takes the number of axes.
    noise : ndarray of float32, shape (rows, axes, window)
        The noise in units of σ. The stretch begins at `offset` in it.
    paths : Paths
        Holds the positions, and receives the samples.
    first_row, stop_row : int
        The rows of the particles to walk.
    offset, step, steps : int
        The stretch has `steps` steps, and follows step number `step`.
    unseen : int
        No measurement looks at the first so many steps, so their samples may be left out.

    Returns
    -------
    int
        `ALIVE`, or the fate of a step that blew up.
    """
    for row in range(first_row, stop_row):
        x = row_of(paths.position, row, zero_point)
        paths.alive[row] = 0
        if np.isnan(x[0]):
            continue
        track = Track(force, sigma, noise[row], U64(offset), paths.path[row], step, row)
        x, taken, fate, paths.longest[row] = _walk_one(
            shape, walls, track, x, U64(steps), U64(unseen)
        )
        if fate == ALIVE and not dot(x, x) < FARTHEST * FARTHEST:
            fate = THROWN_BY_FORCE
        if fate > ABSORBED:
            return fate
        paths.alive[row] = taken
        for axis in range(len(x)):
            paths.position[row, axis] = x[axis] if fate == ALIVE else np.nan
    return ALIVE


ABREAST = 4  # the particles that take turns in `walk_abreast`
_CROWDED = 0.05  # `walk_abreast` is quicker if this share of the time is spent at a wall.


def seldom_free(method: Method) -> bool:
    """Return whether a long walk on a line is so often at a wall that `walk_abreast` is quicker."""
    width = max(method.domain.size / method.noise.step_size, 1)
    return method.force.varies or width ** (1 - 2 / method.noise.alpha) > _CROWDED


@inlined
def _step(line: BoxShape, track: Track, x: float, n: np.uint64) -> float:
    """Take and record step n between inelastic walls. Return its end, or NaN if the force fails."""
    (trial,) = trial_point(track, (x,), n)
    if track.force.may_fail() and not abs(trial) < FARTHEST:
        return np.nan
    # The two sides are equal only between the walls. Two comparisons would become branches.
    x = track.path[0, n] = trial if max(trial, line.low[0]) == min(trial, line.high[0]) else x
    return x


@kernel
def walk_abreast(
    line: BoxShape,
    walls: WallRules,
    force: Force,
    sigma: float,
    zero_point: Point,
    noise: np.ndarray,
    paths: Paths,
    first_row: int,
    stop_row: int,
    offset: int,
    step: int,
    steps: int,
    unseen: int,
) -> int:
    """The same as `walk`, for inelastic walls on a line, with four particles taking turns.

    A short or narrowly confined walk is often at a wall, where the processor cannot guess which
    steps are refused. Choosing without a branch makes each step wait for the one before, and
    four independent walks fill that wait. This also hides the time that a force takes. In more
    dimensions it gains nothing.
    """
    x, last = paths.position[:, 0], stop_row - 1

    def track(row: int) -> Track:
        return Track(force, sigma, noise[row], U64(offset), paths.path[row], step, row)

    for i in range(first_row, stop_row, ABREAST):
        # Where there are fewer than four, the last is walked more than once.
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        first, second, third, fourth = track(i), track(j), track(k), track(m)
        a, b, c, d = x[i], x[j], x[k], x[m]
        for n in range(steps):
            a, b = _step(line, first, a, U64(n)), _step(line, second, b, U64(n))
            c, d = _step(line, third, c, U64(n)), _step(line, fourth, d, U64(n))
        x[i], x[j], x[k], x[m] = a, b, c, d
    for row in range(first_row, stop_row):
        if not abs(x[row]) < FARTHEST:
            return THROWN_BY_FORCE
        paths.alive[row] = steps
        paths.longest[row] = longest_step(track(row), U64(steps))
    return ALIVE


class FixedMethod(Method):
    """The method that takes every step of plain FBM."""

    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _FixedStepper(self, seed, noise_version, window)


class EveryStep(Stepper):
    """A stepper that feeds windows of noise to a kernel whose last arguments are those of `walk`."""

    _walls: WallRules  # A subclass sets this to the rules that it has given to its kernel.

    def __init__(
        self,
        method: Method,
        seed: int,
        noise_version: int,
        window: int,
        quantities: int = 0,
        streams: int = 1,
        renewals: Renewals | None = None,
    ) -> None:
        self._method, self._seed, axes = method, seed, method.domain.ndim
        self._noise = NoiseSource(
            method.noise, seed, method.steps, axes, noise_version, streams, renewals
        )
        self._noise.load(0, 0)  # to load its kernels
        self._window, group = min(window, self._noise.length), self._noise.group
        self.paths = new_paths(group, axes, self._window, True, quantities)
        self.state = method.new_state(group)

    def _bound(self, kernel: Callable[..., int], *own: Any) -> Callable[..., int]:
        """Return the kernel with all arguments before `first_row` fixed, beginning with its `own`."""
        sigma, origin = self._method.noise.step_size, self._method.domain.origin
        return bound(kernel, *own, sigma, origin, self._noise.values, self.paths, later=(0,) * 6)

    @abstractmethod
    def _kernel_for(self, particles: int) -> Callable[..., int]:
        """Return the bound kernel that is to walk so many particles."""

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        method, particles = self._method, rows.stop - rows.start
        _, offset = self._noise.load(base + rows.start, step, particles)
        steps = min(method.steps - step, self._window, self._noise.length - offset)
        walk = self._kernel_for(particles)
        number_particles(self._walls.chances, self._seed, base)
        fate = walk(rows.start, rows.stop, offset, step, steps, min(unseen, steps))
        check_fate(fate, method.wall, method.force)
        return steps


class _FixedStepper(EveryStep):
    def __init__(self, method: Method, seed: int, noise_version: int, window: int) -> None:
        domain, noise = method.domain, method.noise
        on_a_line = domain.ndim == 1 and method.wall.refuses
        streams = ABREAST if on_a_line and seldom_free(method) else 1
        super().__init__(method, seed, noise_version, window, streams=streams)
        self._walls = method.wall.compiled(noise.step_size).trimmed()
        own = domain.geometry(), self._walls, method.force.compiled(domain.ndim, noise.dt)
        abreast = on_a_line and self._noise.group >= ABREAST
        self._together = self._alone = self._bound(walk_abreast if abreast else walk, *own)
        if abreast and noise.method == "stream":  # a rank may have a single long walk
            self._alone = self._bound(walk, *own)

    def _kernel_for(self, particles: int) -> Callable[..., int]:
        return self._together if particles > 1 else self._alone
