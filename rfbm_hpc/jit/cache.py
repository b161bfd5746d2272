"""Where compiled kernels are kept on disk, and under what names."""

import contextlib
import functools
import hashlib
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

# Listed by what is left out, so that a new folder is covered without a thought.
_WITHOUT_KERNELS = {"analysis", "api.py", "cli", "cluster", "deck", "readers", "store"}


class KeyedFiles:
    """Names each cached kernel after its types and processor.

    Numba numbers them through an index. Two jobs that compile for different shapes at once can take
    the same number, and one shape then gets the other's machine code.
    """

    def __init__(self, numbered: Any, version: str) -> None:
        self._files, self._version = numbered, version

    def _name(self, key: Any) -> str:
        described = f"{self._files._index_name} {self._version} {key!r}"
        return hashlib.sha256(described.encode()).hexdigest()[:32] + ".nbc"

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # on a full disk the code is still compiled
            self._files._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        try:
            return self._files._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):  # not there, or cut short by a crash
            return None


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for machine code, in a folder named after the kernels' sources.

    Numba's own check misses an edit to a callee in another file, and would run the old code.
    """
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        if source.relative_to(package).parts[0] not in _WITHOUT_KERNELS:
            digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), user_cache, tempfile.gettempdir()):
        if not base or base.startswith("~"):
            continue
        own = Path(base, f"rfbm_hpc-{os.getuid()}")
        folder = own / digest.hexdigest()[:16]
        try:
            own.mkdir(mode=0o700, parents=True, exist_ok=True)
            if own.lstat().st_uid == os.getuid():  # machine code from another user is not to be run
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None
