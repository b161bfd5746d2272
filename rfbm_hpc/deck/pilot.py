"""What the pilot decides before a run begins: whether its time step will do, and its default ranges.

A deck with no force that varies, no [dynamics], no [interaction] and no pore needs no pilot, and
pays nothing for it.

To judge the time step, the pilot walks the same noise twice: with the deck's step, and with one
eight times shorter. The ratio of an average in the two walks, extrapolated to a vanishing step, is
that average's bias. What steps do at walls and tips is part of the model, so it is kept out of the
comparison.

A measurement's own default range allows for the domain and for a potential about the origin. Where
a force might take the samples elsewhere, the pilot looks, and a range that misses them is replaced.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import Choices, value_at
from rfbm_hpc.errors import InputError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import System, spread, steps_to_spread
from rfbm_hpc.model.walls import ALIVE, THROWN_BY_WALL, check_fate
from rfbm_hpc.schema import AXIS_NAMES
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


_PARTICLES_FOR_RANGES = 512
_COARSER = 8
_TAIL = 1e-4  # the share of the pilot's samples that is ignored at each end
# Those ends are moved out from the median by the first factor to judge a range, and by the second
# to choose one. That allows for the rarer samples of a longer run.
_NEEDED, _CHOSEN = 1.25, 1.5
_MOST_ROWS = 16


class _Level(NamedTuple):
    stride: int  # the run's steps in one step of this walk
    positions: np.ndarray  # particle × (1 + step) × axis


def default_ranges(case: Case) -> Choices:
    """Return a `range` for each measurement whose default would miss its samples."""
    names = [name for name in case.measures if _may_miss_samples(case, name)]
    if not names:
        return {}
    levels = list(_levels(case.system, case.run.steps))
    choices: dict[tuple[str, ...], Any] = {}
    for name in names if levels else ():
        for key, value in _FINDERS[case.measures[name].kind](case, name, levels).items():
            choices["measure", name, key] = value
    return choices


def _may_miss_samples(case: Case, name: str) -> bool:
    table = case.measures[name]
    if table.kind not in _FINDERS or table.given("range", "edges"):
        return False
    held_by_walls = math.isfinite(case.domain.farthest) and not case.wall.soft
    pushed = case.force.varies or case.system.interacts
    return pushed and (table.kind == "displacements" or not held_by_walls)


def _levels(system: System, steps: int) -> Iterator[_Level]:
    """Yield walks with ever longer time steps, until one covers the run.

    A walk that disagrees with the one before has steps that are longer than the time in which the
    force acts. The density has then settled long before the end of the walk before.
    """
    starts = system.start.points(system.domain, SEED, 0, _PARTICLES_FOR_RANGES)
    stride, before = 1, None
    while True:
        length = min(-(-steps // stride), LONGEST)
        noise = pilot_noise(with_time_step(system, stride), _PARTICLES_FOR_RANGES, length)
        walk = pilot_walk(system, starts, noise, stride)
        if walk.fate != ALIVE or (before is not None and not _agree(before, walk.positions)):
            return
        yield _Level(stride, walk.positions)
        if stride * length >= steps:
            return
        stride, before = stride * _COARSER, walk.positions


def _agree(finer: np.ndarray, coarser: np.ndarray) -> bool:
    """Return whether two walks have about the same cloud at the end of the finer one."""
    clouds = [_present(finer[:, -1]), _present(coarser[:, LONGEST // _COARSER])]
    if min(map(len, clouds)) < 20:
        return False
    first, second = (cloud.var(axis=0).sum() for cloud in clouds)
    apart = ((clouds[0].mean(axis=0) - clouds[1].mean(axis=0)) ** 2).sum()
    travelled = ((clouds[0].mean(axis=0) - finer[:, 0].mean(axis=0)) ** 2).sum()
    return bool(first / 2 < second < 2 * first and apart < max(first, travelled / 100))


def _present(points: np.ndarray) -> np.ndarray:
    """Return the positions as points × axes, without those of absorbed particles."""
    points = points.reshape(-1, points.shape[-1])
    return points[np.isfinite(points[:, 0])]


def _samples(case: Case, name: str, levels: list[_Level]) -> Iterator[np.ndarray]:
    """Yield the pilot's positions, points × axes, for each of some of a measurement's windows."""
    rows, last = case.plans[name].rows, levels[-1]
    for row in np.unique(np.linspace(0, len(rows.stop) - 1, _MOST_ROWS).astype(int)):
        first, stop = max(int(rows.start[row]), -1) + 1, int(rows.stop[row])
        stride, positions = next(
            (level for level in levels if level.stride * (level.positions.shape[1] - 1) >= stop),
            last,
        )
        settled = (positions.shape[1] - 1) // 2 if stop > stride * positions.shape[1] else stop
        yield _present(positions[:, min(first // stride, settled) : -(-stop // stride) + 1])


def _span(samples: Iterator[np.ndarray], factor: float) -> tuple[float, float]:
    """Return the range that holds every set of values, widened about its median by this factor."""
    low, high = math.inf, -math.inf
    for values in filter(len, samples):
        least, middle, most = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL])
        low = min(low, middle - factor * (middle - least))
        high = max(high, middle + factor * (most - middle))
    return float(low), float(high)


def _rounded(low: float, high: float, least_width: float) -> list[float]:
    """Round outwards to two digits of the width, so that other platforms choose the same."""
    unit = 10.0 ** (math.floor(math.log10(max(high - low, least_width))) - 1)
    ends = math.floor(low / unit), max(math.ceil(high / unit), math.floor(low / unit) + 1)
    return [float(f"{end * unit:.14g}") for end in ends]


def _grid(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    """Return a grid's `range`, moved along each axis on which it misses samples, or nothing."""
    table: Any = case.measures[name]
    samples, ranges, missed = list(_samples(case, name, levels)), [], False
    for axis in table.axes or range(case.domain.ndim):
        edges = _edges(case, name, f"edges_{AXIS_NAMES[axis]}")
        limits = [-math.inf, math.inf] if case.wall.soft else case.domain.bounds[axis]
        (low, high), chosen = (
            np.clip(_span((points[:, axis] for points in samples), factor), *limits)
            for factor in (_NEEDED, _CHOSEN)
        )
        if low > high or (edges[0] <= low and high <= edges[-1]):
            ranges.append([float(edges[0]), float(edges[-1])])
        else:
            ends = np.array(_rounded(chosen[0], chosen[1], case.system.step_size))
            ranges.append(np.clip(ends, *limits).tolist())
            missed = True
    return {"range": ranges} if missed else {}


