"""A simulated density in several versions, whose differences show the run's own noise.

A version is the density as estimated from some of the particles. The versions lie along the first
axis of one array, from which the slices below pick. They are linear in the counts, so the densities
of several cases can be interpolated version by version. Cases that share their random numbers then
keep the correlation of their noise.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

WHOLE = slice(0, 1)  # the density of all particles
WHOLE_AND_HALVES = slice(0, 3)  # that, and the densities of two independent halves of the particles
LEFT_OUT = slice(3, None)  # the densities without each group of particles in turn, for a jackknife
EVERY = slice(None)
_MOST_GROUPS = 8


def groups_for(samples: list[np.ndarray]) -> int:
    """Return the number of groups for the jackknife, given the samples in each case's batches.

    The number is even, and it is 0 if a case has fewer than two batches and so cannot show its noise.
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
    # A group's shift is what its counts add to the density, beyond its share of the mean.
    shifts = np.array(
        [part - whole * samples[own].sum() for part, own in zip(sums, members, strict=True)]
    )
    shifts /= samples.sum()
    half = 2 * shifts[: groups // 2].sum(axis=0)
    left_out = whole - shifts * groups / (groups - 1)
    return np.array([whole, whole + half, whole - half, *left_out])


def ceiling(density: np.ndarray) -> float:
    """Return the correlation between a density, of shape (version, cell), and its limit without noise."""
    if not (len(left_out := density[LEFT_OUT]) and (variance := density[0].var())):
        return math.nan
    noise = (len(left_out) - 1) * left_out.var(axis=0).mean()
    return math.sqrt(max(1 - noise / variance, 0))
