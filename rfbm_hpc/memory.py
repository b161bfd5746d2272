"""How much memory there is."""

import math
import os
import resource
from pathlib import Path

import numpy as np


def node_memory() -> float:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:  # a batch job's or a container's limit
        group = Path(
            "/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().split("::/")[1].strip()
        )
        limits = [folder / "memory.max" for folder in (group, *group.parents)]
        texts = [limit.read_text().strip() for limit in limits if limit.exists()]
    except (OSError, IndexError):
        texts = []
    return min([memory, *(int(text) for text in texts if text.isdigit())])


def process_limit() -> float:
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits)


def bytes_text(size: float) -> str:
    power = int(np.clip(math.log10(max(size, 1)) // 3, 1, 5))
    return f"{size / 1000**power:.3g} {' kMGTP'[power]}B"
