"""The jobs that a deck still needs."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rfbm_hpc.cluster import slurm
from rfbm_hpc.cluster.script import Job
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.schema import seconds
from rfbm_hpc.store import standing
from rfbm_hpc.store.output import Output

_LONGEST_NAME = 200  # SLURM limits the size of a script


def unfinished(deck: Deck, indices: Sequence[int]) -> list[int]:
    """Refuses now what the job would refuse after its wait in the queue."""
    left = []
    for index in indices:
        output = Output(deck.output_of(index))
        if output.path.exists():
            case = deck.case(index)
            if standing.finished(output, case):
                continue
            if stored := standing.checkpoint_for(output, case):
                stored.close()
        left.append(index)
    return left


def jobs_for(
    deck: Deck,
    indices: Sequence[int],
    options: Sequence[str],
    launcher: Sequence[str],
    ranks: int | None,
    limit: float | None,
) -> list[Job]:
    """One job, or for a deck with cases as many arrays as they need. `options` go to `run`."""
    assert deck.path
    if limit is None:
        walltimes = [deck.case(index).run.walltime for index in indices]
        limit = max(map(seconds, walltimes)) if all(walltimes) else None
    arguments = [str(deck.path.absolute()), *options]
    job = Job(deck.path.stem, str(Path.cwd()), sys.executable, launcher, arguments, ranks, limit)
    if not deck.has_cases:
        return [job]
    arrays: dict[int, dict[int, str]] = {}
    size = slurm.largest_array()
    for index in indices:
        arrays.setdefault(index // size, {})[index % size] = _handle(deck, index)
    return [replace(job, cases=cases) for cases in arrays.values()]


def _handle(deck: Deck, index: int) -> str:
    """Its name, which unlike its number still holds if cases are added while the job waits."""
    name = deck.variants[index].name or ""
    return name if "\0" not in name and len(name) <= _LONGEST_NAME else str(index)
