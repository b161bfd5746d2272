"""The shares of samples outside the bins and outside the domain, against NumPy on the paths."""

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.merge import merge
from support import assert_same_bits, assert_within_errors, deck, simulate

SQUARE = {"shape": "box", "lengths": [40, 40]}
SOFT = {"rule": "soft", "amplitude": 0.2, "decay": 0.2}
PATHS = {"trajectories": {"particles": 64}}
CUT = {"kind": "cut", "origin": [0, 0], "direction": [1, 0], "half_angle": 30, "range": [1, 9]}
SLAB = {"kind": "grid", "axes": ["x"], "range": [-5, 12], "bins": 17, "slab": {"y": [-4, 9]}}
# Each kind's table, and for positions x and y which are selected and which of those are binned.
KINDS = {
    "grid": ({"range": [-15, 15]}, lambda x, y: (x == x, np.maximum(abs(x), abs(y)) <= 15)),
    "radial": ({"range": [3, 14]}, lambda x, y: (x == x, abs(np.hypot(x, y) - 8.5) <= 5.5)),
    "slab": (SLAB, lambda x, y: (abs(y - 2.5) <= 6.5, abs(x - 3.5) <= 8.5)),
    "cut": (CUT, lambda x, y: (abs(np.arctan2(y, x)) <= np.pi / 6, np.hypot(x, y) <= 9)),
}


def assert_outside(result, name, steps):
    x, y = result["trajectories"].position.values[:, steps].T
    selected, binned = KINDS[name][1](x, y)
    expected = (selected & ~binned).sum() / selected.sum()
    assert 0.02 < expected < 0.98
    assert result[name].outside == pytest.approx(expected, rel=1e-12), name
    assert 0 < result[name].outside_error < expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "sigma", "every"),
    [("inelastic", 1, 1), ("inelastic", 0.002, 1), ("inelastic", 1, 3), ("absorbing", 0.2, 1)],
)
def test_outside_is_a_share_of_the_selected_samples(rule, sigma, every):
    """Small steps are skipped in bulk, and only every = 1 is counted in vectors."""
    measure = {name: {**keys, "every": every} for name, (keys, _) in KINDS.items()}
    tables = {"wall": {"rule": rule}, "start": {"box": [[-9, 19], [-9, 9]]}}
    source = deck(64, 1500, 1, SQUARE, noise={"sigma": sigma}, measure=measure | PATHS, **tables)
    result = simulate(source)
    assert (rule == "absorbing") == np.isnan(result["trajectories"].position).any()
    for name in KINDS:
        assert_outside(result, name, slice(750 + every, None, every))


@pytest.mark.slow
def test_outside_in_the_adaptive_walk():
    measure = {"cut": {**CUT, "every": 1}, "weighted": CUT, **PATHS}
    result = simulate(deck(64, 1500, 1, SQUARE, measure=measure, adaptive={}))
    assert_outside(result, "cut", slice(751, None))
    assert_within_errors(
        result["weighted"].outside, result["cut"].outside.item(), result["cut"].outside_error
    )


def test_outside_of_snapshots_and_lags_and_of_merged_runs(tmp_path):
    measure = {
        "grid": {"range": [-10, 10], "times": [1, 200]},
        "displacements": {"range": [-5, 5], "lags": [1, 16]},
        **PATHS,
    }
    runs = [deck(run={"seed": seed}, measure=measure) for seed in (1, 2)]
    parts = [simulate(run, tmp_path / f"{n}.h5") for n, run in enumerate(runs)]
    x = np.vstack([part["trajectories"].position.values[..., 0] for part in parts])
    merge([part.path for part in parts], tmp_path / "both.h5", False, print)
    both = rfbm_hpc.open_result(tmp_path / "both.h5")
    assert both["grid"].outside.values == pytest.approx((abs(x[:, [1, 200]]) > 10).mean(axis=0))
    expected = [(abs(x[:, lag:] - x[:, :-lag]) > 5).mean() for lag in (1, 16)]
    assert both["displacements"].outside.values == pytest.approx(expected)
    assert "outside_domain" not in both["grid"]


def test_soft_walls_report_the_share_outside_the_domain(tmp_path, capsys):
    measure = {
        "short": {"kind": "grid", "range": [-10, 10], "window": [2000, 4000], "every": 2},
        "long": {"kind": "grid", "window": [0, 4000]},
        **PATHS,
    }
    source = deck(64, 4000, wall=SOFT, measure=measure)
    result = rfbm_hpc.run(source, output=tmp_path / "whole.h5")
    beyond = abs(result["trajectories"].position.values[..., 0]) > 50
    assert result["short"].outside_domain == pytest.approx(beyond[:, 2002::2].mean())
    found = result["long"]
    assert beyond.mean() > 0.1
    assert_within_errors(
        found.outside_domain, beyond[:, 1:].mean(), found.outside_domain_error, 0.5
    )
    assert (
        f"long: the soft walls let {100 * found.outside_domain.item():.3g}%"
        in capsys.readouterr().err
    )
    simulate(source, tmp_path / "cut.h5", window=37)
    assert_same_bits(tmp_path / "whole.h5", tmp_path / "cut.h5")


@pytest.mark.parametrize(
    ("keys", "batches", "warned"),
    [
        ({"bins": 2048}, 32, False),
        ({"bins": 2049}, 8, False),
        ({"bins": 4097}, 1, True),
        ({"bins": 4097, "batches": 1}, 1, False),
        ({"bins": 4097, "batches": 4}, 4, False),
    ],
)
def test_a_large_grid_keeps_errors_or_says_what_they_cost(keys, batches, warned):
    case = Deck(deck(domain=SQUARE, steps=2**16, measure={"grid": keys})).case(0)
    assert case.plans["grid"].batches == batches
    assert any("NaN. batches = 8 gives errors" in line for line in advice.warnings(case)) == warned
