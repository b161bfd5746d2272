"""The verb `submit`."""

import os
import shlex
import shutil
from pathlib import Path

import click

from rfbm_hpc.cli import options
from rfbm_hpc.errors import InputError, RfbmError


@click.command("submit")
@options.deck
@click.argument("sbatch_options", metavar="[-- SBATCH_OPTION...]", nargs=-1)
@click.option(
    "--ranks",
    "-n",
    type=click.IntRange(1, 2**31 - 1),
    metavar="N",
    help="MPI ranks for each case. By default what sbatch's options say, or else 1.",
)
@click.option(
    "--time",
    "-t",
    metavar="T",
    help='The time limit of a job, such as "24h". By default run.walltime, or else the partition\'s.',
)
@options.output
@options.case
@options.settings
@click.option(
    "--launcher",
    metavar="COMMAND",
    help='Such as "srun --mpi=pmix". By default one that matches the MPI library.',
)
@click.option("--dry-run", is_flag=True, help="Print the job script; write and submit nothing.")
def command(
    deck: Path,
    sbatch_options: tuple[str, ...],
    ranks: int | None,
    time: str | None,
    output: str | None,
    case: str | None,
    settings: tuple[str, ...],
    launcher: str | None,
    dry_run: bool,
) -> None:
    """Submit a SLURM job that requeues until the deck is complete; an array for a sweep."""
    from rfbm_hpc.cluster import slurm
    from rfbm_hpc.cluster.script import command_line
    from rfbm_hpc.store.output import open_deck

    if sbatch_options and not sbatch_options[0].startswith("-"):
        raise InputError(
            f"{sbatch_options[0]}: submit takes one deck, and after -- options of sbatch, such "
            f"as -- --partition=long"
        )
    limit, found = _limit(time), open_deck(deck, settings, output)
    chosen = found.select(case)
    found.validate(chosen)
    try:
        left = slurm.unfinished(found, chosen)
    except InputError as error:
        cure = "\nsubmit has no --fresh: move that one file away instead."
        raise InputError(f"{error}{cure * ('--fresh' in str(error))}") from None
    if not left:
        click.echo(f"{found.output} is already complete; nothing to submit", err=True)
        return
    if len(left) < len(chosen):
        click.echo(f"{len(chosen) - len(left)} of {len(chosen)} cases are complete", err=True)
    passed_on = [f"--output={output}"] * bool(output) + [f"--set={text}" for text in settings]
    jobs = slurm.jobs_for(found, left, passed_on, _launcher(launcher), ranks, limit)
    if dry_run:
        for job in jobs:
            click.echo(os.fsencode(job.script()), nl=False)
        click.echo(f"would submit with: {command_line(['sbatch', *sbatch_options])}", err=True)
        return
    if not shutil.which("sbatch"):
        raise RfbmError(
            "there is no sbatch on the PATH; submit from a login node of a SLURM cluster, or "
            "print the job script with --dry-run"
        )
    slurm.check_output(found, left[0])
    for job in jobs:
        script = slurm.save(job)
        click.echo(command_line(["sbatch", *sbatch_options, str(script)]), err=True)
        slurm.sbatch(script, sbatch_options)
    click.echo(f"next: {command_line(['rfbm-hpc', 'status', str(deck), *passed_on])}", err=True)


def _limit(time: str | None) -> float | None:
    from rfbm_hpc.schema import seconds

    try:
        return None if time is None else seconds(time)
    except ValueError as error:
        raise InputError(f"--time {time}: {error}") from None


def _launcher(given: str | None) -> list[str]:
    """Return the words of --launcher, or else of the launcher that matches the MPI library."""
    from rfbm_hpc.cluster.slurm import launcher_for, mpi_library

    if given is None:
        return launcher_for(mpi_library())
    try:
        words = shlex.split(given)
    except ValueError:
        words = []
    if not words:
        raise InputError(f'--launcher {given}: must be a command, such as "srun --mpi=pmix"')
    return words
