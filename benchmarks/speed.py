"""Nanoseconds per particle step on one core, side by side with baseline.py.

    python benchmarks/speed.py [PATTERN ...]    only the rows whose names match one

Each figure is the best of five, taken in turn with the baseline's. Start-up is left out of both.
Rows for the PyPI packages `fbm` and `stochastic` appear if they are installed.
On a processor with AVX-512, this measures the code that one without would run:

    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt python ...
"""

import importlib.util
import re
import sys
import tempfile
import time
from pathlib import Path

import baseline
import numpy as np

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.noise import fftw, stream
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.noise.white import fill_normal, new_scratch
from rfbm_hpc.stepping.particles import ParticleRange

ALPHA = 1.6
LAST_FIFTH = {"window": ["80%", "100%"]}
TRIES = 5
WORK = 2**26  # steps times axes in one timing


def radius(steps):
    return 0.3 * steps ** (ALPHA / 2)  # the baseline's


def ours(domain, steps, kinds, noise=(), **tables):
    measure = {} if kinds is None else {"moments": {}, **dict.fromkeys(kinds, LAST_FIFTH)}
    deck = {
        "noise": {"alpha": ALPHA, **dict(noise)},
        "domain": domain,
        "measure": measure,
        **tables,
    }
    case = Deck({"run": {"particles": 10**6, "steps": steps}, **deck}).case(0)
    ensemble, particles = LocalEnsemble(case), max(WORK // (steps * case.domain.ndim), 1)

    def walk(count):
        ensemble.add([ParticleRange(0, count)])
        began = time.perf_counter()
        while ensemble.busy:
            ensemble.advance()
        return (time.perf_counter() - began) * 1e9 / (count * steps)

    walk(1)
    return walk(particles)


def walks(folder):
    """Name, dimensions, steps, and the arguments of `ours`."""
    for steps in (2**24, 2**12):
        interval = {"shape": "interval", "length": 2 * radius(steps)}
        yield "interval", 1, steps, (interval, steps, ["grid", "wall_distance"]), {}
    steps, wall = 2**22, ["wall_distance"]
    size = radius(steps)
    disk = {"shape": "disk", "radius": size}
    yield "disk", 2, steps, (disk, steps, wall), {}
    yield "sphere", 3, steps, ({**disk, "shape": "sphere"}, steps, wall), {}
    yield (
        "sector, 60°",
        2,
        steps,
        ({**disk, "shape": "sector", "opening_angle": 60}, steps, [*wall, "cut"]),
        {},
    )
    yield (
        "cone, 45°",
        3,
        steps,
        ({**disk, "shape": "cone", "half_angle": 45}, steps, [*wall, "cut"]),
        {},
    )
    yield (
        "disk, soft wall",
        2,
        steps,
        (disk, steps, wall),
        {"wall": {"rule": "soft", "amplitude": 0.2, "decay": 0.2}},
    )
    yield "star", 2, steps, ({**disk, "shape": "star", "inner_radius": 0.4 * size}, steps, wall), {}
    np.save(folder / "disk.npy", np.hypot(*np.ogrid[-199.5:200, -199.5:200]) < 200)
    mask = {"shape": "mask", "file": str(folder / "disk.npy"), "pixel_size": size / 200}
    yield "disk as a 400² mask", 2, steps, (mask, steps, wall), {}
    tempering = {"form": "power", "time": 1e7, "exponent": 0.5}
    for name, ball in (("disk", 2), ("sphere", 3)):
        shape, tree = {**disk, "shape": name}, {"noise": {"method": "tree"}}
        yield f"{name}, tree noise", ball, steps, (shape, steps, wall), tree
    yield "disk, tempered noise", 2, steps, (disk, steps, wall), {"noise": {"tempering": tempering}}


def additions():
    """Name, steps, the goal, and the arguments of `ours` with the addition and without."""
    interval, steps = {"shape": "interval", "length": 2 * radius(2**24)}, 2**24
    best = {"domain": interval, "steps": steps, "kinds": ["grid", "wall_distance"]}
    usual = {"domain": {**interval, "length": 1000}, "steps": steps, "kinds": None}
    yield "a plain deck, L = 1000, against the first row", steps, 1.5, usual, best
    none = {**usual, "kinds": []}
    most = {**none, "measure": {"moments": {}, "wall_distance": {"window": ["12.5%", "100%"]}}}
    yield "a histogram over 7/8 of that plain deck", steps, "", most, none
    for alpha in (0.5, 0.8, 1.6):
        stream, tree = (
            {**best, "noise": {"alpha": alpha, "method": m}} for m in ("stream", "tree")
        )
        yield f"tree noise against the stream, α = {alpha}", steps, "", tree, stream
    free = {"shape": "free"}
    quartic = {"force": {"potential": {"stiffness": 4, "power": 4}}, "noise": {"dt": 1e-3}}
    for steps in (2**22, 2**12):
        interval = {"shape": "interval", "length": 2 * radius(steps)}
        for kind in ("time_average", "displacements"):
            for domain in (interval, free):
                plain = {"domain": domain, "steps": steps, "kinds": []}
                added = {**plain, "measure": {"moments": {}, kind: {}}}
                yield f"{kind}, {domain['shape']}", steps, 2, added, plain
        plain = {"domain": free, "steps": steps, "kinds": [], **quartic}
        added = {**plain, "force": {"formula": "4*x - 4*x^3"}}
        yield "cubic formula, against the quartic potential", steps, 1.5, added, plain
    for steps, friction in [*((2**n, "memory") for n in (16, 20, 24, 28)), (2**24, 1)]:
        plain = {"domain": {"shape": "interval", "length": 2 * radius(steps)}, "steps": steps}
        plain["kinds"] = ["grid", "wall_distance"]
        added = {**plain, "domain": {"shape": "interval", "length": 10}, "noise": {"dt": 0.02}}
        added["dynamics"] = {"kind": "langevin", "friction": friction}
        yield f"Langevin, friction {friction}, against FBM", steps, 5, added, plain
    # Sparse, and then covering a fifth of the domain with obstacles a few steps wide.
    steps, spread = 2**20, {"start": {"uniform": True}}
    for axes, length, size in ((2, 2 * radius(steps), 20), (2, 1000, 2.5), (3, 200, 3.4)):
        box = {"shape": "box", "lengths": [length] * axes}
        plain = {"domain": box, "steps": steps, "kinds": ["grid"], **spread}
        for count in (10**4, 10**5):
            obstacles = {"count": count, "radius": size * (10**4 / count) ** (1 / axes)}
            added = {**plain, "domain": {**box, "obstacles": obstacles}}
            yield f"{count:,} obstacles, {length:.0f}^{axes} box", steps, 2, added, plain


def per_sample(action, samples, repeats=1):
    action()
    began = time.perf_counter()
    for _ in range(repeats):
        action()
    return (time.perf_counter() - began) * 1e9 / (samples * repeats)


def noises(steps=2**20):
    """Name, and a function that times the noise alone."""
    source = NoiseSource(NoiseTable(alpha=ALPHA, method="stream"), 1, steps, 1)
    windows = iter(range(0, 2**40, source.length))
    yield "rfbm_hpc", lambda: per_sample(lambda: source.load(0, next(windows)), source.length, 2000)

    # All levels together make RATIO / (RATIO − 1) samples for each that is used.
    used = source.length * (stream.RATIO - 1) / stream.RATIO
    normals, scratch = fftw.aligned((source.length,), np.float32), new_scratch()
    yield (
        "floor, random numbers",
        lambda: per_sample(lambda: fill_normal(normals, 0, 1, 0, 0, scratch), used, 2000),
    )
    shape = (stream.blocks_per_lane(0), stream.BLOCK)
    transform = fftw.plan(fftw.aligned(shape), fftw.aligned(shape))
    yield "floor, two FFTs", lambda: 2 * per_sample(transform, used, 2000)

    rng, amplitude = np.random.default_rng(1), baseline.amplitudes(ALPHA, steps)
    yield "baseline", lambda: per_sample(lambda: baseline.noise(rng, amplitude), steps, 4)
    if importlib.util.find_spec("fbm"):
        from fbm import FBM

        yield "fbm", lambda: per_sample(FBM(steps // 16, ALPHA / 2).fgn, steps // 16)
    if importlib.util.find_spec("stochastic"):
        from stochastic.processes.noise import FractionalGaussianNoise

        process = FractionalGaussianNoise(ALPHA / 2)
        yield "stochastic", lambda: per_sample(lambda: process.sample(steps), steps, 4)


def main(words):
    def wanted(name):
        return not words or any(re.search(word, name) for word in words)

    print("| case | steps | ns per step | baseline | ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, dimensions, steps, arguments, tables in walks(Path(folder)):
            if wanted(name):
                particles = max(2**23 // (steps * dimensions), 1)
                timings = [
                    (
                        ours(*arguments, **tables),
                        baseline.nanoseconds_per_step(dimensions, steps, particles),
                    )
                    for _ in range(TRIES)
                ]
                mine, theirs = np.min(timings, axis=0)
                print(
                    f"| {name} | 2^{steps.bit_length() - 1} | "
                    f"{mine:.1f} | {theirs:.0f} | {theirs / mine:.1f} |",
                    flush=True,
                )
    if wanted("noise alone"):
        for name, timing in noises():
            print(
                f"| noise alone: {name} | | {min(timing() for _ in range(TRIES)):.1f} | | |",
                flush=True,
            )
    if rows := [row for row in additions() if wanted(row[0])]:
        print("\n| addition | steps | ns per step | without | ratio | goal |\n" + "|---" * 6 + "|")
    for name, steps, goal, *decks in rows:
        added, plain = np.min([[ours(**deck) for deck in decks] for _ in range(TRIES)], axis=0)
        print(
            f"| {name} | 2^{steps.bit_length() - 1} | {added:.1f} | {plain:.1f} | "
            f"{added / plain:.2f} | {goal} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
