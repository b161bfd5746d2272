"""One process's sums for one measurement."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable

import numpy as np

from rfbm_hpc.jit import bound
from rfbm_hpc.measures.base import Plan, Segment, Slab
from rfbm_hpc.schema import MAX_STEPS
from rfbm_hpc.stepping.method import Paths, State

_HALF = 2**31
_SCAN = 2**20  # cells looked at in one go


class Tally:
    """Counts are 32 bits wide, which halves a large grid. What would not fit goes to a side table."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        # Zero pages cost no memory until they are written, so an idle rank pays nothing.
        self.cells = np.zeros(
            tuple(plan.dims.values()), np.uint32 if plan.counts_events else np.int64
        )
        self.samples = plan.new_samples()
        self._spilt_at, self._spilt = np.empty(0, np.int64), np.empty(0, np.int64)
        self._headroom = _HALF
        self.end: Callable[[Segment, np.ndarray], None] | None = None
        # Bisecting a memoryview is several times quicker than a call into NumPy.
        self._starts, self._stops = plan.rows.start.data, plan.rows.stop.data

    def watch(self, paths: Paths) -> State:
        """Compile the measurement for these buffers, and return what it remembers of each row."""
        self._memory = self.plan.new_state(len(paths.alive))
        later = Segment(0, 0, 0, 0, 0), 0, 0, self.samples
        self._add = bound(*self.plan.adder(self.cells), *self._memory.values(), paths, later=later)
        if ender := self.plan.ender(self.cells):
            ended = Segment(0, 0, 0, 0, 0), np.zeros(0, np.int64)
            self.end = bound(*ender, *self._memory.values(), paths, later=ended)
        self._most_added = paths.path.shape[0] * paths.path.shape[2] * self.plan.counts_events
        return self._memory

    def unseen_until(self, step: int) -> int:
        """No row samples a step after the given one, up to the one returned."""
        row = bisect_right(self._stops, step)
        return self._starts[row] if row < len(self._starts) else MAX_STEPS

    def record(self, segment: Segment) -> None:
        first = bisect_right(self._stops, segment.step)
        stop = bisect_left(self._starts, segment.step + segment.steps)
        if first >= stop:
            return
        if self._headroom < self._most_added:
            self._spill()
        self._headroom -= self._most_added
        self._add(segment, first, stop, self.samples)

    def read(self, slab: Slab) -> np.ndarray:
        index = self._index(slab)
        sums = self.cells[index].astype(np.int64)
        places = np.array(np.unravel_index(self._spilt_at, self.cells.shape)).T
        places -= [part.start for part in index]
        within = ((places >= 0) & (places < sums.shape)).all(axis=1)
        sums[tuple(places[within].T)] += self._spilt[within]
        return sums

    def load(self, slab: Slab, sums: np.ndarray) -> None:
        """Set cells that are still empty. The sums may be shorter than the slab along any axis."""
        starts = [part.start for part in self._index(slab)]
        if self.plan.counts_events:
            places = np.argwhere(sums >= _HALF)
            flat = np.ravel_multi_index(tuple((places + starts).T), self.cells.shape)
            self._put_aside(flat, sums[tuple(places.T)])
            sums = np.where(sums >= _HALF, 0, sums)
        self.cells[tuple(slice(at, at + n) for at, n in zip(starts, sums.shape, strict=True))] = (
            sums
        )

    def _index(self, slab: Slab) -> tuple[slice, ...]:
        return tuple(slab.get(dim, slice(0, length)) for dim, length in self.plan.dims.items())

    def _spill(self) -> None:
        """Bring every count below 2^31, so that as many again can be added."""
        flat = self.cells.reshape(-1)
        full = np.concatenate(
            [
                at + np.flatnonzero(flat[at : at + _SCAN] >= _HALF)
                for at in range(0, flat.size, _SCAN)
            ]
        )
        self._put_aside(full, flat[full].astype(np.int64))
        flat[full] = 0
        self._headroom = _HALF

    def _put_aside(self, places: np.ndarray, amounts: np.ndarray) -> None:
        self._spilt_at, which = np.unique(np.append(self._spilt_at, places), return_inverse=True)
        amounts, self._spilt = np.append(self._spilt, amounts), np.zeros_like(self._spilt_at)
        np.add.at(self._spilt, which, amounts)
