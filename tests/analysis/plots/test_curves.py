import math

import numpy as np
import pytest

import rfbm_hpc
from drawn import assert_tidy, curves, legend, lines
from support import assert_within_errors, deck, simulate

pytestmark = pytest.mark.filterwarnings("error")
HALF_LINE, FREE = {"shape": "half_line"}, {"shape": "free"}


def interval(length):
    return {"shape": "interval", "length": length}


@pytest.fixture(scope="module")
def alphas(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alphas")
    results = [
        simulate(deck(32, 2**14, alpha, interval(200)), folder / f"{name}.h5")
        for name, alpha in (("c", 1.2), ("b", 1.5), ("a", 1.8))
    ]
    return results, rfbm_hpc.plot(folder)


@pytest.mark.slow
def test_a_sweep_has_these_figures(alphas):
    assert list(alphas[1]) == [
        "moments",
        "grid",
        *(f"wall_distance{end}" for end in ("", "_scaled", "_slope")),
    ]
    assert_tidy(alphas[1]["wall_distance"])


def test_mean_square_with_its_errors_plateaus_and_a_against_alpha(alphas):
    results, figures = alphas
    ax, panel = figures["moments"].axes
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert ax.get_xlabel() == "time $t$  [steps]"
    assert ax.get_ylabel().startswith(r"$\langle x^2 \rangle$  [$\sigma$")
    for result, (label, (x, y, error)) in zip(results, curves(ax).items(), strict=True):
        moments = result["moments"]
        assert label.startswith(rf"$\alpha = {result.settings['noise']['alpha']}$")
        np.testing.assert_allclose(
            [x, y, error], moments[["time", "mean_square", "mean_square_error"]].to_array()
        )
    assert lines(ax, "$L^2/12$")[0][1, 0] == 200**2 / 12
    assert lines(ax, "$L^2/4$")[0][1, 0] == 200**2 / 4
    plateaus = [rfbm_hpc.fit(result, "moments")[0].plateau / 200**2 for result in results]
    shown = [(x[0], y[0]) for x, y, _ in curves(panel).values()]
    np.testing.assert_allclose(shown, np.column_stack([[1.2, 1.5, 1.8], plateaus]))


@pytest.mark.parametrize(("name", "size"), [("wall_distance", 1), ("wall_distance_scaled", 200)])
def test_wall_densities_with_their_fits_and_kappa_against_alpha(alphas, name, size):
    results, figures = alphas
    ax, panel = figures[name].axes
    drawn = curves(ax).values(), lines(ax, "_power-law"), lines(ax, "slope"), curves(panel).values()
    for result, (x, y, _), fitted, slope, point in zip(results, *drawn, strict=True):
        (fit,), wall = rfbm_hpc.fit(result, "wall_distance"), result["wall_distance"]
        edges, alpha = wall.edges.values[1:], result.settings["noise"]["alpha"]
        np.testing.assert_allclose(x * size, np.sqrt(edges[:-1] * edges[1:]))
        np.testing.assert_allclose(y / size, wall.density[1:])
        np.testing.assert_allclose(fitted[0] * size, fit.range)
        np.testing.assert_allclose(
            fitted[1] / size, fit.amplitude * np.array(fit.range) ** fit.exponent
        )
        run, rise = np.diff(np.log(slope)).ravel()
        assert rise / run == pytest.approx(2 / alpha - 2)
        np.testing.assert_allclose(np.ravel(point), [alpha, fit.exponent, fit.combined_error])
    ((alpha, kappa),) = lines(panel, r"$2/\alpha - 2$")
    np.testing.assert_allclose(kappa, 2 / alpha - 2)


def test_a_range_moves_the_fit_of_densities_and_not_that_of_moments(alphas):
    result = alphas[0][0]
    figures = rfbm_hpc.plot(result, ["moments", "wall_distance"], range=(2, "10%"))
    assert lines(figures["wall_distance"].axes[0], "_power-law")[0][0].tolist() == [2, 20]
    times = lines(figures["moments"].axes[0], "_power-law")[0][0]
    np.testing.assert_allclose(times, rfbm_hpc.fit(result, "moments")[0].range)
    alone = rfbm_hpc.plot(result, "moments", range=(2, 20))["moments"]
    assert lines(alone.axes[0], "_power-law")[0][0].tolist() == [2, 20]


def test_sizes_collapse_in_a_panel_for_each_alpha(tmp_path):
    for alpha in (0.8, 1.6):
        for length in (10, 100):
            tables = deck(16, 256, alpha, interval(length), measure={"grid": {"bins": 20}})
            simulate(tables, tmp_path / f"{alpha}_{length}.h5")
    figure = rfbm_hpc.plot(tmp_path)["grid_scaled"]
    assert [ax.get_title() for ax in figure.axes] == [r"$\alpha = 0.8$", r"$\alpha = 1.6$"]
    assert figure.axes[0].get_xlabel() == "$x / L$"
    for ax in figure.axes:
        assert len(curves(ax)) == 2
        for x, y, _ in curves(ax).values():
            assert np.abs(x).max() < 0.5
            assert y.sum() / 20 == pytest.approx(1)


def test_mean_squares_collapse_in_size(tmp_path):
    results = [
        simulate(
            deck(16, 64, 1.6, interval(size), measure={"moments": {}}), tmp_path / f"{size}.h5"
        )
        for size in (10, 100)
    ]
    figures = rfbm_hpc.plot(results)
    ax = figures["moments_scaled"].axes[0]
    for size, result, (x, y, _) in zip((10, 100), results, curves(ax).values(), strict=True):
        np.testing.assert_allclose(x, result["moments"].step / size**1.25)
        np.testing.assert_allclose(y, result["moments"].mean_square / size**2)
    assert lines(ax, "$L^2/12$")[0][1, 0] == 1 / 12
    assert not lines(figures["moments"].axes[0], "$L^2/12$")


@pytest.mark.slow
def test_a_line_of_theory_collapses_with_its_data(tmp_path):
    tables = {"wall": {"rule": "periodic"}, "reset": {"rate": 0.05}, "measure": {"moments": {}}}
    for size in (10, 100):
        simulate(deck(320, 64, 1, interval(size), **tables), tmp_path / f"{size}.h5")
    ax = rfbm_hpc.plot(tmp_path)["moments_scaled"].axes[0]
    for (x, y, error), exact in zip(curves(ax).values(), lines(ax, "free, with"), strict=True):
        np.testing.assert_allclose(exact[0], x)
        assert_within_errors(y, exact[1], error)


@pytest.mark.slow
def test_a_plateau_in_theory_has_the_units_of_its_panel(tmp_path):
    """If each step is reset with the probability r, normal diffusion levels off at σ²(1 − r)/r."""
    tables = {"wall": {"rule": "periodic"}, "reset": {"rate": 0.05}, "measure": {"moments": {}}}
    for size in (10, 100):
        simulate(deck(320, 256, 1, interval(size), **tables), tmp_path / f"{size}.h5")
    panel = rfbm_hpc.plot(tmp_path)["moments"].axes[1]
    ((sizes, plateaus),) = lines(panel, "theory")
    assert "L^2" in panel.get_ylabel()
    np.testing.assert_allclose(plateaus * sizes**2, 0.95 / 0.05)


def test_a_fit_at_the_rim_is_not_drawn_against_the_radius():
    bins = {"spacing": "log", "range": [0.1, 50], "bins": 40, "fit_range": [2, 20]}
    result = simulate(
        deck(64, 4096, measure={"radial": {"times": [4096], "average": 2048, **bins}})
    )
    (ax,) = rfbm_hpc.plot(result)["radial"].axes
    assert r"\kappa = -0." in ax.get_title()
    assert not lines(ax, "_power-law")


def test_snapshots_follow_the_gaussian_until_they_meet_the_walls(tmp_path):
    measure = {"grid": {"bins": 100, "times": [16, 512]}}
    result = simulate(
        deck(3000, 512, 1.6, measure=measure, noise={"sigma": 0.7}), tmp_path / "r.h5"
    )
    (ax,) = rfbm_hpc.plot(result)["grid"].axes
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert list(curves(ax)) == ["$t = 2^{4}$", "$t = 2^{9}$"]
    (gaussian,) = lines(ax, "free Gaussian")
    x, y, error = curves(ax)["$t = 2^{4}$"]
    core = np.abs(x) < 10
    assert_within_errors(y[core], np.interp(x[core], *gaussian), error[core])
    assert np.nanmax(gaussian[1]) == pytest.approx((2 * math.pi * 0.49 * 16**1.6) ** -0.5)
    assert ax.get_ylim()[0] > 1e-6  # the Gaussian's tails do not set the scale


def test_half_line_snapshots_collapse(tmp_path):
    measure = {"wall_distance": {"times": [0, 16, 256]}}
    tables = deck(200, 256, 1.2, HALF_LINE, measure=measure, noise={"sigma": 2})
    result = simulate(tables, tmp_path / "r.h5")
    figures = rfbm_hpc.plot(result)
    plain, scaled = (
        curves(figures[name].axes[0]) for name in ("wall_distance", "wall_distance_scaled")
    )
    for label, steps in (("$t = 2^{4}$", 16), ("$t = 2^{8}$", 256)):
        width = 2 * steps**0.6
        np.testing.assert_allclose(scaled[label][0], plain[label][0] / width)
        np.testing.assert_allclose(scaled[label][1], plain[label][1] * width)


def test_the_boltzmann_form_of_a_quartic_potential(tmp_path):
    force = {"potential": {"stiffness": 0.2, "power": 4}}
    measure = {"grid": {"bins": 16, "range": [0, 2]}}
    tables = deck(600, 2000, 1, FREE, noise={"dt": 0.01}, force=force, measure=measure)
    (ax,) = rfbm_hpc.plot(simulate(tables, tmp_path / "r.h5"))["grid"].axes
    ((x, form),) = lines(ax, "Boltzmann")
    np.testing.assert_allclose(
        form, np.exp(-0.1 * x**4) / (2 * math.gamma(1.25) * 0.1**-0.25), 1e-6
    )
    ((centres, y, error),) = curves(ax).values()
    assert_within_errors(y, np.interp(centres, x, form), error)
    assert ax.get_xlabel() == "$x$"  # σ is not the unit


@pytest.mark.slow
def test_survival_against_its_conjectured_slope(tmp_path):
    tables = {"wall": {"rule": "absorbing"}, "start": {"position": 1}, "measure": {"survival": {}}}
    results = [
        simulate(deck(1000, 1024, alpha, HALF_LINE, **tables), tmp_path / f"{alpha}.h5")
        for alpha in (1.2, 1.6)
    ]
    ax, panel = rfbm_hpc.plot(results)["survival"].axes
    for result, (_, y, _) in zip(results, curves(ax).values(), strict=True):
        np.testing.assert_array_equal(y, result["survival"].survival)
    ((alpha, slope),) = lines(panel, r"$\alpha/2 - 1$")
    np.testing.assert_allclose(slope, alpha / 2 - 1)


def test_a_soft_wall_shows_the_density_behind_it(tmp_path):
    wall = {"rule": "soft", "amplitude": 0.2, "decay": 0.2}
    result = simulate(deck(16, 4096, wall=wall, measure={"wall_distance": {}}), tmp_path / "r.h5")
    figures = rfbm_hpc.plot(result)
    ((x, y, _),) = curves(figures["wall_distance_near"].axes[0]).values()
    assert y[x < 0].sum() > 0
    (mark,) = lines(figures["wall_distance"].axes[0], "wall force")
    assert 0.2 * math.exp(-0.2 * mark[0, 0]) == pytest.approx(1e-3)


def test_wall_rules_share_one_figure_of_trajectories(tmp_path):
    tables = {"measure": {"trajectories": {}}}
    results = [
        simulate(deck(1, 5000, 1.2, HALF_LINE, wall={"rule": r}, **tables), tmp_path / f"{r}.h5")
        for r in ("stuck", "elastic")
    ]
    results.append(simulate(deck(1, 5000, 1.2, FREE, **tables), tmp_path / "free.h5"))
    figure = rfbm_hpc.plot(results)["trajectories"]
    assert legend(figure) == [
        "half-line, stuck wall",
        "half-line, elastic wall",
        "free space",
        "wall",
    ]
    whole, close = figure.axes
    for result, drawn in zip(results, whole.collections, strict=True):
        points = np.unique(np.concatenate(drawn.get_segments()), axis=0)
        np.testing.assert_array_equal(points[:, 1], result["trajectories"].position[0, :, 0])
    assert close.lines[0].get_ydata().min() == 0
    assert_tidy(figure)
