"""Exact sums of doubles, and estimates with standard errors from batches.

An exact sum does not depend on the order of its terms. It is a fixed-point number with 30-bit
digits, each held in an int64. One term adds less than 2^30 to a digit, so 2^32 terms need no
carry. The digits span 2^−360 to 2^360, which holds the square of any position. Only the bits
below 2^−360 are dropped.
"""

import numpy as np

from rfbm_hpc.jit import inlined


def ratio(sums: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimate q = Σc_b / Σs_b and its standard error.

    The error is √(B/(B−1)·Σ(c_b − q·s_b)²) / Σs_b, over the B batches that have samples. Batches
    are added one by one, so that the rounding does not depend on the shape of a slab.

    Parameters
    ----------
    sums
        The sums c_b, with the batch as the first axis.
    samples
        The numbers of samples s_b. Their shape is that of the leading axes of `sums`.

    Returns
    -------
    estimate, error
        Both have the shape `sums.shape[1:]`. The estimate is NaN without samples, and the
        error is NaN with fewer than two batches.
    """
    samples = samples.reshape(samples.shape + (1,) * (sums.ndim - samples.ndim))
    total, used = samples.sum(axis=0), np.count_nonzero(samples, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = sum(sums[1:], sums[0]) / total
        scatter = sum((part - mean * size) ** 2 for part, size in zip(sums, samples, strict=True))
        error = np.sqrt(scatter * used / (used - 1)) / total
    return np.where(total > 0, mean, np.nan), np.where(used > 1, error, np.nan)


DIGITS, BITS, LOWEST = 24, 30, -360
_MASK = (1 << BITS) - 1


@inlined
def add_exactly(digits: np.ndarray, value: float) -> None:
    """Add a finite double to the `DIGITS` digits of an exact sum."""
    bits = int(np.float64(value).view(np.int64))
    mantissa = bits & ((1 << 52) - 1) | (1 << 52)
    place = ((bits >> 52) & 0x7FF) - 1075 - LOWEST
    if place < 0:
        mantissa, place = mantissa >> min(-place, 63), 0
    sign = -1 if bits < 0 else 1
    digit, shift = divmod(place, BITS)
    upper = mantissa >> (BITS - shift)
    digits[np.uint64(digit)] += sign * ((mantissa & (_MASK >> shift)) << shift)
    digits[np.uint64(digit + 1)] += sign * (upper & _MASK)
    digits[np.uint64(digit + 2)] += sign * (upper >> BITS)


def to_float(digits: np.ndarray) -> np.ndarray:
    """Return the exact sums whose digits lie along the last axis, rounded to doubles."""
    # With the carries done and digits of either sign, no digit can cancel the one above it.
    total, carry = np.zeros(digits.shape[:-1]), np.zeros(digits.shape[:-1], np.int64)
    for digit in range(DIGITS):
        value = digits[..., digit] + carry
        carry = (value + (1 << (BITS - 1))) >> BITS
        total += (value - (carry << BITS)) * 2.0 ** (LOWEST + BITS * digit)
    return total + carry * 2.0 ** (LOWEST + BITS * DIGITS)


# A cell of a mean holds the digits of the sum, the number of terms, and how many of those were
# undefined.
TERMS, UNDEFINED, WIDTH = range(DIGITS, DIGITS + 3)
_LARGEST = 1e100  # A larger term would not fit the digits, and counts as undefined.


@inlined
def add_term(cell: np.ndarray, value: float) -> None:
    """Add a value, which need not be finite, to a cell of `WIDTH` integers."""
    cell[TERMS] += 1
    if abs(value) <= _LARGEST:
        add_exactly(cell, value)
    else:
        cell[UNDEFINED] += 1


def totals(cells: np.ndarray) -> np.ndarray:
    """Return the sums that `add_term` made in these cells, or NaN where a term was undefined."""
    return np.where(cells[..., UNDEFINED], np.nan, to_float(cells[..., :TERMS]))


def mean_of(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the terms and its error, from cells with the shape (batch, ..., WIDTH)."""
    return ratio(totals(cells), cells[..., TERMS])
