"""Each start region or listed point gets its share of the particles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc import InputError
from rfbm_hpc.deck.deck import Deck
from support import assert_within_errors, deck, simulate

LINE = {"shape": "interval", "length": 1000}
LABELS = np.zeros((12, 10), np.uint8)  # by x and y
LABELS[1:3, 1:3], LABELS[3:11, 1:9], LABELS[1:3, 5:9] = 1, 2, 3


def starts(tables, count, first=0):
    case = Deck(tables).case(0)
    return case.start.points(case.domain, 1, first, count)


@pytest.fixture
def mask(tmp_path):
    np.save(tmp_path / "labels.npy", LABELS.T)
    (tmp_path / "tree.csv").write_text("id,parent,acronym\n9,,all\n1,9,A\n2,9,B\n3,9,C\n")
    files = {"file": str(tmp_path / "labels.npy"), "ontology": str(tmp_path / "tree.csv")}
    return {"shape": "mask", **files}


@pytest.mark.parametrize("second_image", [False, True])
def test_regions_have_their_shares_and_are_even_within(mask, second_image):
    labels = ["B", "C", "A"]
    region = {"file": mask["file"], "labels": labels} if second_image else labels
    tables = deck(domain=mask, start={"region": region, "weights": [0.3, 0, 0.7]})
    cells = starts(tables, 20000).astype(int)
    assert np.bincount(LABELS[tuple(cells.T)], minlength=4).tolist() == [0, 14000, 6000, 0]
    counts = np.bincount(np.ravel_multi_index(cells.T, LABELS.shape), minlength=LABELS.size)
    for label, each in (1, 14000 / 4), (2, 6000 / 64):
        assert_within_errors(counts[LABELS.ravel() == label], each, np.sqrt(each))
    assert np.array_equal(starts(tables, 7, first=13).astype(int), cells[13:20])


@given(st.lists(st.floats(1e-9, 1e9) | st.integers(0, 9), min_size=1, max_size=5).filter(any))
def test_any_weights_are_shared_out_within_a_round(weights):
    case = Deck(deck(domain=LINE, start={"positions": [*range(len(weights))], "weights": weights}))
    order = case.case(0).start.order_of_points(1)
    shares = np.bincount(order, minlength=len(weights)) / len(order)
    np.testing.assert_allclose(shares, np.divide(weights, sum(weights)), atol=2**-16)


def test_equal_weights_change_nothing():
    start = {"positions": [-3, 0, 5]}
    plain, equal = (starts(deck(start=start | more), 50) for more in ({}, {"weights": [0.1] * 3}))
    assert np.array_equal(plain, equal)


def test_errors_are_the_scatter_of_the_walk():
    """No wall is in reach. An error from B batches is itself uncertain by 1/√(2B − 2)."""
    start, last = {"positions": [-300, 300], "weights": [1, 4]}, {"moments": {"times": [64]}}
    found = simulate(deck(1000, 64, 1.2, LINE, start=start, measure=last))["moments"]
    scatter = 64**0.6 / np.sqrt(1000)
    assert_within_errors(found["mean"], 180, scatter)
    assert_within_errors(found.mean_error, scatter, scatter / np.sqrt(62))


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        ({"weights": [1]}, "weights.*applies only"),
        ({"region": ["A", "B"], "weights": [1]}, "weights.*each of the 2 labels"),
        ({"positions": [[4, 4]], "weights": [1, 2]}, "weights.*each of the 1 positions"),
        ({"region": ["A", "B"], "weights": [1, -1]}, "weights.*not be negative"),
        ({"region": ["A", "B"], "weights": [0, 0]}, "weights.*nor all 0"),
        ({"region": ["A", "all"], "weights": [1, 1]}, "region.*A and all, which overlap"),
        ({"region": ["A", "C"], "weights": [1, 1]}, "region.*C, which is not tissue"),
        ({"positions": [[4, 4]], "weights": [1], "order": "listed"}, "weights.*listed"),
    ],
)
def test_bad_weights_are_refused(mask, start, reason):
    with pytest.raises(InputError, match=rf"start\.{reason}"):
        Deck(deck(domain={**mask, "exclude_labels": "C"}, start=start)).case(0)
