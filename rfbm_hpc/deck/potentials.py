"""Whether a potential holds the walk, and whether the steps resolve its bottom."""

import math

import numpy as np

from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.scales import late_alpha
from rfbm_hpc.model.formulas import parse_formulas, values_of

# At a distance of sigma, in sigmas. At α = 1 the mean square is then off by a few per cent.
_STRONGEST_PUSH = 0.1


def check_potential(case: Case) -> None:
    """This is no part of building a case, so that a stored result of such a deck still opens."""
    potential = case.force.potential
    if potential and potential.power < 1 and (problem := _unresolved_well(case)):
        raise DeckError(problem)
    if case.force.formula and (start := case.start.point):
        force = values_of(parse_formulas(case.force.formula, len(start)), start, 0.0)
        if not np.isfinite(force).all():
            raise DeckError(
                "force.formula: is NaN or infinite where the particles start, at t = 0; move "
                "start.position, or make it finite there, as in x/(r + 1e-9)"
            )


def potential_warnings(case: Case) -> list[str]:
    potential, found = case.force.potential, []
    if potential is None:
        return []
    if potential.power < 2 and (problem := _unresolved_well(case)):
        found.append(problem)
    if math.isfinite(case.domain.volume) or case.force.formula:
        return found
    alpha, drift = late_alpha(case.noise), np.array(case.force.drift or case.domain.origin)
    escapes = np.isinf(np.where(drift > 0, case.domain.bounds[:, 1], case.domain.bounds[:, 0]))
    far_pull = math.inf if potential.power > 1 else potential.stiffness * (potential.power == 1)
    if drift[escapes].any() and math.hypot(*drift[escapes]) >= far_pull:
        cure = "the drift outweighs it far away. Raise the power above 1"
    elif not drift[~escapes].any() and potential.order(alpha) <= 1e-12 and not case.thermal:
        cure = f"this noise needs a power above {2 - 2 / alpha:.3g}"
    else:
        return found
    return [*found, f"force.potential does not confine, so there is no stationary state: {cure}"]


def _unresolved_well(case: Case) -> str | None:
    """What to say if the steps are too long for the bottom of a potential that confines."""
    potential, noise = case.force.potential, case.noise
    if potential is None or case.dynamics or (order := potential.order(noise.alpha)) <= 1e-12:
        return None
    push = potential.stiffness * noise.dt * noise.step_size ** (potential.power - 2)
    if push <= _STRONGEST_PUSH * (1 + 1e-9) or not case.domain.holds(case.domain.origin):
        return None
    # The order can be so small that no dt will do.
    dt = 0.95 * noise.dt * (_STRONGEST_PUSH / push) ** (1 / order)
    shorter = f"Lower noise.dt to {dt:.2g}" if dt > 1e-20 * noise.dt else "Raise the power"
    return (
        f"noise.dt: steps are too long for the bottom of force.potential, which at a distance of "
        f"sigma pushes by {push:.3g} sigma a step; above {_STRONGEST_PUSH} the stationary state is "
        f"wrong. {shorter}, or lower the stiffness"
    )
