"""A short timed trial, to say what a run will cost."""

import time

from rfbm_hpc.deck.case import Case
from rfbm_hpc.simulation.tally import Tally
from rfbm_hpc.simulation.walker import Walker

_STRETCHES = 10
_SECONDS_EACH = 0.03


def seconds_per_step(case: Case) -> float:
    """On one core. A long walk is sampled at ten places, since measuring costs only in its windows."""
    walker = Walker(case, [Tally(plan) for plan in case.plans.values()])
    steps, group = case.run.steps, walker.group
    short = case.noise.method == "circulant" or steps <= 2**20
    spent, taken = 0.0, 0
    for stretch in range(-1, _STRETCHES):  # the first is for warming up
        first = 0 if short else steps * (2 * max(stretch, 0) + 1) // (2 * _STRETCHES)
        began = time.perf_counter()
        walker.take((stretch + 1) * group, (stretch + 2) * group, first, None)
        if not short:  # leave out the start of a particle, which a long walk does not notice
            walker.advance()
            began, first = time.perf_counter(), walker.step
        while walker.step < steps and (short or time.perf_counter() < began + _SECONDS_EACH):
            walker.advance()
        if stretch >= 0 and walker.step > first:
            spent += (time.perf_counter() - began) / ((walker.step - first) * group)
            taken += 1
    return spent / taken if taken else 0.0
