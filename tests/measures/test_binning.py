"""Counts of each kind of histogram, as snapshots, against NumPy on the same trajectories."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc.deck.deck import Deck
from shape_examples import EXAMPLES
from support import deck, simulate

TIMES, AVERAGE = [50, 300], 40
ORIGIN, AXIS = np.array([1, -2, 0.5]), np.array([-2, 3, 6]) / 7
AIM = {"kind": "cut", "origin": ORIGIN.tolist(), "direction": [-2, 3, 6]}


def length(v):
    return np.linalg.norm(v, axis=1)


def within(v, axis, degrees):
    return length(v)[np.degrees(np.arccos(v @ axis / length(v))) <= degrees]


def in_strip(v):
    return length(v)[(v @ AXIS >= 0) & (length(np.cross(v, AXIS)) <= 2)]


KINDS = {
    "slab": (
        {"kind": "grid", "axes": ["y"], "slab": {"z": [0, 3]}},
        lambda x: x[abs(x[:, 2] - 1.5) < 1.5, 1],
    ),
    "radial": ({}, length),
    "wall_distance": ({}, lambda x: ([3, 4, 5.5] - abs(x)).min(axis=1)),
    "face": ({"kind": "wall_distance", "wall": "Y-High"}, lambda x: 4 - x[:, 1]),
    "cone": ({**AIM, "half_angle": 35}, lambda x: within(x - ORIGIN, AXIS, 35)),
    "obtuse": ({**AIM, "half_angle": 130}, lambda x: within(x - ORIGIN, AXIS, 130)),
    "strip": ({**AIM, "width": 4}, lambda x: in_strip(x - ORIGIN)),
    "edge": (
        {"kind": "cut", "axes": ["y", "x"], "half_angle": 20},
        lambda x: within(x[:, :2] + [3, 4], np.array([0.6, 0.8]), 20),
    ),
    "angular": ({}, lambda x: np.degrees(np.arctan2(x[:, 1], x[:, 0]))),
    "turn": (
        {"kind": "angular", "range": [0, 360]},
        lambda x: np.degrees(np.arctan2(x[:, 1], x[:, 0])) % 360,
    ),
    "polar": (
        {"kind": "angular", "angle": "polar"},
        lambda x: np.degrees(np.arccos(x[:, 2] / length(x))),
    ),
}


@pytest.fixture(scope="module")
def result():
    measure = {
        name: {**keys, "times": TIMES, "average": AVERAGE} for name, (keys, _) in KINDS.items()
    }
    measure["trajectories"] = {"particles": 64}
    return simulate(deck(64, 300, 1.2, EXAMPLES["cuboid"], measure=measure))


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_snapshots_count_what_numpy_counts(result, name):
    found, positions = result[name], result["trajectories"].position.values
    edges = found["edges_y" if name == "slab" else "edges"].values
    for counts, time in zip(found.counts.values, TIMES, strict=True):
        values = KINDS[name][1](positions[:, time - AVERAGE + 1 : time + 1].reshape(-1, 3))
        assert counts.sum() > 50
        np.testing.assert_array_equal(counts, np.histogram(values, edges)[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sector_15", "sector_240", "cone_30", "cone_135"])
def test_samples_stuck_to_a_wall_are_counted(name):
    measure = {"angular": {}, "wall_distance": {}, "radial": {}}
    found = simulate(deck(domain=EXAMPLES[name], wall={"rule": "stuck"}, measure=measure))
    for kind in measure:
        assert found[kind].counts.sum() == found[kind].samples, kind


@given(low=st.integers(-360, 359), span=st.integers(1, 360), angle=st.integers(-720, 720))
def test_any_range_of_azimuths_finds_its_bins(low, span, angle):
    span, angle = min(span, 360 - low), angle + 0.5
    measure = {"angular": {"range": [low, low + span], "bins": span}}
    plan = Deck(deck(domain=EXAMPLES["disk"], measure=measure)).case(0).plans["angular"]
    found = plan.bins.binner().bin_of((np.cos(np.radians(angle)), np.sin(np.radians(angle))))
    expected = int((angle - low) % 360)
    assert found == (expected if expected < span else -1)
