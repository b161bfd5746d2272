"""How much memory the node and this process may use, and how much the process does use."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import numpy as np


def node_memory(root: Path = Path("/")) -> float:
    """Return the bytes of memory on this node, or the limit of the job or container if lower."""
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(root)])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits of this process's control groups, and of all groups above them."""
    lines = []
    with contextlib.suppress(OSError):
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # not visible from here, or "max"
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def shared_memory_limit() -> tuple[float, str]:
    """Return how many bytes the ranks of a node can share, and the name of the limit.

    MPI libraries keep shared memory in a file, so the limits are those of a file in /dev/shm.
    """
    limits = [(_limit(resource.RLIMIT_FSIZE), "ulimit -f")]
    with contextlib.suppress(OSError):
        disk = os.statvfs("/dev/shm")
        if disk.f_blocks:  # none if it has no limit
            limits.append((disk.f_bavail * disk.f_frsize, "/dev/shm"))
    return min(limits)


def process_limit() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` allow this process, or inf."""
    return min(_limit(resource.RLIMIT_AS), _limit(resource.RLIMIT_DATA))


def _limit(kind: int) -> float:
    limit = resource.getrlimit(kind)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def resident() -> np.ndarray:
    """Return this process's bytes in memory now and at their peak, or zeros if Linux does not say."""
    try:
        status = Path("/proc/self/status").read_bytes()
        return np.array(
            [1024 * int(status.split(key)[1].split()[0]) for key in (b"VmRSS:", b"VmHWM:")]
        )
    except (OSError, IndexError):
        return np.zeros(2, int)


def bytes_text(size: float) -> str:
    """Return a size as people write it, such as "1.5 GB"."""
    size = float(f"{size:.3g}")  # so that 999.9 kB becomes 1 MB
    power = int(np.clip(math.log10(max(size, 1)) // 3, 1, 5))
    return f"{size / 1000**power:.3g} {' kMGTP'[power]}B"
