"""What the user is told about a result when it is finished."""

from pathlib import Path

import h5py

from rfbm_hpc.deck.case import Case


def remarks_on(path: Path, case: Case) -> list[str]:
    """Return a sentence for each thing in this result of the case that a user could overlook."""
    with h5py.File(path, "r", locking=False) as file:
        groups = {name: file[f"measure/{name}"] for name in case.measures}
        remarks = [
            f"{name}: {remark}"
            for name, measure in case.measures.items()
            for remark in measure.remarks(groups[name])
        ]
        uneven = [len(g["batch"]) for g in groups.values() if "errors_may_be_too_large" in g.attrs]
    if uneven:
        cure = f"from {max(uneven) * case.start.balanced_points:,} particles on, in each run"
        if case.start.order == "listed":
            cure = 'only in a run with start.order = "shuffled"'
        key = "region" if case.start.region else "positions"
        remarks.append(
            f"the errors may be too large, because the batches differ in their start.{key}. "
            f"Every batch holds every start {cure}"
        )
    return remarks
