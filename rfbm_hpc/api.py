"""The public Python functions. `rfbm_hpc` imports them from here when they are first used."""

import contextlib
import dataclasses
import json
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rfbm_hpc.deck.case import DeckError, RunTable
from rfbm_hpc.deck.deck import Deck, DeckSource, plain
from rfbm_hpc.deck.needs import check_memory
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.deck.sweep import leaves
from rfbm_hpc.engine.clock import Clock
from rfbm_hpc.engine.job import Request, run_job
from rfbm_hpc.engine.local_ensemble import pieces
from rfbm_hpc.engine.signals import exception_for, for_a_run
from rfbm_hpc.engine.world import World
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
from rfbm_hpc.store.continuation import outputs_of
from rfbm_hpc.store.output import open_deck
from rfbm_hpc.store.result import Result, Results, is_deck, results_in, sources
from rfbm_hpc.store.stored import Stored, mark_of, opened

if TYPE_CHECKING:
    import pandas
    import xarray

    from rfbm_hpc.analysis.comparison import Comparison
    from rfbm_hpc.analysis.fitting.record import Fit, Fits
    from rfbm_hpc.analysis.plots.gallery import Figures

# Each function takes a result, a folder of results, a deck as a file or a dict, or a list of these.
Source = Result | Results | DeckSource | Iterable["Source"]
# The argument of `exponent` that stands for each of these keys of a deck.
_ARGUMENTS_OF_EXPONENT = {"opening_angle": "sector", "half_angle": "cone", "dimensions": "corner"}
# A case must measure something, although `paths` reports none of it.
_CHEAPEST_MEASUREMENT = {"moments": {"times": 0}}


def run(
    deck: Source,
    *,
    output: str | os.PathLike[str] | None = None,
    case: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    walltime: str | None = None,
    fresh: bool = False,
    quiet: bool = False,
) -> Result | Results:
    """Run a deck, or continue it from its result file.

    Calling `run` again goes on from the last checkpoint, and returns at once if the result is
    complete. Under a launcher such as mpirun, call it on every rank.

    Parameters
    ----------
    deck : path, dict, Result, Results, or a list of these
        A TOML deck, or a dict of its tables. NumPy's numbers and arrays will do as values. The
        files that a dict names are found from the current folder. A result, its file or a folder
        of results is continued from the deck that it keeps. The items of a list are run in turn.
    output : path, optional
        The result file, or the folder for a deck with cases. The default is `run.output`, or
        else the deck's name; for a dict it is "result.h5" or "result".
    case : int or str, optional
        Run only this case, given by its number from 0 or by its name.
    overrides : dict, optional
        Keys to change, such as ``{"noise.alpha": 0.8}``.
    walltime : str, optional
        Stop with a checkpoint before this time has passed, such as "10m". The result's `state`
        is then "partial".
    fresh : bool
        Replace an existing result instead of continuing it.
    quiet : bool
        Print only warnings.

    Returns
    -------
    Result or Results
        The result, or for a deck with cases a mapping from each file's stem to its result.

    Raises
    ------
    InputError
        If the deck is wrong, or the output holds a run that the deck cannot continue.
    KeyboardInterrupt
        After Ctrl-C, once the work so far is saved. `open_result` opens it, and `run` continues
        it. SIGTERM raises SystemExit in the same way.

    Examples
    --------
    >>> import rfbm_hpc
    >>> deck = {
    ...     "run": {"particles": 64, "steps": 256},
    ...     "noise": {"alpha": 1.6},
    ...     "domain": {"shape": "interval", "length": 100},
    ... }
    >>> result = rfbm_hpc.run(deck, output="first.h5", quiet=True)
    >>> result.state, list(result)
    ('complete', ['moments', 'grid', 'wall_distance'])
    """
    request = Request({}, output, case, list((overrides or {}).items()), walltime, fresh, quiet)
    if _is_deck(deck):
        return _run(dataclasses.replace(request, deck=cast(DeckSource, deck)), Clock())
    if output is not None or case is not None:
        raise InputError("output and case apply to a single deck; set run.output in each instead")
    clock, done = Clock(), list[Path]()
    for source in _flattened(deck):
        if _is_deck(source):
            done += _paths_of(_run(dataclasses.replace(request, deck=source), clock))
            continue
        for result in _files(source)[0]:
            with opened(result) as stored, _continuing(stored, request) as continued:
                done += _paths_of(_run(continued, clock))
    return Result(done[0]) if _is_one_result(deck) else Results(list(dict.fromkeys(done)))


