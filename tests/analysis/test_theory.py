import math

import numpy as np
import pytest

from rfbm_hpc.analysis.fitting import ranges, theory
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.model.system import spread, steps_to_spread
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.table import NoiseTable
from support import deck

LINE = {"shape": "interval", "length": 1e5}
HALF_LINE = {"shape": "half_line"}
DISK = {"shape": "disk", "radius": 1e4}
CUBE = {"shape": "box", "lengths": [1e5] * 3}
WALL, CUT = {"kind": "wall_distance"}, {"kind": "cut"}


def sector(angle):
    return {"shape": "sector", "radius": 1e5, "opening_angle": angle}


def cone(angle):
    return {"shape": "cone", "radius": 1e5, "half_angle": angle}


def built(domain, measure=WALL, **tables):
    case = Deck(deck(domain=domain, measure={"it": measure}, **tables)).case(0)
    return case, case.measures["it"].view(case.domain).law


@pytest.mark.parametrize(
    ("domain", "measure", "expected"),
    [
        (LINE, WALL, -0.75),
        (DISK, WALL, -0.75),
        (DISK, {**CUT, "origin": [1e4, 0], "direction": [-1, 0], "half_angle": 9}, -0.75),
        (DISK, {**CUT, "origin": [0, 0], "direction": [-1, 0], "half_angle": 9}, None),
        (CUBE, CUT, -2.25),
        (CUBE, {**CUT, "axes": ["x", "z"]}, -1.5),
        (CUBE, {**CUT, "origin": [0, 0, 5e4], "direction": [0, 0, -1]}, -0.75),
        (sector(90), CUT, -1.5),
        (sector(180), CUT, -0.75),
        (sector(60), CUT, None),
        (sector(90), {**CUT, "origin": [10, 0]}, None),
        (cone(90), CUT, -0.75),
        (cone(180), CUT, 0),
        (cone(45), CUT, None),
    ],
)
def test_the_papers_exponents(domain, measure, expected):
    case, law = built(domain, measure)
    assert theory.density_exponent(case, law.place, 10, 100) == expected


def test_exponents_with_other_walls_and_noises():
    def exponent(near=10, far=100, domain=LINE, measure=WALL, **tables):
        case, law = built(domain, measure, **tables)
        return theory.density_exponent(case, law.place, near, far)

    assert exponent(wall={"rule": "absorbing"}) == 0.25
    assert exponent(alpha=1, domain=sector(60), measure=CUT) == 0
    assert exponent(noise={"distribution": "binary"}) == -0.75
    assert exponent(alpha=0.8, noise={"distribution": "binary"}) is None
    tempered = {"tempering": {"form": "exponential", "time": 1e3}}  # a spread of 251
    assert exponent(noise=tempered) == -0.75
    assert exponent(100, 1000, noise=tempered) is None
    assert exponent(1000, 1e4, noise=tempered) == 0


@pytest.mark.parametrize(
    ("domain", "measure", "tables", "expected"),
    [
        (LINE, WALL, {}, (17.78, 1000)),
        (LINE, WALL, {"alpha": 0.5}, (17.78, 1000)),
        (LINE, WALL, {"noise": {"sigma": 10}}, (100, 2512)),
        (LINE, WALL, {"wall": {"rule": "soft", "amplitude": 1, "decay": 0.1}}, (100, 2512)),
        (LINE, WALL, {"noise": {"tempering": {"form": "exponential", "time": 1e5}}}, (10, 251.2)),
        (DISK, WALL, {}, (10, 100)),
        (CUBE, {**WALL, "wall": "x_low"}, {}, (17.78, 1000)),
        (CUBE, WALL, {}, (17.78, 316.2)),
        (sector(60), CUT, {}, (29.91, 1319.5)),
        (HALF_LINE, WALL, {"alpha": 1}, (5.623, 63.1)),
        (HALF_LINE, WALL, {"alpha": 1, "force": {"drift": -0.01}}, (3.162, 15.85)),
    ],
)
def test_the_default_range_is_the_documented_one(domain, measure, tables, expected):
    found = ranges.distance_range(*built(domain, measure, **tables), 10**6)
    assert found[:2] == pytest.approx(expected, rel=1e-3)


def test_default_steps():
    case, law = built({"shape": "interval", "length": 1000}, {"kind": "moments"}, alpha=1)
    assert ranges.step_range(case, law, 10**6)[:2] == pytest.approx((100, 1e4))
    tables = {"wall": {"rule": "absorbing"}, "start": {"position": 10}}
    case, law = built(HALF_LINE, {"kind": "survival"}, alpha=1, **tables)
    assert ranges.step_range(case, law, 10**6)[:2] == pytest.approx((2500, 1e6))


@pytest.mark.parametrize(
    "tempering",
    [None, {"form": "exponential", "time": 30}, {"form": "power", "time": 30, "exponent": 0.3}],
)
def test_the_spread_follows_the_sum_over_the_covariance(tempering):
    noise = NoiseTable(alpha=1.6, sigma=2, tempering=tempering)
    for steps in (1, 30, 10**5):
        lag, covariance = np.arange(steps), noise.correlation.covariance(steps)
        exact = 2 * math.sqrt(2 * (steps - lag) @ covariance - steps)
        length = spread(noise, steps)
        assert 1 / 2 < length / exact < 2 if tempering else length == pytest.approx(exact)
        assert steps_to_spread(noise, length) == pytest.approx(steps)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.6])
def test_the_harmonic_formula_is_the_limit_of_the_exact_sum(alpha):
    b, lags = 1e-4, 400_000
    damped = Correlation(alpha).covariance(lags) * (1 - b) ** np.arange(lags)
    exact = 9 * (2 * damped.sum() - 1) / (1 - (1 - b) ** 2)
    assert theory.harmonic_mean_square(alpha, 3, b) == pytest.approx(exact, rel=10 * b)


def test_only_a_confined_walk_settles():
    def settling(domain, **tables):
        return built(domain, {"kind": "moments"}, alpha=1, **tables)[0].system.crossover_steps

    assert settling(LINE) == pytest.approx(1e10 / 12)
    assert settling(LINE, wall={"rule": "absorbing"}) is None
    assert settling(HALF_LINE) is None
    assert settling(HALF_LINE, force={"drift": 0.1}) is None
    assert settling(HALF_LINE, force={"drift": -0.1}) == pytest.approx(100)
    harmonic = {"potential": {"stiffness": 0.01, "power": 2}}
    assert settling({"shape": "free"}, force=harmonic) == pytest.approx(100)
