"""Whether the time step resolves a system's forces and pores, judged from the pilot's walks.

The pilot walks the same noise twice: with the deck's time step, and with one eight times shorter.
The ratio of an average in the two walks, extrapolated to a vanishing step, is that average's bias.
What steps do at walls and tips is part of the model, so it is kept out of the comparison.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import System, spread, steps_to_spread
from rfbm_hpc.model.walls import ALIVE, THROWN_BY_WALL, check_fate
from rfbm_hpc.stepping.pilot import (
    LONGEST,
    SEED,
    PilotPaths,
    pilot_noise,
    pilot_walk,
    pushes_at,
    with_time_step,
)

MOST_BIAS = 0.05
_AIMED_BIAS = 0.025  # that of the time step which is advised
_FINER = 8  # steps of the fine walk in each of the deck's
_PARTICLES, _PARTICLES_FOR_EXITS = 256, 1024
_SIGNIFICANT = 4  # standard errors
_FEWEST = 20  # particles behind an average
_LAG = 32  # steps; the mean square over this lag shows the width of each of several wells
_EXIT_TIME, _VELOCITY = "the mean exit time", "the mean square velocity"
_RUNAWAY = 20  # a bias of the velocity that only an unstable step reaches

# An average is a ratio of two sums over the particles. This holds each particle's two terms.
_Average = tuple[np.ndarray, np.ndarray]


class Finding(NamedTuple):
    """What the pilot found out about a time step."""

    bias: float = 0.0  # as a share of the true value; 0 if no bias stands out from the noise
    quantity: str = ""  # the average that has this bias
    cause: str = ""  # what the steps do not resolve
    order: float = 1.0  # at a fixed K, the bias is in proportion to dt^order
    unstable: bool = False
    undefined: bool = False  # a formula has no value somewhere that the particles go

    @property
    def too_coarse(self) -> bool:
        return self.unstable or abs(self.bias) > MOST_BIAS


def needs_check(system: System) -> bool:
    """Return whether the system has anything that its steps might fail to resolve."""
    return _has_forces(system) or _has_passages(system)


def _has_forces(system: System) -> bool:
    return bool(system.dynamics) or system.force.varies or system.interacts


def _has_passages(system: System) -> bool:
    """Return whether particles may have to pass a pore or a channel in order to leave."""
    wall = system.wall
    if not wall.absorbs or wall.absorbs_everywhere or _leaves_by_open_ends(system):
        return False
    return bool(wall.patch or system.has_bottlenecks)


def _leaves_by_open_ends(system: System) -> bool:
    """Return whether only wide boxes absorb, in a mask where no channel is narrower than two steps.

    An atlas with an open cut is such a mask. It needs no pilot walk, which would take most of the
    time of `check`.
    """
    domain, wall, step = system.domain, system.wall, system.step_size
    if not isinstance(domain, Mask) or domain.obstacles or 2 * step > min(domain.pixels.pixel):
        return False
    pores = [patch for patch in wall.patch or () if patch.rule == "absorbing"]
    are_wide = all(pore.box and sorted(pore.half_sides)[1] > 50 * step for pore in pores)
    return are_wide and not any(wall.of(name).absorbs for name in domain.walls)


def examine_time_step(system: System, steps: float) -> Finding:
    """Return the worst that the pilot finds in the first steps of a run of this length."""
    steps = int(min(steps, LONGEST))
    starts = system.start.points(system.domain, SEED, 0, _PARTICLES_FOR_EXITS)
    findings = [Finding()]
    with np.errstate(all="ignore"):
        if _has_forces(system):
            findings.append(_examine_forces(system, starts[:_PARTICLES], steps))
            if findings[-1].unstable or findings[-1].undefined:
                return findings[-1]
        if _has_passages(system):
            findings.append(_examine_passages(system, starts, steps))
    return max(findings, key=lambda finding: abs(finding.bias))


def time_step_that_will_do(system: System, steps: int, finding: Finding) -> float | None:
    """Return a dt that the pilot accepts at the same K, or None if it finds none."""
    factor = 1.0
    for _ in range(12):
        if finding.unstable or math.isinf(finding.bias):
            factor /= _FINER ** (1 / finding.order)
        else:
            factor *= (_AIMED_BIAS / abs(math.log1p(finding.bias))) ** (1 / finding.order)
        if not factor > 1e-20:
            break
        digit = 10.0 ** math.floor(math.log10(dt := system.noise.dt * factor))
        dt = float(f"{math.floor(dt / digit) * digit:.1g}")
        factor = dt / system.noise.dt
        finding = examine_time_step(with_time_step(system, factor), steps / factor)
        if not finding.too_coarse:
            return None if finding.undefined else dt
    return None


def _examine_forces(system: System, starts: np.ndarray, steps: int) -> Finding:
    causes = [f"force.{key}" for key in system.force.given("potential", "formula")]
    causes += ["[interaction]"] * system.interacts
    cause = " and ".join([*["[dynamics]"] * bool(system.dynamics), *causes])
    noise = pilot_noise(with_time_step(system, 1 / _FINER), len(starts), _FINER * steps)
    coarse = pilot_walk(system, starts, _summed(system, noise))
    if _is_unstable(system, coarse):
        return Finding(cause=cause, unstable=True)
    if coarse.fate == THROWN_BY_WALL:
        check_fate(coarse.fate, system.wall, system.force)
    if coarse.fate != ALIVE:
        undefined = bool(system.force.formula)
        return Finding(cause=cause, unstable=not undefined, undefined=undefined)
    fine = pilot_walk(system, starts, noise, 1 / _FINER, every=_FINER)
    if system.domain.has_walls and not system.dynamics:
        # The walls see short steps in both walks, and only the force is given long ones.
        coarse = pilot_walk(system, starts, noise, 1 / _FINER, hold=_FINER, every=_FINER)
    findings = [Finding()]
    if coarse.fate == fine.fate == ALIVE:
        for (name, ours), (_, finer) in zip(_averages(coarse), _averages(fine), strict=True):
            findings.append(Finding(_bias(ours, finer, 1.0) or 0.0, name, cause))
    if any(found.quantity == _VELOCITY and found.bias > _RUNAWAY for found in findings):
        return Finding(cause=cause, unstable=True)  # only the walls keep it from blowing up
    return max(findings, key=lambda finding: abs(finding.bias))


def _summed(system: System, fine_noise: np.ndarray) -> np.ndarray:
    """Return the noise of the deck's steps, each the sum of eight short ones, in units of its σ."""
    sums = fine_noise.reshape(*fine_noise.shape[:2], -1, _FINER).sum(axis=-1)
    return sums * np.float32(_FINER ** (-system.noise.alpha / 2))


