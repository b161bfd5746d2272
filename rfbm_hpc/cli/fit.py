import itertools
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rfbm_hpc.cli import options

if TYPE_CHECKING:
    from rfbm_hpc.analysis.fitting.fits import Fit


@click.command("fit")
@click.argument("paths", metavar="DECK_OR_RESULT...", nargs=-1, required=True, type=options.PATH)
@click.option("--measure", "-m", metavar="NAME", help="Only this measurement.")
@options.fit_range
@options.as_json
def command(
    paths: tuple[Path, ...], measure: str | None, ends: list[float | str] | None, as_json: bool
) -> None:
    """Fit power laws: kappa at walls and tips, alpha, the plateau and the survival."""
    from rfbm_hpc.analysis.fitting.fits import fit_files

    files = list(options.result_paths(paths))
    for path in paths:  # a deck's later cases may be yet to run
        if options.is_deck(path):
            waiting = [file for file in options.result_paths([path]) if not file.exists()]
            if waiting and len(waiting) < len(files):
                files = [file for file in files if file not in waiting]
                click.echo(f"warning: {path}: {len(waiting)} of its results are missing", err=True)
    fits = fit_files(files, measure, ends)
    if not fits:
        click.echo("warning: nothing to fit; measure moments, wall_distance or a cut", err=True)
    if as_json:
        click.echo(json.dumps([fit.as_dict() for fit in fits], indent=1))
    for file, group in itertools.groupby(fits, lambda fit: fit.file):
        if not as_json:
            click.echo(file)
        for fit in group:
            if not as_json:
                click.echo(_described(fit, max(len(other.measure) for other in fits)))
            for warning in fit.warnings:
                click.echo(f"warning: {file}, {fit.measure}: {warning}", err=True)


def _described(fit: "Fit", width: int) -> str:
    from rfbm_hpc.analysis.fitting.fits import with_error

    parts = [f"{fit.symbol} = {with_error(fit.exponent, fit.error)}"]
    if fit.theory is not None:
        parts.append(f"theory {fit.theory:.3f}")
    parts.append("{} {:.3g} to {:.3g}".format(fit.against, *fit.range))
    if math.isfinite(fit.range_shift):
        parts.append(f"moves by {fit.range_shift:.3f} with the range")
    lines = [parts if math.isfinite(fit.exponent) else ["no fit"]]
    if fit.plateau is not None:
        lines.append([f"plateau = {with_error(fit.plateau, fit.plateau_error)}"])
        if fit.scaled_plateau is not None:
            lines[1].append(f"A = {with_error(fit.scaled_plateau, fit.scaled_plateau_error)}")
        lines[1].append(f"crossover time {fit.crossover_time:.3g}")
    return "\n".join(
        f"  {name:{width}}  {'; '.join(line)}"
        for name, line in zip((fit.measure, ""), lines, strict=False)
    )
