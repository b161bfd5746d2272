"""Writes a result file, in three stages.

Rank 0 creates the file with all its datasets (`layout`), on space that it has reserved (`disk`).
All ranks then fill in the sums and the particles (`collective`), of which the large ones are
compressed (`packing`). Last, rank 0 adds the checksums (`integrity`).
"""

from collections.abc import Mapping
from pathlib import Path

import h5py

from rfbm_hpc.deck.case import Case
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange, joined
from rfbm_hpc.store import collective, disk, integrity, layout, packing
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.notes import add_notes


def write_result(
    path: Path,
    case: Case,
    tallies: Mapping[str, Tally],
    ranges: list[ParticleRange],
    provenance: layout.Provenance,
    communicator: Communicator,
    fraction: float | None = None,
    is_final: bool = True,
) -> float:
    """Write a new result file. Every rank must call this.

    Parameters
    ----------
    path : Path
        The file to create. Any file there is replaced, so a run gives the path of its draft.
    case : Case
        The run.
    tallies : dict of Tally
        This rank's sums, by the name of the measurement.
    ranges : list of ParticleRange
        This rank's particles, finished or not.
    provenance : Provenance
        The deck, its files and the history. Only rank 0's is used.
    communicator : Communicator
        The ranks.
    fraction : float, optional
        The share of the run that is done, for a merged result, which has no particles.
    is_final : bool
        If not, more particles or steps may follow, and the file is partial in any case.

    Returns
    -------
    float
        The share of the run's steps that are done. It is 1 only if all of them are.
    """
    ranges = joined(ranges)
    count = collective.count_particles(ranges, communicator)
    if fraction is None:
        done, total = count.steps, case.total_steps
        fraction = 1.0 if done == total and is_final else min(done / total, 1 - 2.0**-53)
    complete = fraction == 1
    samples = {name: communicator.total(tally.samples) for name, tally in tallies.items()}
    driver = collective.agree_on_driver(path, communicator, layout.compresses(case, complete))
    keeps_all = case.keeps_end_positions and count.ranges
    state_rows = case.run.particles if keeps_all else count.with_state
    records = collective.record_bounds(case, ranges, count, state_rows, communicator)
    crcs: dict[str, integrity.Crcs] = {}

    def create() -> None:
        # A complete run has one range, so that its file does not show which rank had which.
        range_rows = min(count.ranges, 1) if complete else count.ranges
        deferred: layout.Deferred = {}
        with disk.reporting_failure(path):
            path.unlink(missing_ok=True)
            disk.claim_space(path, layout.header_size(case, provenance))
            with h5py.File(path, "w", libver=layout.LIBVER, locking=False) as file:
                layout.write_header(file, case, provenance, fraction, driver, deferred)
                for name in tallies:
                    layout.create_measure(file, case, name, samples[name], provenance, deferred)
                layout.create_restart(
                    file, case, range_rows, state_rows, records, complete, deferred
                )
                integrity.reserve_checksums(file)
                if provenance.notes:
                    add_notes(file, provenance.notes)
            disk.claim_space(path, path.stat().st_size)
            crcs.update(_write_on_root(path, deferred))
            if driver == "mpio":
                with h5py.File(path, "r", locking=False) as file:
                    room = collective.room_for_chunks(file)
                disk.claim_space(path, path.stat().st_size + room)

    communicator.on_root(create)
    writer = collective.DatasetWriter(path, communicator, parallel=driver == "mpio")
    for name, tally in tallies.items():
        collective.write_measure(writer, f"measure/{name}", tally, samples[name])
    collective.write_particles(writer, case, ranges, count, records, complete)
    writer.close()

    def finish() -> None:
        if writer.failure:
            raise writer.failure
        with disk.reporting_failure(path):
            with h5py.File(path, "r+", locking=False) as file:
                integrity.fill_checksums(file, crcs | writer.crcs)
            integrity.seal(path)

    communicator.on_root(finish)
    return fraction


def _write_on_root(path: Path, arrays: layout.Deferred) -> dict[str, integrity.Crcs]:
    """Write large arrays that rank 0 holds whole, and return the checksums of their chunks."""
    if not arrays:
        return {}
    writer = collective.DatasetWriter(path, Communicator(), parallel=False)
    for name, values in arrays.items():
        box = tuple(slice(0, length) for length in values.shape)
        compression = packing.options(values.shape, values.dtype)
        writer.write([collective.Write(name, [box], values, compression)])
    writer.close()
    if writer.failure:
        raise writer.failure
    return writer.crcs
