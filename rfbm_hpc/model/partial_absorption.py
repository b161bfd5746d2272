"""Partly absorbing walls: the draw that decides whether a step that meets one is absorbed.

The random number depends only on the seed, the particle, the step, and how many such walls the step
has met before. So nothing has to be saved for a restart, and every way of stepping draws the same.

A stepper calls `number_particles` when it takes up particles, and its loop calls `begin_step` before
it applies the walls. A deck without such walls has None for its `Chances`, and Numba then leaves
this code out.
"""

from typing import NamedTuple

import numpy as np

from rfbm_hpc.jit import U64, inlined, jitted
from rfbm_hpc.noise.philox import ABSORPTION, HALF, LOW, philox, stream_number, uniform_from

_SEED, _FIRST, _PARTICLE, _STEP, _DRAWS = range(5)  # the entries of `Chances.counter`


class Chances(NamedTuple):
    """The walls' chances to absorb. The first two arrays have an entry per row of `WallRules.table`."""

    probability: np.ndarray  # 1 for a wall that always obeys its own rule
    otherwise: np.ndarray  # the number of the rule for a step that is not absorbed
    counter: np.ndarray  # which random number is next


def new_chances(probability: list[float], otherwise: list[int]) -> Chances | None:
    """Return the `Chances` of these walls, or None if no wall needs a draw."""
    if min(probability) == 1:
        return None
    return Chances(np.array(probability), np.array(otherwise, float), np.zeros(5, np.int64))


def number_particles(chances: Chances | None, seed: int, first: int) -> None:
    """Set the seed and the particle numbers from which the walls draw whether they absorb.

    The particle in row r of the stepper's arrays has the number `first` + r.
    """
    if chances is not None:
        chances.counter[[_SEED, _FIRST]] = seed, first


@inlined
def begin_step(chances: Chances | None, row: int, step: int) -> None:
    """Say that the next draws are for the particle in this row, which has taken `step` steps."""
    if chances is not None:
        counter = chances.counter
        counter[_PARTICLE], counter[_STEP], counter[_DRAWS] = counter[_FIRST] + row, step, 0


@inlined
def drawn_rule(chances: Chances | None, wall: int, rule: float) -> float:
    """Return the rule by which a wall acts on this step: its own `rule`, or its `otherwise`."""
    if chances is None:
        return rule
    probability = chances.probability[wall]
    if probability == 1 or _next_uniform(chances.counter) < probability:
        return rule
    return float(chances.otherwise[wall])


@jitted
def _next_uniform(counter: np.ndarray) -> float:
    """Return the present step's next random number in [0, 1), and count it as drawn."""
    step, stream = U64(counter[_STEP]), U64(stream_number(ABSORPTION, 0, counter[_DRAWS]))
    words = philox((step & LOW, step >> HALF, U64(counter[_PARTICLE]), stream), U64(counter[_SEED]))
    counter[_DRAWS] += 1
    return uniform_from(words)
