"""What a case will need, and what its author should know before it runs."""

import math

from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.potentials import potential_warnings
from rfbm_hpc.memory import bytes_text as bytes_text
from rfbm_hpc.memory import node_memory, process_limit
from rfbm_hpc.noise.source import memory_needed

_PYTHON_AND_KERNELS = 220 * 2**20


def warnings(case: Case) -> list[str]:
    end_points = not case.wall.soft and case.wall.test == "endpoint"
    found = case.domain.warnings(case.noise.step_size, end_points)
    if (share := case.noise.rounding_share(case.run.steps)) > 1e-4:
        found.append(
            f"single-precision noise raises a free walk's mean square by a share of {share:.1e} "
            f"at the last step; fewer steps or a larger alpha lower that"
        )
    return found + potential_warnings(case)


def memory_parts(case: Case) -> dict[str, int]:
    """Bytes on a rank that steps particles, by the advice that would lower them."""
    parts = {
        f"measure.{name}: use fewer bins, times, batches or particles": plan.memory
        for name, plan in case.plans.items()
    }
    circulant = memory_needed(case.noise, case.run.steps, case.domain.ndim)
    parts['noise.method: use "stream", which needs constant memory'] = circulant
    ends = 16 * case.run.particles * case.domain.ndim * case.keeps_end_positions
    return {**parts, "run.particles: use fewer, and merge the runs": ends}


def memory_per_rank(case: Case) -> int:
    return _PYTHON_AND_KERNELS + sum(memory_parts(case).values())


def file_size(case: Case) -> int:
    size = 8 * case.run.particles * case.domain.ndim * case.keeps_end_positions + 2**16
    for plan in case.plans.values():
        written = (field for field in plan.fields().values() if not field.blank)
        size += sum(8 * math.prod(plan.lengths[dim] for dim in field.dims) for field in written)
    return size


def check_memory(case: Case, ranks_on_node: int = 1) -> None:
    parts = memory_parts(case)
    ranks = min(ranks_on_node, case.run.particles)
    # Most of the interpreter's and the libraries' pages are shared between the ranks of a node.
    room = min(
        (node_memory() - case.domain.shared_memory) / ranks - _PYTHON_AND_KERNELS / 2,
        process_limit() - 4 * _PYTHON_AND_KERNELS,
    )
    if sum(parts.values()) > max(room, 2**26):
        key, cure = max(parts, key=parts.__getitem__).rsplit(": ", 1)
        raise DeckError(
            f"{key}: the run needs {bytes_text(sum(parts.values()))} on each rank, and there is "
            f"room for {bytes_text(max(room, 0))}; {cure}"
        )
