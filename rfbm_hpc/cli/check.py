"""The verb `check`: what a deck will do and cost, found without running it."""

import contextlib
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rfbm_hpc.cli import options
from rfbm_hpc.errors import InputError, RfbmError

if TYPE_CHECKING:
    from rfbm_hpc.deck.case import Case
    from rfbm_hpc.deck.deck import Deck

# A trial times some steps of a case. A deck gets at most so many, of about so many seconds in all.
_MOST_TRIALS, _ALL_TRIALS_SECONDS = 12, 8
_MOST_PREVIEWS = 20
# A run is not timed if SECONDS_PER_STEP predicts fewer seconds than this. In an atlas a step takes up
# to six times as long as predicted, so such a run still takes under a minute.
_TOO_SHORT_TO_TIME = 8
# The adaptive walk is not tried if its predicted speed-up is below this, since it would not reach 10.
_HOPELESS_GAIN = 3
# These settings can make a run much faster, and change none of its physics.
_LONG_WALKS: tuple[tuple[str, Any], str] = ("adaptive", {}), "an empty [adaptive] table"
_SHORT_WALKS = (
    ("noise.method", "circulant"),
    'noise.method = "circulant", if it need not be made longer',
)


@click.command("check")
@options.deck
@options.output
@options.case
@options.settings
def command(deck: Path, output: str | None, case: str | None, settings: tuple[str, ...]) -> None:
    """Validate a deck, and say what it will do and cost."""
    from rfbm_hpc.deck import advice, needs
    from rfbm_hpc.memory import resident
    from rfbm_hpc.store.output import open_deck

    found = open_deck(deck, settings, output)
    indices = found.select(case)
    before = resident()[0]
    only: dict[int, Case] = {}  # A single case is kept. A sweep's might not all fit in memory.

    def examine(built: "Case") -> None:
        needs.check_memory(built)
        if len(indices) == 1:
            only[indices[0]] = built

    found.validate(indices, examine)
    held, peak = (resident() - before).tolist()  # rank 0 of the run will read the same files
    trials, total_hours, has_targets = _Trials(len(indices)), 0.0, False
    warned: set[str] = set()
    previews: dict[str, Path] = {}
    for index in indices:
        result = found.output_of(index)
        one = _as_it_will_run(only.get(index) or found.case(index), result)
        if index == indices[0]:
            _show_settings(one)
        click.echo(f"\n{f'case {index}, {one.name}' if one.name else 'run'} -> {result}")
        if (hours := _show_solver(one)) is None:
            _show_scales_and_sizes(one, held, peak)
            if len(indices) == 1 and _is_too_short_to_time(one):
                click.echo("  cost             under 0.02 core-hours (under a minute on one core)")
                hours = per_step = 0.0
            else:
                hours, per_step = _show_cost(one, trials)
            if index in indices[-_MOST_TRIALS:] and (faster := _faster_setting(one, hours)):
                other = open_deck(deck, [*settings, faster[0]], output)
                _show_gain(other, index, per_step, trials.patience, faster[1])
            _show_mask(one, deck, result, previews)
            for warning in advice.warnings(one):
                if warning not in warned:
                    warned.add(warning)
                    click.echo(f"warning: {warning}", err=True)
        total_hours, has_targets = total_hours + hours, has_targets or bool(one.targets)
    if len(indices) > 1:
        more = " for their first stages; each then goes on to its target or its cap" * has_targets
        click.echo(f"\n{len(indices)} cases: {_cost(total_hours)}{more}")


class _Trials:
    """Times the steps of a deck's cases, in a few seconds however many there are."""

    def __init__(self, cases: int) -> None:
        self.patience = min(max(_ALL_TRIALS_SECONDS / cases, 0.05), 1.0)
        self._per_axis: dict[tuple[Any, ...], float] = {}

    def seconds_per_step(self, case: "Case") -> float:
        """Return the seconds that one step of a case takes.

        Cases of one kind share a trial. After `_MOST_TRIALS` kinds, any other gets the last result.
        """
        from rfbm_hpc.engine.cost import seconds_per_step

        if case.adaptive:  # its cost depends on every size
            return seconds_per_step(case, self.patience)
        kind = (
            case.domain.shape,
            case.domain.ndim,
            case.wall.rules,
            case.domain.periodic_axes,
            case.domain.obstacles is None,
            case.noise.method,
            case.system.has_own_rule and (case.system.thermal, type(case.system.model)),
            case.system.interacts and case.method.together.bit_length(),
            case.run.steps.bit_length() // 3,
        )
        known = self._per_axis
        if kind not in known and len(known) < _MOST_TRIALS:
            known[kind] = seconds_per_step(case) / case.domain.ndim
        return known.get(kind, [*known.values()][-1]) * case.domain.ndim


