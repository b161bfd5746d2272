"""The public Python functions."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rfbm_hpc.deck.advice import check_memory
from rfbm_hpc.deck.case import DeckError, RunTable
from rfbm_hpc.deck.deck import Deck, DeckSource, plain
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.engine import interrupt
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.job import Request, run_job
from rfbm_hpc.engine.paths import pieces
from rfbm_hpc.errors import InputError
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import (
    MAX_FIXED_STEPS,
    MAX_PARTICLES,
    MAX_STEPS,
    axis_number,
    count,
    whole_number,
)
from rfbm_hpc.store.fresh import mark_of
from rfbm_hpc.store.output import kept_file
from rfbm_hpc.store.result import Result, Results, open_result, results_in, sources
from rfbm_hpc.store.standing import outputs_of
from rfbm_hpc.store.stored import Stored, opened

if TYPE_CHECKING:
    from rfbm_hpc.analysis.comparison import Comparison
    from rfbm_hpc.analysis.fitting.record import Fit
    from rfbm_hpc.analysis.plots.gallery import Figures

__all__ = ["compare", "fgn", "fit", "open_result", "paths", "plot", "run"]

Source = Result | Results | str | os.PathLike[str]
_LEAST = {"moments": {"times": 0}}


def run(
    deck: DeckSource,
    *,
    output: str | os.PathLike[str] | None = None,
    case: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    walltime: str | None = None,
    fresh: bool = False,
    quiet: bool = False,
) -> Result | Results:
    """Run a deck, given as a path or a dict, or continue it. Under mpirun, call it on every rank.

    The arguments are those of the `run` command; `overrides` is like {"noise.alpha": 0.8}. A run
    that its walltime or an interrupt stops returns a result whose `state` is "partial". In a loop,
    the next round then raises KeyboardInterrupt.
    """
    interrupt.end_loop()
    settings = list((overrides or {}).items())
    outcome = run_job(Request(deck, output, case, settings, walltime, fresh, quiet), Clock())
    if not outcome.origins:  # there is nothing to return but another deck's results
        interrupt.end(outcome.signal)
    interrupt.remember(outcome.signal)
    if outcome.many:
        unreached = [path for path in outcome.outputs if path.exists() and not mark_of(path)]
        kept = {*outcome.origins, *unreached}
        return Results([path for path in outcome.outputs if path in kept], outcome.origins)
    return Result(outcome.outputs[0])


def fit(
    result: Source | Sequence[str | os.PathLike[str]],
    measure: str | None = None,
    *,
    range: Sequence[float | str] | None = None,
    extrapolate: bool = False,
) -> list["Fit"]:
    """The power laws of a result, a folder of results or a deck's: one Fit per case and measurement.

    The arguments are those of the `fit` command. Look at each fit's `warnings`. SWC files, or a
    folder of them, give one Fit of α.
    """
    from rfbm_hpc.analysis.fitting import fibres
    from rfbm_hpc.analysis.fitting.fits import fit_files

    if isinstance(result, Result | Results):
        return fit_files(sources(result), measure, range, extrapolate)
    given = [Path(result)] if isinstance(result, str | os.PathLike) else [*map(Path, result)]
    if traced := fibres.swc_files(given, measure, extrapolate):
        return [fibres.fit_fibres(traced, range)]
    files, waiting = _files(given)
    return fit_files([*files, *waiting], measure, range, extrapolate)


def compare(
    result: Result | str | os.PathLike[str],
    image: str | os.PathLike[str],
    *,
    stain: str = "dark",
    measure: str | None = None,
    channel: int | None = None,
) -> "Comparison":
    """A result's density against a registered micrograph. No file is written.

    The arguments are those of the `compare` command. Look at the `warnings`, and the `figure()`.
    """
    from rfbm_hpc.analysis.comparison import compare

    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(f"cannot compare a {type(result).__name__}; give one result, or its path")
    with opened(sources(result)[0] if isinstance(result, Result) else Path(result)) as stored:
        return compare(stored, image, stain, measure, channel)


def plot(
    results: Source | Iterable[Source],
    measure: str | Sequence[str] | None = None,
    *,
    range: Sequence[float | str] | None = None,
    optical_density: bool | float = False,
    mean_grey: float | None = None,
    slices: Mapping[str, float] | None = None,
    size: float | Sequence[float] | str | None = None,
    title: bool = True,
) -> "Figures":
    """Matplotlib figures by name, of results, their folders or their decks, drawn together.

    The arguments are those of the `plot` command; `slices` is like {"z": 10}. No file is written,
    and matplotlib's backend and settings stay as they are.
    """
    from rfbm_hpc.analysis.plots import gallery, options

    chosen = options.checked(measure, range, optical_density, mean_grey, slices, size, title)
    return gallery.Figures(gallery.draw(*_files(results), chosen))


def _files(source: Any) -> tuple[Sequence[Path | Stored], list[Path]]:
    """The result files meant, and those of decks' cases that have not begun."""
    if isinstance(source, Result | Results):
        return sources(source), []
    if isinstance(source, Iterable) and not isinstance(source, str | bytes | Mapping):
        parts = [_files(part) for part in source]
        return [f for files, _ in parts for f in files], [f for _, files in parts for f in files]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"cannot plot a {type(source).__name__}; give results or their paths")
    if (path := Path(source)).suffix.lower() != ".toml":
        return results_in(path), []
    files = outputs_of(path)
    return [file for file in files if file.exists()], [file for file in files if not file.exists()]


