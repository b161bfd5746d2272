"""What `check` says of memory, and what it times. benchmarks/memory.py measures both."""

import numpy as np
import pytest
from PIL import Image

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.needs import needs
from rfbm_hpc.engine.cost import seconds_per_step, stand_in
from support import deck

FINE = {"grid": {"bins": 4096, "batches": 8, "range": [-50, 50]}}
LARGE = {
    "grid": deck(domain={"shape": "disk", "radius": 50}, measure=FINE),
    "unbounded": deck(domain={"shape": "free", "dimensions": 2}, measure=FINE),
    "snapshots": deck(measure={"wall_distance": {"bins": 10**5, "times": [*range(1, 200)]}}),
    "paths": deck(1000, 2**17, measure={"trajectories": {"particles": 1000}}),
    "circulant": deck(2, 2**22, noise={"method": "circulant"}),
}


@pytest.fixture
def large_mask(tmp_path):
    radius = np.hypot(*np.ogrid[-1000:1000, -1000:1000])
    labels = ((radius > 0) & (radius < 900)) * (1 + (radius > 500)).astype(np.uint8)
    Image.fromarray(labels).save(tmp_path / "disk.png")
    domain = {"shape": "mask", "file": str(tmp_path / "disk.png")}
    measure = {"grid": {}, "regions": {}, "wall_distance": {"wall": "inner"}}
    return Deck(deck(domain=domain, measure=measure, start={"region": [1]})).case(0)


@pytest.mark.parametrize("name", LARGE)
def test_a_stand_in_is_small(name):
    case = Deck(LARGE[name]).case(0)
    assert needs(case).first > 6e8
    assert needs(stand_in(case)).first < 3.6e8


def test_a_small_case_stands_for_itself():
    case = Deck(deck()).case(0)
    assert all(plan is case.plans[name] for name, plan in stand_in(case).plans.items())


def test_rank_0_has_the_mask(large_mask):
    """By the voxel: a label, the tissue, its code, two distances and a region."""
    first, other, shared = needs(large_mask)
    assert shared == pytest.approx(4e6 * (1 + 1 + 1 + 8 + 2), rel=0.01)
    assert first == other + shared
    assert needs(large_mask, read=10**9).first > other + 10**9


@pytest.mark.slow
def test_the_trial_leaves_a_large_mask_alone(large_mask):
    assert stand_in(large_mask).domain.volume == pytest.approx(large_mask.domain.volume, rel=0.01)
    assert seconds_per_step(large_mask) > 0
    assert "distances" not in vars(large_mask.domain.pixels)


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_a_stand_in_walks(name):
    assert seconds_per_step(Deck(LARGE[name]).case(0)) > 0
