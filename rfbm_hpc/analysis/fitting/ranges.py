"""The default range of a fit, as docs/fitting.md states it. It follows from the deck alone."""

import math

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.place import Place
from rfbm_hpc.measures.view import Law


def wall_length(case: Case, place: Place) -> float:
    """The distance within which single steps and the wall's rule show."""
    length = sigma = theory.step_length(case.noise)
    if case.wall.decay is not None:
        length = max(sigma, 1 / case.wall.decay + max(case.wall.range_of(sigma), 0))
    # In a tip or a corner the walls stay that close for longer.
    if place.half_angle is not None:
        return length / math.sin(math.radians(min(place.half_angle, 90)))
    return length * math.sqrt(place.walls or 1)


def outer_length(case: Case) -> float:
    """The distance at which the domain, a force or the tempering ends the power law."""
    remembered = theory.spread(case.noise, max(case.noise.correlation.time, 1))
    return min(case.domain.size, theory.force_length(case), remembered)


def distance_range(case: Case, law: Law, last_step: int) -> tuple[float, float]:
    inner, outer = wall_length(case, law.place or Place()), outer_length(case)
    if math.isinf(case.domain.size):
        outer = min(outer, theory.spread(case.noise, last_step))
    room = outer / inner
    return inner * max(room**0.25, 3), inner * room ** (0.6 if law.straight else 0.5)


def step_range(case: Case, law: Law, last_step: int) -> tuple[float, float]:
    high = min(theory.steps_to_spread(case.noise, outer_length(case) / 10), last_step)
    low = math.sqrt(high)
    if law.of_losses:  # the start must be forgotten
        shape, start, walls = case.domain.geometry(), case.start.position, len(case.domain.walls)
        depth = min(shape.distance(start, wall) for wall in range(walls)) if start else 0
        forgotten = 5 * max(depth, theory.step_length(case.noise))
        low = max(low, min(theory.steps_to_spread(case.noise, forgotten), last_step))
    return low, high
