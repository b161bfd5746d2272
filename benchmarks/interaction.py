"""What walkers that avoid each other cost on one core, beside the same run without them.

    python benchmarks/interaction.py            the time of a step, with its noise
    python benchmarks/interaction.py groups     the time and the memory of a group ten times as large
    python benchmarks/interaction.py memory     the peak memory of one group at 2^26 steps

Times are CPU times, each the best of several that are taken in turn, and leave out the start-up.
So the system has already handed over the trail's memory, for which a rank's first group must wait.
The last command takes about four minutes. If it has to compile, its peak is 100 MB higher.
"""

import multiprocessing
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


def deck(domain, alpha, steps, particles=GROUP, **tables):
    run, noise = (
        {"particles": particles, "steps": steps},
        {"alpha": alpha, "sigma": 1, "method": "stream"},
    )
    return {"run": run, "noise": noise, "domain": domain, "measure": {"moments": {}}, **tables}


def nanoseconds(ensemble, attempt):
    ensemble.load_kernels()
    run = ensemble.case.run
    ensemble.add([ParticleRange(attempt * run.particles, (attempt + 1) * run.particles)])
    began = time.process_time()
    while ensemble.busy:
        ensemble.advance()
    return (time.process_time() - began) * 1e9 / (run.particles * run.steps)


def speed():
    print("domain      α   plain ns  interacting ns  ratio  target")
    for name, domain, alpha, target in ROWS:
        decks = deck(domain, alpha, STEPS), deck(domain, alpha, STEPS, interaction=INTERACTION)
        pair = [LocalEnsemble(Deck(tables).case(0)) for tables in decks]
        times = [[nanoseconds(ensemble, attempt) for ensemble in pair] for attempt in range(TRIES)]
        plain, ours = map(min, zip(*times, strict=True))
        print(f"{name:9} {alpha:4} {plain:9.2f} {ours:15.2f} {ours / plain:6.1f} {target or '':>7}")


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def one_group(domain, alpha, size):
    """Return the ns for a step of one walker, and the peak memory of the process."""
    interaction = {**INTERACTION, "group": size}
    case = Deck(deck(domain, alpha, STEPS // 5, size, interaction=interaction)).case(0)
    (ensemble := LocalEnsemble(case)).load_kernels()
    return min(nanoseconds(ensemble, attempt) for attempt in range(TRIES)), peak_bytes()


def groups():
    print(
        f"domain      α   ns at {GROUP}  at {10 * GROUP}  time  MB at {GROUP}  at {10 * GROUP}  memory"
    )
    for name, domain, alpha, _ in (ROWS[at] for at in (0, 1, 3, 4)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            (ns, peak), (more_ns, more) = (
                pool.apply(one_group, (domain, alpha, size)) for size in (GROUP, 10 * GROUP)
            )
        print(
            f"{name:9} {alpha:4} {ns:10.1f} {more_ns:8.1f} {10 * more_ns / ns:4.1f}× "
            f"{peak / 1e6:10.0f} {more / 1e6:8.0f} {more / peak:6.1f}×"
        )


def memory():
    tables = deck(LINE, 1.5, 2**26, interaction=INTERACTION)
    with tempfile.TemporaryDirectory() as folder:
        overrides = {"run.checkpoint_every": "30s"}
        rfbm_hpc.run(tables, output=Path(folder, "line.h5"), overrides=overrides, quiet=True)
    peak, foretold = peak_bytes(), needs(Deck(tables).case(0)).first
    print(f"peak {peak / 1e6:.0f} MB, foretold {foretold / 1e6:.0f} MB, target 500 MB")


if __name__ == "__main__":
    {"": speed, "groups": groups, "memory": memory}["".join(sys.argv[1:])]()
