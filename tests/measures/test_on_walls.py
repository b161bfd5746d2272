"""Samples that lie exactly on a wall count in bins that have a volume, and none is lost."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.measures.binners import OffWallBinner
from shape_examples import BOUNDED, EXAMPLES, WALLED, build, geometry, points_around
from support import deck, simulate

ELL = {"shape": "polygon", "vertices": [[0, 0], [40, 0], [40, 15], [15, 15], [15, 40], [0, 40]]}
SECTOR_90 = {"shape": "sector", "radius": 50, "opening_angle": 90}
DOMAINS = {**EXAMPLES, "ell": ELL, "sector_90": {**SECTOR_90, "radius": 5}}
STUCK, BINARY = {"wall": {"rule": "stuck"}}, {"noise": {"distribution": "binary"}}
WIDE = {"grid": {"range": [-60, 60], "bins": 120}}


def on_walls(domain):
    """Histograms that cover the domain, with an edge wherever a wall may lie along one or end."""
    ndim, corners = domain.ndim, np.clip(domain.corners, -50, 50)[:20]

    def edges(values, low, high):
        found = np.unique(np.clip([low, high, *np.ravel(values)], low, high))
        return found[np.append(True, np.diff(found) > 1e-9)].tolist()

    axes, bounds = list(range(min(ndim, 2))), np.clip(domain.bounds, -50, 50)
    depths = [0, 7.5, *(domain.largest_depth(wall) for wall in [None, *range(len(domain.walls))])]
    tables = {
        "grid": {
            "axes": axes,
            "edges": [edges([*corners[:, a], *bounds[a]], -99, 99) for a in axes],
        },
        "radial": {"edges": edges(np.linalg.norm(corners, axis=1), 0, 99)},
        "wall_distance": {"edges": edges(depths, -1, 99)},
        "one_wall": {
            "kind": "wall_distance",
            "wall": domain.walls[0],
            "edges": edges(depths, -1, 99),
        },
    }
    if ndim <= 3:
        far = np.linalg.norm(corners - corners[0], axis=1)
        tables["cut"] = {
            "origin": corners[0].tolist(),
            "half_angle": 180,
            "edges": edges(far, 0, 199),
        }
    if 1 < ndim <= 3:
        kind, widest = domain.default_angles()
        low = 0 if kind == "polar" else -180
        tables["angular"] = {"edges": edges([-widest, widest, 0, 90, -90], low, 180)}
    return tables


def assert_whole(result, names):
    for name in names:
        found = result[name]
        assert found.counts.sum() == found.samples, name
        assert np.nansum(found.density * found.volume) == pytest.approx(1, abs=1e-12), name


@pytest.mark.slow
@pytest.mark.parametrize("name", [*WALLED, "ell", "sector_90"])
def test_any_point_of_a_wall_is_in_a_bin_with_volume(name):
    """The binners run as plain Python here, so that every shape and kind is tried."""
    domain = build(DOMAINS[name])
    shape, measure = geometry(domain), on_walls(domain)
    default = {"default": {"kind": "grid", "axes": [0]}} if np.isfinite(domain.volume) else {}
    case = Deck(deck(domain=DOMAINS[name], measure={**measure, **default}, **STUCK)).case(0)
    binners = {}
    for kind, plan in case.plans.items():
        plan.prepare()
        binner = plan.bins.binner()
        if kind != "default" or not domain.flat_walls:
            binner = binner._replace(shape=shape)
        if kind == "angular":
            inner = type("Plain", (type(binner.bins),), {"same_bin_radius": lambda *_: 0.0})(
                *binner.bins
            )
            binner = binner._replace(bins=inner)
        binners[kind] = binner, np.ravel(plan.volumes)

    def check(y):
        x = shape.nearest(tuple(map(float, y)))
        for kind, (binner, volumes) in binners.items():
            assert (found := binner.bin_of(x)) >= 0, (kind, x)
            assert volumes[found] > 1e-12 * volumes.max(), (kind, x)

    for y in (*np.clip(domain.corners, -40, 40)[:20], *points_around(domain, 40), domain.origin):
        check(y)
    halves = st.integers(-90, 90).map(lambda n: n / 2)
    settings(max_examples=30)(given(st.tuples(*[halves] * domain.ndim))(check))()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interval", "sector_90"])
def test_density_times_volume_is_one_under_every_hard_rule(name):
    measure = on_walls(build(DOMAINS[name]))
    start = {"position": [1.0] * build(DOMAINS[name]).ndim}
    for rule in ("stuck", "inelastic", "elastic"):
        for test, steps in (("endpoint", "gaussian"), ("endpoint", "binary"), ("path", "binary")):
            tables = {"wall": {"rule": rule, "test": test}, "noise": {"distribution": steps}}
            if rule == "stuck" or steps == "binary":
                source = deck(16, 512, 1.6, DOMAINS[name], measure=measure, start=start, **tables)
                assert_whole(simulate(source), measure)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        deck(domain=ELL, measure={"grid": {}}, **STUCK),
        deck(domain=SECTOR_90, measure={"grid": {}}, **STUCK),
        deck(measure=WIDE, **STUCK),
        deck(measure=WIDE, **BINARY),
        deck(measure=WIDE, start={"position": [50]}),
        deck(domain=EXAMPLES["disk"], measure={"radial": {"range": [0, 6], "bins": 6}}, **STUCK),
    ],
)
def test_the_density_integrates_to_one(source):
    assert_whole(simulate(source), source["measure"])


@pytest.mark.slow
def test_without_the_move_off_the_wall_samples_are_lost(monkeypatch):
    monkeypatch.setattr("rfbm_hpc.measures.grid.off_walls", lambda scene, make: make())
    with pytest.raises(AssertionError):
        assert_whole(simulate(deck(measure=WIDE, **STUCK)), WIDE)


@pytest.mark.parametrize("name", BOUNDED)
def test_other_runs_keep_the_plain_binners(name):
    for plan in Deck(deck(domain=EXAMPLES[name])).case(0).plans.values():
        assert not hasattr(plan, "bins") or not isinstance(plan.bins.binner(), OffWallBinner)
