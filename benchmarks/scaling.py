"""Time and memory of whole processes, as a job grows and as ranks are added.

    python benchmarks/scaling.py [steps] [sizes] [pair] [many]

This script imports nothing large: a child's peak memory starts from its parent's.
"""

import json
import os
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


def start(name, particles, steps, bins=200, cases=1, ranks=None):
    text = DECK.format(particles=particles, steps=steps, bins=bins, length=0.6 * steps**0.8)
    sweep = f"sweep.run.seed = {json.dumps(list(range(cases)))}" if cases > 1 else ""
    Path(f"{name}.toml").write_text(text + sweep)
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", "rfbm_hpc", f"{name}.toml", "--fresh"]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True), time.perf_counter()


def finish(started):
    process, began = started
    log = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, log
    rate = float(re.findall(r", (\S+) steps/s\n", log)[-1])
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


def pair():
    ratios = []
    for _ in range(3):
        together = run(1600, 2**22, ranks=2)
        apart = [finish(each) for each in [start(name, 800, 2**22) for name in "ab"]]
        ratios.append(together.rate / sum(usage.rate for usage in apart))
    print("two ranks over two independent runs:", *(f"{ratio:.3f}" for ratio in sorted(ratios)))


def many():
    for ranks, particles in ((256, 16), (64, 256)):
        finish(start("two", particles, 2**20, ranks=2))
        usage = run(particles, 2**20, ranks=ranks)
        compare = "from rfbm_hpc import open_result as o; a, b = o('two.h5'), o('run.h5'); "
        compare += "print(all(a[n].identical(b[n]) for n in a))"
        same = subprocess.check_output([sys.executable, "-c", compare], text=True).strip()
        print(
            f"{ranks} ranks, {particles} particles: {usage.seconds:.0f} s; equal to two ranks: {same}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, sizes, pair, many)}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run(1, 2**17), run(1, 2**12), run(1, 64)  # fill the kernels' cache
        for name in sys.argv[1:] or parts:
            parts[name]()
