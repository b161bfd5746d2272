"""Continue or replace? What a case does about the files that are already at its output.

- If they hold this very case, complete, there is nothing to do (`finished`).
- If --fresh was given, now or to an earlier start that left a mark, they are replaced.
- If they hold this case with fewer steps or particles done, it goes on (`checkpoint_for`, `load`).
- Otherwise the case is refused, with the list of its `conflicts`. Nothing is replaced unasked.
"""

import contextlib
import hashlib
import json
import os
import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.deck import Deck, DeckSource
from rfbm_hpc.deck.problems import shown
from rfbm_hpc.deck.sweep import KeyPath, leaves
from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.plan import Rows
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store import layout, migrations
from rfbm_hpc.store.disk import reporting_failure
from rfbm_hpc.store.output import Output, open_deck
from rfbm_hpc.store.stored import Stored, UnreadableError, mark_of, set_mark

# These say where and for how long a start runs. They change nothing in the result.
_KEYS_OF_THE_JOB = {("run", "output"), ("run", "walltime"), ("run", "checkpoint_every")}


class OtherDeckError(InputError):
    """The output holds a run that the deck cannot continue."""


def is_to_be_replaced(output: Output, case: Case) -> bool:
    """Return whether an earlier start with --fresh marked the result for this case to replace."""
    mark = mark_of(output.path)
    return mark is not None and mark.successor == fingerprint(case)


def finished(output: Output, case: Case) -> str | None:
    """Return the result's origin if it is complete and has exactly this case's settings, else None."""
    with contextlib.suppress(InputError), Stored(output.path) as stored:
        changes = differences(stored, stored.as_begun(case), lambda _: False)
        same = stored.state == "complete" and not changes
        return stored.origin if same and not is_to_be_replaced(output, case) else None
    return None


def checkpoint_for(output: Output, case: Case) -> Stored | None:
    """Open the checkpoint that the case continues, or return None if it begins anew.

    Raises
    ------
    OtherDeckError
        If the output holds a run that the case cannot continue.
    UnreadableError
        If the result is damaged, and so is any checkpoint before it.
    """
    if is_to_be_replaced(output, case):
        return None
    only = "" if case.name is None else f" --case {shlex.quote(case.name)}"
    try:
        stored = output.latest()
    except UnreadableError as error:
        raise UnreadableError(
            f"{error}. Restore it from a copy, choose another --output, or replace it with "
            f"--fresh{only}."
        ) from None
    if stored is None or not (reasons := conflicts(stored, case)):
        return stored
    with stored:
        if not os.path.exists(output.path):  # noqa: PTH110
            return None  # the user removed the result, and overlooked the checkpoint before it
        cure = f"Undo the change, choose another --output, or start again with --fresh{only}."
        if stored.merged:
            cure = "Choose another --output."
        elif only:
            cure += " Without --case, --fresh starts every case again."
        raise OtherDeckError(
            f"{stored.path} holds a run that this deck cannot continue:\n  "
            + "\n  ".join(reasons[:30])
            + f"\n{cure}"
        )


def fresh_marks(deck: Deck, indices: list[int]) -> dict[Path, tuple[str, bool]]:
    """Return the arguments of `set_mark` for each existing result that --fresh is to replace."""
    marks = {}
    for index in indices:
        if (path := deck.output_of(index)).is_file():
            case, other = deck.case(index), True
            with contextlib.suppress(InputError), Stored(path) as stored:
                other = bool(conflicts(stored, case))
            marks[path] = fingerprint(case), other
    return marks


def write_marks(marks: dict[Path, tuple[str, bool]]) -> None:
    """Write the `fresh_marks`, so that a sweep that stops midway can go on without --fresh."""
    for path, mark in marks.items():
        with reporting_failure(path):
            set_mark(path, *mark)


def outputs_of(source: DeckSource, settings: Sequence[str] = ()) -> list[Path]:
    """Return where a deck's results are or will be, and warn of any that another deck has made."""
    deck = open_deck(source, settings)
    outputs = {index: deck.output_of(index) for index in deck.select()}
    for index, path in outputs.items():
        with contextlib.suppress(InputError), Stored(path) as stored:
            same_text = stored.file["deck"][()].decode() == deck.text
            if same_text and stored.history and stored.history[-1]["set"] == deck.settings:
                continue  # building a case can take long
            if found := differences(stored, stored.as_begun(deck.case(index)), may_change()):
                given = deck.path or "the given one"
                message = f"{path} is of another deck than {given}: {'; '.join(found[:3])}"
                warnings.warn(message, stacklevel=2)
    return list(outputs.values())


