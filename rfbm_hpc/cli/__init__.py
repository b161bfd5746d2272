"""The command line. Each verb is one file here, which is imported only when it is called."""

import difflib
import importlib
import os
import sys
import time
import warnings
from typing import Any

import click

import rfbm_hpc
from rfbm_hpc.engine import signals
from rfbm_hpc.engine.launcher import as_first_task, launched, started_directly
from rfbm_hpc.errors import RfbmError

STARTED = time.monotonic()  # the walltime includes the imports
VERBS = (
    "run",
    "exponent",
    "check",
    "status",
    "fit",
    "plot",
    "compare",
    "export",
    "merge",
    "submit",
    "example",
    "keys",
)
_ON_ALL_TASKS = ("run", "exponent")  # Under a launcher, these verbs need every task.
_HARMFUL_TWICE = ("merge", "submit")  # These are left to task 0 even if a script started the task.


class _Verbs(click.Group):
    """A group of commands that imports a verb's file only when the verb is called."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(VERBS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> Any:
        if cmd_name not in VERBS:
            raise click.UsageError(f"{cmd_name} is no deck, nor one of {', '.join(VERBS)}", ctx)
        return importlib.import_module(f"rfbm_hpc.cli.{cmd_name}").command


@click.group(cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(rfbm_hpc.__version__)
def program() -> None:
    """Simulate reflected fractional Brownian motion. `rfbm-hpc DECK` is short for `run DECK`."""


def main() -> None:
    """Run the verb on the command line, report any error as a message, and exit with its status.

    A launcher starts the same command on every task. Only `run` and `exponent` need them all, so
    the other verbs, help and error messages are left to task 0.
    """
    for pool in ("OMP", "OPENBLAS", "MKL"):  # the ranks are the parallelism
        os.environ.setdefault(f"{pool}_NUM_THREADS", "1")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    arguments = sys.argv[1:]
    if arguments and not _is_meant_as_verb(arguments[0]):
        arguments.insert(0, "run")
    task, verb = launched()[1], arguments[0] if arguments else ""
    if verb not in _ON_ALL_TASKS:
        signals.OF_COMMAND.release_process()
    # A task that the launcher started itself is taken to have the same command line as task 0.
    is_copy_of_task_0 = task > 0 and started_directly()
    if is_copy_of_task_0 and (verb not in VERBS or {"-h", "--help"} & set(arguments)):
        return
    if verb not in _ON_ALL_TASKS and (is_copy_of_task_0 or (task > 0 and verb in _HARMFUL_TWICE)):
        click.echo(
            f"note: task {task} leaves `{verb}` to task 0, so that it is done once. If this task "
            f"has work of its own, use: {as_first_task()} rfbm-hpc {verb} ...",
            err=True,
        )
        return
    try:
        status = program.main(arguments, "rfbm-hpc", standalone_mode=False)
    except click.ClickException as error:
        status = error.exit_code
        if not is_copy_of_task_0:
            error.show()
    except (RfbmError, OSError, MemoryError, click.Abort) as error:
        status = getattr(error, "exit_status", 1)
        if task == 0 or not (is_copy_of_task_0 or _in_a_shared_run()):
            click.echo(f"error: {_explained(error)}", err=True)
    signals.OF_COMMAND.defer()  # a launcher's SIGTERM must not turn a failure into status 75
    # At the first failure a launcher may kill the other tasks, and so task 0 before it has spoken.
    if is_copy_of_task_0:
        status = 0
    elif task > 0 and status:  # the script that started this task needs the status
        time.sleep(1)
    sys.exit(status)


def _in_a_shared_run() -> bool:
    from rfbm_hpc.engine.world import is_one_of_several_ranks

    return is_one_of_several_ranks()


def _is_meant_as_verb(word: str) -> bool:
    """Return whether the first argument is a verb, perhaps a misspelt one, and not a deck."""
    if word in (*VERBS, "-h", "--help", "--version"):
        return True
    misspelt = word.isalpha() and difflib.get_close_matches(word.lower(), VERBS)
    return bool(misspelt) and not os.path.exists(word)  # noqa: PTH110  (Path.exists can raise)


def _explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use fewer bins, batches or ranks per node"
    return "interrupted" if isinstance(error, click.Abort) else str(error)
