"""Noise that begins afresh at given steps."""

import itertools

import numpy as np
import pytest

from rfbm_hpc.noise.pieces import Pieces
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.noise.table import NoiseTable
from support import assert_within_errors

WINDOW = Pieces.length
# Short pieces of one kind and of several, one that crosses a window's end, and two long ones.
EDGES = np.array([0, 3, 7, 8, 40, 70, 5000, WINDOW - 50, WINDOW + 90, 2 * WINDOW + 900, 2**40])


def renewals(particle, first, stop):
    return EDGES[EDGES.searchsorted(first, "right") - 1 : EDGES.searchsorted(stop) + 1]


def source(alpha, steps=3 * WINDOW):
    return NoiseSource(NoiseTable(alpha=alpha, method="stream"), 5, steps, 2, renewals=renewals)


def window(noise, particle, number):
    noise.load(particle, number * WINDOW)
    return noise.values[0].copy()


@pytest.mark.parametrize("alpha", [pytest.param(0.5, marks=pytest.mark.slow), 1.8])
def test_sums_have_the_covariance_of_independent_pieces(alpha):
    """The sums are over the halves of each piece, for each axis, and the windows cut two of them."""
    noise, ends = source(alpha), np.minimum(EDGES, 3 * WINDOW)
    cuts = np.unique([*ends, *(ends[:-1] + ends[1:]) // 2, WINDOW, 2 * WINDOW])
    walks = (np.hstack([window(noise, p, n) for n in range(3)]) for p in range(400))
    sums = np.array([np.add.reduceat(walk, cuts[:-1], axis=1, dtype=float) for walk in walks])
    piece, sizes = ends.searchsorted(cuts[:-1], "right"), np.diff(cuts) ** (alpha / 2)
    expected = -np.diff(np.diff(np.abs(cuts - cuts[:, None]) ** alpha, axis=0), axis=1) / 2
    expected = np.kron(np.eye(2), expected * (piece == piece[:, None]) / np.outer(sizes, sizes))
    scaled = (sums / sizes).reshape(len(sums), -1)
    error = np.sqrt((1 + expected**2) / len(sums))
    assert_within_errors(scaled.T @ scaled / len(sums), expected, error)


def test_a_window_depends_neither_on_those_before_nor_on_the_length_of_the_run():
    forwards, backwards = source(1.3), source(1.3)
    made = {key: window(forwards, *key) for key in itertools.product((0, 1), range(3))}
    assert all((window(backwards, *key) == made[key]).all() for key in reversed(made))
    for steps in (5, 50):
        assert (window(source(1.3, steps), 1, 0)[:, :steps] == made[1, 0][:, :steps]).all()