def conflicts(stored: Stored, case: Case) -> list[str]:
    """Return the reasons why the case cannot continue this checkpoint; none if it can."""
    if stored.merged:
        return ["it is a merged result; continue its parts, and merge them again"]
    old, case = stored.settings["run"], stored.as_begun(case)
    grown = [key for key in ("particles", "steps") if getattr(case.run, key) > old[key]]
    reasons = differences(stored, case, may_change(*grown))
    if "steps" in grown:
        reasons = conflicts_with_more_steps(stored.case, case, reasons)
    return reasons or reinterpreted(stored, case)


def conflicts_with_more_steps(old: Case, case: Case, others: Sequence[str] = ()) -> list[str]:
    """Return the reasons why the `old` run cannot be made longer, with the `others` found so far."""
    change = f"run.steps: {old.run.steps} -> {case.run.steps}"
    if old.noise.method == "circulant":
        return [
            f"{change}, but circulant noise depends on the number of steps; only "
            f'runs with noise.method = "stream" or "tree" can be made longer',
            *others,
        ]
    if not old.keeps_end_positions:
        return [
            f"{change}, but a run keeps no end positions if it has more than 10^7 particles, or its "
            f"measurements remember over 256 MB of them",
            *others,
        ]
    return list(others) or [
        f"{change}, but measure.{name} would need samples from steps that are past; double the "
        f"steps, or give its window or times in steps from the start"
        for name, plan in case.plans.items()
        if _row_sources(old.plans[name].rows, plan.rows, old.run.steps) is None
    ]


def may_change(*run_keys: str) -> Callable[[KeyPath], bool]:
    """Return a test for the keys that may differ between two runs.

    They are the given keys of [run], the fit ranges, which change no number, and the targets and
    the keys of [exponent], which only say how far a run goes.
    """
    keys = [("run", key) for key in (*run_keys, "most_particles")]
    of_measures = ("fit_range", "target_error")
    return lambda path: path in keys or path[-1] in of_measures or path[0] == "exponent"


def differences(stored: Stored, case: Case, ignored: Callable[[KeyPath], bool]) -> list[str]:
    """Return a line for each setting in which the case differs from the stored run.

    Keys for which `ignored` is true do not count. The stored settings lack the keys that later
    versions have added. So if they seem to differ, the stored run is rebuilt, which fills those in
    but can be slow, and is compared again.
    """

    def skipped(path: KeyPath) -> bool:
        return ignored(path) or migrations.steers_the_readers(path, stored.format_version)

    if not _differences(stored.settings, stored.files, case, skipped):
        return []
    return _differences(stored.case.settings, stored.files, case, skipped)


def _differences(
    settings: dict[str, Any], files: dict[str, str], case: Case, ignored: Callable[[KeyPath], bool]
) -> list[str]:
    sides = dict(leaves(settings)), dict(leaves(case.settings))
    before, after = _by_contents(settings, files), _by_contents(case.settings, case.files)
    found = []
    for path in {**before, **after}:
        if before.get(path) != after.get(path) and not ignored(path):
            old, new = (shown(side[path]) if path in side else "(not set)" for side in sides)
            same_name = sides[0].get(path) == sides[1].get(path)
            change = f"the contents of {new} have changed" if same_name else f"{old} -> {new}"
            found.append(f"{'.'.join(path)}: {change}")
    if not found and set(files.values()) != set(case.files.values()):
        found.append(f"the contents of {', '.join(list(case.files)[:5]) or 'files'} have changed")
    return found


