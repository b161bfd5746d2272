"""What is known of exits."""

import math

import numpy as np

from rfbm_hpc.deck.case import Case

_OVERSHOOT = (
    0.5826  # −ζ(1/2)/√(2π): Gaussian steps pass a wall, as if it were so many σ further out
)
_TERMS = 2000


def _is_plain(case: Case) -> bool:
    """Untempered Gaussian steps on a line, from one point, and nothing else."""
    noise, force = case.noise, case.force
    extras = noise.tempering or case.dynamics or force.model_dump(exclude_none=True)
    from_point = case.start.position is not None and not case.start.given("spread")
    return case.domain.ndim == 1 and noise.distribution == "gaussian" and from_point and not extras


def time_density_slope(case: Case) -> float | None:
    """On a half-line the survival falls as t^(α/2 − 1)."""
    return case.noise.alpha / 2 - 2 if _is_plain(case) and math.isinf(case.domain.size) else None


def normal_survival(case: Case, steps: np.ndarray) -> np.ndarray | None:
    """Normal diffusion on an interval: walls × steps, the share that is yet to leave by each."""
    wall, sigma, length = case.wall, case.noise.step_size, case.domain.size
    known = case.noise.alpha == 1 and wall.only_absorbs and not wall.patch
    if not (known and _is_plain(case) and case.start.position and 10 * sigma <= length < math.inf):
        return None
    length, n = length + 2 * _OVERSHOOT * sigma, np.arange(1, _TERMS)
    far = 0.5 + np.array([[1], [-1]]) * case.start.position[0] / length  # from each wall
    decays = np.exp(-np.outer((n * math.pi * sigma / length) ** 2 / 2, steps))
    return np.where(steps > 0, (2 / math.pi / n * np.sin(n * math.pi * far)) @ decays, 1 - far)
