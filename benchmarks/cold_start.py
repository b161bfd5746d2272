"""The seconds that a tiny run takes with an empty cache of kernels, and with a full one.

    python benchmarks/cold_start.py [OTHER_CHECKOUT]

The other checkout, such as one of the last release, is timed in turn with this one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TRIES = 2
TINY = "run = {particles = 16, steps = 1024}\nnoise = {alpha = 1.6, sigma = 0.5}\n"
DECKS = {
    "interval": 'domain = {shape = "interval", length = 100}',
    "disk": 'domain = {shape = "disk", radius = 50}',
    "mask": f'domain = {{shape = "mask", file = "{ROOT}/input_decks/section/section.png"}}',
    "adaptive": 'domain = {shape = "interval", length = 1000}\nadaptive = {}',
}


def cold_and_warm(checkout, deck):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.toml").write_text(TINY + deck)
        environment = {**os.environ, "PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-m", "rfbm_hpc", "tiny.toml", "--fresh"]
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            yield time.perf_counter() - began


def main(*others):
    checkouts = [ROOT, *(Path(other).resolve() for other in others)]
    for name, deck in DECKS.items():
        tries = [[tuple(cold_and_warm(each, deck)) for each in checkouts] for _ in range(TRIES)]
        (cold, warm), *rest = (min(times) for times in zip(*tries, strict=True))
        beside = "".join(
            f"; the other {slow:.1f} s and {again:.1f} s, ratio {slow / cold:.2f}"
            for slow, again in rest
        )
        print(f"{name}: {cold:.1f} s cold, {warm:.1f} s warm{beside}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