def _radial(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    radii = [np.linalg.norm(points, axis=1) for points in _samples(case, name, levels)]
    return _reaching(case, name, _span(iter(radii), _NEEDED)[1], _span(iter(radii), _CHOSEN)[1])


def _displacements(case: Case, name: str, levels: list[_Level]) -> dict[str, Any]:
    table: Any = case.measures[name]
    longest, sizes = max(table.lags or [case.run.steps]), []
    for stride, positions in levels:
        x = positions[..., table.axis]
        reach = min(-(-longest // stride), x.shape[1] - 1)
        if stride <= longest:
            for lag in {reach, *(2**power for power in range(reach.bit_length()))}:
                sizes.append(_present(np.abs(x[:, lag:] - x[:, :-lag])[..., None])[:, 0])
    needed = min(_span(iter(sizes), _NEEDED)[1], np.ptp(case.domain.unwrapped_bounds[table.axis]))
    return _reaching(case, name, needed, _span(iter(sizes), _CHOSEN)[1])


def _reaching(case: Case, name: str, needed: float, chosen: float) -> dict[str, Any]:
    """Return the keys that take a measurement's bins as far as `chosen`, if they end too early."""
    edges = _edges(case, name, "edges")
    if needed <= edges[-1]:
        return {}
    high, widths = _rounded(0, chosen, case.system.step_size)[1], np.diff(edges)
    if np.allclose(widths, widths[0], rtol=1e-6, atol=0):
        return {"range": [-high if edges[0] < 0 else 0.0, high]}
    return {"range": [float(edges[edges > 0][0]), high], "spacing": "log"}


def _edges(case: Case, name: str, dataset: str) -> np.ndarray:
    return case.plans[name].layout.scales[dataset]


_FINDERS = {"grid": _grid, "trail": _grid, "radial": _radial, "displacements": _displacements}


# A case is checked with its deck and again when it begins, and cases often share their system.
_findings: dict[str, Finding] = {}
_advice: dict[str, float | None] = {}


def piloted(case: Case) -> Case:
    """Return a case that is about to begin, with the ranges and the bias that the pilot finds.

    Raises
    ------
    DeckError
        If the time step is refused; see `check_time_step`.
    """
    check_time_step(case)
    return with_bias(with_choices(case, default_ranges(case)))


def with_bias(case: Case) -> Case:
    """Return the case with its `time_step_bias`. A stored run gets this, and is never refused."""
    if not needs_check(case.system):
        return case
    finding = _finding(case)
    return replace(case, time_step_bias=float("inf") if finding.unstable else finding.bias)


def check_time_step(case: Case) -> None:
    """Refuse a time step that is unstable, or that is too coarse and was not the user's choice."""
    if not needs_check(case.system):
        return
    finding = _finding(case)
    if finding.undefined:
        raise DeckError(
            "force.formula: is NaN or infinite where the particles start or soon go; move the start, "
            "or make it finite there, as in x/(r + 1e-9) or sqrt(max(x, 0))"
        )
    assert case.source
    given = any(value_at(case.source.tables, ("noise", key)) for key in ("dt", "sigma"))
    if finding.unstable or (finding.too_coarse and not given):
        raise DeckError(_explained(case, finding))


def time_step_warnings(case: Case) -> list[str]:
    """Return the report of a bias that the user's own time step, or a stored run's, brings."""
    if needs_check(case.system) and (finding := _finding(case)).too_coarse:
        return [_explained(case, finding)]
    return []


def _key(case: Case) -> str:
    """Return a text that is equal for cases whose pilot walks are the same."""
    system = {
        name: table for name, table in case.settings.items() if name not in ("run", "measure")
    }
    return json.dumps([system, case.files, min(case.run.steps, LONGEST)])


def _finding(case: Case) -> Finding:
    if (key := _key(case)) not in _findings:
        try:
            _findings[key] = examine_time_step(case.system, case.run.steps)
        except InputError as error:  # a soft wall blew up, or no start could be drawn
            raise DeckError(str(error)) from None
    return _findings[key]


def _explained(case: Case, finding: Finding) -> str:
    """Return the message that says what is wrong with the time step, and which one would do."""
    noise = case.noise
    if (key := _key(case)) not in _advice:
        _advice[key] = time_step_that_will_do(case.system, case.run.steps, finding)
    if finding.unstable:
        problem = f"are unstable in {finding.cause}"
    elif abs(finding.bias) < 2:
        problem = (
            f"do not resolve {finding.cause}: {finding.quantity} comes out about "
            f"{abs(finding.bias):.0%} too {'high' if finding.bias > 0 else 'low'}, where "
            f"{MOST_BIAS:.0%} is tolerated"
        )
    else:
        problem = f"do not resolve {finding.cause}: {finding.quantity} is several times too high"
    cure = "No time step was found that does; weaken the force, or widen the way"
    if dt := _advice[key]:
        diffusion = noise.step_size**2 / (2 * noise.dt**noise.alpha)
        assert case.source
        has_sigma = value_at(case.source.tables, ("noise", "sigma"))
        also = f" and noise.K = {diffusion:.6g} in place of sigma" if has_sigma else ""
        cure = (
            f"Set noise.dt = {dt:g}{also}, "
            f"and take {float(f'{noise.dt / dt:.2g}'):,.10g} times the steps to cover the same time"
        )
        if case.wall.probabilities and not case.dynamics:
            factor = (dt / noise.dt) ** (noise.alpha / 2)
            cure += f". To absorb as fast, multiply each probability's p/(1 − p) by {factor:.2g}"
    return f"noise.dt: steps of dt = {noise.dt:g} {problem}. {cure}"
