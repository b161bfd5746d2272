"""The files that a deck names. A result keeps their bytes, so it does not need the originals."""

import codecs
import hashlib
from collections.abc import Callable
from pathlib import Path

from rfbm_hpc.errors import BadKeyError

Packer = Callable[[Path], bytes]


class Inputs:
    """Reads one case's files, and remembers what it has read.

    A name is found relative to `folder`. If there is no such file, or no folder, `kept` is asked
    for the copy in the case's result.
    """

    def __init__(
        self,
        folder: Path | None,
        kept: Callable[[str], bytes | None] = lambda _: None,
        cache: dict[Path, tuple[bytes, str]] | None = None,
    ) -> None:
        self._folder, self._kept = folder, kept
        self._cache = {} if cache is None else cache  # shared by the cases of one deck
        self.contents: dict[str, bytes] = {}
        self.digests: dict[str, str] = {}

    @property
    def from_result(self) -> bool:
        """Whether a stored run is being rebuilt, and no deck read."""
        return self._folder is None

    def read(self, key: str, name: str, pack: Packer | None = None) -> bytes:
        """The bytes of the file `name`, which the deck gives under `key`.

        With `pack` it may be a folder, which that turns into bytes.
        """
        if name not in self.contents:
            self.contents[name], self.digests[name] = self._find(key, name, pack)
        return self.contents[name]

    def _find(self, key: str, name: str, pack: Packer | None) -> tuple[bytes, str]:
        path = None if self._folder is None else self._folder / name
        try:
            if path is not None and path.exists():
                if pack and path.is_dir():
                    if path not in self._cache:
                        self._cache[path] = _with_digest(pack(path))
                    return self._cache[path]
                if not path.is_file():
                    raise BadKeyError(key, f"{path} is not a file")
                if path not in self._cache:
                    self._cache[path] = _with_digest(path.read_bytes())
                return self._cache[path]
        except (OSError, MemoryError) as error:
            raise BadKeyError(key, f"cannot read {path}: {error or 'it is too large'}") from None
        if (copy := self._kept(name)) is None:
            raise BadKeyError(
                key, f"there is no file {path or name}; paths are relative to the deck"
            )
        return _with_digest(copy)


def _with_digest(content: bytes) -> tuple[bytes, str]:
    return content, hashlib.sha256(content).hexdigest()


def as_text(raw: bytes) -> str:
    """A text file in any usual encoding, with plain line ends."""
    return _decode(raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
