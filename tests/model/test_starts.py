"""Starts from a box, a Gaussian or a list."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError
from support import INTERVAL, assert_same_bits, assert_within_errors, cli, deck, save, simulate

DISK, PLANE = {"shape": "disk", "radius": 10}, {"shape": "free", "dimensions": 2}
POINTS = [[1.5, -2.0], [0.25, 4.0], [-3.0, 0.5]]


def starts(start, domain=DISK, count=20_000, first=0, settings=()):
    start = {"order": "listed", **start} if start.get("positions") else start
    case = Deck(deck(domain=domain, start=start), settings).case(0)
    return case.start.points(case.domain, 1, first, count)


def assert_drawn_from(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-4


@pytest.mark.slow
def test_a_box_is_filled_evenly_where_it_is_inside():
    x, y = starts({"box": [[0, 1e9], [-1e9, 0]]}).T
    assert_drawn_from((x**2 + y**2) / 100, "uniform")
    assert_drawn_from(np.arctan2(-y, x) / (np.pi / 2), "uniform")


@pytest.mark.slow
def test_a_spread_is_a_gaussian_cut_off_at_the_walls():
    x = starts({"position": 30, "spread": 25}, INTERVAL)[:, 0]
    assert_drawn_from(x, stats.truncnorm(-80 / 25, 20 / 25, 30, 25).cdf)
    assert_drawn_from(starts({"spread": 1e25}, INTERVAL)[:, 0], stats.uniform(-50, 100).cdf)
    squares = (starts({"spread": 6}) ** 2).sum(axis=1)
    assert_drawn_from(squares, stats.truncexpon(100 / 72, scale=72).cdf)


@pytest.mark.slow
def test_a_start_depends_only_on_the_particles_number():
    start = {"positions": POINTS, "spread": 0.01}
    assert (starts(start, count=9)[5:] == starts(start, count=4, first=5)).all()
    np.testing.assert_allclose(starts(start, count=6), POINTS * 2, atol=0.06)


def test_listed_points_are_used_in_turn():
    assert starts({"positions": POINTS}, count=4, first=2).tolist() == (POINTS * 2)[2:]
    assert starts({"positions": [1, 2]}, INTERVAL, 3).tolist() == [[1], [2], [1]]
    moved = starts(
        {"position": [0, 0], "spread": 0}, count=3, settings=[("start.positions", POINTS)]
    )
    assert sorted(moved.tolist()) == sorted(POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0.25,4\n-3,0.5",
        "\ufeffMy cells\r\n\r\nY (µm);X (µm)\r\n-2;1,5\r\n4;0,25\r\n0,5;-3\r\n;\r\n",
        ",name,x,y\n0,a,1.5,-2\n1,b,0.25,4\n2,c,-3,0.5\n",
        "x,y,cell,kind\n1.5,-2,a,b\n0.25,4,a,b\n-3,0.5,a,b\n",
        "Centroid Y µm,Centroid X µm\n-2,1.5\n4,0.25\n0.5,-3\n",
        "id,pos_y,pos_x\n1,-2,1.5\n2,4,0.25\n3,0.5,-3\n",
        "row,col\npx,px\n-2,1.5\n4,0.25\n0.5,-3\n",
        "x,x_error,y\n1.5,9,-2\n0.25,9,4\n-3,9,0.5\n",
        '"V1","V2"\n1.5,-2\n0.25,4\n-3,0.5\n',
        "1,500;-2,000\n0,250;4,000\n-3,000;0,500\n",
        "# from numpy\n1.5e0 -2\n0.25 4\n-3 0.5\n",
    ],
)
def test_points_are_read_as_people_save_them(tmp_path, text):
    (tmp_path / "p.csv").write_bytes(text.encode())
    assert starts({"positions": str(tmp_path / "p.csv")}, count=3).tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n1.5,-2\n", "0,1 in line 1.*pandas.*x,y above it"),
        ("r,theta\n1,2\n", "columns r, theta; name those of x and y"),
        ("id,x\n1,2\n", "columns id, x"),
        ("x_start,x_end,y\n1,2,3\n", "name those of x and y"),
        ("x;y\n1.400;0\n1;0,25\n", "'1.400' in line 2.*thousand"),
        ("x;y\n1,400;0\n", "'1,400' in line 2.*thousand"),
        ("x,y\n1 um,1 um\n1,2\n2,2\n", "'1 um' in line 2"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, words):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        starts({"positions": str(tmp_path / "p.csv")})


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"positions": [[0, 0], [9, 9]]}, r"point 2, at \(9, 9\), is outside the disk"),
        ({"positions": [1, 2]}, "each of the 2 axes"),
        ({"positions": []}, "1 to 1,000,000 points"),
        ({"positions": "nowhere.csv"}, "there is no file"),
        ({"positions": POINTS, "position": [0, 0]}, "keep one"),
        ({"spread": 1, "uniform": True}, "only to position"),
        ({"order": "listed"}, "only to positions"),
        ({"spread": -1}, "negative"),
    ],
)
def test_a_wrong_start_is_refused(start, words):
    with pytest.raises(InputError, match=words):
        starts(start)


CELLS = st.sampled_from([*'0123,,;\t \n\n\n."-xye#\0', "nan", "1e400", "1e31", "99", "1,2\n"])
NESTED = st.recursive(st.floats() | st.integers(-9, 9) | st.booleans() | st.none(), st.lists)


@settings(
    max_examples=200,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(CELLS).map("".join) | NESTED)
def test_any_list_gives_points_inside_or_a_clear_error(tmp_path, listed):
    if isinstance(listed, str):
        (tmp_path / "p.csv").write_text(listed)
        listed = str(tmp_path / "p.csv")
    try:
        good = np.hypot(*starts({"positions": listed}, count=5).T).max() <= 10
    except InputError as error:
        good = str(error).startswith("start.positions")
    assert good


@pytest.mark.slow
def test_the_adaptive_walk_starts_there_too():
    start, measure = {"positions": [-4e4, 2e4], "spread": 1e4}, {"moments": {"times": [0, "100%"]}}
    tables = deck(2048, 2**30, 1.0, {"shape": "free"}, start=start, measure=measure, adaptive={})
    found = simulate({**tables, "run": {**tables["run"], "batches": 31}})["moments"]
    assert_within_errors(found.mean_square, [1.1e9, 1.1e9 + 2**30], found.mean_square_error)
    with pytest.raises(InputError, match="too coarse"):
        Deck({**tables, "start": {"box": [0, 1e15]}}).case(0)


@pytest.mark.slow
def test_a_run_goes_on_without_its_file_but_not_with_another(tmp_path):
    (file := tmp_path / "p.csv").write_text("x\n1\n-7\n20\n")
    tables = deck(7, noise={"method": "stream"}, start={"positions": "p.csv", "spread": 2})
    simulate(save(tables, tmp_path / "d.toml"), tmp_path / "whole.h5")
    half = {"output": tmp_path / "d.h5", "quiet": True, "overrides": {"run.particles": 4}}
    rfbm_hpc.run(tmp_path / "d.toml", **half)
    file.write_text("x\n1\n")
    with pytest.raises(InputError, match="have changed"):
        rfbm_hpc.run(tmp_path / "d.toml", **half)
    file.unlink()
    cli("run", "d.toml", cwd=tmp_path, ranks=2)
    assert_same_bits(tmp_path / "whole.h5", tmp_path / "d.h5")