@contextlib.contextmanager
def _continuing(stored: Stored, request: Request) -> Iterator[Request]:
    """Yield the request that continues a result, with the deck and the overrides that it keeps.

    The deck is put into an empty folder, so the files that it names come from the result too.
    """
    text, name = stored.file["deck"][()].decode(), stored.identity["name"]
    sets = stored.history[-1]["set"] if stored.history else []
    settings: list[Any] = [
        (".".join(key), value) for tables in sets for key, value in leaves(tables)
    ]
    output = stored.path.parent if name else stored.path
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"{stored.path.stem}.toml")).write_text(text, encoding="utf-8")
        deck = json.loads(text) if text.startswith("{") else path  # A dict is kept as JSON.
        found = open_deck(deck, settings, output)
        if (expected := found.output_of(found.select(name)[0])) != stored.path:
            raise InputError(f"{stored.path} was renamed; to continue it, call it {expected.name}")
        settings += request.settings
        yield dataclasses.replace(request, deck=deck, output=output, case=name, settings=settings)


def _run(request: Request, clock: Clock) -> Result | Results:
    """Run one deck and return its results, or raise the exception of a signal that stopped it."""
    outcome = run_job(request, clock, for_a_run())
    # SIGUSR1 only asks for an early stop, as the walltime does, if there is a result to return.
    if outcome.signal and (outcome.signal != "SIGUSR1" or not outcome.origins):
        raise exception_for(outcome.signal)
    if outcome.is_sweep:
        # A case that this call did not reach may have an earlier result, unless `fresh` has marked it.
        unreached = [path for path in outcome.outputs if path.exists() and not mark_of(path)]
        kept = {*outcome.origins, *unreached}
        return Results([path for path in outcome.outputs if path in kept], outcome.origins)
    return Result(outcome.outputs[0])


def open_result(results: Source) -> Result | Results:
    """Open a result, or the results of a deck's cases.

    Parameters
    ----------
    results : path, dict, Result, Results, or a list of these
        A result's file, a folder of results, or the deck that made them. A partial result can be
        opened while its run goes on.

    Returns
    -------
    Result or Results
        A Result maps each measurement's name to an xarray.Dataset, and has `state`, `fraction`
        and `settings`. For several cases, Results maps each file's stem to its Result.

    Raises
    ------
    InputError
        If the file is missing, damaged or not a result.

    Examples
    --------
    >>> with rfbm_hpc.open_result("first.h5") as result:
    ...     moments = result["moments"]
    >>> moments.mean_square.dims
    ('step',)
    """
    if isinstance(results, Result | Results):
        return results
    files = [_path_of(file) for file in _existing(results)]
    single = (
        not open_deck(cast(DeckSource, results)).has_cases
        if _is_deck(results)
        else _is_one_result(results)
    )
    return Result(files[0]) if single else Results(files)


def combine(results: Source, measure: str) -> "xarray.Dataset":
    """Join one measurement of a sweep's results into one dataset.

    Parameters
    ----------
    results : Results, path, dict, or a list
        As for `open_result`. Separate runs are told apart by the keys in which they differ.
    measure : str
        The name of the measurement.

    Returns
    -------
    xarray.Dataset
        It has a dimension for each swept key, in order of value. That is named by the key's last
        part, such as "alpha", or by the whole key with underscores if that name is taken. A key that
        only goes along with others is a coordinate instead, as are `case` and `fraction_done`.
        Cases that set different keys lie along one dimension, `case`.

        Where bins or times differ between cases, a dimension such as `distance` becomes
        `distance_index`, and `distance` holds each case's values. What a case lacks is NaN. The
        sums by batch are left out.

    Examples
    --------
    >>> walls = rfbm_hpc.combine("sweep.toml", "wall_distance")  # doctest: +SKIP
    >>> walls.density.sel(alpha=1.6).plot(x="distance")  # doctest: +SKIP
    """
    from rfbm_hpc.analysis.sweeps import combine

    return combine(_existing(results), measure)


