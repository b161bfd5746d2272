"""The exponent solver's noise and kernel, against the exact covariance and the shapes' geometry."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.shapes.wedge import WedgeShape
from rfbm_hpc.geometry.vectors import cos_sin
from rfbm_hpc.jit import kernel
from rfbm_hpc.noise.scaled_steps import SUMS_AT_ONCE, increment_size, step_filter
from rfbm_hpc.stepping import replicas
from rfbm_hpc.stepping.replicas import WIDTH, walk_block


@pytest.mark.parametrize("level", [3, 6, 10])
@pytest.mark.parametrize("alpha", [0.3, 0.8, 1, 1.001, 1.6, 1.95])
def test_the_scaled_steps_add_up_to_fractional_brownian_motion(alpha, level):
    hurst, delta = alpha / 2, 2.0**-level
    first, weights, losses = step_filter(hurst, delta)
    ages = np.arange(int(9 / min(hurst, 1 - hurst) / delta))
    response = np.r_[first, sum(w * (1 - x) ** ages for w, x in zip(weights, losses, strict=True))]
    walk = lfilter([1], [np.exp(hurst * delta), -1], response)  # Y after one white number
    for lag in (1, 2, 5, 2**level // 2, 2**level, 4 * 2**level):
        t = np.exp(lag * delta)  # the covariance of B(1) and B(t), scaled
        exact = 2 - (1 + t**alpha - (t - 1) ** alpha) / t**hurst
        made = np.sum((walk - np.r_[np.zeros(lag), walk[:-lag]]) ** 2)
        assert made == pytest.approx(exact, rel=1e-3)
        if lag == 1:
            assert increment_size(hurst, delta) ** 2 == pytest.approx(exact)


@pytest.mark.parametrize("level", [3, 10, 18])
@pytest.mark.parametrize("alpha", [0.3, 0.999, 1.95])
def test_the_noise_knows_no_more_than_the_past_steps(alpha, level):
    """A filter has a causal inverse if its response does not wind round zero."""
    first, weights, losses = step_filter(alpha / 2, 2.0**-level)
    turns = np.expm1(1j * np.geomspace(losses[0] / 100, np.pi, 2000))
    response = first + (weights / (turns[:, None] + losses)).sum(axis=1)
    assert np.abs(np.unwrap(np.angle(response))).max() < np.pi / 2


@kernel
def _walk(block, constants, axes, white):
    walk_block(block, constants, axes, SUMS_AT_ONCE, white)


def step(starts, ends, half_angle, shift):
    """Return where the kernel puts steps between these points, which have the cone's axis first."""
    axes = starts.shape[1]
    constants = np.zeros(replicas.CONSTANTS, np.float32)
    places = [replicas.FIRST, replicas.COS, replicas.SIN, replicas.SHIFT, replicas.IN_PLANE]
    constants[places] = 1, *cos_sin(half_angle), shift, axes == 2
    block = np.zeros((replicas.SUMS + axes * SUMS_AT_ONCE, WIDTH), np.float32)
    block[:axes] = starts.T
    _walk(block, constants, axes, np.float32((ends - starts).T).ravel())
    return block[:axes].T


@pytest.mark.parametrize("half_angle", [7.5, 45, 90, 135, 170])
@pytest.mark.parametrize("axes", [2, 3])
def test_a_step_ends_at_the_nearest_point_of_the_shape(axes, half_angle):
    shape = with_defaults(WedgeShape(1e6, *cos_sin(half_angle)))
    order = [0, 1] if axes == 2 else [1, 2, 0]  # the shape of a cone has its axis last
    for ends in np.random.default_rng(1).normal(size=(8, WIDTH, axes)):
        nearest = [shape.nearest(tuple(end)) for end in ends[:, order].tolist()]
        assert step(ends, ends, half_angle, 0)[:, order] == pytest.approx(
            np.array(nearest), abs=1e-5
        )
        before, after = (
            np.array([shape.depth(tuple(x)) for x in points[:, order].tolist()])
            for points in (ends, step(ends, ends, half_angle, 0.2))
        )
        assert after == pytest.approx(np.maximum(before, 0.2), abs=1e-5)


def test_a_step_does_not_jump_the_slit_but_may_pass_its_tip():
    starts, ends = np.zeros((2, WIDTH, 2))
    starts[:3], ends[:3] = [(-2, 0.5), (-2, -0.5), (2, 0.5)], [(-3, -1), (-1, 1), (1, -1)]
    assert step(starts, ends, 180, 0.1)[:3] == pytest.approx(
        np.array([(-3, 0.1), (-1, -0.1), (1, -1)])
    )
