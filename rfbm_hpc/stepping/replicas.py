"""The kernel of the exponent solver: it walks a population of weighted replicas, and resamples it.

Each replica is a walk in scaled coordinates, inside an infinite cone K about axis 0:

    Z ← Π_K(g·Z + ξ),

where ξ are the scaled steps of `noise.scaled_steps`, and Π_K is the projection onto the cone with
its walls moved in by the wall shift. A sector is a cone with two axes, and a wall is one with one.
At an absorbing wall, a replica that had to be projected loses its weight.

The replicas are guided towards the rare event whose chance is wanted. A replica's score

    S = tilt·F_0 − pull·(the squared distance from the tip to Π_K(F))/2

depends on its forecast F, which is Z plus the steps that its memory still has in store. Its white
noise gets a drift up the gradient of S, and its weight gets the likelihood ratio of that drift and
the factor e^(change of S). The mean of the total weight then decays at the same rate whatever S
is. A good S only lowers the variance.

Replicas are stored in blocks of WIDTH, so that every operation is on whole vectors.
"""

import math
from collections.abc import Sequence

import numpy as np

from rfbm_hpc.jit import U64, jitted, kernel, traced
from rfbm_hpc.jit.lanes import Lanes, Memory, Scalar
from rfbm_hpc.noise.philox import LOW, REPLICAS, RESAMPLING, philox, stream_number
from rfbm_hpc.noise.scaled_steps import MOST_SUMS, SUMS_AT_ONCE
from rfbm_hpc.noise.white import normals

WIDTH = 32
STEPS_AT_ONCE = 16  # so that their white noise stays in the first-level cache

# The rows of a block. The first four quantities have a row for each of three axes, of which those
# that the cone lacks stay at zero. The running sums of the noise follow, axis by axis.
POSITION, _MOVE, _DRIFT, _FORECAST, _SCORE, _LOG_WEIGHT, SUMS = 0, 3, 6, 9, 12, 13, 14

# The places of the numbers in the array `constants`.
(
    GROWTH,  # g − 1
    FIRST,  # of the noise filter
    COS,  # of the cone's half angle
    SIN,
    SHIFT,
    PENALTY,  # the fall in the log of the weight at a wall; 0 unless it absorbs
    IN_PLANE,  # 1 for a sector, and otherwise 0
    TILT,
    PULL,
    RESPONSE,  # of the forecast to one white number
    WEIGHTS,  # of the noise filter. This and the next two have an item for each running sum.
) = range(11)
LOSSES = WEIGHTS + MOST_SUMS
AHEAD = LOSSES + MOST_SUMS  # the sums' weights in the forecast
CONSTANTS = AHEAD + MOST_SUMS

Vector = Sequence[Lanes]  # three coordinates of each replica in a block


def _row(block: Memory, row: int, offset: Scalar | int = 0) -> Lanes:
    return block.load(offset + row * WIDTH, WIDTH)


def _vector(block: Memory, row: int) -> Vector:
    return [_row(block, row + axis) for axis in range(3)]


def _store(block: Memory, row: int, *values: Lanes, offset: Scalar | int = 0) -> None:
    for number, lanes in enumerate(values, row):
        block.store(offset + number * WIDTH, lanes)


def _constants(constants: Memory, *places: Scalar | int) -> list[Lanes]:
    return [constants.spread(place, WIDTH) for place in places]


# The geometry.


def _off_axis(point: Vector) -> tuple[Lanes, Lanes, Lanes]:
    """Return the distance from the cone's axis, and the unit vector that leads away from it."""
    _, y, z = point
    radius = y.fma(y, z.fma(z, 1e-30)).sqrt()
    inverse = radius.full(1) / radius
    return radius, y * inverse, z * inverse


def _onto_convex_cone(point: Vector, cos: Lanes, sin: Lanes) -> tuple[Lanes, Vector]:
    """Return the depth of a point, which is negative outside, and the cone's nearest point."""
    radius, out_y, out_z = _off_axis(point)
    depth = point[0].fma(sin, -radius * cos)
    along_wall = point[0].fma(cos, radius * sin).maximum(0)
    on_wall = along_wall * cos, along_wall * sin * out_y, along_wall * sin * out_z
    return depth, [depth.if_less(0, *pair) for pair in zip(on_wall, point, strict=True)]


def _pushed(point: Vector, normal: Vector, shift: Lanes | float) -> tuple[Lanes, Vector]:
    """Return a point's depth in a half-space, and the half-space's nearest point.

    The half-space begins `shift` along the normal from the tip.
    """
    depth = point[0].fma(normal[0], point[1].fma(normal[1], point[2] * normal[2])) - shift
    push = (-depth).maximum(0)
    return depth, [push.fma(n, x) for n, x in zip(normal, point, strict=True)]


