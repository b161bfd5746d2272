"""All that files of earlier formats need in order to open, to continue and to merge.

The settings of a stored run are first spelt in today's keys (`upgraded`). A deck that continues
the run then takes from them whatever it leaves to the program (`as_begun`), so that a run ends as
it began although a default has changed.

To change a default, give the old behaviour a value of some key, spell that value out in `upgraded`
for the formats that had it, and list the key in `deck/choices.py`.
"""

from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import Choices, value_at, with_values
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.measures.counting import ALL, IN_NO_BIN, SELECTED, UNCLASSIFIED
from rfbm_hpc.measures.histogram import MANY_BINS, TOO_MANY_BINS
from rfbm_hpc.measures.plan import Slab

# Formats 1 and 2 do not record which settings the program chose. A key counts as chosen if their
# settings lack it, or if it has the value that was then its default.
_DEFAULTS_OF_FORMAT_2: dict[KeyPath, Callable[[Tables], Any]] = {
    ("wall", "test"): lambda _: "endpoint",
    ("noise", "method"): lambda old: "circulant" if old["run"]["steps"] <= 2**16 else "stream",
}


def upgraded(settings: Tables, format_version: int, file: h5py.File) -> Tables:
    """Return the settings of a stored run in today's keys, with the behaviour that the run had."""
    if format_version <= 2 and value_at(settings, ("adaptive", "tolerance")):
        settings = with_values(settings, {("adaptive", "wall_shift"): False})
    if format_version <= 2:
        settings = with_values(settings, _sampling_of_format_2(settings, file))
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


def _sampling_of_format_2(settings: Tables, file: h5py.File) -> Choices:
    """Return the keys that make starts and histograms behave as they did in formats 1 and 2."""
    old: dict[KeyPath, Any] = {}
    if value_at(settings, ("start", "positions")) is not None:
        old["start", "order"] = "listed"
    for name, table in settings["measure"].items():
        in_mask = table["kind"] == "wall_distance" and settings["domain"]["shape"] == "mask"
        if in_mask and not table.keys() & {"window", "times"}:
            old["measure", name, "window"] = ["0%", "100%"]
        volumes = file.get(f"measure/{name}/volume")
        if volumes and MANY_BINS < volumes.size <= TOO_MANY_BINS and "batches" not in table:
            old["measure", name, "batches"] = 1
    return old


def histogram_counters(group: h5py.Group, case: Case, name: str) -> np.ndarray:
    """Return the counters of a histogram of format 1 or 2, which kept only its number of samples.

    What fell in no bin is known if the histogram selects every sample. The other estimates that
    rest on the counters are NaN for as long as these samples are part of the row.
    """
    table, dims = case.measures[name], case.plans[name].layout.sample_dims
    digits = dims.get("digit", 1)
    samples, sums = (
        ("batch_sample_digits", "batch_digits") if digits > 1 else ("batch_samples", "batch_counts")
    )
    shape = dims["batch"], dims["step"], -1, digits
    counters = np.zeros(tuple(dims.values()), np.int64)
    # Where the window has parts, all the old samples go to the first.
    own = counters.reshape(*shape[:3], dims["counter"], digits)[:, :, 0]
    own[:, :, ALL] = own[:, :, UNCLASSIFIED] = group[samples][()].reshape(shape)[:, :, 0]
    if not (case.wall.absorbs or table.kind == "cut" or getattr(table, "slab", None)):
        binned = [batch.reshape(shape[1:]).sum(axis=1) for batch in group[sums]]
        own[:, :, SELECTED], own[:, :, IN_NO_BIN] = own[:, :, ALL], own[:, :, ALL] - binned
    return counters


def counts_by_part(group: h5py.Group, dims: dict[str, int], slab: Slab) -> np.ndarray:
    """Return a slab of the cells of `regions`, whose window had no parts in formats 1 and 2."""
    whole = group["batch_digits" if "digit" in dims else "batch_counts"][:, slab["label"]]
    cells = np.zeros((dims["batch"], 1, dims["part"], *whole.shape[1:]), np.int64)
    cells[:, 0, 0] = whole
    return cells
