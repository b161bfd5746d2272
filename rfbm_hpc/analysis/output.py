"""Writes exports and figures without ever damaging or replacing an unrelated file.

A file is written under a temporary name and then renamed, so a failure leaves the earlier one
whole. Its *sources* name the results and the quantity that it was made from. A later file takes its
place only if it is made from all of those sources too, as when a run has advanced or a sweep has
more finished cases. Any other file is kept, and the new one gets another name.

A CSV table has no room for its sources, so they are recorded in the user's cache, with the file's
checksum. A file that has no record, or that the user has edited, is never replaced.
"""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import secrets
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from rfbm_hpc.deck.sweep import file_stem
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.store.stored import Stored

# These errors mean that the user named a bad folder. Any other, such as a full disk, does not.
_BAD_FOLDER = {errno.EACCES, errno.EPERM, errno.EROFS}
_BAD_FOLDER |= {errno.EEXIST, errno.ENAMETOOLONG, errno.ENOENT, errno.ENOTDIR}

# A file that something was made from, if any, and words that say what was taken from it.
Source = tuple[Path | None, str]


def source_of(stored: Stored) -> Source:
    """Identify a result. It stays the same source while its run is continued or extended."""
    return stored.path, stored.origin


def write_safely(
    folder: Path,
    stems: Sequence[str],
    suffix: str,
    sources: Iterable[Source],
    write: Callable[[Path], Any],
) -> Path:
    """Write one file, and return the path that it was given.

    Parameters
    ----------
    folder
        Where the file goes. It is created if necessary.
    stems
        Names without the suffix, in order of preference. If unrelated files have them all, the
        first is numbered: ``NAME-2``, ``NAME-3`` and so on.
    suffix
        The file's type without a dot, such as ``"nii.gz"``.
    sources
        What the file is made from.
    write
        Writes the contents to the temporary path that it is called with, which has the suffix.
    """
    numbered = (f"{stems[0]}-{number}" for number in itertools.count(2))
    paths = (folder / f"{file_stem(stem)}.{suffix}" for stem in itertools.chain(stems, numbered))
    wanted = folder / f"{file_stem(stems[0])}.{suffix}"
    draft = folder / f".draft-{secrets.token_hex(8)}.{suffix}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write(draft)
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        path = _publish(draft, paths, set(map(_key, sources)))
    except OSError as error:
        problem = f"cannot write {wanted}: {error.strerror or error}"
        if error.errno in _BAD_FOLDER:
            raise InputError(
                f"{problem}; choose another --output, which must be a folder to write in"
            ) from None
        raise RfbmError(f"{problem}; no earlier file was changed") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    if path != wanted:
        warnings.warn(
            f"{wanted} was made from something else, and is kept; the new file is {path.name}",
            stacklevel=1,
        )
    return path


def _publish(draft: Path, paths: Iterable[Path], keys: set[str]) -> Path:
    """Rename the draft to the first path that is free or holds an earlier version of it."""
    checksum = _checksum(draft)
    for path in paths:
        earlier = _checksum(path) if path.is_file() else None
        if not os.path.lexists(path) or (earlier and _was_made_from(path, earlier, keys)):
            break
        if earlier == checksum:  # The file already has these contents.
            return path
    draft.replace(path)
    with contextlib.suppress(OSError):  # Without its record, the file is merely never replaced.
        _record(path).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _record(path).write_text(json.dumps({checksum: sorted(keys)}))
    return path


def _was_made_from(path: Path, checksum: str, keys: set[str]) -> bool:
    """Return whether the file is unchanged since it was made, from no other sources than these."""
    try:
        return set(json.loads(_record(path).read_text())[checksum]) <= keys
    except (OSError, ValueError, KeyError):
        return False


def _record(path: Path) -> Path:
    """Return the file in the user's cache that notes from which results `path` was made."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(cache, "rfbm_hpc-sources", hashlib.sha256(bytes(path.resolve())).hexdigest())


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _key(source: Source) -> str:
    """Return a short hash of one result and quantity from which a figure or export was made."""
    path, words = source
    return hashlib.sha256(ascii((path and str(path.resolve()), words)).encode()).hexdigest()[:16]


def as_cell(value: Any) -> Any:
    """Return a value for a CSV file, with text quoted if a spreadsheet would run it as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
