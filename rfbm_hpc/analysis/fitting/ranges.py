"""The default range of a fit, and the systematic error that is left within a range.

A power law holds between two lengths. Below the *inner* length single steps and the wall's rule
show. Beyond the *outer* length the far walls, a force or the end of the run do. Both follow from
the deck, and the default range lies between them without a look at the data.

For the systematic error, the local slope is taken to be its limit plus two corrections, which die
out away from each of those lengths. The deck gives their powers. Their sizes come from *probes*,
which are fits just below and just above the range. The expected exponent is never used.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.power_law import PowerLaw, Series
from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.measures.base import Law
from rfbm_hpc.model.system import spread, steps_to_spread

# A system is large if its outer length is this many inner lengths, or if its run has this many steps.
_LARGE_SYSTEM = 2**20
_SURVIVORS = 100  # A survival's range ends when about this many particles are left.


def wall_length(case: Case, place: Place) -> float:
    """Return the inner length of a density: the distance within which the wall's rule shows."""
    length = sigma = case.system.inner_length
    if decays := case.wall.decays:
        length = max(sigma, 1 / min(decays) + max(case.wall.range_of(sigma), 0))
    length = max(length, _partly_absorbing_side(case)[0])
    # In a tip or a corner the walls stay that close for longer.
    if place.half_angle is not None:
        return length / math.sin(math.radians(min(place.half_angle, 90)))
    return length * math.sqrt(place.walls or 1)


def _partly_absorbing_side(case: Case) -> tuple[float, float]:
    """Return the distances between which partly absorbing walls leave a density one power law.

    They reflect below their absorption lengths, and absorb above them. The wider side is chosen.
    """
    if not (lengths := [*map(case.system.absorption_length, case.wall.probabilities)]):
        return 0.0, math.inf
    outer = min(outer_length(case)[0], spread(case.system.equivalent_noise, case.run.steps))
    reflects = min(lengths) / case.system.inner_length > outer / max(lengths)
    return (0.0, min(lengths)) if reflects else (max(lengths), math.inf)


class Span(NamedTuple):
    """A range to fit, with the advice that would widen it if it is a default one."""

    low: float
    high: float
    cure: str


def outer_length(case: Case, last_step: float = math.inf) -> tuple[float, str]:
    """Return the distance at which a power law ends, and the advice that would move it further out."""
    noise, memory = case.system.equivalent_noise, max(case.noise.correlation.time, 1)
    radii = case.domain.obstacles.radius if case.domain.obstacles else [math.inf]
    larger = "use a larger domain" if case.dynamics else "use a larger domain or a smaller sigma"
    return min(
        (case.domain.wall_spacing, larger),
        (case.system.force_length, "use a weaker force"),
        (case.system.reset_length, "reset less often"),
        (min(radii), "use larger obstacles"),
        (spread(noise, memory), "use a longer tempering time"),
        (spread(noise, last_step), "run more steps"),
    )


def density_outer_length(case: Case, last_step: int) -> tuple[float, str]:
    """Return `outer_length` for a density. Only in an unbounded domain does the run's end limit it."""
    return min(
        outer_length(case, last_step if math.isinf(case.domain.size) else math.inf),
        (_partly_absorbing_side(case)[1], "lower wall.probability"),
    )


def outer_power(case: Case) -> float:
    """Return the θ of the outer correction, (distance / outer length)^θ.

    A force outweighs the noise as distance^(2/α − 1), and a far wall is felt as the square of that.
    Near α = 2 the correction therefore dies out very slowly.
    """
    pushed = case.system.force_length < case.domain.wall_spacing
    return min((2 / case.system.equivalent_noise.alpha - 1) * (1 if pushed else 2), 1)


def distance_range(case: Case, law: Law, last_step: int) -> Span:
    """Return the default range of distances for a density that is sampled up to `last_step`.

    With the inner length ℓ and the outer length S, it runs from ℓ·(S/ℓ)^0.25 to ℓ·(S/ℓ)^0.6 at a flat
    wall, and to ℓ·(S/ℓ)^0.5 at a curved one. As S/ℓ grows it moves away from both lengths.
    """
    inner = wall_length(case, law.place or Place())
    outer, cure = density_outer_length(case, last_step)
    room, power = outer / inner, outer_power(case)
    ends = np.array([0.25, 0.6 if law.straight else 0.5])
    low, high = inner * room**ends
    if room > _LARGE_SYSTEM:
        # The ends move so that both corrections stay equally small. Once both are negligible, the
        # range stays where they are, since samples are scarcer nearer to the wall.
        excess = (room / _LARGE_SYSTEM) ** (2 * power / (1 + power))
        balanced = inner * (_LARGE_SYSTEM * excess) ** ends
        low, high = np.maximum(balanced, outer * _LARGE_SYSTEM ** ((ends - 1) / power))
    return Span(max(float(low), 3 * inner), float(high), cure)


