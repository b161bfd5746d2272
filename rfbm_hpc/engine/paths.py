"""A case's paths, handed out piece by piece instead of being measured."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.engine.local_ensemble import Walker
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Field, Plan, Rows, Segment, Slab
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.method import Paths

Piece = tuple[int, int, np.ndarray]  # a particle, a step, and the positions from that step on


@kernel
def _add_nothing(
    paths: Paths, segment: Segment, first: int, stop: int, samples: np.ndarray
) -> None:
    pass


class _EveryStep(Plan):
    """It only asks for the steps, so that no method leaves any out."""

    @property
    def cell_dims(self) -> dict[str, int]:
        return {}

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return (_add_nothing,)

    def fields(self) -> dict[str, Field]:
        return {}

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        return {}


def pieces(case: Case, first_particle: int) -> Iterator[Piece]:
    """One particle after another, each until it is absorbed or the run ends."""
    plan = _EveryStep(Rows(np.array([-1]), np.array([case.run.steps])), 1, case.domain.origin)
    walker = Walker(replace(case, plans={"paths": plan}), [Tally(plan)])
    paths = walker.stepper.paths
    for particle in range(first_particle, case.run.particles):
        walker.take(particle, particle + 1, 0, None)
        row, step = particle % walker.group, 0
        while walker.step < case.run.steps and not np.isnan(paths.position[row, 0]):
            walker.advance()
            start = paths.origin[row : row + (step == 0)]
            positions = np.concatenate([start, paths.path[row, :, : paths.alive[row]].T])
            if len(positions):
                yield particle, step, positions
                step += len(positions)
