"""The files at an output path: the result, the checkpoint before it, and the one being written."""

import contextlib
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rfbm_hpc.deck.deck import Deck, DeckSource, Setting
from rfbm_hpc.errors import InputError, RfbmError
from rfbm_hpc.memory import bytes_text
from rfbm_hpc.store import migrations
from rfbm_hpc.store.disk import reporting_failure, try_room
from rfbm_hpc.store.stored import Stored, UnreadableError, remove_mark


class Output:
    """The path of a result, and the working files beside it.

    Attributes
    ----------
    path : Path
        The latest checkpoint, and at last the result. A symbolic link is followed.
    previous, draft, lease : Path
        The checkpoint before it, the next one while it is being written, and the `Lease`.
    damage : str or None
        Why the file at `path` could not be used, if so. It is then set aside, not replaced.
    """

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114
        self.previous, self.draft, self.lease = map(self._beside, ("previous", "writing", "lease"))
        self.damage: str | None = None
        self._keeps_previous = True

    def _beside(self, suffix: str) -> Path:
        return Path(f"{self.path}.{suffix}")

    def check_folder(self, make: bool = False) -> None:
        """Refuse now if the result cannot be written. With `make`, first create its folder."""
        folder, cure = self.path.parent, "or choose another with --output"
        try:
            if make and folder.parent.is_dir():
                folder.mkdir(exist_ok=True)
            if not folder.is_dir():
                raise InputError(f"the output folder {folder} does not exist; make it, {cure}")
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"the output {self.path} is not a file; name one with --output")
            self.previous.exists()  # this raises if the longest of our names is too long
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"cannot write in the output folder {folder}: {error.strerror}; mend that, {cure}"
            ) from None

    def check_room(self, size: int) -> None:
        """Refuse now if checkpoints of this many bytes will not fit on the disk.

        A new checkpoint is written beside the last, so there must be room for two. Only if there
        is room for three is the checkpoint before the last kept as well.
        """
        held = sum(path.stat().st_size for path in (self.path, self.previous) if path.is_file())
        for copies in (3, 2):
            try:
                try_room(self.path.parent, max(size, copies * size - held), size)
                self._keeps_previous = copies == 3
                return
            except OSError as error:
                reason = error.strerror
        raise RfbmError(
            f"cannot write {self.path}: {reason}. It takes about {bytes_text(size)}, and as much "
            f"again while a checkpoint replaces it. Make room, choose another --output, or use "
            f"fewer bins, times or batches. Any earlier checkpoint is intact."
        )

    def latest(self, sealed: bool = True) -> Stored | None:
        """Open the newest good checkpoint, or return None if the run has not begun."""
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
        """Rename the draft to the result. A kill at any moment leaves a good checkpoint.

        With `fallback`, the result that is replaced is kept as the previous checkpoint.
        """
        fallback = fallback and self._keeps_previous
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
        with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
            descriptor = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def open_deck(
    source: DeckSource,
    settings: Sequence[Setting] = (),
    output: str | os.PathLike[str] | None = None,
) -> Deck:
    """Read a deck, with help from any results that it has already made.

    A file that the deck names and that has gone is taken from the copy in the case's result, and
    a case keeps the file name that an earlier release gave it. The arguments are those of `Deck`.
    """
    deck = Deck(source, settings, output, _kept_file)
    deck.other_outputs.update(migrations.outputs_with_long_names(deck))
    return deck


def _kept_file(result: Path, name: str) -> bytes | None:
    """Return the copy that a result holds of a file that its deck names, if there is one."""
    with contextlib.suppress(InputError):
        if stored := Output(result).latest():
            with stored:
                return stored.input_file(name)
    return None
