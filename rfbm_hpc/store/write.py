"""x"""

from collections.abc import Callable, Mapping
from pathlib import Path

import h5py
import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store import integrity, layout, packing
from rfbm_hpc.store.collective import (
    DatasetWriter,
    all_ranks_see,
    driver_for,
    write_measure,
    write_particles,
)
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.disk import claim_space, reporting_failure
from rfbm_hpc.store.integrity import seal
from rfbm_hpc.store.notes import add_notes


def write_result(
    path: Path,
    case: Case,
    tallies: Mapping[str, Tally],
    lots: list[ParticleRange],
    provenance: layout.Provenance,
    team: Communicator,
    fraction: float | None = None,
    has_time: Callable[[], bool] = lambda: True,
) -> float:
    """Write and seal a new file, and return the share of the run that is done. Collective.

    A finished result is compressed, for as long as rank 0 `has_time`.
    """
    lots = joined(lots)
    done = sum(len(lot) * lot.step for lot in lots)
    placed = sum(len(lot) for lot in lots if lot.state)
    mine = np.array([len(lots), placed, done >> 32, done & 0xFFFFFFFF])
    (lot_count, placed, *halves), before = team.total(mine).tolist(), team.total_before(mine)
    done = (halves[0] << 32) + halves[1]
    if fraction is None:
        fraction = 1.0 if done == case.total_steps else min(done / case.total_steps, 1 - 2.0**-53)
    if fraction == 1:  # one lot, so that the file does not show who had which particle
        lot_count = min(lot_count, 1)
    samples = {name: team.total(tally.samples) for name, tally in tallies.items()}
    driver = team.on_root(lambda: driver_for(path, team))
    if driver == "mpio" and not all_ranks_see(path, team):
        driver = "serial"

    def lay_out() -> None:
        small = 2**18 + sum(map(len, provenance.files.values())) + 4 * len(provenance.deck)
        small += 2 * len(provenance.notes.image) if provenance.notes else 0
        small += 8 * len(case.start.listed) if case.start.listed is not None else 0
        small += 2**10 * len(provenance.files)
        small += sum(
            tally.samples.nbytes * 4 + 16 * sum(tally.cells.shape) + 2**15
            for tally in tallies.values()
        )
        with reporting_failure(path):
            path.unlink(missing_ok=True)
            packing.scratch_of(path).unlink(missing_ok=True)  # left by a kill
            claim_space(path, small)
            with h5py.File(path, "w", libver=("v108", "v110"), locking=False) as file:
                layout.write_header(file, case, provenance, fraction, driver)
                for name in tallies:
                    layout.create_measure(file, case, name, samples[name], provenance)
                rows = case.run.particles if case.keeps_end_positions and lot_count else placed
                layout.reserve(file, "restart/lots", (lot_count, 4), np.int64)
                for name, zero_point in case.new_state(0).items():
                    layout.reserve(
                        file,
                        f"restart/{name}",
                        (rows, *zero_point.shape[1:]),
                        zero_point.dtype.type,
                    )
                integrity.reserve_checksums(file)
                if provenance.notes:
                    add_notes(file, provenance.notes)
            claim_space(path, path.stat().st_size)

    team.on_root(lay_out)
    writer = DatasetWriter(path, team, driver == "mpio")
    for name, tally in tallies.items():
        write_measure(writer, f"measure/{name}", tally, samples[name])
    write_particles(writer, case, lots, before.tolist(), fraction == 1)
    writer.close()

    def finish() -> None:
        if writer.failure:
            raise writer.failure
        with reporting_failure(path):
            with h5py.File(path, "r+", locking=False) as file:
                integrity.fill_checksums(file)
            if fraction == 1:
                packing.pack(path, provenance.notes, has_time)
            seal(path)

    team.on_root(finish)
    return fraction
