"""The paths of the first few particles.

Positions are stored and gathered like any other sums, which works because only one rank ever
writes a given position. A cell holds the bits in which the position differs from NaN, so a cell
that is still zero reads as NaN.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import kernel
from rfbm_hpc.measures.base import Measure, Scene, View
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Segment, Slab
from rfbm_hpc.measures.timing import Every, Window, instants, window_steps
from rfbm_hpc.schema import MAX_PARTICLES, count
from rfbm_hpc.stepping.adaptive.schedule import Demand
from rfbm_hpc.stepping.method import Paths, sample_at

NAN_BITS = 0x7FF8 << 48  # the bits of the double NaN
_DEFAULT_POINTS, _MOST_POINTS = 2**17, 2**24 + 1  # of one path


@kernel
def _keep_positions(
    times: np.ndarray,
    cells: np.ndarray,
    samples: np.ndarray,
    paths: Paths,
    segment: Segment,
    first: int,
    stop: int,
) -> None:
    """cells[0, t, particle] = the bits of x_t, XOR those of NaN."""
    for row in range(segment.first_row, min(segment.stop_row, cells.shape[2] - segment.particle)):
        for time in range(first, stop):
            at = sample_at(paths, row, times[time] - segment.step)
            if at < 0:
                break
            for axis in range(cells.shape[3]):
                bits = np.float64(paths.path[row, axis, at]).view(np.int64)
                cells[0, time, segment.particle + row, axis] = bits ^ NAN_BITS
            samples[0, time] += 1


@dataclass
class TrajectoriesPlan(Plan):
    particles: int

    @property
    def layout(self) -> Layout:
        dims = self._dims(particle=self.particles, axis=len(self.zero_point))
        fields = {"position": Field(("particle", "step", "axis"))}
        return Layout(dims, fields, "position", adds_up=False)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        return [Adder(_keep_positions, (self.rows.stop, cells, samples), self.rows)]

    def demand(self) -> Demand:
        return Demand(*self.rows, particles=self.particles)

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        return {"position": (sums[0] ^ NAN_BITS).view(np.float64).swapaxes(0, 1)}

    def restore(self, stored: np.ndarray) -> np.ndarray:
        return stored.view(np.int64).swapaxes(0, 1)[np.newaxis] ^ NAN_BITS


class Trajectories(Measure):
    """The paths of the first few particles."""

    particles: Annotated[int, count(1, MAX_PARTICLES)] = 4
    """How many particles have their paths kept."""
    every: Every | None = None
    """Keep the steps that are multiples of this. By default it is the smallest power of two that
    leaves at most 2^17 steps.
    """
    window: Window = ("0%", "100%")
    """[a, b] keeps steps n with a < n ≤ b, and with a = 0 the start too. Give step numbers, or shares
    of the run.
    """

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        start, stop = window_steps(self.window, scene.steps)
        # A power of two, so that a longer run keeps a subset of the same steps.
        every = self.every or 1 << ((stop - start - 1) // _DEFAULT_POINTS).bit_length()
        times = range((start // every + 1) * every if start else 0, stop + 1, every)
        if not 0 < len(times) <= _MOST_POINTS:
            raise BadKeyError(
                "every",
                f"keeps {len(times):,} steps of each path; it must keep 1 to {_MOST_POINTS:,}",
            )
        rows = instants(times.start + every * np.arange(len(times)))
        return TrajectoriesPlan(rows, 1, scene.domain.origin, min(self.particles, scene.particles))

    def view(self, domain: Domain) -> View:
        return View(form="paths")
