"""Measures how the CPU time and memory of `compare` grow with ten times the cases, or the structures.

    python benchmarks/comparison.py FOLDER

The runs are short, and are kept in FOLDER. Memory is the peak of what Python and NumPy allocate.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy import ndimage

import rfbm_hpc

SIDE = 90  # pixels
CASES, STRUCTURES = 5, 500


def runs(folder: Path, cases: int, structures: int) -> Path:
    """Run a sweep in a disk that is divided into this many structures, and return its folder."""
    y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    tissue, labels = x**2 + y**2 < 0.95, np.zeros(x.shape, np.uint16)
    labels[tissue] = 2 + np.arange(tissue.sum()) * structures // tissue.sum()
    np.save(mask := folder / f"labels_{structures}.npy", labels)
    lines = ["id,parent,acronym", "1,,root", *(f"{n},1,S{n}" for n in range(2, structures + 2))]
    (ontology := folder / f"tree_{structures}.csv").write_text("\n".join(lines))
    deck = {
        "run": {"particles": 512, "steps": 4096, "batches": 8},
        "domain": {"shape": "mask", "file": str(mask), "ontology": str(ontology)},
        "measure": {"grid": {}, "regions": {}},
        "sweep": {"noise.alpha": np.linspace(1.2, 1.8, cases).round(4).tolist()},
    }
    rfbm_hpc.run(deck, output=(output := folder / f"{cases}_{structures}"), quiet=True)
    return output


def cost(sweep: Path, kind: str) -> np.ndarray:
    """Return the seconds and the bytes of a comparison with noisy data from the middle case."""
    files, rng = sorted(sweep.glob("*.h5")), np.random.default_rng(1)
    with rfbm_hpc.open_result(files[len(files) // 2]) as result:
        share, regions = result["grid"].probability.values.T, rfbm_hpc.regions(result)
    if kind == "table":
        regions["value"] = regions["density"] * rng.lognormal(0, 0.1, len(regions))
        regions[["name", "value"]].to_csv(data := sweep.with_suffix(".csv"), index=False)
    else:
        picture = ndimage.gaussian_filter(np.exp(-2000 * share), 1)
        np.save(data := sweep.with_suffix(".npy"), picture + rng.normal(0, 0.02, share.shape))
    start = time.process_time()
    rfbm_hpc.compare(sweep, data)
    seconds = time.process_time() - start
    tracemalloc.start()
    rfbm_hpc.compare(sweep, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    (folder := parser.parse_args().folder.resolve()).mkdir(parents=True, exist_ok=True)
    cost(usual := runs(folder, CASES, STRUCTURES), "table")  # This loads the libraries.
    long, fine = runs(folder, 10 * CASES, STRUCTURES), runs(folder, CASES, 10 * STRUCTURES)
    small = {kind: cost(usual, kind) for kind in ("picture", "table")}
    for kind, larger, what in (
        ("picture", long, "cases"),
        ("table", long, "cases"),
        ("table", fine, "structures"),
    ):
        (seconds, peak), ratios = small[kind], cost(larger, kind) / small[kind]
        print(
            f"{kind}: {seconds:.2f} s and {peak / 1e6:.1f} MB; ten times the {what} take "
            f"{ratios[0]:.1f} times as long, and {ratios[1]:.1f} times the memory",
            flush=True,
        )
