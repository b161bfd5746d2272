"""Figures of tissue for a journal: sections, outlines, scale bars, and regions."""

import itertools

import numpy as np
import pytest
from matplotlib.lines import Line2D

import rfbm_hpc
from drawn import assert_tidy, pixel, words
from rfbm_hpc.analysis.plots import text
from rfbm_hpc.cli import program
from striped_brain import brain, walk
from support import simulate

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]
VOLUME = 160 * 160 * 90
MEASURE = {"grid": {}, "regions": {}}


@pytest.fixture(scope="module")
def volumes(tmp_path_factory):
    """A run that has visited nearly every voxel, and one that has visited few."""
    folder = tmp_path_factory.mktemp("volumes")
    return [
        simulate(walk(brain(folder, 9), MEASURE, *size) | {"start": {}}, folder / f"{size[0]}.h5")
        for size in ((256, 1000), (12, 150))
    ]


def maps(result, **options):
    figures = rfbm_hpc.plot(result, "grid", **options)
    return figures["grid"], figures["grid_optical"]


def shown(ax):
    """The image of a horizontal section, by x and y."""
    return ax.images[0].get_array().filled(np.nan).T


def test_each_slice_is_a_section_of_the_given_thickness(volumes):
    grid = volumes[0]["grid"]
    heat, grey = maps(volumes[0], slices={"z": [15, 45, 75]}, thickness=30, optical_density=50)
    for at, ax, optical in zip((15, 45, 75), heat.axes[:-1], grey.axes[:-1], strict=True):
        slab = grid.sel(z=slice(at - 15, at + 15))
        assert ax.get_title().replace("\n", ", ") == f"$z = {at}$ µm, $30$ µm thick"
        np.testing.assert_allclose(shown(ax), slab.density.mean("z") * VOLUME)
        expected = np.exp(-50 * slab.probability.sum("z")).where(slab.volume.sum("z") > 0)
        np.testing.assert_allclose(shown(optical), expected)
    assert heat.axes[-1].get_xlabel().startswith("relative density")
    assert_tidy(heat)


