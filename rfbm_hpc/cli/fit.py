"""The verb `fit`."""

import json
from pathlib import Path

import click

from rfbm_hpc.cli import options


@click.command("fit")
@click.argument(
    "paths", metavar="DECK_OR_RESULT_OR_SWC...", nargs=-1, required=True, type=options.PATH
)
@click.option("--measure", "-m", metavar="NAME", help="Only this measurement.")
@options.fit_range
@click.option(
    "--extrapolate", is_flag=True, help="Take a sweep of sizes or tolerances to the limit."
)
@options.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print only a table in CSV.")
def command(
    paths: tuple[Path, ...],
    measure: str | None,
    ends: list[float | str] | None,
    extrapolate: bool,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Fit power laws: kappa at walls and tips, alpha, the plateau and the survival.

    With absorbing walls, it gives the share and the mean exit time of each.

    Of SWC files, it fits the alpha of the traced fibres.
    """
    from rfbm_hpc.analysis.fitting import fibres, record
    from rfbm_hpc.analysis.fitting.fits import fit_files

    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    if traced := fibres.swc_files(paths, measure, extrapolate):
        fits = record.Fits([fibres.fit_fibres(traced, ends)])
        click.echo(f"note: {fibres.LIMITS}", err=True)
    else:
        fits = fit_files(options.existing_results(paths), measure, ends, extrapolate)
    if not fits:
        click.echo(
            "warning: nothing to fit; measure moments, wall_distance, a cut or exits", err=True
        )
    if as_json:
        click.echo(json.dumps([fit.as_dict() for fit in fits], indent=1))
    elif as_csv:
        click.echo(record.as_csv(fits), nl=False)
    elif fits:
        several = extrapolate or len({fit.file for fit in fits}) > 1
        click.echo(record.table(fits) if several else record.described(fits))
    for fit in fits:
        for warning in fit.warnings:
            click.echo(f"warning: {fit.where}, {fit.measure}: {warning}", err=True)
