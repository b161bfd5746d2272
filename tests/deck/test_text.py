"""Decks as people save and mistype them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rfbm_hpc import InputError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.schema import seconds, whole_number

CLEAN = """# α above 1
[run]
particles = 10
steps = 1048576

[noise]
alpha = 1.6

[domain]
shape = "interval"
length = 100
"""


def settings(tmp_path, content):
    path = tmp_path / "mon modèle 1.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    deck = Deck(path)
    deck.validate(deck.select())
    return deck.case(0).settings


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.replace("α", "é").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        *(
            CLEAN.replace("1048576", steps)
            for steps in ('"2^20"', '"2**20"', "1.048576e6", '"1048576"', "1_048_576")
        ),
        CLEAN.replace("= 100", "= 100.0"),
        *(
            CLEAN.replace("alpha = 1.6", same)
            for same in (
                "hurst = 0.8",
                "gamma = 0.4",
                "alpha = 1.6\nK = 0.5",
                "alpha = 1.6\nsigma = 1",
            )
        ),
    ],
    ids=lambda _: "",
)
def test_the_same_deck_in_another_form(tmp_path, content):
    assert settings(tmp_path, content) == settings(tmp_path, CLEAN)


def test_keywords_take_any_case_and_hyphens(tmp_path):
    text = CLEAN.replace(
        'shape = "interval"\nlength = 100',
        'Shape = "Half-Line"\n[Measure.My-Name]\nKind = "Wall-Distance"\nWall = "Left"',
    )
    found = settings(tmp_path, text)
    assert found["domain"] == {"shape": "half_line"}
    assert found["measure"]["My-Name"]["kind"] == "wall_distance"
    assert found["measure"]["My-Name"]["wall"].lower() == "left"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("1.6", "1,6", "line 7: alpha = 1,6\n.*decimal point"),
        ('"interval"', "“interval”", "line 10.*\n.*straight"),
        ('"interval"', "interval", "line 10.*\n.*in quotes"),
        ("1048576", "2^20", 'line 4.*\n.*"2\\^20"'),
        ("= 10\n", "= 10,000\n", "without commas"),
        ("= 10\n", "= 10.5\n", "run.particles = 10.5: must be a whole number"),
        ("= 10\n", "= true\n", "run.particles = true: must be a whole number"),
        ("= 10\n", '= "2^32"\n', "run.particles.*4,294,967,295"),
        ("= 10\n", "= 10\nseed = -1\n", "run.seed = -1"),
        ("= 10\n", "= 10\nwalltime = 90\n", 'run.walltime = 90.*"90s"'),
        ("= 10\n", "= 10\nparticles = 3\n", "twice"),
        ("1048576", '"2^41"', "run.steps"),
        ("1.6", "nan", "noise.alpha = nan: must be between 0 and 2"),
        ("1.6", "1.6\nhurst = 0.8", "noise.hurst = 0.8: cannot be given together with alpha"),
        (
            "1.6",
            '1.6\ntempering = {form = "power", tiem = 3}',
            "noise.tempering.tiem.*did you mean time",
        ),
        ("alpha", "alhpa", "noise.alhpa = 1.6.*did you mean alpha"),
        ("[noise]", "[nosie]", "nosie.*did you mean noise"),
        ("interval", "intervall", "did you mean interval"),
        ("= 100", "= 100\n[start]\nposition = 51", "start.position = 51: is outside"),
        ("= 100", "= 100\n[force]\ndrift = [1, 2]", "force.drift"),
        ("= 100", '= 100\n[wall]\nrule = "soft"', "wall.amplitude: is missing"),
        ("= 100", "= 100\n[measure.grid]\nwindow = [5, 1e7]", "measure.grid.window"),
        ("= 100", '= 100\n[measure."a/b"]\nkind = "grid"', "no /"),
        ("= 100", '= 100\n[measure]\nkind = "grid"', r"\[measure.density\]"),
        ('"interval"\nlength = 100', '"free"\ndimensions = 9', "domain.dimensions = 9"),
        (CLEAN, "", "is empty"),
        pytest.param("# α", "#" * 5_000_000, "4 MB", id="large"),
        pytest.param("1.6", "[" * 9999, "nested", id="nested"),
        pytest.param("1.6", "9" * 9999, "not valid", id="digits"),
    ],
)
def test_a_mistake_is_named_with_its_cure(tmp_path, old, new, expected):
    with pytest.raises(InputError, match=expected):
        settings(tmp_path, CLEAN.replace(old, new))


def test_all_mistakes_are_reported_together(tmp_path):
    text = (
        CLEAN.replace("1.6", "2.3").replace("= 10\n", "= 0\nsed = 1\n")
        + "[start]\nposition = 99\n[measure.grid]\nbins = -1"
    )
    with pytest.raises(InputError) as caught:
        settings(tmp_path, text)
    keys = [line.split()[0] for line in str(caught.value).splitlines()[1:]]
    assert keys == [
        "run.sed",
        "run.particles",
        "noise.alpha",
        "start.position",
        "measure.grid.bins",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("90s", 90),
        ("15m", 900),
        ("1h30m", 5400),
        ("2.5H", 9000),
        ("10:30", 630),
        ("1:00:05", 3605),
        ("2-12", 216000),
        ("1-0:10", 87000),
        ("1-00:00:01", 86401),
    ],
)
def test_durations(text, expected):
    assert seconds(text) == expected


@given(st.integers(0, 2**63))
def test_whole_numbers_in_quotes_are_exact(number):
    assert whole_number(str(number)) == number
