"""What walkers that avoid each other cost on one core, beside the same run without them.

    python benchmarks/interaction.py            the time of a step, with its noise
    python benchmarks/interaction.py memory     the peak memory of one group at 2^26 steps

Times are CPU times, each the best of several that are taken in turn, and leave out the start-up.
The second command takes about two minutes.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.deck.needs import needs
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange

GROUP, STEPS, TRIES = 128, 5 * 26624, 3  # The steps are five whole windows of noise.
INTERACTION = {"strength": 0.025, "width": 0.5, "group": GROUP}
LINE, PLANE, SPACE = ({"shape": "free", "dimensions": axes} for axes in (1, 2, 3))
ROWS = [  # a name, the domain, α, and the most that the ratio should be
    ("line", LINE, 0.7, 4),
    ("line", LINE, 1.5, 4),
    ("interval", {"shape": "interval", "length": 1000}, 1.5, 4),
    ("plane", PLANE, 0.7, 6),
    ("plane", PLANE, 1.5, 6),
    ("disk", {"shape": "disk", "radius": 300}, 1.5, 6),
    ("space", SPACE, 0.7, None),
]


def deck(domain, alpha, steps, **tables):
    run, noise = {"particles": GROUP, "steps": steps}, {"alpha": alpha, "sigma": 1}
    return {"run": run, "noise": noise, "domain": domain, "measure": {"moments": {}}, **tables}


def nanoseconds(ensemble, attempt):
    ensemble.load_kernels()
    ensemble.add([ParticleRange(attempt * GROUP, (attempt + 1) * GROUP)])
    began = time.process_time()
    while ensemble.busy:
        ensemble.advance()
    return (time.process_time() - began) * 1e9 / (GROUP * STEPS)


def speed():
    print("domain      α   plain ns  interacting ns  ratio  target")
    for name, domain, alpha, target in ROWS:
        decks = deck(domain, alpha, STEPS), deck(domain, alpha, STEPS, interaction=INTERACTION)
        pair = [LocalEnsemble(Deck(tables).case(0)) for tables in decks]
        times = [[nanoseconds(ensemble, attempt) for ensemble in pair] for attempt in range(TRIES)]
        plain, ours = map(min, zip(*times, strict=True))
        print(f"{name:9} {alpha:4} {plain:9.2f} {ours:15.2f} {ours / plain:6.1f} {target or '':>7}")


def memory():
    tables = deck(LINE, 1.5, 2**26, interaction=INTERACTION)
    with tempfile.TemporaryDirectory() as folder:
        overrides = {"run.checkpoint_every": "30s"}
        rfbm_hpc.run(tables, output=Path(folder, "line.h5"), overrides=overrides, quiet=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    foretold = needs(Deck(tables).case(0)).first
    print(f"peak {peak / 1e6:.0f} MB, foretold {foretold / 1e6:.0f} MB, target 500 MB")


if __name__ == "__main__":
    memory() if sys.argv[1:] == ["memory"] else speed()
