"""The verb `compare`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rfbm_hpc.cli import options

if TYPE_CHECKING:
    from rfbm_hpc.analysis.comparison import Comparison


@click.command("compare")
@click.argument("result", type=options.PATH)
@click.argument("image", type=options.PATH)
@click.option(
    "--stain",
    type=click.Choice(["dark", "bright"], case_sensitive=False),
    default="dark",
    show_default=True,
    help="How fibres look: dark in transmitted light, bright in fluorescence.",
)
@click.option("--measure", "-m", metavar="NAME", help="The grid; by default the finest.")
@click.option("--channel", type=click.IntRange(0), help="One channel of the image, from 0.")
@options.figures
@options.as_json
def command(
    result: Path,
    image: Path,
    stain: str,
    measure: str | None,
    channel: int | None,
    output: Path,
    as_json: bool,
) -> None:
    """Compare a result's density with a micrograph that is registered to its mask."""
    import rfbm_hpc
    from rfbm_hpc.analysis.plots import gallery

    found = rfbm_hpc.compare(result, image, stain=stain, measure=measure, channel=channel)
    click.echo(json.dumps(found.as_dict(), indent=1) if as_json else _described(found))
    for warning in found.warnings:
        click.echo(f"warning: {warning}", err=True)
    for written in gallery.save([("comparison", found.figure())], output, result.stem, "png", 200):
        click.echo(f"wrote {written}", err=True)


def _described(found: "Comparison") -> str:
    from rfbm_hpc.analysis.fitting.record import with_error

    lines = [
        f"{found.measure}, over {found.pixels:,} cells of tissue; errors are over large blocks"
    ]
    for key in ("pearson", "spearman", "beta", "pearson_optical"):
        value = with_error(found[key], found[f"{key}_error"])
        lines.append(f"  {key:16}{'withheld' if math.isnan(found[key]) else value}")
    lines.append(f"  {'ceiling':16}{found.ceiling:.2f}, which the run's own noise sets on pearson")
    if found.regions:
        lines.append(
            f"\n  {'region':16}{'cells':>10}{'density':>12}{'brightness':>12}{'pearson':>9}"
        )
    lines += [
        "  {name:16}{pixels:10,}{density:12.3g}{brightness:12.4g}{pearson:9.2f}".format(**row)
        for row in sorted(found.regions, key=lambda row: -row["pixels"])
    ]
    return "\n".join(lines)