def regions(
    results: Source,
    measure: str | None = None,
    *,
    depth: int | None = None,
    structures: str | int | Sequence[str | int] | None = None,
    hemispheres: bool = False,
) -> "pandas.DataFrame":
    """Sum the regions of finished runs to a depth of the ontology, or to a list of structures.

    Parameters
    ----------
    results : Result, Results, path, dict, or a list of these
        As for `open_result`.
    measure : str, optional
        The measurement to sum: regions, or a grid on the mask's own pixels. By default it is any
        that can give these structures.
    depth : int, optional
        List all structures at this depth. The root has depth 0.
    structures : list of str or int, optional
        List these, by acronym, id or full name. They may overlap.
    hemispheres : bool
        Give left and right a row each.

    Returns
    -------
    pandas.DataFrame
        The table that `export` writes, with a row for each structure. Several results also have
        columns for their `case` and their swept keys.

    Examples
    --------
    >>> table = rfbm_hpc.regions("brain.h5", structures=["CTX", "Thalamus"])  # doctest: +SKIP
    >>> table[["full_name", "relative_density", "relative_density_error"]]  # doctest: +SKIP
    """
    from rfbm_hpc.analysis.regions import checked_selection, region_frame

    selection = checked_selection(depth, structures, hemispheres)
    return region_frame(_existing(results), measure, selection)


def exponent(
    alpha: float,
    *,
    sector: float | None = None,
    cone: float | None = None,
    corner: int | None = None,
    absorbing: bool = False,
    error: float = 0.01,
    seed: int = 1,
    output: str | os.PathLike[str] | None = None,
    fresh: bool = False,
    quiet: bool = True,
) -> "Fit":
    """Find the exponent at a wall, a corner or a tip, in the limit of continuous time.

    The place is a flat wall, unless one of `sector`, `cone` and `corner` is given. Under a
    launcher such as mpirun, call this on every rank.

    Parameters
    ----------
    alpha : float
        The exponent of the mean square displacement, from 0.3 to 1.95.
    sector : float, optional
        The opening angle of a sector in degrees. 360 is a slit.
    cone : float, optional
        The half angle of a cone in degrees, below 180.
    corner : int, optional
        The number of walls that meet at right angles.
    absorbing : bool
        Find θ, where the survival falls as t^−θ. Otherwise the walls reflect, and the result is
        κ, where the density goes as the distance to the power κ.
    error : float
        The bound on the statistical and systematic errors together.
    seed : int
        Chooses the random numbers.
    output : path, optional
        A result file that keeps the run, so that it can be continued, refined or plotted.
        Without it no file is left.
    fresh : bool
        Replace what `output` holds instead of continuing it.
    quiet : bool
        If False, print the progress.

    Returns
    -------
    Fit
        With its `exponent`, `error`, `systematic`, and `theory` where that is known.

    Examples
    --------
    >>> import rfbm_hpc
    >>> found = rfbm_hpc.exponent(alpha=0.8, sector=60, error=0.005)
    >>> round(found.exponent, 1), found.combined_error <= 0.005
    (1.4, True)
    """
    from rfbm_hpc.analysis.fitting.fits import fit_files

    places = {
        "sector": {"shape": "sector", "opening_angle": sector},
        "cone": {"shape": "cone", "half_angle": cone},
        "corner": {"shape": "box", "dimensions": corner},
    }
    given = [
        name
        for name, value in zip(places, (sector, cone, corner), strict=True)
        if value is not None
    ]
    if len(given) > 1:
        raise InputError(f"give only one of {' and '.join(given)}")
    if not isinstance(absorbing, bool | np.bool_):
        raise InputError(f"absorbing = {absorbing!r}: must be True or False")
    deck = {
        "run": {"seed": seed},
        "noise": {"alpha": alpha},
        "domain": places[given[0]] if given else {"shape": "half_line"},
        "wall": {"rule": "absorbing" if absorbing else "stuck"},
        "exponent": {"error": error},
    }
    try:
        Deck(deck).case(0)
    except DeckError as mistake:  # The user gave arguments, so the message must not name keys.
        lines = (re.sub(r"^\w+\.(\w+)", _argument_of_key, line) for line in mistake.lines)
        raise InputError("\n".join(lines)) from None
    with tempfile.TemporaryDirectory() if output is None else contextlib.nullcontext() as folder:
        path = Path(folder, "exponent.h5") if folder else output
        request = Request(deck, path, fresh=fresh, quiet=quiet, is_kept=not folder)
        outcome = run_job(request, Clock(), for_a_run())
        if outcome.signal:
            raise exception_for(outcome.signal)
        world = World()
        with world.together():
            (found,) = world.on_root(lambda: fit_files(outcome.outputs))
    return dataclasses.replace(found, file="") if folder else found


