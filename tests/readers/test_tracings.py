"""SWC files of plain numbers are read by NumPy, and all others cell by cell, to the same effect."""

import numpy as np
import pytest
from hypothesis import given, settings

from damage import damaged
from readers.small_masks import SWC
from rfbm_hpc.readers import tracings
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.tables import TextTable


@pytest.mark.parametrize(
    "text",
    [
        SWC,
        SWC.replace(" ", "\t"),
        SWC.replace("# ", "").replace(" ", ","),
        SWC.replace(" 1 2\n", " NA 2\n"),
    ],
)
def test_plain_numbers_are_not_read_cell_by_cell(text, monkeypatch):
    monkeypatch.setattr(tracings, "numbers", None)
    neurons = tracings.read_swc(text.encode())
    np.testing.assert_array_equal(neurons.points, [[0, 0, 0], [1.5, 0, 0], [2, 1, 0]])
    np.testing.assert_array_equal(neurons.parents, [-1, 0, 1])


def outcome(content):
    try:
        return [array.tolist() for array in vars(tracings.read_swc(content)).values()]
    except ReadError as error:
        return str(error)


@given(damaged(SWC.encode()))
@settings(max_examples=200)
def test_both_ways_give_the_same_nodes_or_the_same_refusal(content):
    quick = outcome(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TextTable, "plain_numbers", lambda *_: None)
        assert outcome(content) == quick
