"""The cost of the path test against the end-point test, for the first case of a deck.

python benchmarks/path_test.py input_decks/real/mouse_section.toml [table.key=value ...]
"""

import sys
import time

import numpy as np

from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange

TRIES = 7
STEPS = 2**26  # of all particles in one timing


def nanoseconds_per_step(case):
    ensemble, particles = LocalEnsemble(case), max(STEPS // case.run.steps, 1)
    ensemble.load_kernels()
    ensemble.add([ParticleRange(0, particles)])
    began = time.process_time()
    while ensemble.busy:
        ensemble.advance()
    return (time.process_time() - began) * 1e9 / ensemble.steps_taken


def main(deck, *settings):
    cases = [Deck(deck, [*settings, f"wall.test={test}"]).case(0) for test in ("endpoint", "path")]
    timings = [[nanoseconds_per_step(case) for case in cases] for _ in range(TRIES)]
    end_point, path = np.min(timings, axis=0)
    print(f"end point {end_point:.1f} ns, path {path:.1f} ns, ratio {path / end_point:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
