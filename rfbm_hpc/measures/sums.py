"""Sums of doubles that are exact, and so do not depend on the order of the terms.

A sum is a fixed-point number with 30-bit digits, each held in an int64. One term adds less than
2^30 to a digit, so 2^32 terms need no carry. The digits span 2^−360 to 2^360, which holds the
square of any position; only bits below 2^−360 are dropped.
"""

import numpy as np

from rfbm_hpc.jit import inlined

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
