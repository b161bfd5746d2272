"""Barriers between the structures of a mask, against Shapely, a plain twin and an even density."""

import itertools

import numpy as np
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import rfbm_hpc
from restarts import assert_as_if_at_once, interrupted, run
from rfbm_hpc import InputError
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.shapes.mask.keys import MOST_BARRIERS
from rfbm_hpc.geometry.shapes.mask.pixels import Pixels
from rfbm_hpc.model.langevin import flown
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import assert_within_errors, cli_in_2_gb, deck, save, simulate

TREE = "id,parent,acronym\n9,,root\n8,9,LEFT\n1,8,L1\n4,8,L2\n2,9,RIGHT\n3,9,TRACT\n"
SOFT = {"rule": "soft", "amplitude": 0.5, "decay": 1}
PATHS = {"trajectories": {"particles": 10**4}}


def halves():
    """By x and y. LEFT and RIGHT meet at x = 22, and for y > 30 a gap of two pixels parts them."""
    labels = np.zeros((44, 40), np.uint8)
    labels[2:22, 2:20], labels[2:22, 20:38], labels[22:42, 2:38] = 1, 4, 2
    labels[21:23, 30:] = 0
    return labels


def bridged():
    """LEFT and RIGHT meet in a staircase, and TRACT joins them along one side."""
    x, y = np.ogrid[:14, :12]
    labels = np.where(y > 8, 3, np.where(x < 3 + y, 1, 2)).astype(np.uint8)
    return np.pad(labels[1:-1, 1:-1], 1)


@pytest.fixture
def source(tmp_path):
    def tables(labels, particles=32, steps=2000, alpha=1.6, *, keys=(), **more):
        np.save(tmp_path / "labels.npy", labels.T)
        (tmp_path / "tree.csv").write_text(TREE)
        files = {"file": str(tmp_path / "labels.npy"), "ontology": str(tmp_path / "tree.csv")}
        domain = {"shape": "mask", **files, "barriers": [["LEFT", "RIGHT"]], **dict(keys)}
        return deck(particles, steps, alpha, domain, **{"measure": PATHS, **more})

    return tables


def paths(tables):
    return simulate(tables)["trajectories"].position.values


def area(chosen):
    x, y = np.nonzero(chosen)
    return shapely.union_all(shapely.box(x, y, x + 1, y + 1))


def barrier_of(labels):
    return area(labels == 1) & area(labels == 2)


