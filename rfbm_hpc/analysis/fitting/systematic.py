"""How far the finite size, the range and the tolerance may have moved a fitted exponent.

The local slope is taken to be its limit, plus a term that dies out away from the single step, plus
one that dies out far below the outer length. Their powers follow from the deck, and their sizes
from fits just below and just above the range. The expected exponent is never used.
"""

import math
from typing import NamedTuple

import numpy as np

from rfbm_hpc.analysis.fitting import ranges
from rfbm_hpc.analysis.fitting.power_law import PowerLaw, Series
from rfbm_hpc.deck import scales
from rfbm_hpc.deck.case import Case
from rfbm_hpc.measures.base import Law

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
    power = ranges.outer_power(case)
    if law.place:
        inner, outer = ranges.wall_length(case, law.place), ranges.density_outer(case, last_step)[0]
        return Correction(inner, -1), Correction(outer, 1, power)
    lengths = ranges.start_length(case, law), ranges.outer_length(case)[0]
    first, last = (scales.steps_to_spread(case.walk, x) * case.noise.dt for x in lengths)
    # A survival is the density near a stuck wall, read backwards, so its start is the slow end.
    hurst = max(case.walk.alpha / 2, 0.05)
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
    tolerance = scales.tolerance(case) if law.place else 0.0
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
