"""Potentials whose force is steep at the origin, or too weak far from it."""

import math

import numpy as np
import pytest

from rfbm_hpc.deck.advice import warnings
from rfbm_hpc.deck.deck import Deck
from support import assert_within_errors, deck, simulate


def well(power, alpha=1, dt=1e-12, shape="free", drift=0, noise=(), run=(64, 256), **tables):
    force = {"potential": {"stiffness": 1, "power": power}, "drift": drift}
    domain = {"shape": shape, **({"length": 10} if shape == "interval" else {})}
    return deck(*run, alpha, domain, noise={"dt": dt, **dict(noise)}, force=force, **tables)


@pytest.mark.parametrize(
    ("keys", "confined"),
    [
        ({"power": 0.5, "alpha": 1.8, "dt": 1}, False),
        ({"power": 0.75, "alpha": 1.6}, False),
        ({"power": 0.9, "alpha": 1.6, "dt": 1e-15}, True),
        ({"power": 0.5, "alpha": 1.8, "shape": "interval"}, True),
        ({"power": 0.5, "alpha": 1.8, "shape": "half_line"}, False),
        ({"power": 0.5, "alpha": 1.8, "shape": "half_line", "drift": -1}, True),
        (
            {
                "power": 0.5,
                "alpha": 1.8,
                "noise": {"tempering": {"form": "exponential", "time": 9}},
            },
            True,
        ),
        ({"power": 0.5, "drift": 0.1}, False),
        ({"power": 1, "drift": -0.5}, True),
        ({"power": 1, "drift": -2}, False),
    ],
)
def test_which_potentials_confine(keys, confined):
    assert (not Deck(well(**keys)).case(0).system.why_unconfined()) == confined


@pytest.mark.slow
def test_a_potential_that_does_not_confine_is_warned_of():
    assert "does not confine" in str(warnings(Deck(well(0.75, alpha=1.6)).case(0)))


def test_a_push_ends_at_the_origin():
    force = Deck(well(0.5, dt=1e-4)).case(0).force.compiled(1, 1e-4)
    for x in np.geomspace(1e-30, 1, 40):
        assert force.pushed((x,), (x,), 0)[0] == pytest.approx(max(x - 1e-4 / x**0.5, 0), abs=1e-20)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "dt"), [(0.5, 1e-4), (0.75, 1e-3)])
def test_the_mean_square_is_boltzmanns(power, dt):
    steps = round(40 / dt)
    measure = {"grid": {"range": [-40, 40], "bins": 4000, "every": 16}}
    grid = simulate(well(power, dt=dt, run=(round(1e8 / steps), steps), measure=measure))["grid"]
    squares = grid.batch_counts.values @ grid.x.values**2 / grid.batch_counts.values.sum(axis=1)
    exact = (power / 2) ** (2 / power) * math.gamma(3 / power) / math.gamma(1 / power)
    assert_within_errors(squares.mean(), exact, squares.std(ddof=1) / len(squares) ** 0.5)
