"""Decks of an atlas: mistakes that are found before it is decoded, and the cut through its medulla."""

import contextlib
import json
import re
import shutil
import tomllib
from pathlib import Path

import nrrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfbm_hpc import InputError
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.pilot import needs_check
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from support import ROOT, assert_within_errors, deck, simulate

ALLEN = ROOT / "input_decks/real/allen_brain.toml"
PARTS = {
    "root": ["CTX", "BS", "CBX", "VS", "fiber tracts"],
    "CTX": ["Isocortex", "HPF"],
    "BS": ["DR", "CS", "MY"],
    "fiber tracts": ["cm", "cst", "mfsbshy", "alv", "fi"],
}
IDS = {name: number for number, name in enumerate(["root", *np.hstack([*PARTS.values()])], 1)}


def structure(name):
    children = [structure(part) for part in PARTS.get(name, ())]
    full_name = "Medulla" if name == "MY" else name
    return {"id": IDS[name], "acronym": name, "name": full_name, "children": children}


@pytest.fixture
def allen(tmp_path, monkeypatch):
    """The shipped deck beside a look-alike: a row of structures that ends where the real medulla does."""
    monkeypatch.chdir(tmp_path)
    row = [*(name for name in IDS if name != "MY"), "MY"]
    labels = np.zeros((len(row) + 2, 8, 8), np.uint32)
    labels[1:-1, 1:-1, 1:-1] = np.array([IDS[name] for name in row])[:, None, None]
    origin = [13150 - 25 * len(row), 6000, 5000]
    frame = {"space": "left-posterior-superior", "space directions": 25 * np.eye(3)}
    nrrd.write("annotation_25.nrrd", labels, {**frame, "space origin": origin})
    Path("1.json").write_text(json.dumps({"msg": [structure("root")]}))
    return Path(shutil.copy(ALLEN, tmp_path))


def test_the_deck_of_the_allen_atlas_reads_its_like_and_needs_no_distances(allen):
    Deck(allen).validate([0])
    case = Deck(allen).case(0)
    assert case.domain.pixels.count == 36 * (len(IDS) - 2)
    assert "medulla" not in " ".join(advice.warnings(case))
    assert "distances" not in vars(case.domain.pixels)
    assert not needs_check(case.system)
    assert needs_check(Deck(allen, ["noise.sigma=20"]).case(0).system)


def test_a_closed_cut_is_reported_with_a_patch_that_opens_it(allen):
    tables = tomllib.loads(allen.read_text())
    del tables["wall"], tables["measure"]
    (said,) = (line for line in advice.warnings(Deck(tables).case(0)) if "medulla" in line)
    tables["wall"] = tomllib.loads(said.partition("[wall]: ")[2])
    assert tables["wall"]["patch"]["box"] == [[13150, 13175], [6012.5, 6162.5], [5012.5, 5162.5]]
    assert Deck(tables).case(0).wall.absorbs


