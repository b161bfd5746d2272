"""The default range of a fit, as docs/fitting.md states it. It follows from the deck alone."""

import math
from typing import NamedTuple

from rfbm_hpc.deck import scales
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.place import Place
from rfbm_hpc.measures.view import Law


def wall_length(case: Case, place: Place) -> float:
    """The distance within which single steps and the wall's rule show."""
    length = sigma = scales.step_length(case.noise)
    if case.wall.decay is not None:
        length = max(sigma, 1 / case.wall.decay + max(case.wall.range_of(sigma), 0))
    # In a tip or a corner the walls stay that close for longer.
    if place.half_angle is not None:
        return length / math.sin(math.radians(min(place.half_angle, 90)))
    return length * math.sqrt(place.walls or 1)


class Span(NamedTuple):
    low: float
    high: float
    cure: str  # what would widen it


def outer_length(case: Case, last_step: float = math.inf) -> tuple[float, str]:
    """The distance at which the power law ends, and what would move it out."""
    noise, memory = case.noise, max(case.noise.correlation.time, 1)
    return min(
        (case.domain.size, "use a larger domain or a smaller sigma"),
        (scales.force_length(case), "use a weaker force"),
        (scales.spread(noise, memory), "use a longer tempering time"),
        (scales.spread(noise, last_step), "run more steps"),
    )


def distance_range(case: Case, law: Law, last_step: int) -> Span:
    inner = wall_length(case, law.place or Place())
    outer, cure = outer_length(case, last_step if math.isinf(case.domain.size) else math.inf)
    room = outer / inner
    return Span(inner * max(room**0.25, 3), inner * room ** (0.6 if law.straight else 0.5), cure)


def step_range(case: Case, law: Law, last_step: int) -> Span:
    outer, cure = outer_length(case)
    high, cure = min(
        (scales.steps_to_spread(case.noise, outer / 10), cure), (last_step, "run more steps")
    )
    low, start = math.sqrt(high), case.start.position
    if law.of_losses:  # the start must be forgotten
        shape, walls = case.domain.geometry(), len(case.domain.walls)
        depth = min(shape.distance(start, wall) for wall in range(walls)) if start else 0
        step = scales.step_length(case.noise)
        low = max(low, min(scales.steps_to_spread(case.noise, 5 * max(depth, step)), last_step))
        if depth > step:
            nearer = "the power law is that of a start near one wall: move start.position there"
            cure = nearer if 50 * depth > outer else f"{nearer}, or {cure}"
    return Span(low, high, cure)