def _argument_of_key(key: re.Match[str]) -> str:
    return _ARGUMENTS_OF_EXPONENT.get(key[1], key[1])


def fit(
    result: Source,
    measure: str | None = None,
    *,
    range: Sequence[float | str] | None = None,
    extrapolate: bool = False,
) -> "Fits":
    """Fit the power laws and plateaus of results, or the exponent α of traced fibres.

    Parameters
    ----------
    result : Result, Results, path, dict, or a list of these
        Results, their files or folders, or their decks. SWC files, or a folder of them, give
        one fit of α.
    measure : str, optional
        Fit only the measurement of this name.
    range : (low, high), optional
        Where to fit: distances, or steps for moments and survival. Each end may be a share,
        such as "5%". By default the range follows from the run's scales.
    extrapolate : bool
        Take a sweep over sizes or tolerances to its limit.

    Returns
    -------
    list of Fit
        One for each case and power law, with `exponent`, `error`, `systematic` and `theory`.
        An exponent that would be wrong is NaN, and the fit's `warnings` say why. The fit of
        `exits` has `mean_time` and `walls` instead. Cases come in order of value, and the list's
        `to_dataframe()` gives a pandas table with the swept keys as columns.

    Examples
    --------
    >>> for found in rfbm_hpc.fit("first.h5", "moments"):
    ...     print(f"{found.measure}: {found.exponent:.1f} ± {found.error:.1f}")
    moments: ...
    """
    from rfbm_hpc.analysis.fitting import fibres
    from rfbm_hpc.analysis.fitting.fits import fit_files
    from rfbm_hpc.analysis.fitting.record import Fits

    parts = _flattened(result)
    given = [Path(part) for part in parts if isinstance(part, str | os.PathLike)]
    if traced := fibres.swc_files(given, measure, extrapolate):
        if len(given) < len(parts):
            raise InputError("SWC files are fitted apart from results")
        return Fits([fibres.fit_fibres(traced, range)])
    return fit_files(_existing(parts), measure, range, extrapolate)


def compare(
    result: Source,
    image: str | os.PathLike[str],
    *,
    stain: str = "dark",
    measure: str | None = None,
    channel: int | None = None,
    blur: float | None = None,
    rim: float | None = None,
    slices: Mapping[str, float] | None = None,
    thickness: float | None = None,
    columns: Sequence[str | int] | None = None,
) -> "Comparison":
    """Rank results against a micrograph or a table, and find the best value of each swept key.

    No file is written. Lengths are in the deck's unit.

    Parameters
    ----------
    result : Result, Results, path, or anything else that `open_result` takes
        One result, or the cases of a sweep.
    image : path
        A micrograph that is registered to the mask, or a table of values by structure.
    stain : {"dark", "bright"}
        How fibres look: dark in transmitted light, or bright in fluorescence.
    measure : str, optional
        The name of the grid, or of the regions, to compare. The default is the finest.
    channel : int, optional
        Use only this channel of the image, counted from 0.
    blur : float, optional
        The standard deviation of the microscope's Gaussian blur. By default it is fitted.
    rim : float, optional
        Leave out the cells that are nearer than this to the edge of the tissue.
    slices : dict, optional
        Where a volume was cut for the image, such as ``{"y": 4200}``.
    thickness : float, optional
        The thickness of that section. By default it is one cell.
    columns : list, optional
        A table's columns of the structure, the value and perhaps its error, by heading or by
        number from 1. By default the heading says which they are.

    Returns
    -------
    Comparison
        With `best`, the ranked `cases`, the `misfit`, `warnings` and `figure()`.

    Examples
    --------
    >>> found = rfbm_hpc.compare("atlas.toml", "stained.tif")  # doctest: +SKIP
    >>> found.best["noise.alpha"]  # doctest: +SKIP
    {'value': 1.52, 'low': 1.46, 'high': 1.58, 'verdict': 'found', 'reason': None}
    >>> found.figure().savefig("comparison.png")  # doctest: +SKIP
    """
    from rfbm_hpc.analysis import comparison

    options = comparison.checked_options(stain, channel, blur, rim, slices, thickness)
    return comparison.compare(_existing(result), image, measure, columns, options)


