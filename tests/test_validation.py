import importlib.util
import math
from types import SimpleNamespace

import pytest

from rfbm_hpc.deck.deck import Deck
from support import ROOT

_spec = importlib.util.spec_from_file_location("validate", ROOT / "docs/validate.py")
validate = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(validate)


def test_the_page_has_a_row_for_every_measurement_of_the_continuum_decks():
    paths = list(validate.DECKS.glob("continuum/*.toml"))
    assert {path.stem for path in paths} == validate.TARGETS.keys()
    page = (ROOT / "docs/method/validation.md").read_text(encoding="utf-8")
    decks = [line.split()[1].strip(",") for line in page.splitlines() if line.startswith("| ")]
    for path in paths:
        deck = Deck(path)
        assert decks.count(path.stem) == sum(len(deck.case(i).measures) for i in deck.select())


@pytest.mark.parametrize(
    ("value", "error", "systematic", "target", "verdict"),
    [
        (0.52, 0.009, 0.01, (0.03, None), "met"),
        (0.46, 0.009, 0.01, (0.03, None), "**missed**"),
        (math.nan, math.nan, math.nan, (0.03, None), "**missed**"),
        (0.5, 0.01, 0.04, (0.03, None), "met, but the error is larger"),
        (0.5, 0.015, 0.015, (None, 0.02), "**error too large**"),
        (0.5, math.nan, 0.01, (None, 0.02), "**error too large**"),
    ],
)
def test_verdicts(value, error, systematic, target, verdict):
    fit = SimpleNamespace(exponent=value, error=error, systematic=systematic, theory=0.5)
    assert validate.verdict(fit, validate.Target(*target)) == verdict
