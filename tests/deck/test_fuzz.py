"""Whatever a deck holds, the outcome is a run or an InputError."""

import contextlib
import copy
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfbm_hpc import InputError
from rfbm_hpc.deck.advice import warnings
from rfbm_hpc.deck.build import build_case
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.keys import ANY_NAME, deck_tables
from rfbm_hpc.deck.needs import check_memory
from rfbm_hpc.deck.pilot import needs_check, piloted
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import KINDS
from support import ROOT, cli, deck, save, simulate, toml

DOMAINS = [
    {"shape": "interval", "length": 20},
    {"shape": "half_line"},
    {"shape": "free", "dimensions": 2},
    {"shape": "disk", "radius": 9},
    {"shape": "box", "lengths": [5, 9]},
    {"shape": "box", "lengths": [5, 9], "obstacles": {"count": 2, "radius": 1}},
    {"shape": "sector", "radius": 9, "opening_angle": 60},
    {"shape": "star", "radius": 9, "inner_radius": 4},
]
KEYS = {
    table.name: [key.name for key in table.keys if key.name != ANY_NAME]
    for table in deck_tables()
    if table.name != "measure"
}
KEYS["wall"] += ["left", "outer"]
KEYS["sweep"] = ["noise.alpha", "run", "domain.shape", ""]
# A deck begins with one of these, so that an edit seldom is its only mistake.
FEATURES = [
    {},
    {"wall": {"rule": "soft", "amplitude": 1, "decay": 1}},
    {"wall": {"patch": {"name": "pore", "center": 10, "radius": 1, "rule": "absorbing"}}},
    {"wall": {"rule": "periodic"}},
    {"wall": {"rule": "absorbing", "probability": 0.1}},
    {"wall": {"rule": "stuck"}, "adaptive": {"tolerance": 0.1}},
    {"adaptive": {}},
    {"dynamics": {"kind": "langevin"}},
    {"dynamics": {"kind": "langevin", "friction": 1}},
    {"interaction": {"strength": 0.1, "width": 0.5, "group": 5}},
    {"reset": {"rate": 0.2}},
    {"reset": {"every": 3, "memory": "keep"}, "wall": {"rule": "absorbing"}},
]
WORDS = [
    "",
    "50%",
    "100%",
    "-5%",
    "1e9%",
    "2^3",
    "auto",
    "3 crossovers",
    "2^99",
    "x",
    "y",
    "log",
    "linear",
    "stream",
    "elastic",
    "stuck",
    "absorbing",
    "periodic",
    "path",
    "left",
    "tree",
    "logistic",
    "1h",
    "\0",
    *SHAPES,
    *KINDS,
]
NUMBERS = st.sampled_from(
    [
        0,
        1,
        2,
        3,
        7,
        -1,
        0.5,
        1.999999,
        1e-9,
        1e-30,
        1e-100,
        1e-320,
        1e30,
        2**63,
        10**400,
        float("nan"),
        float("inf"),
    ]
)
VALUES = st.one_of(
    NUMBERS,
    st.sampled_from(WORDS),
    st.lists(NUMBERS, max_size=3),
    st.recursive(
        NUMBERS | st.booleans() | st.sampled_from(WORDS),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(
                st.sampled_from(["form", "time", "stiffness", "power", "x", "y", "name", "unset"]),
                inner,
                max_size=2,
            )
        ),
        max_leaves=5,
    ),
)
PATHS = st.one_of(
    st.sampled_from([(table, key) for table, keys in KEYS.items() for key in keys]),
    st.sampled_from(
        [("measure", kind, key) for kind, model in KINDS.items() for key in model.model_fields]
    ),
    st.sampled_from(
        [
            ("wall", "patch", key)
            for key in ("name", "center", "radius", "box", "rule", "probability")
        ]
        + [("wall", "left", key) for key in KEYS["wall"][:6]]
        + [("domain", "obstacles", key) for key in ("count", "centers", "radius", "seed")]
    ),
    st.sampled_from([(table,) for table in (*KEYS, "case", "measure")]),
)


@st.composite
def edited_decks(draw, domains=DOMAINS):
    tables = deck(5, 20, domain=copy.deepcopy(draw(st.sampled_from(domains))))
    tables |= copy.deepcopy(draw(st.sampled_from(FEATURES)))
    if tables["domain"]["shape"] == "free":
        tables.pop("wall", None)
    for path in draw(st.lists(PATHS, min_size=1, max_size=2)):
        table = tables
        for key in path[:-1]:
            if not isinstance(table.get(key), dict):
                table[key] = {}
            table = table[key]
        table[path[-1]] = copy.deepcopy(draw(VALUES))
    return tables


def first_case(source, pilot=False):
    """None if the deck is refused. The pilot would compile a walk for each shape and force."""
    with contextlib.suppress(InputError):
        found = Deck(source)
        found.validate(found.select(), check_memory, pilot)
        return found.case(0)


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(edited_decks())
def test_an_edited_deck_is_refused_or_resolves_to_itself(tables):
    if case := first_case(tables):
        if not needs_check(case.system):
            warnings(case)
        stored = json.loads(json.dumps(case.settings))
        assert build_case(stored, Inputs(None)).settings == stored


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=700)
@given(edited_decks(DOMAINS[:4]))
def test_an_edited_deck_is_refused_or_runs(tables):
    if (case := first_case(tables)) and case.total_steps < 10**5:
        with contextlib.suppress(InputError):
            assert simulate(tables).state == "complete"


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(max_examples=40)
@given(NUMBERS, NUMBERS, st.sampled_from([2, 4]), st.sampled_from([0.01, 1, 1.999]), st.booleans())
def test_the_pilot_refuses_or_accepts_any_well(stiffness, dt, power, alpha, has_inertia):
    force = {"potential": {"stiffness": stiffness, "power": power}}
    tables = deck(5, 20, alpha, noise={"dt": dt}, force=force)
    if case := first_case(
        tables | {"dynamics": {"kind": "langevin"}} if has_inertia else tables, True
    ):
        assert piloted(case).time_step_bias > -1


@pytest.mark.parametrize(
    "bins", [{"range": [1e-320, 1]}, {"edges": [0, 1e-320]}, {"range": [-1e-320, 0]}]
)
def test_a_number_too_small_to_divide_by_is_refused(bins):
    with pytest.raises(InputError, match=r"measure\.radial\.(range|edges).*at least 1e-100"):
        Deck(deck(5, 20, measure={"radial": bins})).case(0)


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.integers(0, 200),
    st.integers(0, 5),
    st.binary(max_size=4) | st.sampled_from([b"[", b'"', b"=", b"\n", b".", b"1979-05-27"]),
)
def test_a_deck_with_damaged_bytes_is_refused_or_read(tmp_path, at, cut, inserted):
    content = (ROOT / "input_decks" / "interval.toml").read_bytes()
    (tmp_path / "deck.toml").write_bytes(content[:at] + inserted + content[at + cut :])
    case = first_case(tmp_path / "deck.toml")
    assert case is None or 0 < case.noise.alpha < 2


@pytest.mark.slow
@settings(max_examples=3)
@given(edited_decks(DOMAINS[:1]).filter(lambda tables: "output" not in toml(tables)))
def test_the_outcome_is_the_same_under_mpirun(tmp_path, tables):
    path = save(tables, tmp_path / "deck.toml")
    done = cli(path, "--fresh", cwd=tmp_path, ranks=2, status=None)
    assert done.returncode in ((0, 2) if first_case(path, pilot=True) else (2,))
    assert done.stderr.count("error: ") == (done.returncode == 2)
