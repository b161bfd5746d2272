"""Bin volumes against shapely's areas and against formulas. Each must be good to 0.1%."""

import math

import numpy as np
import pytest
import shapely
from scipy.integrate import quad

from rfbm_hpc.deck.deck import Deck
from shape_examples import BOUNDED, EXAMPLES, build
from support import deck

SOFT = {"rule": "soft", "amplitude": 1, "decay": 1}
PLANE = [name for name in BOUNDED if build(EXAMPLES[name]).ndim == 2]


def volumes(domain, kind, keys=(), **tables):
    """The volumes, and the edges along each axis."""
    plan = Deck(deck(domain=domain, measure={kind: dict(keys)}, **tables)).case(0).plans[kind]
    plan.prepare()
    return plan.volumes, *plan.bins.edges.values()


def assert_close(found, expected, negligible=0.0):
    assert np.max(expected) > 0
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=negligible)


def pie(centre, radius, low, high):
    angle = np.radians(np.linspace(low, high, 4000))
    rim = centre + radius * np.c_[np.cos(angle), np.sin(angle)]
    return shapely.Polygon(rim[:-1] if high - low == 360 else [centre, *rim])


def region(table):
    if table["shape"] == "ellipse":
        return shapely.transform(pie((0, 0), 1, 0, 360), lambda points: points * table["semi_axes"])
    if table["shape"] not in ("disk", "ring", "sector"):
        outer, *holes = build(table).outline()
        return shapely.Polygon(outer, holes)
    half = table.get("opening_angle", 360) / 2
    hole = (
        pie((0, 0), table["inner_radius"], 0, 360) if "inner_radius" in table else shapely.Point()
    )
    return pie((0, 0), table["radius"], -half, half) - hole


def rough(vertices, radius=1000):
    angle = np.arange(vertices) * math.tau / vertices
    r = radius * (1 + 0.1 * np.random.default_rng(1).random(vertices))
    return {"shape": "polygon", "vertices": np.c_[r * np.cos(angle), r * np.sin(angle)].tolist()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PLANE, "rough"])
def test_every_kind_in_the_plane(name):
    table = EXAMPLES.get(name) or {**rough(600, 7), "holes": EXAMPLES["polygon"]["holes"]}
    area, origin = region(table), np.array([1.5, -0.5])

    def check(found, parts, summed=True):
        areas = shapely.area(shapely.intersection(area, parts))
        assert_close(found, np.diff(areas) if summed else areas, 2e-6)

    found, x, y = volumes(table, "grid", {"bins": [17, 12]})
    check(found, shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]), summed=False)
    found, y = volumes(table, "grid", {"bins": 9, "axes": ["y"], "slab": {"x": [0.5, 3]}})
    check(found, shapely.box(0.5, -99, 3, y))
    found, radii = volumes(table, "radial", {"edges": [0.1, 1, 2.5, 3.1, 4.9, 5.5, 7.9, 30]})
    check(found, [pie((0, 0), r, 0, 360) for r in radii])
    found, angles = volumes(table, "angular", {"bins": 11, "range": [-100, 250]})
    check(found, [pie((0, 0), 99, -101, angle) for angle in angles])
    aim = {"origin": origin.tolist(), "direction": [-1, 0], "bins": 9, "range": [0.5, 20]}
    found, radii = volumes(table, "cut", {**aim, "half_angle": 110})
    check(found, [pie(origin, r + 1e-9, 70, 290) for r in radii])
    found, radii = volumes(table, "cut", {**aim, "width": 3})
    check(found, [pie(origin, r + 1e-9, 90, 270) & shapely.box(-99, -2, 99, 1) for r in radii])