def _is_unstable(system: System, walk: PilotPaths) -> bool:
    """Return whether a step amplifies what it should damp. A wall can keep that from blowing up."""
    if scales := system.langevin_scales:
        # Particles that fall from their starts gain speed too, but they do not keep gaining it.
        squares = np.nan_to_num(walk.extras[..., 0])
        usual = max(scales.energy / scales.dynamics.mass, squares[:, :2].max())
        return bool(squares.max() > 1e12 * usual)
    if not system.force.varies:
        return False
    particle, step = np.nonzero(np.isfinite(walk.positions[..., 0]))
    points, sigma = walk.positions[particle, step], system.noise.step_size
    # A long run goes further out than the pilot, so each point is also tried two steps further.
    outwards = points - np.median(points, axis=0)
    further = points + 2 * sigma * outwards / np.linalg.norm(outwards, axis=1, keepdims=True)
    within = (system.domain.bounds[:, 0] <= further) & (further <= system.domain.bounds[:, 1])
    points = np.vstack([points, further[within.all(axis=1)]])
    step = np.append(step, step[within.all(axis=1)])
    push = pushes_at(system, points, step)
    size = (push**2).sum(axis=1)
    # The push outweighs the noise, and overshoots so far that the next one is larger still.
    next_push = pushes_at(system, points + push, step)
    return bool(
        ((size > (4 * sigma) ** 2) & ((push * next_push).sum(axis=1) < -1.001 * size)).any()
    )


