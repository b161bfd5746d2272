"""Exact means of numbers that need not be finite. A cell is a sum's digits and then two counts."""

import numpy as np

from rfbm_hpc.jit import inlined
from rfbm_hpc.measures import sums
from rfbm_hpc.measures.sums import add
from rfbm_hpc.measures.sums_estimates import ratio

TERMS, UNDEFINED, WIDTH = range(sums.DIGITS, sums.DIGITS + 3)
_LARGEST = 1e100  # that the digits hold


@inlined
def add_term(cell: np.ndarray, value: float) -> None:
    cell[TERMS] += 1
    if abs(value) <= _LARGEST:
        add(cell, value)
    else:
        cell[UNDEFINED] += 1


def totals(cells: np.ndarray) -> np.ndarray:
    """NaN where a term was undefined."""
    return np.where(cells[..., UNDEFINED], np.nan, sums.to_float(cells[..., :TERMS]))


def mean_of(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its error, over the first axis, the batch."""
    return ratio(totals(cells), cells[..., TERMS])