SYSTEMS = {
    **{
        f"{rule}, {test}": {"wall": {"rule": rule, "test": test}}
        for rule in ("inelastic", "elastic", "stuck", "absorbing")
        for test in ("path", "endpoint")
    },
    "soft": {"wall": SOFT},
    "long steps": {"noise": {"sigma": 9}},
    "short steps": {"noise": {"sigma": 0.02}},
    "lattice": {"noise": {"distribution": "binary"}, "start": {"position": [20, 10]}},
    "adaptive": {"adaptive": {}, "wall": {"rule": "stuck", "test": "endpoint"}},
    "adaptive blocks": {
        "adaptive": {},
        "noise": {"sigma": 0.002},
        "run": {"steps": 2**17},
        "measure": {"trajectories": {"particles": 32, "every": 2**13}},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_no_particle_gets_through_or_round_a_barrier(source, name):
    tables = source(halves(), **{"start": {"box": [[17, 20], [4, 36]]}, **SYSTEMS[name]})
    x, y = paths(tables).reshape(-1, 2).T
    if name == "lattice":  # Where the barrier meets the wall, a point counts in the lower pixel.
        assert set(zip(x[x > 21], y[x > 21], strict=True)) <= {(22, 2), (22, 30)}
    else:
        assert 21.9 < np.nanmax(x) < 22
    assert name != "soft" or ((y < 2) & (x > 21)).sum() > 100  # It goes on outside the tissue.


@pytest.mark.slow
def test_a_plain_twin_takes_the_same_steps(source):
    labels, start = bridged(), [2.5, 5.5]
    found = paths(source(labels, 8, 400, start={"position": start}))
    free = paths(deck(8, 400, domain={"shape": "free", "dimensions": 2}, measure=PATHS))
    tissue, barrier, barred = area(labels > 0), barrier_of(labels), 0
    for path, steps in zip(found, np.diff(free, axis=1), strict=True):
        x = np.array(start)
        for step, end in zip(steps, path[1:], strict=True):
            line = shapely.LineString([x, x + step])
            barred += tissue.covers(line) and line.intersects(barrier)
            x = x + step * (tissue.covers(line) and not line.intersects(barrier))
            np.testing.assert_allclose(end, x, atol=1e-8)
    assert barred > 100
    assert (labels[tuple(found.reshape(-1, 2).astype(int).T)] == 2).any()  # by way of TRACT


def assert_even(points, labels):
    """The points are independent, so the count of each pixel is binomial."""
    counts = np.histogram2d(*points.T, [np.arange(n + 1) for n in labels.shape])[0]
    beside = shapely.distance(shapely.points(np.argwhere(labels) + 0.5), barrier_of(labels)) < 0.6
    for chosen in (*np.eye(len(beside), dtype=bool), beside):
        mean = len(points) * chosen.mean()
        assert_within_errors(
            counts[labels > 0][chosen].sum(), mean, np.sqrt(mean * (1 - chosen.mean()))
        )


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["inelastic", "elastic"])
def test_brownian_motion_stays_even(source, rule):
    last = {"trajectories": {"particles": 10**5, "every": 64, "window": [1, 64]}}
    tables = source(bridged(), 10**5, 64, 1, wall={"rule": rule}, measure=last)
    assert_even(paths(tables)[:, -1], bridged())


def test_a_flight_turns_back_at_a_barrier(source):
    case = Deck(source(halves(), dynamics={"kind": "langevin"})).case(0)
    shape, walls = with_defaults(case.domain.geometry()), case.wall.compiled(1.0)
    start, velocity = (21.5, 2.5), (1.0, -2.0)
    for end in (22.5, 2.4), (22.1, 1.0):  # The second meets the wall first.
        assert flown(shape, walls, start, end, velocity)[:2] == (start, (-1.0, 2.0))
    assert flown(shape, walls, start, (21.9, 2.1), velocity)[:2] == ((21.9, 2.1), velocity)


@pytest.mark.parametrize("shape", [(9, 8), (6, 5, 4)])
def test_the_geometry_agrees_with_a_list_of_faces(shape):
    """Any number of barriers, between labels that are scattered over pixels with unequal sides."""
    rng, pixel, ndim = np.random.default_rng(4), (0.7, 1.0, 1.3)[: len(shape)], len(shape)
    labels = rng.integers(1, 6, shape)
    sides = [({1}, {2, 3}), ({3}, {4}), ({5}, {1, 2}), ({4}, {77})]
    pixels = Pixels(labels > 0, labels, pixel, barriers=sides)
    lows, highs, links = [], [], []
    for cell, step in itertools.product(np.ndindex(shape), np.eye(ndim, dtype=int)):
        if (cell + step < shape).all():
            a, b = labels[cell], labels[tuple(cell + step)]
            if any((a in p and b in q) or (b in p and a in q) for p, q in sides):
                lows.append((cell + step) * pixel)
                highs.append(np.add(cell, 1) * pixel)
            else:
                links.append(np.ravel_multi_index(np.transpose([cell, cell + step]), shape))
    graph = sparse.coo_array((np.ones(len(links)), np.transpose(links)), (labels.size,) * 2)
    assert sorted(pixels.islands) == sorted(np.bincount(connected_components(graph, False)[1]))
    assert pixels.idle_barriers == [3]
    geometry, barred = with_defaults(pixels.geometry()), []
    for x in rng.random((400, ndim)) * shape * pixel:
        y = (x + rng.normal(0, 0.7, ndim)).clip(1e-6, np.multiply(shape, pixel) - 1e-6)
        enters, leaves = np.sort([(lows - x) / (y - x), (highs - x) / (y - x)], axis=0)
        barred.append((enters.max(axis=1).clip(0) <= leaves.min(axis=1).clip(max=1) + 1e-12).any())
        assert geometry.barred(tuple(x), tuple(y)) == barred[-1]
        assert geometry.clearance(tuple(x)) <= np.linalg.norm(x - x.clip(lows, highs), axis=1).min()
    assert 0.2 < np.mean(barred) < 0.8


def test_a_step_through_corners_is_barred_in_both_directions_or_in_neither():
    labels = np.random.default_rng(5).integers(1, 4, (12, 12))
    shape = with_defaults(Pixels(labels > 0, labels, (1.0, 1.0), barriers=[({1}, {2})]).geometry())
    for cell, way in itertools.product(np.ndindex(11, 10), (-1, 1)):
        x, y = (cell[0] + 0.5, cell[1] + 1.5), (cell[0] + 1.5, cell[1] + 1.5 + way)
        assert shape.barred(x, y) == shape.barred(y, x)


@pytest.mark.slow
def test_a_run_continues_and_merges(source, tmp_path):
    start = {"region": ["L1", "L2"], "weights": [3, 1]}
    tables = source(halves(), 8, 3000, start=start, noise={"method": "stream"})
    interrupted(tables, path := tmp_path / "run.h5")
    run(tables, path)
    assert_as_if_at_once(path, tables)
    run(tables, path, run__steps=6000, run__particles=8)
    assert_as_if_at_once(path, tables, run__steps=6000)
    run(tables, other := tmp_path / "other.h5", run__steps=6000, run__seed=2)
    merge([path, other], both := tmp_path / "both.h5", False, print)
    assert rfbm_hpc.open_result(both).settings["run"]["particles"] == 16
    (tmp_path / "labels.npy").unlink()
    with Stored(both) as stored:
        assert with_defaults(stored.case.domain.geometry()).barred((21.5, 9.0), (22.5, 9.0))
    with pytest.raises(InputError, match=r"domain\.barriers"):
        run(tables, path, run__steps=6000, domain__barriers=[["L1", "RIGHT"]])


def test_check_tells_what_the_barriers_do(source):
    keys = {"barriers": [["LEFT", "RIGHT"], ["L1", "TRACT"]]}
    said = " ".join(advice.warnings(Deck(source(halves(), keys=keys)).case(0)))
    assert "structures of domain.barriers touch: L1 and TRACT" in said
    assert "2 separate islands of tissue, from 712 to 712 pixels, counting what barriers" in said


@pytest.mark.parametrize(
    ("barriers", "reason"),
    [
        (["LEFT", "RIGHT"], "list of pairs"),
        ([["LEFT", "RIGHT", "TRACT"]], "list of pairs"),
        ([["LEFT", "RIGTH"]], 'did you mean "RIGHT"'),
        ([["LEFT", "L1"]], "LEFT and L1, which overlap"),
    ],
)
def test_bad_barriers_are_refused(source, barriers, reason):
    with pytest.raises(InputError, match=rf"domain\.barriers.*{reason}"):
        Deck(source(halves(), keys={"barriers": barriers})).case(0)


@pytest.mark.slow
def test_more_barriers_than_the_limit_are_refused_in_little_memory(source, tmp_path):
    pairs = [[2 * n + 1, 2 * n + 2] for n in range(MOST_BARRIERS + 1)]
    path = save(source(halves(), keys={"barriers": pairs}), tmp_path / "deck.toml")
    message = cli_in_2_gb(path, cwd=tmp_path).stderr
    assert "domain.barriers" in message
    assert "at most 1,000 pairs" in message
    assert len(message) < 1000


def test_the_most_barriers_need_no_more_memory_than_one(source):
    labels = np.arange(1, 45 * 45 + 1, dtype=np.uint16).reshape(45, 45)
    pairs = [[2 * n + 1, 2 * n + 2] for n in range(MOST_BARRIERS)]
    one, most = (
        Deck(source(labels, keys={"barriers": pairs[:n]})).case(0).domain for n in (1, len(pairs))
    )
    assert most.geometry().codes.nbytes == one.geometry().codes.nbytes
    shape = with_defaults(most.geometry())
    assert [shape.barred((44.5, y - 0.5), (44.5, y + 0.5)) for y in (18, 19, 20, 21)] == [
        0,
        1,
        0,
        0,
    ]


def test_the_unassigned_voxels_of_a_structure_have_a_name(source):
    labels = halves()
    labels[5:8, 5:8], labels[30:32, 5:8] = 8, 9
    keys = {"exclude_labels": ["root (unassigned)"], "barriers": [["LEFT (unassigned)", "L1"]]}
    measure = {"regions": {"labels": ["LEFT (unassigned)", "L1"]}}
    case = Deck(source(labels, keys=keys, measure=measure)).case(0)
    assert np.array_equal(case.domain.pixels.tissue, (labels != 0) & (labels != 9))
    assert case.domain.pixels.islands[-1] == 9
    assert case.plans["regions"].bins.volumes().tolist() == [9, 20 * 18 - 9]
