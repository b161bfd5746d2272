"""The memory that a case will need. `benchmarks/memory.py` compares these figures with runs."""

import math
from typing import NamedTuple

from rfbm_hpc.deck.case import Case
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.measures.histogram import HistogramPlan
from rfbm_hpc.noise.source import memory_needed

PYTHON_AND_KERNELS = 220 * 2**20
_WRITING = 64  # bytes for each cell of a slab, as it is reduced and turned into estimates
_SLAB_CELLS = 2**20
_SCRATCH_PER_VOXEL = 4  # while a mask's distances and volumes are worked out


class Needs(NamedTuple):
    """Bytes at the peak."""

    first: int  # rank 0, which reads the files and works out the bins' volumes
    other: int
    shared: int  # on each node, if there are several ranks


def end_state(case: Case) -> int:
    """Bytes that are kept so that the run can be made longer."""
    each = sum(part.nbytes for part in case.new_state(1).values())
    return each * case.run.particles * case.keeps_end_positions


def memory_parts(case: Case) -> dict[str, int]:
    """Bytes on a rank that steps particles, by the advice that would lower them."""
    parts = {
        f"measure.{name}: use fewer bins, times, batches or particles": plan.layout.memory
        for name, plan in case.plans.items()
    }
    circulant = memory_needed(case.noise, case.run.steps, case.domain.ndim)
    parts['noise.method: use "stream", which needs constant memory'] = circulant
    ends = 2 * end_state(case)
    return {**parts, "run.particles: use fewer, and merge the runs": ends}


def shared_memory(case: Case) -> int:
    """The shape's arrays and the bins'. With several ranks, rank 0 has them beside its node's copy."""
    return case.domain.shared_memory + _bins(case)


def needs(case: Case, read: int = 0, reading: int = 0) -> Needs:
    """Reading the files leaves `read` bytes in use, and takes `reading` meanwhile."""
    domain, own, bins = case.domain, sum(memory_parts(case).values()), _bins(case)
    cells = max(math.prod(plan.layout.dims.values()) for plan in case.plans.values())
    own += _WRITING * min(cells, _SLAB_CELLS)
    held, scratch = read, bins
    if isinstance(domain, Mask):
        held = max(read + domain.pixels.distance_bytes, domain.shared_memory)
        scratch = _SCRATCH_PER_VOXEL * domain.pixels.tissue.size
    first = max(held + bins + max(own, scratch), reading)
    return Needs(PYTHON_AND_KERNELS + first, PYTHON_AND_KERNELS + own, shared_memory(case))


def _bins(case: Case) -> int:
    """A mask makes volumes as they are written, but `regions` numbers each of its pixels, and
    distances from labels have a field of their own.
    """
    if isinstance(case.domain, Mask):
        regions = sum(measure.kind == "regions" for measure in case.measures.values())
        fields = sum(
            m.kind == "wall_distance" and bool(m.given("labels")) for m in case.measures.values()
        )
        return (2 * regions + 5 * fields) * case.domain.pixels.tissue.size
    histograms = (plan for plan in case.plans.values() if isinstance(plan, HistogramPlan))
    return sum(8 * plan.bins.count for plan in histograms)
