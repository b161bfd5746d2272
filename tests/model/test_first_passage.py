"""First passage at α ≠ 1, where the adaptive walk reaches the known exponents."""

import numpy as np
import pytest

from support import assert_within_errors, deck, simulate

pytestmark = pytest.mark.slow
ABSORBED = {"wall": {"rule": "absorbing"}, "adaptive": {}}
ALPHA, PARTICLES = 1.5, 16_000


def assert_power(rare, common, factor, expected):
    """Of two shares of the particles, as if independent; the rarer is a part of the other."""
    error = np.sqrt((1 / rare - 1 / common) / PARTICLES) / np.log(factor)
    assert_within_errors(np.log(common / rare) / np.log(factor), expected, error)
    assert error < expected / 20


def test_the_share_on_the_far_side_grows_as_a_power_of_the_start():
    def far_share(start):
        domain, at = {"shape": "interval", "length": 1e8}, {"position": start - 5e7}
        tables = deck(PARTICLES, 2**50, ALPHA, domain, start=at, measure={"exits": {}}, **ABSORBED)
        return simulate(tables)["exits"].share.values[1]

    assert_power(far_share(1e3), far_share(1e6), 1e3, 2 / ALPHA - 1)


def test_survival_in_a_right_angle_falls_with_twice_the_exponent():
    domain = {"shape": "sector", "radius": 1e12, "opening_angle": 90}
    tables = {"start": {"position": [100, 0]}, "measure": {"survival": {"times": [2**13, 2**20]}}}
    result = simulate(deck(PARTICLES, 2**20, ALPHA, domain, **tables, **ABSORBED))
    early, late = result["survival"].survival.values
    assert_power(late, early, 2**7, 2 - ALPHA)
