"""Weighted samples and tolerances, against known answers and the fixed walk."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc import InputError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.stepping.adaptive import schedule
from rfbm_hpc.stepping.adaptive.schedule import CAP, END, NEVER, Demand
from shape_examples import EXAMPLES
from support import assert_within_errors, deck, simulate

STUCK, EXACT, COARSE = {"rule": "stuck"}, {}, {"tolerance": 0.01}
STEPS = st.integers(0, 62).flatmap(lambda power: st.integers(0, 2**power))


def interval(length):
    return {"shape": "interval", "length": length}


def assert_agree(ours, theirs):
    error = np.hypot(ours.density_error, theirs.density_error)
    assert_within_errors(ours.density, theirs.density, error)


@given(st.lists(st.sets(STEPS, min_size=2, max_size=2).map(sorted), min_size=1, max_size=3))
def test_each_level_tiles_each_window(windows):
    demands = [Demand(np.array([start]), np.array([stop]), None) for start, stop in windows]
    table = schedule.stretches(demands, 2**62, np.inf, None).tolist()
    ends = [0, *(row[END] for row in table)]
    assert ends == sorted(set(ends))
    assert {2**62, *(end for window in windows for end in window)} <= set(ends)
    for start, row in zip(ends, table, strict=False):
        holding = [stop - first for first, stop in windows if first <= start < stop]
        assert (row[CAP] == NEVER) == (not holding)
        if holding:
            assert start % 2 ** row[CAP] == row[END] % 2 ** row[CAP] == 0
            assert 2 ** row[CAP] <= max(min(start, *holding) / 1024, 1)


def flat_density(adaptive, length, steps):
    measure = {"wall_distance": {"edges": np.geomspace(length / 2e3, length / 2, 7).tolist()}}
    tables = deck(64, steps, 1, interval(length), wall=STUCK, measure=measure, adaptive=adaptive)
    found = simulate(tables)["wall_distance"]
    return found.density * length, found.density_error * length


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adaptive", "length", "steps"), [(EXACT, 10**4, 2**28), (COARSE, 10**8, 2**56)]
)
def test_ordinary_diffusion_is_flat_over_three_decades(adaptive, length, steps):
    density, error = flat_density(adaptive, length, steps)
    assert_within_errors(density, 1, error)
    assert error.max() < 0.15


@pytest.mark.slow
def test_blocks_that_are_projected_too_boldly_are_noticed():
    density, error = flat_density({"tolerance": 0.5, "wall_shift": False}, 10**8, 2**58)
    assert (np.abs(density - 1) / error).max() > 4.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "rule", "adaptive"),
    [(0.8, "absorbing", EXACT), (1.5, "inelastic", EXACT), (1.5, "stuck", COARSE)],
)
def test_it_agrees_with_the_fixed_walk_before_the_density_settles(alpha, rule, adaptive):
    reach = 2 ** (18 * alpha / 2)
    bins = {"kind": "wall_distance", "edges": [0, *(reach * np.array([0.1, 0.3, 0.6, 1.2, 9]))]}
    measure = {
        "all": {**bins, "window": [0, "100%"]},
        "odd": {**bins, "window": [70_001, 250_003]},
        "snapshots": {**bins, "times": ["50%", "100%"], "average": "10%"},
    }
    start = {"position": reach / 2}
    fixed = deck(
        600,
        2**18,
        alpha,
        {"shape": "half_line"},
        wall={"rule": rule},
        start=start,
        measure=measure,
    )
    ours, theirs = simulate({**fixed, "adaptive": adaptive}), simulate(fixed)
    for name in measure:
        assert_agree(ours[name], theirs[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "half_line",
        "rectangle",
        "disk",
        "sphere",
        "ring",
        "ellipse",
        "sector_15",
        "sector_240",
        "cone_30",
        "cone_135",
    ],
)
def test_a_tolerance_moves_samples_by_about_that_share(name):
    """On the same noise. The domains are about 10 across, and 10^5 steps."""
    measure = {"trajectories": {"particles": 12, "every": 2**19}}
    start = {"position": 1} if name == "half_line" else {"uniform": True}
    tables = deck(
        12,
        2**22,
        1.6,
        EXAMPLES[name],
        noise={"sigma": 1e-4},
        wall={**STUCK, "test": "endpoint"},
        start=start,
        measure=measure,
    )
    exact, coarse = (
        simulate({**tables, "adaptive": a})["trajectories"].position.values for a in (EXACT, COARSE)
    )
    moved = np.linalg.norm(coarse - exact, axis=-1)[:, 1:] / (1e-4 * 2 ** (19 * 0.8))
    assert 0 < np.quantile(moved, 0.9) < COARSE["tolerance"]


@pytest.mark.slow
@pytest.mark.parametrize("side", [1, -1])
def test_no_block_passes_a_slit(side):
    """A drift presses the walk onto the middle of one bank, far from the tip."""
    tables = {
        "noise": {"sigma": 1e-6},
        "wall": {**STUCK, "test": "path"},
        "start": {"position": [-3, side * 0.01]},
        "force": {"drift": [0, -side * 5e-8]},
        "measure": {"trajectories": {"particles": 12, "every": 2**19}},
    }
    result = simulate(deck(12, 2**22, 1.6, EXAMPLES["sector_360"], adaptive=COARSE, **tables))
    height = side * result["trajectories"].position.values[..., 1]
    assert 0 <= height.min() < 1e-5


@pytest.mark.slow
def test_a_tip_is_sampled_down_to_rare_distances():
    """At α = 1 the density is even, so r^2 of the time is spent within r of the tip."""
    domain, edges = {"shape": "sector", "radius": 1e6, "opening_angle": 90}, [1e3, 1e4, 1e5, 5e5]
    measure = {"radial": {"edges": edges}}
    found = simulate(deck(32, 2**46, 1, domain, wall=STUCK, measure=measure, adaptive=COARSE))[
        "radial"
    ]
    assert_within_errors(found.density * np.pi / 4e-12, 1, found.density_error * np.pi / 4e-12)
    assert (found.density_error < 0.25 * found.density).all()


def test_weights_add_up_exactly_beyond_64_bits():
    measure = {"wall_distance": {"window": [5, "100%"], "edges": [0, 1e30], "batches": 1}}
    tables = deck(
        9,
        2**62,
        1.6,
        {"shape": "half_line"},
        wall={"rule": "absorbing"},
        measure=measure,
        adaptive={},
    )
    found = simulate({**tables, "start": {"position": 1e14}, "force": {"drift": 1}})[
        "wall_distance"
    ]
    for digits in (found.batch_digits, found.batch_sample_digits):
        low, high = digits.values.ravel().tolist()
        assert low + (high << 40) == 9 * (2**62 - 5)
    assert found.probability.item() == 1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"force": {"potential": {"stiffness": 1, "power": 2}}},
            "force.potential: acts at every step",
        ),
        ({"wall": {"rule": "soft", "amplitude": 1, "decay": 1}}, "soft walls act from afar"),
        (
            {"noise": {"tempering": {"form": "exponential", "time": 9}}},
            "noise.tempering: is not self-similar",
        ),
        ({"noise": {"distribution": "binary"}}, "noise.distribution .*only Gaussian"),
        ({"noise": {"method": "stream"}}, 'noise.method .*"tree"'),
        ({"alpha": 0.29}, "noise.alpha = 0.29: below alpha = 0.3"),
        ({"domain": interval(3e14)}, "domain: reaches beyond 1e\\+14 steps"),
        ({"adaptive": COARSE}, 'adaptive.tolerance .*wall.rule = "stuck"'),
        ({"adaptive": COARSE, "wall": STUCK, "domain": EXAMPLES["star"]}, "barrier of this star"),
        (
            {
                "adaptive": COARSE,
                "wall": {**STUCK, "test": "endpoint"},
                "domain": EXAMPLES["sector_360"],
            },
            'wall.test = "path"',
        ),
        ({"adaptive": {"tolerance": -1}}, "adaptive.tolerance = -1: must be from 0"),
        ({"steps": 2**62 + 1}, "run.steps"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(tables, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(**{"adaptive": {}, **tables})).case(0)


def test_only_it_takes_more_than_2_to_the_40_steps():
    with pytest.raises(InputError, match=r"run.steps .*\[adaptive\] takes more"):
        Deck(deck(steps=2**41)).case(0)


def test_bins_that_shrink_towards_a_wall_or_a_tip_draw_samples_to_it():
    measure = {"wall_distance": {}, "cut": {}, "radial": {}, "grid": {}}
    plans = Deck(deck(domain=EXAMPLES["sector_15"], measure=measure, adaptive={})).case(0).plans
    foci = {name: plan.demand().focus for name, plan in plans.items()}
    assert (foci["wall_distance"].point, foci["grid"]) == (None, None)
    assert foci["cut"].point == foci["radial"].point == (0, 0)
