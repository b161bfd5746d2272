"""The covariance, the spectrum and the filter bank, with no sampling."""

import subprocess
import sys
from decimal import Decimal, getcontext

import numpy as np
import pytest
from noise_twin import variance_of_sum

from rfbm_hpc.noise.circulant import eigenvalues, embedding_size
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.stream import VALID, design, window_length
from support import ENVIRONMENT

SEAMS = (0, VALID - 3, window_length(0) - 1, 2**29 + 11)


def direct_variance(correlation, steps):
    covariance = correlation.covariance(steps).astype(np.longdouble)
    return float(2 * np.sum(covariance * np.arange(steps, 0, -1)) - steps)


def test_known_covariances():
    expected = [0.31950791, 0.18875254, 0.14617344, 0.07038926]
    assert Correlation(1.4).covariance(11)[[1, 2, 3, 10]] == pytest.approx(expected, abs=5e-9)


@pytest.mark.parametrize("alpha", [0.02, 0.8, 1.6, 1.999])
def test_covariance_does_not_cancel_at_large_lags(alpha):
    getcontext().prec = 50
    ours = Correlation(alpha).covariance(2**20 + 1)
    for lag in (15, 16, 1000, 2**20):
        low, middle, high = (Decimal(lag + k) ** Decimal(alpha) for k in (-1, 0, 1))
        assert ours[lag] == pytest.approx(float((low + high) / 2 - middle), rel=1e-10, abs=0)


@pytest.mark.parametrize("alpha", [0.02, 0.05, 0.3, 0.8, 1.0, 1.6, 1.95, 1.999])
def test_variance_of_sums_is_t_to_the_alpha(alpha):
    bank = design(Correlation(alpha))
    for steps in (1, 2, 7, 100, 2**14, 2**18):
        for first in SEAMS:
            assert variance_of_sum(bank, first, steps) == pytest.approx(steps**alpha, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.05, 1.999])
def test_variance_of_a_long_sum(alpha):
    assert variance_of_sum(design(Correlation(alpha)), 2**29, 2**24) == pytest.approx(
        2 ** (24 * alpha), rel=1e-6
    )


def test_a_missing_band_is_noticed():
    bank = design(Correlation(1.6))
    gains = bank.gains.copy()
    gains[9] = 0
    assert variance_of_sum(bank._replace(gains=gains), 0, 2**14) != pytest.approx(
        2 ** (14 * 1.6), rel=1e-6
    )


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1.6, 1.999])
@pytest.mark.parametrize("time", [1, 30, 1e4, 1e7])
@pytest.mark.parametrize(
    "exponent", [None, *(pytest.param(mu, marks=pytest.mark.slow) for mu in (0.1, 2.5))]
)
def test_tempered_variance_of_sums_is_the_direct_sum(alpha, time, exponent):
    correlation = Correlation(alpha, time, exponent)
    bank = design(correlation)
    for steps, first in zip((1, 7, 3000, 2**18), SEAMS, strict=True):
        assert variance_of_sum(bank, first, steps) == pytest.approx(
            direct_variance(correlation, steps), rel=1e-6
        )


@pytest.mark.parametrize(
    ("time", "exponent"),
    [(0.01, None), (1e25, None), (100, 1e-5), (1e3, 900), (1e20, 1), (1e-3, 0.5)],
)
def test_extreme_tempering(time, exponent):
    correlation = Correlation(1.9, time, exponent)
    ours = variance_of_sum(design(correlation), 5, 5000)
    assert ours == pytest.approx(direct_variance(correlation, 5000), rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("alpha", [0.02, 1.0, 1.9, 1.999])
@pytest.mark.parametrize("steps", [1, 2, 3, 10, 11, 16, 1000, 4097, 7919])
def test_the_embedding_holds_the_exact_covariance(alpha, steps):
    correlation = Correlation(alpha)
    values = eigenvalues(correlation, embedding_size(steps))
    assert values.min() > 0
    assert np.fft.ifft(values).real[:steps] == pytest.approx(
        correlation.covariance(steps), abs=1e-12
    )


@pytest.mark.slow
def test_the_filters_are_the_same_on_other_processors():
    script = """
import hashlib, sys, numpy as np
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.stream import design
for version in (1, 2):
    digest = hashlib.sha256()
    for noise in [(0.3,), (0.8,), (1.0,), (1.2,), (1.6,), (1.95,), (1.6, 1e3), (1.4, 1e4, 2.5)]:
        gains, interpolator, rest = design(Correlation(*noise), version)
        for part in (gains, interpolator, np.sqrt(rest)):
            digest.update(np.asarray(part, np.float32).tobytes())
    print(digest.hexdigest())
"""
    vectors = " ".join(np._core._multiarray_umath.__cpu_dispatch__)
    old, new = zip(
        *(
            subprocess.check_output(
                [sys.executable, "-c", script], env={**ENVIRONMENT, **machine}, timeout=100
            ).split()
            for machine in (
                {"OPENBLAS_CORETYPE": "Haswell"},
                {"OPENBLAS_CORETYPE": "Sandybridge"},
                {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": vectors},
            )
        ),
        strict=True,
    )
    assert len(set(new)) == 1
    assert len(set(old)) > 1  # or this test could not tell
