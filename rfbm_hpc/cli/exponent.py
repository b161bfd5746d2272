"""The verb `exponent`, which runs the exponent solver without a deck."""

import json

import click

from rfbm_hpc.cli import options
from rfbm_hpc.engine.launcher import launched
from rfbm_hpc.errors import EXIT_CONTINUE


@click.command("exponent")
@click.option("--alpha", type=float, required=True, help="From 0.3 to 1.95.")
@click.option("--wall", is_flag=True, help="At a flat wall. This is the default.")
@click.option("--sector", type=float, metavar="OPENING_ANGLE", help="At a sector's tip; up to 360.")
@click.option("--cone", type=float, metavar="HALF_ANGLE", help="At a cone's tip; below 180.")
@click.option("--corner", type=int, metavar="WALLS", help="Where so many walls of a box meet.")
@click.option("--absorbing", is_flag=True, help="Find theta, where survival falls as t^-theta.")
@click.option("--error", default=0.01, show_default=True, help="A bound on both errors together.")
@click.option("--seed", default=1, show_default=True, help="Of the random numbers.")
@click.option("--output", "-o", metavar="PATH", help="Keep the run in this file, and continue it.")
@click.option("--fresh", is_flag=True, help="Replace that file instead of continuing it.")
@click.option("--quiet", "-q", is_flag=True, help="Print no progress.")
@options.as_json
def command(
    alpha: float,
    wall: bool,
    sector: float | None,
    cone: float | None,
    corner: int | None,
    absorbing: bool,
    error: float,
    seed: int,
    output: str | None,
    fresh: bool,
    quiet: bool,
    as_json: bool,
) -> int:
    """Find an exponent at a wall, corner or tip, in the exact limit.

    Near the place, the density goes as distance^kappa. Angles are in degrees.
    """
    from rfbm_hpc import api
    from rfbm_hpc.analysis.fitting import record, solved

    if wall + sum(place is not None for place in (sector, cone, corner)) > 1:
        raise click.UsageError("give only one of --wall, --sector, --cone and --corner")
    try:
        fit = api.exponent(
            alpha,
            sector=sector,
            cone=cone,
            corner=corner,
            absorbing=absorbing,
            error=error,
            seed=seed,
            output=output,
            fresh=fresh,
            quiet=quiet,
        )
    except KeyboardInterrupt:  # the run has said why it stopped
        return EXIT_CONTINUE
    if launched()[1] == 0:
        described = record.described([fit]).strip()
        click.echo(json.dumps([fit.as_dict()], indent=1) if as_json else described)
        for warning in fit.warnings:
            click.echo(f"warning: {warning}", err=True)
    return EXIT_CONTINUE if solved.UNFINISHED in fit.warnings else 0
