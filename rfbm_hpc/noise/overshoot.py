"""How far fractional Brownian motion goes beyond the points at which it is sampled.

On average, the maximum of a continuous path exceeds the maximum over the ends of its steps by β
times the standard deviation of one step. β depends on α alone. A walk with long steps therefore
behaves like the continuous one if each wall is moved inwards by that distance: the wall shift.

benchmarks/overshoot.py measures β, without using any exponent, and prints the numbers below.
"""

import math

import numpy as np

# β / √((2^−α − ¼)/α) is smooth and near 1. This is a cubic in ln α for it, highest power first.
_POLYNOMIAL = (0.01267, 0.02967, -0.17003, 1.1651)
_RELATIVE_ERROR = {
    0.3: 0.0122,
    0.4: 0.0038,
    0.5: 0.0023,
    0.6: 0.0011,
    0.75: 0.0009,
    0.9: 0.0009,
    1.1: 0.0017,
    1.3: 0.0026,
    1.5: 0.0014,
    1.7: 0.0029,
    1.85: 0.0044,
    1.99: 0.0071,
}


def overshoot(alpha: float) -> float:
    """Return the constant β of the wall shift.

    Parameters
    ----------
    alpha
        The exponent of the mean square displacement, from 0.3 to below 2. β is measured up to
        1.99, and beyond that falls to 0 as √(2 − α).

    Examples
    --------
    At α = 1 it is exactly −ζ(½)/√(2π) = 0.5826.

    >>> round(overshoot(1.0), 3)
    0.583
    """
    if not min(_RELATIVE_ERROR) <= alpha < 2:
        raise ValueError(f"the overshoot is known for alpha from 0.3 to below 2, not for {alpha}")
    return float(np.polyval(_POLYNOMIAL, math.log(alpha))) * math.sqrt((2**-alpha - 0.25) / alpha)


def overshoot_error(alpha: float) -> float:
    """Return the standard error of `overshoot(alpha)`.

    It covers the statistics, the limit of infinitely many steps and the interpolation in α.
    """
    relative = np.interp(alpha, list(_RELATIVE_ERROR), list(_RELATIVE_ERROR.values()))
    return float(relative) * overshoot(alpha)
