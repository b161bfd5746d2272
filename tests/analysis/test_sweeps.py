"""Sweeps in Python: one dataset, one table, cases in order of value, and first passage."""

import json
from pathlib import Path

import numpy as np
import pytest

import rfbm_hpc
from drawn import assert_tidy, curves
from rfbm_hpc.analysis.fitting.record import described, table
from rfbm_hpc.analysis.plots.text import measured
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from support import assert_same_bits, assert_within_errors, deck, save, simulate

ALPHAS, LENGTHS = [0.8, 1.6], [30, 180]
SWEEP = deck(32, 64, sweep={"noise.alpha": ALPHAS[::-1], "domain.length": LENGTHS[::-1]})
ABSORBING = {"wall": {"rule": "absorbing"}, "measure": {"survival": {}, "exits": {}}}
SHORT = {"shape": "interval", "length": 20}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def swept(source):
    """Write the deck as it.toml, and its results where it would put them."""
    found = Deck(path := save(source, Path("it.toml")))
    found.output.mkdir()
    return [simulate(path, found.output_of(index), case=index) for index in found.select()]


def test_combine_puts_each_value_under_its_keys():
    results = swept(SWEEP)
    moments, walls = (rfbm_hpc.combine("it", name) for name in ("moments", "wall_distance"))
    assert moments.mean_square.dims == ("alpha", "length", "step")
    assert walls.density.dims == walls.distance.dims == ("alpha", "length", "distance_index")
    assert (walls.alpha.values.tolist(), walls.length.values.tolist()) == (ALPHAS, LENGTHS)
    for result in results:
        settings, own = result.settings, result["wall_distance"]
        at = {"alpha": settings["noise"]["alpha"], "length": settings["domain"]["length"]}
        np.testing.assert_array_equal(moments["mean"].sel(at), result["moments"]["mean"])
        assert walls.case.sel(at) == result.path.stem
        for name in ("density", "distance", "edges"):
            found, length = walls[name].sel(at).values, len(own[name])
            np.testing.assert_array_equal(found[:length], own[name])
            assert np.isnan(found[length:]).all()


@pytest.mark.parametrize(
    ("tables", "dims"),
    [
        ({"case": [{"run": {"steps": n}, "noise": {"alpha": n / 10}} for n in (16, 8)]}, ["alpha"]),
        ({"case": [{"name": "a"}, {"name": "b", "noise": {"alpha": 1}}]}, ["case"]),
        ({"sweep": {"wall.rule": ["stuck", "inelastic"], "run.seed": [2, 1]}}, ["rule", "seed"]),
        ({"sweep": {"start.position": [10, -10, 5]}}, ["start_position"]),
    ],
)
def test_the_dimensions_of_other_sweeps(tables, dims):
    results = swept(deck(4, 8, measure={"trajectories": {}}, **tables))
    whole = rfbm_hpc.combine("it.toml", "trajectories")
    assert list(whole.position.dims[:-3]) == dims
    for result in results:
        (at,) = np.argwhere(whole.case.values == result.path.stem)
        own = result["trajectories"].position.values
        np.testing.assert_array_equal(whole.position.values[tuple(at)][:, : own.shape[1]], own)


def test_separate_runs_are_combined_by_what_differs():
    results = [simulate(deck(4, 8, alpha), Path(f"{n}.h5")) for n, alpha in enumerate([1.6, 0.8])]
    whole = rfbm_hpc.combine(results, "moments")
    np.testing.assert_array_equal(
        whole.mean_square.sel(alpha=0.8), results[1]["moments"].mean_square
    )
    with pytest.raises(rfbm_hpc.InputError, match="it has moments"):
        rfbm_hpc.combine(results, "moment")


def test_every_kind_of_argument_gives_the_cases_in_order_of_value():
    results, expected = swept(SWEEP), [[alpha, length] for alpha in ALPHAS for length in LENGTHS]
    as_dict = {**SWEEP, "run": {**SWEEP["run"], "output": "it"}}
    for source in (
        "it",
        "it.toml",
        as_dict,
        results,
        [r.path for r in results],
        rfbm_hpc.open_result("it"),
    ):
        assert set(rfbm_hpc.open_result(source)) == {result.path.stem for result in results}
        fits = rfbm_hpc.fit(source, "moments")
        frame = fits.to_dataframe()
        assert frame[["alpha", "length"]].values.tolist() == expected
        np.testing.assert_array_equal(frame.exponent, [fit.exponent for fit in fits])
        with pytest.raises(rfbm_hpc.InputError, match=r"stain\.png: is not a file"):
            rfbm_hpc.compare(source, "stain.png")
    assert list(rfbm_hpc.open_result("it")) == frame.case.tolist()


def test_a_deck_that_is_half_run_opens_with_a_warning():
    swept(SWEEP)[0].path.unlink()
    with pytest.warns(UserWarning, match="not run yet: it/alpha=1.6,length=180"):
        assert len(rfbm_hpc.open_result("it.toml")) == 3