def _normal_of_reentrant_cone(
    old: Vector, new: Vector, cos: Lanes, sin: Lanes, in_plane: Lanes
) -> Vector:
    """Return the direction in which the wall, or the tip, pushes the end of a step.

    In a sector, a step that crosses the axis behind the tip has jumped the solid wedge or the
    slit. It is pushed back by the wall that it came from: this is the path test.
    """
    radius, out_y, out_z = _off_axis(new)
    crossing = old[0].fma(abs(new[1]), new[0] * abs(old[1]))  # has the sign of x where y is 0
    jumped = (old[1] * new[1]).maximum(crossing) * in_plane  # negative if so
    along_wall = jumped.if_less(0, 1, new[0].fma(cos, radius * sin))
    inverse = radius.full(1) / new[0].fma(new[0], radius * radius).sqrt()
    outwards = along_wall.if_less(0, radius * inverse, jumped.if_less(0, cos, -cos))
    return along_wall.if_less(0, new[0] * inverse, sin), outwards * out_y, outwards * out_z


# One step.


@traced
def _begin_step(block: Memory, constants: Memory, axis: Scalar, white: Memory, at: Scalar) -> None:
    """Add the guiding drift to the white noise, and pay for it in the weight."""
    growth, first = _constants(constants, GROWTH, FIRST)
    plain, drift = white.load(at, WIDTH), _row(block, _DRIFT, axis)
    noise = plain + drift
    white.store(at, noise)
    _store(block, _LOG_WEIGHT, drift.fma(-drift.fma(0.5, plain), _row(block, _LOG_WEIGHT)))
    _store(block, _MOVE, noise.fma(first, _row(block, POSITION, axis) * growth), offset=axis)


@traced
def _add_memory(
    block: Memory,
    constants: Memory,
    axis: Scalar,
    sums: Scalar,
    first: Scalar,
    white: Memory,
    at: Scalar,
) -> None:
    """Add a few of the running sums to the move, and bring them up to date."""
    noise, move = white.load(at, WIDTH), _row(block, _MOVE, axis)
    for m in range(SUMS_AT_ONCE):
        weight, loss = _constants(constants, first + (WEIGHTS + m), first + (LOSSES + m))
        total = _row(block, SUMS + m, sums)
        move = total.fma(weight, move)
        _store(block, SUMS + m, total + total.fma(-loss, noise), offset=sums)
    _store(block, _MOVE, move, offset=axis)


def _step_ends(block: Memory) -> tuple[Vector, Vector]:
    old = _vector(block, POSITION)
    return old, [x + move for x, move in zip(old, _vector(block, _MOVE), strict=True)]


def _arrive(block: Memory, constants: Memory, depth: Lanes, point: Vector) -> None:
    """Put the replicas at these points. Those that were outside pay the penalty in their weight."""
    weight, (penalty,) = _row(block, _LOG_WEIGHT), _constants(constants, PENALTY)
    _store(block, POSITION, *point)
    _store(block, _LOG_WEIGHT, depth.if_less(0, weight - penalty, weight))


@traced
def _end_step_if_convex(block: Memory, constants: Memory) -> None:
    """Project the step's end onto a convex cone, which the wall shift only moves along its axis."""
    cos, sin, shift = _constants(constants, COS, SIN, SHIFT)
    (x, y, z), tip = _step_ends(block)[1], shift / sin
    depth, (height, y, z) = _onto_convex_cone((x - tip, y, z), cos, sin)
    _arrive(block, constants, depth, (depth.if_less(0, height + tip, x), y, z))


@traced
def _end_step_if_reentrant(block: Memory, constants: Memory) -> None:
    """Project the step's end onto a re-entrant cone, whose tip the wall shift makes round."""
    cos, sin, shift, in_plane = _constants(constants, COS, SIN, SHIFT, IN_PLANE)
    old, new = _step_ends(block)
    normal = _normal_of_reentrant_cone(old, new, cos, sin, in_plane)
    _arrive(block, constants, *_pushed(new, normal, shift))


@jitted
def walk_block(
    block: np.ndarray, constants: np.ndarray, axes: int, sums: int, white: np.ndarray
) -> None:
    """Take as many steps as there is white noise for, which is laid out as step × axis × replica."""
    for step_at in range(0, white.size, axes * WIDTH):
        for axis in range(axes):
            at = step_at + axis * WIDTH
            _begin_step(block, constants, axis * WIDTH, white, at)
            for m in range(0, sums, SUMS_AT_ONCE):
                _add_memory(block, constants, axis * WIDTH, (axis * sums + m) * WIDTH, m, white, at)
        if constants[COS] >= 0:
            _end_step_if_convex(block, constants)
        else:
            _end_step_if_reentrant(block, constants)


# The guide.


@traced
def _begin_forecast(block: Memory) -> None:
    _store(block, _FORECAST, *_vector(block, POSITION))


@traced
def _add_to_forecast(
    block: Memory, constants: Memory, axis: Scalar, sums: Scalar, m: Scalar
) -> None:
    (ahead,), forecast = _constants(constants, m + AHEAD), _row(block, _FORECAST, axis)
    _store(block, _FORECAST, _row(block, SUMS, sums).fma(ahead, forecast), offset=axis)