def _show_solver(case: "Case") -> float | None:
    """Describe a case of the exponent solver and return its core-hours, or None for any other."""
    from rfbm_hpc.deck.exponent import ExponentCase
    from rfbm_hpc.engine.cost import solver_seconds

    if not isinstance(case, ExponentCase):
        return None
    hours = solver_seconds(case) / 3600
    click.echo(f"  finds            {case.summary}")
    click.echo(f"  cost             {_cost(hours)}, or more if it must refine its step")
    return hours


def _show_scales_and_sizes(case: "Case", held: int, peak: int) -> None:
    """Print a case's time scale, and the memory and disk space that it needs.

    Reading the deck's files took `peak` bytes at most, and left `held` bytes in use.
    """
    from rfbm_hpc.deck.needs import file_size
    from rfbm_hpc.deck.sizing import explained_choices
    from rfbm_hpc.memory import bytes_text

    for description in case.decoded.descriptions:
        click.echo(f"  read             {description}")
    for choice in explained_choices(case):
        click.echo(f"  chose            {choice}")
    if leaving := case.system.leaving_steps:
        click.echo(f"  time to leave    {_leaving(case, leaving)}")
    else:
        click.echo(f"  crossover time   {_crossover(case)}")
    click.echo(f"  memory per rank  {_memory(case, held, peak)}")
    if trail := case.method.record_bytes:
        groups = case.run.particles // case.method.together
        click.echo(f"  groups           {groups:,}, each with a trail of {bytes_text(trail)}")
    click.echo(f"  file size        {bytes_text(file_size(case))} before compression")


def _is_too_short_to_time(case: "Case") -> bool:
    """Return whether a run in a large mask steps for less time than a trial would take to compile."""
    from rfbm_hpc.deck.sizing import SECONDS_PER_STEP, is_staged
    from rfbm_hpc.engine.cost import has_large_mask
    from rfbm_hpc.stepping.fixed import FixedMethod

    is_plain = isinstance(case.method, FixedMethod) and case.wall.refuses and not is_staged(case)
    counted = case.total_steps * case.domain.ndim * SECONDS_PER_STEP
    return has_large_mask(case) and is_plain and counted < _TOO_SHORT_TO_TIME


def _show_cost(case: "Case", trials: _Trials) -> tuple[float, float]:
    """Print the cost, and return it in core-hours with the seconds of one step."""
    from rfbm_hpc.deck.sizing import STEPS
    from rfbm_hpc.engine.cost import expected_seconds

    per_step = trials.seconds_per_step(case)
    hours = per_step * case.total_steps / 3600
    if STEPS in case.chosen and case.system.leaving_steps:  # Most of its steps are never taken.
        hours = expected_seconds(case) / 3600
    click.echo(f"  cost             {_cost(hours)}{' for the first stage' * bool(case.targets)}")
    return hours, per_step


def _faster_setting(case: "Case", hours: float) -> tuple[tuple[str, Any], str] | None:
    """Return a setting that is worth a trial of its speed, with the words that describe it."""
    from rfbm_hpc.deck.sizing import STEPS, adaptive_gain
    from rfbm_hpc.noise.table import STREAM_ABOVE

    if case.adaptive or STEPS in case.chosen or hours <= 1 / 60:
        return None
    if case.run.steps <= STREAM_ABOVE:
        return _SHORT_WALKS
    system = case.system
    stays_at_walls = system.crossover_steps or (system.leaving_steps and not case.wall.only_absorbs)
    return None if stays_at_walls and adaptive_gain(system) < _HOPELESS_GAIN else _LONG_WALKS


