"""The jobs that a deck still needs."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rfbm_hpc.cluster import slurm
from rfbm_hpc.cluster.script import Job
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.schema import seconds
from rfbm_hpc.store import continuation
from rfbm_hpc.store.layout import Provenance, checkpoint_size
from rfbm_hpc.store.output import Output

_LONGEST_NAME = 200  # SLURM limits the size of a script


def unfinished(deck: Deck, indices: Sequence[int]) -> list[int]:
    """Return the numbers of those cases that still have work to do.

    An output that a case cannot continue is refused now, and not after the wait in the queue.
    """
    left = []
    for index in indices:
        output = Output(deck.output_of(index))
        if output.path.exists():
            case = deck.case(index)
            if continuation.finished(output, case):
                continue
            if stored := continuation.checkpoint_for(output, case):
                stored.close()
        left.append(index)
    return left


def check_output(deck: Deck, index: int) -> None:
    """Refuse before the wait in the queue if this case's result cannot be written, or will not fit."""
    output, inputs = Output(deck.output_of(index)), deck.inputs(index)
    output.check_folder(make=deck.has_cases)
    case = deck.case(index, inputs)
    output.check_room(checkpoint_size(case, Provenance(deck.text, inputs.contents)))


def jobs_for(
    deck: Deck,
    indices: Sequence[int],
    options: Sequence[str],
    launcher: Sequence[str],
    ranks: int | None,
    limit: float | None,
) -> list[Job]:
    """Return one job for a deck without cases, or else as many job arrays as its cases need.

    Parameters
    ----------
    deck : Deck
        A deck that was read from a file.
    indices : list of int
        The cases to run.
    options : list of str
        Passed on to `rfbm-hpc run`.
    launcher : list of str
        The command that starts the ranks.
    ranks : int or None
        The ranks for each case. None leaves that to sbatch.
    limit : float or None
        The seconds for each job. None takes `run.walltime`, or else the partition's limit.
    """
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
        arrays.setdefault(index // size, {})[index % size] = _case_argument(deck, index)
    return [replace(job, cases=cases) for cases in arrays.values()]


def _case_argument(deck: Deck, index: int) -> str:
    """Return what to give --case: the name, which still holds if cases are added meanwhile."""
    name = deck.variants[index].name or ""
    return name if "\0" not in name and len(name) <= _LONGEST_NAME else str(index)
