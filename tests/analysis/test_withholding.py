"""A number that the defaults would get wrong is withheld, and the advice leads to the right one."""

import math
import re

import numpy as np
import pytest

import rfbm_hpc
from drawn import curves, legend, words
from restarts import interrupted
from rfbm_hpc.analysis.fitting.record import described
from support import assert_within_errors, deck, simulate

slow = pytest.mark.slow
FREE, HALF_LINE = {"shape": "free"}, {"shape": "half_line"}
MOMENTS = {"moments": {}}
SHALLOW_WELL = {
    "noise": {"K": 1, "dt": 0.04},
    "force": {"potential": {"stiffness": 1.25, "power": 1.25}},
    "measure": MOMENTS,
}


def interval(length):
    return {"shape": "interval", "length": length}


@pytest.fixture
def fitted(tmp_path):
    def fit(source, measure, **options):
        return rfbm_hpc.fit(simulate(source, tmp_path / "it.h5"), measure, **options)[0]

    return fit


def steps_needed(message):
    return int(re.search(r"at least ([\d,]+) steps", message)[1].replace(",", ""))


def assert_withheld(fit, reason):
    assert reason in fit.withheld
    assert fit.withheld in fit.warnings
    record = fit.as_dict()
    assert record["exponent"] is record["error"] is record["amplitude"] is None


@pytest.mark.parametrize(
    ("domain", "tables", "kappa"),
    [
        (interval(200), {}, 2 / 1.2 - 2),
        (interval(200), {"wall": {"rule": "absorbing"}}, 2 / 1.2 - 1),
        (HALF_LINE, {"start": {"position": 100}}, 2 / 1.2 - 2),
        pytest.param({"shape": "disk", "radius": 100}, {}, 2 / 1.2 - 2, marks=slow),
    ],
    ids=["interval", "absorbing", "far start", "disk"],
)
def test_an_early_exponent_is_withheld_until_the_run_has_the_steps(fitted, domain, tables, kappa):
    measure = {"wall_distance": {}}
    early = fitted(deck(2000, 800, 1.2, domain, measure=measure, **tables), "wall_distance")
    assert_withheld(early, "not stationary yet")
    steps = steps_needed(early.withheld)
    late = fitted(deck(2000, steps, 1.2, domain, measure=measure, **tables), "wall_distance")
    assert late.warnings == ()
    assert_within_errors(late.exponent, kappa, late.combined_error, errors=2.5)


@pytest.mark.parametrize("chosen", [{"window": ["50%", "100%"]}, {"times": [800], "average": 400}])
def test_a_window_that_the_user_chose_is_fitted_with_a_warning(fitted, chosen):
    source = deck(2000, 800, 1.2, interval(200), measure={"wall_distance": chosen})
    fit = fitted(source, "wall_distance")
    assert not fit.withheld and "not stationary yet" in fit.warnings[0]
    assert fit.exponent > fit.theory + 4.5 * fit.error  # which is why the default is withheld


def test_a_transient_far_below_the_error_is_only_warned_of(fitted):
    fit = fitted(deck(64, 4800, 1.2, interval(200)), "wall_distance")
    assert "not stationary yet" in fit.warnings[0]
    assert_within_errors(fit.exponent, fit.theory, fit.combined_error)


@pytest.mark.slow
def test_a_transient_that_only_the_data_show_is_withheld(fitted):
    tables = {"force": {"drift": -0.02}, "start": {"position": 1500}}
    fit = fitted(deck(256, 2**16, 1, HALF_LINE, **tables), "wall_distance", range=(3, 30))
    assert_withheld(fit, "the mean square changes")


def test_a_figure_shows_no_withheld_exponent(tmp_path):
    figures = rfbm_hpc.plot(simulate(deck(2000, 800, 1.2, interval(200))), title=False)
    assert "wall_distance_slope" not in figures
    assert r"\kappa =" not in words(figures["wall_distance"])
    assert "exponent withheld" in words(figures["wall_distance"])
    assert "not stationary yet" in words(figures["grid"])


