"""All that files of earlier formats need in order to open, to continue and to merge.

The settings of a stored run are first spelt in today's keys (`upgraded`). A deck that continues
the run then takes from them whatever it leaves to the program (`as_begun`), so that a run ends as
it began although a default has changed.

To change a default, give the old behaviour a value of some key, spell that value out in `upgraded`
for the formats that had it, and list the key in `deck/choices.py`.

After the settings come the sums and the decoded files that formats 1 and 2 lack, the names that
earlier releases gave, and the integrity checks of format 1.
"""

import contextlib
import hashlib
import json
import os
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import LATER_DEFAULT_MEASUREMENTS, Choices, value_at, with_values
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.sweep import KeyPath, Tables, file_stem
from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.mask.domain import Mask, as_json
from rfbm_hpc.geometry.shapes.mask.reading import calibrated, load_image, load_pixels
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures import KINDS
from rfbm_hpc.measures.base import View
from rfbm_hpc.measures.counting import ALL, IN_NO_BIN, SELECTED, UNCLASSIFIED
from rfbm_hpc.measures.exits import is_settled
from rfbm_hpc.measures.histogram import MANY_BINS, TOO_MANY_BINS
from rfbm_hpc.measures.plan import Slab
from rfbm_hpc.measures.sums import to_float
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import Frame, Placement
from rfbm_hpc.readers.ontologies import Ontology
from rfbm_hpc.readers.points import read_points
from rfbm_hpc.store.integrity import boxes
from rfbm_hpc.store.packing import Unpacking

# Formats 1 and 2 do not record which settings the program chose. A key counts as chosen if their
# settings lack it, or if it has the value that was then its default.
_DEFAULTS_OF_FORMAT_2: dict[KeyPath, Callable[[Tables], Any]] = {
    ("wall", "test"): lambda _: "endpoint",
    ("noise", "method"): lambda old: "circulant" if old["run"]["steps"] <= 2**16 else "stream",
}
# Formats 1 and 2 keep the tissue or outline that was walked in, but their labels and points only as
# the bytes of files, which the readers of that time may have misread.
FIRST_WITH_DECODED_FILES = 3
# The adjustments of `Image.adjustments` that the readers of format 2 made too.
_ADJUSTMENTS_OF_FORMAT_2 = {
    "in 16-bit colour",
    "by the indices of its grey palette",
    "with index 0 of its palette as the page",
    "rounded to whole numbers",
}
_FORMAT_1_REQUIRED = ("deck", "case", "history", "restart/lots", "restart/positions")
_FORMAT_1_SUMS = {
    "moments": ("batch_digits", "batch_sum_mean", "batch_sum_mean_square"),
    "survival": ("batch_counts", "survival"),
    "trajectories": ("position",),
}
_FORMAT_1_PATHS = re.compile(
    r"/(deck|deck_resolved|case|history|merged|inputs(/\d+)?|mask(/tissue|/pixel_size)?"
    r"|restart(/lots|/positions)?|measure)"
    r"|/measure/[^/]+/((batch_)?(counts|samples)|batch(_digits|_sum_mean|_sum_\w+_square)?"
    r"|(mean|mean_square|displacement_square|survival|position|probability|density)(_error)?"
    r"|step|time|axis|quantity|digit|particle|volume|name|label|r|distance|angle"
    r"|edges|(edges_)?([xyz]|x[4-8]))"
)


