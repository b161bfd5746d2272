import importlib.util
import math

import pytest

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored
from support import ROOT, assert_within_errors, deck, simulate

_spec = importlib.util.spec_from_file_location("validate", ROOT / "docs/validate.py")
validate = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(validate)


def test_the_page_has_every_small_deck_and_every_case_that_has_rows():
    small = {f"small/{path.stem}" for path in validate.DECKS.glob("small/*.toml")}
    assert small <= validate.SECTIONS.keys()
    page = (ROOT / "docs/validation.md").read_text(encoding="utf-8")
    for name, (makers, _) in validate.SECTIONS.items():
        section = page.split(f"`rfbm-hpc input_decks/{name}.toml`")[1].split("\n## ")[0]
        if validate.kappas in makers:
            for case in Deck(validate.DECKS / f"{name}.toml").variants:
                assert f"| {case.name.replace(',', ', ')} |" in section


@pytest.mark.parametrize(
    ("value", "error", "tolerance", "word"),
    [
        (0.52, 0.009, 0.03, "met"),
        (0.46, 0.009, 0.03, "missed"),
        (0.5, 0.011, 0.03, "too large"),
        (0.5, math.nan, 0.03, "too large"),
        (math.nan, math.nan, 0.03, "missed"),
        (0.52, 0.01, None, "met"),
        (0.54, 0.01, None, "missed"),
    ],
)
def test_verdicts(value, error, tolerance, word):
    assert word in validate.verdict(validate.Row("", "κ", 0.5, value, error), tolerance)


@pytest.mark.parametrize("distribution", ["gaussian", "binary", "uniform"])
def test_the_exact_mean_square_of_tempered_steps(tmp_path, distribution):
    noise = {"distribution": distribution, "sigma": 2}
    noise["tempering"] = {"form": "exponential", "time": 10}
    simulate(deck(20_000, 64, domain={"shape": "free"}, noise=noise), tmp_path / "it.h5")
    with Stored(tmp_path / "it.h5") as stored:
        (row,) = validate.free_mean_square(stored)
    assert_within_errors(row.value, row.expected, row.error)
