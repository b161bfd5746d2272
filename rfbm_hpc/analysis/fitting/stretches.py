"""Trees of traced nodes as unbranched lines, and distances between points along those."""

import functools
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.readers.tracings import Neurons

_PARTS = 16  # of all the length, where fibres are too few to be the groups of an error
_MOST_PAIRS = 2**17


@dataclass
class Stretches:
    points: np.ndarray  # of one stretch after another
    counts: np.ndarray  # of each stretch's points
    trees: np.ndarray  # that each stretch is part of

    @functools.cached_property
    def _along(self) -> np.ndarray:
        """Each point's place on one line, where the stretches lie with gaps between them."""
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
        """Whether ⟨R²⟩ has levelled off at the longest lengths."""
        longest = self.longest(4)
        return self.mean_square(longest) < 1.3 * self.mean_square(longest / 4)

    def longest(self, pieces: int) -> float:
        """The greatest length that can be cut from them this many times, and is a share of each."""
        lengths = np.sort(self.lengths)[-pieces:, np.newaxis]
        cuts = np.sort((lengths / np.arange(1, pieces + 1)).ravel())
        return float(min(cuts[-pieces], lengths[-1, 0] / 4))

    def mean_square(self, length: float) -> float:
        sums, counts = self.squares(length, 1, at_nodes=False)
        return float(sums[0] / counts[0]) if counts[0] else np.nan

    def squares(
        self, length: float, groups: int, at_nodes: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sum of R² over pairs of points this far apart along a stretch, and their number.

        They are by group of trees, or without groups by part of the whole length. `at_nodes` gives
        the weighted mean of R² between the nodes on either side, as straight lines cut corners.
        """
        stride = max(length / 8, self.spacing / 2, self.total / _MOST_PAIRS)
        room = self.lengths - length
        pairs = np.where(room >= 0, room // stride + 1, 0).astype(np.int64)
        owner = np.repeat(np.arange(len(pairs)), pairs)
        place = np.arange(len(owner)) - (pairs.cumsum() - pairs)[owner]
        first = self._starts[owner] + (room % stride / 2)[owner] + place * stride
        (start, bulge), (end, other) = self._at(first), self._at(first + length)
        squares = ((end - start) ** 2).sum(axis=1) + at_nodes * (bulge + other)
        if groups:
            group = np.unique(self.trees, return_inverse=True)[1][owner] % groups
        else:
            group = ((first + length / 2) / self._along[-1] * _PARTS).astype(np.int64)
        size = groups or _PARTS
        return np.bincount(group, squares, size), np.bincount(group, minlength=size)

    def _at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the mean square distance of each from its two nodes."""
        node = (self._along.searchsorted(places, "right") - 1).clip(max=len(self._along) - 2)
        behind, ahead = places - self._along[node], self._along[node + 1] - places
        share = behind / np.maximum(behind + ahead, 1e-300)
        line = self.points[node + 1] - self.points[node]
        return self.points[node] + share[:, np.newaxis] * line, behind * ahead


def stretches_of(cell: Neurons, through_branches: bool) -> Stretches:
    """A stretch ends at a branch point, or goes on into the branch that reaches farthest."""
    parents, count = cell.parents.tolist(), len(cell.parents)
    children = np.bincount(cell.parents[cell.parents >= 0], minlength=count)
    heirs = np.full(count, -1)  # the child that continues each node's stretch
    only = np.flatnonzero((cell.parents >= 0) & (children[cell.parents] == 1))
    heirs[cell.parents[only]] = only
    if through_branches:
        steps = np.linalg.norm(cell.points - cell.points[cell.parents], axis=1).tolist()
        reach = [0.0] * count
        for node in range(count - 1, -1, -1):
            if (parent := parents[node]) >= 0 and reach[node] + steps[node] > reach[parent]:
                reach[parent], heirs[parent] = reach[node] + steps[node], node
    heads = list(range(count))
    for node, (parent, heir) in enumerate(zip(parents, heirs[cell.parents].tolist(), strict=True)):
        if parent >= 0 and heir == node:
            heads[node] = heads[parent]
    firsts = np.unique(heads).astype(np.int64)
    forks = firsts[cell.parents[firsts] >= 0]  # a branch begins with the point that it leaves from
    nodes, owners = np.append(cell.parents[forks], np.arange(count)), np.append(forks, heads)
    order = np.argsort(owners, kind="stable")
    counts = np.unique(owners, return_counts=True)[1]
    return Stretches(cell.points[nodes[order]], counts, cell.trees[firsts])


def joined(cells: list[Stretches]) -> Stretches:
    before = np.cumsum([0, *(cell.trees.max(initial=0) + 1 for cell in cells)])
    return Stretches(
        np.concatenate([cell.points for cell in cells]),
        np.concatenate([cell.counts for cell in cells]),
        np.concatenate([cell.trees + first for cell, first in zip(cells, before, strict=False)]),
    )
