import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc.analysis.fitting.power_law import PowerLaw, Series, jackknife, local_slopes
from rfbm_hpc.measures.sums import ratio


def integral(edges, power):
    """Of x^(power − 1) over each bin."""
    return np.diff(edges**power) / power


def fitted(series):
    exponent, parts, amplitude = PowerLaw(series).fitted()
    return exponent, np.linalg.norm(parts), amplitude


def binned(edges, sums, dimensions=1):
    return Series(edges[:-1], edges[1:], sums, np.ones_like(sums), integral(edges, dimensions))


@given(
    kappa=st.floats(-0.99, 6),
    dimensions=st.integers(1, 8),
    growth=st.lists(st.floats(1.01, 5), min_size=2, max_size=12),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_an_exact_law_is_recovered_from_any_bins(kappa, dimensions, growth, unit):
    edges = unit * np.cumprod([1, *growth])
    if np.ptp(np.log(edges)) < 0.1:
        return  # too narrow to tell the dimensions apart, and too narrow for them to matter
    sums = np.tile(7 * integral(edges, kappa + dimensions), (2, 1))
    exponent, error, amplitude = fitted(binned(edges, sums, dimensions))
    assert exponent == pytest.approx(kappa, abs=1e-8)
    assert amplitude == pytest.approx(7, rel=1e-6)
    assert error < 1e-8


def test_points_in_time():
    time = np.array([1.0, 2, 3, 50, 1000])
    series = Series(time, time, 3 * time[None] ** -0.4, np.ones((1, 5)))
    exponent, error, amplitude = fitted(series)
    assert (exponent, amplitude) == pytest.approx((-0.4, 3))
    assert np.isnan(error)  # one batch has no scatter


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "counts"), [(-0.75, 1e4), (0.5, 0.1)])
def test_errors_cover_the_exponent_68_percent_of_the_time(kappa, counts):
    """Each batch has its own tilt and level, as when one particle lingers; the second is sparse."""
    random, trials, batches = np.random.default_rng(1), 400, 32
    edges = np.geomspace(1, 100, 15)
    expected, side = counts * integral(edges, kappa + 1), np.linspace(-1, 1, 14)
    deviations = []
    for _ in range(trials):
        level, tilt = random.gamma(4, 1 / 4, (batches, 1)), random.uniform(-0.9, 0.9, (batches, 1))
        sums = random.poisson(expected * level * (1 + tilt * side)).astype(float)
        exponent, error, _ = fitted(binned(edges, sums))
        deviations.append((exponent - kappa) / error)
    covered = 0.675  # Student's t with 31 degrees of freedom
    assert np.mean(np.abs(deviations) < 1) == pytest.approx(
        covered, abs=3 * np.sqrt(covered * (1 - covered) / trials)
    )
    assert abs(np.mean(deviations)) < 4 / np.sqrt(trials)


def test_the_jackknife_of_a_mean_is_its_standard_error():
    sums, samples = np.random.default_rng(2).normal(size=(20, 1)), np.full((20, 1), 5)
    sums[3] = samples[3] = 0
    mean, error = ratio(sums, samples)
    assert jackknife(lambda means: means[0], sums, samples) == pytest.approx((mean[0], error[0]))


def test_batches_of_unequal_size_give_the_right_variance():
    random, sizes = np.random.default_rng(3), np.array([[1]] * 8 + [[20]] * 2)
    sums = random.normal(size=(2000, *sizes.shape)) * np.sqrt(sizes)
    squares = np.array([jackknife(lambda means: means[0], one, sizes)[1] ** 2 for one in sums])
    assert abs(squares.mean() - 1 / sizes.sum()) < 4 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize("counts", [[0, 0, 0, 0, 0], [0, 0, 9, 0, 0], [0, 0, 0, 4, 9]])
def test_counts_that_fix_no_slope_give_nan(counts):
    series = binned(2.0 ** np.arange(6), np.array([counts, counts], float))
    assert np.isnan(fitted(series)).all()


def test_a_range_keeps_whole_bins_and_never_the_one_from_zero():
    edges = np.array([0, 0.1, 0.1 * 3, 1, 2, 4])
    series = binned(edges, np.ones((2, 5)))
    assert series.within(0, 0.3).low.tolist() == [0.1]
    assert series.within(0.2, 3).high.tolist() == [1, 2]


def test_local_slopes_follow_a_bend_with_the_errors_of_full_fits():
    edges = np.geomspace(1, 1e4, 41)
    mass = np.where(edges < 100, edges**0.5, edges**2 / 1000)
    counts = np.random.default_rng(5).poisson(1e4 * np.diff(mass), (32, 40))
    series = Series(edges[:-1], edges[1:], counts, np.ones_like(counts), np.diff(edges))
    x, slope, error = local_slopes(series, 2).T
    np.testing.assert_allclose(np.log10(x), np.arange(0.25, 4, 0.5))
    assert (np.abs(slope - np.where(x < 100, -0.5, 1)) < 4.5 * error).all()
    assert error[0] == pytest.approx(fitted(series.within(1, 10**0.5))[1], rel=0.01)
