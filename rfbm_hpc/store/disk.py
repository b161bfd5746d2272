"""x"""

import contextlib
import errno
import os
import re
from collections.abc import Iterator
from pathlib import Path

from rfbm_hpc.errors import RfbmError


@contextlib.contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # h5py raises either
        code = getattr(error, "errno", None)
        raise RfbmError(
            f"cannot write {path}: {os.strerror(code) if code else error}. Any earlier checkpoint "
            f"is intact; make room or mend the folder, then run the same command again."
        ) from None


def claim_space(path: Path, size: int) -> None:
    """A full disk is then met here, and not inside HDF5 or a collective write, which do not recover."""
    path.touch()
    with path.open(
        "r+b"
    ) as file:  # where the file system cannot, glibc reads and writes each block
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """The type of the file system that holds this path, where Linux says."""
    kinds = {}
    with contextlib.suppress(OSError):
        for line in mounts.read_bytes().splitlines():
            _, place, kind, *_ = line.split(b" ")
            place = re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), place)
            kinds[Path(os.fsdecode(place))] = os.fsdecode(kind)
    return next((kinds[folder] for folder in path.resolve().parents if folder in kinds), "")