def upgraded(settings: Tables, format_version: int, file: h5py.File) -> Tables:
    """Return the settings of a stored run in today's keys, with the behaviour that the run had."""
    if format_version <= 2 and value_at(settings, ("adaptive", "tolerance")):
        settings = with_values(settings, {("adaptive", "wall_shift"): False})
    if format_version <= 2:
        settings = with_values(settings, _sampling_of_format_2(settings, file))
        # Their key `reader` chose between two versions of the readers.
        domain = {key: value for key, value in settings["domain"].items() if key != "reader"}
        settings = {**settings, "domain": domain}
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
    # A target goes on from the stored particles, whoever chose their number.
    kept = [key for key in sorted(case.chosen) if chosen(key) or key == ("run", "particles")]
    stored = {key: value_at(settings, key) for key in kept}
    # Of a whole default measurement, only its absence is a choice.
    stored = {k: v for k, v in stored.items() if v is None or (k[0], len(k)) != ("measure", 2)}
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
        if table["kind"] == "regions" and "frame" in settings["domain"]:
            old["measure", name, "hemispheres"] = False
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
        if not (case.wall.soft or "part" in dims):  # Then nothing else was to be counted.
            own[:, :, UNCLASSIFIED] = 0
    return counters


def counts_by_part(group: h5py.Group, dims: dict[str, int], slab: Slab) -> np.ndarray:
    """Return a slab of the cells of `regions`, whose window had no parts in formats 1 and 2."""
    whole = group["batch_digits" if "digit" in dims else "batch_counts"][:, slab["label"]]
    cells = np.zeros((dims["batch"], 1, dims["part"], *whole.shape[1:]), np.int64)
    cells[:, 0, 0] = whole
    return cells


def revised_datasets(
    group: h5py.Group, settings: Tables
) -> dict[str, tuple[list[str], np.ndarray]]:
    """Return the dimensions and values of the datasets that an older format lacks or has wrong.

    In formats 1 and 2, the `mean_time` of exits is that of the particles that have left so far,
    however many survive.
    """
    if "mean_time" not in group or "mean_time_so_far" in group:
        return {}
    particles, duration = group["samples"][()], settings["run"]["steps"] * settings["noise"]["dt"]
    absorbed, survivors = (group[key][()] * particles for key in ("share", "survivors"))
    revised = {}
    for name, dims, count in (
        ("wall_mean_time", ["wall"], absorbed),
        ("mean_time", [], absorbed.sum()),
    ):
        mean, error = group[name][()], group[f"{name}_error"][()]
        settled = is_settled(mean, error, count, survivors, duration)
        for end, values in (("", mean), ("_error", error)):
            revised[f"{name}_so_far{end}"] = dims, np.asarray(values)
            revised[f"{name}{end}"] = dims, np.where(settled, values, np.nan)
    return revised


def with_decoded_files(
    file: h5py.File, settings: Tables, inputs: Inputs, format_version: int
) -> Mapping[str, Any]:
    """Return a result's datasets by path, with those that its format lacks decoded again.

    Parameters
    ----------
    file : h5py.File
        The result.
    settings : dict
        Its settings, upgraded.
    inputs : Inputs
        Supplies the files that it keeps.
    """
    added: dict[str, Any] = {}
    if format_version < FIRST_WITH_DECODED_FILES:
        domain = SHAPES[settings["domain"]["shape"]](**settings["domain"]).restored(file)
        if isinstance(domain, Mask):
            added = _mask_datasets(domain, inputs)
        if isinstance(name := settings["start"].get("positions"), str):
            added |= _points_as_they_stand(inputs.read("positions", name), domain.ndim)
    return ChainMap(added, Unpacking(file.id))


