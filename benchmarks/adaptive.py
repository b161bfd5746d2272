"""The adaptive walk against the fixed one, on the same deck, in seconds of one core.

python benchmarks/adaptive.py [speed] [blocks] [survival] [kappa] [memory]
"""

import resource
import sys
import tempfile
import time

import numpy as np

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.stepping.particles import ParticleRange

MEASURE = {"wall_distance": {"window": ["12.5%", "100%"]}}
KAPPA_RUNS = [  # α, L, log₂ steps, particles and tolerance
    (0.8, 1e5, 42, 96, 0.1),
    (1.2, 1e8, 46, 96, 0.1),
    (1.6, 1e11, 48, 384, 0.1),
    (1.8, 1e14, 54, 384, 0.1),
]


def interval(alpha, length, steps, particles, rule="stuck", **tables):
    return {
        "run": {"particles": particles, "steps": steps},
        "noise": {"alpha": alpha},
        "domain": {"shape": "interval", "length": length},
        "wall": {"rule": rule},
        "measure": MEASURE,
        **tables,
    }


def timed(deck, per_block=False):
    """Nanoseconds per step, or per block of any length."""
    case = Deck(deck).case(0)
    for plan in case.plans.values():
        plan.prepare()
    ensemble = LocalEnsemble(case)
    stepper = ensemble.load_kernels().stepper
    ensemble.add([ParticleRange(0, case.run.particles)])
    began = time.process_time()
    while ensemble.busy:
        ensemble.advance()
    spent = 1e9 * (time.process_time() - began)
    return spent / (stepper.blocks_taken[0] if per_block else case.total_steps)


def fixed_step(alpha, length, rule="stuck"):
    """A fixed walk this long would not reach the walls, which makes it look quicker than it is."""
    return timed(interval(alpha, length, 2**25, 2, rule))


def speed():
    print("| α | L | rule | fixed, ns per step | adaptive | ratio |")
    print("|---|---|---|---|---|---|")
    cases = (
        (0.8, 2e3, 30, 8),
        (0.8, 2e4, 36, 8),
        (1.6, 1e7, 30, 4),
        (1.6, 10, 23, 2),
        (0.8, 10, 23, 2),
    )
    for alpha, length, power, particles in cases:
        for rule in ("stuck", "inelastic"):
            deck = interval(alpha, length, 2**power, particles, rule, adaptive={})
            tries = [(fixed_step(alpha, length, rule), timed(deck)) for _ in range(3)]
            fixed, step = np.min(tries, axis=0)
            print(
                f"| {alpha} | {length:g} | {rule} | {fixed:.1f} | {step:.3g} | {fixed / step:.3g} |",
                flush=True,
            )


def blocks():
    print("| α | L | tolerance | ns per block | in fixed steps |\n|---|---|---|---|---|")
    cases = (0.8, 2e3, 30, 0), (1.6, 1e7, 30, 0), (1.2, 1e8, 46, 0.01), (1.6, 1e11, 48, 0.01)
    for alpha, length, power, tolerance in cases:
        deck = interval(alpha, length, 2**power, 8, adaptive={"tolerance": tolerance})
        tries = [(fixed_step(alpha, length), timed(deck, per_block=True)) for _ in range(5)]
        fixed, block = np.min(tries, axis=0)
        print(f"| {alpha} | {length:g} | {tolerance} | {block:.1f} | {block / fixed:.1f} |")


def survival():
    powers = 10, 20, 40
    print("| α | µs per particle, to 2^10 | 2^20 | 2^40 |\n|---|---|---|---|")
    for alpha in (0.66, 1.6):
        tables = {
            "domain": {"shape": "half_line"},
            "start": {"position": 10},
            "measure": {"survival": {}},
            "adaptive": {},
        }
        decks = [interval(alpha, 1, 2**power, 5000, "absorbing", **tables) for power in powers]
        times = (timed(deck) * deck["run"]["steps"] / 1e3 for deck in decks)
        print(f"| {alpha} | " + " | ".join(f"{each:.0f}" for each in times) + " |", flush=True)


def ran(deck):
    """The result, and the seconds that it took."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = rfbm_hpc.run(deck, output=f"{folder}/run.h5", quiet=True)
        return result, time.process_time() - began


def kappa():
    print(
        "| α | L | steps | κ | 2/α − 2 | seconds | in fixed steps |\n|---|---|---|---|---|---|---|"
    )
    ran(interval(1.6, 1e9, 2**30, 1, adaptive={"tolerance": 0.01}))
    for alpha, length, power, particles, tolerance in KAPPA_RUNS:
        deck = interval(alpha, length, 2**power, particles, adaptive={"tolerance": tolerance})
        deck["measure"] = {"wall_distance": {}} if alpha > 1 else MEASURE
        result, seconds = ran(deck)
        (fit,) = rfbm_hpc.fit(result)
        print(
            f"| {alpha} | {length:g} | {particles} × 2^{power} | {fit.exponent:.4f} ± {fit.error:.4f} | "
            f"{fit.theory:.4f} | {seconds:.0f} | {seconds / fixed_step(alpha, length) * 1e9:.1e} |",
            flush=True,
        )


def memory():
    """Run it twice: compiling the kernels takes more."""
    ran(interval(1.6, 1e14, 2**60, 2, adaptive={"tolerance": 0.01}))
    print(f"2^60 steps: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB resident")


if __name__ == "__main__":
    for part in (memory, speed, blocks, survival, kappa):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
