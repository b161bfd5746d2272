"""What --fresh has yet to replace. A mark beside each such result lets a later start go on with it.

A mark holds only for the very file that was there, and only for the deck that asked.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple


class Mark(NamedTuple):
    file: str
    successor: str  # the fingerprint of the case that is to replace it
    of_another_deck: bool


def _beside(result: Path) -> Path:
    return Path(f"{os.path.realpath(result)}.fresh")


def _stamp(result: Path) -> str:
    """The end of a result is its checksum."""
    with result.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 2**16, 0))
        return f"{size} {hashlib.sha256(file.read()).hexdigest()}"


def set_mark(result: Path, successor: str, of_another_deck: bool) -> None:
    _beside(result).write_text(json.dumps(Mark(_stamp(result), successor, of_another_deck)))


def mark_of(result: Path) -> Mark | None:
    with contextlib.suppress(OSError, ValueError, TypeError):
        mark = Mark(*json.loads(_beside(result).read_bytes()))
        return mark if mark.file == _stamp(result) else None
    return None


def remove_mark(result: Path) -> None:
    with contextlib.suppress(OSError):
        _beside(result).unlink()
