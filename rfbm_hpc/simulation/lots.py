"""The state of the particles. Nothing in it is keyed by rank."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Lot:
    """Consecutive particles that have all taken the same number of steps.

    There are no positions before the first step, nor for finished particles that will not go on.
    """

    first: int
    stop: int
    step: int = 0
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return self.stop - self.first

    def split(self, count: int) -> tuple["Lot", "Lot"]:
        """The first `count` particles and the rest."""
        middle = min(self.first + count, self.stop)
        head, tail = (
            (None, None)
            if self.positions is None
            else (self.positions[:count], self.positions[count:])
        )
        return Lot(self.first, middle, self.step, head), Lot(middle, self.stop, self.step, tail)


def joined(lots: Iterable[Lot]) -> list[Lot]:
    """The same particles in as few lots as possible, in order."""
    runs: list[list[Lot]] = []
    for lot in sorted(filter(len, lots), key=lambda lot: lot.first):
        if runs and (runs[-1][-1].stop, runs[-1][-1].step) == (lot.first, lot.step):
            runs[-1].append(lot)
        else:
            runs.append([lot])
    return [_join(run) for run in runs]


def _join(run: list[Lot]) -> Lot:
    positions = [lot.positions for lot in run if lot.positions is not None]
    together = np.concatenate(positions) if len(positions) == len(run) else None
    return Lot(run[0].first, run[-1].stop, run[0].step, together)
