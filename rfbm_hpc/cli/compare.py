"""The verb `compare`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rfbm_hpc.cli import options
from rfbm_hpc.errors import InputError

if TYPE_CHECKING:
    from rfbm_hpc.analysis.comparison import Comparison

_MOST_LINES = 20  # A printed table is cut off after this many lines. The JSON has them all.


@click.command("compare")
@click.argument("paths", metavar="DECK_OR_RESULT...", nargs=-1, required=True, type=options.PATH)
@click.argument("data", type=options.PATH)
@click.option(
    "--stain",
    type=click.Choice(["dark", "bright"], case_sensitive=False),
    default="dark",
    show_default=True,
    help="How fibres look: dark in transmitted light, bright in fluorescence.",
)
@click.option("--channel", type=click.IntRange(0), help="One channel of the image, from 0.")
@click.option(
    "--blur",
    type=float,
    metavar="LENGTH",
    help="The standard deviation of the microscope's blur; by default it is fitted.",
)
@click.option("--rim", type=float, metavar="LENGTH", help="Leave out this rim of the tissue.")
@click.option(
    "--slice",
    "slices",
    multiple=True,
    metavar="AXIS=AT",
    help="Where a volume was cut for the image.",
)
@click.option(
    "--thickness", type=float, metavar="LENGTH", help="Of that section; by default one cell."
)
@click.option(
    "--columns",
    metavar="STRUCTURE,VALUE[,ERROR]",
    help="A table's columns, by heading or by number from 1.",
)
@click.option("--measure", "-m", metavar="NAME", help="The grid or regions; by default the finest.")
@options.figures
@options.as_json
def command(
    paths: tuple[Path, ...],
    data: Path,
    slices: tuple[str, ...],
    output: Path,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Rank results against DATA, and find the best value of each swept key.

    DATA is a micrograph that is registered to the mask, or a table of values by structure.
    """
    import rfbm_hpc
    from rfbm_hpc.analysis.plots import gallery

    if len(slices) > 1:
        raise InputError("--slice: an image is of one section; give it once")
    places: Any = dict(place.partition("=")[::2] for place in slices)
    found = rfbm_hpc.compare(paths, data, slices=places, **chosen)
    click.echo(json.dumps(found.as_dict(), indent=1) if as_json else _described(found))
    for warning in found.warnings:
        click.echo(f"warning: {warning}", err=True)
    stem = options.name_of(paths[0]) + f"+{len(paths) - 1}_more" * (len(paths) > 1)
    for written in gallery.save([("comparison", found.figure())], output, stem, "png", 200):
        click.echo(f"wrote {written}", err=True)


def _described(found: "Comparison") -> str:
    from rfbm_hpc.analysis.fitting.record import with_error

    is_table = math.isnan(found.blur)
    compared = "structures" if is_table else "cells of tissue"
    lines = [_verdict(key, best) for key, best in found.best.items()] + [""] * bool(found.best)
    lines += [f"{found.measure}, over {found.pixels:,} {compared}"]
    gain = "clearly better than" if found.beats_null else "not clearly better than"
    misfit = with_error(found.misfit, found.misfit_error)
    lines.append(f"  {'misfit':16}{misfit}, {gain} an even density's 1")
    if not is_table:
        beta = "withheld" if math.isnan(found.beta) else with_error(found.beta, found.beta_error)
        lines += [f"  {'blur':16}{found.blur:.3g}", f"  {'beta':16}{beta}"]
    if len(found.cases) > 1:
        return "\n".join([*lines, "", *_ranking(found.cases)])
    if (share := found.cases[0]["outside_domain"]) > 0:  # It is NaN in results of format 2.
        lines.append(f"  {'outside':16}{share:.2%} of the samples, which soft walls let out")
    for key in ("pearson", "spearman", "pearson_optical"):
        if not math.isnan(found[key]):
            lines.append(f"  {key:16}{with_error(found[key], found[f'{key}_error'])}")
    if not math.isnan(found.ceiling):  # A run with one batch cannot show its noise.
        lines.append(
            f"  {'ceiling':16}{found.ceiling:.2f}, which the run's own noise sets on pearson"
        )
    if found.regions and not is_table:
        rows = [
            "  {name:16}{pixels:10,}{density:12.3g}{brightness:12.4g}{pearson:9.2f}".format(**row)
            for row in sorted(found.regions, key=lambda row: -row["pixels"])
        ]
        heading = f"  {'region':16}{'cells':>10}{'density':>12}{'brightness':>12}{'pearson':>9}"
        lines += ["", heading, *_cut_short(rows)]
    return "\n".join(lines)


def _verdict(key: str, best: dict[str, Any]) -> str:
    from rfbm_hpc.analysis.plots.comparison import interval_text

    if best["value"] is not None:
        return f"{key} = {best['value'] if 'plausible' in best else interval_text(best)}"
    words = {"low": "above", "high": "below"}
    bounds = "".join(
        f", and {words[end]} {best[end]:.3g}" for end in words if best[end] is not None
    )
    return f"{key} is {'at the edge of the sweep' if best['verdict'] == 'edge' else 'undecided'}{bounds}"


def _ranking(cases: list[dict[str, Any]]) -> list[str]:
    from rfbm_hpc.analysis.fitting.record import with_error

    width = max(len(case["case"]) for case in cases) + 2
    is_soft = any(case["outside_domain"] > 0 for case in cases)
    rows = []
    for case in cases:
        excess = with_error(case["excess"], case["excess_error"]) if case["rank"] > 1 else ""
        outside = f"{case['outside_domain']:.2%}" * (is_soft and case["outside_domain"] >= 0)
        rows.append(f"  {case['case']:{width}}{case['misfit']:<8.3f}{excess:22}{outside}".rstrip())
    heading = f"  {'case':{width}}{'misfit':8}{'above the best':22}{'outside the tissue' * is_soft}"
    return [heading.rstrip(), *_cut_short(rows)]


def _cut_short(rows: list[str]) -> list[str]:
    more = len(rows) - _MOST_LINES
    return rows[:_MOST_LINES] + [f"  and {more:,} more, which --json lists"] * (more > 0)