def _by_contents(settings: dict[str, Any], files: Mapping[str, str]) -> dict[KeyPath, Any]:
    """Return each key's value, with files replaced by their checksums so that they may be moved."""

    def meaning(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        folder = value.rstrip("/") + "/"
        members = {n.removeprefix(folder): sha for n, sha in files.items() if n.startswith(folder)}
        return files.get(value) or members or value

    return {
        path: meaning(value) for path, value in leaves(settings) if path not in _KEYS_OF_THE_JOB
    }


def fingerprint(case: Case) -> str:
    """Return a hash that is equal for two cases if one of them could continue the other."""
    free = may_change("particles", "steps")
    keys = sorted(
        item for item in _by_contents(case.settings, case.files).items() if not free(item[0])
    )
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()


def reinterpreted(stored: Stored, case: Case) -> list[str]:
    """Return a line for each domain or set of bins that the writing version built differently.

    Equal settings are not enough if a reader or a default has since been corrected.
    """
    # The datasets of JSON describe the others, and may gain fields.
    meant = {path: values for path, values in case.datasets().items() if not path.endswith("_json")}
    for name, plan in case.plans.items():
        scales = plan.layout.scales.items()
        meant |= {f"measure/{name}/{k}": v for k, v in scales if k.startswith(("edges", "label"))}
    kept, header = stored.decoded, stored.file
    found = [
        f"{path}: {migrations.writer_of(header)} made something else of the same deck and files"
        for path, values in meant.items()
        if path in kept and not _agree(kept[path][()], values)
    ]
    found = found or migrations.unproven_readings(header, kept, case)
    return [
        f"{reason}; start a new run, or use the version that wrote this one" for reason in found
    ]


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or new.dtype.kind != "f":
        return np.array_equal(old, new)
    return np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True)


def _row_sources(old: Rows, new: Rows, past: int) -> np.ndarray | None:
    """Return, for each new row of a measurement, the old row that has its samples so far.

    The run has reached step `past`. A row that has no samples by then gets −1. The result is
    None if some row needs samples that no single old row holds.
    """
    first, last = new.start // new.every, np.minimum(new.stop, past) // new.every
    needed = first < last
    old_first, old_last = old.start // old.every, old.stop // old.every
    # Starts and stops both ascend, so only the later of the two search results can be a match.
    found = np.maximum(old_first.searchsorted(first), old_last.searchsorted(last)).clip(
        max=len(old_last) - 1
    )
    matched = (old_first[found] == first) & (old_last[found] == last)
    return np.where(needed, found, -1) if matched[needed].all() else None


def load(stored: Stored, case: Case, tallies: Mapping[str, Tally]) -> list[ParticleRange]:
    """Load a checkpoint for a case that has no `conflicts` with it.

    Parameters
    ----------
    stored : Stored
        The checkpoint.
    case : Case
        The case, which may have more particles or steps than the stored run.
    tallies : dict of Tally
        Empty tallies of the case's measurements, which receive the stored sums.

    Returns
    -------
    list of ParticleRange
        All the case's particles, with those that it adds at step 0.
    """
    old = stored.case
    for name, tally in tallies.items():
        sources = _row_sources(old.plans[name].rows, tally.plan.rows, old.run.steps)
        assert sources is not None
        if tally.plan.layout.concludes:
            sources[tally.plan.rows.stop > old.run.steps] = -1
        tally.load_samples(sources >= 0, stored.exact_samples(name)[:, sources[sources >= 0]])
        for slab in layout.slabs(old.plans[name]):
            rows = np.flatnonzero((sources >= slab["step"].start) & (sources < slab["step"].stop))
            if rows.size:
                sums = stored.sums(name, slab)
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                    target = {**slab, "step": slice(run[0], run[-1] + 1)}
                    tally.load(target, sums[:, sources[run] - slab["step"].start])
    ranges = [_resized(part, case) for part in stored.particles()]
    if not case.keeps_end_positions:
        ranges = [
            ParticleRange(part.first, part.stop, part.step) if part.step == case.run.steps else part
            for part in ranges
        ]
    return [*ranges, ParticleRange(old.run.particles, case.run.particles)]


def _resized(part: ParticleRange, case: Case) -> ParticleRange:
    """Return the particles with their state in arrays of the sizes that this case needs."""
    if not part.state:
        return part
    state = case.new_state(len(part))
    for name, values in state.items():
        shared = tuple(map(slice, np.minimum(values.shape, part.state[name].shape)))
        values[shared] = part.state[name][shared]
    return ParticleRange(part.first, part.stop, part.step, state)
