"""The verb `export`."""

from pathlib import Path

import click

from rfbm_hpc.cli import options
from rfbm_hpc.errors import InputError


@click.command("export")
@click.argument("paths", metavar="RESULT...", nargs=-1, required=True, type=options.PATH)
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "tiff", "nrrd", "nifti", "swc"], case_sensitive=False),
    default="csv",
    show_default=True,
    help="Tables of every measurement, images of grids, or trajectories as fibres.",
)
@click.option("--output", "-o", type=options.PATH, default=".", help="The folder to write into.")
@click.option("--measure", "measures", multiple=True, help="Only this measurement; repeatable.")
@click.option(
    "--quantity",
    type=click.Choice(
        [
            "density",
            "probability",
            "counts",
            "density_error",
            "probability_error",
            "optical_density",
        ]
    ),
    default="density",
    show_default=True,
    help="What an image shows.",
)
@click.option("--beta", type=float, help="Export the optical density, exp(-BETA * probability).")
@options.structures
def command(
    paths: tuple[Path, ...],
    form: str,
    output: Path,
    measures: tuple[str, ...],
    quantity: str,
    beta: float | None,
    depth: int | None,
    structures: tuple[str, ...],
    hemispheres: bool,
) -> None:
    """Write measurements as tables, images or fibres, named RESULT_MEASUREMENT."""
    from rfbm_hpc.analysis.export import Request, export
    from rfbm_hpc.analysis.regions import checked_selection
    from rfbm_hpc.engine.report import Reporter
    from rfbm_hpc.store.stored import Stored

    if beta is not None:
        if not 0 < beta < 1e300 or quantity not in ("density", "optical_density"):
            raise InputError("--beta must be positive, and goes with --quantity optical_density")
        quantity = "optical_density"
    if quantity == "optical_density" and form in ("csv", "swc"):
        raise InputError("the optical density is an image; add --format tiff, nrrd or nifti")
    selection = checked_selection(depth, structures, hemispheres)
    if selection.is_given and form != "csv":
        raise InputError("--depth, --region and --hemispheres make a table; use --format csv")
    request = Request(form, measures, quantity, beta, selection=selection)
    reporter = Reporter(speaks=True)
    for path in options.existing_results(paths):
        with Stored(path, sealed=False) as stored:
            for written in export(stored, request, output, reporter.warn):
                reporter.say(f"wrote {written}")
