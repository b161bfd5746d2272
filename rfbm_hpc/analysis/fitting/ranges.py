"""The default range of a fit, as docs/fitting.md states it. It follows from the deck alone."""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import PowerLaw, Series
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.measures.base import Law
from rfbm_hpc.model.system import spread, steps_to_spread

_AMPLE = 2**20  # steps, or the outer length over the inner
_SURVIVORS = 100  # a long range ends when about so many are left


def wall_length(case: Case, place: Place) -> float:
    """The distance within which single steps and the wall's rule show."""
    length = sigma = case.system.inner_length
    if decays := case.wall.decays:
        length = max(sigma, 1 / min(decays) + max(case.wall.range_of(sigma), 0))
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
    noise, memory = case.system.equivalent_noise, max(case.noise.correlation.time, 1)
    radii = case.domain.obstacles.radius if case.domain.obstacles else [math.inf]
    return min(
        (case.domain.size, "use a larger domain" + " or a smaller sigma" * (not case.dynamics)),
        (case.system.force_length, "use a weaker force"),
        (min(radii), "use larger obstacles"),
        (spread(noise, memory), "use a longer tempering time"),
        (spread(noise, last_step), "run more steps"),
    )


def density_outer(case: Case, last_step: int) -> tuple[float, str]:
    return outer_length(case, last_step if math.isinf(case.domain.size) else math.inf)


def outer_power(case: Case) -> float:
    """The θ of the correction (distance / outer length)^θ. Near α = 2 it dies out very slowly.

    A force outweighs the noise as distance^(2/α − 1). A far wall is felt as the square of that.
    """
    pushed = case.system.force_length < case.domain.size
    return min((2 / case.system.equivalent_noise.alpha - 1) * (1 if pushed else 2), 1)


def distance_range(case: Case, law: Law, last_step: int) -> Span:
    inner, (outer, cure) = wall_length(case, law.place or Place()), density_outer(case, last_step)
    room, power = outer / inner, outer_power(case)
    ends = np.array([0.25, 0.6 if law.straight else 0.5])
    low, high = inner * room**ends
    if room > _AMPLE:
        # The two corrections are to stay alike; but once both are negligible, samples count more.
        balanced = inner * (_AMPLE * (room / _AMPLE) ** (2 * power / (1 + power))) ** ends
        low, high = np.maximum(balanced, outer * _AMPLE ** ((ends - 1) / power))
    return Span(max(float(low), 3 * inner), float(high), cure)


def start_length(case: Case, law: Law) -> float:
    """How far a walk must spread to forget where it began."""
    step, start = case.system.inner_length, case.start.position
    if not (law.of_losses and start):
        return step
    shape, walls = with_defaults(case.domain.geometry()), enumerate(case.domain.walls)
    depths = (shape.distance(start, wall) for wall, name in walls if case.wall.of(name).absorbs)
    return float(max(min(depths, default=step), step))


def step_range(case: Case, law: Law, last_step: int) -> Span:
    noise, (outer, cure) = case.system.equivalent_noise, outer_length(case)
    high, cure = min((steps_to_spread(noise, outer / 10), cure), (last_step, "run more steps"))
    if not law.of_losses:
        return Span(max(math.sqrt(high), case.system.first_scaling_step), high, cure)
    depth = start_length(case, law)
    forgotten = min(steps_to_spread(noise, 5 * depth), last_step)
    lasting = math.log(max(case.run.particles / _SURVIVORS, 1)) / (1 - noise.alpha / 2)
    few_left = steps_to_spread(noise, depth) * math.exp(min(lasting, 100))
    high = min(high, max(few_left, 1000 * forgotten, _AMPLE))
    if depth > case.system.inner_length:
        nearer = "the power law is that of a start near one wall: move start.position there"
        cure = nearer if 50 * depth > outer else f"{nearer}, or {cure}"
    return Span(max(math.sqrt(high), forgotten, case.system.first_scaling_step), high, cure)