def _averages(walk: PilotPaths) -> Iterator[tuple[str, _Average]]:
    """Yield averages over the second half of the walk, and the exit time."""
    x, half = walk.positions, walk.positions.shape[1] // 2
    late, there = x[:, half:], np.isfinite(x[:, half:, :1]).sum(axis=0)
    squares = {
        "the variance of the position": (late - np.nansum(late, axis=0) / there) ** 2,
        "the mean square displacement": (late - x[:, :1]) ** 2,
        f"the mean square over {_LAG} steps": (late[:, _LAG:] - late[:, :-_LAG]) ** 2,
    }
    if walk.extras.shape[2]:
        squares[_VELOCITY] = walk.extras[:, half - 1 :, :1]
    for name, values in squares.items():
        yield name, (np.nansum(values, axis=(1, 2)), np.isfinite(values[..., 0]).sum(axis=1))
    yield _EXIT_TIME, _exit_time(walk)


def _exit_time(walk: PilotPaths) -> _Average:
    """Return the mean exit time, as the time that all have spent inside over the number that left."""
    there = np.isfinite(walk.positions[..., 0])
    return there.sum(axis=1) - 0.5, ~there[:, -1]


def _bias(coarse: _Average, fine: _Average, order: float) -> float | None:
    """Return the bias of the coarse average: 0 if it is not significant, None if nothing is known."""
    if np.count_nonzero(fine[1]) < _FEWEST or not (fine[0].any() and coarse[0].any()):
        return None
    if not coarse[1].any():
        return math.inf
    terms = np.array([*coarse, *fine], float)
    means, signs = terms.mean(axis=1), np.array([1, -1, -1, 1])
    log_ratio = float(signs @ np.log(means))
    error = ((signs / means) @ terms).std(ddof=1) / math.sqrt(terms.shape[1])
    if not abs(log_ratio) > _SIGNIFICANT * error:
        return 0.0
    return float(np.expm1(np.clip(log_ratio / (1 - _FINER**-order), -30, 30)))


def _examine_passages(system: System, starts: np.ndarray, steps: int) -> Finding:
    """Compare exit times, from the deck's starts or, if too few leave in time, from near a pore."""
    noise, cause = system.noise, "a channel on the way out"
    pores = [patch for patch in system.wall.patch or () if patch.acting.rule == "absorbing"]
    pore = min(pores, key=lambda patch: patch.ball[1], default=None)
    bias = _exit_time_bias(system, starts, steps)
    if pore:
        centre, radius = pore.ball
        cause, reach = f"the patch {pore.name!r}", 3 * max(radius, noise.step_size)
        if not bias and (needed := steps_to_spread(noise, reach)) < LONGEST:
            nearby = StartTable(position=centre, spread=reach)
            starts = nearby.points(system.domain, SEED, 0, len(starts))
            bias = _exit_time_bias(system, starts, int(min(4 * needed, LONGEST)))
            # A pore that seldom absorbs takes its share of the steps, however long they are.
            often_absorbs = (pore.probability or 1) > MOST_BIAS
            if bias is None and radius < noise.step_size and often_absorbs:
                bias = math.inf  # even particles that start beside the pore step over it
    return Finding(bias or 0.0, _EXIT_TIME, cause, noise.alpha / 2)


def _exit_time_bias(system: System, starts: np.ndarray, steps: int) -> float | None:
    noise = pilot_noise(with_time_step(system, 1 / _FINER), len(starts), _FINER * steps)
    coarse = pilot_walk(system, starts, _summed(system, noise))
    fine = pilot_walk(system, starts, noise, 1 / _FINER, every=_FINER)
    if not coarse.fate == fine.fate == ALIVE:
        return None
    times, left = _exit_time(fine)
    if not (bias := _bias(_exit_time(coarse), (times, left), system.noise.alpha / 2)):
        return bias
    # Steps miss some visits to any absorbing wall, as if it lay up to a step further out. That
    # lengthens a journey to it by this share, however wide the way is.
    journey = min(spread(system.noise, float(times[left].mean())), system.reset_length)
    at_any_wall = np.float64(1 + system.noise.step_size / journey) ** (2 / system.noise.alpha) - 1
    return bias if abs(bias) > at_any_wall else 0.0
