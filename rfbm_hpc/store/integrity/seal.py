"""A checksum of the whole file, in a trailer that HDF5 ignores.

It covers the metadata too, and is checked before the HDF5 library sees a byte. HDF5 cuts it off
when another program writes to the file; the checksums of the data then take its place.
"""

import errno
import hashlib
import os
from pathlib import Path
from typing import BinaryIO

_MARK = b"rfbm_hpc sha256\n"
_LENGTH = len(_MARK) + hashlib.sha256().digest_size


def seal(path: Path) -> None:
    """Append the checksum, and wait until all is on the disk."""
    with path.open("r+b") as file:
        trailer = _MARK + _digest(file, file.seek(0, os.SEEK_END))
        file.write(trailer)
        file.flush()
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):  # it cannot
                raise


def seal_holds(file: BinaryIO) -> bool | None:
    """None if there is no seal: the file is cut short, or another program has written to it."""
    size = max(file.seek(0, os.SEEK_END) - _LENGTH, 0)
    file.seek(size)
    trailer = file.read()
    return trailer[len(_MARK) :] == _digest(file, size) if trailer.startswith(_MARK) else None


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - start)))
    return digest.digest()