@pytest.mark.parametrize(
    ("right", "wrong", "reason"),
    [
        ('"CS"]', '"MR"]', r"start\.region.*not in the ontology"),
        ('"VS"', '"VZ"', r"domain\.exclude_labels.*not in the ontology"),
        ('"root (', '"rot (', r'domain\.exclude_labels.*did you mean "root"'),
        ('"CBX"', '"CXB"', r"domain\.barriers.*not in the ontology"),
        ("[measure.regions]", '[measure.regions]\nlabels = "XX"', r"regions\.labels.*ontology"),
        ("[measure.exits]", "[measure.exist]", r"measure\.exist\.kind"),
        ("batches", "batchs", r"measure\.grid\.batchs"),
        ("weights", "wieghts", r"start\.wieghts"),
        ("alpha", "alhpa", r"noise\.alhpa"),
        ("steps =", "stpes =", r"run\.stpes"),
        ("[start]", "[strat]", "strat"),
        ('"absorbing"', '"absorbin"', r"wall\.patch"),
    ],
)
def test_a_mistake_is_refused_before_the_volume_is_decoded(allen, right, wrong, reason):
    volume = Path("annotation_25.nrrd")
    volume.write_bytes(volume.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read"):
        Deck(allen).case(0)
    allen.write_text(allen.read_text().replace(right, wrong))
    with pytest.raises(InputError, match=reason) as refusal:
        Deck(allen).case(0)
    assert "cannot be read" not in str(refusal.value)


NAMES = st.sampled_from(
    [*IDS, "root (unassigned)", "7 (unassigned)", " (unassigned)", "", 0, -1, 7]
)
NUMBERS = st.sampled_from([0, 1, 0.3, -1, 1e-100, 1e30, 6000, 13160, float("nan"), 10**400, True])
ITEMS = st.lists(NAMES, max_size=3) | st.lists(NUMBERS, max_size=3)
KEYS = [
    "domain.barriers",
    "domain.exclude_labels",
    "start.region",
    "start.weights",
    "wall.patch.box",
]


@pytest.mark.filterwarnings("error")
@settings(max_examples=150)
@given(st.sampled_from(KEYS), NAMES | NUMBERS | ITEMS | st.lists(ITEMS, max_size=3))
def test_any_anatomy_is_accepted_or_refused(allen, key, value):
    with contextlib.suppress(InputError):
        case = Deck(allen, [(key, value)]).case(0)
        advice.warnings(case)
        assert case.domain.inside(case.start.points(case.domain, 1, 0, 20)).all()


@pytest.mark.parametrize("kind", ["<u4", ">i2", "<f8"])
def test_a_packed_volume_is_read_as_pynrrd_reads_it(tmp_path, kind):
    path = tmp_path / "volume.nrrd"
    nrrd.write(str(path), np.arange(60).reshape(3, 4, 5).astype(kind))
    assert np.array_equal(read_image(path.read_bytes()).values, nrrd.read(str(path))[0])
    for sizes in b"3 4 4", b"3 4 6":
        with pytest.raises(ReadError, match="Size of the data"):
            read_image(path.read_bytes().replace(b"3 4 5", sizes))


RECTANGLE = {"shape": "box", "lengths": [20, 10]}


@pytest.mark.slow
@pytest.mark.parametrize("test", ["endpoint", "path"])
def test_a_patch_is_the_boundary_within_its_box(test):
    """Two boxes that each hold half of a wall absorb what that wall would."""
    boxes = {"upper": [[10, 11], [0, 5]], "lower": [[10, 11], [-5, 0]]}
    patches = [{"name": name, "box": box, "rule": "absorbing"} for name, box in boxes.items()]
    walls = {"patch": patches}, {"x_high": {"rule": "absorbing"}}
    patched, whole = (
        simulate(deck(500, 4000, 1, RECTANGLE, wall={"test": test, **wall}, measure={"exits": {}}))[
            "exits"
        ]
        for wall in walls
    )
    places = patched.exit_position.values[patched.exit_step.values > 0]
    np.testing.assert_allclose(places[:, 0], 10)
    assert_within_errors((places[:, 1] > 0).mean(), 0.5, 0.5 / np.sqrt(len(places)))
    if test == "path":  # An end point beyond a corner is as near to the other wall.
        assert np.array_equal(patched.exit_step, whole.exit_step)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"box": [[0, 5], [0, 2]]}, "touches no wall; move its box"),
        ({"box": [[9, 11]]}, "box with two ends for each of the 2 axes"),
        ({"box": [[10, 10], [0, 2]]}, "needs some width"),
        ({"box": [[9, 11], [0, 2]], "radius": 1}, "radius cannot be given together with box"),
        ({"center": [10, 0]}, "radius is missing"),
    ],
)
def test_a_bad_box_is_refused(keys, reason):
    wall = {"patch": {"name": "end", "rule": "absorbing", **keys}}
    with pytest.raises(InputError, match=re.escape(reason)):
        Deck(deck(domain=RECTANGLE, wall=wall)).case(0)
