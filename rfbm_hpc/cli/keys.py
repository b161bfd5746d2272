"""The verb `keys`, which describes the keys of a deck."""

import json

import click


@click.command("keys")
@click.argument("table", default="")
@click.option("--json-schema", "as_schema", is_flag=True, help="Print a JSON Schema for editors.")
def command(table: str, as_schema: bool) -> None:
    """List the keys of a deck, with their defaults and meanings.

    TABLE narrows the list, as in noise, noise.alpha, domain.mask or measure.grid.
    """
    from rfbm_hpc.deck.keys import describe, json_schema

    if as_schema and table:
        raise click.UsageError("--json-schema describes a whole deck, so it takes no TABLE")
    click.echo(json.dumps(json_schema(), indent=1) if as_schema else describe(table))
