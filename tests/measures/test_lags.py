"""Time averages and displacements, against whole paths and against what is known of free walks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rfbm_hpc
from rfbm_hpc.deck import case as cases
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.lags import ergodicity_breaking
from rfbm_hpc.store.merge import merge
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

FREE, STREAM = {"shape": "free"}, {"method": "stream"}
BOTH = {"time_average": {}, "displacements": {}}


def plain_pairs(path, lag, first, last):
    """The moves over the lag, and the products of the steps that led to both ends."""
    stride = max(s for s in 2 ** np.arange(30) if s == 1 or s <= lag / 16)
    n = np.array([n for n in range(first, last - lag + 1) if n % stride == 0], int)
    n = n[~np.isnan(path[n + lag, 0])]
    m = n[n > first]
    return path[n + lag] - path[n], (path[m] - path[m - 1]) * (path[m + lag] - path[m + lag - 1])


def assert_as_from_whole_paths(result, first, last):
    paths, averages = result["trajectories"].position.values, result["time_average"]
    for lag in averages.lag.values:
        found = averages.sel(lag=lag)
        moves, products = zip(*(plain_pairs(p, lag, first, last) for p in paths), strict=True)
        squares = np.array([(part**2).sum(axis=1).mean() for part in moves if part.size])
        products = [part.mean() for part in products if part.size]
        assert found.particles == len(squares)
        expected = (
            squares.mean() if squares.size else np.nan,
            squares.var() / squares.mean() ** 2 if squares.size > 1 and squares.any() else np.nan,
            np.mean(products) if products else np.nan,
        )
        ours = found.square, found.ergodicity_breaking, found.step_correlation
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-13)
    counted, axis = result["displacements"], result.settings["measure"]["displacements"]["axis"]
    for lag in counted.lag.values:
        moves = np.concatenate([plain_pairs(p, lag, first, last)[0][:, axis] for p in paths])
        assert counted.pairs.sel(lag=lag) == len(moves)
        assert (counted.counts.sel(lag=lag) == np.histogram(moves, counted.edges)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["elastic", "absorbing"])
def test_they_are_those_of_whole_paths_wherever_the_walk_is_cut(tmp_path, rule):
    lags = {"lags": [1, 2, 7, 31, 32, 33, 63, 64, 100, 1000, 2047, 2999, 3000]}
    measure = {
        "time_average": lags,
        "displacements": {**lags, "axis": "y"},
        "trajectories": {"particles": 9},
    }
    disk = {"shape": "disk", "radius": 500}
    tables = deck(9, 3000, domain=disk, noise={"sigma": 0.7}, wall={"rule": rule}, measure=measure)
    result = simulate(tables, tmp_path / "whole.h5")
    assert_as_from_whole_paths(result, 0, 3000)
    assert 1 < result["time_average"].particles[-1] < 9 or rule == "elastic"
    for window in (1, 13, 1000):
        simulate(tables, tmp_path / "cut.h5", window=window)
        assert_same_bits(tmp_path / "whole.h5", tmp_path / "cut.h5")


NARROW = {"range": [1.99, 2], "bins": 20}
ODD = st.sampled_from([0, -1, 2**40, 2**64, 1.5, "2^3", "10%", True, [], [1], {}])


@pytest.mark.slow
@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.none() | st.lists(st.integers(1, 120), min_size=1) | st.lists(st.integers(1, 700) | ODD),
    st.integers(0, 300),
    st.integers(290, 600),
    st.integers(1, 700),
    st.sampled_from(
        [{}, {"spacing": "log", "range": [1, 100], "bins": 2}, {"edges": [-3, 0, 2]}, NARROW]
    ),
)
def test_any_lags_are_measured_rightly_or_refused(lags, start, stop, cut, bins):
    """Binary steps end on the bins' edges."""
    keys = {"window": [start, stop]} | ({} if lags is None else {"lags": lags})
    measure = {"time_average": keys, "displacements": keys | bins, "trajectories": {}}
    tables = deck(3, 600, domain=FREE, noise={"distribution": "binary"}, measure=measure)
    try:
        result = simulate(tables, window=cut)
    except InputError as error:
        result = str(error)
    if isinstance(result, str):
        assert result.startswith(("measure.time_average.lags", "measure.time_average.window"))
    else:
        assert_as_from_whole_paths(result, start + 1 if start else 0, stop)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.6, 1.0, 1.4])
