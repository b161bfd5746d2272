"""The single-precision generators that really run."""

import math
import subprocess
import sys

import noise_twin
import numpy as np
import pytest
from scipy.special import ndtr

import rfbm_hpc
from rfbm_hpc import fgn
from rfbm_hpc.noise.circulant import eigenvalues, embedding_size
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.source import _to_uniform
from rfbm_hpc.noise.stream import design, window_length
from support import ENVIRONMENT, assert_within_errors, deck, simulate

METHODS = ("circulant", "stream")
WINDOW = window_length(0)


@pytest.mark.parametrize("alpha", [0.05, 1.6, 1.999])
@pytest.mark.parametrize("start", [0, 8 * WINDOW - 3000, 2**29 - 100, 2**40 - 3 * WINDOW])
def test_stream_is_its_double_precision_twin(alpha, start):
    ours = fgn(3 * WINDOW, alpha=alpha, seed=2**40 + 3, particles=2, start=start)[1]
    twin = noise_twin.stream(design(Correlation(alpha)), 2**40 + 3, 1, 0, start, 3 * WINDOW)
    assert np.abs(ours - twin).max() < 5e-6
    # Rounding has no bias, which a long sum would bring out.
    assert abs(np.sum(ours - twin)) < 1e-6 * (3 * WINDOW) ** max(alpha / 2, 0.5)


@pytest.mark.parametrize("steps", [1, 11, 1000, 2100, 4096, 4097, 5000, 20000])
def test_circulant_is_its_double_precision_twin(steps):
    size = embedding_size(steps)
    white = noise_twin.complex_normals(np.arange(size), 20, 2 << 16, 5)
    if 2**12 < size <= 2**14:
        white = white.reshape(4, -1).T.ravel()
    twin = np.fft.fft(white * np.sqrt(eigenvalues(Correlation(1.6), size) / size))[:steps]
    even, odd = fgn(steps, alpha=1.6, seed=5, particles=42)[40:]
    assert np.abs(even + 1j * odd - twin).max() < 5e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("alpha", "steps"), [(1.9, 16), (1.9, 1), (1.9, 2), (0.02, 3), (1.999, 64), (0.02, 997)]
)
def test_variance_of_short_sums(alpha, steps):
    sums = fgn(steps, alpha=alpha, sigma=3, particles=20000).sum(axis=1) / 3
    assert_within_errors(np.mean(sums**2) / steps**alpha, 1, math.sqrt(2 / sums.size))


@pytest.mark.parametrize("steps", [10, 11, 101])
def test_ordinary_diffusion_has_independent_steps(steps):
    noise = fgn(steps, alpha=1, particles=20000)
    assert noise.shape == (20000, steps)
    identity = np.eye(steps)
    assert_within_errors(
        noise.T @ noise / 20000, identity, np.sqrt((1 + identity) / 20000), errors=5.5
    )


def test_the_two_particles_of_one_transform_are_independent():
    sums = fgn(64, alpha=1.6, particles=40000).sum(axis=1) / 64**0.8
    assert_within_errors(np.mean(sums[::2] * sums[1::2]), 0, 20000**-0.5)


@pytest.mark.parametrize("method", METHODS)
def test_no_call_depends_on_an_earlier_one(method):
    first = fgn(1000, alpha=1.6, method=method)
    assert not np.array_equal(fgn(100, alpha=0.7, method=method), first[:100])
    assert np.array_equal(fgn(1000, alpha=1.6, method=method), first)
    assert np.array_equal(fgn(1000, hurst=0.8, method=method, particles=3)[0], first)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("other", [2, 2**32 + 1])
def test_seeds_share_no_particle(method, other):
    both = [fgn(8, alpha=1.6, seed=seed, method=method, particles=50) for seed in (1, other)]
    assert len(np.unique(np.vstack(both), axis=0)) == 100


def test_any_stretch_is_part_of_the_whole():
    whole = fgn(20 * WINDOW, alpha=1.3, method="stream")
    for start in (1, WINDOW - 1, 17 * WINDOW + 5):
        assert np.array_equal(fgn(WINDOW + 9, alpha=1.3, start=start), whole[start:][: WINDOW + 9])


@pytest.mark.parametrize("method", METHODS)
def test_fgn_is_the_noise_of_a_run(method):
    noise = {"method": method, "sigma": 0.3}
    tables = deck(
        3, 500, 0.7, {"shape": "free"}, run={"seed": 9}, noise=noise, measure={"trajectories": {}}
    )
    position = simulate(tables)["trajectories"].position.values[:, 1:, 0]
    assert np.array_equal(
        position, fgn(500, alpha=0.7, seed=9, particles=3, **noise).cumsum(axis=1)
    )


def test_binary_and_uniform_steps_follow_the_gaussian_ones():
    gaussian = fgn(4000, alpha=1.6)
    assert np.array_equal(
        fgn(4000, alpha=1.6, sigma=2, distribution="binary"), 2 * np.sign(gaussian)
    )
    uniform = [math.erf(value / math.sqrt(2)) for value in gaussian]
    assert fgn(4000, alpha=1.6, sigma=2, distribution="uniform") == pytest.approx(uniform, abs=1e-7)


def test_uniform_steps_are_exact_to_single_precision_far_into_the_tails():
    gaussian = np.linspace(-9, 9, 100_003, dtype=np.float32)
    _to_uniform(uniform := gaussian.copy())
    assert np.abs(uniform - (ndtr(gaussian.astype(float)) - 0.5)).max() < 2.0**-26 + 1e-8


@pytest.mark.parametrize(("distribution", "divisor"), [("binary", 1), ("uniform", 2)])
def test_their_covariance_is_an_arcsine(distribution, divisor):
    noise = fgn(4, alpha=1.6, particles=100_000, distribution=distribution)
    products = noise[:, :1] * noise[:, 1:]
    expected = 2 / np.pi * np.arcsin(Correlation(1.6).covariance(4)[1:] / divisor) / divisor**2
    assert_within_errors(
        products.mean(axis=0), expected, products.std(axis=0) / math.sqrt(len(noise))
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"alpha": 2}, "alpha = 2"),
        ({}, "alpha"),
        ({"alpha": 1, "hurst": 0.5}, "hurst"),
        *(({"alpha": 1, "start": start}, "start") for start in (-1, 0.5, math.nan, "a", True)),
        ({"alpha": 1, "start": 0, "method": "circulant"}, "start"),
        ({"alpha": 1, "particles": 0}, "particles"),
    ],
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(rfbm_hpc.InputError, match=named):
        fgn(10, **arguments)


@pytest.mark.slow
def test_a_processor_without_vector_units_draws_the_same_bits():
    script = (
        "import rfbm_hpc, sys, hashlib\n"
        "for method in ('stream', 'circulant'):\n"
        "    print(hashlib.sha256(rfbm_hpc.fgn(4000, alpha=1.6, method=method)).hexdigest())\n"
        "assert 'mpi4py.MPI' not in sys.modules"
    )
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", script], env={**ENVIRONMENT, **extra}, timeout=200
        )
        for extra in ({}, {"NUMBA_CPU_NAME": "generic"})
    ]
    assert printed[0] == printed[1]
