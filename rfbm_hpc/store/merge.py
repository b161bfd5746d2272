"""Adds up runs that differ only in seed and particle count."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from rfbm_hpc.errors import InputError
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.schema import MAX_PARTICLES
from rfbm_hpc.store import continuation, layout, migrations
from rfbm_hpc.store.communicator import Communicator
from rfbm_hpc.store.lease import Lease
from rfbm_hpc.store.output import Output
from rfbm_hpc.store.result import remarks_on
from rfbm_hpc.store.stored import Stored
from rfbm_hpc.store.write import write_result


def merge(paths: Sequence[Path], target: Path, fresh: bool, note: Callable[[str], None]) -> int:
    """Add up results into a new one. Its trajectories are those of the first.

    Parameters
    ----------
    paths : list of Path
        The results, which may be partial or merged themselves.
    target : Path
        The file to write.
    fresh : bool
        Whether an existing target may be replaced. It must not be one of the parts.
    note : callable
        Is called with each warning.

    Returns
    -------
    int
        The number of particles in all.
    """
    output = Output(target)
    output.check_folder()
    with contextlib.ExitStack() as stack:
        parts = [stack.enter_context(Stored(path)) for path in paths]
        for name in migrations.left_out_of_merge([part.case for part in parts]):
            note(f"{name} is left out, because not all the runs have measured it")
            for part in parts:
                part.case = part.case.without([name])
        runs = _check(parts)
        for doubt in (doubt for part in parts for doubt in part.doubts):
            note(doubt)
        is_part = output.path.exists() and any(map(output.path.samefile, paths))
        if is_part or (output.path.exists() and not fresh):
            cure = "" if is_part else ", or replace it with --fresh"
            raise InputError(f"{target} exists; choose another --output{cure}")
        lease = Lease(output.lease, note)
        stack.callback(lease.release)
        stack.callback(output.draft.unlink, missing_ok=True)
        first, counts = parts[0], [part.settings["run"]["particles"] for part in parts]
        run = first.case.run.model_copy(update={"particles": sum(counts)})
        plans = {name: plan.for_merged(run.particles) for name, plan in first.case.plans.items()}
        case = dataclasses.replace(first.case, run=run, plans=plans)
        tallies = {name: _added(parts, name, plan) for name, plan in plans.items()}
        history = [start for part in parts for start in part.history]
        provenance = dataclasses.replace(first.provenance, history=history, merged=runs)
        done = sum(part.fraction * count for part, count in zip(parts, counts, strict=True))
        write_result(
            output.draft, case, tallies, [], provenance, Communicator(), done / run.particles
        )
        output.publish(fallback=False)
        for remark in remarks_on(output.path, case):
            note(remark)
    return run.particles


def _check(parts: list[Stored]) -> list[dict[str, int]]:
    """Refuse parts that cannot be merged, and return a record of each run behind them.

    A record has the seed, the particles and the noise version. Noise versions differ in their
    numbers but not in their statistics, so they may be mixed.
    """
    first = parts[0]
    for part in parts:
        found = continuation.differences(
            first, part.case, continuation.may_change("seed", "particles")
        )
        if not found and (other := _misread(part) or continuation.reinterpreted(part, first.case)):
            raise InputError(f"{part.path} cannot be merged:\n  " + "\n  ".join(other[:30]))
        if found:
            raise InputError(
                f"{first.path} and {part.path} differ in more than seed and particles:\n  "
                + "\n  ".join(found[:30])
            )
    runs = [
        {"noise_version": part.noise_version, **run}
        for part in parts
        for run in part.merged
        or [{key: part.settings["run"][key] for key in ("seed", "particles")}]
    ]
    for seed, count in Counter(run["seed"] for run in runs).items():
        if count > 1:
            raise InputError(
                f"{count} runs have run.seed = {seed}, so they share particles; keep the largest"
            )
    if sum(run["particles"] for run in runs) > MAX_PARTICLES:
        raise InputError(f"the runs have more than {MAX_PARTICLES:,} particles in all; merge fewer")
    return runs


def _misread(part: Stored) -> list[str]:
    """Return the reasons to think that an older release read this run's input files differently."""
    if not part.files or part.format_version >= migrations.FIRST_WITH_DECODED_FILES:
        return []
    return continuation.reinterpreted(part, part.case_from_files())


def _added(parts: list[Stored], name: str, plan: Plan) -> Tally:
    """Return the sums and samples of one measurement, added up over the parts."""
    plan.prepare()
    tally = Tally(plan)
    parts = parts if plan.layout.adds_up else parts[:1]
    total = sum(float(part.samples(name).sum(axis=0).max()) for part in parts)
    # Weighted samples are kept as several digits, and so cannot overflow.
    if "digit" not in plan.layout.counter_dims and total >= 2.0**63:
        raise InputError(f"measure.{name} would have over 2^63 samples; merge fewer runs")
    tally.samples[:] = sum(part.exact_samples(name) for part in parts)
    particles = [part.case.run.particles for part in parts]
    for slab in layout.slabs(plan):
        tally.load(slab, plan.merged((part.sums(name, slab) for part in parts), particles))
    return tally
