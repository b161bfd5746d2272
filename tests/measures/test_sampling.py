"""Every measurement against NumPy on the stored paths."""

import numpy as np
import pytest
import xarray

from support import deck, simulate

EDGES = [-20, -19, -3.5, 0, 7, 20]
MEASURES = {
    "paths": {"kind": "trajectories", "particles": 50},
    "sparse": {"kind": "trajectories", "particles": 2, "every": 7, "window": [14, 60]},
    "moments": {"times": [0, 1, 33, "100%"]},
    "survival": {},
    "window": {"kind": "grid", "edges": EDGES, "window": [11, "90%"], "every": 3},
    "shots": {"kind": "grid", "edges": EDGES, "times": [0, 5, 100, 105], "average": "10%"},
    "wall": {"kind": "wall_distance", "range": [0.01, "25%"], "bins": 6, "batches": 1},
}


@pytest.fixture(scope="module", params=["stuck", "absorbing"])
def result(request, tmp_path_factory):
    domain, wall = {"shape": "interval", "length": 40}, {"rule": request.param}
    tables = deck(
        50, 200, 1.2, domain, run={"batches": 4}, wall=wall, start={"position": 2}, measure=MEASURES
    )
    return simulate(tables, tmp_path_factory.mktemp("sampling") / "result.h5", window=37)


@pytest.fixture
def x(result):
    return result["paths"].position.values[..., 0]


def test_a_window_samples_the_multiples_after_its_start(result, x):
    samples, window = x[:, 12:181:3], result["window"]
    assert window.samples == samples.size
    assert window.batch_counts.values.tolist() == [
        np.histogram(samples[b::4], EDGES)[0].tolist() for b in range(4)
    ]
    assert window.density.values == pytest.approx(
        np.histogram(samples, EDGES)[0] / samples.size / np.diff(EDGES)
    )


def test_snapshots_average_the_steps_up_to_their_time(result, x):
    parts = [x[:, :1], x[:, 5:6], x[:, 91:101], x[:, 96:106]]
    assert result["shots"].counts.values.tolist() == [
        np.histogram(part, EDGES)[0].tolist() for part in parts
    ]
    assert result["shots"].samples.values.tolist() == [part.size for part in parts]


def test_log_bins_begin_with_the_wall_itself(result, x):
    wall, distance = result["wall"], 20 - np.abs(x[:, 101:])
    assert wall.edges.values == pytest.approx([0, *np.geomspace(0.01, 10, 7)])
    assert wall.counts.values.tolist() == np.histogram(distance, wall.edges.values)[0].tolist()
    assert wall.counts[0] >= np.sum(distance == 0)
    assert np.isnan(wall.density_error).all()


def test_moments_are_over_the_survivors(result, x):
    moments, at = result["moments"], x[:, [0, 1, 33, 200]]
    assert moments["mean"].values[:, 0] == pytest.approx(np.nanmean(at, axis=0))
    assert moments.mean_square.values == pytest.approx(np.nanmean(at**2, axis=0))
    assert moments.displacement_square.values == pytest.approx(np.nanmean((at - 2) ** 2, axis=0))


def test_survival_is_on_the_ladder(result, x):
    steps = result["survival"].step.values
    assert steps.tolist() == sorted({round(2 ** (k / 4)) for k in range(31)} | {200})
    assert result["survival"].survival.values == pytest.approx(
        np.isfinite(x[:, steps]).mean(axis=0)
    )


def test_trajectories_can_be_thinned(result, x):
    np.testing.assert_array_equal(result["sparse"].position[..., 0], x[:2, 21:61:7])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MEASURES)
def test_xarray_opens_the_file_itself(result, name):
    with xarray.open_dataset(result.path, group=f"measure/{name}") as direct:
        xarray.testing.assert_equal(direct.load(), result[name])
