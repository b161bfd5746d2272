"""The memory of a whole run in a made-up volume the size of the 25 µm mouse atlas.

    python benchmarks/atlas.py [RANKS]

It is the largest sum of Pss over mpirun's processes, read twice a second. Needs 4 GB of disk.
"""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nrrd
import numpy as np
from scaling import MPIRUN

SHAPE = (528, 320, 456)
DECK = """
run = {particles = 4096, steps = "2^14"}
noise = {alpha = 1.6, sigma = 10}
domain = {shape = "mask", file = "atlas.nrrd", pixel_size = 25, unit = "um"}
measure = {grid = {}, wall_distance = {}, regions = {}}
"""


def labels():
    """An ellipsoid with two ventricles, in 32-bit labels."""
    x, y, z = np.ix_(*(np.linspace(-1.05, 1.05, n, dtype=np.float32) for n in SHAPE))
    tissue = (x**2 + y**2 + z**2 < 1) & ((3 * x) ** 2 + (6 * y) ** 2 + (9 * abs(z) - 3) ** 2 > 1)
    return tissue * (1000 + (4 * x + 5) // 1 * 100 + (4 * z + 5) // 1).astype(np.uint32)


def proportional_size(pid):
    """In bytes, of a process and all below it."""
    total = 0
    with contextlib.suppress(OSError, TypeError):  # it may end meanwhile
        total = 1024 * int(
            re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]
        )
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        total += sum(map(proportional_size, children))
    return total


def main(ranks="8"):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        nrrd.write(f"{folder}/atlas.nrrd", labels(), compression_level=1)
        Path(folder, "atlas.toml").write_text(DECK)
        command = [MPIRUN, "-n", ranks, sys.executable, "-m", "rfbm_hpc", "atlas.toml"]
        began, peak, run = time.perf_counter(), 0, subprocess.Popen(command, cwd=folder)
        while run.poll() is None:
            peak = max(peak, proportional_size(run.pid))
            time.sleep(0.5)
        assert run.returncode == 0
        print(
            f"{ranks} ranks: {peak / 1e9:.2f} GB at the peak, {time.perf_counter() - began:.0f} s, "
            f"a result of {Path(folder, 'atlas.h5').stat().st_size / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
