"""Decks whose values come from independent programs; each JSON file names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

from support import assert_within_errors, simulate

FOLDER = Path(__file__).parent / "reference"
QUICK = (
    "disk_elastic",
    "half_line_drift",
    "interval_inelastic",
    "interval_stuck",
)


def assert_agrees(result, values):
    for name, reference in json.loads(values.read_text())["expected"].items():
        _, measure, quantity = name.split("/")
        ours = result[measure]
        error = np.hypot(ours[f"{quantity}_error"].values, reference["error"])
        assert_within_errors(ours[quantity], reference["value"], error)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=() if path.stem in QUICK else pytest.mark.slow)
        for path in sorted(FOLDER.glob("*.toml"))
    ],
)
def test_deck_agrees_with_its_reference(name):
    assert_agrees(simulate(FOLDER / f"{name}.toml"), FOLDER / f"{name}.json")


def test_a_small_change_of_alpha_is_noticed():
    result = simulate(FOLDER / "interval_stuck.toml", settings=["noise.alpha=1.22"])
    with pytest.raises(AssertionError, match="errors off"):
        assert_agrees(result, FOLDER / "interval_stuck.json")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "interval_long",
        "interval_stuck",
        "half_line_absorbing",
        "half_line_drift",
        "ring",
        "sector_60",
    ],
)
def test_the_adaptive_walk_agrees(name):
    result = simulate(
        FOLDER / f"{name}.toml", settings=["adaptive.tolerance=0", "noise.method=tree"]
    )
    assert_agrees(result, FOLDER / f"{name}.json")
