"""Binning, exact sums and error bars."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.measures.bin_search import bin_table, find_bin
from rfbm_hpc.measures.bins import spaced_edges
from rfbm_hpc.measures.sums import BITS, DIGITS, LOWEST, add_exactly, ratio, to_float
from rfbm_hpc.stepping.particles import ParticleRange
from support import deck

NUMBERS = st.floats(-1e30, 1e30)
EDGES = st.one_of(
    st.lists(NUMBERS, min_size=2, max_size=30, unique=True).map(lambda edges: np.sort(edges)),
    st.builds(
        lambda low, width, n: spaced_edges(low, low + width, n, "linear"),
        st.floats(-1e3, 1e3),
        st.floats(1e-3, 1e6),
        st.integers(1, 500),
    ),
    st.builds(
        lambda low, factor, n: spaced_edges(low, low * factor, n, "log"),
        st.floats(1e-6, 1e3),
        st.floats(1.01, 1e12),
        st.integers(1, 500),
    ),
)


@given(EDGES, st.lists(NUMBERS, max_size=20))
def test_the_bin_found_is_the_one_between_the_edges(edges, others):
    values = np.concatenate(
        [edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf), others]
    )
    expected = np.minimum(np.searchsorted(edges, values, "right") - 1, len(edges) - 2)
    table = bin_table(edges)  # as plain Python, where an index out of bounds raises
    assert [find_bin(table, value) for value in values] == np.where(
        values > edges[-1], -1, expected
    ).tolist()


@given(
    st.lists(
        st.floats(-1e90, 1e90).filter(lambda value: value == 0 or abs(value) > 1e-90), max_size=30
    )
)
def test_sums_are_exact(values):
    digits = np.zeros(DIGITS, np.int64)
    for value in values:
        add_exactly(digits, value)
    held = sum(int(digit) * Fraction(2) ** (LOWEST + BITS * k) for k, digit in enumerate(digits))
    assert held == sum(map(Fraction, values))
    assert to_float(digits) == pytest.approx(math.fsum(values), rel=5e-16, abs=0)


def test_errors_are_those_of_the_batch_means():
    sums = np.array([3.0, 5, 0, 10])
    mean, error = ratio(sums, np.array([2, 2, 0, 2]))
    assert (mean, error) == pytest.approx((3, np.std([1.5, 2.5, 5], ddof=1) / math.sqrt(3)))
    assert np.isnan(ratio(sums[:1], np.array([2]))[1])
    assert np.isnan(ratio(sums * 0, np.zeros(4, int))).all()


def estimates(tables):
    """Those of each measurement with one row. Writing a file would take ten times as long as the walk."""
    case = Deck(tables).case(0)
    for plan in case.plans.values():
        plan.prepare()
    ensemble = LocalEnsemble(case)
    ensemble.add([ParticleRange(0, case.run.particles)])
    while ensemble.busy:
        ensemble.advance()
    slab = {"step": slice(0, 1)}
    return [t.plan.estimate(t.read(slab), t.samples, slab) for t in ensemble.tallies.values()]


@pytest.mark.slow
def test_error_bars_cover_the_truth_68_percent_of_the_time():
    """The steps of a particle are strongly correlated, so errors from counts alone would not."""
    measure = {"moments": {"times": [64]}, "grid": {"edges": [0, 1e6], "window": [0, 64]}}
    seeds, deviations = 300, []
    for seed in range(seeds):
        tables = deck(500, 64, 1.6, {"shape": "free"}, run={"seed": seed}, measure=measure)
        moments, grid = estimates(tables)
        deviations.append(
            [
                ((moments["mean_square"] - 64**1.6) / moments["mean_square_error"]).item(),
                ((grid["probability"] - 0.5) / grid["probability_error"]).item(),
            ]
        )
    expected = 0.675  # Student's t with 31 degrees of freedom
    allowed = 3.5 * math.sqrt(expected * (1 - expected) / seeds)
    covered = (np.abs(deviations) < 1).mean(axis=0)
    print("covered:", covered)
    assert covered == pytest.approx([expected] * 2, abs=allowed)
    assert (np.abs(deviations) < 1 / math.sqrt(2)).mean(axis=0) != pytest.approx(
        [expected] * 2, abs=allowed
    )
