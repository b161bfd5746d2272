"""Siegmund duality (Guéneau and Touzo, arXiv:2404.10537), which ties stuck walls to absorbing ones.

A walk between stuck walls that starts on the right one is at most x after n steps, with the chance that
a walk from x is absorbed by the right wall within n steps. That is exact for any α, length and n.
"""

import numpy as np
import pytest

from support import assert_within_errors, deck, simulate

LENGTH, STEPS, PARTICLES = 12, 64, 20_000
TIMES, POINTS = [2, 8, STEPS], [-5.5, -2, 2, 5.5]


def walked(alpha, rule, start, measure, seed):
    domain, tables = {"shape": "interval", "length": LENGTH}, {"wall": {"rule": rule}}
    tables |= {"start": {"position": start}, "run": {"seed": seed}, "measure": measure}
    return simulate(deck(PARTICLES, STEPS, alpha, domain, **tables))[next(iter(measure))]


def deviations(alpha, rule):
    """Return the difference between the two chances and its standard error, as time × point."""
    bins = {"grid": {"edges": [-7, *POINTS, 7], "times": TIMES}}
    below = walked(alpha, rule, LENGTH / 2, bins, 1).probability.values.cumsum(axis=1)[:, :-1]
    absorbed = np.zeros_like(below)
    for column, x in enumerate(POINTS):
        exits = walked(alpha, "absorbing", x, {"exits": {}}, 2 + column)
        right = exits.exit_wall.values == list(exits.wall.values).index("right")
        absorbed[:, column] = [(right & (exits.exit_step.values <= n)).mean() for n in TIMES]
    both = (below + absorbed) / 2
    return below - absorbed, np.sqrt((2 * both * (1 - both) + 1 / PARTICLES) / PARTICLES)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.6, 1.6])
def test_stuck_walls_are_dual_to_absorbing_ones(alpha):
    difference, error = deviations(alpha, "stuck")
    assert_within_errors(difference, 0, error)


@pytest.mark.slow
def test_other_reflecting_walls_are_not():
    difference, error = deviations(1.6, "elastic")
    assert np.abs(difference / error).max() > 20
