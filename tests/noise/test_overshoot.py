"""The constant of the wall shift, against its exact value and against new paths."""

import math
import runpy

import numpy as np
import pytest
from scipy.special import zeta

from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.overshoot import overshoot, overshoot_error
from support import ROOT


def test_it_is_exact_for_brownian_motion():
    """α = 1 is not among the values that the interpolation was made from."""
    assert abs(overshoot(1) + zeta(0.5) / math.sqrt(math.tau)) < 2 * overshoot_error(1) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.35, 0.8, 1.6, 1.95])
def test_a_fresh_measurement_agrees_between_the_measured_values(alpha):
    measure = runpy.run_path(ROOT / "benchmarks/overshoot.py")["measure"]
    beta, error, _ = measure(alpha, {2**8: 2**15, 2**11: 2**14}, seed=1)
    assert abs(beta - overshoot(alpha)) < 4.5 * math.hypot(error, overshoot_error(alpha))
    assert error < 0.007 * beta


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.8, 1.4])
def test_it_is_what_every_eighth_point_of_an_ordinary_path_misses(alpha):
    """These paths are not periodic. Bridges have their maximum far from both ends."""
    steps, random = 2**12, np.random.default_rng(2)
    spectrum = np.fft.hfft(Correlation(alpha).covariance(steps + 1))[: steps + 1]
    white = np.fft.rfft(random.standard_normal((1500, 2 * steps)))
    path = np.fft.irfft(white * np.sqrt(spectrum))[:, :steps].cumsum(axis=1)
    path -= path[:, -1:] * np.arange(1, steps + 1) / steps
    maxima = path.reshape(len(path), -1, 8).max(axis=1)
    missed = (maxima.max(axis=1) - maxima.mean(axis=1)) / (8 ** (alpha / 2) - 1)
    assert abs(missed.mean() - overshoot(alpha)) < 4.5 * missed.std() / math.sqrt(len(missed))


@pytest.mark.parametrize("alpha", [0.29, 2, math.nan])
def test_it_is_not_guessed_where_it_was_not_measured(alpha):
    with pytest.raises(ValueError, match="known for alpha"):
        overshoot(alpha)
