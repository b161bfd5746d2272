"""Times a step at periodic and at partly absorbing walls, beside the plain walls that they resemble.

python benchmarks/walls.py [NAME ...]
"""

import sys
import time
from typing import Any

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange

INTERVAL = {"shape": "interval", "length": 1000}
CROWDED = {"shape": "box", "lengths": [200, 150], "obstacles": {"count": 20, "radius": 12}}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "stuck": (INTERVAL, {"rule": "stuck"}),
    "partly": (INTERVAL, {"rule": "absorbing", "probability": 1e-12, "otherwise": "stuck"}),
    "loop": (INTERVAL, {"rule": "periodic"}),
    "obstacles": (CROWDED, {"rule": "inelastic"}),
    "porous": (CROWDED, {"rule": "periodic"}),
}


def nanoseconds_per_step(domain: dict[str, Any], wall: dict[str, Any]) -> float:
    """Return the processor's time for a step at α = 1.5, of which every second one is binned."""
    tables = {"run": {"particles": 16, "steps": 2**20}, "noise": {"alpha": 1.5}}
    case = Deck({**tables, "domain": domain, "wall": wall, "measure": {"grid": {}}}).case(0)
    ensemble = LocalEnsemble(case)
    ensemble.add([ParticleRange(0, case.run.particles)])
    ensemble.load_kernels()
    began = time.process_time()
    while ensemble.busy:
        ensemble.advance()
    return 1e9 * (time.process_time() - began) / case.total_steps


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        print(f"{name:10} {nanoseconds_per_step(*CASES[name]):6.1f} ns per step", flush=True)
