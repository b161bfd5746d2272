import io

import numpy as np
import pytest
from matplotlib.image import imread

import rfbm_hpc
from drawn import assert_tidy, curves, legend, lines
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from support import deck, simulate

pytestmark = pytest.mark.filterwarnings("error")
WALL = {"wall_distance": {}}


def sweep(folder, **tables):
    source = deck(32, 2**12, measure=WALL, **tables)
    found = Deck(source, output=folder)
    return [simulate(source, found.output_of(i), case=i) for i in found.select()]


@pytest.fixture(scope="module")
def eight(tmp_path_factory):
    alphas = [1 + step / 10 for step in range(1, 9)]
    return sweep(tmp_path_factory.mktemp("eight"), sweep={"noise.alpha": alphas})


@pytest.mark.slow
@pytest.mark.parametrize(("size", "title"), [(3.4, True), ("3.4x2.6", False), ((7, 3), True)])
def test_a_column_holds_everything(eight, size, title):
    figures = rfbm_hpc.plot(eight, size=size, title=title)
    if size != 3.4:  # The collapse is laid out like the plain figure, so one size will do for it.
        del figures["wall_distance_scaled"]
    for figure in figures.values():
        assert figure.get_figwidth() == (7 if size == (7, 3) else 3.4)
        assert ("particles" in figure.get_suptitle()) == title
        assert len(legend(figure)) > 8
        assert_tidy(figure)


@pytest.mark.slow
def test_the_command_takes_a_size_and_embeds_real_fonts(eight, tmp_path):
    words = ["plot", "--size", "3.4", "2.5", str(eight[0].path), "--no-title", "-o", str(tmp_path)]
    program.main([*words, "--dpi", "100"], standalone_mode=False)
    assert {imread(path).shape[:2] for path in tmp_path.iterdir()} == {(250, 340)}
    figure = rfbm_hpc.plot(eight[0], size="86mm")["wall_distance"]
    assert figure.get_figwidth() == pytest.approx(86 / 25.4)
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/FontFile2" in pdf.getvalue() and b"/Type3" not in pdf.getvalue()


@pytest.mark.parametrize("size", ["wide", 0.5, "3x2x1", (3, float("nan")), "", [], 1e9])
def test_a_bad_size_is_refused(size):
    with pytest.raises(rfbm_hpc.InputError, match="--size"):
        rfbm_hpc.plot("none.h5", size=size)


@pytest.mark.slow
def test_no_line_hides_a_sweep_and_local_slopes_show_the_fits(eight):
    figures = rfbm_hpc.plot(eight)
    ax = figures["wall_distance"].axes[0]
    assert not [line for line in ax.lines if line.get_color() == "black" and len(line.get_xdata())]
    (ax,) = figures["wall_distance_slope"].axes
    levels = sorted(line[1, 0] for line in lines(ax, "theory"))
    np.testing.assert_allclose(levels, [2 / (1 + step / 10) - 2 for step in range(8, 0, -1)])
    for result, band, (x, y, error) in zip(
        eight, lines(ax, "_fit"), curves(ax).values(), strict=True
    ):
        (fit,) = rfbm_hpc.fit(result)
        np.testing.assert_allclose(band, [fit.range, [fit.exponent] * 2])
        at = np.abs(np.log(x / 5.6)).argmin()
        (local,) = rfbm_hpc.fit(result, range=x[at] * np.array([0.55, 1.8]))
        assert (y[at], error[at]) == pytest.approx((local.exponent, local.error), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("swept", "label", "values"),
    [
        ({"noise.hurst": [0.6, 0.8]}, "$H$", [0.6, 0.8]),
        ({"noise.alpha": [1.2, 1.6], "domain.length": [50, 80, 120]}, "$L$", [50, 80, 120] * 2),
        ({"run.particles": [16, "2^5"]}, "particles", [16, 32]),
        ({"measure.wall_distance.every": [1, 3]}, "every", [1, 3]),
    ],
)
def test_the_side_panel_is_against_the_key_that_was_swept(tmp_path, swept, label, values):
    _, panel = rfbm_hpc.plot(sweep(tmp_path, sweep=swept))["wall_distance"].axes
    assert panel.get_xlabel() == label
    assert [x.item() for x, _, _ in curves(panel).values()] == values
