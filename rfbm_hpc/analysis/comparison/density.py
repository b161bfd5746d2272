"""A simulated density in several versions, whose differences show the run's own noise.

The versions lie along the first axis of one array. They are linear in the counts, so the densities
of several cases can be interpolated version by version. Cases that share their random numbers then
keep the correlation of their noise.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

WHOLE = slice(0, 1)  # from all particles
WHOLE_AND_HALVES = slice(0, 3)  # then from each of two independent halves of them
LEFT_OUT = slice(3, None)  # then without each of a few equal groups of them
EVERY = slice(None)
_MOST_GROUPS = 8


def groups_for(samples: list[np.ndarray]) -> int:
    """Return into how many groups all cases can be divided, given the samples of their batches.

    It is even, and 0 if a case has fewer than two batches and so cannot show its noise.
    """
    return min(_MOST_GROUPS, *(int(np.count_nonzero(each)) // 2 * 2 for each in samples))


def versions(counts: Iterable[np.ndarray], samples: np.ndarray, groups: int) -> np.ndarray:
    """Return the share of the samples in each cell, with the shape (3 + groups, *cells).

    Parameters
    ----------
    counts
        The counts of each batch in turn.
    samples
        The number of samples in each batch.
    groups
        From `groups_for`.
    """
    members = np.array_split(np.flatnonzero(samples), max(groups, 1))
    group_of = {batch: group for group, own in enumerate(members) for batch in own}
    parts: list[Any] = [0.0] * len(members)
    for batch, own in enumerate(counts):
        parts[group_of.get(batch, 0)] += own
    sums = np.array(parts)
    whole = sums.sum(axis=0) / samples.sum()
    if not groups:
        return np.array([whole] * 3)
    # This is how far each group moves the whole.
    moves = np.array(
        [part - whole * samples[own].sum() for part, own in zip(sums, members, strict=True)]
    )
    moves /= samples.sum()
    half = 2 * moves[: groups // 2].sum(axis=0)
    left_out = whole - moves * groups / (groups - 1)
    return np.array([whole, whole + half, whole - half, *left_out])


def ceiling(density: np.ndarray) -> float:
    """Return the correlation that a density would have with one free of noise, from its (version, cell)."""
    if not (len(left_out := density[LEFT_OUT]) and (variance := density[0].var())):
        return math.nan
    noise = (len(left_out) - 1) * left_out.var(axis=0).mean()
    return math.sqrt(max(1 - noise / variance, 0))
