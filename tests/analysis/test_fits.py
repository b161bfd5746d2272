import json
import math

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.analysis.fitting.record import with_error
from rfbm_hpc.cli import program
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from support import ROOT, assert_within_errors, cli, deck, save, simulate

MOMENTS, WALL = {"kind": "moments"}, {"kind": "wall_distance"}
HALF_LINE = {"shape": "half_line"}
FROM_THE_START = {"moments": MOMENTS, "it": {**WALL, "window": [0, "100%"]}}


def interval(length):
    return {"shape": "interval", "length": length}


@pytest.fixture
def fitted(tmp_path):
    def fit(source, *arguments, **options):
        fits = rfbm_hpc.fit(simulate(source, tmp_path / "it.h5"), *arguments, **options)
        return {fit.measure: fit for fit in fits}

    return fit


@pytest.fixture(scope="module")
def brownian(tmp_path_factory):
    """Inelastic walls leave normal diffusion exactly uniform. Here σ = 1 and a step takes 0.25."""
    path = tmp_path_factory.mktemp("fits") / "brownian.h5"
    simulate(deck(640, 2**15, 1, interval(100), noise={"dt": 0.25, "sigma": 1}), path)
    return path


def test_normal_diffusion(brownian):
    moments, wall = rfbm_hpc.fit(brownian)
    assert (moments.theory, wall.theory) == (1, 0)
    assert moments.warnings == wall.warnings == ()
    assert moments.range == pytest.approx((2.5, 25))
    assert_within_errors(moments.exponent, 1, moments.error)
    assert_within_errors(moments.scaled_plateau, 1 / 12, moments.scaled_plateau_error)
    assert moments.plateau == pytest.approx(1e4 * moments.scaled_plateau)
    assert moments.crossover_time == pytest.approx(0.25 * moments.plateau)
    assert_within_errors(wall.exponent, 0, wall.error)
    assert wall.error < 0.02
    assert wall.amplitude * 7**wall.exponent == pytest.approx(1 / 100, rel=0.05)


@pytest.mark.slow
def test_a_drawn_shape_has_a_plateau_but_no_a(fitted):
    square = {"shape": "polygon", "vertices": [[100, 0], [106, 0], [106, 6], [100, 6]]}
    fit = fitted(deck(640, 1024, 1, square, measure={"moments": {}}))["moments"]
    assert_within_errors(fit.plateau, 103**2 + 3**2 + 2 * 6**2 / 12, fit.plateau_error)
    assert fit.scaled_plateau is None


def test_a_grid_and_the_wall_distance_agree_on_the_same_bins(fitted):
    edges = np.linspace(0, 500, 51).tolist()
    measure = {
        "wall": {**WALL, "edges": edges},
        "grid": {"kind": "grid", "bins": 100, "fit_range": [10, "10%"]},
        "radial": {"kind": "radial", "edges": edges, "fit_range": [10, 100]},
    }
    fits = fitted(deck(32, 2**14, domain=interval(1000), measure=measure), range=(10, 100))
    assert fits["wall"].exponent < -0.5
    assert fits["grid"].exponent == pytest.approx(fits["wall"].exponent, abs=1e-9)
    assert fits["radial"].exponent == pytest.approx(fits["wall"].exponent, abs=1e-9)


def test_the_range_shift_is_the_largest_of_four_refits(brownian):
    def kappa(*ends):
        return rfbm_hpc.fit(brownian, "wall_distance", range=ends)[0]

    others = [kappa(*ends).exponent for ends in ((1, 20), (4, 20), (2, 10), (2, 40))]
    fit = kappa(2, 20)
    assert fit.range_shift == pytest.approx(np.abs(np.subtract(others, fit.exponent)).max())


def test_alpha_of_a_free_walk_that_starts_off_the_origin(fitted):
    source = deck(4000, 256, 0.6, {"shape": "free"}, start={"position": 100})
    (fit,) = fitted(source).values()
    assert_within_errors(fit.exponent, 0.6, fit.error)
    assert fit.error < 0.02
    assert (fit.plateau, fit.warnings) == (None, ())


