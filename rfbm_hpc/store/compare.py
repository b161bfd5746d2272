"""How a stored run differs from a case."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.problems import shown
from rfbm_hpc.deck.sweep import KeyPath, leaves
from rfbm_hpc.store import migrations
from rfbm_hpc.store.stored import Stored

_LOGISTICS = {("run", "output"), ("run", "walltime"), ("run", "checkpoint_every")}


def may_change(*run_keys: str) -> Callable[[KeyPath], bool]:
    """These keys of [run]; the fit ranges; and [exponent], which only says how far a run goes."""
    keys = [("run", key) for key in run_keys]
    return lambda path: path in keys or path[-1] == "fit_range" or path[0] == "exponent"


def differences(stored: Stored, case: Case, ignored: Callable[[KeyPath], bool]) -> list[str]:
    """Stored settings lack the keys and tables added since, so a mismatch is tried on their case."""

    def skipped(path: KeyPath) -> bool:
        return ignored(path) or migrations.steers_the_readers(path, stored.format_version)

    if not _differences(stored.settings, stored.files, case, skipped):
        return []
    return _differences(stored.case.settings, stored.files, case, skipped)


def _differences(
    settings: dict[str, Any], files: dict[str, str], case: Case, ignored: Callable[[KeyPath], bool]
) -> list[str]:
    sides = dict(leaves(settings)), dict(leaves(case.settings))
    before, after = _meant(settings, files), _meant(case.settings, case.files)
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


def _meant(settings: dict[str, Any], files: Mapping[str, str]) -> dict[KeyPath, Any]:
    """Each key's value. A file or folder stands for its contents, so it may move or be renamed."""

    def meaning(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        folder = value.rstrip("/") + "/"
        members = {n.removeprefix(folder): sha for n, sha in files.items() if n.startswith(folder)}
        return files.get(value) or members or value

    return {path: meaning(value) for path, value in leaves(settings) if path not in _LOGISTICS}


def fingerprint(case: Case) -> str:
    """Equal for cases of which one may continue the other."""
    free = may_change("particles", "steps")
    keys = sorted(item for item in _meant(case.settings, case.files).items() if not free(item[0]))
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()


def reinterpreted(stored: Stored, case: Case) -> list[str]:
    """Where the same deck and files meant another domain or other bins to the version that ran."""
    # The datasets of JSON describe the others, and may gain fields.
    meant = {path: values for path, values in case.datasets().items() if not path.endswith("_json")}
    for name, plan in case.plans.items():
        scales = plan.layout.scales.items()
        meant |= {f"measure/{name}/{k}": v for k, v in scales if k.startswith(("edges", "label"))}
    kept, header = stored.decoded, stored.file
    found = [
        f"{path}: rfbm_hpc {header.attrs['version']} made something else of the same deck and files"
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
