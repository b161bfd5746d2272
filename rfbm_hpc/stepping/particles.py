"""The state of the particles. Nothing in it is keyed by rank."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.stepping.method import State


@dataclass(frozen=True)
class ParticleRange:
    """Consecutive particles that have all taken the same number of steps.

    There is no state before they have begun, nor for finished particles that will not go on.
    """

    first: int
    stop: int
    step: int = 0
    state: State | None = None

    def __len__(self) -> int:
        return self.stop - self.first

    def split(self, count: int) -> tuple["ParticleRange", "ParticleRange"]:
        """The first `count` particles and the rest."""
        middle = min(self.first + count, self.stop)
        return self._part(self.first, middle), self._part(middle, self.stop)

    def _part(self, first: int, stop: int) -> "ParticleRange":
        rows = slice(first - self.first, stop - self.first)
        state = self.state and {name: values[rows] for name, values in self.state.items()}
        return ParticleRange(first, stop, self.step, state)


def joined(lots: Iterable[ParticleRange]) -> list[ParticleRange]:
    """The same particles in as few lots as possible, in order."""
    runs: list[list[ParticleRange]] = []
    for lot in sorted(filter(len, lots), key=lambda lot: lot.first):
        last = runs[-1][-1] if runs else ParticleRange(-1, -1)
        if (last.stop, last.step, not last.state) == (lot.first, lot.step, not lot.state):
            runs[-1].append(lot)
        else:
            runs.append([lot])
    return [
        ParticleRange(run[0].first, run[-1].stop, run[0].step, stacked(run) or None) for run in runs
    ]


def stacked(lots: list[ParticleRange]) -> State:
    """The state of those that have one, end to end."""
    states = [lot.state for lot in lots if lot.state]
    return {name: np.concatenate([s[name] for s in states]) for name in (states or [{}])[0]}
