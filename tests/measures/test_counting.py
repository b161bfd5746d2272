"""Counting in vectors gives what the exact search gives, also for samples on and beside edges."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.measures import bin_search
from rfbm_hpc.measures.bin_search import bin_table
from rfbm_hpc.measures.binners import PixelBinner
from rfbm_hpc.measures.bins import spaced_edges
from rfbm_hpc.measures.counting import COUNTER_NAMES, IN_NO_BIN, count_samples, new_scratch
from rfbm_hpc.measures.grid import GridBinner
from rfbm_hpc.measures.plan import Rows, Segment
from rfbm_hpc.measures.regions import RegionBinner
from rfbm_hpc.stepping.method import new_paths

BINS = st.integers(1, 4) | st.integers(1, 3000)
SCALES = st.integers(-60, 20).map(lambda power: 1.37 * 10.0**power)
LINEAR = st.builds(
    lambda low, scale, n: spaced_edges(low * scale, (low + 1) * scale, n, "linear"),
    st.floats(-1e3, 1e3),
    SCALES,
    BINS,
)
LOG = st.builds(
    lambda low, decades, n: spaced_edges(low, low * 10**decades, n, "log"),
    SCALES,
    st.floats(0.01, 45),
    BINS,
)


def around(edges, seed):
    """Values on the edges and at all distances from them, in order, so that neighbours share bins."""
    chance = np.random.default_rng(seed)
    at = chance.integers(len(edges), size=4000)
    shares = chance.choice([-1, 0, 1], at.size) * 10 ** chance.uniform(-8, 0, at.size)
    values = edges[at] + shares * np.gradient(edges)[at]
    return np.sort([*values, *np.nextafter(edges[at[:96]], -np.inf)])


def counted(edges, path, binner=None):
    axes, steps = path.shape
    paths, cells = new_paths(1, axes, steps, True), np.zeros([len(e) - 1 for e in edges], np.uint32)
    paths.path[0], paths.alive[0], paths.longest[0] = path, steps, np.inf
    binner = binner or GridBinner(tuple(map(bin_table, edges)), tuple(range(axes)), axes)
    rows, samples = (
        Rows(np.array([0]), np.array([steps])),
        np.zeros((1, 1, len(COUNTER_NAMES)), np.int64),
    )
    own = binner, (0.0,) * axes, rows, cells.reshape(1, 1, -1), samples, new_scratch()
    count_samples(*own, paths, Segment(0, 1, 0, 0, steps), 0, 1)
    assert samples[0, 0, IN_NO_BIN] == steps - cells.sum()
    return cells


@given(LINEAR | LOG, st.integers(0, 9))
def test_samples_beside_edges_count_in_their_own_bins(edges, seed):
    values = around(edges, seed)
    assert np.array_equal(counted([edges], values[np.newaxis]), np.histogram(values, edges)[0])


@pytest.mark.parametrize("step", [0.1, 1, 10])
def test_a_walk_that_stays_in_few_bins_counts_in_them(step):
    """Its bins are counted by their lowest bytes, which come round several times."""
    edges = spaced_edges(-1000, 1000, 2000, "linear")
    values = step * np.random.default_rng(1).normal(size=10_000).cumsum()
    assert np.array_equal(counted([edges], values[np.newaxis]), np.histogram(values, edges)[0])


@pytest.mark.parametrize("rows", [3, 200])
def test_two_axes_count_together(rows):
    edges = [spaced_edges(-5, 5, 9, "linear"), spaced_edges(0.1, 70, rows, "log")]
    path = np.array([around(edges[0], 1), np.roll(around(edges[1], 2), 1000)])
    assert np.array_equal(counted(edges, path), np.histogram2d(*path, edges)[0])


def test_a_ruler_that_is_too_sure_is_noticed(monkeypatch):
    monkeypatch.setattr(bin_search, "_LOG2_ERROR", -1e-5)
    values = around(edges := spaced_edges(0.1, 1e5, 60, "log"), 1)
    assert not np.array_equal(counted([edges], values[np.newaxis]), np.histogram(values, edges)[0])


@pytest.mark.parametrize(
    ("edges", "regular"),
    [
        (spaced_edges(-500, 500, None, "linear"), True),
        (spaced_edges(0.1, 1e12, None, "log"), True),
        (np.array([0, 1, 2, 4, 5, 9.0]), False),
    ],
)
def test_default_bins_are_regular(edges, regular):
    assert (bin_search.formula_of(edges).sure_within > 0.49) == regular


@pytest.mark.parametrize("by_region", [False, True])
def test_blocks_in_a_mask_count_as_single_samples_do(by_region):
    """Some samples lie on the borders of pixels, on walls, or beyond the image."""
    chance = np.random.default_rng(3)
    pixels = Pixels(chance.random((7, 11)) < 0.6, None, (0.3, 2.0), (-1.1, 40.0))
    places = chance.uniform(-1, [8, 12], (2000, 2)).repeat(chance.integers(1, 4, 2000), axis=0)
    places = np.where(chance.random(places.shape) < 0.2, places.round(), places)
    points = places * pixels.pixel + pixels.low
    binner, bins = PixelBinner(pixels.geometry()), pixels.tissue.size
    if by_region:
        binner, bins = RegionBinner(binner.shape, chance.integers(4, size=bins, dtype=np.uint16)), 3
    singly = np.array([binner.bin_of(tuple(point)) for point in points])
    expected = np.bincount(singly[singly >= 0], minlength=bins)
    np.testing.assert_array_equal(counted([range(bins + 1)], points.T, binner), expected)