def plot(
    results: Source,
    measure: str | Sequence[str] | None = None,
    *,
    range: Sequence[float | str] | None = None,
    optical_density: bool | float = False,
    mean_grey: float | None = None,
    slices: Mapping[str, float | Sequence[float]] | None = None,
    thickness: float | None = None,
    binning: int | None = None,
    depth: int | None = None,
    structures: str | int | Sequence[str | int] | None = None,
    hemispheres: bool = False,
    outlines: bool = False,
    size: float | Sequence[float] | str | None = None,
    title: bool = True,
) -> "Figures":
    """Draw the figures of one or more results. Several results are drawn together.

    No file is written. The figures are made without pyplot, so matplotlib's backend and
    settings stay as they are, and there is nothing to close.

    Parameters
    ----------
    results : Result, Results, path, dict, or a list of these
        A path may be that of a result, a folder of results or a ".toml" deck.
    measure : str or list of str, optional
        Draw only the measurements of these names.
    range : (low, high), optional
        Where to fit, as for `fit`.
    optical_density : bool or float
        Also show each grid as exp(−β·probability). A number gives β, and True chooses it.
    mean_grey : float, optional
        Choose β so that the optical density has this mean.
    slices : dict, optional
        Where to cut a grid over three axes, such as ``{"z": 10}``, or ``{"z": [10, 30, 50]}`` for
        a series of sections.
    thickness : float, optional
        The thickness of those sections, in the deck's unit.
    binning : int, optional
        Average each map over squares of this many cells a side. By default a section of tissue
        is thickened or binned only if most of its cells have no sample.
    depth, structures, hemispheres
        The structures that regions are summed to, as for `regions`.
    outlines : bool
        Draw the borders of those structures on the maps of a mask.
    size : float or (width, height), optional
        The size of each figure in inches.
    title : bool
        False leaves out the titles, as for a journal.

    Returns
    -------
    dict of matplotlib.figure.Figure
        The figures by name. A notebook shows them all if this is a cell's last value.

    Examples
    --------
    >>> figures = rfbm_hpc.plot("first.h5", "grid")
    >>> figures["grid"].savefig("density.png")
    """
    from rfbm_hpc.analysis.plots import gallery, options
    from rfbm_hpc.analysis.regions import checked_selection

    chosen = options.checked(
        measure,
        range,
        optical_density,
        mean_grey,
        slices,
        size,
        title,
        thickness=thickness,
        binning=binning,
        selection=checked_selection(depth, structures, hemispheres),
        outlines=outlines,
    )
    return gallery.Figures(gallery.draw(*_files(results), chosen))


def _flattened(source: Any) -> list[Any]:
    """Return the results, decks and paths in an argument, which may be a list of lists."""
    if isinstance(source, str | os.PathLike | Mapping):
        return [source]
    if not isinstance(source, Iterable) or isinstance(source, bytes):
        raise InputError(
            f"a {type(source).__name__} is no result or deck; give those, or their paths"
        )
    return [part for item in source for part in _flattened(item)]


