"""A list of starts is sampled fairly, and its own scatter does not pass for an error."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.measures.plan import Segment, batch_of
from rfbm_hpc.store.merge import merge
from support import assert_within_errors, deck, simulate

LINE, STEPS, ALPHA = {"shape": "interval", "length": 1000}, 64, 1.2
LAST = {"moments": {"times": [STEPS]}}


def source(particles, positions, seed=1, measure=LAST, **tables):
    start = {"positions": list(positions)}
    run = {"seed": seed}
    return deck(particles, STEPS, ALPHA, LINE, run=run, start=start, measure=measure, **tables)


def test_any_number_of_particles_samples_a_sorted_list_fairly():
    points = np.linspace(-450, 450, 2000)
    case = Deck(source(1000, points)).case(0)
    starts = np.array([case.start.points(case.domain, seed, 0, 4000)[:, 0] for seed in range(200)])
    assert (np.sort(starts.reshape(-1, 2000)) == points).all()
    for particles in (1, 10, 1000):
        means = starts[:, :particles].mean(axis=1)
        scatter = points.std() * np.sqrt((1 - particles / 2000) / particles)
        assert_within_errors(means.mean(), 0, scatter / np.sqrt(200))
        assert_within_errors(means.std(), scatter, scatter / np.sqrt(400))


@given(points=st.integers(1, 12), batches=st.integers(1, 12), more_rounds=st.integers(0, 20))
def test_each_batch_holds_every_start_equally_often(points, batches, more_rounds):
    held = np.zeros((batches, points), int)
    for particle in range(points * (batches + more_rounds)):
        held[batch_of(Segment(0, 1, particle, 0, 0, points), 0, batches), particle % points] += 1
    assert (held == held[:, :1]).all()
    assert held.min() > 0


@pytest.mark.parametrize(("particles", "points"), [(960, 2), (1000, 2), (1000, 5)])
def test_errors_are_the_scatter_of_the_walk(particles, points):
    """No wall is in reach. An error from B batches is itself uncertain by 1/√(2B − 2)."""
    measure = {**LAST, "other": {"kind": "moments", "times": [STEPS], "batches": 50}}
    result = simulate(source(particles, np.linspace(-300, 300, points), measure=measure))
    scatter = STEPS ** (ALPHA / 2) / np.sqrt(particles)
    for found in result.values():
        assert_within_errors(found.mean_error, scatter, scatter / np.sqrt(62))
        assert_within_errors(found["mean"], 0, scatter)
        assert "errors_may_be_too_large" not in found.attrs


def test_errors_that_may_be_too_large_say_so(tmp_path, capsys):
    paths = [tmp_path / f"{seed}.h5" for seed in (1, 2)]
    for seed, path in enumerate(paths, 1):
        found = rfbm_hpc.run(source(200, np.linspace(-300, 300, 10), seed), output=path)["moments"]
        assert found.mean_error > STEPS ** (ALPHA / 2) / np.sqrt(200)
        assert found.errors_may_be_too_large
    assert "from 320 particles on" in capsys.readouterr().err
    merge(paths, tmp_path / "both.h5", False, print)
    assert rfbm_hpc.open_result(tmp_path / "both.h5")["moments"].errors_may_be_too_large


def test_exits_are_batched_by_their_starts_too():
    """From beside a wall a particle leaves by that wall, so only survival makes the shares scatter."""
    tables = source(100, [-499.9, 499.9], measure={"exits": {}}, wall={"rule": "absorbing"})
    exits = simulate(tables)["exits"]
    absorbed = exits.exit_wall.values >= 0
    assert exits.share.values == pytest.approx(np.bincount(exits.exit_wall[absorbed]) / 100)
    binomial = np.sqrt(absorbed.mean() * (1 - absorbed.mean()) / 200)
    assert_within_errors(exits.share_error, binomial, binomial / np.sqrt(15))
