"""The arguments and options that several verbs share, and what a path on the command line means."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from rfbm_hpc.errors import InputError

PATH = click.Path(path_type=Path, readable=False)

deck = click.argument("deck", type=PATH)
output = click.option(
    "--output", "-o", metavar="PATH", help="The result file, or the folder for a deck's cases."
)
case = click.option("--case", help="Only this case: its number from 0, or its name.")
settings = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="TABLE.KEY=VALUE",
    help="Override a key; repeatable.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
fit_range = click.option(
    "--range",
    "ends",
    nargs=2,
    callback=lambda _, __, ends: ends and [_end(text) for text in ends],
    metavar="LOW HIGH",
    help='Distances, or steps for moments and survival; or shares such as "10%".',
)
figures = click.option(
    "--output", "-o", type=PATH, default="figures", help="The folder [default: figures]."
)


def structures(command: Any) -> Any:
    """Add the options that choose the structures to which regions are summed."""
    depth = "Sum regions to this depth of the ontology; the root has 0."
    region = "Sum regions to this structure, by acronym, id or full name; repeatable."
    for option in (
        click.option("--hemispheres", is_flag=True, help="Give regions as left and right."),
        click.option("--region", "structures", multiple=True, metavar="NAME", help=region),
        click.option("--depth", type=int, metavar="N", help=depth),
    ):
        command = option(command)
    return command


def _end(text: str) -> float | str:
    """Read one end of --range: a number such as 1e3 or 2^10, or else a text such as "10%"."""
    from rfbm_hpc.schema import whole_number

    for parse in (float, whole_number):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


def result_paths(paths: Sequence[Path], settings: Sequence[str] = ()) -> Iterator[Path]:
    """Yield the result files that decks, folders and results stand for. A deck's may not exist yet."""
    from rfbm_hpc.store.continuation import outputs_of
    from rfbm_hpc.store.result import results_in

    for path in paths:
        yield from outputs_of(path, settings) if is_deck(path) else results_in(path)


def begun_and_waiting(
    paths: Sequence[Path], settings: Sequence[str] = ()
) -> tuple[list[Path], list[Path]]:
    """Return `result_paths` in two lists. The second holds those of a deck's cases that have not begun."""
    begun: list[Path] = []
    waiting: list[Path] = []
    for path in paths:
        of_deck = is_deck(path)
        for file in result_paths([path], settings):
            (waiting if of_deck and not file.exists() else begun).append(file)
    return begun, waiting


def existing_results(paths: Sequence[Path]) -> list[Path]:
    """Return each result that these paths stand for once, and warn of cases that have not begun."""
    found = {path: begun_and_waiting([path]) for path in paths}
    files = {os.path.realpath(file): file for begun, _ in found.values() for file in begun}
    if not files:
        raise InputError(f"{paths[0]} has no result yet; run it first")
    for path, (_, waiting) in found.items():
        if waiting:
            click.echo(f"warning: {path}: {len(waiting)} of its results are missing", err=True)
    return list(files.values())


def need_a_deck(paths: Sequence[Path], given: dict[str, object]) -> None:
    """Refuse options that apply only to a deck, if no path is one. `given` has each option's value."""
    if not any(map(is_deck, paths)):
        for option in (name for name, value in given.items() if value):
            raise InputError(f"{option} applies only to a deck; name the deck, or leave it out")


def is_deck(path: Path) -> bool:
    """Return whether a path is a deck, and not a result, a folder or an SWC file."""
    from rfbm_hpc.store import result

    return not path.is_dir() and result.is_deck(path)


def name_of(path: Path) -> str:
    """Return the word that stands for a deck, a result or a folder in the names of figures."""
    return path.resolve().name if path.is_dir() else path.stem
