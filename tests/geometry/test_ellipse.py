"""The ellipse against a search along its outline in 60 digits, and against Steiner's formula."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import ellipe

from shape_examples import build, geometry


def searched(a, b, x):
    """The distance and the nearest point, by trisection of the quarter of the outline that x faces."""
    with localcontext(prec=60):
        a, b, u, v = (abs(Decimal(value)) for value in (a, b, *x))

        def at(t):
            point = a * (1 - t * t) / (1 + t * t), b * 2 * t / (1 + t * t)
            return (point[0] - u) ** 2 + (point[1] - v) ** 2, point

        low, high = Decimal(0), Decimal(1)
        for _ in range(160):
            first, second = (2 * low + high) / 3, (low + 2 * high) / 3
            low, high = (low, second) if at(first)[0] < at(second)[0] else (first, high)
        square, point = at(low)
        return float(square.sqrt()), np.copysign(np.array(point, float), x)


@given(
    a=st.sampled_from([1e-6, 1.0, 7.0, 3e9, 1e14]),
    ratio=st.sampled_from([1, 1 - 1e-12, 0.5, 1e-3, 1e-8]),
    upright=st.booleans(),
    angle=st.floats(-math.pi, math.pi) | st.sampled_from([0, math.pi / 2, 1e-9]),
    scale=st.floats(0, 3) | st.sampled_from([0, 1, 1 + 1e-14, 1 - 1e-14, 1 + 1e-9, 1e6]),
)
@example(a=1.0, ratio=0.5, upright=False, angle=0, scale=0.75)  # the centre of curvature of a tip
@settings(max_examples=200)
def test_distance_and_nearest_point_are_exact_but_for_rounding(a, ratio, upright, angle, scale):
    a, b = (a * ratio, a) if upright else (a, a * ratio)
    shape = geometry(build({"shape": "ellipse", "semi_axes": [a, b]}))
    x = (scale * a * math.cos(angle), scale * b * math.sin(angle))
    (distance, foot), rounding = searched(a, b, x), 2.0**-50 * max(a, b, *map(abs, x))
    assert abs(abs(shape.depth(x)) - distance) <= rounding
    assert shape.contains(nearest := shape.nearest(x))
    assert math.dist(nearest, x if shape.contains(x) else foot) <= 2 * rounding


@pytest.mark.slow
@pytest.mark.parametrize("a", [8, 1e14])
def test_layers_follow_from_the_perimeter(a):
    """Up to the least radius of curvature, the layer of depth t has the area P·t − π·t²."""
    domain, t = build({"shape": "ellipse", "semi_axes": [a, a / 2]}), np.geomspace(1e-3, a / 4, 30)
    expected = np.diff(4 * a * ellipe(0.75) * t - math.pi * t * t)
    np.testing.assert_allclose(domain.wall_volumes(None, t, False), expected, rtol=1e-3)
    assert domain.volume == pytest.approx(math.pi * a * a / 2, rel=1e-5)
