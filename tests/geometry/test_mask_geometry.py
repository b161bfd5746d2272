"""The compiled geometry of masks against plain twins that look at every pixel."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rfbm_hpc.geometry.shapes.mask.pixels import Pixels, outline_of
from rfbm_hpc.geometry.shapes.mask.shape import BEYOND, MARGIN
from rfbm_hpc.geometry.shapes.mask.volumes import BoxVolumes, wall_volumes
from rfbm_hpc.geometry.vectors import row_of
from rfbm_hpc.jit import kernel

DIMENSIONS = pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])


@kernel
def _probe_mask(shape, zero_point, points, ends, scalars, vectors):
    for row in range(len(points)):
        x = row_of(points, row, zero_point)
        nearest, normal = shape.nearest(x), shape.normal(x, -1)
        scalars[0, row], scalars[1, row] = shape.contains(x), shape.depth(x)
        scalars[2, row] = shape.clearance(x)
        scalars[3, row] = shape.leaves(nearest, row_of(ends, row, zero_point))
        for axis in range(len(x)):
            vectors[0, row, axis], vectors[1, row, axis] = nearest[axis], normal[axis]


def probe(pixels, points, ends=None):
    points = np.array(points, float)
    ends = points if ends is None else np.array(ends, float)
    scalars, vectors = np.empty((4, len(points))), np.empty((2, *points.shape))
    _probe_mask(pixels.geometry(), (0.0,) * points.shape[1], points, ends, scalars, vectors)
    names = ("contains", "depth", "clearance", "leaves", "nearest", "normal")
    return dict(zip(names, [*scalars, *vectors], strict=True))


def distance_to(chosen, pixels, points, offset=0):
    low, pixel = (np.argwhere(chosen) - offset) * pixels.pixel + pixels.low, pixels.pixel
    gaps = np.maximum(low - points[:, None], points[:, None] - low - pixel).clip(0)
    return np.linalg.norm(gaps, axis=2).min(axis=1)


def true_depth(pixels, points):
    to_gap = distance_to(np.pad(~pixels.tissue, 1, constant_values=True), pixels, points, 1)
    to_tissue = distance_to(pixels.tissue, pixels, points)
    return np.where(to_tissue > 0, -to_tissue, to_gap)


@st.composite
def masks(draw, ndim):
    coarse = draw(
        arrays(bool, array_shapes(min_dims=ndim, max_dims=ndim, max_side=5)).filter(np.any)
    )
    tissue = np.kron(coarse, np.ones((draw(st.sampled_from([1, 1, 7 - ndim])),) * ndim, bool))
    pixel = draw(st.sampled_from([(1.0, 1.0, 1.0), (0.1, 0.1, 0.1), (25.0, 10.0, 40.0)]))
    low = draw(st.sampled_from([(0.0, 0.0, 0.0), (-0.3, 1200.7, -90.0)]))
    return Pixels(tissue, None, pixel[:ndim], low[:ndim])


def scattered(pixels, count=200, beyond=1.0):
    shape = np.array(pixels.tissue.shape)
    return (
        np.random.default_rng(1).uniform(-beyond, shape + beyond, (count, len(shape)))
        * pixels.pixel
        + pixels.low
    )


@pytest.mark.slow
@DIMENSIONS
@given(st.data())
@settings(max_examples=40)
def test_distances_are_exact_at_corners_and_near_walls(ndim, data):
    pixels = data.draw(masks(ndim))
    corners = np.round((scattered(pixels, 50, 0) - pixels.low) / pixels.pixel)
    corners = corners * pixels.pixel + pixels.low
    at_corners = probe(pixels, corners)
    np.testing.assert_allclose(at_corners["depth"], true_depth(pixels, corners), 1e-6, 1e-9)
    assert (at_corners["contains"] == (true_depth(pixels, corners) > -1e-9)).all()
    assert (at_corners["contains"] == pixels.inside(corners)).all()
    points = scattered(pixels, beyond=0.99)
    found, depth = probe(pixels, points), true_depth(pixels, points)
    near = np.abs(depth) < min(pixels.pixel)
    np.testing.assert_allclose(found["depth"][near], depth[near], atol=1e-9)
    assert np.abs(found["depth"] - depth).max() <= np.linalg.norm(pixels.pixel) / 2
    assert (found["contains"] == (depth > 0)).all()
    assert (found["clearance"] <= depth.clip(0)).all()
    on_wall = (points - depth[:, None] * found["normal"])[near]
    np.testing.assert_allclose(true_depth(pixels, on_wall), 0, atol=1e-9)


@pytest.mark.slow
@DIMENSIONS
@given(st.data(), st.sampled_from([1.0, 5.0, 1e6]))
@settings(max_examples=40)
def test_the_nearest_point_is_the_nearest_and_inside(ndim, data, beyond):
    pixels = data.draw(masks(ndim))
    points = scattered(pixels, beyond=beyond)
    found = probe(pixels, points)
    gap = distance_to(pixels.tissue, pixels, points)
    np.testing.assert_allclose(np.linalg.norm(found["nearest"] - points, axis=1), gap, 1e-12, 1e-7)
    assert pixels.tissue[
        tuple(((found["nearest"] - pixels.low) // pixels.pixel).astype(int).T)
    ].all()
    np.testing.assert_allclose(-found["depth"].clip(max=0), gap, 1e-6, max(pixels.pixel))


@given(masks(2))
@settings(max_examples=40)
def test_a_segment_leaves_where_it_crosses_the_outline(pixels):
    points = scattered(pixels)
    starts = points[pixels.inside(points)]
    ends = points[::-1][: len(starts)] + 0.01 * min(pixels.pixel)
    outline = shapely.MultiLineString(
        [line * pixels.pixel + pixels.low for line in outline_of(pixels.tissue)]
    )
    crossed = shapely.intersection(shapely.linestrings(np.stack([starts, ends], 1)), outline)
    share = shapely.distance(shapely.points(starts), crossed) / np.linalg.norm(
        ends - starts, axis=1
    )
    expected = np.nan_to_num(share, nan=np.inf)
    np.testing.assert_allclose(probe(pixels, starts, ends)["leaves"], expected, atol=1e-9)


def test_a_segment_may_run_along_a_wall_and_end_on_one():
    pixels = Pixels(np.array([[1, 0], [1, 1], [0, 1]], bool), None, (1.0, 1.0))
    leaves = probe(pixels, [[0, 1], [0.5, 0.5], [0.5, 1]], [[3, 1], [2, 0.5], [0.5, 2]])["leaves"]
    assert leaves.tolist() == [np.inf, np.inf, 0]


def test_a_hole_is_a_gap_that_the_outside_does_not_touch_even_at_a_corner():
    tissue = np.ones((7, 7), bool)
    tissue[0, 0] = tissue[1, 1] = tissue[4, 4] = False
    pixels = Pixels(tissue, None, (1.0, 1.0))
    codes = pixels.codes[MARGIN:-MARGIN, MARGIN:-MARGIN] & BEYOND
    assert (pixels.holes, codes[1, 1], codes[4, 4]) == (1, 1, 2)


@pytest.mark.parametrize("ndim", [2, 3])
@given(st.data())
@settings(max_examples=20)
def test_grid_volumes_are_the_overlaps_with_pixels(ndim, data):
    pixels = data.draw(masks(ndim))
    edges = np.sort(scattered(pixels, 5), axis=0).T
    low = np.argwhere(pixels.tissue) * pixels.pixel + pixels.low
    expected = np.ones(len(low))
    for axis, along in enumerate(edges):
        clipped = np.clip(along[:, None], low[:, axis], low[:, axis] + pixels.pixel[axis])
        expected = expected[..., None, :] * np.diff(clipped, axis=0)
    volumes = BoxVolumes(pixels, dict(enumerate(edges)), ndim, True)
    np.testing.assert_allclose(volumes[1:3], expected.sum(axis=-1)[1:3], atol=1e-7)


@DIMENSIONS
def test_volumes_near_the_walls_of_a_hollow_cube(ndim):
    tissue = np.ones((12,) * ndim, bool)
    tissue[(slice(4, 8),) * ndim] = False
    pixels, d = Pixels(tissue, None, (1.0,) * ndim), np.array([0, 1e-4, 1e-3, 0.01, 0.1, 0.5, 1])

    def grown(side):  # Steiner's formula
        if ndim == 2:
            return 4 * side * d + np.pi * d**2
        return 6 * side**2 * d + 3 * np.pi * side * d**2 + 4 / 3 * np.pi * d**3

    outer, inner = -np.diff((12 - 2 * d) ** ndim), np.diff(grown(4))
    for wall, expected in ((0, outer), (1, inner), (None, outer + inner)):
        np.testing.assert_allclose(wall_volumes(pixels, wall, d, True), expected, rtol=0.01)
    d = np.array([0, 0.5, 1, 3, 6])
    outside = wall_volumes(pixels, 0, -d[::-1], False)[::-1]
    np.testing.assert_allclose(outside, np.diff(grown(12)), rtol=0.02)
