import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import rfbm_hpc
from drawn import assert_tidy, curves, legend, lines, pixel
from rfbm_hpc.analysis.plots.spatial import attenuation
from support import deck, simulate

pytestmark = pytest.mark.filterwarnings("error")


def disk(radius):
    return {"shape": "disk", "radius": radius}


@pytest.fixture(scope="module")
def section(tmp_path_factory):
    """Tissue with no symmetry, a notch at the top right and two labels. Its file is then deleted."""
    folder = tmp_path_factory.mktemp("section")
    labels = np.zeros((20, 30), np.uint8)
    labels[2:18, 2:12], labels[12:18, 12:28] = 3, 7
    Image.fromarray(labels).save(folder / "labels.png")
    domain = {"shape": "mask", "file": str(folder / "labels.png"), "labels": [3, 7]}
    domain.update(pixel_size=2, unit="um")
    measure = {"grid": {}, "regions": {}, "trajectories": {"particles": 2}}
    result = simulate(deck(32, 2048, domain=domain, measure=measure), folder / "r.h5")
    (folder / "labels.png").unlink()
    return labels, result


def test_a_heat_map_puts_each_bin_in_its_place_inside_the_walls(tmp_path):
    measure = {"grid": {"bins": [8, 5]}}
    tables = deck(64, 64, 1, disk(10), measure=measure, start={"position": [6, -6]})
    result = simulate(tables, tmp_path / "r.h5")
    figure = rfbm_hpc.plot(result)["grid"]
    ax, bar = figure.axes
    (image,) = ax.images
    x, y = np.array([[3.7, -3.7, 1.2], [-4, 4, 8]])
    density = [
        result["grid"].density.sel(x=a, y=b, method="nearest") for a, b in zip(x, y, strict=True)
    ]
    np.testing.assert_allclose(
        pixel(figure, ax, x, y), image.to_rgba(np.array(density))[:, :3], atol=0.01
    )
    assert np.isfinite(result["grid"].density.sel(x=8, y=8, method="nearest"))
    assert pixel(figure, ax, [8.5], [8.5]).tolist() == [[1, 1, 1]]  # that bin's outer part
    np.testing.assert_allclose(np.hypot(*ax.collections[0].get_segments()[0].T), 10)
    assert not ax.yaxis_inverted()
    assert bar.get_ylabel() == r"probability density $P$  [$\sigma$$^{-2}$]"
    assert_tidy(figure)


def test_domains_of_different_size_share_a_scale_relative_to_uniform(tmp_path):
    measure = {"grid": {"edges": [-2, -1, 0.5, 2]}}
    results = [
        simulate(deck(domain=disk(r), measure=measure), tmp_path / f"{r}.h5") for r in (3, 9)
    ]
    *axes, bar = rfbm_hpc.plot(results)["grid"].axes
    assert bar.get_ylabel() == r"relative density $P / P_\mathrm{uniform}$"
    assert axes[0].collections[0].norm is axes[1].collections[0].norm
    for ax, result, radius in zip(axes, results, (3, 9), strict=True):
        assert ax.get_title() == f"$R = {radius}$"
        expected = result["grid"].density.T * np.pi * radius**2
        np.testing.assert_allclose(ax.collections[0].get_array(), expected)


@pytest.mark.slow
def test_a_mask_is_drawn_as_its_image(section):
    labels, result = section
    figures = rfbm_hpc.plot(result)
    assert list(figures) == ["grid", "grid_optical", "regions", "trajectories"]
    for name in ("grid", "grid_optical", "trajectories"):
        ax = figures[name].axes[0]
        assert ax.yaxis_inverted()
        assert ax.get_xlabel() == "$x$  [µm]"
        corners = np.concatenate(next(c for c in ax.collections if c.get_gid()).get_segments())
        assert [24, 24] in corners.tolist()
    ax = figures["grid"].axes[0]
    rows, columns = np.indices(labels.shape).reshape(2, -1)
    coloured = pixel(figures["grid"], ax, 2 * columns + 1, 2 * rows + 1).min(axis=1) < 1
    np.testing.assert_array_equal(coloured.reshape(labels.shape), labels > 0)
    assert_tidy(figures["trajectories"])


@pytest.mark.slow
def test_optical_density_with_beta_given_or_chosen(section):
    labels, result = section

    def grey(**options):
        ax, bar = rfbm_hpc.plot(result, "grid", **options)["grid_optical"].axes
        assert ax.images[0].get_clim() == (0, 1)
        return ax.images[0].get_array()[labels > 0], bar.get_ylabel()

    shown, words = grey(optical_density=300)
    np.testing.assert_allclose(
        shown, np.exp(-300 * result["grid"].probability.values.T[labels > 0])
    )
    assert words.endswith(r"$\beta = 300$")
    assert grey()[0].mean() == pytest.approx(0.5)
    assert grey(mean_grey=0.8)[0].mean() == pytest.approx(0.8)
    assert grey(mean_grey=51)[0].mean() == pytest.approx(0.2)


@given(st.lists(st.integers(0, 10**12), min_size=1).filter(any), st.floats(0.001, 0.999))
def test_any_mean_grey_is_met_or_refused(counts, grey):
    probability = np.array(counts) / sum(counts)
    if grey <= (probability == 0).mean():
        with pytest.raises(rfbm_hpc.InputError, match="never visited"):
            attenuation(probability, grey)
    else:
        beta = attenuation(np.append(probability, np.nan), grey)
        assert np.exp(-beta * probability).mean() == pytest.approx(grey)