@pytest.mark.parametrize("name", PLANE)
def test_layers_along_the_walls_in_the_plane(name):
    found, edges = volumes(EXAMPLES[name], "wall_distance", {"bins": 6, "range": [0.01, 1.5]})
    area, walls = region(EXAMPLES[name]), shapely.MultiLineString(build(EXAMPLES[name]).outline())
    layers = [(walls.buffer(depth, quad_segs=128) & area).area for depth in edges]
    if EXAMPLES[name]["shape"] in (
        "disk",
        "ring",
        "sector",
        "ellipse",
    ):  # shapely straightens their arcs
        found, layers = np.append(found[:4].sum(), found[4:]), layers[:1] + layers[4:]
    assert_close(found, np.diff(layers))


@pytest.mark.parametrize("wall", [None, "outer", "inner"])
@pytest.mark.parametrize("soft", [False, True])
def test_layers_along_each_wall_of_a_polygon(wall, soft):
    table, edges = EXAMPLES["polygon"], [-3, -0.7, -0.01, 0, 0.01, 0.5, 1.3, 2.4, 9]
    keys = {"edges": edges, **({"wall": wall} if wall else {})}
    found, _ = volumes(table, "wall_distance", keys, wall=SOFT if soft else {})
    outer = shapely.box(-99, -99, 99, 99).exterior if wall == "inner" else table["vertices"]
    side = shapely.Polygon(outer, None if wall == "outer" else table["holes"])
    counted = shapely.box(-50, -50, 50, 50) if soft else region(table)
    assert_close(found, -np.diff([(side.buffer(-t, 256) & counted).area for t in edges]), 1e-9)


@pytest.mark.parametrize(
    ("domain", "surface"),
    [
        ({"shape": "box", "lengths": [1e9] * 8}, 16e63),
        ({"shape": "sphere", "radius": 1e9}, 4 * math.pi * 1e18),
        ({"shape": "ring", "radius": 1e9, "inner_radius": 3e8}, 2.6e9 * math.pi),
        ({"shape": "sector", "radius": 1e9, "opening_angle": 360}, 2e9 * (math.pi + 1)),
        ({"shape": "cone", "radius": 1e9, "half_angle": 120}, math.pi * 1e18 * (3 + 0.75**0.5)),
        ({"shape": "star", "points": 2, "radius": 4e9, "inner_radius": 3e9}, 2e10),
    ],
)
def test_the_thinnest_layers_of_a_huge_domain(domain, surface):
    found, edges = volumes(domain, "wall_distance")
    assert_close(found[:20], surface * np.diff(edges)[:20])


