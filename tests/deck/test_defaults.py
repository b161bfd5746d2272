"""Defaults that depend on the rest of the deck: the test of the walls, and the noise's method."""

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from support import assert_same_bits, deck, simulate

SQUARE = [[0, 0], [9, 0], [9, 9], [0, 9]]
SOFT = {"rule": "soft", "amplitude": 0.2, "decay": 0.2}
RING = {"shape": "ring", "radius": 9, "inner_radius": 3}


def wall_tests(domain, **tables):
    return {wall.test for wall in Deck(deck(domain=domain, **tables)).case(0).wall.by_wall}


@pytest.mark.parametrize(
    ("domain", "test"),
    [
        ({"shape": "interval", "length": 9}, "endpoint"),
        ({"shape": "disk", "radius": 9}, "endpoint"),
        ({"shape": "sector", "radius": 9, "opening_angle": 180}, "endpoint"),
        ({"shape": "polygon", "vertices": SQUARE}, "endpoint"),
        ({"shape": "polygon", "vertices": SQUARE[::-1]}, "endpoint"),
        ({"shape": "polygon", "vertices": [*SQUARE, [4, 4]]}, "path"),
        ({"shape": "polygon", "vertices": SQUARE, "holes": [[[2, 2], [4, 2], [3, 4]]]}, "path"),
        ({"shape": "sector", "radius": 9, "opening_angle": 181}, "path"),
        ({"shape": "cone", "radius": 9, "half_angle": 100}, "path"),
        ({"shape": "disk", "radius": 9, "obstacles": {"centers": [[4, 0]], "radius": 1}}, "path"),
        (RING, "path"),
    ],
)
def test_the_path_is_tested_wherever_a_step_could_jump_a_wall(domain, test):
    assert wall_tests(domain, measure={"moments": {}}) == {test}
    assert wall_tests(domain, wall={"test": "endpoint"}, measure={"moments": {}}) == {"endpoint"}


def test_a_hard_wall_among_soft_ones_has_the_path_test():
    assert wall_tests(RING, wall=SOFT) == {"endpoint"}
    wall = Deck(deck(domain=RING, wall={**SOFT, "inner": {"rule": "elastic"}})).case(0).wall
    assert (wall.of("inner").test, wall.of("outer").test) == ("path", "endpoint")


def two_islands(folder, touching):
    labels = np.zeros((24, 48), np.uint8)
    if touching:  # at one corner
        labels[2:12, 2:22], labels[12:22, 22:46] = 1, 2
    else:
        labels[2:22, 2:22], labels[2:22, 26:46] = 1, 2
    np.save(folder / "islands.npy", labels)
    return {"shape": "mask", "file": str(folder / "islands.npy")}


@pytest.mark.slow
@pytest.mark.parametrize("touching", [False, True])
@pytest.mark.parametrize("rule", ["inelastic", "elastic", "stuck"])
def test_no_fibre_crosses_to_another_island(rule, touching, tmp_path):
    def crossed(**wall):
        tables = {
            "start": {"region": 1},
            "measure": {"regions": {}},
            "wall": {"rule": rule, **wall},
        }
        found = simulate(deck(32, 2**17, 1.6, two_islands(tmp_path, touching), **tables))
        return found["regions"].counts.sel(label=2).item()

    assert crossed() == 0
    assert crossed(test="endpoint") > 0


@pytest.mark.slow
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_masks_quick_path_test_passes_only_steps_that_stay_inside(dimensions, tmp_path):
    rng = np.random.default_rng(5)
    np.save(tmp_path / "foam.npy", (rng.random((8,) * dimensions) < 0.7).astype(np.uint8))
    domain = Deck(deck(domain={"shape": "mask", "file": str(tmp_path / "foam.npy")})).case(0).domain
    starts = rng.uniform(0, 8, (4000, dimensions))
    ends = starts + rng.normal(0, 0.6, starts.shape)
    inside = domain.inside(starts) & domain.inside(ends)
    shape, along = domain.geometry(), np.linspace(0, 1, 400)[:, None]
    pairs = list(zip(starts[inside], ends[inside], strict=True))
    passed = np.array([not shape.may_leave(tuple(x), tuple(y)) for x, y in pairs])
    stays = np.array([domain.inside(x + along * (y - x)).all() for x, y in pairs])
    assert stays[passed].all()
    assert passed.sum() > stays.sum() / 2
    assert not stays.all()


@pytest.mark.parametrize(
    "tables",
    [
        {"wall": {"rule": "absorbing"}},
        {"wall": {"x_low": {"Rule": "Absorbing"}}},
        {"sweep": {"wall.rule": ["stuck", "absorbing"]}},
    ],
)
def test_every_case_of_a_deck_that_absorbs_has_noise_that_can_be_continued(tables):
    box = {"shape": "box", "lengths": [9, 9]}
    assert Deck(deck(domain=box, **tables)).case(0).noise.method == "stream"
    own = deck(domain=box, noise={"method": "circulant"}, **tables)
    assert Deck(own).case(0).noise.method == "circulant"


@pytest.mark.parametrize("auto", ["auto", "Auto"])
def test_a_run_that_chooses_its_steps_has_noise_that_can_be_continued(auto):
    tables = deck(steps="auto", domain={"shape": "interval", "length": 20}, noise={"method": auto})
    assert Deck(tables).case(0).noise.method == "stream"


@pytest.mark.slow
def test_a_run_with_survivors_can_be_made_longer(tmp_path):
    def run(name, steps):
        tables = deck(64, steps, 1, wall={"rule": "absorbing"}, measure={"exits": {}})
        return rfbm_hpc.run(tables, output=tmp_path / name, quiet=True)

    assert run("a.h5", 1024)["exits"].survivors > 0.5
    assert_same_bits(run("a.h5", 2**16).path, run("b.h5", 2**16).path)