@pytest.mark.slow
def test_fibres_and_regions(section):
    result = section[1]
    figures = rfbm_hpc.plot(result, ["trajectories", "regions"])
    fibres = figures["trajectories"].axes[0].collections[:2]
    for fibre, path in zip(fibres, result["trajectories"].position.values, strict=True):
        first, second = fibre.get_segments()
        np.testing.assert_array_equal(np.concatenate([first, second[1:]]), path)
    regions, (density, share) = result["regions"], figures["regions"].axes
    by_density = regions.sortby("density", ascending=False)
    assert [
        tick.get_text() for tick in density.get_yticklabels()
    ] == by_density.name.values.tolist()
    area = 4 * np.count_nonzero(section[0])
    for ax, expected in ((density, by_density.density * area), (share, by_density.probability)):
        bars = sorted(ax.patches, key=lambda bar: bar.get_y())
        np.testing.assert_allclose([bar.get_width() for bar in bars], expected)


@pytest.mark.slow
def test_slices_of_a_solid(tmp_path):
    measure = {"grid": {"bins": [5, 7, 10]}, "trajectories": {}}
    tables = deck(domain={"shape": "sphere", "radius": 5}, measure=measure)
    result = simulate(tables, tmp_path / "r.h5")
    density, figures = result["grid"].density.values, rfbm_hpc.plot(result)
    planes = density[:, :, 5], density[:, 3], density[2]
    for ax, plane, title in zip(
        figures["grid"].axes, planes, ("z = 0.5", "y = 0", "x = 0"), strict=False
    ):
        np.testing.assert_array_equal(ax.images[0].get_array()[plane.T > 0], plane.T[plane.T > 0])
        assert ax.get_title() == f"${title}$"
    assert [ax.get_ylabel()[1] for ax in figures["trajectories"].axes] == ["y", "z", "z"]
    ax, _ = rfbm_hpc.plot(result, "grid", slices={"z": -3.9})["grid"].axes
    assert ax.get_title() == "$z = -3.5$"
    wall = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.hypot(*wall.T), np.sqrt(25 - 3.5**2), atol=0.021
    )  # the grid's step
    with pytest.raises(rfbm_hpc.InputError, match="must be from -5 to 5"):
        rfbm_hpc.plot(result, slices={"z": 6})


@pytest.mark.slow
def test_sectors_give_kappa_against_the_angle_for_each_alpha(tmp_path):
    for alpha in (1.2, 1.6):
        for angle in (90, 180):
            domain = {"shape": "sector", "radius": 100, "opening_angle": angle}
            measure = {
                "tip": {"kind": "cut", "fit_range": [4, 30]},
                "grid": {"bins": 8},
                "angular": {"bins": 6},
            }
            simulate(
                deck(16, 2**13, alpha, domain, measure=measure), tmp_path / f"{alpha}_{angle}.h5"
            )
    figures = rfbm_hpc.plot(tmp_path)
    ax, panel = figures["tip_alpha=1.6_scaled"].axes
    assert (ax.get_ylabel(), panel.get_xlabel()) == (r"$P\, R^2$", r"$\Theta$  [degrees]")
    assert [x.item() for x, _, _ in curves(panel).values()] == [90, 180]
    assert lines(panel, r"$2/\alpha - 2$")[0][1, 0] == -0.75
    assert lines(panel, r"$4/\alpha - 4$")[0][1, 0] == -1.5
    assert figures["grid"].axes[0].lines[0].get_xydata().tolist() == [[0, 0], [100, 0]]
    assert figures["angular"].axes[0].get_xlabel() == "azimuth  [degrees]"


@pytest.mark.slow
def test_a_ring_has_both_walls_in_one_figure(tmp_path):
    domain = {"shape": "ring", "radius": 100, "inner_radius": 30}
    result = simulate(deck(32, 4096, domain=domain), tmp_path / "r.h5")
    figures = rfbm_hpc.plot(result)
    names = [entry.partition(":")[0] for entry in legend(figures["all_walls"])[:2]]
    assert names == ["wall_distance_outer", "wall_distance_inner"]
    for name, (_, y, _) in zip(names, curves(figures["all_walls"].axes[0]).values(), strict=True):
        density = result[name].density.values[1:]
        np.testing.assert_allclose(y, 1e4 * density[density > 0])
    assert pixel(figures["grid"], figures["grid"].axes[0], [29.0], [0.0]).tolist() == [[1, 1, 1]]


@pytest.mark.slow
def test_snapshots_of_a_grid_keep_what_lies_behind_a_soft_wall(tmp_path):
    wall = {"rule": "soft", "amplitude": 0.5, "decay": 0.5}
    measure = {"grid": {"bins": 8, "times": [16, 64]}}
    result = simulate(deck(domain=disk(3), wall=wall, measure=measure), tmp_path / "r.h5")
    *axes, _ = rfbm_hpc.plot(result)["grid"].axes
    assert [ax.get_title() for ax in axes] == ["$t = 2^{4}$", "$t = 2^{6}$"]
    for ax, density in zip(axes, result["grid"].density.values, strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array().T[density > 0], density[density > 0])
        assert ax.images[0].get_clip_path() is None
        assert ax.collections[0].get_edgecolor().tolist() == [[1, 1, 1, 1]]
