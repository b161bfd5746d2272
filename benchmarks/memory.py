"""The memory that `check` takes and foretells, against a run on one rank.

    python benchmarks/memory.py [NAME...]

Memory is the peak resident size, with the kernels already compiled. Needs 4 GB of disk.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import atlas
import nrrd

INTERVAL = 'domain = {shape = "interval", length = 1e4}\n'
DECKS = {
    "interval": INTERVAL + 'run = {particles = 8, steps = "2^22"}\nnoise.alpha = 1.6',
    "circulant": INTERVAL
    + 'run = {particles = 4, steps = "2^23"}\nnoise = {alpha = 1.6, method = "circulant"}',
    "grid": """
        run = {particles = 512, steps = "2^14"}
        noise.alpha = 1.6
        domain = {shape = "disk", radius = 500}
        measure.grid = {bins = 2048, batches = 32}""",
    "paths": INTERVAL
    + """run = {particles = 512, steps = "2^17"}
        noise.alpha = 1.6
        measure.trajectories.particles = 512""",
    "atlas": atlas.DECK,
}
REPORTING = """
import atexit
from rfbm_hpc import cli, memory
atexit.register(lambda: print(memory.resident()[1]))
cli.main()
"""


def measured(folder, *arguments):
    """Its megabytes, and what it said."""
    command = [sys.executable, "-c", REPORTING, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout.split()[-1]) / 1e6, done.stdout + done.stderr


def main(*names):
    print("| deck | `check` takes, MB | it foretells, MB | the run takes, MB |\n|---|---|---|---|")
    for name in names or DECKS:
        with tempfile.TemporaryDirectory(dir=".") as folder:
            if name == "atlas":
                nrrd.write(f"{folder}/atlas.nrrd", atlas.labels(), compression_level=1)
            Path(folder, "d.toml").write_text(DECKS[name])
            for _ in range(2):  # the first time compiles
                checking, said = measured(folder, "check", "d.toml")
            size, unit = re.search(r"memory per rank +([\d.]+) (.)B", said).groups()
            foretold = float(size) * {"M": 1, "G": 1000}[unit]
            running = min(measured(folder, "d.toml", "-o", "d.h5", "--fresh")[0] for _ in range(2))
            print(f"| {name} | {checking:.0f} | {foretold:.0f} | {running:.0f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
