"""Exact means of numbers that need not be finite. A cell is a sum's digits and then two counts."""

import numpy as np

from rfbm_hpc.jit import inlined
from rfbm_hpc.measures.sums import exact_sum
from rfbm_hpc.measures.sums.estimates import ratio
from rfbm_hpc.measures.sums.exact_sum import add

TERMS, UNDEFINED, WIDTH = range(exact_sum.DIGITS, exact_sum.DIGITS + 3)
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
    return np.where(cells[..., UNDEFINED], np.nan, exact_sum.to_float(cells[..., :TERMS]))


def mean_of(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its error, over the first axis, the batch."""
    return ratio(totals(cells), cells[..., TERMS])
