"""Format 1 has no checksums of its data, but it holds most numbers twice, in different forms."""

import hashlib
import json
import re

import h5py
import numpy as np

from rfbm_hpc.measures.sums import to_float
from rfbm_hpc.store.integrity.checksums import boxes

_REQUIRED = ("deck", "case", "history", "restart/lots", "restart/positions")
_SUMS = {
    "moments": ("batch_digits", "batch_sum_mean", "batch_sum_mean_square"),
    "survival": ("batch_counts", "survival"),
    "trajectories": ("position",),
}
_OURS = re.compile(
    r"/(deck|deck_resolved|case|history|merged|inputs(/\d+)?|mask(/tissue|/pixel_size)?"
    r"|restart(/lots|/positions)?|measure)"
    r"|/measure/[^/]+/((batch_)?(counts|samples)|batch(_digits|_sum_mean|_sum_\w+_square)?"
    r"|(mean|mean_square|displacement_square|survival|position|probability|density)(_error)?"
    r"|step|time|axis|quantity|digit|particle|volume|name|label|r|distance|angle"
    r"|edges|(edges_)?([xyz]|x[4-8]))"
)


def is_ours(group: h5py.Group, name: str) -> bool:
    if group.name == "/measure":
        return name in json.loads(group.file["deck_resolved"][()])["measure"]
    return bool(_OURS.fullmatch(f"{group.name.rstrip('/')}/{name}"))


def faults(file: h5py.File) -> tuple[list[str], list[str]]:
    """The paths of what is missing, and of what disagrees with its other form."""
    settings = json.loads(file["deck_resolved"][()])
    missing = [f"/{path}" for path in _REQUIRED if path not in file]
    changed = [
        dataset.name
        for dataset in file.get("inputs", {}).values()
        if "sha256" in dataset.attrs
        and hashlib.sha256(dataset[()].tobytes()).hexdigest() != dataset.attrs["sha256"]
    ]
    if "restart/lots" in file and "merged" not in file and not _lots_agree(file, settings["run"]):
        changed.append("/restart/lots")
    for name, table in settings["measure"].items():
        path, sums = f"/measure/{name}", _SUMS.get(table["kind"], ("batch_counts", "counts"))
        needed = [path, *(f"{path}/{key}" for key in (*sums, "samples", "batch_samples"))]
        if absent := [key for key in needed if key not in file]:
            missing += absent
        elif not _sums_agree(file[path], table["kind"]):
            changed.append(path)
    return missing, changed


def _lots_agree(file: h5py.File, run: dict[str, int]) -> bool:
    lots = sorted(file["restart/lots"][()].tolist())
    firsts, stops = [lot[0] for lot in lots], [lot[1] for lot in lots]
    done = sum((stop - first) * step for first, stop, step, _ in lots)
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
