"""The deck tables of the shapes, and of the measurements that depend on them."""

import numpy as np
import pytest

from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from shape_examples import EXAMPLES, build
from support import deck

SQUARE = [[0, 0], [9, 0], [9, 9], [0, 9]]
HOLE = [[1, 1], [4, 1], [4, 4], [1, 4]]


def polygon(vertices=SQUARE, **holes):
    return {"shape": "polygon", "vertices": vertices, **holes}


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ({"shape": "box", "lengths": [1] * 9}, "lengths.*at most 8"),
        ({"shape": "box", "lengths": [1, 0]}, "lengths.*positive"),
        ({"shape": "ring", "radius": 2, "inner_radius": 2}, "inner_radius.*smaller than radius"),
        ({"shape": "star", "radius": 2, "inner_radius": 3}, "inner_radius.*smaller than radius"),
        ({"shape": "star", "radius": 2, "inner_radius": 1, "points": 1}, "points.*from 2"),
        ({"shape": "sector", "radius": 2, "opening_angle": 361}, "opening_angle.*360"),
        ({"shape": "sector", "radius": 2, "opening_angle": 0}, "opening_angle.*degrees"),
        ({"shape": "cone", "radius": 2, "half_angle": 181}, "half_angle.*180"),
        (polygon([0, 0, 1, 0, 0, 1]), "vertices.*pairs"),
        (polygon([[0, 0], [1, 0], [0, 0]]), "vertices.*three different"),
        (polygon([[0, 0], [1, 0], [0, float("nan")]]), "vertices.*finite"),
        (polygon([[0, 0], [1, 1], [2, 2]]), "vertices"),
        (polygon([[0, 0], [2, 2], [2, 0], [0, 2]]), r"vertices.*intersection at \(1, 1\)"),
        (polygon([[i, i * i] for i in range(100_001)]), "vertices.*most is 100,000"),
        (polygon(holes=[[[20, 20], [21, 20], [20, 21]]]), "holes.*outside"),
        (polygon(holes=[[[5, 5], [12, 5], [5, 6]]]), "holes.*intersection"),
        (polygon(holes=[HOLE, [[2, 2], [3, 2], [2, 3]]]), "holes.*nested"),
        (polygon(holes=[HOLE, [[4, 4], [6, 5], [5, 6]]]), "holes.*touch"),
        (polygon(holes=3), "holes.*list outlines"),
    ],
)
def test_a_bad_shape_names_its_key(domain, message):
    with pytest.raises(DeckError, match=f"domain.{message}"):
        Deck(deck(domain=domain)).case(0)


@pytest.mark.parametrize(
    ("name", "measure", "message"),
    [
        ("disk", {"cut": {"width": 1, "half_angle": 3}}, "cut.width.*together"),
        ("disk", {"cut": {"direction": [0, 0]}}, "cut.direction.*zero"),
        ("disk", {"cut": {"origin": [0, 0, 0]}}, "cut.origin.*each of the 2"),
        ("sphere", {"cut": {"axes": [0, 1]}}, "cut.axes.*only to a box"),
        ("cuboid", {"cut": {"axes": [0, 3]}}, "cut.axes.*among x, y, z"),
        ("interval", {"angular": {}}, "angular.kind.*two dimensions"),
        ("disk", {"angular": {"angle": "polar"}}, "angular.angle.*three dimensions"),
        ("disk", {"angular": {"range": [-180, 270]}}, "angular.range.*one turn"),
        ("disk", {"angular": {"range": [0, "50%"]}}, "angular.range.*degrees"),
        ("cone_30", {"angular": {"edges": [-5, 30]}}, "angular.edges.*0 to 180"),
        ("star", {"wall_distance": {"wall": "inner"}}, 'wall_distance.wall.*one of "outer"'),
    ],
)
def test_a_measurement_that_does_not_suit_the_shape_names_its_key(name, measure, message):
    with pytest.raises(DeckError, match=f"measure.{message}"):
        Deck(deck(domain=EXAMPLES[name], measure=measure)).case(0)


@pytest.mark.parametrize(("name", "position"), [("ring", [0, 0]), ("polygon", [4, -2])])
def test_a_start_in_a_hole_is_refused(name, position):
    with pytest.raises(DeckError, match=r"start.position.*outside"):
        Deck(deck(domain=EXAMPLES[name], start={"position": position})).case(0)


def test_the_ways_of_writing_a_polygon_agree():
    plain = build(polygon(holes=[HOLE]))
    other = build(polygon([*SQUARE, SQUARE[-1], SQUARE[0]][::-1], holes=HOLE[::-1]))
    assert plain.volume == other.volume == 72
    assert plain.geometry().depth((5.0, 2.0)) == other.geometry().depth((5.0, 2.0)) == 1


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_resolved_deck_gives_the_same_case(name):
    settings = Deck(deck(domain=EXAMPLES[name])).case(0).settings
    assert Deck(settings).case(0).settings == settings


@pytest.mark.parametrize(
    ("name", "measure", "origin", "direction", "half_angle"),
    [
        ("sector_240", "cut", [0, 0], [1, 0], 12),
        ("cone_30", "cut", [0, 0, 0], [0, 0, 1], 6),
        ("rectangle", "cut", [-6, -3.5], np.array([12, 7]) / 193**0.5, 4.5),
        ("cuboid", "cut_edge", [-3, -4], [0.6, 0.8], 4.5),
    ],
)
def test_the_default_cut_says_what_it_approaches(name, measure, origin, direction, half_angle):
    found = Deck(deck(domain=EXAMPLES[name])).case(0).plans[measure].layout.attributes
    assert (list(found["origin"]), found["half_angle"]) == (origin, half_angle)
    assert found["direction"] == pytest.approx(direction)
    assert list(found["axes"]) == list(range(len(origin)))


def test_a_ring_and_a_box_measure_each_wall():
    ring, box = (Deck(deck(domain=EXAMPLES[name])).case(0) for name in ("ring", "rectangle"))
    assert {"wall_distance_outer", "wall_distance_inner"} < ring.plans.keys()
    assert {f"wall_distance_{x}_{end}" for x in "xy" for end in ("low", "high")} < box.plans.keys()
