"""The verb `plot`."""

from pathlib import Path

import click

from rfbm_hpc.cli import options

_OPTICAL = "--optical-density"


class _Plot(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Resolve the optional values, which click cannot: the BETA of an option, and a size's height.

        Each is taken only if it is a number, so a deck that follows is not mistaken for it.
        """
        for at in reversed(range(len(args) - 2)):
            if args[at] == "--size" and _is_number(args[at + 2]):
                args = [*args[: at + 1], "x".join(args[at + 1 : at + 3]), *args[at + 3 :]]
        args = [
            f"{word}=auto" if word == _OPTICAL and not _is_number(after) else word
            for word, after in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, args)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


@click.command("plot", cls=_Plot)
@click.argument("paths", metavar="DECK_OR_RESULT...", nargs=-1, required=True, type=options.PATH)
@options.figures
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    default="png",
    show_default=True,
    help="The type of the files.",
)
@click.option(
    "--dpi", type=click.IntRange(20, 1200), default=200, show_default=True, help="Dots per inch."
)
@click.option("--size", metavar="W[xH]", help="Of each figure in inches, such as 3.4 or 3.4x2.6.")
@click.option("--no-title", is_flag=True, help="Leave out the title, as for a journal.")
@click.option("--measure", "-m", multiple=True, metavar="NAME", help="Only this; repeatable.")
@options.fit_range
@click.option(
    _OPTICAL, "beta", metavar="[BETA]", help="Also show grids as exp(-BETA * probability)."
)
@click.option("--mean-grey", type=float, metavar="G", help="Choose BETA for this mean grey level.")
@click.option(
    "--slice",
    "slices",
    multiple=True,
    metavar="AXIS=AT",
    help="Where to cut a 3-D grid; repeatable, or a series such as z=10:50:20.",
)
@click.option("--thickness", type=float, metavar="LENGTH", help="Of each section of a 3-D grid.")
@click.option(
    "--bin", "binning", type=int, metavar="N", help="Average maps over N x N cells; 1 never does."
)
@options.structures
@click.option("--outlines", is_flag=True, help="Draw the borders of regions on maps of a mask.")
@options.settings
def command(
    paths: tuple[Path, ...],
    output: Path,
    suffix: str,
    dpi: int,
    size: str | None,
    no_title: bool,
    measure: tuple[str, ...],
    ends: list[float | str] | None,
    beta: str | None,
    mean_grey: float | None,
    slices: tuple[str, ...],
    thickness: float | None,
    binning: int | None,
    depth: int | None,
    structures: tuple[str, ...],
    hemispheres: bool,
    outlines: bool,
    settings: tuple[str, ...],
) -> None:
    """Draw the figures of results. Several results are drawn together."""
    from rfbm_hpc.analysis.plots import gallery
    from rfbm_hpc.analysis.plots.options import checked
    from rfbm_hpc.analysis.regions import checked_selection

    options.need_a_deck(paths, {"--set": settings})
    optical = False if beta is None else True if beta == "auto" else beta
    places: dict[str, list[str]] = {}
    for axis, _, at in (place.partition("=") for place in slices):
        places.setdefault(axis, []).append(at)
    chosen = checked(
        measure,
        ends,
        optical,
        mean_grey,
        places,
        size,
        not no_title,
        thickness=thickness,
        binning=binning,
        selection=checked_selection(depth, structures, hemispheres),
        outlines=outlines,
    )
    files, waiting = options.begun_and_waiting(paths, settings)
    if files and waiting:
        more = f" and {len(waiting) - 1} more" * (len(waiting) > 1)
        click.echo(f"left out, as not run yet: {waiting[0]}{more}", err=True)
    names = [options.name_of(path) for path in paths]
    stem = "+".join(names) if len(names) <= 3 else f"{names[0]}+{len(names) - 1}_more"
    for written in gallery.save(gallery.draw(files, waiting, chosen), output, stem, suffix, dpi):
        click.echo(f"wrote {written}", err=True)
