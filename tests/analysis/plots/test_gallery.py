import io
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text
from matplotlib.image import imread
from matplotlib.textpath import TextPath

import rfbm_hpc
from drawn import assert_tidy, curves, legend, words
from restarts import interrupted
from rfbm_hpc.analysis.plots import text
from rfbm_hpc.cli import program
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.write import write_result
from support import cli, deck, save, simulate

pytestmark = pytest.mark.filterwarnings("error")
GRID = {"grid": {"bins": 10}}
DISK = {"shape": "disk", "radius": 10}


def plot(*arguments):
    program.main(["plot", *map(str, arguments)], standalone_mode=False)


def unfinished(tables, path, particles):
    """A result in which only so many particles have walked."""
    case = Deck(tables).case(0)
    for plan in case.plans.values():
        plan.prepare()
    ensemble = LocalEnsemble(case)
    ensemble.add([ParticleRange(0, particles)] * bool(particles))
    while ensemble.busy:
        ensemble.advance()
    lots = [*ensemble.particles(), ParticleRange(particles, case.run.particles)]
    write_result(path, case, ensemble.tallies, lots, Provenance(""), Communicator())
    return path


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_command_draws_a_deck_and_says_which_cases_are_missing(here):
    path = save(deck(measure=GRID, sweep={"noise.alpha": [0.8, 1.2, 1.6]}), here / "my deck.toml")
    (here / "my deck").mkdir()
    for case in (0, 2):
        simulate(path, Deck(path).output_of(case), case=case)
    done = cli("plot", "my deck.toml", cwd=here)
    assert done.stdout == ""
    assert done.stderr.splitlines() == [
        "left out, as not run yet: my deck/alpha=1.2.h5",
        "wrote figures/my deck_grid.png",
    ]
    picture = (255 * imread(here / "figures/my deck_grid.png")[..., :3]).round()
    for colour in ([0x00, 0x72, 0xB2], [0xD5, 0x5E, 0x00]):
        assert (picture == colour).all(axis=-1).any()
    figure = rfbm_hpc.plot(path)["grid"]
    assert legend(figure) == [r"$\alpha = 0.8$", r"$\alpha = 1.6$", "free Gaussian"]
    assert "1 more case not run yet" in figure.get_suptitle()


@pytest.mark.slow
def test_formats_and_a_flag_whose_value_is_optional(here):
    simulate(deck(domain=DISK, measure=GRID), here / "r.h5")
    plot("--optical-density", "r.h5", "--format", "SVG", "-o", "a/b", "--dpi", 50)
    plot("r.h5", "--optical-density", "40", "--format", "pdf", "-o", "a/b", "--dpi", 50)
    names = sorted(path.name for path in (here / "a/b").iterdir())
    assert names == ["r_grid.pdf", "r_grid.svg", "r_grid_optical.pdf", "r_grid_optical.svg"]
    assert ElementTree.parse(here / "a/b/r_grid.svg").getroot().tag.endswith("svg")
    pdf = (here / "a/b/r_grid.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["new.toml"], "no new.h5 yet; run the deck first"),
        (["none.h5"], "cannot read none.h5"),
        (["r.h5", "-m", "gird"], "no measurement 'gird'; choose from grid"),
        (["r.h5", "--optical-density"], "needs a grid over two or three axes"),
        (["r.h5", "--optical-density", "-3"], "must be above 0"),
        (["r.h5", "--optical-density", "nan"], "not a finite number"),
        (["r.h5", "--optical-density", "3", "--mean-grey", "0.5"], "give it or the BETA"),
        (["r.h5", "--mean-grey", "300"], "between 0 .black. and 1"),
        (["r.h5", "--slice", "w=1"], "such as z=10"),
        (["r.h5", "--slice", "z=1"], "no grid over three axes"),
        (["r.h5", "-o", "r.h5"], "must be a folder"),
    ],
)
def test_mistakes_name_their_cure(here, arguments, message):
    simulate(save(deck(4, 8, measure=GRID), here / "new.toml"), here / "r.h5")
    with pytest.raises(rfbm_hpc.InputError, match=message):
        plot(*arguments)


def test_partial_results_are_marked(here):
    partial = unfinished(deck(measure=GRID), here / "partial.h5", 16)
    assert "PARTIAL: 25% done" in rfbm_hpc.plot(partial)["grid"].get_suptitle()
    complete = simulate(deck(alpha=1.2, measure=GRID), here / "complete.h5")
    assert "PARTIAL" not in words(rfbm_hpc.plot(complete)["grid"])
    both = rfbm_hpc.plot([partial, complete])["grid"]
    assert legend(both) == [r"$\alpha = 1.2$", r"$\alpha = 1.6$, PARTIAL: 25% done"]


@pytest.mark.slow
def test_a_polygon_is_drawn_and_its_vertices_stay_out_of_the_title(here):
    ring, hole = [[-9, -9], [9, -9], [0, 9]], [[1, -5], [2, -5], [1, -4]]
    tables = deck(domain={"shape": "polygon", "vertices": ring, "holes": [hole]}, measure=GRID)
    figure = rfbm_hpc.plot(unfinished(tables, here / "r.h5", 0))["grid"]
    assert figure.get_suptitle().startswith(r"polygon, $\alpha = 1.6$, ")
    corners = np.concatenate(figure.axes[0].collections[0].get_segments())
    assert set(map(tuple, corners.tolist())) == set(map(tuple, ring + hole))
    tables["domain"]["vertices"] = [[-9, -9], [9, -9], [0, 5]]
    both = rfbm_hpc.plot(["r.h5", unfinished(tables, here / "other.h5", 0).name])["grid"]
    assert [ax.get_title().split(",")[0] for ax in both.axes[:2]] == ["r", "other"]


