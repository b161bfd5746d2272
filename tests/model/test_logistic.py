"""Logistic growth against the equation for the population itself."""

import math

import numpy as np
import pytest

import rfbm_hpc
from support import assert_within_errors, deck, simulate

HALF, WALL = {"shape": "half_line"}, {"rule": "logistic"}


@pytest.mark.slow
def test_the_path_is_that_of_the_population():
    steps, drift = 4096, 0.01
    tables = deck(
        1, steps, 1.2, HALF, wall=WALL, force={"drift": drift}, measure={"trajectories": {}}
    )
    path = simulate(tables)["trajectories"].position.values.ravel()
    inverse = [1.0]
    for kick in rfbm_hpc.fgn(steps, alpha=1.2).tolist():
        inverse.append(math.exp(kick + drift) * inverse[-1] + 1)
    assert path.max() > 40  # beyond the wall's reach
    np.testing.assert_allclose(path, np.log(inverse), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("drift", [-1e6, 1e6])
def test_nothing_overflows(drift):
    result = simulate(deck(4, 64, 1, HALF, wall=WALL, force={"drift": drift}))
    assert result["population"]["mean"].values[-1] == (drift < 0)
    assert result["log_population"]["mean"].values[-1] == pytest.approx(min(-64 * drift, 0), 1e-5)


@pytest.mark.slow
def test_a_surviving_population_balances_the_drift():
    """A step adds −ln(1 − ρ') to x, so in the stationary state that has the mean −drift."""
    measure = {"average": {"formula": "-log(1 - exp(-x))", "times": ["100%"]}}
    tables = deck(20000, 512, 0.8, HALF, wall=WALL, force={"drift": -0.2}, measure=measure)
    found = simulate(tables)["average"]
    assert_within_errors(found["mean"], 0.2, found.mean_error)


@pytest.mark.slow
def test_the_critical_point_is_fitted_and_drawn_with_its_theory(tmp_path):
    result = simulate(deck(12000, 2**12, 1.4, HALF, wall=WALL), tmp_path / "critical.h5")
    fits = {fit.measure: fit for fit in rfbm_hpc.fit(result)}
    for name, expected in (("population", -0.3), ("log_population", 0.7)):
        assert fits[name].theory == pytest.approx(expected)
        assert fits[name].exponent == pytest.approx(expected, abs=0.03 + 3 * fits[name].error)
        assert fits[name].error < 0.015
        (figure,) = rfbm_hpc.plot(result, measure=name).values()
        assert any("theory" in line.get_label() for line in figure.axes[0].lines)
