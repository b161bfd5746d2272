"""Where the answer is known, nine fits in ten lie within two combined errors of it.

The constants of the systematic error were chosen at α = 0.8, 1.2, 1.6 and 1.8, which are not here.
"""

import itertools
import math

import numpy as np
import pytest

import rfbm_hpc
from support import deck, simulate

pytestmark = pytest.mark.slow
ALPHAS = (0.9, 1.1, 1.3, 1.5, 1.7)
LATE = {"window": ["25%", "100%"], "spacing": "log"}
STUCK = {"wall": {"rule": "stuck"}, "adaptive": {"tolerance": 0.1}}


def steps_for(alpha, side, crossovers=24):
    return 2 ** math.ceil(math.log2(crossovers * (side / math.sqrt(12)) ** (2 / alpha)))


def interval(alpha, length, particles, **tables):
    domain, steps = {"shape": "interval", "length": length}, steps_for(alpha, length)
    particles = particles or max(2**24 // steps, 32)
    return deck(particles, steps, alpha, domain, measure={"wall_distance": LATE}, **tables)


def tip(alpha, angle, radius, particles, **tables):
    domain = {"shape": "sector", "radius": radius, "opening_angle": angle}
    steps = steps_for(alpha, 2 * radius, 16)
    particles = particles or max(2**25 // steps, 32)
    return deck(particles, steps, alpha, domain, measure={"radial": LATE}, **tables)


def survival(alpha, steps, **tables):
    tables |= {"wall": {"rule": "absorbing"}, "start": {"position": 1}, "measure": {"survival": {}}}
    return deck(4000, steps, alpha, {"shape": "half_line"}, **tables)


def fixed(alpha):
    for steps, rule in itertools.product((300, 1e4), ("inelastic", "stuck")):
        yield interval(alpha, math.sqrt(12) * steps ** (alpha / 2), None, wall={"rule": rule})
    yield survival(alpha, 2**12)
    yield from (tip(alpha, angle, 1e3 ** (alpha / 2) * 2, None) for angle in (90, 180))


def adaptive(alpha):
    yield from (interval(alpha, steps ** (alpha / 2), 32, **STUCK) for steps in (1e8, 1e12))
    yield survival(alpha, 2**20, adaptive={})
    yield from (tip(alpha, angle, 1e8 ** (alpha / 2), 32, **STUCK) for angle in (90, 180))


def assert_covered(fits, widest):
    off = np.array([abs(fit.exponent - fit.theory) for fit in fits])
    combined = np.array([math.hypot(fit.error, fit.systematic) for fit in fits])
    assert np.mean(off < 2 * combined) >= 0.9
    assert np.median(combined) < widest
    assert np.median(off / combined) > 0.25  # honest errors give 0.67
    return off


@pytest.mark.parametrize(("decks", "widest"), [(fixed, 0.1), (adaptive, 0.05)])
def test_single_fits(tmp_path, decks, widest):
    fits = []
    for seed, source in enumerate(source for alpha in ALPHAS for source in decks(alpha)):
        source["run"]["seed"] = seed
        (fit,) = rfbm_hpc.fit(result := simulate(source, tmp_path / f"{seed}.h5"))
        if fit.withheld.startswith("too few particles"):  # The errors must hold on request too.
            (fit,) = rfbm_hpc.fit(result, range=fit.range)
        fits.append(fit)
    off = assert_covered(fits, widest)
    if decks is fixed:  # the statistical error alone does not do it
        assert np.mean(off < 2 * np.array([fit.error for fit in fits])) < 0.7


def test_limits_over_sizes(tmp_path):
    for seed, (alpha, rule) in enumerate(itertools.product(ALPHAS, ("inelastic", "stuck"))):
        for steps in (100, 1e3, 1e4):
            tables = {"wall": {"rule": rule}, "run": {"seed": seed}}
            source = interval(alpha, 2 * math.sqrt(12) * steps ** (alpha / 2), None, **tables)
            simulate(source, tmp_path / f"{seed}_{steps}.h5")
    limits = rfbm_hpc.fit(tmp_path, extrapolate=True)
    assert len(limits) == 10
    assert_covered(limits, 0.08)
