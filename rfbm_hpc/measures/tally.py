"""One process's running sums for one measurement."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable

import numpy as np

from rfbm_hpc.jit import bound
from rfbm_hpc.measures.plan import Plan, Segment, Slab
from rfbm_hpc.schema import MAX_STEPS
from rfbm_hpc.stepping.method import Paths, State

_HALF_FULL = 2**31  # half the range of a 32-bit count
_CELLS_AT_ONCE = 2**20


class Tally:
    """The cells and samples of a plan, with the compiled kernels that add to them.

    Counts of events are kept in 32 bits, which halves the memory of a large grid. Before any count
    could overflow, the large ones are moved to a side table of 64-bit numbers.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self._layout = plan, plan.layout
        # Pages of zeros cost no memory until they are written, so an idle rank pays nothing.
        dtype = np.uint32 if self._layout.counts_events else np.int64
        self.cells = np.zeros(tuple(self._layout.dims.values()), dtype)
        self.samples = np.zeros(tuple(self._layout.sample_dims.values()), np.int64)
        self._side_indices, self._side_counts = np.empty(0, np.int64), np.empty(0, np.int64)
        self._headroom = _HALF_FULL  # how much any cell can still take
        # Bisecting a memoryview is several times quicker than a call into NumPy.
        self._starts, self._stops = plan.rows.start.data, plan.rows.stop.data

    def watch(self, paths: Paths) -> State:
        """Compile the kernels for this buffer, and return the plan's state for the buffer's rows."""
        state, segment = self.plan.new_state(len(paths.alive)), Segment(0, 0, 0, 0, 0)
        self._on_steps: list[tuple[Callable[..., None], memoryview, memoryview]] = []
        self._on_absorption: list[Callable[..., None]] = []
        for kernel, arguments, rows in self.plan.adders(self.cells, self.samples):
            fixed = *arguments, *state.values(), paths
            if rows is None:
                later = segment, np.zeros(0, np.int64)
                self._on_absorption.append(bound(kernel, *fixed, later=later))
            else:
                add = bound(kernel, *fixed, later=(segment, 0, 0))
                self._on_steps.append((add, rows.start.data, rows.stop.data))
        self._most_added = paths.path.shape[0] * paths.path.shape[2] * self._layout.counts_events
        return state

    def unseen_until(self, step: int) -> int:
        """Return the last step up to which nothing after `step` is sampled."""
        row = bisect_right(self._stops, step)
        return self._starts[row] if row < len(self._starts) else MAX_STEPS

    def record(self, segment: Segment) -> None:
        """Add the samples that the buffer holds."""
        for add, starts, stops in self._on_steps:
            first = bisect_right(stops, segment.step)
            stop = bisect_left(starts, segment.step + segment.steps)
            if first < stop:
                if self._headroom < self._most_added:
                    self._spill()
                self._headroom -= self._most_added
                add(segment, first, stop)

    def record_absorbed(self, segment: Segment, rows: np.ndarray) -> None:
        """Add the particles in these rows of the buffer, which were absorbed in this segment."""
        for add in self._on_absorption:
            add(segment, rows)

    def read(self, slab: Slab) -> np.ndarray:
        """Return a slab of the cells as 64-bit integers, including the side table's part."""
        index = self._index(slab)
        sums = self.cells[index].astype(np.int64)
        places = np.array(np.unravel_index(self._side_indices, self.cells.shape)).T
        places -= [part.start for part in index]
        within = ((places >= 0) & (places < sums.shape)).all(axis=1)
        sums[tuple(places[within].T)] += self._side_counts[within]
        return sums

    def load(self, slab: Slab, sums: np.ndarray) -> None:
        """Set cells that are still empty. The sums may be shorter than the slab along any axis."""
        starts = [part.start for part in self._index(slab)]
        if self._layout.counts_events:
            places = np.argwhere(sums >= _HALF_FULL)
            flat = np.ravel_multi_index(tuple((places + starts).T), self.cells.shape)
            self._put_aside(flat, sums[tuple(places.T)])
            sums = np.where(sums >= _HALF_FULL, 0, sums)
        box = tuple(slice(at, at + n) for at, n in zip(starts, sums.shape, strict=True))
        self.cells[box] = sums

    def load_samples(self, rows: np.ndarray, samples: np.ndarray) -> None:
        """Set these rows of the samples. Any further axes of `samples` may be shorter."""
        filled = self.samples[:, :, *map(slice, samples.shape[2:])]
        filled[:, rows] = samples

    def _index(self, slab: Slab) -> tuple[slice, ...]:
        return tuple(slab.get(dim, slice(0, length)) for dim, length in self._layout.dims.items())

    def _spill(self) -> None:
        """Bring every count below 2^31, so that as many again can be added."""
        flat = self.cells.reshape(-1)
        full = np.concatenate(
            [
                at + np.flatnonzero(flat[at : at + _CELLS_AT_ONCE] >= _HALF_FULL)
                for at in range(0, flat.size, _CELLS_AT_ONCE)
            ]
        )
        self._put_aside(full, flat[full].astype(np.int64))
        flat[full] = 0
        self._headroom = _HALF_FULL

    def _put_aside(self, indices: np.ndarray, counts: np.ndarray) -> None:
        counts = np.append(self._side_counts, counts)
        indices = np.append(self._side_indices, indices)
        self._side_indices, which = np.unique(indices, return_inverse=True)
        self._side_counts = np.zeros_like(self._side_indices)
        np.add.at(self._side_counts, which, counts)
