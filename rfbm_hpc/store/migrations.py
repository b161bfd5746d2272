"""All that files of earlier formats need in order to open, to continue and to merge.

The settings of a stored run are first spelt in today's keys (`upgraded`). A deck that continues
the run then takes from them whatever it leaves to the program (`as_begun`), so that a run ends as
it began although a default has changed.

To change a default, give the old behaviour a value of some key, spell that value out in `upgraded`
for the formats that had it, and list the key in `deck/choices.py`.
"""

from collections.abc import Callable
from typing import Any

from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import Choices, value_at, with_values
from rfbm_hpc.deck.sweep import KeyPath, Tables

# Formats 1 and 2 do not record which settings the program chose. A key counts as chosen if their
# settings lack it, or if it has the value that was then its default.
_DEFAULTS_OF_FORMAT_2: dict[KeyPath, Callable[[Tables], Any]] = {
    ("wall", "test"): lambda _: "endpoint",
    ("noise", "method"): lambda old: "circulant" if old["run"]["steps"] <= 2**16 else "stream",
}


def upgraded(settings: Tables, format_version: int) -> Tables:
    """Return the settings of a stored run in today's keys, with the behaviour that the run had."""
    if format_version <= 2 and value_at(settings, ("adaptive", "tolerance")):
        settings = with_values(settings, {("adaptive", "wall_shift"): False})
    return settings


def was_chosen(key: KeyPath, settings: Tables) -> bool:
    """Return whether a run of format 1 or 2 left this key to the program, given its own settings."""
    old_default = _DEFAULTS_OF_FORMAT_2.get(key, lambda _: None)(settings)
    return value_at(settings, key) in (None, old_default)


def kept_choices(settings: Tables, chosen: Callable[[KeyPath], bool], case: Case) -> Choices:
    """Return the stored run's value of each key that the program would choose differently today.

    Parameters
    ----------
    settings : dict
        The stored run's settings, upgraded.
    chosen : callable
        Says whether the stored run left a key to the program.
    case : Case
        The deck's case. A key that its deck gives is the user's, and is never replaced.
    """
    today = case.settings
    stored = {key: value_at(settings, key) for key in sorted(case.chosen) if chosen(key)}
    return {key: value for key, value in stored.items() if value != value_at(today, key)}


def as_begun(case: Case, choices: Choices) -> Case:
    """Return the case with a stored run's choices, or unchanged if they do not suit its deck."""
    try:
        return with_choices(case, choices)
    except DeckError:
        return case
