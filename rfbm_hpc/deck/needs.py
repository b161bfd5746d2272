"""The memory and the disk space that a case will need.

`benchmarks/memory.py` compares these figures with those of real runs.
"""

import math
from typing import NamedTuple

from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.measures.histogram import HistogramPlan
from rfbm_hpc.memory import bytes_text, node_memory, process_limit
from rfbm_hpc.noise.source import memory_needed

PYTHON_AND_KERNELS = 220 * 2**20
_WRITING = 64  # bytes for each cell of a slab, as it is reduced and turned into estimates
_SLAB_CELLS = 2**20
_SCRATCH_PER_VOXEL = 4  # while a mask's distances and volumes are worked out
_SCRATCH_WITH_BARRIERS = 8


class Needs(NamedTuple):
    """The bytes of memory that a run needs at its peak."""

    first: int  # rank 0, which reads the files and works out the bins' volumes
    other: int
    shared: int  # on each node, if there are several ranks


def end_state(case: Case) -> int:
    """Return the bytes of particle state that are kept so that the run can be made longer."""
    each = sum(part.nbytes for part in case.new_state(1).values())
    return each * case.run.particles * case.keeps_end_positions + _end_records(case)


def _end_records(case: Case) -> int:
    groups = case.run.particles // case.method.together
    return case.method.record_bytes * groups * case.keeps_end_positions


def memory_parts(case: Case) -> dict[str, int]:
    """Return the bytes of each part of a rank's memory, under the text "key: how to need less"."""
    parts = {
        f"measure.{name}: use fewer bins, times, batches or particles": plan.layout.memory
        for name, plan in case.plans.items()
    }
    circulant = memory_needed(case.noise, case.run.steps, case.domain.ndim)
    parts['noise.method: use "stream", which needs constant memory'] = circulant
    parts |= case.method.memory_parts()
    ends = 2 * end_state(case) - _end_records(case)  # Joining ranges copies all but their records.
    return {**parts, "run.particles: use fewer, and merge the runs": ends}


def shared_memory(case: Case) -> int:
    """Return the bytes of the shape's and the bins' arrays, which the ranks of a node share.

    With several ranks, rank 0 has a copy of its own beside the shared one.
    """
    return case.domain.shared_memory + _bins(case)


def needs(case: Case, read: int = 0, reading: int = 0) -> Needs:
    """Return the memory that the case needs.

    `read` is the number of bytes that reading its files left in use, and `reading` the number
    that were in use meanwhile.
    """
    domain, own, bins = case.domain, sum(memory_parts(case).values()), _bins(case)
    cells = max(math.prod(plan.layout.dims.values()) for plan in case.plans.values())
    own += _WRITING * min(cells, _SLAB_CELLS)
    held, scratch = read, bins
    if isinstance(domain, Mask):
        held = max(read + domain.pixels.distance_bytes, domain.shared_memory)
        per_voxel = _SCRATCH_WITH_BARRIERS if domain.has_barriers else _SCRATCH_PER_VOXEL
        scratch = per_voxel * domain.pixels.tissue.size
    first = max(held + bins + max(own, scratch), reading)
    return Needs(PYTHON_AND_KERNELS + first, PYTHON_AND_KERNELS + own, shared_memory(case))


def _bins(case: Case) -> int:
    """Return the bytes that the bins keep, apart from their counts.

    A mask computes its bins' volumes only as they are written. But `regions` keeps a number for
    each pixel, and distances from labels keep a field of their own.
    """
    if isinstance(case.domain, Mask):
        regions = sum(measure.kind == "regions" for measure in case.measures.values())
        fields = sum(
            m.kind == "wall_distance" and bool(m.given("labels")) for m in case.measures.values()
        )
        return (2 * regions + 5 * fields) * case.domain.pixels.tissue.size
    histograms = (plan for plan in case.plans.values() if isinstance(plan, HistogramPlan))
    return sum(8 * plan.bins.count for plan in histograms)


def file_size(case: Case) -> int:
    """Return the bytes of the result file before it is compressed."""
    size = end_state(case) + 2**16
    for plan in case.plans.values():
        written = (field for field in plan.layout.fields.values() if not field.blank)
        size += sum(
            8 * math.prod(plan.layout.lengths[dim] for dim in field.dims) for field in written
        )
    return size


def check_memory(case: Case, ranks_on_node: int = 1) -> None:
    """Raise a DeckError that names the key to change, if the case cannot fit on this node."""
    parts = memory_parts(case)
    ranks = min(ranks_on_node, case.run.particles // case.method.together)
    shared = shared_memory(case) * min(ranks_on_node, 2)
    # Most of the interpreter's and the libraries' pages are shared between the ranks of a node.
    room = min(
        (node_memory() - shared) / ranks - PYTHON_AND_KERNELS / 2,
        process_limit() - 4 * PYTHON_AND_KERNELS,
    )
    if sum(parts.values()) > max(room, 2**26):
        key, cure = max(parts, key=parts.__getitem__).rsplit(": ", 1)
        raise DeckError(
            f"{key}: the run needs {bytes_text(sum(parts.values()))} on each rank, and there is "
            f"room for {bytes_text(max(room, 0))}; {cure}"
        )
