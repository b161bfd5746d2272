"""What all readers share: their error, limits on size, JSON, and zip archives."""

import contextlib
import io
import json
import logging
import posixpath
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rfbm_hpc.inputs import as_text
from rfbm_hpc.memory import bytes_text

MOST_JSON_BYTES = 32 * 10**6  # as Python objects it may take thirty times that
MOST_VALUES = 3 * 10**6  # in an ontology or a file of outlines
MOST_FILES = 50_000  # in a zip or folder


class ReadError(ValueError):
    """What is wrong with a file, and the cure. The caller puts the file or the deck's key first."""


@contextlib.contextmanager
def failing_clearly(format_name: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ReadError."""
    logger, handler = logging.getLogger("tifffile"), _RaisingHandler(logging.ERROR)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0].partition(" <_io")[0][:200] or type(error).__name__
        raise ReadError(
            f"cannot be read as {format_name} ({reason}); copy or save it again"
        ) from None
    finally:
        logger.removeHandler(handler)


class _RaisingHandler(logging.Handler):
    """Raises the errors that tifffile only logs. It would return what is left of a cut stack."""

    def emit(self, record: logging.LogRecord) -> None:
        raise ValueError(record.getMessage().rpartition("> ")[2])


def check_length(content: bytes, most: int) -> None:
    if len(content) > most:
        raise ReadError(f"is larger than the limit of {bytes_text(most)}; save only what is needed")


def check_values(content: bytes) -> None:
    """Refuse a text with too many values. Their separators are counted, before any object is made."""
    check_length(content, MOST_JSON_BYTES)
    if max(content.count(mark) for mark in b",;\t|\n\r[{") > MOST_VALUES:
        raise ReadError(
            f"has more values than the limit of {MOST_VALUES:,}; save only what is needed"
        )


def is_json(text: str) -> bool:
    """Return whether a text is JSON. One bracket is not enough, since a table's title may have it."""
    start = "".join(text[:4096].split())
    return start.startswith(("{", "[{", "[[", "[]")) or '{"type":' in start


def parsed_json(content: bytes, name: str = "") -> Any:
    """Parse JSON within the limits. `name` is that of the file, if it is one of a set."""
    check_values(content)
    try:
        return json.loads(as_text(content))
    except json.JSONDecodeError as error:
        fault = f"in line {error.lineno}, column {error.colno} ({error.msg})"
    except (RecursionError, ValueError):
        fault = "that is nested too deeply, or has a number of thousands of digits"
    raise ReadError(f"has faulty JSON {f'in {name}, ' * bool(name)}{fault}; save it again")


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\3\4", b"PK\5\6"))


def packed(files: Mapping[str, Path]) -> bytes:
    """Pack files into a zip, which has the same bytes whenever and wherever that is done."""
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in sorted(files):
            member = zipfile.ZipInfo(name)
            member.create_system = 3
            archive.writestr(member, files[name].read_bytes())
    return stream.getvalue()


class Archive:
    """A zip, whose members are only ever read into memory. `names` lists them."""

    def __init__(self, content: bytes) -> None:
        too_many = ReadError(f"holds over {MOST_FILES:,} files; pack only those of the mask")
        if content.count(b"PK\1\2") > 2 * MOST_FILES:  # before an object is made for each
            raise too_many
        self._file = zipfile.ZipFile(io.BytesIO(content))
        self._members: dict[str, zipfile.ZipInfo] = {}
        for member in self._file.infolist():
            name = member.filename.replace("\\", "/")
            if name.endswith("/") or "__MACOSX/" in name or posixpath.basename(name)[:2] == "._":
                continue
            if self._members.setdefault(name, member) is not member:
                raise ReadError(f"holds {name[:100]!r} twice; pack it again")
        if len(self._members) > MOST_FILES:
            raise too_many
        self.names = list(self._members)

    def enter(self, *markers: str) -> str | None:
        """Go to the folder that has one of these files, and return that file's name."""
        found = [name for name in self._members if posixpath.basename(name).lower() in markers]
        if len(found) > 1:
            raise ReadError(f"holds both {found[0][:100]!r} and {found[1][:100]!r}; keep one set")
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
        """Return the member that has this name in any case, since Windows pays no heed to that."""
        if name in self._members:
            return name
        return next((other for other in self._members if other.lower() == name), None)

    def check_size(self, names: list[str], most: float) -> None:
        if (size := sum(self._members[name].file_size for name in names)) > most:
            what = repr(names[0][:100]) if len(names) == 1 else f"{len(names):,} files"
            raise ReadError(
                f"unpacks to {bytes_text(size)} in {what}, and the limit is {bytes_text(most)}"
            )

    def read(self, name: str, most: float) -> bytes:
        """Return a member's bytes, or refuse it if they are more than `most`."""
        self.check_size([name], most)
        member = self._members[name]
        # Only with these two methods does zipfile stop at the size that a member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ReadError("uses an unusual compression; unpack it, and name the folder")
        if member.flag_bits & 1:
            raise ReadError("has a password; unpack it, and name the folder")
        with self._file.open(member) as file:
            return file.read(member.file_size + 1)