@pytest.mark.parametrize("half", [10, 60, 90, 135, 180])
@pytest.mark.parametrize("wall", [None, "side"])
def test_layers_of_a_cone_are_solids_of_revolution(half, wall):
    edges, table = (
        [-1, -0.2, 0, 0.1, 0.3, 1, 2, 4],
        {"shape": "cone", "radius": 6, "half_angle": half},
    )
    keys = {"edges": edges, **({"wall": wall} if wall else {})}
    found, _ = volumes(table, "wall_distance", keys, wall=SOFT)
    side = shapely.LineString(
        [(0, 0), 99 * np.array([np.cos(np.radians(half)), np.sin(np.radians(half))])]
    )

    def deeper_than(t):
        radius, layer = 6 - t * (wall is None), side.buffer(abs(t), 512)
        wedge = pie((0, 0), radius, 0, half)
        section = wedge - layer if t >= 0 else wedge | (layer & pie((0, 0), radius, 0, 180))
        return section.area and math.tau * section.centroid.y * section.area  # Pappus

    assert_close(found, -np.diff([deeper_than(t) for t in edges]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sphere", "cone_30", "cone_135"])
def test_cells_that_a_curved_wall_cuts_in_three_dimensions(name):
    table, half = EXAMPLES[name], math.radians(EXAMPLES[name].get("half_angle", 180))
    found, x, y, z = volumes(table, "grid", {"bins": [5, 4, 7]})

    def quadrant(r, a, b):
        """The area of a disk between the axes and the corner (a, b), with its sign."""
        sign, a, b = np.sign(a * b), np.minimum(abs(a), r), np.minimum(abs(b), r)
        low = np.minimum(a, np.sqrt(r * r - b * b))
        under = [t * np.sqrt(r * r - t * t) + r * r * np.arcsin(t / r) for t in (a, low)]
        return sign * (low * b + (under[0] - under[1]) / 2)

    for k in range(7):
        height = z[k] + (np.arange(4000) + 0.5)[:, None, None] / 4000 * (z[1] - z[0])
        rim = np.sqrt(table["radius"] ** 2 - height**2)
        side = np.clip(height * math.tan(half), 1e-9, rim)
        inside = quadrant(side, x[:, None], y)
        inside = inside if half < math.pi / 2 else quadrant(rim, x[:, None], y) - inside
        assert_close(found[..., k], np.diff(np.diff(inside.mean(0), axis=0)) * (z[1] - z[0]), 1e-9)


def test_a_cut_from_the_wall_of_a_huge_sphere():
    aim = {"origin": [0, 6e5, 8e5], "direction": [0, -3, -4], "half_angle": 180}
    found, r = volumes({"shape": "sphere", "radius": 1e6}, "cut", aim)
    assert_close(found, np.diff(math.pi * r**3 * (2 / 3 - r / 4e6)))  # the lens of two balls


def test_the_bins_of_a_tip():
    found, r = volumes({"shape": "cone", "radius": 1e6, "half_angle": 15}, "cut")
    assert_close(found, math.tau / 3 * (1 - math.cos(math.radians(3))) * np.diff(r**3))
    found, r = volumes(
        {"shape": "sector", "radius": 1e6, "opening_angle": 1}, "cut", {"half_angle": 90}
    )
    assert_close(found, math.pi / 360 * np.diff(r**2))


def test_the_edge_of_a_cuboid():
    found, r = volumes(EXAMPLES["cuboid"], "cut", {"axes": ["x", "z"], "range": [0.01, 5]})
    assert_close(found, 8 * math.radians(4.5) * np.diff(r**2))


@pytest.mark.slow
def test_the_corner_of_a_box_in_eight_dimensions():
    found, r = volumes(EXAMPLES["box_8"], "cut", {"range": [0.01, 10], "bins": 12})
    directions = 16 / 15 * math.pi**3 * quad(lambda t: math.sin(t) ** 6, 0, math.radians(4.5))[0]
    assert_close(found, directions * np.diff(r**8) / 8)


def test_shells_that_the_faces_of_a_cuboid_cut():
    found, radii = volumes(EXAMPLES["cuboid"], "radial", {"bins": 200})

    def section(z, r):
        r = math.sqrt(max(r * r - z * z, 1e-12))
        low, high = math.acos(min(3 / r, 1)), math.asin(min(4 / r, 1))
        sides = 3 * math.sqrt(max(r * r - 9, 0)) + 4 * math.sqrt(max(r * r - 16, 0))
        return 48 if r >= 5 else 2 * (sides + r * r * (high - low))

    def ball(r):
        kinks = [math.sqrt(r * r - a * a) for a in (0, 3, 4, 5) if 0 < r * r - a * a < 5.5**2]
        return 2 * quad(section, 0, 5.5, (r,), points=kinks, epsabs=1e-10, epsrel=1e-12)[0]

    assert_close(found, np.diff([ball(r) for r in radii]), 1e-9)


def test_shells_of_a_box_in_eight_dimensions():
    found, radii = volumes({"shape": "box", "lengths": [2] * 8}, "radial", {"bins": 200})
    assert_close(found[:70], math.pi**4 / 24 * np.diff(radii**8)[:70])
    assert found @ (radii[1:] * radii[:-1]) / 256 == pytest.approx(8 / 3, rel=1e-4)  # ⟨r²⟩
    # At a corner Σ(1 − x²) < s is nearly a simplex; the series comes from dx = du / 2√(1 − u).
    s, series = 8 - radii[-2] ** 2, np.array([1.0])
    for _ in range(8):
        series = np.convolve(series, [1, 1 / 2, 3 / 4, 15 / 8])[:4]
    assert_close(
        found[-1], sum(c * s ** (8 + k) / math.factorial(8 + k) for k, c in enumerate(series))
    )


@pytest.mark.parametrize(
    "name", ["interval", "sector_15", "cone_30", pytest.param("box_8", marks=pytest.mark.slow)]
)
def test_open_bins_equal_those_well_inside_a_box(name):
    """With soft walls a formula gives the volume, and with hard ones the chords do."""
    ndim = build(EXAMPLES[name]).ndim
    aim = {"origin": [0.0] * ndim, "direction": [1.0] * ndim, "edges": [0, 0.5, 1.5, 3]}
    for keys in ({**aim, "width": 2}, {**aim, "half_angle": 120}, {**aim, "half_angle": 180}):
        hard = volumes({"shape": "box", "lengths": [9] * ndim}, "cut", keys)[0]
        assert_close(volumes(EXAMPLES[name], "cut", keys, wall=SOFT)[0], hard)


def test_in_free_space_an_angle_is_its_own_volume():
    assert_close(volumes(EXAMPLES["free"], "angular", {"bins": 4})[0], [math.pi / 2] * 4)
    polar = {"angle": "polar", "edges": [0, 60, 180]}
    assert_close(volumes(EXAMPLES["free"], "angular", polar)[0], [math.pi, 3 * math.pi])


@pytest.mark.slow
def test_the_layers_of_a_rough_polygon_add_up_to_its_area():
    angle = np.arange(10_000) * math.tau / 10_000
    r = 1e4 + 2e3 * np.sin(5 * angle) + np.random.default_rng(1).normal(0, 6, angle.size)
    vertices = np.c_[r * np.cos(angle), r * np.sin(angle)]
    found, _ = volumes({"shape": "polygon", "vertices": vertices.tolist()}, "wall_distance")
    assert_close(found.sum(), shapely.Polygon(vertices).area)


@pytest.mark.parametrize("kind", ["grid", "radial", "angular", "cut"])
def test_many_vertices_need_no_chords(kind, monkeypatch):
    """Their number grows as the square of a rough wall's vertices."""
    table, keys = rough(10_000), {"half_angle": 180, "origin": [900, 5]} if kind == "cut" else {}
    monkeypatch.delattr("rfbm_hpc.geometry.domain.Domain.chords")
    found, *_ = volumes(table, kind, keys)
    assert found.sum() == pytest.approx(shapely.Polygon(table["vertices"]).area, rel=1e-10)


@pytest.mark.slow
def test_a_polygon_with_the_most_vertices_is_a_ring():
    angle = np.arange(50_000) * math.tau / 50_000
    outer, hole = ((r * np.c_[np.cos(angle), np.sin(angle)]).tolist() for r in (1000, 300))
    polygon = {"shape": "polygon", "vertices": outer, "holes": [hole]}
    ring = {"shape": "ring", "radius": 1000, "inner_radius": 300}
    layers = {"range": [0.1, 340], "bins": 30}
    measure = {
        "grid": {"bins": 30, "range": [-1001, 1002]},
        "cut": {"origin": [500, 100], "half_angle": 170, "range": [1, 1400]},
        "wall_distance": layers,
        "inner": {**layers, "kind": "wall_distance", "wall": "inner"},
    }
    found, exact = (Deck(deck(domain=d, measure=measure)).case(0).plans for d in (polygon, ring))
    for name in measure:
        assert_close(found[name].bins.volumes(), exact[name].bins.volumes(), 1e-3)


@pytest.mark.parametrize("shape", [{"shape": "disk"}, {"shape": "ring", "inner_radius": 1e13}])
def test_a_thin_layer_at_the_largest_radius_keeps_its_width(shape):
    layers = build({**shape, "radius": 1e14}).wall_volumes(0, np.array([0, 0.1, 0.3]), False)
    assert layers == pytest.approx(2e14 * np.pi * np.array([0.1, 0.2]), rel=1e-12)
