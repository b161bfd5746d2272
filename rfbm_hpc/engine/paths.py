"""A case's paths, handed out piece by piece instead of being measured."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.engine.local_ensemble import Walker
from rfbm_hpc.measures.plan import Adder, Layout, Plan, Rows, Slab
from rfbm_hpc.measures.tally import Tally

Piece = tuple[int, int, np.ndarray]  # a particle, a step, and the positions from that step on


class _EveryStep(Plan):
    """A measurement that adds up nothing, but asks for every step so that none is skipped."""

    @property
    def layout(self) -> Layout:
        return Layout(self._dims(), {}, "")

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return []

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        return {}


def pieces(case: Case, first_particle: int) -> Iterator[Piece]:
    """Yield the path of one particle after another, each until it is absorbed or the run ends.

    No path is kept, so particles that act on each other are all walked again for each of them.
    """
    plan = _EveryStep(Rows(np.array([-1]), np.array([case.run.steps])), 1, case.domain.origin)
    walker = Walker(replace(case, plans={"paths": plan}), [Tally(plan)])
    paths, together = walker.stepper.paths, case.method.together
    for particle in range(first_particle, case.run.particles):
        first = particle - particle % together
        walker.take(first, first + together, 0, None)
        row, step = particle % walker.group, 0
        while walker.step < case.run.steps and not np.isnan(paths.position[row, 0]):
            walker.advance()
            start = paths.origin[row : row + (step == 0)]
            positions = np.concatenate([start, paths.path[row, :, : paths.alive[row]].T])
            if len(positions):
                yield particle, step, positions
                step += len(positions)