@pytest.mark.slow
def test_bars_show_the_latest_snapshot_that_has_samples(here):
    np.save("mask.npy", np.repeat([[1, 1, 1, 2]], 4, axis=0))
    domain, measure = {"shape": "mask", "file": "mask.npy"}, {"regions": {"times": [8, 4000]}}
    interrupted(deck(1, 4096, domain=domain, measure=measure), here / "r.h5", windows=1)
    regions = rfbm_hpc.open_result("r.h5")["regions"]
    assert regions.samples.values.tolist() == [1, 0]
    figure = rfbm_hpc.plot("r.h5")["regions"]
    assert [bar.get_width() for bar in figure.axes[1].patches] == [*regions.probability.values[0]]
    assert figure.get_suptitle().endswith("$t = 8$")


@pytest.mark.parametrize("domain", [{"shape": "interval", "length": 10}, DISK])
def test_a_result_without_samples_says_so(here, domain):
    snapshots = {"kind": "radial", "times": [4, 8]}
    kinds = ("moments", "wall_distance", "survival", "radial", "trajectories")
    measure = {**GRID, **{kind: {} for kind in kinds}, "snapshots": snapshots}
    figures = rfbm_hpc.plot(unfinished(deck(domain=domain, measure=measure), here / "r.h5", 0))
    assert list(figures) == list(measure)
    for name, figure in figures.items():
        assert "no samples" in words(figure), name
        figure.draw_without_rendering()


def test_one_batch_one_bin_and_one_step_draw_without_bars(here):
    measure = {"grid": {"bins": 1}, "moments": {}, "wall_distance": {}, "trajectories": {}}
    figures = rfbm_hpc.plot(simulate(deck(1, 1, measure=measure), here / "r.h5"))
    ((_, y, error),) = curves(figures["grid"].axes[0]).values()
    assert (y.tolist(), error) == ([0.01], None)
    for figure in figures.values():
        figure.draw_without_rendering()


@pytest.mark.slow
def test_many_cases_get_a_colour_each_and_a_short_legend(here):
    for length in range(22, 0, -1):
        domain = {"shape": "interval", "length": length}
        simulate(deck(2, 8, domain=domain, measure=GRID), here / f"{length}.h5")
    figure = rfbm_hpc.plot(here)["grid"]
    assert list(curves(figure.axes[0])) == [f"$L = {length}$" for length in range(1, 23)]
    assert len({str(points[0].get_color()) for points in figure.axes[0].containers}) == 22
    assert figure.legends[0].get_title().get_text() == "10 of the 22 curves"
    assert legend(figure)[::9] == ["$L = 1$", "$L = 22$"]
    assert_tidy(figure)


def test_results_of_one_deck_are_told_apart_by_seed_or_file(here):
    for name, seed in (("a", 1), ("b", 2), ("c", 2)):
        simulate(deck(4, 80, measure=GRID, run={"seed": seed}), here / f"{name}.h5")
    assert legend(rfbm_hpc.plot(["a.h5", "b.h5", "./a.h5"])["grid"]) == ["seed 1", "seed 2"]
    assert legend(rfbm_hpc.plot(["b.h5", "c.h5"])["grid"]) == ["b", "c"]


def test_odd_names_stay_text_and_overwrite_nothing(here):
    cases = [
        {"name": name, "domain.length": 9 + i} for i, name in enumerate(("_a $\\bad{$", "脳\nb"))
    ]
    measure = {name: {"kind": "grid"} for name in ("p", "p_scaled", "..\\$x^$:*")}
    for case in range(2):
        simulate(deck(4, 8, measure=measure, case=cases), here / f"{case}.h5", case=case)
    figure = rfbm_hpc.plot(here, "p")["p"]
    assert legend(figure) == [" _a \\$\\bad{\\$, $L = 9$", "<8133><A>b, $L = 10$"]
    plot("0.h5", "1.h5", "--dpi", "20")
    assert len(list((here / "figures").iterdir())) == 6


@settings(max_examples=40)
@given(st.text(st.sampled_from("$\\{}^_%#&~ a1é脳\n\0"), min_size=1, max_size=60))
@example("\\")
def test_any_text_can_be_drawn_alone_and_beside_mathematics(typed):
    label = text.literal(typed)
    assert not is_math_text(label)
    assert TextPath((0, 0), f"{label}, $x$").vertices.size


def test_numbers_have_the_digits_that_their_errors_support():
    assert text.measured(-0.7312, 0.009) == r"-0.731 \pm 0.009"
    assert text.measured(0.5049, 0.014) == r"0.505 \pm 0.014"
    assert text.measured(1.25, np.nan) == "1.250"
    assert text.measured(1.123e-7, 6e-9) == r"(1.12 \pm 0.06){\times}10^{-7}"
    assert text.measured(1.5e-7, np.nan) == r"1.5{\times}10^{-7}"
    assert [text.number(x) for x in (1e5, 25_000, 0.002)] == [
        "10^{5}",
        r"2.5{\times}10^{4}",
        "0.002",
    ]


def test_notebooks_can_show_the_figures(here):
    figures = rfbm_hpc.plot(simulate(deck(measure={"<b>": {"kind": "grid"}}), here / "r.h5"))
    assert imread(io.BytesIO(figures["<b>"]._repr_png_())).std() > 0
    assert "<code>&lt;b&gt;</code>" in figures._repr_html_()
