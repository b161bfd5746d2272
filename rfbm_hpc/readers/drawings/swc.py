"""Traced neurons in the SWC format: an id, a type, x, y, z, a radius and a parent on each line."""

from dataclasses import dataclass

import numpy as np

from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.image import MaskError
from rfbm_hpc.readers.text import check_length, number

MOST_BYTES = 300 * 10**6
MOST_NODES = 5 * 10**6
SOMA, AXON = 1, 2


@dataclass
class Neurons:
    """Every node comes after its parent."""

    points: np.ndarray
    types: np.ndarray
    parents: np.ndarray  # a row, or −1
    trees: np.ndarray  # a number that all nodes with one root share

    def only(self, kept: np.ndarray) -> "Neurons":
        """A node whose parent is left out becomes a root, but stays of its tree."""
        rows = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        return Neurons(
            self.points[kept], self.types[kept], rows[self.parents[kept]], self.trees[kept]
        )


def read_swc(content: bytes) -> Neurons:
    check_length(content, MOST_BYTES)
    text = as_text(content)
    if "\0" in text:
        raise MaskError("is not text, and so no SWC file; unpack or export it")
    if text.count("\n") > MOST_NODES + 1000:
        raise MaskError(f"has more lines than the limit of {MOST_NODES:,} nodes; split it")
    lines, table = _table(text)
    ids, parents = table[:, 0], table[:, 6]
    order = np.argsort(ids, kind="stable")
    if (twice := np.flatnonzero(np.diff(ids[order]) == 0)).size:
        first, second = order[twice[0] : twice[0] + 2]
        raise MaskError(f"has the id {ids[first]:.0f} in lines {lines[first]} and {lines[second]}")
    rows = order[ids[order].searchsorted(parents).clip(max=len(ids) - 1)]
    known = (ids[rows] == parents) & (parents >= 0)
    if (lost := np.flatnonzero(~known & (parents > 0))).size:
        raise MaskError(
            f"has the parent {parents[lost[0]]:.0f} in line {lines[lost[0]]}, and no such node; "
            f"a root's parent is -1"
        )
    rows = np.where(known, rows, -1)
    depths, roots = _ancestry(rows, lines)
    order = np.argsort(depths, kind="stable")
    moved = np.append(np.argsort(order), -1)
    return Neurons(
        table[order, 2:5], table[order, 1].astype(np.int64), moved[rows[order]], roots[order]
    )


def _table(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The lines' numbers, and their first seven columns."""
    room, count = text.count("\n") + 1, 0
    lines, table = np.empty(room, np.int64), np.empty((room, 7))
    for line, whole in enumerate(text.split("\n"), 1):
        words = (
            whole[:1000].partition("#")[0].replace(";", " ").replace('"', " ").strip(" \t,\ufeff")
        )
        cells = words.split()
        cells = words.replace(",", " ").split() if len(cells) < 7 or ", " in words else cells
        try:
            values: list[float | None] = [float(cell) for cell in cells[:7]]
        except ValueError:
            values = [number(cell) for cell in cells[:7]]
        if not cells or (not count and values[0] is None and values[-1] is None):  # a heading
            continue
        if len(cells) < 7:
            raise MaskError(
                f"has {len(cells)} values in line {line}; SWC has an id, a type, x, y, z, a radius "
                f"and a parent"
            )
        values[5] = 0.0  # the radius is not used, and some programs write NA
        if None in values or not sum(map(abs, values)) < 1e15:  # type: ignore[arg-type]
            cell = next(
                c for c, v in zip(cells, values, strict=False) if v is None or not abs(v) < 1e14
            )
            raise MaskError(f"has {cell[:30]!r} in line {line}; write a plain number")
        lines[count], table[count] = line, values
        count += 1
    if not count:
        raise MaskError("holds no nodes, and is no SWC file")
    if (broken := np.flatnonzero((table[:count, [0, 1, 6]] % 1).any(axis=1))).size:
        raise MaskError(
            f"needs whole numbers for the id, type and parent in line {lines[broken[0]]}"
        )
    return lines[:count], table[:count]


def _ancestry(parents: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's depth and root. Each round doubles the stride towards that."""
    depths, above = (
        (parents >= 0).astype(np.int64),
        np.where(parents < 0, np.arange(len(parents)), parents),
    )
    for _ in range(len(parents).bit_length() + 1):
        if (parents[above] < 0).all():
            return depths, above
        depths, above = depths + depths[above], above[above]
    raise MaskError(
        f"has a node in line {lines[above[parents[above] >= 0][0]]} that is its own ancestor"
    )
