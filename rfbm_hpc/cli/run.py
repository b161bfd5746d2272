"""The verb `run`."""

import shlex
from pathlib import Path

import click

from rfbm_hpc.cli import STARTED, options
from rfbm_hpc.engine import signals
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.launcher import launched
from rfbm_hpc.errors import EXIT_CONTINUE


@click.command("run")
@options.deck
@options.output
@options.case
@options.settings
@click.option("--walltime", metavar="T", help='Stop with a checkpoint before this, such as "2h".')
@click.option("--fresh", is_flag=True, help="Replace an existing result instead of continuing it.")
@click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
def command(
    deck: Path,
    output: str | None,
    case: str | None,
    settings: tuple[str, ...],
    walltime: str | None,
    fresh: bool,
    quiet: bool,
) -> int:
    """Run a deck, or continue it from its result file."""
    from rfbm_hpc.engine.job import Request, run_job

    request = Request(deck, output, case, settings, walltime, fresh, quiet)
    outcome = run_job(request, Clock(STARTED), signals.OF_COMMAND)
    if outcome.complete and not quiet and launched()[1] == 0:
        path = shlex.quote(
            str(outcome.outputs[0].parent if outcome.is_sweep else outcome.outputs[0])
        )
        click.echo(f"next: rfbm-hpc plot {path}   for exponents: rfbm-hpc fit {path}", err=True)
    return 0 if outcome.complete else EXIT_CONTINUE