def start_length(case: Case, law: Law) -> float:
    """Return how far a walk must spread before it has forgotten where it began."""
    step, start = case.system.inner_length, case.start.position
    if law.of_losses:  # Before that, a partly absorbing wall reflects most particles.
        step = max([step, *map(case.system.absorption_length, case.wall.probabilities)])
    if not (law.of_losses and start):
        return step
    shape, walls = with_defaults(case.domain.geometry()), enumerate(case.domain.walls)
    depths = (shape.distance(start, wall) for wall, name in walls if case.wall.of(name).absorbs)
    return float(max(min(depths, default=step), step))


def step_range(case: Case, law: Law, last_step: int) -> Span:
    """Return the default range of steps for a curve against time that ends at `last_step`.

    It ends when a free walk has spread over a tenth of the outer length, and begins at the square root
    of that step. A survival's range also waits until the start is forgotten. In a periodic domain
    with walls, the range is that of the later law, if the run is long enough for one.
    """
    noise, (outer, cure) = case.system.equivalent_noise, outer_length(case)
    high, cure = min((steps_to_spread(noise, outer / 10), cure), (last_step, "run more steps"))
    if laws := theory.trail_growth(case, law):
        return Span(max(math.sqrt(high), laws.first_scaling_step), high, cure)
    if (past := case.system.step_past_walls) < math.inf:
        low = max(math.sqrt(past * last_step), 3 * past, case.system.first_scaling_step)
        end = min(last_step, steps_to_spread(noise, case.system.force_length / 10))
        if 3 * low <= end:
            return Span(low, end, "run more steps")
        if end == last_step:
            cure += f", or run {10 * past:.2g} steps for the law of long times"
    if not law.of_losses:
        return Span(max(math.sqrt(high), case.system.first_scaling_step), high, cure)
    depth = start_length(case, law)
    forgotten = min(steps_to_spread(noise, 5 * depth), last_step)
    # The survival falls as t^(α/2 − 1), which tells the step at which few particles are left.
    lasting = math.log(max(case.run.particles / _SURVIVORS, 1)) / (1 - noise.alpha / 2)
    few_left = steps_to_spread(noise, depth) * math.exp(min(lasting, 100))
    high = min(high, max(few_left, 1000 * forgotten, _LARGE_SYSTEM))
    if depth > case.system.inner_length:
        nearer = "the power law is that of a start near one wall: move start.position there"
        if case.wall.probabilities:
            nearer += ", and raise wall.probability"
        cure = nearer if 50 * depth > outer else f"{nearer}, or {cure}"
    return Span(max(math.sqrt(high), forgotten, case.system.first_scaling_step), high, cure)


_PROBE, _NARROWEST_PROBE = 30, 4  # A probe spans this factor in length, or at least the second.
_FROM_INNER, _FROM_OUTER = 2, 5  # It stays these factors away from the inner and the outer length.
_LINEAR = 3  # A correction is u^power + 3u. This weight describes the slopes on an interval.


class Correction(NamedTuple):
    """A term in the local slope that grows as u^power, where u = (x / scale)^order is small."""

    scale: float
    order: float
    power: float = 1.0

    def mean_over(self, low: float, high: float) -> float:
        """Return the mean of the term over a range, weighted as a fit weighs the local slopes."""
        along = np.linspace(0, 1, 65)
        logs = self.order * (math.log(low / self.scale) + along * math.log(high / low))
        ratio = np.exp(logs.clip(max=50))
        terms = (ratio**self.power + _LINEAR * ratio) / (1 + _LINEAR)
        return float(np.average(terms, weights=along * (1 - along)))


class Bias(NamedTuple):
    """What one correction does to a fit.

    Attributes
    ----------
    term
        The size of the correction in the fitted range, without its unknown coefficient.
    error
        How far the data allow it to have moved the exponent.
    """

    term: float
    error: float


