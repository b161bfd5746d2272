"""First passage: when, where and by which wall the particles were absorbed.

The cells of a batch are one flat row. For each wall it holds the two digits of the sum of the exit
steps, and then a histogram of those steps. After the walls come the records of single particles:
the exit step, the wall's number plus one, and the position. Particle p has its record in row p mod
`batches`. Only one rank ever writes a record, so records add up as in `trajectories.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shape import Shape
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.jit import Point, kernel, put
from rfbm_hpc.measures.base import Batches, Measure, Scene, View
from rfbm_hpc.measures.plan import Adder, Field, Layout, Plan, Segment, Slab, batch_of
from rfbm_hpc.measures.sums import ratio
from rfbm_hpc.measures.timing import chosen_times, instants
from rfbm_hpc.measures.trajectories import NAN_BITS
from rfbm_hpc.model.walls import WallRules, absorber_at
from rfbm_hpc.schema import MAX_STEPS, count
from rfbm_hpc.stepping.method import Paths

# The last step of each bin of time. The bins are the same for a run of any length.
_BIN_ENDS = chosen_times(None, MAX_STEPS)
_BITS, _DIGITS = 31, 2  # The sum of the exit steps is kept as low + high·2^31.
_PER_WALL = _DIGITS + len(_BIN_ENDS)
_ESTIMATES = {  # each with its dimensions
    "share": ("wall",),
    "wall_mean_time": ("wall",),
    "mean_time": (),
    "wall_mean_time_so_far": ("wall",),
    "mean_time_so_far": (),
    "survivors": (),
    "time_density": ("wall", "exit_time"),
}


@kernel
def _count_starts(
    samples: np.ndarray, paths: Paths, segment: Segment, first: int, stop: int
) -> None:
    """samples[batch] += 1 for each particle that begins its walk."""
    for row in range(segment.first_row, segment.stop_row):
        samples[batch_of(segment, row, len(samples)), 0] += 1


@kernel
def _keep_exits(
    shape: Shape,
    walls: WallRules,
    x: Point,
    bin_ends: np.ndarray,
    records: tuple[int, int],
    cells: np.ndarray,
    paths: Paths,
    segment: Segment,
    rows: np.ndarray,
) -> None:
    """Add the exit of each absorbed particle to its wall's sums, and write its record.

    `records` holds the cell at which the records begin, and how many particles have one.
    """
    for row in rows:
        particle, last = segment.particle + row, paths.alive[row]
        step = segment.step + (paths.ahead[last] if paths.ahead.size else last + 1)
        for axis in range(len(x)):
            x = put(x, axis, paths.path[row, axis, last])
        own = cells[batch_of(segment, row, len(cells)), 0]
        wall, time_bin = absorber_at(shape, walls, x), 0
        while bin_ends[time_bin] < step:
            time_bin += 1
        own[wall * _PER_WALL] += step & ((1 << _BITS) - 1)
        own[wall * _PER_WALL + 1] += step >> _BITS
        own[wall * _PER_WALL + _DIGITS + time_bin] += 1
        if particle < records[1]:
            own = cells[particle % len(cells), 0]
            at = records[0] + particle // len(cells) * (2 + len(x))
            own[at], own[at + 1] = step, wall + 1
            for axis in range(len(x)):
                own[at + 2 + axis] = np.float64(x[axis]).view(np.int64) ^ NAN_BITS


@dataclass
class ExitsPlan(Plan):
    scene: Scene
    most_recorded: int  # the most particles that may have a record

    @property
    def _walls(self) -> tuple[str, ...]:
        return self.scene.wall.names(self.scene.domain)

    @property
    def _recorded(self) -> int:
        return min(self.most_recorded, self.scene.particles)

    @property
    def _records_begin(self) -> int:
        return len(self._walls) * _PER_WALL

    @property
    def _last_steps(self) -> np.ndarray:
        """The last step of each bin of time that this run reaches."""
        return chosen_times(None, self.scene.steps)

    @property
    def layout(self) -> Layout:
        axes = len(self.zero_point)
        rounds = -(-self._recorded // self.batches)
        fields = {
            "batch_sums": Field(("batch", "step", "cell"), np.int64),
            **{
                key + end: Field(dims) for key, dims in _ESTIMATES.items() for end in ("", "_error")
            },
            "lower_bounds": Field((), np.int8),
            "exit_step": Field(("particle",), np.int64),
            "exit_wall": Field(("particle",), np.int64),
            "exit_position": Field(("particle", "axis")),
        }
        scales = {
            "wall": np.array(self._walls, object),
            "exit_time": self._last_steps * self.scene.noise.dt,
            "particle": np.arange(self._recorded),
            "axis": np.arange(axes),
        }
        dims = self._dims(cell=self._records_begin + rounds * (2 + axes))
        return Layout(dims, fields, "batch_sums", scales, has_step_axis=False)

    def adders(self, cells: np.ndarray, samples: np.ndarray) -> list[Adder]:
        shape, walls = self.scene.domain.geometry(), self.scene.wall.compiled(self.scene.sigma)
        arguments = (
            shape,
            walls,
            self.zero_point,
            _BIN_ENDS,
            (self._records_begin, self._recorded),
            cells,
        )
        return [Adder(_count_starts, (samples,), self.rows), Adder(_keep_exits, arguments, None)]

    def estimate(self, sums: np.ndarray, samples: np.ndarray, slab: Slab) -> dict[str, np.ndarray]:
        by_wall = sums[:, 0, : self._records_begin].reshape(self.batches, -1, _PER_WALL)
        begun = samples[:, 0]
        dt, ends = self.scene.noise.dt, self._last_steps
        times = (by_wall[..., 0] + by_wall[..., 1] * 2.0**_BITS) * dt
        counts, widths = by_wall[..., _DIGITS:].sum(axis=2), np.diff(ends, prepend=0) * dt
        survivors = begun - counts.sum(axis=1)
        estimates: dict[str, tuple[np.ndarray, ...]] = {
            "share": ratio(counts, begun),
            "survivors": ratio(survivors, begun),
            "time_density": ratio(by_wall[..., _DIGITS : _DIGITS + len(ends)] / widths, begun),
        }
        for name, total, absorbed in (
            ("wall_mean_time", times, counts),
            ("mean_time", times.sum(axis=1), counts.sum(axis=1)),
        ):
            mean, error = estimates[f"{name}_so_far"] = _mean(total, absorbed, begun)
            settled = is_settled(mean, error, absorbed.sum(axis=0), survivors.sum(), ends[-1] * dt)
            estimates[name] = np.where(settled, mean, np.nan), np.where(settled, error, np.nan)
        records = self._records(sums)[: self._recorded]
        return {
            "batch_sums": sums,
            **{key: pair[0] for key, pair in estimates.items()},
            **{f"{key}_error": pair[1] for key, pair in estimates.items()},
            "lower_bounds": np.array(survivors.any()),
            "exit_step": np.where(records[:, 1], records[:, 0], -1),
            "exit_wall": records[:, 1] - 1,
            "exit_position": (records[:, 2:] ^ NAN_BITS).view(np.float64),
        }

    def _records(self, sums: np.ndarray) -> np.ndarray:
        """Return a row for each particle's record, in their order, padded with rows of zeros."""
        width = 2 + len(self.zero_point)
        rounds = sums[:, 0, self._records_begin :].reshape(self.batches, -1, width)
        return rounds.swapaxes(0, 1).reshape(-1, width)

    def for_merged(self, particles: int) -> Self:
        return replace(self, scene=replace(self.scene, particles=particles))

    def merged(self, sums: Iterable[np.ndarray], particles: list[int]) -> np.ndarray:
        """Add the sums, and number the particles of each run after those of the run before."""
        total = np.zeros(tuple(self.layout.dims.values()), np.int64)
        records, filled = self._records(total).copy(), 0
        for part, number in zip(sums, particles, strict=True):
            total[..., : self._records_begin] += part[..., : self._records_begin]
            kept = min(number, self._recorded - filled)
            records[filled : filled + kept], filled = self._records(part)[:kept], filled + kept
        rounds = records.reshape(-1, self.batches, records.shape[1]).swapaxes(0, 1)
        total[:, 0, self._records_begin :] = rounds.reshape(self.batches, -1)
        return total


