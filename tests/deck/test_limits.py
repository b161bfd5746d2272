"""Each key that can make a run huge has a limit, and more is refused with little memory."""

import re

import pytest

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.memory import bytes_text
from support import cli_in_2_gb, deck, save

SQUARE = {"shape": "box", "lengths": [1000, 1000]}
PORE = {"center": 50, "radius": 1, "rule": "absorbing"}
TOO_MUCH = [
    ("force.formula", "1 to 1,000", {"force": {"formula": "x+" * 10**5 + "x"}}),
    ("force.formula", "nested", {"force": {"formula": "(" * 400 + "x" + ")" * 400}}),
    ("force.formula", "nested", {"force": {"formula": "-" * 900 + "x"}}),
    ("force.formula", "nested", {"force": {"formula": "x^" * 400 + "x"}}),
    ("obstacles", "100,000", {"domain": {**SQUARE, "obstacles": {"count": 10**12, "radius": 1}}}),
    (
        "obstacles",
        "100,000",
        {"domain": {**SQUARE, "obstacles": {"centers": [[1, 1]] * 100_001, "radius": 1}}},
    ),
    ("lags", "1000", {"measure": {"time_average": {"lags": list(range(1, 10**5))}}}),
    ("lags", "1 to 2^40", {"measure": {"time_average": {"lags": [10**15]}}}),
    (
        "displacements",
        "fewer",
        {"measure": {"displacements": {"lags": list(range(1, 200)), "bins": 2**24}}},
    ),
    ("patch", "100", {"wall": {"patch": [{"name": f"{n}", **PORE} for n in range(101)]}}),
    ("start.positions", "1,000,000", {"start": {"positions": "points.csv"}}),
    ("exits", "16,777,216", {"measure": {"exits": {"particles": 10**9}}}),
]


@pytest.mark.slow
def test_more_than_the_limit_is_refused(tmp_path):
    (tmp_path / "points.csv").write_text("1\n" * 2 * 10**6)
    cases = [{"name": f"c{number}", **tables} for number, (_, _, tables) in enumerate(TOO_MUCH)]
    refusal = cli_in_2_gb(save(deck(case=cases), tmp_path / "deck.toml"), cwd=tmp_path)
    messages = re.split(r"\(in case c\d+\)", refusal.stderr)[:-1]
    for message, (key, words, _) in zip(messages, TOO_MUCH, strict=True):
        assert key in message
        assert words in message
        assert len(message) < 1000


@pytest.mark.slow
def test_a_deck_that_is_nested_too_deeply_is_refused(tmp_path):
    (tmp_path / "deck.toml").write_text("start.positions = " + "[" * 10**6)
    assert "nested" in cli_in_2_gb("deck.toml", cwd=tmp_path).stderr


def test_a_file_that_does_not_fit_in_memory_is_called_too_large(tmp_path):
    def pack(folder):
        raise MemoryError

    with pytest.raises(BadKeyError, match="it is too large"):
        Inputs(tmp_path).read("file", ".", pack)


def test_a_size_that_rounds_up_takes_the_next_unit():
    sizes = 0, 999_400, 999_600, 1.5e9
    assert [bytes_text(size) for size in sizes] == ["0 kB", "999 kB", "1 MB", "1.5 GB"]
