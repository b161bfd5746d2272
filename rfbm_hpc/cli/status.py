import json
from pathlib import Path
from typing import Any

import click

from rfbm_hpc.cli import options


@click.command("status")
@click.argument("paths", metavar="DECK_OR_RESULT...", nargs=-1, required=True, type=options.PATH)
@options.output
@options.settings
@options.as_json
def command(
    paths: tuple[Path, ...], output: str | None, settings: tuple[str, ...], as_json: bool
) -> None:
    """Say how far each case has got."""
    from rfbm_hpc.deck.deck import Deck
    from rfbm_hpc.store.output import kept_file

    rows = []
    for path in paths:
        if options.is_deck(path):
            deck = Deck(path, settings, output, kept_file)
            deck.validate(deck.select())
            rows += [_row(deck.output_of(index), deck.case(index)) for index in deck.select()]
        else:
            rows += [_row(result, None) for result in options.result_paths([path])]
    if as_json:
        click.echo(json.dumps(rows, indent=1))
        return
    for row in rows:
        click.echo(f"{row['state']:9}{row['fraction']:7.1%}  {row['output']}")


def _row(path: Path, case: Any) -> dict[str, Any]:
    """Against a deck, progress is measured by what that deck asks for now."""
    from rfbm_hpc.errors import InputError
    from rfbm_hpc.store import resume
    from rfbm_hpc.store.output import Output

    output = Output(path)
    if (stored := output.latest(sealed=False)) is None:
        if case is None:
            raise InputError(f"there is no file {path}")
        return {"output": str(path), "state": "new", "fraction": 0.0}
    with stored:
        fraction, run = stored.fraction, stored.settings["run"]
        if output.damage:
            click.echo(f"warning: {output.damage}; showing {output.previous}", err=True)
        if case is not None:
            try:
                resume.check_continuation(stored, case)
                fraction *= run["particles"] * run["steps"] / case.total_steps
            except InputError as error:
                click.echo(f"warning: {error}", err=True)
    return {
        "output": str(path),
        "state": "complete" if fraction == 1 else "partial",
        "fraction": fraction,
    }