def _mean(times: np.ndarray, counts: np.ndarray, begun: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return Σ times / Σ counts and its error.

    A batch in which no particle was absorbed still counts among those that give the error.
    """
    share, each = ratio(counts, begun)[0], ratio(times, begun)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = each / share
        error = ratio(times - mean * counts, begun)[1] / share
    return mean, np.where(np.count_nonzero(counts, axis=0) > 1, error, np.nan)


def is_settled(
    mean: np.ndarray, error: np.ndarray, absorbed: np.ndarray, survivors: int, duration: float
) -> np.ndarray:
    """Return whether the survivors cannot be expected to move a mean time by more than its error.

    They are all supposed to leave through the wall in question, after as long again as the run has
    lasted. If survival falls exponentially, few are left only after several decay times, and they
    then leave sooner than that. If it falls as a power, the latest exits make most of the error,
    and a single survivor withholds the mean.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = survivors * (2 * duration - mean) / (absorbed + survivors)
    return (survivors == 0) | (shift <= error)


class Exits(Measure):
    """When, where and by which wall the particles were absorbed."""

    particles: Annotated[int, count(1, 2**24)] = 2**20
    """How many particles have their own exit kept. The estimates are always of all particles."""
    batches: Batches | None = None
    """The number of independent groups of particles that give the errors. By default it is
    `run.batches`.
    """

    def plan(self, scene: Scene, inputs: Inputs) -> Plan:
        if not scene.wall.absorbs:
            raise BadKeyError(
                "kind", 'needs a wall or a patch with rule = "absorbing", and no probability of 0'
            )
        rows, batches = instants(np.zeros(1, np.int64)), self.batches or scene.batches
        return ExitsPlan(rows, batches, scene.domain.origin, scene, self.particles)

    def remarks(self, datasets: Any) -> list[str]:
        survivors, used = datasets["survivors"][()], datasets["share"][()] > 0
        withheld = np.count_nonzero(used & np.isnan(datasets["wall_mean_time"][()]))
        if not survivors > 0:
            return []
        remark = (
            f"{100 * survivors:.3g}% of the particles have not left, so `share` is a lower bound"
        )
        if np.isnan(datasets["mean_time"][()]):
            remark += (
                ". They could move mean_time by more than its error, so it is NaN; "
                "mean_time_so_far is a lower bound. Raise run.steps if all can leave"
            )
        elif withheld:
            remark += (
                f". They could move wall_mean_time by more than its error at {withheld} of the "
                f"walls, where it is NaN; raise run.steps"
            )
        return [remark]

    def view(self, domain: Domain) -> View:
        return View(form="exits")