@traced
def _set_score_and_drift(block: Memory, constants: Memory) -> None:
    """Work out each replica's score S from its forecast, and its drift up the gradient of S.

    In a re-entrant cone the forecast is held back by the wall on the replica's own side. That is
    because a persistent walk that presses on a thin wedge reaches the tip by sliding along it,
    although its forecast lies far beyond the wedge.
    """
    cos, sin, tilt, pull, response = _constants(constants, COS, SIN, TILT, PULL, RESPONSE)
    forecast, (_, out_y, out_z) = _vector(block, _FORECAST), _off_axis(_vector(block, POSITION))
    _, reentrant = _pushed(forecast, (sin, -cos * out_y, -cos * out_z), 0)
    _, convex = _onto_convex_cone(forecast, cos, sin)
    x, y, z = (cos.if_less(0, *pair) for pair in zip(reentrant, convex, strict=True))
    _store(block, _SCORE, forecast[0].fma(tilt, x.fma(x, y.fma(y, z * z)) * pull * -0.5))
    gradient = x.fma(-pull, tilt), -y * pull, -z * pull
    _store(block, _DRIFT, *(part * response for part in gradient))


@jitted
def _guide(block: np.ndarray, constants: np.ndarray, axes: int, sums: int) -> None:
    """Bring the forecast, the score and the drift of a block up to date."""
    _begin_forecast(block)
    for axis in range(axes):
        for m in range(sums):
            _add_to_forecast(block, constants, axis * WIDTH, (axis * sums + m) * WIDTH, m)
    _set_score_and_drift(block, constants)


# The population.


@jitted
def _resample(blocks: np.ndarray, uniform: float, copies: np.ndarray) -> float:
    """Replace light replicas by copies of heavy ones, and return the log of their mean weight.

    This is systematic resampling: the mean number of a replica's copies is its share of the
    weight, times the number of replicas.
    """
    count, total, heaviest = copies.size, 0.0, -math.inf
    for i in range(count):
        heaviest = max(heaviest, blocks[i // WIDTH, _LOG_WEIGHT, i % WIDTH])
    for i in range(count):
        total += math.exp(blocks[i // WIDTH, _LOG_WEIGHT, i % WIDTH] - heaviest)
        copies[i] = total
    before = 0.0
    for i in range(count):
        up_to = min(np.floor(copies[i] / total * count + uniform), count)
        copies[i], before = up_to - before, up_to
    vacant = 0
    for i in range(count):
        while copies[i] > 1:
            while copies[vacant] > 0:
                vacant += 1
            source, target = blocks[i // WIDTH], blocks[vacant // WIDTH]
            for row in range(len(source)):
                target[U64(row), U64(vacant % WIDTH)] = source[U64(row), U64(i % WIDTH)]
            copies[vacant], copies[i] = 1, copies[i] - 1
    return heaviest + math.log(total / count)


@kernel
def walk_population(
    blocks: np.ndarray,
    constants: np.ndarray,
    axes: int,
    legs: int,
    steps: int,
    seed: int,
    population: int,
    first_round: int,
    log_weights: np.ndarray,
    white: np.ndarray,
    scratch: np.ndarray,
    copies: np.ndarray,
) -> None:
    """Take a population through some rounds, each of which ends with a resampling.

    Parameters
    ----------
    blocks
        The replicas, as block × row × WIDTH in single precision.
    constants
        See the places at the top of this module.
    axes
        The cone's dimension, from 1 to 3.
    legs, steps
        A round has so many legs of so many steps. The drift is set anew for each leg.
    seed, population, first_round
        These choose the random numbers.
    log_weights
        Gets the log of the replicas' mean weight in each round.
    white, scratch, copies
        Room for the noise of STEPS_AT_ONCE steps, for its generator, and for a number for each
        replica.
    """
    sums, per_step = (blocks.shape[1] - SUMS) // axes, axes * WIDTH
    of_steps, of_resampling = stream_number(REPLICAS, 0, 0), U64(stream_number(RESAMPLING, 0, 0))
    for done in range(len(log_weights)):
        counter = (first_round + done) * len(blocks) * legs * steps * per_step // 4
        for number in range(len(blocks)):
            block = blocks[number]
            _guide(block, constants, axes, sums)
            for lane in range(WIDTH):
                block[_LOG_WEIGHT, lane] = -block[_SCORE, lane]
            for _ in range(legs):
                for step in range(0, steps, STEPS_AT_ONCE):
                    noise = white[: min(steps - step, STEPS_AT_ONCE) * per_step]
                    normals(noise, counter, seed, population, of_steps, scratch)
                    counter += noise.size // 4
                    walk_block(block, constants, axes, sums, noise)
                _guide(block, constants, axes, sums)
            for lane in range(WIDTH):
                block[_LOG_WEIGHT, lane] += block[_SCORE, lane]
        words = philox((U64(first_round + done), U64(0), U64(population), of_resampling), U64(seed))
        log_weights[done] = _resample(blocks, (words[0] & LOW) * 2.0**-32, copies)