def test_a_free_walk_has_the_known_values(alpha):
    lags = np.array([1, 5, 32, 100])
    keys = {"lags": lags, "bins": 8, "range": [-3, 3]}
    measure = {"time_average": {"lags": lags}, "displacements": keys}
    result = simulate(deck(8192, 4096, alpha, FREE, noise={"sigma": 2}, measure=measure))
    found, moves = result["time_average"], result["displacements"]
    covariance = 2 * ((lags + 1) ** alpha - 2 * lags**alpha + (lags - 1) ** alpha)
    np.testing.assert_allclose(found.square_free, 4 * lags**alpha)
    np.testing.assert_allclose(found.step_correlation_free, covariance, atol=1e-12)
    for key in ("square", "step_correlation", "ergodicity_breaking"):
        assert_within_errors(found[key], found[f"{key}_free"].values, found[f"{key}_error"])
    assert (found.ergodicity_breaking_error < 0.04 * found.ergodicity_breaking).all()
    assert_within_errors(moves.density, moves.density_free.values, moves.density_error)


def test_ergodicity_breaking_has_its_limits():
    def breaking(alpha, steps):
        return ergodicity_breaking(alpha, 1024, 64, steps // 64)

    assert breaking(1.0, 2**20) == pytest.approx(4 * 1024 / (3 * 2**20), rel=0.003)
    assert breaking(1.8, 2**39) / breaking(1.8, 2**40) == pytest.approx(2**0.4, rel=1e-3)


@pytest.mark.slow
def test_in_an_interval_the_square_tends_to_twice_the_variance():
    measure = {"time_average": {"lags": 1000}}
    tables = deck(256, 8192, 1.0, {"shape": "interval", "length": 9}, measure=measure)
    found = simulate({**tables, "start": {"uniform": True}})["time_average"]
    assert_within_errors(found.square, 2 * 9**2 / 12, found.square_error)


@pytest.mark.slow
@pytest.mark.parametrize("window", [["0%", "100%"], ["50%", "100%"], [100, "100%"], [10, 900]])
def test_a_longer_run_has_the_bits_of_one_that_was_long_from_the_start(tmp_path, window):
    """It gains lags. Some particles are absorbed before, and some after."""
    measure = {kind: {"window": window} for kind in BOTH}
    line = {"shape": "interval", "length": 1500}
    tables = deck(12, 1000, domain=line, noise=STREAM, wall={"rule": "absorbing"}, measure=measure)
    for steps in (1000, 2000, 4100):
        tables["run"]["steps"] = steps
        rfbm_hpc.run(tables, output=tmp_path / "grown.h5", quiet=True)
    simulate(tables, tmp_path / "whole.h5")
    assert_same_bits(tmp_path / "whole.h5", tmp_path / "grown.h5")


@pytest.mark.slow
def test_they_merge_and_do_not_depend_on_the_ranks(tmp_path):
    parts = [deck(n, 2**17, run={"seed": n}, measure=BOTH) for n in (5, 7)]
    first, second = (simulate(part, tmp_path / f"{n}.h5") for n, part in enumerate(parts))
    cli("run", save(parts[1], tmp_path / "d.toml"), cwd=tmp_path, ranks=3)
    assert_same_bits(tmp_path / "1.h5", tmp_path / "d.h5")
    merge([first.path, second.path], tmp_path / "m.h5", False, print)
    merged = rfbm_hpc.open_result(tmp_path / "m.h5")
    np.testing.assert_allclose(
        merged["time_average"].square,
        (5 * first["time_average"].square + 7 * second["time_average"].square) / 12,
    )
    counts = [result["displacements"].counts for result in (merged, first, second)]
    assert (counts[0] == counts[1] + counts[2]).all()


def test_memory_grows_with_the_logarithm_of_the_steps():
    def kept(steps, particles=1):
        case = Deck(deck(particles, steps, measure=BOTH)).case(0)
        each = sum(values.nbytes for values in case.new_state(1).values())
        return each * particles * case.keeps_end_positions

    assert kept(2**40) <= 2 * kept(2**20) < 2**15
    assert kept(2**20, 10**4) == 10**4 * kept(2**20) < cases.MOST_REMEMBERED
    assert kept(2**20, 10**6) == 0


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"adaptive": {}, "measure": BOTH}, r"remove \[adaptive\]"),
        ({"measure": {"time_average": {"lags": [256, 257]}}}, "no pair at lag 257"),
        ({"measure": {"time_average": {"lags": range(1, 1002)}}}, "at most 1000"),
        ({"measure": {"displacements": {"axis": "y"}}}, "must be one of x"),
    ],
)
def test_what_cannot_be_measured_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        Deck(deck(**tables)).case(0)