def test_of_snapshots_the_last_is_fitted(fitted):
    measure = {
        "snapshots": {**WALL, "times": [16, 4096], "average": "50%"},
        "window": {**WALL, "window": [2048, 4096]},
    }
    fits = fitted(deck(64, 4096, domain=HALF_LINE, measure=measure))
    assert fits["snapshots"].exponent == fits["window"].exponent < 0


def test_brownian_survival(fitted):
    source = deck(20_000, 1024, 1, HALF_LINE, wall={"rule": "absorbing"})
    fit = fitted(source)["survival"]
    # Sparre Andersen: C(2n, n)/4^n, whose slope is −½ + 1/(8n).
    assert fit.theory == -0.5
    assert_within_errors(fit.exponent, -0.5, fit.error)
    assert fit.error < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("case", "alpha", "particles"), [(0, 0.8, 10**5), (1, 1.4, 25_000)])
def test_survival_on_a_half_line(tmp_path, case, alpha, particles):
    """At α = 1.4 so many survive that a quarter of the deck's particles gives an error of 0.007."""
    source, fewer = ROOT / "input_decks/absorbing.toml", [("run.particles", particles)]
    result = simulate(source, tmp_path / "it.h5", case=case, settings=fewer if case else ())
    (fit,) = rfbm_hpc.fit(result, "survival")
    assert result.settings["run"]["particles"] == particles
    assert fit.range == (2**10, 2**14)
    assert fit.exponent == pytest.approx(-(1 - alpha / 2), abs=0.03)


@pytest.mark.parametrize(
    ("source", "name", "words"),
    [
        (deck(64, 4096, domain=interval(1e3)), "wall_distance", "not stationary yet: sampling"),
        (deck(32, 2**12, measure=FROM_THE_START), "it", "not stationary yet: sampling"),
        (deck(32, 2**16, measure=FROM_THE_START), "it", None),
        (deck(64, 256, domain=interval(1e3)), "moments", "no plateau"),
        (deck(64, 256, domain=interval(10)), "wall_distance", "no room"),
        (deck(64, 256, domain=interval(10)), "moments", "no room"),
        (deck(64, 16, domain=interval(1e6)), "wall_distance", "too few particles"),
        (deck(1, 2**14), "wall_distance", "8 batches"),
        (deck(run={"batches": 1}), "moments", "8 batches"),
        (deck(measure={"it": {**WALL, "edges": [0, 25, 50]}}), "it", "fewer than two bins"),
        (deck(alpha=0.02, domain=interval(1e9)), "wall_distance", "not stationary"),
        (deck(alpha=1.999, domain=HALF_LINE, force={"drift": -0.1}), "moments", None),
        # A start far up the slope, which the estimate of the crossover knows nothing of.
        (
            deck(64, 1024, 1, HALF_LINE, force={"drift": -0.2}, start={"position": 200}),
            "wall_distance",
            "the mean square changes",
        ),
    ],
)
def test_warnings(fitted, source, name, words):
    fit = fitted(source)[name]
    assert any(words in line for line in fit.warnings) if words else not fit.warnings
    json.dumps(fit.as_dict(), allow_nan=False)


def test_everyone_absorbed_at_once(fitted):
    fits = fitted(deck(8, 64, domain=interval(0.001), wall={"rule": "absorbing"}))
    assert fits.pop("exits").mean_time == 1
    assert set(fits) == {"moments", "wall_distance", "survival"}
    assert all(math.isnan(fit.exponent) and fit.warnings for fit in fits.values())


@pytest.mark.parametrize(
    ("measure", "ends", "words"),
    [
        ("wall", None, "choose from moments, grid, wall_distance"),
        ("grid", None, "if a range is given"),
        (None, (10, 1), "must rise"),
        (None, (90, "10%"), "must rise"),
        (None, (1, math.nan), "the range"),
        (None, ("near", "far"), "must hold numbers"),
        (None, 5, "a low and a high value"),
    ],
)
def test_bad_requests(brownian, measure, ends, words):
    with pytest.raises(rfbm_hpc.InputError, match=words):
        rfbm_hpc.fit(brownian, measure, range=ends)


