"""What a case makes of the files at its output: it continues them, replaces them or is refused."""

import contextlib
import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.errors import InputError
from rfbm_hpc.store import compare, fresh, resume
from rfbm_hpc.store.output import Output, kept_file
from rfbm_hpc.store.stored import Stored, UnreadableError
from rfbm_hpc.store.write import reporting_failure


class OtherDeckError(InputError):
    """The output holds a run that the deck cannot continue."""


def is_to_be_replaced(output: Output, case: Case) -> bool:
    mark = fresh.mark_of(output.path)
    return mark is not None and mark.successor == compare.fingerprint(case)


def finished(output: Output, case: Case) -> str | None:
    """The result's origin, if there is nothing to do, not even a fit range to update."""
    with contextlib.suppress(InputError), Stored(output.path) as stored:
        changes = compare.differences(stored, stored.as_begun(case), lambda _: False)
        same = stored.state == "complete" and not changes
        return stored.origin if same and not is_to_be_replaced(output, case) else None
    return None


def checkpoint_for(output: Output, case: Case) -> Stored | None:
    """What the case goes on from, or None if it begins anew."""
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
    if stored is None or not (reasons := resume.conflicts(stored, case)):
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
    marks = {}
    for index in indices:
        if (path := deck.output_of(index)).is_file():
            case, other = deck.case(index), True
            with contextlib.suppress(InputError), Stored(path) as stored:
                other = bool(resume.conflicts(stored, case))
            marks[path] = compare.fingerprint(case), other
    return marks


def write_marks(marks: dict[Path, tuple[str, bool]]) -> None:
    for path, mark in marks.items():
        with reporting_failure(path):
            fresh.set_mark(path, *mark)


def outputs_of(source: Path, settings: Sequence[str] = ()) -> list[Path]:
    """Where a deck's results are or will be. Those that something else has made are warned of."""
    deck = Deck(source, settings, kept_file=kept_file)
    outputs = {index: deck.output_of(index) for index in deck.select()}
    for index, path in outputs.items():
        with contextlib.suppress(InputError), Stored(path) as stored:
            typed = stored.file["deck"][()].decode() == deck.text
            if typed and stored.history and stored.history[-1]["set"] == deck.settings:
                continue  # building a case can take long
            if found := compare.differences(
                stored, stored.as_begun(deck.case(index)), compare.may_change()
            ):
                message = f"{path} is of another deck than {deck.path}: {'; '.join(found[:3])}"
                warnings.warn(message, stacklevel=2)
    return list(outputs.values())