_PROBE, _NARROWEST_PROBE = 30, 4  # high / low, as lengths
_FROM_INNER, _FROM_OUTER = 2, 5  # a probe keeps this factor away from those lengths
_LINEAR = 3  # the weight of the next term, u, as the local slopes on an interval show it


class Correction(NamedTuple):
    """A term u^power in the local slope, where u = (x / scale)^order is a small ratio of lengths."""

    scale: float
    order: float
    power: float = 1.0

    def shift(self, low: float, high: float) -> float:
        """What it adds to a fit over this range, which weighs the middle most."""
        along = np.linspace(0, 1, 65)
        logs = self.order * (math.log(low / self.scale) + along * math.log(high / low))
        ratio = np.exp(logs.clip(max=50))
        terms = (ratio**self.power + _LINEAR * ratio) / (1 + _LINEAR)
        return float(np.average(terms, weights=along * (1 - along)))


class Bias(NamedTuple):
    """Of one correction: its term in the fit, and the error that the data then allow."""

    term: float
    error: float


def corrections(case: Case, law: Law, last_step: int) -> tuple[Correction, Correction]:
    """The inner and the outer one."""
    power = outer_power(case)
    if law.place:
        inner, outer = wall_length(case, law.place), density_outer(case, last_step)[0]
        return Correction(inner, -1), Correction(outer, 1, power)
    lengths = start_length(case, law), outer_length(case)[0]
    first, last = (
        steps_to_spread(case.system.equivalent_noise, x) * case.noise.dt for x in lengths
    )
    # A survival is the density near a stuck wall, read backwards, so its start is the slow end.
    hurst = max(case.system.equivalent_noise.alpha / 2, 0.05)
    return Correction(first, -hurst, power), Correction(last, hurst, power)


def biases(case: Case, law: Law, last_step: int, series: Series, fit: PowerLaw) -> list[Bias]:
    """From the inner length, the outer length and the tolerance."""
    inner, outer = corrections(case, law, last_step)
    order = 1 / outer.order
    low, high, slope = fit.series.low.min(), fit.series.high.max(), fit.slope()
    middle, wide, narrow = math.sqrt(low * high), _PROBE**order, _NARROWEST_PROBE**order
    known = series.within(0, math.inf)
    bottom = min(max(low / wide, inner.scale * _FROM_INNER**order, known.low.min()), low)
    top = max(min(high * wide, outer.scale / _FROM_OUTER**order, known.high.max()), high)
    below = (bottom, min(max(low, bottom * narrow), middle)), (low, middle)
    above = (max(min(high, top / narrow), middle), top), (middle, high)
    near, far = _bias(series, fit, inner, below), _bias(series, fit, outer, above)
    if (law.place or law.of_losses) and 0 < inner.scale < math.inf:
        # Where the wall is, is uncertain by a step. The bins that close cannot show it.
        blur = abs(slope) * inner._replace(power=1).shift(low, high)
        near = near._replace(error=math.hypot(near.error, blur))
    # Measured on one noise at several tolerances, the bias grows with the power of the mass.
    tolerance = case.adaptive.tolerance if case.adaptive and law.place else 0.0
    return [near, far, Bias(tolerance, 0.3 * abs(slope + fit.dimensions) ** 1.5 * tolerance)]


def _bias(
    series: Series, fit: PowerLaw, correction: Correction, probes: tuple[tuple[float, float], ...]
) -> Bias:
    """By the first probe whose data fix a slope. What its noise could hide counts too."""
    if not 0 < correction.scale < math.inf:
        return Bias(0.0, 0.0)
    term = correction.shift(fit.series.low.min(), fit.series.high.max())
    slope, parts = fit.roughly()
    for low, high in probes:
        probe = series.touching(low, high)
        if len(probe) < 2:
            continue
        gain = correction.shift(probe.low.min(), probe.high.max()) - term
        other, other_parts = PowerLaw(probe).roughly()
        if gain > 0 and math.isfinite(other):
            noise = float(np.linalg.norm(np.nan_to_num(other_parts - parts)))
            return Bias(term, math.hypot(other - slope, noise) * term / gain)
    return Bias(term, math.nan if term else 0.0)
