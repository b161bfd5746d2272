"""The figures and tables of time averages, displacements, averages and forces of one's own."""

import csv

import numpy as np
import pytest

import rfbm_hpc
from drawn import assert_tidy, curves
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.store.stored import Stored
from support import deck, simulate

pytestmark = pytest.mark.slow
FREE = {"shape": "free"}


def line(figure, label):
    return next(
        (line.get_data() for line in figure.axes[0].lines if line.get_label() == label), None
    )


def test_lags_are_drawn_with_the_free_walk_and_exported(tmp_path):
    measure = {"time_average": {}, "displacements": {}, "average": {"formula": "-abs(x)"}}
    result = simulate(deck(domain=FREE, measure=measure), tmp_path / "r.h5")
    figures = rfbm_hpc.plot(result)
    assert len(figures) == 5
    lags, squares = line(figures["time_average"], "free FBM")
    np.testing.assert_allclose(squares, lags**1.6)
    assert figures["displacements"].axes[0].get_xscale() == "symlog"
    ((_, means, _),) = curves(figures["average"].axes[0]).values()
    np.testing.assert_array_equal(means, result["average"]["mean"])
    for figure in figures.values():
        assert_tidy(figure)
    with Stored(result.path) as stored:
        files = export(stored, Request("csv"), tmp_path, print)
    by_lag, by_bin, _ = (list(csv.DictReader(file.read_text().splitlines())) for file in files)
    assert [float(row["square"]) for row in by_lag] == list(result["time_average"].square)
    edges = list(result["displacements"].edges.values[:-1])
    assert [float(row["displacement_low"]) for row in by_bin] == edges * 2
    assert {row["lag"] for row in by_bin} == {"1", "64"}


@pytest.mark.parametrize(("formula", "known"), [("4*x - 4*x^3", True), ("4*x - 0*x^3", False)])
def test_a_formula_has_boltzmanns_line_if_it_confines_and_no_other_theory(formula, known):
    measure = {"grid": {"range": [-2, 2]}, "moments": {}}
    tables = deck(8, 64, 1, FREE, noise={"dt": 1e-3}, force={"formula": formula}, measure=measure)
    result = simulate(tables)
    figure = rfbm_hpc.plot(result, "grid")["grid"]
    assert line(figure, "free Gaussian") is None
    assert rfbm_hpc.fit(result)[0].theory is None
    assert (line(figure, "Boltzmann") is not None) == known
    if known:
        x, density = line(figure, "Boltzmann")
        weights = np.exp(4 * x**2 - 2 * x**4)
        np.testing.assert_allclose(density, weights / np.trapezoid(weights, x), atol=1e-5)


def test_a_spread_widens_the_free_gaussian():
    measure = {"grid": {"range": [-20, 20], "window": [15, 16]}}
    result = simulate(deck(8, 16, 1, FREE, start={"spread": 3}, measure=measure))
    x, density = line(rfbm_hpc.plot(result)["grid"], "free Gaussian")
    np.testing.assert_allclose(density, np.exp(-(x**2) / 50) / np.sqrt(50 * np.pi))
