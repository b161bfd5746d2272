"""The files at an output path: the result, the checkpoint before it, and the one being written."""

import contextlib
import os
import tempfile
from pathlib import Path

from rfbm_hpc.errors import InputError
from rfbm_hpc.store.disk import reporting_failure
from rfbm_hpc.store.stored import Stored, UnreadableError, remove_mark


class Output:
    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
        self.previous, self.draft, self.lease = map(self._beside, ("previous", "writing", "lease"))
        self.damage: str | None = None  # why the result could not be used

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self.path}.{suffix}")

    def check_folder(self, make: bool = False) -> None:
        """Fail now, and not at the first checkpoint."""
        folder, cure = self.path.parent, "or choose another with --output"
        try:
            if make and folder.parent.is_dir():
                folder.mkdir(exist_ok=True)
            if not folder.is_dir():
                raise InputError(f"the output folder {folder} does not exist; make it, {cure}")
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"the output {self.path} is not a file; name one with --output")
            self.previous.exists()  # the longest of the names
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"cannot write in the output folder {folder}: {error.strerror}; mend that, {cure}"
            ) from None

    def latest(self, sealed: bool = True) -> Stored | None:
        """The newest good checkpoint, if the run has begun."""
        self.damage = None
        if os.path.exists(self.path):  # noqa: PTH110  (Path.exists can raise)
            try:
                return Stored(self.path, sealed)
            except UnreadableError as error:
                self.damage = str(error)
        if os.path.exists(self.previous):  # noqa: PTH110
            with contextlib.suppress(UnreadableError):
                stored = Stored(self.previous)
                self.damage = self.damage or f"{self.path} is missing"
                return stored
        if self.damage:
            raise UnreadableError(self.damage)
        return None

    def publish(self, fallback: bool) -> None:
        """Put the draft in place. A kill at any point leaves a good result or a good fallback.

        With `fallback`, the checkpoint before is kept: it is of this run, which is not complete.
        """
        with reporting_failure(self.path):
            if self.path.exists():
                if self.damage:
                    names = (self._beside(f"damaged{n or ''}") for n in range(10**6))
                    self.path.rename(next(name for name in names if not name.exists()))
                elif fallback:
                    self._keep_as_previous()
            self.draft.replace(self.path)
            self.damage = None
            self._sync_folder()
            remove_mark(self.path)
            if not fallback:
                self.previous.unlink(missing_ok=True)

    def _keep_as_previous(self) -> None:
        self.previous.unlink(missing_ok=True)
        try:
            self.previous.hardlink_to(self.path)  # so that readers never find the result missing
        except OSError:
            self.path.replace(self.previous)

    def _sync_folder(self) -> None:
        with contextlib.suppress(OSError):  # not every file system can
            descriptor = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def kept_file(result: Path, name: str) -> bytes | None:
    """The copy, in the result at this path, of a file that its deck names."""
    with contextlib.suppress(InputError):
        if stored := Output(result).latest():
            with stored:
                return stored.input_file(name)
    return None