def test_the_command(brownian, capsys):
    words = ["fit", str(brownian.parent), "--range", "2^1", "20%", "--json"]
    program.main(words, standalone_mode=False)
    moments, wall = json.loads(capsys.readouterr().out)
    shared = {"file", "case", "measure", "exponent", "error", "range", "theory"}
    assert shared | {"plateau", "plateau_error", "crossover_time"} <= moments.keys()
    assert shared <= wall.keys() and "plateau" not in wall
    assert (moments["range"], wall["range"]) == ([2.5, 25], [2, 20])
    assert wall == rfbm_hpc.fit(brownian, "wall_distance", range=np.array([2, 20]))[0].as_dict()


@pytest.mark.slow
def test_the_command_on_a_deck_that_is_half_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = save(
        deck(measure=FROM_THE_START, sweep={"noise.alpha": [1.2, 1.6]}), tmp_path / "two.toml"
    )
    with pytest.raises(rfbm_hpc.InputError, match="run it first"):
        program.main(["fit", str(path)], standalone_mode=False)
    (tmp_path / "two").mkdir()
    result = simulate(path, tmp_path / "two/alpha=1.6.h5", case=1)
    done, wall = cli("fit", path, cwd=tmp_path), rfbm_hpc.fit(result)[1]
    assert f"kappa = {with_error(wall.exponent, wall.combined_error)}; theory -0.750" in done.stdout
    assert "1 of its results are missing" in done.stderr
    assert "not stationary" in done.stderr


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.73149, 0.0091, "-0.7315 ± 0.0091"),
        (83333.3, 412, "83330 ± 410"),
        (3.8671e6, 8.4e4, "(3.867 ± 0.084)e6"),
        (0.5, math.nan, "0.5"),
    ],
)
def test_rounding(value, error, text):
    assert with_error(value, error) == text


def test_a_nearly_straight_walk_is_not_stationary_after_three_crossover_times(fitted):
    def warned(alpha, steps):
        source = deck(8, steps, alpha, interval(1000), measure={"wall_distance": {}})
        found = advice.warnings(Deck(source).case(0)), fitted(source)["wall_distance"].warnings
        return [any("not stationary" in line for line in lines) for lines in found]

    assert warned(1.9, 2500) == [True, True]
    assert warned(1.9, 5000) == warned(1.6, 7500) == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["check", "run"])
def test_check_and_run_say_that_a_window_is_too_early(tmp_path, verb):
    source = deck(8, 2500, 1.9, interval(1000), measure={"wall_distance": {}})
    done = cli(verb, save(source, tmp_path / "it.toml"), cwd=tmp_path)
    assert "wall_distance: not stationary yet: sampling starts at step 1,250" in done.stderr


def test_an_absorbing_interval_has_no_power_law_in_time(fitted):
    source = deck(2000, 4096, 1.6, interval(1000), wall={"rule": "absorbing"})
    for name in ("survival", "moments"):
        fit = fitted(source, name, range=(500, 3000))[name]
        assert fit.theory is None
        assert "no power law" in fit.warnings[0]
    assert "survivors alone" in fit.warnings[1]
    (warning,) = fitted(source)["survival"].warnings
    assert "is empty" in warning and "start.position" in warning and "larger" not in warning
    near_a_wall = fitted({**source, "start": {"position": -499}})["survival"]
    assert near_a_wall.warnings == ()


def test_a_range_that_reaches_the_plateau_is_flagged(brownian):
    (fit,) = rfbm_hpc.fit(brownian, "moments", range=(10, 10**4))
    assert fit.theory is None
    assert "no power law" in fit.warnings[0]


@pytest.mark.parametrize(
    ("tables", "cure"),
    [
        ({"domain": interval(10)}, "larger domain"),
        ({"domain": HALF_LINE, "steps": 8}, "more steps"),
        ({"domain": HALF_LINE, "force": {"drift": -0.9}}, "weaker force"),
        ({"noise": {"tempering": {"form": "exponential", "time": 4}}}, "longer tempering"),
    ],
)
def test_no_room_names_what_is_in_the_way(fitted, tables, cure):
    fits = fitted(deck(**tables))
    assert all(cure in fits[name].warnings[-1] for name in ("moments", "wall_distance"))
