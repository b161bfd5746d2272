"""Traced neurons in the SWC format: an id, a type, x, y, z, a radius and a parent on each line."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.readers.files import ReadError, check_length
from rfbm_hpc.readers.tables import Row, TextTable, is_title, numbers

MOST_BYTES = 300 * 10**6
MOST_NODES = 5 * 10**6
SOMA, AXON, DENDRITES = 1, 2, (3, 4)
_FORK_AND_END = (5, 6)
_LARGEST = 1e14  # so that a double holds each id exactly
_COLUMNS = "an id, a type, x, y, z, a radius and a parent"


@dataclass
class Neurons:
    """Trees of nodes, in which every node comes after its parent."""

    points: np.ndarray  # nodes × 3
    types: np.ndarray
    parents: np.ndarray  # the index of each node's parent, or −1
    trees: np.ndarray  # a number that all nodes with one root share

    def only(self, kept: np.ndarray) -> "Neurons":
        """Return the nodes that `kept` marks. One that loses its parent stays part of its tree."""
        rows = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        return Neurons(
            self.points[kept], self.types[kept], rows[self.parents[kept]], self.trees[kept]
        )


def read_swc(content: bytes) -> Neurons:
    """Read an SWC file, whose nodes may come in any order."""
    check_length(content, MOST_BYTES)
    table, lines = _node_table(TextTable(content, MOST_NODES))
    if (broken := np.flatnonzero((table[:, [0, 1, 5]] % 1).any(axis=1))).size:
        raise ReadError(
            f"needs whole numbers for the id, type and parent in line {lines[broken[0]]}"
        )
    parents = _parent_rows(table[:, 0], table[:, 5], lines)
    depths, roots = _depths_and_roots(parents, lines)
    order = np.argsort(depths, kind="stable")
    parents = np.append(np.argsort(order), -1)[parents[order]]
    types = _process_types(table[order, 1].astype(np.int64), parents)
    return Neurons(table[order, 2:5], types, parents, roots[order])


def _node_table(text: TextTable) -> tuple[np.ndarray, list[int]]:
    """Return each node's id, type, x, y, z and parent, and the number of its line."""
    columns = (0, 1, 2, 3, 4, 6)  # The radius is not used, and some programs write NA there.
    if (first := next(_node_rows(text), None)) is None:
        raise ReadError("holds no nodes, and is no SWC file")
    lines = [line for line, _ in text.lines if line >= first.line]
    table = text.plain_numbers(len(text.lines) - len(lines), columns)
    if table is None or not (np.abs(table) <= _LARGEST).all():
        table = numbers(_node_rows(text), columns, _LARGEST)
    if len(table) != len(lines):  # A line held no cell, or a cell in quotes held a line break.
        lines = [row.line for row in _node_rows(text)]
    return table, lines


def _node_rows(text: TextTable) -> Iterator[Row]:
    """Yield the rows of nodes, which follow any titles."""
    in_titles = True
    for row in text.words():
        if in_titles := in_titles and is_title(row, 7):
            names = [cell.lower() for cell in row.cells]
            if "x" in names and (names[2:5] != ["x", "y", "z"] or "par" in "".join(names[:6])):
                raise ReadError(f"has other columns in line {row.line} than SWC's: {_COLUMNS}")
        elif len(row.cells) < 7:
            raise ReadError(f"has {len(row.cells)} values in line {row.line}; SWC has {_COLUMNS}")
        else:
            yield row


def _parent_rows(ids: np.ndarray, parents: np.ndarray, lines: list[int]) -> np.ndarray:
    order = np.argsort(ids, kind="stable")
    if (twice := np.flatnonzero(np.diff(ids[order]) == 0)).size:
        first, second = order[twice[0] : twice[0] + 2]
        raise ReadError(f"has the id {ids[first]:.0f} in lines {lines[first]} and {lines[second]}")
    rows = order[ids[order].searchsorted(parents).clip(max=len(ids) - 1)]
    known = (ids[rows] == parents) & (parents >= 0)
    if (lost := np.flatnonzero(~known & (parents > 0))).size:
        raise ReadError(
            f"has the parent {parents[lost[0]]:.0f} in line {lines[lost[0]]}, and no such node; "
            f"a root's parent is -1"
        )
    return np.where(known, rows, -1)


def _depths_and_roots(parents: np.ndarray, lines: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Follow every node to its root, with a stride that doubles in each round."""
    depths = (parents >= 0).astype(np.int64)
    above = np.where(parents < 0, np.arange(len(parents)), parents)
    for _ in range(len(parents).bit_length() + 1):
        if (parents[above] < 0).all():
            return depths, above
        depths, above = depths + depths[above], above[above]
    line = lines[above[parents[above] >= 0][0]]
    raise ReadError(f"has a node in line {line} that is its own ancestor")


def _process_types(types: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Give forks and ends the type of their process.

    Some programs mark them as 5 and 6. Others use these types for whole processes, which keep them.
    """
    marked, has_parent = np.isin(types, _FORK_AND_END), parents >= 0
    children = np.bincount(parents[has_parent], minlength=len(types))
    within_a_process = np.zeros(len(types), bool)
    within_a_process[parents[has_parent & ~marked]] = True
    for node in np.flatnonzero(marked & has_parent & ((children != 1) | within_a_process)):
        types[node] = types[parents[node]]
    return types