def test_legends_error_bars_and_printed_fits_show_the_combined_error(tmp_path):
    sources = [deck(128, 4096, a, measure={"wall_distance": {}}) for a in (1.2, 1.6)]
    results = [simulate(source, tmp_path / f"{n}.h5") for n, source in enumerate(sources)]
    figure = rfbm_hpc.plot(results)["wall_distance"]
    points = curves(figure.axes[1]).values()
    labels = [label for label in legend(figure) if "kappa" in label]
    for result, label, (_, _, bar) in zip(results, labels, points, strict=True):
        (fit,) = rfbm_hpc.fit(result)
        combined = math.hypot(fit.error, fit.systematic)
        assert combined > 2 * fit.error
        assert bar == pytest.approx(combined)
        assert float(re.search(r"\\pm ([\d.]+)", label)[1]) == pytest.approx(combined, rel=0.17)
        assert float(re.search(r"± ([\d.]+)", described([fit]))[1]) == pytest.approx(combined, 0.05)


@slow
def test_the_plateau_in_a_shallow_well_agrees_with_a_plain_euler_walk(fitted):
    """The deck predicts a crossover after 28 steps, and the mean square rises for 2000."""
    sums = np.zeros((4, 1000))
    for part, squares in enumerate(sums):
        noise = rfbm_hpc.fgn(2**14, alpha=1.8, seed=7, particles=1000, first_particle=1000 * part)
        x = np.zeros(1000)
        for step, kick in enumerate(np.multiply(noise.T, math.sqrt(2 * 0.04**1.8), order="C")):
            x += kick - 0.04 * 1.25 * np.copysign(np.sqrt(np.sqrt(np.abs(x))), x)
            if step >= 2**13:
                squares += x**2 / 2**13
    fit = fitted(deck(4000, 2**14, 1.8, FREE, **SHALLOW_WELL), "moments")
    error = math.hypot(fit.plateau_error, sums.std() / math.sqrt(sums.size))
    assert_within_errors(fit.plateau, sums.mean(), error, errors=3)
    assert fit.plateau_start > 1000 * 0.04


@slow
@pytest.mark.parametrize("particles", [100, 4000])
def test_a_mean_square_that_still_rises_has_no_plateau_however_noisy_it_is(fitted, particles):
    fit = fitted(deck(particles, 1024, 1.8, FREE, **SHALLOW_WELL), "moments")
    assert fit.plateau is fit.crossover_time is None
    assert steps_needed(fit.warnings[0]) >= 4096


@slow
@pytest.mark.parametrize(
    "force", [{"potential": {"stiffness": 0.01, "power": 2}}, {"formula": "-0.01 * x"}]
)
def test_the_plateau_waits_for_a_start_far_outside_the_well(fitted, force):
    tables = {"force": force, "start": {"position": 10**5}, "measure": MOMENTS}
    fit = fitted(deck(2000, 2**14, 1, FREE, **tables), "moments")
    assert_within_errors(fit.plateau, 1 / (1 - 0.99**2), fit.plateau_error)  # of an AR(1) process
    assert fit.plateau_error < 0.02 * fit.plateau


@slow
def test_a_formula_needs_a_range(fitted):
    source = deck(500, 4096, 1, FREE, force={"formula": "-0.01 * x"}, measure=MOMENTS)
    assert_withheld(fitted(source, "moments"), "give a range")
    fit = fitted(source, "moments", range=(1, 4))
    assert_within_errors(fit.exponent, 1, fit.error)


def test_few_survivors_give_no_exponent_unless_a_range_is_asked_for(fitted):
    tables = {"wall": {"rule": "absorbing"}, "start": {"position": 1}}
    source = deck(400, 4096, 1, HALF_LINE, **tables)
    for measure, reason in (("survival", "too few particles"), ("moments", "survivors alone")):
        assert_withheld(fitted(source, measure), reason)
        assert math.isfinite(fitted(source, measure, range=(16, 256)).exponent)


def test_an_unfinished_run_gives_no_exponent_of_its_survivors_either(tmp_path):
    tables = {"wall": {"rule": "absorbing"}, "start": {"position": 10}, "measure": MOMENTS}
    interrupted(deck(1000, 1024, 1, HALF_LINE, **tables), tmp_path / "it.h5", 600, window=1024)
    (fit,) = rfbm_hpc.fit(tmp_path / "it.h5")
    assert "done" in fit.warnings[-1]
    assert_withheld(fit, "survivors alone")
