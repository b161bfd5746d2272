"""Whether the time step of a dynamics is short against everything that acts on the velocity."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.model.formulas import parse_formulas, values_of
from rfbm_hpc.model.langevin import LangevinScales

_OSCILLATION = "one step is {:.2g} radians of an oscillation"


class Limit(NamedTuple):
    """Each is where stationary averages are off by about 2%."""

    against: str
    meaning: str  # with a place for the value
    value: float
    most: float
    order: float  # at fixed K the value is in proportion to dt^order


def time_step_warnings(case: Case) -> list[str]:
    found, dt = [], case.noise.dt
    for limit in _limits(case, case.sizes) if case.sizes else ():
        if limit.value > limit.most * (1 + 1e-9):
            shorter = 0.95 * dt * (limit.most / limit.value) ** (1 / limit.order)
            cure = f"Lower it to {shorter:.2g}" if shorter > 1e-20 * dt else "Use a larger mass"
            found.append(
                f"noise.dt is too long for {limit.against}: {limit.meaning.format(limit.value)}, "
                f"and above {limit.most:g} results depend on dt. {cure}, at the same noise.K"
            )
    return found


def _limits(case: Case, sizes: LangevinScales) -> Iterator[Limit]:
    noise, dynamics, step = case.noise, sizes.dynamics, sizes.step
    meaning = "one step is {:.2g} of the time in which a velocity is lost"
    yield Limit("the mass and the friction", meaning, 1 / sizes.flight, 0.1, 1)
    if potential := case.force.potential:
        power, reach = potential.power, min(sizes.climb(potential), case.domain.farthest)
        if power >= 2:
            curvature = potential.stiffness * (power - 1) * reach ** (power - 2)
            angle = math.sqrt(curvature / dynamics.mass) * noise.dt
            yield Limit("force.potential", _OSCILLATION, angle, 0.25, 1)
        elif case.domain.holds(case.domain.origin):
            rise = potential.stiffness * step**power / power / sizes.energy
            meaning = "one step from its bottom climbs {:.2g} times m<v^2>"
            yield Limit("force.potential", meaning, rise, 0.1, power)
    if case.force.formula:
        angle = math.sqrt(_stiffness(case, sizes, case.force.formula) / dynamics.mass) * noise.dt
        yield Limit("force.formula", _OSCILLATION, angle, 0.25, 1)
    if case.domain.walls and case.force.drift:
        rise = math.hypot(*case.force.drift) * step / sizes.energy
        yield Limit("force.drift", "one step against it climbs {:.2g} times m<v^2>", rise, 0.1, 1)
    if decays := case.wall.decays:
        meaning = "one step is {:.2g} of its decay length"
        yield Limit("the soft wall", meaning, max(decays) * step, 0.3, 1)
    yield Limit("the domain", "one step is {:.2g} of its size", step / case.domain.size, 0.1, 1)


def _stiffness(case: Case, sizes: LangevinScales, texts: tuple[str, ...]) -> float:
    """The steepest that the force falls along the axes through the start, at t = 0, as far as a
    particle of the usual energy climbs.
    """
    bounds, formulas = case.domain.bounds, parse_formulas(texts, case.domain.ndim)
    middle = np.where(np.isfinite(bounds).all(axis=1), bounds.clip(-1e30, 1e30).mean(axis=1), 0)
    start, steepest = np.array(case.start.position or middle), 0.0
    away = sizes.step * np.cumsum([0, *np.geomspace(1, 1e5, 400)])
    for axis, sign in itertools.product(range(len(start)), (1, -1)):
        points = np.tile(start[:, None], away.size)
        points[axis] += sign * away
        with np.errstate(all="ignore"):
            force = sign * values_of(formulas, tuple(points), 0.0)[axis] + 0 * away
            climbed = -np.cumsum((force[1:] + force[:-1]) / 2 * np.diff(away))
            inside = (bounds[axis, 0] <= points[axis, 1:]) & (points[axis, 1:] <= bounds[axis, 1])
            reached = np.logical_and.accumulate(
                inside & (np.append(0, climbed[:-1]) < sizes.energy)
            )
            slopes = (-np.diff(force) / np.diff(away))[reached]
        steepest = max(steepest, slopes[np.isfinite(slopes)].max(initial=0))
    return steepest