def test_a_deck_that_is_half_run_exports_every_case_that_has_begun(capsys):
    swept(deck(4, 8, measure={"moments": {}}, sweep={"noise.alpha": [0.8, 1.2, 1.6]}))
    Path("it/alpha=1.2.h5").unlink()
    program.main(["export", "it.toml", "-o", "out"], standalone_mode=False)
    assert "1 of its results are missing" in capsys.readouterr().err
    names = sorted(path.name for path in Path("out").iterdir())
    assert names == ["alpha=0.8_moments.csv", "alpha=1.6_moments.csv"]


def test_a_result_that_is_named_twice_counts_once(capsys):
    swept(deck(32, 64, measure={"moments": {}}, sweep={"noise.alpha": ALPHAS}))
    twice = ["it.toml", str(Path("it").absolute())]
    assert rfbm_hpc.fit(twice).to_dataframe().alpha.tolist() == ALPHAS
    assert rfbm_hpc.combine(twice, "moments").alpha.values.tolist() == ALPHAS
    program.main(["fit", *twice, "--json"], standalone_mode=False)
    assert len(json.loads(capsys.readouterr().out)) == len(ALPHAS)


def test_rows_name_their_cases():
    swept(deck(32, 64, case=[{"name": "wide"}, {"name": "narrow", "domain": {"length": 30}}]))
    assert [row.split()[0] for row in table(rfbm_hpc.fit("it.toml", "moments")).splitlines()] == [
        "case",
        "wide",
        "narrow",
    ]


@pytest.mark.slow
def test_run_continues_results_from_the_deck_that_they_keep():
    np.savetxt("starts.txt", [-3, 4])
    tables = {"start": {"positions": "starts.txt"}, "sweep": {"noise.alpha": ALPHAS}}
    path = save(deck(4, 16, measure={"moments": {}}, **tables), Path("it.toml"))
    first = rfbm_hpc.run(path, overrides={"run.seed": 5}, quiet=True)
    rfbm_hpc.run(path, output="whole", overrides={"run.seed": 5, "run.particles": 8}, quiet=True)
    path.unlink(), Path("starts.txt").unlink()
    longer = rfbm_hpc.run(first, overrides={"run.particles": 8}, quiet=True)
    assert list(longer) == list(first)
    for name, result in longer.items():
        assert_same_bits(result.path, f"whole/{name}.h5")
    assert rfbm_hpc.run(result.path, quiet=True).settings["run"]["particles"] == 8


def test_first_passage_is_fitted_and_drawn_against_the_start():
    """A Gaussian walk overshoots each wall by −ζ(½)/√(2π) times σ on average."""
    starts, reach = np.array([-6.0, 0, 5]), 10.5825971579
    swept(deck(1000, 2048, 1, SHORT, sweep={"start.position": [5, -6, 0]}, **ABSORBING))
    fits = rfbm_hpc.fit("it")
    assert [fit.measure for fit in fits[:2]] == ["exits", "survival"]
    frame = fits.to_dataframe().query("measure == 'exits'")
    assert frame.position.tolist() == starts.tolist()
    assert_within_errors(frame.right_share, (1 + starts / reach) / 2, frame.right_share_error)
    assert_within_errors(frame.mean_time, reach**2 - starts**2, frame.mean_time_error)
    assert "mean time = " in described(fits[:1]) and "right: share 0.2" in described(fits[:1])
    assert json.loads(json.dumps(fits[0].as_dict(), allow_nan=False))["walls"].keys() == {
        "left",
        "right",
    }
    figure = rfbm_hpc.plot("it", "exits")["exits_sweep"]
    shares, times = figure.axes
    np.testing.assert_allclose(curves(shares)["right"][:2], [starts, frame.right_share])
    np.testing.assert_allclose(curves(times)[0][1], frame.mean_time)
    # The line is the exact solution. This formula is its limit for starts many steps from a wall.
    np.testing.assert_allclose(times.lines[-1].get_ydata(), reach**2 - starts**2, rtol=1e-6)
    assert_tidy(figure)


def test_a_mean_time_with_survivors_is_printed_as_a_bound():
    (fit,) = rfbm_hpc.fit(simulate(deck(500, 64, 1, SHORT, **ABSORBING), Path("a.h5")), "exits")
    assert fit.as_dict()["mean_time"] is None and "lower bound" in fit.withheld
    assert described([fit]).count("≥") == 5


@pytest.mark.slow
def test_at_a_tip_the_radial_density_comes_first():
    sector = {"shape": "sector", "radius": 30, "opening_angle": 90}
    measure = {"moments": {}, "wall_distance": {}, "radial": {"spacing": "log"}}
    fits = rfbm_hpc.fit(simulate(deck(8, 64, domain=sector, measure=measure), Path("a.h5")))
    assert [fit.measure for fit in fits] == ["radial", "moments", "wall_distance"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (25593.2, 412, r"25600 \pm 400"),
        (3.8671e6, 8.4e4, r"(3.87 \pm 0.08){\times}10^{6}"),
        (-0.648, 0.091, r"-0.65 \pm 0.09"),
    ],
)
def test_legends_round_large_numbers_to_their_errors(value, error, text):
    assert measured(value, error) == text
