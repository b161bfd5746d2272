"""Estimates and standard errors from batches of whole particles."""

import numpy as np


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
