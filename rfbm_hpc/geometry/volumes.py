"""Integrals over one box of coordinates for each bin, many bins at a time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from rfbm_hpc.geometry.shape import Lines

# Integrals over one box of coordinates for each bin, many bins at a time.

Integrand = Callable[..., np.ndarray]  # of the bins' numbers, and an array for each coordinate

_BATCH = 2**13  # intervals that are begun together; their arrays stay in cache
_MOST_HALVINGS = 26
_MOST_BREAKS = 2**11
# By the number of coordinates: the share of a bin's integral that one interval may be wrong by,
# and the number of pieces that all bins together start from, so that thin parts are not missed.
_TOLERANCE = {1: 1e-5, 2: 1e-4}
_PIECES = {1: 2**16, 2: 2**13}
_LATTICE_POINTS = 2**22
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12
# Both third differences, because two kinks can cancel in the usual fourth one.
_ROUGHNESS = np.array([[-1, 3, -3, 1, 0], [0, -1, 3, -3, 1]]) / 12


def adaptive(
    integrand: Integrand, low: np.ndarray, high: np.ndarray, breaks: np.ndarray
) -> np.ndarray:
    """Nested adaptive Simpson rules in one or two coordinates.

    `low` and `high` are bins × coordinates. `breaks` is points × coordinates: values at which the
    integrand may jump or peak.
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
    """Cut each range at the marks in it and into pieces: the range, start and width of each."""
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
    """Each index as often as its count, and which of those times it is."""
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
    def at(*shares: float) -> np.ndarray:
        u = start + np.multiply.outer(shares, width)
        return function(np.tile(task, len(shares)), u.ravel()).reshape(u.shape)

    totals = np.zeros(tasks)
    if not len(task):
        return totals
    values = at(1e-8, 0.25, 0.5, 0.75, 1 - 1e-8)  # a line at the very end may run along a wall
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
    """Coordinates × points, spread evenly over the unit cube."""
    ratio = 2.0
    for _ in range(60):  # the golden ratio, and its like in more dimensions
        ratio = (1 + ratio) ** (1 / max(coordinates, 2))
    steps = np.append(1 / points, ratio ** -np.arange(1.0, coordinates))
    return np.multiply.outer(steps, np.arange(points) + 0.5) % 1


