"""Reserving space on the disk, and reporting a write that failed."""

import contextlib
import errno
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from rfbm_hpc.errors import RfbmError

# The errors with which a file system says that it lacks an operation.
NOT_SUPPORTED = (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)


@contextlib.contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    """Turn a failure to write within the block into a message that names `path`."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises either
        code = getattr(error, "errno", None)
        raise RfbmError(
            f"cannot write {path}: {os.strerror(code) if code else error}. Any earlier checkpoint "
            f"is intact; make room or mend the folder, then run the same command again."
        ) from None


def claim_space(path: Path, size: int, start: int = 0) -> None:
    """Reserve `size` bytes of a file from `start` on, creating the file if need be.

    A full disk is then met here, and not inside HDF5 or a collective write, which do not recover.
    """
    path.touch()
    with path.open("r+b") as file:
        _allocate(file, size, start)


def try_room(folder: Path, total: int, file_size: int) -> None:
    """Raise OSError unless `total` bytes, in files of up to `file_size`, fit into the folder now.

    The space is really reserved, and then given back. The free space that the system reports
    would miss quotas and limits on a file's size.
    """
    with contextlib.ExitStack() as stack:
        for taken in range(0, total, file_size):
            file = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            _allocate(file, min(file_size, total - taken))


def _allocate(file: IO[bytes], size: int, start: int = 0) -> None:
    try:
        if hasattr(os, "posix_fallocate"):  # where the file system cannot, glibc writes each block
            os.posix_fallocate(file.fileno(), start, size)
    except OSError as error:
        if error.errno not in NOT_SUPPORTED:
            raise


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """Return the type of the file system that holds this path, such as "nfs4", or "" if unknown."""
    kinds = {}
    with contextlib.suppress(OSError):
        for line in mounts.read_bytes().splitlines():
            _, place, kind, *_ = line.split(b" ")
            place = re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), place)
            kinds[Path(os.fsdecode(place))] = os.fsdecode(kind)
    return next((kinds[folder] for folder in path.resolve().parents if folder in kinds), "")
