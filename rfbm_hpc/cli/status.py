"""The verb `status`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rfbm_hpc.cli import options
from rfbm_hpc.errors import InputError

if TYPE_CHECKING:
    from rfbm_hpc.deck.case import Case


@click.command("status")
@click.argument("paths", metavar="DECK_OR_RESULT...", nargs=-1, required=True, type=options.PATH)
@options.output
@options.settings
@options.as_json
def command(
    paths: tuple[Path, ...], output: str | None, settings: tuple[str, ...], as_json: bool
) -> None:
    """Say how far each case has got."""
    from rfbm_hpc.store.output import open_deck

    options.need_a_deck(paths, {"--set": settings, "--output": output})
    rows = []
    for path in paths:
        if options.is_deck(path):
            deck = open_deck(path, settings, output)
            deck.validate(deck.select(), pilot=False)
            rows += [_row(deck.output_of(index), deck.case(index)) for index in deck.select()]
        else:
            rows += [_row(result, None) for result in options.result_paths([path])]
    if as_json:
        click.echo(json.dumps(rows, indent=1))
        return
    for row in rows:
        remark = "  (holds a result of another deck)" * (row["state"] == "other")
        click.echo(f"{row['state']:9}{row['fraction']:7.1%}  {row['output']}{remark}")


def _row(path: Path, case: "Case | None") -> dict[str, Any]:
    """Return the state of one result: "new", "partial", "complete", "damaged" or "other".

    The last means that the file is of another deck. If a deck's `case` is given, the fraction is that of
    the steps which the deck asks for now.
    """
    from rfbm_hpc.deck.sizing import is_staged
    from rfbm_hpc.store import continuation
    from rfbm_hpc.store.output import Output
    from rfbm_hpc.store.stored import UnreadableError, mark_of

    output, mark = Output(path), mark_of(path)
    row = {"output": str(path), "state": "other", "fraction": 0.0}
    try:
        stored = continuation.checkpoint_for(output, case) if case else output.latest(sealed=False)
    except (continuation.OtherDeckError, UnreadableError) as error:
        if case is None:
            raise
        if continuation.finished(output, case):  # a merged result, which no deck continues
            return {**row, "state": "complete", "fraction": 1.0}
        click.echo(f"warning: {error}", err=True)
        return {**row, "state": "damaged"} if isinstance(error, UnreadableError) else row
    # Another deck was started with --fresh, and stopped before it had replaced this file.
    superseded = mark and mark.of_another_deck
    if stored is None:
        if case is None:
            raise InputError(f"there is no file {path}")
        return row if superseded else {**row, "state": "new"}
    with stored:
        fraction, run = stored.fraction, stored.settings["run"]
    if output.damage:
        click.echo(f"warning: {output.damage}; showing {output.previous}", err=True)
    if case is not None and (case.grows or is_staged(case)):  # its end is not known in advance
        fraction = 1.0 if continuation.finished(output, case) else min(fraction, 0.99)
    elif case is not None:
        fraction *= run["particles"] * run["steps"] / case.total_steps
    elif superseded:
        return row
    return {**row, "state": "complete" if fraction == 1 else "partial", "fraction": fraction}
