"""Run under `mpirun -n 3 python -m pytest --with-mpi -m mpi tests/mpi`."""

import time

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc.engine.rounds import deal
from rfbm_hpc.engine.world import World
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store import layout
from support import assert_same_bits, deck, simulate

# A rank that is stuck inside MPI never sees a signal handler, so the limit is kept by a thread.
pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200, method="thread")]


@pytest.fixture
def world():
    world = World()
    with world.together():
        yield world


def test_a_sum_reaches_the_rank_that_is_named(world):
    values = np.arange(12).reshape(3, 4).T << 40
    totals = [world.total_on(rank, values * (world.rank + 1)) for rank in range(world.size)]
    assert np.array_equal(totals[world.rank], values * sum(range(world.size + 1)))


def test_a_fast_ranks_next_item_is_not_taken_for_that_of_a_slow_rank(world):
    if world.rank == world.size - 1:
        time.sleep(0.5)
    received = [list(world.each_on_root((turn, world.rank))) for turn in range(2)]
    senders = range(world.size if world.rank == 0 else 0)
    assert received == [[(turn, rank) for rank in senders] for turn in range(2)]


@pytest.mark.parametrize("counts", [(100, 0, 0), (0, 1, 0), (3, 50, 1), (0, 0, 0)])
def test_dealing_is_even_and_loses_nothing(world, counts):
    first, count = 1000 * world.rank, counts[world.rank % 3]
    lot = ParticleRange(first, first + count, 5, {"x": np.arange(first, first + count)})
    hands = world.comm.allgather(deal(world, [lot]))
    sizes = [sum(map(len, hand)) for hand in hands]
    assert max(sizes) - min(sizes) <= 1
    held = [x for lot in joined(lot for hand in hands for lot in hand) for x in lot.state["x"]]
    assert held == [1000 * rank + k for rank in range(world.size) for k in range(counts[rank % 3])]


def test_an_error_on_one_rank_is_raised_on_all(world):
    with pytest.raises(rfbm_hpc.InputError, match="from the last"):
        world.raise_together(
            rfbm_hpc.InputError("from the last") if world.rank == world.size - 1 else None
        )


def test_large_arrays_are_one_copy_per_node(world):
    value = {"large": np.arange(2**18), "small": np.arange(3)} if world.rank == 0 else None
    with world.shared(value) as copy:
        arrived = np.array_equal(copy["large"], np.arange(2**18))
        world.comm.Barrier()
        if world.rank == 0:
            copy["large"][0] = copy["small"][0] = 7
        world.comm.Barrier()
        seen = int(copy["large"][0]), int(copy["small"][0])
    assert arrived
    assert seen == (7, 0 if world.rank else 7)


def test_sharing_ends_while_only_one_rank_handles_an_exception(world):
    def shared_sum():
        with world.shared(np.ones(2**18) if world.rank == 0 else None) as copy:
            return copy.sum()

    try:
        total = shared_sum() if world.rank else 1 / world.rank
    except ZeroDivisionError:
        total = shared_sum()
    assert world.comm.allgather(total) == [2**18] * world.size


@pytest.mark.parametrize("window", [True, False])
def test_arrays_of_any_layout_arrive_whole(world, monkeypatch, window):
    if not window:
        monkeypatch.setattr(World, "_window", lambda *_: None)
    block = np.arange(2**19).reshape(2**9, -1)
    fixed = block.copy()
    fixed.flags.writeable = False
    sent = [block, block[::-1], block.T, block[:, ::2], fixed]
    with world.shared(sent if world.rank == 0 else None) as copies:
        equal = list(map(np.array_equal, copies, sent))
        flags = copies[2].flags.f_contiguous, copies[4].flags.writeable
    assert all(equal)
    assert flags == (True, False)


@pytest.mark.parametrize("slab_cells", [layout.SLAB_CELLS, 3000])
def test_a_run_on_all_ranks_equals_one_process(mpi_tmp_path, tmp_path, monkeypatch, slab_cells):
    measure = {
        "moments": {"times": [1, 99, 300]},
        "trajectories": {},
        "grid": {"bins": 20, "times": [9, 300]},
    }
    tables = deck(500, 300, domain={"shape": "disk", "radius": 30}, measure=measure)
    simulate(tables, tmp_path / "alone.h5")
    monkeypatch.setattr(layout, "SLAB_CELLS", slab_cells)
    with rfbm_hpc.run(tables, output=mpi_tmp_path / "together.h5", quiet=True) as result:
        assert_same_bits(result.path, tmp_path / "alone.h5")