def _is_deck(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        path = Path(source)  # One that is missing is a deck, unless it is named like a result.
        return not path.is_dir() and (is_deck(path) or not (path.is_file() or path.suffix == ".h5"))
    return isinstance(source, Mapping) and not isinstance(source, Result | Results)


def _is_one_result(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    return isinstance(source, Result) or (is_path and not Path(source).is_dir())


def _path_of(result: Path | Stored) -> Path:
    return result if isinstance(result, Path) else result.path


def _paths_of(results: Result | Results) -> list[Path]:
    return [results.path] if isinstance(results, Result) else list(results.paths.values())


def _files(source: Source) -> tuple[list[Path | Stored], list[Path]]:
    """Return each result that `source` stands for once, and the outputs of cases not yet begun."""
    files: list[Path | Stored] = []
    waiting: list[Path] = []
    for part in _flattened(source):
        if isinstance(part, Result | Results):
            files += sources(part)
        elif _is_deck(part):
            for output in outputs_of(part):
                (files if output.exists() else waiting).append(output)
        else:
            files += results_in(Path(part))
    once = {os.path.realpath(file) if isinstance(file, Path) else file: file for file in files}
    return list(once.values()), waiting


def _existing(source: Source) -> list[Path | Stored]:
    """Return the results that `source` stands for, and warn of cases that have not begun."""
    files, waiting = _files(source)
    if not files:
        raise InputError(
            f"there is no {waiting[0]} yet; run its deck first" if waiting else "name a result"
        )
    if waiting:
        more = f" and {len(waiting) - 1} more" * (len(waiting) > 1)
        warnings.warn(f"left out, as not run yet: {waiting[0]}{more}", stacklevel=3)
    return files


def paths(
    deck: DeckSource,
    *,
    case: int | str | None = None,
    overrides: Mapping[str, Any] | None = None,
    first_particle: int = 0,
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the paths that `run` would walk, piece by piece and in constant memory.

    Nothing is measured or written. With `[adaptive]` every step is taken. At tolerance 0 the
    paths are those of any run of the deck, and above it those of a run that samples every step.

    Parameters
    ----------
    deck, case, overrides
        As for `run`. A deck with several cases needs `case`.
    first_particle : int
        Begin with this particle, so that several processes can share the work.

    Yields
    ------
    particle : int
        The particle's number. Its pieces follow on from step 0 until the run ends or it is
        absorbed, and then comes the next particle.
    first_step : int
        The step of the piece's first position.
    positions : ndarray, shape (steps, axes)
        The positions, in a new array.

    Examples
    --------
    >>> farthest = {}
    >>> for particle, _, positions in rfbm_hpc.paths(deck, overrides={"run.particles": 4}):
    ...     farthest[particle] = max(farthest.get(particle, 0), abs(positions).max())
    >>> list(farthest)
    [0, 1, 2, 3]
    """
    found = open_deck(deck, list((overrides or {}).items()))
    if len(chosen := found.select(case)) > 1:
        raise InputError(f"the deck has {len(chosen)} cases; choose one with case=")
    variant = found.variants[chosen[0]]
    if "exponent" in variant.tables:
        raise InputError("the exponent solver has no paths to give; remove [exponent]")
    # The deck's own measurements are dropped, because they might not fit in memory.
    found.variants[chosen[0]] = variant._replace(
        tables={**variant.tables, "measure": _CHEAPEST_MEASUREMENT}
    )
    found.validate(chosen, check_memory)
    built = found.case(chosen[0])
    return pieces(built, _first_particle(first_particle, built.run.particles - 1))


def _argument(name: str, value: Any, parse: Callable[[Any], int]) -> int:
    """Parse an argument as a deck's key would be, or raise an InputError that names it."""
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
    """Return fractional Gaussian noise: the steps that a run with this seed takes.

    Parameters
    ----------
    n : int
        The number of samples for each particle.
    alpha, hurst : float
        Give one of them: α in ⟨x²⟩ ∝ t^α, or the Hurst exponent α/2.
    sigma : float
        The standard deviation of one sample.
    seed : int
        As `run.seed`.
    method, distribution, tempering
        As in a deck's `[noise]`, with dt = 1.
    particles : int, optional
        Return a row for each of this many particles, instead of one vector.
    start : int, optional
        Skip this many samples, at no cost. It needs the method "stream", which it implies, or
        "tree". To continue a series, give it in every call, the first too: circulant noise is
        an unrelated series for each `n`.
    axis : int or str
        The axis whose noise this is, such as 1 or "y".
    first_particle : int
        The particle of the first row.

    Returns
    -------
    ndarray, shape (n,) or (particles, n)

    Examples
    --------
    >>> walks = rfbm_hpc.fgn(1024, hurst=0.8, particles=200).cumsum(axis=1)
    >>> walks.shape
    (200, 1024)
    >>> first, second = (rfbm_hpc.fgn(8, alpha=1.6, start=start) for start in (0, 8))
    >>> [*first, *second] == [*rfbm_hpc.fgn(16, alpha=1.6, start=0)]
    True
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
    # The arguments are checked as the tables of a deck, once JSON has made NumPy's values plain.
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
    # The source makes noise for a group of particles at once, and for one stretch of steps at a time.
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
    """Return the `start` of `fgn` as a number, or raise InputError if the method cannot skip so far."""
    with contextlib.suppress(InputError):
        number = _argument("start", start, whole_number)
        if 0 <= number <= {"stream": MAX_FIXED_STEPS, "tree": MAX_STEPS}.get(table.method, -1):
            return number
    raise InputError(
        f'start = {start}: must be a whole number from 0 to 2^40, with method="stream", '
        f'or to 2^62, with method="tree"'
    )
