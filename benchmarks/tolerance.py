"""How far a tolerance moves κ, against the exact walk on the same noise.

    python benchmarks/tolerance.py [WORD ...]

It takes about ten minutes, and prints the figures of docs/method/adaptive.md. With words, it
runs only the rows whose names hold them all.
"""

import math
import sys
import tempfile
import time

import numpy as np

import rfbm_hpc

# So small a tolerance projects no block, but unlike 0 it samples the steps that the others sample.
EXACT = {"tolerance": 1e-12}
FINE = {"tolerance": 0.05}  # for the longer runs with †, where the exact walk would take hours
COMPARED = [{"tolerance": 0.1, "wall_shift": False}, *({"tolerance": t} for t in (0.1, 0.2, 0.3))]
WALL, TIP = {"kind": "wall_distance"}, {"kind": "radial"}


def sector(angle, radius):
    return {"shape": "sector", "opening_angle": angle, "radius": radius}


RING = {"shape": "ring", "radius": 1e5, "inner_radius": 8e4}
RUNS = [  # the place, α, the domain, the measurement, log₂ of the steps, and the particles
    ("flat wall", 0.6, {"shape": "interval", "length": 1e4}, WALL, 42, 64),
    ("flat wall", 0.8, {"shape": "interval", "length": 1e5}, WALL, 42, 64),
    ("flat wall", 1.6, {"shape": "interval", "length": 1e6}, WALL, 27, 64),
    ("disk", 0.8, {"shape": "disk", "radius": 1e4}, WALL, 36, 32),
    ("ring's hole", 1.2, RING, {**WALL, "wall": "inner"}, 30, 32),
    ("270° tip", 0.8, sector(270, 1e3), TIP, 29, 32),
    ("15° tip", 1.2, sector(15, 1e4), TIP, 24, 64),
    ("90° tip", 1.6, sector(90, 1e5), TIP, 24, 64),
    ("45° cone tip", 1.6, {"shape": "cone", "half_angle": 45, "radius": 1e5}, TIP, 24, 32),
    ("flat wall †", 0.8, {"shape": "interval", "length": 1e5}, WALL, 44, 64),
    ("disk †", 0.8, {"shape": "disk", "radius": 1e4}, WALL, 39, 64),
    ("90° tip †", 0.8, sector(90, 3e4), TIP, 47, 64),
    ("15° tip †", 1.6, sector(15, 1e10), TIP, 49, 64),
    ("90° tip †", 1.6, sector(90, 1e8), TIP, 43, 64),
    ("270° tip †", 1.6, sector(270, 1e7), TIP, 40, 64),
]


def ran(deck, adaptive):
    """The result, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = rfbm_hpc.run({**deck, "adaptive": adaptive}, output=f"{folder}/run.h5", quiet=True)
        return result, time.process_time() - began


def slopes(result, low, high):
    """κ up to a constant, from six parts of the range; each batch is left out in turn."""
    edges, counts = result["near"].edges.values, result["near"].batch_counts.values
    cuts = np.linspace(*np.searchsorted(edges, [low, high]), 7).astype(int)
    parts = np.add.reduceat(counts, cuts, axis=1)[:, :-1].astype(float)
    middles = np.log(edges[cuts[1:]] * edges[cuts[:-1]]) / 2
    return np.polyfit(middles, np.log(parts.sum(axis=0) - parts).T, 1)[0]


def row(place, alpha, domain, measure, power, particles):
    deck = {
        "run": {"particles": particles, "steps": 2**power},
        "noise": {"alpha": alpha},
        "domain": domain,
        "wall": {"rule": "stuck", "test": "endpoint"},
        "measure": {"near": {**measure, "window": ["25%", "100%"]}},
    }
    exact, seconds = ran(deck, FINE if "†" in place else EXACT)
    (fit,) = rfbm_hpc.fit(exact)
    cells, costs = [], [seconds]
    for adaptive in COMPARED:
        if "†" in place and "wall_shift" in adaptive:
            cells.append("")
            continue
        result, seconds = ran(deck, adaptive)
        moved = slopes(result, *fit.range) - slopes(exact, *fit.range)
        cells.append(f"{moved.mean():+.4f} ± {moved.std() * math.sqrt(len(moved) - 1):.4f}")
        costs.append(seconds)
    return [place, str(alpha), *cells, ", ".join(f"{cost:.1f}" for cost in costs)]


if __name__ == "__main__":
    print("| place | α | 0.1, no shift | 0.1 | 0.2 | 0.3 | seconds, from the exact walk on |")
    print("|---" * 7 + "|")
    for run in RUNS:
        if all(word in f"{run[0]} {run[1]}" for word in sys.argv[1:]):
            print("| " + " | ".join(row(*run)) + " |", flush=True)
