"""Fits α to traced fibres, from how the square distance grows with the length along them.

A tracing has no clock, and its nodes are wherever the tracer put them. But a long stretch of
fractional Brownian motion has a length s in proportion to its number of steps. So the mean
square distance between two points that are s apart along it is ⟨R²⟩ ~ s^α.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rfbm_hpc.analysis.fitting.power_law import jackknife_error
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.errors import InputError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.tracings import AXON, DENDRITES, MOST_BYTES, SOMA, Neurons, read_swc

# The default range begins at this many node spacings, below which the lines between nodes show. If
# it can, it also begins at 50 times the length over which a fibre is straight.
_LEAST_NODES, _LEAST_STRAIGHT_LENGTHS = 10, 50
_LEAST_SPAN = 8  # The default range spans at least this factor, if the fibres are long enough.
_FEWEST_PIECES = 32  # The fibres must hold this many pieces of the longest length that is fitted.
_FEWEST_FIBRES = 8  # The jackknife needs this many fibres, and sorts them into at most 256 groups.
_MOST_GROUPS = 256
_PARTS = 16  # With fewer fibres, their total length is cut into this many groups instead.
_POINTS = 12  # ⟨R²⟩ is taken at this many lengths.
_MOST_PAIRS = 2**17  # At each length it is a mean over at most this many pairs of points.
_BENT = 0.1  # The slopes in the two halves of the range may differ by this much.
LIMITS = (
    "this is the slope of ⟨R²⟩ against length, and no proof of fractional Brownian motion: "
    "stiffness, smoothing and growth towards a target raise it, and walls lower it. It gives no sigma"
)


def swc_files(paths: Sequence[Path], measure: str | None, extrapolate: bool) -> list[Path]:
    """Return the SWC files among these paths, or an empty list if the paths are results.

    A folder without results stands for its SWC files. `measure` and `extrapolate` are options of
    `fit` that apply only to results.
    """

    def traced(path: Path) -> list[Path]:
        found = sorted(path.iterdir()) if path.is_dir() and not any(path.glob("*.h5")) else [path]
        return [file for file in found if file.suffix.lower() in (".swc", ".eswc")]

    each = [traced(path) for path in paths]
    if any(each) and (not all(each) or measure or extrapolate):
        raise InputError("SWC files are fitted apart from results, and take only a range")
    return [file for files in each for file in files]


def fit_fibres(paths: Sequence[Path], fit_range: Sequence[float | str] | None = None) -> Fit:
    """Fit one α to the axons in all these files. A fibre is a whole tree, however it branches.

    Parameters
    ----------
    paths : sequence of Path
        SWC files, all in one unit of length.
    fit_range : two numbers, optional
        The least and the greatest length along the fibres, in that unit.
    """
    warnings: list[str] = []
    cells = [_axons(path, warnings) for path in dict.fromkeys(paths)]
    fibres = _joined([_stretches_of(cell, through_branches=False) for cell in cells])
    if not fibres.total:
        raise InputError(
            f"{paths[0]}: has no fibre with a length; trace more than one node, and give fibres the "
            f"type 2, since somas and dendrites are left out"
        )
    given = _given(fit_range)
    low, high = given or _default_range(fibres)
    too_short = fibres.longest(_FEWEST_PIECES) < high
    if too_short or (not given and high < _LEAST_SPAN * low):
        through = _joined([_stretches_of(cell, through_branches=True) for cell in cells])
        if len(through.lengths) < len(fibres.lengths):
            fibres, (low, high) = through, given or _default_range(through)
            warnings.append(
                "the stretches between branch points are short, so each is followed into its "
                "longest branch; if fibres turn where they branch, that lowers alpha"
            )
    return _fitted(fibres, low, high, paths, warnings)


def _given(fit_range: Sequence[float | str] | None) -> tuple[float, float] | None:
    if fit_range is None:
        return None
    ends = [float(end) for end in fit_range if isinstance(end, int | float | np.number)]
    if len(ends) != len(fit_range) or len(ends) != 2 or not 0 < ends[0] < ends[1] < math.inf:
        raise InputError("the range must be two rising lengths along the fibres, above 0")
    return ends[0], ends[1]


def _axons(path: Path, warnings: list[str]) -> Neurons:
    """Read a file's axons. If it marks none, take what it does not mark as anything else."""
    try:
        with path.open("rb") as file:
            cell = read_swc(file.read(min(path.stat().st_size, MOST_BYTES) + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ReadError as error:
        raise InputError(f"{path}: {error}") from None
    if (cell.types == AXON).any():
        return cell.only(cell.types == AXON)
    unmarked = ~np.isin(cell.types, (SOMA, *DENDRITES))
    used = "all but its soma and dendrites is used" if unmarked.any() else "it is left out"
    warnings.append(f"{path} marks no axon (type 2), so {used}")
    return cell.only(unmarked)


@dataclass
class Stretches:
    """Unbranched lines of nodes, and distances between points along them.

    Attributes
    ----------
    points
        The nodes of one stretch after another, of shape (node, 3).
    counts, trees
        For each stretch, its number of nodes and the number of the tree that it is part of.
    """

    points: np.ndarray
    counts: np.ndarray
    trees: np.ndarray

    @functools.cached_property
    def _along(self) -> np.ndarray:
        """Each point's place on one long line, on which the stretches lie with gaps between them."""
        steps = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        steps[self.counts.cumsum()[:-1] - 1] = steps.min(initial=1.0, where=steps > 0)
        return np.append(0, steps.cumsum())

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return np.asarray(self._along[self.counts.cumsum() - self.counts])

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.asarray(self._along[self.counts.cumsum() - 1] - self._starts)

    @property
    def total(self) -> float:
        return float(self.lengths.sum()) if len(self.counts) else 0.0

    @functools.cached_property
    def spacing(self) -> float:
        """The mean distance between nodes. A rejected step repeats its node, and does not count."""
        steps = int(np.count_nonzero(np.diff(self._along))) - len(self.counts) + 1
        return self.total / max(steps, 1)

    @functools.cached_property
    def extent(self) -> float:
        """The mean side of the box around them all, over the axes that they use."""
        sides = np.ptp(self.points, axis=0)
        return float(np.exp(np.log(sides[sides > 1e-6 * sides.max()]).mean()))

    @property
    def fill_their_box(self) -> bool:
        """Whether ⟨R²⟩ has levelled off at the longest lengths, as it does between walls."""
        longest = self.longest(4)
        return self.mean_square(longest) < 1.3 * self.mean_square(longest / 4)

    def longest(self, pieces: int) -> float:
        """Return the greatest length of which the stretches hold this many pieces.

        It is at most a quarter of the longest stretch.
        """
        lengths = np.sort(self.lengths)[-pieces:, np.newaxis]
        cuts = np.sort((lengths / np.arange(1, pieces + 1)).ravel())
        return float(min(cuts[-pieces], lengths[-1, 0] / 4))

    def mean_square(self, length: float) -> float:
        sums, counts = self.squares(length, 1, at_nodes=False)
        return float(sums[0] / counts[0]) if counts[0] else np.nan

    def squares(
        self, length: float, groups: int, at_nodes: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of R² over pairs of points that are `length` apart, and their number.

        Both have an entry for each of `groups` groups of trees. If that is 0, they have one for each
        part of the whole length. A straight line between two nodes cuts the path's corners, so with
        `at_nodes` a point between them stands for the weighted mean over those two nodes.
        """
        stride = max(length / 8, self.spacing / 2, self.total / _MOST_PAIRS)
        room = self.lengths - length
        pairs = np.where(room >= 0, room // stride + 1, 0).astype(np.int64)
        owner = np.repeat(np.arange(len(pairs)), pairs)
        place = np.arange(len(owner)) - (pairs.cumsum() - pairs)[owner]
        first = self._starts[owner] + (room % stride / 2)[owner] + place * stride
        (start, at_start), (end, at_end) = self._at(first), self._at(first + length)
        squares = ((end - start) ** 2).sum(axis=1) + at_nodes * (at_start + at_end)
        if groups:
            group = np.unique(self.trees, return_inverse=True)[1][owner] % groups
        else:
            group = ((first + length / 2) / self._along[-1] * _PARTS).astype(np.int64)
        size = groups or _PARTS
        return np.bincount(group, squares, size), np.bincount(group, minlength=size)

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points at these places, and each one's mean square distance from its two nodes."""
        node = (self._along.searchsorted(places, "right") - 1).clip(max=len(self._along) - 2)
        behind, ahead = places - self._along[node], self._along[node + 1] - places
        share = behind / np.maximum(behind + ahead, 1e-300)
        line = self.points[node + 1] - self.points[node]
        return self.points[node] + share[:, np.newaxis] * line, behind * ahead


def _stretches_of(cell: Neurons, through_branches: bool) -> Stretches:
    """Cut trees into stretches, which end at branch points or go on into the longest branch."""
    parents, count = cell.parents.tolist(), len(cell.parents)
    children = np.bincount(cell.parents[cell.parents >= 0], minlength=count)
    successors = np.full(count, -1)  # the child that continues each node's stretch
    only = np.flatnonzero((cell.parents >= 0) & (children[cell.parents] == 1))
    successors[cell.parents[only]] = only
    if through_branches:
        steps = np.linalg.norm(cell.points - cell.points[cell.parents], axis=1).tolist()
        reach = [0.0] * count  # the length of the longest path from each node to an end
        for node in range(count - 1, -1, -1):
            if (parent := parents[node]) >= 0 and reach[node] + steps[node] > reach[parent]:
                reach[parent], successors[parent] = reach[node] + steps[node], node
    heads = list(range(count))  # the first node of each node's stretch
    for node, (parent, successor) in enumerate(
        zip(parents, successors[cell.parents].tolist(), strict=True)
    ):
        if parent >= 0 and successor == node:
            heads[node] = heads[parent]
    firsts = np.unique(heads).astype(np.int64)
    forks = firsts[cell.parents[firsts] >= 0]  # a branch begins with the point that it leaves from
    nodes, owners = np.append(cell.parents[forks], np.arange(count)), np.append(forks, heads)
    order = np.argsort(owners, kind="stable")
    counts = np.unique(owners, return_counts=True)[1]
    return Stretches(cell.points[nodes[order]], counts, cell.trees[firsts])


def _joined(cells: list[Stretches]) -> Stretches:
    before = np.cumsum([0, *(cell.trees.max(initial=0) + 1 for cell in cells)])
    return Stretches(
        np.concatenate([cell.points for cell in cells]),
        np.concatenate([cell.counts for cell in cells]),
        np.concatenate([cell.trees + first for cell, first in zip(cells, before, strict=False)]),
    )


@dataclass
class _Curve:
    """⟨R²⟩ against length, in groups of fibres from which its error is found."""

    lengths: np.ndarray
    sums: np.ndarray  # The sums of R² have the shape (group, length).
    counts: np.ndarray  # So have the numbers of pairs in those sums.

    def slope(self) -> tuple[float, float, float]:
        """Return the slope of ln⟨R²⟩ against ln s, its jackknife error, and the amplitude."""
        x, (all_, *others) = np.log(self.lengths), self._logs()
        slope, offset = np.polyfit(x, all_, 1)
        return float(slope), jackknife_error(np.array(others) @ _weights(x)), math.exp(offset)

    def bend(self) -> tuple[float, float, float]:
        """Return the slopes of the lower and the upper half, and the error of their difference."""
        x, logs, half = np.log(self.lengths), self._logs(), len(self.lengths) // 2
        lower, upper = logs[:, :half] @ _weights(x[:half]), logs[:, half:] @ _weights(x[half:])
        return float(lower[0]), float(upper[0]), jackknife_error((upper - lower)[1:])

    def _logs(self) -> np.ndarray:
        """Return ln⟨R²⟩ by length: in row 0 over all groups, and then without each group in turn."""
        sums, counts = (
            a.sum(axis=0) - np.vstack([0 * a[0], a[self.counts.any(axis=1)]])
            for a in (self.sums, self.counts)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(sums / counts))


def _weights(x: np.ndarray) -> np.ndarray:
    """Return the weights whose product with y is the least-squares slope of y against x."""
    return np.asarray((x - x.mean()) / ((x - x.mean()) ** 2).sum())


def _default_range(fibres: Stretches) -> tuple[float, float]:
    """Return a range from well above the nodes' spacing to where fibres are few, or may feel walls."""
    spacing = fibres.spacing
    # Resampling can put many nodes on one straight line, so the straight length is measured too.
    trials = spacing * 2 ** (np.arange(-8, 9) / 4)
    straight = next((s for s in trials if not fibres.mean_square(s) > 0.9 * s * s), trials[-1])
    longest = fibres.longest(_FEWEST_PIECES)
    low = max(
        _LEAST_NODES * spacing, min(_LEAST_STRAIGHT_LENGTHS * straight, longest / (2 * _LEAST_SPAN))
    )
    high = _LEAST_SPAN * low
    while 1.25 * high < longest and fibres.mean_square(1.25 * high) < (fibres.extent / 20) ** 2:
        high *= 1.25
    high = min(high, longest)
    return float(min(low, max(high / 4, 2 * spacing))), float(high)


def _fitted(
    fibres: Stretches, low: float, high: float, paths: Sequence[Path], warnings: list[str]
) -> Fit:
    """Fit ⟨R²⟩ over a range of lengths. The systematic error is how far α moves with that range."""

    def curve(low: float, high: float) -> _Curve | None:
        lengths = np.geomspace(low, high, _POINTS)
        sums, counts = np.array([fibres.squares(s, groups) for s in lengths]).transpose(1, 2, 0)
        return _Curve(lengths, sums, counts) if low < high and sums.any(axis=0).all() else None

    trees = len(np.unique(fibres.trees[fibres.lengths > low]))
    groups = min(trees, _MOST_GROUPS) if trees >= _FEWEST_FIBRES else 0
    exponent = error = amplitude = shift = math.nan
    if high > 0 and (found := curve(low, high)):
        exponent, error, amplitude = found.slope()
        moved = [curve(low * a, high * b) for a, b in ((0.5, 1), (2, 1), (1, 0.5), (1, 2))]
        shift = max((abs(one.slope()[0] - exponent) for one in moved if one), default=math.nan)
        warnings += _doubts(fibres, found, trees)
    else:
        warnings.append(
            f"no room for a fit: the longest stretch is {fibres.lengths.max():.3g}, with nodes "
            f"{fibres.spacing:.3g} apart; trace longer fibres or more of them, or give a range"
        )
    return Fit(
        file=", ".join(map(str, paths[:3])) + f" and {len(paths) - 3} more" * (len(paths) > 3),
        case=None,
        measure=f"{trees} fibre{'s' * (trees != 1)}",
        kind="swc",
        symbol="alpha",
        against="length",
        exponent=exponent,
        error=error,
        range=(low, high),
        theory=None,
        amplitude=amplitude,
        range_shift=shift,
        systematic=shift,
        points=_POINTS * math.isfinite(exponent),
        warnings=tuple(warnings),
    )


def _doubts(fibres: Stretches, curve: _Curve, trees: int) -> list[str]:
    found, (low, high) = [], curve.lengths[[0, -1]]
    lower, upper, error = curve.bend()
    if abs(upper - lower) > max(_BENT, 3 * np.nan_to_num(error)):
        found.append(
            f"no single power law: the slope goes from {lower:.2f} in the lower half of the range "
            f"to {upper:.2f} in the upper"
        )
    if high < 0.99 * _LEAST_SPAN * low:
        found.append(f"the range spans only a factor of {high / low:.2g}; trace longer fibres")
    if low < 0.99 * _LEAST_NODES * fibres.spacing:
        found.append(
            f"the range begins within {_LEAST_NODES} nodes, where the lines between them raise the slope"
        )
    if trees < _FEWEST_FIBRES:
        found.append(
            f"an error over fibres needs {_FEWEST_FIBRES} and there {'is' if trees == 1 else 'are'} "
            f"{trees}; this one is over parts of them, and may be too small"
        )
    if math.sqrt(fibres.mean_square(high)) > fibres.extent / 8 and fibres.fill_their_box:
        found.append("the fibres are confined at these lengths, which lowers the slope")
    return found
