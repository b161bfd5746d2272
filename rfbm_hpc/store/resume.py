"""Whether a stored run can go on under a deck, and loading it if so."""

from collections.abc import Mapping

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.measures.plan import Rows
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.stepping.particles import ParticleRange
from rfbm_hpc.store import compare, layout
from rfbm_hpc.store.stored import Stored


def conflicts(stored: Stored, case: Case) -> list[str]:
    """Why the case cannot go on from this checkpoint."""
    if stored.merged:
        return ["it is a merged result; continue its parts, and merge them again"]
    old, case = stored.settings["run"], stored.as_begun(case)
    grown = [key for key in ("particles", "steps") if getattr(case.run, key) > old[key]]
    reasons = compare.differences(stored, case, compare.may_change(*grown))
    if "steps" in grown:
        reasons = _conflicts_with_more_steps(stored, case, reasons)
    return reasons or compare.reinterpreted(stored, case)


def _conflicts_with_more_steps(stored: Stored, case: Case, others: list[str]) -> list[str]:
    old = stored.case
    change = f"run.steps: {old.run.steps} -> {case.run.steps}"
    if old.noise.method == "circulant":
        return [
            f"{change}, but circulant noise depends on the number of steps; only "
            f'runs with noise.method = "stream" or "tree" can be made longer',
            *others,
        ]
    if not old.keeps_end_positions:
        return [
            f"{change}, but a run keeps no end positions if it has more than 10^7 particles, or its "
            f"measurements remember over 256 MB of them",
            *others,
        ]
    return others or [
        f"{change}, but measure.{name} would need samples from steps that are past; double the "
        f"steps, or give its window or times in steps from the start"
        for name, plan in case.plans.items()
        if _row_sources(old.plans[name].rows, plan.rows, old.run.steps) is None
    ]


def _row_sources(old: Rows, new: Rows, past: int) -> np.ndarray | None:
    """For each new row, the old one that holds its samples up to step `past`, or −1 if it has none."""
    first, last = new.start // new.every, np.minimum(new.stop, past) // new.every
    needed = first < last
    old_first, old_last = old.start // old.every, old.stop // old.every
    # Both ends ascend, so a match is where both searches are satisfied.
    found = np.maximum(old_first.searchsorted(first), old_last.searchsorted(last)).clip(
        max=len(old_last) - 1
    )
    matched = (old_first[found] == first) & (old_last[found] == last)
    return np.where(needed, found, -1) if matched[needed].all() else None


def load(stored: Stored, case: Case, tallies: Mapping[str, Tally]) -> list[ParticleRange]:
    """Put the stored sums into empty tallies, and return the state of every particle."""
    old = stored.case
    for name, tally in tallies.items():
        sources = _row_sources(old.plans[name].rows, tally.plan.rows, old.run.steps)
        assert sources is not None
        if tally.plan.layout.concludes:
            sources[tally.plan.rows.stop > old.run.steps] = -1
        tally.load_samples(sources >= 0, stored.exact_samples(name)[:, sources[sources >= 0]])
        for slab, _ in layout.slabs(old.plans[name]):
            rows = np.flatnonzero((sources >= slab["step"].start) & (sources < slab["step"].stop))
            if rows.size:
                sums = stored.sums(name, slab)
                for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
                    target = {**slab, "step": slice(run[0], run[-1] + 1)}
                    tally.load(target, sums[:, sources[run] - slab["step"].start])
    lots = [_fitted(lot, case) for lot in stored.lots()]
    if not case.keeps_end_positions:
        lots = [
            ParticleRange(lot.first, lot.stop, lot.step) if lot.step == case.run.steps else lot
            for lot in lots
        ]
    return [*lots, ParticleRange(old.run.particles, case.run.particles)]


def _fitted(lot: ParticleRange, case: Case) -> ParticleRange:
    """With arrays of the sizes that this case has."""
    if not lot.state:
        return lot
    state = case.new_state(len(lot))
    for name, values in state.items():
        shared = tuple(map(slice, np.minimum(values.shape, lot.state[name].shape)))
        values[shared] = lot.state[name][shared]
    return ParticleRange(lot.first, lot.stop, lot.step, state)