def paths(
    deck: DeckSource,
    *,
    case: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    first_particle: int = 0,
) -> Iterator[tuple[int, int, np.ndarray]]:
    """The paths that `run` walks, as `(particle, first_step, positions)`, in constant memory.

    `positions` is steps × axes. Each particle's pieces follow on from step 0, until the run ends or
    it is absorbed, and then comes the next particle. Nothing is measured or written.
    """
    found = Deck(deck, list((overrides or {}).items()), kept_file=kept_file)
    if len(chosen := found.select(case)) > 1:
        raise InputError(f"the deck has {len(chosen)} cases; choose one with case=")
    variant = found.variants[chosen[0]]  # the deck's own measurements might be too large for it
    found.variants[chosen[0]] = variant._replace(tables={**variant.tables, "measure": _LEAST})
    found.validate(chosen, check_memory)
    built = found.case(chosen[0])
    return pieces(built, _first_particle(first_particle, built.run.particles - 1))


def _argument(name: str, value: Any, parse: Callable[[Any], int]) -> int:
    try:
        return parse(value.item() if isinstance(value, np.generic) else value)
    except ValueError as error:
        raise InputError(f"{name} = {value!r}: {error}") from None


def _first_particle(value: Any, most: int) -> int:
    return _argument("first_particle", value, cast(Callable[[Any], int], count(0, most).func))


def fgn(
    n: int,
    *,
    alpha: float | None = None,
    hurst: float | None = None,
    sigma: float = 1.0,
    seed: int = 1,
    method: str = "auto",
    particles: int | None = None,
    start: int | None = None,
    distribution: str = "gaussian",
    tempering: Mapping[str, Any] | None = None,
    axis: int | str = 0,
    first_particle: int = 0,
) -> np.ndarray:
    """`n` samples of the noise that a run with this seed uses on an axis.

    If `particles` is given there is a row for each, from `first_particle` on; else a vector. `start`
    is the number of samples to skip, at no cost, and makes "auto" the stream. The rest are as in a
    deck's [noise].
    """
    if start is not None and method == "auto":
        method = "stream"
    noise = {
        "alpha": alpha,
        "hurst": hurst,
        "sigma": sigma,
        "method": method,
        "distribution": distribution,
        "tempering": tempering,
    }
    sizes = {"steps": n, "particles": 1 if particles is None else particles, "seed": seed}
    given = json.loads(json.dumps({"noise": noise, "run": sizes}, default=plain))
    problems = Problems(given)
    table, size = (
        problems.valid(NoiseTable, given["noise"], "noise"),
        problems.valid(RunTable, given["run"], "run"),
    )
    if problems.lines or not table or not size:
        raise DeckError(
            *(line.replace("run.steps", "run.n").partition(".")[2] for line in problems.lines)
        )
    if size.steps > MAX_FIXED_STEPS:
        raise InputError(f"n = {n}: must be from 1 to {MAX_FIXED_STEPS:,}")
    skipped = 0 if start is None else _skipped(start, table)
    first = _first_particle(first_particle, MAX_PARTICLES - size.particles)
    axis = _argument("axis", axis, axis_number)
    out = np.empty((size.particles, size.steps))
    source = NoiseSource(table, size.seed, size.steps, axis + 1)
    for base in range(first - first % source.group, first + size.particles, source.group):
        rows, done = out[max(base - first, 0) : base - first + source.group], 0
        while done < size.steps:
            row, offset = source.load(max(base, first), skipped + done)
            part = source.values[row : row + len(rows), axis, offset : offset + size.steps - done]
            rows[:, done : done + part.shape[1]] = part
            done += part.shape[1]
    out *= table.step_size
    return out[0] if particles is None else out


def _skipped(start: Any, table: NoiseTable) -> int:
    with contextlib.suppress(InputError):
        number = _argument("start", start, whole_number)
        if 0 <= number <= {"stream": MAX_FIXED_STEPS, "tree": MAX_STEPS}.get(table.method, -1):
            return number
    raise InputError(
        f'start = {start}: must be a whole number from 0 to 2^40, with method="stream", '
        f'or to 2^62, with method="tree"'
    )