def corrections(case: Case, law: Law, last_step: int, low: float) -> tuple[Correction, Correction]:
    """Return the inner and the outer correction to a law that is fitted from `low` on."""
    power = outer_power(case)
    if law.place:
        inner, outer = wall_length(case, law.place), density_outer_length(case, last_step)[0]
        return Correction(inner, -1), Correction(outer, 1, power)
    lengths = start_length(case, law), outer_length(case)[0]
    if low >= (past := case.system.step_past_walls) * case.noise.dt:
        lengths = spread(case.system.equivalent_noise, past), case.system.force_length
    first, last = (
        steps_to_spread(case.system.equivalent_noise, x) * case.noise.dt for x in lengths
    )
    # The survival is the density near a stuck wall with time reversed, so its early correction has
    # the same slow power as the late one.
    hurst = max(case.system.equivalent_noise.alpha / 2, 0.05)
    if (laws := theory.trail_growth(case, law)) and laws.first_scaling_step > 1:
        balanced = max(laws.step_with_ratio(1) * case.noise.dt, first)
        return Correction(balanced, -laws.gap), Correction(last, hurst, power)
    return Correction(first, -hurst, power), Correction(last, hurst, power)


def biases(case: Case, law: Law, last_step: int, series: Series, fit: PowerLaw) -> list[Bias]:
    """Return the three parts of a fit's systematic error, which add in quadrature.

    Parameters
    ----------
    case, law, last_step
        The run, the law that was fitted, and the last step that was sampled.
    series
        All the data, also outside the range.
    fit
        The model on the fitted range.

    Returns
    -------
    list of Bias
        Those from the inner length, the outer length and the adaptive walk's tolerance.
    """
    inner, outer = corrections(case, law, last_step, fit.series.low.min())
    order = 1 / outer.order  # A factor in length is this power of it on the fitted axis.
    low, high, slope = fit.series.low.min(), fit.series.high.max(), fit.slope()
    middle, wide, narrow = math.sqrt(low * high), _PROBE**order, _NARROWEST_PROBE**order
    known = series.within(0, math.inf)
    bottom = min(max(low / wide, inner.scale * _FROM_INNER**order, known.low.min()), low)
    top = max(min(high * wide, outer.scale / _FROM_OUTER**order, known.high.max()), high)
    # Each side has a probe outside the range. If that has no data, half of the range takes its place.
    below = (bottom, min(max(low, bottom * narrow), middle)), (low, middle)
    above = (max(min(high, top / narrow), middle), top), (middle, high)
    near, far = _bias(series, fit, inner, below), _bias(series, fit, outer, above)
    if (law.place or law.of_losses) and 0 < inner.scale < math.inf:
        # The wall's position is uncertain by one step, which no probe comes near enough to show.
        blur = abs(slope) * inner._replace(power=1).mean_over(low, high)
        near = near._replace(error=math.hypot(near.error, blur))
    return [near, far, _tolerance_bias(case, law, abs(slope + fit.dimensions))]


def _tolerance_bias(case: Case, law: Law, mass_exponent: float) -> Bias:
    """Return the bias of the adaptive walk, where the share of samples within d grows as d^m.

    The wall shift removes the term that is linear in the tolerance. The factors cover what
    benchmarks/tolerance.py measures, on one noise at several tolerances.
    """
    if not (case.adaptive and law.place):
        return Bias(0.0, 0.0)
    tolerance = case.adaptive.tolerance
    if not case.adaptive.wall_shift:
        return Bias(0.3 * tolerance, 0.3 * tolerance * mass_exponent**1.5)
    # A block in a narrow tip meets both sides, which the shift makes up for less well.
    narrow = 1 - math.sqrt(2) * math.sin(math.radians(min(law.place.half_angle or 45, 45)))
    term = 0.03 * tolerance**2
    return Bias(term, term * (mass_exponent**1.5 + 7 * narrow * max(mass_exponent, 1)))


def _bias(
    series: Series, fit: PowerLaw, correction: Correction, probes: tuple[tuple[float, float], ...]
) -> Bias:
    """Estimate a correction's size from the first of the probes whose data fix a slope.

    The difference between the probe's slope and the fit's counts, and so does its noise, which could
    hide a difference.
    """
    if not 0 < correction.scale < math.inf:
        return Bias(0.0, 0.0)
    term = correction.mean_over(fit.series.low.min(), fit.series.high.max())
    slope, parts = fit.quickly_fitted()
    for low, high in probes:
        probe = series.centred_in(low, high)
        if len(probe) < 2:
            continue
        gain = correction.mean_over(probe.low.min(), probe.high.max()) - term
        other, other_parts = PowerLaw(probe).quickly_fitted()
        if gain > 0 and math.isfinite(other):
            noise = float(np.linalg.norm(np.nan_to_num(other_parts - parts)))
            return Bias(term, math.hypot(other - slope, noise) * term / gain)
    return Bias(term, math.nan if term else 0.0)
