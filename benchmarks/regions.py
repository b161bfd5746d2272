"""The time and memory of summing regions, for an ontology like Allen's and for one ten times as large.

    python benchmarks/regions.py

The table is exported as it was counted, to a depth, and for a list of all full names by hemisphere.
Time is CPU time, and memory is the most that Python and NumPy held at once.
"""

import functools
import tempfile
import time
import tracemalloc
from pathlib import Path

import nrrd
import numpy as np

import rfbm_hpc
from rfbm_hpc.analysis.export import Request, export
from rfbm_hpc.analysis.regions import Selection
from rfbm_hpc.store.stored import Stored

USUAL = 1327  # structures


def result(folder: Path, structures: int) -> Path:
    """Run in a mirrored section with a pixel for each structure of a tree that branches in three."""
    rows = [f"{n},{(n + 1) // 3 or ''},S{n},structure {n}" for n in range(1, structures + 1)]
    (folder / "tree.csv").write_text("\n".join(["id,parent,acronym,name", *rows]))
    half = np.resize(np.arange(1, structures + 1, dtype="u2"), (90, 150))
    header = {"space": "left-posterior-superior", "space directions": np.eye(3)}
    nrrd.write(str(folder / "atlas.nrrd"), np.dstack([np.vstack([half, half[::-1]])] * 2), header)
    files = {"file": str(folder / "atlas.nrrd"), "ontology": str(folder / "tree.csv")}
    place = {"frame": "file", "unit": "um", "file_unit": "um", "slice": {"axis": "z", "index": 0}}
    deck = {
        "run": {"particles": 64, "steps": "2^16"},
        "noise": {"alpha": 1.6, "sigma": 1},
        "domain": {"shape": "mask", **files, **place},
        "measure": {"regions": {}},
    }
    return rfbm_hpc.run(deck, output=folder / f"{structures}.h5", quiet=True).path


def table(path: Path, selection: Selection) -> None:
    with Stored(path) as stored:
        export(stored, Request("csv", selection=selection), path.parent, print)


def cost(work: functools.partial[None]) -> np.ndarray:
    """Return the seconds and the megabytes."""
    work()
    began = time.process_time()
    work()
    seconds = time.process_time() - began
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


if __name__ == "__main__":
    costs: dict[str, list[np.ndarray]] = {}
    with tempfile.TemporaryDirectory() as name:
        for count in (USUAL, 10 * USUAL):
            path = result(Path(name), count)
            names = tuple(f"structure {n}" for n in range(1, count + 1))
            for words, selection in {
                "as counted": Selection(),
                "to depth 5": Selection(5),
                "all names, by hemisphere": Selection(None, names, True),
            }.items():
                costs.setdefault(words, []).append(cost(functools.partial(table, path, selection)))
    for words, (usual, large) in costs.items():
        print(
            f"{words:25} {usual[0]:.2f} s -> {large[0]:.2f} s ({large[0] / usual[0]:.1f} times), "
            f"{usual[1]:.0f} MB -> {large[1]:.0f} MB ({large[1] / usual[1]:.1f} times)"
        )
