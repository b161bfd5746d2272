"""A zip, or a folder packed as one. Members are only ever read into memory."""

import io
import posixpath
import zipfile
from collections.abc import Mapping
from pathlib import Path

from rfbm_hpc.memory import bytes_text
from rfbm_hpc.readers.image import MaskError

MOST_FILES = 50_000


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\3\4", b"PK\5\6"))


def packed(files: Mapping[str, Path]) -> bytes:
    """The same bytes for the same contents, whenever and wherever they are packed."""
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in sorted(files):
            member = zipfile.ZipInfo(name)
            member.create_system = 3
            archive.writestr(member, files[name].read_bytes())
    return stream.getvalue()


class Archive:
    def __init__(self, content: bytes) -> None:
        if content.count(b"PK\1\2") > 2 * MOST_FILES:  # before an object is made for each
            raise MaskError(f"holds over {MOST_FILES:,} files; pack only those of the mask")
        self._file = zipfile.ZipFile(io.BytesIO(content))
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in self._file.infolist():
            name = member.filename.replace("\\", "/")
            if name.endswith("/") or "__MACOSX/" in name or posixpath.basename(name)[:2] == "._":
                continue
            if self._members.setdefault(name, member) is not member:
                raise MaskError(f"holds {name[:100]!r} twice; pack it again")
        if len(self._members) > MOST_FILES:
            raise MaskError(f"holds over {MOST_FILES:,} files; pack only those of the mask")
        self.names = list(self._members)

    def enter(self, *markers: str) -> str | None:
        """Go to the folder that has one of these files, and return that file's name."""
        found = [name for name in self._members if posixpath.basename(name).lower() in markers]
        if len(found) > 1:
            raise MaskError(f"holds both {found[0][:100]!r} and {found[1][:100]!r}; keep one set")
        if not found:
            return None
        name = posixpath.basename(found[0])
        folder = found[0].removesuffix(name)
        self._members = {
            path.removeprefix(folder): member
            for path, member in self._members.items()
            if path.startswith(folder)
        }
        self.names = list(self._members)
        return name.lower()

    def find(self, name: str) -> str | None:
        """Windows pays no heed to case."""
        if name in self._members:
            return name
        return next((other for other in self._members if other.lower() == name), None)

    def check_size(self, names: list[str], most: float) -> None:
        if (size := sum(self._members[name].file_size for name in names)) > most:
            what = repr(names[0][:100]) if len(names) == 1 else f"{len(names):,} files"
            raise MaskError(
                f"unpacks to {bytes_text(size)} in {what}, and the limit is {bytes_text(most)}"
            )

    def read(self, name: str, most: float) -> bytes:
        self.check_size([name], most)
        member = self._members[name]
        # Only with these does zipfile stop at the size that a member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise MaskError("uses an unusual compression; unpack it, and name the folder")
        if member.flag_bits & 1:
            raise MaskError("has a password; unpack it, and name the folder")
        with self._file.open(member) as file:
            return file.read(member.file_size + 1)