def lattice(integrand: Integrand, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean over evenly spread points, for many coordinates or a rough integrand."""
    count, coordinates = low.shape
    points = int(np.clip(_LATTICE_POINTS // max(count, 1), 2**10, 2**18))
    shares, means = even_shares(points, coordinates)[:, np.newaxis], np.zeros(count)
    for first in range(0, count, together := max(4 * _BATCH // points, 1)):
        bins = np.arange(first, min(first + together, count))
        across = low[bins].T[..., np.newaxis] + shares * (high[bins] - low[bins]).T[..., np.newaxis]
        values = integrand(bins.repeat(points), *across.reshape(coordinates, -1))
        means[bins] = values.reshape(-1, points).mean(axis=1)
    return means * (high - low).prod(axis=1)


# The volumes of a Cartesian grid's cells. Only those that a wall may cut are integrated.

AxisEdges = dict[int, np.ndarray]
_CELLS_AT_ONCE = 2**18


def cell_volumes(
    domain: Any, kept: AxisEdges, slab: AxisEdges, soft: bool, along: int | None = None
) -> Any:
    """Chords run `along` an axis, by default the one with the fewest cells."""
    if (own := domain.grid_volumes(kept, slab, soft)) is not None:
        return own
    limited, shape = {**kept, **slab}, [len(edges) - 1 for edges in kept.values()]
    if soft and len(limited) == domain.ndim:
        return functools.reduce(np.multiply.outer, map(np.diff, limited.values())).reshape(shape)
    edges = [np.clip(limited.get(axis, ends), *ends) for axis, ends in enumerate(domain.bounds)]
    volumes = np.zeros([len(ends) - 1 for ends in edges])
    line_axis = int(np.argmin(volumes.shape)) if along is None else along
    for first in range(0, volumes.size, _CELLS_AT_ONCE):
        cells = np.arange(first, min(first + _CELLS_AT_ONCE, volumes.size))
        index = np.unravel_index(cells, volumes.shape)
        low, high = (
            np.column_stack([ends[i + end] for ends, i in zip(edges, index, strict=True)])
            for end in (0, 1)
        )
        depth, whole = domain.depths((low + high) / 2), (high - low).prod(axis=1)
        cut = (np.abs(depth) < np.linalg.norm(high - low, axis=1) / 2) & (whole > 0)
        found = whole * (depth > 0)
        found[cut] = _cut_cells(domain, low[cut], high[cut], line_axis)
        volumes.flat[cells] = np.where(found > 1e-13 * whole, found, 0)  # less is rounding
    return volumes.reshape(shape)


def _cut_cells(domain: Any, low: np.ndarray, high: np.ndarray, axis: int) -> np.ndarray:
    others = [other for other in range(domain.ndim) if other != axis]

    def length_inside(cells: np.ndarray, *across: np.ndarray) -> np.ndarray:
        starts, directions = np.zeros((2, len(cells), domain.ndim))
        directions[:, axis] = 1
        for other, values in zip(others, across, strict=True):
            starts[:, other] = values
        lines = Lines(starts, directions, low[:, axis][cells], high[:, axis][cells])
        line, enters, leaves = domain.chords(lines)
        return np.bincount(line, leaves - enters, len(cells))

    if (corners := domain.corners) is None:
        return lattice(length_inside, low[:, others], high[:, others])
    return adaptive(length_inside, low[:, others], high[:, others], corners[:, others])


# The volumes of layers along the walls of any bounded shape, from its distances on a lattice.

_NODES = 2**20


def layer_volumes(domain: Any, wall: int | None, edges: np.ndarray, keep: Any = None) -> np.ndarray:
    """A node's cell is shared among its links to the next nodes by the squares of the distance's
    slopes, and each share is spread evenly over the distances along its link. That is Crofton's
    formula for the area of a level set, so a layer far thinner than the lattice is as accurate.

    Only those nodes count for which `keep`, given them and their distances, is true.
    """
    ndim, (low, high) = domain.ndim, domain.bounds.T
    nodes = round(_NODES ** (1 / ndim))
    margin = max(-edges[0], 0) + 2 * (high - low) / nodes
    spacing = (high - low + 2 * margin) / nodes
    points = low - margin + np.indices((nodes,) * ndim).reshape(ndim, -1).T * spacing
    here, weight = domain.depths(points, wall), spacing.prod()
    ahead = np.array([domain.depths(points + link, wall) for link in np.diag(spacing)])
    for other in () if wall is None else set(range(len(domain.walls))) - {wall}:
        weight = weight * (domain.depths(points, other) >= 0)
    weight = weight * keep(points, here) if keep else weight
    slopes = np.abs(ahead - here) / spacing[:, None]
    rates = (weight * slopes / spacing[:, None] / (slopes**2).sum(axis=0).clip(1e-100)).ravel()
    ends = np.sort(np.broadcast_arrays(here, ahead), axis=0).reshape(2, -1).clip(*edges[[0, -1]])
    (start, stop), count = np.asarray(edges[1:-1].searchsorted(ends)), len(edges) - 1
    volumes = np.bincount(start, rates * (np.minimum(edges[start + 1], ends[1]) - ends[0]), count)
    rates *= stop > start  # those that go on through other bins
    volumes += np.bincount(stop, rates * (ends[1] - edges[stop]), count)
    changes = np.bincount(start + 1, rates, count + 1) - np.bincount(stop, rates, count + 1)
    passing = changes.cumsum()[:-1]
    return volumes + passing * (passing > 1e-9 * rates.max()) * np.diff(edges)  # less is rounding
