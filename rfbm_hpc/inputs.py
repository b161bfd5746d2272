"""The files that a deck names, and what was decoded from them.

A result keeps both the files' bytes and the decoded arrays. So it needs neither the originals nor
the readers that decoded them.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.errors import BadKeyError

Packer = Callable[[Path], bytes]
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


@dataclass
class Decoded:
    """What one case's files were found to hold."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # by their path in the result
    descriptions: list[str] = field(default_factory=list)  # a line for each use of a file
    # By the file's name: what was done to its numbers beyond taking them as they stand.
    adjustments: dict[str, list[str]] = field(default_factory=dict)


class Inputs:
    """Reads one case's files, and remembers what it has read.

    Parameters
    ----------
    folder : Path or None
        Names are relative to it.
    kept : callable
        Returns the copy of a file in the case's result, or None. It is asked if there is no such
        file, or no folder.
    cache : dict, optional
        Shared by the cases of one deck, so that a file is read once.
    stored : mapping, optional
        When a stored run is rebuilt: its datasets by path, which take the place of decoding.
    """

    def __init__(
        self,
        folder: Path | None,
        kept: Callable[[str], bytes | None] = lambda _: None,
        cache: dict[Path, tuple[bytes, str]] | None = None,
        stored: Mapping[str, Any] | None = None,
    ) -> None:
        self._folder, self._kept = folder, kept
        self._cache = {} if cache is None else cache
        self.stored = {} if stored is None else stored
        self.contents: dict[str, bytes] = {}
        self.digests: dict[str, str] = {}
        self.decoded = Decoded()

    def read(self, key: str, name: str, pack: Packer | None = None) -> bytes:
        """Return the bytes of the file `name`, which the deck gives under `key`.

        With `pack` it may be a folder, which that function turns into bytes.
        """
        if name not in self.contents:
            self.contents[name], self.digests[name] = self._find(key, name, pack)
        return self.contents[name]

    def array(self, path: str, decode: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the array that the result keeps under `path`, or else decode it to be kept."""
        if path not in self.decoded.arrays:
            self.decoded.arrays[path] = self.stored[path][()] if path in self.stored else decode()
        return self.decoded.arrays[path]

    def describe(self, name: str, description: str, adjustments: Sequence[str] = ()) -> None:
        """Note what a file was found to hold, for `check` and `run` to show."""
        how = f"; read {' and '.join(adjustments)}" * bool(adjustments)
        if (line := f"{name}: {description}{how}") not in self.decoded.descriptions:
            self.decoded.descriptions.append(line)
            self.decoded.adjustments.setdefault(name, []).extend(adjustments)

    def _find(self, key: str, name: str, pack: Packer | None) -> tuple[bytes, str]:
        path = None if self._folder is None else self._folder / name
        try:
            if path is not None and path.exists():
                read = pack if pack and path.is_dir() else Path.read_bytes
                if read is not pack and not path.is_file():
                    raise BadKeyError(key, f"{path} is not a file")
                if path not in self._cache:
                    self._cache[path] = _with_digest(read(path))
                return self._cache[path]
        except (OSError, MemoryError) as error:
            reason = str(error) or "it is too large"
            raise BadKeyError(key, f"cannot read {path}: {reason}") from None
        if (copy := self._kept(name)) is None:
            raise BadKeyError(
                key, f"there is no file {path or name}; paths are relative to the deck"
            )
        return _with_digest(copy)


def _with_digest(content: bytes) -> tuple[bytes, str]:
    return content, hashlib.sha256(content).hexdigest()


def as_text(raw: bytes) -> str:
    """Decode a text file, and end its lines with a line feed.

    A binary file gives a text that holds the character NUL, by which callers recognise it.
    """
    from charset_normalizer import from_bytes

    # The library ranks the encodings that fit by how much the text looks like prose. A table does
    # not, and a "−" in UTF-8 would become three letters of cp1252.
    found = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False)
    texts = [str(one) for one in sorted(found, key=lambda one: one.encoding != "utf_8")]
    text = min(texts, key=lambda one: ("\0" in one, not one[:1].isascii()), default="\0")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