def _mask_datasets(walked: Mask, inputs: Inputs) -> dict[str, np.ndarray]:
    """Return the datasets of a mask that formats 1 and 2 lack, by reading its image file again.

    The file's placement and labels are used only if they match the stored tissue, `walked`.
    """
    pixels, axes = walked.pixels, tuple(range(walked.ndim))
    frame = Frame.of(np.diag(pixels.pixel), pixels.low + np.divide(pixels.pixel, 2))
    placement = Placement(pixels.tissue.shape, frame, walked.unit, axes, (False,) * len(axes))
    found = {"corner": np.array(pixels.low), "ontology_json": as_json(Ontology())}
    with contextlib.suppress(BadKeyError, ReadError):
        image = load_image(walked, inputs, "file", walked.file, walked.channel)
        if not (image.unit or walked.file_unit or walked.frame):  # the deck's unit was assumed
            walked = walked.model_copy(update={"file_unit": walked.unit})
        pixel, low, today = calibrated(walked, image, [])
        shape = tuple(today.file_shape[axis] for axis in today.axes)
        if (pixel, low, shape) == (pixels.pixel, pixels.low, pixels.tissue.shape):
            placement, decoded = today, load_pixels(walked, inputs)
            found["ontology_json"] = as_json(decoded.ontology)
            if decoded.labels is not None and np.array_equal(decoded.tissue, pixels.tissue):
                found["labels"] = decoded.labels
    found["placement_json"] = as_json(placement)
    return {f"mask/{name}": values for name, values in found.items()}


def _points_as_they_stand(content: bytes, dimensions: int) -> dict[str, np.ndarray]:
    """Return the start points that a run of format 1 or 2 read from a table, if they are known.

    The readers of that time took each number as it stood. If today's reader has to adjust the
    table in any way, the old points cannot be recovered, and nothing is returned.
    """
    with contextlib.suppress(ReadError):
        points = read_points(content, dimensions)
        if not points.adjustments and not any(row.cells[0][:1] == "#" for row in points.rows):
            return {"start/points": points.values}
    return {}


def steers_the_readers(key: KeyPath, format_version: int) -> bool:
    """Return whether this is a newer key that only says how a file is read.

    A deck may add such a key to an older run, because the decoded contents are compared instead.
    """
    added = key[0] in ("domain", "start") and key[1:] in [("columns",), ("plane",), ("file_unit",)]
    return added and format_version < FIRST_WITH_DECODED_FILES


def unproven_readings(file: h5py.File, decoded: Mapping[str, Any], case: Case) -> list[str]:
    """Return a line for each input file that an older release may have read differently.

    Formats 1 and 2 do not keep the labels and points that they read, so those cannot be compared.
    They count as unchanged if today's readers make no adjustment that the earlier ones did not.
    `decoded` is from `with_decoded_files`.
    """
    if (version := file.attrs["format_version"]) >= FIRST_WITH_DECODED_FILES:
        return []
    asked = file["deck"][()].decode() + file["history"][()].decode()
    first_readers = version == 1 or re.search(r"\breader\W+1\b", asked)
    known = set() if first_readers else _ADJUSTMENTS_OF_FORMAT_2
    adjustments, start = dict(case.decoded.adjustments), case.settings["start"]
    if isinstance(case.domain, Mask) and not _uses_the_masks_labels(case.settings):
        adjustments.pop(case.domain.file, None)
    if isinstance(points := start.get("positions"), str):
        adjustments[points] = [] if "start/points" in decoded else ["by its heading and its rows"]
    return [
        f"{name} is now read {' and '.join(new)}, and {writer_of(file)} may have "
        f"walked with other numbers"
        for name, made in adjustments.items()
        if (new := [one for one in dict.fromkeys(made) if one not in known])
    ]


def _uses_the_masks_labels(settings: Tables) -> bool:
    region, own = settings["start"].get("region"), settings["domain"]["file"]
    return (
        isinstance(region, list)
        or (region or {}).get("file") == own
        or any(
            table.get("file", own) == own and (table["kind"] == "regions" or "labels" in table)
            for table in settings["measure"].values()
        )
    )


def writer_of(file: h5py.File) -> str:
    """Return a name for the release that wrote a file. The first two both said version 1.0.0."""
    version, file_format = file.attrs["version"], file.attrs["format_version"]
    which = f" (the release that writes format {file_format})" if file_format < 3 else ""
    return f"rfbm_hpc {version}{which}"


