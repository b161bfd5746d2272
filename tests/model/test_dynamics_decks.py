"""What is worked out for Langevin dynamics and logistic growth before any step is taken."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.special import erfcx

from rfbm_hpc import InputError
from rfbm_hpc.analysis.fitting import ranges, theory
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.domain import Place
from rfbm_hpc.model.langevin import memory_kernel
from rfbm_hpc.model.system import spread
from rfbm_hpc.noise.correlation import Correlation
from support import deck

LINE, FREE, HALF = {"shape": "interval", "length": 10}, {"shape": "free"}, {"shape": "half_line"}
LAGS = np.unique(np.geomspace(3, 2**40, 400).astype(int))
LOGISTIC = {"rule": "logistic"}


def case(alpha=1.5, domain=LINE, steps=2**24, dt=0.02, noise=(), dynamics=(), **tables):
    dynamics = {"kind": "langevin", **dict(dynamics)}
    noise = {"dt": dt, **dict(noise)}
    return Deck(deck(8, steps, alpha, domain, noise=noise, dynamics=dynamics, **tables)).case(0)


def exact_sums(alpha, lags):
    """½C₀ + C₁ + ... + C_n and C_n, with digits to spare."""
    with localcontext(prec=70):
        powers = [[Decimal(int(n) + k) ** Decimal(alpha) for k in (-1, 0, 1)] for n in lags]
        return np.array([[(c - b) / 2, (a - 2 * b + c) / 2] for a, b, c in powers], float).T


@pytest.mark.parametrize("alpha", [0.01, 0.2, 0.5, 0.999, 1 + 1e-9, 1.2, 1.5, 1.9, 1.9999])
def test_the_kernel_is_exact_over_the_longest_run(alpha):
    kernel = memory_kernel(Correlation(alpha))
    rates = np.log1p(-kernel.losses)
    far = (kernel.weights * np.exp(rates * (LAGS[:, None] - 3))).sum(axis=1)
    totals, exact = exact_sums(alpha, [1, 2, *LAGS])
    found = [kernel.now, kernel.last, kernel.before, *far]
    np.testing.assert_allclose(found, [0.5, *exact], rtol=1e-5)
    if alpha >= 0.2:  # it is the sum that brakes a steady motion, and below α = 1 it nearly cancels
        series = -np.expm1(rates[1:] * (LAGS[:, None] - 2)) / kernel.losses[1:]
        found = sum(kernel[:3]) + kernel.weights[0] * (LAGS - 2) + series @ kernel.weights[1:]
        np.testing.assert_allclose(found, totals[2:], rtol=1e-5)


@pytest.mark.parametrize("alpha", [0.3, 1, 1.05, 1.5, 1.95])
def test_the_free_mean_square_is_the_series_and_then_the_power_law(alpha):
    one = case(alpha, FREE, dynamics={"mass": 2, "temperature": 3})
    rate = 0.5 * math.gamma(alpha + 1) / 6
    t = (np.geomspace(1e-3, 2 if alpha < 1 else 9, 40) / rate) ** (1 / alpha)
    series = sum(
        (-rate * t**alpha) ** k * math.exp(-math.lgamma(alpha * k + 3)) for k in range(200)
    )
    np.testing.assert_allclose(
        one.system.langevin_scales.free_mean_square(t / 0.02), 3 * t**2 * series, rtol=1e-8
    )
    late = one.system.first_scaling_step * np.array([1, 1e3, 1e6])
    law = [spread(one.system.equivalent_noise, steps) ** 2 for steps in late]
    np.testing.assert_allclose(one.system.langevin_scales.free_mean_square(late), law, rtol=0.04)


def test_the_free_mean_square_at_one_half_is_an_error_function():
    sizes, z = case(0.5, FREE).system.langevin_scales, np.geomspace(1, 1e4, 9)
    steps = sizes.flight * z**2
    terms = sum((-z) ** k / math.gamma(k / 2 + 1) for k in range(4))
    exact = 2 * (0.02 * steps) ** 2 * (erfcx(z) - terms) / z**4
    np.testing.assert_allclose(sizes.free_mean_square(steps), exact, rtol=1e-9)


def test_walls_are_elastic_unless_the_deck_says_otherwise():
    assert case().settings["wall"]["rule"] == "elastic"
    assert case(wall={"test": "path"}).wall.rules == ("elastic",)
    assert case(wall={"rule": "absorbing"}).wall.rules == ("absorbing",)
    assert "dynamics" not in Deck(deck()).case(0).settings


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"noise": {"distribution": "binary"}}, "noise.distribution.*only Gaussian"),
        (
            {"noise": {"tempering": {"form": "power", "time": 9, "exponent": 1}}},
            "form.*exponential",
        ),
        ({"wall": {"rule": "stuck"}}, "stuck.*velocity"),
        ({"wall": {"rule": "inelastic"}}, "inelastic.*velocity"),
        ({"wall": LOGISTIC, "domain": HALF}, "logistic.*velocity"),
        ({"adaptive": {}}, r"dynamics.*every step.*\[adaptive\]"),
        ({"dynamics": {"friction": "0.5"}}, 'dynamics.friction.*"memory"'),
        ({"dynamics": {"friction": 0}}, "dynamics.friction.*positive"),
        ({"dynamics": {"mass": -1}}, "dynamics.mass.*positive"),
        ({"dynamics": {"kind": "brownian"}}, "dynamics.kind.*langevin"),
    ],
)
def test_what_makes_no_sense_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        case(**tables)


def test_without_memory_any_noise_will_do():
    noise = {"distribution": "binary", "tempering": {"form": "power", "time": 9, "exponent": 1}}
    assert case(noise=noise, dynamics={"friction": 1}).new_state(1).keys() == {
        "positions",
        "walk/velocity",
        "walk/drag",
    }


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"wall": LOGISTIC}, "wall.rule.*half_line"),
        ({"wall": LOGISTIC, "domain": HALF, "adaptive": {}}, r"logistic.*\[adaptive\]"),
        ({"domain": HALF, "measure": {"population": {}}}, "population.*logistic"),
    ],
)
def test_so_is_a_population_that_cannot_be(tables, words):
    with pytest.raises(InputError, match=words):
        Deck(deck(**tables)).case(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"force": {"potential": {"stiffness": 2000, "power": 2}}},
        {"force": {"potential": {"stiffness": 1e6, "power": 4}}},
        {"force": {"formula": "400*x - 400*x^3"}},
    ],
)
def test_a_long_time_step_is_reported_with_one_that_will_do(tables):
    def too_long(dt):
        return [text for text in advice.warnings(case(dt=dt, **tables)) if "noise.dt:" in text]

    (warning,) = too_long(0.02)
    assert not too_long(float(warning.split("Set noise.dt = ")[1].split(",")[0]))


@pytest.mark.slow
def test_a_sound_deck_has_no_warning():
    assert advice.warnings(case(force={"formula": "4*x - 4*x^3"})) == []
    shallow = {"potential": {"stiffness": 0.1, "power": 0.5}}  # it would not confine FBM
    assert advice.warnings(case(1.8, FREE, force=shallow, measure={"moments": {}})) == []


@pytest.mark.parametrize("alpha", [1, 1.5])
def test_a_well_that_is_all_but_flat_settles_later_than_any_run_ends(alpha):
    """The potential reaches the temperature only beyond 10^200, whose square overflows."""
    flat = {"potential": {"stiffness": 1e-4, "power": 0.005}}
    system = case(alpha, FREE, force=flat, measure={"moments": {}}).system
    assert system.stationary_step > 2**62


def test_the_theory_is_that_of_the_dynamics():
    def alpha(one):
        law = one.measures["moments"].view(one.domain).law
        return theory.time_exponent(one, law, *ranges.step_range(one, law, one.run.steps)[:2])

    forgetful, wide = {"friction": 2}, {"shape": "interval", "length": 1e6}
    assert alpha(case(1.5, FREE)) == 0.5
    assert alpha(case(1.5, FREE, dynamics=forgetful)) == 1.5
    assert alpha(case(1.5, FREE, steps=64)) is None  # still in flight
    wall = Place(walls=1)
    assert theory.density_exponent(case(1.5, wide), wall, 10, 100) == 0
    assert theory.density_exponent(case(1.6, wide, dynamics=forgetful), wall, 10, 100) == -0.75


@pytest.mark.slow
def test_the_crossover_is_that_of_the_dynamics():
    wide = case(domain={"shape": "interval", "length": 100})
    reached = wide.system.langevin_scales.free_mean_square(np.array([wide.system.crossover_steps]))
    assert reached == pytest.approx(100**2 / 12, rel=0.01)
    assert case(dynamics={"friction": 2}).system.crossover_steps == pytest.approx(
        (4 * 100 / 12) ** (1 / 1.5) / 0.02
    )
    assert any("not stationary" in text for text in advice.warnings(case(steps=2**13)))
    assert advice.warnings(case(steps=2**13, start={"uniform": True})) == []
