"""The result of the exponent solver as a Fit, and the exact values that it can be held against."""

import math

import numpy as np

from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.deck.exponent import ExponentCase
from rfbm_hpc.measures.decay import SOURCES
from rfbm_hpc.stepping.populations import Tip

UNFINISHED = "the run stopped before it had met its error"
_CAUSES = {
    "step": "the solver's finest step",
    "size": "the size of its largest populations",
    "start": "what its populations remember of their start",
    "shift": "the error of the wall shift's constant",
}


def known_exponent(case: ExponentCase) -> float | None:
    """Return the exponent where it is known: for walls at right angles, and for α = 1."""
    tip = case.tip
    if walls := tip.copies if tip.axes == 1 else case.domain.place(case.domain.origin).walls:
        return walls * (1 - tip.hurst if tip.absorbing else theory.kappa(tip.alpha))
    if tip.alpha != 1:
        return None
    return _brownian_survival_exponent(tip) if tip.absorbing else 0.0


def _brownian_survival_exponent(tip: Tip) -> float:
    """Return ν/2, where r^ν is how the harmonic function that vanishes on the walls grows.

    In a cone of half angle φ, ν is the least root of the Legendre function P_ν(cos φ).
    """
    from scipy.optimize import brentq
    from scipy.special import lpmv

    angle = math.radians(tip.half_angle)
    if tip.axes == 2:
        return math.pi / 4 / angle
    degrees = np.linspace(0, 3 / angle, 50)
    past = int(np.argmax(lpmv(0, degrees, math.cos(angle)) < 0))
    return float(brentq(lambda nu: lpmv(0, nu, math.cos(angle)), *degrees[past - 1 : past + 1])) / 2


def solved_fit(item: Measurement) -> Fit:
    """Return the exponent that the solver has stored. It has no range and no amplitude."""
    case, stored = item.case, item.stored
    assert isinstance(case, ExponentCase)
    exponent, error, systematic = (
        float(item[name]) for name in ("exponent", "exponent_error", "systematic")
    )
    warnings = list(stored.doubts)
    if stored.state != "complete":
        warnings.append(UNFINISHED)
    elif math.hypot(error, systematic) > case.error and not stored.merged:
        largest = max(SOURCES, key=lambda source: item[f"systematic_{source}"])
        warnings.append(
            f"an error of {case.error:g} is out of reach, because of {_CAUSES[largest]}"
        )
    return Fit(
        file=str(stored.path),
        case=case.name,
        measure=item.name,
        kind=item.table["kind"],
        symbol=case.tip.symbol,
        against="time" if case.tip.absorbing else "distance",
        exponent=exponent,
        error=error,
        systematic=systematic,
        theory=known_exponent(case),
        range=(math.nan, math.nan),
        amplitude=math.nan,
        range_shift=math.nan,
        points=0,
        warnings=tuple(warnings),
        values=item.swept,
    )
