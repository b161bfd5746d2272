"""Numerical integration over one box of coordinates for each bin, many bins at a time.

The integrands are lengths of chords. They have kinks and jumps at places that differ from bin to
bin, and they are cheap only when evaluated in large arrays.
"""

from collections.abc import Callable

import numpy as np

# An integrand takes an array of bin numbers and, for each coordinate, an array of the same length.
Integrand = Callable[..., np.ndarray]

_BATCH = 2**13  # So many intervals are worked on together, which keeps their arrays in cache.
_MOST_HALVINGS = 26
_MOST_BREAKS = 2**11
# Both tables go by the number of coordinates. The tolerance is the share of a bin's integral by
# which one interval may be wrong. All bins together start from so many pieces, lest thin parts of
# the domain be missed.
_TOLERANCE = {1: 1e-5, 2: 1e-4}
_PIECES = {1: 2**16, 2: 2**13}
_LATTICE_POINTS = 2**22
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12
# The error is judged by both third differences, as two kinks can cancel in the usual fourth one.
_ROUGHNESS = np.array([[-1, 3, -3, 1, 0], [0, -1, 3, -3, 1]]) / 12


def integrate_adaptively(
    integrand: Integrand, low: np.ndarray, high: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Return the integral over each bin's box, by nested adaptive Simpson rules.

    Parameters
    ----------
    integrand
        The function to integrate, of one or two coordinates.
    low, high
        The corners of the boxes, with the shape (bin, coordinate).
    breaks
        Places at which the integrand may jump or peak, with the shape (point, coordinate).
    """
    count, coordinates = low.shape
    pieces = int(np.clip((_PIECES[coordinates] / max(count, 1)) ** (1 / coordinates), 1, 4096))
    marks = [np.unique(column) for column in breaks.T]
    marks = [column[:: len(column) // _MOST_BREAKS + 1] for column in marks]

    def nested(bins: np.ndarray, *fixed: np.ndarray) -> np.ndarray:
        level = len(fixed)
        if level == coordinates:
            return integrand(bins, *fixed)
        start, stop = low[bins, level], high[bins, level]
        work = pieces + np.searchsorted(marks[level], stop) - np.searchsorted(marks[level], start)
        firsts = np.flatnonzero(np.diff(work.cumsum() // _BATCH)) + 1
        totals = np.empty(len(bins))
        for part in np.split(np.arange(len(bins)), firsts):

            def along(task: np.ndarray, u: np.ndarray, part: np.ndarray = part) -> np.ndarray:
                return nested(bins[part[task]], *(values[part[task]] for values in fixed), u)

            intervals = _intervals(start[part], stop[part], pieces, marks[level])
            totals[part] = _simpson(along, len(part), *intervals, _TOLERANCE[coordinates])
        return totals

    return nested(np.arange(count)) if count else np.zeros(0)


def _intervals(
    low: np.ndarray, high: np.ndarray, pieces: int, marks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each range at the marks within it, and into about `pieces` intervals.

    Return the number of the range, the start and the width of each interval.
    """
    first = np.searchsorted(marks, low, side="right")
    spans = np.maximum(np.searchsorted(marks, high) - first, 0) + 1
    task, rank = repeats(spans)
    fence = np.concatenate([[-np.inf], marks, [np.inf]])
    start, stop = (np.clip(fence[first[task] + rank + i], low[task], high[task]) for i in (0, 1))
    counts = np.ceil(pieces * (stop - start) / np.maximum(high - low, 1e-300)[task] - 1e-9)
    span, rank = repeats(counts.astype(int))
    width = (stop - start)[span] / counts[span]
    return task[span], start[span] + rank * width, width


def repeats(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each index i repeated counts[i] times, and beside it 0, 1, ..., counts[i] − 1."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _simpson(
    function: Integrand,
    tasks: int,
    task: np.ndarray,
    start: np.ndarray,
    width: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Return the integral for each task, halving its intervals until they are smooth enough."""

    def at(*shares: float) -> np.ndarray:
        u = start + np.multiply.outer(shares, width)
        return function(np.tile(task, len(shares)), u.ravel()).reshape(u.shape)

    totals = np.zeros(tasks)
    if not len(task):
        return totals
    values = at(1e-8, 0.25, 0.5, 0.75, 1 - 1e-8)  # A line at the very end may run along a wall.
    for halvings in range(_MOST_HALVINGS + 1):
        areas = width * np.einsum("k,kn", _SIMPSON, values)
        errors = width * np.abs(np.einsum("jk,kn", _ROUGHNESS, values)).max(axis=0)
        allowed = tolerance * (totals + np.bincount(task, areas, tasks))
        again = (errors > allowed[task]) & (halvings < _MOST_HALVINGS)
        totals += np.bincount(task, areas * ~again, tasks)
        if not again.any():
            break
        start, width, known = start[again], width[again] / 2, values[:, again]
        task, start, width = (
            np.tile(task[again], 2),
            np.append(start, start + width),
            np.tile(width, 2),
        )
        values = np.empty((5, len(task)))
        values[::2], values[1::2] = np.hstack([known[:3], known[2:]]), at(0.25, 0.75)
    return totals


def even_shares(points: int, coordinates: int) -> np.ndarray:
    """Return points spread evenly over the unit cube, with the shape (coordinate, point)."""
    ratio = 2.0
    for _ in range(60):  # This converges to the golden ratio, or its analogue in more dimensions.
        ratio = (1 + ratio) ** (1 / max(coordinates, 2))
    steps = np.append(1 / points, ratio ** -np.arange(1.0, coordinates))
    return np.multiply.outer(steps, np.arange(points) + 0.5) % 1


def integrate_on_lattice(integrand: Integrand, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the integral over each bin's box, from the mean over evenly spread points.

    This serves where `integrate_adaptively` cannot: for more than two coordinates, or for a rough
    integrand. `low` and `high` have the shape (bin, coordinate).
    """
    count, coordinates = low.shape
    points = int(np.clip(_LATTICE_POINTS // max(count, 1), 2**10, 2**18))
    shares, means = even_shares(points, coordinates)[:, np.newaxis], np.zeros(count)
    for first in range(0, count, together := max(4 * _BATCH // points, 1)):
        bins = np.arange(first, min(first + together, count))
        across = low[bins].T[..., np.newaxis] + shares * (high[bins] - low[bins]).T[..., np.newaxis]
        values = integrand(bins.repeat(points), *across.reshape(coordinates, -1))
        means[bins] = values.reshape(-1, points).mean(axis=1)
    return means * (high - low).prod(axis=1)
