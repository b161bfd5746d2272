import numpy as np
import pytest
from scipy import ndimage

from rfbm_hpc.geometry.shapes.mask import pieces


@pytest.mark.parametrize("corners_join", [False, True])
@pytest.mark.parametrize("shape", [(1, 9), (40, 30), (13, 9, 8)])
@pytest.mark.parametrize("slab", [1, 200, 10**6])
def test_slabs_give_the_pieces_of_the_whole(monkeypatch, slab, shape, corners_join):
    monkeypatch.setattr(pieces, "SLAB_PIXELS", slab)
    for share in (0, 0.1, 0.3, 0.55, 1):
        marked = np.random.default_rng(1).random(shape) < share
        whole, _ = ndimage.label(marked, np.ones((3,) * len(shape)) if corners_join else None)
        found = pieces.Pieces(marked.__getitem__, shape, corners_join)
        assert np.array_equal(np.concatenate([part for _, part in found.slabs()]), whole)
        assert np.array_equal(found.sizes, np.bincount(whole.ravel())[1:])
        assert np.array_equal(found.at(np.argwhere(marked)), whole[marked])
