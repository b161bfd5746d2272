"""The cost of one checkpoint with 10^6 end positions and 10^5 bins in 32 batches.

    mpirun -n RANKS python benchmarks/checkpoint.py

Prints the time, and the most that any rank allocates and passes to MPI's reductions.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.engine.world import World
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store.collective import driver_for
from rfbm_hpc.store.layout import Provenance
from rfbm_hpc.store.write import write_result

DECK = {
    "run": {"particles": 10**6, "steps": 2**20},
    "noise": {"alpha": 1.6},
    "domain": {"shape": "interval", "length": 1e4},
    "measure": {"grid": {"bins": 10**5}},
}


class CountingWorld(World):
    sent = 0

    def total_on(self, rank, values):
        self.sent += values.nbytes
        return super().total_on(rank, values)


def main():
    world, case = CountingWorld(), Deck(DECK).case(0)
    case.plans["grid"].prepare()
    ensemble, mine, rng = (
        LocalEnsemble(case),
        world.my_share(case.run.particles),
        np.random.default_rng(world.rank),
    )
    ensemble.add(
        [
            ParticleRange(
                mine.start, mine.stop, case.run.steps, {"positions": rng.random((len(mine), 1))}
            )
        ]
    )
    tally = ensemble.tallies["grid"]
    tally.cells[:] = rng.integers(1000, size=tally.cells.shape)
    tally.samples[:] = tally.cells.sum(axis=-1)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        path = world.on_root(lambda: Path(folder, "checkpoint.h5"))

        def write():
            world.comm.Barrier()
            world.sent, began = 0, time.perf_counter()
            write_result(path, case, ensemble.tallies, ensemble.particles(), Provenance(""), world)
            return time.perf_counter() - began

        seconds = min(write() for _ in range(3))
        tracemalloc.start()
        write()
        peak, sent = (
            np.max(world.comm.allgather((tracemalloc.get_traced_memory()[1], world.sent)), axis=0)
            / 1e6
        )
        if world.rank == 0:
            print(
                f"{world.size} ranks, {driver_for(path, world)}: {seconds:.2f} s, "
                f"{peak:.0f} MB allocated, {sent:.0f} MB reduced"
            )


if __name__ == "__main__":
    main()