def outputs_with_long_names(deck: Deck) -> dict[int, Path]:
    """Return the existing results that release 1 named with every digit of a case's numbers."""
    found = {}
    for index, variant in enumerate(deck.variants):
        if variant.name and variant.long_name and variant.long_name != variant.name:
            path = deck.output / f"{file_stem(variant.long_name)}.h5"
            if os.path.exists(path) and not os.path.exists(deck.output_of(index)):  # noqa: PTH110
                found[index] = path
    return found


def left_out_of_merge(cases: list[Case]) -> list[str]:
    """Return the default measurements that some of these runs lack, because they are older."""
    having = {
        name: sum(name in case.plans for case in cases) for name in LATER_DEFAULT_MEASUREMENTS
    }
    return [name for name, count in having.items() if 0 < count < len(cases)]


def format_1_view(table: Tables, domain: Domain) -> View:
    """Return the `View` of a measurement from its deck table, since format 1 does not store it."""
    return KINDS[table["kind"]](**table).view(domain)


def format_1_owns(group: h5py.Group, name: str) -> bool:
    """Return whether format 1, which has no list of its items, wrote this member of a group."""
    if group.name == "/measure":
        return name in json.loads(group.file["deck_resolved"][()])["measure"]
    return bool(_FORMAT_1_PATHS.fullmatch(f"{group.name.rstrip('/')}/{name}"))


def format_1_faults(file: h5py.File) -> tuple[list[str], list[str]]:
    """Return the paths of what is missing from an edited file of format 1, and of what has changed.

    That format has no checksums of its data. But it holds most numbers twice, in different forms,
    and those must agree.
    """
    settings = json.loads(file["deck_resolved"][()])
    missing = [f"/{path}" for path in _FORMAT_1_REQUIRED if path not in file]
    changed = [
        dataset.name
        for dataset in file.get("inputs", {}).values()
        if "sha256" in dataset.attrs
        and hashlib.sha256(dataset[()].tobytes()).hexdigest() != dataset.attrs["sha256"]
    ]
    if (
        "restart/lots" in file
        and "merged" not in file
        and not _progress_agrees(file, settings["run"])
    ):
        changed.append("/restart/lots")
    for name, table in settings["measure"].items():
        path = f"/measure/{name}"
        sums = _FORMAT_1_SUMS.get(table["kind"], ("batch_counts", "counts"))
        needed = [path, *(f"{path}/{key}" for key in (*sums, "samples", "batch_samples"))]
        if absent := [key for key in needed if key not in file]:
            missing += absent
        elif not _sums_agree(file[path], table["kind"]):
            changed.append(path)
    return missing, changed


def _progress_agrees(file: h5py.File, run: dict[str, int]) -> bool:
    rows = sorted(file["restart/lots"][()].tolist())
    firsts, stops = [row[0] for row in rows], [row[1] for row in rows]
    done = sum((stop - first) * step for first, stop, step, _ in rows)
    share = done / (run["particles"] * run["steps"])
    tiled = [*firsts, run["particles"]] == [0, *stops]
    return tiled and abs(share - file.attrs["fraction"]) <= 2.0**-53


def _sums_agree(group: h5py.Group, kind: str) -> bool:
    samples = group["samples"][()]
    if not np.array_equal(group["batch_samples"][()].sum(axis=0), samples):
        return False
    if kind == "moments":
        digits = group["batch_digits"]
        squares = [group[f"batch_sum_{name}_square"] for name in ("mean", "displacement")]
        return all(
            np.array_equal(
                to_float(digits[batch]),
                np.column_stack([group["batch_sum_mean"][batch], *(s[batch] for s in squares)]),
            )
            for batch in range(len(digits))
        )
    if kind == "survival":
        survivors = np.nan_to_num(group["survival"][()]) * samples
        return np.array_equal(survivors.round(), group["batch_counts"][()].sum(axis=0))
    if kind == "trajectories":
        return True
    counts, batches = group["counts"], group["batch_counts"]
    return all(
        np.array_equal(sum(batches[batch, *box] for batch in range(len(batches))), counts[box])
        for box in boxes(counts.shape)
    )
