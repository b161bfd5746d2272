"""Who was absorbed when, where and by which wall.

A batch's cells hold, for each wall, the digits of the sum of exit steps and a histogram of them.
Then come the records of the batch's particles, each written by one rank alone, as in trajectories.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain, Shape
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, kernel, put
from rfbm_hpc.measures.base import Batches, Field, Measure, Plan, Scene, Segment, Slab, View
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.measures.timing import chosen_times, instants
from rfbm_hpc.measures.trajectories import NAN_BITS
from rfbm_hpc.model.walls import WallRules, absorber_at
from rfbm_hpc.schema import MAX_STEPS, count
from rfbm_hpc.stepping.method import Paths

_LADDER = chosen_times(None, MAX_STEPS)  # a bin ends with each; the same for a run of any length
_BITS, _DIGITS = 31, 2
_PER_WALL = _DIGITS + len(_LADDER)
_ESTIMATES = {
    "share": ("wall",),
    "wall_mean_time": ("wall",),
    "mean_time": (),
    "survivors": (),
    "time_density": ("wall", "exit_time"),
}


@kernel
def _count_starts(paths: Paths, segment: Segment, first: int, stop: int, samples: Any) -> None:
    for row in range(segment.first_row, segment.stop_row):
        samples[(segment.particle + row) % len(samples), 0] += 1


@kernel
def _keep_exits(
    shape: Shape,
    walls: WallRules,
    x: Point,
    ladder: np.ndarray,
    records: tuple[int, int],
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    rows: np.ndarray,
) -> None:
    """`records` is where they begin, and how many particles have one."""
    for row in rows:
        particle, last = segment.particle + row, paths.alive[row]
        step = segment.step + (paths.ahead[last] if paths.ahead.size else last + 1)
        for axis in range(len(x)):
            x = put(x, axis, paths.path[row, axis, last])
        own, wall, rung = cells[particle % len(cells), 0], absorber_at(shape, walls, x), 0
        while ladder[rung] < step:
            rung += 1
        own[wall * _PER_WALL] += step & ((1 << _BITS) - 1)
        own[wall * _PER_WALL + 1] += step >> _BITS
        own[wall * _PER_WALL + _DIGITS + rung] += 1
        if particle < records[1]:
            at = records[0] + particle // len(cells) * (2 + len(x))
            own[at], own[at + 1] = step, wall + 1
            for axis in range(len(x)):
                own[at + 2 + axis] = np.float64(x[axis]).view(np.int64) ^ NAN_BITS


@dataclass
class ExitsPlan(Plan):
    scene: Scene
    most: int  # particles that have a record

    sums_name = "batch_sums"

    @property
    def _walls(self) -> tuple[str, ...]:
        return self.scene.wall.names(self.scene.domain)

    @property
    def _recorded(self) -> int:
        return min(self.most, self.scene.particles)

    @property
    def _head(self) -> int:
        return len(self._walls) * _PER_WALL

    @property
    def _last_steps(self) -> np.ndarray:
        return chosen_times(None, self.scene.steps)

    @property
    def has_step_axis(self) -> bool:
        return False

    @property
    def cell_dims(self) -> dict[str, int]:
        return {
            "cell": self._head + -(-self._recorded // self.batches) * (2 + len(self.zero_point))
        }

    def adder(self, cells: np.ndarray) -> tuple[Any, ...]:
        return (_count_starts,)

    def ender(self, cells: np.ndarray) -> tuple[Any, ...]:
        shape, walls = self.scene.domain.geometry(), self.scene.wall.compiled(self.scene.sigma)
        return (
            _keep_exits,
            shape,
            walls,
            self.zero_point,
            _LADDER,
            (self._head, self._recorded),
            cells,
        )

    def scales(self) -> dict[str, np.ndarray]:
        return {
            "wall": np.array(self._walls, object),
            "exit_time": self._last_steps * self.scene.noise.dt,
            "particle": np.arange(self._recorded),
            "axis": np.arange(len(self.zero_point)),
        }

    def fields(self) -> dict[str, Field]:
        return {
            "batch_sums": Field(("batch", "step", "cell"), np.int64),
            **{
                key + end: Field(dims) for key, dims in _ESTIMATES.items() for end in ("", "_error")
            },
            "lower_bounds": Field((), np.int8),
            "exit_step": Field(("particle",), np.int64),
            "exit_wall": Field(("particle",), np.int64),
            "exit_position": Field(("particle", "axis")),
        }

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        head, begun = sums[:, 0, : self._head].reshape(self.batches, -1, _PER_WALL), samples[:, 0]
        dt, ends = self.scene.noise.dt, self._last_steps
        times = (head[..., 0] + head[..., 1] * 2.0**_BITS) * dt
        counts, widths = head[..., _DIGITS:].sum(axis=2), np.diff(ends, prepend=0) * dt
        left = begun - counts.sum(axis=1)
        estimates = {
            "share": ratio(counts, begun),
            "wall_mean_time": _mean(times, counts, begun),
            "mean_time": _mean(times.sum(axis=1), counts.sum(axis=1), begun),
            "survivors": ratio(left, begun),
            "time_density": ratio(head[..., _DIGITS : _DIGITS + len(ends)] / widths, begun),
        }
        records = self._records(sums)[: self._recorded]
        return {
            "batch_sums": sums,
            **{key: pair[0] for key, pair in estimates.items()},
            **{f"{key}_error": pair[1] for key, pair in estimates.items()},
            "lower_bounds": np.array(left.any()),
            "exit_step": np.where(records[:, 1], records[:, 0], -1),
            "exit_wall": records[:, 1] - 1,
            "exit_position": (records[:, 2:] ^ NAN_BITS).view(np.float64),
        }

    def _records(self, sums: np.ndarray) -> np.ndarray:
        """By particle, with zeros to fill the last round of the batches."""
        width = 2 + len(self.zero_point)
        rounds = sums[:, 0, self._head :].reshape(self.batches, -1, width)
        return rounds.swapaxes(0, 1).reshape(-1, width)

    def for_merged(self, particles: int) -> Self:
        return replace(self, scene=replace(self.scene, particles=particles))

    def merged(self, sums: Iterable[np.ndarray], particles: list[int]) -> np.ndarray:
        """The particles of each run are numbered after those of the one before."""
        total = np.zeros(tuple(self.dims.values()), np.int64)
        records, filled = self._records(total).copy(), 0
        for part, number in zip(sums, particles, strict=True):
            total[..., : self._head] += part[..., : self._head]
            kept = min(number, self._recorded - filled)
            records[filled : filled + kept], filled = self._records(part)[:kept], filled + kept
        rounds = records.reshape(-1, self.batches, records.shape[1]).swapaxes(0, 1)
        total[:, 0, self._head :] = rounds.reshape(self.batches, -1)
        return total


def _mean(times: np.ndarray, counts: np.ndarray, begun: np.ndarray) -> tuple[np.ndarray, ...]:
    """A batch in which none was absorbed still counts among those that the error comes from."""
    share, each = ratio(counts, begun)[0], ratio(times, begun)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = each / share
        error = ratio(times - mean * counts, begun)[1] / share
    return mean, np.where(np.count_nonzero(counts, axis=0) > 1, error, np.nan)


class Exits(Measure):
    particles: Annotated[int, count(1, 2**24)] = 2**20
    batches: Batches | None = None

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        if not scene.wall.absorbs:
            raise BadKeyError("kind", 'needs a wall or a patch with rule = "absorbing"')
        rows, batches = instants(np.zeros(1, np.int64)), self.batches or scene.batches
        return ExitsPlan(rows, batches, scene.domain.origin, scene, self.particles)

    def view(self, domain: Domain) -> View:
        return View(form="exits")