def test_the_command_keeps_every_slice(volumes, tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr("rfbm_hpc.analysis.plots.gallery.save", lambda f, *_: drawn.update(f) or ())
    slices = ["--slice", "z=5", "--slice", "z=25:65:20", "--slice", "x=5,15"]
    program.main(["plot", str(volumes[0].path), "-m", "grid", *slices], standalone_mode=False)
    titles = [ax.get_title() for ax in drawn["grid"].axes[:-1]]
    assert titles == [
        f"${at}$ µm" for at in ("z = 5", "z = 25", "z = 45", "z = 65", "x = 5", "x = 15")
    ]


@pytest.mark.parametrize("size", [None, 3.4])
def test_nothing_covers_the_surface_and_nothing_beside_it_looks_like_stain(volumes, size):
    for figure in maps(volumes[0], slices={"z": 45}, size=size, outlines=True):
        ax = figure.axes[0]
        image, figure.dpi = ax.images[0], 300
        y = np.arange(15, 170, 10.0)
        inside = pixel(figure, ax, np.full(16, -79.5), y)
        np.testing.assert_allclose(inside, image.to_rgba(shown(ax)[2, 1:17])[:, :3], atol=0.01)
        outside = pixel(figure, ax, np.linspace(-82, -80.3, 16), y)
        assert outside.min() > 0.6
        assert (outside[-1, 2] - outside[-1, 0]) > 0.1


def test_a_scale_bar_has_the_length_that_it_says(volumes):
    for options in ({}, {"size": 3.4, "title": False}):
        figure, _ = maps(volumes[0], slices={"z": 45}, **options)
        assert_tidy(figure)
        (bar,) = [line for line in figure.findobj(Line2D) if line.get_gid() == "scale bar"]
        ax = figure.axes[0]
        drawn = np.ptp(bar.get_transform().transform(bar.get_xydata())[:, 0])
        assert drawn == pytest.approx(np.ptp(ax.transData.transform([[0, 0], [50, 0]])[:, 0]))
        assert "50 µm" in words(figure).split("\n")
        assert ax.axison == (not options)
    assert "↑A →L" in words(figure)


@pytest.mark.parametrize(
    ("chosen", "borders"),
    [
        ({}, {30, 50, 70, 90, 110, 130, 150}),
        ({"depth": 1}, {70, 90, 150}),
        ({"structures": ["BS", "DR"]}, {90, 110, 150}),
    ],
)
def test_outlines_lie_between_the_chosen_regions(volumes, chosen, borders):
    ax = maps(volumes[0], slices={"z": 45}, outlines=True, **chosen)[0].axes[0]
    (lines,) = [np.array(c.get_segments()) for c in ax.collections if c.get_gid() == "regions"]
    assert set(lines[..., 1].ravel()) == borders
    assert (len(lines), lines[..., 0].min(), lines[..., 0].max()) == (16 * len(borders), -80, 80)


def test_a_sparse_section_is_thickened_or_binned_and_says_so(volumes):
    grid = volumes[1]["grid"][["probability", "volume"]]
    tissue = grid.volume.sel(z=45).values > 0
    assert 0 < (grid.probability.sel(z=45).values[tissue] > 0).mean() < 0.3
    blocks = grid.sel(z=45).coarsen(x=2, y=2).sum()
    for options, title, cells, side in (
        ({}, "$50$ µm thick", grid.sel(z=slice(20, 70)).sum("z"), 1),
        ({"thickness": 10, "binning": 2}, "$10$ µm thick, binned 2×2", blocks, 2),
    ):
        heat, _ = maps(volumes[1], slices={"z": 45}, title=False, **options)
        assert heat.axes[0].get_title() == f"$z = 45$ µm, {title}"
        assert ("most cells had no sample" in heat.get_suptitle()) == (not options)
        expected = np.kron(cells.probability / cells.volume, np.ones((side, side))) * VOLUME
        seen = tissue & (expected > 0)
        np.testing.assert_allclose(shown(heat.axes[0])[seen], expected[seen])
        np.testing.assert_array_equal(np.isfinite(shown(heat.axes[0])), tissue)
    heat, _ = maps(volumes[1], slices={"z": 45}, thickness=10)
    assert "$10$ µm thick, binned" in heat.axes[0].get_title()
    for result, options in ((volumes[1], {"binning": 1}), (volumes[0], {})):
        heat, _ = maps(result, slices={"z": 45}, **options)
        assert heat.axes[0].get_title() == "$z = 45$ µm"
        assert "no sample" not in heat.get_suptitle()


def test_panels_that_share_a_grey_bar_share_their_beta(volumes):
    _, figure = maps(volumes, slices={"z": 45}, binning=1)
    betas = []
    for ax, result in zip(figure.axes[:-1], volumes, strict=True):
        share = result["grid"].probability.sel(z=45).values
        betas += list(-np.log(shown(ax)[share > 0]) / share[share > 0])
    np.testing.assert_allclose(betas, betas[0], rtol=1e-6)
    assert f"{betas[0]:.4g}$" in figure.axes[-1].get_ylabel()


@pytest.mark.parametrize("size", [None, 3.4, (3.4, 2.6)])
def test_regions_to_a_depth_fit_a_column(volumes, size):
    figures = rfbm_hpc.plot(volumes[0], "regions", depth=1, hemispheres=True, size=size)
    figure = figures["regions_depth=1_hemispheres"]
    table = rfbm_hpc.regions(volumes[0], depth=1, hemispheres=True)
    expected = dict(
        zip(table["name"] + " " + table["hemisphere"], table["relative_density"], strict=True)
    )
    left, right = figure.axes
    bars = sorted(left.patches, key=lambda bar: bar.get_y())
    for tick, bar in zip(left.get_yticklabels(), bars, strict=True):
        assert bar.get_width() == expected.pop(tick.get_text())
    assert not expected
    assert_tidy(figure)
    labels = [left.xaxis.label, right.xaxis.label, *left.get_yticklabels()]
    for one, other in itertools.combinations(labels, 2):
        assert not one.get_window_extent().padded(-1).overlaps(other.get_window_extent().padded(-1))
    assert left.xaxis.get_offset_text().get_text() == right.xaxis.get_offset_text().get_text() == ""


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"slices": {"z": "5:1:1"}}, "FIRST:LAST:STEP"),
        ({"slices": {"z": "0:90:1e-9"}}, "up to 240 sections"),
        ({"slices": {"z": np.linspace(0, 90, 2400)}}, "up to 240 sections"),
        ({"slices": {"z": []}}, "not a finite number"),
        ({"slices": {"z": [5, 500]}}, "must be from 0 to 90"),
        ({"thickness": 0}, "must be above 0"),
        ({"thickness": 1e-9}, "in the deck's unit"),
        ({"binning": 1.5}, "whole number"),
        ({"measure": "regions", "outlines": True}, "no grid"),
        ({"structures": "nowhere", "measure": "grid", "outlines": True}, "not in the ontology"),
    ],
)
def test_mistakes_name_their_cure(volumes, options, why):
    with pytest.raises(rfbm_hpc.InputError, match=why):
        rfbm_hpc.plot(volumes[0], **options)


@pytest.mark.parametrize(
    ("key", "value", "expected"),
    [
        ("start.region", ["DR", "CS"], "start in DR and CS"),
        ("start.region", [f"S{n}" for n in range(9)], "start in S0 and 8 more"),
        ("domain.labels", ["CTX", 5, "TH"], "labels = CTX, 5 and TH"),
        ("domain.barriers", [["CTX", "BS"], ["CB", "CH"]], "barriers = CTX/BS and CB/CH"),
        ("start.positions", [[0.0, 1.5], [2.0, 3.0]], "positions = (0, 1.5) and (2, 3)"),
    ],
)
def test_titles_spell_lists_out(key, value, expected):
    assert text.setting(key, value) == expected
