"""Sums of doubles that are exact, and so do not depend on the order of the terms.

A sum is a fixed-point number with 30-bit digits, each held in an int64. One term adds less than
2^30 to a digit, so 2^32 terms need no carry. The digits span 2^−360 to 2^360, which holds the
square of any position; only bits below 2^−360 are dropped.
"""

import numpy as np

from rfbm_hpc.jit import inlined

# Estimates and standard errors from batches of whole particles.


def ratio(sums: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ sums / Σ samples over the first axis, the batch, and its standard error.

    `samples` has the leading axes of `sums`. Batches may differ in size, and empty ones are ignored.
    They are added one by one, so that the rounding does not depend on the shape of the slab.
    """
    samples = samples.reshape(samples.shape + (1,) * (sums.ndim - samples.ndim))
    total, used = samples.sum(axis=0), np.count_nonzero(samples, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = sum(sums[1:], sums[0]) / total
        scatter = sum((part - mean * size) ** 2 for part, size in zip(sums, samples, strict=True))
        error = np.sqrt(scatter * used / (used - 1)) / total
    return np.where(total > 0, mean, np.nan), np.where(used > 1, error, np.nan)


# Sums of doubles that are exact, and so do not depend on the order of the terms.

DIGITS, BITS, LOWEST = 24, 30, -360
_MASK = (1 << BITS) - 1


@inlined
def add(digits: np.ndarray, value: float) -> None:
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
    """The sums whose digits are along the last axis."""
    # With the carries done and digits of either sign, no digit can cancel the one above it.
    total, carry = np.zeros(digits.shape[:-1]), np.zeros(digits.shape[:-1], np.int64)
    for digit in range(DIGITS):
        value = digits[..., digit] + carry
        carry = (value + (1 << (BITS - 1))) >> BITS
        total += (value - (carry << BITS)) * 2.0 ** (LOWEST + BITS * digit)
    return total + carry * 2.0 ** (LOWEST + BITS * DIGITS)


# Exact means of numbers that need not be finite. A cell is a sum's digits and then two counts.

TERMS, UNDEFINED, WIDTH = range(DIGITS, DIGITS + 3)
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
    return np.where(cells[..., UNDEFINED], np.nan, to_float(cells[..., :TERMS]))


def mean_of(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With its error, over the first axis, the batch."""
    return ratio(totals(cells), cells[..., TERMS])
