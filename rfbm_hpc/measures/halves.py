"""Whether the two halves of a window agree, which they must in a stationary state.

The counts are kept apart for parts of the window that end after 1, 2, 4, ... samples. These ends
do not move when the run is made longer. The halves meet at the end that is nearest to the middle.
"""

import numpy as np

from rfbm_hpc.measures.plan import Rows
from rfbm_hpc.measures.sums import ratio

FALSE_ALARMS = 0.01  # the chance that any bin of a stationary run is said to disagree
DATASETS = (
    "probability_first_half",
    "probability_first_half_error",
    "probability_second_half",
    "probability_second_half_error",
    "probability_change",
    "probability_change_error",
    "halves_agree",
)


def parts_of(window: Rows) -> Rows:
    """Split a window, given as one row, into a row for each of its parts."""
    first, last = (int(ends[0]) // window.every for ends in (window.start, window.stop))
    inner = [first + 2**k for k in range((last - first - 1).bit_length())]
    ends = np.array([first, *inner, last]) * window.every
    return Rows(ends[:-1], ends[1:], window.every)


def parts_in_first_half(parts: Rows) -> int:
    """Return how many of the parts make up the first half of the window."""
    middle = (int(parts.start[0]) + int(parts.stop[-1])) // 2
    return 1 + int(np.abs(parts.stop - middle).argmin())


def compare(
    counts: list[np.ndarray], samples: list[np.ndarray], bins: int
) -> dict[str, np.ndarray]:
    """Return the `DATASETS`, each with the shape (row, bin).

    The halves are made of the same particles, so the error of the change comes from the change
    within each batch. A bin agrees if Student's test cannot tell its change from zero.

    Parameters
    ----------
    counts
        The counts of each half, with the shape (batch, row, bin).
    samples
        The samples of each half, with the shape (batch, row).
    bins
        How many bins the whole measurement has. The more there are, the larger is the change that
        one of them shows by chance.
    """
    from scipy.special import stdtrit

    first, second = (ratio(*half) for half in zip(counts, samples, strict=True))
    used = np.count_nonzero(samples[1], axis=0)[:, np.newaxis]
    with np.errstate(divide="ignore", invalid="ignore"):
        early, late = (
            (part - mean * size[..., np.newaxis]) / size.sum(axis=0)[:, np.newaxis]
            for part, size, (mean, _) in zip(counts, samples, (first, second), strict=True)
        )
        error = np.sqrt(sum((late - early) ** 2) * used / np.where(used > 1, used - 1, np.nan))
    change = second[0] - first[0]
    allowed = error * stdtrit(np.maximum(used - 1, 1), 1 - FALSE_ALARMS / (2 * bins))
    agree = np.where(np.isnan(allowed), np.nan, np.abs(change) <= allowed)
    return dict(zip(DATASETS, (*first, *second, change, error, agree), strict=True))
