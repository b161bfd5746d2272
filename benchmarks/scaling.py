"""Time and memory of whole processes, as a job grows and as ranks are added.

    python benchmarks/scaling.py [steps] [sizes] [inputs] [pair] [many]

This script imports nothing large: a child's peak memory starts from its parent's.
"""

import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
DECK = """
run = {{particles = {particles}, steps = {steps}}}
noise.alpha = 1.6
domain = {{shape = "interval", length = {length}}}
measure.moments = {{}}
measure.grid = {{bins = {bins}, window = ["80%", "100%"]}}
measure.wall_distance = {{window = ["80%", "100%"]}}
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    rate: float  # steps per second while stepping, as the run reports it


def launch(*arguments, ranks=None):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", "rfbm_hpc", *arguments]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, **pipes), time.perf_counter()


def start(name, particles, steps, bins=200, cases=1, ranks=None):
    text = DECK.format(particles=particles, steps=steps, bins=bins, length=0.6 * steps**0.8)
    sweep = f"sweep.run.seed = {json.dumps(list(range(cases)))}" if cases > 1 else ""
    Path(f"{name}.toml").write_text(text + sweep)
    return launch(f"{name}.toml", "--fresh", ranks=ranks)


def finish(started):
    process, began = started
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, log
    rate = float([0, *re.findall(r", (\S+) steps/s\n", log)][-1])
    return Usage(time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6, rate)


def run(*arguments, **options):
    return finish(start("run", *arguments, **options))


def steps():
    print("| steps | particles | ns per step | resident, MB |\n|---|---|---|---|")
    powers = 20, 22, 24, 26, 29
    rounds = [[run(2 ** (29 - power), 2**power) for power in powers] for _ in range(3)]
    for power, *tries in zip(powers, *rounds, strict=True):
        usage = max(tries, key=lambda usage: usage.rate)
        print(
            f"| 2^{power} | {2 ** (29 - power)} | {1e9 / usage.rate:.1f} | {usage.megabytes:.0f} |"
        )
    print(f"\none particle of 2^22 steps: {run(1, 2**22).megabytes:.0f} MB")
    print(f"10 particles of 100 steps: {min(run(10, 100).seconds for _ in range(3)):.1f} s in all")
    print(f"10^5 particles of 64 steps: {run(10**5, 64).seconds:.1f} s in all")


def sizes():
    usual = {"particles": 100, "steps": 2**20, "bins": 10**4, "cases": 2}
    print("| job | seconds | resident, MB |\n|---|---|---|")
    for key in (None, "particles", "bins", "cases"):
        usage = run(**{name: value * (10 if name == key else 1) for name, value in usual.items()})
        print(
            f"| {f'10 × {key}' if key else usual} | {usage.seconds:.1f} | {usage.megabytes:.0f} |"
        )


def deck_with(*lines):
    usual = 'run = {particles = 32, steps = "2^20"}', "noise.alpha = 1.6"
    Path("run.toml").write_text("\n".join([*usual, *lines]))
    return "run.toml", "--fresh"


def obstacles(count):
    """Over a fifth of a square that grows with them."""
    sides = [10 * count**0.5] * 2
    balls = f"{{count = {count}, radius = 2.5}}"
    return deck_with(f'domain = {{shape = "box", lengths = {sides}, obstacles = {balls}}}')


def sections(count):
    (folder := Path(f"stack{count}")).mkdir(exist_ok=True)
    rows = [f"{y} 0 {round((150**2 - (y - 151) ** 2) ** 0.5) + 2}\n" for y in range(1, 302)]
    for name, flag in (("shaplist.dat", 1), ("holelist.dat", 0)):
        (folder / name).write_text("".join(f"{n + 1} {flag}\n" for n in range(count)))
    for section in range(1, count + 1):
        (folder / f"shap01_{section:02}.dat").write_text("ymin= 1\nymax= 301\n" + "".join(rows))
    return deck_with(f'domain = {{shape = "mask", file = "{folder}", pixel_size = 2}}')


def tracings(count):
    (folder := Path(f"fibres{count}")).mkdir(exist_ok=True)
    chance = random.Random(1)
    for fibre in range(count):
        lines, point = [], [0.0] * 3
        for node in range(1, 4001):
            point = [x + chance.gauss(0, 1) for x in point]
            lines.append(
                f"{node} 2 {point[0]:.3f} {point[1]:.3f} {point[2]:.3f} 1 {node - 1 or -1}"
            )
        (folder / f"{fibre}.swc").write_text("\n".join(lines))
    return "fit", str(folder)


def lags(count):
    listed = sorted(random.Random(1).sample(range(1, 2000), count))
    kinds = (f"measure.{kind}.lags = {listed}" for kind in ("time_average", "displacements"))
    return deck_with('domain.shape = "free"', *kinds)


def inputs():
    print("| input | usual | seconds | MB | ten times: seconds | MB |\n" + "|---" * 6 + "|")
    for make, usual in ((obstacles, 10**4), (sections, 70), (tracings, 100), (lags, 20)):
        finish(launch(*make(usual)))  # fill the kernels' cache
        usages = (finish(launch(*make(count))) for count in (usual, 10 * usual))
        figures = " | ".join(f"{usage.seconds:.1f} | {usage.megabytes:.0f}" for usage in usages)
        print(f"| {make.__name__} | {usual} | {figures} |", flush=True)


def pair():
    ratios = []
    for _ in range(3):
        together = run(1600, 2**22, ranks=2)
        apart = [finish(each) for each in [start(name, 800, 2**22) for name in "ab"]]
        ratios.append(together.rate / sum(usage.rate for usage in apart))
    print("two ranks over two independent runs:", *(f"{ratio:.3f}" for ratio in sorted(ratios)))


# Runs the program, and has each rank note the time of its first step and its share of the memory.
NOTING = """
import os, pathlib, re, time
from rfbm_hpc.__main__ import main
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
advance = LocalEnsemble.advance
def noting(ensemble):
    if not ensemble.steps_taken:
        pathlib.Path(f"{os.getpid()}.began").touch()
    advance(ensemble)
LocalEnsemble.advance = noting
try:
    main()
finally:
    own = re.search(r"Pss: +(\\d+)", pathlib.Path("/proc/self/smaps_rollup").read_text())[1]
    pathlib.Path(f"{os.getpid()}.kB").write_text(own)
"""


def many(ranks=128):
    finish(start("two", 4 * ranks, 2**20, ranks=2))
    command = [MPIRUN, "-n", str(ranks), sys.executable, "-c", NOTING, "two.toml", "-o", "run.h5"]
    began = time.time()
    subprocess.run([*command, "--fresh"], check=True, capture_output=True)
    seconds = time.time() - began
    firsts = [path.stat().st_mtime - began for path in Path().glob("*.began")]
    megabytes = sum(int(path.read_text()) for path in Path().glob("*.kB")) * 1024 / 1e6
    compare = "from rfbm_hpc import open_result as o; a, b = o('two.h5'), o('run.h5'); "
    compare += "print(all(a[n].identical(b[n]) for n in a))"
    same = subprocess.check_output([sys.executable, "-c", compare], text=True).strip()
    print(
        f"{len(firsts)} ranks: first steps after {min(firsts):.0f} to {max(firsts):.0f} s, done after "
        f"{seconds:.0f} s, {megabytes / ranks:.0f} MB a rank; equal to two ranks: {same}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, sizes, inputs, pair, many)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run(1, 2**17), run(1, 2**12), run(1, 64)  # fill the kernels' cache
        for name in sys.argv[1:] or parts:
            parts[name]()
