import numpy as np
import pytest

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.measures.counting import ALL
from rfbm_hpc.stepping.particles import ParticleRange
from support import assert_same_bits, deck, simulate

SOFT = {"rule": "soft", "amplitude": 0.2, "decay": 0.2}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["circulant", "stream"])
@pytest.mark.parametrize(
    "wall", [{"rule": "elastic"}, SOFT, {"rule": "absorbing"}], ids=lambda wall: wall["rule"]
)
def test_windows_can_be_cut_anywhere(tmp_path, method, wall):
    tables = deck(
        5, 60000, 1.6, {"shape": "disk", "radius": 2000}, noise={"method": method}, wall=wall
    )
    simulate(tables, tmp_path / "whole.h5")
    for window in (13, 1000):
        simulate(tables, tmp_path / "cut.h5", window=window)
        assert_same_bits(tmp_path / "whole.h5", tmp_path / "cut.h5")


def test_an_absorbed_particle_takes_no_more_windows():
    case = Deck(deck(3, 2**40, wall={"rule": "absorbing"})).case(0)
    ensemble, windows = LocalEnsemble(case), 0
    ensemble.add([ParticleRange(0, 3)])
    while ensemble.busy:
        ensemble.advance()
        windows += 1
    assert windows == 6
    window = case.plans["grid"].rows
    assert ensemble.tallies["grid"].samples[..., ALL].sum() == 3 * (window.stop - window.start)


def test_counts_go_past_32_bits():
    tables = {"wall": {"rule": "elastic"}, "measure": {"grid": {"bins": 1, "window": [0, "100%"]}}}
    case = Deck(deck(1, 100_000, run={"batches": 1}, **tables)).case(0)
    for before in (2**31 - 5, 2**32 - 5, 2**62):
        ensemble = LocalEnsemble(case)
        tally = ensemble.tallies["grid"]
        tally.load({}, np.full((1, 1, 1), before))
        tally._headroom = 40_000  # as after 2^31 samples
        ensemble.add([ParticleRange(0, 1)])
        while ensemble.busy:
            ensemble.advance()
        assert tally.read({}).item() == before + 100_000
        assert tally.cells.item() < 2**31


@pytest.mark.slow
@pytest.mark.parametrize(
    "domain",
    [
        {"shape": "box", "lengths": [9000, 7000]},
        {"shape": "ring", "radius": 5000, "inner_radius": 1000},
        {"shape": "sector", "radius": 5000, "opening_angle": 300},
        {"shape": "cone", "radius": 5000, "half_angle": 60},
        {"shape": "star", "radius": 9000, "inner_radius": 4000},
    ],
    ids=lambda domain: domain["shape"],
)
@pytest.mark.parametrize(
    "wall", [{"rule": "elastic"}, {**SOFT, "decay": 1}], ids=["elastic", "soft"]
)
def test_samples_that_are_counted_unseen_are_in_the_right_bin(tmp_path, domain, wall):
    """In windows of five steps, too few are ever left for a wrong guess to go far."""
    whole = {"window": [0, "100%"], "bins": 9}
    measure = {
        "grid": whole,
        "radial": {**whole, "every": 3},
        "wall_distance": whole,
        "cut": {**whole, "half_angle": 30},
    }
    tables = deck(8, 20000, 1.9, domain, wall=wall, start={"uniform": True}, measure=measure)
    simulate(tables, tmp_path / "whole.h5")
    simulate(tables, tmp_path / "cut.h5", window=5)
    assert_same_bits(tmp_path / "whole.h5", tmp_path / "cut.h5")
