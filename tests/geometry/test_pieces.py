"""Runs of pixels, and the pieces and labels that are found from them, against plain arrays."""

import numpy as np
import pytest
from scipy import ndimage

from rfbm_hpc.geometry.shapes.mask.distance_field import distance_transform
from rfbm_hpc.geometry.shapes.mask.pixels import Pieces
from rfbm_hpc.readers import runs
from rfbm_hpc.readers.labels import LabelIndex

SHAPES = [(1, 9), (9, 1), (40, 30), (13, 9, 8)]


@pytest.mark.parametrize("corners_join", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("slab", [1, 200, 10**6])
def test_runs_give_the_pieces_of_the_pixels(monkeypatch, slab, shape, corners_join):
    monkeypatch.setattr(runs, "_SLAB_PIXELS", slab)
    for share in (0, 0.1, 0.3, 0.55, 1):
        marked = np.random.default_rng(1).random(shape) < share
        whole, _ = ndimage.label(marked, np.ones((3,) * len(shape)) if corners_join else None)
        found = Pieces(marked, corners_join)
        assert np.array_equal(found.runs.painted(found.of_runs), whole)
        assert np.array_equal(found.sizes, np.bincount(whole.ravel())[1:])
        assert np.array_equal(found.at(np.argwhere(marked)), whole[marked])


@pytest.mark.parametrize("kind", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("shape", SHAPES)
def test_an_index_knows_what_the_pixels_hold(shape, kind):
    rng = np.random.default_rng(2)
    labels = rng.integers(0, 100, shape).repeat(3, axis=0).astype(kind).T[::-1]
    if kind is np.float32:
        labels[labels == 7] = np.nan
    index, chosen = LabelIndex(labels), rng.random(labels.shape) < 0.05
    assert np.array_equal(index.mapped(index.values), labels, equal_nan=True)
    assert np.array_equal(index.among({3, 50, 1000}), (labels == 3) | (labels == 50))
    assert np.array_equal(index.present_in(chosen), np.unique(labels[chosen & (labels >= 0)]))


@pytest.mark.parametrize("shape", [(40, 30), (13, 9, 8)])
def test_threads_find_the_nearest_zero_and_its_owner(monkeypatch, shape):
    monkeypatch.setattr("rfbm_hpc.geometry.shapes.mask.distance_field._PIXELS_PER_THREAD", 100)
    far, pixel = np.random.default_rng(3).random(shape) > 0.02, (1.0, 1.7, 1.2)[: len(shape)]
    field, owners = np.where(far, np.inf, 0).astype(np.float32), np.arange(far.size).reshape(shape)
    distance_transform(field, pixel, owners)
    np.testing.assert_allclose(field, ndimage.distance_transform_edt(far, pixel), rtol=1e-6)
    away = (np.array(np.unravel_index(owners, shape)) - np.indices(shape)).T * pixel
    assert not far.ravel()[owners].any()
    np.testing.assert_allclose(field, np.linalg.norm(away, axis=-1).T, rtol=1e-6)