def _as_it_will_run(case: "Case", result: Path) -> "Case":
    """Return the case with the choices of the run that it continues, or else with the pilot's."""
    from rfbm_hpc.deck.pilot import piloted
    from rfbm_hpc.store.continuation import conflicts
    from rfbm_hpc.store.stored import Stored

    with contextlib.suppress(InputError), Stored(result, sealed=False) as stored:
        if not conflicts(stored, case):
            return stored.as_begun(case)
    return piloted(case)


def _show_settings(case: "Case") -> None:
    from rfbm_hpc.deck.problems import shown

    settings = case.settings
    measures = {f"measure.{name}": table for name, table in settings.pop("measure").items()}
    click.echo(f"settings of case {case.name}" if case.name else "settings")
    for name, table in {**settings, **measures}.items():
        if table:
            click.echo(
                f"  [{name}] " + ", ".join(f"{key} = {shown(v)}" for key, v in table.items())
            )


def _show_gain(other: "Deck", index: int, per_step: float, patience: float, words: str) -> None:
    """Time a case of `other`, the deck with a faster setting, and recommend that if it gains tenfold."""
    from rfbm_hpc.deck.case import DeckError
    from rfbm_hpc.engine.cost import seconds_per_step

    try:
        case = other.case(index)
    except DeckError:
        return
    if (gain := per_step / seconds_per_step(case, patience)) >= 10:
        click.echo(f"  faster           about {float(f'{gain:.1g}'):,.0f} times, with {words}")


def _show_mask(case: "Case", deck: Path, result: Path, previews: dict[str, Path]) -> None:
    """Draw a mask beside the case's result. Cases with the same mask and starts share a picture."""
    from rfbm_hpc.analysis.mask_preview import write_preview
    from rfbm_hpc.geometry.shapes.mask.domain import Mask

    if not isinstance(case.domain, Mask):
        return
    seen = str([case.settings[table] for table in ("domain", "start")])
    if seen not in previews and len(previews) < _MOST_PREVIEWS:
        try:
            previews[seen] = write_preview(case, case.domain, deck, result)
        except RfbmError as error:
            click.echo(f"warning: {error}", err=True)
    if seen in previews:
        click.echo(f"  preview          {previews[seen]}")


def _memory(case: "Case", held: int, peak: int) -> str:
    from rfbm_hpc.deck.needs import needs
    from rfbm_hpc.memory import bytes_text

    first, other, shared = needs(case, held, peak)
    if first < 1.1 * other:
        return bytes_text(first)
    return (
        f"{bytes_text(first)} on rank 0, {bytes_text(other)} on any other; with several ranks, "
        f"{bytes_text(shared)} more on each node"
    )


def _crossover(case: "Case") -> str:
    if case.force.formula or case.system.interacts:
        return "not predicted for a formula or an interaction; see where the moments level off"
    if (steps := case.system.crossover_steps) is None:
        return "none: the density never settles"
    if steps > 1e20:
        return f"about 10^{math.log10(min(steps, 1e300)):.0f} steps, far beyond this run"
    if case.system.has_bottlenecks:
        return (
            f"at least {steps:.2g} steps, and far more if the domain has narrow passages; only the "
            f"result can show whether the density has settled"
        )
    return f"about {steps:.2g} steps; the run is {case.run.steps / steps:.2g} times that"


def _leaving(case: "Case", steps: float) -> str:
    pushed, waiting = case.force.varies or case.system.resets, case.system.waiting_steps
    if waiting > steps / 2 and not pushed:
        return (
            f"about {steps:.2g} steps, of which {waiting:.2g} because the walls absorb only partly; "
            f"the run is {case.run.steps / steps:.2g} times that"
        )
    # In a periodic box, a few small obstacles that absorb are as hard to find as a narrow way out.
    if case.wall.absorbs_everywhere and case.domain.bare.has_walls and not pushed:
        return f"about {steps:.2g} steps from deep inside; the run is {case.run.steps / steps:.2g} times that"
    return f"at least about {steps:.2g} steps, and far more through a narrow way out or against a force"


def _cost(hours: float) -> str:
    from rfbm_hpc.engine.report import duration_text

    amount = f"{hours:,.0f}" if hours >= 10 else f"{hours:.2g}"
    return f"{amount} core-hours ({duration_text(hours * 3600)} on one core)"
