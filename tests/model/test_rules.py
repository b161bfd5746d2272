"""The compiled loop against a plain one, step for step, and against exact formulas."""

import math

import numpy as np
import pytest

from rfbm_hpc import InputError, fgn
from rfbm_hpc.noise.correlation import Correlation
from support import assert_same_bits, assert_within_errors, deck, simulate

FREE, HALF_LINE = {"shape": "free"}, {"shape": "half_line"}
SOFT = {"rule": "soft", "amplitude": 0.5, "decay": 0.5}
WALLS = [{"rule": rule} for rule in ("inelastic", "elastic", "stuck", "absorbing")] + [SOFT]
PATHS = {"trajectories": {"particles": 8}}


def plain_step(x, trial, half, rule):
    if rule == "soft":
        return trial + 0.5 * math.exp(-0.5 * (x + half)) - 0.5 * math.exp(-0.5 * (half - x))
    while rule == "elastic" and abs(trial) > half:
        trial = math.copysign(2 * half, trial) - trial
    if abs(trial) <= half or math.isnan(trial):
        return trial
    return {"inelastic": x, "stuck": math.copysign(half, trial), "absorbing": math.nan}[rule]


@pytest.mark.parametrize("wall", WALLS, ids=lambda wall: wall["rule"])
@pytest.mark.parametrize("length", [0.1, 30, 3000])
def test_each_rule_follows_its_definition(wall, length):
    domain = {"shape": "interval", "length": length}
    ours = simulate(
        deck(3, 30000, 1.6, domain, noise={"method": "circulant"}, wall=wall, measure=PATHS)
    )["trajectories"].position.values[..., 0]
    for path, noise in zip(ours, fgn(30000, alpha=1.6, particles=3), strict=True):
        expected = [
            plain_step(x, x + step, length / 2, wall["rule"])
            for x, step in zip(path, noise, strict=False)
        ]
        np.testing.assert_allclose(path[1:], expected, rtol=1e-13, atol=1e-12)
    assert wall["rule"] == "soft" or np.nanmax(np.abs(ours)) <= length / 2


@pytest.mark.parametrize("power", [2, 4, 1.5])
def test_drift_and_potential_follow_their_definition(power):
    force = {"drift": 0.3, "potential": {"stiffness": 0.2, "power": power}}
    tables = deck(1, 2000, 1.2, FREE, noise={"dt": 0.01}, force=force, measure=PATHS)
    x = simulate(tables)["trajectories"].position.values[0, :, 0]
    pull = 0.3 - 0.2 * np.sign(x) * np.abs(x) ** (power - 1)
    assert np.diff(x) == pytest.approx(
        fgn(2000, alpha=1.2, sigma=0.01**0.6) + 0.01 * pull[:-1], abs=1e-14
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "particles"), [("circulant", 20000), ("stream", 1000)])
@pytest.mark.parametrize("alpha", [0.02, 0.8, 1.999])
def test_free_mean_square_is_2_k_t_to_the_alpha(method, particles, alpha):
    noise = {"dt": 0.01, "K": 2, "method": method}
    moments = simulate(deck(particles, 1000, alpha, FREE, noise=noise))["moments"]
    assert moments.time.values == pytest.approx(0.01 * moments.step.values)
    assert_within_errors(
        moments.mean_square, 4 * moments.time.values**alpha, moments.mean_square_error
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["circulant", "stream"])
def test_axes_have_independent_noise(method):
    tables = deck(
        1000,
        50,
        1.9,
        {**FREE, "dimensions": 2},
        noise={"method": method},
        measure={"trajectories": {"particles": 1000}},
    )
    x, y = simulate(tables)["trajectories"].position.values[:, -1].T / 50**0.95
    assert_within_errors([np.mean(x * y), np.mean(y * y)], [0, 1], np.sqrt([1e-3, 2e-3]))


def test_mean_of_the_stuck_random_walk():
    moments = simulate(deck(100_000, 64, 1, HALF_LINE, wall={"rule": "stuck"}))["moments"]
    exact = np.cumsum((2 * np.pi * np.arange(1, 65)) ** -0.5)[moments.step.values - 1]
    assert_within_errors(moments["mean"][:, 0], exact, moments.mean_error[:, 0])


@pytest.mark.parametrize("alpha", [0.6, 1.6])
def test_mean_square_in_a_harmonic_potential(alpha):
    force = {"potential": {"stiffness": 0.1, "power": 2}}
    moments = simulate(deck(40000, 100, alpha, FREE, force=force))["moments"]
    lags = np.abs(np.subtract.outer(*[np.arange(100)] * 2))
    terms = np.outer(*[0.9 ** np.arange(100)] * 2) * Correlation(alpha).covariance(100)[lags]
    exact = [terms[:n, :n].sum() for n in moments.step.values]
    assert_within_errors(moments.mean_square, exact, moments.mean_square_error)


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        (deck(domain=FREE, force={"potential": {"stiffness": 5, "power": 4}}), "force.potential"),
        (deck(wall={**SOFT, "decay": 50}), "wall.decay"),
        (deck(domain=HALF_LINE, wall={**SOFT, "decay": 50}), "wall.decay"),
    ],
)
def test_a_force_that_blows_up_is_named(tables, named):
    with pytest.raises(InputError, match=named):
        simulate(tables)


def test_a_uniform_start_depends_only_on_seed_and_particle(tmp_path):
    tables = deck(
        500,
        4,
        domain={"shape": "disk", "radius": 2},
        start={"uniform": True},
        measure={"moments": {"times": [0, 4]}},
    )
    moments = simulate(tables, tmp_path / "a.h5")["moments"]
    simulate(tables, tmp_path / "b.h5", window=1)
    assert_same_bits(tmp_path / "a.h5", tmp_path / "b.h5")
    assert_within_errors(moments.mean_square[0], 2, moments.mean_square_error[0])
    assert moments.displacement_square[0] == 0
