"""The state of the particles, kept by particle number so that any rank can continue any walk."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rfbm_hpc.stepping.method import State


@dataclass(frozen=True)
class ParticleRange:
    """The particles from `first` up to `stop`, which have all taken `step` steps.

    `state` has a row for each. It is None before they have begun, and for finished particles
    of a run that cannot be made longer.
    """

    first: int
    stop: int
    step: int = 0
    state: State | None = None

    def __len__(self) -> int:
        return self.stop - self.first

    def split(self, count: int) -> tuple["ParticleRange", "ParticleRange"]:
        """Return the first `count` particles and the rest."""
        middle = min(self.first + count, self.stop)
        return self._part(self.first, middle), self._part(middle, self.stop)

    def _part(self, first: int, stop: int) -> "ParticleRange":
        rows = slice(first - self.first, stop - self.first)
        state = self.state and {name: values[rows] for name, values in self.state.items()}
        return ParticleRange(first, stop, self.step, state)


def joined(ranges: Iterable[ParticleRange]) -> list[ParticleRange]:
    """Return the same particles in as few ranges as possible, in order."""
    runs: list[list[ParticleRange]] = []
    for part in sorted(filter(len, ranges), key=lambda part: part.first):
        last = runs[-1][-1] if runs else ParticleRange(-1, -1)
        if (last.stop, last.step, not last.state) == (part.first, part.step, not part.state):
            runs[-1].append(part)
        else:
            runs.append([part])
    return [
        ParticleRange(run[0].first, run[-1].stop, run[0].step, stacked(run) or None) for run in runs
    ]


def stacked(ranges: list[ParticleRange]) -> State:
    """Return the states of those ranges that have one, joined end to end."""
    states = [part.state for part in ranges if part.state]
    return {name: np.concatenate([s[name] for s in states]) for name in (states or [{}])[0]}
